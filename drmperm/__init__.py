"""Has this quantile, or mean, changed? Tests for clustered, rotating panels."""

from drmperm import datasets, graphics, simulation
from drmperm.data._panel import Panel
from drmperm.drm._bootstrap import BootstrapResults
from drmperm.drm._goodness import GoodnessOfFit
from drmperm.drm._model import DensityRatioModel
from drmperm.drm._ratio import ELRatio
from drmperm.drm._restrictions import ELTest
from drmperm.drm._results import DensityRatioResults
from drmperm.drm._selection import compare_bases
from drmperm.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    DrmpermError,
    DrmpermWarning,
    FileFormatError,
    InputError,
    InputTypeError,
    MissingDependencyError,
    SeparationError,
    UnknownNameError,
)
from drmperm.permutation._results import PermutationResults
from drmperm.permutation._test import RotatingPermutationTest
from drmperm.statistics._base import Statistic
from drmperm.statistics._comparison import Batch, Comparison

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "BootstrapResults",
    "Comparison",
    "ConvergenceError",
    "ConvergenceWarning",
    "DensityRatioModel",
    "DensityRatioResults",
    "DrmpermError",
    "DrmpermWarning",
    "ELRatio",
    "ELTest",
    "FileFormatError",
    "GoodnessOfFit",
    "InputError",
    "InputTypeError",
    "MissingDependencyError",
    "Panel",
    "PermutationResults",
    "RotatingPermutationTest",
    "SeparationError",
    "Statistic",
    "UnknownNameError",
    "compare_bases",
    "datasets",
    "graphics",
    "simulation",
]

# Pickles name a class by its module, and only this one is promised to stay.
DensityRatioResults.__module__ = PermutationResults.__module__ = __name__
