"""The state that all parts of the results share."""

from functools import cached_property

from drmperm.data._occasions import Occasions
from drmperm.drm._covariance import Covariance, Independent, Sandwich
from drmperm.drm._fit import Fit
from drmperm.drm._specification import Specification
from drmperm.exceptions import InputError


class Fitted:
    """A model, its fit, and the covariance that was asked for."""

    _spec: Specification
    _fit: Fit
    _cov_type: str

    @property
    def _occasions(self) -> Occasions:
        return self._spec.panel._occasions

    @cached_property
    def _sandwich(self) -> Sandwich:
        sandwich = Sandwich(self._fit, clustered=self._cov_type == "cluster")
        if sandwich.fewest < 2:
            unit = "cluster" if self._cov_type == "cluster" else "row"
            raise InputError(
                f"An occasion has only one {unit}, so robust standard errors cannot be "
                "estimated. Leave that occasion out."
            )
        return sandwich

    @cached_property
    def _covariance(self) -> Covariance:
        # The model's own variance does not hold for weighted rows.
        if self._cov_type == "cluster" or self._spec.panel._weighted:
            return self._sandwich
        return Independent(self._fit)
