"""What a test is of, beyond its statistics and its occasions."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from drmperm._utils.notes import as_notes
from drmperm._utils.storage import State
from drmperm._utils.typing import Array, Label
from drmperm.data._groups import Groups
from drmperm.data._labels import show
from drmperm.data._panel_data import PanelData
from drmperm.data._sample import Sample
from drmperm.data._saving import dump_label, dump_labels, load_label, load_labels
from drmperm.exceptions import DataWarning
from drmperm.measures._composition import Composition

# The groups of one test: none for all rows, one, or two for the second less the first.
Domain = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Aim:
    """By default, the plain change of all rows between two occasions.

    Saved results keep ``is_standardised``, but not the ``composition``, whose formula
    can need the user's code.
    """

    is_trend: bool = False
    composite: bool = False
    groups: Groups | None = None
    domains: tuple[Domain, ...] = ((),)
    composition: Composition | None = None
    is_standardised: bool = False

    @property
    def is_between(self) -> bool:
        return len(self.domains[0]) == 2

    @property
    def needs_measures(self) -> bool:
        """Whether only a measure can serve it."""
        return self.is_standardised or self.composite or self.is_between

    def contrast(self, panel: PanelData) -> Array:
        """Return the factor of each occasion that is compared."""
        if not self.is_trend:
            return np.array([-1.0, 1.0])
        return panel.occasions.slope(np.ones(len(panel.occasions), bool))[0]

    def label(self, domain: Domain) -> Label:
        """Return a group's label, or the name of the gap between two."""
        assert self.groups is not None
        labels = [self.groups.labels[g] for g in domain]
        return " - ".join(map(show, labels[::-1])) if len(labels) > 1 else labels[0]

    def within(self, domain: Domain, old: Sample, new: Sample) -> Self:
        """Return that of one domain, for the same rows in another order."""
        groups = self.groups and replace(
            self.groups, codes=old.unsort(self.groups.codes)[new.position]
        )
        return replace(self, groups=groups, domains=(domain,))

    def dump(self, sample: Sample, whole: bool = False) -> State:
        """Return plain data; if ``whole``, with the composition, for a pickle."""
        groups = self.groups
        return {
            "flags": [self.is_trend, self.composite, self.is_standardised],
            "domains": list(map(list, self.domains)),
            "groups": groups
            and {
                "name": dump_label(groups.name),
                "labels": dump_labels(groups.labels),
                "codes": sample.unsort(groups.codes),
                "notes": list(map(str, groups.notes)),
            },
            "standardize": self.composition.dump()
            if whole and self.composition
            else None,
        }

    @classmethod
    def load(cls, panel: PanelData, state: Any) -> Self:
        """Undo ``dump``. Older formats have no state."""
        if state is None:
            return cls()
        is_trend, composite, is_standardised = state["flags"]
        groups = (own := state["groups"]) and Groups(
            load_label(own["name"]),
            load_labels(own["labels"]),
            own["codes"][panel.sample.position],
            as_notes(own["notes"], DataWarning),
        )
        composition = (own := state["standardize"]) and Composition.load(panel, own)
        domains = tuple(map(tuple, state["domains"]))
        return cls(is_trend, composite, groups, domains, composition, is_standardised)
