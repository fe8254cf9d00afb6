"""Has this quantile, or mean, changed? Tests for clustered, rotating panels."""

from drmperm import _upgrade, datasets, graphics, measures, simulation
from drmperm.data._panel import Panel
from drmperm.data._replicates import Replicates
from drmperm.estimates._estimate import estimate
from drmperm.estimates._results import Estimates
from drmperm.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    DataWarning,
    DesignWarning,
    DrmpermError,
    DrmpermWarning,
    FileFormatError,
    InputError,
    InputTypeError,
    MissingDependencyError,
    ModelFitWarning,
    SeparationError,
    SmallSampleWarning,
    TiesWarning,
    UnknownNameError,
)
from drmperm.model._bootstrap import BootstrapResults
from drmperm.model._el_tests import ELRatio, ELTest
from drmperm.model._goodness import GoodnessOfFit
from drmperm.model._model import DensityRatioModel, DensityRatioResults
from drmperm.model._selection import compare_bases
from drmperm.monitoring._monitor import monitor
from drmperm.monitoring._results import MonitoringResults
from drmperm.permutation._results import PermutationResults
from drmperm.permutation._side_by_side import summary_tests
from drmperm.permutation._test import RotatingPermutationTest
from drmperm.statistics._base import Statistic
from drmperm.statistics._comparison import Batch, Comparison

__version__ = "0.3.0"

__all__ = [
    "Batch",
    "BootstrapResults",
    "Comparison",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataWarning",
    "DensityRatioModel",
    "DensityRatioResults",
    "DesignWarning",
    "DrmpermError",
    "DrmpermWarning",
    "ELRatio",
    "ELTest",
    "Estimates",
    "FileFormatError",
    "GoodnessOfFit",
    "InputError",
    "InputTypeError",
    "MissingDependencyError",
    "ModelFitWarning",
    "MonitoringResults",
    "Panel",
    "PermutationResults",
    "Replicates",
    "RotatingPermutationTest",
    "SeparationError",
    "SmallSampleWarning",
    "Statistic",
    "TiesWarning",
    "UnknownNameError",
    "compare_bases",
    "datasets",
    "estimate",
    "graphics",
    "measures",
    "monitor",
    "simulation",
    "summary_tests",
]

_upgrade.install()
