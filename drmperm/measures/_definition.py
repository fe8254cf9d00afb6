"""What a ``Measure`` states of itself. It is all that the rest of the package sees."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array, Label, Progress
from drmperm.data._groups import Groups
from drmperm.data._panel import Panel
from drmperm.exceptions import InputError
from drmperm.measures._estimator import Estimator, Linearised
from drmperm.measures._rounding import Cells


class QuantileForm(NamedTuple):
    """A measure of ascending quantiles x: ``top @ x``, or ``top @ x / (base @ x)``.

    ``base`` is empty if there is no denominator, and a denominator must be positive. No
    confidence limit lies below ``least``. A form holds only numbers, so it can be saved
    with the estimates.
    """

    top: tuple[float, ...] = (1.0,)
    base: tuple[float, ...] = ()
    least: float = -np.inf

    def of(self, x: Sequence[Array], without_base: float) -> Array:
        """Return the measure of x; ``without_base`` where its denominator is <= 0."""
        if not self.base:
            return _combination(self.top, x)
        base = _combination(self.base, x)
        return np.where(base > 0, _combination(self.top, x) / base, without_base)

    def slopes(self, x: Sequence[Array]) -> list[Array | float]:
        """Return the measure's derivative in each quantile."""
        if not self.base:
            return list(self.top)
        value, base = self.of(x, np.nan), _combination(self.base, x)
        return [
            (a - value * b) / base for a, b in zip(self.top, self.base, strict=True)
        ]


def _combination(factors: Sequence[float], x: Sequence[Array]) -> Array:
    """Return ``factors @ x``, skipping zero factors: their x may be infinite."""
    return reduce(np.add, (a * term for a, term in zip(factors, x, strict=True) if a))


class Setting(NamedTuple):
    """Where a measure is taken: on some occasions of a panel, and perhaps by groups."""

    panel: Panel
    span: Sequence[int]
    groups: Groups | None = None


class Definition:
    """One number of a distribution, or of a panel's rows, with its properties.

    A measure of the response's distribution defines ``_evaluate``. One that needs other
    columns, or the weights' scale, defines ``estimator``.

    Attributes
    ----------
    name, subject : str
        Its label in tables, and its name in a sentence: "the ... changed".
    needs : str
        What a distribution must have for it to exist.
    response : label or callable, optional
        The column of which it is a measure, if not the panel's response. A callable
        maps a panel to such numbers and their notes, and ``str`` gives its name.
    left_side : str
        The response that its own formula names, if any.
    family_name, member : str
        If it is one of several values, their name in a sentence, and its own label
        among them.
    is_part : bool
        Whether the values of its family add up to 1.
    test_name : str
        The label of its test, if not ``name``.
    effects : tuple
        "shift" if it is equivariant when a constant is added to the responses, and
        "ratio" if it is when they are rescaled. Only the ``KINDS`` of
        ``statistics/_catalogue.py`` state any, since saved results must rebuild them
        by name. Other measures can still be tested against a margin.
    levels, form : tuple and QuantileForm
        The probabilities of the quantiles on which it rests, ascending, and the
        formula that combines those quantiles.
    level : float, optional
        If it is just one quantile, the probability of that.
    widths : tuple
        For each of those quantiles, the width over which the values are spread first.
    given_width : float, optional
        If it is one quantile, the width that the user gave.
    chosen : dict
        The widths that were chosen from the data, by each group's label.
    line : callable, optional
        If it is the share below a line, the map from the median to that line.
    is_shared : bool
        Whether, with groups, its quantiles are those of all groups together.
    is_total : bool
        Whether it follows the scale of the weights.
    is_skewed : bool
        Whether the Wald interval of its level allows for skewness.
    is_of_distribution : bool
        Whether the distribution of the response fixes it.
    is_users : bool
        Whether it calls a function of the user's, one distribution at a time.
    is_of_frame : bool
        Whether it calls a function of the user's on half-samples of the rows.
    """

    name = ""
    needs = ""
    response: Label = None
    left_side = ""
    family_name = ""
    member = ""
    is_part = False
    test_name = ""
    effects: tuple[str, ...] = ()
    levels: tuple[float, ...] = ()
    form: QuantileForm | None = None
    level: float | None = None
    widths: tuple[float, ...] = ()
    given_width: float | None = None
    chosen: Mapping[Label, tuple[float, ...]] = MappingProxyType({})
    line: Callable[[Array], Array] | None = None
    is_shared = False
    is_total = False
    is_skewed = True
    is_of_distribution = True
    is_users = False
    is_of_frame = False

    def __init__(self, subject: str) -> None:
        self.subject = subject

    @property
    def response_name(self) -> str:
        """The name of its response; empty for the panel's own."""
        return self.left_side if self.response is None else str(self.response)

    @property
    def is_sum(self) -> bool:
        """Whether it is a total or a mean."""
        return self.is_total or ("shift" in self.effects and not self.levels)

    def with_widths(self, cells: Cells) -> "Definition":
        """Return the definition with its quantiles' widths chosen from ``cells``.

        Widths that were given, or chosen earlier, are kept.
        """
        return self

    def with_categories(self, panel: Panel) -> "Definition":
        """Return the definition with its reference categories fixed by ``panel``."""
        return self

    def call_ahead(
        self, setting: Setting, n_jobs: int | None, progress: Progress
    ) -> None:
        """Call a user's function of the frame now, and keep its results for later."""

    def check_adjustable(self, is_adjusted: bool) -> None:
        """Refuse ``standardize=`` and ``composite=True`` for a function of a frame."""
        if is_adjusted and self.is_of_frame:
            raise InputError(
                "standardize= and composite=True need each row's part in the error, "
                f"but half-samples show those of {self.subject!r} only in sums. Leave "
                "the option out, and put any covariates in the function's own model."
            )

    def of_group(self, code: int) -> "Definition":
        """Return the definition with the widths chosen for the group ``code``."""
        return self

    def evaluate(
        self, y: Array, masses: Array, nobs: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the measure of several distributions on the same ascending values.

        Parameters
        ----------
        masses : (len(y), n)
            Each column sums to 1. Values may repeat, and masses may be 0.
        nobs : (n,), optional
            The rows behind each distribution, which set the width of a density. By
            default each mass is one row's.

        Returns
        -------
        values : (n,)
            NaN where there is none.
        influences : (len(y), n)
        """
        if nobs is None and self.levels:
            nobs = kish_size(masses)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._evaluate(y, masses, nobs)

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
        """Compute the values (n,) and influences (len(y), n) for ``evaluate``."""
        raise InputError(
            f"The {self.subject} needs the rows and their weights, not only a "
            "distribution of the response. Use drmperm.estimate(panel, ...)."
        )

    def estimator(self, setting: Setting) -> Estimator:
        """Prepare the measure for the rows of a panel."""
        return OfDistribution(self, setting.panel._sample.y)

    def no_value(self, where: str) -> str:
        """Say that the measure does not exist somewhere, and why."""
        cause = (
            f"It needs {self.needs}. Choose another measure, or leave out the rows to "
            "which it does not apply."
        )
        if self.is_users:
            cause = (
                "Its function returned NaN or infinity there: make it return a number."
            )
        return f"The {self.subject} has no value {where}. {cause}"


def subject_of(subject: str, response: Any) -> str:
    """Name a measure with its response: mean of pay, ratio of jobless to active."""
    if subject.startswith(("ratio to ", "share <= ")):
        return subject.replace(" ", f" of {response} ", 1)
    return f"{subject} {'for' if ' of ' in subject else 'of'} {response}"


class OfDistribution(Estimator):
    """The estimator that applies a definition to the weighted distribution of y."""

    def __init__(self, definition: Definition, y: Array) -> None:
        self.definition = definition
        self.y = y

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        masses = weights / weights.sum(axis=0)
        values, influence = self.definition.evaluate(self.y[rows], masses)
        influence *= masses
        return Linearised(values, influence)
