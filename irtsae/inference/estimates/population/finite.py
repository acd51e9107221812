"""From the model's means to those of finite populations (Royall, 1970; Rao and Molina, 2015, 7.1).

The mean of N students, of whom the share f was tested, is f θ̄ + (1 − f) θ̄_rest. The tested ones
have their own abilities, so only measurement error is left in θ̄. The rest are a new sample from the
model: of students and, where areas hold schools, of schools. Everything here is in scores.
"""

import numpy as np

from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.population.abilities import Abilities, correlated_errors
from irtsae.inference.estimates.population.cells import Cells, school_areas
from irtsae.models.design.design import Design
from irtsae.models.specification import Specification

_FARTHEST_REST = 3.0  # SDs of the covariates' effect
# The data do not say how many schools an area has. Fewer and larger ones mean wider intervals.
_SCHOOL_SIZE = 100


def finite_means(
    abilities: Abilities,
    cells: Cells,
    rest_means: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """One draw of each cell's mean: cells by abilities.

    `rest_means` are those expected of the untested students, and `moments` are the tested
    students' `Abilities.posterior_moments`.
    """
    (means, covariances), design = moments, cells.design
    tested, sizes = cells.tested[:, None, None], cells.sizes[:, None, None]
    covariance = tested**2 * cells.means(cells.student_shares[:, None, None] * covariances)
    covariance += (1 - tested) * student_covariances(abilities)[cells.area] / sizes
    if cells.two_stage and len(cells.unit_cell) == design.n_groups:  # no school is in two cells
        area_sizes = np.bincount(cells.domain, cells.sizes)[cells.domain]
        part = (cells.sizes / area_sizes).clip(min=0.1)[:, None, None]
        covariance += (1 - tested) ** 2 * untested_school_covariances(abilities)[cells.area] / part
    expected = tested[..., 0] * cells.means(means) + (1 - tested[..., 0]) * rest_means
    return expected + correlated_errors(covariance, rng)


def untested_means(abilities: Abilities) -> np.ndarray:
    """The expected mean of each area's untested students: areas by abilities.

    Known means of the covariates imply the rest's. Where few students are left, a slight error in
    such a mean would imply absurd ones, so the shift is limited.
    """
    design, slopes = abilities.spec.design, abilities.slopes
    sizes, tested = design.data.population_sizes, design.tested_shares
    if sizes is None or not len(slopes):
        return abilities.model_means
    offsets = np.zeros(abilities.model_means.shape)
    by_group = design.group_shares[:, None] * (design.group_covariates @ slopes)
    np.add.at(offsets, school_areas(design), by_group)
    shift = offsets * (tested / np.maximum(1 - tested, 1 / sizes))[:, None]
    limit = _FARTHEST_REST * np.linalg.norm(slopes, axis=0)
    return abilities.model_means - shift.clip(-limit, limit)


def student_covariances(abilities: Abilities) -> np.ndarray:
    """For each area, what one untested student adds to the covariance of the sum of its abilities.

    That is σ²_d, at its expectation in an unsampled area, plus ΓᵀΣΓ for the covariates whose
    population means are unknown.
    """
    spec, design, draw = abilities.spec, abilities.spec.design, abilities.draw
    squared_ratios = np.ones(spec.data.n_areas)
    if spread := spec.layers.spread:
        logs, tau = spread.predicted(draw, spec.scale[1])
        squared_ratios = np.exp(2 * logs + 2 * tau**2)
        squared_ratios[design.sampled_areas] = spread.area_ratios(draw) ** 2
    slopes = abilities.slopes * design.unknown_means[:, None]
    explained = slopes.T @ design.within_covariance @ slopes
    return np.multiply.outer(squared_ratios, abilities.covariance) + explained


def school_covariance(abilities: Abilities) -> np.ndarray:
    """Of the schools' levels around their areas'."""
    design = abilities.spec.design
    gaps = abilities.group_means - abilities.model_means[school_areas(design)]
    return gaps.T @ (gaps * design.population_shares[:, None])


def untested_school_covariances(abilities: Abilities) -> np.ndarray:
    """For each area, the covariance that their schools give the mean of its untested students.

    It is `school_covariance` times the share of those students that one school holds, and 0 without
    schools or population sizes.
    """
    design = abilities.spec.design
    sizes, shares = design.data.population_sizes, np.zeros(design.data.n_areas)
    if sizes is not None and design.clustered:
        schools = np.bincount(school_areas(design), minlength=len(sizes))
        school_size = np.minimum(_school_size(design), sizes / np.maximum(schools, 1))
        shares = np.minimum(school_size / np.maximum((1 - design.tested_shares) * sizes, 1), 1)
    return np.multiply.outer(shares, school_covariance(abilities))


def unsampled_variances(spec: Specification, draws: Draws, sizes: np.ndarray) -> np.ndarray:
    """Draws by `sizes`: the variance of the finite mean of an area outside the fit, around γ."""
    states = [Abilities(spec, draw) for draw in draws]
    variance = np.outer([student_covariances(state).mean() for state in states], 1 / sizes)
    if spec.design.clustered:
        between = [school_covariance(state).item() for state in states]
        variance += np.outer(between, np.minimum(_school_size(spec.design) / sizes, 1))
    return variance


def _school_size(design: Design) -> float:
    return max(_SCHOOL_SIZE, design.data.n_students / design.n_groups)
