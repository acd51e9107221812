"""The density of a shape of ability, which has mean 0 and variance 1 but need not be normal.

    log f(x) = c₀ + α₁ x + α₂ x² + Σ c_m u(x)^m − wall(x)          m = 1 ... TERMS

u rises smoothly from −1 to 1 between ±3.5, and the wall ends the tails near ±7. A shape's *row* is
(c₀, α₁, α₂, c₁, ...). `shape_solver` finds it; docs/computation.md has the reasons.
"""

from types import ModuleType

import numba
import numpy as np

from irtsae.models.integral import lanes
from irtsae.models.integral.compiling import FLAGS
from irtsae.models.integral.lanes import WIDTH, Lanes, load, store

Array = np.ndarray
TERMS = 4
ROW = 3 + TERMS
REACH = 8.0  # SDs; no shape has any mass beyond
_BEND, _WALL = 3.5, 0.05
_U1, _U3, _U5 = 15 / 8 / _BEND, -10 / 8 / _BEND**3, 3 / 8 / _BEND**5


def terms_at(x: Array, xp: ModuleType = np) -> tuple[list[Array], Array]:
    """What each entry of a row multiplies, and the wall. `xp` is NumPy or pytensor.tensor."""
    inside = xp.clip(x, -_BEND, _BEND)
    square = inside * inside
    u = inside * (_U1 + square * (_U3 + square * _U5))
    terms = [0 * x + 1, x, x * x, u]
    while len(terms) < ROW:
        terms.append(terms[-1] * u)
    return terms, _WALL * ((x - inside) ** 2) ** 2


@numba.njit(inline="always")
def bounded(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """u, its derivative, and how far x lies past the bend."""
    inside = lanes.minimum(lanes.maximum(x, -_BEND), _BEND)
    square = inside * inside
    flat = square * (5 * _U5) ** 0.5 - _BEND**2 * (5 * _U5) ** 0.5
    return inside * ((square * _U5 + _U3) * square + _U1), flat * flat, x - inside


@numba.njit(inline="always")
def log_shape(x: Lanes, row: Array, at: int) -> tuple[Lanes, Lanes, Lanes]:
    """log f less c₀, its derivative, and u, for the row at `row[at:]`."""
    u, rise, beyond = bounded(x)
    # Horner's rule for P(u) / u and for P'(u) together.
    value = u * row[at + ROW - 1] + row[at + ROW - 2]
    slope = u * row[at + ROW - 1] + value
    for m in range(ROW - 3, 2, -1):
        value = value * u + row[at + m]
        slope = slope * u + value
    linear, cube = x * row[at + 2] + row[at + 1], beyond * beyond * (beyond * -_WALL)
    derivative = cube * 4.0 + (x * row[at + 2] + (slope * rise + linear))
    return value * u + (linear * x + cube * beyond), derivative, u


@numba.njit(**FLAGS)
def draw_one(rng: np.random.Generator, row: Array) -> float:
    """A draw by rejection, for PyMC's compiled predictive functions."""
    x, logs = np.linspace(-REACH, REACH, 16 * WIDTH), np.empty(16 * WIDTH)
    for k in range(0, len(x), WIDTH):
        store(logs, k, log_shape(load(x, k), row, 0)[0])
    ceiling = logs.max() + 0.1
    while True:
        x[:WIDTH] = rng.uniform(-REACH, REACH)
        if not lanes.largest(log_shape(load(x, 0), row, 0)[0]) < ceiling + np.log(rng.random()):
            return x[0]
