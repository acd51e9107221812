"""The integral over each student's abilities in several subscales.

Subscale k's ability is g + shift_jk + sd_j ratio_k ε_k, for independent standard normal ε_k and a
general ability g with mean_j, sd_j and a shape. Given g the subscales are independent, so

    L_j = ∫ φ(g) Π_k S_jk(g) dg

where `smoothing` gives each S. The arguments are those of `kernel`, with `shifts` as students by
subscales, flattened, and the patterns of `compress_subscales`.
"""

import numpy as np

from irtsae.models.integral import kernel, lanes, smoothing
from irtsae.models.integral.compiling import cached_entry
from irtsae.models.integral.kernel import LOG_ROOT_TAU, SHAPE_RUN, Array, aligned, inner
from irtsae.models.integral.lanes import WIDTH, load, store
from irtsae.models.integral.shape_kernel import ROW
from irtsae.models.integral.smoothing import BY_SMOOTH, LOGS, SLOPES, SLOT, SMOOTH

type Room = tuple[Array, Array, Array, Array, Array, Array]

_SLOTS = 8  # in a pass: enough that a run's stores have settled before it is read at an offset
_TOP, _FLOOR = 1e30, 1e-10  # products start high, to have forty orders of magnitude to fall
_NEGLIGIBLE = 1e-14
# The taps' reach in SDs: the second where the first could miss 1e-5 of a student's likelihood.
_NEAR, _FAR, _UNLIKELY = 6.5, 10.0, 1e-5
SOURCES = (__file__, smoothing.__file__, *kernel.SOURCES)
_entry = cached_entry(*SOURCES)


@inner
def _room(nodes: Array, count: int) -> Room:
    """For one pass: the slots; each one's whole shift and last tap, which is 0 if it has no
    responses; and each student's prior, posterior, and its mass and log-scale."""
    n, size = len(nodes), max(_SLOTS // count, 1)
    work, places = aligned(size * count * SLOT * n, nodes), np.zeros((2, size * count), np.int64)
    priors, density = aligned(4 * size * n, nodes), aligned(size * n, nodes)
    return work, places, priors, density, np.empty((2, size)), smoothing.constants(nodes)


@inner
def _forward(
    room: Room, pattern_logs: Array, nodes: Array, starts: Array, members: Array, means: Array,
    sds: Array, shapes: Array, shape_of: Array, shifts: Array, ratios: Array, first: int, size: int,
) -> None:  # fmt: skip
    """Fill the room for `size` students from `first` on."""
    work, places, priors, density, totals, known = room
    n, count, per_node = len(nodes), len(ratios), 1 / np.float64(nodes[1] - nodes[0])
    for t in range(size):
        j, totals[1, t] = first + t, 0.0
        row = shape_of[j] if len(shapes) else 0
        kernel.write_prior(nodes, means[j], 1 / sds[j], shapes, row, priors, 4 * t * n)
        for u in range(t * count, (t + 1) * count):
            begin, end = starts[first * count + u], starts[first * count + u + 1]
            places[1, u] = end > begin
            if end > begin:
                slot, (whole, part) = (
                    u * SLOT * n,
                    smoothing.split(shifts[first * count + u] * per_node, n),
                )
                totals[1, t] += smoothing.gather(
                    work, slot, n, pattern_logs, members, begin, end, whole
                )
                smoothing.set_weights(work, slot, n, known, part)
                places[0, u] = whole
    for u in range(size * count):
        if places[1, u]:
            smoothing.shift(work, u * SLOT * n, n, places[0, u])
    for reach in (_NEAR, _FAR):
        for t in range(size):
            for k in range(count):
                u = t * count + k
                if places[1, u]:
                    sd = sds[first + t] * ratios[k] * per_node
                    places[1, u] = smoothing.set_taps(work, u * SLOT * n, n, known, sd, reach)
        for u in range(size * count):
            if places[1, u]:
                smoothing.smooth(work, u * SLOT * n, n, places[1, u])
        least = _TOP
        for t in range(size):
            mass = load(pattern_logs, 0)
            for k in range(0, n, WIDTH):
                value = lanes.exp(load(priors, 4 * t * n + k)) * _TOP
                for u in range(t * count, (t + 1) * count):
                    if places[1, u]:
                        value = value * load(work, (u * SLOT + SMOOTH) * n + k)
                        value = lanes.maximum(load(pattern_logs, 0) + _FLOOR, value)
                store(density, t * n + k, value)
                mass = mass + value
            totals[0, t] = lanes.total(mass)
            least = min(least, totals[0, t])
        if least > _UNLIKELY * _TOP:
            break
    for t in range(size):
        for k in range(t * n, (t + 1) * n, WIDTH):
            value = lanes.maximum(load(density, k), _NEGLIGIBLE * totals[0, t])
            store(density, k, value * (1 / totals[0, t]))


@smoothing.borrowing
def _log_likelihood(totals: Array, t: int, sd: float, shapes: Array, row: int) -> float:
    """Less the constants that `kernel.weighted_total` adds."""
    found = lanes.log(totals[0, t] / (_TOP * sd)) + totals[1, t]
    return found + shapes[row * ROW] + LOG_ROOT_TAU if len(shapes) else found


@_entry
def integrate(
    table: Array, nodes: Array, parents: Array, cells: Array, starts: Array, members: Array,
    means: Array, sds: Array, shapes: Array, shape_of: Array, shifts: Array, ratios: Array,
    weights: Array,
) -> tuple[float, Array, Array, Array, Array, Array]:  # fmt: skip
    """The weighted log-likelihood, and its derivatives by the table's logs, shapes, shifts and
    ratios. Then three rows: each student's log-likelihood, and those by their mean and SD."""
    pattern_logs, rounding = kernel.log_probabilities(table, nodes, parents, cells)
    n, count, per_node = len(nodes), len(ratios), 1 / np.float64(nodes[1] - nodes[0])
    room, rounded = _room(nodes, count), shapes.astype(nodes.dtype)
    work, places, priors, density, totals, _ = room
    counts, students = aligned(len(pattern_logs), nodes), np.empty((3, len(means)))
    by_shapes, by_shifts, by_ratios = np.zeros(len(shapes)), np.zeros(len(shifts)), np.zeros(count)
    sums, runs = aligned(len(shapes) * WIDTH, nodes), np.zeros(len(shapes) // ROW, np.int64)
    psi_at, sign = (2 * n, -1.0) if len(shapes) else (n, 1.0)
    for first in range(0, len(means), totals.shape[1]):
        size = min(totals.shape[1], len(means) - first)
        _forward(
            room, pattern_logs, nodes, starts, members, means, sds, rounded, shape_of, shifts,
            ratios, first, size,
        )  # fmt: skip
        for t in range(size):
            j, moment, product = first + t, load(pattern_logs, 0), load(pattern_logs, 0)
            for k in range(0, n, WIDTH):
                own = load(density, t * n + k)
                pulled = own * load(priors, 4 * t * n + psi_at + k)
                moment, product = (
                    moment + pulled,
                    product + pulled * load(priors, (4 * t + 1) * n + k),
                )
                for u in range(t * count, (t + 1) * count):
                    if places[1, u]:
                        at = u * SLOT * n + k
                        store(work, at + BY_SMOOTH * n, own / load(work, at + SMOOTH * n))
            row, per_sd = shape_of[j] if len(shapes) else 0, weights[j] / sds[j]
            students[0, j] = _log_likelihood(totals, t, sds[j], shapes, row)
            students[1, j] = sign * lanes.total(moment) * per_sd
            students[2, j] = (sign * lanes.total(product) - 1) * per_sd
            if len(shapes):
                kernel.add_terms(
                    sums, row * ROW * WIDTH, n, priors, 4 * t * n, density, t * n, weights[j]
                )
                runs[row] += 1
                if runs[row] % SHAPE_RUN == 0:
                    kernel.empty_sums(sums, by_shapes, row)
        for t in range(size):
            j = first + t
            for k in range(count):
                u = t * count + k
                if places[1, u]:
                    by_shift, by_square = smoothing.smooth_back(work, u * SLOT * n, n, places[1, u])
                    by_shifts[j * count + k] = by_shift * weights[j] * per_node
                    by_sd = 2 * by_square * weights[j] * sds[j] * ratios[k] * per_node**2
                    students[2, j] += by_sd * ratios[k]
                    by_ratios[k] += by_sd * sds[j]
        for t in range(size):
            for u in range(t * count, (t + 1) * count):
                if places[1, u]:
                    smoothing.shift_back(work, u * SLOT * n, n, places[0, u])
                    begin, end = starts[first * count + u], starts[first * count + u + 1]
                    at = (u * SLOT + LOGS) * n
                    kernel.add_counts(
                        counts, n, members, begin, end, work, at, weights[first + t], -1.0
                    )
    for row in range(len(runs)):
        kernel.empty_sums(sums, by_shapes, row)
    expected = kernel.counts_by_cell(counts, len(table), nodes, parents, cells)
    value = kernel.weighted_total(students[0], weights, nodes, shapes, by_shapes)
    return (
        value + kernel.dot(expected, rounding),
        expected,
        by_shapes,
        by_shifts,
        by_ratios,
        students,
    )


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
    pattern_logs, _ = kernel.log_probabilities(table, nodes, parents, cells)
    n, count, spacing = len(nodes), len(ratios), np.float64(nodes[1] - nodes[0])
    room, rounded = _room(nodes, count), shapes.astype(nodes.dtype)
    work, places, _, density, totals, _ = room
    logs, masses, by_vector = aligned(n, nodes), aligned(n, nodes), np.empty(n // WIDTH)
    found, residuals = np.empty(len(means)), np.empty((len(means), count))
    covariances = np.empty((0 if len(uniforms) else len(means), count, count))
    for first in range(0, len(means), totals.shape[1]):
        size = min(totals.shape[1], len(means) - first)
        _forward(
            room, pattern_logs, nodes, starts, members, means, sds, rounded, shape_of, shifts,
            ratios, first, size,
        )  # fmt: skip
        for t in range(size):
            j, own = first + t, density[t * n : (t + 1) * n]
            row = shape_of[j] if len(shapes) else 0
            found[j] = _log_likelihood(totals, t, sds[j], shapes, row)
            if not len(uniforms):
                _moments(
                    work, places[1], t * count, own, nodes, means[j], sds[j], ratios, residuals[j],
                    covariances[j],
                )  # fmt: skip
                continue
            for k in range(n):
                logs[k] = lanes.log(np.float64(own[k]))
            general = kernel.quantile(logs, own, nodes, uniforms[j, count], masses, by_vector)
            node = min(max(round((general - nodes[0]) / spacing), 0), n - 1)
            for k in range(count):
                u = t * count + k
                steps = smoothing.conditional_quantile(
                    work, u * SLOT * n, n, places[1, u], node, uniforms[j, k]
                )
                residuals[j, k] = general - means[j] + spacing * steps
    return found + np.log(spacing) - LOG_ROOT_TAU, residuals, covariances


@inner
def _moments(
    work: Array, radii: Array, first: int, density: Array, nodes: Array, mean: float, sd: float,
    ratios: Array, residuals: Array, covariances: Array,
) -> None:  # fmt: skip
    """Of one student, whose slots start at `first`. Given g, the subscales are independent."""
    n, spacing, zero = len(nodes), nodes[1] - nodes[0], load(nodes, 0) * 0.0
    for k in range(len(ratios)):
        slot, radius, moment, inside = (first + k) * SLOT * n, radii[first + k], zero, zero
        if radius:
            smoothing.conditional_moments(work, slot, n, radius)
        for at in range(0, n, WIDTH):
            own = load(nodes, at) - mean
            if radius:
                own = own + load(work, slot + SLOPES * n + at) * spacing
                inside = inside + load(density, at) * load(work, slot + LOGS * n + at)
            store(work, slot + SLOPES * n + at, own)
            moment = moment + load(density, at) * own
        residuals[k] = lanes.total(moment)
        for other in range(k + 1):
            product = zero
            for at in range(0, n, WIDTH):
                own = load(work, slot + SLOPES * n + at) - residuals[k]
                theirs = load(work, ((first + other) * SLOT + SLOPES) * n + at) - residuals[other]
                product = product + load(density, at) * own * theirs
            covariances[k, other] = covariances[other, k] = lanes.total(product)
        covariances[k, k] += lanes.total(inside) * spacing**2 if radius else (sd * ratios[k]) ** 2
