"""Functions of the frame as measures, by their half-samples.

Run from the checkout:  python -m benchmarks.any_estimator [section ...]
Each setting has 1,000 repetitions. Tests are two-sided at 5%, with 199 permutations.
The section `against_r` needs Rscript and the R package survey.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import optimize, stats

import drmperm as dp
from benchmarks import panels
from benchmarks.r_survey import theirs
from benchmarks.study import cost, repeat, require, run_sections, seed_of
from drmperm.measures import Coefficient, Mean, Measure
from drmperm.simulation import RotatingPlan

REPETITIONS = 1000
# The SDs of the strata's, the clusters', the blocks' and the rows' effects.
STRATA, SIGMA = np.array([-1.0, 0.0, 1.0]), np.array([1, 1, 2]) / 6**0.5
SLOPE = 0.5
ESTIMATORS = ("mean", "slope", "fitted 5th", "median slope", "25th, if d = 0")


def fits(rows):
    """Three smooth estimators, and two coefficients of quantile regressions on d.

    For a dummy those are quantiles of its two groups; see ``stand_ins``.
    """
    _, _, y, x, d, _ = rows.to_numpy().T
    d, centred = d > 0, x - x.mean()
    low, high = np.sort(y[~d]), np.sort(y[d])

    def quantile(ascending, q):  # Where the minimum is not unique, its middle.
        place = q * len(ascending)
        return (ascending[int(np.ceil(place)) - 1] + ascending[int(place)]) / 2

    found = (
        y.mean(),
        centred @ y / (centred @ centred),
        y.mean() - 1.645 * y.std(),
        quantile(high, 0.5) - quantile(low, 0.5),
        quantile(low, 0.25),
    )
    return np.array(found)


def truth(has_strata):
    sd, centres = np.hypot(1, SLOPE), STRATA * has_strata
    low = optimize.brentq(lambda y: stats.norm.cdf(y, centres, sd).mean() - 0.25, -9, 9)
    return np.array([0, SLOPE, -1.645 * np.sqrt(sd**2 + centres.var()), 0, low])


def sample(count, has_strata, rng):
    """Draw clusters of 5 rows, of which a sixth (or a quarter of 12) are replaced."""
    plan = RotatingPlan(2, count, count // 18 * 3 or 3, 5)
    data = plan.sample(dp.simulation.NormalPopulation(0, SIGMA), rng=rng)
    stratum = data.cluster % 3 * has_strata
    x = rng.normal(size=len(data))
    y = data.y + SLOPE * x + STRATA[stratum] * has_strata
    data = data.assign(y=y, x=x, d=np.arange(len(y)) % 2, stratum=stratum)
    return pd.DataFrame(data.to_numpy(float), columns=data.columns)


def panel_of(data, response="y"):
    strata = "stratum" if data.stratum.any() else None
    return dp.Panel.from_frame(data, response, "time", "cluster", strata=strata)


def all_fits(rows, true):
    """Return each estimator, and the same after all else has changed."""
    found = fits(rows)
    # These are the estimators of later data that are twice as spread about a truth.
    spread = true + (1 + rows.iat[0, 0]) * (found - true)
    return [*found, *spread]


def once(count, has_strata, rng):
    data, true = sample(count, has_strata, rng), truth(has_strata)
    panel = panel_of(data)
    own = Measure.from_frame(partial(all_fits, true=true))
    pvalues = dp.RotatingPermutationTest(panel, own).run(199, rng=rng).pvalues
    keys = product(("nothing changed", "the rest changed"), ESTIMATORS)
    found = dict(zip(keys, pvalues <= 0.05, strict=True))
    peers = [Mean(), Coefficient("y ~ x", "x")]
    own = Measure.from_frame(fits)
    levels = dp.estimate(panel, [own, *peers])
    for name, estimates, rows, wanted in (
        ("level", levels, slice(1, None, 2), true),
        ("change", levels.change(), slice(None), 0 * true),
    ):
        limits, errors = estimates.conf_int()[rows].to_numpy(), estimates.bse[rows]
        for k, label in enumerate(ESTIMATORS):
            found[f"{name} covered", label] = limits[k, 0] <= wanted[k] <= limits[k, 1]
            found[f"{name}'s width", label] = np.ptp(limits[k])
        for k, label in enumerate(ESTIMATORS[:2]):
            found[f"{name}'s error off", label] = abs(
                errors.iloc[k] / errors.iloc[k - 2] - 1
            )
    return found


SETTINGS = list(product((12, 36, 1000), (False, True)))


def size(n_jobs):
    """Type I error; coverage, with the median width in percent of a row's own SD.

    "Error off" is the mean distance of a standard error from Mean's or Coefficient's.
    """
    rates = []
    for setting in SETTINGS:
        found = repeat(partial(once, *setting), setting, REPETITIONS, n_jobs)
        for what in dict.fromkeys(what for what, _ in found):
            own = found[[key for key in found if key[0] == what]].astype(float)
            row = own.median() if "width" in what else own.mean()
            row = {label: figure for (_, label), figure in row.items()}
            for label, figure in row.items():
                name = f"{what}, {label}, {setting}"
                if "changed" in what:
                    rates.append(figure)
                    require(figure <= 0.08, name, figure)
                elif "covered" in what and setting[0] >= 36:
                    require(0.92 <= figure <= 0.985, name, figure)
                elif "off" in what:
                    require(figure <= 0.15, name, figure)
            yield (*setting, what), row
    require(np.mean(rates) <= 0.06, "the average type I error", np.mean(rates))
    yield ("", "", "average type I error"), {"mean": np.mean(rates)}


def power_once(count, has_strata, rng):
    data = sample(count, has_strata, rng)
    rise = data.time * 1.8 / count**0.5
    data["y"] += rise * (1 + 0.8 * data.x + 2 * (data.d - 0.5))
    own = Measure.from_frame(lambda rows: fits(rows)[[0, 1, 3]])
    test = dp.RotatingPermutationTest(
        panel_of(data), [own, Mean(), Coefficient("x", "x")]
    )
    labels = [*ESTIMATORS[:2], ESTIMATORS[3], "Mean", "Coefficient"]
    return dict(zip(labels, test.run(199, rng=rng).pvalues <= 0.05, strict=True))


def power(n_jobs):
    """Power, when the mean and the slopes rise by about two standard errors."""
    for setting in SETTINGS:
        key = "power", *setting
        found = repeat(partial(power_once, *setting), key, REPETITIONS, n_jobs).mean()
        for own, peer in (("mean", "Mean"), ("slope", "Coefficient")):
            loss = found[peer] - found[own]
            require(
                setting[0] < 36 or loss <= 0.08, f"power lost, {own}, {setting}", loss
            )
        yield setting, found


def stand_ins(n_jobs):
    """The errors from statsmodels' fits over those from their stand-ins."""

    def by_statsmodels(rows):
        line, steps = smf.ols("y ~ x", rows).fit(), smf.quantreg("y ~ d", rows)
        return (
            line.params.x,
            steps.fit(0.5).params.iloc[1],
            steps.fit(0.25).params.iloc[0],
        )

    def by_hand(rows):
        return fits(rows)[[1, 3, 4]]

    def ratios(count, rng):
        both = list(map(Measure.from_frame, (by_statsmodels, by_hand)))
        errors = dp.estimate(panel_of(sample(count, False, rng)), both).change().bse
        return np.divide(*errors.to_numpy().reshape(2, -1))

    for count in (12, 36, 1000):
        found = repeat(partial(ratios, count), ("stand-ins", count), 4, n_jobs)
        found.columns = [ESTIMATORS[k] for k in (1, 3, 4)]
        require((found - 1).abs().mean().max() < 0.1, f"stand-ins, {count}")
        yield (count, "least"), found.min()
        yield (count, "most"), found.max()


def against_r(n_jobs):
    """The errors of a mean over those of R's survey, on real panels that it fits."""
    mean = Measure.from_frame(lambda rows, weights: weights @ rows.y / weights.sum())
    distances = []
    for name, count, n_strata in product(
        ("nlswork wage", "rwm5yr hhninc", "airfare fare"), (36, 1000), (1, 5)
    ):
        rng = np.random.default_rng(seed_of(name, count, n_strata))
        data = panels.sampler(panels.last(name, 2), count)(rng).reset_index(drop=True)
        rank = data.groupby("cluster").y.mean().rank(method="first")
        stratum = data.cluster.map(pd.qcut(rank, n_strata, labels=False))
        data = data.assign(
            stratum=stratum, weight=rng.uniform(1, 3, count)[data.cluster]
        )
        panel = dp.Panel.from_frame(
            data,
            "y",
            "time",
            "cluster",
            strata="stratum",
            weights="weight",
            turnover="random",
        )
        ours, other = dp.estimate(panel, mean).cov_params().to_numpy(), theirs(data)
        contrasts = {"level": np.array([0, 1]), "change": np.array([-1, 1])}
        row = {k: np.sqrt(c @ ours @ c / (c @ other @ c)) for k, c in contrasts.items()}
        distances += [abs(ratio - 1) for ratio in row.values()]
        yield (name, count, n_strata), row
    require(np.mean(distances) <= 0.15, "errors against survey's", np.mean(distances))
    yield ("mean distance from 100", "", ""), {"level": np.mean(distances)}


def speed(n_jobs):
    """Time of a test, in percent of Statistic.from_frame's with the same function.

    That is scaled up from 49 permutations to 10,001.
    """
    functions = {
        "ols": lambda rows: smf.ols("y ~ x", rows).fit().params.x,
        "quantreg": lambda rows: smf.quantreg("y ~ x", rows).fit().params.x,
    }
    for (name, function), count in product(functions.items(), (36, 1000)):
        panel = panel_of(sample(count, False, np.random.default_rng(seed_of(count))))

        def change(frame, before, after, function=function):
            return function(frame[frame.time == after]) - function(
                frame[frame.time == before]
            )

        def run(statistic, n_resamples, panel=panel):
            dp.RotatingPermutationTest(panel, statistic).run(n_resamples, rng=1)

        ours = cost(partial(run, Measure.from_frame(function), 10001))
        refits = cost(partial(run, dp.Statistic.from_frame(change), 49)) * 10002 / 50
        require(refits / ours >= 50, f"speed, {name}, {count}", refits / ours)
        yield (
            (name, count),
            {"time": ours / refits, "times faster": refits / ours / 100},
        )


if __name__ == "__main__":
    run_sections(__doc__, size, power, stand_ins, against_r, speed)
