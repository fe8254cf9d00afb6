"""The user's own functions that the frozen pickles name, under this very path."""

import numpy as np


def column_basis(y):
    return np.column_stack([y, np.sqrt(y)])


def median_change(before, after):
    return np.median(after) - np.median(before)
