"""Test statistics. Internal; the public names are in ``drmperm``."""
