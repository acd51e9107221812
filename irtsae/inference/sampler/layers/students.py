"""What the students' responses tell of their groups' levels, and coordinates for abilities."""

import numpy as np
from scipy.special import softmax

from irtsae.data.sums import group_sums
from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot
from irtsae.models.design.design import score_and_information
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Population
from irtsae.models.items.curves import information
from irtsae.models.specification import Specification
from irtsae.models.types import Term

_LEAST_INFORMATION = 1e-4  # times σ², for a group in which nobody answered
_POINTS = 60


class Coordinates(LayerCoordinates):
    """Γ and σ keep PyMC's coordinates: every student informs them, so they are near normal.

    `stretch` is how much wider the unit that the responses tell has become since the pilot.
    """

    stretch: Term = 1.0

    def estimate_groups(self) -> None:
        """The pilot estimate of each group's level, less what its students' covariates add."""
        space, levels = self.space, self.levels
        value = self.stretch * space.input("group_estimate") - space.at(
            levels.graph.builder.group_offset
        )
        levels.areas = levels.groups = Estimate(
            value, space.input("group_precision") / self.stretch**2
        )

    def place_abilities(self) -> None:
        """Where they are sampled, each is a BLUP around its prior, once all else is placed."""
        space, abilities, prior = self.space, self.levels.graph.abilities, self.levels.graph.prior
        if abilities is not None:
            estimate = Estimate(space.input("student_estimate"), space.input("student_precision"))
            mean, variance = space.at(prior.means), space.at(prior.sds) ** 2
            space[abilities] = space.blup(space[abilities], estimate, mean, variance)
            self.recentred.append(abilities.name)


def weigh_evidence(spec: Specification, state: Population, unit: float, grid: Grid) -> Evidence:
    """One pass over the responses, for the pilots of all the layers."""
    likelihood, design = spec.likelihood, spec.design
    moments = likelihood.integrate(state, grid)
    _, total = score_and_information(
        design, moments.mean - state.means, moments.variance, state.sigma, likelihood.answered
    )
    precision = np.maximum(total, _LEAST_INFORMATION / state.variance) / unit**2
    slopes = likelihood.slopes(state, grid, design.student_weights)
    evidence = Evidence(state, unit, moments, slopes, design.student_weights, precision)
    if state.profile is None:
        return evidence
    # The composite's moments would count a shift of it alone, and here all the subscales move.
    matrices = _offset_information(spec, state)
    precision = matrices.sum(axis=(1, 2)) / unit**2
    return evidence._replace(group_precision=precision, offset_information=matrices)


def _offset_information(spec: Specification, state: Population) -> np.ndarray:
    """Groups by subscales by subscales: Σ w (I⁻¹ + Σ)⁻¹, for a student's residual covariance Σ and
    the information I that their items have, on average over their prior."""
    assert state.profile is not None
    design, items, count = spec.design, spec.items, spec.items.n_subscales
    means, given = state.subscale_means, np.zeros((spec.data.n_students, count))
    for k, variance in enumerate(state.variance * state.profile.covariance.diagonal()):
        columns, sd = np.flatnonzero(items.subscale_of == k), np.sqrt(variance)
        theta = np.linspace(means[:, k].min() - 3 * sd, means[:, k].max() + 3 * sd, _POINTS)
        kernel = softmax(-((theta[:, None] - theta) ** 2) / (2 * variance), axis=0)
        typical = (information(items, state.items, theta)[columns] @ kernel).astype(np.float32)
        nearest = theta.searchsorted(means[:, k]).clip(max=_POINTS - 1)
        given[:, k] = ((spec.data.responses[:, columns] >= 0) * typical.T[nearest]).sum(axis=1)
    root = np.sqrt(given + _LEAST_INFORMATION / state.variance)
    both = root[:, :, None] * root[:, None]
    covariance = np.reshape(state.sigma, (-1, 1, 1)) ** 2 * state.profile.covariance
    by_student = both * np.linalg.inv(np.eye(count) + both * covariance)
    weighted = design.student_weights[:, None] * by_student.reshape(len(by_student), -1)
    return group_sums(weighted, design.group_index, design.n_groups).reshape(-1, count, count)


def pilot_estimates(evidence: Evidence, group: np.ndarray, levels: np.ndarray) -> Pilot:
    """Normal approximations to the likelihood of each group's level and each student's ability.

    Each is one Newton step from the evidence's state, in which the groups have these `levels`.
    """
    state, unit, moments, slopes, _, precision, _ = evidence
    of_student = np.maximum(1 / np.maximum(moments.variance, 1e-6) - state.sigma**-2, 1e-3)
    score = (moments.mean - state.means) / state.sigma**2
    return {
        "group_estimate": unit * levels + np.bincount(group, slopes.by_mean) / unit / precision,
        "group_precision": precision,
        "student_estimate": unit * (moments.mean + score / of_student),
        "student_precision": of_student / unit**2,
    }
