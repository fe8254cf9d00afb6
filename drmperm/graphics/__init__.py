"""Plots. Each takes ``ax=`` and returns the figure. They need matplotlib."""

from drmperm.graphics._change import plot_change
from drmperm.graphics._design import plot_power, plot_rotation
from drmperm.graphics._estimates import plot_estimates
from drmperm.graphics._model import plot_cdf, plot_pdf, plot_pp, plot_quantiles
from drmperm.graphics._monitoring import plot_monitoring
from drmperm.graphics._tests import plot_history, plot_null

__all__ = [
    "plot_cdf",
    "plot_change",
    "plot_estimates",
    "plot_history",
    "plot_monitoring",
    "plot_null",
    "plot_pdf",
    "plot_power",
    "plot_pp",
    "plot_quantiles",
    "plot_rotation",
]
