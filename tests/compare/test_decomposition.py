import numpy as np
import pytest
from scipy.signal import lfilter

from irtsae.compare.decomposition import layer_blocks, split_variance
from irtsae.compare.fay_herriot.eblup import area_posterior


def fay_herriot_draws(y, psi, x, n, rng):
    """Independent draws under flat priors on β and σ²_u, from the textbook's conditionals."""
    grid = (np.arange(6000) + 0.5) / 200
    weights = 1 / (grid[:, None] + psi)
    covariance = np.linalg.inv(np.einsum("gd,dp,dq->gpq", weights, x, x))
    centre = np.einsum("gpq,gq->gp", covariance, (weights * y) @ x)
    squares = (weights * (y - centre @ x.T) ** 2).sum(axis=1)
    density = np.sqrt(weights.prod(axis=1) * np.linalg.det(covariance) * np.exp(-squares))
    k = rng.choice(len(grid), n, p=density / density.sum())
    noise = rng.normal(size=(n, x.shape[1], 1))
    beta = centre[k] + (np.linalg.cholesky(covariance)[k] @ noise)[:, :, 0]
    shrinkage = psi * weights[k]
    mean = (1 - shrinkage) * y + shrinkage * (beta @ x.T)
    return rng.normal(mean, np.sqrt(grid[k, None] * shrinkage)), np.sqrt(grid[k]), beta


@pytest.mark.parametrize("areas", [14, 40])
def test_parts_equal_those_of_exact_integration(areas):
    rng = np.random.default_rng(areas)
    x, psi = np.column_stack([np.ones(areas), rng.normal(size=areas)]), rng.uniform(0.5, 3, areas)
    y = rng.normal(x @ [1, 2], np.sqrt(1 + psi))
    means, sigma_u, beta = fay_herriot_draws(y, psi, x, 20_000, rng)
    parts, errors = split_variance(means, layer_blocks(sigma_u, beta))
    exact = area_posterior(y, psi, x)
    z = (parts - [exact.g3, exact.g2, exact.g1]) / errors
    assert np.abs(z).max() < 4.5  # t with 19 degrees of freedom, in up to 120 tries
    assert 0.5 < np.sqrt((z**2).mean()) < 1.5
    np.testing.assert_allclose(parts.sum(axis=0), means.var(axis=0, ddof=1))


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_chance_is_not_counted_as_explained(correlation):
    rng = np.random.default_rng(0)

    def chains(width):
        noise = rng.normal(size=(2100, width)) * np.sqrt(1 - correlation**2)
        return lfilter([1], [1, -correlation], noise, axis=0)[100:]

    x, noise = chains(30), chains(600)
    signal = x[:, :1] / x[:, 0].std() * np.sqrt(0.1)
    (parts, _), _ = split_variance(signal + noise, [x])
    # Uncorrected, 30 regressors would add 0.015 for independent draws and 0.044 for these chains.
    assert parts.mean() == pytest.approx(0.1, abs=0.005)


def test_few_draws_and_constant_columns_give_no_negative_part():
    rng = np.random.default_rng(1)
    draws = np.column_stack([rng.normal(size=(40, 5)), np.ones(40)])
    parts, _ = split_variance(
        draws, [np.ones((40, 2)), rng.normal(size=(40, 60)), np.zeros((40, 1))]
    )
    assert (parts >= 0).all()
    assert not parts[[0, 2]].any()
    np.testing.assert_allclose(parts.sum(axis=0), draws.var(axis=0, ddof=1))
