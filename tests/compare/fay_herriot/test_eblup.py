import numpy as np
import pytest
from numpy.testing import assert_allclose

from irtsae.compare.fay_herriot.eblup import METHODS, AreaLikelihood, bootstrap_mse, eblup


def dense_log_likelihood(sigma2_u, y, variance, x, method):
    inverse = np.diag(1 / (variance + sigma2_u))
    information = x.T @ inverse @ x
    projection = inverse - inverse @ x @ np.linalg.solve(information, x.T @ inverse)
    value = np.linalg.slogdet(inverse)[1] - y @ projection @ y
    if method != "ml":
        value -= np.linalg.slogdet(information)[1]
    return value / 2 + (np.log(sigma2_u) if method == "adjusted-reml" else 0)


@pytest.mark.parametrize("method", ["reml", "ml", "adjusted-reml"])
def test_finds_the_highest_peak_with_very_unequal_variances(method):
    rng = np.random.default_rng(0)
    several_peaks = 0
    for _ in range(60):
        variance = np.exp(rng.normal(0, 3, 8))
        x = np.column_stack([np.ones(8), rng.normal(size=8)])
        y = rng.standard_t(3, 8) * np.sqrt(variance + 0.1)
        found = AreaLikelihood(y, variance, x).estimate(method)
        grid = np.geomspace(1e-6, 1e5, 100)
        curve = np.array([dense_log_likelihood(a, y, variance, x, method) for a in grid])
        several_peaks += (np.diff(np.r_[True, np.diff(curve) > 0].astype(int)) < 0).sum() > 1
        assert dense_log_likelihood(found, y, variance, x, method) >= curve.max() - 1e-7
    assert several_peaks > 0


@pytest.mark.parametrize("method", METHODS)
def test_mse_is_unbiased_and_intervals_cover(method):
    rng = np.random.default_rng(1)
    n, replicates = 60, 1000
    variance, x = rng.uniform(0.3, 2, n), np.column_stack([np.ones(n), rng.normal(size=n)])
    excess, covered = np.empty((2, replicates))
    for r in range(replicates):
        truth = x @ [1, 2] + rng.normal(0, np.sqrt(2), n)
        y = rng.normal(truth, np.sqrt(variance))
        y[:5] = np.nan
        fit = eblup(y, variance, x, method)
        excess[r] = np.mean(fit.mse - (fit.estimate - truth) ** 2)
        covered[r] = np.mean((fit.lower < truth) & (truth < fit.upper))
    assert abs(excess.mean()) < 3 * excess.std() / np.sqrt(replicates)
    assert 0.94 < covered.mean() < 0.96


def test_bootstrap_equals_the_textbook_one_that_draws_the_area_effects():
    rng = np.random.default_rng(3)
    n, replicates = 15, 2000
    variance, x = rng.uniform(0.3, 2, n), np.column_stack([np.ones(n), rng.normal(size=n)])
    y = np.r_[np.nan, rng.normal(0, np.sqrt(variance[1:] + 2))]
    fit = eblup(y, variance, x, "prasad-rao")
    terms = []
    for _ in range(replicates):
        truth = rng.normal(fit.synthetic, np.sqrt(fit.sigma2_u))
        refit = eblup(rng.normal(truth, np.sqrt(variance)) + 0 * y, variance, x, "prasad-rao")
        terms.append((refit.estimate - truth) ** 2 + fit.g1 - refit.g1)
    gaps = terms - bootstrap_mse(y, variance, x, fit, replicates, rng)
    gaps = np.column_stack([gaps, gaps.mean(axis=1)])
    # Ours has the smaller Monte Carlo error, so twice the textbook's variance bounds the sum.
    assert (np.abs(gaps.mean(axis=0)) < 3 * gaps.std(axis=0) * np.sqrt(2 / replicates)).all()


def test_prasad_rao_terms_by_hand():
    y, variance = np.array([0.0, 2, 4, 6]), np.array([1.0, 1, 3, 3])
    fit = eblup(y, variance, np.ones((4, 1)), "prasad-rao")
    total = variance + 14 / 3
    assert_allclose(fit.sigma2_u, 14 / 3)
    assert_allclose(fit.g3, variance**2 / total**3 * 2 * (total**2).sum() / 16)
    assert_allclose(fit.mse, fit.g1 + fit.g2 + 2 * fit.g3)


@pytest.mark.parametrize("method", METHODS)
def test_properties_on_random_problems(method):
    rng = np.random.default_rng(2)
    for _ in range(50):
        n, p = rng.integers(7, 30), rng.integers(0, 4)
        x, variance = rng.normal(size=(n, p)), np.exp(rng.normal(0, 2, n))
        y = rng.normal(0, np.sqrt(variance + rng.choice([0, 1, 1e4])))
        fit, order = eblup(y, variance, x, method), rng.permutation(n)
        assert ((fit.estimate - y) * (fit.estimate - fit.synthetic) <= 1e-12).all()
        assert (fit.mse > 0).all() and (fit.g1 <= variance).all()
        assert_allclose(eblup(y[order], variance[order], x[order], method).mse, fit.mse[order])
