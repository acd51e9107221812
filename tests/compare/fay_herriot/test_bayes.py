import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from irtsae.compare.fay_herriot.eblup import area_posterior, eblup


def problem(n, sigma_u, seed=0):
    rng = np.random.default_rng(seed)
    x, variance = np.column_stack([np.ones(n), rng.normal(size=n)]), rng.uniform(0.3, 2, n)
    return x @ [1, 2] + rng.normal(0, np.sqrt(sigma_u**2 + variance)), variance, x


def given_variance(a, y, variance, x):
    """The density of σ²_u = a, and the areas' moments, from the joint precision of (u, β)."""
    n, p = x.shape
    sampled = ~np.isnan(y)
    to_area = np.hstack([np.sqrt(a) * np.eye(n), x])
    rows = to_area[sampled] / np.sqrt(variance[sampled, None])
    data = y[sampled] / np.sqrt(variance[sampled])
    q, r = np.linalg.qr(np.vstack([rows, np.eye(n, n + p)]))
    target = np.r_[data, np.zeros(n)]
    density = np.exp(-np.sum((target - q @ q.T @ target) ** 2) / 2) / abs(np.prod(np.diag(r)))
    root = to_area @ np.linalg.inv(r)
    return density, root @ q.T @ target, (root**2).sum(axis=1)


@pytest.mark.parametrize(("n", "sigma_u"), [(8, 1), (12, 0), (25, 1), (25, 30)])
def test_agrees_with_adaptive_integration(n, sigma_u):
    y, variance, x = problem(n, sigma_u)
    y[0] = np.nan
    fit = area_posterior(y, variance, x)
    peak = given_variance(fit.sigma2_u, y, variance, x)[0] * fit.sigma2_u

    def integrand(t):
        a = np.exp(t)
        density, mean, spread = given_variance(a, y, variance, x)
        below = [stats.norm.cdf(at, mean, np.sqrt(spread)) for at in (fit.lower, fit.upper)]
        parts = [np.ones(n), np.full(n, a), mean, spread, (mean - fit.estimate) ** 2, *below]
        return density * a / peak * np.array(parts)

    totals = integrate.quad_vec(integrand, -30, 42, points=[-5, 0, 5, 10], epsrel=1e-9)[0]
    _, sigma2_u, mean, spread, scatter, lower, upper = totals / totals[0]
    assert_allclose(fit.sigma2_u, sigma2_u, rtol=1e-6)
    assert_allclose(fit.estimate, mean, atol=1e-7)
    assert_allclose(fit.g1 + fit.g2, spread, rtol=1e-6)
    assert_allclose(fit.g3, scatter, rtol=1e-6, atol=1e-12)
    assert_allclose(fit.mse, spread + scatter, rtol=1e-6)
    assert_allclose([lower, upper], np.outer([0.025, 0.975], np.ones(n)), atol=1e-7)


def test_intercept_has_the_t_posterior_when_sampling_error_vanishes():
    y = np.random.default_rng(0).normal(size=12)
    fit = area_posterior(y, np.full(12, 1e-12), np.ones((12, 1)))
    squares = np.sum((y - y.mean()) ** 2)
    assert_allclose([fit.sigma2_u, fit.beta[0]], [squares / 7, y.mean()], rtol=1e-8)
    assert_allclose(fit.beta_covariance, squares / 7 / 12, rtol=1e-8)


def test_variance_approaches_the_frequentist_mse():
    gaps = []
    for n in (50, 500, 5000):
        y, variance, x = problem(n, 1)
        bayes, reml = area_posterior(y, variance, x), eblup(y, variance, x)
        gaps.append(np.abs(bayes.mse / reml.mse - 1).mean())
    assert gaps[0] > 3 * gaps[1] > 9 * gaps[2] and gaps[2] < 1e-3
    # It is nearer to g1 + g2 + 2 g3 than to the same with one g3 or three.
    assert abs(np.mean(bayes.mse - reml.mse)) < reml.g3.mean() / 2
