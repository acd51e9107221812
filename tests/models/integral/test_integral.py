"""The ability integral against adaptive quadrature, and its gradients against differences."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import irtsae
from irtsae.data.simulated import simulate_items, simulate_responses
from irtsae.inference.sampler.quadrature import balanced_grid, check_grid, fit_grid
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Likelihood, Population
from irtsae.models.integral.op import AbilityIntegral, ShapeRows
from irtsae.models.integral.patterns import compress
from irtsae.models.integral.shape_kernel import TERMS
from irtsae.models.items.curves import probability_table
from irtsae.models.items.item_table import item_set

SIGMA = 0.8


def hard_case(n_items, partial_credit=0):
    """Students 0 and 1 are all wrong and all right, 2 answers nothing, 3-6 lie 4 SD out."""
    rng = np.random.default_rng(n_items)
    table = simulate_items(n_items, "3pl", partial_credit, rng)
    means = np.r_[0, 0, 0.3, 4, 4, -4, -4, rng.normal(0, 0.6, 9)]
    responses = simulate_responses(means + SIGMA * rng.normal(size=len(means)), table, rng)
    responses[rng.random(responses.shape) < 0.1] = -1
    responses[0], responses[1], responses[2] = 0, np.where(table["model"] == "gpcm", 2, 1), -1
    frame = pd.DataFrame(np.where(responses < 0, np.nan, responses), columns=list(table["item"]))
    items = item_set(irtsae.Assessment(frame, "M*", codes={2: 2}), item_table=table)
    return Likelihood(responses, items), Population(items.fixed, means, SIGMA), table


def log_posterior(theta, responses, table, mean):
    """Written from the textbook formulas, with nothing of the package."""
    a, b, c = table[["a", "b", "c"]].to_numpy().T
    right = c + (1 - c) * special.expit(a * (theta - b))
    wrong = (1 - c) * special.expit(-a * (theta - b))
    logs = np.log(np.where(responses == 1, right, wrong))
    for i in np.flatnonzero(table["model"] == "gpcm"):
        steps = [a[i] * (theta - b[i] + table[d][i]) for d in ("d1", "d2")]
        logs[i] = special.log_softmax(np.cumsum([0, *steps]))[responses[i]]
    return logs[responses >= 0].sum() + stats.norm.logpdf(theta, mean, SIGMA)


def by_quadrature(responses, table, mean):
    scan = np.linspace(-11, 11, 89)
    logs = [log_posterior(t, responses, table, mean) for t in scan]
    top, peak = max(logs), scan[np.argmax(logs)]

    def integrand(t):
        return np.exp(log_posterior(t, responses, table, mean) - top) * t ** np.arange(3)

    mass, first, second = integrate.quad_vec(integrand, -12, 12, points=[peak], epsrel=1e-8)[0]
    return np.log(mass) + top, first / mass, second / mass - (first / mass) ** 2


@pytest.mark.parametrize(
    ("n_items", "partial_credit"), [(12, 3), pytest.param(500, 0, marks=pytest.mark.slow)]
)
def test_integral_matches_adaptive_quadrature(n_items, partial_credit):
    likelihood, state, table = hard_case(n_items, partial_credit)
    pairs = zip(likelihood.responses, state.means, strict=True)
    logs, means, variances = np.array([by_quadrature(r, table, m) for r, m in pairs]).T

    fine = likelihood.integrate(state, Grid(-11, 11, 512), dtype=np.float64)
    np.testing.assert_allclose(fine.log_likelihood, logs, atol=1e-7)
    np.testing.assert_allclose([fine.mean, fine.variance], [means, variances], atol=1e-7)

    # As the sampler runs it: on the fitted grid, in single precision.
    own = likelihood.integrate(state, fit_grid(likelihood, state, np.full(len(logs), 0.5)))
    np.testing.assert_allclose(own.log_likelihood, logs, atol=2e-3)
    assert own.total == pytest.approx(logs.sum(), abs=1e-3)
    np.testing.assert_allclose([own.mean, own.variance], [means, variances], atol=1e-3)


@pytest.mark.parametrize(("n_items", "partial_credit"), [(12, 3), (500, 0)])
def test_gradients_match_finite_differences(n_items, partial_credit):
    likelihood, state, _ = hard_case(n_items, partial_credit)
    rng = np.random.default_rng(0)
    nodes, weights = likelihood.generous_grid(state).nodes, rng.uniform(0.5, 2, len(state.means))
    point = [*state.items, state.means, SIGMA * rng.uniform(0.8, 1.2, len(weights))]
    point.append(rng.normal(0, 0.15, (3, TERMS)))
    inputs = [pt.tensor(shape=(None,) * value.ndim) for value in point]
    table = probability_table(likelihood.items, inputs[:4], nodes, pt)
    shapes = ShapeRows()(inputs[6]), rng.integers(3, size=len(weights))
    value = AbilityIntegral()(table, *inputs[4:6], *shapes, nodes, weights, *likelihood.patterns)[0]
    gradients = pt.grad(value, inputs, disconnected_inputs="ignore")
    function = pytensor.function(inputs, [value, *gradients], mode="FAST_COMPILE")
    for k, gradient in enumerate(function(*point)[1:]):
        direction = rng.normal(size=point[k].shape)
        up, down = (
            function(*point[:k], point[k] + step * direction, *point[k + 1 :])[0]
            for step in (1e-6, -1e-6)
        )
        assert (gradient * direction).sum() == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-5)


def test_single_precision_total_holds_for_many_students():
    simulation = irtsae.simulate(students=20_000, areas=5, items=100, missing=0.1, random_seed=3)
    model = irtsae.JointModel(simulation.assessment(), item_table=simulation.items)
    state, grid = model.specification.rough_population, Grid(-6, 6, 64)
    single, double = (
        model.specification.likelihood.integrate(state, grid, dtype=dtype)
        for dtype in (np.float32, np.float64)
    )
    assert single.total == pytest.approx(double.total, abs=0.01)


def test_draws_follow_each_students_posterior():
    likelihood, state, table = hard_case(12, 3)
    n, rng = 20_000, np.random.default_rng(1)
    for student in (0, 1, 2, 3, 8):
        responses, mean = likelihood.responses[student], state.means[student]
        copies = Likelihood(np.tile(responses, (n, 1)), likelihood.items)
        own = state._replace(means=np.full(n, mean))
        draws = copies.draw(own, copies.generous_grid(own), rng)
        scan = np.linspace(mean - 7, mean + 7, 701)
        density = np.exp([log_posterior(t, responses, table, mean) for t in scan])
        below = integrate.cumulative_trapezoid(density, scan, initial=0)
        assert stats.kstest(np.interp(draws, scan, below / below[-1]), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("n_items", [12, 30, 500])
def test_the_rarest_draws_stay_in_the_posteriors_tails(n_items):
    """A census takes billions of draws, so some uniforms are nearer to 1 than any float32."""
    likelihood, state, _ = hard_case(n_items)
    grid = likelihood.generous_grid(state)
    tails = np.array([2.0**-53, 1e-10, 1e-8, 1e-7, 1e-5])
    uniforms = np.r_[tails, 1 - tails[::-1]]
    rngs = [SimpleNamespace(random=partial(np.full, fill_value=u)) for u in uniforms]
    drawn = np.array([likelihood.draw(state, grid, rng) for rng in rngs])
    assert np.isfinite(drawn).all()
    assert (np.diff(drawn, axis=0) > 0).all()
    unanswered = stats.norm.ppf(1 - tails[1:], state.means[2], SIGMA)
    np.testing.assert_allclose(drawn[-2:-6:-1, 2], unanswered, atol=0.01)


def test_grid_check_tells_coarse_from_narrow():
    likelihood, state, _ = hard_case(500)
    weights = np.ones(len(state.means))

    def faults(grid):
        return tuple(error > 1 for error in check_grid(likelihood, [state], grid, weights))

    assert faults(likelihood.generous_grid(state)) == (False, False)
    assert faults(Grid(-10, 10, 32)) == (True, False)
    assert faults(Grid(-3, 3, 256)) == (False, True)


def test_spacing_to_spare_goes_to_a_range_that_is_short():
    likelihood, state, _ = hard_case(12)
    weights, short, ample = np.ones(len(state.means)), Grid(-6, 6, 256), Grid(-10, 10, 256)
    grid, errors = balanced_grid(likelihood, [state], short, weights)
    assert grid.size == 256 and grid.low < -6 and grid.high > 6
    assert errors.narrow < check_grid(likelihood, [state], short, weights).narrow / 2
    assert balanced_grid(likelihood, [state], ample, weights)[0] == ample


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 400), st.integers(1, 30), st.floats(0, 1), st.integers(0, 99))
def test_patterns_hold_every_response_once(n_students, n_items, missing, seed):
    rng = np.random.default_rng(seed)
    responses = rng.integers(0, rng.integers(2, 5, n_items), (n_students, n_items)).astype(np.int8)
    responses[rng.random(responses.shape) < missing] = -1
    parents, cells, starts, members = compress(responses, np.arange(4 * n_items).reshape(-1, 4))
    for student, row in enumerate(responses):
        found = []
        for pattern in members[starts[student] : starts[student + 1]]:
            while pattern:
                found.append(cells[pattern])
                pattern = parents[pattern]
        assert sorted(found) == [4 * item + score for item, score in enumerate(row) if score >= 0]
