"""Sums by group, for the survey estimators and the model alike."""

import numpy as np


def group_sums(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """Sum the entries of a vector, or the rows of a matrix, into `size` groups by `index`."""
    if values.ndim == 1:
        return np.bincount(index, values, size)
    columns = [np.bincount(index, column, size) for column in values.T]
    return np.array(columns).reshape(values.shape[1], size).T
