"""Each way to see or keep estimates must show the numbers that they hold."""

import pickle
import re
import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

import drmperm as dp
from tests.combinations.checks import tolerance

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
# Summaries round to four digits.
PRINTED = 5.1e-4
# Below this error, or eigenvalue of a correlation matrix, rounding decides a Wald test.
NEARLY_SINGULAR = 1e-4
ALPHAS = (0.01, 0.05, 0.3, 0.7)


def alpha_of(case):
    return ALPHAS[len(case.frame) % len(ALPHAS)]


def check_limits(table, pvalues, alpha):
    known = table[table.ci_lower.notna()]
    assert (known.ci_lower < known.ci_upper).all()
    if alpha <= 0.05:  # A narrower interval can lie within one tie.
        assert table.drop(known.index)[pvalues].isna().all()
    assert table[table.estimate.isna()].loc[:, "std_err":"pvalue"].isna().all(axis=None)
    assert (
        (known.ci_lower <= known.estimate) & (known.estimate <= known.ci_upper)
    ).all()
    assert known[pvalues].between(0, 1).all()
    assert_array_equal(
        known[pvalues] <= alpha, (known.ci_lower > 0) | (known.ci_upper < 0)
    )


def frame(case):
    found, alpha = case.found, alpha_of(case)
    table = found.summary_frame(alpha, details=True)
    assert_array_equal(table.estimate, found.params)
    assert_array_equal(table.std_err, found.bse)
    assert_allclose(
        table[["ci_lower", "ci_upper"]], found.conf_int(alpha), 1e-13, 1e-14
    )
    check_limits(table, "pvalue", alpha)
    if case.is_in(measure={"share", "poverty", "shared line"}):
        limits = case.found_levels.conf_int(1e-6).dropna()
        assert ((limits >= 0) & (limits <= 1)).all(axis=None)
    n_measures, n_groups, _ = case.wanted.values.shape
    n_times = len(table) // n_measures // n_groups
    assert_array_equal(
        table.measure.factorize()[0], np.arange(n_measures).repeat(n_groups * n_times)
    )
    if case.by:
        is_gap = any("between" in step.test for step in case.has.steps)
        is_relative = any("relative_gap" in str(s.arithmetic) for s in case.has.steps)
        gap = table.group[0] if is_relative else "b - a"  # Its name follows a's sign.
        groups = case.names_of_groups(gap if is_gap else None)
        groups = [group for group in groups for _ in range(n_times)]
        assert table.group.tolist() == groups * n_measures
    if "occasion" in table:
        assert table.occasion.tolist() == case.has.years * n_measures * n_groups
    if case.is_in(measure={"total", "ratio", "coefficient", "coefficients", "glm"}):
        if case.is_in(measure={"total"}, response={"binary", "rare"}):
            lower = case.found_levels.conf_int()[0].dropna()
            assert case.is_in(response={"binary"}) or (lower >= 0).all()
            return None
        if "relative" in case.levels["contrast"]:
            return check_fieller(case, table, alpha)
        table = table[table.ci_lower.notna() | (table.std_err > 1e-12)]
        reach = stats.t.isf(alpha / 2, table.df) * table.std_err
        assert_allclose(table.ci_upper - table.estimate, reach, 1e-9, 1e-14)
        assert_allclose(table.estimate - table.ci_lower, reach, 1e-9, 1e-14)


def check_fieller(case, table, alpha):
    """At a limit r of one relative change, after - (1 + r) before is critical."""
    if case.levels["contrast"] != "relative":
        return
    levels = case.wanted_levels
    values, units = levels.values[..., -2:].reshape(-1, 2), levels.units[..., -2:]
    units = units.reshape(len(units), -1, 2)
    for limit in table.ci_lower.to_numpy(), table.ci_upper.to_numpy():
        used = np.isfinite(limit)
        factors = np.column_stack([-1 - np.sign(values[:, 0]) * limit, used])[used]
        misses = np.abs((values[used] * factors).sum(axis=1))
        errors = np.linalg.norm((units[:, used] * factors).sum(axis=2), axis=0)
        critical = stats.t.isf(alpha / 2, table.df[used])
        assert_allclose(misses, critical * errors, 1e-4, 1e-9)


def summary(form):
    def check(case):
        text = getattr(case.found.summary(), form)().replace("$-$", "-")
        shown = iter(map(float, NUMBER.findall(text)))
        for number in np.column_stack([case.found.params, case.found.bse]).ravel():
            near = (abs(own - number) <= PRINTED * abs(number) + 1e-12 for own in shown)
            assert np.isnan(number) or any(near), f"{number} is not in\n{text}"
        assert not re.search(r"\bnan\b", text, re.IGNORECASE), text

    return check


def table(case):
    """Each estimate is there, as far as its decimals go, and has its stars."""
    (found,) = case.found.summary_table(intervals=False, stars=True).tables
    count = (
        len(case.found.params) // len(case.definitions) // case.wanted.values.shape[1]
    )
    rows = [row[-count:] for row in found.data[1:]]
    is_count = [
        any(str(c).strip("()") in ("Rows", "rows", "Clusters") for c in row)
        for row in found.data[1:]
    ]
    rows = [row for row, skip in zip(rows, is_count, strict=True) if not skip][::2]
    cells = np.reshape(rows, (-1, len(case.definitions), count)).swapaxes(0, 1).ravel()
    for cell, value, p in zip(
        cells, case.found.params, case.found.pvalues, strict=True
    ):
        assert (cell == "missing") == np.isnan(value)
        if cell != "missing":
            shown = Decimal(cell.rstrip("*"))
            assert (
                abs(float(shown) - value) <= 0.501 * 10.0 ** shown.as_tuple().exponent
            )
            assert cell.count("*") == sum(p <= level for level in (0.1, 0.05, 0.01))


def relabelled(case):
    """A table with the user's title, labels and decimals has each estimate."""
    found = case.found.summary_table(
        "measure",
        intervals=False,
        title="T",
        labels={"estimate": "E"},
        digits=7,
        notes=False,
    )
    text = found.as_latex(caption="C", label="tab:t").replace("$-$", "-")
    assert "\\caption{C}" in text
    assert found.tables[0].title == "T"
    shown = np.array(NUMBER.findall(text), float)
    for value in case.found.params.dropna():
        assert np.abs(shown - value).min() <= 0.501e-7 + 1e-12 * abs(value)


def adjust(case):
    found = case.found
    known = found.pvalues.notna().to_numpy()
    joint = found.summary_frame(alpha_of(case), adjust="minp")
    check_limits(joint, "pvalue_adj", alpha_of(case))
    raw, adjusted = joint.pvalue[known], joint.pvalue_adj[known]
    most = raw * found.params.count() * (1 + 1e-12)
    assert ((raw <= adjusted) & (adjusted <= most)).all()
    value = (found.params - 1.5 * found.bse).fillna(0).to_numpy()
    above = found.summary_frame(0.2, adjust="minp", value=value, alternative="greater")
    assert_array_equal(above.pvalue_adj <= 0.2, above.ci_lower > value)
    assert (above.ci_upper[known] == np.inf).all()
    holm = found.summary_frame(adjust="holm").pvalue_adj
    assert_allclose(holm[known], multipletests(raw, method="holm")[1])


def walds(table, cells):
    """Return W and k for the reference's ``cells`` : (n_values, n_compared).

    They are tested to be 0 or, if several are compared, equal. W is NaN if it is not
    well defined.
    """
    values = table.values.ravel()[cells]
    units = table.units.reshape(len(table.units), -1)[:, cells]
    if cells.shape[1] > 1:
        known = np.isfinite(values).any(axis=0)
        values, units = np.diff(values[:, known]), np.diff(units[:, :, known])
    values, units = values.ravel(), units.reshape(len(units), -1)
    errors = np.linalg.norm(units, axis=0)
    if not (len(values) and (errors > NEARLY_SINGULAR).all()):
        return np.nan, len(values)
    correlation = (units / errors).T @ (units / errors)
    if np.linalg.eigvalsh(correlation)[0] < NEARLY_SINGULAR:
        return np.nan, len(values)
    scores = values / errors
    return scores @ np.linalg.solve(correlation, scores), len(values)


def joint_test(case):
    """Each joint test is Wald's, on the reference's estimates and covariance."""
    shape = case.wanted.values.shape
    places = np.arange(np.prod(shape)).reshape(shape)
    ways = {"time": places, "group": places.swapaxes(1, 2)}
    ways = {across: own for across, own in ways.items() if own.shape[2] > 1}
    if case.has.steps:
        ways[None] = places.reshape(len(places), -1, 1)
    ends = np.cumsum([len(own) - 1 for own in case.has.measures])
    for across, own in ways.items():
        families = np.split(own, ends[:-1])
        tests = [cells for family in families for cells in family.swapaxes(0, 1)]
        wald, k = np.transpose([walds(case.wanted, cells) for cells in tests])
        known = np.isfinite(wald)
        if case.found._heaped.any():  # No error is valid there.
            return
        if across is None and len(own) == len(families):  # Each is one hypothesis.
            if case.found.pvalues.notna().any():
                found = case.found.joint_test().pvalue
                assert_allclose(found, case.found.pvalues, 1e-6, 1e-11)
            continue
        known &= (k > 1) & (case.found.df.min() >= 2 * k)  # With fewer it is missing.
        if known.any():
            found = case.found.joint_test(across)[known]
            wald, k, df = wald[known], k[known], found.df_denom
            assert_array_equal(found.df_num, k)
            f = wald * df / (k * (df + k - 1))
            assert_allclose(found.statistic, f, tolerance(case), tolerance(case))
            assert_allclose(found.pvalue, stats.f.sf(found.statistic, k, df), 1e-12)


def plot(case):
    last = case.found.summary_frame().measure.iloc[-1] if case.definitions[1:] else None
    ax = Figure().subplots()
    dp.graphics.plot_estimates(case.found, last, ax=ax)
    points = np.concatenate([line.get_xydata().ravel() for line in ax.lines])
    values = case.found.params.to_numpy().reshape(len(case.definitions), -1)[-1]
    assert np.isin(values[~np.isnan(values)], points).all()


def save(case):
    """Loaded levels give the same contrast, and a pickled contrast is the same."""
    with tempfile.TemporaryDirectory() as folder:
        case.found_levels.save(Path(folder) / "levels")
        loaded = dp.Estimates.load(Path(folder) / "levels")
    twin = pickle.loads(pickle.dumps(case.contrast(loaded)))
    pd.testing.assert_frame_equal(twin.cov_params(), case.found.cov_params())
    assert str(twin.summary(details=True)) == str(case.found.summary(details=True))


def monitor(case):
    """Each look at a design value has that occasion's own plain estimates."""
    value = 0.13 * (len(case.frame) % 2)
    report = dp.monitor(
        case.own_panel,
        case.measures,
        by=case.by,
        value=value,
        alternative="two-sided",
        horizon=9,
    )
    table = report.summary_frame()
    plain = case.survey(case.frame, standardize=(), composite=False)
    wanted = plain.estimate(case.definitions).values
    shape = len(case.has.years), len(case.definitions), -1
    found = table.estimate.to_numpy().reshape(shape).transpose(1, 2, 0)
    assert_allclose(found, wanted[:, : found.shape[1]], 1e-6, 1e-6)
    is_inside = (table.ci_lower <= value) & (value <= table.ci_upper)
    assert (table.alarm != is_inside)[table.pvalue.notna()].all()
