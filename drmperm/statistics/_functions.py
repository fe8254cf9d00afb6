"""Call a function of the user's, one arrangement at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.functions import UserFunction
from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.exceptions import InputError, InputTypeError
from drmperm.inference._fitted_model import FittedModel
from drmperm.model._results import wrap_results
from drmperm.statistics._comparison import (
    Batch,
    Comparison,
    unwrap_comparison,
    unwrap_refits,
)


def on_results(call: UserFunction, comparison: Comparison) -> Callable[[Batch], Array]:
    """Prepare to call a function of the refitted model."""
    data = unwrap_comparison(comparison)
    spec = data.model
    cov_type = data.spec.cov_type or spec.default_cov_type

    def value(is_after: Array, beta: Array) -> float:
        if np.isnan(beta[0]):
            return np.nan
        panel = spec.panel.with_time(data.occasions(is_after))
        fit = Fit(panel.sample, spec.table, beta[:, None].copy())
        results = wrap_results(FittedModel(replace(spec, panel=panel), fit, cov_type))
        try:
            return call(results, comparison.before, comparison.after)
        except Exception as error:
            if "'DensityRatioResults' object" not in str(error):
                raise
            raise InputTypeError(
                f"The statistic {call.name!r} is given the fitted results, and fails "
                f"on them: {error}. For a function of the frame, use "
                "Statistic.from_frame."
            ) from error

    def compute(batch: Batch) -> Array:
        betas = unwrap_refits(batch.fits).polished(np.arange(len(batch))).T
        return np.array(list(map(value, batch, betas)))

    return compute


def on_samples(call: UserFunction, comparison: Comparison) -> Callable[[Batch], Array]:
    """Prepare to call a function of the responses of the two occasions."""
    if np.ptp(comparison.weights) > 0:
        raise InputError(
            f"The statistic {call.name!r} sees only the responses, so it would "
            "ignore the weights. Use Statistic.from_frame, or leave out weights=."
        )
    order = np.argsort(comparison.cluster, kind="stable")
    y = comparison.y[order]
    return lambda batch: np.array(
        [call(y[~after[order]], y[after[order]]) for after in batch]
    )


def on_frame(call: UserFunction, comparison: Comparison) -> Callable[[Batch], Array]:
    """Prepare to call a function of the caller's frame."""
    data = unwrap_comparison(comparison)
    sample = data.panel.sample
    name = data.panel.about.names["time"]
    frame = data.panel.columns
    in_index = name in frame.index.names
    column = frame[name] if name in frame else frame.index.get_level_values(name)
    # Each occasion gets one of the user's own spellings, so that == finds it.
    seen, rows = np.unique(sample.unsort(sample.time), return_index=True)
    first = np.zeros(sample.n_occasions, np.intp)
    first[seen] = rows
    labels = column.array.take(first)
    before, after = (pd.Series(labels).tolist()[k] for k in data.layout.span)

    def value(is_after: Array) -> float:
        permuted = frame.copy()
        times = labels.take(sample.unsort(data.occasions(is_after)))
        if name in frame:
            permuted[name] = times
        if in_index:
            permuted.index = _with_level(frame.index, name, times)
        return call(permuted, before, after)

    return lambda batch: np.array(list(map(value, batch)))


def _with_level(index: pd.Index, name: Any, values: Any) -> pd.Index:
    if index.nlevels == 1:
        return pd.Index(values, name=name)
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    levels[index.names.index(name)] = values
    return pd.MultiIndex.from_arrays(levels, names=index.names)
