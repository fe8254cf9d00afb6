"""Quantiles of rounded values, with no option given.

Run from the checkout:  python -m benchmarks.rounding [section ...]
Each setting has 1,000 repetitions. Tests are two-sided at 5%, with 199 permutations.
"""

from functools import partial
from itertools import product

import numpy as np
from scipy import optimize, stats

import drmperm as dp
from benchmarks import panels
from benchmarks.study import repeat, require, run_sections
from drmperm.measures import Quantile
from drmperm.simulation import NormalPopulation, RotatingPlan

REPETITIONS = 1000
LEVELS = (0.05, 0.5, 0.9)
SIGMA = np.array([4.0, 3.0, 8.0])
SD = float(np.linalg.norm(SIGMA))
# Real responses with few ties, whose logs are rounded on purpose; and ones that came
# rounded. The rule for the width was set on none of them.
UNROUNDED = ("nlswork wage", "wagepan wage", "airfare fare")
ROUNDED = ("PSID7682 wage", "rwm5yr hhninc", "LaborSupply lnhr")
N_REAL = 200
# The units of rounding, in SDs.
UNITS = {"SD/2": 0.5, "SD/5": 0.2, "SD/20": 0.05}


def mills(rng, means=50, n_occasions=2):
    """Draw 36 clusters of 10, of which 6 are replaced on each occasion."""
    plan = RotatingPlan(n_occasions, 36, 6, 10)
    return plan.sample(NormalPopulation(means, SIGMA), rng=rng)


def rounded(y, unit):
    return (y / unit).round() * unit if unit else y


def panel(data, unit=0):
    return dp.Panel(rounded(data.y, unit), data.time, data.cluster)


def rejects(data, q, rng):
    return (
        dp.RotatingPermutationTest(data, q=q).run(199, rng=rng).pvalues.item() <= 0.05
    )


def logs(name, count=2):
    data = panels.last(name, count)
    return data.assign(
        time=np.unique(data.time, return_inverse=True)[1], y=np.log(data.y)
    )


def quantiles(data, q, width=0):
    """Return a population's quantile on each occasion, by its definition."""

    def of(y):
        if not width:
            return np.quantile(y, q, method="inverted_cdf")

        def miss(x):
            return np.clip((x - y) / width + 0.5, 0, 1).mean() - q

        return optimize.brentq(miss, y.min() - width, y.max() + width, xtol=1e-12)

    return np.array([of(y.to_numpy()) for _, y in data.groupby("time").y])


def power_once(draw, falls, sd, rng):
    data, found = draw(rng), {}
    for q, fall in zip(LEVELS, falls, strict=True):
        fallen = data.assign(y=data.y - fall * data.time)
        for name, unit in ({"unrounded": 0} | UNITS).items():
            found[q, name] = rejects(panel(fallen, unit * sd), q, rng)
    return found


def power(n_jobs):
    """Power for a fall that the unrounded test detects about half of the time."""
    settings = {"36 mills": (mills, [3.6, 2.5, 3.2], SD)}
    for name in UNROUNDED:
        data = logs(name)
        change = dp.estimate(panel(data), Quantile(LEVELS, width=0)).change()
        errors = change.bse * np.sqrt(data.cluster.nunique() / N_REAL)
        falls = (change.params + 2 * errors).tolist()
        settings[name] = panels.sampler(data, N_REAL), falls, data.y.std()
    rows = []
    for name, setting in settings.items():
        found = repeat(partial(power_once, *setting), name, REPETITIONS, n_jobs).mean()
        for q in LEVELS:
            rows.append({key: found[q, key] for key in ("unrounded", *UNITS)})
            yield (name, q), rows[-1]
    average = {key: np.mean([row[key] for row in rows]) for key in rows[0]}
    for key in UNITS:
        loss = average["unrounded"] - average[key]
        require(loss <= 0.05, f"power lost, {key}", loss)
    yield ("average", ""), average


def other_spread(factor, q, rng):
    """Draw mills whose later occasion has another SD, and the same quantile."""
    data, quantile = mills(rng), 50 + SD * stats.norm.ppf(q)
    return data.assign(
        y=data.y.mask(data.time == 1, quantile + factor * (data.y - quantile))
    )


def equal_once(draw, q, sd, rng):
    data = draw(rng)
    units = {"as it is": 0} | ({"SD/2": 0.5, "SD/5": 0.2} if sd else {})
    return {
        name: rejects(panel(data, unit * sd), q, rng) for name, unit in units.items()
    }


def equal_quantile(n_jobs):
    """Type I error when the quantile is equal and the rest has changed."""
    settings = {
        (f"36 mills, SD x {factor}", q): (partial(other_spread, factor, q), q, SD)
        for factor, q in product((0.7, 2), LEVELS)
    }
    for name, q in product(UNROUNDED + ROUNDED, LEVELS):
        data = logs(name) if name in UNROUNDED else panels.last(name, 2)
        is_later = data.time == data.time.max()
        # Values that came rounded are equal in the quantile that a sample estimates.
        width = 0 if name in UNROUNDED else usual_width(data, q, name)
        equal = data.assign(
            y=data.y - np.diff(quantiles(data, q, width)).item() * is_later
        )
        sd = data.y.std() * (name in UNROUNDED)
        settings[name, q] = panels.sampler(equal, N_REAL), q, sd
    rates = []
    for key, setting in settings.items():
        found = repeat(partial(equal_once, *setting), key, REPETITIONS, n_jobs).mean()
        rates += found.tolist()
        yield key, found
    require(np.mean(rates) <= 0.065, "the average type I error", np.mean(rates))
    yield ("average", ""), {"as it is": np.mean(rates)}


def widths_of(estimates):
    """Return each measure's width."""
    return estimates._widths[:: len(estimates.params) // len(LEVELS), 0]


def usual_width(data, q, name):
    draw = panels.sampler(data, N_REAL)

    def once(rng):
        return widths_of(dp.estimate(panel(draw(rng)), Quantile(LEVELS)))

    return repeat(once, ("width", name), 51, 1).median()[LEVELS.index(q)]


def pay(count, units, share, months, rng):
    """Draw two years of constant real pay, while prices rise by 4% a year.

    ``share`` of the rows are rounded, in nominal terms, to one of the ``units``. The
    price index is that of a period of so many ``months``.
    """
    month = rng.integers(24, size=count)
    prices = 1.04 ** (month // months * months / 12)
    nominal = rng.lognormal(np.log(22), 0.5, count) * prices
    unit = np.where(rng.random(count) < share, rng.choice(units, count), 0.01)
    return dp.Panel(
        np.maximum((nominal / unit).round(), 1) * unit / prices, month // 12
    )


def deflated_once(setting, rng):
    change = dp.estimate(pay(*setting, rng), Quantile(LEVELS)).change().summary_frame()
    widths = (change.ci_upper - change.ci_lower) / (
        22 * np.exp(0.5 * stats.norm.ppf(LEVELS))
    )
    return dict(zip(LEVELS, change.pvalue <= 0.05, strict=True)) | {"width": widths[1]}


def deflated(n_jobs):
    """False changes in constant real pay, and the width of the median's interval."""
    rates = {}
    kinds = list(product(((1,), (1, 2, 5)), (1, 1 / 3)))
    sizes = {500: kinds, 5000: kinds, 100_000: [kinds[0], kinds[-1]]}
    for setting in [(n, *k, m) for n in sizes for k in sizes[n] for m in (12, 3, 1)]:
        found = repeat(partial(deflated_once, setting), setting, REPETITIONS, n_jobs)
        count, units, share, months = setting
        key = count, "/".join(map(str, units)), f"{share:.0%}", months
        rates |= {(*key, q): found[q].mean() for q in LEVELS}
        yield key, {q: rates[*key, q] for q in LEVELS} | {"width": found.width.median()}
    average = np.mean(list(rates.values()))
    require(average <= 0.07, "false changes in real pay", average)
    yield (
        ("average", "", "", ""),
        {q: np.mean([r for k, r in rates.items() if k[-1] == q]) for q in LEVELS},
    )
    print(
        "The worst:",
        *max(rates.items(), key=lambda item: item[1]),
        "The average:",
        average,
    )


def coverage_once(draw, truth, before, unit, sd, rng):
    """``truth(q, width)`` gives the quantile on each occasion."""
    data = draw(rng)
    levels = dp.estimate(panel(data, unit), Quantile(LEVELS))
    true = np.array(list(map(truth, LEVELS, widths_of(levels))))
    last = np.arange(1, len(LEVELS) + 1) * true.shape[1] - 1
    found = {}
    for name, estimates, rows, wanted in (
        ("before", levels, last, before),
        ("level", levels, last, true[:, -1]),
        ("change", levels.change(), ..., true[:, -1] - true[:, -2]),
        ("trend", levels.trend(), ..., np.polyfit(np.unique(data.time), true.T, 1)[0]),
    ):
        # conf_int would also find each p-value.
        limits = estimates._bare_limits(0.05)[rows]
        for q, (low, high), value in zip(LEVELS, limits, wanted, strict=True):
            found[q, name] = np.nan if np.isnan(low) else 1.0 * (low <= value <= high)
            found[q, f"{name}'s width"] = (high - low) / sd
    return found


def coverage(n_jobs):
    """Coverage of 95% intervals, and their median width in percent of an SD.

    For the mills, the truth is the quantile before rounding. For real panels it is the
    rounded population's, at the width that the sample chose; "before" says how often
    the level's interval covers the other. A trend has 12 occasions, or up to 5.
    """
    means = 50 - 0.2 * np.arange(12)
    draw = partial(mills, means=means, n_occasions=12)
    before = means[-1] + SD * stats.norm.ppf(LEVELS)
    units = {"unrounded": 0, "SD/5": 0.2, "SD/2": 0.5}
    settings = {
        ("36 mills", label): (
            draw,
            lambda q, _: means + SD * stats.norm.ppf(q),
            before,
            unit * SD,
            SD,
        )
        for label, unit in units.items()
    }
    for name in UNROUNDED + ROUNDED:
        data = logs(name, 5) if name in UNROUNDED else panels.last(name, 5)
        draw, sd = panels.sampler(data, 2 * N_REAL), data.y.std()
        before = [quantiles(data, q)[-1] for q in LEVELS]
        for label, unit in (units if name in UNROUNDED else {"as it is": 0}).items():
            truth = Population(data.assign(y=rounded(data.y, unit * sd)))
            settings[name, label] = draw, truth, before, unit * sd, sd
    for key, setting in settings.items():
        found = repeat(partial(coverage_once, *setting), key, REPETITIONS, n_jobs)
        for q in LEVELS:
            row = {k: found[q, k].mean() for k in ("level", "change", "trend")}
            for kind, covered in row.items():
                what = f"coverage, {', '.join(key)}, {q}, {kind}"
                require(0.92 <= covered <= 0.985, what, covered)
            widths = {f"{k}'s width": found[q, f"{k}'s width"].median() for k in row}
            yield (
                (*key, q),
                row
                | widths
                | {
                    "before": found[q, "before"].mean(),
                    "none": found[q, "change"].isna().mean(),
                },
            )


class Population:
    def __init__(self, data):
        self._data = data
        self._known = {}

    def __call__(self, q, width):
        if (q, width) not in self._known:
            self._known[q, width] = quantiles(self._data, q, width)
        return self._known[q, width]


def unrounded(n_jobs):
    """Samples of values with five digits in which a quantile gets a width."""

    def of_clusters(count, size, sigma, rng):
        return RotatingPlan(6, count, count // 6, size).sample(
            NormalPopulation(50, sigma), rng=rng
        )

    def households(rng):  # Each member has the household's income.
        data = of_clusters(300, 1, SIGMA, rng)
        return data.loc[data.index.repeat(rng.integers(1, 7, len(data)))].reset_index()

    def skewed(rng):
        data = mills(rng, n_occasions=6)
        return data.assign(y=np.exp(data.y / SD - 3))

    def bimodal(rng):
        data = of_clusters(120, 20, SIGMA, rng)
        return data.assign(y=data.y + 3 * SD * (rng.random(len(data)) < 0.4))

    settings = {
        "36 mills of 10": partial(mills, n_occasions=6),
        "lognormal": skewed,
        "two modes": bimodal,
        "12 clusters of 200, far apart": partial(of_clusters, 12, 200, [9, 1, 1]),
        "households": households,
    }
    for name, draw in settings.items():

        def once(rng, draw=draw):
            data = draw(rng)
            unit = 10 ** np.floor(np.log10(data.y.abs()) - 4)
            kept = data.assign(y=(data.y / unit).round() * unit)
            return widths_of(dp.estimate(panel(kept), Quantile(LEVELS))) > 0

        rates = repeat(once, name, REPETITIONS, n_jobs).mean()
        require(rates.max() <= 0.01, f"widths without rounding, {name}", rates.max())
        yield name, dict(zip(LEVELS, rates, strict=True))


if __name__ == "__main__":
    run_sections(__doc__, power, equal_quantile, deflated, coverage, unrounded)
