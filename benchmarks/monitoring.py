"""Margins and monitoring, on 36 mills of 10 with 6 replaced a year.

Run from the checkout:  python -m benchmarks.monitoring [section ...]
Each setting has 1,000 repetitions.
"""

from functools import partial

import numpy as np
from scipy import signal, stats

import drmperm as dp
from benchmarks.study import repeat, require, run_sections, seed_of
from drmperm.measures import (
    Gini,
    Mean,
    PovertyRate,
    Quantile,
    QuantileRatio,
    ShareBelow,
    Std,
    Total,
)
from drmperm.simulation import Population, RotatingPlan, monitoring_study

REPETITIONS = 1000
# For the power that stands beside a type I error.
FEWER = 200
SIGMA = np.array([4.0, 3.0, 8.0])
SD = float(np.linalg.norm(SIGMA))
RHO = 0.7
FALL = 0.075
FIFTH = Quantile(0.05)
MEASURES = {
    "5th percentile": FIFTH,
    "median": Quantile(0.5),
    "5th, whole units": Quantile(0.05, width=1),
    "mean": Mean(),
    "total": Total(),
    "SD": Std(),
    "Gini": Gini(),
    "share below 40": ShareBelow(40),
    "poverty rate": PovertyRate(0.8),
    "P90/P10": QuantileRatio(0.9, 0.1),
}


class Strengths(Population):
    """Normal or lognormal strengths, whose mills' effects last or fade as AR(1)."""

    def __init__(self, shape, effects, factors=1.0):
        self.shape, self.effects, self.factors = shape, effects, factors

    def of_scores(self, scores):
        return 50 + SD * scores if self.shape == "normal" else 48 * np.exp(0.3 * scores)

    def sample(self, time, cluster, rng):
        shocks = rng.standard_normal((cluster.max() + 1, time.max() + 1))
        if self.effects == "lasting":
            mills = SIGMA[0] * rng.standard_normal((len(shocks), 1)) + SIGMA[1] * shocks
        else:
            shocks[:, 1:] *= np.sqrt(1 - RHO**2)
            mills = np.hypot(*SIGMA[:2]) * signal.lfilter([1], [1, -RHO], shocks)
        scores = (mills[cluster, time] + SIGMA[2] * rng.standard_normal(len(time))) / SD
        return self.of_scores(scores) * np.resize(self.factors, time.max() + 1)[time]

    @property
    def fifth(self):
        return self.of_scores(stats.norm.ppf(0.05))


POPULATIONS = {
    f"{shape}, {effects}": Strengths(shape, effects)
    for shape in ("normal", "skewed")
    for effects in ("lasting", "AR(1)")
}
# Neither is the change that the test takes out, so neither makes it exact.
CHANGES = {
    "rescaled": (lambda y: (1 - FALL) * y, False),
    "shifted, relative": (lambda y: y - 50 * FALL, True),
}


def recorded(y, name):
    return np.round(y) if "whole units" in name else y


def true_changes(population, change, relative):
    """Return each measure's change, from 200,000 evenly spaced ranks."""
    count = 200_000
    y = population.of_scores(stats.norm.ppf((np.arange(count) + 0.5) / count))
    y, time = np.r_[y, change(y)], np.repeat([0, 1], count)
    truths = {}
    for name, measure in MEASURES.items():
        panel = dp.Panel(recorded(y, name), time, weights=np.full(len(y), 360 / count))
        before, after = dp.estimate(panel, measure).params
        truths[name] = (after - before) / (before if relative else 1)
    return truths


def margin_once(population, change, relative, values, rng):
    """Return whether each measure's test rejects its value, on each side."""
    data = RotatingPlan(2, 36, 6, 10).sample(population, rng=rng)
    y = data.y.mask(data.time == 1, change(data.y))
    panels = {
        name: dp.Panel(recorded(y, name), data.time, data.cluster)
        for name in ("", "whole units")
    }
    found = {}
    for name, measure in MEASURES.items():
        panel = panels["whole units" * ("whole units" in name)]
        test = dp.RotatingPermutationTest(
            panel, measure, value=values[name], relative=relative
        )
        result = test.run(199, rng=rng)
        # A two-sided p-value is twice the smaller one-sided one.
        is_rejected = result.pvalues.item() <= 0.1
        rose = result.statistics.item() > result.null_distribution.median().item()
        found[name, "less"] = is_rejected and not rose
        found[name, "greater"] = is_rejected and rose
    return found


def margin(n_jobs):
    """One-sided type I error at the true change, and the power against no change."""
    for kind, (change, relative) in CHANGES.items():
        for name, population in POPULATIONS.items():
            truths = true_changes(population, change, relative)
            once = partial(margin_once, population, change, relative)
            setting, zeros = ("margin", kind, name), dict.fromkeys(MEASURES, 0)
            rates = repeat(partial(once, truths), setting, REPETITIONS, n_jobs).mean()
            power = repeat(partial(once, zeros), setting, FEWER, n_jobs).mean()
            for measure, truth in truths.items():
                row = {side: rates[measure, side] for side in ("less", "greater")}
                worst = max(row.values())
                require(worst <= 0.075, f"margin, {kind}, {name}, {measure}", worst)
                if abs(truth) > 1e-6:
                    row["power"] = power[measure, "less" if truth < 0 else "greater"]
                yield f"{kind}; {name}; {measure}", row


def alarms(name, population, n_jobs, n_mills=36, count=REPETITIONS, **options):
    """Return the chance of an alarm by each of 12 looks for a low 5th percentile."""
    plan = RotatingPlan(
        12 + len(options.get("baseline", ())), n_mills, n_mills // 6, 10
    )
    return monitoring_study(
        plan,
        population,
        FIFTH,
        alternative="less",
        n_repetitions=count,
        rng=seed_of("alarms", name, n_mills, options),
        n_jobs=n_jobs,
        progress=False,
        **options,
    ).alarm_rate


def false_alarms(n_jobs):
    """Any alarm in 12 looks: at the null value, and after a lasting fall of 7.5%."""
    baseline = {"baseline": [0, 1, 2]}
    for name, null in POPULATIONS.items():
        programmes = {
            "baseline": (baseline, [1] * 3),
            "design value": ({"value": float(null.fifth)}, []),
        }
        for kind, (options, first) in programmes.items():
            fall = Strengths(null.shape, null.effects, first + [1 - FALL] * 12)
            row = {"no change": alarms(name, null, n_jobs, **options)[12]}
            row["fall"] = alarms(f"{name}, fall", fall, n_jobs, 36, FEWER, **options)[
                12
            ]
            require(row["no change"] <= 0.06, f"false alarms, {name}, {kind}")
            yield f"{name}; {kind}", row


def mills(n_jobs):
    """An alarm by a look, after a lasting fall of 7.5%: normal, lasting effects."""
    fall = Strengths("normal", "lasting", [1] * 3 + [1 - FALL] * 12)
    for count in (36, 72, 144):
        rates = alarms("normal, lasting, fall", fall, n_jobs, count, baseline=[0, 1, 2])
        require(rates[12] >= 0.42, f"alarms after a fall, {count} mills", rates[12])
        yield f"{count} mills", rates[[1, 3, 6, 12]]


if __name__ == "__main__":
    run_sections(__doc__, margin, false_alarms, mills)
