"""From a shape's coefficients η to the row of its density, and the derivatives back.

η stretches a standard normal z, by the slope exp(Σ η_m C_m(z)) for bounded functions C_m. The
result is standardised, and the row is that of the one density of `shape_kernel` with the same means
of x, x² and each u^m. A prior on the row itself would allow heaps of students far out in a tail,
where no test can rule them out. Stretching only makes tails longer or shorter.
"""

from types import ModuleType

import numba
import numpy as np

from irtsae.models.integral import lanes, shape_kernel
from irtsae.models.integral.compiling import FLAGS, cached_entry
from irtsae.models.integral.lanes import WIDTH, load, store
from irtsae.models.integral.shape_kernel import REACH, ROW, TERMS, Array, bounded, terms_at
from irtsae.models.types import Numeric

_NODES = 64  # of x, and of z
_FREE = ROW - 1  # the entries of a row but c₀
_MOST_STEPS, _SOLVED = 100, 1e-18  # of Newton's method; the second is twice the gain left
_inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=True, **FLAGS)
_entry = cached_entry(__file__, lanes.__file__, shape_kernel.__file__)


def _log_slopes(z: Array, weights: Array) -> Array:
    """Each C_m at z: orthonormal polynomials in a function of z that is flat beyond ±3."""
    powers = np.vander(np.sin(np.pi / 6 * z.clip(-3, 3)), TERMS + 1, increasing=True)
    r = np.linalg.qr(powers * np.sqrt(weights)[:, None]).R
    return np.ascontiguousarray((powers @ np.linalg.inv(r) * np.sign(np.diag(r))).T[1:])


_Z = np.linspace(-6, 6, _NODES)
_CHANCES = np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()
_LOG_SLOPES = _log_slopes(_Z, _CHANCES)
_X = np.linspace(-REACH, REACH, _NODES)
_terms, _WALL = terms_at(_X)
_TERMS = np.concatenate(_terms[1:])
_LOG_SPACING = np.log(_X[1] - _X[0])

_SQUEEZE, _LENGTH = 1.25, 0.625  # their bounds, over that of a stretch
# Times η, the mean log slope in the lower and the upper tail, less that in the middle.
_TAILS = np.array([_LOG_SLOPES[:, abs(_Z - z) < 1].mean(axis=1) for z in (-2, 2)])
_TAILS -= _LOG_SLOPES[:, abs(_Z) < 1].mean(axis=1)


def tamed(coefficients: Numeric, most: float, xp: ModuleType = np) -> Numeric:
    """Shapes by `TERMS`, each shrunk so that neither tail is stretched by more than exp(`most`).

    A test cannot see how far a tail runs past its range. Left free, a long one takes in the
    students who only guess, and then sets the areas' means. Squeezed tails and the coefficients'
    length are bounded too, or a shape could have a spike that no grid resolves.
    """
    excess = ((coefficients**2).sum(axis=1) / _LENGTH**2) ** 2
    for tail in _TAILS:
        stretch = (coefficients * tail).sum(axis=1)
        excess = excess + xp.maximum(stretch, -stretch / _SQUEEZE) ** 4
    return coefficients * ((1 + excess / most**4) ** -0.25)[:, None]


def core_width(coefficients: Numeric, xp: ModuleType = np) -> Numeric:
    """The width of the middle of one shape, over that of the normal with the same SD."""
    logs, sums = _LOG_SLOPES.T @ coefficients, np.tri(_NODES) - np.eye(_NODES) / 2
    stretched = (sums - _CHANCES @ sums) * (_Z[1] - _Z[0]) @ xp.exp(logs)
    middle = (_CHANCES**2 / (_CHANCES**2).sum() * logs).sum()
    return xp.exp(middle) / xp.sqrt((_CHANCES * stretched**2).sum())


@numba.njit(inline="always")
def _dot(left: Array, first: int, right: Array, second: int) -> float:
    total = load(left, first) * load(right, second)
    for k in range(WIDTH, _NODES, WIDTH):
        total = total + load(left, first + k) * load(right, second + k)
    return lanes.total(total)


@_inner
def _stretch(coefficients: Array, slopes: Array, x: Array) -> float:
    """Write the slope at each z, and the standardised x. Return the SD that was divided out."""
    flat = _LOG_SLOPES.ravel()
    for k in range(0, _NODES, WIDTH):
        logs = load(flat, k) * coefficients[0]
        for m in range(1, TERMS):
            logs = logs + load(flat, m * _NODES + k) * coefficients[m]
        store(slopes, k, lanes.exp(lanes.minimum(logs, 50.0)))
    total = 0.0
    for k in range(_NODES):
        x[k] = total + slopes[k] / 2
        total += slopes[k]
    mean, variance = _dot(_CHANCES, 0, x, 0), load(x, 0) * 0.0
    for k in range(0, _NODES, WIDTH):
        centred = load(x, k) - mean
        variance = variance + load(_CHANCES, k) * centred * centred
    sd = np.sqrt(lanes.total(variance))
    for k in range(0, _NODES, WIDTH):
        store(x, k, (load(x, k) - mean) * (1 / sd))
    return sd


@_inner
def _targets(x: Array, out: Array) -> None:
    """The means of x, x² and each u^m."""
    out[:], out[1] = 0.0, 1.0
    for k in range(0, _NODES, WIDTH):
        u, power = bounded(load(x, k))[0], load(_CHANCES, k)
        for m in range(2, _FREE):
            power = power * u
            out[m] += lanes.total(power)


@_inner
def _density(entries: Array, out: Array) -> float:
    """Write the nodes' probabilities, given a row's `entries` but c₀; return their log sum."""
    peak = load(_WALL, 0) - 1e300
    for k in range(0, _NODES, WIDTH):
        logs = load(_WALL, k) * -1.0
        for m in range(_FREE):
            logs = logs + load(_TERMS, m * _NODES + k) * entries[m]
        store(out, k, logs)
        peak = lanes.maximum(peak, logs)
    highest, mass = lanes.largest(peak), load(_WALL, 0) * 0.0
    for k in range(0, _NODES, WIDTH):
        density = lanes.exp(load(out, k) - highest)
        store(out, k, density)
        mass = mass + density
    total = lanes.total(mass)
    for k in range(0, _NODES, WIDTH):
        store(out, k, load(out, k) * (1 / total))
    return np.log(total) + highest


@_inner
def _moments(density: Array, work: Array, means: Array, covariance: Array) -> None:
    """Of the terms. Only the lower triangle is written."""
    for m in range(_FREE):
        means[m] = _dot(density, 0, _TERMS, m * _NODES)
        for k in range(0, _NODES, WIDTH):
            store(work, k, load(density, k) * (load(_TERMS, m * _NODES + k) - means[m]))
        for other in range(m + 1):
            covariance[m, other] = _dot(work, 0, _TERMS, other * _NODES)


@_inner
def _divide(lower: Array, vector: Array) -> None:
    """Solve in place by elimination. LAPACK's call alone would cost several times as much."""
    for i in range(_FREE):
        lower[i, i] = 1 / max(lower[i, i], 1e-14)
        for j in range(i + 1, _FREE):
            factor = lower[j, i] * lower[i, i]
            vector[j] -= factor * vector[i]
            for k in range(j, _FREE):
                lower[k, j] -= factor * lower[k, i]
    for i in range(_FREE - 1, -1, -1):
        for j in range(i + 1, _FREE):
            vector[i] -= lower[j, i] * vector[j]
        vector[i] *= lower[i, i]


@_inner
def fill_rows(rows: Array, coefficients: Array) -> None:
    """Write each shape's row. Both arrays are flat.

    Newton's method minimises log Σ exp(row · terms) − row · targets, which is strictly convex.
    """
    work, density, covariance = np.empty(_NODES), np.empty(_NODES), np.empty((_FREE, _FREE))
    targets, means, step = np.empty(_FREE), np.empty(_FREE), np.empty(_FREE)
    for shape in range(len(coefficients) // TERMS):
        _stretch(coefficients[shape * TERMS :], density, work)
        _targets(work, targets)
        entries = rows[shape * ROW + 1 : (shape + 1) * ROW]
        entries[:], entries[1] = 0.0, -0.5
        log_mass, gain = _density(entries, density), np.inf
        for _ in range(_MOST_STEPS):
            _moments(density, work, means, covariance)
            for m in range(_FREE):
                step[m] = targets[m] - means[m]
            _divide(covariance, step)
            gain = pull = 0.0
            for m in range(_FREE):
                gain, pull = gain + step[m] * (targets[m] - means[m]), pull + step[m] * targets[m]
            if not gain > _SOLVED:
                break
            before, length, move = log_mass, 1.0, 1.0
            for _ in range(_MOST_STEPS):
                for m in range(_FREE):
                    entries[m] += move * step[m]
                log_mass = _density(entries, density)
                if log_mass - before - length * pull <= 1e-12 - 0.1 * length * gain:
                    break
                length, move = length / 2, -length / 2
        rows[shape * ROW] = -log_mass - _LOG_SPACING if gain < 1e-12 else np.nan


@_inner
def add_derivatives(gradient: Array, coefficients: Array, rows: Array, by_rows: Array) -> None:
    """Add the derivatives by the coefficients to `gradient`.

    A row's entries move by Var(terms)⁻¹ times the move of the targets, and c₀ by −means · entries.
    """
    slopes, x, by_x = np.empty(_NODES), np.empty(_NODES), np.empty(_NODES)
    covariance, by_targets, flat = np.empty((_FREE, _FREE)), np.empty(_FREE), _LOG_SLOPES.ravel()
    for shape in range(len(gradient) // TERMS):
        _density(rows[shape * ROW + 1 :], x)
        _moments(x, by_x, by_targets, covariance)
        for m in range(_FREE):
            by_targets[m] = by_rows[shape * ROW + 1 + m] - by_rows[shape * ROW] * by_targets[m]
        _divide(covariance, by_targets)
        sd = _stretch(coefficients[shape * TERMS :], slopes, x)
        for k in range(0, _NODES, WIDTH):
            u, rise, _ = bounded(load(x, k))
            slope = u * 0.0
            for m in range(TERMS, 0, -1):
                slope = slope * u + m * by_targets[m + 1]
            store(by_x, k, slope * rise * load(_CHANCES, k))
        shift, widening, above = by_x.sum(), _dot(by_x, 0, x, 0), 0.0
        for k in range(_NODES - 1, -1, -1):
            by_node = (by_x[k] - _CHANCES[k] * (shift + widening * x[k])) / sd
            slopes[k] *= above + by_node / 2
            above += by_node
        for m in range(TERMS):
            gradient[shape * TERMS + m] += _dot(slopes, 0, flat, m * _NODES)


@_entry
def standardise(coefficients: Array) -> Array:
    """Shapes by `ROW`, from shapes by `TERMS`. c₀ is NaN where there is no solution in reach."""
    rows = np.empty(len(coefficients) * ROW)
    fill_rows(rows, coefficients.flatten())
    return rows.reshape(len(coefficients), ROW)


@_entry
def by_coefficients(coefficients: Array, rows: Array, by_rows: Array) -> Array:
    """The derivatives by the `coefficients` that gave `rows`."""
    gradient = np.zeros(coefficients.size)
    add_derivatives(gradient, coefficients.flatten(), rows.flatten(), by_rows.flatten())
    return gradient.reshape(coefficients.shape)
