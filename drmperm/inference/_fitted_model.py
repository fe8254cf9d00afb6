"""What ``DensityRatioResults`` holds. The functions of this folder work on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drmperm._utils.checks import warn
from drmperm.basis._specification import Specification
from drmperm.core._fit import Fit
from drmperm.data._occasions import Occasions
from drmperm.design._base import Design
from drmperm.design._clusters import design_of, design_of_rows
from drmperm.design._notes import (
    dominance_notes,
    lonely_notes,
    replicate_notes,
    unrelated_notes,
)
from drmperm.design._replicates import ReplicateDesign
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

    @property
    def is_robust(self) -> bool:
        """Whether the covariance allows for the survey's design."""
        return self.cov_type != "nonrobust"

    @cached_property
    def sandwich(self) -> Sandwich:
        """The robust covariance, over replicates, clusters or else rows."""
        panel = self.spec.panel
        sample = self.fit.sample
        design: Design
        if self.cov_type == "replicates":
            design = ReplicateDesign(panel)
            if design.absent.any():
                name = self.occasions.names[design.absent.argmax()]
                raise InputError(
                    f"There are no replicates for {name}, and all the model's standard "
                    "errors rest on every occasion. Leave it out, or use "
                    "drmperm.estimate."
                )
        else:
            design = design_of(sample) if self.is_robust else design_of_rows(sample)
        if np.bincount(design.occasion).min() < 2:
            unit = "cluster" if self.cov_type == "cluster" else "row"
            raise InputError(
                f"An occasion has only one {unit}, so robust standard errors cannot be "
                "estimated. Leave that occasion out."
            )
        for note in lonely_notes(design, panel) + unrelated_notes(design, panel):
            warn(DesignWarning(note))
        return Sandwich(self.fit, design)

    @cached_property
    def covariance(self) -> Covariance:
        # The model's own variance does not hold for weighted rows.
        if self.is_robust or self.spec.panel.weighted:
            return self.sandwich
        return Independent(self.fit)

    def design_notes(self) -> list[str]:
        """Return what a summary must say of the design."""
        if not isinstance(self.covariance, Sandwich):
            return []
        kinds = [lonely_notes, unrelated_notes, replicate_notes]
        kinds += [dominance_notes] * self.is_robust
        design = self.sandwich.design
        return [note for kind in kinds for note in kind(design, self.spec.panel)]
