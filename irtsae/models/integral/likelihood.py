"""The students' likelihood with ability integrated out, on NumPy arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from irtsae.models.integral import kernel
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.patterns import Patterns, compress
from irtsae.models.integral.shapes import NORMAL, Shapes
from irtsae.models.items.curves import information, probability_table
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.types import Numeric

# The trapezoid rule on a normal curve errs by 2 exp(-2π² (sd / spacing)²): 2e-5 at this ratio.
_SPACING_IN_SDS = 1.3
# A logistic curve has poles π / slope off the axis, which cost exp(-2π² / (slope × spacing)).
_SPACING_IN_LOGITS = 1.5
# No grid follows a slope past this, or one item could make every integral a hundred times dearer.
STEEPEST = 16.0
_STUDENTS_FOR_GRID = 2000


class Profile(NamedTuple):
    """How K subscales lie around the ability that a `Population` describes, Σ `weights[k]` θ_k:

        θ_jk = mean_j + offsets[j, k] + σ_j (loadings[k] x_j + specifics[k] ε_jk)

    x has the student's shape, and the ε are standard normal.
    """

    offsets: Numeric
    loadings: Numeric
    specifics: Numeric
    weights: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        """Of the residuals, over σ²."""
        return np.outer(self.loadings, self.loadings) + np.diag(self.specifics**2)


class Population(NamedTuple):
    """Everything a student's posterior depends on: the items, and the prior of each θ_j.

    `sigma` is the prior's SD: one for all, or one for each student.
    """

    items: ItemParameters
    means: np.ndarray
    sigma: float | np.ndarray
    shapes: Shapes = NORMAL
    profile: Profile | None = None

    @property
    def subscale_means(self) -> np.ndarray:
        """Students by subscales."""
        return self.means[:, None] + (self.profile.offsets if self.profile else 0.0)

    @property
    def variance(self) -> float:
        """The students' average prior variance."""
        return float(np.mean(self.sigma**2))

    def select(self, students: np.ndarray) -> "Population":
        sigma = self.sigma[students] if isinstance(self.sigma, np.ndarray) else self.sigma
        profile = self.profile and self.profile._replace(offsets=self.profile.offsets[students])
        shapes = self.shapes.select(students)
        return Population(self.items, self.means[students], sigma, shapes, profile)


@dataclass(frozen=True)
class Posteriors:
    """Each student's log-likelihood, off by up to 5e-4 in single precision, and moments of θ."""

    log_likelihood: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Integrals(Posteriors):
    """With the weighted `total`, which is far closer, and the `counts` as cells by nodes."""

    total: float
    counts: np.ndarray


class Slopes(NamedTuple):
    """The weighted log-likelihood's derivatives by each student's mean and SD, and the shapes."""

    by_mean: np.ndarray
    by_sd: np.ndarray
    by_shapes: np.ndarray
    by_offsets: np.ndarray | None = None


class Likelihood:
    """Responses prepared once for many integrations."""

    def __init__(self, responses: np.ndarray, items: ItemSet) -> None:
        self.responses, self.items = responses, items

    @cached_property
    def patterns(self) -> Patterns:
        return compress(self.responses, self.items.cell_of)

    @cached_property
    def answered(self) -> np.ndarray:
        """Whether each student has any response."""
        return np.diff(self.patterns.starts) > 0

    def table(self, values: ItemParameters, grid: Grid) -> np.ndarray:
        return probability_table(self.items, values, grid.nodes)

    def integrate(
        self,
        state: Population,
        grid: Grid,
        weights: np.ndarray | None = None,
        *,
        table: np.ndarray | None = None,
        dtype: type = np.float32,
    ) -> Integrals:
        """Integrate every student. Pass `table` to reuse one while only the means change."""
        table = self.table(state.items, grid) if table is None else table
        return self._integrals(state, grid.nodes.astype(dtype), table, weights, counted=True)

    def posteriors(self, state: Population, grid: Grid) -> Posteriors:
        """What `integrate` says of each student, in about half its time."""
        nodes, table = grid.nodes.astype(np.float32), self.table(state.items, grid)
        return self._integrals(state, nodes, table, None, counted=False)

    def slopes(self, state: Population, grid: Grid, weights: np.ndarray) -> Slopes:
        table, nodes = self.table(state.items, grid).ravel(), grid.nodes.astype(np.float32)
        *_, by_mean, by_sd, by_shapes = kernel.differentiate(
            table, nodes, *self.patterns, *self._priors(state), self._per_student(weights)
        )
        return Slopes(by_mean, by_sd, by_shapes.reshape(state.shapes.rows.shape))

    def draw(self, state: Population, grid: Grid, rng: np.random.Generator) -> np.ndarray:
        """One draw of θ from each student's posterior. `grid` must suit `state`."""
        fine = grid.finer(3)
        table, nodes = self.table(state.items, fine).ravel(), fine.nodes.astype(np.float32)
        uniforms = rng.random(len(self.responses))
        return kernel.draw(table, nodes, *self.patterns, *self._priors(state), uniforms)

    def spacing(self, state: Population) -> float:
        """A spacing that resolves the narrowest student posterior and the steepest item."""
        step = -(-len(self.responses) // _STUDENTS_FOR_GRID)
        starts = self.patterns.starts
        longest = np.diff(starts[:: (len(starts) - 1) // len(self.responses)]).argmax()
        given = np.vstack([self.responses[::step], self.responses[longest]]) >= 0
        theta = np.linspace(state.items.b.min() - 1, state.items.b.max() + 1, 60)
        constant = self.items.scaling_constant
        values = state.items._replace(a=np.minimum(state.items.a, STEEPEST / constant))
        prior = state.shapes.sharpness() / np.min(state.sigma) ** 2
        precision = (given @ information(self.items, values, theta)).max() + prior
        steepest = constant * (values.a * self.items.max_scores**0.5).max()
        return float(min(_SPACING_IN_SDS / np.sqrt(precision), _SPACING_IN_LOGITS / steepest))

    def generous_grid(self, state: Population, reach: float = 7) -> Grid:
        """A grid for any responses: it runs `reach` prior SDs past every student's mean."""
        low = min((state.means - reach * state.sigma).min(), np.quantile(state.items.b, 0.1) - 3)
        high = max((state.means + reach * state.sigma).max(), np.quantile(state.items.b, 0.9) + 3)
        return Grid.covering(low, high, self.spacing(state))

    def _integrals(
        self, state: Population, nodes: np.ndarray, table: np.ndarray, weights: np.ndarray | None,
        counted: bool,
    ) -> Integrals:  # fmt: skip
        means, sds, *shapes = self._priors(state)
        weights = np.ones(len(means)) if weights is None else self._per_student(weights)
        total, counts, _, (log_likelihood, x, x_squared) = kernel.integrate(
            table.ravel(), nodes, *self.patterns, means, sds, *shapes, weights, False, counted
        )
        variance = sds**2 * np.maximum(x_squared - x**2, 0)
        return Integrals(
            log_likelihood, means + sds * x, variance, total, counts.reshape(table.shape)
        )

    def _priors(self, state: Population) -> tuple[np.ndarray, ...]:
        """The kernel's means, SDs, shapes and each student's shape."""
        rows, index = state.shapes
        if len(rows):
            index = np.array(np.broadcast_to(index, len(self.responses)), dtype=np.int32)
        means, sds = self._per_student(state.means), self._per_student(state.sigma)
        return means, sds, rows.flatten(), index

    def _per_student(self, values: np.ndarray | float) -> np.ndarray:
        """The kernel checks no bounds, so a wrong length must stop here."""
        return np.array(np.broadcast_to(values, len(self.responses)), dtype=np.float64)
