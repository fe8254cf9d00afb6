"""Composite estimates by group, and the test for rotation group bias."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, stats

from drmperm._utils.arrays import distinct_codes
from drmperm._utils.checks import check_limit
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._groups import Groups
from drmperm.data._labels import show
from drmperm.data._panel import Panel
from drmperm.design._clusters import design_of
from drmperm.design._overlap import Overlap
from drmperm.estimates._errors import CompositeShift
from drmperm.exceptions import DesignWarning, InputError
from drmperm.reporting._format import pvalue, some

# The chance of a warning about rotation group bias when there is none (Bonferroni).
_BIAS_LEVEL = 0.05
# The most clusters times occasions. Each has an error, and a few copies are needed.
MAX_PRESENCE = 33_000_000


def check_composite(panel: Panel, span: Sequence[int], groups: Groups | None) -> None:
    """Refuse a panel whose overlap is unknown, or too large on these occasions."""
    if not panel._clustered:
        raise InputError(
            "composite=True needs to know which clusters are seen again, but the data "
            "have none. Give cluster=, or leave out composite=."
        )
    sample = panel._sample
    if sample.n_clusters * len(span) > MAX_PRESENCE:  # Only then need they be counted.
        group = groups.codes.astype(np.intp) if groups else np.zeros(1, np.intp)
        used = np.isin(sample.time, span) & (group >= 0)
        members = distinct_codes((group * sample.n_clusters + sample.cluster)[used])[0]
        count = int(np.bincount(members // sample.n_clusters).max())
        check_limit(
            count * len(span),
            MAX_PRESENCE,
            f"A composite estimate of {count:,} clusters on {len(span)} occasions has "
            f"{count * len(span):,} cells",
            "Use fewer occasions at once.",
        )


class Overlaps:
    """Make one response's estimates composite, group by group.

    ``rows`` are places in the sample, sorted by ``domain``, and ``mass`` their shares
    of their domains' weights.
    """

    def __init__(
        self, panel: Panel, rows: Array, domain: Array, mass: Array, n_domains: int
    ) -> None:
        self._design = design_of(panel._sample)
        self._block = self._design.of_row[rows]
        self._mass = mass
        self._corrected = not panel._replicates
        self._starts = np.arange(0, n_domains + 1, len(panel._occasions))
        self._edges = np.searchsorted(domain, self._starts)

    def _by_block(self, values: Array, run: slice = slice(None)) -> Array:
        return np.bincount(self._block[run], values[run], len(self._design))

    def _of_groups(self, linearised: Array, shared: Any) -> Iterator[Overlap]:
        """Yield each group's ``Overlap``, from the rows' linearised values.

        Any ``shared`` estimate adds its own linearised values, times each domain's
        derivative in it.
        """
        if shared:
            whole, of_whole, slopes = shared
            mass, of_whole = whole._by_block(whole._mass), whole._by_block(of_whole)
        runs = map(slice, self._edges[:-1], self._edges[1:])
        for start, run in zip(self._starts, runs, strict=False):
            sums = self._by_block(linearised, run)
            if shared:
                sums = sums + slopes[start + self._design.occasion] * of_whole
            else:
                mass = self._by_block(self._mass, run)
            yield Overlap(self._design, sums, mass)

    def sharpened(
        self, linearised: Array, tested: bool, shared: Any = None
    ) -> CompositeShift:
        """Return the composite shift of estimates with these rows' linearised values.

        ``tested`` is whether to test for rotation group bias. If the groups rest on an
        estimate of their whole occasion, such as a poverty line, ``shared`` has the
        whole's ``Overlaps``, its rows' linearised values, and each domain's derivative
        in that estimate.
        """
        shape = self._design.n_clusters, self._starts[1]
        shifts = np.zeros((len(self._edges) - 1, shape[1]))
        errors, bias = [], []
        overlaps = self._of_groups(linearised, shared)
        for shift, overlap in zip(shifts, overlaps, strict=True):
            errors.append(sparse.csr_array(shape))
            bias.append((np.nan, 0))
            if (move := overlap.sharpened(self._corrected)) is None:
                continue
            shift[move.occasions] = move.shift
            counts = np.zeros(shape[0] + 1, np.intp)
            counts[move.clusters + 1] = len(move.occasions)
            columns = np.tile(move.occasions, len(move.clusters))
            errors[-1] = sparse.csr_array(
                (move.errors.ravel(), columns, counts.cumsum()), shape
            )
            if tested:
                bias[-1] = overlap.rotation_bias()
        of_clusters = sparse.csr_array(sparse.hstack(errors))
        return CompositeShift(shifts.ravel(), of_clusters, np.array(bias))


@dataclass(frozen=True, eq=False)
class WithoutOverlap:
    """The plain estimates behind composite ones, and the tests of rotation bias.

    Attributes
    ----------
    levels : (n_measures * n_domains,)
        The estimates that do not use the overlap.
    covariance : (n, n)
        The covariance that the n estimates would have without the overlap.
    bias : (n_measures, n_groups, 2)
        The statistic of the test for rotation group bias, and its df.
    groups : list, optional
    """

    levels: Array
    covariance: Array
    bias: Array
    groups: Sequence[Label] | None

    @property
    def pvalues(self) -> Array:
        """The p-values of the tests; NaN where no cluster enters or leaves."""
        return stats.chi2.sf(self.bias[..., 0], self.bias[..., 1])

    def bias_notes(self, subjects: Sequence[str]) -> list[Note]:
        """Say where entering or leaving clusters are unlike the rest."""
        groups = [f" in {show(group)}" for group in self.groups or ()] or [""]
        names = [f"the {subject}{group}" for subject in subjects for group in groups]
        return bias_notes(zip(names, self.pvalues.ravel(), strict=True))


def bias_notes(tests: Iterable[tuple[str, float]]) -> list[Note]:
    """Warn of rotation group bias, from the name and the p-value of each test."""
    known = [(name, p) for name, p in tests if not np.isnan(p)]
    biased = [
        f"{name}, p = {pvalue(p)}" for name, p in known if p * len(known) <= _BIAS_LEVEL
    ]
    if not biased:
        return []
    text = (
        "Clusters that enter or leave differ from those that stay (rotation group "
        f"bias: {some(biased)}). The composite estimate is then biased, and neither "
        "its interval nor its test allows for that. Report the plain estimate, "
        "without composite=True."
    )
    return [Note(text, DesignWarning)]
