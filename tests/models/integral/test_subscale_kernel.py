"""The integral over subscales, against quadrature in all their dimensions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import roots_hermitenorm

from irtsae.models.integral import subscale_kernel
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Likelihood, Population, Profile
from irtsae.models.integral.shapes import NORMAL, Shapes
from irtsae.models.integral.subscale_likelihood import SubscaleLikelihood
from irtsae.models.items.curves import score_probabilities
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.items.subscaling import Subscaling
from tests.helpers import z_limit

GRID = Grid(-8, 8, 96)


def case(specifics, students=12, per_subscale=5, seed=0, shaped=False):
    """3PL and partial-credit items. A quarter of the students' subscales have no response."""
    rng, count = np.random.default_rng(seed), len(specifics)
    n = count * per_subscale
    top = np.where(np.arange(n) % 4 == 3, 2, 1)
    d = np.where(top[:, None] > 1, [0.4, -0.4], 0.0)
    values = ItemParameters(rng.uniform(0.7, 2, n), rng.normal(size=n), 0.2 * (top == 1), d)
    of_item, weights = rng.permutation(np.arange(n) % count), rng.dirichlet(np.ones(count))
    items = ItemSet(
        [f"I{i}" for i in range(n)], np.where(top > 1, "gpcm", "3pl"), top, values,
        np.zeros(n, bool), 1.0, Subscaling("domain", list("abcd"[:count]), of_item, weights),
    )  # fmt: skip
    responses = rng.integers(top + 1, size=(students, n)).astype(np.int8)
    responses[(rng.random((students, count)) < 0.25)[:, of_item]] = -1
    responses[0] = -1
    offsets = rng.normal(rng.normal(0, 0.5, count), 0.3, (students, count))
    profile = Profile(offsets, rng.uniform(0.8, 1.1, count), np.array(specifics), weights)
    shapes = NORMAL
    if shaped:
        index = rng.integers(2, size=students).astype(np.int32)
        shapes = Shapes.of([[0.2, 0.1, 0, 0], [-0.15, -0.1, 0.05, 0]], index)
    priors = rng.normal(0, 0.6, students), rng.uniform(0.7, 1.1, students)
    return SubscaleLikelihood(responses, items), Population(values, *priors, shapes, profile)


def on_a_cube(likelihood, state, j, points):
    """A student's log-likelihood and moments, from the K-variate normal alone. Gauss-Hermite nodes
    in every dimension are turned by a root of its covariance."""
    items, count = likelihood.items, len(state.profile.weights)
    rules = [roots_hermitenorm(n) for n in [points] * (count - 1) + [120]]
    z, w = (np.reshape(np.meshgrid(*axes), (count, -1)) for axes in zip(*rules, strict=True))
    values, vectors = np.linalg.eigh(state.sigma[j] ** 2 * state.profile.covariance)
    theta = state.subscale_means[j, :, None] + (vectors * np.sqrt(values.clip(0))) @ z
    mass = w.prod(axis=0) / (2 * np.pi) ** (count / 2)
    for k in range(count):
        own = [i for i in items.subscales.items_of(k) if likelihood.responses[j, i] >= 0]
        for i in own:
            one = items.take(np.array([i]))
            mass = (
                mass * score_probabilities(one, one.fixed, theta[k])[0, likelihood.responses[j, i]]
            )
    return np.log(mass.sum()), theta @ mass / mass.sum(), np.cov(theta, aweights=mass, ddof=0)


@pytest.mark.parametrize(
    ("specifics", "points"),
    [
        ([0.45, 0.45], 80), ([1.0, 0.3], 80), ([0.0, 0.0], 80), ([0.02, 0.1], 80),
        ([0.3, 0.07, 0.6], 24), ([0.4, 0.3, 0.5, 0.15], 12),
    ],
)  # fmt: skip
def test_it_agrees_with_quadrature_in_every_dimension(specifics, points):
    likelihood, state = case(specifics, students=8)
    found = likelihood.joint_posteriors(state, GRID, np.float64)
    direct = [on_a_cube(likelihood, state, j, points) for j in range(8)]
    for own, expected in zip(found, zip(*direct, strict=True), strict=True):
        np.testing.assert_allclose(own, expected, atol=2e-4)
    weights = np.linspace(0.5, 1.5, 8)
    total = likelihood.integrate(state, GRID, weights).total
    assert total == pytest.approx(weights @ [each[0] for each in direct], abs=5e-4)


def test_any_shape_agrees_with_a_plain_sum_over_the_general_ability():
    likelihood, state = case([0.5, 0.3], shaped=True)
    x, (z, w) = np.linspace(-8, 8, 801), roots_hermitenorm(40)
    mass = np.exp(state.shapes.log_density(np.tile(x, (12, 1)))) * 0.02 / np.sqrt(2 * np.pi)
    profile, items = state.profile, likelihood.items
    for j, k in np.ndindex(12, 2):
        residuals = profile.loadings[k] * x[:, None] + profile.specifics[k] * z
        theta = state.subscale_means[j, k] + state.sigma[j] * residuals.ravel()
        own = [i for i in items.subscales.items_of(k) if likelihood.responses[j, i] >= 0]
        chances = score_probabilities(items, state.items, theta)[own, likelihood.responses[j, own]]
        mass[j] *= chances.prod(axis=0).reshape(801, 40) @ (w / w.sum())
    found = likelihood.joint_posteriors(state, GRID, np.float64).log_likelihood
    np.testing.assert_allclose(found, np.log(mass.sum(axis=1)), atol=1e-4)


@pytest.mark.parametrize("specific", [0.0, 0.05, 0.5])
def test_one_subscale_is_one_ability(specific):
    likelihood, state = case([specific], per_subscale=12)
    sd = state.sigma * np.hypot(state.profile.loadings, specific)
    one = Likelihood(likelihood.responses, replace(likelihood.items, subscales=None))
    expected = one.posteriors(Population(state.items, state.subscale_means[:, 0], sd), GRID)
    found = likelihood.posteriors(state, GRID)
    for name in ("log_likelihood", "mean", "variance"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-3)


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize("grid", [GRID, Grid(-2.5, 2.5, 16)], ids=["wide", "too narrow"])
@pytest.mark.parametrize("specifics", [[0.5, 0.12, 0.01], [1.2, 0.3]])
def test_every_derivative_is_that_of_the_value(specifics, grid, shaped):
    likelihood, state = case(specifics, students=11, shaped=shaped, seed=3)
    rng, table = np.random.default_rng(1), likelihood.table(state.items, grid).ravel()
    rows, index = state.shapes
    point = {
        "logs": np.log(table + 1e-30), "means": state.means, "sds": state.sigma,
        "shapes": rows.ravel(), "shifts": state.profile.offsets.ravel(),
        "ratios": np.array(specifics),
    }  # fmt: skip
    weights = rng.uniform(0.5, 2, 11)

    def at(logs, means, sds, shapes, shifts, ratios):
        return subscale_kernel.integrate(
            np.exp(logs), grid.nodes, *likelihood.patterns, means, sds, shapes, index, shifts,
            ratios, weights,
        )  # fmt: skip

    _, by_logs, by_shapes, by_shifts, by_ratios, (_, by_mean, by_sd) = at(**point)
    slopes = by_logs, by_mean, by_sd, by_shapes, by_shifts, by_ratios
    for (name, value), slope in zip(point.items(), slopes, strict=True):
        step = 1e-6 * rng.normal(size=len(value))
        up, down = (at(**point | {name: value + sign * step})[0] for sign in (1, -1))
        assert slope @ step / 1e-6 == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-5), name


def test_a_student_whose_subscales_lie_far_apart_keeps_their_likelihood():
    likelihood, state = case([0.3, 0.3], students=2, per_subscale=30)
    items, likelihood.responses[1] = likelihood.items, 0
    likelihood.responses[1, items.subscales.items_of(0)] = items.max_scores[
        items.subscales.items_of(0)
    ]
    axis = np.linspace(-7, 7, 561)
    logs = np.log(score_probabilities(items, state.items, axis) + 1e-300)[
        range(60), likelihood.responses[1]
    ]
    first, second = (logs[items.subscales.items_of(k)].sum(axis=0) for k in range(2))
    prior = stats.multivariate_normal(
        state.subscale_means[1], state.sigma[1] ** 2 * state.profile.covariance
    ).logpdf(np.dstack(np.meshgrid(axis, axis, indexing="ij")))
    expected = np.log(np.exp(prior + first[:, None] + second).sum() * 0.025**2)
    assert expected < -30
    found = likelihood.posteriors(state, Grid(-8, 8, 160)).log_likelihood[1]
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("specifics", [[0.5, 0.3, 0.05], [0.0, 0.9]])
def test_joint_draws_have_the_posteriors_means_and_covariances(specifics):
    likelihood, state = case(specifics, students=6, shaped=True, seed=2)
    copies, n = np.arange(6).repeat(20_000), 20_000
    many = SubscaleLikelihood(likelihood.responses[copies], likelihood.items)
    drawn = many.draw_jointly(state.select(copies), Grid(-7, 7, 64), np.random.default_rng(0))
    _, means, covariances = likelihood.joint_posteriors(state, GRID)
    gaps = drawn.reshape(6, n, -1) - means[:, None]
    for found, expected in ((gaps, 0), (gaps[..., None] * gaps[:, :, None], covariances)):
        scores = (found.mean(axis=1) - expected) / found.std(axis=1) * np.sqrt(n)
        assert np.abs(scores).max() < z_limit(scores.size)


@pytest.mark.parametrize("name", ["offsets", "specifics"])
def test_a_value_that_is_no_number_gives_none_and_a_huge_one_reads_no_stray_memory(name):
    likelihood, state = case([0.4, 0.4])
    usual = getattr(state.profile, name)
    for factor, check in ((np.nan, np.isnan), (1e12, np.isfinite)):
        wild = state._replace(profile=state.profile._replace(**{name: usual * factor}))
        with np.errstate(all="ignore"):
            assert check(likelihood.integrate(wild, GRID).total)
