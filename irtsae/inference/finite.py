"""From the model's area means to those of finite populations."""

import numpy as np

from irtsae.inference.states import Draw, group_levels, population
from irtsae.models.design import Design
from irtsae.models.grid import Grid
from irtsae.models.joint import JointModel


def area_shares(design: Design) -> np.ndarray:
    """Each student's share of their area's weight."""
    return design.student_shares * design.group_shares[design.group_index]


def sample_offsets(model: JointModel, draw: Draw) -> np.ndarray:
    """Per area, how far known population means put the sample above the population, in θ."""
    design = model._design
    slopes = draw.get("Gamma", np.zeros(0)) * design.student_scale / model.scale[1]
    by_group = design.group_shares * (design.group_covariates @ slopes)
    return np.bincount(design.sampled_areas[design.group_parent], by_group, model.data.n_areas)


def finite_means(model: JointModel, draw: Draw, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """One draw of each area's finite-population mean, in scores.

    The tested share of an area has its own abilities, so only measurement error is left there.
    The untested rest is a new sample from the model.
    """
    design, data, (mean, sd) = model._design, model.data, model.scale
    assert data.population_sizes is not None
    state, shares = population(model, draw), area_shares(design)
    moments = model._likelihood.integrate(state, grid)
    tested_mean = np.bincount(data.area_index, shares * moments.mean, data.n_areas)
    tested_variance = np.bincount(data.area_index, shares**2 * moments.variance, data.n_areas)

    slopes = draw.get("Gamma", np.zeros(0)) * design.student_scale / sd * design.unknown_means
    rest_variance = state.sigma**2 + slopes @ design.within_covariance @ slopes
    level = (draw["area_mean"] - mean) / sd
    if design.clustered:  # the rest comes in schools, taken to be of the sampled ones' size
        gaps = group_levels(model, draw) - level[design.sampled_areas[design.group_parent]]
        rest_variance += (
            np.average(gaps**2, weights=design.population_shares)
            * data.n_students
            / design.n_groups
        )

    tested = design.tested_shares
    # Known covariate means fix the rest's covariates, until there is no rest.
    own = tested_mean - level - sample_offsets(model, draw) * (tested < 1)
    variance = tested**2 * tested_variance + (1 - tested) * rest_variance / data.population_sizes
    return mean + sd * (level + tested * own + np.sqrt(variance) * rng.normal(size=data.n_areas))
