"""Design-based estimators of area means, and Rubin's rules, on arrays.

An estimator gives an estimate and a sampling variance for each area and plausible value, and
`combine` joins those of the plausible values. `values` is (students, plausible values); `x` is
(students, covariates), with no intercept; and `population_means` is (areas, covariates).
"""

from typing import NamedTuple

import numpy as np

from irtsae.compare.direct.survey import SurveyDesign
from irtsae.data.sums import group_sums


class PerValue(NamedTuple):
    """Estimates and variances, (areas, plausible values), and the student residuals behind them."""

    estimates: np.ndarray
    variances: np.ndarray
    residuals: np.ndarray


class Combined(NamedTuple):
    estimate: np.ndarray
    variance: np.ndarray
    within: np.ndarray
    between: np.ndarray
    df: np.ndarray


class Composite(NamedTuple):
    estimate: np.ndarray
    mse: np.ndarray
    weight: float


def combine(estimates: np.ndarray, variances: np.ndarray) -> Combined:
    """Rubin's (1987) rules, for M plausible values on the last axis.

    With the mean sampling variance W and the variance B between the estimates,

        variance = W + (1 + 1/M) B,      df = (M − 1) (1 + W / ((1 + 1/M) B))².

    These are the large-sample degrees of freedom of R's `mitools::MIcombine`, which are infinite
    for one value. `variances` may hold one column that serves all values.
    """
    m = estimates.shape[-1]
    estimate, within = estimates.mean(axis=-1), variances.mean(axis=-1)
    between = ((estimates - estimate[..., None]) ** 2).sum(axis=-1) / max(m - 1, 1)
    added = (1 + 1 / m) * between
    with np.errstate(divide="ignore", invalid="ignore"):
        df = np.where(added == 0, np.inf, (m - 1) * (1 + within / added) ** 2)
    return Combined(estimate, within + added, within, between, df)


def hajek(design: SurveyDesign, values: np.ndarray) -> PerValue:
    """The weighted mean ȳ = Σ w y / Σ w (Hájek, 1971), with the influences w (y − ȳ) / Σ w."""
    estimates = design.mean(values, design.weights)
    residuals = design.centre(values, estimates)
    variances = design.variance(
        lambda weights: design.mean(values, weights), estimates, residuals, design.shares
    )
    return PerValue(estimates, variances, residuals)


def horvitz_thompson(
    design: SurveyDesign, values: np.ndarray, population_sizes: np.ndarray
) -> PerValue:
    """Σ w y / N, for the known population size N (Horvitz and Thompson, 1952)."""
    scaled = values / population_sizes[design.area, None]

    def statistic(weights: np.ndarray) -> np.ndarray:
        totals = group_sums(scaled * weights[:, None], design.area, design.n_areas)
        return np.where(design.sizes[:, None] > 0, totals, np.nan)

    estimates = statistic(design.weights)
    variances = design.variance(statistic, estimates, scaled, design.weights)
    return PerValue(estimates, variances, values)


def greg(
    design: SurveyDesign, values: np.ndarray, x: np.ndarray, population_means: np.ndarray
) -> PerValue:
    """The generalised regression estimator ȳ_d + (X̄_d − x̄_d)ᵀb.

    The slope b is fitted within areas and shared by them, because a small area cannot support
    its own. With one area this is linear calibration, with the g-weighted variance of Särndal,
    Swensson and Wretman (1992).
    """

    def calibrate(weights: np.ndarray) -> tuple[np.ndarray, ...]:
        x_means, means = design.mean(x, weights), design.mean(values, weights)
        centred = design.centre(x, np.nan_to_num(x_means))
        weighted = centred.T * weights
        inverse = _generalised_inverse(weighted @ centred)
        slope = inverse @ (weighted @ values)
        gap = population_means - x_means
        return means + gap @ slope, means, centred, slope, gap @ inverse

    estimates, means, centred, slope, multipliers = calibrate(design.weights)
    residuals = design.centre(values, means) - centred @ slope
    # An area's part in the error of b is counted; that of other areas is of smaller order.
    adjustment = np.einsum("jp,jp->j", centred, multipliers.take(design.area, axis=0))
    g_weights = design.shares + design.weights * adjustment
    variances = design.variance(lambda w: calibrate(w)[0], estimates, residuals, g_weights)
    return PerValue(estimates, variances, residuals)


def synthetic(
    design: SurveyDesign, values: np.ndarray, x: np.ndarray, population_means: np.ndarray
) -> np.ndarray:
    """The regression-synthetic estimates ȳ + (X̄_d − x̄)ᵀb, from one fit to all students."""
    shares = design.weights / design.weights.sum()
    y, centred = values.mean(axis=1), x - shares @ x
    slope = _generalised_inverse(centred.T * shares @ centred) @ (shares * y @ centred)
    return shares @ y + (population_means - shares @ x) @ slope


def composite(direct: np.ndarray, variance: np.ndarray, synthetic: np.ndarray) -> Composite:
    """φ · direct + (1 − φ) · synthetic, with the one weight φ that minimises the total MSE.

    That is φ = E / (E + ψ̄), for the areas' mean sampling variance ψ̄ and the synthetic estimates'
    mean squared error E = mean (direct − synthetic)² − ψ̄ (Rao and Molina, 2015, chapter 3). E is
    an average, so the MSE returned is right on average and not area by area. An area with no
    sample gets the synthetic estimate.
    """
    sampled = ~np.isnan(direct)
    noise = variance[sampled].mean()
    excess = np.mean((direct - synthetic)[sampled] ** 2) - noise
    # Below its own standard error the excess cannot be told from zero, which would claim
    # that the synthetic estimate is exact.
    error = max(excess, np.sqrt(2 * np.sum(variance[sampled] ** 2)) / sampled.sum())
    weight = float(error / (error + noise)) if noise > 0 else 1.0
    estimate = np.where(sampled, weight * direct + (1 - weight) * synthetic, synthetic)
    # By Stein's formula for the risk, estimating the weight and the common level costs this much.
    estimation = 6 * (1 - weight) * variance / sampled.sum()
    mse = np.where(sampled, weight**2 * variance + (1 - weight) ** 2 * error + estimation, error)
    return Composite(estimate, mse, weight)


def _generalised_inverse(products: np.ndarray) -> np.ndarray:
    """One that ignores the covariates' units. A replicate can drop a whole category."""
    norms = np.sqrt(np.diag(products))
    scale = np.outer(*[np.where(norms > 0, norms, 1.0)] * 2)
    return np.linalg.pinv(products / scale, rcond=1e-12, hermitian=True) / scale
