"""Shapes of ability against their definition, and the integral over them against quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from benchmarks.evidence.prior_draws import SHAPE_SDS, shape_density
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.shape_solver import by_coefficients, core_width, standardise, tamed
from irtsae.models.integral.shapes import EDGES, Shapes
from tests.models.integral.test_integral import SIGMA, hard_case

MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=25, deadline=None, derandomize=True)


def drawn(seed, count=1, widening=1.0):
    return np.random.default_rng(seed).normal(0, widening * np.array(SHAPE_SDS), (count, 4))


def shapes_of(coefficients):
    return Shapes.of(coefficients, np.arange(len(coefficients)))


def test_zero_coefficients_give_the_normal():
    assert shapes_of(np.zeros((1, 4))).below()[0] == pytest.approx(stats.norm.cdf(EDGES), abs=2e-4)
    assert core_width(np.zeros(4)) == pytest.approx(1, abs=1e-6)


@quick
@given(seeds)
def test_a_shape_has_mass_1_mean_0_and_variance_1(seed):
    logs = shapes_of(tamed(drawn(seed, widening=2), 1.2)).log_density(MIDDLES[None])[0]
    masses = np.exp(logs) * (EDGES[1] - EDGES[0]) / np.sqrt(2 * np.pi)
    assert masses @ np.vander(MIDDLES, 3, increasing=True) == pytest.approx([1, 0, 1], abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_shape_is_that_of_the_manuals_definition(seed):
    x, chances = shape_density(drawn(seed)[0])
    expected = np.interp(EDGES, x, chances.cumsum() - chances / 2)
    assert shapes_of(drawn(seed)).below()[0] == pytest.approx(expected, abs=2e-3)


def test_the_first_coefficient_is_about_a_third_of_the_skewness():
    masses = np.diff(shapes_of(np.array([[0.1, 0, 0, 0]])).below()[0])
    assert masses @ MIDDLES**3 == pytest.approx(0.3, abs=0.03)


@quick
@given(seeds)
def test_derivatives_by_the_coefficients_are_those_of_differences(seed):
    coefficients, step = drawn(seed), 1e-5 * np.eye(4)
    by_row = np.random.default_rng(seed).normal(size=standardise(coefficients).shape)
    change = standardise(coefficients + step) - standardise(coefficients - step)
    found = by_coefficients(coefficients, standardise(coefficients), by_row)[0]
    assert found == pytest.approx(change @ by_row[0] / 2e-5, rel=1e-3, abs=1e-2)


def test_taming_bounds_a_long_tail_and_leaves_a_mild_shape():
    mild = np.array([[0.1, 0.02, 0, 0]])
    assert tamed(mild, 0.8) == pytest.approx(mild, rel=0.01)
    for extreme in np.array([[-3, 0, 0, 0], [0, 3, 0, 0], [-0.31, 0.54, -0.08, 0.24]]):
        assert core_width(extreme) < 0.5 < 0.75 < core_width(tamed(extreme[None], 0.8)[0])


@quick
@given(seeds)
def test_no_tamed_shape_has_a_spike_for_a_node_to_sit_on(seed):
    x = np.arange(-8, 8, 0.8) + np.linspace(0, 0.8, 9)[:, None]
    shapes = Shapes.of(tamed(drawn(seed, widening=10), 0.8), np.zeros(len(x), int))
    masses = np.exp(shapes.log_density(x)).sum(axis=1) * 0.8 / np.sqrt(2 * np.pi)
    assert masses == pytest.approx(1, abs=0.05)


def test_draws_follow_each_units_shape():
    shapes = Shapes.of(np.array([[0.3, 0, 0, 0], [0, -0.3, 0, 0.1]]), np.arange(20_000) % 2)
    values = shapes.draw(20_000, np.random.default_rng(1))
    for k, below in enumerate(shapes.below()):
        assert stats.kstest(np.interp(values[k::2], EDGES, below), "uniform").pvalue > 0.001


def test_the_integral_over_own_sds_and_shapes_matches_a_fine_sum():
    likelihood, state, table = hard_case(12)
    count, theta = len(state.means), np.linspace(-12, 12, 1201)
    sds = SIGMA * np.exp(np.linspace(-0.4, 0.4, count))
    shapes = Shapes.of(drawn(1, count=3), np.arange(count, dtype=np.int32) % 3)
    priors = shapes.log_density((theta - state.means[:, None]) / sds[:, None])
    right = table["c"].to_numpy() + (1 - table["c"].to_numpy()) * special.expit(
        table["a"].to_numpy() * (theta[:, None] - table["b"].to_numpy())
    )
    y = likelihood.responses
    logs = (y == 1) @ np.log(right).T + (y == 0) @ np.log1p(-right).T
    masses = np.exp(logs + priors) * (theta[1] - theta[0]) / (np.sqrt(2 * np.pi) * sds[:, None])
    found = likelihood.integrate(
        state._replace(sigma=sds, shapes=shapes), Grid(-12, 12, 512), dtype=np.float64
    )
    assert found.log_likelihood == pytest.approx(np.log(masses.sum(axis=1)), abs=1e-5)
    assert found.mean == pytest.approx(masses @ theta / masses.sum(axis=1), abs=1e-5)
