"""The tape against PyTensor's own evaluation of the same graph."""

import gc
import weakref

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters

from irtsae.inference.tape.evaluators import TapeDensity, tape_values
from irtsae.inference.tape.machine import Do
from irtsae.inference.tape.translation import UnsupportedError

SIZE = 6
RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(4, SIZE))
TALL, WIDE = RNG.normal(size=(9, SIZE)), RNG.normal(size=(2, SIZE))
INDEX = np.array([4, 0, 4, 2, 1, 0])
Z = pt.dvector("z")

EXPRESSIONS = {
    "arithmetic": (Z[:3] - Z[3:]) * Z[3:] / (2 + Z[:3] ** 2) + pt.sqrt(1 + Z[3:] ** 2) ** 1.7,
    "exponentials": pt.log(1 + pt.exp(Z)) * pt.expm1(Z) + pt.log1p(pt.sigmoid(Z)) * pt.softplus(Z),
    "choices": pt.switch(Z > 0, Z**2, pt.maximum(Z, Z[::-1])) + pt.clip(Z, -0.5, 0.5) * abs(Z),
    "broadcasting": (Z[:2, None] * Z[None, 2:]).sum(axis=0) * Z.reshape((2, 3)).sum(axis=1)[0],
    "indexing": pt.concatenate([Z[INDEX], pt.inc_subtensor(Z[INDEX], Z**2), pt.cumsum(Z, axis=0)]),
    "gamma": pt.gammaln(pt.exp(2 * Z)) / 100,
    "diagonal": (pt.diag(Z[:2]) + Z[2:4]).ravel(),
    "products": pt.concatenate([pt.dot(TALL, Z), pt.dot(WIDE, Z), pt.dot(Z, WIDE.T)]),
}


def log_density(name):
    """Unequal weights, so that an element in the wrong place changes the sum."""
    expression = EXPRESSIONS[name]
    size = len(expression.eval({Z: POINTS[0]}, mode="FAST_COMPILE"))
    return (np.linspace(0.5, 2, size) * expression).sum()


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_equal_pytensors(name):
    expected = pytensor.function([Z], EXPRESSIONS[name], mode="FAST_COMPILE")
    (found,) = tape_values(Z, [EXPRESSIONS[name]], {}, POINTS)
    np.testing.assert_allclose(found, [expected(point) for point in POINTS], 1e-12, 1e-12)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_density_and_gradient_equal_pytensors(name):
    total = log_density(name)
    expected = pytensor.function([Z], [total, pt.grad(total, Z)], mode="FAST_COMPILE")
    density = TapeDensity(Z, SIZE, total, [], {})
    for point in POINTS:  # one after another, as each call reuses the memory of the last
        np.testing.assert_allclose(
            np.hstack(density(point)), np.hstack(expected(point)), 1e-12, 1e-12
        )


def test_the_expressions_use_every_instruction():
    tapes = [TapeDensity(Z, SIZE, log_density(name), [], {}).program.tape for name in EXPRESSIONS]
    # The rows of shapes are tested with the models that have them, in `test_density`.
    assert set(map(Do, np.vstack(tapes)[:, 0])) == set(Do) - {Do.SHAPES}


@pytest.mark.parametrize(
    ("expression", "named"),
    [(pt.sin(Z), "Sin"), (2**Z, "varying exponent"), (pt.dot(Z, Z), "data times a vector")],
)
def test_an_unsupported_operation_is_named(expression, named):
    with pytest.raises(UnsupportedError, match=named):
        TapeDensity(Z, SIZE, expression.sum(), [], {})


def test_a_density_is_freed_at_once_though_a_check_was_skipped():
    """A census's tape takes hundreds of megabytes, and the search for the mode makes many."""
    total = check_parameters((Z**2).sum(), pt.sin(Z[0]) > -9)
    gc.disable()
    try:
        held = weakref.ref(TapeDensity(Z, SIZE, total, [], {}))
        assert held() is None
    finally:
        gc.enable()
