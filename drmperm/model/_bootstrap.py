"""A bootstrap of whole clusters that keeps the rotation of the panel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_cells, check_count, check_level, warn
from drmperm._utils.parallel import run_tasks
from drmperm._utils.random import draw_entropy, stream
from drmperm._utils.saving import PicklesPublicly, State, upgraded
from drmperm._utils.typing import Array, Progress, Seed
from drmperm.core._fit import Fit
from drmperm.core._newton import fit_or_limit, limit_from
from drmperm.core._reweighted import Reweighter
from drmperm.data._panel import Panel
from drmperm.data._sample import Sample
from drmperm.data._saving import dump_index, load_index
from drmperm.design._clusters import design_of
from drmperm.exceptions import ConvergenceWarning, InputError, InputTypeError
from drmperm.reporting._summary import ShownAsTable

if TYPE_CHECKING:
    from drmperm.model._model import DensityRatioResults

# A pattern of occasions that fewer clusters share is pooled with other rare ones.
_RARE = 3
# Resamples are fitted together: at most so many, with at most so many rows in all.
_MOST_AT_ONCE = 32
_BATCH_ROWS = 1 << 16


class BootstrapResults(ShownAsTable, PicklesPublicly):
    """The bootstrap distribution of a function of the results.

    See Also
    --------
    DensityRatioResults.bootstrap : Returns it.

    References
    ----------
    Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex survey
    data. Journal of the American Statistical Association 83, 231-241.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> draws = fit.bootstrap(lambda again: again.quantile(0.5)[2024], 99, rng=1)
    >>> draws.conf_int().round().values.tolist()
    [[46.0, 49.0]]
    """

    def __init__(self, estimate: pd.Series, distribution: pd.DataFrame) -> None:
        self.estimate = estimate
        self.distribution = distribution

    def __getstate__(self) -> State:
        # Plain data, since a pickle of pandas objects is tied to pandas' version.
        return {
            "entries": dump_index(self.estimate.index),
            "estimate": self.estimate.to_numpy(),
            "distribution": self.distribution.to_numpy(),
        }

    def __setstate__(self, state: State) -> None:
        state = upgraded(type(self), state)
        entries = load_index(state["entries"])
        self.estimate = pd.Series(state["estimate"], entries, name="estimate")
        self.distribution = pd.DataFrame(state["distribution"], columns=entries)

    @property
    def estimate(self) -> pd.Series:
        """The function's value on the data, with an entry for each number in it."""
        return _detached(self._estimate)

    @estimate.setter
    def estimate(self, value: pd.Series) -> None:
        self._estimate = _detached(value)

    @property
    def distribution(self) -> pd.DataFrame:
        """Its value on each resample; a row is NaN where the fit or function failed."""
        return _detached(self._distribution)

    @distribution.setter
    def distribution(self, value: pd.DataFrame) -> None:
        self._distribution = _detached(value)

    @property
    def n_failed(self) -> int:
        """The number of resamples that gave no value."""
        return int(self.distribution.isna().any(axis=1).sum())

    @property
    def std_err(self) -> pd.Series:
        """The standard deviation over the resamples."""
        return self.distribution.std().rename("std_err")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, widened by any resamples that failed.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``ci_lower`` and ``ci_upper``. A failed resample counts as
            extreme on both sides, so many failures make the limits infinite.
        """
        values = self.distribution.to_numpy()
        place = int(check_level(alpha) / 2 * (len(values) + 1) + 1e-9)
        limits = {}
        for name, sign in (("ci_lower", 1), ("ci_upper", -1)):
            ordered = np.sort(
                np.where(np.isnan(values), -np.inf, sign * values), axis=0
            )
            limits[name] = sign * (ordered[place - 1] if place else -np.inf)
        return pd.DataFrame(limits, self.estimate.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, standard errors and intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper`` and
            ``n_failed``.
        """
        table = pd.concat([self.estimate, self.std_err, self.conf_int(alpha)], axis=1)
        return table.assign(n_failed=self.distribution.isna().sum())

    def _shown(self) -> tuple[str, pd.DataFrame]:
        heading = f"Cluster bootstrap, {len(self.distribution):,} resamples"
        return heading, self.summary_frame()


def _detached(table: Any) -> Any:
    """Copy a Series or DataFrame with its labels, whose names can be changed too."""
    for axis, labels in enumerate(table.axes):
        table = table.set_axis(labels.copy(), axis=axis)
    return table.copy()


def resampling_groups(sample: Sample) -> Array:
    """Return for each cluster the code of the group within which it is resampled.

    A group has one stratum and one pattern of occasions, and rare patterns are pooled.
    If the turnover is random, the patterns are ignored.
    """
    fixed = sample.presence.toarray() & (sample.turnover != "random")
    patterns = np.column_stack([sample.stratum, np.packbits(fixed, axis=1)])
    group = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
    rare = np.bincount(group)[group] < _RARE
    group[rare] = group.max() + 1 + sample.stratum[rare]
    # A cluster alone would never vary. It joins the largest group of its stratum or,
    # if it is the whole stratum, the largest of all.
    for cluster in np.flatnonzero(np.bincount(group)[group] == 1):
        others = np.arange(len(group)) != cluster
        near = others & (sample.stratum == sample.stratum[cluster])
        if others.any():
            group[cluster] = np.bincount(group[near if near.any() else others]).argmax()
    return np.unique(group, return_inverse=True)[1]


class _Resampler:
    """Draws some resamples, fits them, and evaluates the user's function on each."""

    def __init__(
        self,
        fitted: DensityRatioResults,
        entropy: int,
        evaluate: Callable[[DensityRatioResults], Any],
    ) -> None:
        self.fitted = fitted
        self.model = fitted._model  # A pickle of the fit lacks the code of a basis.
        self.entropy = entropy
        self.evaluate = evaluate
        self._reweighter = Reweighter(fitted._fit)
        # Clusters without a response are drawn too, and then bring no rows.
        sample, panel = fitted._fit.sample, fitted._model._panel
        sampled, self._places = panel._sampled._sample, panel._places_in_sampled
        self._design = design_of(sampled)
        self._cluster = np.empty(sample.n_clusters, np.intp)
        self._cluster[sample.cluster] = sampled.cluster[self._places]
        group = resampling_groups(sampled)
        sizes = np.bincount(group)
        group_of_draw = np.arange(len(sizes)).repeat(sizes - 1)
        self._choices = sizes[group_of_draw]
        self._starts = (sizes.cumsum() - sizes)[group_of_draw]
        self._by_group = np.argsort(group, kind="stable")
        self._factor = (sizes / (sizes - 1))[group]

    def _counts(self, rng: np.random.Generator) -> Array:
        """Draw n - 1 of the n clusters of each group; count each cluster's draws."""
        place = rng.integers(self._choices)
        return np.bincount(
            self._by_group[self._starts + place], minlength=len(self._factor)
        )

    def _sample(self, rng: np.random.Generator) -> tuple[Sample, Array] | None:
        """Draw a resample, in which each draw of a cluster is a new cluster.

        Weights are multiplied by n / (n - 1) for a group of n clusters (Rao and Wu).
        Returns the sample and a mask of the original's distinct values that occur in
        it, or None if no row was drawn.
        """
        sample = self.fitted._fit.sample
        counts = self._counts(rng)[self._cluster]
        if not counts.any():
            return None
        repeats = counts[sample.cluster]
        rows = np.arange(sample.nobs).repeat(repeats)  # still in ascending order
        position = np.arange(len(rows))
        copy = position - (repeats.cumsum() - repeats)[rows]
        cluster = sample.cluster[rows]
        weight = sample.weight[rows] * self._factor[self._cluster[cluster]]
        if self._design.chance is not None:  # The draws keep every cell's count.
            weight *= self._design.chance_factors(rng)[self._places[rows]]
        weight /= weight.mean()
        rank = sample.rank[rows]
        mass = np.bincount(rank, weight, len(sample.values))
        present = mass > 0
        return Sample(
            values=sample.values[present],
            mass=mass[present],
            rank=(present.cumsum() - 1)[rank],
            time=sample.time[rows],
            cluster=(counts.cumsum() - counts)[cluster] + copy,
            weight=weight,
            position=position,
            stratum=sample.stratum.repeat(counts),
            n_occasions=sample.n_occasions,
            turnover=sample.turnover,
        ), present

    def __call__(self, numbers: range) -> list[pd.Series | None]:
        drawn = [self._sample(stream(self.entropy, number)) for number in numbers]
        with_rows = [resample for resample in drawn if resample]
        values = iter(self._values(with_rows) if with_rows else [])
        return [next(values) if resample else None for resample in drawn]

    def _values(self, drawn: list[tuple[Sample, Array]]) -> list[pd.Series | None]:
        """Fit resamples in one batch, and evaluate the user's function on each."""
        original = self.fitted._fit.table
        tables = [original.on(sample, present) for sample, present in drawn]
        masses = np.zeros((len(original.values), len(drawn)))
        totals = np.empty((len(self.fitted._fit.beta), len(drawn)))
        for column, (sample, present) in enumerate(drawn):
            masses[present, column] = sample.mass
            totals[:, column] = tables[column].totals(sample)[:, 0]
        beta = self._reweighter.fit(masses, totals)
        # Unless the original fit diverges, the reweighter finds only finite maxima.
        finite = (~np.isnan(beta[0]) & (not self.fitted._fit.at_limit)).tolist()
        return [
            self._value(Fit(sample, tables[j], beta[:, [j]], is_finite=finite[j]))
            for j, (sample, _) in enumerate(drawn)
        ]

    def _value(self, fit: Fit) -> pd.Series | None:
        """Return the user's function of one resample's fit; None if there is no fit.

        A ``beta`` that the batch left as NaN is first solved for on its own.
        """
        sample = fit.sample
        if not sample.sizes.all():
            return None
        if np.isnan(fit.beta[0, 0]):
            original = self.fitted._fit
            solve = limit_from if original.at_limit else fit_or_limit
            beta = solve(fit.table.rule, fit.totals, original.beta)
            if np.isnan(beta[0, 0]):
                return None
            fit = replace(fit, beta=beta)
        about = replace(self.model._panel._about, clusters=range(sample.n_clusters))
        panel = Panel._of(sample=sample, about=about, weights=sample.weight)
        model = self.model._with(panel=panel, table=fit.table)
        cov_type = "cluster" if self.fitted._is_robust else "nonrobust"
        return _flatten(
            self.evaluate(self.fitted._with(model=model, fit=fit, cov_type=cov_type))
        )


def _flatten(value: Any) -> pd.Series:
    """Turn the value of the user's function into a Series of floats."""
    try:
        if isinstance(value, pd.DataFrame):
            index = pd.MultiIndex.from_product([value.index, value.columns])
            return pd.Series(value.to_numpy(dtype=float).ravel(), index)
        if isinstance(value, pd.Series) and value.dtype == np.float64:
            return value.copy()
        if isinstance(value, pd.Series | dict):
            return pd.Series(value, dtype=float)
        return pd.Series(np.asarray(value).astype(float, casting="same_kind").ravel())
    except (TypeError, ValueError) as error:
        raise InputTypeError(
            "The function to bootstrap must return a number, or an array, Series or "
            f"DataFrame of numbers, not {value!r:.60}."
        ) from error


def bootstrap(
    fitted: DensityRatioResults,
    evaluate: Callable[[DensityRatioResults], Any],
    n_resamples: int,
    rng: Seed,
    n_jobs: int | None,
    progress: Progress,
) -> BootstrapResults:
    """Evaluate a function on the fit and on the fits of resampled panels."""
    n_resamples = check_count(n_resamples, "n_resamples", 2)
    fit = fitted._fit
    fitted._model._panel._check_clusters_known("The bootstrap", "the fit's estimate()")
    estimate = _flatten(evaluate(fitted)).rename("estimate")
    if estimate.isna().any() or estimate.empty:
        raise InputError(
            "The function to bootstrap returned NaN or nothing on the data themselves. "
            "Make it return numbers."
        )
    if fit.sample.cluster_counts.min() < 2:
        raise InputError(
            "An occasion has only one cluster, so resampling cannot show how it "
            "varies. Leave that occasion out."
        )
    check_cells(n_resamples * len(estimate), "The bootstrap", "Lower n_resamples.")
    values = np.full((n_resamples, len(estimate)), np.nan)

    def store(numbers: range, found: list[pd.Series | None]) -> int:
        for number, value in zip(numbers, found, strict=True):
            if value is None:
                continue
            if not value.index.equals(estimate.index):
                raise InputError(
                    "The function to bootstrap must return the same entries for every "
                    "resample. Those that belong to single rows cannot be resampled."
                )
            values[number] = value.to_numpy()
        return len(numbers)

    size = int(np.clip(_BATCH_ROWS // fit.sample.nobs, 1, _MOST_AT_ONCE))
    run_tasks(
        _Resampler(fitted, draw_entropy(rng), evaluate),
        [
            range(n_resamples)[start : start + size]
            for start in range(0, n_resamples, size)
        ],
        store,
        total=n_resamples,
        unit="resamples",
        n_jobs=n_jobs,
        progress=progress,
    )
    results = BootstrapResults(estimate, pd.DataFrame(values, columns=estimate.index))
    if results.n_failed:
        warn(
            ConvergenceWarning(
                f"{results.n_failed:,} of {n_resamples:,} resamples gave no value. "
                "They widen the intervals, but the standard errors leave them out."
            )
        )
    return results
