"""The density ratio model. Internal; its public names are in ``drmperm``."""
