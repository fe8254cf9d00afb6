"""The coefficients of a regression on each occasion."""

import copy
import re
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families

from drmperm._utils.checks import check_cells, unknown
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._covariates import Covariates, Formula
from drmperm.data._factor import MAX_COLUMNS
from drmperm.data._matrix import Matrix
from drmperm.data._panel import Panel
from drmperm.data._scope import callers_scope, for_pickle
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._base import BuiltinMeasure, Measure, needs_columns
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import Estimator
from drmperm.measures._generalised import Generalised, unused
from drmperm.measures._least_squares import LeastSquares
from drmperm.measures._regression import UNFIXED, whitening
from drmperm.measures._shared_fits import ByPanel, Fits
from drmperm.measures._sparse_columns import SparseColumns
from drmperm.reporting._format import some


class Coefficient(BuiltinMeasure):
    """The coefficients of a weighted regression, fitted on each occasion.

    Each describes how the response goes with one term when the others are equal. It is
    no causal effect.

    Parameters
    ----------
    formula : str
        A patsy formula over the columns of the panel's frame. Without a left side it
        is for the panel's response. Categories and knots are those of all occasions
        together. A formula is run as Python code, so it must come from a trusted
        source.
    term : str or list, optional
        The coefficient, as statsmodels names it. A term with only one coefficient can
        go by its own name: ``"sex"`` for ``"sex[T.male]"``. In a list, a term's name
        stands for all its coefficients. By default, all. They come from one fit.
    family : statsmodels.genmod.families.Family, optional
        For a generalised linear model. By default, least squares. With ``Binomial``,
        the left side can be ``successes + failures``.
    eval_env : int, dict or patsy.EvalEnvironment
        As for ``DensityRatioModel``.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = {"wage": [9, 11, 12, 16], "union": [0, 0, 1, 1], "year": [2024] * 4}
    >>> panel = dp.Panel.from_frame(data, "wage", "year")
    >>> premium = dp.measures.Coefficient("wage ~ union", "union")
    >>> dp.estimate(panel, premium).params.round(6).to_dict()
    {'coefficient(union)[2024]': 4.0}
    >>> dp.estimate(panel, dp.measures.Coefficient("union")).params.round(6).to_dict()
    {'coefficient(Intercept)[2024]': 10.0, 'coefficient(union)[2024]': 4.0}
    """

    # If it is one of several, what they are called together, and what they share.
    _among = ""
    _prepared: ByPanel | None = None

    def __init__(
        self, formula: str, term: Any = None, *, family: Any = None, eval_env: Any = 0
    ) -> None:
        own = Formula.of(formula, callers_scope(eval_env, self), "formula")
        if isinstance(term, list | tuple) and term and {*map(type, term)} == {str}:
            term = list(term)
        elif not isinstance(term, str | None):
            raise InputTypeError(
                f"term must name one coefficient or list several, not {term!r:.40}."
            )
        if family is not None and not isinstance(family, families.Family):
            raise InputTypeError(
                "family must be an instance of a statsmodels family, such as "
                f"statsmodels.api.families.Binomial(), not {family!r:.40}."
            )
        self.formula = formula
        self.term = term
        self.family = family
        self._scope = own.scope
        self.name = f"coefficient({term})" if isinstance(term, str) else "coefficients"

    def _split(self, panel: Panel | None) -> list[Measure]:
        if isinstance(self.term, str):
            return [self]
        if panel is None:
            raise needs_columns(self)
        covariates = Formula(self.formula, self._scope).on(panel)
        names, among = covariates.names, "coefficients"
        if self.term is not None:
            places = (_places_of(term, covariates) for term in self.term)
            names = list(dict.fromkeys(names[k] for own in places for k in own))
            among += f" of {some(self.term, ', ')}"
        check_cells(
            len(names) * panel._sample.nobs,
            f"The errors of {len(names):,} coefficients",
            "Name those that you want, as term=.",
        )
        prepared = ByPanel()
        prepared.once(panel, partial(_prepare, covariates, True))
        values: list[Measure] = []
        for name in names:
            values.append(copy.copy(self))
            own = {"term": name, "name": f"coefficient({name})"}
            vars(values[-1]).update(own, _among=among, _prepared=prepared)
        return values

    def __getstate__(self) -> dict[str, Any]:
        family = self.family and unused(self.family)
        if family and hasattr(family.link, "dbn"):
            link = copy.copy(family.link)
            link.dbn = for_pickle(link.dbn)
            family.link = link
        scope = Formula(self.formula, self._scope).for_pickle().scope
        return vars(self) | {"family": family, "_scope": scope, "_prepared": None}

    def _define(self) -> Definition:
        if not isinstance(self.term, str):
            raise needs_columns(self)
        formula = Formula(self.formula, self._scope)
        return _Coefficient(
            formula, self.term, self.family, self._among, self._prepared
        )


class _Regression(NamedTuple):
    """A formula on a panel. ``x`` is its whitened matrix; see ``whitening``."""

    covariates: Covariates
    transform: Array
    null: Array
    x: Array | Matrix
    fits: Fits


def _prepare(covariates: Covariates, is_shared: bool) -> _Regression:
    transform, null = whitening(covariates.matrix)
    x = covariates.matrix.then(lambda x, _: x @ transform, transform.shape[1]).held()
    return _Regression(covariates, transform, null, x, Fits(is_shared))


class _Coefficient(Definition):
    needs = (
        "rows in which that term varies apart from the others: look for a missing "
        "covariate, an absent category, collinearity or separation"
    )
    is_skewed = is_of_distribution = False

    def __init__(
        self,
        formula: Formula,
        term: str,
        family: Any,
        among: str,
        prepared: ByPanel | None,
    ) -> None:
        super().__init__(f"coefficient of {term}")
        self.formula = formula
        self.term = term
        self.family = family
        self.left_side = formula.left_side
        self._among = among
        self._prepared = prepared
        self.family_name = "regression coefficients" if among else ""
        self.member = term

    def with_categories(self, panel: Panel) -> Definition:
        settled = copy.copy(self)
        settled.formula = replace(self.formula, levels=self.formula.on(panel).levels)
        return settled

    def _model_note(self, name: str) -> Note:
        how = "least squares"
        if (family := self.family) is not None:
            how = f"a {type(family).__name__} model, {type(family.link).__name__} link"
        what = f"{self._among} are" if self._among else f"coefficient of {name} is"
        return Note(f"The {what} from {self.formula.text} ({how}).")

    def estimator(self, setting: Setting) -> Estimator:
        panel = setting.panel

        def prepare() -> _Regression:
            return _prepare(self.formula.on(panel), self._prepared is not None)

        regression = (
            self._prepared.once(panel, prepare) if self._prepared else prepare()
        )
        covariates, transform, null, x, fits = regression
        y = panel._sample.y if covariates.response is None else covariates.response
        if y.ndim == 2 and not isinstance(self.family, families.Binomial):
            raise InputError(
                f"The left of {self.formula.text!r} must be one number for each row: "
                "put a sum inside I(). Only the family Binomial takes successes + "
                "failures."
            )
        place = _place_of(self.term, covariates)
        if np.abs(null[:, place]).max(initial=0) > UNFIXED:
            raise InputError(
                f"The {self.subject} cannot be estimated on any occasion: "
                f"{covariates.names[place]} is constant, or collinear with other terms "
                f"of {self.formula.text!r}. Remove one of them."
            )
        wanted, complete = transform[place], covariates.complete
        estimator: Estimator
        if self.family is None:
            columns = SparseColumns(covariates.matrix, transform)
            estimator = LeastSquares(x, y * complete, wanted, fits, columns)
        else:
            estimator = Generalised(x, y, wanted, complete, self.family, fits)
        estimator.n_terms = len(wanted)
        if not complete.all():
            estimator.used = complete
        estimator.notes = [*covariates.notes, self._model_note(covariates.names[place])]
        return estimator


def _spelling(term: str) -> str:
    """Drop spaces, and the .0 that a category has only if its column holds floats."""
    return re.sub(r"(?<=\d)\.0(?=\])| ", "", term)


def _places_of(term: str, covariates: Covariates) -> list[int]:
    """Return the places of all of a term's coefficients, or of the one so named."""
    terms = map(_spelling, covariates.terms)
    places = [k for k, own in enumerate(terms) if own == _spelling(term)]
    return places or [_place_of(term, covariates)]


def _place_of(term: str, covariates: Covariates) -> int:
    if term in covariates.names:
        return covariates.names.index(term)
    for labels in (covariates.names, covariates.terms):
        plain = list(map(_spelling, labels))
        if plain.count(_spelling(term)) == 1:
            return plain.index(_spelling(term))
    raise unknown("term", term, covariates.names, most=MAX_COLUMNS)
