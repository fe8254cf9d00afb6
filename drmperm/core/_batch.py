"""Refit the model to batches of permuted totals, without touching the data.

Each fit is checked on the fine rule. One that fails the check is repeated on a finer
quadrature, and then on the full sums.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.core._chord import Chord
from drmperm.core._likelihood import Likelihood, Rule, shares_at
from drmperm.core._limit import fit_or_limit, with_limits
from drmperm.core._newton import MAXITER, newton
from drmperm.core._quadrature import Quadrature
from drmperm.core._surrogate import PILOT_SIZE, Surrogate, degree_for
from drmperm.core._table import BasisTable
from drmperm.data._sample import QUANTILE_SLACK, cumulative_share, quantile_index

# An estimated error is trusted only with this factor to spare.
_SAFETY = 10.0
# The error in a CDF that rounding leaves anyway.
_LAST_DIGITS = 1e-13
# The centre is only a starting point, so it need not be precise.
_CENTRE_TOL = 1e-4
# The farthest of some thousand permutations lies about this much farther out than
# the farthest of so many.
_PROBE_REACH = 1.7
_N_PROBES = 32
# Two occasions that share less than this many rows' worth of mass may be separated.
# They cannot be unless a whitened coefficient has moved by more than the second.
_LITTLE_OVERLAP = 1e-2
_FAR_MOVE = 2.0
# A batch this large belongs to a run that is long enough to pay for a surrogate.
_LONG_BATCH = 700
# With fewer fits times values than this, the full sums are quicker than new pieces.
_WORTH_NEW_PIECES = 3000


@dataclass(frozen=True)
class _Verified:
    """Columns of a batch for which a quadrature passed its check.

    Attributes
    ----------
    shares : (len(span), n_nodes, len(columns))
        Those of the permuted occasions, at the fine nodes.
    error : (len(columns),)
        The mass by which their sums can be wrong.
    """

    columns: Array
    quadrature: Quadrature
    shares: Array
    error: Array


class Refitter:
    """All that the fits have in common when the occasions of ``span`` are permuted.

    Parameters
    ----------
    centre : (n_params, 1)
        The totals, averaged over the permutations.
    pilot : callable
        Gives the totals of up to so many arrangements, the same at every call.
    """

    def __init__(
        self,
        table: BasisTable,
        span: tuple[int, ...],
        centre: Array,
        pilot: Callable[[int], Array],
    ) -> None:
        self.table = table
        self.span = span
        self.centre_totals = centre
        self._pilot = pilot
        self.smallest_size = float(table.sizes(centre).min())
        self._allowed_mass = table.accuracy * self.smallest_size

        usual = pilot(_N_PROBES)
        first = table.quadrature
        rule = first.fine if first else table.rule
        beta = self._fit_centre(rule, table.null_fit(centre))
        self.quadrature = refined = None
        if first and not np.isnan(beta[0, 0]):
            probes = centre + _PROBE_REACH * (usual - centre)
            guesses = self._chord(rule, beta).guess(probes)
            refined = first.refined(guesses, self._allowed_mass)
            self.quadrature = refined and refined.thinned(guesses, self._allowed_mass)
        finer = self.quadrature.fine if self.quadrature else table.rule
        if refined is not first:
            beta = self._fit_centre(finer, self._start_from(beta))
        self.chord = self._chord(finer, self._start_from(beta))
        self._line_overshoots = self._overshoots(finer, usual)

    def _fit_centre(self, rule: Rule, start: Array) -> Array:
        found = newton(rule, self.centre_totals, start, tol=_CENTRE_TOL)
        # What no arrangement puts under a term, their average does not either.
        self.at_limit = not found.converged[0]
        return with_limits(rule, self.centre_totals, found)

    def _chord(self, rule: Rule, centre: Array) -> Chord:
        return Chord(Likelihood(rule), centre, self.centre_totals, self.at_limit)

    def _overshoots(self, rule: Rule, totals: Array) -> bool:
        """Return whether the linear guess is often a worse start than the centre."""
        with np.errstate(all="ignore"):
            left = Likelihood(rule).evaluate(self.chord.guess(totals), totals).gradient
            worse = self.chord.distance(left) > self.chord.distance(
                totals - self.centre_totals
            )
        return bool(worse.mean() > 1 / 4)

    def _start_from(self, beta: Array) -> Array:
        return self.table.null_fit(self.centre_totals) if np.isnan(beta[0, 0]) else beta

    @cached_property
    def _surrogate(self) -> Surrogate | None:
        if (
            not self.quadrature
            or self.at_limit
            or len(self.span) > 2
            or not degree_for(self.table.n_terms - 1)
        ):
            return None
        totals = self._pilot(PILOT_SIZE)
        linear = self.chord.guess(totals)
        within = self.table.accuracy * np.sqrt(self.smallest_size)
        beta, solved = self.chord.solve(
            Likelihood(self.quadrature.coarse), totals, linear, within
        )
        if np.count_nonzero(solved) < PILOT_SIZE * 3 / 4:
            return None
        return Surrogate.learn(
            (totals - self.centre_totals)[:, solved], (beta - linear)[:, solved]
        )

    def _guess(self, totals: Array) -> Array:
        if self._line_overshoots:
            return self.chord.centre.repeat(totals.shape[1], axis=1)
        start = self.chord.guess(totals)
        if totals.shape[1] >= _LONG_BATCH and self._surrogate:
            start += self._surrogate(totals - self.centre_totals)
        return start

    def fit(self, totals: Array) -> "FitBatch":
        """Fit each column of totals; one that has no fit gets NaN."""
        with np.errstate(all="ignore"):
            batch = FitBatch(self, totals, self._guess(totals), [])
            pending = np.arange(totals.shape[1])
            if self.quadrature:
                self._attempt(batch, pending, self.quadrature, self.quadrature.coarse)
                self._attempt_finer(batch, self.quadrature)
                pending = batch.unverified()
            if pending.size:
                start = batch.beta.take(pending, 1)
                lost = np.isnan(start[0])
                start[:, lost] = self.chord.guess(totals.take(pending[lost], 1))
                own = totals.take(pending, 1)
                batch.beta[:, pending] = self.polish(self.table.rule, own, start)
        return batch

    def _attempt(
        self, batch: "FitBatch", columns: Array, quadrature: Quadrature, quick: Rule
    ) -> None:
        """Solve some columns on a quadrature, and record those that pass its check."""
        totals = batch.totals.take(columns, 1)
        start = batch.beta.take(columns, 1)
        # Half of the accuracy is for the iteration, and half for the rule.
        accuracy = self.table.accuracy / 2
        beta = self._solve(quick, quadrature.fine, totals, start, accuracy)
        batch.beta[:, columns] = beta
        shares, fitted, error = quadrature.inspect(beta, list(self.span))
        error += self.chord.distance(totals - fitted) * np.sqrt(self.smallest_size)
        good = error <= _SAFETY * self._allowed_mass
        kept = shares if good.all() else shares[:, :, good]
        batch.verified.append(_Verified(columns[good], quadrature, kept, error[good]))

    def _attempt_finer(self, batch: "FitBatch", quadrature: Quadrature) -> None:
        """Repeat the fits that failed the check, on pieces cut to suit them."""
        columns = batch.unverified()
        columns = columns[~np.isnan(batch.beta[0, columns])]
        if columns.size * len(self.table.values) > _WORTH_NEW_PIECES:
            finer = quadrature.refined(batch.beta.take(columns, 1), self._allowed_mass)
            if finer:
                self._attempt(batch, columns, finer, finer.fine)

    def polish(self, rule: Rule, totals: Array, start: Array) -> Array:
        """Solve on one rule, to the last digits."""
        return self._solve(rule, rule, totals, start, _LAST_DIGITS)

    def _solve(
        self, quick: Rule, careful: Rule, totals: Array, start: Array, accuracy: float
    ) -> Array:
        """Iterate on the quick rule; give stragglers Newton steps on the other."""
        within = accuracy * np.sqrt(self.smallest_size)  # in standard errors
        beta, solved = self.chord.solve(Likelihood(quick), totals, start, within)
        slow = np.flatnonzero(~solved | self._may_be_separated(quick, beta))
        if slow.size:
            own = totals.take(slow, 1)
            beta[:, slow] = self._rescue(careful, own, beta.take(slow, 1))
        return beta

    def _may_be_separated(self, rule: Rule, beta: Array) -> Array:
        """Mark fits for Newton's method to judge: secants also settle without a fit."""
        suspect = np.abs(beta - self.chord.centre).max(axis=0) > _FAR_MOVE
        columns = np.flatnonzero(suspect)
        for part in slices(len(columns), self.table.n_occasions * rule.n_nodes):
            own = columns[part]
            shares = shares_at(rule.q, beta.take(own, 1))[[*self.span]]
            overlaps = rule.mass @ (shares[:-1] * shares[1:])
            suspect[own] = overlaps.min(axis=0) < _LITTLE_OVERLAP
        return suspect

    def _rescue(self, rule: Rule, totals: Array, tried: Array) -> Array:
        """Run Newton's method from the better of the last iterate and the centre."""
        likelihood = Likelihood(rule)
        centre = self.chord.centre.repeat(totals.shape[1], axis=1)
        at_tried = likelihood.evaluate(tried, totals, value=True).value
        at_centre = likelihood.evaluate(centre, totals, value=True).value
        start = np.where(at_tried > at_centre, tried, centre)
        # At a limit Newton's method cannot converge, and would only waste its steps.
        found = newton(rule, totals, start, maxiter=0 if self.at_limit else MAXITER)
        beta = with_limits(rule, totals, found) if self.at_limit else found.beta
        failed = np.flatnonzero(
            np.isnan(beta[0]) if self.at_limit else ~found.converged
        )
        if failed.size:  # The last resort is the very path that a single fit takes.
            own = totals.take(failed, 1)
            beta[:, failed] = fit_or_limit(rule, own, self.table.null_fit(own))
        return beta


@dataclass(frozen=True)
class FitBatch:
    """The fits of one batch. A column of ``beta`` is NaN if it has no fit."""

    refitter: Refitter
    totals: Array
    beta: Array
    verified: list[_Verified]

    def unverified(self) -> Array:
        """Return the columns for which no quadrature has passed its check."""
        left = np.ones(self.beta.shape[1], bool)
        for group in self.verified:
            left[group.columns] = False
        return np.flatnonzero(left)

    def polished(self, columns: Array) -> Array:
        """Return the coefficients of some columns, good to the last digits."""
        beta = self.beta.copy()
        for group in self.verified:
            own = np.intersect1d(group.columns, columns)
            if own.size:
                with np.errstate(all="ignore"):
                    beta[:, own] = self.refitter.polish(
                        group.quadrature.fine,
                        self.totals.take(own, 1),
                        beta.take(own, 1),
                    )
        return beta.take(columns, 1)

    def quantiles(self, levels: Array) -> Array:
        """Return the quantiles of the occasions: (len(span), n_levels, n_fits)."""
        places = self._places_by_short_cut(levels)
        unsure = (places < 0).any(axis=(0, 1)) & ~np.isnan(self.beta[0])
        if unsure.any():
            columns = np.flatnonzero(unsure)
            self._fill_places_by_full_sums(places, columns, levels)
        return np.where(places < 0, np.nan, self.refitter.table.values[places])

    def _places_by_short_cut(self, levels: Array) -> Array:
        """Return each quantile's place among the values; -1 where it is in doubt."""
        places = np.full((len(self.refitter.span), len(levels), self.beta.shape[1]), -1)
        rounding = _LAST_DIGITS * self.refitter.smallest_size
        for group in self.verified:
            if not group.columns.size:
                continue
            for side, i in np.ndindex(places.shape[:2]):
                level = float(levels[i]) - QUANTILE_SLACK
                place, margin = group.quadrature.search(group.shares[side], level)
                sure = margin > _SAFETY * (group.error + rounding)
                places[side, i, group.columns[sure]] = place[sure]
        return places

    def _fill_places_by_full_sums(
        self, places: Array, columns: Array, levels: Array
    ) -> None:
        table = self.refitter.table
        rule = table.rule
        beta = self.polished(columns)
        for part in slices(len(columns), table.n_occasions * rule.n_nodes):
            shares = shares_at(rule.q, beta[:, part])
            for side, occasion in enumerate(self.refitter.span):
                cdfs = cumulative_share(shares[occasion] * rule.mass[:, None]).T
                for column, cdf in zip(columns[part], cdfs, strict=True):
                    if not np.isnan(cdf[-1]):
                        places[side, :, column] = quantile_index(cdf, levels)

    def means(self) -> Array:
        """Return the means of the occasions: (len(span), n_fits)."""
        values = self.refitter.table.values
        centre = values[len(values) // 2]  # A large offset would cost digits.
        return centre + self.expectations(values - centre)

    def expectations(self, h: Array) -> Array:
        """Return the occasions' means of ``h`` : (n_values,): (len(span), n_fits)."""
        table = self.refitter.table
        rule = table.rule
        n_fits = self.beta.shape[1]
        weights = np.stack([rule.mass, rule.mass * h])
        beta = self.polished(np.arange(n_fits))
        means = np.empty((len(self.refitter.span), n_fits))
        for part in slices(n_fits, table.n_occasions * rule.n_nodes):
            sums = weights @ shares_at(rule.q, beta[:, part])[[*self.refitter.span]]
            means[:, part] = sums[:, 1] / sums[:, 0]
        return means
