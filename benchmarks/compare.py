"""The gain in speed over another commit, and the peak memory of both.

Run from the checkout:  python -m benchmarks.compare COMMIT [work ...]

Timed one after the other on a busy machine, the same code varies by a factor of two.
So both versions run at once, pinned to one core, and their CPU times per call are
compared. That is good to about 10%. It needs Linux and git.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The data, the basis, and what is timed.
WORK = {
    "el-normal": ("900", "normal", "el"),
    "el-cr4": ("900", "cr(y, df=4)", "el"),
    "el-cr7": ("900", "cr(y, df=7)", "el"),
    "elr-normal": ("900", "normal", "elr"),
    "elr-cr7": ("900", "cr(y, df=7)", "elr"),
    "nlswork-cr4": ("nlswork wage", "cr(y, df=4)", "el"),
    "nlswork-cr7": ("nlswork wage", "cr(y, df=7)", "el"),
    "cigar": ("Cigar price", "lognormal", "el"),
    "conf_int": ("900", "normal", "conf_int"),
    "bootstrap": ("900", "normal", "bootstrap"),
    "bootstrap-nlswork": ("nlswork wage", "cr(y, df=4)", "bootstrap"),
    "docvis": ("rwm5yr docvis", "bs(y, df=4)", "el"),
    "hhninc": ("rwm5yr hhninc", "cr(y, df=6)", "el"),
    "wagepan": ("wagepan wage", "cr(np.log(y), df=5)", "el"),
    "guns": ("Guns violent", "lognormal", "el"),
    "power": ("900", "normal", "power"),
    "million": ("million", "normal", "el"),
    "em": ("900", "normal", "em"),
    "quantile": ("900", "normal", "quantile"),
    "gini-small": ("900", "normal", "gini"),
    "poverty-small": ("900", "normal", "poverty_rate"),
}
# Work on a weighted survey: see panels.survey.
ON_A_SURVEY = (
    *("poverty", "quantile-ratio", "gini", "quantile-test", "mean-test"),
    *("quantile-limits", "mean-limits", "plot_change"),
)
# Tests on a stratified survey (see panels.stratified): the statistic, and its options.
DECILES = [k / 10 for k in range(1, 10)]
IN_STRATA = {
    "strata-em": ("em", {}),
    "strata-mean": ("Mean", {}),
    "strata-quantile": ("quantile", {}),
    "strata-deciles": ("quantile", {"q": DECILES}),
    "strata-composite": ("Mean", {"composite": True}),
    "strata-standardised": ("Mean", {"standardize": "sex + age"}),
    "strata-mean-trend": ("Mean", {"occasions": "trend"}),
    "strata-quantile-trend": ("quantile", {"occasions": "trend"}),
    "gini-4400": ("Gini", {}),
}
EVERY = [*WORK, *ON_A_SURVEY, *IN_STRATA]


def in_strata(name):
    """Return what ``prepare`` does, for a test of 1,001 permutations in 29 strata."""
    import drmperm as dp
    from benchmarks import panels

    statistic, options = IN_STRATA[name]
    if statistic.istitle():
        statistic = getattr(dp.measures, statistic)()
    data = panels.stratified()
    if "occasions" not in options:
        data = data[data.time >= 2]
    design = {"weights": "w", "strata": "stratum"}
    if name == "gini-4400":
        data, design = data[data.cluster % 8 == 0], {}

    def panel():
        return dp.Panel.from_frame(data, "y", "time", "cluster", **design)

    def test(panel):
        return dp.RotatingPermutationTest(panel, statistic, **options).run(1001, rng=1)

    return panel, test


def on_a_survey(name):
    """Return what ``prepare`` does, for the last two occasions of a survey."""
    import drmperm as dp
    from benchmarks import panels

    data = panels.survey()
    recent = data[data.time >= data.time.max() - 1]
    statistic = {
        "poverty": "poverty_rate",
        "quantile-ratio": dp.measures.QuantileRatio(0.9, 0.25),
        "gini": "gini",
    }.get(name, dp.measures.Mean() if name.startswith("mean") else "quantile")

    def test(_=None):
        panel = dp.Panel.from_frame(recent, "y", "time", "cluster", weights="w")
        return dp.RotatingPermutationTest(panel, statistic).run(rng=1)

    def fit():
        formula = "y ~ qspline(y, 4)"
        given = formula, data, "time", "cluster"
        return dp.DensityRatioModel.from_formula(*given, weights="w").fit()

    if name == "plot_change":
        from matplotlib.figure import Figure

        return fit, lambda own: dp.graphics.plot_change(own, ax=Figure().subplots())
    if name.endswith("limits"):
        result = test()
        return lambda: result, lambda own: own.conf_int()
    return lambda: None, test


def prepare(name):
    """Return a function that builds a fit, and one that does the work on it."""
    import drmperm as dp
    from benchmarks import panels, speed
    from drmperm.simulation import NormalPopulation, RotatingPlan, power_study

    if name in ON_A_SURVEY:
        return on_a_survey(name)
    if name in IN_STRATA:
        return in_strata(name)
    source, basis, kind = WORK[name]
    simulated = {"900": (), "million": (5, 20000, 10)}
    data = (
        speed.simulate(*simulated[source])
        if source in simulated
        else panels.load(source)
    )

    def test(fit, statistic):
        level = {} if statistic in ("gini", "poverty_rate") else {"q": 0.05}
        return dp.RotatingPermutationTest(fit, statistic, **level).run(10001, rng=1)

    def study(_):
        options = {"n_repetitions": 20, "n_resamples": 199, "rng": 1}
        power_study(RotatingPlan(), NormalPopulation(8), ["el", "elr"], **options)

    works = {
        "conf_int": lambda fit: test(fit, "el").conf_int(),
        "bootstrap": lambda fit: fit.bootstrap(lambda f: f.quantile(0.05), 399, rng=1),
        "power": study,
    }
    work = works.get(kind, lambda fit: test(fit, kind))
    return lambda: speed.fitted(data, basis), work


def child(name):
    """Print the peak memory of a call; then the CPU time of each, until stopped."""
    warnings.simplefilter("ignore")
    build, work = prepare(name)
    fit = build()
    tracemalloc.start()
    work(fit)
    print(tracemalloc.get_traced_memory()[1], flush=True)
    tracemalloc.stop()
    sys.stdin.readline()
    while True:
        fit, start = build(), time.process_time()
        work(fit)
        print(time.process_time() - start, flush=True)


def start(folder, name):
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    script = f"import sys; sys.path[:0] = {[str(folder), str(ROOT)]!r}; "
    script += f"from benchmarks.compare import child; child({name!r})"
    core = {max(os.sched_getaffinity(0))}
    return subprocess.Popen(
        [sys.executable, "-c", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | threads,
        preexec_fn=lambda: os.sched_setaffinity(0, core),
    )


def costs(old, name, budget):
    """Return the median CPU time of a call and its peak memory: theirs, then ours."""
    children = [start(folder, name) for folder in (old, ROOT)]
    peaks = [int(process.stdout.readline()) for process in children]
    for process in children:
        print(file=process.stdin, flush=True)
    time.sleep(budget)
    first = [process.stdout.readline() for process in children]
    for process in children:
        process.kill()
    times = [
        sorted(map(float, [line, *process.stdout.read().split()]))
        for line, process in zip(first, children, strict=True)
    ]
    return [own[len(own) // 2] for own in times], peaks


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("work", nargs="*", help=", ".join(EVERY))
    parser.add_argument("--seconds", type=float, default=4, help="for each work")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as old:
        command = ["git", "archive", args.commit, "drmperm"]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name in args.work or EVERY:
            (theirs, ours), peaks = costs(old, name, args.seconds)
            print(
                f"{name:22} {theirs:8.3f} s {ours:8.3f} s   gain {theirs / ours:5.2f}"
                f"   memory {peaks[0] / 1e6:7.1f} MB {peaks[1] / 1e6:7.1f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
