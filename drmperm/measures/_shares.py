"""The distribution of a categorical column."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drmperm._utils.checks import refuse_slips
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import is_missing
from drmperm.data._labels import as_declared, encode, respelled, show
from drmperm.data._other_columns import later_column
from drmperm.data._panel import Panel
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._base import BuiltinMeasure, Measure, needs_columns
from drmperm.measures._definition import Definition
from drmperm.measures._estimator import Moments, the_mean
from drmperm.measures._moments import MeansDefinition

# A column with more values than this is no set of categories.
_MOST_CATEGORIES = 200


class Shares(BuiltinMeasure):
    """The share of each category of a column, in the column's order.

    Rows in which the column is missing stay in the design, but count in no share.

    Parameters
    ----------
    column : label
        A column of the panel's frame. Unless it is a pandas ``Categorical``, its
        values are sorted.

    See Also
    --------
    drmperm.Estimates.joint_test : Whether the shares changed, or differ between groups.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = {"mor": [52, 31, 47, 60], "grade": list("abaa"), "year": [2024] * 4}
    >>> panel = dp.Panel.from_frame(data, "mor", "year")
    >>> dp.estimate(panel, dp.measures.Shares("grade")).params.to_dict()
    {'share(grade: a)[2024]': 0.75, 'share(grade: b)[2024]': 0.25}
    """

    # Once it has been split: its category's code, and the names of all the categories.
    _category: tuple[int, tuple[str, ...]] | None = None

    def __init__(self, column: Label) -> None:
        if not isinstance(column, str | int | tuple):
            raise InputTypeError(
                f"column must name a column of the panel's frame, not {column!r:.40}. "
                "Add it to the frame, and give its name."
            )
        self.column = column
        self.name = f"shares({column})"

    def _split(self, panel: Panel | None) -> list[Measure]:
        if self._category:
            return [self]
        if panel is None:
            raise needs_columns(self)
        names = tuple(map(show, _read_categories(panel, self.column)[1]))
        return [self._of_category(code, names) for code in range(len(names))]

    def _of_category(self, code: int, names: tuple[str, ...]) -> Measure:
        share = copy.copy(self)
        vars(share).update(
            _category=(code, names), name=f"share({self.column}: {names[code]})"
        )
        return share

    def _define(self) -> Definition:
        if self._category is None:
            raise needs_columns(self)
        return _Share(self.column, *self._category)


def _read_categories(panel: Panel, name: Label) -> tuple[Array, list[Label]]:
    """Return codes in the frame's order, -1 if missing, and their labels."""
    column = later_column(panel, name, "column of Shares")
    known = ~is_missing(column)
    if not known.any():
        raise InputError(f"No row has a category in {name!r}. Check how it was read.")
    codes = np.full(len(column), -1)
    codes[known], labels = as_declared(column[known], *encode(column[known]))
    if len(labels) > _MOST_CATEGORIES:
        raise InputError(
            f"{name!r} has {len(labels):,} values, and Shares takes at most "
            f"{_MOST_CATEGORIES}. Group them, as with pandas.cut."
        )
    refuse_slips(respelled(labels, name), panel._about.strict)
    return codes, labels


@dataclass(frozen=True)
class _Codes:
    """The response of all the shares of a column: each row's place among ``names``.

    Another panel can have other categories. Those come after the named ones.
    """

    column: Label
    names: tuple[str, ...]

    def __call__(self, panel: Panel) -> tuple[Array, list[Note]]:
        codes, labels = _read_categories(panel, self.column)
        panel_names = tuple(map(show, labels))
        places: Sequence[int] = range(len(panel_names))
        if panel_names != self.names:
            place_of = {name: place for place, name in enumerate(self.names)}
            places = [place_of.get(name, len(self.names)) for name in panel_names]
        return np.r_[places, np.nan][codes[panel._sample.position]], []

    def __str__(self) -> str:
        return str(self.column)


class _Share(MeansDefinition):
    """The share of the category ``code``, as the mean of its indicator."""

    family_name = "shares"
    is_part = True

    def __init__(self, column: Label, code: int, names: tuple[str, ...]) -> None:
        super().__init__(f"share with {column} {names[code]}")
        self.response = _Codes(column, names)
        self.member = names[code]
        self._code = code

    def moments(self, y: Array, centre: float) -> Moments:
        # Subtracting the centre's indicator keeps a share of 0 or 1 exact.
        offset = float(centre == self._code)
        return Moments((y == self._code)[:, None] - offset, the_mean, offset)

    def is_share(self, values: Array) -> bool:
        return True
