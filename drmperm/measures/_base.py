"""The class ``Measure``, the measures that its methods make, and their definitions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from drmperm._utils.checks import UserFunction
from drmperm._utils.notes import Note
from drmperm._utils.saving import ByPath, PicklesPublicly
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import names_in
from drmperm.data._covariates import Formula
from drmperm.data._labels import show
from drmperm.data._other_columns import numbers_in
from drmperm.data._panel import Panel
from drmperm.data._scope import Scope, callers_scope, for_pickle
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._definition import Definition, subject_of
from drmperm.measures._from_frame import Family, FrameDefinition, FrameFunction
from drmperm.measures._from_function import UsersDefinition

# --------------------------------------------------------------------------------------
# The response that ``Measure.of`` names: a column, or an expression of columns.


@dataclass(frozen=True, eq=False)
class Expression:
    """A response given as text: a column of that name, or else Python code.

    ``scope`` has the user's variables that the code needs. Calling it on a panel gives
    a number for each row, and notes. Equal expressions share one sorting of the panel.
    """

    text: str
    scope: dict[str, Any]

    def __call__(self, panel: Panel) -> tuple[Array, list[Note]]:
        if self.text in names_in(panel._columns):
            return numbers_in(panel, self.text, "response"), []
        return _as_formula(self.text, self.scope).numbers(panel)

    def __str__(self) -> str:
        return self.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._key() == other._key()

    def _key(self) -> tuple[str, dict[str, int]]:
        return self.text, {name: id(value) for name, value in self.scope.items()}


def is_code(response: Any) -> bool:
    """Return whether a response may be more than a column's name."""
    return isinstance(response, str) and not response.isidentifier()


def names_for(response: Any, scope: Scope) -> dict[str, Any]:
    """Return the user's variables in ``scope`` that an expression refers to."""
    with suppress(InputError):  # It may still be a column's name, such as "pay (USD)".
        return _as_formula(response, scope).scope if is_code(response) else {}
    return {}


def _as_formula(text: str, scope: Scope) -> Formula:
    return Formula.of(f"I({text})", scope, "response")


# --------------------------------------------------------------------------------------
# What every measure is to its users: a value and an influence.


class Measure(ABC):
    """A number that describes one distribution.

    A measure is a statistic of ``RotatingPermutationTest`` and ``power_study``, and
    what ``estimate`` takes. For any estimator of your own, use ``from_frame``. For a
    smooth function of the response's distribution there is also ``from_function``, or a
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
        slopes = _users_definition(self).derivative(values, np.bincount(place, mass))
        return slopes.influence()[place]

    def of(self, response: Label, *, eval_env: Any = 0) -> "Measure":
        """Return this measure of another response than the panel's.

        Measures of several responses have one joint covariance, and are tested on the
        same permutations. A row that lacks a response stays in the design.

        Parameters
        ----------
        response : label or str
            A column of the panel's frame, or an expression of its columns, such as
            ``"np.log(wage)"`` or ``"status == 'employed'"``. True counts as 1. An
            expression is run as Python code, so it must come from a trusted source.
        eval_env : int, dict or patsy.EvalEnvironment
            As for ``DensityRatioModel``.

        Returns
        -------
        Measure

        Examples
        --------
        >>> import drmperm as dp
        >>> data = {"pay": [9, 12, 15, 20], "hours": [3, 3, 5, 5], "year": [2024] * 4}
        >>> panel = dp.Panel.from_frame(data, "pay", "year")
        >>> dp.estimate(panel, dp.measures.Mean().of("pay / hours")).params.to_dict()
        {'mean of pay / hours[2024]': 3.5}
        """
        if not isinstance(response, str | int | tuple):
            raise InputTypeError(
                "response must name a column of the panel's frame, or be an expression "
                f"such as 'np.log(wage)', not {response!r:.40}."
            )
        scope = names_for(response, callers_scope(eval_env))
        return _OfResponse(self, response, scope)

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
            and a quantile does not. Any other needs ``from_frame``.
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

    @staticmethod
    def from_frame(
        function: Callable[..., Any], *, name: str | None = None
    ) -> "Measure":
        """Make a measure of any estimator, such as a fit by another library.

        Its error comes from half-samples of the clusters: 66 calls for each occasion
        and group, or one for each of a file's replicates (up to two for a jackknife).
        A test makes no more.

        Parameters
        ----------
        function : callable
            ``function(rows)`` gets a DataFrame with some of the rows of one occasion
            and group that have a response. It returns a number, or a Series of several.
            With weights or replicates, it must be ``function(rows, weights)``, where
            ``weights`` is a Series with the index of ``rows``.
        name : str, optional
            The label in tables. By default, the function's name.

        Returns
        -------
        Measure

        References
        ----------
        Shao, J. and Wu, C. F. J. (1989). A general theory for jackknife variance
        estimation. The Annals of Statistics 17, 1176-1197.

        Examples
        --------
        >>> import drmperm as dp
        >>> data = dp.datasets.load_lumber()
        >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
        >>> skew = dp.measures.Measure.from_frame(lambda rows: rows.mor.skew())
        >>> dp.estimate(panel, skew).change().pvalues.round(2).item()
        0.13
        """
        return _FromFrame(FrameFunction(function, name))

    def __repr__(self) -> str:
        return f"<Measure {name_of(self)}>"


class _FromFunction(Measure):
    """A user's ``function(y, mass)``, as ``Measure.from_function`` wraps it."""

    def __init__(self, call: UserFunction) -> None:
        self.name = call.name
        self.call = call

    def value(self, y: Array, mass: Array) -> float:
        return self.call(*_distribution(y, mass))

    def __reduce__(self) -> tuple[Any, ...]:
        build = ByPath("drmperm.measures:Measure.from_function")
        return build, (self.call.function,), {"name": self.name}


class BuiltinMeasure(PicklesPublicly, Measure):
    """A measure that states its own properties, in a ``Definition``."""

    _public_module = "drmperm.measures"

    @abstractmethod
    def _define(self) -> Definition: ...

    def _split(self, panel: Panel | None) -> list[Measure]:
        """Return one measure for each number that this one yields.

        ``panel`` is None where there are no data yet, as in a power study.
        """
        return [self]

    def value(self, y: Array, mass: Array) -> float:
        """Return the measure of a distribution; see ``Measure.value``."""
        y, mass = _distribution(y, mass)
        return float(self._define().evaluate(y, mass[:, None])[0][0])

    def influence(self, y: Array, mass: Array) -> Array:
        """Return the influence of each value; see ``Measure.influence``."""
        if _overrides(self, "value") and not _overrides(self, "influence"):
            return super().influence(y, mass)
        y, mass = _distribution(y, mass)
        return self._define().evaluate(y, mass[:, None])[1][:, 0]


class _FromFrame(BuiltinMeasure):
    """A user's function of a DataFrame, as ``Measure.from_frame`` wraps it.

    After ``_split``, ``labels`` names all the numbers that the function returns, and
    ``place`` is the index of the one that this measure stands for.
    """

    def __init__(self, function: FrameFunction) -> None:
        self.name = function.name
        self.function = function
        self.labels: tuple[Label, ...] = (None,)
        self.place: int | None = None
        self._family: Family | None = None

    def _split(self, panel: Panel | None) -> list[Measure]:
        if panel is None or self.place is not None:
            return [self]
        family = Family(self.function, self.function.labels(panel))
        values: list[Measure] = []
        for place, label in enumerate(family.labels):
            value = _FromFrame(self.function)
            value.labels, value.place, value._family = family.labels, place, family
            value.name = self.name if label is None else f"{self.name}({show(label)})"
            values.append(value)
        return values

    def _define(self) -> Definition:
        family = self._family or Family(self.function, self.labels)
        return FrameDefinition(self.name, family, self.place or 0)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"name": self.name, "labels": self.labels, "place": self.place}
        build = ByPath("drmperm.measures:Measure.from_frame")
        return build, (self.function.function,), state


class _OfResponse(BuiltinMeasure):
    """The measure ``inner`` of another response, as ``Measure.of`` makes it."""

    def __init__(self, inner: Measure, response: Label, scope: dict[str, Any]) -> None:
        self.name = f"{name_of(inner)} of {response}"
        self.inner = inner
        self.response = response
        self.scope = scope

    def _split(self, panel: Panel | None) -> list[Measure]:
        if panel is None:
            raise needs_columns(self)
        values = [value for _, value in single_valued(None, self.inner, panel)]
        if values == [self.inner]:
            return [self]
        return [_OfResponse(value, self.response, self.scope) for value in values]

    def _define(self) -> Definition:
        definition = definition_of(self.inner)
        if definition.is_of_frame:
            raise InputError(
                f"The function of {name_of(self.inner)} names its own columns, so it "
                f"cannot be taken of {self.response!r}. Name that column in it."
            )
        if named := definition.left_side or definition.response:
            raise InputError(
                f"{name_of(self.inner)} has its own response, {named}, so it cannot be "
                f"taken of {self.response!r}. Name the response once."
            )
        response = self.response
        definition.response = (
            Expression(str(response), self.scope) if is_code(response) else response
        )
        definition.subject = subject_of(definition.subject, response)
        definition.test_name = ""
        return definition

    def __reduce__(self) -> tuple[Any, ...]:
        scope = {name: for_pickle(value) for name, value in self.scope.items()}
        state = {"name": self.name, "scope": scope}
        return ByPath("drmperm.measures:Measure.of"), (self.inner, self.response), state


def needs_columns(measure: Measure) -> InputError:
    """Build the error for a measure of other columns where there is no frame."""
    return InputError(
        f"{name_of(measure)} needs the columns of a panel's frame. Use it in "
        "drmperm.estimate or RotatingPermutationTest."
    )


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


def _overrides(measure: Measure, method: str) -> bool:
    """Return whether a measure's class has a method of the user's own."""
    ours = getattr(Measure, method), getattr(BuiltinMeasure, method)
    return getattr(type(measure), method) not in ours


def single_valued(label: str | None, item: Any, panel: Panel | None) -> list[Any]:
    """Split a measure into (label, measure) pairs, one for each number it yields.

    ``label`` is the user's, or None. Of several numbers, each adds its name to the
    user's label. An ``item`` that is no built-in measure gives one pair.
    """
    values = item._split(panel) if isinstance(item, BuiltinMeasure) else [item]
    if label is None or len(values) == 1:
        return [(label, value) for value in values]
    return [(f"{label}: {name_of(value)}", value) for value in values]


def definition_of(measure: Measure) -> Definition:
    """Return the ``Definition`` through which the package computes a measure.

    A subclass of a built-in measure that overrides ``value`` or ``influence`` is
    defined by those methods, like any measure of the user's.
    """
    is_edited = _overrides(measure, "value") or _overrides(measure, "influence")
    definition: Definition
    if isinstance(measure, BuiltinMeasure) and not is_edited:
        definition = measure._define()
    else:
        definition = _users_definition(measure)
    definition.name = name_of(measure)
    return definition


def _users_definition(measure: Measure) -> UsersDefinition:
    if isinstance(measure, _FromFunction):
        call = measure.call
    else:
        call = UserFunction(measure.value, ("y", "mass"), name_of(measure), "measure")
    influence = measure.influence if _overrides(measure, "influence") else None
    return UsersDefinition(name_of(measure), call, influence)
