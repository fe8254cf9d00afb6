"""Measures with their joint covariance. Internal."""
