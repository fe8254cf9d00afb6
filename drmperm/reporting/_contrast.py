"""statsmodels' ContrastResults, with a summary that never shows a p-value as 0."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats import contrast

from drmperm._utils.pickling import PicklesPublicly
from drmperm._utils.typing import Array
from drmperm.reporting._format import number, pvalue
from drmperm.reporting._summary import Table


def coefficient_table(
    title: str, names: Sequence[str], columns: Array, letter: str, alpha: float
) -> Table:
    """Lay out estimates, errors, test statistics, p-values and the two limits."""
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
