"""Quantiles of rounded values: ``Quantile(q, width=h)`` beside the exact quantile.

Run from the checkout:  python -m benchmarks.rounding [section ...]
Each setting has 1,000 repetitions. Tests are two-sided at 5%, with 199 permutations.
"""

from functools import partial

import numpy as np
from scipy import optimize, stats

import drmperm as dp
from benchmarks import panels
from benchmarks.study import cost, repeat, require, run_sections
from drmperm.estimates._results import unwrap_estimates
from drmperm.measures import Quantile
from drmperm.simulation import NormalPopulation, RotatingPlan

REPETITIONS = 1000
LEVELS = (0.05, 0.5, 0.9)
SIGMA = np.array([4.0, 3.0, 8.0])
SD = float(np.linalg.norm(SIGMA))
# Real responses that were recorded in whole units, with the unit of their largest ties.
ROUNDED = {
    "nlswork hours": 5,
    "PSID7682 weeks": 2,
    "PSID7682 wage": 50,
    "wagepan hours": 260,
    "rwm5yr hhninc": 0.5,
    "rwm5yr docvis": 1,
}
# Real responses with few ties, which can be rounded on purpose.
UNROUNDED = ("nlswork wage", "wagepan wage", "airfare fare")
N_REAL = 200


def mills(rng, means=50, n_occasions=2):
    """Draw 36 clusters of 10, of which 6 are replaced on each occasion."""
    plan = RotatingPlan(n_occasions, 36, 6, 10)
    return plan.sample(NormalPopulation(means, SIGMA), rng=rng)


def rounded(y, width):
    return (y / width).round() * width


def rejects(data, y, measures, rng):
    test = dp.RotatingPermutationTest(dp.Panel(y, data.time, data.cluster), measures)
    return test.run(199, rng=rng).pvalues.to_numpy() <= 0.05


def interpolated(values, masses, q, width):
    """Return a population's quantile of spread values, by its definition."""

    def miss(x):
        return masses @ np.clip((x - values) / width + 0.5, 0, 1) / masses.sum() - q

    return optimize.brentq(miss, values.min() - width, values.max() + width, xtol=1e-12)


def of_rounded_normal(mean, sd, q, width):
    values = width * np.arange(-60 // width, 200 // width)
    masses = np.diff(
        stats.norm.cdf([values - width / 2, values + width / 2], mean, sd), axis=0
    )
    return interpolated(values, masses[0], q, width)


def of_real(data, q, width):
    """Return that quantile on each occasion of a real panel."""
    by_time = data.groupby("time").y
    return by_time.apply(
        lambda y: interpolated(y.to_numpy(), np.ones(len(y)), q, width)
    )


def last_pair(name):
    data = panels.last(name, 2)
    return data.assign(time=1 * (data.time == data.time.max()))


def power_once(draw, falls, widths, rng):
    data, found = draw(rng), {}
    for q, fall in zip(LEVELS, falls, strict=True):
        y = data.y - fall * data.time
        (found[q, "unrounded"],) = rejects(data, y, Quantile(q), rng)
        for name, width in widths.items():
            both = [Quantile(q), Quantile(q, width=width)]
            exact, spread = rejects(data, rounded(y, width), both, rng)
            found |= {(q, f"{name}, exact"): exact, (q, f"{name}, width"): spread}
    return found


def power(n_jobs):
    """A fall that the unrounded test detects about half of the time."""
    settings = {"36 mills": (mills, [3.6, 2.5, 3.2], SD)}
    for name in UNROUNDED:
        data = last_pair(name).assign(y=lambda d: np.log(d.y))
        draw = panels.sampler(data, N_REAL)
        everyone = dp.Panel(data.y, data.time, data.cluster)
        change = dp.estimate(everyone, Quantile(LEVELS)).change()
        errors = change.bse * np.sqrt(everyone.n_clusters / N_REAL)
        settings[f"log {name}"] = (
            draw,
            (change.params + 2 * errors).tolist(),
            data.y.std(),
        )
    for name, (draw, falls, sd) in settings.items():
        widths = {"SD/2": sd / 2, "SD/5": sd / 5}
        once = partial(power_once, draw, falls, widths)
        found = repeat(once, name, REPETITIONS, n_jobs).mean()
        for q in LEVELS:
            row = {
                column: rate for (level, column), rate in found.items() if level == q
            }
            for width in widths:
                loss = row["unrounded"] - row[f"{width}, width"]
                require(loss <= 0.08, f"power lost, {name}, {q}, {width}", loss)
            yield (name, q), row


def other_spread(factor, q, width):
    """Return a draw whose later occasion has another SD, and the same quantile."""
    wanted = of_rounded_normal(50, SD, q, width)
    mean = optimize.brentq(
        lambda mean: of_rounded_normal(mean, factor * SD, q, width) - wanted, 20, 80
    )

    def draw(rng):
        data = mills(rng)
        y = data.y.mask(data.time == 1, mean + factor * (data.y - 50))
        return data.assign(y=rounded(y, width))

    return draw


def equal_quantile(n_jobs):
    """Type I error when the quantile is equal and the rest has changed."""
    settings = {
        (f"36 mills, SD x {factor}, width {width}", q): (
            other_spread(factor, q, width),
            width,
        )
        for factor in (0.5, 1, 2)
        for width in (1, 5)
        for q in LEVELS
    }
    for name, width in ROUNDED.items():
        for q in LEVELS:
            data = last_pair(name)
            change = np.diff(of_real(data, q, width)).item()
            equal = data.assign(y=data.y - change * data.time)
            settings[name, q] = panels.sampler(equal, N_REAL), width
    rates = {}
    for (name, q), (draw, width) in settings.items():

        def once(rng, draw=draw, measure=Quantile(q, width=width)):  # noqa: B008
            data = draw(rng)
            return {"rejected": rejects(data, data.y, measure, rng).item()}

        rates[name, q] = repeat(once, (name, q), REPETITIONS, n_jobs).rejected.mean()
        require(rates[name, q] <= 0.09, f"type I error, {name}, {q}", rates[name, q])
    for name in dict.fromkeys(name for name, _ in rates):
        yield name, {q: rates[name, q] for q in LEVELS}
    average = np.mean(list(rates.values()))
    require(average <= 0.065, "the average type I error", average)
    yield (
        "average",
        {q: np.mean([r for k, r in rates.items() if k[1] == q]) for q in LEVELS},
    )


def deflated_once(share, n, rng):
    time = np.repeat([0, 1], n)
    prices = 1 + 0.02 * time
    wages = rng.lognormal(np.log(680), 0.8, len(time)) * prices
    reported = np.where(rng.random(len(time)) < share, rounded(wages, 100), wages)
    panel = dp.Panel(reported / prices, time)
    measures = [Quantile(LEVELS), Quantile(LEVELS, width=100)]
    found = {
        "estimate": dp.estimate(panel, measures).change().pvalues,
        "test": dp.RotatingPermutationTest(panel, measures).run(199, rng=rng).pvalues,
    }
    kinds = [(kind, q) for kind in ("exact", "width") for q in LEVELS]
    return {
        (q, f"{how}, {kind}"): pvalue <= 0.05
        for how, pvalues in found.items()
        for (kind, q), pvalue in zip(kinds, pvalues, strict=True)
    }


def deflated(n_jobs):
    """Type I error for constant real wages in hundreds, after inflation of 2%."""
    for share in (1.0, 0.6):
        once = partial(deflated_once, share, 4000)
        found = repeat(once, ("deflated", share), REPETITIONS, n_jobs).mean()
        for q in LEVELS:
            row = {
                column: rate for (level, column), rate in found.items() if level == q
            }
            worst = max(row["estimate, width"], row["test, width"])
            require(worst <= 0.08, f"deflated, {share}, {q}", worst)
            yield (f"{share:.0%} rounded", q), row


def coverage_once(draw, truth, width, rng):
    """``truth`` has a row for each level, and a column for each occasion."""
    data = draw(rng)
    levels = dp.estimate(
        dp.Panel(data.y, data.time, data.cluster), Quantile(LEVELS, width=width)
    )
    times = np.unique(data.time)
    last = np.arange(1, len(LEVELS) + 1) * len(times) - 1
    found = {}
    for name, limits, true in (
        # conf_int would also find the slow p-value of each level against 0.
        ("level", unwrap_estimates(levels).bare_limits(0.05)[last], truth[:, -1]),
        ("change", levels.change().conf_int(), truth[:, -1] - truth[:, -2]),
        ("trend", levels.trend().conf_int(), np.polyfit(times, truth.T, 1)[0]),
    ):
        for q, (low, high), value in zip(LEVELS, np.array(limits), true, strict=True):
            found[q, name] = low <= value <= high
            found[q, f"{name}'s width"] = (high - low) / width
    return found


def coverage(n_jobs):
    """Coverage of 95% intervals, and their median width in percent of the rounding.

    A trend has 24 occasions for the mills, and up to 5 for the real panels.
    """
    means = 50 - 0.2 * np.arange(24)
    settings = {}
    for width in (1, 5):

        def draw(rng, width=width):
            data = mills(rng, means, 24)
            return data.assign(y=rounded(data.y, width))

        truth = [[of_rounded_normal(m, SD, q, width) for m in means] for q in LEVELS]
        settings[f"36 mills, width {width}"] = draw, np.array(truth), width
    for name, width in ROUNDED.items():
        data = panels.last(name, 5)
        truth = np.array([of_real(data, q, width) for q in LEVELS])
        settings[name] = panels.sampler(data, 2 * N_REAL), truth, width
    for name, setting in settings.items():
        found = repeat(partial(coverage_once, *setting), name, REPETITIONS, n_jobs)
        for q in LEVELS:
            row = {k: found[q, k].mean() for k in ("level", "change", "trend")}
            for kind, covered in row.items():
                require(
                    0.92 <= covered <= 0.98, f"coverage, {name}, {q}, {kind}", covered
                )
            yield (
                (name, q),
                row | {f"{k}'s width": found[q, f"{k}'s width"].median() for k in row},
            )


def speed(n_jobs):
    """The time of a pair's test with a width, in percent of the exact quantile's."""
    for size in (10, 100, 1000):
        data = RotatingPlan(2, 300, 50, size).sample(NormalPopulation(50, SIGMA), rng=0)
        for name, y in (("rounded", data.y.round()), ("not rounded", data.y)):
            panel = dp.Panel(y, data.time, data.cluster)
            tests = (
                dp.RotatingPermutationTest(panel, Quantile(0.5, width=h))
                for h in (None, 1)
            )
            exact, spread = (cost(partial(test.run, rng=1)) for test in tests)
            require(spread <= 1.5 * exact, f"speed, {len(data)} rows, {name}")
            yield (len(data), name), {"time": spread / exact}


if __name__ == "__main__":
    run_sections(__doc__, power, equal_quantile, deflated, coverage, speed)
