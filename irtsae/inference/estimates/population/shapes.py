"""The shape of a large area's abilities, beyond what the model's four coefficients can follow.

Plausible values are draws from each student's likelihood times the model's shape. Reweighting them
by EM moves that shape towards the nonparametric estimate of Laird (1978), and further the larger
the sample. A Bayesian bootstrap of the students (Rubin, 1981) gives its uncertainty. The area keeps
the model's mean and SD.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.population.abilities import Abilities
from irtsae.models.integral.shapes import EDGES
from irtsae.models.specification import Specification

MODEL_STUDENTS = 400  # the effective students that the model's shape counts for
_VALUES = 20  # plausible ones, for each student
_STUDENTS_PER_STEP, _MOST_STEPS = 100, 50
_BATCHES, _BATCH = 5, 20  # of bootstrap replicates
_MERGED = 4  # cells of `EDGES` in one bin
_BIN_EDGES = EDGES[::_MERGED]
_MIDDLES = (_BIN_EDGES[1:] + _BIN_EDGES[:-1]) / 2


class EmpiricalShapes:
    """For each area of more than `MODEL_STUDENTS`, replicates of the distribution function of its
    standardised residuals in the composite or, given `k`, in that subscale."""

    def __init__(
        self, spec: Specification, draws: Draws, k: int | None, rng: np.random.Generator
    ) -> None:
        self._rng = rng
        area, weights = spec.data.area_index, spec.data.weights * spec.data.answered
        of_model = model_weights(spec)
        self._areas, sizes = np.flatnonzero(of_model < 1), MODEL_STUDENTS / of_model
        self._trust = 1 - of_model[self._areas, None]
        self._below = np.empty((len(self._areas), _BATCHES * _BATCH, len(EDGES)), np.float32)
        if not len(self._areas):
            return
        by_draw, shapes = [], []
        for scores, means, sds, below, row_of in student_scores(spec, draws, _VALUES, k, rng):
            by_draw.append(_BIN_EDGES[1:-1].searchsorted((scores - means) / sds).astype(np.int8))
            shapes.append(below[row_of[self._areas], ::_MERGED])
        bins, priors = np.column_stack(by_draw), np.diff(np.mean(shapes, axis=0)).clip(1e-12)
        members = np.split(area.argsort(kind="stable"), np.bincount(area).cumsum())
        for row, d in enumerate(self._areas):
            steps = min(int(sizes[d] / _STUDENTS_PER_STEP), _MOST_STEPS)
            masses = _replicates(bins[members[d]], weights[members[d]], priors[row], steps, rng)
            self._below[row] = [_standardised(replicate) for replicate in masses]

    def blended(self, below: np.ndarray, row_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's distribution functions and each area's row, with new rows for large areas."""
        count = len(self._areas)
        drawn = self._below[np.arange(count), self._rng.integers(self._below.shape[1], size=count)]
        mixed = self._trust * drawn + (1 - self._trust) * below[row_of[self._areas]]
        row_of = row_of.copy()
        row_of[self._areas] = len(below) + np.arange(count)
        return np.vstack([below, mixed]), row_of


def model_weights(spec: Specification) -> np.ndarray:
    """The weight of the model's shape in each area's: all, up to `MODEL_STUDENTS` students."""
    area, weights = spec.data.area_index, spec.data.weights * spec.data.answered
    totals, squares = (np.bincount(area, w, spec.data.n_areas) for w in (weights, weights**2))
    sizes = (totals**2 / (squares + 1e-300)).round(6) * bool(spec.layers.shape)
    return MODEL_STUDENTS / sizes.clip(MODEL_STUDENTS)


def student_scores(
    spec: Specification, draws: Draws, count: int, k: int | None, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, ...]]:
    """At each of `count` draws, in the composite or in subscale `k`: the students' plausible
    values, the means and SDs of their priors, the shapes at `EDGES`, and each area's row of those.
    """
    layers, column, grid = spec.layers, k or 0, Abilities(spec, draws[0]).grid()
    for position in draws.spread(min(count, len(draws))):
        state = Abilities(spec, draws[position], k is not None)
        ratios = layers.student_sds(state.draw) / layers.students.sd(state.draw)
        sds = ratios * np.full(spec.data.n_students, np.sqrt(state.covariance[column, column]))
        scores, shapes = state.plausible_values(grid, rng), layers.area_shapes(state.draw)
        row_of = np.zeros(spec.data.n_areas, int) if shapes.normal else shapes.row_of
        below = shapes.below(state.loadings[column])
        yield scores[:, column], state.student_means[:, column], sds, below, row_of


def _replicates(
    bins: np.ndarray, weights: np.ndarray, prior: np.ndarray, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Replicates by bins: the masses after so many `steps` of EM from the `prior`."""
    (students, values), batches = bins.shape, []
    places = bins.ravel(), values * np.arange(students + 1)
    counts = sparse.csr_array((np.ones(bins.size), *places), (students, len(prior)))
    for _ in range(_BATCHES):
        drawn = weights[:, None] * rng.exponential(size=(students, _BATCH))
        drawn, ratios = drawn / drawn.sum(axis=0), np.ones((len(prior), _BATCH))
        for _ in range(steps):
            masses = ratios * (counts.T @ (drawn / (counts @ ratios + 1e-300)))
            ratios = masses / prior[:, None]
        batches.append(masses.T)
    return np.vstack(batches)


def _standardised(masses: np.ndarray) -> np.ndarray:
    """The distribution function at `EDGES`, once the mean is 0 and the SD 1."""
    mean = masses @ _MIDDLES
    sd = np.sqrt(masses @ (_MIDDLES - mean) ** 2)
    return np.interp(mean + sd * EDGES, _BIN_EDGES, np.r_[0, masses.cumsum()])


def interpolated(table: np.ndarray, row: np.ndarray, x: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Functions tabulated on an even `grid`, one a `row`, at `x`. Beyond it they are constant."""
    steps = ((x - grid[0]) / (grid[1] - grid[0])).clip(0, len(grid) - 1.001)
    point = steps.astype(np.intp)
    place, flat = point + len(grid) * row, table.ravel()
    low = flat[place]
    return low + (steps - point) * (flat[place + 1] - low)
