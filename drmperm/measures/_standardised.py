"""Reweight rows to one composition, by tilting their masses exponentially.

That is raking, or entropy balancing. Let b be the slopes of a measure's influence h on
the covariates x, under the tilted masses p. A row's linearised value is then
p (h - b'(x - target)), and the target's own error counts b times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import patternless, slices
from drmperm._utils.checks import check_cells
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._covariates import Formula, Matrix, centred, runs_of, weighted_sum
from drmperm.data._panel import Panel
from drmperm.data._scope import Scope
from drmperm.design._base import Design, summing
from drmperm.design._permuted import PermutedBlocks
from drmperm.exceptions import InputError, SmallSampleWarning
from drmperm.measures._estimator import (
    Estimator,
    GroupEstimator,
    GroupRows,
    Linearised,
    Moments,
    in_runs,
    of_sums,
)
from drmperm.measures._regression import (
    SparseColumns,
    can_whiten_sums,
    grams,
    solve,
    whitening,
)

# The whitened means have reached the target when they are this near to it.
_REACHED = 1e-11
# With less to gain than this, the objective's rounding cannot judge a step.
_SMALL_GAIN = 1e-10
_MOST_STEPS = 60
_MOST_HALVINGS = 30
# Few rows carry a result if reweighting leaves this share of the effective sample size.
_FEW_LEFT = 0.25
# A measure is set by the target alone if less than this share of its influence is left.
_FIXED = 1e-6
# Sums by set of covariates pay if a set has so many rows, with so few columns to sum.
_ROWS_OF_A_SET = 4
_MOST_COLUMNS = 5
# Whitened rows that differ by less than this are equal but for rounding.
_SAME_ROW = 1e-13
_UNIT_CELLS = 1 << 24


class _Columns(NamedTuple):
    """The covariates less their target, whitened; 0 where a row is not complete."""

    x: Array | Matrix
    complete: Array
    restore: Array  # from whitened columns to the formula's, each in its own SDs
    terms: list[str]
    notes: list[Note]
    sparse: SparseColumns | None = None  # if x is not held, and digits allow


@dataclass(frozen=True, eq=False)
class Composition:
    """The target of ``standardize=``: the weighted means of a formula's terms.

    They are those of the ``reference`` occasion or, if that is None, the average of the
    occasions' means.
    """

    panel: Panel
    formula: Formula
    reference: int | None

    @cached_property
    def _columns(self) -> _Columns:
        covariates = self.formula.on(self.panel)
        used = [j for j, term in enumerate(covariates.terms) if term != "Intercept"]
        terms, complete = [covariates.names[j] for j in used], covariates.complete
        plain = covariates.matrix.then(lambda x, _: x.take(used, axis=1), len(used))
        target = weighted_sum(self._masses(complete), plain)
        x = centred(plain, target, complete)
        transform = whitening(x)[0] if used else np.empty((0, 0))
        if not transform.size:
            raise InputError(
                f"No term of standardize={self.formula.text!r} varies, so there is "
                "nothing to hold fixed. Name columns that differ between rows."
            )
        gram = sum(part.T @ part for _, part in runs_of(x)) / len(x)
        spread = np.sqrt(np.diag(gram)).clip(1e-300)
        restore = transform.T @ gram / spread
        whitened = x.then(lambda part, _: part @ transform, transform.shape[1]).held()
        columns = _Columns(whitened, complete, restore, terms, covariates.notes)
        if isinstance(whitened, np.ndarray) or not can_whiten_sums(transform, spread):
            return columns
        # A column that is mostly 0 is nearer to 0 than its SD, and so stays sparse.
        shifted = centred(plain, target * (np.abs(target) > spread), complete)
        return columns._replace(sparse=SparseColumns(shifted, transform))

    def _masses(self, complete: Array) -> Array:
        """Return each row's weight in the target."""
        sample = self.panel._sample
        weights = sample.weight * complete * self.panel._has_response
        totals = np.bincount(sample.time, weights)
        if self.reference is not None and not totals[self.reference]:
            raise self._no_rows(self.panel._occasions.names[self.reference])
        shares = (totals > 0) / np.count_nonzero(totals)
        if self.reference is not None:
            shares = np.arange(sample.n_occasions) == self.reference
        return weights * (shares / totals.clip(1e-300))[sample.time]

    def _no_rows(self, place: str) -> InputError:
        return InputError(
            f"In {place}, no row has all the columns of {self.formula.text!r}. Leave "
            "out that occasion, or the column that it lacks."
        )

    @property
    def width(self) -> int:
        """The number of independent terms."""
        return self._columns.x.shape[1]

    def notes(self) -> list[Note]:
        """Say what the estimates are standardised to."""
        whose = "their average over all occasions"
        if self.reference is not None:
            whose = f"those of {self.panel._occasions.names[self.reference]}"
        text = (
            f"Rows are reweighted so that the means of {self.formula.text} equal "
            f"{whose}. The plain estimate minus the standardised one is the part due "
            "to composition. Neither is a causal effect."
        )
        return [Note(text), *self._columns.notes]

    def target_errors(self, design: Design) -> tuple[Any, Array]:
        """Return the blocks' linearised values of the target, as two factors.

        A sparse table times a small matrix gives (n_blocks, p), for p whitened terms.
        """
        columns = self._columns
        if columns.sparse is None:
            return self.target_sums(design), np.eye(self.width)
        return columns.sparse.errors_of_means(design, self._masses(columns.complete))

    def target_units(self, design: Design) -> Array:
        """Return U : (n_units, p), where U'U is the whitened target's covariance."""
        sums, factors = self.target_errors(design)
        runs = list(slices(self.width, len(design), _UNIT_CELLS))
        return np.hstack([design.units(sums @ factors[:, run]) for run in runs])

    def target_sums(self, design: Design) -> sparse.csc_array:
        """Return the blocks' linearised values of the target: (n_blocks, p)."""
        x, complete = self._columns[:2]
        cure = "Centre the terms that are far from 0, or use fewer."
        check_cells(len(x) * self.width, "The covariates of standardize=", cure)
        x = x[:]
        time = self.panel._sample.time
        masses = self._masses(complete)
        in_occasion = summing(time, time.max() + 1, masses)
        means = in_occasion @ x / in_occasion.sum(axis=1).clip(1e-300)[:, None]
        sums = np.empty((x.shape[1], len(design)))
        for j, column in enumerate(sums):
            column[:] = np.bincount(design.of_row, masses * (x[:, j] - means[time, j]))
        blocks = np.tile(np.arange(len(design), dtype=np.int32), len(sums))
        edges = np.arange(len(sums) + 1, dtype=np.int32) * len(design)
        return sparse.csc_array((sums.ravel(), blocks, edges), sums.T.shape)

    def distinct(self, rows: Array) -> tuple[Array, Array]:
        """Group ``rows`` into sets that have equal covariates.

        Return one row of each set, (n_sets,), and each row's set, (n_rows,).
        """
        x, complete = self._columns.x[rows], self._columns.complete[rows]
        # Whitening can round equal rows differently.
        keys = np.where(complete, x @ patternless(x.shape[1]), np.finfo(float).max)
        order = np.argsort(keys, kind="stable")
        is_first = np.r_[True, np.diff(keys[order]) > _SAME_ROW]
        first, code = order[is_first], np.empty(len(rows), np.intp)
        code[order] = is_first.cumsum() - 1
        if np.abs(x[first][code] - x).max() > _SAME_ROW:  # Two sets have one key.
            return rows, np.arange(len(rows))
        return rows[first], code

    def tilted(self, rows: Array, weights: Array) -> Array:
        """Rake ``weights`` : (n_rows, n) to the target's means, keeping their sums.

        A column that cannot reach the target is NaN.
        """
        masses, misses = self._tilt(rows, weights)
        reached = np.abs(misses).max(axis=0) < _REACHED
        return np.where(reached, masses * weights.sum(axis=0), np.nan)

    def as_observed(self, rows: Array, weights: Array, place: str) -> Array:
        """Rake the ``weights`` : (n_rows,) of the cell named ``place``, or raise."""
        tilted = self.tilted(rows, weights[:, None])[:, 0]
        if np.isnan(tilted[0]):
            raise self._unreachable(rows, weights, place)
        return tilted

    def _tilt(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Rake by Newton's method, minimising log sum m exp(x'lambda) in lambda.

        Return the new masses, (n_rows, n), and the whitened means less their target,
        (p, n), which are near 0 where it converged.
        """
        x = self._columns.x[rows]
        masses = weights * self._columns.complete[rows, None]
        with np.errstate(all="ignore"):
            masses /= masses.sum(axis=0)
            misses = x.T @ masses
            active = np.arange(masses.shape[1])
            for _ in range(_MOST_STEPS):
                active = active[np.abs(misses[:, active]).max(axis=0) >= _REACHED]
                if not active.size:
                    break
                moved, has_moved = _newton_step(x, masses[:, active], misses[:, active])
                active = active[has_moved]
                masses[:, active] = moved[:, has_moved]
                misses[:, active] = x.T @ masses[:, active]
        return masses, misses

    def _unreachable(self, rows: Array, weights: Array, place: str) -> InputError:
        """Build the error for rows that no reweighting brings to the target."""
        columns = self._columns
        used = columns.complete[rows]
        if not used.any():
            return self._no_rows(place)
        scaled = columns.x[rows[used]] @ columns.restore
        # A term that lies all on one side of its target is the plainest cause.
        beyond = np.maximum(scaled.min(axis=0), -scaled.max(axis=0))
        if beyond.max() <= _REACHED:
            beyond = np.abs(
                self._tilt(rows, weights[:, None])[1][:, 0] @ columns.restore
            )
        return InputError(
            f"In {place}, no reweighting gives {columns.terms[beyond.argmax()]} its "
            "target mean: a category is absent there, or the values do not reach it. "
            "Merge categories, drop that term, or choose another reference=."
        )

    def misses(self, rows: Array, tilted: Array) -> Array:
        """Return how far the reweighted means lie from the target: (p, n)."""
        return self._columns.x[rows].T @ tilted / tilted.sum(axis=0)

    def adjusted(
        self, rows: Array, weights: Array, tilted: Array, linearised: Array
    ) -> tuple[Array, Array]:
        """Correct ``linearised`` values u for the raking of ``weights`` to ``tilted``.

        All three are (n_rows, n). With the masses m before and p after raking, and the
        covariates x less their target, return u - p x'b + (m - p) sum(u), and the
        slopes b = (X'PX)^-1 X'u, which are (n_terms, n).
        """
        x = self._columns.x[rows]
        masses = tilted / tilted.sum(axis=0)
        total = linearised.sum(axis=0)  # 0, but for a total
        slopes = solve(grams(x, masses), x.T @ linearised)
        given = weights / weights.sum(axis=0)
        return linearised - masses * (total + x @ slopes) + given * total, slopes


class Standardised(Estimator):
    """Another estimator, of rows that are first reweighted to a composition.

    Parameters
    ----------
    tilted : (n_rows of the sample,), optional
        The new weights, if they are known: those of the rows as they were observed.
    """

    cost = calls = 4  # Raking makes about four times as many NumPy calls.

    def __init__(
        self, inner: Estimator, composition: Composition, tilted: Array | None = None
    ) -> None:
        self._inner = inner
        self._composition = composition
        self._tilted = tilted
        self.shared = inner.shared and Standardised(inner.shared, composition)

    def given(self, shared: Any) -> Estimator:
        return Standardised(self._inner.given(shared), self._composition, self._tilted)

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        if self._tilted is None:
            tilted = self._composition.tilted(rows, weights)
        else:
            tilted = self._tilted[rows, None]
        failed = np.isnan(tilted[0])
        tilted[:, failed] = weights[:, failed]
        inner = self._inner.evaluate(rows, tilted)
        linearised, slopes = self._composition.adjusted(
            rows, weights, tilted, inner.linearised
        )
        # A covariate's mean equals its target: take out the solver's residual error.
        sizes = np.abs(linearised).sum(axis=0), np.abs(inner.linearised).sum(axis=0)
        values = inner.values
        if (is_fixed := sizes[0] < _FIXED * sizes[1]).any():
            residual = (slopes * self._composition.misses(rows, tilted)).sum(axis=0)
            values, linearised = values - is_fixed * residual, ~is_fixed * linearised
        return inner._replace(
            values=np.where(failed, np.nan, values),
            linearised=linearised,
            in_target=slopes,
            unadjusted=inner.linearised,
        )

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        examples, code = self._composition.distinct(group.rows)
        if len(examples) * _ROWS_OF_A_SET <= len(code):
            moments = self._inner.moments(group.rows)
            if moments and moments.columns.shape[1] <= _MOST_COLUMNS:
                return self._by_sets(group, moments, examples, code)
        return super().on_blocks(group)

    def _by_sets(
        self, group: GroupRows, moments: Moments, examples: Array, code: Array
    ) -> GroupEstimator:
        """Prepare a standardised function of means, from sums by set of covariates.

        Raking gives one factor to all rows with equal covariates, and surveys have few
        such sets. ``examples`` has one row of each set, and ``code`` each row's set.
        """
        composition, n_sets = self._composition, len(examples)
        terms = np.column_stack([np.ones(len(code)), moments.columns])
        terms *= group.weights[:, None] / group.weights.mean()
        width = terms.shape[1]
        places = group.block.repeat(width), np.add.outer(width * code, range(width))
        table = sparse.csr_array(
            (terms.ravel(), (places[0], places[1].ravel())),
            (group.n_blocks, n_sets * width),
        )

        def estimate(permuted: PermutedBlocks) -> Linearised:
            sums = permuted.sums(table).reshape(-1, n_sets, width, len(permuted))

            def flat(of_sets: Array) -> Array:
                return of_sets.swapaxes(0, 1).reshape(n_sets, -1)

            def by_occasion(columns: Array) -> Array:
                return columns.reshape(len(columns), len(sums), -1).swapaxes(0, 1)

            weights = flat(sums[:, :, 0])
            tilted = composition.tilted(examples, weights)
            failed = np.isnan(tilted[0])
            tilted[:, failed] = weights[:, failed]
            per_weight = (weights > 0) / np.where(weights > 0, weights, 1.0)
            factors = by_occasion(tilted * per_weight)[:, :, None]
            values, gradients = of_sums(moments, (factors * sums).sum(axis=1))
            coefficients = factors * gradients[:, None]
            inner = flat((coefficients * sums).sum(axis=2))
            adjusted, slopes = composition.adjusted(examples, weights, tilted, inner)
            coefficients[:, :, 0] += by_occasion((adjusted - inner) * per_weight)
            linearised = permuted.weighed(
                table, coefficients.reshape(len(sums), -1, len(permuted))
            )
            remaining = permuted.in_occasions(np.abs(linearised))
            is_fixed = remaining < _FIXED * by_occasion(np.abs(inner)).sum(axis=1)
            if is_fixed.any():
                misses = by_occasion(slopes * composition.misses(examples, tilted))
                values = values - is_fixed * misses.sum(axis=1)
                linearised *= permuted.pick(1.0 * ~is_fixed)
            values = np.where(failed.reshape(values.shape), np.nan, values)
            return Linearised(moments.offset + values, linearised, by_occasion(slopes))

        return in_runs(estimate, n_sets * width * group.n_occasions)


def _newton_step(x: Array, masses: Array, misses: Array) -> tuple[Array, Array]:
    """Take one Newton step of raking, halved until it lowers the objective.

    ``x`` : (n_rows, p) has the covariates less their target, and ``misses`` : (p, n)
    their means under ``masses`` : (n_rows, n). Return the new masses, and whether each
    column's step was accepted.
    """
    hessians = grams(x, masses) - np.einsum("ib,jb->bij", misses, misses)
    step = -solve(hessians, misses)
    is_safe = -(step * misses).sum(axis=0) < _SMALL_GAIN
    exponents = np.where(masses > 0, x @ step, 0.0)
    for _ in range(_MOST_HALVINGS):
        moved = masses * np.exp(exponents)
        totals = moved.sum(axis=0)
        gains = (totals > 0) & ((totals < 1) | is_safe)
        if gains.all():
            break
        exponents[:, ~gains] /= 2
    return moved / totals, gains


class Reweighted(NamedTuple):
    """A cell's effective sample size before and after it was standardised."""

    place: str
    before: float
    after: float

    @property
    def kept(self) -> float:
        """The share of the effective sample size that is left."""
        return self.after / self.before


def size_notes(cells: Sequence[Reweighted]) -> list[Note]:
    """Say what reweighting left of the effective sample sizes; warn if it is little."""
    if not cells:
        return []
    worst = min(cells, key=lambda cell: cell.kept)
    text = (
        f"Reweighting lowers the effective sample size most in {worst.place}, from "
        f"{worst.before:,.0f} to {worst.after:,.0f}."
    )
    if worst.kept >= _FEW_LEFT:
        return [Note(text)]
    cure = "So a few rows carry the result: use fewer terms, or a nearer reference."
    return [Note(f"{text} {cure}", SmallSampleWarning)]


def read_composition(
    panel: Panel, standardize: Any, reference: Any, scope: Scope
) -> Composition | None:
    """Interpret the arguments ``standardize`` and ``reference``."""
    if standardize is None:
        if reference is not None:
            raise InputError("reference= is the target of standardize=: give both.")
        return None
    formula = Formula.of(standardize, scope, "standardize")
    if formula.has_left_side:
        raise InputError(
            f"standardize takes only the right side of a formula, not {standardize!r}."
        )
    code = None if reference is None else panel._occasions.find(reference)
    return Composition(panel, formula, code)
