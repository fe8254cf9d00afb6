"""Rank candidate bases."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from drmperm.basis._formula import make_basis
from drmperm.basis._terms import NAMED, LostBasis
from drmperm.data._scope import callers_scope
from drmperm.exceptions import ConvergenceError, InputError
from drmperm.model._auto import slope_penalty
from drmperm.model._model import DensityRatioModel, unpack


def compare_bases(data: Any, bases: Any = None, *, eval_env: Any = 0) -> pd.DataFrame:
    """Rank bases by a composite likelihood information criterion.

    The criterion is ``-2 llf + 2 penalty``. The penalty is the trace of the robust
    covariance of the slopes over their naive one: the number of slopes for
    independent rows, and usually more with clusters.

    Parameters
    ----------
    data : Panel, DensityRatioModel or DensityRatioResults
        The data. A model's own basis joins the default candidates.
    bases : list or dict, optional
        Names (also ``"auto"``), right sides of formulas or functions; or a dict from
        label to one. By default, the four named bases.
    eval_env : int, dict or patsy.EvalEnvironment
        As for ``DensityRatioModel``.

    Returns
    -------
    DataFrame
        Indexed by basis, best first. Columns ``clic``, ``delta`` (above the best),
        ``llf``, ``n_slopes``, ``penalty`` and ``reason``, which says in brief why
        the data rule a candidate out; such candidates come last. Build a model with
        one for the whole message.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> list(dp.compare_bases(panel, ["general", "normal"]).index)
    ['normal', 'general']
    """
    panel, model = unpack(data)
    if len(panel._occasions) < 2:
        raise panel._occasions.too_few()
    if bases is None:
        in_use = [model._basis] if model and model._basis.text not in NAMED else []
        if model and in_use and not isinstance(model._basis, LostBasis):
            model._check_basis_unchanged()
        bases = [*in_use, *NAMED]
    elif not isinstance(bases, list | tuple | Mapping):
        bases = [bases]
    scope = callers_scope(eval_env)
    given = list(bases.values() if isinstance(bases, Mapping) else bases)
    if not given:
        raise InputError("bases is empty. List some, or leave it out.")
    candidates = [make_basis(basis, scope, panel._response_name) for basis in given]
    rows = []
    for basis in candidates:
        try:
            fit = DensityRatioModel._build(panel, basis).fit()
        except (InputError, ConvergenceError) as error:
            reason = error.reason or textwrap.shorten(str(error), 45, placeholder="...")
            rows.append((np.nan, np.nan, np.nan, reason))
            continue
        penalty = slope_penalty(fit._beta_covariance)
        rows.append((fit.llf, fit.df_model, penalty, ""))
    labels = list(bases) if isinstance(bases, Mapping) else [b.text for b in candidates]
    table = pd.DataFrame(
        rows, pd.Index(labels, name="basis"), ["llf", "n_slopes", "penalty", "reason"]
    ).astype({"n_slopes": "Int64"})
    table.insert(0, "clic", 2 * (table["penalty"] - table["llf"]))
    table.insert(1, "delta", table["clic"] - table["clic"].min())
    return table.sort_values("clic", kind="stable")
