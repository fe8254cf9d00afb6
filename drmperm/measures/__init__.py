"""Numbers that describe one distribution, for tests and estimates alike.

To add a built-in measure, derive it from ``BuiltinMeasure`` in a new file here, give it
a ``name``, and export it. Its ``_define`` returns one of these, by what the measure is:

A sum of multiples of quantiles, or a ratio of two such sums, as ``QuantileRatio``
    What ``define_quantiles`` in ``_quantiles.py`` makes of its ascending levels, its
    ``QuantileForm`` and its width.
A function of a few means, as ``Std``
    A subclass of ``MeansDefinition``, with ``moments``.
Any other function of the distribution, as ``Gini``
    A subclass of ``Definition``, with ``_evaluate``: values and influences.
A function of other columns, or of the weights' scale, as ``Ratio``
    A subclass of ``Definition``, with ``estimator`` and ``is_of_distribution = False``.
    If it follows the weights' scale, as ``Total`` does, it also has ``is_total``.

The first two get a fast test without more work, and so does an estimator that derives
from ``OfMeans`` or overrides ``on_blocks``. Otherwise each permutation reads all rows.
With ``standardize=`` it does so too, except for a function of a few means whose
covariates have few distinct values.

The tests want an example in the docstring, an entry in docs/reference.md, and a line
in tests/combinations/factors.py with a plain reference in definitions.py beside it. To
be named by a string, a measure must be listed in ``_names.py`` and
``statistics/_catalogue.py``.
"""

from drmperm.measures._base import Measure
from drmperm.measures._coefficient import Coefficient
from drmperm.measures._gini import Gini
from drmperm.measures._moments import Mean, ShareBelow, Std
from drmperm.measures._poverty import PovertyRate
from drmperm.measures._quantiles import Quantile, QuantileRatio
from drmperm.measures._shares import Shares
from drmperm.measures._totals import Ratio, Total

__all__ = [
    "Coefficient",
    "Gini",
    "Mean",
    "Measure",
    "PovertyRate",
    "Quantile",
    "QuantileRatio",
    "Ratio",
    "ShareBelow",
    "Shares",
    "Std",
    "Total",
]
