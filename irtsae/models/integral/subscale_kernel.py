"""The integral over each student's abilities in several subscales.

Subscale k's ability is g + shift_jk + sd_j ratio_k ε_k, for independent standard normal ε_k and a
general ability g with mean_j, sd_j and a shape. Given g the subscales are independent, so

    L_j = ∫ φ(g) Π_k S_jk(g) dg

where `smoothing` gives each S. The arguments are those of `kernel`, with `shifts` as students by
subscales, flattened, and the patterns of `compress_subscales`.
"""

from typing import NamedTuple

import numpy as np

from irtsae.models.integral import kernel, lanes, smoothing
from irtsae.models.integral.compiling import cached_entry
from irtsae.models.integral.kernel import LOG_ROOT_TAU, Array, aligned, inner, log_posterior
from irtsae.models.integral.lanes import WIDTH, Lanes, store
from irtsae.models.integral.shape_kernel import ROW, log_shape
from irtsae.models.integral.smoothing import BELOW, POINTS, at, borrowing, put

SOURCES = (__file__, smoothing.__file__, *kernel.SOURCES)
_entry = cached_entry(*SOURCES)

# The runs of each subscale, each as long as the grid: l, with one of zeros on either side; d log l;
# S; the taps and their derivatives; the interpolation's weights; and `GIVEN`.
SHIFTED, SLOPES, SMOOTH, TAPS, TAP_SLOPES, WEIGHTS, GIVEN = 1, 3, 4, 5, 6, 7, 8
# In that last run: 1 for a student with a response, the shift's fraction, and ω².
ANSWERED, _FRACTION, VARIANCE = range(3)
# The runs that all share: the general ability's posterior, x, −ψ and u; and the derivatives by one
# subscale's S and its posterior, with zeros around each.
DENSITY, X, PULL, BOUNDED, BY_SMOOTH, POSTERIOR = 0, 1, 2, 3, 5, 7
_SHARED_RUNS = 9
# Of `Workspace.students`, whose last rows are the students' shapes.
_MEAN, _INVERSE_SD, _MASS, _PEAK, _ZERO, _SHAPE = range(6)

_TOP, _FLOOR = 1e30, 1e-10  # products start high, to have forty orders of magnitude to fall
_NEGLIGIBLE = 1e-14
# The taps' reach in SDs: the second where the first could miss 1e-4 of a student's likelihood.
_NEAR, _FAR, _UNLIKELY = 6.0, 10.0, 2e-5


class Workspace(NamedTuple):
    """`specific` is subscales by runs and `shared` is runs. `rows` holds the students' logs in one
    subscale as they are gathered, and `logs` the same as a run. `wholes` is subscales by lanes, and
    `radii` is 0 for a subscale in which none of the sixteen answered."""

    specific: Array
    shared: Array
    rows: Array
    logs: Array
    students: Array
    peaks: Array
    wholes: Array
    radii: Array


class Inputs(NamedTuple):
    pattern_logs: Array
    nodes: Array
    starts: Array
    members: Array
    means: Array
    sds: Array
    shapes: Array
    shape_of: Array
    shifts: Array
    ratios: Array


@inner
def new_workspace(nodes: Array, count: int) -> Workspace:
    run = len(nodes) * WIDTH
    return Workspace(
        aligned(count * (GIVEN + 1) * run, nodes).reshape((count, GIVEN + 1, run)),
        aligned(_SHARED_RUNS * run, nodes).reshape((_SHARED_RUNS, run)),
        aligned(4 * run, nodes).reshape((WIDTH, 4 * len(nodes))),
        aligned(run + POINTS * WIDTH, nodes),
        aligned((_SHAPE + ROW) * WIDTH, nodes).reshape((_SHAPE + ROW, WIDTH)),
        np.empty(WIDTH), np.zeros((count, WIDTH), np.int64), np.zeros(count, np.int64),
    )  # fmt: skip


@borrowing
def zeros(work: Workspace) -> Lanes:
    return at(work.students[_ZERO], 0)


@borrowing
def forward(work: Workspace, given: Inputs, first: int) -> None:
    """Fill `work` for the students from `first` on. Lanes past the last student repeat them."""
    n, count, zero, density = len(given.nodes), len(given.ratios), zeros(work), work.shared[DENSITY]
    work.peaks[:] = 0
    for k in range(count):
        _shifted_likelihoods(work, given, first, k)
    for reach in (_NEAR, _FAR):
        _priors(work, given, first)
        for k in range(count):
            if not work.radii[k]:
                continue
            specific = work.specific[k]
            variance, answered = at(specific[GIVEN], VARIANCE), at(specific[GIVEN], ANSWERED)
            wanted = reach * np.sqrt(lanes.largest(variance))
            work.radii[k] = radius = int(wanted) + 1 if wanted < n - 1 else n - 1
            smoothing.set_taps(variance, zero, radius, specific[TAPS], specific[TAP_SLOPES])
            smoothing.smooth(specific[SHIFTED], specific[TAPS], radius, n, specific[SMOOTH])
            for node in range(n):
                value = at(specific[SMOOTH], node) * answered + (zero + 1.0 - answered)
                put(density, node, lanes.maximum(zero + _FLOOR, at(density, node) * value))
        mass = zero
        for node in range(n):
            mass = mass + at(density, node)
        if -lanes.largest(zero - mass) > _UNLIKELY * _TOP:
            break
    put(work.students[_MASS], 0, mass)
    least, share = mass * _NEGLIGIBLE, (zero + 1.0) / mass
    for node in range(n):
        put(density, node, lanes.maximum(at(density, node), least) * share)


@borrowing
def log_likelihood(work: Workspace, given: Inputs, first: int, lane: int) -> float:
    """Less the constants that `kernel.weighted_total` adds."""
    j = first + lane
    log_p = lanes.log(work.students[_MASS, lane] / (_TOP * given.sds[j])) + work.peaks[lane]
    if len(given.shapes):
        return log_p + given.shapes[given.shape_of[j] * ROW] + LOG_ROOT_TAU
    return log_p


@borrowing
def _shifted_likelihoods(work: Workspace, given: Inputs, first: int, k: int) -> None:
    """Gather each student's logs, and turn them into lanes. Beyond the grid its ends repeat."""
    n, count, zero, specific = len(given.nodes), len(given.ratios), zeros(work), work.specific[k]
    per_node, logs, stated = (
        1 / np.float64(given.nodes[1] - given.nodes[0]),
        work.logs,
        specific[GIVEN],
    )
    work.radii[k] = 0
    for lane in range(WIDTH):
        j, row = min(first + lane, len(given.means) - 1), work.rows[lane]
        begin, end = given.starts[j * count + k], given.starts[j * count + k + 1]
        by, most = given.shifts[j * count + k] * per_node, n - POINTS
        held = (
            min(max(by, -most), most) if by == by else 0.0
        )  # one that leaves the grid stops there
        work.wholes[k, lane] = whole = int(np.floor(held))
        work.radii[k] |= end > begin
        stated[ANSWERED * WIDTH + lane] = end > begin
        stated[_FRACTION * WIDTH + lane] = by - by + held - whole
        stated[VARIANCE * WIDTH + lane] = (given.sds[j] * given.ratios[k] * per_node) ** 2
        peak = log_posterior(given.pattern_logs, n, given.members, begin, end, row, 3 * n, row, n)
        work.peaks[lane] += peak
        work.students[_PEAK, lane] = peak
        for place in range(0, abs(whole) + POINTS - BELOW, WIDTH):
            store(row, n - place - WIDTH, zero + row[np.uint64(n)])
            store(row, 2 * n + place, zero + row[np.uint64(2 * n - 1)])
    if not work.radii[k]:
        return
    for lane in range(WIDTH):
        row, start = work.rows[lane], np.uint64(n + work.wholes[k, lane] - BELOW)
        for node in range(np.uint64(n + POINTS - 1)):
            logs[node * np.uint64(WIDTH) + np.uint64(lane)] = row[start + node]
    peak = at(work.students[_PEAK], 0)
    for node in range(n + POINTS - 1):
        put(logs, node, at(logs, node) - peak)
    smoothing.set_weights(at(stated, _FRACTION), zero, specific[WEIGHTS])
    smoothing.shift(logs, specific[WEIGHTS], zero, n, specific[SHIFTED], specific[SLOPES])


@borrowing
def _priors(work: Workspace, given: Inputs, first: int) -> None:
    """Start the density with the prior's, less its constant."""
    students, shared, shaped = work.students, work.shared, len(given.shapes) > 0
    for lane in range(WIDTH):
        j = min(first + lane, len(given.means) - 1)
        students[_MEAN, lane], students[_INVERSE_SD, lane] = -given.means[j], 1 / given.sds[j]
        for m in range(ROW if shaped else 0):
            students[_SHAPE + m, lane] = given.shapes[given.shape_of[j] * ROW + m]
    minus_mean, inverse_sd, rows = (
        at(students[_MEAN], 0),
        at(students[_INVERSE_SD], 0),
        students[_SHAPE],
    )
    row = at(rows, 0), at(rows, 1), at(rows, 2), at(rows, 3), at(rows, 4), at(rows, 5), at(rows, 6)
    for node in range(len(given.nodes)):
        x = (minus_mean + given.nodes[node]) * inverse_sd
        if shaped:
            logs, derivative, u = log_shape(x, row, 0)
            put(shared[BOUNDED], node, u)
        else:
            logs, derivative = x * x * -0.5, x * -1.0
        put(shared[DENSITY], node, logs)
        put(shared[X], node, x)
        put(shared[PULL], node, derivative)
    for node in range(len(given.nodes)):
        put(shared[DENSITY], node, lanes.exp(at(shared[DENSITY], node)) * _TOP)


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
