"""What the students' responses tell of their groups' levels, and coordinates for abilities."""

import numpy as np
from scipy.special import softmax

from irtsae.data.sums import group_sums
from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.group_likelihood import score_and_information
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Population
from irtsae.models.items.curves import information
from irtsae.models.layers.students import AbilityPrior
from irtsae.models.specification import Specification
from irtsae.models.types import Tensor, Term

_LEAST_INFORMATION = 1e-4  # times σ², for a group in which nobody answered
_POINTS = 60


class StudentCoordinates(LayerCoordinates):
    """Γ and σ keep PyMC's coordinates: every student informs them, so they are near normal."""

    def __init__(self, space: Reparameterisation, abilities: Tensor | None) -> None:
        self._space, self._abilities = space, abilities

    def group_estimate(self, offset: Term, stretch: Term) -> Estimate:
        """The pilot estimate of each group's level, less what its students' `offset` adds."""
        space = self._space
        value = stretch * space.input("group_estimate") - space.at(offset)
        return Estimate(value, space.input("group_precision") / stretch**2)

    def place_abilities(self, prior: AbilityPrior) -> None:
        space, abilities = self._space, self._abilities
        if abilities is not None:
            own = Estimate(space.input("student_estimate"), space.input("student_precision"))
            mean, variance = space.at(prior.means), space.at(prior.sds) ** 2
            space[abilities] = space.blup(space[abilities], own, mean, variance)

    def centred(self) -> list[str]:
        return [] if self._abilities is None else [self._abilities.name]


def weigh_evidence(spec: Specification, state: Population, unit: float, grid: Grid) -> Evidence:
    likelihood, design = spec.likelihood, spec.design
    moments = likelihood.integrate(state, grid)
    _, total = score_and_information(
        design, moments.mean - state.means, moments.variance, state.sigma, likelihood.answered
    )
    precision = np.maximum(total, _LEAST_INFORMATION / state.variance) / unit**2
    slopes = likelihood.slopes(state, grid, design.student_weights)
    found = Evidence(state, unit, moments, slopes, design.student_weights, precision)
    if state.profile is None:
        return found
    # The composite's moments would count a shift of it alone, and here all the subscales move.
    matrices = _offset_information(spec, state)
    precision = matrices.sum(axis=(1, 2)) / unit**2
    return found._replace(group_precision=precision, offset_information=matrices)


def _offset_information(spec: Specification, state: Population) -> np.ndarray:
    """Groups by subscales by subscales: Σ w (I⁻¹ + Σ)⁻¹, for a student's residual covariance Σ and
    the information I that their items have, on average over their prior."""
    assert state.profile is not None
    design, items, count = spec.design, spec.items, spec.items.n_subscales
    means, given = state.subscale_means, np.zeros((spec.data.n_students, count))
    for k, variance in enumerate(state.variance * state.profile.covariance.diagonal()):
        own, sd = np.flatnonzero(items.subscale_of == k), np.sqrt(variance)
        theta = np.linspace(means[:, k].min() - 3 * sd, means[:, k].max() + 3 * sd, _POINTS)
        kernel = softmax(-((theta[:, None] - theta) ** 2) / (2 * variance), axis=0)
        typical = (information(items, state.items, theta)[own] @ kernel).astype(np.float32)
        nearest = theta.searchsorted(means[:, k]).clip(max=_POINTS - 1)
        given[:, k] = ((spec.data.responses[:, own] >= 0) * typical.T[nearest]).sum(axis=1)
    root = np.sqrt(given + _LEAST_INFORMATION / state.variance)
    both = root[:, :, None] * root[:, None]
    covariance = np.reshape(state.sigma, (-1, 1, 1)) ** 2 * state.profile.covariance
    own = both * np.linalg.inv(np.eye(count) + both * covariance)
    weighted = design.student_weights[:, None] * own.reshape(len(own), -1)
    return group_sums(weighted, design.group_index, design.n_groups).reshape(-1, count, count)


def pilot_estimates(evidence: Evidence, group: np.ndarray, levels: np.ndarray) -> Pilot:
    """Normal approximations to the likelihood of each group's level and each student's ability.

    Each is one Newton step from the evidence's state, in which the groups have these `levels`.
    """
    state, unit, moments, slopes, _, precision, _ = evidence
    own = np.maximum(1 / np.maximum(moments.variance, 1e-6) - state.sigma**-2, 1e-3)
    pull = (moments.mean - state.means) / state.sigma**2
    return {
        "group_estimate": unit * levels + np.bincount(group, slopes.by_mean) / unit / precision,
        "group_precision": precision,
        "student_estimate": unit * (moments.mean + pull / own),
        "student_precision": own / unit**2,
    }
