"""What is known of each area's population means of the student terms.

A sample mean is the population's plus an error of covariance Σ / n. Where only samples are given,
the population means follow a Fay-Herriot model of their own, on the covariates alone: a regression
on what is known of the areas, plus effects of regions, sites and times. It is fitted to each of the
components that are uncorrelated both within and between areas.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from irtsae.data.imputation import Imputed, impute_over_time
from irtsae.data.panel import cells_of
from irtsae.data.sums import group_sums
from irtsae.models.design import Design

_SDS = np.geomspace(1e-3, 10, 80)  # where an SD may be, in units of the estimates' spread
_SPARE_AREAS = 5
_RIDGE = 1e-6  # in student variances, for a term that no sample's mean varies in


class Latent(NamedTuple):
    """The errors of predicted means: (`own` z + `lasting` z′) `loadings`, for standard normal z of
    each area and z′ of each site. The first two are areas by components.

    A new area has the means (1, its terms) `regression`, and errors with the SDs `new`.
    """

    own: np.ndarray
    lasting: np.ndarray
    loadings: np.ndarray
    regression: np.ndarray
    new: np.ndarray


class ContextMeans(NamedTuple):
    """`values` is areas by contextual terms, less `centre` and in the students' SDs.

    They are known, or `imputed` in unsampled areas that lack them, or else `latent`. `luck` is
    the sampled areas' means of the latent ones, less those values.
    """

    values: np.ndarray
    centre: np.ndarray
    imputed: Imputed | None
    lasting: bool  # whether the errors of those are
    latent: Latent | None
    luck: np.ndarray


def context_means(design: Design) -> ContextMeans:
    """For the design's `contextual` terms."""
    used, sampled, scale = design.contextual, design.sampled_areas, design.student_scale
    hidden = design.unknown_means[used]
    values = (design.student_terms.population_means / scale)[:, used]
    in_sample = (design.area_term_means / scale)[:, used]
    centre = np.where(hidden, in_sample, values[sampled]).mean(axis=0)
    values, imputed, lasting, latent = values - centre, None, True, None
    if np.isnan(values[:, ~hidden]).any():
        count = np.count_nonzero(~hidden)
        cells = cells_of(len(values), design.data.times)
        both, lasting = impute_over_time(np.c_[values[:, ~hidden], design.area_covariates], cells)
        values[:, ~hidden], errors = (
            both.values[:, :count],
            np.zeros((len(both.errors), *2 * [len(centre)])),
        )
        errors[np.ix_(range(len(errors)), ~hidden, ~hidden)] = both.errors[:, :count, :count]
        imputed = Imputed(values, both.pattern, errors)
    means = (in_sample - centre)[:, hidden]
    if hidden.any():
        x = np.c_[np.ones(len(values)), design.area_covariates, values[:, ~hidden]]
        values[:, hidden], latent = _predicted(design, means, x)
    return ContextMeans(
        values, centre, imputed, lasting, latent, means - values[sampled][:, hidden]
    )


def _predicted(design: Design, means: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, Latent]:
    sampled, noise, terms = (
        design.sampled_areas,
        design.inverse_sizes,
        np.flatnonzero(design.latent),
    )
    within = design.sampling_covariance[np.ix_(terms, terms)] + _RIDGE * np.eye(len(terms))
    root = np.linalg.cholesky(within)
    weights = 1 / np.sqrt(noise + np.median(noise))[:, None]
    used = x.shape[1] if len(sampled) >= x.shape[1] + _SPARE_AREAS else 1
    regression = np.zeros((x.shape[1], len(terms)))
    regression[:used] = np.linalg.lstsq(weights * x[sampled, :used], weights * means)[0]
    white = np.linalg.solve(root, (means - x[sampled] @ regression).T).T
    vectors = np.linalg.eigh((weights * white).T @ (weights * white))[1]
    precision, components = np.zeros(len(x)), np.zeros((len(x), len(terms)))
    precision[sampled], components[sampled] = 1 / noise, white @ vectors
    found = [_component(design, values, precision, used) for values in components.T]
    expected, own, lasting, new = (np.array(part).T for part in zip(*found, strict=True))
    loadings = (root @ vectors).T
    return x @ regression + expected @ loadings, Latent(own, lasting, loadings, regression, new)


def _component(
    design: Design, values: np.ndarray, precision: np.ndarray, coefficients: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Each area's BLUP, the SDs of its own and of its site's error, and that of a new area."""
    data, regions = design.data, design.structure.regions
    site = np.arange(data.n_areas) // data.n_times
    nearby = _from_neighbours(design, values, precision, site)
    parents = [site] * (data.times is not None) + ([regions.of_area] if regions else [])
    parents.append(np.zeros(parents[-1].max() + 1 if parents else data.n_areas, int))
    levels: list[tuple[np.ndarray, np.ndarray, np.ndarray, float]] = []
    values = values - nearby
    for parent in parents:
        variance = _variance(values, precision, parent, coefficients - 1 if not levels else 0)
        levels.append((parent, values, precision, variance))
        weights = precision / (1 + variance * precision)
        precision = np.bincount(parent, weights)
        values = np.bincount(parent, weights * values) / np.where(precision > 0, precision, 1)
    mean, above = values, coefficients / precision
    new = np.sqrt(above[0] + sum(level[3] for level in levels) + nearby.var())
    for parent, values, precision, variance in reversed(levels):
        kept = 1 / (1 + variance * precision)
        mean, own, shared = (
            values + kept * (mean[parent] - values),
            kept * variance,
            kept**2 * above[parent],
        )
        above = own + shared
    if data.times is None:
        own, shared = above, np.zeros(len(above))
    return mean + nearby, np.sqrt(own), np.sqrt(shared), new


def _from_neighbours(
    design: Design, values: np.ndarray, precision: np.ndarray, site: np.ndarray
) -> np.ndarray:
    """The regression of each area's value on the mean of its sampled neighbours'."""
    if (graph := design.structure.neighbours) is None:
        return np.zeros(len(values))
    weights = precision / (1 + precision / np.median(precision[precision > 0]))
    near = (graph.weights > 0) @ group_sums(np.c_[weights * values, weights], site, site[-1] + 1)
    # One more neighbour, of value 0, shrinks a mean of few.
    means = (near[:, 0] / (near[:, 1] + weights.max()))[site]
    return means * np.clip(weights @ (means * values) / (weights @ means**2 + 1e-300), 0, 2)


def _variance(values: np.ndarray, precision: np.ndarray, parent: np.ndarray, fitted: int) -> float:
    """The posterior mean of the variance among units of one parent, with a flat prior on its root.

    Unlike REML's estimate it is never 0, which would take the means as known.
    """
    seen = precision > 0
    y, noise, parent = (
        values[seen],
        1 / precision[seen],
        np.unique(parent[seen], return_inverse=True)[1],
    )
    spread = np.sqrt(np.mean(y**2) + noise.min())
    sds, deviances = spread * _SDS[(10 if len(y) - parent.max() > _SPARE_AREAS else 2) >= _SDS], []
    for sd in sds:
        weights = 1 / (sd**2 + noise)
        totals = np.bincount(parent, weights)
        squares = weights @ (y - (np.bincount(parent, weights * y) / totals)[parent]) ** 2
        spare = max(1 - fitted / len(y), 0.5)
        deviances.append(squares / spare - np.log(weights).sum() + np.log(totals).sum())
    return float(softmax(np.log(sds) - np.array(deviances) / 2) @ sds**2)
