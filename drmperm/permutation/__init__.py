"""The permutation test. Internal; its public names are in ``drmperm``."""
