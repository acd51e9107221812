"""`finite_means` for several subscales, which are drawn together."""

import numpy as np

from irtsae.data.sums import group_sums
from irtsae.inference.estimates.finite import (
    area_shares,
    school_shares,
    spread_squares,
    untested_means,
)
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.subscale_likelihood import SubscaleLikelihood
from irtsae.models.specification import Specification
from irtsae.models.types import Draw


def finite_subscale_means(
    spec: Specification, draw: Draw, grid: Grid, rng: np.random.Generator
) -> np.ndarray:
    """One draw of each area's finite-population means, in scores: areas by subscales."""
    design, data, layer, (origin, unit) = spec.design, spec.data, spec.layers.subscales, spec.scale
    assert layer and isinstance(spec.likelihood, SubscaleLikelihood)
    assert data.population_sizes is not None
    tested, shares = design.tested_shares, area_shares(design)[:, None]
    _, means, covariances = spec.likelihood.joint_posteriors(spec.population(draw), grid)
    tested_mean = group_sums(shares * means, data.area_index, data.n_areas)
    flat = group_sums(
        shares**2 * covariances.reshape(len(means), -1), data.area_index, data.n_areas
    )
    covariance = (tested[:, None] ** 2 * flat).reshape(-1, *covariances.shape[1:])

    views = (spec.layers.of_subscale(draw, k) for k in range(spec.items.n_subscales))
    rest_mean = np.column_stack([untested_means(spec, own) for own in views])
    slopes = layer.slopes(draw) * design.student_scale * design.unknown_means
    per_student = np.multiply.outer(spread_squares(spec, draw), layer.covariance(draw))
    per_student += slopes @ design.within_covariance @ slopes.T
    covariance += ((1 - tested) / data.population_sizes)[:, None, None] * per_student / unit**2
    if design.clustered:
        areas = layer.model_means(draw)[design.sampled_areas[design.group_parent]]
        gaps = (layer.group_means(draw) - areas) / unit
        between = gaps.T @ (gaps * design.population_shares[:, None])
        covariance += np.multiply.outer((1 - tested) ** 2 * school_shares(design), between)

    values, vectors = np.linalg.eigh(covariance)
    errors = np.vecdot(vectors, (np.sqrt(values.clip(0)) * rng.normal(size=values.shape))[:, None])
    mean = tested[:, None] * tested_mean + (1 - tested[:, None]) * rest_mean
    return origin + unit * (mean + errors)
