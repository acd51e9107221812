"""The sampler alone, on densities whose answers are known."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

from irtsae.inference.sampler.chains import Cursor, Leg, Sampler, advance
from irtsae.inference.sampler.hamiltonian import _EVEN, Point, _follow, _uneven_steps, transition
from irtsae.inference.sampler.whitening import Whitening
from tests.helpers import assert_mean, z_limit


def sampled(density, size, draws=1000, tune=200, start=(-2, 2)):
    def run(leg, cursors):
        return [advance(density, leg, cursor, lambda n: False) for cursor in cursors]

    rng = np.random.default_rng(1)
    sampler = Sampler(run, rng.uniform(*start, (4, size)), 1024, rng)
    sampler.warm_up(tune, 0.85)
    return sampler.draw(draws)


def normal(mean, covariance):
    precision = np.linalg.inv(covariance)
    return lambda z: (-(z - mean) @ precision @ (z - mean) / 2, precision @ (mean - z))


def funnel(z):
    """z[0] is standard normal, and the others have the SD exp(z[0])."""
    pull = z[1:] * np.exp(-2 * z[0])
    logp = -(z[0] ** 2) / 2 - len(pull) * z[0] - pull @ z[1:] / 2
    return logp, np.r_[pull @ z[1:] - z[0] - len(pull), -pull]


def test_a_standard_normal_is_followed_exactly_in_any_dimension():
    chains = sampled(lambda z: (-z @ z / 2, -z), 5000, draws=50, tune=20)
    assert chains.statistics["acceptance_rate"] == pytest.approx(1)
    assert chains.statistics["n_steps"].max() <= 4


def test_warm_up_finds_far_means_odd_scales_and_correlations():
    rng = np.random.default_rng(2)
    sds, correlation = np.r_[1e-3, 1e3, np.ones(58)], np.eye(60)
    correlation[2:5, 2:5] = 0.99 + 0.01 * np.eye(3)
    mean = np.r_[3, -50, rng.normal(size=58)]
    chains = sampled(normal(mean, correlation * np.outer(sds, sds)), 60, draws=500, tune=500)
    standard = (chains.draws - mean) / sds
    assert_mean(standard, 0)
    assert_mean(standard**2, 1)
    assert_mean(standard[..., 2] * standard[..., 3], 0.99)
    assert chains.statistics["n_steps"].mean() < 6
    assert az.ess(standard, chain_axis=0, draw_axis=1).min() > 1000


def test_a_transition_keeps_a_funnels_distribution_where_it_must_halve_its_steps():
    """Exact draws stay exact under any valid transition, so no chain's mixing is in question."""
    rng, moves, halvings = np.random.default_rng(3), [], []
    for z in rng.normal(size=(6000, 4)):
        z[1:] *= np.exp(z[0])
        with np.errstate(all="ignore"):
            end, found = transition(funnel, Point(z, *funnel(z)), 0.8, 1024, rng, exact=True)
        moves.append([[each[0], each[0] ** 2, each[0] < -1] for each in (z, end.z)])
        halvings.append(found.halvings)
    assert np.mean(halvings) > 0.5
    changes = np.diff(np.array(moves), axis=1)[:, 0]
    assert np.abs(changes.mean(axis=0) / stats.sem(changes)).max() < z_limit(3)


def skewed(z):
    """Each coordinate is a standardised log-gamma with the shape 100."""
    return (10 * z - 100 * np.exp(z / 10)).sum(), 10 - 10 * np.exp(z / 10)


@pytest.mark.parametrize("count", range(1, 9))
def test_uneven_steps_take_the_whole_time_and_lead_back_to_the_start(count):
    steps, (z, velocity) = _uneven_steps(count), np.random.default_rng(count).normal(size=(2, 9))
    before, turns, after = np.transpose(steps)
    assert turns.sum() == pytest.approx(count) and min(before) > 0
    np.testing.assert_allclose(before + after, turns)
    out = _follow(skewed, Point(z, *skewed(z)), velocity, 2 / count, steps, np.inf)
    back = _follow(skewed, out.end, -out.velocity, 2 / count, steps, np.inf)
    np.testing.assert_allclose([back.end.z, -back.velocity], [z, velocity], atol=1e-12)


@pytest.mark.parametrize("count", [3, 4, 8])
def test_uneven_steps_keep_the_energy_better_than_even_ones(count):
    starts = np.random.default_rng(0).normal(size=(200, 2, 50))

    def errors(steps):
        paths = (_follow(skewed, Point(z, *skewed(z)), v, 2 / count, steps, 99) for z, v in starts)
        return np.std([path.error for path in paths])

    assert errors(_uneven_steps(count)) < 0.7 * errors([_EVEN] * count)


@pytest.mark.parametrize("wall", [-np.inf, -1])
def test_a_transition_keeps_a_skewed_distribution_with_and_without_a_wall(wall):
    def density(z):
        logp, gradient = skewed(z)
        return (logp if z[0] > wall else -np.inf), gradient

    rng, changes = np.random.default_rng(6), []
    exact = 10 * np.log(rng.gamma(100, size=(6000, 40)) / 100)
    for z in exact[exact[:, 0] > wall]:
        end = transition(density, Point(z, *density(z)), 0.7, 1024, rng, exact=True)[0].z
        after, before = ([x[0], x[0] ** 2, x[0] < -0.8, x.mean(), x @ x] for x in (end, z))
        changes.append(np.subtract(after, before))
    assert np.abs(np.mean(changes, axis=0) / stats.sem(changes)).max() < z_limit(5)


def test_a_wall_is_a_divergence_and_is_never_crossed():
    chains = sampled(lambda z: (-z @ z / 2 if z[0] > -1.5 else -np.inf, -z), 2, draws=500)
    assert_mean(chains.draws[..., 0], stats.truncnorm(-1.5, np.inf).mean())
    diverging, at_wall = (chains.statistics[name] for name in ("diverging", "at_wall"))
    assert diverging.any() and (diverging == at_wall).all()


def test_chains_mix_where_the_density_climbs_towards_a_wall():
    chains = sampled(lambda z: (-z @ z / 2 if z[0] > 1.5 else -np.inf, -z), 3, start=(1.6, 2))
    assert_mean(chains.draws - [stats.truncnorm(1.5, np.inf).mean(), 0, 0], 0)
    assert_mean(chains.draws[..., 1:] ** 2, 1)
    assert az.ess(chains.draws, chain_axis=0, draw_axis=1).min() > 100


@pytest.mark.parametrize("target", [None, 0.85])
def test_draws_do_not_depend_on_where_blocks_end(target):
    rng = np.random.default_rng(4)
    whitening = Whitening(*rng.uniform(0.5, 1, (2, 4)), np.eye(4)[:1], np.array([0.3]))
    leg, cursor = Leg(5, 30, whitening, 64, target), Cursor(2, 0, rng.normal(size=4), 0.3)
    whole, blocks = advance(funnel, leg, cursor, lambda n: False), []
    while cursor.done < leg.length:
        blocks.append(advance(funnel, leg, cursor, lambda n: n == 7))
        cursor = cursor.after(blocks[-1])
    for name, values in whole.items():
        np.testing.assert_array_equal(np.concatenate([block[name] for block in blocks]), values)


def test_a_refitted_whitening_is_exact_for_independent_normals_from_any_draws():
    rng = np.random.default_rng(5)
    mean, sd, z = rng.normal(size=6), rng.uniform(0.1, 9, 6), rng.random((2, 20, 6))
    found = Whitening.diagonal(np.zeros(6), np.ones(6)).refitted(z, (mean - z) / sd**2)
    np.testing.assert_allclose(found.point(z), mean + sd * z)
    np.testing.assert_allclose(found.inverse(found.point(z)), z)


def test_a_chain_that_has_hardly_moved_gives_the_whitening_no_directions():
    z = np.random.default_rng(5).normal(size=(1, 2, 6)).repeat([37, 3], axis=1)
    before = Whitening.diagonal(np.zeros(6), np.ones(6))
    assert not before.refitted(z, 1e3 - z**3).stretch.any()
