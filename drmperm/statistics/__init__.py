"""Test statistics. Internal; the public names are in ``drmperm``.

To add a built-in statistic, derive it from ``Builtin``, write its ``prepare``, state
its tie tolerance, list it in ``_catalogue.py``, and add its plain definition to
``tests/oracles.py``.
"""
