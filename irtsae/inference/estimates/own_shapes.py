"""The shape of a large area's abilities, beyond what four coefficients can follow.

Plausible values are draws from each student's likelihood times the model's shape. Reweighting them
by EM moves that shape towards the nonparametric estimate, and further the larger the sample. A
Bayesian bootstrap of the students gives its uncertainty. The area keeps the model's mean and SD.
"""

import numpy as np
from scipy import sparse

from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.plausible import draw_abilities
from irtsae.models.integral.shapes import EDGES
from irtsae.models.specification import Specification

MODEL_STUDENTS = 400  # the effective students that the model's shape counts for
_VALUES = 20
_STUDENTS_PER_STEP, _MOST_STEPS = 100, 50
_BATCHES, _BATCH = 5, 20  # of bootstrap replicates
_MERGED = 4
_COARSE = EDGES[::_MERGED]
_MIDDLES = (_COARSE[1:] + _COARSE[:-1]) / 2


class OwnShapes:
    """For each area of more than `MODEL_STUDENTS`, replicates of its distribution function."""

    def __init__(self, spec: Specification, draws: Draws, rng: np.random.Generator) -> None:
        area, weights = spec.data.area_index, spec.data.weights * spec.likelihood.answered
        sizes = np.bincount(area, weights) ** 2 / (np.bincount(area, weights**2) + 1e-300)
        self._areas = np.flatnonzero((sizes.round(6) > MODEL_STUDENTS) & bool(spec.layers.shape))
        self._trust = 1 - MODEL_STUDENTS / sizes[self._areas, None]
        self._below = np.empty((len(self._areas), _BATCHES * _BATCH, len(EDGES)), np.float32)
        if not len(self._areas):
            return
        cells, priors = _residuals(spec, draws, self._areas, rng)
        members = np.split(area.argsort(kind="stable"), np.bincount(area).cumsum())
        for k, d in enumerate(self._areas):
            steps = min(int(sizes[d] / _STUDENTS_PER_STEP), _MOST_STEPS)
            masses = _replicates(cells[members[d]], weights[members[d]], priors[k], steps, rng)
            self._below[k] = [_standardised(own) for own in masses]

    def blended(
        self, below: np.ndarray, row_of: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The model's distribution functions and each area's row, with new rows for large areas."""
        count = len(self._areas)
        if not count:
            return below, row_of
        own = self._below[np.arange(count), rng.integers(self._below.shape[1], size=count)]
        mixed = self._trust * own + (1 - self._trust) * below[row_of[self._areas]]
        row_of = row_of.copy()
        row_of[self._areas] = len(below) + np.arange(count)
        return np.vstack([below, mixed]), row_of


def _residuals(
    spec: Specification, draws: Draws, areas: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The cell of (θ − mean) / SD, as students by values; and the model's masses in `areas`."""
    cells, below = [], []
    for draw in (draws[k] for k in draws.spread(min(_VALUES, len(draws)))):
        state, shapes = spec.population(draw), spec.layers.area_shapes(draw)
        theta = draw_abilities(spec.likelihood, spec.design, state, "joint", rng)
        cells.append(_COARSE[1:-1].searchsorted((theta - state.means) / state.sigma).astype("i1"))
        below.append(shapes.below(spec.shape_loading(draw))[shapes.row_of[areas], ::_MERGED])
    return np.column_stack(cells), np.diff(np.mean(below, axis=0)).clip(1e-12)


def _replicates(
    cells: np.ndarray, weights: np.ndarray, prior: np.ndarray, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Replicates by cells: the masses after so many `steps` of EM from the `prior`."""
    (students, values), found = cells.shape, []
    places = cells.ravel(), values * np.arange(students + 1)
    counts = sparse.csr_array((np.ones(cells.size), *places), (students, len(prior)))
    for _ in range(_BATCHES):
        drawn = weights[:, None] * rng.exponential(size=(students, _BATCH))
        drawn, ratios = drawn / drawn.sum(axis=0), np.ones((len(prior), _BATCH))
        for _ in range(steps):
            masses = ratios * (counts.T @ (drawn / (counts @ ratios + 1e-300)))
            ratios = masses / prior[:, None]
        found.append(masses.T)
    return np.vstack(found)


def _standardised(masses: np.ndarray) -> np.ndarray:
    """The distribution function at `EDGES`, once the mean is 0 and the SD 1."""
    mean = masses @ _MIDDLES
    sd = np.sqrt(masses @ (_MIDDLES - mean) ** 2)
    return np.interp(mean + sd * EDGES, _COARSE, np.r_[0, masses.cumsum()])
