"""Argument checks, notes, arrays, random streams, workers and saving. Internal."""
