"""Argument checks, random streams, workers and the file format. Internal."""
