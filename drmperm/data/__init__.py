"""Frames in, one validated panel out. Internal."""
