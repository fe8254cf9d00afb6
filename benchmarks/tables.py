"""The cost of large tables, and the intervals of small domains.

Run from the checkout:  python -m benchmarks.tables [section ...]
"""

import numpy as np
import pandas as pd
from scipy import stats

import drmperm as dp
from benchmarks.study import cost, peak, repeat, require, run_sections
from drmperm.measures import Ratio


def public_file(rows=200_000, count=160):
    rng = np.random.default_rng(0)
    weight = rng.lognormal(6, 0.5, rows)
    copies = weight[:, None] * rng.choice([0.3, 1, 1.7], (rows, count))
    return pd.DataFrame(
        copies, columns=[f"w{r}" for r in range(count)], copy=False
    ).assign(
        weight=weight,
        y=rng.lognormal(size=rows),
        x=rng.lognormal(size=rows),
        month=rng.integers(12, size=rows),
        state=rng.integers(50, size=rows),
    )


def replicates(n_jobs):
    """200,000 rows, 160 replicates, 600 cells: percent of a product, and of 1 GB."""

    def build(data):
        given = dp.Replicates("^w[0-9]", "sdr")
        return dp.Panel.from_frame(
            data, "y", "month", weights="weight", replicates=given
        )

    def table(panel):
        return dp.estimate(
            panel, ["mean", "total", Ratio("x")], by="state"
        ).summary_frame()

    memory = peak(lambda: table(build(public_file())))
    data = public_file()
    panel = build(data)
    # One weighted sum for each replicate and cell, as one dense product.
    weights = data.filter(regex="^w[0-9]").to_numpy()
    cells = np.eye(600)[data.state * 12 + data.month]
    product = cost(lambda: weights.T @ cells)
    found = {
        "the panel": cost(lambda: build(data)),
        "the table": cost(lambda: table(panel)),
    }
    require(found["the table"] <= 3 * product and memory < 1.5, "replicates")
    yield (
        "cost",
        pd.Series({k: v / product for k, v in found.items()} | {"memory": memory}),
    )


def small_domains(n_jobs):
    """Coverage of a domain's mean in 15 strata of 2 PSUs; 2,000 repetitions."""
    for correlation in (0, 0.1, 0.3):

        def once(rng, correlation=correlation):
            # The domain's 70 rows gather in a few PSUs, as a minority does.
            shares = rng.dirichlet(np.full(30, 0.4))
            inside = rng.choice(30, 70, p=shares)
            cluster = np.r_[inside, np.arange(30)]
            y = correlation**0.5 * rng.normal(size=30)[cluster]
            y += (1 - correlation) ** 0.5 * rng.normal(size=100)
            design = {"strata": cluster // 2, "weights": rng.lognormal(0, 0.6, 100)}
            panel = dp.Panel(y, [0] * 100, cluster, **design)
            row = dp.estimate(panel, "mean", by=np.arange(100) >= 70)
            row = row.summary_frame(details=True).iloc[0]
            held = np.unique(inside)
            df = {
                "ours": row.df,
                "the design's df": 15,
                "the domain's PSUs less strata": max(
                    len(held) - len(set(held // 2)), 1
                ),
            }
            t = abs(row.estimate / row.std_err)
            return {k: t <= stats.t.isf(0.025, v) for k, v in df.items()} | {
                "df": row.df
            }

        table = repeat(once, correlation, 2000, n_jobs).dropna()
        for bound, own in table.groupby(
            pd.cut(table.pop("df"), [0, 3, 15]), observed=True
        ):
            yield (
                (correlation, str(bound)),
                pd.Series({**own.mean(), "share": len(own) / 2000}),
            )


if __name__ == "__main__":
    run_sections(__doc__, replicates, small_domains)
