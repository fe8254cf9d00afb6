"""Refit the model to batches of permuted totals, without touching the data.

Each fit is checked on the fine rule. One that fails the check is repeated on a finer
quadrature, and then on the full sums.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Self

import numpy as np

from drmperm._utils.arrays import EPS, slices
from drmperm._utils.typing import Array
from drmperm.core._likelihood import (
    Likelihood,
    Rule,
    column_norms,
    column_products,
    shares_at,
    unit_diagonal,
)
from drmperm.core._newton import MAXITER, fit_or_limit, newton, with_limits
from drmperm.core._quadrature import Quadrature
from drmperm.core._table import BasisTable
from drmperm.data._sample import QUANTILE_SLACK, cumulative_share, quantile_index

# --------------------------------------------------------------------------------------
# The chord method: Newton's steps for a whole batch, with one Hessian for all.


_MOST_STEPS = 60
# A fit whose residual does not shrink by this in a step is quicker by Newton. With
# secants, which need a few steps to learn, it gets so many more.
_SLOWEST_RATE = 0.7
_PATIENCE = 8
# The secants remember so many steps, and lengthen a step to so many of the last.
_MEMORY = 5
_MOST_GROWTH = 3.0
# Dropping fewer finished columns than this share costs more than iterating on them.
_WORTH_DROPPING = 0.25
# This curvature for each row holds a coefficient that has run off, and slows no other.
_STIFF = 1e-8


class Chord:
    """The iteration params += I^-1 gradient, with the information I of a centre.

    I^-1 is kept as the product ``unwhiten @ whiten``. A whitened gradient's length
    is the distance from the solution, in standard errors.

    Parameters
    ----------
    centre, totals : (len(params), 1)
        A solution near all those that will be asked for, and its totals.
    at_limit : bool
        Whether its coefficients have run off. They are then left where they are.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        centre: Array,
        totals: Array,
        at_limit: bool = False,
    ) -> None:
        self.centre = centre
        self._totals = totals
        here = likelihood.evaluate(centre, totals, information=True)
        ridge = at_limit * _STIFF * likelihood.rule.mass.sum() * np.eye(len(centre))
        matrix, scale = unit_diagonal(here.information + ridge)
        values, vectors = np.linalg.eigh(matrix[0])
        self._whiten = (vectors * scale[0] / np.sqrt(np.abs(values) + EPS)).T.copy()
        # Under a constraint the centre is a saddle, so some values are negative.
        self._unwhiten = np.ascontiguousarray(self._whiten.T * np.sign(values))
        # Next to a far value the centre's Hessian is no scale to judge a fit by.
        self._learns = (
            not (likelihood.pair or len(likelihood.rule.far)) and values[0] > 0
        )

    def guess(self, totals: Array) -> Array:
        """Return the solutions to first order."""
        return self.centre + self._unwhiten @ (self._whiten @ (totals - self._totals))

    def distance(self, gradient: Array) -> Array:
        """Return how far from a solution these gradients are, in standard errors."""
        return column_norms(self._whiten @ gradient)

    def solve(
        self, likelihood: Likelihood, totals: Array, start: Array, within: float
    ) -> tuple[Array, Array]:
        """Return the last iterates, and whether each came ``within`` its solution."""

        def gradient(params: Array, columns: Array) -> Array:
            own = totals if len(columns) == totals.shape[1] else totals.take(columns, 1)
            return likelihood.evaluate(params, own).gradient

        return self.find_zeros(gradient, start, within)

    def find_zeros(
        self, gradient: Callable[[Array, Array], Array], start: Array, within: float
    ) -> tuple[Array, Array]:
        """Solve ``gradient(params, columns) = 0``, which gives those columns' own."""
        n_fits = start.shape[1]
        solved = np.zeros(n_fits, bool)
        active = np.arange(n_fits)
        params = result = start.copy()  # They part when the first fits are dropped.
        previous = np.full(n_fits, np.nan)
        best = np.full(n_fits, np.inf)
        idle = np.zeros(n_fits, int)
        secants = _Secants(_MEMORY if self._learns else 0)
        for steps_left in range(_MOST_STEPS, -1, -1):
            residual = self._whiten @ gradient(params, active)
            size = column_norms(residual)
            step = secants.step(residual, size)
            params += self._unwhiten @ step
            # Where a fit's own Hessian is flatter, it is farther off than it looks.
            size = np.fmax(size, np.sqrt(np.abs(column_products(step, residual))))
            # What is left after the step shrinks as the residual just did.
            done = size * np.fmin(size / previous, 1.0) <= within
            idle = np.where(size < _SLOWEST_RATE * best, 0, idle + 1)
            slow = ~np.isfinite(size) | (idle > _PATIENCE * self._learns)
            best = np.where(idle, best, size)
            previous = size
            stop = done | slow | (not steps_left)
            few = np.count_nonzero(stop) < _WORTH_DROPPING * len(stop)
            if few and not (slow & ~done).any():
                continue
            if params is not result:
                result[:, active] = params
            solved[active[done]] = True
            going = np.flatnonzero(~stop)
            if not going.size:
                break
            active, previous, best, idle = (
                x[going] for x in (active, previous, best, idle)
            )
            params = params.take(going, 1)
            secants.keep(going)
        return result, solved


class _Secants:
    """Corrects each fit's step by what its last few have shown of its own Hessian.

    This is the limited-memory BFGS method, on the scale on which the centre's Hessian
    is the identity. It needs a concave problem; without memory it does nothing.
    """

    def __init__(self, memory: int) -> None:
        self._memory = memory
        # For each past step: it, the fall of the residual, and 1 over their product.
        self._past: list[list[Array]] = []
        self._last: list[Array] = []  # the last step and the residual before it

    def step(self, residual: Array, size: Array) -> Array:
        """Return the next step, given the residual and its length."""
        if not self._memory:
            return residual
        step = residual
        if self._last:
            last_step, last_residual = self._last
            fall = last_residual - residual
            curvature = column_products(last_step, fall)
            inverse = np.where(curvature > 0, 1 / curvature, 0.0)
            self._past = [*self._past, [last_step, fall, inverse]][-self._memory :]
            step = self._corrected(residual)
            longest = np.maximum(_MOST_GROWTH * column_norms(last_step), size)
            step *= np.fmin(longest / column_norms(step), 1.0)
        self._last = [step, residual]
        return step

    def _corrected(self, residual: Array) -> Array:
        step = residual.copy()
        factors = []
        for past_step, fall, inverse in reversed(self._past):
            factors.append(inverse * column_products(past_step, step))
            step -= factors[-1] * fall
        for past_step, fall, inverse in self._past:
            step += past_step * (factors.pop() - inverse * column_products(fall, step))
        return step

    def keep(self, columns: Array) -> None:
        """Forget the fits that are not among these."""
        self._past = [[x.take(columns, -1) for x in item] for item in self._past]
        self._last = [x.take(columns, -1) for x in self._last]


# --------------------------------------------------------------------------------------
# Start each fit from a polynomial in its totals, learnt from a pilot of fits.
#
# A permutation moves only as many totals as the basis has terms, and the fit is a
# smooth function of those. A start is only a start: every fit is solved and checked.


PILOT_SIZE = 256
# The pilot must have several fits for each term of the polynomial.
_MOST_FEATURES = 70
_DEGREES = (9, 7, 6, 5, 4, 3)
# Directions in which the totals move by less than this share do not move at all.
_NO_SPREAD = 1e-6
# Combinations of the polynomial's terms that are smaller than this are left out.
_COLLINEAR = 1e-10
# Beyond this many times the pilot's reach a polynomial runs wild.
_REACH = 1.3
# It must leave less than this share of the error of the linear start.
_WORTHWHILE = 0.05


def degree_for(n_variables: int) -> int | None:
    """Return the highest degree that a pilot can bear, if any pays."""
    return next(
        (d for d in _DEGREES if comb(n_variables + d, d) <= _MOST_FEATURES), None
    )


class Surrogate:
    """Maps the totals' distance from their centre to the error of the linear start."""

    def __init__(self, moves: Array) -> None:
        directions, spread, _ = np.linalg.svd(moves, full_matrices=False)
        used = spread > _NO_SPREAD * spread[0]
        self._whiten = (directions[:, used] / spread[used]).T
        reach = column_norms(self._whiten @ moves).max()
        self._whiten /= reach
        self._degree = degree_for(len(self._whiten)) or 1
        self._coefficients = np.empty(0)

    @classmethod
    def learn(cls, moves: Array, errors: Array) -> Self | None:
        """Regress the ``errors`` on the ``moves``, both (n_params, n_fits)."""
        if not (np.isfinite(errors).all() and moves.any()):
            return None
        surrogate = cls(moves)
        features = surrogate._features(surrogate._whiten @ moves)
        solution = np.linalg.lstsq(features.T, errors.T, rcond=_COLLINEAR)[0]
        surrogate._coefficients = solution.T
        left = column_norms(errors - surrogate._coefficients @ features)
        pays = np.median(left) < _WORTHWHILE * np.median(column_norms(errors))
        return surrogate if pays else None

    def _features(self, x: Array) -> Array:
        """Return every product of up to ``degree`` rows of x, lowest degrees first."""
        products = np.empty((comb(len(x) + self._degree, len(x)), x.shape[1]))
        products[0] = 1.0
        # For each variable, where the last degree's products begin that have no
        # earlier variable in them.
        firsts = [0] * len(x)
        filled = 1
        for _ in range(self._degree):
            end = filled
            for i, factor in enumerate(x):
                lower = products[firsts[i] : end]
                np.multiply(lower, factor, out=products[filled : filled + len(lower)])
                firsts[i] = filled
                filled += len(lower)
        return products

    def __call__(self, moves: Array) -> Array:
        x = self._whiten @ moves
        return self._coefficients @ self._features(x) * (column_norms(x) < _REACH)


# --------------------------------------------------------------------------------------
# Refit the model to batches of permuted totals, without touching the data.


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
