"""The forward pass of `subscale_kernel` over sixteen students, one in each lane."""

from typing import NamedTuple

import numpy as np

from irtsae.models.integral import lanes, smoothing
from irtsae.models.integral.kernel import LOG_ROOT_TAU, Array, aligned, inner, log_posterior
from irtsae.models.integral.lanes import WIDTH, Lanes, store
from irtsae.models.integral.shape_kernel import ROW, log_shape
from irtsae.models.integral.smoothing import BELOW, POINTS, at, borrowing, put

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
