"""Rerun the five tables of Chen, Liu and Zidek, and write our rates beside theirs.

Run from the checkout:  python -m benchmarks.paper [--strengths FILE]
An interrupted run resumes where it stopped.

Four things are not taken as printed:

- The gamma parameter lambda is called a rate. It multiplies the response: a scale.
- In the tilted population, the cluster effect is a constant factor, which would
  cancel. Here it is part of the exponent.
- The halves of tables 3 and 4, and of one row of table 2, reproduce only if exchanged.
- Six cells of table 3 repeat other cells, and are left out.

paper_tables.csv marks that row and those six cells.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.study import exit_if_missed, require, require_headline, seed_of
from drmperm import simulation as sim

HERE = Path(__file__).parent
DESIGN = ["population", "effects", "cluster_size", "n_clusters", "before", "after"]
BASES = {"normal": "normal", "gamma": "gamma", "noname": "general"}
PRINTED_REPETITIONS = 1000


def stand_in():
    """Gamma quantiles with the size, mean and variance of the paper's strengths."""
    values = stats.gamma(6.57**2 / 2.82).ppf((np.arange(825) + 0.5) / 825)
    return 6.57 + np.sqrt(2.82) * stats.zscore(values, ddof=1)


def population_of(kind, effects, before, after, values):
    """The three occasions that are not compared are drawn anew in each repetition."""
    effects = [float(effect) for effect in effects.split()]

    def draw(rng):
        if kind == "noname":
            tilts = [before, after, *rng.uniform(3, 5, 3)]
            return sim.TiltedPopulation(values, tilts, effects[0])
        centres = [before, after, *rng.normal(8, 0.5, 3)]
        if kind == "normal":
            return sim.NormalPopulation(centres, effects)
        return sim.GammaPopulation(centres, effects, [1, 1, *rng.uniform(1, 1.2, 3)])

    return draw


def rerun(cells, values, repetitions, n_jobs=1):
    """Add our rate and our failures to the cells of one design."""
    design = cells[DESIGN].to_numpy().tolist()[0]
    kind, effects, size, clusters, before, after = design
    found = sim.power_study(
        sim.RotatingPlan(5, clusters, 6, size),
        population_of(kind, effects, before, after, values),
        list(cells.statistic.unique()),
        q=[0.05, 0.5],
        basis=BASES[kind],
        alternative="less",
        n_repetitions=repetitions,
        rng=seed_of(*design),
        n_jobs=n_jobs,
    )
    table = found.summary_frame().assign(
        ours=lambda t: (100 * t.rejection_rate).round(1)
    )
    table["failed_permutations"] = found.n_failed_permutations
    table = cells.merge(table.drop(columns=["rejection_rate", "std_err"]))
    both = PRINTED_REPETITIONS + repetitions
    pooled = (table.paper * PRINTED_REPETITIONS + table.ours * repetitions) / both
    variance = pooled * (100 - pooled) * (1 / PRINTED_REPETITIONS + 1 / repetitions)
    return table.assign(
        z=((table.ours - table.paper) / np.sqrt(variance)).fillna(0).round(2)
    )


def printed():
    table = pd.read_csv(HERE / "paper_tables.csv", dtype={"effects": str})
    return table.rename(columns={"percent": "paper"}).fillna({"note": ""})


def rerun_all(cells, values, cache, repetitions, n_jobs=1):
    """Rerun each design that the cache does not hold yet."""
    cache.mkdir(parents=True, exist_ok=True)
    parts = []
    for design, own in cells.groupby(DESIGN, sort=False):
        path = cache / f"{repetitions} {' '.join(map(str, design))}.pickle"
        if not path.exists():
            print(path.stem, flush=True)
            rerun(own, values, repetitions, n_jobs).to_pickle(cache / "draft")
            (cache / "draft").replace(path)
        parts.append(pd.read_pickle(path))
    return pd.concat(parts).sort_values("table", kind="stable")


def usable(table):
    return table[(table.table < 5) & ~table.note.str.startswith("unusable")]


def report(table):
    cells = usable(table)
    print(
        f"{(cells.z.abs() <= 3).sum()} of {len(cells)} cells within 3 standard errors"
    )
    print(cells[cells.z.abs() > 3].to_string())
    print(
        "Mean and standard deviation of z:",
        cells.z.agg(["mean", "std"]).round(2).tolist(),
    )
    null = table[table.before == table.after]
    print(null.groupby(["statistic", "q"], dropna=False).ours.mean().round(2))
    print("Failed repetitions:", table.n_failed.sum())
    print("Failed permutations:", table.groupby(DESIGN).failed_permutations.max().sum())
    fifth = table[table.table == 5].groupby(["population", "after"])
    print(fifth[["paper", "ours"]].mean().round(1))


def require_sizes(table):
    """Hold each statistic's type I error, pooled over the settings, to the README's."""
    null = table[table.before == table.after]
    sizes = null.groupby(["statistic", "q"], dropna=False).ours.mean() / 100
    for (statistic, _), size in sizes.items():
        if statistic != "wilcoxon_classical":
            kind = statistic if statistic == "t_classical" else "permutations"
            require_headline(f"type I error, {kind}", size)


def plot(table, path):
    figure = Figure(figsize=(8, 4), layout="constrained")
    panels = {
        "Tables 1 to 4": usable(table),
        "Table 5, on a stand-in population": table[table.population == "noname"],
    }
    for ax, (title, cells) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
        ax.plot(cells.paper, cells.ours, ".", color="black", markersize=4)
        ax.set(
            title=title,
            xlabel="rejected in the paper (%)",
            ylabel="rejected by drmperm (%)",
        )
        ax.set(xlim=(-2, 102), ylim=(-2, 102))
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=HERE.parent / "docs" / "figures")
    parser.add_argument(
        "--strengths", type=Path, help="a CSV file with a column MOR, to try in table 5"
    )
    args = parser.parse_args()
    cells, cache = printed(), HERE / ".cache"
    real = pd.read_csv(args.strengths).MOR.dropna() if args.strengths else None
    table = rerun_all(cells, stand_in(), cache, args.repetitions, args.jobs)
    if real is not None:
        smallest = cells.query("table == 5 and cluster_size == 5 and n_clusters == 36")
        found = rerun_all(
            smallest, real, cache / args.strengths.stem, args.repetitions, args.jobs
        )
        table = pd.concat([table, found.assign(population=args.strengths.stem)])
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "paper_tables.csv", index=False)
    plot(table, args.out / "paper_tables.png")
    report(table)
    shutil.rmtree(cache)  # The next run must measure the code as it is then.
    # Chance alone puts 0.3% of the cells beyond 3 standard errors.
    is_far = (usable(table).z.abs() > 3).mean() > 0.015
    require(not (is_far or table.n_failed.any()), "the paper's rates")
    if args.repetitions >= PRINTED_REPETITIONS:  # The bounds are for so many.
        require_sizes(table)
    exit_if_missed()


if __name__ == "__main__":
    main()
