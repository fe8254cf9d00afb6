"""Statistics that call a function of the user's, one arrangement at a time."""

import inspect
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drmperm._typing import Array
from drmperm.drm._fit import Fit
from drmperm.drm._results import DensityRatioResults
from drmperm.exceptions import ConvergenceError, InputError, InputTypeError
from drmperm.statistics._base import Compute, Statistic
from drmperm.statistics._comparison import Batch, Comparison


class _Wrapper(Statistic):
    _one_by_one = True
    _arguments: tuple[str, ...]

    def __init__(self, function: Callable[..., Any], name: str | None) -> None:
        if not _takes(function, len(self._arguments)):
            raise InputTypeError(
                f"This statistic must be a function of ({', '.join(self._arguments)}), "
                f"which {function!r:.60} is not. Statistic.from_results, from_frame "
                "and from_samples each wrap a different kind."
            )
        self.function = function
        own = getattr(function, "__name__", "<lambda>")
        self.name = str(name or ("custom" if own == "<lambda>" else own))

    def _call(self, *arguments: Any) -> float:
        try:
            value = self.function(*arguments)
        except ConvergenceError:  # One of our solvers, such as el_ratio's, failed.
            return np.nan
        if isinstance(value, np.ndarray | pd.Series) and value.size == 1:
            value = value.item()
        if value is pd.NA:
            return np.nan
        if not isinstance(value, numbers.Real | np.bool_):
            shape = getattr(value, "shape", None)
            got = f"an array of shape {shape}" if shape else f"{value!r:.40}"
            raise InputTypeError(
                f"The statistic {self.name!r} must return one number, but returned "
                f"{got}. Check its return statement; for several numbers, pass a list "
                "of statistics."
            )
        return float(value)


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # Some compiled functions do not tell.
        return True
    return True


class FromResults(_Wrapper):
    """A function of the refitted model."""

    _arguments = ("results", "before", "after")
    _needs_model = True

    def prepare(self, comparison: Comparison) -> Compute:
        spec = comparison._model(self.name)
        cov_type = comparison._cov_type or spec.default_cov_type

        def value(time: Array, beta: Array) -> float:
            if np.isnan(beta[0]):
                return np.nan
            panel = spec.panel._with_time(time)
            fit = Fit(panel._sample, spec.design, beta[:, None].copy())
            results = DensityRatioResults._of(replace(spec, panel=panel), fit, cov_type)
            return self._call(results, comparison.before, comparison.after)

        def compute(batch: Batch) -> Array:
            betas = batch._fits.polished(np.arange(len(batch))).T
            return np.array(list(map(value, batch._times(), betas)))

        return compute


class FromSamples(_Wrapper):
    """A function of the responses of the two occasions."""

    _arguments = ("y_before", "y_after")

    def prepare(self, comparison: Comparison) -> Compute:
        if comparison._panel._weighted:
            raise InputError(
                f"The statistic {self.name!r} sees only the responses, so it would "
                "ignore the weights. Use Statistic.from_frame, or leave out weights=."
            )
        order = np.argsort(comparison.cluster, kind="stable")
        y = comparison.y[order]
        return lambda batch: np.array(
            [self._call(y[~after[order]], y[after[order]]) for after in batch]
        )


class FromFrame(_Wrapper):
    """A function of the caller's frame."""

    _arguments = ("frame", "before", "after")

    def prepare(self, comparison: Comparison) -> Compute:
        panel = comparison._panel
        sample, name = panel._sample, panel._occasions.name
        frame = panel.to_frame() if panel._frame is None else panel._frame
        in_index = name in frame.index.names
        column = frame[name] if name in frame else frame.index.get_level_values(name)
        # Each occasion gets one of the user's own spellings, so that == finds it.
        first = np.unique(sample.unsort(sample.time), return_index=True)[1]
        labels = column.array.take(first)
        pair = [pd.Series(labels).tolist()[k] for k in comparison._layout.pair]

        def value(time: Array) -> float:
            permuted, times = frame.copy(), labels.take(sample.unsort(time))
            if name in frame:
                permuted[name] = times
            if in_index:
                permuted.index = _with_level(frame.index, name, times)
            return self._call(permuted, *pair)

        return lambda batch: np.array(list(map(value, batch._times())))


def _with_level(index: pd.Index, name: Any, values: Any) -> pd.Index:
    if index.nlevels == 1:
        return pd.Index(values, name=name)
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    levels[index.names.index(name)] = values
    return pd.MultiIndex.from_arrays(levels, names=index.names)
