"""The two loops over a population's mixtures that run at every draw, compiled.

A cell's scores are a mixture of one residual distribution around a few points. `binned` finds the
points, and `mixture_below` is the mixture's distribution function.
"""

import numpy as np

from irtsae.models.integral.compiling import cached_entry


@cached_entry(__file__)
def _located(steps: float, size: int) -> tuple[int, float]:
    """So many `steps` along a grid of `size` points: the point below, and the fraction beyond."""
    steps = min(steps, size - 1.001) if steps > 0 else 0.0
    return int(steps), steps - int(steps)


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
        point, fraction = _located((values[j] - mean[c]) * per_point[c] - first, len(grid))
        masses[c, point] += weights[j] * (1 - fraction)
        masses[c, point + 1] += weights[j] * fraction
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
                point, fraction = _located(steps, len(grid))
                low, high = table[row, point], table[row, point + 1]
                below[c, k] += weights[c, i] * (low + fraction * (high - low))
    return below
