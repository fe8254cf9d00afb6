"""Standard errors of a mean on unbalanced real panels, over those of R's survey.

Run from the checkout:  python -m benchmarks.r_survey
It needs Rscript and the R package survey.
"""

import subprocess

import numpy as np
import pandas as pd

import drmperm as dp
from benchmarks import panels
from benchmarks.designs import DESIGNS, stratified
from benchmarks.study import run_sections, seed_of

SCRIPT = """
suppressMessages(library(survey))
rows <- read.csv(file("stdin"))
design <- svydesign(~cluster, strata = ~stratum, weights = ~weight, data = rows)
cat(vcov(svyby(~y, ~time, design, svymean, covmat = TRUE)))
"""


def theirs(data):
    """Return survey's covariance of the occasions' means."""
    command = ["Rscript", "-e", SCRIPT]
    text = subprocess.check_output(command, input=data.to_csv(), text=True)
    count = data.time.nunique()
    return np.array(text.split(), float).reshape(count, count)


def compare(data):
    other = theirs(data)
    panel = dp.Panel(
        data.y, data.time, data.cluster, strata=data.stratum, weights=data.weight
    )
    ours = dp.estimate(panel, "mean").cov_params().to_numpy()
    unit = np.eye(len(ours))
    contrasts = {"level": unit[-1], "change": unit[-1] - unit[-2]}
    return {k: np.sqrt(c @ ours @ c / (c @ other @ c)) for k, c in contrasts.items()}


def real(n_jobs):
    """The last three occasions; without strata, and in five by each cluster's mean."""
    for name in ("nlswork wage", "rwm5yr hhninc", "rwm5yr docvis", "EmplUK emp"):
        data = panels.last(name, 3).assign(weight=1.0)
        rank = data.groupby("cluster").y.mean().rank(method="first")
        yield (name, "none"), compare(data.assign(stratum=0))
        strata = data.cluster.map(pd.qcut(rank, 5, labels=False))
        yield (name, "five"), compare(data.assign(stratum=strata))


def simulated(n_jobs):
    """One simulated panel of 50 strata for each design."""
    for design in DESIGNS:
        rng = np.random.default_rng(seed_of(design))
        data = stratified(design, 50, 2, 20, rng).to_frame()
        data = data.assign(stratum=data.strata, weight=data.get("weights", 1.0))
        yield design, compare(data)


if __name__ == "__main__":
    run_sections(__doc__, real, simulated)
