"""statsmodels' ContrastResults and a table of coefficients; no p-value shows as 0."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats import contrast

from drmperm._utils.saving import PicklesPublicly
from drmperm._utils.typing import Array
from drmperm.reporting._format import number, pvalue
from drmperm.reporting._summary import Table

ALPHAS = np.array(
    [1e-12, 1e-8, 1e-6, 1e-4, 0.001, 0.003, 0.01, 0.025, 0.05, 0.1, 0.2, 0.5, 1 - 1e-9]
)


def coefficient_table(
    title: str, names: Sequence[str], columns: Array, letter: str, alpha: float
) -> Table:
    """Lay out a table of coefficients, with a row for each of ``names``.

    ``columns`` : (len(names), 6) has the estimate, standard error, test statistic,
    p-value, and the two limits at the level 1 - ``alpha``. ``letter`` is "t" or "z".
    """
    rows = [
        [
            name,
            *map(number, row[:2]),
            "" if np.isnan(row[2]) else f"{row[2]:.3f}",
            pvalue(row[3]),
            *map(number, row[4:]),
        ]
        for name, row in zip(names, columns, strict=True)
    ]
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Table(title, rows, ["", "coef", "std err", letter, f"P>|{letter}|", *limits])


class ContrastResults(PicklesPublicly, contrast.ContrastResults):
    """The outcome of a t, z, F or chi-square test."""

    _public_module = "drmperm.reporting"
    limits: Array | None = None  # (len(ALPHAS), n_effects, 2); None for Wald's limits

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits, (n_effects, 2), which agree with the p-values.

        Limits that are not Wald's are interpolated between those stored at ``ALPHAS``.
        """
        if self.limits is None:
            return super().conf_int(alpha)
        scores = stats.norm.ppf(ALPHAS / 2)
        after = int(np.searchsorted(ALPHAS, alpha).clip(1, len(ALPHAS) - 1))
        if alpha in ALPHAS:
            return self.limits[ALPHAS.tolist().index(alpha)].copy()
        # Against normal scores, limits are nearly straight.
        wider, narrower = self.limits[after - 1 : after + 1]
        along = (stats.norm.ppf(alpha / 2) - scores[after - 1]) / (
            scores[after] - scores[after - 1]
        )
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(wider), wider, wider + along * (narrower - wider))

    def __getstate__(self) -> dict[str, Any]:
        # SciPy's distributions pickle their private parts, and a random generator.
        state = dict(vars(self))
        if "dist" in state:
            state["dist"] = state["dist"].name
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "dist" in state:
            self.dist: Any = getattr(stats, self.dist)

    def summary(
        self,
        xname: Sequence[str] | None = None,
        alpha: float = 0.05,
        title: str | None = None,
    ) -> Table | str:
        """Return a table for a t or z test, and one line for a joint test."""
        if self.effect is None:
            df = f"df={self.df_denom:g}"
            if self.distribution == "F":
                df = f"df_num={self.df_num:g}, df_denom={self.df_denom:g}"
            return (
                f"<Wald test: {self.distribution}={number(self.statistic)}, "
                f"p={pvalue(float(self.pvalue))}, {df}>"
            )
        return coefficient_table(
            "Test for Constraints" if title is None else title,
            self.c_names if xname is None else list(map(str, xname)),
            self.summary_frame(alpha=alpha).to_numpy(),
            "t" if self.distribution == "t" else "z",
            alpha,
        )
