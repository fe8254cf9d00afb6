"""Measurements of speed and of statistical behaviour. Not part of the package."""
