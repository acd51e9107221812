"""The plain model on arrays: its EBLUP with the mean squared error, and its posterior.

The direct estimates are independent with variances V = σ²_u + ψ, so everything is a sum over areas.
Searches are bracketed by bounds from the data, so no tolerance or starting value depends on the
units. Rao and Molina (2015, chapter 6) derive the formulas.

Nothing here checks its input; `irtsae.fay_herriot` does. An area with no sample has NaN as its
direct estimate. Subtract an offset from `direct` first, and add it to the results.
"""

from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from irtsae.inference.estimates.summaries import mixture_quantile

Z_95 = 1.959963984540054
METHODS = ("reml", "ml", "prasad-rao", "fay-herriot", "adjusted-reml")
CHOICES = ("mix", *METHODS, "bayes")

# The sampled areas that a method needs beyond the coefficients, where that is more than 1. With
# fewer, the adjusted likelihood has no peak, and σ²_u no posterior mean.
LEAST_DF = {"adjusted-reml": 3, "bayes": 5}

# Where the score is scanned, as shares of the upper bound: with very unequal sampling variances
# the likelihood can have two peaks, and a search from one starting value may find the lower.
_SCAN = 3.0 ** np.arange(-30, 0)
_STEP = 0.08  # between the nodes of the posterior of σ²_u
_REACH = 60.0  # in log σ²_u; the heaviest tail allowed has then fallen to exp(-30)
_BLOCK = 4096  # areas at a time, which bounds the memory of the nodes × areas arrays


@dataclass(frozen=True)
class AreaEstimates:
    """A fitted area-level model. Arrays have one entry for each area, except those of β.

    `shrinkage` is the weight on `synthetic`; `lower` and `upper` bound a 95% interval; `residuals`
    are standardised. Only a mixed model has `components`: each parameter's estimate and its error.
    """

    method: str
    sigma2_u: float
    sigma2_u_variance: float
    beta: np.ndarray
    beta_covariance: np.ndarray
    synthetic: np.ndarray
    shrinkage: np.ndarray
    estimate: np.ndarray
    g1: np.ndarray
    g2: np.ndarray
    g3: np.ndarray
    mse: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    residuals: np.ndarray
    components: dict[str, tuple[float, float]] = field(default_factory=dict)


def eblup(
    direct: np.ndarray,
    variance: np.ndarray,
    x: np.ndarray,
    method: str = "reml",
    sigma2_u: float | None = None,
) -> AreaEstimates:
    """Fit the model. `x` is (areas, coefficients) and includes any intercept.

    With the shrinkage B = ψ / V, the EBLUP is (1 − B) y + B xᵀβ̂. To second order, its MSE is
    estimated by g1 + g2 + 2 g3 − B² bias(σ̂²_u) (Prasad and Rao, 1990; Datta and Lahiri, 2000):

        g1 = σ²_u B,      g2 = B² xᵀCov(β̂) x,      g3 = B² Var(σ̂²_u) / V.

    A given `sigma2_u` counts as an estimate made elsewhere by `method`, so g3 stays. "mix" is REML,
    and adjusted REML where that gives zero (Rubin-Bleuer and You, 2016): with g1 = 0 the intervals
    cover as few as half the areas. The result's `method` is the one used.
    """
    likelihood = AreaLikelihood(direct, variance, x)
    used = nominal = "reml" if method == "mix" else method
    if sigma2_u is None:
        sigma2_u = likelihood.estimate(used)
        if method == "mix" and sigma2_u == 0 and likelihood.df >= LEAST_DF["adjusted-reml"]:
            used = "adjusted-reml"
            sigma2_u = likelihood.estimate(used)
    # MIX is unbiased to second order, as REML is, so it takes no correction for the adjustment.
    sigma2_u_variance, bias = likelihood.error(sigma2_u, nominal)
    beta, covariance = likelihood.beta(sigma2_u)
    synthetic, of_synthetic = x @ beta, synthetic_variance(x, covariance)
    precision, shrinkage, estimate = shrink(direct, variance, synthetic, sigma2_u)
    g1 = sigma2_u * shrinkage
    g2 = shrinkage**2 * of_synthetic
    g3 = shrinkage**2 * sigma2_u_variance * precision
    # The bracket estimates the true g1, so it may not be negative.
    mse = np.maximum(g1 + g3 - bias * shrinkage**2, 0) + g2 + g3
    return AreaEstimates(
        method=used,
        sigma2_u=sigma2_u,
        sigma2_u_variance=sigma2_u_variance,
        beta=beta,
        beta_covariance=covariance,
        synthetic=synthetic,
        shrinkage=shrinkage,
        estimate=estimate,
        g1=g1,
        g2=g2,
        g3=g3,
        mse=mse,
        **normal_interval(estimate, mse),
        residuals=standardised(direct - synthetic, variance + sigma2_u, of_synthetic),
    )


def bootstrap_mse(
    direct: np.ndarray,
    variance: np.ndarray,
    x: np.ndarray,
    fit: AreaEstimates,
    replicates: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The parametric bootstrap MSE of Butar and Lahiri (2003), refitting β and σ²_u each time.

    The error of the best predictor is independent of the data and has variance g1, so only the
    EBLUP's distance from that predictor is simulated. With E* over the replicates, the MSE is

        2 g1 − E* g1 + E* (EBLUP − best predictor)².
    """
    sd = np.sqrt(np.where(np.isnan(direct), np.nan, variance) + fit.sigma2_u)
    distance, mean_g1 = np.zeros((2, len(direct)))
    for _ in range(replicates):
        drawn = fit.synthetic + sd * rng.standard_normal(len(direct))
        best = shrink(drawn, variance, fit.synthetic, fit.sigma2_u)[2]
        refit = eblup(drawn, variance, x, fit.method)
        distance += (refit.estimate - best) ** 2 / replicates
        mean_g1 += refit.g1 / replicates
    return np.maximum(2 * fit.g1 - mean_g1, 0) + distance


def area_posterior(
    direct: np.ndarray, variance: np.ndarray, x: np.ndarray, scatter: np.ndarray | None = None
) -> AreaEstimates:
    """Posterior means, variances and equal-tailed 95% intervals. Arguments are those of `eblup`.

    β and σ²_u have flat priors (Rao and Molina, 2015, chapter 10). Given σ²_u everything is normal,
    so each area's posterior is a mixture of normals over the nodes of a quadrature. The flat prior
    on σ²_u has no scale to choose, and it is the one whose posterior variance matches
    g1 + g2 + 2 g3 to second order under equal sampling variances.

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
        ends = [mixture_quantile(level, weights, centred, sds) for level in (0.025, 0.975)]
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


def shrink(
    direct: np.ndarray, variance: np.ndarray, synthetic: np.ndarray, sigma2_u: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """1 / V, B and the best predictor; without a sample, their limits as ψ grows."""
    sampled = ~np.isnan(direct)
    precision = 1 / (np.where(sampled, variance, np.inf) + sigma2_u)
    shrinkage = np.where(sampled, variance * precision, 1.0)
    gap = np.where(sampled, direct - synthetic, 0.0)
    return precision, shrinkage, synthetic + sigma2_u * precision * gap


def synthetic_variance(x: np.ndarray, beta_covariance: np.ndarray) -> np.ndarray:
    return np.einsum("dp,dp->d", x @ beta_covariance, x)


def standardised(residuals: np.ndarray, total: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Residuals over their SD, the root of the `total` variance less the part that β has `fitted`.

    An area that has a coefficient to itself is left with none, and gets NaN.
    """
    return residuals / np.sqrt(np.where(total - fitted > 1e-8 * total, total - fitted, np.nan))


def normal_interval(estimate: np.ndarray, mse: np.ndarray) -> dict[str, Any]:
    return {"lower": estimate - Z_95 * np.sqrt(mse), "upper": estimate + Z_95 * np.sqrt(mse)}


class AreaLikelihood:
    """The sampled areas' likelihood as a function of σ²_u, with β profiled out.

    With W = diag(1 / V), F = XᵀWX and the GLS residuals r, twice its logarithm is

        log |W| − rᵀW r     for ML,     less log |F|     for REML,     plus 2 log σ²_u

    for the adjusted REML of Li and Lahiri (2010). `x` has full rank, and may have no columns.
    """

    def __init__(self, direct: np.ndarray, variance: np.ndarray, x: np.ndarray) -> None:
        # An orthonormal basis and least-squares residuals keep every later sum well conditioned,
        # whatever the location and units of the covariates and the estimates.
        sampled = ~np.isnan(direct)
        basis, triangle = np.linalg.qr(x[sampled])
        self.basis, self.to_beta = np.ascontiguousarray(basis.T), np.linalg.inv(triangle)
        self.ols = self.basis @ direct[sampled]
        self.ols_residuals = direct[sampled] - self.ols @ self.basis
        self.variance, self.df = variance[sampled], len(basis) - x.shape[1]

    def beta(self, sigma2_u: float) -> tuple[np.ndarray, np.ndarray]:
        """The GLS estimate and its covariance F⁻¹, for the covariates as given."""
        weights, _, covariance, _ = self._regress(sigma2_u)
        coefficients = self.ols + covariance @ (self.basis @ (weights * self.ols_residuals))
        return self.to_beta @ coefficients, self.to_beta @ covariance @ self.to_beta.T

    def log_likelihood(self, sigma2_u: float, method: str) -> float:
        weights, residuals, covariance, _ = self._regress(sigma2_u)
        value = np.log(weights).sum() - weights @ residuals**2
        if method != "ml":
            value += np.linalg.slogdet(covariance)[1]
        return float(value / 2 + (np.log(sigma2_u) if method == "adjusted-reml" else 0))

    def score(self, sigma2_u: float, method: str) -> float:
        """The estimating function of `method`: positive where the estimate lies higher.

        Fay and Herriot (1979) equate rᵀW r to its degrees of freedom. The others are twice the
        derivative of the log-likelihood; the adjusted one times σ²_u, so that it is finite at 0.
        """
        weights, residuals, _, leverage = self._regress(sigma2_u)
        scaled = weights * residuals
        if method == "fay-herriot":
            return float(scaled @ residuals - self.df)
        value = scaled @ scaled - weights.sum() + (0 if method == "ml" else leverage)
        return float(value * sigma2_u + 2 if method == "adjusted-reml" else value)

    def estimate(self, method: str) -> float:
        """σ²_u by one of `METHODS`; exactly 0 on the boundary."""
        squares = float(self.ols_residuals @ self.ols_residuals)
        if method == "prasad-rao":  # the moments of the least-squares residuals
            leverages = (self.basis**2).sum(axis=0)
            return max(0.0, float(squares - self.variance @ (1 - leverages)) / self.df)
        # Twice the restricted score at A is at most squares / A² − df / (A + largest ψ), and the
        # adjustment adds 2 / A. So it is negative at `upper`, twice the root of that quadratic.
        largest, extra = self.variance.max(), 2 if method == "adjusted-reml" else 0
        a, b, c = self.df - extra, squares + extra * largest, squares * largest
        upper = (b + np.sqrt(b**2 + 4 * a * c)) / a
        # Far below every sampling variance the weights hardly change, and the score is straight.
        # Fay and Herriot's estimating function only falls, and needs no scan.
        straight = np.inf if method == "fay-herriot" else 0.1 * self.variance.min()
        score = cache(partial(self.score, method=method))
        peaks = [0.0] if score(0.0) <= 0 else []
        for low, high in pairwise([0.0, *(upper * _SCAN[upper * _SCAN > straight]), upper]):
            if score(low) > 0 >= score(high):
                peaks.append(brentq(score, low, high, xtol=1e-15 * high, rtol=1e-12, maxiter=500))
        likelihood = partial(self.log_likelihood, method=method)
        return peaks[0] if len(peaks) == 1 else max(peaks, key=likelihood)

    def error(self, sigma2_u: float, method: str) -> tuple[float, float]:
        """The asymptotic variance and the bias of `method`'s estimate of σ²_u.

        They are those of Prasad and Rao (1990); of Datta, Rao and Smith (2005) for Fay and
        Herriot's; of Datta and Lahiri (2000) for ML and REML; and of Li and Lahiri (2010).
        """
        total = self.variance + sigma2_u
        n, first, second = len(total), float(np.sum(1 / total)), float(np.sum(1 / total**2))
        if method == "prasad-rao":
            return 2 * float(total @ total) / n**2, 0.0
        if method == "fay-herriot":
            return 2 * n / first**2, 2 * (n * second - first**2) / first**3
        if method == "ml":
            return 2 / second, -self._regress(sigma2_u)[3] / second
        if method == "adjusted-reml" and sigma2_u > 0:
            # The expansion diverges near zero, where it would take away more than there is.
            return 2 / second, min(2 / second / sigma2_u, sigma2_u)
        return 2 / second, 0.0

    def _regress(self, sigma2_u: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """GLS in the orthonormal basis: 1 / V, r, F⁻¹, and the leverage tr(F⁻¹ XᵀW²X)."""
        weights = 1 / (self.variance + sigma2_u)
        weighted = self.basis * weights
        covariance = np.linalg.inv(weighted @ self.basis.T)
        residuals = self.ols_residuals - covariance @ (weighted @ self.ols_residuals) @ self.basis
        return weights, residuals, covariance, float(np.vdot(covariance, weighted @ weighted.T))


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
