"""Simulate rotating panels, and plan a study by its power."""

from drmperm.simulation._alarms import monitoring_study
from drmperm.simulation._plan import RotatingPlan
from drmperm.simulation._populations import (
    EmpiricalPopulation,
    GammaPopulation,
    NormalPopulation,
    Population,
    TiltedPopulation,
)
from drmperm.simulation._power import PowerResults, power_study

__all__ = [
    "EmpiricalPopulation",
    "GammaPopulation",
    "NormalPopulation",
    "Population",
    "PowerResults",
    "RotatingPlan",
    "TiltedPopulation",
    "monitoring_study",
    "power_study",
]
