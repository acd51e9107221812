"""The integral of `kernel` when all items are fixed, so that no student's likelihood changes.

With no patterns to add up, a vector can hold one node of WIDTH students, and nothing is summed
across its lanes but the shape's terms. The students of a *block* share their shape.
"""

from typing import NamedTuple

import numba
import numpy as np

from irtsae.models.integral import kernel, lanes
from irtsae.models.integral.compiling import cached_entry
from irtsae.models.integral.kernel import LOG_ROOT_TAU, Array, aligned
from irtsae.models.integral.lanes import WIDTH, load, store
from irtsae.models.integral.patterns import Patterns, student_logs
from irtsae.models.integral.shape_kernel import ROW, log_shape

_entry = cached_entry(__file__, *kernel.SOURCES)


class Blocks(NamedTuple):
    """`logs` is blocks by nodes by lanes, flat: each student's log-likelihood less its peak.

    A lane that is left over repeats a student, with the weight 0. `peaks` is their weighted sum.
    """

    logs: Array
    students: Array
    weights: Array
    shape_of: Array
    peaks: float

    @classmethod
    def of(cls, patterns: Patterns, table: Array, shape_of: Array, weights: Array) -> "Blocks":
        """`shape_of` is each student's shape, or empty if all are normal."""
        shape_of = shape_of if len(shape_of) else np.zeros(len(weights), np.int32)
        order, sizes = shape_of.argsort(kind="stable"), np.bincount(shape_of)
        counts = -(-sizes // WIDTH)
        moves = WIDTH * (counts.cumsum() - counts) - (sizes.cumsum() - sizes)
        lane_of = np.empty(len(order), np.int64)
        lane_of[order] = np.arange(len(order)) + moves.repeat(sizes)
        students = order[sizes.cumsum() - 1].repeat(WIDTH * counts)
        students[lane_of] = np.arange(len(order))
        by_lane = np.bincount(lane_of, weights, len(students))
        logs, peaks = np.zeros((counts.sum(), table.shape[1], WIDTH), np.float32), 0.0
        for batch, of_batch in student_logs(patterns, table):
            highest = of_batch.max(axis=1)
            logs[lane_of[batch] // WIDTH, :, lane_of[batch] % WIDTH] = of_batch - highest[:, None]
            peaks += float(highest @ weights[batch])
        return cls(logs.ravel(), students, by_lane, np.arange(len(sizes)).repeat(counts), peaks)


@numba.njit(inline="always")
def _log_posteriors(
    logs: Array, block: int, nodes: Array, priors: Array, shapes: Array, row: int, work: Array
) -> lanes.Lanes:
    """Write four vectors a node to `work`: the log-posterior, x, −ψ and u. Return the peaks."""
    minus_mean, inverse_sd = load(priors, 0), load(priors, WIDTH)
    peak = inverse_sd * -1e30
    for k in range(len(nodes)):
        x, at = (minus_mean + nodes[k]) * inverse_sd, 4 * WIDTH * k
        if len(shapes):
            prior, derivative, u = log_shape(x, shapes, row * ROW)
            store(work, at + 3 * WIDTH, u)
        else:
            prior, derivative = x * x * -0.5, x * -1.0
        posterior = prior + load(logs, (block * len(nodes) + k) * WIDTH)
        store(work, at, posterior)
        store(work, at + WIDTH, x)
        store(work, at + 2 * WIDTH, derivative)
        peak = lanes.maximum(peak, posterior)
    return peak


@numba.njit(inline="always")
def _sum_nodes(work: Array, peak: lanes.Lanes, sums: Array) -> None:
    """Turn the logarithms into densities. Write the peaks, and Σ f, −Σ f ψ and −Σ f ψ x."""
    mass = moment = product = peak * 0.0
    for at in range(0, len(work), 4 * WIDTH):
        density = lanes.exp(load(work, at) - peak)
        store(work, at, density)
        pulled = density * load(work, at + 2 * WIDTH)
        mass, moment = mass + density, moment + pulled
        product = product + pulled * load(work, at + WIDTH)
    for m, summed in enumerate((peak, mass, moment, product)):
        store(sums, m * WIDTH, summed)


@numba.njit(inline="always")
def _add_terms(work: Array, shares: lanes.Lanes, by_shapes: Array, at: int) -> None:
    """Add the weighted posterior means of a shape's terms, but the constant."""
    s1 = s2 = s3 = s4 = s5 = s6 = load(work, 0) * 0.0
    for k in range(0, len(work), 4 * WIDTH):
        p, x, u = load(work, k), load(work, k + WIDTH), load(work, k + 3 * WIDTH)
        px, square = p * x, u * u
        p2 = p * square
        s1, s2, s3 = s1 + px, s2 + px * x, s3 + p * u
        s4, s5, s6 = s4 + p2, s5 + p2 * u, s6 + p2 * square
    for m, summed in enumerate((s1, s2, s3, s4, s5, s6)):
        by_shapes[at + 1 + m] += lanes.total(summed * shares)


@_entry
def differentiate(
    nodes: Array, logs: Array, students: Array, weights: Array, shape_of: Array, peaks: float,
    means: Array, sds: Array, shapes: Array, by_mean: Array, by_sd: Array,
) -> tuple[float, Array]:  # fmt: skip
    """The weighted log-likelihood and its derivatives by `shapes`. Those by each student's mean
    and SD are added to `by_mean` and `by_sd`."""
    work, sums = aligned(4 * WIDTH * len(nodes), nodes), aligned(4 * WIDTH, nodes)
    priors, shares = aligned(2 * WIDTH, nodes), aligned(WIDTH, nodes)
    rounded, by_shapes, values = shapes.astype(nodes.dtype), np.zeros(len(shapes)), np.zeros(WIDTH)
    for block in range(len(shape_of)):
        first, row = block * WIDTH, shape_of[block]
        for t in range(WIDTH):
            j = np.uint64(students[np.uint64(first + t)])
            priors[t], priors[WIDTH + t] = -means[j], 1 / sds[j]
        _sum_nodes(work, _log_posteriors(logs, block, nodes, priors, rounded, row, work), sums)
        for t in range(WIDTH):
            weight, mass = weights[np.uint64(first + t)], np.float64(sums[WIDTH + t])
            values[t] += weight * (lanes.log(mass * priors[WIDTH + t]) + sums[t])
            shares[t] = weight / mass
        total = 0.0
        for t in range(WIDTH):
            j, weight = np.uint64(students[np.uint64(first + t)]), weights[np.uint64(first + t)]
            share, inverse_sd = np.float64(shares[t]), priors[WIDTH + t]
            by_mean[j] -= share * sums[2 * WIDTH + t] * inverse_sd
            by_sd[j] -= (share * sums[3 * WIDTH + t] + weight) * inverse_sd
            total += weight
        if len(shapes):
            by_shapes[row * ROW] += total
            _add_terms(work, load(shares, 0), by_shapes, row * ROW)
    spacing = (np.float64(nodes[-1]) - np.float64(nodes[0])) / (len(nodes) - 1)
    constant = np.log(spacing) - (0.0 if len(shapes) else LOG_ROOT_TAU)
    value = peaks + kernel.total(values) + constant * kernel.total(weights)
    for k in range(len(shapes)):  # each shape's constant, and what rounding took from the rest
        value += by_shapes[k] * (shapes[k] - rounded[k] if k % ROW else shapes[k])
    return value, by_shapes
