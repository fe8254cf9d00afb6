"""The occasions of a panel: their order, and how the caller names them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.checks import (
    check_choice,
    is_label,
    listing,
    unknown,
)
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import factorize
from drmperm.data._labels import canonical, encode, missing_marks, respelled, show
from drmperm.data._time import (
    TimeScale,
    as_date,
    is_out_of_time,
    missorted_code,
    order_keys,
    read_time,
)
from drmperm.exceptions import InputError, InputTypeError

MAX_OCCASIONS = 500
RULES = ("consecutive", "baseline", "all")
_PERIODS = "To compare two periods, use Panel.pool."
# Spans that differ by less than this share are equal.
_SAME_SPAN = 0.01


@dataclass(frozen=True)
class Occasions:
    """Labels in time order or, where that is unknown, in a fixed arbitrary one."""

    labels: tuple[Label, ...]
    ordered: bool
    name: Label

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def names(self) -> list[str]:
        return [show(label) for label in self.labels]

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(list(self.labels), name=self.name, tupleize_cols=False)

    def index(self, codes: Sequence[int] | Array | None = None) -> pd.Index:
        """Return the labels, or those of the codes, as an index."""
        return (
            self._index.copy(deep=True)
            if codes is None
            else self._index.take(codes).copy(deep=True)
        )

    def find(self, label: Any) -> int:
        """Return the code of an occasion, however it is spelled."""
        if is_label(label):
            wanted = canonical(label)
            for spell in (lambda item: item, as_date, show):
                codes = {spell(known): code for code, known in enumerate(self.labels)}
                if spell(wanted) in codes:
                    return codes[spell(wanted)]
        known = [x if isinstance(x, int | float) else show(x) for x in self.labels]
        raise unknown(f"occasion in {self.name!r}:", label, known)

    def in_order(self, other_cure: str = "") -> list[int]:
        """Return all codes in time order, or raise if that order is unknown.

        ``other_cure`` is added to the advice of the error message.
        """
        if not self.ordered:
            raise InputError(
                f"The occasions in {self.name!r} ({listing(self.names)}) have no "
                "evident order, and a guess could reverse the result. Make the "
                "column an ordered categorical (pandas.Categorical(..., "
                f"categories=[...], ordered=True)) or dates{other_cure}."
            )
        return list(range(len(self)))

    def sequence(self, occasions: Any = None) -> list[int]:
        """Return the codes of the occasions given, or of all in time order."""
        if occasions is None:
            return self.in_order(", or name the occasions in occasions=")
        if not is_list(occasions) or not len(occasions):
            raise InputTypeError(f"occasions must be a list, not {occasions!r}.")
        codes = [self.find(label) for label in occasions]
        if len(set(codes)) < len(codes):
            raise InputError(
                f"An occasion is repeated in {occasions!r}. Name different ones."
            )
        return codes

    def pairs(self, wanted: Any, baseline: int | None = None) -> list[tuple[int, int]]:
        """Return the (before, after) codes that ``occasions=wanted`` asks for.

        ``wanted`` is a pair, a list of pairs, one of ``RULES``, or None for the last
        two occasions. ``baseline`` is the code for the rule "baseline"; by default the
        first.
        """
        if len(self) < 2:
            raise self.too_few()
        if wanted is None:
            return [(self.sequence()[-2], len(self) - 1)]
        if isinstance(wanted, str) and wanted not in self.names:
            rule = check_choice(wanted, "occasions", RULES)
            if rule == "baseline":
                first = self.sequence()[0] if baseline is None else baseline
                return [(first, k) for k in range(len(self)) if k != first]
            codes = self.sequence()
            if rule == "consecutive":
                return [(k - 1, k) for k in codes[1:]]
            return [(j, k) for j in codes for k in codes[j + 1 :]]
        several = is_list(wanted) and all(map(self.is_group, wanted))
        given = list(wanted) if several else [wanted]
        if not given or not all(map(self._is_pair, given)):
            raise InputError(
                "occasions must be a pair (before, after), a list of pairs, "
                f"'consecutive', 'baseline' or 'all', not {wanted!r}. {_PERIODS}"
            )
        if (
            several
            and isinstance(wanted, tuple)
            and list(map(type, wanted)) == [list] * 2
        ):
            raise InputError(
                f"{wanted!r} may be two pairs, or two periods. For pairs, give a list "
                f"of tuples. {_PERIODS}"
            )
        pairs = [(before, after) for before, after in map(self.sequence, given)]
        if len(set(pairs)) < len(pairs):
            raise InputError(f"A pair is repeated in {wanted!r}. Name each once.")
        return pairs

    def pair(self, wanted: Any) -> tuple[int, int]:
        """Return the one pair that ``occasions=`` asks for."""
        pairs = self.pairs(wanted)
        if len(pairs) > 1:
            raise InputError(
                f"occasions must be one pair (before, after) here, not {wanted!r}."
            )
        return pairs[0]

    @cached_property
    def scale(self) -> TimeScale:
        """The occasions' times and periods, as far as their labels tell them."""
        return read_time(self.labels, self.name)

    def certain_scale(self) -> TimeScale:
        """Return the scale, unless it would be a guess."""
        if doubt := self.scale.doubt:
            raise InputError(
                f"{doubt} Convert the column to dates, periods or a number of years."
            )
        return self.scale

    def slope(self, used: Array) -> tuple[Array, str]:
        """Return the weights (n_occasions,) of a least-squares slope, and its unit.

        They are (t - mean t) / sum (t - mean t)^2 where ``used`` marks, and elsewhere
        0.
        """
        self.in_order()
        scale = self.certain_scale()
        times = scale.times - scale.times[0]  # so that the weights sum to 0
        centred = used * (times - times[used].mean())
        return centred / (centred @ centred), scale.unit

    def lag_pairs(self, lag: int) -> list[tuple[int, int]]:
        """Return the codes (before, after) of occasions ``lag`` steps apart.

        Steps follow the calendar if the labels keep to one, and otherwise count
        occasions. An occasion with none ``lag`` steps before it has no pair.
        """
        steps = self.in_order()
        scale = self.scale if self.scale.periods is None else self.certain_scale()
        gaps = np.diff(scale.times)
        # Of 2010, 2012 and 2015, a lag of 1 can only mean the occasion before.
        if scale.steps is not None and (lag > 1 or 1 in np.diff(scale.steps)):
            steps = scale.steps.tolist()
        elif lag > 1 and np.ptp(gaps) > _SAME_SPAN * gaps.max():
            raise InputError(
                f"The occasions of {self.name!r} ({listing(self.names, 6)}) are "
                f"unevenly spaced, so lag={lag} may count occasions or time. Give the "
                "pairs in occasions=."
            )
        code = {step: k for k, step in enumerate(steps)}
        pairs = [
            (code[step - lag], k) for step, k in code.items() if step - lag in code
        ]
        if not pairs:
            raise InputError(
                f"No occasion of {self.name!r} ({listing(self.names, 6)}) lies {lag} "
                "steps after another. Give a smaller lag, or the pairs in occasions=."
            )
        return pairs

    def is_group(self, item: Any) -> bool:
        """Return whether an item lists occasions, and is no occasion's label."""
        labels = [label for label in self.labels if isinstance(label, tuple)]
        return is_list(item) and not (is_label(item) and item in labels)

    def _is_pair(self, item: Any) -> bool:
        # A tuple may be the label of an occasion, however it is spelled.
        return (
            is_list(item)
            and len(item) == 2
            and not any(is_list(part) and not isinstance(part, tuple) for part in item)
        )

    def too_few(self) -> InputError:
        """Build the error for a panel with nothing to compare."""
        return InputError(
            f"Column {self.name!r} has only one occasion ({self.names[0]}), and a "
            "comparison needs two. Check that it is the time column, and that no "
            "filter removed the others."
        )


def is_list(item: Any) -> bool:
    """Return whether an argument holds several things."""
    vectors = np.ndarray | pd.Index | pd.Series | pd.api.extensions.ExtensionArray
    is_scalar = getattr(item, "ndim", 1) == 0
    return isinstance(item, list | tuple | range | vectors) and not is_scalar


def read_occasions(column: pd.Series) -> tuple[Array, Occasions, list[str]]:
    """Return a code for each row, the occasions, and any slips in them."""
    # Counted before the labels are tidied, which is slow for a million timestamps.
    _check_count(factorize(column)[1], column.name, 10 * MAX_OCCASIONS)
    codes, labels = encode(column)
    _check_count(labels, column.name, MAX_OCCASIONS)
    keys: list[Any] | None
    declared = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if declared:
        keys = column.cat.codes.groupby(codes).min().tolist()
    else:
        keys = order_keys(labels, column.name)
    order = list(range(len(labels)))
    if keys is not None:
        order.sort(key=keys.__getitem__)
    in_order = tuple(labels[code] for code in order)
    occasions = Occasions(in_order, keys is not None or len(labels) == 1, column.name)
    slips = respelled(in_order, column.name) + missing_marks(in_order, column.name)
    if occasions.ordered:
        slips += _order_slips(occasions, declared)
    return np.argsort(order)[codes], occasions, slips


def _order_slips(occasions: Occasions, declared: bool) -> list[str]:
    """Say if the occasions' order seems not to be that of time.

    ``declared`` is whether that order comes from an ordered categorical.
    """
    labels = occasions.labels
    taken = (
        f"The occasions in {occasions.name!r} would be taken in the order "
        f"{listing(occasions.names, 6)}"
    )
    texts = [str(label) for label in labels]
    alphabetical = texts in (sorted(texts), sorted(texts, key=str.casefold))
    if isinstance(labels[0], tuple) and is_out_of_time(labels, occasions.name):
        return [
            f"{taken}, by the first column and then the next. That seems not to be the "
            "order of time, which would reverse a test. Put the year first, and make "
            "a column of words an ordered categorical."
        ]
    if declared and alphabetical and is_out_of_time(labels, occasions.name):
        return [
            f"{taken}, as declared. That is alphabetical, as after read_stata, and "
            "seems not to be the order of time, which would reverse a test. Set it "
            "with .cat.reorder_categories([...])."
        ]
    if not declared and (code := missorted_code(labels)):
        return [
            f"{taken}, by number. They look like {code}, which sorts wrongly and would "
            "reverse a test. Convert them to dates or periods, or give time=[year, "
            "month]."
        ]
    return []


def _check_count(labels: Sequence[Label], name: Label, most: int) -> None:
    """Refuse over ``most`` labels. The message always cites ``MAX_OCCASIONS``."""
    if len(labels) > most:
        raise InputError(
            f"Column {name!r} has {len(labels):,} distinct values, such as "
            f"{show(labels[0])}, above the limit of {MAX_OCCASIONS} occasions. If they "
            "are timestamps, group them first, as with .dt.to_period('M')."
        )
