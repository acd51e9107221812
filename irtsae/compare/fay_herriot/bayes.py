"""The plain model by hierarchical Bayes, with quadrature over σ²_u (Rao and Molina, 2015, ch. 10).

β and σ²_u have flat priors. Given σ²_u everything is normal, so each area's posterior is a
mixture of normals over the nodes. The flat prior on σ²_u has no scale to choose, and it is the
one whose posterior variance matches g1 + g2 + 2 g3 to second order under equal sampling variances.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from irtsae.compare.fay_herriot.eblup import (
    AreaEstimates,
    AreaLikelihood,
    shrink,
    standardised,
    synthetic_variance,
)

MINIMUM_DF = 5  # with fewer, σ²_u has no posterior mean and an unsampled area no variance
_STEP = 0.08
_REACH = 60.0  # in log σ²_u; the heaviest tail allowed has then fallen to exp(-30)
_BLOCK = 4096  # areas at a time, which bounds the memory of the nodes × areas arrays


def area_posterior(
    direct: np.ndarray, variance: np.ndarray, x: np.ndarray, scatter: np.ndarray | None = None
) -> AreaEstimates:
    """Posterior means, variances and equal-tailed 95% intervals. Arguments are those of `eblup`.

    By the law of total variance `mse` is g1 + g2 + g3: the posterior means of the first two
    terms, and the posterior variance of the predictor given σ²_u. With `scatter`, the intervals
    are for each area's mean plus independent normal noise of that variance.
    """
    likelihood = AreaLikelihood(direct, variance, x)
    nodes, weights = _variance_posterior(likelihood)
    betas, covariances = map(np.array, zip(*map(likelihood.beta, nodes), strict=True))
    blocks = []
    for rows in np.array_split(np.arange(len(direct)), len(direct) // _BLOCK + 1):
        _, shrinkage, means = shrink(
            direct[rows], variance[rows], betas @ x[rows].T, nodes[:, None]
        )
        g1, covariates = nodes[:, None] * shrinkage, x[rows]
        g2 = shrinkage**2 * [synthetic_variance(covariates, each) for each in covariances]
        centred = means - weights @ means
        sds = np.sqrt(g1 + g2 + (0 if scatter is None else scatter[rows]))
        ends = [_mixture_quantile(level, weights, centred, sds) for level in (0.025, 0.975)]
        blocks.append([*(weights @ each for each in (shrinkage, means, g1, g2, centred**2)), *ends])
    shrinkage, estimate, g1, g2, g3, lower, upper = np.concatenate(blocks, axis=1)
    beta, sigma2_u = weights @ betas, float(weights @ nodes)
    covariance = np.tensordot(weights, covariances, 1) + (betas - beta).T * weights @ (betas - beta)
    return AreaEstimates(
        method="bayes",
        sigma2_u=sigma2_u,
        sigma2_u_variance=weights @ (nodes - sigma2_u) ** 2 if likelihood.df > 6 else np.inf,
        beta=beta,
        beta_covariance=covariance,
        synthetic=x @ beta,
        shrinkage=shrinkage,
        estimate=estimate,
        g1=g1,
        g2=g2,
        g3=g3,
        mse=g1 + g2 + g3,
        lower=estimate + lower,
        upper=estimate + upper,
        residuals=standardised(
            direct - x @ beta, variance + sigma2_u, synthetic_variance(x, covariance)
        ),
    )


def _variance_posterior(likelihood: AreaLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for σ²_u and their posterior probabilities.

    The trapezoid rule in u, with log σ²_u = log mode + width · sinh u, is fine at the peak and
    still reaches the polynomial tail (Takahasi and Mori, 1974). The density of log σ²_u is the
    adjusted likelihood.
    """
    mode = likelihood.estimate("adjusted-reml")
    width = min(1.0, np.sqrt(likelihood.error(mode, "reml")[0]) / mode)
    half = np.ceil(np.arcsinh(_REACH / width) / _STEP)
    u = _STEP * np.arange(-half, half + 1)
    nodes = mode * np.exp(width * np.sinh(u))
    log_density = np.array([likelihood.log_likelihood(node, "adjusted-reml") for node in nodes])
    weights = np.exp(log_density - log_density.max()) * np.cosh(u)
    matters = weights * np.maximum(1, nodes / mode) ** 2 > 1e-14
    return nodes[matters], weights[matters] / weights[matters].sum()


def _mixture_quantile(
    level: float, weights: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> np.ndarray:
    """A quantile of each column's normal mixture, by Newton steps kept inside a bracket.

    The quantiles of the components give the first bracket.
    """
    quantiles = means + ndtri(level) * sds
    low, value, high = quantiles.min(axis=0), weights @ quantiles, quantiles.max(axis=0)
    for _ in range(200):
        z = (value - means) / sds
        excess = weights @ ndtr(z) - level
        done = (np.abs(excess) < 1e-10) | (high - low <= 4 * np.spacing(np.abs(value)))
        if done.all():
            break
        low, high = np.where(excess < 0, value, low), np.where(excess < 0, high, value)
        density = weights @ (np.exp(-(z**2) / 2) / sds) / np.sqrt(2 * np.pi)
        with np.errstate(divide="ignore", over="ignore"):  # such a step leaves the bracket
            step = value - excess / density
        value = np.select([done, (low < step) & (step < high)], [value, step], (low + high) / 2)
    return value
