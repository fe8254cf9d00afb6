"""Numbers that describe one distribution, for tests and estimates alike."""

from drmperm.measures._base import Measure
from drmperm.measures._coefficient import Coefficient
from drmperm.measures._gini import Gini
from drmperm.measures._moments import Mean, ShareBelow, Std
from drmperm.measures._poverty import PovertyRate
from drmperm.measures._quantiles import Quantile, QuantileRatio
from drmperm.measures._shares import Shares
from drmperm.measures._totals import Ratio, Total

__all__ = [
    "Coefficient",
    "Gini",
    "Mean",
    "Measure",
    "PovertyRate",
    "Quantile",
    "QuantileRatio",
    "Ratio",
    "ShareBelow",
    "Shares",
    "Std",
    "Total",
]
