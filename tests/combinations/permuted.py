"""What is asked of every case's permutation test."""

from functools import cached_property

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from tests.combinations import definitions as plain
from tests.combinations.checks import tolerance
from tests.combinations.factors import (
    BETWEEN,
    CHANGE,
    DISCRETE,
    FACTORS,
    REFUSALS,
    Refusal,
)
from tests.combinations.outputs import PRINTED
from tests.combinations.reference import Table

# The test refuses what estimate does, some of it in other words, and a little more.
TEST_REFUSALS = [
    *(refusal for refusal in REFUSALS if refusal.certain),
    Refusal("one occasion", {"occasions": {"one"}}),
    Refusal("needs clusters", {"design": {"sdr alone"}}),
]
OTHER_WORDS = {"no groups to compare": "without by="}


def options_of(steps):
    return {k: v for step in steps for k, v in step.test.items()}


def distinct_contrasts():
    """Name the first of the contrasts that lead to each test."""
    found = {}
    for name, own in FACTORS["contrast"].items():
        found.setdefault(frozenset(options_of(own["steps"]).items()), name)
    return list(found.values())


CONTRASTS = distinct_contrasts()


class Tested:
    """The test that is nearest to a case's contrast; by default, of the last change.

    Its permutations use the clusters and not the replicates. Only those of a total and
    of another column keep the rows without a response.
    """

    __test__ = False

    def __init__(self, case, statistic=None, refusals=TEST_REFUSALS):
        self.case, self.statistic = case, statistic or case.measures
        self.refusals = [own for own in refusals if case.is_in(**own.where)]
        self.options = options_of(case.has.steps)
        if case.has.key and "between" in self.options:  # It takes two whole groups.
            self.options["between"] = ("n", "a"), ("n", "b")
        self.is_trend = self.options.get("occasions") == "trend"
        self.frame = case.frame

    @cached_property
    def result(self):
        case = self.case
        options = case.has.options | self.options
        test = dp.RotatingPermutationTest(
            case.own_panel, self.statistic, by=case.by, value=case.has.value, **options
        )
        return test.run(getattr(case, "n_resamples", 5), rng=0)

    @property
    def spans(self):
        years = self.case.has.years
        if self.is_trend:
            return [years]
        pairs = plain.all_pairs if "occasions" in self.options else plain.last_two
        pairs = plain.a_year_apart if "lag" in self.options else pairs
        return [a + b for a, b in pairs(years)]

    def _levels(self, rows, definitions, as_estimated):
        frame = self.frame
        if definitions != [plain.total] and not self.case.is_in(measure={"of"}):
            frame, rows = frame.dropna(subset="y"), rows.dropna(subset="y")
        if as_estimated and self.is_by_design(*definitions):
            survey = self.case.survey(frame, by_waves=self.case.by_waves)
            values, units, years = survey.estimate(definitions)
            used = np.isin(years, rows.time)
            return Table(values[..., used], units[..., used], sorted(set(rows.time)))
        survey = self.case.survey(frame, replicates=None, permuted=rows)
        return survey.estimate(definitions)

    def is_by_design(self, definition):
        """Return whether the observed value is the t of ``estimate``."""
        case, has = self.case, self.case.has
        of_waves = definition is plain.total or (has.strata and case.by_waves)
        return bool(has.replicates or (has.pooled and of_waves))

    def table(self, rows, as_estimated=False):
        """Return the reference's contrast of some rows, in some arrangement."""
        tables = [
            self._levels(rows, [own], as_estimated) for own in self.case.definitions
        ]
        most = max(len(own.units) for own in tables)
        units = [
            np.pad(own.units, [(0, most - len(own.units))] + [(0, 0)] * 3)
            for own in tables
        ]
        values = np.concatenate([own.values for own in tables])
        levels = Table(values, np.concatenate(units, axis=1), tables[0].years)
        steps = [plain.trend if self.is_trend else CHANGE.arithmetic]
        if self.is_trend:  # It has no slope unless it has every occasion.
            steps.append(lambda table, _: table + 0 * levels.values.sum(2)[..., None])
        if "between" in self.options:
            steps += [BETWEEN.arithmetic, lambda table, _: table[..., :1, :]]
        return levels.contrast(steps)

    @cached_property
    def wanted(self):
        """The change that is tested and its z, for each row of the results."""
        spans = (self.frame[self.frame.time.isin(span)] for span in self.spans)
        value = self.case.has.value
        is_plain = "composite" not in self.case.has.options
        tables = (self.table(rows, is_plain) for rows in spans)
        return np.hstack([[t.values.ravel(), z_of(t, value)] for t in tables])

    @property
    def is_score(self):
        """Whether each row compares smoothed shares, in place of two quantiles."""
        is_plain = not {"standardize", "between"} & {
            *self.case.has.options,
            *self.options,
        }
        of_quantile = [isinstance(own, plain.Quantile) for own in self.case.definitions]
        return self._rows(of_quantile) & is_plain & (len(self.spans[0]) == 2)

    def _rows(self, of_definitions):
        n_groups = self.wanted.shape[1] // len(self.spans) // len(of_definitions)
        return np.tile(np.repeat(of_definitions, n_groups), len(self.spans))

    @property
    def by_design(self):
        return self._rows(list(map(self.is_by_design, self.case.definitions)))

    @property
    def is_from_limits(self):
        """Whether each row's t is read off limits that the reference does not have."""
        case = self.case
        is_wald = not (
            case.is_in(measure={"share", "category"})
            or case.is_in(
                measure={"mean", "total", "several", "of"}, response={"binary", "rare"}
            )
            or "composite" in case.has.options
        )
        has_curve = [hasattr(own, "composite") for own in case.definitions]
        return self.by_design & (self._rows(has_curve) | (not is_wald))

    @property
    def printed(self):
        """The rows of its summary's tables."""
        rows = []
        for table in self.result.summary().tables[2:]:
            header, *body = ([cell.strip() for cell in row] for row in table.data)
            rows += [dict(zip(header, row, strict=True)) for row in body]
        return rows

    def runs(self):
        """Run it, or see it refused as it should be."""
        messages = [OTHER_WORDS.get(own.message, own.message) for own in self.refusals]
        if not messages:
            try:
                return bool(self.result)
            except dp.InputError:
                if self.statistic == "ks" or np.nan_to_num(self.wanted[1]).any():
                    raise
            messages = ["has no value|no variance"]
        with pytest.raises(dp.DrmpermError, match="|".join(messages)):
            self.result  # noqa: B018
        return False


def z_of(table, value=0):
    """Return the t values: 0 without a change, and infinite without an error."""
    values, errors = table.values.ravel() - value, table.errors.ravel()
    with np.errstate(all="ignore"):
        return np.where(abs(values) < 1e-12, 0, values / (errors * (errors > 1e-12)))


def tested(case):
    if "tested" not in vars(case):
        case.tested = Tested(case)
    return case.tested


def statistic(case):
    """Its z is the change over the standard error that the reference gives."""
    test = tested(case)
    if test.runs():
        ours, wanted = test.result.statistics.to_numpy(), test.wanted[1]
        assert len(ours) == len(wanted)
        # Where nothing varies and nothing changed, there is nothing to test.
        is_still = (wanted == 0) | (np.isinf(wanted) & (abs(test.wanted[0]) < 1e-12))
        if case.has.value and case.is_in(response=DISCRETE):
            is_still |= np.isnan(ours)  # Rows that are all tied prove no margin.
        used = ~(test.is_score | test.is_from_limits | (np.isnan(ours) & is_still))
        assert_allclose(ours[used], wanted[used], tolerance(case), tolerance(case))
        pvalues = test.result.pvalues[~np.isnan(ours)]
        # Point masses can pin a quantile, and standardising can fix a measure.
        if case.is_in(response=DISCRETE) or case.is_in(measure={"category"}):
            pvalues = pvalues.dropna()
        assert pvalues.between(0, 1, "right").all()


def printed_change(case):
    """Its summary shows the change that it tested."""
    test = tested(case)
    if not test.runs():
        return
    for row, wanted in zip(test.printed, test.wanted[0], strict=True):
        if row["p-value"] != "missing":
            shown = row["slope" if test.is_trend else "change"]
            assert float(shown) == pytest.approx(wanted, PRINTED, 1e-9)
    table = test.result.summary_frame()
    if test.is_trend:
        used, close = table.pvalue.notna(), tolerance(case)
        assert_allclose(table.slope[used], test.wanted[0][used], close, close)
    if case.by:
        gap = "(n, b) - (n, a)" if case.has.key else "b - a"
        groups = [gap] if "between" in test.options else case.names_of_groups()
        assert table.group.tolist() == groups * (len(table) // len(groups))
