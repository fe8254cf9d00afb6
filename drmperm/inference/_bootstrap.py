"""A bootstrap of whole clusters that keeps the rotation of the panel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_cells, check_count, check_level, warn
from drmperm._utils.parallel import run_tasks
from drmperm._utils.pickling import PicklesPublicly
from drmperm._utils.random import draw_entropy, stream
from drmperm._utils.storage import State
from drmperm._utils.typing import Array, Progress, Seed
from drmperm.core._fit import Fit
from drmperm.core._limit import fit_or_limit
from drmperm.data._panel_data import PanelData
from drmperm.data._sample import Sample
from drmperm.data._saving import dump_index, load_index
from drmperm.exceptions import InputError, InputTypeError
from drmperm.inference._fitted_model import FittedModel

# A pattern of occasions that fewer clusters share is pooled with other rare ones.
_RARE = 3


class BootstrapResults(PicklesPublicly):
    """The bootstrap distribution of a function of the results."""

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
        # The first release pickled the pandas objects themselves.
        entries = load_index(state["entries"]) if "entries" in state else None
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

    def __repr__(self) -> str:
        title = f"Cluster bootstrap, {len(self.distribution):,} resamples"
        return f"{title}\n{self.summary_frame()}"


def _detached(table: Any) -> Any:
    """Copy a Series or DataFrame with its labels, whose names can be changed too."""
    for axis, labels in enumerate(table.axes):
        table = table.set_axis(labels.copy(), axis=axis)
    return table.copy()


def resampling_groups(sample: Sample) -> Array:
    """Group the clusters by stratum and pattern of occasions, pooling rare patterns."""
    patterns = np.column_stack([sample.stratum, np.packbits(sample.seen, axis=1)])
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


@dataclass(frozen=True)
class _Resampler:
    """Draws one resample, fits it, and evaluates the user's function on it."""

    fitted: FittedModel
    group: Array  # of each cluster
    entropy: int
    evaluate: Callable[[FittedModel], Any]

    def _counts(self, number: int) -> Array:
        """Draw n - 1 of the n clusters of each group; count each cluster's draws."""
        sizes = np.bincount(self.group)
        group_of_draw = np.arange(len(sizes)).repeat(sizes - 1)
        place = stream(self.entropy, number).integers(sizes[group_of_draw])
        by_group = np.argsort(self.group, kind="stable")
        starts = sizes.cumsum() - sizes
        drawn = by_group[starts[group_of_draw] + place]
        return np.bincount(drawn, minlength=len(self.group))

    def _sample(self, counts: Array) -> Sample:
        """Make a new cluster of each draw, weighted by n / (n - 1) (Rao and Wu)."""
        sample = self.fitted.fit.sample
        sizes = np.bincount(self.group)
        repeats = counts[sample.cluster]
        rows = np.arange(sample.nobs).repeat(repeats)
        copy = np.arange(len(rows)) - (repeats.cumsum() - repeats)[rows]
        cluster = sample.cluster[rows]
        return Sample.build(
            sample.y[rows],
            sample.time[rows],
            (counts.cumsum() - counts)[cluster] + copy,
            sample.n_occasions,
            weight=sample.weight[rows] * (sizes / (sizes - 1))[self.group[cluster]],
            stratum=sample.stratum[cluster],
        )

    def __call__(self, number: int) -> pd.Series | None:
        spec = self.fitted.spec
        sample = self._sample(self._counts(number))
        if not sample.sizes.all():
            return None
        design = spec.design.on(sample)
        beta = fit_or_limit(design.rule, design.totals(sample), self.fitted.fit.beta)
        if np.isnan(beta[0, 0]):
            return None
        about = replace(spec.panel.about, clusters=range(sample.n_clusters))
        panel = PanelData(sample, about, sample.unsort(sample.weight))
        spec = replace(spec, panel=panel, design=design)
        fit = Fit(sample, design, beta)
        return _flatten(self.evaluate(FittedModel(spec, fit, self.fitted.cov_type)))


def _flatten(value: Any) -> pd.Series:
    try:
        if isinstance(value, pd.DataFrame):
            index = pd.MultiIndex.from_product([value.index, value.columns])
            return pd.Series(value.to_numpy(dtype=float).ravel(), index)
        if isinstance(value, pd.Series | dict):
            return pd.Series(value, dtype=float)
        return pd.Series(np.asarray(value).astype(float, casting="same_kind").ravel())
    except (TypeError, ValueError) as error:
        raise InputTypeError(
            "The function to bootstrap must return a number, or an array, Series or "
            f"DataFrame of numbers, not {value!r:.60}."
        ) from error


def bootstrap(
    fitted: FittedModel,
    evaluate: Callable[[FittedModel], Any],
    n_resamples: int,
    rng: Seed,
    n_jobs: int | None,
    progress: Progress,
) -> BootstrapResults:
    """Evaluate a function on the fit and on the fits of resampled panels."""
    n_resamples = check_count(n_resamples, "n_resamples", 2)
    fit = fitted.fit
    estimate = _flatten(evaluate(fitted)).rename("estimate")
    if estimate.isna().any() or estimate.empty:
        raise InputError(
            "The function to bootstrap returned NaN or nothing on the data themselves. "
            "Make it return numbers."
        )
    if fit.sample.seen.sum(axis=0).min() < 2:
        raise InputError(
            "An occasion has only one cluster, so resampling cannot show how it "
            "varies. Leave that occasion out."
        )
    check_cells(n_resamples * len(estimate), "The bootstrap", "Lower n_resamples.")
    values = np.full((n_resamples, len(estimate)), np.nan)

    def store(number: int, value: pd.Series | None) -> int:
        if value is not None:
            if not value.index.equals(estimate.index):
                raise InputError(
                    "The function to bootstrap must return the same entries for every "
                    "resample. Those that belong to single rows cannot be resampled."
                )
            values[number] = value
        return 1

    group = resampling_groups(fit.sample)
    run_tasks(
        _Resampler(fitted, group, draw_entropy(rng), evaluate),
        range(n_resamples),
        store,
        total=n_resamples,
        unit="resamples",
        n_jobs=n_jobs,
        progress=progress,
    )
    results = BootstrapResults(estimate, pd.DataFrame(values, columns=estimate.index))
    if results.n_failed:
        warn(
            f"{results.n_failed:,} of {n_resamples:,} resamples gave no value. They "
            "widen the intervals, but the standard errors leave them out."
        )
    return results
