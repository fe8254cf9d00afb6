"""The errors and warnings of drmperm."""

from statsmodels.tools import sm_exceptions as _sm

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "DataWarning",
    "DesignWarning",
    "DrmpermError",
    "DrmpermWarning",
    "FileFormatError",
    "InputError",
    "InputTypeError",
    "MissingDependencyError",
    "ModelFitWarning",
    "SeparationError",
    "SmallSampleWarning",
    "TiesWarning",
    "UnknownNameError",
]


class DrmpermError(Exception):
    """Base class of every error that drmperm raises.

    Some have a ``reason``: a few words that stand for the message in a table.
    """

    def __init__(self, *args: object, reason: str = "") -> None:
        super().__init__(*args)
        self.reason = reason


class InputError(DrmpermError, ValueError):
    """The data or an argument cannot be used as given."""


class InputTypeError(InputError, TypeError):
    """An argument, or what a user's function returned, has the wrong type."""


class UnknownNameError(InputError, KeyError):
    """No column, occasion, statistic or option has this name."""

    # KeyError would print the message in quotes, with escapes.
    __str__ = Exception.__str__


class ConvergenceError(DrmpermError, ValueError):
    """A solver found no answer that it could verify."""


class SeparationError(ConvergenceError):
    """Some occasions do not overlap with the rest, so no fit exists."""


class FileFormatError(DrmpermError, ValueError):
    """A file is damaged, of another kind, or from a newer release."""


class MissingDependencyError(DrmpermError, ImportError):
    """An optional package is not installed."""


class DrmpermWarning(_sm.ModelWarning):
    """Base class of every warning that drmperm gives."""


class DataWarning(DrmpermWarning):
    """The data cannot give some number, which is then missing."""


class TiesWarning(DrmpermWarning):
    """So many values are equal that a result means something else than usual."""


class DesignWarning(DrmpermWarning):
    """The strata, clusters or weights do not suit the method."""


class ModelFitWarning(DrmpermWarning):
    """A result rests on a model that does not fit the data."""


class SmallSampleWarning(DrmpermWarning):
    """There are too few permutations, clusters or rows for what was asked."""


class ConvergenceWarning(DrmpermWarning, _sm.ConvergenceWarning):
    """A fit stopped short of the maximum, or some resamples gave no value."""
