"""Errors and tests when clusters come and go, or lack a response.

Run from the checkout:  python -m benchmarks.turnover [section ...]
For another version's figures:  PYTHONPATH=its/checkout python benchmarks/turnover.py
A width is the mean one, over that of an interval that knows the true standard error.
"""

import inspect
from functools import partial

import numpy as np

import drmperm as dp
from benchmarks.designs import LASTING, PASSING, stratified
from benchmarks.study import repeat, require, run_sections
from drmperm.measures import Mean

REPETITIONS = 1000
CAN_DECLARE = "turnover" in inspect.signature(dp.Panel).parameters


def interval(estimates, truth, name):
    lower, upper = estimates.conf_int().iloc[-1]
    return {
        (name, "covers"): lower <= truth <= upper,
        (name, "width"): upper - lower,
        (name, "error"): estimates.params.iloc[-1] - truth,
    }


def averaged(once, setting, n_jobs):
    """Return the mean of each figure, and require that the intervals cover."""
    table = repeat(once, setting, REPETITIONS, n_jobs)
    found = table.mean()
    for name in [name for name, what in table if what == "error"]:
        found[name, "width"] /= 3.92 * np.sqrt((table[name, "error"] ** 2).mean())
    return found[[key for key in table if key[1] != "error"]]


def require_covered(found, name, setting, most=0.98):
    rate = found[name, "covers"]
    require(0.92 <= rate <= most, f"{name} covered, {setting}: {rate:.3f}")


def workers(rise, rng, **options):
    """800 persons, a quarter replaced. Half work, and the others have no hours."""
    time, seat = np.divmod(np.arange(1600), 800)
    person = seat + 200 * time
    works = (
        LASTING * rng.normal(size=1000)[person] + PASSING * rng.normal(size=1600) > 0
    )
    hours = np.where(works, rng.normal(38, 6, 1600) * (1 + rise * time), np.nan)
    return dp.Panel(hours, time, person, **options)


def mills(strata, rise, rng, **options):
    """Sample 1% of 18,000 mills that stay, 2,000 that close and 2,000 that open.

    With ``strata``, 40 large mills that stay are a second stratum.
    """
    stay, close, new = rng.binomial([18000, 2000, 2000], 0.01)
    stay += 40 * strata
    mill = np.r_[0 : stay + close, 0:stay, stay + close : stay + close + new]
    time = np.repeat([0, 1], [stay + close, stay + new])
    is_large = mill < 40 * strata
    log = 0.5 * rng.normal(size=mill.max() + 1)[mill] + 0.1 * rng.normal(size=len(mill))
    y = np.exp(log) * np.where(is_large, 4, 1) * (1 + rise * time)
    return dp.Panel(y, time, mill, strata=is_large if strata else None, **options)


def calibrated(lost, growth, rise, rng, **options):
    """200 mills, a quarter replaced; the weights add up to a known number of mills."""
    time, seat = np.divmod(np.arange(400), 200)
    seen = rng.random(400) >= lost
    time, mill = time[seen], (seat + 50 * time)[seen]
    log = 0.5 * rng.normal(size=250)[mill] + 0.1 * rng.normal(size=len(mill))
    size = 1 + growth * time
    y = np.exp(log) / size * (1 + rise * time)
    return dp.Panel(y, time, mill, weights=size / np.bincount(time)[time], **options)


# How each is drawn, and its true turnover. No total changes, unless it is to rise.
TOTALS = {
    "missing outside its universe": (workers, "planned"),
    "mills open and close": (partial(mills, False), "random"),
    "only small mills do": (partial(mills, True), "random"),
    "calibrated, 10% lost": (partial(calibrated, 0.1, 0), "planned"),
    "the same, 2% more mills": (partial(calibrated, 0.1, 0.02), "planned"),
}


def totals(n_jobs):
    """A total's change; the test's type I error, and its power for a rise of 10%."""
    for name, (draw, turnover) in TOTALS.items():

        def once(rng, draw=draw, turnover=turnover):
            seed = rng.integers(2**63)

            def panel(rise, **options):
                return draw(rise, np.random.default_rng(seed), **options)

            null = panel(0)
            found = interval(dp.estimate(null, "total").change(), 0, "estimated")
            if CAN_DECLARE:
                declared = dp.estimate(panel(0, turnover=turnover), "total")
                found |= interval(declared.change(), 0, "declared")
            for what, data in (("rejects", null), ("power", panel(0.1))):
                result = dp.RotatingPermutationTest(data, "total").run(199, rng=rng)
                found["test", what] = result.pvalues.item() <= 0.05
            return found

        found = averaged(once, name, n_jobs)
        for kind in ("estimated", "declared")[: 1 + CAN_DECLARE]:
            require_covered(found, kind, name)
        rate = found["test", "rejects"]
        require(rate <= 0.07, f"total rejects, {name}: {rate:.3f}")
        yield name, found


def one_bad_occasion(n_strata, bad, usual, rng):
    """400 persons on each of 12 occasions, 4 times each; 30% miss the ``bad`` one."""
    time, stratum, seat = np.indices((12, n_strata, 400 // n_strata))
    person = stratum + n_strata * (seat + 100 // n_strata * time)
    seen = rng.random(time.shape) >= np.where(time == bad, 0.3, usual)
    means = np.arange(n_strata) - (n_strata - 1) / 2
    y = 2 * means[stratum] / means.std() + PASSING * rng.normal(size=time.shape)
    y += LASTING * rng.normal(size=person.max() + 1)[person]
    return dp.Panel(y[seen], time[seen], person[seen], strata=stratum[seen])


def nonresponse(n_jobs):
    """A mean's last change and its trend, in strata whose means have an SD of 2."""
    settings = {
        "the last is bad, 10 strata": partial(one_bad_occasion, 10, 11, 0),
        "the last is bad, 2 strata": partial(one_bad_occasion, 2, 11, 0),
        "the last but one is bad, 10 strata": partial(one_bad_occasion, 10, 10, 0),
        "the last is bad, 5% miss others": partial(one_bad_occasion, 10, 11, 0.05),
    }
    for design, n_strata in (
        ("rotation and missing", 2),
        ("rotation and missing", 10),
        ("drop-out", 10),
    ):
        draw = partial(stratified, design, n_strata, 6, 400 // n_strata)
        settings[f"{design}, {n_strata} strata"] = draw
    for name, draw in settings.items():

        def once(rng, draw=draw):
            means = dp.estimate(draw(rng), "mean")
            return interval(means.change(), 0, "change") | interval(
                means.trend(), 0, "trend"
            )

        found = averaged(once, name, n_jobs)
        require_covered(found, "change", name)
        require_covered(found, "trend", name, most=1)
        yield name, found


def pairs(n_jobs):
    """Adjusting 6 pairs in 2 groups of 30 by minp. Only the second group changes."""
    time, cluster = np.divmod(np.arange(420), 60)
    group = cluster % 2
    for rise in (3.0, 0.6):

        def once(rng, rise=rise):
            steps = rng.normal(size=(7, 60)) + rise * (np.arange(60) % 2)
            panel = dp.Panel(steps.cumsum(axis=0).ravel(), time, cluster)
            test = dp.RotatingPermutationTest(panel, Mean(), by=group, lag=1)
            table = test.run(499, rng=rng).summary_frame(adjust="minp")
            rejects = table.pvalue_adj <= 0.05
            return {
                "family-wise error": rejects[table.group == 0].any(),
                "power": rejects[table.group == 1].mean(),
            }

        found = repeat(once, ("pairs", rise), REPETITIONS, n_jobs).mean()
        rate = found["family-wise error"]
        require(rate <= 0.07, f"family-wise error, a rise of {rise}: {rate:.3f}")
        yield f"a rise of {rise} SD", found


def households(n_jobs):
    """60 PSUs of 10 households, with no replicates. The mean does not change."""
    time, house = np.divmod(np.arange(1200), 600)
    psu = house // 10
    for unit, shock in (("house", 0.4), ("house", 0.2), ("house", 0), ("psu", 0.4)):

        def once(rng, unit=unit, shock=shock):
            y = rng.normal(size=600)[house] + 0.7 * rng.normal(size=1200)
            y += shock * rng.normal(size=(60, 2))[psu, time]
            panel = dp.Panel(y, time, house if unit == "house" else psu)
            result = dp.RotatingPermutationTest(panel, Mean()).run(199, rng=rng)
            return {"rejects": result.pvalues.item() <= 0.05}

        found = repeat(once, (unit, shock), REPETITIONS, n_jobs).mean()
        if unit == "psu" or not shock:
            require(found.rejects <= 0.07, f"rejects, {unit}, {shock}", found.rejects)
        yield (unit, f"PSU shocks of SD {shock}"), found


if __name__ == "__main__":
    run_sections(__doc__, totals, nonresponse, pairs, households)
