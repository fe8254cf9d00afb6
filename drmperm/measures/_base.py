"""What every measure is: a value and an influence."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.functions import UserFunction
from drmperm._utils.pickling import ByPath, PicklesPublicly
from drmperm._utils.typing import Array
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._numerical import Derivative


class Measure(ABC):
    """A number that describes one distribution.

    A measure is a statistic of ``RotatingPermutationTest`` and ``power_study``, and
    what ``estimate`` takes. For one of your own, use ``from_function``, or write a
    subclass with ``value`` and, for speed, ``influence``.

    Attributes
    ----------
    name : str
        The label in tables. By default, the name of the class.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> class MeanSquare(dp.measures.Measure):
    ...     def value(self, y, mass):
    ...         return mass @ y**2
    >>> dp.estimate(panel, MeanSquare()).change().params.round().item()
    -287.0
    """

    name: str = ""

    @abstractmethod
    def value(self, y: Array, mass: Array) -> float:
        """Return the measure of a distribution, or NaN if it has none.

        Parameters
        ----------
        y : ndarray
            The values, in ascending order.
        mass : ndarray
            Their masses, which sum to 1.

        Returns
        -------
        float
        """

    def influence(self, y: Array, mass: Array) -> Array:
        """Return the rate at which the measure changes as mass moves to each value.

        Parameters
        ----------
        y, mass : ndarray
            As for ``value``.

        Returns
        -------
        ndarray
            A number for each value. Their mean under ``mass`` is 0.
        """
        y, mass = _distribution(y, mass)
        values, place = np.unique(y, return_inverse=True)
        return derivative(self, values, np.bincount(place, mass)).influence()[place]

    @staticmethod
    def from_function(
        function: Callable[[Array, Array], float], *, name: str | None = None
    ) -> "Measure":
        """Make a measure of a function. Its influence is found numerically.

        Parameters
        ----------
        function : callable
            ``function(y, mass)`` returns one number, for ascending values and masses
            that sum to 1. It must change smoothly with the masses, as a mean does
            and a quantile does not.
        name : str, optional
            The label in tables. By default, the function's name.

        Returns
        -------
        Measure

        Examples
        --------
        >>> from drmperm.measures import Measure
        >>> gap = Measure.from_function(lambda y, mass: mass @ (1 - y / 4).clip(0))
        >>> gap.value([1, 3, 8, 9], [0.25, 0.25, 0.25, 0.25])
        0.25
        """
        return _FromFunction(UserFunction(function, ("y", "mass"), name, "measure"))

    def __repr__(self) -> str:
        return f"<Measure {name_of(self)}>"


class _FromFunction(Measure):
    def __init__(self, call: UserFunction) -> None:
        self.name = call.name
        self.call = call

    def value(self, y: Array, mass: Array) -> float:
        return self.call(*_distribution(y, mass))

    def __reduce__(self) -> tuple[Any, ...]:
        build = ByPath("drmperm.measures:Measure.from_function")
        return build, (self.call.function,), {"name": self.name}


class BuiltinMeasure(PicklesPublicly, Measure):
    """A measure that takes many distributions at once, and can be put in words."""

    _public_module = "drmperm.measures"
    _subject: str  # as in "the ... changed"
    _needs = ""  # what a distribution must have for the measure to exist

    @abstractmethod
    def _evaluate(self, y: Array, masses: Array, nobs: Array) -> tuple[Array, Array]:
        """Return the values and the influences, for ``masses`` : (len(y), n).

        ``nobs`` : (n,) are the rows behind each, which set the width of a density.
        """

    def value(self, y: Array, mass: Array) -> float:
        """Return the measure of a distribution; see ``Measure.value``."""
        y, mass = _distribution(y, mass)
        return float(evaluate(self, y, mass[:, None])[0][0])

    def influence(self, y: Array, mass: Array) -> Array:
        """Return the influence of each value; see ``Measure.influence``."""
        y, mass = _distribution(y, mass)
        return evaluate(self, y, mass[:, None])[1][:, 0]


def _distribution(y: Any, mass: Any) -> tuple[Array, Array]:
    y = np.asarray(y, dtype=float)
    mass = np.asarray(mass, dtype=float)
    if y.ndim != 1 or y.shape != mass.shape or not y.size:
        raise InputError(
            f"y and mass must be flat and of one length, not {y.shape} and "
            f"{mass.shape}."
        )
    if not (np.diff(y) >= 0).all() or mass.min() < 0 or not np.isclose(mass.sum(), 1):
        raise InputError(
            "y must be in ascending order, without NaN, and mass must be shares that "
            "sum to 1. Sort the values, and divide the weights by their sum."
        )
    return y, mass


def name_of(measure: Measure) -> str:
    """Return the label of a measure."""
    return str(measure.name or type(measure).__name__)


def subject_of(measure: Measure) -> str:
    """Name a measure in words."""
    return measure._subject if isinstance(measure, BuiltinMeasure) else name_of(measure)


def no_value(measure: Measure, where: str) -> InputError:
    """Build the error for a distribution on which a measure does not exist."""
    cause = "Its function returned NaN or infinity there: make it return a number."
    if isinstance(measure, BuiltinMeasure):
        cause = (
            f"It needs {measure._needs}. Choose another measure, or leave out the rows "
            "to which it does not apply."
        )
    return InputError(f"The {subject_of(measure)} has no value {where}. {cause}")


def is_numerical(measure: Measure) -> bool:
    """Return whether a measure's influence must be found by differentiating."""
    return type(measure).influence is Measure.influence


def _value_function(measure: Measure) -> Callable[[Array, Array], float]:
    """Return a user's ``value``, guarded against a wrong result and against edits."""
    if isinstance(measure, _FromFunction):
        call = measure.call
    else:
        call = UserFunction(measure.value, ("y", "mass"), name_of(measure), "measure")

    def value(y: Array, mass: Array) -> float:
        found = call(y.copy(), mass.copy())
        return found if abs(found) < np.inf else np.nan

    return value


def derivative(measure: Measure, y: Array, mass: Array) -> Derivative:
    """Prepare to differentiate a measure at distinct values with positive masses."""
    return Derivative(_value_function(measure), name_of(measure), y, mass)


def evaluate(
    measure: Measure, y: Array, masses: Array, nobs: Array | None = None
) -> tuple[Array, Array]:
    """Return the measure of several distributions on the same ascending values.

    Parameters
    ----------
    masses : (len(y), n)
        Each column sums to 1. Values may repeat, and masses may be 0.
    nobs : (n,), optional
        The rows behind each distribution. By default each mass is one row's.

    Returns
    -------
    values : (n,)
        NaN where there is none.
    influences : (len(y), n)
    """
    if isinstance(measure, BuiltinMeasure):
        if nobs is None:
            nobs = kish_size(masses)
        with np.errstate(divide="ignore", invalid="ignore"):
            return measure._evaluate(y, masses, nobs)
    function = _value_function(measure)
    values = np.empty(masses.shape[1])
    influences = np.zeros(masses.shape)
    for column, mass in enumerate(masses.T):
        held = mass > 0
        distinct, place = np.unique(y[held], return_inverse=True)
        own = np.bincount(place, mass[held])
        values[column] = function(distinct, own)
        if not np.isnan(values[column]):
            influences[held, column] = _own_influence(measure, distinct, own)[place]
    return np.where(np.isfinite(influences).all(axis=0), values, np.nan), influences


def values_of(measure: Measure, y: Array, masses: Array) -> Array:
    """Return a smooth measure for each column of ``masses``, which can be negative.

    NaN stands where a user's measure cannot be asked: it was promised positive masses,
    and one with its own influence may move in jumps.
    """
    if isinstance(measure, BuiltinMeasure):
        return evaluate(measure, y, masses)[0]
    function = _value_function(measure)
    distinct, place = np.unique(y, return_inverse=True)
    values = np.full(masses.shape[1], np.nan)
    for column in np.flatnonzero(is_numerical(measure) & (masses >= 0).all(axis=0)):
        mass = np.bincount(place, masses[:, column])
        values[column] = function(distinct[mass > 0], mass[mass > 0])
    return values


def _own_influence(measure: Measure, y: Array, mass: Array) -> Array:
    found = np.asarray(measure.influence(y.copy(), mass.copy()))
    if found.shape != y.shape or found.dtype.kind not in "fiub":
        raise InputTypeError(
            f"influence() of the measure {name_of(measure)!r} must return a number for "
            f"each of the {len(y)} values, not {found!r:.60}."
        )
    return found - mass @ found
