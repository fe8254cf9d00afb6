"""What the overlap of occasions gains, and whether the composite results are valid.

Run from the checkout:  python -m benchmarks.composite [section ...]

Rotating panels are drawn from balanced real ones, with a quarter replaced each time.
The constants of the estimator were set on other panels than PSID7682 and airfare.
"""

from functools import cache

import numpy as np
import pandas as pd

import drmperm as dp
from benchmarks.panels import load
from benchmarks.study import cost, model, peak, repeat, require, run_sections
from drmperm.measures import Gini, Mean, Quantile, Std

REPETITIONS = 1000
PANELS = ("PSID7682 wage", "airfare fare")
MEASURES = {"mean": Mean(), "median": Quantile(0.5), "gini": Gini(), "std": Std()}
# The strata's shares of the population, by the clusters' means. Each gets a third.
SHARES = (0.5, 0.3, 0.2)


@cache
def table_of(name):
    """Return a real panel as clusters by occasions, in the order of their means."""
    table = load(name).pivot(index="cluster", columns="time", values="y").to_numpy()
    # Some means are tied, and the default sort orders ties by the processor's kind.
    return table[np.argsort(table.mean(axis=1), kind="stable")]


def rotating(table, count, rng):
    time, seat = np.indices((table.shape[1], count)).reshape(2, -1)
    cluster = seat + time * (count // 4)
    drawn = rng.integers(len(table), size=cluster.max() + 1)
    y = table[drawn[cluster], time]
    return pd.DataFrame({"time": time, "cluster": cluster, "y": y})


def sample(table, count, stratified, rng):
    if not stratified:
        return dp.Panel.from_frame(rotating(table, count, rng), "y", "time", "cluster")
    strata = np.split(table, (np.cumsum(SHARES[:-1]) * len(table)).astype(int))
    data = pd.concat(
        rotating(own, count // 12 * 4, rng).assign(area=h, w=len(own))
        for h, own in enumerate(strata)
    )
    design = {"strata": "area", "weights": "w"}
    return dp.Panel.from_frame(data, "y", "time", ["area", "cluster"], **design)


def true_change(table, measure):
    mass = np.full(len(table), 1 / len(table))
    before, after = (measure.value(np.sort(y), mass) for y in table.T[-2:])
    return after - before


def judged(estimates, truth):
    """Return each change's squared error, and whether its interval covers."""
    change = estimates.change()
    lower, upper = change.conf_int().to_numpy().T
    return (change.params.to_numpy() - truth) ** 2, (lower <= truth) & (truth <= upper)


def estimates(n_jobs):
    """The last change: plain over composite mean squared error, and coverage."""
    least = {"mean": dict(zip(PANELS, (2.0, 3.5), strict=True))}
    least["median"] = dict.fromkeys(PANELS, 1.5)
    for name in PANELS:
        table = table_of(name)
        truth = np.array([true_change(table, own) for own in MEASURES.values()])
        for setting in ((400, False), (36, False), (400, True), (36, True)):

            def once(rng, table=table, truth=truth, setting=setting):
                panel = sample(table, *setting, rng)
                plain, composite = (
                    dp.estimate(panel, MEASURES, composite=own) for own in (False, True)
                )
                biased = composite.rotation_bias().pvalue <= 0.05
                return np.r_[*judged(plain, truth), *judged(composite, truth), biased]

            found = repeat(once, (name, setting), REPETITIONS, n_jobs).mean()
            rows = zip(MEASURES, found.to_numpy().reshape(5, -1).T, strict=True)
            for label, (before, plain, after, covered, biased) in rows:
                key = name, *setting, label
                wanted = (
                    least.get(label, {}).get(name) if setting == (400, False) else 0
                )
                where = f"{name}, {setting[0]}{' in strata' * setting[1]}"
                gain, enough = before / after, min(plain - 0.015, 0.94)
                require(gain >= (wanted or 0.95), f"{label}'s gain, {where}", gain)
                require(covered >= enough, f"{label} covered, {where}", covered)
                require(biased <= 0.07, f"{label}'s rotation bias, {where}", biased)
                row = {"gain": gain, "plain covers": plain, "covers": covered}
                yield key, row | {"bias found": biased}


def _shifted(name, measure, shift):
    """Return the last two occasions in logs, whose measure differs by so many SDs."""
    table = np.log(table_of(name)[:, -2:])
    move = shift * np.diff(table).std() - true_change(table, measure)
    return table + np.array([0, move])


def _rejects(data, statistic, rng, **options):
    test = dp.RotatingPermutationTest(data, statistic, **options)
    return test.run(199, rng=rng).pvalues.item() <= 0.05


def tests(n_jobs):
    """Type I error, with the measure equal and the rest changed, and power."""
    errors = []
    for name in (*PANELS, "wagepan wage"):
        for label, shift in (("mean", 2.8), ("median", 4.5)):
            for count in (400, 36):
                measure = MEASURES[label]
                null, moved = (
                    _shifted(name, measure, own / count**0.5) for own in (0, shift)
                )

                def once(rng, given=(measure, count, null, moved)):
                    measure, count, *tables = given
                    equal, data = (rotating(own, count, rng) for own in tables)
                    equal, fit = model(equal, "normal"), model(data, "normal")
                    found = {
                        "type I": _rejects(equal, measure, rng, composite=True),
                        "power": _rejects(fit, measure, rng, composite=True),
                        "plain": _rejects(fit, measure, rng),
                        "matched": _rejects(fit, measure, rng, permute_unmatched=False),
                    }
                    if isinstance(measure, Quantile):
                        found["el"] = _rejects(fit, "el", rng)
                    return found

                key = name, label, count
                row = repeat(once, key, REPETITIONS, n_jobs).mean()
                errors.append(row["type I"])
                require(row["type I"] <= 0.09, f"{key} type I")
                lost = max(row.plain, row.matched) - row.power
                require(lost <= 0.03, f"power lost, {name}, {label}, {count}", lost)
                yield key, row
    require(np.mean(errors) <= 0.065, "the average type I error")


def missed_bias(n_jobs):
    """The mean's change, if entrants start so many SDs higher; 400 clusters."""
    table = table_of("PSID7682 wage")[:, -4:]
    for gap in (0.05, 0.1, 0.2, 0.4):

        def once(rng, gap=gap):
            data = rotating(table, 400, rng)
            is_new = (data.cluster >= 300 + 100 * data.time) & (data.time > 0)
            data["y"] += gap * table.std(axis=0)[data.time] * is_new
            panel = dp.Panel.from_frame(data, "y", "time", "cluster")
            found = dp.estimate(panel, "mean", composite=True)
            truth = (
                true_change(table, Mean()) + gap * np.diff(table.std(axis=0))[-1] / 4
            )
            change = found.change()
            return {
                "found": found.rotation_bias().pvalue.item() <= 0.05,
                "bias in errors": (change.params.item() - truth) / change.bse.item(),
                "covers": judged(found, truth)[1].item(),
            }

        rows = repeat(once, gap, REPETITIONS, n_jobs)
        yield gap, {**rows[~rows.found].mean(), "found": rows.found.mean()}


def speed(n_jobs):
    """A million rows on 24 occasions, by the 4-8-4 plan with drop-out; in percent."""
    rng = np.random.default_rng(0)
    count = 250_000
    time = rng.integers(-15, 24, (count, 1)) + np.r_[0:4, 12:16]
    kept = (time >= 0) & (time < 24) & (rng.random(time.shape) < 0.82)
    cluster = np.nonzero(kept)[0]
    y = rng.normal(size=count)[cluster] + rng.normal(size=len(cluster))
    patterns = len(np.unique((2.0**time * kept).sum(axis=1)))
    print(f"{len(y):,} rows, {patterns:,} patterns")
    for name, measure in (("mean", Mean()), ("median", Quantile(0.5))):

        def work(composite, measure=measure):
            panel = dp.Panel(y, time[kept], cluster)

            def call():
                return (
                    dp.estimate(panel, measure, composite=composite).change().conf_int()
                )

            return cost(call), peak(call)

        (plain, _), (ours, memory) = work(False), work(True)
        require(ours <= 5 * plain, f"a composite {name}'s speed", plain / ours)
        yield name, {"of the plain time": ours / plain, "of 1 GB": memory}


if __name__ == "__main__":
    run_sections(__doc__, estimates, tests, missed_bias, speed)
