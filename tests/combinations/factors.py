"""The table of factors. A new option joins it by one line.

A level is a few settings, and a case has those of one level of each factor.
"""

# ruff: noqa: E501

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from statsmodels.genmod.families import Poisson

from drmperm import measures as dm
from tests.combinations import definitions as plain
from tests.combinations import invariances, outputs


class Step(NamedTuple):
    """One contrast: of estimates, of a table, and as the nearest options of a test."""

    call: Callable
    arithmetic: Callable
    test: dict


def change(periods, *, relative=False, **options):
    def call(estimates, has):
        if periods is not plain.halves:
            return estimates.change(relative=relative, **options)
        [(before, after)] = periods(has.years)
        return estimates.change(before=before, after=after, relative=relative)

    return Step(call, plain.change(periods, relative), options)


def measure(ours, *definitions):
    """A measure has a definition for each of its values."""
    return {"measures": [(ours, *definitions)]}


def replicates(method, scale, factors, **options):
    """``factors(rng, (n_clusters, 12))`` multiply the weights."""
    given = {"method": method} | options
    return {"weights": True, "replicates": (given, scale, factors)}


def signs(rng, shape):
    return rng.choice([-1, 1], shape)


def deleted_in_turn(rng, shape):
    return 12 / 11 * (rng.permutation(shape[0])[:, None] % 12 != np.arange(12))


def drawn(rng, shape):
    return rng.multinomial(shape[0], [1 / shape[0]] * shape[0], shape[1]).T


def differences(rng, shape):
    return 1 + (signs(rng, shape) - signs(rng, shape)) / 2**1.5


class MeanSquare(dm.Measure):
    def value(self, y, mass):
        return mass @ y**2

    def influence(self, y, mass):
        return y**2


def mean_square(y, mass):
    return mass @ y**2


CHANGE = change(plain.last_two)
RELATIVE = change(plain.last_two, relative=True)
TREND = Step(lambda e, has: e.trend(), plain.trend, {"occasions": "trend"})
BETWEEN = Step(
    lambda e, has: e.between("a", "b", key=has.key),
    plain.between,
    {"between": ("a", "b")},
)
RELATIVE_GAP = Step(
    lambda e, has: e.between("a", "b", relative=True, key="g"),
    plain.relative_gap,
    BETWEEN.test,
)
SEVERAL = [
    (dm.Total(), plain.total),
    (dm.Quantile(0.6, width=0), plain.Quantile(0.6)),
    (MeanSquare(), plain.Linearised(plain.mean_square)),
]
DEFAULTS = {
    "cluster": True,
    "strata": False,
    "weights": False,
    "replicates": None,
    "replaced": 0,
    "lost": 0,
    "missing": 0,
    "pooled": False,
    "rotates_within": False,
    "key": None,
    "value": 0,
    "silent": 0,
    "turnover": None,
    "options": {},
}

# fmt: off
FACTORS = {
    "measure": {
        "mean": measure(dm.Mean(), plain.mean),
        "total": measure(dm.Total(), plain.total),
        "std": measure(dm.Std(), plain.std),
        "gini": measure(dm.Gini(), plain.gini),
        "share": measure(dm.ShareBelow(0.9), plain.share_below(0.9)),
        "quantile": measure(dm.Quantile(0.3, width=0), plain.Quantile(0.3)),
        "quantile ratio": measure(dm.QuantileRatio(0.8, 0.4, width=0), plain.QuantileRatio(plain.Quantile(0.8), plain.Quantile(0.4))),
        "spread quantile": measure(dm.Quantile(0.3, width=0.25), plain.SpreadQuantile(0.3, 0.25)),
        "spread ratio": measure(dm.QuantileRatio(0.8, 0.4, width=1), plain.QuantileRatio(plain.SpreadQuantile(0.8, 1), plain.SpreadQuantile(0.4, 1))),
        "two widths": measure(dm.QuantileRatio(0.8, 0.4, width=(0, 1)), plain.QuantileRatio(plain.Quantile(0.8), plain.SpreadQuantile(0.4, 1))),
        "poverty": measure(dm.PovertyRate(0.8, line="group"), plain.PovertyRate(0.8, False)),
        "shared line": measure(dm.PovertyRate(0.8), plain.PovertyRate(0.8, True)),
        "ratio": measure(dm.Ratio("x"), plain.ratio),
        "coefficient": measure(dm.Coefficient("x", "x"), plain.slope),
        "coefficients": measure(dm.Coefficient("x"), plain.intercept, plain.slope),
        "glm": measure(dm.Coefficient("count ~ z", "z", family=Poisson()), plain.log_rate_ratio),
        "function": measure(dm.Measure.from_function(mean_square), plain.mean_square),
        "of": measure(dm.Mean().of("y * y + 2"), lambda cell: plain.mean_square(cell) + 2),
        "category": measure(dm.Shares("z")._of_category(1, ("0", "1")), plain.share_of_z),
        "several": {"measures": SEVERAL},
    },
    "design": {
        "rows": {"cluster": False},
        "clusters": {},
        "strata": {"strata": True},
        "weights": {"weights": True},
        "strata and weights": {"strata": True, "weights": True},
        "brr": replicates("brr", 1 / 12, lambda *a: 1 + signs(*a)),
        "fay": replicates("fay", 1 / 12 / 0.7**2, lambda *a: 1 + 0.7 * signs(*a), rho=0.3),
        "jackknife": replicates("jackknife", 11 / 12, deleted_in_turn),
        "bootstrap": replicates("bootstrap", 1 / 11, drawn, mse=False),
        "sdr alone": replicates("sdr", 4 / 12, differences) | {"cluster": False},
    },
    "presence": {
        "balanced": {},
        "rotating": {"replaced": 1 / 3},
        "drop-out": {"lost": 0.3},
        "no overlap": {"replaced": 1},
    },
    "response": {  # of a positive, skewed value about 1
        "continuous": {"response": lambda v: v},
        "rounded": {"response": lambda v: np.ceil(4 * v) / 4},
        "binary": {"response": lambda v: 1.0 * (v > 0.7)},
        "rare": {"response": lambda v: 1.0 * (v > 2)},
        "near zero": {"response": lambda v: v - 1.2},
        "negative": {"response": lambda v: 4 - 6 * v},
        "partly missing": {"response": lambda v: v, "missing": 0.2},
        "blocks missing": {"response": lambda v: v, "missing": 0.1, "silent": 0.3},
    },
    "occasions": {
        "one": {"years": [2020]},
        "two": {"years": [2020, 2021]},
        "three": {"years": [2020, 2021, 2022]},
        "a gap": {"years": [2020, 2021, 2024]},
        "many": {"years": [2020, 2021, 2022, 2023, 2024, 2025]},
        "pooled": {"years": [2020, 2021, 2022], "pooled": True},
        "rotation within": {"years": [2020, 2021], "pooled": True, "rotates_within": True},
    },
    "groups": {
        "no groups": {"groups": None},
        "one group": {"groups": lambda d: "a"},
        "two of clusters": {"groups": lambda d: np.where(d.cluster // 2 % 2, "b", "a")},
        "three of rows": {"groups": lambda d: np.array(list("abc"))[d.index % 3]},
        "two keys": {"groups": lambda d: np.where(d.index % 2, "b", "a"), "key": "g"},
        "absent once": {"groups": lambda d: np.where((d.k != 1) & (d.index % 3 == 0), "c", np.where(d.index % 2, "b", "a"))},
        "an empty cell": {"groups": lambda d: np.where(d.thin, "c", np.where(d.index % 2, "b", "a"))},
    },
    "adjustment": {
        "plain": {},
        "standardize": {"options": {"standardize": "x + z"}},
        "to a reference": {"options": {"standardize": "x", "reference": 2020}},
        "composite": {"options": {"composite": True}},
        "both": {"options": {"standardize": "x", "composite": True}},
    },
    "contrast": {
        "levels": {"steps": []},
        "change": {"steps": [CHANGE]},
        "all pairs": {"steps": [change(plain.all_pairs, occasions="all")]},
        "lag": {"steps": [change(plain.a_year_apart, lag=1)]},
        "periods": {"steps": [change(plain.halves)]},
        "relative": {"steps": [RELATIVE]},
        "relative periods": {"steps": [change(plain.halves, relative=True)]},
        "trend": {"steps": [TREND]},
        "between": {"steps": [BETWEEN]},
        "change, between": {"steps": [CHANGE, BETWEEN]},
        "between, change": {"steps": [BETWEEN, CHANGE]},
        "relative, between": {"steps": [RELATIVE, BETWEEN]},
        "between, relative": {"steps": [BETWEEN, RELATIVE]},
        "relative gap": {"steps": [RELATIVE_GAP]},
        "relative gap, change": {"steps": [RELATIVE_GAP, CHANGE]},
        "trend, between": {"steps": [TREND, BETWEEN]},
        "between, trend": {"steps": [BETWEEN, TREND]},
    },
    "output": {
        "frame": {"output": outputs.frame},
        "text": {"output": outputs.summary("as_text")},
        "html": {"output": outputs.summary("as_html")},
        "latex": {"output": outputs.summary("as_latex")},
        "csv": {"output": outputs.summary("as_csv")},
        "table": {"output": outputs.table},
        "relabelled": {"output": outputs.relabelled},
        "adjust": {"output": outputs.adjust},
        "joint test": {"output": outputs.joint_test},
        "plot": {"output": outputs.plot},
        "save": {"output": outputs.save},
        "monitor": {"output": outputs.monitor},
    },
    "invariance": {
        "time reversed": {"invariance": invariances.time_reversed},
        "rows shuffled": {"invariance": invariances.rows_shuffled},
        "weights rescaled": {"invariance": invariances.weights_rescaled},
        "group added": {"invariance": invariances.group_added},
        "occasion added": {"invariance": invariances.occasion_added},
        "one group or none": {"invariance": invariances.one_group_or_none},
        "alone or in company": {"invariance": invariances.alone_or_in_company},
        "as a function of the frame": {"invariance": invariances.function_of_the_frame},
        "width chosen or given": {"invariance": invariances.width_chosen_or_given},
    },
    "turnover": {
        "estimated": {},
        "planned": {"turnover": "planned"},
        "random": {"turnover": "random"},
    },
    "null value": {
        "zero": {},
        "a margin": {"value": 0.13},
    },
}
# fmt: on


def levels(factor, has):
    """Name the levels of a factor whose settings pass a test."""
    return {name for name, own in FACTORS[factor].items() if has(DEFAULTS | own)}


COMPOSITE = levels("adjustment", lambda own: "composite" in own["options"])
NO_CLUSTERS = levels("design", lambda own: not own["cluster"])
STRATIFIED = levels("design", lambda own: own["strata"])
REGRESSIONS = {"coefficient", "coefficients", "glm"}
CONTRASTS = levels("contrast", lambda own: own["steps"])
OVER_TIME = levels(
    "contrast", lambda own: any("between" not in s.test for s in own["steps"])
)
OF_GROUPS = levels(
    "contrast", lambda own: any("between" in s.test for s in own["steps"])
)

# These do not meet, since the invariance should not hold.
# fmt: off
POINTLESS = [
    {"measure": {"category"}, "adjustment": {"standardize"}},  # That fixes its shares.
    {"measure": {"category"}, "response": {"partly missing", "blocks missing"}},  # It has its own rows.
    {"measure": {"category"}, "output": {"joint test"}},  # That needs all categories.
    {"invariance": {"group added"}, "measure": {"shared line"}},
    {"invariance": {"group added"}, "design": {"rows"}},  # n / (n - 1) changes.
    {"invariance": {"occasion added"}, "adjustment": {"standardize", *COMPOSITE}},
    {"invariance": {"occasion added"}, "design": {"rows"}, "turnover": {"random"}},  # So does N / (N - 1).
    # An estimate of the turnover rests on all occasions.
    {"invariance": {"occasion added"}, "turnover": {"estimated"}, "design": STRATIFIED, "presence": {"drop-out"}},
    {"invariance": {"occasion added"}, "turnover": {"estimated"}, "measure": {"total", "several"}},
    {"invariance": {"occasion added"}, "turnover": {"estimated"}, "occasions": {"pooled", "rotation within"}},
    # A coefficient's df weighs its two sides by their variances, and each side is a total.
    {"invariance": {"occasion added"}, "turnover": {"estimated"}, "measure": REGRESSIONS, "presence": {"drop-out"}},
    {"invariance": {"occasion added"}, "turnover": {"estimated"}, "measure": REGRESSIONS, "design": {"rows"}},
    # Rare events and a base near 0 are matters of sums, and leave many others no value.
    {"response": {"rare"}, "measure": {*FACTORS["measure"]} - {"mean", "total", "ratio", "share", "of"}},
    {"response": {"near zero"}, "measure": {"gini", "quantile ratio", "spread ratio", "two widths", "poverty", "shared line"}},
    # These look at no contrast.
    {"contrast": CONTRASTS, "output": {"monitor"}},
    {"contrast": CONTRASTS, "invariance": {"time reversed", "occasion added", "width chosen or given"}},
]
# fmt: on


class Refusal(NamedTuple):
    """An expected error, in the cases that have one of these levels of each factor.

    Unless it is ``certain`` it depends on the data, and the reference must then have
    no estimate either.
    """

    message: str
    where: dict
    certain: bool = True


DISCRETE = {"rounded", "binary", "rare"}
OF_QUANTILES = {"quantile", "quantile ratio", "poverty", "shared line"}
NEED_POSITIVE = {
    "gini",
    "spread ratio",
    "two widths",
    "quantile ratio",
    "poverty",
    "shared line",
}
FROM_ZERO = "relative (change|gap) from zero"
RELATIVES = {name for name in FACTORS["contrast"] if "relative" in name}

# fmt: off
REFUSALS = [
    Refusal("which clusters are seen again", {"adjustment": COMPOSITE, "design": NO_CLUSTERS}),
    Refusal("has no value", {"measure": NEED_POSITIVE, "response": {"negative"}}, False),
    Refusal("one occasion", {"contrast": OVER_TIME, "occasions": {"one"}}),
    Refusal("no groups to compare", {"contrast": OF_GROUPS, "groups": {"no groups"}}),
    Refusal("Unknown group", {"contrast": OF_GROUPS, "groups": {"one group"}}),
    Refusal("has no value", {"measure": {"quantile ratio"}, "response": {"binary"}}, False),
    Refusal(FROM_ZERO, {"contrast": RELATIVES, "measure": {"quantile"}, "response": {"binary"}}, False),
    Refusal(FROM_ZERO, {"contrast": {"between, relative"}, "measure": OF_QUANTILES, "response": DISCRETE}, False),
]
# fmt: on
