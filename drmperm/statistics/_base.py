"""The protocol that every statistic follows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from drmperm._typing import Array, Label
from drmperm.statistics._comparison import Batch, Comparison

Compute: TypeAlias = Callable[[Batch], Array]

EPS = float(np.finfo(float).eps)


class Statistic(ABC):
    """A number that compares two occasions, and is larger when the later is higher.

    Wrap a function with ``from_results``, ``from_frame`` or ``from_samples``. For
    speed, write a subclass whose ``prepare`` handles many permutations at once.

    Attributes
    ----------
    name : str
        The label in tables. By default, the name of the class.
    by_level : bool
        Whether there is one value for each level ``q``.
    """

    name: str = ""
    by_level: bool = False

    # A statistic that takes arrangements one by one runs in short tasks.
    _one_by_one = False
    _needs_model = False

    @abstractmethod
    def prepare(self, comparison: Comparison) -> Compute:
        """Do the work that all permutations share.

        Parameters
        ----------
        comparison : Comparison
            The rows of the two occasions.

        Returns
        -------
        callable
            Maps a ``Batch`` to an array with a value for each arrangement, or with
            a row of them for each level if ``by_level``. NaN marks a failure.
        """

    @staticmethod
    def from_results(
        function: Callable[[Any, Label, Label], float], *, name: str | None = None
    ) -> "Statistic":
        """Compute the statistic from the model, refitted to each permutation.

        Parameters
        ----------
        function : callable
            ``function(results, before, after)`` returns one number.
        name : str, optional
            The label in tables. By default, the function's name.

        Returns
        -------
        Statistic
        """
        from drmperm.statistics._custom import FromResults  # It imports this module.

        return FromResults(function, name)

    @staticmethod
    def from_frame(
        function: Callable[[Any, Any, Any], float], *, name: str | None = None
    ) -> "Statistic":
        """Compute the statistic from the frame, with its time column permuted.

        Parameters
        ----------
        function : callable
            ``function(frame, before, after)`` returns one number. The frame has
            the rows used, of all occasions, in their order and with all columns.
        name : str, optional
            The label in tables. By default, the function's name.

        Returns
        -------
        Statistic
        """
        from drmperm.statistics._custom import FromFrame

        return FromFrame(function, name)

    @staticmethod
    def from_samples(
        function: Callable[[Array, Array], float], *, name: str | None = None
    ) -> "Statistic":
        """Compute the statistic from the responses of the two occasions.

        Parameters
        ----------
        function : callable
            ``function(y_before, y_after)`` returns one number. Both arrays run
            cluster by cluster, the matched clusters first and in the same order.
        name : str, optional
            The label in tables. By default, the function's name.

        Returns
        -------
        Statistic
        """
        from drmperm.statistics._custom import FromSamples

        return FromSamples(function, name)

    def _tolerance(self, comparison: Comparison, observed: Array) -> Array | None:
        """Return how near a value must be to count as a tie, if that is known."""
        return None

    def _estimates(self, comparison: Comparison, observed: Batch) -> Array | None:
        """Return what is compared: (before, after) x levels."""
        return None


class Builtin(Statistic):
    """A statistic that has a name, rises with a shift, and so can be inverted."""

    meaning: str  # for the legend of the summary
    subject = "mean"  # what it compares, unless by level


def rounding_error(comparison: Comparison, size: float | Array = 0.0) -> Array:
    """Bound the error in a difference of responses of the usual size, or this."""
    bulk = np.abs(comparison.y[[len(comparison.y) // 10, -1 - len(comparison.y) // 10]])
    return 8 * EPS * np.maximum(bulk.max(), size)
