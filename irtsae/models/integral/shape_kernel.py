"""The shape of ability: a density with mean 0 and variance 1 that need not be normal.

    log f(x) = c₀ + α₁ x + α₂ x² + Σ c_m u(x)^m − wall(x)          m = 1 ... TERMS

u rises smoothly from −1 to 1 between ±3.5, and the wall ends the tails near ±7. The c_m are a
fixed linear map of the shape's *coefficients* η; `standardise` solves for c₀, α₁ and α₂. A shape's
*row* is (c₀, α₁, α₂, c₁, ...). docs/computation.md has the reasons.
"""

from types import ModuleType

import numba
import numpy as np

from irtsae.models.integral import lanes
from irtsae.models.integral.compiling import FLAGS, cached_entry
from irtsae.models.integral.lanes import WIDTH, Lanes, load, store

Array = np.ndarray
TERMS = 6
ROW = 3 + TERMS
REACH = 10.0  # SDs; no shape has any mass beyond
_BEND, _WALL = 3.5, 0.05
_U1, _U3, _U5 = 15 / 8 / _BEND, -10 / 8 / _BEND**3, 3 / 8 / _BEND**5
_NODES = 96
_MOST_STEPS, _SOLVED = 100, 1e-20  # of Newton's method; the second is twice the gain left
_inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=True, **FLAGS)
_entry = cached_entry(__file__, lanes.__file__)


def terms_at(x: Array, xp: ModuleType = np) -> tuple[list[Array], Array]:
    """What each entry of a row multiplies, and the wall. `xp` is NumPy or pytensor.tensor."""
    inside = xp.clip(x, -_BEND, _BEND)
    square = inside * inside
    u = inside * (_U1 + square * (_U3 + square * _U5))
    terms = [0 * x + 1, x, x * x, u]
    while len(terms) < ROW:
        terms.append(terms[-1] * u)
    return terms, _WALL * ((x - inside) ** 2) ** 2


def _orthonormal_basis() -> Array:
    """Rows by coefficients: functions that are orthonormal under the normal, and free of 1, x, x².

    They are close to Hermite's polynomials from the third on, and have their signs.
    """
    x = np.linspace(-REACH, REACH, 2001)
    root = np.sqrt(np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum())
    q, r = np.linalg.qr(np.column_stack(terms_at(x)[0]) * root[:, None])
    hermite = np.polynomial.hermite_e.hermevander(x, ROW - 1) * root[:, None]
    return np.ascontiguousarray((np.linalg.inv(r) * np.sign((q * hermite).sum(axis=0)))[:, 3:])


BASIS = _orthonormal_basis()
_terms, _wall = terms_at(np.linspace(-REACH, REACH, _NODES))
_AT_NODES = np.concatenate([*_terms, _wall])
_LOG_SPACING = np.log(2 * REACH / (_NODES - 1))


@numba.njit(inline="always")
def log_shape(x: Lanes, row: Array, at: int) -> tuple[Lanes, Lanes, Lanes]:
    """log f less c₀, its negative derivative ψ, and u, for the row at `row[at:]`."""
    inside = lanes.minimum(lanes.maximum(x, -_BEND), _BEND)
    square, beyond = inside * inside, x - inside
    u = inside * ((square * _U5 + _U3) * square + _U1)
    flat = square - _BEND**2
    # Horner's rule for P(u) / u and its derivative together.
    value = u * row[at + ROW - 1] + row[at + ROW - 2]
    slope = u * row[at + ROW - 1] + value
    value = value * u + row[at + ROW - 3]
    for m in range(ROW - 4, 2, -1):
        value, slope = value * u + row[at + m], slope * u + value
    slope = slope * u + value
    linear, cube = x * row[at + 2] + row[at + 1], beyond * beyond * beyond * _WALL
    psi = cube * 4.0 - linear - x * row[at + 2] - slope * flat * flat * (5 * _U5)
    return value * u + linear * x - cube * beyond, psi, u


@_inner
def _density(bounded: Array, first: float, second: float, out: Array) -> float:
    """Write the probabilities of the nodes at these α to `out`; return the log of their sum."""
    peak = load(bounded, 0) - 1e300
    for k in range(0, _NODES, WIDTH):
        x = load(_AT_NODES, _NODES + k)
        logs = load(bounded, k) + (x * second + first) * x
        store(out, k, logs)
        peak = lanes.maximum(peak, logs)
    highest, mass = lanes.largest(peak), load(_AT_NODES, 0) * 0.0
    for k in range(0, _NODES, WIDTH):
        density = lanes.exp(load(out, k) - highest)
        store(out, k, density)
        mass = mass + density
    total = lanes.total(mass)
    for k in range(0, _NODES, WIDTH):
        store(out, k, load(out, k) * (1 / total))
    return np.log(total) + highest


@numba.njit(inline="always")
def _mean(density: Array, term: int) -> float:
    total = load(density, 0) * load(_AT_NODES, term * _NODES)
    for k in range(WIDTH, _NODES, WIDTH):
        total = total + load(density, k) * load(_AT_NODES, term * _NODES + k)
    return lanes.total(total)


@_inner
def _moments(density: Array) -> tuple[float, float, float, float, float]:
    """The means of x and x², then the variance of x, their covariance and the variance of x²."""
    first = second = third = fourth = load(density, 0) * 0.0
    for k in range(0, _NODES, WIDTH):
        x = load(_AT_NODES, _NODES + k)
        once = load(density, k) * x
        twice = once * x
        first, second, third = first + once, second + twice, third + twice * x
        fourth = fourth + twice * x * x
    m1, m2 = lanes.total(first), lanes.total(second)
    return m1, m2, m2 - m1 * m1, lanes.total(third) - m1 * m2, lanes.total(fourth) - m2 * m2


@_inner
def _bounded_part(row: Array, out: Array) -> None:
    for k in range(0, _NODES, WIDTH):
        logs = load(_AT_NODES, ROW * _NODES + k) * -1.0
        for m in range(3, ROW):
            logs = logs + load(_AT_NODES, m * _NODES + k) * row[m]
        store(out, k, logs)


@_inner
def _solve(row: Array, bounded: Array, density: Array) -> None:
    """Newton's method for α. It minimises log Σ exp(...) − α₂, which is strictly convex."""
    _bounded_part(row, bounded)
    first, second = row[1], row[2]
    log_mass, gain = _density(bounded, first, second, density), np.inf
    for _ in range(_MOST_STEPS):
        m1, m2, v11, v12, v22 = _moments(density)
        v11, v22 = v11 + 1e-9, v22 + 1e-9  # all the mass may start on one node
        determinant = v11 * v22 - v12 * v12
        down1 = (v22 * m1 - v12 * (m2 - 1)) / determinant
        down2 = (v11 * (m2 - 1) - v12 * m1) / determinant
        gain = down1 * m1 + down2 * (m2 - 1)
        if not gain > _SOLVED:
            break
        objective, step = log_mass - second, 1.0
        for _ in range(_MOST_STEPS):
            log_mass = _density(bounded, first - step * down1, second - step * down2, density)
            if log_mass - second + step * down2 <= objective - 0.1 * step * gain + 1e-12:
                break
            step /= 2
        first, second = first - step * down1, second - step * down2
    row[0] = -log_mass - _LOG_SPACING if gain < 1e-12 else np.nan
    row[1], row[2] = first, second


@_inner
def fill_rows(rows: Array, coefficients: Array) -> None:
    """Write each shape's row. Both arrays are flat."""
    bounded, density = np.empty(_NODES), np.empty(_NODES)
    for shape in range(len(coefficients) // TERMS):
        row = rows[shape * ROW : (shape + 1) * ROW]
        for m in range(ROW):
            row[m] = -0.5 if m == 2 else 0.0
            for term in range(TERMS):
                row[m] += BASIS[m, term] * coefficients[shape * TERMS + term]
        _solve(row, bounded, density)


@_inner
def add_derivatives(by_coefficients: Array, rows: Array, by_rows: Array) -> None:
    """Pass derivatives by the rows back to the coefficients, through the three constraints.

    With T = (x, x²): dα / dc_m = −Var(T)⁻¹ Cov(T, u^m), and dc₀ / dc_m = −E u^m − dα₂ / dc_m.
    """
    bounded, density = np.empty(_NODES), np.empty(_NODES)
    for shape in range(len(rows) // ROW):
        row, by_row = rows[shape * ROW :], by_rows[shape * ROW :]
        _bounded_part(row, bounded)
        _density(bounded, row[1], row[2], density)
        _, _, v11, v12, v22 = _moments(density)
        determinant, by_second = v11 * v22 - v12 * v12, by_row[2] - by_row[0]
        first = (v22 * by_row[1] - v12 * by_second) / determinant
        second = (v11 * by_second - v12 * by_row[1]) / determinant
        for k in range(0, _NODES, WIDTH):
            x = load(_AT_NODES, _NODES + k)
            store(density, k, load(density, k) * ((x * second + first) * x + (by_row[0] - second)))
        for m in range(3, ROW):
            by_power = by_row[m] - _mean(density, m)
            for term in range(TERMS):
                by_coefficients[shape * TERMS + term] += BASIS[m, term] * by_power


@_entry
def standardise(coefficients: Array) -> Array:
    """Shapes by `ROW`, from shapes by `TERMS`. c₀ is NaN where there is no solution in reach."""
    rows = np.empty(len(coefficients) * ROW)
    fill_rows(rows, coefficients.flatten())
    return rows.reshape(len(coefficients), ROW)


@_entry
def by_coefficients(rows: Array, by_rows: Array) -> Array:
    """The derivatives by the coefficients that gave `rows`."""
    found = np.zeros(len(rows) * TERMS)
    add_derivatives(found, rows.flatten(), by_rows.flatten())
    return found.reshape(len(rows), TERMS)


@_inner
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
