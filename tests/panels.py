"""Simulated panels that several tests use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import drmperm as dp
from drmperm.simulation import NormalPopulation, RotatingPlan

REFERENCE = Path(__file__).parent / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
ALL = ["t", "wilcoxon", "mean", "composite", "em", "el", "elr", "elr_mean"]


def reference(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def rotating(seed=0, *, occasions=3, clusters=24, replaced=4, size=5, drop=0.5):
    """A normal panel whose last occasion is lower."""
    means = [20] * (occasions - 1) + [20 - drop]
    plan = RotatingPlan(occasions, clusters, replaced, size)
    return plan.sample(NormalPopulation(means), rng=seed)


def tiny(seed=0):
    """Three occasions; the last two have 3 matched, 2 leaving, 2 entering clusters."""
    rng = np.random.default_rng(seed)
    present = {0: "abcdx", 1: "abcde", 2: "abcxy"}
    rows = [
        (time, cluster, rng.normal(10, 2))
        for time, clusters in present.items()
        for cluster in clusters
        for _ in range(rng.integers(3, 8))
    ]
    return pd.DataFrame(rows, columns=["time", "cluster", "y"])


def stratified(seed=0, *, occasions=2, strata=10, size=20, replaced=0, missing=0):
    """Single rows in strata far apart, of which some are missing by chance."""
    rng = np.random.default_rng(seed)
    time, area, seat = np.indices((occasions, strata, size)).reshape(3, -1)
    cluster = area + strata * (seat + replaced * time)
    y = 0.7 * (area - strata / 2) + 0.9 * rng.normal(size=cluster.max() + 1)[cluster]
    y += 0.45 * rng.normal(size=len(y))
    columns = {"time": time, "area": area, "cluster": cluster, "y": y, "w": 1.0}
    return pd.DataFrame(columns)[rng.random(len(y)) >= missing].reset_index(drop=True)


def model(data, basis="normal", **options):
    options.setdefault("cluster", "cluster")
    return dp.DensityRatioModel.from_formula(f"y ~ {basis}", data, "time", **options)


def panel(data, **options):
    options.setdefault("cluster", "cluster")
    return dp.Panel.from_frame(data, "y", "time", **options)


def run(data, statistic=None, n=199, rng=1, n_jobs=1, **options):
    test = dp.RotatingPermutationTest(data, statistic, **options)
    return test.run(n, rng=rng, n_jobs=n_jobs)


def words(result, **options):
    return " ".join(str(result.summary(**options)).split())
