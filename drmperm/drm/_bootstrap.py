"""A bootstrap of whole clusters that keeps the rotation of the panel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from drmperm._checks import check_cells, check_count, check_level, warn
from drmperm._parallel import run_tasks
from drmperm._random import draw_entropy, stream
from drmperm._typing import Array, Progress, Seed
from drmperm.data._panel import Panel
from drmperm.data._sample import Sample
from drmperm.drm._fit import Fit
from drmperm.drm._solver import newton
from drmperm.drm._specification import Specification
from drmperm.exceptions import InputError, InputTypeError

_RARE = 3


class BootstrapResults:
    """The bootstrap distribution of a function of the results.

    Attributes
    ----------
    estimate : Series
        The function's value on the data, with an entry for each number in it.
    distribution : DataFrame
        Its value on each resample; a row is NaN where the fit or function failed.
    """

    def __init__(self, estimate: pd.Series, distribution: pd.DataFrame) -> None:
        self.estimate, self.distribution = estimate, distribution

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
    spec: Specification
    beta: Array
    group: Array
    entropy: int
    evaluate: Callable[[Specification, Fit], Any]

    def draw(self, number: int) -> Sample:
        """Draw n - 1 of the n clusters of each group, and weight them n / (n - 1)."""
        sample, sizes = self.spec.panel._sample, np.bincount(self.group)
        slot = np.arange(len(sizes)).repeat(sizes - 1)
        place = stream(self.entropy, number).integers(sizes[slot])
        drawn = np.argsort(self.group, kind="stable")[
            (sizes.cumsum() - sizes)[slot] + place
        ]
        counts = np.bincount(drawn, minlength=sample.n_clusters)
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
        sample = self.draw(number)
        if not sample.sizes.all():
            return None
        design = self.spec.design.on(sample)
        found = newton(design.rule, design.totals(sample), self.beta)
        if not found.converged[0]:
            return None
        about = replace(self.spec.panel._about, clusters=range(sample.n_clusters))
        panel = Panel._of(sample, about, sample.unsort(sample.weight))
        spec = replace(self.spec, panel=panel, design=design)
        return _flatten(self.evaluate(spec, Fit(sample, design, found.x)))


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
    spec: Specification,
    fit: Fit,
    evaluate: Callable[[Specification, Fit], Any],
    n_resamples: int,
    rng: Seed,
    n_jobs: int | None,
    progress: Progress,
) -> BootstrapResults:
    """Evaluate a function on the fit and on the fits of resampled panels."""
    n_resamples = check_count(n_resamples, "n_resamples", 2)
    estimate = _flatten(evaluate(spec, fit)).rename("estimate")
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
        _Resampler(spec, fit.beta, group, draw_entropy(rng), evaluate),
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
