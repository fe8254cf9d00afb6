"""Rows that lack only their response. They were sampled, so they stay in the design."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drmperm._utils.arrays import LARGEST
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import is_missing
from drmperm.data._labels import encode
from drmperm.data._numbers import to_numbers
from drmperm.data._sample import Sample


class Sampled(NamedTuple):
    """The rows with a response and those without, as one sample.

    Attributes
    ----------
    sample : Sample
        A row without a response has the lowest one as a stand-in.
    kept : (n_given,)
        Which of the caller's rows it has.
    weights : (n_rows,), optional
        As given, in the caller's order.
    labels : dict
        Those of the clusters and of the strata, where they are in use.
    """

    sample: Sample
    kept: Array
    weights: Array | None
    labels: dict[str, list[Label]]


def all_sampled(
    sample: Sample,
    used: Array,
    is_incomplete: Array,
    time: Array,
    given: Mapping[str, pd.Series],
    replicates: Sequence[pd.Series],
) -> Sampled | None:
    """Add the rows that lack only a response to the ``sample`` of the ``used`` ones.

    Return None if there are none. A row also needs its labels, a weight, and its
    occasion's replicates.
    """
    if not is_incomplete.any():
        return None
    kept = used | is_incomplete
    for column in given.values():
        kept &= ~is_missing(column)
    weights = None
    if "weights" in given:
        weights = usable_weights(given["weights"], kept & ~used)
        weights[used] = to_numbers(given["weights"][used])
        kept &= weights > 0
    kept &= time >= 0
    if replicates:
        lacking = np.logical_or.reduce([is_missing(column) for column in replicates])
        has_some = np.bincount(time[used], ~lacking[used], sample.n_occasions) > 0
        kept &= used | ~(lacking & has_some[time])
    if not (kept & ~used).any():
        return None

    responded = used[kept]
    y = np.full(len(responded), sample.values[0])
    y[responded] = sample.unsort(sample.y)
    codes, labels = {}, {}
    for role in given.keys() & {"cluster", "strata"}:
        codes[role], labels[role] = encode(given[role][kept])
    if len(codes) == 2:
        codes["strata"], labels["strata"] = _one_stratum_each(
            codes["cluster"], codes["strata"], labels["strata"], responded
        )
    weights = None if weights is None else weights[kept]
    whole = Sample.build(
        y,
        time[kept],
        codes.get("cluster"),
        sample.n_occasions,
        weight=weights,
        stratum=codes.get("strata"),
        turnover=sample.turnover,
    )
    return Sampled(whole, kept, weights, labels)


def usable_weights(column: pd.Series, rows: Array) -> Array:
    """Return the weights of some rows; 0 where one is no number, and elsewhere."""
    entries = column if column.dtype.kind in "iuf" else column.astype(object)
    rough = pd.to_numeric(entries[rows], errors="coerce").to_numpy(float, na_value=0.0)
    usable = np.flatnonzero(rows)[(rough > 0) & (rough < LARGEST)]
    weights = np.zeros(len(column))
    if usable.size:
        weights[usable] = to_numbers(column.take(usable))
    return weights


def _one_stratum_each(
    cluster: Array, stratum: Array, labels: list[Label], responded: Array
) -> tuple[Array, list[Label]]:
    """Give each row its cluster's stratum, for which rows with a response decide."""
    home = np.zeros(cluster.max() + 1, np.intp)
    np.maximum.at(home, cluster, stratum)
    home[cluster[responded]] = stratum[responded]
    held, codes = np.unique(home[cluster], return_inverse=True)
    return codes, [labels[code] for code in held]
