"""What ``DensityRatioResults`` holds. The functions of this folder work on it."""

from dataclasses import dataclass
from functools import cached_property

from drmperm._utils.checks import warn
from drmperm.basis._specification import Specification
from drmperm.core._fit import Fit
from drmperm.data._occasions import Occasions
from drmperm.design._notes import lonely_notes
from drmperm.exceptions import DesignWarning, InputError
from drmperm.inference._covariance import Covariance, Independent, Sandwich


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model, its fit, and the kind of covariance that was asked for."""

    spec: Specification
    fit: Fit
    cov_type: str

    @property
    def occasions(self) -> Occasions:
        return self.spec.panel.occasions

    @cached_property
    def sandwich(self) -> Sandwich:
        """The robust covariance, over clusters or else over rows."""
        sandwich = Sandwich(self.fit, clustered=self.cov_type == "cluster")
        if sandwich.design.fewest < 2:
            unit = "cluster" if self.cov_type == "cluster" else "row"
            raise InputError(
                f"An occasion has only one {unit}, so robust standard errors cannot be "
                "estimated. Leave that occasion out."
            )
        for note in lonely_notes(sandwich.design, self.spec.panel):
            warn(DesignWarning(note))
        return sandwich

    @cached_property
    def covariance(self) -> Covariance:
        # The model's own variance does not hold for weighted rows.
        if self.cov_type == "cluster" or self.spec.panel.weighted:
            return self.sandwich
        return Independent(self.fit)
