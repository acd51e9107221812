"""What is known of each area's population means of the student terms, for the context layer.

A sample mean is the population's plus a sampling error of covariance Σ / n. Where only samples are
given, the population means are *latent*, and follow a Fay-Herriot model of their own (Fay and
Herriot, 1979), on the covariates alone: a regression on what is known of the areas, plus effects of
regions, sites and times. The terms are first rotated into components that are uncorrelated both
within and between areas, so that each component can be fitted by itself. The predictions and their
errors then enter the joint model as a prior.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from irtsae.data.covariates.imputation import Imputed, impute_over_time
from irtsae.data.sums import group_sums
from irtsae.models.design.design import Design

_SDS = np.geomspace(1e-3, 10, 80)  # where an SD may be, in units of the estimates' spread
_SPARE_AREAS = 5
_RIDGE = 1e-6  # in student variances, for a term that no sample's mean varies in


class Latent(NamedTuple):
    """The errors of predicted means: (`area_sds` z + `site_sds` z′) `loadings`, for standard
    normal z of each area and z′ of each site. The two SDs are areas by components.

    A new area has the means (1, its terms) `regression`, and errors with the SDs `new_sds`.
    """

    area_sds: np.ndarray
    site_sds: np.ndarray
    loadings: np.ndarray
    regression: np.ndarray
    new_sds: np.ndarray


class ContextMeans(NamedTuple):
    """The areas' means of the contextual terms.

    Attributes
    ----------
    values, centre
        Areas by terms, in the students' SDs and less `centre`.
    imputed, lasting
        The errors of known means that an unsampled area lacks, and whether they last over time.
    latent
        The errors of the means that no area has.
    sampling_errors
        The sampled areas' sample means of those, less `values`.
    """

    values: np.ndarray
    centre: np.ndarray
    imputed: Imputed | None
    lasting: bool
    latent: Latent | None
    sampling_errors: np.ndarray


def context_means(design: Design) -> ContextMeans:
    """For the design's `contextual` terms."""
    used, sampled, scale = design.contextual, design.sampled_areas, design.student_scale
    known = ~design.unknown_means[used]
    values = (design.student_terms.population_means / scale)[:, used]
    in_sample = (design.area_term_means / scale)[:, used]
    centre = np.where(known, values[sampled], in_sample).mean(axis=0)
    values, imputed, lasting, latent = values - centre, None, True, None
    if np.isnan(values[:, known]).any():
        count, cells = np.count_nonzero(known), design.data.area_times.positions
        both, lasting = impute_over_time(np.c_[values[:, known], design.area_covariates], cells)
        values[:, known] = both.values[:, :count]
        errors = np.zeros((len(both.errors), len(known), len(known)))
        errors[np.ix_(range(len(errors)), known, known)] = both.errors[:, :count, :count]
        imputed = Imputed(values, both.pattern, errors)
    sample_means = (in_sample - centre)[:, ~known]
    if not known.all():
        x = np.c_[np.ones(len(values)), design.area_covariates, values[:, known]]
        values[:, ~known], latent = _predicted(design, sample_means, x)
    sampling_errors = sample_means - values[sampled][:, ~known]
    return ContextMeans(values, centre, imputed, lasting, latent, sampling_errors)


def _predicted(design: Design, means: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, Latent]:
    """Every area's latent means, from the sampled areas' `means` and the predictors `x`.

    The residuals of a weighted regression are whitened by the covariance within areas, and then
    rotated to their principal axes between areas. With few areas there is only an intercept.
    """
    sampled, noise = design.sampled_areas, design.inverse_sizes
    terms = np.flatnonzero(design.latent)
    within = design.sampling_covariance[np.ix_(terms, terms)] + _RIDGE * np.eye(len(terms))
    root = np.linalg.cholesky(within)
    weights = 1 / np.sqrt(noise + np.median(noise))[:, None]
    used = x.shape[1] if len(sampled) >= x.shape[1] + _SPARE_AREAS else 1
    regression = np.zeros((x.shape[1], len(terms)))
    regression[:used] = np.linalg.lstsq(weights * x[sampled, :used], weights * means)[0]
    white = np.linalg.solve(root, (means - x[sampled] @ regression).T).T
    axes = np.linalg.eigh((weights * white).T @ (weights * white))[1]
    precision, components = np.zeros(len(x)), np.zeros((len(x), len(terms)))
    precision[sampled], components[sampled] = 1 / noise, white @ axes
    blups = [_nested_blup(design, values, precision, used) for values in components.T]
    expected, area_sds, site_sds, new_sds = (np.array(part).T for part in zip(*blups, strict=True))
    loadings = (root @ axes).T
    latent = Latent(area_sds, site_sds, loadings, regression, new_sds)
    return x @ regression + expected @ loadings, latent


def _nested_blup(
    design: Design, values: np.ndarray, precision: np.ndarray, coefficients: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Each area's BLUP, the SDs of its own and of its site's error, and that of a new area.

    Areas are nested in sites, regions and the whole. On the way up, the units of one parent are
    pooled with the weights 1 / (σ² + 1 / precision). On the way down, each is shrunk towards its
    parent by B = 1 / (1 + σ² precision), with an error of variance B σ² + B² (its parent's).
    """
    data, regions = design.data, design.structure.regions
    nearby = _from_neighbours(design, values, precision)
    parents = [design.sites] * (data.times is not None) + ([regions.of_area] if regions else [])
    parents.append(np.zeros(parents[-1].max() + 1 if parents else data.n_areas, int))
    tiers: list[tuple[np.ndarray, np.ndarray, np.ndarray, float]] = []
    values = values - nearby
    for parent in parents:
        variance = _variance(values, precision, parent, 0 if tiers else coefficients - 1)
        tiers.append((parent, values, precision, variance))
        weights = precision / (1 + variance * precision)
        precision = np.bincount(parent, weights)
        values = np.bincount(parent, weights * values) / np.where(precision > 0, precision, 1)
    mean, error = values, coefficients / precision
    new_sd = np.sqrt(error[0] + sum(variance for *_, variance in tiers) + nearby.var())
    for parent, values, precision, variance in reversed(tiers):
        shrinkage = 1 / (1 + variance * precision)
        mean = values + shrinkage * (mean[parent] - values)
        inherited = shrinkage**2 * error[parent]
        error = shrinkage * variance + inherited
    if data.times is None:
        return mean + nearby, np.sqrt(error), np.zeros(len(error)), new_sd
    return mean + nearby, np.sqrt(shrinkage * variance), np.sqrt(inherited), new_sd


def _from_neighbours(design: Design, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The regression of each area's value on the mean of its sampled neighbours'."""
    if (graph := design.structure.neighbours) is None:
        return np.zeros(len(values))
    weights = precision / (1 + precision / np.median(precision[precision > 0]))
    by_site = group_sums(np.c_[weights * values, weights], design.sites, design.data.n_sites)
    sums, totals = ((graph.weights > 0) @ by_site).T
    # One more neighbour, of value 0, shrinks a mean of few.
    means = (sums / (totals + weights.max()))[design.sites]
    return means * np.clip(weights @ (means * values) / (weights @ means**2 + 1e-300), 0, 2)


def _variance(values: np.ndarray, precision: np.ndarray, parent: np.ndarray, fitted: int) -> float:
    """The posterior mean of the variance among units of one parent, with a flat prior on its root.

    The likelihood is the restricted one, on a grid of SDs, and allows for `fitted` coefficients.
    Unlike REML's estimate the mean is never 0, which would take the areas' means as known.
    """
    sampled = precision > 0
    y, noise = values[sampled], 1 / precision[sampled]
    parent = np.unique(parent[sampled], return_inverse=True)[1]
    largest = 10 if len(y) - parent.max() > _SPARE_AREAS else 2
    sds, deviances = np.sqrt(np.mean(y**2) + noise.min()) * _SDS[largest >= _SDS], []
    free_share = max(1 - fitted / len(y), 0.5)
    for sd in sds:
        weights = 1 / (sd**2 + noise)
        totals = np.bincount(parent, weights)
        squares = weights @ (y - (np.bincount(parent, weights * y) / totals)[parent]) ** 2
        deviances.append(squares / free_share - np.log(weights).sum() + np.log(totals).sum())
    return float(softmax(np.log(sds) - np.array(deviances) / 2) @ sds**2)
