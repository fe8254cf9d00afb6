"""Estimate a monitoring programme's chance of an alarm."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_count
from drmperm._utils.parallel import run_tasks
from drmperm._utils.random import draw_entropy, stream
from drmperm._utils.typing import Progress, Seed
from drmperm.monitoring._looks import AgainstBaseline, AgainstValue
from drmperm.monitoring._programme import read_programme
from drmperm.simulation._plan import RotatingPlan, draw_panel, occasions_of


def monitoring_study(
    plan: RotatingPlan,
    population: Any,
    measure: Any,
    *,
    baseline: Any = None,
    value: Any = None,
    relative: bool = False,
    alternative: str | None = None,
    window: int = 1,
    horizon: int | None = None,
    alpha: float = 0.05,
    n_repetitions: int = 1000,
    n_resamples: int = 2399,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: Progress = "auto",
) -> pd.DataFrame:
    """Simulate programmes, monitor each, and count those with an alarm by each look.

    Parameters
    ----------
    plan : RotatingPlan
        Who is sampled when, on the baseline's occasions too.
    population : Population or callable
        As for ``power_study``.
    measure : Measure, str, list or dict
        What is watched. No model is fitted, so ``"el"`` cannot serve.
    baseline : int or list, optional
        Its occasions, counting from 0.
    value, relative, alternative, window
        As for ``monitor``.
    horizon : int, optional
        The number of looks planned. By default, those that the plan has.
    alpha : float
        The chance of any false alarm.
    n_repetitions : int
        The number of programmes.
    n_resamples : int
        The number of permutations of each look.
    rng : int or Generator, optional
        The seed. One seed gives one result for any ``n_jobs``.
    n_jobs : int
        The number of joblib workers; -1 for all cores.
    progress : bool or "auto"
        Whether to show a bar; by default, for long runs that someone watches.

    Returns
    -------
    DataFrame
        A row for each ``look``, from 1. Columns ``occasion``; ``alarm_rate``, the share
        of programmes with an alarm then or earlier; and its ``std_err``.

    Examples
    --------
    >>> from drmperm.simulation import NormalPopulation, RotatingPlan, monitoring_study
    >>> plan, fall = RotatingPlan(n_occasions=3), NormalPopulation([8, 8, 5])
    >>> study = monitoring_study(plan, fall, "mean", baseline=0, n_repetitions=5, rng=1)
    >>> study.alarm_rate.tolist()
    [0.0, 1.0]
    """
    occasions = occasions_of(plan)
    most = len(occasions) if horizon is None else horizon
    programme = read_programme(occasions, baseline, most, window, relative, alpha)
    if horizon is None:
        programme = replace(programme, horizon=len(programme.looks))
    value, alternative = programme.hypothesis(value, alternative)
    looks_class = AgainstBaseline if programme.baseline else AgainstValue
    n_resamples = check_count(n_resamples, "n_resamples")
    count = check_count(n_repetitions, "n_repetitions")
    entropy = draw_entropy(rng)
    n_looks = len(programme.looks)

    def first_alarm(number: int) -> int:
        """Return the first look with an alarm in one programme; n_looks if none."""
        generator = stream(entropy, number)
        looks = looks_class(
            programme,
            draw_panel(plan, population, generator),
            None,
            measure,
            value,
            alternative,
            None,
            0.5,
            n_resamples,
            draw_entropy(generator),
            described=False,
        )
        for look in range(n_looks):
            results = looks.take(look)[0].values()
            if any(result.pvalue <= looks.threshold for result in results):
                return look
        return n_looks

    first_alarms = np.zeros(n_looks + 1)

    def store(_: int, look: int) -> int:
        first_alarms[look] += 1
        return 1

    run_tasks(
        first_alarm,
        range(count),
        store,
        total=count,
        unit="programmes",
        n_jobs=n_jobs,
        progress=progress,
    )
    rates = first_alarms[:-1].cumsum() / count
    return pd.DataFrame(
        {
            "occasion": programme.looks,
            "alarm_rate": rates,
            "std_err": np.sqrt(rates * (1 - rates) / count),
        },
        pd.RangeIndex(1, n_looks + 1, name="look"),
    )
