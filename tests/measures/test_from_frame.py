"""A function of the frame, against the built-in measures and against brute force."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from drmperm.measures import Coefficient, Mean, Measure, Quantile, Total
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import panel, rotating, stratified


def with_columns(data):
    rng = np.random.default_rng(1)
    x, w = rng.normal(size=len(data)), rng.uniform(1, 3, len(data))
    return data.assign(y=data.y + x, x=x, w=w, g=np.where(data.index % 2, "b", "a"))


FEW = with_columns(rotating())
MANY = with_columns(rotating(clusters=300, replaced=50, size=2))


def mean(rows, weights):
    return weights.to_numpy() @ rows.y.to_numpy() / weights.to_numpy().sum()


def total(rows, weights):
    return weights.to_numpy() @ rows.y.to_numpy()


def line(rows):
    return pd.Series(np.polyfit(rows.x, rows.y, 1), ["slope", "level"])


MEAN, TOTAL, LINE = map(Measure.from_frame, (mean, total, line))


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, rows):
        self.calls.append(rows)
        return self.function(rows)


def test_with_few_clusters_a_mean_and_a_total_are_the_built_in_ones():
    own = panel(FEW, weights="w")
    ours, theirs = (dp.estimate(own, x) for x in ([MEAN, TOTAL], [Mean(), Total()]))
    assert_allclose(ours.params, theirs.params, 1e-13)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-8, 1e-10)
    assert_allclose(ours.trend().conf_int(), theirs.trend().conf_int(), 1e-9)


def test_a_sum_without_weights_is_a_total_also_of_periods():
    plain = Measure.from_frame(lambda rows: rows.y.sum())
    for own in panel(FEW), panel(FEW, turnover="random").pool({"a": [0, 1], "b": [2]}):
        ours, theirs = (dp.estimate(own, x).change() for x in (plain, Total()))
        assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], 1e-9)


@pytest.mark.parametrize(
    ("design", "turnover"),
    [
        ({"replaced": 20}, None),
        ({"missing": 0.2}, None),
        ({"missing": 0.2}, "planned"),
        ({"replaced": 20}, "random"),
    ],
)
def test_pairs_follow_the_turnover_of_the_design(design, turnover):
    """The errors of these designs differ twofold, and the halves' own error is 9%."""
    ratios = []
    for seed in range(4):
        data = stratified(seed, size=80, **design)
        own = panel(data.assign(y=data.y + 9), strata="area", turnover=turnover)
        errors = dp.estimate(own, [MEAN, TOTAL, Mean(), Total()]).change().bse
        ratios.append(errors.iloc[:2].to_numpy() / errors.iloc[2:].to_numpy())
    assert_allclose(np.mean(ratios, axis=0), 1, 0.15)


def test_with_many_clusters_it_is_correlated_with_its_company_and_changes_none():
    both = dp.estimate(panel(MANY), {"own": MEAN, "built in": Mean()})
    covariances = np.diag(both.cov_params(), 3)
    assert_allclose(covariances, both.bse.to_numpy().reshape(2, 3).prod(axis=0), 1e-3)
    assert_allclose(both.bse.iloc[3:], dp.estimate(panel(MANY), "mean").bse)
    assert both.change().df.iloc[0] == pytest.approx(63)


def test_several_values_share_a_table_a_joint_test_and_minp():
    own = panel(FEW)
    ours = dp.estimate(own, LINE).change()
    theirs = dp.estimate(own, Coefficient("x", ["x", "Intercept"])).change()
    assert ours.params.index.tolist() == ["line(slope)[2 - 1]", "line(level)[2 - 1]"]
    assert_allclose(ours.params, theirs.params, 1e-9)
    assert_allclose(ours.bse, theirs.bse, 0.15)
    assert [row[0] for row in ours.summary().tables[1].data[1:]] == ["slope", "level"]
    assert ours.joint_test().df_num.item() == 2
    table = dp.RotatingPermutationTest(own, LINE).run(999, rng=1)
    table = table.summary_frame(adjust="minp")
    assert table.pvalue_adj.between(table.pvalue, 2.1 * table.pvalue).all()


@pytest.mark.parametrize("data", [FEW, MANY], ids=["few", "many"])
@pytest.mark.parametrize(
    "options",
    [{}, {"occasions": "trend"}, {"value": -0.04, "relative": True}],
    ids=["change", "trend", "margin"],
)
def test_the_test_has_the_t_of_estimate(data, options):
    levels = dp.estimate(panel(data), MEAN)
    wanted = levels.change(relative="relative" in options)
    wanted = levels.trend() if "occasions" in options else wanted
    result = dp.RotatingPermutationTest(panel(data), MEAN, **options).run(1999, rng=1)
    least = wanted.summary_frame(value=options.get("value", 0)).pvalue.item()
    assert least * (1 - 1e-9) <= result.pvalues.item() <= least + 0.04
    reach = np.ptp(wanted.conf_int().to_numpy())
    assert_allclose(result.conf_int(), wanted.conf_int(), 0, 0.06 * reach)
    assert "not exact" in " ".join(str(result.summary()).split())


def test_the_calls_do_not_grow_with_the_permutations_or_the_values():
    counted = Counted(line)
    test = dp.RotatingPermutationTest(
        panel(MANY), Measure.from_frame(counted), by="g", between=("a", "b"), value=0.1
    )
    test.run(2999, rng=1).conf_int()
    assert len(counted.calls) == 3 + 2 * 2 * 66  # The first three learn the labels.


def test_it_gets_whole_clusters_of_one_cell_with_the_users_columns_and_order():
    data = FEW.sample(frac=1, random_state=0).assign(place=range(len(FEW)))
    data = data.assign(y=data.y.mask(data.place % 9 == 0))
    counted = Counted(lambda rows: rows.y.mean())
    dp.estimate(panel(data), Measure.from_frame(counted), by="g")
    sizes = data.dropna().groupby(["time", "g", "cluster"]).size()
    for rows in counted.calls[3::7]:
        pd.testing.assert_frame_equal(rows, data.iloc[np.unique(rows.place)])
        own = rows.groupby(["time", "g", "cluster"]).size()
        assert own.equals(sizes[own.index])
        assert rows.time.nunique() == rows.g.nunique() == 1


def test_a_function_that_edits_its_rows_spoils_nothing():
    def careless(rows):
        rows["y"] *= 2
        return rows.y.mean()

    found = dp.estimate(panel(FEW), [Measure.from_frame(careless), Mean()])
    assert_allclose(found.bse[:3], 2 * found.bse[3:], 1e-9)


@pytest.mark.parametrize("data", [FEW, MANY], ids=["few", "many"])
@pytest.mark.parametrize("cluster", ["cluster", None])
def test_the_order_of_the_rows_does_not_matter(data, cluster):
    tied = data.assign(y=data.y.round())
    found = [
        dp.estimate(panel(own, cluster=cluster), LINE).cov_params()
        for own in (tied, tied.sample(frac=1, random_state=0))
    ]
    assert_allclose(*found, 1e-7, 1e-12)


@pytest.mark.slow
def test_workers_do_not_matter():
    own = panel(MANY)
    assert_array_equal(*(dp.estimate(own, LINE, n_jobs=n).cov_params() for n in (1, 2)))
    tests = (dp.RotatingPermutationTest(own, LINE) for _ in range(2))
    found = [test.run(2099, rng=1, n_jobs=n + 1) for n, test in enumerate(tests)]
    assert_array_equal(*(each.null_distribution for each in found))


def replicated(data, factors, *method, **options):
    weights = factors[data.cluster] * data[["w"]].to_numpy()
    given = dp.Replicates(weights, *method, **options)
    return panel(data, weights="w", replicates=given), weights


def test_a_files_own_replicates_take_the_place_of_the_halves():
    factors = 1 + 0.5 * np.random.default_rng(0).choice([-1, 1], (32, 20))
    own, weights = replicated(FEW, factors, "fay", rho=0.5)
    slope = Measure.from_frame(lambda r, w: np.polyfit(r.x, r.y, 1, w=w**0.5)[0])
    last = (FEW.time == 2).to_numpy()
    first, *again = (
        np.polyfit(FEW.x[last], FEW.y[last], 1, w=w[last] ** 0.5)[0]
        for w in (FEW.w.to_numpy(), *weights.T)
    )
    found = dp.estimate(own, slope)
    assert found.bse.iloc[-1] == pytest.approx(2 * np.mean((again - first) ** 2) ** 0.5)
    test = dp.RotatingPermutationTest(own, slope).run(99, rng=1)
    assert_allclose(test.statistics, found.change().tvalues)


def test_no_replicate_gives_the_function_a_negative_weight():
    def checked(rows, weights):
        assert (weights > 0).all()
        return total(rows, weights)

    factors = 1 + np.random.default_rng(0).choice([-1.2, -0.7, 0.7, 1.2], (32, 20))
    own = replicated(FEW, factors, scale=1 / 20)[0]
    errors = dp.estimate(own, [Measure.from_frame(checked), Total()]).bse
    assert_allclose(errors[:3], errors[3:], 1e-9)


def test_a_jackknife_serves_a_quantile():
    def median(rows, weights):
        order = np.argsort(rows.y.to_numpy())
        shares = weights.to_numpy()[order].cumsum() / weights.sum()
        return rows.y.iloc[order[shares.searchsorted(0.5)]]

    data = with_columns(rotating(occasions=6, clusters=100, replaced=0, size=4))
    own = replicated(data, (1 - np.eye(100)) * 100 / 99, "jackknife")[0]
    found = dp.estimate(
        own, [TOTAL, Total(), Measure.from_frame(median), Quantile(0.5)]
    )
    errors = found.bse.to_numpy().reshape(4, -1)
    assert_allclose(errors[0], errors[1], 1e-9)
    assert_allclose(errors[2], errors[3], 0.3)


def test_results_are_kept_without_the_function(tmp_path):
    own = Measure.from_frame(lambda rows: line(rows))
    estimates = dp.estimate(panel(MANY), own)
    result = dp.RotatingPermutationTest(panel(MANY), own).run(199, rng=1)
    for kept in estimates, result:
        kept.save(tmp_path / "kept")
        for twin in (
            type(kept).load(tmp_path / "kept"),
            pickle.loads(pickle.dumps(kept)),
        ):
            assert str(twin.summary()) == str(kept.summary())
            assert_array_equal(twin.conf_int(), kept.conf_int())


def test_a_test_that_has_not_run_pickles_by_public_names():
    test = dp.RotatingPermutationTest(panel(FEW), LINE)
    assert b"drmperm.measures._" not in pickle.dumps(test)
    twin = pickle.loads(pickle.dumps(test))
    assert twin.run(99, rng=1).pvalues.equals(test.run(99, rng=1).pvalues)


def test_it_is_monitored_and_studied():
    own, options = panel(FEW), {"horizon": 5, "rng": 1, "n_resamples": 999}
    ours, theirs = (
        dp.monitor(own, x, value=19, alternative="less", **options).summary_frame()
        for x in (MEAN, Mean())
    )
    assert_allclose(ours.estimate, theirs.estimate)
    assert_allclose(ours.pvalue, theirs.pvalue, 0.15)  # It allows for skewness.
    changes = dp.monitor(own, LINE, baseline=0, **options).summary_frame()
    wanted = dp.estimate(own, LINE).change("baseline").params
    assert_allclose(changes.estimate, wanted.to_numpy().reshape(2, 2).T.ravel())
    plan, fall = RotatingPlan(2), NormalPopulation([8, 7.2])
    study = power_study(plan, fall, {"own": MEAN, "": Mean()}, n_repetitions=8, rng=1)
    assert_allclose(*study.pvalues.to_numpy().T, 0, 0.1)


def test_a_long_run_shows_its_calls(capsys):
    dp.RotatingPermutationTest(panel(FEW), MEAN).run(9, progress=True)
    assert "132/132" in capsys.readouterr().err
    slow = Measure.from_frame(lambda rows: smf.ols("y ~ x", rows).fit().params.x)
    dp.estimate(panel(FEW[FEW.time == 0]), slow, progress=True)
    assert "calls" in capsys.readouterr().err


def on_halves(wrong, occasions=(1,)):
    """Return a mean that goes wrong without cluster 10."""

    def function(rows):
        is_wrong = rows.time.iloc[0] in occasions and 10 not in set(rows.cluster)
        return wrong() if is_wrong else pd.Series({"a": rows.y.mean()})

    return Measure.from_frame(function)


FAILURES = {
    "ZeroDivisionError": lambda: 1 / 0,
    "NaN": lambda: pd.Series({"a": np.nan}),
    "infinity": lambda: {"a": np.inf},
    "lacked the label 'a'": lambda: pd.Series({"b": 1.0}),
    "also returned the label 'b'": lambda: pd.Series({"a": 1.0, "b": 1.0}),
    "'none'": lambda: "none",
}


@pytest.mark.parametrize(("cause", "wrong"), FAILURES.items(), ids=FAILURES)
def test_a_failure_on_halves_is_missing_with_its_occasion_and_cause(cause, wrong):
    message = f"half-samples of 1, .*{cause}"
    with pytest.warns(dp.DataWarning, match=message):
        found = dp.estimate(panel(FEW), on_halves(wrong))
    assert found.params.isna().tolist() == [False, True, False]
    with pytest.raises(dp.InputError, match=message):
        dp.RotatingPermutationTest(panel(FEW), on_halves(wrong)).run(9)
    with pytest.raises(dp.InputError, match=cause):
        dp.estimate(panel(FEW), on_halves(wrong, (0, 1, 2)))


def test_one_value_that_fails_or_never_varies_spoils_no_other():
    def three(rows):
        return rows.y.mean(), 0.0, 1.0 if 10 in set(rows.cluster) else np.nan

    with pytest.warns(dp.DataWarning, match="Some tests are missing"):
        result = dp.RotatingPermutationTest(panel(FEW), Measure.from_frame(three)).run(
            99
        )
    assert result.pvalues.isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("function", "kind", "message"),
    [
        (lambda rows: rows.wage.mean(), dp.InputError, "In 2, .* AttributeError"),
        (lambda rows: smf.ols("y ~ x", rows).fit(), dp.InputTypeError, r"\.params"),
        (lambda rows: None, dp.InputTypeError, "returned None"),
        (lambda rows: rows[["x", "y"]], dp.InputTypeError, "no number"),
        (lambda rows: rows[["y", "y"]].mean(), dp.InputTypeError, "twice"),
        (lambda rows: np.log(rows.y.sum()), dp.InputError, "far from the whole"),
    ],
)
def test_a_function_that_cannot_serve_is_refused(function, kind, message):
    with pytest.raises(kind, match=message):
        dp.estimate(panel(FEW), Measure.from_frame(function))


@pytest.mark.parametrize("function", [line, lambda rows, q=0.1: rows.y.quantile(q)])
def test_weights_are_never_ignored_or_passed_as_a_setting(function):
    assert dp.estimate(panel(FEW), Measure.from_frame(function)).bse.all()
    with pytest.raises(dp.InputTypeError, match="takes none"):
        dp.estimate(panel(FEW, weights="w"), Measure.from_frame(function))


def test_what_needs_each_rows_influence_refuses_it():
    for option in {"standardize": "x"}, {"composite": True}:
        for call in dp.estimate, dp.RotatingPermutationTest:
            with pytest.raises(dp.InputError, match="half-samples"):
                call(panel(FEW), MEAN, **option)
    fit = dp.DensityRatioModel(FEW.y, FEW.time, FEW.cluster, basis="normal").fit()
    with pytest.raises(dp.InputError, match=r"drmperm\.estimate"):
        fit.estimate(MEAN)
    with pytest.raises(dp.InputError, match="its own columns"):
        dp.estimate(panel(FEW), MEAN.of("x"))


def test_its_own_warnings_come_once():
    def noisy(rows):
        warnings.warn(f"The gradient is {rows.y.std():.3e}.", stacklevel=1)
        return rows.y.mean()

    with pytest.warns(UserWarning, match="gradient") as caught:
        dp.estimate(panel(FEW), Measure.from_frame(noisy))
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "fit",
    [
        lambda rows: smf.rlm("y ~ x", rows).fit(),
        lambda rows: smf.mixedlm("y ~ x", rows, groups="cluster").fit(),
        lambda rows: smf.quantreg("y ~ x", rows).fit(),
    ],
    ids=["rlm", "mixedlm", "quantreg"],
)
def test_statsmodels_fits(fit):
    data = with_columns(rotating(occasions=2, clusters=60, size=8))
    found = dp.estimate(panel(data), Measure.from_frame(lambda rows: fit(rows).params))
    theirs = fit(data[data.time == 1])
    assert found.params["custom(x)[1]"] == theirs.params.x
    # The slope varies within clusters, so its usual error is nearly right.
    assert found.bse["custom(x)[1]"] == pytest.approx(theirs.bse.x, 0.3)


def trimmed(y, mass):
    rank = mass.cumsum()
    inside = (rank > 0.15) & (rank <= 0.85)
    return np.average(y[inside], weights=mass[inside])


@pytest.mark.parametrize(
    "function",
    [
        trimmed,
        lambda y, mass: np.median(y),
        lambda y, mass: mass @ y - np.median(y),
        lambda y, mass: mass @ y / y.std(),
        lambda y, mass: np.interp(0.3, mass.cumsum(), y),
        lambda y, mass: mass @ (y < 0.9 * (mass @ y)),
    ],
    ids=["trimmed", "median", "skewness", "sd", "interpolated", "moving line"],
)
def test_from_function_refuses_what_its_slopes_would_misjudge(function):
    own, measure = panel(MANY, weights="w"), Measure.from_function(function)
    with pytest.raises(dp.InputError, match="from_frame"):
        dp.estimate(own, measure)
    with pytest.raises(dp.InputError, match="from_frame"):
        dp.RotatingPermutationTest(own, measure).run(9)


def test_from_function_takes_a_cut_that_moves_smoothly():
    def fractional(y, mass):
        return np.diff(np.r_[0, mass.cumsum()].clip(0.15, 0.85)) @ y / 0.7

    def by_rows(rows, weights):
        order = np.argsort(rows.y.to_numpy())
        return fractional(rows.y.iloc[order], weights.to_numpy()[order] / weights.sum())

    both = [Measure.from_function(fractional), Measure.from_frame(by_rows)]
    errors = dp.estimate(panel(FEW, weights="w"), both).bse
    assert_allclose(errors[:3], errors[3:], 0.1)


@pytest.mark.parametrize(
    "function",
    [
        lambda rows, weights: rows.y.mean(),
        lambda rows, weights: np.average(rows.y, weights=rows.w),
        lambda rows, weights: np.average(rows.y.sort_values(), weights=weights),
    ],
    ids=["unused", "the column", "sorted apart"],
)
def test_a_function_that_misuses_its_weights_is_refused(function):
    with pytest.raises(dp.InputTypeError, match="does not weigh each row"):
        dp.estimate(panel(MANY, weights="w"), Measure.from_frame(function))


def test_a_coefficient_that_rests_on_one_cluster_is_missing():
    def fit(rows):
        x = np.column_stack([np.ones(len(rows)), rows.cluster == 10])
        return np.linalg.pinv(x) @ rows.y

    with pytest.warns(dp.DataWarning, match="rests on one cluster"):
        found = dp.estimate(
            panel(FEW[FEW.cluster != 10].pipe(with_tenth)), Measure.from_frame(fit)
        )
    assert found.params.isna().tolist() == [False] * 3 + [True, False, False]


def with_tenth(data):
    return pd.concat([data, FEW[(FEW.cluster == 10) & (FEW.time == 0)]])
