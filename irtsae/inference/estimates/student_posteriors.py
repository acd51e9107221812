"""A new student's posterior, on a grid: p(θ | y) ∝ Σ_k prior_k(θ) p(y | θ, items_k).

The sum runs over draws k of the fit, so a draw counts by how well it explains the student.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Likelihood, Population
from irtsae.models.integral.shapes import Shapes
from irtsae.models.items.curves import probability_table
from irtsae.models.items.item_set import ItemParameters, ItemSet

_REACH = 7  # prior SDs
_FINER = 12  # steps between two nodes, for quantiles
_FLOOR = -80.0  # of log-densities below their peak; single precision is slow under it


class Posteriors:
    """Of the students with these `responses`. `means` and `sds` are draws by students, in θ.

    `values` and `shapes` hold the items and the students' shapes at each draw.
    """

    def __init__(
        self,
        responses: np.ndarray,
        items: ItemSet,
        values: Sequence[ItemParameters],
        means: np.ndarray,
        sds: np.ndarray,
        shapes: Sequence[Shapes],
    ) -> None:
        self._nodes = _grid(Likelihood(responses, items), values, means, sds, shapes[0]).nodes
        nodes = self._nodes.astype(np.float32)
        students, given = np.nonzero(responses >= 0)
        cells = items.cell_of[given, responses[students, given]]
        shape = len(responses), items.cell_of.max() + 1
        answers = sparse.csr_array((np.ones(len(cells), np.float32), (students, cells)), shape)
        density = np.zeros((len(responses), len(nodes)), np.float32)
        peak = np.full((len(responses), 1), -np.inf, np.float32)
        columns = (each.astype(np.float32)[:, :, None] for each in (means, sds))
        for own, shape, mean, sd in zip(values, shapes, *columns, strict=True):
            table = np.log(np.maximum(probability_table(items, own, self._nodes), 1e-300))
            logs = answers @ table.astype(np.float32)
            logs += shape.log_density((nodes - mean) / sd) - np.log(sd)
            highest = np.maximum(peak, logs.max(axis=1, keepdims=True))
            density *= np.exp(np.maximum(peak - highest, _FLOOR))
            density += np.exp(np.maximum(logs - highest, _FLOOR))
            peak = highest
        self._masses = density / density.sum(axis=1, keepdims=True, dtype=float)

    def __len__(self) -> int:
        return len(self._masses)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each student's mean and variance."""
        mean = self._masses @ self._nodes
        return mean, (self._masses * (self._nodes - mean[:, None]) ** 2).sum(axis=1)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Students by probabilities, which broadcast. The log-density is smooth between nodes."""
        edges = np.linspace(self._nodes[0], self._nodes[-1], _FINER * len(self._nodes))
        step, rows = edges[1] - edges[0], np.arange(len(self._masses))
        spline = CubicSpline(self._nodes, np.log(self._masses), axis=1)
        below = np.zeros((len(rows), len(edges)))
        np.cumsum(np.exp(spline(edges[:-1] + step / 2)), axis=1, out=below[:, 1:])
        found = []
        for p in np.transpose(probabilities):
            target = p * below[:, -1]
            k = (below[:, 1:-1] < target[:, None]).sum(axis=1)
            part = (target - below[rows, k]) / (below[rows, k + 1] - below[rows, k])
            found.append(edges[k] + step * part)
        return np.column_stack(found)


def _grid(
    likelihood: Likelihood, values: Sequence[ItemParameters], means: np.ndarray, sds: np.ndarray,
    shapes: Shapes,
) -> Grid:  # fmt: skip
    """Wide enough for every prior, and finer than the average items need, as draws vary."""
    usual = ItemParameters(*(np.mean(draws, axis=0) for draws in zip(*values, strict=True)))
    grid = likelihood.generous_grid(Population(usual, means, float(sds.min()), shapes))
    mean, reach = means.mean(axis=0), _REACH * np.sqrt(means.var(axis=0) + (sds**2).mean(axis=0))
    low, high = min(grid.low, (mean - reach).min()), max(grid.high, (mean + reach).max())
    return Grid.covering(low, high, grid.spacing / 1.3)
