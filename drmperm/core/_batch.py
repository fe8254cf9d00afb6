"""Refit the model to batches of permuted totals, without touching the data.

``Chord`` iterates, ``Surrogate`` improves its starting points, and ``Refitter`` checks
each fit on the fine rule. One that fails the check is repeated on a finer quadrature,
and then on the full sums. ``FitBatch`` gives the fitted quantiles and means.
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
# A fit whose residual does not shrink by this factor in a step is quicker by Newton.
# With BFGS, which needs a few steps to learn, it gets _PATIENCE more steps.
_SLOWEST_RATE = 0.7
_PATIENCE = 8
# BFGS remembers _MEMORY steps, and may lengthen one to _MOST_GROWTH times the last.
_MEMORY = 5
_MOST_GROWTH = 3.0
# Dropping fewer finished columns than this share costs more than iterating on them.
_WORTH_DROPPING = 0.25
# This curvature for each row holds a divergent coefficient still, and slows no other.
_STIFF = 1e-8


class Chord:
    """The chord method: params += I^-1 gradient, with one fit's information I for all.

    I^-1 is kept as the product ``unwhiten @ whiten``. A whitened gradient's length
    is the distance from the solution, in standard errors.

    Parameters
    ----------
    centre, totals : (len(params), 1)
        A solution near all those that will be asked for, and its totals.
    at_limit : bool
        Whether some coefficients of the centre diverge. A ridge then holds them still.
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
        evaluation = likelihood.evaluate(centre, totals, information=True)
        ridge = at_limit * _STIFF * likelihood.rule.mass.sum() * np.eye(len(centre))
        matrix, scale = unit_diagonal(evaluation.information + ridge)
        eigenvalues, vectors = np.linalg.eigh(matrix[0])
        self._whiten = (
            vectors * scale[0] / np.sqrt(np.abs(eigenvalues) + EPS)
        ).T.copy()
        # Under a constraint the centre is a saddle, so some eigenvalues are negative.
        self._unwhiten = np.ascontiguousarray(self._whiten.T * np.sign(eigenvalues))
        # Next to a far value the centre's Hessian is no scale to judge a fit by.
        self._learns = (
            not (likelihood.pair or len(likelihood.rule.far)) and eigenvalues[0] > 0
        )

    def guess(self, totals: Array) -> Array:
        """Return the first-order solutions, centre + I^-1 (totals - its totals)."""
        return self.centre + self._unwhiten @ (self._whiten @ (totals - self._totals))

    def distance(self, gradient: Array) -> Array:
        """Return how far from a solution these gradients are, in standard errors."""
        return column_norms(self._whiten @ gradient)

    def solve(
        self, likelihood: Likelihood, totals: Array, start: Array, within: float
    ) -> tuple[Array, Array]:
        """Solve the likelihood equations for each column of ``totals``.

        Returns the last iterates, and whether each is estimated to lie no more than
        ``within`` standard errors from its solution.
        """

        def gradient(params: Array, columns: Array) -> Array:
            active_totals = (
                totals if len(columns) == totals.shape[1] else totals.take(columns, 1)
            )
            return likelihood.evaluate(params, active_totals).gradient

        return self.find_zeros(gradient, start, within)

    def find_zeros(
        self, gradient: Callable[[Array, Array], Array], start: Array, within: float
    ) -> tuple[Array, Array]:
        """Solve ``gradient(params, columns) = 0`` from each column of ``start``.

        ``gradient`` gets the iterates of the fits still running, and their columns in
        the batch. Returns the last iterates, and whether each came ``within`` so many
        standard errors of its zero. A fit that converges slowly is given up.
        """
        n_fits = start.shape[1]
        solved = np.zeros(n_fits, bool)
        active = np.arange(n_fits)
        params = result = start.copy()  # They part when the first fits are dropped.
        previous = np.full(n_fits, np.nan)
        best = np.full(n_fits, np.inf)
        stalled_steps = np.zeros(n_fits, int)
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
            stalled_steps = np.where(size < _SLOWEST_RATE * best, 0, stalled_steps + 1)
            slow = ~np.isfinite(size) | (stalled_steps > _PATIENCE * self._learns)
            best = np.where(stalled_steps, best, size)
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
            active, previous, best, stalled_steps = (
                x[going] for x in (active, previous, best, stalled_steps)
            )
            params = params.take(going, 1)
            secants.keep(going)
        return result, solved


class _Secants:
    """Limited-memory BFGS, which corrects each fit's chord step for its own Hessian.

    Steps and residuals (gradients) are (n_params, n_fits), on the scale on which the
    centre's information is the identity. The problem must be concave. With a ``memory``
    of 0, the step is the residual.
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
        """Multiply by the BFGS inverse Hessian, by Nocedal's two-loop recursion."""
        step = residual.copy()
        factors = []
        for past_step, fall, inverse in reversed(self._past):
            factors.append(inverse * column_products(past_step, step))
            step -= factors[-1] * fall
        for past_step, fall, inverse in self._past:
            step += past_step * (factors.pop() - inverse * column_products(fall, step))
        return step

    def keep(self, columns: Array) -> None:
        """Forget the past steps of all fits but those in ``columns``."""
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
    """Return the highest degree of a polynomial with few enough terms for the pilot.

    Returns None if even a cubic in ``n_variables`` has too many.
    """
    return next(
        (d for d in _DEGREES if comb(n_variables + d, d) <= _MOST_FEATURES), None
    )


class Surrogate:
    """A polynomial that predicts the error of a fit's first-order starting point.

    Its variables are the principal components of ``moves`` : (n_params, n_fits), the
    totals less their mean over the permutations. Far beyond the moves to which it was
    fitted, it predicts 0.
    """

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
        """Regress the ``errors`` of first-order starts on the totals' ``moves``.

        Both are (n_params, n_fits). Returns None unless nearly all error is explained.
        """
        if not (np.isfinite(errors).all() and moves.any()):
            return None
        surrogate = cls(moves)
        features = surrogate._features(surrogate._whiten @ moves)
        solution = np.linalg.lstsq(features.T, errors.T, rcond=_COLLINEAR)[0]
        surrogate._coefficients = solution.T
        residuals = column_norms(errors - surrogate._coefficients @ features)
        pays = np.median(residuals) < _WORTHWHILE * np.median(column_norms(errors))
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
# Solve and check each fit of a batch, and read its quantiles and means.


# An estimated error is trusted only with this factor to spare.
_SAFETY = 10.0
# The error in a CDF that rounding leaves anyway.
_LAST_DIGITS = 1e-13
# The centre is only a starting point, so it need not be precise.
_CENTRE_TOL = 1e-4
# The farthest of some thousand permutations lies about _PROBE_REACH times as far out
# as the farthest of _N_PROBES.
_PROBE_REACH = 1.7
_N_PROBES = 32
# Two occasions that share less than this many rows' worth of mass may be separated.
# They cannot be unless a whitened coefficient has moved by more than _FAR_MOVE.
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
        The shares of the permuted occasions, at the fine nodes.
    error : (len(columns),)
        The mass by which their sums can be wrong.
    """

    columns: Array
    quadrature: Quadrature
    shares: Array
    error: Array


class Refitter:
    """Fits the model to batches of arrangements of the occasions ``span``.

    It holds what all those fits share: the chord method, built at the fit to
    ``centre``, and a quadrature that is accurate for the usual arrangements.

    Parameters
    ----------
    centre : (n_params, 1)
        The totals, averaged over the permutations.
    pilot : callable
        ``pilot(n)`` gives the totals of up to n arrangements, the same at every call.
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

        pilot_totals = pilot(_N_PROBES)
        initial = table.quadrature
        rule = initial.fine if initial else table.rule
        beta = self._fit_centre(rule, table.null_fit(centre))
        self.quadrature = refined = None
        if initial and not np.isnan(beta[0, 0]):
            probes = centre + _PROBE_REACH * (pilot_totals - centre)
            guesses = self._chord(rule, beta).guess(probes)
            refined = initial.refined(guesses, self._allowed_mass)
            self.quadrature = refined and refined.thinned(guesses, self._allowed_mass)
        finer = self.quadrature.fine if self.quadrature else table.rule
        if refined is not initial:
            beta = self._fit_centre(finer, self._start_from(beta))
        self.chord = self._chord(finer, self._start_from(beta))
        self._line_overshoots = self._overshoots(finer, pilot_totals)

    def _fit_centre(self, rule: Rule, start: Array) -> Array:
        """Return ``beta`` for the mean totals, or its limit, and set ``at_limit``."""
        solution = newton(rule, self.centre_totals, start, tol=_CENTRE_TOL)
        # If a term is 0 on an occasion in every arrangement, it is so in their mean.
        self.at_limit = not solution.converged[0]
        return with_limits(rule, self.centre_totals, solution)

    def _chord(self, rule: Rule, centre: Array) -> Chord:
        return Chord(Likelihood(rule), centre, self.centre_totals, self.at_limit)

    def _overshoots(self, rule: Rule, totals: Array) -> bool:
        """Return whether the linear guess is often a worse start than the centre."""
        with np.errstate(all="ignore"):
            gradient = (
                Likelihood(rule).evaluate(self.chord.guess(totals), totals).gradient
            )
            worse = self.chord.distance(gradient) > self.chord.distance(
                totals - self.centre_totals
            )
        return bool(worse.mean() > 1 / 4)

    def _start_from(self, beta: Array) -> Array:
        return self.table.null_fit(self.centre_totals) if np.isnan(beta[0, 0]) else beta

    @cached_property
    def _surrogate(self) -> Surrogate | None:
        """The polynomial correction of the linear start; None where it does not pay."""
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
                no_start = np.isnan(start[0])
                start[:, no_start] = self.chord.guess(totals.take(pending[no_start], 1))
                pending_totals = totals.take(pending, 1)
                batch.beta[:, pending] = self.polish(
                    self.table.rule, pending_totals, start
                )
        return batch

    def _attempt(
        self, batch: "FitBatch", columns: Array, quadrature: Quadrature, quick: Rule
    ) -> None:
        """Solve some columns of ``batch`` in place, iterating on the rule ``quick``.

        Those whose error on the quadrature's fine rule is small join
        ``batch.verified``.
        """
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
        """Return ``beta`` by the chord method on the rule ``quick``; NaN without a fit.

        ``accuracy`` is the error allowed in a CDF. Fits that do not converge, or whose
        occasions may be separated, get Newton's method on the rule ``careful``.
        """
        within = accuracy * np.sqrt(self.smallest_size)  # in standard errors
        beta, solved = self.chord.solve(Likelihood(quick), totals, start, within)
        slow = np.flatnonzero(~solved | self._may_be_separated(quick, beta))
        if slow.size:
            slow_totals = totals.take(slow, 1)
            beta[:, slow] = self._rescue(careful, slow_totals, beta.take(slow, 1))
        return beta

    def _may_be_separated(self, rule: Rule, beta: Array) -> Array:
        """Mark fits far from the centre in which successive occasions barely overlap.

        BFGS can seem to converge where no maximum exists, so Newton's method must
        judge.
        """
        suspect = np.abs(beta - self.chord.centre).max(axis=0) > _FAR_MOVE
        columns = np.flatnonzero(suspect)
        for part in slices(len(columns), self.table.n_occasions * rule.n_nodes):
            chunk = columns[part]
            shares = shares_at(rule.q, beta.take(chunk, 1))[[*self.span]]
            overlaps = rule.mass @ (shares[:-1] * shares[1:])
            suspect[chunk] = overlaps.min(axis=0) < _LITTLE_OVERLAP
        return suspect

    def _rescue(self, rule: Rule, totals: Array, tried: Array) -> Array:
        """Run Newton's method from the better of the last iterate and the centre."""
        likelihood = Likelihood(rule)
        centre = self.chord.centre.repeat(totals.shape[1], axis=1)
        at_tried = likelihood.evaluate(tried, totals, value=True).value
        at_centre = likelihood.evaluate(centre, totals, value=True).value
        start = np.where(at_tried > at_centre, tried, centre)
        # At a limit Newton's method cannot converge, and would only waste its steps.
        solution = newton(rule, totals, start, maxiter=0 if self.at_limit else MAXITER)
        beta = with_limits(rule, totals, solution) if self.at_limit else solution.beta
        failed = np.flatnonzero(
            np.isnan(beta[0]) if self.at_limit else ~solution.converged
        )
        if failed.size:  # The last resort is the very path that a single fit takes.
            failed_totals = totals.take(failed, 1)
            beta[:, failed] = fit_or_limit(
                rule, failed_totals, self.table.null_fit(failed_totals)
            )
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
        pending = np.ones(self.beta.shape[1], bool)
        for group in self.verified:
            pending[group.columns] = False
        return np.flatnonzero(pending)

    def polished(self, columns: Array) -> Array:
        """Return the coefficients of some columns, good to the last digits."""
        beta = self.beta.copy()
        for group in self.verified:
            in_group = np.intersect1d(group.columns, columns)
            if in_group.size:
                with np.errstate(all="ignore"):
                    beta[:, in_group] = self.refitter.polish(
                        group.quadrature.fine,
                        self.totals.take(in_group, 1),
                        beta.take(in_group, 1),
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
        """Return each quantile's place among the values, as the quadratures give it.

        The shape is (len(span), n_levels, n_fits). A place is -1 if the fit is not
        verified, or if the error of its CDF could change the place.
        """
        places = np.full((len(self.refitter.span), len(levels), self.beta.shape[1]), -1)
        rounding = _LAST_DIGITS * self.refitter.smallest_size
        for group in self.verified:
            if not group.columns.size:
                continue
            for k, i in np.ndindex(places.shape[:2]):
                level = float(levels[i]) - QUANTILE_SLACK
                place, margin = group.quadrature.search(group.shares[k], level)
                sure = margin > _SAFETY * (group.error + rounding)
                places[k, i, group.columns[sure]] = place[sure]
        return places

    def _fill_places_by_full_sums(
        self, places: Array, columns: Array, levels: Array
    ) -> None:
        """Write into ``places`` the quantiles' places in ``columns``, by exact CDFs."""
        table = self.refitter.table
        rule = table.rule
        beta = self.polished(columns)
        for part in slices(len(columns), table.n_occasions * rule.n_nodes):
            shares = shares_at(rule.q, beta[:, part])
            for k, occasion in enumerate(self.refitter.span):
                cdfs = cumulative_share(shares[occasion] * rule.mass[:, None]).T
                for column, cdf in zip(columns[part], cdfs, strict=True):
                    if not np.isnan(cdf[-1]):
                        places[k, :, column] = quantile_index(cdf, levels)

    def means(self) -> Array:
        """Return the means of the occasions: (len(span), n_fits)."""
        values = self.refitter.table.values
        centre = values[len(values) // 2]  # A large offset would cost digits.
        return centre + self.expectations(values - centre)

    def expectations(self, h: Array) -> Array:
        """Return the fitted means of ``h`` : (n_values,), as (len(span), n_fits)."""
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
