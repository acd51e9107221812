"""One student's likelihood in one subscale, as a function of their general ability.

With the subscale's ability g + shift + ω ε, that is S(g) = E l(g + shift + ω ε). On an even grid it
takes two steps: log l is interpolated to the shifted nodes, and l is then averaged over its
neighbours with Gaussian *taps*. Both hold down to ω = 0.

Each such pair of a student and a subscale has a *slot* in one flat array `work`. Places in a slot
are counted in lengths of the grid, and the first four runs have one length of room on each side.
"""

import numba
import numpy as np

from irtsae.models.integral import lanes
from irtsae.models.integral.compiling import FLAGS
from irtsae.models.integral.kernel import Array, aligned, inner, log_posterior
from irtsae.models.integral.lanes import WIDTH, load, store

# log l at the nodes; l at the shifted nodes; the derivative by S; the posterior at those nodes.
LOGS, SHIFTED, BY_SMOOTH, POSTERIOR = 1, 4, 7, 10
# d log l / d shift; S; the taps; their derivatives by ω²; the interpolation's weights.
SLOPES, SMOOTH, TAPS, TAP_SLOPES, LAGRANGE = 12, 13, 14, 15, 16
SLOT = 17
_ZEROS = 3  # room beside SHIFTED, which nothing writes to
_POINTS, _BELOW = 6, 2  # of the interpolation, and how many lie below its interval
# In nodes: ω above which the grid shows a normal exactly, and below which only its middle.
_RESOLVED, _UNSEEN = 1.2, 0.12
_LANE = np.arange(WIDTH)


def _lagrange_polynomials() -> Array:
    """By power of the shift's fraction, and by lane: each point's weight, then its derivative."""
    weights = np.linalg.inv(np.vander(np.arange(_POINTS) - _BELOW, increasing=True))
    found = np.zeros((_POINTS, WIDTH))
    found[:, :_POINTS] = weights
    found[:-1, _POINTS : 2 * _POINTS] = weights[1:] * np.arange(1, _POINTS)[:, None]
    return found.ravel()


_CONSTANTS = np.r_[_lagrange_polynomials(), _LANE]
# These allocate nothing, so their arrays' references need no counting.
borrowing = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **FLAGS)


@inner
def constants(like: Array) -> Array:
    """What `shift` and `set_taps` read, in the working precision."""
    found = aligned(len(_CONSTANTS), like)
    for k in range(len(_CONSTANTS)):
        found[k] = _CONSTANTS[k]
    return found


@borrowing
def gather(
    work: Array, slot: int, n: int, pattern_logs: Array, members: Array, first: int, last: int,
    whole: int,
) -> float:  # fmt: skip
    """Sum the patterns into LOGS, less their peak, which is returned. Both ends are repeated as far
    as a shift of `whole` nodes reads."""
    at = slot + LOGS * n
    peak = log_posterior(pattern_logs, n, members, first, last, work, slot + _ZEROS * n, work, at)
    for k in range(at, at + n, WIDTH):
        store(work, k, load(work, k) - peak)
    zero = load(pattern_logs, 0)
    for k in range(0, abs(whole) + _POINTS - _BELOW, WIDTH):
        store(work, at - k - WIDTH, zero + work[np.uint64(at)])
        store(work, at + n + k, zero + work[np.uint64(at + n - 1)])
    return peak


@borrowing
def split(by: float, n: int) -> tuple[int, float]:
    """A shift in nodes as a whole number and a fraction. One that leaves the grid stops there."""
    most = n - _POINTS
    held = min(max(by, -most), most) if by == by else 0.0
    whole = np.floor(held)
    return int(whole), by - by + held - whole


@borrowing
def set_weights(work: Array, slot: int, n: int, known: Array, fraction: float) -> None:
    weights = load(known, (_POINTS - 1) * WIDTH)
    for power in range(_POINTS - 2, -1, -1):
        weights = weights * fraction + load(known, power * WIDTH)
    store(work, slot + LAGRANGE * n, weights)


@borrowing
def shift(work: Array, slot: int, n: int, whole: int) -> None:
    """From LOGS to SHIFTED and SLOPES."""
    weights, source = np.uint64(slot + LAGRANGE * n), slot + LOGS * n + whole - _BELOW
    zero = load(work, slot + _ZEROS * n)
    for k in range(0, n, WIDTH):
        value = slope = zero
        for point in range(_POINTS):
            logs = load(work, source + k + point)
            value = value + logs * work[weights + np.uint64(point)]
            slope = slope + logs * work[weights + np.uint64(_POINTS + point)]
        store(work, slot + SHIFTED * n + k, lanes.exp(lanes.minimum(zero + 1.0, value)))
        store(work, slot + SLOPES * n + k, slope)


@borrowing
def set_taps(work: Array, slot: int, n: int, known: Array, sd: float, reach: float) -> int:
    """Write the taps from the middle one outwards, for ω = `sd` nodes; return the last one's place.

    A normal density at whole numbers has too little variance once ω is under a node. What it lacks
    is moved from the middle tap to its neighbours.
    """
    radius, variance = min(int(min(reach * sd, n)) + 1, n - 1) if sd >= 0 else 1, sd * sd + 1e-12
    taps, slopes = slot + TAPS * n, slot + TAP_SLOPES * n
    mass = second = fourth = load(work, slot + _ZEROS * n)
    for k in range(0, radius + 1, WIDTH):
        square = load(known, _POINTS * WIDTH) + k
        square = square * square
        height = lanes.exp(square * (-0.5 / variance))
        store(work, taps + k, height)
        store(work, slopes + k, square)
        mass, second = mass + height, second + height * square
        fourth = fourth + height * square * square
    if sd > _RESOLVED:  # these sums are then those of the integrals
        share, found, rise = (2 * np.pi * variance) ** -0.5, variance, 1.0
    else:
        share = 1 / (2 * np.float64(lanes.total(mass)) - 1)
        found = 2 * share * lanes.total(second)
        rise = (2 * share * lanes.total(fourth) - found**2) / (2 * variance**2) * (sd > _UNSEEN)
    per_square = 0.5 / variance**2 * (sd > _UNSEEN)
    for k in range(0, radius + 1, WIDTH):
        height = load(work, taps + k) * share
        store(work, taps + k, height)
        store(work, slopes + k, height * ((load(work, slopes + k) - found) * per_square))
    for place, lack in ((taps, variance - found), (slopes, 1 - rise)):
        work[np.uint64(place)] -= lack
        work[np.uint64(place + 1)] += lack / 2
    return radius


@borrowing
def smooth(work: Array, slot: int, n: int, radius: int) -> None:
    """From SHIFTED to SMOOTH."""
    taps = np.uint64(slot + TAPS * n)
    for k in range(0, n, WIDTH):
        at = slot + SHIFTED * n + k
        value = load(work, at) * work[taps]
        for step in range(1, radius + 1):
            both = load(work, at - step) + load(work, at + step)
            value = value + both * work[taps + np.uint64(step)]
        store(work, slot + SMOOTH * n + k, value)


@borrowing
def smooth_back(work: Array, slot: int, n: int, radius: int) -> tuple[float, float]:
    """From BY_SMOOTH to POSTERIOR. Returns the derivatives by the shift and by ω², in nodes."""
    taps, slopes = np.uint64(slot + TAPS * n), np.uint64(slot + TAP_SLOPES * n)
    by_shift = by_variance = load(work, slot + _ZEROS * n)
    for k in range(0, n, WIDTH):
        at = slot + BY_SMOOTH * n + k
        value, slope = load(work, at) * work[taps], load(work, at) * work[slopes]
        for step in range(1, radius + 1):
            both = load(work, at - step) + load(work, at + step)
            value = value + both * work[taps + np.uint64(step)]
            slope = slope + both * work[slopes + np.uint64(step)]
        own = load(work, slot + SHIFTED * n + k)
        store(work, slot + POSTERIOR * n + k, lanes.maximum(value * own, 1e-20))  # no subnormals
        by_shift = by_shift + value * own * load(work, slot + SLOPES * n + k)
        by_variance = by_variance + slope * own
    return lanes.total(by_shift), lanes.total(by_variance)


@borrowing
def shift_back(work: Array, slot: int, n: int, whole: int) -> None:
    """From POSTERIOR to the derivatives by log l, which take the place of LOGS."""
    weights, own, out = slot + LAGRANGE * n, slot + POSTERIOR * n, slot + LOGS * n
    for k in range(0, n, WIDTH):
        value = load(work, slot + _ZEROS * n)
        for point in range(_POINTS):
            part = load(work, own + k - whole + _BELOW - point)
            value = value + part * work[np.uint64(weights + point)]
        store(work, out + k, value)
    # What was read beyond an end was the end's own value.
    low, high = min(_BELOW - whole, n), max(n - whole + _BELOW - _POINTS + 1, 0)
    for end, first, last, inmost in ((0, 0, low, low - 1), (n - 1, high, n, high)):
        if first < last and work[np.uint64(own + inmost)] > 1e-9:
            for k in range(first, last):
                for point in range(_POINTS):
                    if not 0 <= k + whole - _BELOW + point < n:
                        work[out + end] += work[weights + point] * work[own + k]


@borrowing
def conditional_moments(work: Array, slot: int, n: int, radius: int) -> None:
    """The mean and variance of ω ε given g, in nodes. They take the places of SLOPES and LOGS."""
    taps = np.uint64(slot + TAPS * n)
    for k in range(0, n, WIDTH):
        at = slot + SHIFTED * n + k
        first = second = load(work, slot + _ZEROS * n)
        for step in range(1, radius + 1):
            below, above = load(work, at - step), load(work, at + step)
            weight = work[taps + np.uint64(step)] * step
            first, second = (
                first + (above - below) * weight,
                second + (above + below) * (weight * step),
            )
        mass = load(work, slot + SMOOTH * n + k)
        mean = first / mass
        store(work, slot + SLOPES * n + k, mean)
        store(work, slot + LOGS * n + k, second / mass - mean * mean)


@borrowing
def conditional_quantile(work: Array, slot: int, n: int, radius: int, node: int, p: float) -> int:
    """That quantile of ω ε, in nodes, given that g is at `node`."""
    taps, at, left = slot + TAPS * n, slot + SHIFTED * n + node, 0.0
    for step in range(-radius, radius + 1):
        left += p * work[taps + abs(step)] * work[at + step]
    for step in range(-radius, radius):
        left -= np.float64(work[taps + abs(step)]) * work[at + step]
        if left <= 0:
            return step
    return radius
