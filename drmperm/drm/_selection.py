"""Rank candidate bases."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from drmperm.drm._basis import NAMED
from drmperm.drm._covariance import inflation
from drmperm.drm._formula import callers_scope, make_basis
from drmperm.drm._model import DensityRatioModel, unpack
from drmperm.drm._specification import Specification
from drmperm.exceptions import ConvergenceError, InputError


def compare_bases(data: Any, bases: Any = None) -> pd.DataFrame:
    """Rank bases by a composite likelihood information criterion.

    The criterion is ``-2 llf + 2 penalty``. The penalty is the trace of the robust
    covariance of the slopes over their naive one: the number of slopes for
    independent rows, and usually more with clusters.

    Parameters
    ----------
    data : Panel, DensityRatioModel or DensityRatioResults
        The data. A model's own basis joins the default candidates.
    bases : list or dict, optional
        Names, right sides of formulas or functions; or a dict from label to one. By
        default, the four named bases.

    Returns
    -------
    DataFrame
        Indexed by basis, best first. Columns ``clic``, ``delta`` (above the best),
        ``llf``, ``n_slopes``, ``penalty`` and ``reason``, which says why the data
        rule a candidate out; such candidates come last.
    """
    panel, spec = unpack(data)
    if len(panel._occasions) < 2:
        raise panel._occasions.too_few()
    if bases is None:
        own = [spec.basis] if spec and spec.basis.text not in NAMED else []
        bases = [*own, *NAMED]
    elif not isinstance(bases, list | tuple | Mapping):
        bases = [bases]
    scope, response = callers_scope(), panel._about.names["response"]
    given = list(bases.values() if isinstance(bases, Mapping) else bases)
    if not given:
        raise InputError("bases is empty. List some, or leave it out.")
    candidates = [make_basis(basis, scope, response) for basis in given]
    rows = []
    for basis in candidates:
        try:
            fit = DensityRatioModel._of(Specification.build(panel, basis)).fit()
        except (InputError, ConvergenceError) as error:
            rows.append((np.nan, np.nan, np.nan, str(error)))
            continue
        slopes = np.eye(len(fit._slopes))[fit._slopes]
        rows.append(
            (fit.llf, fit.df_model, inflation(fit._covariance, slopes).sum(), "")
        )
    labels = list(bases) if isinstance(bases, Mapping) else [b.text for b in candidates]
    table = pd.DataFrame(
        rows, pd.Index(labels, name="basis"), ["llf", "n_slopes", "penalty", "reason"]
    ).astype({"n_slopes": "Int64"})
    table.insert(0, "clic", 2 * (table["penalty"] - table["llf"]))
    table.insert(1, "delta", table["clic"] - table["clic"].min())
    return table.sort_values("clic", kind="stable")
