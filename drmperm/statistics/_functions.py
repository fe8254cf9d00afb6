"""Call a function of the user's, one arrangement at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.functions import UserFunction
from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.exceptions import InputError, InputTypeError
from drmperm.model._model import DensityRatioResults
from drmperm.statistics._comparison import Batch, Comparison


def on_results(call: UserFunction, comparison: Comparison) -> Callable[[Batch], Array]:
    """Prepare to call a function of the refitted model."""
    spec = comparison._model
    cov_type = comparison._spec.cov_type or spec._default_cov_type

    def value(is_after: Array, beta: Array) -> float:
        if np.isnan(beta[0]):
            return np.nan
        panel = spec._panel._with_time(comparison._occasions(is_after))
        fit = Fit(panel._sample, spec._table, beta[:, None].copy())
        results = DensityRatioResults(spec._with(panel=panel), fit, cov_type)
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
        betas = batch.fits._batch.polished(np.arange(len(batch))).T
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
    sample = comparison._panel._sample
    name = comparison._panel._about.names["time"]
    frame = comparison._panel._columns
    in_index = name in frame.index.names
    column = frame[name] if name in frame else frame.index.get_level_values(name)
    # Each occasion gets one of the user's own spellings, so that == finds it.
    seen, rows = np.unique(sample.unsort(sample.time), return_index=True)
    first = np.zeros(sample.n_occasions, np.intp)
    first[seen] = rows
    labels = column.array.take(first)
    before, after = (pd.Series(labels).tolist()[k] for k in comparison._layout.span)

    def value(is_after: Array) -> float:
        permuted = frame.copy()
        times = labels.take(sample.unsort(comparison._occasions(is_after)))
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
