"""The two loops over a population's mixtures that run at every draw, compiled.

A cell's scores are a mixture of one residual distribution around a few points. `binned` finds the
points, and `mixture_below` is the mixture's distribution function.
"""

import numpy as np

from irtsae.models.integral.compiling import cached_entry


@cached_entry(__file__)
def binned(
    values: np.ndarray, weights: np.ndarray, cell: np.ndarray, size: int, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each of `size` cells' standardised values as masses on an even `grid`; and their variance.

    A value's weight is shared between the two points beside it (linear binning; Wand, 1994). The
    values must be roughly centred, for the variance is a difference of two moments.
    """
    sums, masses = np.zeros((size, 3)), np.zeros((size, len(grid)))
    for j in range(len(cell)):
        c, weight, value = np.uint64(cell[j]), weights[j], values[j]
        sums[c, 0] += weight
        sums[c, 1] += weight * value
        sums[c, 2] += weight * value**2
    mean, step = sums[:, 1] / sums[:, 0], grid[1] - grid[0]
    variance = np.maximum(sums[:, 2] / sums[:, 0] - mean**2, 0)
    per_point, first = 1 / (step * np.sqrt(variance + 1e-300)), grid[0] / step
    for j in range(len(cell)):
        c = np.uint64(cell[j])
        steps = (values[j] - mean[c]) * per_point[c] - first
        steps = min(steps, len(grid) - 1.001) if steps > 0 else 0.0
        point = int(steps)
        masses[c, point] += weights[j] * (point + 1 - steps)
        masses[c, point + 1] += weights[j] * (steps - point)
    return masses / sums[:, :1], variance


@cached_entry(__file__)
def mixture_below(
    scores: np.ndarray,
    centres: np.ndarray,
    weights: np.ndarray,
    sds: np.ndarray,
    table: np.ndarray,
    row_of: np.ndarray,
    grid: np.ndarray,
) -> np.ndarray:
    """Σ weights × F((score − centre) / SD) at each of a cell's `scores`: cells by scores.

    F is the cell's row of `table`, interpolated on the even `grid` and constant beyond it.
    """
    below, step = np.zeros(scores.shape), grid[1] - grid[0]
    for c, row in enumerate(row_of):
        for k in range(scores.shape[1]):
            for i in range(centres.shape[1]):
                steps = ((scores[c, k] - centres[c, i]) / sds[c] - grid[0]) / step
                steps = min(steps, len(grid) - 1.001) if steps > 0 else 0.0
                low, high = table[row, int(steps)], table[row, int(steps) + 1]
                below[c, k] += weights[c, i] * (low + (steps - int(steps)) * (high - low))
    return below
