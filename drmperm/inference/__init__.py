"""Covariances, intervals and tests that follow from a fit. Internal."""
