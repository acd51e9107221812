"""The likelihood of several subscales, on NumPy arrays.

It answers as `Likelihood` does, about the ability that a state describes: the composite, or one
subscale. The grid is that of the general ability, and each subscale is laid along it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from irtsae.models.integral import subscale_kernel
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import (
    Integrals,
    Likelihood,
    Population,
    Posteriors,
    Profile,
    Slopes,
)
from irtsae.models.integral.patterns import Patterns, compress_subscales
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.types import Numeric


class Alignment(NamedTuple):
    """Subscale k's θ is `origins[k]` + `units[k]` × (g + `shifts[j, k]` + σ_j `ratios[k]` ε), where
    the general ability g has the student's prior mean and SD."""

    origins: Numeric
    units: Numeric
    shifts: Numeric
    ratios: Numeric

    @classmethod
    def of(cls, means: Numeric, profile: Profile) -> "Alignment":
        """The origins leave shifts that average 0. It serves PyTensor's variables too."""
        units = profile.loadings
        moved = means[:, None] * (1 / units - 1) + profile.offsets / units
        average = moved.sum(axis=0) / means.shape[0]
        return cls(average * units, units, moved - average, profile.specifics / units)

    def items(self, values: ItemParameters, of_item: np.ndarray) -> ItemParameters:
        """Their parameters along the grid."""
        (a, b, c, d), units = values, self.units[of_item]
        steps = None if d is None else d / units[:, None]
        return ItemParameters(a * units, (b - self.origins[of_item]) / units, c, steps)


class JointPosteriors(NamedTuple):
    """Each student's log-likelihood, and the means and covariances of their subscales' θ."""

    log_likelihood: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


class SubscaleLikelihood(Likelihood):
    @cached_property
    def patterns(self) -> Patterns:
        return compress_subscales(self.responses, self.items.cell_of, self.items.subscale_of)

    @cached_property
    def answered(self) -> np.ndarray:
        return self.answered_in.any(axis=1)

    @cached_property
    def answered_in(self) -> np.ndarray:
        """Students by subscales: whether they have any response there."""
        return np.diff(self.patterns.starts).reshape(len(self.responses), -1) > 0

    def integrate(
        self, state: Population, grid: Grid, weights: np.ndarray | None = None, *,
        table: np.ndarray | None = None, dtype: type = np.float32,
    ) -> Integrals:  # fmt: skip
        """The counts are along the grid. The table follows the means, so none can be reused."""
        assert table is None
        weights = self._per_student(1.0 if weights is None else weights)
        total, counts, *_ = subscale_kernel.integrate(*self._arguments(state, grid, dtype), weights)
        logs, mean, variance = self._described(state, self.joint_posteriors(state, grid, dtype))
        return Integrals(logs, mean, variance, total, counts.reshape(-1, len(grid.nodes)))

    def posteriors(self, state: Population, grid: Grid) -> Posteriors:
        return Posteriors(*self._described(state, self.joint_posteriors(state, grid)))

    def joint_posteriors(
        self, state: Population, grid: Grid, dtype: type = np.float32
    ) -> JointPosteriors:
        arguments, units = self._arguments(state, grid, dtype), _profile(state).loadings
        logs, residuals, covariances = subscale_kernel.posteriors(*arguments, np.zeros((0, 0)))
        means = state.subscale_means + units * residuals
        return JointPosteriors(logs, means, covariances * np.outer(units, units))

    def slopes(self, state: Population, grid: Grid, weights: np.ndarray) -> Slopes:
        """`by_mean` moves all the subscales alike, and `by_offsets` each alone."""
        *_, by_shapes, by_shifts, _, (_, _, by_sd) = subscale_kernel.integrate(
            *self._arguments(state, grid), self._per_student(weights)
        )
        by_offsets = by_shifts.reshape(len(by_sd), -1) / _profile(state).loadings
        by_shapes = by_shapes.reshape(state.shapes.rows.shape)
        return Slopes(by_offsets.sum(axis=1), by_sd, by_shapes, by_offsets)

    def draw(self, state: Population, grid: Grid, rng: np.random.Generator) -> np.ndarray:
        return self.draw_jointly(state, grid, rng) @ _profile(state).weights

    def draw_jointly(self, state: Population, grid: Grid, rng: np.random.Generator) -> np.ndarray:
        """One draw from each student's posterior: students by subscales."""
        profile, (n, count) = _profile(state), self.answered_in.shape
        arguments, uniforms = self._arguments(state, grid.finer(3)), rng.random((n, count + 1))
        residuals = subscale_kernel.posteriors(*arguments, uniforms)[1] * profile.loadings
        unseen = np.reshape(state.sigma, (-1, 1)) * profile.specifics * rng.normal(size=(n, count))
        return state.subscale_means + residuals + unseen * ~self.answered_in

    def spacing(self, state: Population) -> float:
        """That of one ability measured by all the items, which is narrower than any here."""
        return super().spacing(self._along_the_grid(state))

    def generous_grid(self, state: Population, reach: float = 7) -> Grid:
        wider = np.hypot(1, Alignment.of(state.means, _profile(state)).ratios.max())
        return super().generous_grid(self._along_the_grid(state), reach * wider)

    def _along_the_grid(self, state: Population) -> Population:
        if state.profile is None:
            return state
        items = Alignment.of(state.means, state.profile).items(state.items, self.items.subscale_of)
        return state._replace(items=items, profile=None)

    def _arguments(self, state: Population, grid: Grid, dtype: type = np.float32) -> tuple:
        aligned = Alignment.of(state.means, _profile(state))
        table = self.table(aligned.items(state.items, self.items.subscale_of), grid).ravel()
        shifts = np.broadcast_to(aligned.shifts, self.answered_in.shape).flatten()
        priors, ratios = self._priors(state), np.array(aligned.ratios, float)
        return table, grid.nodes.astype(dtype), *self.patterns, *priors, shifts, ratios

    @staticmethod
    def _described(state: Population, joint: JointPosteriors) -> tuple[np.ndarray, ...]:
        weights = _profile(state).weights
        return joint.log_likelihood, joint.means @ weights, joint.covariances @ weights @ weights


def likelihood_of(responses: np.ndarray, items: ItemSet) -> Likelihood:
    return (SubscaleLikelihood if items.n_subscales > 1 else Likelihood)(responses, items)


def _profile(state: Population) -> Profile:
    assert state.profile is not None
    return state.profile
