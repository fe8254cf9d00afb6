"""Check the model at the very quantile or mean that a test used it for."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drmperm._utils.parallel import one_blas_thread
from drmperm.core._fit import fit_sample
from drmperm.design._clusters import design_of
from drmperm.measures._base import Measure, definition_of
from drmperm.measures._moments import Mean, ShareBelow
from drmperm.measures._quantiles import Quantile
from drmperm.model._covariance import Sandwich
from drmperm.model._hausman import gap_pvalue
from drmperm.model._model import DensityRatioModel
from drmperm.permutation._pvalues import Outcome
from drmperm.statistics._catalogue import KINDS

# The chance that a right basis gets a mark in the table of one pair (Bonferroni).
_LEVEL = 0.05


class Check(NamedTuple):
    """Two estimates of one change, and whether they disagree beyond chance."""

    fitted: float
    empirical: float
    pvalue: float
    failed: bool = False


def check_model(
    spec: DensityRatioModel, outcomes: Sequence[Outcome]
) -> dict[int, Check]:
    """Return a check for each outcome that rests on the model, by its place."""
    keys = {
        place: (outcome.span, outcome.compared[0])
        for place, outcome in enumerate(outcomes)
        if outcome.builtin in KINDS and KINDS[outcome.builtin].needs_model
        if not outcome.obstacle
    }
    if not keys:
        return {}
    distinct = {key: outcomes[place] for place, key in keys.items()}
    with one_blas_thread():
        fit = fit_sample(spec._panel._sample, spec._table, spec._panel._occasions.names)
        sandwich = Sandwich(fit, design_of(fit.sample))
        checks = {key: _check(sandwich, outcome) for key, outcome in distinct.items()}
    counts = Counter(pair for pair, _ in checks)
    for key, check in checks.items():
        checks[key] = Check(*check[:3], check.pvalue <= _LEVEL / counts[key[0]])
    return {place: checks[key] for place, key in keys.items()}


def _measure(outcome: Outcome) -> Measure:
    if outcome.tie:
        return ShareBelow(outcome.tie.value)
    return Mean() if np.isnan(outcome.level) else Quantile(outcome.level, width=0)


def _check(sandwich: Sandwich, outcome: Outcome) -> Check:
    fit = sandwich.fit
    sample = fit.sample
    codes = np.array(outcome.span)
    measure = definition_of(_measure(outcome))
    nobs = np.bincount(sample.time)[codes]
    fitted, influence = measure.evaluate(sample.values, fit.masses[codes].T, nobs)
    empirical = measure.evaluate(sample.values, sample.masses_of(codes).T)[0]
    contrast = outcome.contrast.over_time
    changes = float(contrast @ fitted), float(contrast @ empirical)
    if (fitted == empirical).all():  # Ties hide from a quantile what gap there is.
        return Check(*changes, 1.0)
    return Check(*changes, gap_pvalue(sandwich, codes, contrast, influence.T))
