"""Refit the model to batches of permuted totals, without touching the data.

Each fit is checked on the fine rule. One that fails the check is repeated on a finer
quadrature, and then on the full sums.
"""

from dataclasses import dataclass

import numpy as np

from drmperm._typing import Array
from drmperm.data._sample import QUANTILE_SLACK, cumulative_share, quantile_index
from drmperm.drm._design import Design
from drmperm.drm._likelihood import Likelihood, Rule, shares, slices
from drmperm.drm._quadrature import Quadrature
from drmperm.drm._solver import Chord, newton

# An estimated error is trusted only with this factor to spare.
SAFETY = 10.0
_LAST_DIGITS = 1e-13


@dataclass(frozen=True)
class _Verified:
    """Columns of a batch for which a quadrature passed its check."""

    columns: Array
    quadrature: Quadrature
    w: Array  # the shares of the two occasions at the fine nodes
    error: Array  # in mass


class Refitter:
    """All that the fits of one pair of occasions have in common.

    ``centre`` holds the totals averaged over the permutations, and ``probes`` some
    totals as far from it as permutations go.
    """

    def __init__(
        self, design: Design, pair: tuple[int, int], centre: Array, probes: Array
    ) -> None:
        self.design, self.pair = design, pair
        self.centre_totals = centre
        self.smallest = float(design.sizes(centre).min())
        self.allowed = design.source.accuracy * self.smallest
        self.quadrature = design.quadrature
        rule = self.quadrature.fine if self.quadrature else design.rule
        found = newton(rule, centre, design.null_fit(centre), tol=1e-4)
        if self.quadrature and found.converged[0]:
            chord = Chord(Likelihood(rule), found.x, centre)
            self.quadrature = self.quadrature.refined(chord.guess(probes), self.allowed)
        else:
            self.quadrature = None
        finer = self.quadrature.fine if self.quadrature else design.rule
        if finer is not rule:
            start = found.x if found.converged[0] else design.null_fit(centre)
            found = newton(finer, centre, start, tol=1e-4)
        start = found.x if found.converged[0] else design.null_fit(centre)
        self.chord = Chord(Likelihood(finer), start, centre)

    def fit(self, totals: Array) -> "Fits":
        """Fit each column of totals; one that has no fit gets NaN."""
        with np.errstate(all="ignore"):
            beta = self.chord.guess(totals)
            left = np.arange(totals.shape[1])
            verified: list[_Verified] = []
            quadrature, within = self.quadrature, self.design.source.accuracy / 2
            rough = np.zeros(0, np.intp)
            for attempt in range(2):
                if quadrature is None:
                    break
                own = totals.take(left, 1)
                found = self.solve(
                    quadrature.fine if attempt else quadrature.coarse,
                    quadrature.fine,
                    own,
                    beta.take(left, 1),
                    within,
                )
                w, fitted, error = quadrature.inspect(found, list(self.pair))
                error += self.chord.distance(own - fitted) * np.sqrt(self.smallest)
                good = error <= SAFETY * self.allowed
                kept = w if good.all() else w[:, :, good]
                verified.append(_Verified(left[good], quadrature, kept, error[good]))
                exists = ~np.isnan(found[0])
                beta[:, left[exists]] = found[:, exists]
                rough, left = np.r_[rough, left[~exists]], left[exists & ~good]
                if attempt or not left.size:
                    break
                quadrature = quadrature.refined(beta.take(left, 1), self.allowed)
            if (left := np.r_[rough, left]).size:
                full = self.design.rule
                beta[:, left] = self.solve(
                    full, full, totals.take(left, 1), beta.take(left, 1), _LAST_DIGITS
                )
        return Fits(self, totals, beta, verified)

    def solve(
        self, quick: Rule, careful: Rule, totals: Array, start: Array, accuracy: float
    ) -> Array:
        """Iterate on the quick rule; give stragglers Newton steps on the other."""
        within = accuracy * np.sqrt(self.smallest)
        beta, solved = self.chord.solve(Likelihood(quick), totals, start, within)
        if (slow := np.flatnonzero(~solved)).size:
            own, likelihood = totals.take(slow, 1), Likelihood(careful)
            tried, centre = beta.take(slow, 1), self.chord.centre.repeat(len(slow), 1)
            ahead = np.greater(
                *(
                    likelihood.evaluate(x, own, value=True).value
                    for x in (tried, centre)
                )
            )
            found = newton(careful, own, np.where(ahead, tried, centre))
            if (again := np.flatnonzero(~found.converged)).size:
                # The last resort is the very path that a single fit takes.
                own = own.take(again, 1)
                anew = newton(careful, own, self.design.null_fit(own))
                found.x[:, again] = np.where(anew.converged, anew.x, np.nan)
            beta[:, slow] = found.x
        return beta


@dataclass(frozen=True)
class Fits:
    """The fits of one batch."""

    refitter: Refitter
    totals: Array
    beta: Array
    verified: list[_Verified]

    def polished(self, columns: Array) -> Array:
        """Return the coefficients of some columns, good to the last digits."""
        beta = self.beta.copy()
        for group in self.verified:
            if (own := np.intersect1d(group.columns, columns)).size:
                fine, totals = group.quadrature.fine, self.totals.take(own, 1)
                with np.errstate(all="ignore"):
                    beta[:, own] = self.refitter.solve(
                        fine, fine, totals, beta.take(own, 1), _LAST_DIGITS
                    )
        return beta.take(columns, 1)

    def quantiles(self, levels: Array) -> Array:
        """Return the quantiles of the two occasions: 2 x levels x batch."""
        design = self.refitter.design
        index = np.full((2, len(levels), self.beta.shape[1]), -1)
        floor = _LAST_DIGITS * self.refitter.smallest
        for group in self.verified:
            for side, i in np.ndindex(2, len(levels) if group.columns.size else 0):
                place, margin = group.quadrature.search(
                    group.w[side], float(levels[i]) - QUANTILE_SLACK
                )
                sure = margin > SAFETY * (group.error + floor)
                index[side, i, group.columns[sure]] = place[sure]
        unsure = np.flatnonzero((index < 0).any(axis=(0, 1)) & ~np.isnan(self.beta[0]))
        if unsure.size:
            beta, rule = self.polished(unsure), design.rule
            width = design.n_occasions * len(rule.mass)
            for part in slices(len(unsure), width):
                w = shares(rule.q, beta[:, part])
                for side, occasion in enumerate(self.refitter.pair):
                    cdfs = cumulative_share(w[occasion] * rule.mass[:, None]).T
                    for column, cdf in zip(unsure[part], cdfs, strict=True):
                        if not np.isnan(cdf[-1]):
                            index[side, :, column] = quantile_index(cdf, levels)
        return np.where(index < 0, np.nan, design.source.values[index])
