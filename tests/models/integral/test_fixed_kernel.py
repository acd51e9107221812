"""The kernel for fixed items against the general one in double precision."""

import numpy as np
import pytest

from irtsae.data.simulated import simulate_items, simulate_responses
from irtsae.models.integral import fixed_kernel, kernel
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.patterns import compress
from irtsae.models.integral.shape_kernel import TERMS
from irtsae.models.integral.shapes import NORMAL, Shapes


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize(("students", "items"), [(1, 5), (16, 5), (77, 40), (300, 600)])
def test_value_and_derivatives_are_the_general_kernels(students, items, shaped):
    """Shapes come in any order and two have no student; some priors are far from the answers."""
    rng, nodes = np.random.default_rng(students), Grid(-7, 7, 64).nodes
    parameters = simulate_items(items, "3pl", 0, rng)
    responses = simulate_responses(rng.normal(size=students), parameters, rng)
    responses[rng.random(responses.shape) < 0.2] = responses[2::9] = -1
    a, b, c = (parameters[[name]].to_numpy() for name in "abc")
    right = c + (1 - c) / (1 + np.exp(-a * (nodes - b)))
    table = np.vstack([1 - right, right])
    patterns = compress(responses, np.arange(2 * items).reshape(2, -1).T)
    means, sds, weights = rng.uniform([-3, 0.5, 0], [3, 1.2, 2], (students, 3)).T.copy()
    own = rng.choice(np.array([1, 2, 4], np.int32), students)
    rows, shape_of = Shapes.of(rng.normal(0, 0.1, (5, TERMS)), own) if shaped else NORMAL

    value, _, *expected = kernel.differentiate(
        table.ravel(), nodes, *patterns, means, sds, rows.ravel(), shape_of, weights
    )
    blocks = fixed_kernel.Blocks.of(patterns, table, shape_of, weights)
    by_mean, by_sd = np.ones((2, students))
    found, by_shapes = fixed_kernel.differentiate(
        nodes.astype(np.float32), *blocks, means, sds, rows.ravel(), by_mean, by_sd
    )
    assert found == pytest.approx(value, rel=1e-6)
    for got, wanted in zip((by_mean - 1, by_sd - 1, by_shapes), expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-4, atol=1e-4)
