"""Formulas as users write them, against statsmodels, on simulated workers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from drmperm.data._covariates import Formula
from drmperm.measures import Coefficient

FAMILIES = sm.families
LINKS = FAMILIES.links
GAPS = "ignore:Values are missing"
YEARS = {"low": 9, "mid": 12, "high": 16}


def workers(n=160):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "t": 1,
            "x": rng.normal(size=n),
            "age": rng.integers(18, 66, n),
            "kids": rng.integers(0, 4, n).astype("uint8"),
            "price": rng.integers(200_000, 6_000_000, n),
            "union": rng.random(n) < 0.4,
            "sex": rng.choice(["f", "m"], n),
            "educ": pd.Categorical(rng.choice(list(YEARS), n), list(YEARS), True),
            "job": pd.Series(rng.choice(["a", "b", "c"], n)).mask(rng.random(n) < 0.1),
            "hours": np.where(rng.random(n) < 0.2, np.nan, rng.uniform(10, 60, n)),
            "hired": pd.to_datetime(rng.integers(17_000, 18_000, n), unit="D"),
            "firm size": rng.lognormal(3, 1, n),
            "won": rng.integers(0, 6, n),
            "lost": rng.integers(1, 6, n),
        }
    )
    return data.assign(y=np.exp(0.3 * data.x + 0.01 * data.age + rng.normal(0, 0.4, n)))


DATA = workers()


def panel_of(data=DATA, **design):
    return dp.Panel.from_frame(data, "y", "t", **design)


PANEL = panel_of()


def fit(formula, term="x", panel=PANEL, **options):
    return dp.estimate(panel, Coefficient(formula, term, **options))


def value(*given, **options):
    return fit(*given, **options).params.item()


def cube(values):
    return values**3


def zero_if_absent(values):
    return values.fillna(0)


def assert_as_statsmodels(formula, data=DATA, panel=PANEL):
    """Compare names, rows and every coefficient; and one through the public call."""
    wanted = smf.ols(formula, data).fit(method="qr")
    found = Formula.of(formula, globals(), "formula").on(panel)
    assert found.names == list(wanted.params.index)
    assert found.complete.sum() == wanted.nobs
    every = sm.OLS(found.response, found.matrix[:]).fit(method="qr").params
    assert_allclose(every, wanted.params, rtol=1e-8)
    last = value(formula, found.names[-1], panel)
    assert last == pytest.approx(wanted.params.iloc[-1], rel=1e-8)


@pytest.mark.mostly_slow
@pytest.mark.peer
@pytest.mark.filterwarnings(GAPS)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "np.log(y) ~ sex + educ + age + I(age**2)",
        "np.log1p(y) ~ 0 + sex + x",
        "y ~ educ * sex - 1",
        "y ~ (x + age + sex)**2",
        "y ~ x * age - age",
        "y ~ sex / x",
        "y ~ union + union:x",
        "y ~ C(kids) + x",
        "y ~ C(kids, Treatment(reference=2)) * x",
        "y ~ C(educ, Treatment('mid'))",
        "y ~ C(educ, Sum) + C(kids, Poly)",
        "y ~ C(kids, Helmert) + C(educ, Diff)",
        "y ~ C(sex, levels=['m', 'f'])",
        "y ~ C(age // 10)",
        "y ~ x + np.log(Q('firm size'))",
        "y ~ center(age) * standardize(x)",
        "y ~ I((age - age.mean()) / age.std())",
        "y ~ hours + bs(age, df=5)",
        "y ~ job + cr(age, df=4, constraints='center')",
        "y ~ te(cr(x, df=3), cc(age, df=3)) - 1",
        "y ~ np.power(age, 2) + np.sqrt(age)",
        "y ~ np.vander(x, 3, increasing=True) - 1",
        "y ~ np.maximum(age - 40, 0) + age.clip(25, 55)",
        "y ~ I(age >= 40) + I(educ > 'low')",
        "y ~ I((age < 25) | (age > 55)) + I(union & (sex == 'f'))",
        "y ~ age.between(30, 50) + kids.isin([1, 2])",
        "y ~ x + hours",
        "y ~ x + job",
        "y ~ x + hours.fillna(0) + hours.isna()",
        "y ~ x + hours.fillna(hours.median())",
        "y ~ x + I(hours.fillna(0) > 30)",
        "y ~ x + np.where(union, hours, 0)",
        "y ~ x + np.nan_to_num(hours)",
        "y ~ x + C(job.fillna('none'))",
        "y ~ x + C(job.fillna(''))",
        "y ~ x + pd.cut(age, [20, 30, 50, 65])",
        "y ~ x + pd.qcut(hours, 3, labels=['a', 'b', 'c'])",
        "y ~ x + C(pd.qcut(age, 4, labels=False))",
        "y ~ x + educ.map(YEARS).astype(float)",
        "y ~ x + kids.astype(str) + sex.str.upper()",
        "y ~ x + educ.cat.codes",
        "y ~ x + y.groupby(kids).transform('mean')",
        "y ~ x + age.rank(pct=True)",
        "y ~ x + age.apply(cube)",
        "y ~ x + stats.zscore(age)",
        "I((y > 1.5).astype(int)) ~ x + union.astype(int)",
        "I(y / hours) ~ x",
        "y ~ x + C(hired.dt.month) + hired.dt.year",
        "y ~ x + I(hired > '2018-01-01')",
        "y ~ x + I((hired - hired.min()).dt.days)",
    ],
)
def test_formulas_from_real_use(formula):
    assert_as_statsmodels(formula)


@pytest.mark.mostly_slow
@pytest.mark.peer
@pytest.mark.filterwarnings(GAPS)
@pytest.mark.parametrize("seed", range(25))
def test_random_formulas_on_shuffled_rows_with_gaps(seed):
    rng = np.random.default_rng(seed)
    spellings = [
        ["x", "I(x**2)", "np.abs(x)", "x.fillna(0)", "np.exp(x / 2)"],
        ["age", "center(age)", "bs(age, df=3)", "pd.cut(age, [20, 40, 65])"],
        ["kids", "C(kids > 1)", "np.log1p(kids.astype(float))", "C(kids % 2, Sum)"],
        ["hours", "np.log(hours)", "hours.isna()", "hours.fillna(40)"],
        ["sex", "C(sex, Treatment('m'))", "I(sex == 'f')"],
        ["union", "union.astype(int)"],
    ]
    a, b, c = (rng.choice(spellings[j]) for j in rng.permutation(6)[:3])
    first, second = rng.choice([" + ", " * ", ":"], 2)
    left, end = rng.choice(["y", "np.log(y)"]), rng.choice(["", " - 1"])
    data = DATA.assign(x=DATA.x.mask(rng.random(len(DATA)) < 0.1))
    shuffled = panel_of(data.sample(frac=1, random_state=seed))
    assert_as_statsmodels(f"{left} ~ {a}{first}{b}{second}{c}{end}", data, shuffled)


@pytest.mark.parametrize(
    "term",
    [
        *(
            "center(hours)",
            "bs(hours, df=4)",
            "standardize(hours)",
            "hours.astype(int)",
        ),
        *("I(hours > 30)", "I(hours > np.median(hours))", "hours.between(20, 40)"),
        *("np.where(job == 'a', 1, 0)", "np.where(hours // 30, 1, 0)"),
    ],
)
def test_a_missing_value_is_not_false_and_spoils_no_other_row(term):
    rows = DATA.dropna(subset="job" if "job" in term else "hours")
    found = value(f"x + {term}")
    assert found == pytest.approx(smf.ols(f"y ~ x + {term}", rows).fit().params["x"])


@pytest.mark.filterwarnings(GAPS)
@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(age, [20, 40, 65])",
        "hours.fillna(0) + job",
        "age.cumsum()",
        "hired.dt.to_period('Y').dt.start_time",
    ],
)
def test_odd_terms_are_as_in_statsmodels(term):
    wanted = smf.ols(f"y ~ x + {term}", DATA).fit(method="qr").params["x"]
    assert value(f"x + {term}") == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("zero_if_absent(hours)", "where 'hours' is missing"),
        ("age / price", r"write I\(age / price\)"),
    ],
)
def test_a_term_that_may_be_a_slip_is_refused(term, message):
    with pytest.raises(dp.InputError, match=message):
        value(f"x + {term}")


def test_a_lag_among_rows_that_were_dropped_is_refused():
    gappy = panel_of(DATA.assign(y=DATA.y.mask(DATA.index % 5 == 0)))
    with pytest.raises(dp.InputError, match="order of the rows"):
        fit("y ~ x + age.cumsum()", panel=gappy)


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I(price**3)", "I((price / 1e6)**3)"),
        ("I(price * price * price)", "I((price / 1e6)**3)"),
        ("np.power(price, 3)", "I((price / 1e6)**3)"),
        ("cube(price)", "I((price / 1e6)**3)"),
        ("np.log(price**3)", "np.log(price)"),
        ("I(age**-1)", "I(1 / age)"),
        ("I(hired.dt.year**6)", "I((hired.dt.year / 2000)**6)"),
        ("I((kids - 2)**3)", "I((kids - 2.0)**3)"),
    ],
)
def test_whole_numbers_do_not_overflow(term, meant):
    wanted = smf.ols(f"y ~ x + {meant}", DATA).fit().params["x"]
    assert value(f"x + {term}") == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + age**2", r"I\(age\*\*2\)"),
        ("x + np.log(age)**2", r"I\(np.log\(age\)\*\*2\)"),
        ("x + age * age", "gives no power"),
        ("x + age:age", "gives no power"),
        ("x * age * age", "gives no power"),
        ("age:x:age", "gives no power"),
        ("x + age | kids", "fixed effects"),
        ("age + x | C(kids)", "fixed effects"),
        ("x + union | kids", "fixed effects"),
        ("x + (1 | kids)", "cluster="),
        ("x + (1 + age | sex)", "cluster="),
        ("x + hired", r"dates or durations.*C\(hired\)"),
        ("x + x:hired.dt.date", "dates or durations"),
        ("x + I(hired - hired.min())", "dates or durations"),
        ("x + offset(np.log(age))", "no offset"),
        ("x + I(age[:3])", "one value for each row"),
        ("x + age.sort_values()", "one value for each row"),
        ("x + age.mean()", "one value for each row"),
        ("x + age / 10", r"inside I\(\)"),
        ("x + max", "no column 'max'"),
        ("x + I(hours * np.nan)", "every row lacks one"),
    ],
)
def test_traps_are_refused_for_coefficients_and_standardize_alike(right, message):
    with pytest.raises(dp.InputError, match=message):
        fit(right)
    with pytest.raises(dp.InputError, match=message):
        dp.estimate(PANEL, "mean", standardize=right)


@pytest.mark.parametrize("left", ["y - age", "y / age", "won + lost", "union"])
def test_a_left_side_is_one_number(left):
    with pytest.raises(dp.InputError, match=r"I\("):
        fit(f"{left} ~ x")


@pytest.mark.filterwarnings(GAPS)
def test_standardize_reads_terms_as_their_columns():
    data = DATA.assign(
        t=DATA.index % 2,
        filled=DATA.hours.fillna(0),
        cubed=(DATA.price / 1e6) ** 3,
        band=pd.cut(DATA.age, [20, 40, 65]),
    )
    terms = "hours.fillna(0) + I(price**3) + pd.cut(age, [20, 40, 65])"
    found, wanted = (
        dp.estimate(panel_of(data), "mean", standardize=own)
        for own in (terms, "filled + cubed + band")
    )
    test = dp.RotatingPermutationTest(panel_of(data), "mean", standardize=terms)
    copy = pickle.loads(pickle.dumps(test))
    assert copy.run(9, rng=1).pvalues.equals(test.run(9, rng=1).pvalues)
    assert_allclose(found.params, wanted.params, rtol=1e-9)
    assert_allclose(found.bse, wanted.bse, rtol=1e-9)


@pytest.mark.filterwarnings(GAPS)
@pytest.mark.parametrize("kind", ["uint8", "uint64", "Int8", "UInt16", object, float])
def test_a_category_of_whole_numbers_has_both_its_names(kind):
    kids = DATA.kids.astype(kind)
    if kind not in ("uint8", "uint64"):
        kids = kids.mask(DATA.index < 5)
    wanted = smf.ols("y ~ C(kids)", DATA[kids.notna()]).fit().params["C(kids)[T.3]"]
    panel = panel_of(DATA.assign(kids=kids))
    for name in ("C(kids)[T.3]", "C(kids)[T.3.0]"):
        assert value("C(kids)", name, panel) == pytest.approx(wanted)


@pytest.mark.parametrize("term", ["C(cohort)", "period", "span"])
def test_dates_periods_and_intervals_as_categories(term):
    period = DATA.hired.dt.to_period("Y")
    span = pd.IntervalIndex.from_arrays(period.dt.year, period.dt.year + 1)
    data = DATA.assign(period=period, cohort=period.dt.start_time, span=span)
    wanted = smf.ols("y ~ x + C(hired.dt.year)", DATA).fit().params["x"]
    assert value(f"x + {term}", "x", panel_of(data)) == pytest.approx(wanted)


def test_the_baseline_of_a_polars_categorical_is_its_first_in_order():
    pytest.importorskip("pyarrow", "16", "15 cannot give pandas its unsigned codes")
    pl = pytest.importorskip("polars")
    wanted = smf.ols("y ~ sex", DATA).fit().params["sex[T.m]"]
    for ascending in (True, False):
        rows = DATA.sort_values("sex", ascending=ascending)[["t", "y", "sex"]]
        data = pl.DataFrame(
            rows.to_dict("list"), schema_overrides={"sex": pl.Categorical}
        )
        assert value("sex", "sex", panel_of(data)) == pytest.approx(wanted)
        arrow = data.to_arrow().to_pandas(types_mapper=pd.ArrowDtype)
        assert value("sex", "sex", panel_of(arrow)) == pytest.approx(wanted)


def test_the_advice_on_offsets_is_true():
    options = {"family": FAMILIES.Poisson()}
    model = smf.glm("won ~ x", DATA, exposure=DATA.age, **options)
    wanted = model.fit(cov_type="HC0", tol=1e-12)
    found = fit("I(won / age) ~ x", "x", panel_of(weights="age"), **options)
    assert found.params.item() == pytest.approx(wanted.params["x"], rel=1e-8)
    assert found.bse.item() == pytest.approx(wanted.bse["x"] * (160 / 159) ** 0.5)


def test_successes_and_failures_with_a_family_that_was_used():
    family = FAMILIES.Binomial()
    before = Coefficient("I(1 * union) ~ x", "x", family=family)
    plain = dp.estimate(PANEL, before).params
    wanted = smf.glm("won + lost ~ x", DATA, family=family).fit(tol=1e-12)
    assert dp.estimate(PANEL, before).params.equals(plain)
    found = fit("won + lost ~ x", family=family)
    assert found.params.item() == pytest.approx(wanted.params["x"], rel=1e-8)
    trials = DATA.loc[DATA.index.repeat(DATA.won + DATA.lost)].reset_index()
    trials["y"] = 1 * (trials.groupby("index").cumcount() < trials.won)
    long = fit("x", panel=panel_of(trials, cluster="index"), family=family)
    assert found.bse.item() == pytest.approx(long.bse.item(), rel=1e-8)
    assert len(family.n) == len(DATA)  # The caller's is left as it was.


@pytest.mark.parametrize(
    "family",
    [
        FAMILIES.InverseGaussian(),
        FAMILIES.InverseGaussian(LINKS.Log()),
        FAMILIES.Gamma(),
        FAMILIES.Gamma(LINKS.Identity()),
        FAMILIES.Gaussian(),
        FAMILIES.Gaussian(LINKS.Log()),
        FAMILIES.Gaussian(LINKS.InversePower()),
        FAMILIES.Poisson(LINKS.Sqrt()),
        FAMILIES.Tweedie(var_power=1.5),
    ],
)
def test_t_values_do_not_depend_on_the_unit(family):
    formula = "I(y * {}) ~ np.tanh(x) + sex"
    found = [
        fit(formula.format(unit), "sex", family=family).tvalues.item()
        for unit in (1, 1e-9, 5e4, 1e12)
    ]
    assert_allclose(found, found[0], rtol=1e-7)


class Released:
    """Pickles as version 0.2.0 did: with all the attributes as they are."""

    def __init__(self, measure):
        self.measure = measure

    def __reduce__(self):
        return *self.measure.__reduce__()[:2], vars(self.measure)


@pytest.mark.parametrize(
    "link",
    [
        *(LINKS.Logit(), LINKS.Probit(), LINKS.Cauchy(), LINKS.CLogLog()),
        *(LINKS.CDFLink(stats.logistic), LINKS.CDFLink(stats.t(5, scale=2))),
    ],
)
def test_pickles_hold_nothing_of_scipys_own(link):
    family = FAMILIES.Binomial(link)
    measure = Coefficient(
        "I(1 * union) ~ stats.norm.cdf(x)", "Intercept", family=family
    )
    simple = Coefficient("I(1 * union) ~ x", "x", family=family)
    old = pickle.loads(pickle.dumps(Released(simple)))
    for given, same in ((measure, measure), (old, simple)):
        pickled = pickle.dumps(given)
        assert b"scipy.stats._" not in pickled
        assert b"numpy.random" not in pickled
        found = dp.estimate(PANEL, pickle.loads(pickled))
        assert found.params.equals(dp.estimate(PANEL, same).params)
    assert family.link is link


def test_periods_are_categories():
    found = fit("y ~ x + hired.dt.to_period('M')")
    assert_allclose(found.params, fit("y ~ x + C(hired.dt.to_period('M'))").params)
