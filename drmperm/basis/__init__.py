"""Formulas, named bases, and their whitening for the solver. Internal."""
