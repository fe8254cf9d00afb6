"""What ``DensityRatioResults`` holds. The functions of this folder work on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drmperm._utils.notes import Note, give_warnings
from drmperm.basis._specification import Specification
from drmperm.core._fit import Fit
from drmperm.data._occasions import Occasions
from drmperm.data._panel_data import PanelData
from drmperm.design._base import Design
from drmperm.design._clusters import ClusterDesign, design_of, design_of_rows
from drmperm.design._notes import design_notes
from drmperm.design._replicates import ReplicateDesign
from drmperm.exceptions import InputError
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
    def _sampling(self) -> tuple[Design, PanelData]:
        """The design over replicates, clusters or else rows, and its panel."""
        panel = self.spec.panel
        if self.cov_type != "replicates":
            sample = panel.sampled.sample
            design = design_of(sample) if self.is_robust else design_of_rows(sample)
            return design, panel.sampled
        replicated = ReplicateDesign(panel)
        if replicated.absent.any():
            name = self.occasions.names[replicated.absent.argmax()]
            raise InputError(
                f"There are no replicates for {name}, and all the model's standard "
                "errors rest on every occasion. Leave it out, or use "
                "drmperm.estimate."
            )
        return replicated, panel

    @cached_property
    def sandwich(self) -> Sandwich:
        """The robust covariance. Rows without a response add nothing but the design."""
        design, panel = self._sampling[0], self.spec.panel
        sample = self.fit.sample
        if panel.all_rows and isinstance(design, ClusterDesign):
            design = design.for_rows(panel.places_in_sampled, sample.weight)
            design.df = (design_of if self.is_robust else design_of_rows)(sample).df
        if np.bincount(design.occasion, design.weight > 0).min() < 2:
            unit = "cluster" if self.cov_type == "cluster" else "row"
            raise InputError(
                f"An occasion has only one {unit}, so robust standard errors cannot be "
                "estimated. Leave that occasion out."
            )
        give_warnings(design_notes(*self._sampling))
        return Sandwich(self.fit, design)

    @cached_property
    def covariance(self) -> Covariance:
        # The model's own variance does not hold for weighted rows.
        if self.is_robust or self.spec.panel.weighted:
            return self.sandwich
        return Independent(self.fit)

    def design_notes(self) -> list[Note]:
        """Return what a summary must say of the design."""
        if not isinstance(self.covariance, Sandwich):
            return []
        return design_notes(*self._sampling)
