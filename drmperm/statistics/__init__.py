"""Test statistics. Internal; the public names are in ``drmperm``.

One matrix product gives each occasion's sums of the blocks, for a batch of up to 1,024
permutations. ``t``, ``mean``, ``wilcoxon``, ``composite``, ``quantile``, least-squares
coefficients and the measures made of means need no more, and the model's statistics
are refitted from them. ``em`` also needs a short window of the sorted rows.
``PovertyRate`` and ``QuantileRatio`` take the sums in bins of rows, and search only the
bin that holds a quantile. In a large survey a measure needs no batches at all: its
null distribution comes from flipping the signs of the clusters' linearised values.

To add a built-in statistic, derive it from ``Builtin``, write its ``prepare``, state
its tie tolerance, list it in ``_catalogue.py``, and add its plain definition to
``tests/oracles.py``.
"""
