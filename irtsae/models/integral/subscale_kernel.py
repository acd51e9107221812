"""The integral over each student's abilities in several subscales.

Subscale k's ability is g + shift_jk + sd_j ratio_k ε_k, for independent standard normal ε_k and a
general ability g with mean_j, sd_j and a shape. Given g the subscales are independent, so

    L_j = ∫ φ(g) Π_k S_jk(g) dg

where `smoothing` gives each S. The arguments are those of `kernel`, with `shifts` as students by
subscales, flattened, and the patterns of `compress_subscales`.
"""

import numpy as np

from irtsae.models.integral import kernel, lanes, smoothing, subscale_pass
from irtsae.models.integral.compiling import cached_entry
from irtsae.models.integral.kernel import LOG_ROOT_TAU, Array, aligned
from irtsae.models.integral.lanes import WIDTH
from irtsae.models.integral.shape_kernel import ROW
from irtsae.models.integral.smoothing import BELOW, POINTS, at, borrowing, put
from irtsae.models.integral.subscale_pass import (
    ANSWERED,
    BOUNDED,
    BY_SMOOTH,
    DENSITY,
    GIVEN,
    POSTERIOR,
    PULL,
    SHIFTED,
    SLOPES,
    SMOOTH,
    TAP_SLOPES,
    TAPS,
    VARIANCE,
    WEIGHTS,
    Inputs,
    Workspace,
    X,
    forward,
    log_likelihood,
    new_workspace,
    zeros,
)  # fmt: skip

SOURCES = (__file__, subscale_pass.__file__, smoothing.__file__, *kernel.SOURCES)
_entry = cached_entry(*SOURCES)


@borrowing
def _general_sums(work: Workspace, n: int, shaped: bool, sums: Array) -> None:
    """The posterior means of −ψ and −ψ x, and then of a shape's terms but the constant."""
    shared, zero = work.shared, zeros(work)
    moment = product = s1 = s2 = s3 = s4 = s5 = s6 = zero
    for node in range(n):
        pulled = at(shared[DENSITY], node) * at(shared[PULL], node)
        moment, product = moment + pulled, product + pulled * at(shared[X], node)
    for node in range(n if shaped else 0):
        p, x, u = at(shared[DENSITY], node), at(shared[X], node), at(shared[BOUNDED], node)
        px, square = p * x, u * u
        p2 = p * square
        s1, s2, s3 = s1 + px, s2 + px * x, s3 + p * u
        s4, s5, s6 = s4 + p2, s5 + p2 * u, s6 + p2 * square
    for m, summed in enumerate((moment, product, s1, s2, s3, s4, s5, s6)):
        put(sums, m, summed)


@borrowing
def _backward(work: Workspace, k: int, n: int, sums: Array) -> None:
    """The derivatives of one subscale: by its logs, in their place; and by the shift and ω²."""
    specific, by_smooth, posterior = (
        work.specific[k],
        work.shared[BY_SMOOTH],
        work.shared[POSTERIOR],
    )
    for node in range(n):
        put(by_smooth, node, at(work.shared[DENSITY], node) / at(specific[SMOOTH], node))
    by_shift, taps, tap_slopes = zeros(work), specific[TAPS], specific[TAP_SLOPES]
    by_variance = smoothing.smooth_back(
        by_smooth, specific[SHIFTED], taps, tap_slopes, work.radii[k], n, posterior
    )
    for node in range(n):
        by_shift = by_shift + at(posterior, node) * at(specific[SLOPES], node)
    smoothing.shift_back(posterior, specific[WEIGHTS], zeros(work), n, work.logs)
    put(sums, 0, by_shift)
    put(sums, 1, by_variance)


@borrowing
def _to_row(work: Workspace, lane: int, whole: int, n: int) -> None:
    """From a lane of the logs' derivatives to the student's row. What was read beyond an end of the
    grid was the end's own value."""
    row, start, size = work.rows[lane], n + whole - BELOW, n + POINTS - 1
    for node in range(n // WIDTH, 2 * n // WIDTH):
        put(row, node, zeros(work))
    for node in range(np.uint64(size)):
        row[np.uint64(start) + node] = work.logs[node * np.uint64(WIDTH) + np.uint64(lane)]
    for end, low, high in ((n, start, n), (2 * n - 1, 2 * n, start + size)):
        beyond = row[np.uint64(end)]
        for place in range(low, high):
            beyond += row[np.uint64(place)]
        row[np.uint64(end)] = beyond


@_entry
def integrate(
    table: Array, nodes: Array, parents: Array, cells: Array, starts: Array, members: Array,
    means: Array, sds: Array, shapes: Array, shape_of: Array, shifts: Array, ratios: Array,
    weights: Array,
) -> tuple[float, Array, Array, Array, Array, Array]:  # fmt: skip
    """The weighted log-likelihood, and its derivatives by the table's logs, shapes, shifts and
    ratios. Then three rows: each student's log-likelihood, and those by their mean and SD."""
    logs, rounding = kernel.log_probabilities(table, nodes, parents, cells)
    given = Inputs(logs, nodes, starts, members, means, sds, shapes, shape_of, shifts, ratios)
    n, count, per_node = len(nodes), len(ratios), 1 / np.float64(nodes[1] - nodes[0])
    work, sums = new_workspace(nodes, count), aligned((ROW + 1) * WIDTH, nodes)
    counts, students = aligned(len(logs), nodes), np.empty((3, len(means)))
    by_shapes, by_shifts, by_ratios = np.zeros(len(shapes)), np.zeros(len(shifts)), np.zeros(count)
    for first in range(0, len(means), WIDTH):
        forward(work, given, first)
        _general_sums(work, n, len(shapes) > 0, sums)
        size = min(WIDTH, len(means) - first)
        for lane in range(size):
            j = first + lane
            students[0, j] = log_likelihood(work, given, first, lane)
            students[1, j] = -sums[lane] * weights[j] / sds[j]
            students[2, j] = -(sums[WIDTH + lane] + 1) * weights[j] / sds[j]
            for m in range(ROW if len(shapes) else 0):
                term = sums[(m + 1) * WIDTH + lane] if m else 1.0
                by_shapes[shape_of[j] * ROW + m] += weights[j] * term
        for k in range(count):
            if not work.radii[k]:
                continue
            _backward(work, k, n, sums)
            for lane in range(size):
                _to_row(work, lane, work.wholes[k, lane], n)
            for lane in range(size):
                j, u = first + lane, (first + lane) * count + k
                if starts[u + 1] > starts[u]:
                    by_shifts[u] = sums[lane] * weights[j] * per_node
                    by_sd = 2 * sums[WIDTH + lane] * weights[j] * sds[j] * ratios[k] * per_node**2
                    students[2, j] += by_sd * ratios[k]
                    by_ratios[k] += by_sd * sds[j]
                    _add_counts(
                        counts, n, members, starts[u], starts[u + 1], work, lane, weights[j]
                    )
    expected = kernel.counts_by_cell(counts, len(table), nodes, parents, cells)
    value = kernel.weighted_total(students[0], weights, nodes, shapes, by_shapes)
    value += kernel.dot(expected, rounding)
    return value, expected, by_shapes, by_shifts, by_ratios, students


@borrowing
def _add_counts(
    counts: Array, n: int, members: Array, first: int, last: int, work: Workspace, lane: int,
    weight: float,
) -> None:  # fmt: skip
    kernel.add_counts(counts, n, members, first, last, work.rows[lane], n, weight, -1.0)


@_entry
def posteriors(
    table: Array, nodes: Array, parents: Array, cells: Array, starts: Array, members: Array,
    means: Array, sds: Array, shapes: Array, shape_of: Array, shifts: Array, ratios: Array,
    uniforms: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Each student's log-likelihood, and the posterior means and covariances of their abilities'
    residuals from the prior means.

    Given `uniforms`, as students by one more than the subscales, the residuals are a draw instead,
    and there are no covariances. A subscale with no responses then lacks its own part, ω ε.
    """
    logs, _ = kernel.log_probabilities(table, nodes, parents, cells)
    given = Inputs(logs, nodes, starts, members, means, sds, shapes, shape_of, shifts, ratios)
    n, count, spacing = len(nodes), len(ratios), np.float64(nodes[1] - nodes[0])
    work, sums = new_workspace(nodes, count), aligned(count * (count + 1) * WIDTH, nodes)
    buffer, by_vector = aligned(3 * n, nodes).reshape((3, n)), np.empty(n // WIDTH)
    log_p, residuals = np.empty(len(means)), np.empty((len(means), count))
    covariances = np.empty((0 if len(uniforms) else len(means), count, count))
    for first in range(0, len(means), WIDTH):
        forward(work, given, first)
        if not len(uniforms):
            _moments(work, n, sums)
        for lane in range(min(WIDTH, len(means) - first)):
            j = first + lane
            log_p[j] = log_likelihood(work, given, first, lane)
            if len(uniforms):
                _draw(work, nodes, lane, uniforms[j], buffer, by_vector, residuals[j])
            for k in range(count):
                if len(uniforms):
                    residuals[j, k] -= means[j]
                    continue
                residuals[j, k] = nodes[0] + spacing * sums[k * WIDTH + lane] - means[j]
                for other in range(k + 1):
                    value = spacing**2 * sums[((k + 1) * count + other) * WIDTH + lane]
                    covariances[j, k, other] = covariances[j, other, k] = value
    return log_p + np.log(spacing) - LOG_ROOT_TAU, residuals, covariances


@borrowing
def _moments(work: Workspace, n: int, sums: Array) -> None:
    """In nodes from the first: the subscales' means, then the lower half of their covariances.

    Given g they are independent. Their means given g take the place of the slopes.
    """
    count, zero, density = len(work.radii), zeros(work), work.shared[DENSITY]
    for k in range(count):
        specific, mean, inside = work.specific[k], zero, zero
        answered = at(specific[GIVEN], ANSWERED)
        for node in range(n):
            moved = variance = zero
            if work.radii[k]:
                moved, variance = smoothing.conditional_moments(
                    specific[SHIFTED], specific[TAPS], work.radii[k], node
                )
            put(specific[SLOPES], node, moved * answered + node)
            mean = mean + at(density, node) * at(specific[SLOPES], node)
            inside = inside + at(density, node) * variance
        inside = inside * answered + at(specific[GIVEN], VARIANCE) * (zero + 1.0 - answered)
        put(sums, k, mean)
        for node in range(n):
            put(specific[SLOPES], node, at(specific[SLOPES], node) - mean)
        for other in range(k + 1):
            product = inside if other == k else zero
            for node in range(n):
                both = at(specific[SLOPES], node) * at(work.specific[other, SLOPES], node)
                product = product + at(density, node) * both
            put(sums, (k + 1) * count + other, product)


@borrowing
def _draw(
    work: Workspace,
    nodes: Array,
    lane: int,
    uniforms: Array,
    buffer: Array,
    by_vector: Array,
    out: Array,
) -> None:
    """One student's g + ω ε in each subscale. The last uniform is for g."""
    n, spacing = len(nodes), np.float64(nodes[1] - nodes[0])
    for node in range(n):
        buffer[1, node] = work.shared[DENSITY, node * WIDTH + lane]
    for node in range(n):
        buffer[0, node] = lanes.log(np.float64(buffer[1, node]))
    general = kernel.quantile(buffer[0], buffer[1], nodes, uniforms[-1], buffer[2], by_vector)
    node = min(max(round((general - nodes[0]) / spacing), 0), n - 1)
    for k in range(len(out)):
        specific, out[k] = work.specific[k], general
        if specific[GIVEN, ANSWERED * WIDTH + lane]:
            out[k] += spacing * smoothing.conditional_quantile(
                specific[SHIFTED], node, specific[TAPS], work.radii[k], lane, uniforms[k]
            )
