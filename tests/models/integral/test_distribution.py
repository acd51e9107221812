"""The responses' distribution: its draws follow its logp, which is the integral."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy import integrate, special, stats

from irtsae.models.integral.distribution import ItemResponses
from irtsae.models.integral.shapes import NORMAL, Shapes

SLOPE, B, C = np.array([1.4, 0.8, 1.1]), np.array([0.3, -0.5, 0.2]), np.array([0.2, 0.0, 0.0])
D, HAS_STEP = np.array([[0, 0], [0, 0], [0.6, -0.6]]), np.array([[1, 0], [1, 0], [1, 1]], bool)
PATTERNS = np.array(list(itertools.product(range(2), range(2), range(3))))


def responses(n, mean=0.4, weight=1.0, given=True, b=B, shapes=NORMAL):
    given, mean = (
        np.broadcast_to(given, (n, 3)),
        pt.broadcast_to(pt.as_tensor(mean, dtype=float), (n,)),
    )
    nodes = np.linspace(-8, 8, 64)
    return ItemResponses.dist(
        mean, 1.25, shapes.rows, 0, weight, given, SLOPE, b, C, D, HAS_STEP, nodes
    )


def logp(distribution, value):
    return pm.logp(distribution, value).eval(mode="FAST_COMPILE")


def probability(pattern):
    def joint(theta):
        right = C[:2] + (1 - C[:2]) * special.expit(SLOPE[:2] * (theta - B[:2]))
        graded = special.softmax(np.cumsum([0, *(SLOPE[2] * (theta - B[2] + D[2]))]))
        binary = np.where(pattern[:2], right, 1 - right).prod()
        return binary * graded[pattern[2]] * stats.norm.pdf(theta, 0.4, 1.25)

    return integrate.quad(joint, -12, 12)[0]


def test_logp_is_the_integral_for_any_value():
    exact = np.log([probability(pattern) for pattern in PATTERNS])
    np.testing.assert_allclose(logp(responses(12), PATTERNS), exact, atol=1e-7)
    np.testing.assert_allclose(logp(responses(12, weight=2.5), PATTERNS), 2.5 * exact, atol=1e-6)
    impossible, silent = logp(responses(2), np.array([[2, 0, 0], [-1, -1, -1]]))
    assert impossible == -np.inf and silent == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
@pytest.mark.parametrize("shaped", [False, True])
def test_draws_follow_the_logp(mode, shaped):
    shapes = Shapes.of([0.4, -0.3, 0.1, 0.2], None) if shaped else NORMAL
    drawn = pm.draw(responses(20_000, shapes=shapes), random_seed=1, mode=mode)
    counts = (drawn[:, None] == PATTERNS).all(axis=2).sum(axis=0)
    expected = special.softmax(logp(responses(12, shapes=shapes), PATTERNS)) * len(drawn)
    assert stats.chisquare(counts, expected).pvalue > 1e-3
    some = pm.draw(responses(9, given=[True, False, True]), random_seed=1, mode=mode)
    assert ((some < 0) == [False, True, False]).all()


@pytest.mark.slow
def test_each_students_logp_has_its_own_gradient():
    def pointwise(mean, b):
        return pm.logp(responses(12, mean, b=b), PATTERNS)

    rng = np.random.default_rng(0)
    assert verify_grad(pointwise, [rng.normal(size=12), B], 1, rng, mode="FAST_COMPILE") is None
