"""Sixteen students' likelihoods in one subscale, as functions of their general ability.

With the subscale's ability g + shift + ω ε, that is S(g) = E l(g + shift + ω ε). On an even grid it
takes two steps: log l is interpolated to the shifted nodes, and l is then averaged over its
neighbours with Gaussian *taps*. Both hold down to ω = 0.

A *run* is an array with one vector for each node or tap, and a lane for each student. Shifts and ω
are in nodes.
"""

from typing import Any

import numba
import numpy as np

from irtsae.models.integral import lanes
from irtsae.models.integral.compiling import FLAGS
from irtsae.models.integral.kernel import Array
from irtsae.models.integral.lanes import WIDTH, Lanes, load, store

POINTS, BELOW = 8, 3  # of the interpolation, and how many lie below its interval
# By power of the shift's fraction, each point's weight.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(POINTS) - BELOW, increasing=True))
_LEAST_VARIANCE = 0.0144  # of a Gaussian whose taps beside the middle one are not yet 0
_MOST_DEFICIT = 0.1  # of variance; only taps that the grid cuts short lack more
_SMALL = 1e-20  # a floor that keeps products clear of slow subnormals

# These allocate nothing, so references to their arrays need no counting.
borrowing = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **FLAGS)


@borrowing
def at(run: Array, k: int) -> Lanes:
    return load(run, k * WIDTH)


@borrowing
def put(run: Array, k: int, value: Lanes) -> None:
    store(run, k * WIDTH, value)


@borrowing
def constant(zero: Any, value: float) -> Lanes:
    """As the first operand of `maximum` or `minimum`, it lets a NaN in the second pass."""
    return zero + value


@borrowing
def set_weights(fraction: Lanes, zero: Lanes, weights: Array) -> None:
    """Each point's weight, and then their derivatives."""
    for point in range(POINTS):
        value = slope = zero
        for power in range(POINTS - 1, -1, -1):
            slope = slope * fraction + value
            value = value * fraction + _LAGRANGE[power, point]
        put(weights, point, value)
        put(weights, POINTS + point, slope)


@borrowing
def shift(logs: Array, weights: Array, zero: Lanes, n: int, shifted: Array, slopes: Array) -> None:
    """From `logs`, which start `BELOW` nodes early, to l and d log l / d shift."""
    for first, out in ((0, shifted), (POINTS, slopes)):
        for k in range(n):
            value = zero
            for point in range(POINTS):
                value = value + at(logs, k + point) * at(weights, first + point)
            put(out, k, value)
    one = constant(zero, 1.0)
    for k in range(n):
        put(shifted, k, lanes.exp(lanes.minimum(one, at(shifted, k))))


@borrowing
def shift_back(posterior: Array, weights: Array, zero: Lanes, n: int, by_logs: Array) -> None:
    """The derivatives by `shift`'s logs. `posterior` must have zeros on both sides."""
    for k in range(n + POINTS - 1):
        value = zero
        for point in range(POINTS):
            value = value + at(posterior, k - point) * at(weights, point)
        put(by_logs, k, value)


@borrowing
def set_taps(variance: Lanes, zero: Lanes, radius: int, taps: Array, slopes: Array) -> None:
    """From the middle tap outwards, with their derivatives by the `variance` ω².

    A normal density at whole numbers has too little variance once ω is under a node. What it lacks
    is moved from the middle tap to its neighbours.
    """
    one, least = constant(zero, 1.0), constant(zero, 1e-14)
    precision = one / lanes.maximum(constant(zero, _LEAST_VARIANCE), variance)
    factor = lanes.exp(precision * -0.5)
    growth = lanes.exp(precision * -1.0)
    height: Any = one
    mass, second, fourth = constant(zero, 0.5), zero, zero
    put(taps, 0, one)
    for step in range(1, radius + 1):
        height = lanes.maximum(least, height * factor)
        factor = lanes.maximum(least, factor * growth)
        put(taps, step, height)
        part = height * step**2
        mass, second, fourth = mass + height, second + part, fourth + part * step**2
    reached, share, rate = second / mass, (zero + 0.5) / mass, precision * precision * 0.5
    for step in range(radius + 1):
        height = at(taps, step) * share
        put(taps, step, height)
        put(slopes, step, height * (zero + step**2 - reached) * rate)
    deficit = lanes.minimum(constant(zero, _MOST_DEFICIT), variance - reached)
    for run, moved in ((taps, deficit), (slopes, one - (fourth / mass - reached * reached) * rate)):
        put(run, 0, at(run, 0) - moved)
        put(run, 1, at(run, 1) + moved * 0.5)


@borrowing
def smooth(shifted: Array, taps: Array, radius: int, n: int, out: Array) -> None:
    """S. `shifted` must have zeros on both sides. Two nodes at a time share each tap."""
    for k in range(0, n, 2):
        low, high = at(shifted, k), at(shifted, k + 1)
        first, second = low * at(taps, 0), high * at(taps, 0)
        for step in range(1, radius + 1):
            tap, lower, higher = at(taps, step), at(shifted, k - step), at(shifted, k + 1 + step)
            first, second = first + (lower + high) * tap, second + (low + higher) * tap
            low, high = lower, higher
        put(out, k, first)
        put(out, k + 1, second)


@borrowing
def smooth_back(
    by_smooth: Array, shifted: Array, taps: Array, slopes: Array, radius: int, n: int,
    posterior: Array,
) -> Lanes:  # fmt: skip
    """Write the `posterior` at the shifted nodes, and return the derivative by ω². `by_smooth`,
    the derivatives by S, must have zeros on both sides."""
    by_variance = at(by_smooth, -1)
    for k in range(n):
        value, slope = at(by_smooth, k) * at(taps, 0), at(by_smooth, k) * at(slopes, 0)
        for step in range(1, radius + 1):
            both = at(by_smooth, k - step) + at(by_smooth, k + step)
            value, slope = value + both * at(taps, step), slope + both * at(slopes, step)
        put(posterior, k, lanes.maximum(value * at(shifted, k), _SMALL))
        by_variance = by_variance + slope * at(shifted, k)
    return by_variance


@borrowing
def conditional_moments(shifted: Array, taps: Array, radius: int, k: int) -> tuple[Lanes, Lanes]:
    """The mean and variance of ω ε, given that g is at node k."""
    first = second = at(shifted, -1)
    mass = at(shifted, k) * at(taps, 0)
    for step in range(1, radius + 1):
        below, above = (
            at(shifted, k - step) * at(taps, step),
            at(shifted, k + step) * at(taps, step),
        )
        mass, first = mass + below + above, first + (above - below) * step
        second = second + (above + below) * step**2
    mean = first / mass
    return mean, second / mass - mean * mean


@borrowing
def conditional_quantile(
    shifted: Array, node: int, taps: Array, radius: int, lane: int, p: float
) -> int:
    """That quantile of one student's ω ε, given that g is at `node`."""
    low, high = max(-radius, -node), min(radius, len(shifted) // WIDTH - 1 - node)
    left = 0.0
    for step in range(low, high + 1):
        left += p * taps[abs(step) * WIDTH + lane] * shifted[(node + step) * WIDTH + lane]
    for step in range(low, high):
        left -= np.float64(taps[abs(step) * WIDTH + lane]) * shifted[(node + step) * WIDTH + lane]
        if left <= 0:
            return step
    return high
