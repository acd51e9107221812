"""The shape of a large area's abilities, beyond what the model's four coefficients can follow.

Plausible values are draws from each student's likelihood times the model's shape. Reweighting them
by EM moves that shape towards the nonparametric estimate of Laird (1978), and further the larger
the sample. A Bayesian bootstrap of the students (Rubin, 1981) gives its uncertainty. The area keeps
the model's mean and SD.
"""

import numpy as np
from scipy import sparse

from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.population.abilities import Abilities
from irtsae.models.integral.shapes import EDGES
from irtsae.models.specification import Specification

MODEL_STUDENTS = 400  # the effective students that the model's shape counts for
_PLAUSIBLE_VALUES = 20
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
        sizes = np.bincount(area, weights) ** 2 / (np.bincount(area, weights**2) + 1e-300)
        self._areas = np.flatnonzero((sizes.round(6) > MODEL_STUDENTS) & bool(spec.layers.shape))
        self._trust = 1 - MODEL_STUDENTS / sizes[self._areas, None]
        self._below = np.empty((len(self._areas), _BATCHES * _BATCH, len(EDGES)), np.float32)
        if not len(self._areas):
            return
        bins, priors = _residuals(spec, draws, k, self._areas, rng)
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


def _residuals(
    spec: Specification,
    draws: Draws,
    subscale: int | None,
    areas: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The bin of (θ − mean) / SD, as students by values; and the model's masses in `areas`."""
    bins, below, layers = [], [], spec.layers
    for position in draws.spread(min(_PLAUSIBLE_VALUES, len(draws))):
        state, k = Abilities(spec, draws[position], subscale is not None), subscale or 0
        sds = layers.student_sds(state.draw) / layers.students.sd(state.draw)
        residuals = state.plausible_values(state.grid(), rng)[:, k] - state.student_means[:, k]
        standardised = residuals / (sds * np.sqrt(state.covariance[k, k]))
        bins.append(_BIN_EDGES[1:-1].searchsorted(standardised).astype(np.int8))
        shapes = layers.area_shapes(state.draw)
        below.append(shapes.below(state.loadings[k])[shapes.row_of[areas], ::_MERGED])
    return np.column_stack(bins), np.diff(np.mean(below, axis=0)).clip(1e-12)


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
