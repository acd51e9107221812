"""The compiled loops against NumPy and SciPy."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import ndtr

from irtsae.inference.estimates.population.mixtures import binned, mixture_below


def test_binning_keeps_each_cells_mass_and_mean_and_gives_its_variance():
    rng, grid = np.random.default_rng(0), np.linspace(-3, 3, 13)
    values, weights, cell = rng.uniform(-1, 2, 300), rng.random(300), np.arange(300) % 3
    masses, variance = binned(values, weights, cell, 3, grid)
    expected = [np.cov(values[k::3], aweights=weights[k::3], ddof=0) for k in range(3)]
    assert_allclose(variance, expected)
    assert_allclose(masses.sum(axis=1), 1)
    assert_allclose(masses @ grid, 0, atol=1e-12)


def test_a_mixture_of_tabulated_normals_is_the_closed_form():
    rng, grid = np.random.default_rng(0), np.linspace(-8, 8, 1601)
    centres, weights = rng.normal(500, 50, (2, 4)), rng.dirichlet(np.ones(4), 2)
    scores, sds = np.tile([-1e6, 400, 530, 1e6], (2, 1)), np.array([60.0, 90.0])
    table, row_of = ndtr([grid, 2 * grid]), np.array([1, 0])  # the second has half the SD
    z = (scores[:, :, None] - centres[:, None]) / (sds / [2, 1])[:, None, None]
    below = mixture_below(scores, centres, weights, sds, table, row_of, grid)
    assert_allclose(below, np.vecdot(ndtr(z), weights[:, None]), atol=2e-5)
