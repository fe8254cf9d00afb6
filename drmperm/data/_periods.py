"""Periods: several occasions taken as one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from drmperm._utils.checks import is_label, listing, refuse_slips
from drmperm._utils.typing import Array, Label
from drmperm.data._labels import canonical, show
from drmperm.data._occasions import Occasions
from drmperm.data._sample import Sample
from drmperm.data._time import one_a_month
from drmperm.exceptions import InputError, InputTypeError
from drmperm.reporting._format import left_out, some

if TYPE_CHECKING:
    from drmperm.data._panel import Panel

# The name of the weights that pooling gives to a panel without any.
POOLING_WEIGHT = "1 / occasions"
_BY_DICT = "Name the periods in a dict, as in {'early': [...], 'late': [...]}."


class Periods(NamedTuple):
    """The periods as new ``occasions``; ``members`` has the old codes in each."""

    occasions: Occasions
    members: Sequence[Sequence[int]]


def read_periods(occasions: Occasions, periods: Any, strict: bool = True) -> Periods:
    """Interpret a dict of periods, or a pandas frequency."""
    if isinstance(periods, Mapping):
        named = _from_dict(occasions, periods)
    elif isinstance(periods, str | pd.offsets.BaseOffset):
        named = _from_frequency(occasions, periods, strict)
    else:
        raise InputTypeError(
            "periods must be a dict from each period's label to its occasions, or a "
            f"frequency such as 'Y', not {periods!r:.40}."
        )
    return Periods(Occasions(tuple(named), True, "period"), list(named.values()))


def _from_dict(
    occasions: Occasions, periods: Mapping[Any, Any]
) -> dict[Label, list[int]]:
    """Map each period of the user's dict to the sorted codes of its occasions."""
    named = {}
    for label, given in periods.items():
        if not is_label(label) or pd.isna(label) is True:
            raise InputTypeError(f"{label!r:.40} cannot be the label of a period.")
        members = given if occasions.is_group(given) else [given]
        if not len(members):
            raise InputError(f"The period {label!r} is empty. Name its occasions.")
        named[canonical(label)] = sorted(occasions.sequence(members))
    if not named or len({show(label) for label in named}) < len(periods):
        raise InputError(f"periods needs distinct labels, and at least one. {_BY_DICT}")
    counts = np.bincount(np.concatenate(list(named.values())))
    if counts.max() > 1:
        raise InputError(
            f"The occasion {occasions.names[counts.argmax()]} is in two periods. Give "
            "each to one. For moving averages, use change(before=, after=)."
        )
    for earlier, later in pairwise(named):
        if occasions.ordered and named[later][-1] < named[earlier][0]:
            raise InputError(
                f"The period {later!r} lies before {earlier!r}, which would reverse "
                "each change. List the periods in time order."
            )
    return named


def _from_frequency(
    occasions: Occasions, frequency: Any, strict: bool
) -> dict[Label, list[int]]:
    """Map each period of a pandas frequency to the codes of its occasions.

    With ``strict``, refuse a period that lacks some of its occasions, as a year with
    three quarters does.
    """
    scale = occasions.scale
    if scale.periods is None or not occasions.ordered:
        raise InputError(
            f"A frequency needs dates, and {listing(occasions.names, 4)} are none. "
            f"{_BY_DICT}"
        )
    occasions.certain_scale()
    within = _containing(scale.periods, frequency)
    named: dict[Label, list[int]] = {}
    for code, period in enumerate(within):
        named.setdefault(period, []).append(code)
    counts = pd.Series({period: len(codes) for period, codes in named.items()})
    expected = pd.Series(counts.max(), counts.index)
    if scale.steps is not None and scale.steps[-1]:
        # Continue the occasions' own calendar through the first and the last period.
        periods = scale.periods
        if periods.freqstr == "D" and one_a_month(periods):
            periods = periods.asfreq("M")
        first, last = periods.asi8[[0, -1]]
        step = (last - first) // scale.steps[-1]
        ends = [within[0].start_time, within[-1].end_time]
        start, end = pd.PeriodIndex(ends, freq=periods.freq).asi8
        slots = np.arange(first - (first - start) // step * step, end + 1, step)
        calendar = pd.arrays.PeriodArray(slots, dtype=periods.dtype)
        expected = _containing(pd.PeriodIndex(calendar), frequency).value_counts()
    short = [
        f"{show(period)} has {count} of {expected[period]}"
        for period, count in counts.items()
        if count < expected[period]
    ]
    slip = (
        f"Some periods lack occasions ({some(short)}), so a season could pass for a "
        "change. To leave them out, or to compare like with like, name the periods in "
        "a dict."
    )
    refuse_slips([slip] if short else [], strict)
    return named


def _containing(occasions: pd.PeriodIndex, frequency: Any) -> pd.PeriodIndex:
    """Return the period that has the middle of each occasion."""
    start = occasions.start_time
    length = occasions.end_time - start
    try:
        periods = (start + length / 2).to_period(frequency)
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{frequency!r} is no pandas frequency of periods. Use 'Y', 'Q', 'M' or "
            "'W', or name the periods in a dict."
        ) from error
    if periods.freq.n != 1:
        raise InputError(f"{frequency!r} does not say where periods begin. {_BY_DICT}")
    if (2 * (periods.end_time - periods.start_time) < length).any():
        raise InputError(
            f"A period of {frequency!r} is shorter than the occasion {occasions[0]}. "
            "Give a longer frequency."
        )
    return periods


class Waves(NamedTuple):
    """The occasions of a panel before it was pooled.

    Attributes
    ----------
    of_row : (n_rows,)
        The code of each row's wave, in the caller's order.
    period : (n_waves,)
        The code of each wave's period.
    """

    of_row: Array
    period: Array
    names: Sequence[str]


def pooled(panel: Panel, periods: Periods) -> Panel:
    """Return a panel whose occasions are the periods, without the rows outside them.

    Weights and replicate weights are divided by the period's number of occasions, so
    that a period's total is an average over them.
    """
    old, about = panel._sample, panel._about
    period_of = np.full(old.n_occasions, -1)
    for code, members in enumerate(periods.members):
        period_of[list(members)] = code
    time = period_of[old.unsort(old.time)]
    rows = time >= 0
    time = time[rows]
    share = 1 / np.array([len(members) for members in periods.members])[time]
    names = dict(about.names)
    weights = None if panel._weights is None else panel._weights[rows] * share
    if weights is None and share.min(initial=1) < 1:
        weights, names["weights"] = share, POOLING_WEIGHT
    responded = None if panel._responded is None else panel._responded[rows]
    y = old.unsort(old.y)[rows]
    if not (rows.any() if responded is None else responded.any()):
        raise InputError(
            f"No row has {panel._response_name!r} in "
            f"{listing(periods.occasions.names)}. Name other occasions."
        )
    if responded is not None:
        y = np.where(responded, y, y[responded].min())
    cluster = old.unsort(old.cluster)[rows]
    stratum, strata = _recoded(old.stratum[cluster], about.strata)
    cluster, clusters = _recoded(cluster, about.clusters)
    sample = Sample.build(
        y,
        time,
        cluster if panel._clustered else None,
        len(periods.occasions),
        weight=weights,
        stratum=stratum,
        turnover=old.turnover,
    )
    replicates = panel._replicates and panel._replicates.of_rows(rows)
    if replicates:
        absent = replicates.absent
        if absent is not None:  # One occasion without replicates spoils its period.
            absent = np.isin(time, time[absent]) if absent.any() else None
        scaled = replicates.weights * share[:, None]
        replicates = replace(replicates, weights=scaled, absent=absent)
    kept = np.ones(len(rows), bool) if panel._kept is None else panel._kept.copy()
    kept[kept] = rows
    all_rows = panel._all_rows and pooled(panel._all_rows, periods)
    return panel._with(
        sample=sample,
        about=replace(
            about,
            occasions=periods.occasions,
            names=names,
            clusters=clusters,
            strata=strata,
        ),
        weights=weights,
        index=panel._row_index[rows],
        frame=None if panel._frame is None else panel._frame[rows],
        kept=kept,
        replicates=replicates,
        responded=responded,
        all_rows=all_rows if all_rows and all_rows._sample.nobs > len(y) else None,
        waves=_waves(panel, rows, period_of),
    )


def _waves(panel: Panel, rows: Array, period_of: Array) -> Waves | None:
    """Return the waves of a panel that is being pooled; None if no period has several.

    ``rows`` marks the rows that stay, in the caller's order. ``period_of`` :
    (n_occasions,) has each occasion's period, or -1. A panel that was pooled before
    keeps its original waves.
    """
    sample = panel._sample
    of_row, occasion, names = panel._waves or Waves(
        sample.unsort(sample.time), np.arange(len(period_of)), panel._occasions.names
    )
    used = np.flatnonzero(period_of[occasion] >= 0)
    of_row = np.searchsorted(used, of_row[rows])
    period = period_of[occasion[used]]
    if len(period) == period.max() + 1:
        return None
    return Waves(of_row, period, [names[k] for k in used.tolist()])


def _recoded(
    codes: Array, labels: Sequence[Label] | None
) -> tuple[Array, list[Label] | None]:
    """Renumber the codes that occur from 0, and return them with their labels."""
    in_use, codes = np.unique(codes, return_inverse=True)
    return codes, None if labels is None else [labels[code] for code in in_use]


def with_responses(panel: Panel) -> Panel:
    """Return the panel without the occasions on which nobody responded."""
    used, occasions = np.flatnonzero(panel._sample.row_counts), panel._occasions
    if len(used) == len(occasions):
        return panel
    if occasions.ordered and used[-1] < len(occasions) - 1:
        raise InputError(
            f"No row has {panel._response_name!r} in {occasions.names[-1]}, the latest "
            "occasion, so a model would end with an earlier one. Leave its rows out, "
            "or use a Panel."
        )
    remaining = replace(occasions, labels=tuple(occasions.labels[k] for k in used))
    empty = (name for name in occasions.names if name not in remaining.names)
    notes = *panel._about.notes, left_out(empty)
    panel = panel._with(about=replace(panel._about, notes=notes))
    return pooled(panel, Periods(remaining, used[:, None].tolist()))
