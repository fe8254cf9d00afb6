"""Simulate rotating panels, and plan a study by its power."""

from drmperm.simulation._plan import RotatingPlan
from drmperm.simulation._populations import (
    GammaPopulation,
    NormalPopulation,
    Population,
    TiltedPopulation,
)
from drmperm.simulation._power import power_study
from drmperm.simulation._results import PowerResults

__all__ = [
    "GammaPopulation",
    "NormalPopulation",
    "Population",
    "PowerResults",
    "RotatingPlan",
    "TiltedPopulation",
    "power_study",
]
