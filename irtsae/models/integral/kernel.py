"""The integral over each student's ability, with all its derivatives in one pass.

For student j the kernel sums the prior density, of mean_j, sd_j and a shape, times the product of
the response probabilities over an even grid. It works in logarithms, so no test is too long for it.

In single precision the cells' logarithms are first rounded to multiples of 2^-14. Sums of such
numbers are exact, and what the rounding took is put back through the expected counts, so the
log-likelihood keeps about seven digits per student however many items there are.
docs/computation.md gives the formulas, in the names used here.
"""

import numba
import numpy as np

from irtsae.models.integral import lanes, shape_kernel, shape_solver
from irtsae.models.integral.compiling import FLAGS, cached_entry
from irtsae.models.integral.lanes import WIDTH, load, store
from irtsae.models.integral.shape_kernel import ROW, log_shape

Array = np.ndarray
_TILE = 32  # students per pass: independent work for the processor to overlap
_THREE = 3 * WIDTH  # the usual grid; one walk over a student's patterns serves three vectors
_MANY_PATTERNS = 14
TINY = 1e-300
_BELOW_ONE = 1 - 2.0**-53
SHAPE_RUN = 32  # students whose sums for one shape are kept in the working precision
LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
# Of all the code that is compiled into these functions.
SOURCES = (__file__, lanes.__file__, shape_kernel.__file__, shape_solver.__file__)
inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **FLAGS)
_entry = cached_entry(*SOURCES)


@inner
def aligned(size: int, like: Array) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(size + WIDTH, like.dtype)
    skip = (-np.int64(room.ctypes.data) & 63) // like.itemsize
    return room[skip : skip + size]


@inner
def log_probabilities(
    table: Array, nodes: Array, parents: Array, cells: Array
) -> tuple[Array, Array]:
    """Each pattern's log-probability at each node, and what rounding took from each cell."""
    n_nodes = len(nodes)
    per_unit = 2.0**14 if nodes.itemsize == 4 else 2.0**60
    logs, rounding = aligned(len(table), nodes), np.empty(len(table))
    for k in range(len(table)):
        exact = lanes.log(table[k] + TINY)
        rounded = np.rint(exact * per_unit) * (1 / per_unit)
        logs[k], rounding[k] = rounded, exact - rounded
    pattern_logs = aligned(len(parents) * n_nodes, nodes)
    for pattern in range(1, len(parents)):
        parent, cell = parents[pattern] * n_nodes, cells[pattern] * n_nodes
        for k in range(0, n_nodes, WIDTH):
            summed = load(pattern_logs, parent + k) + load(logs, cell + k)
            store(pattern_logs, pattern * n_nodes + k, summed)
    return pattern_logs, rounding


@numba.njit(inline="always")
def write_prior(
    nodes: Array, mean: float, inverse_sd: float, shapes: Array, row: int,
    out: Array, at: int,
) -> None:  # fmt: skip
    """Write four runs to `out[at:]`: log f(x) less its constant, x = (θ − mean) / sd, −ψ and u.

    ψ is −d log f / dx. For the normal it is x, and only the first two runs are written.
    """
    n_nodes = len(nodes)
    for k in range(0, n_nodes, WIDTH):
        x = (load(nodes, k) - mean) * inverse_sd
        store(out, at + n_nodes + k, x)
        if len(shapes):
            logs, derivative, u = log_shape(x, shapes, row * ROW)
            store(out, at + k, logs)
            store(out, at + 2 * n_nodes + k, derivative)
            store(out, at + 3 * n_nodes + k, u)
        else:
            store(out, at + k, x * x * -0.5)


@numba.njit(inline="always")
def log_posterior(
    pattern_logs: Array, n_nodes: int, members: Array, first: int, last: int,
    priors: Array, prior: int, out: Array, at: int,
) -> float:  # fmt: skip
    """Write one student's unnormalised log-posterior to `out[at:]`; return its maximum."""
    zero = load(pattern_logs, 0)
    peak, in_threes = zero - 1e30, n_nodes - n_nodes % _THREE
    for k in range(0, in_threes, _THREE):
        low = middle = high = zero
        for m in range(first, last):
            place = members[np.uint64(m)] * n_nodes + k
            low = low + load(pattern_logs, place)
            middle = middle + load(pattern_logs, place + WIDTH)
            high = high + load(pattern_logs, place + 2 * WIDTH)
        low = low + load(priors, prior + k)
        middle = middle + load(priors, prior + k + WIDTH)
        high = high + load(priors, prior + k + 2 * WIDTH)
        store(out, at + k, low)
        store(out, at + k + WIDTH, middle)
        store(out, at + k + 2 * WIDTH, high)
        peak = lanes.maximum(lanes.maximum(peak, low), lanes.maximum(middle, high))
    for k in range(in_threes, n_nodes, WIDTH):
        logs = zero
        for m in range(first, last):
            logs = logs + load(pattern_logs, members[np.uint64(m)] * n_nodes + k)
        logs = logs + load(priors, prior + k)
        store(out, at + k, logs)
        peak = lanes.maximum(peak, logs)
    return lanes.largest(peak)


@numba.njit(inline="always")
def add_terms(
    sums: Array, at: int, n_nodes: int, priors: Array, prior: int, density: Array, start: int,
    weight: float,
) -> None:  # fmt: skip
    """Add to `sums[at:]`, by lane, the weighted posterior means of a shape's terms."""
    s0, s1, s2 = load(sums, at), load(sums, at + WIDTH), load(sums, at + 2 * WIDTH)
    s3, s4 = load(sums, at + 3 * WIDTH), load(sums, at + 4 * WIDTH)
    s5, s6 = load(sums, at + 5 * WIDTH), load(sums, at + 6 * WIDTH)
    for k in range(0, n_nodes, WIDTH):
        p = load(density, start + k) * weight
        x, u = load(priors, prior + n_nodes + k), load(priors, prior + 3 * n_nodes + k)
        px, square = p * x, u * u
        p2 = p * square
        s0, s1, s2, s3 = s0 + p, s1 + px, s2 + px * x, s3 + p * u
        s4, s5, s6 = s4 + p2, s5 + p2 * u, s6 + p2 * square
    for m, summed in enumerate((s0, s1, s2, s3, s4, s5, s6)):
        store(sums, at + m * WIDTH, summed)


@numba.njit(inline="always")
def empty_sums(sums: Array, by_shapes: Array, row: int) -> None:
    for m in range(row * ROW, (row + 1) * ROW):
        summed = load(sums, m * WIDTH)
        by_shapes[m] += lanes.total(summed)
        store(sums, m * WIDTH, summed * 0.0)


@numba.njit(inline="always")
def add_counts(
    counts: Array, n_nodes: int, members: Array, first: int, last: int,
    density: Array, at: int, weight: float, negligible: float,
) -> None:  # fmt: skip
    """Add one student's weighted posterior, `density[at:]`, to each of their patterns."""
    # Looking for negligible nodes pays only where it saves many additions.
    in_threes = n_nodes - n_nodes % _THREE if last - first < _MANY_PATTERNS else 0
    for k in range(0, in_threes, _THREE):
        low = load(density, at + k) * weight
        middle = load(density, at + k + WIDTH) * weight
        high = load(density, at + k + 2 * WIDTH) * weight
        for m in range(first, last):
            place = members[np.uint64(m)] * n_nodes + k
            store(counts, place, load(counts, place) + low)
            store(counts, place + WIDTH, load(counts, place + WIDTH) + middle)
            store(counts, place + 2 * WIDTH, load(counts, place + 2 * WIDTH) + high)
    for k in range(in_threes, n_nodes, WIDTH):
        part = load(density, at + k)
        if last - first < _MANY_PATTERNS or lanes.largest(part) > negligible:
            part = part * weight
            for m in range(first, last):
                place = members[np.uint64(m)] * n_nodes + k
                store(counts, place, load(counts, place) + part)


@inner
def _integrate_students(
    pattern_logs: Array, nodes: Array, starts: Array, members: Array, means: Array, sds: Array,
    shapes: Array, shape_of: Array, weights: Array, slopes: bool, counts: Array, students: Array,
) -> Array:  # fmt: skip
    """Fill in `students`, and the patterns' `counts` by node unless that is empty. Return the
    derivatives by `shapes`.

    Neighbours with the same prior, as in an area without covariates, share one copy of it.
    """
    n_nodes, shaped = len(nodes), len(shapes) > 0
    negligible = 1e-8 if nodes.itemsize == 4 else 1e-18
    work = aligned(_TILE * n_nodes, nodes)
    priors, prior_of = aligned(4 * _TILE * n_nodes, nodes), np.empty(_TILE, np.int64)
    peaks, masses, inverse_sds = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE, nodes.dtype)
    rounded, by_shapes = shapes.astype(nodes.dtype), np.zeros(len(shapes))
    sums, runs = aligned(len(shapes) * WIDTH, nodes), np.zeros(len(shapes) // ROW, np.int64)
    psi_at, sign = (2 * n_nodes, -1.0) if shaped and slopes else (n_nodes, 1.0)
    for tile in range(0, len(means), _TILE):
        size = min(_TILE, len(means) - tile)
        for t in range(size):
            inverse_sds[t] = 1 / sds[np.uint64(tile + t)]
        prior, mean, sd, row = -4 * n_nodes, np.nan, np.nan, 0
        for t in range(size):
            j = np.uint64(tile + t)
            its_shape = shape_of[j] if shaped else 0
            if not (means[j] == mean and sds[j] == sd and its_shape == row):
                prior, mean, sd, row = prior + 4 * n_nodes, means[j], sds[j], its_shape
                write_prior(nodes, mean, inverse_sds[t], rounded, row, priors, prior)
            prior_of[t] = prior
        for t in range(size):
            j = np.uint64(tile + t)
            first, last = starts[j], starts[j + np.uint64(1)]
            peaks[t] = log_posterior(
                pattern_logs, n_nodes, members, first, last, priors, prior_of[t], work, t * n_nodes
            )
        for t in range(size):
            j = np.uint64(tile + t)
            mass = moment = product = load(pattern_logs, 0)
            for k in range(0, n_nodes, WIDTH):
                density = lanes.exp(load(work, t * n_nodes + k) - peaks[t])
                store(work, t * n_nodes + k, density)
                pulled = density * load(priors, prior_of[t] + psi_at + k)
                mass, moment = mass + density, moment + pulled
                product = product + pulled * load(priors, prior_of[t] + n_nodes + k)
            masses[t] = lanes.total(mass)
            students[1, j], students[2, j] = lanes.total(moment), lanes.total(product)
        for t in range(size):
            j = np.uint64(tile + t)
            share = 1 / masses[t]
            students[0, j] = lanes.log(masses[t] * inverse_sds[t]) + peaks[t]
            students[1, j] *= sign * share
            students[2, j] *= sign * share
            masses[t] = share * weights[j]
        for t in range(size if len(counts) else 0):
            j = np.uint64(tile + t)
            first, last = starts[j], starts[j + np.uint64(1)]
            add_counts(
                counts, n_nodes, members, first, last, work, t * n_nodes, masses[t], negligible
            )
        for t in range(size if shaped else 0):
            j = np.uint64(tile + t)
            row = shape_of[j]
            students[0, j] += shapes[row * ROW] + LOG_ROOT_TAU
            if not len(counts):
                continue
            add_terms(
                sums, row * ROW * WIDTH, n_nodes, priors, prior_of[t], work, t * n_nodes, masses[t]
            )
            runs[row] += 1
            if runs[row] % SHAPE_RUN == 0:
                empty_sums(sums, by_shapes, row)
    for row in range(len(runs)):
        empty_sums(sums, by_shapes, row)
    return by_shapes


@inner
def counts_by_cell(counts: Array, size: int, nodes: Array, parents: Array, cells: Array) -> Array:
    """Pass the patterns' counts down to their cells."""
    n_nodes = len(nodes)
    by_cell = aligned(size, nodes)
    for pattern in range(len(parents) - 1, 0, -1):
        parent, cell = parents[pattern] * n_nodes, cells[pattern] * n_nodes
        for k in range(0, n_nodes, WIDTH):
            count = load(counts, pattern * n_nodes + k)
            store(counts, parent + k, load(counts, parent + k) + count)
            store(by_cell, cell + k, load(by_cell, cell + k) + count)
    expected = np.empty(size)
    for k in range(size):
        expected[k] = by_cell[k]
    return expected


@inner
def total(values: Array) -> float:
    """Of contiguous doubles, as is `dot`."""
    whole, result = len(values) // WIDTH * WIDTH, 0.0
    if whole:
        sums = load(values, 0)
        for k in range(WIDTH, whole, WIDTH):
            sums = sums + load(values, k)
        result = lanes.total(sums)
    for k in range(whole, len(values)):
        result += values[k]
    return result


@inner
def dot(left: Array, right: Array) -> float:
    whole, result = len(left) // WIDTH * WIDTH, 0.0
    if whole:
        sums = load(left, 0) * load(right, 0)
        for k in range(WIDTH, whole, WIDTH):
            sums = sums + load(left, k) * load(right, k)
        result = lanes.total(sums)
    for k in range(whole, len(left)):
        result += left[k] * right[k]
    return result


@inner
def weighted_total(
    logs: Array, weights: Array, nodes: Array, shapes: Array, by_shapes: Array
) -> float:
    """Add the constants to the students' `logs`. Their sum gets back what rounding a shape took."""
    spacing = (np.float64(nodes[-1]) - np.float64(nodes[0])) / (len(nodes) - 1)
    constant = np.log(spacing) - LOG_ROOT_TAU
    for j in range(len(logs)):
        logs[j] += constant
    value, rounded = dot(logs, np.ascontiguousarray(weights)), shapes.astype(nodes.dtype)
    for k in range(len(shapes)):
        value += by_shapes[k] * (shapes[k] - rounded[k]) if k % ROW else 0.0
    return value


@inner
def to_derivatives(by_mean: Array, by_sd: Array, sds: Array, weights: Array) -> None:
    """From E[ψ] and E[ψ x], in place."""
    for j in range(len(weights)):
        per_sd = weights[j] / sds[j]
        by_mean[j], by_sd[j] = by_mean[j] * per_sd, (by_sd[j] - 1) * per_sd


@inner
def _masses(logs: Array, density: Array, out: Array) -> None:
    """The area under the density from each node to the next, in spacings."""
    next_logs, next_density = logs[1:], density[1:]
    for k in range(len(next_logs)):
        rise, step = next_logs[k] - logs[k], next_density[k] - density[k]
        curved, straight = step / rise, density[k] + step * np.float32(0.5)
        out[k] = straight if abs(rise) < np.float32(1e-2) else curved


@inner
def _locate(masses: Array, start: int, stop: int, p: float) -> tuple[int, float]:
    """Which of these masses holds their quantile `p`, and the share of it that lies below."""
    whole, before, k = 0.0, 0.0, start
    for i in range(start, stop):
        whole += masses[i]
    while k < stop - 1 and before + masses[k] <= p * whole:
        before, k = before + masses[k], k + 1
    return k, min(max((p * whole - before) / masses[k], 0.0), _BELOW_ONE)


@inner
def quantile(
    logs: Array, density: Array, nodes: Array, p: float, masses: Array, by_vector: Array
) -> float:
    """Of a `density` whose `logs` are linear between nodes. The last two arrays are for work."""
    _masses(logs, density, masses)
    for k in range(len(by_vector)):
        by_vector[k] = lanes.total(load(masses, k * WIDTH))
    # A vector's total is rounded to the working precision, so what passes on is a share of it.
    vector, part = _locate(by_vector, 0, len(by_vector), p)
    k, part = _locate(masses, vector * WIDTH, min((vector + 1) * WIDTH, len(nodes) - 1), part)
    rise = min(np.float64(logs[k + 1] - logs[k]), 700.0)
    if abs(rise) > 1e-6:
        part = np.log1p(part * np.expm1(rise)) / rise
    return nodes[k] + part * (nodes[k + 1] - nodes[k])


@_entry
def check_sizes(
    table: Array, means: Array, sds: Array, shapes: Array, shape_of: Array, nodes: Array,
    starts: Array,
) -> None:  # fmt: skip
    """For callers that PyTensor gives any arrays: nothing else here checks bounds."""
    if len(means) != len(starts) - 1 or len(means) != len(sds):
        raise ValueError("the integral needs one mean and one SD per student")
    if len(nodes) % WIDTH or table.shape[1] != len(nodes):
        raise ValueError("the integral needs a multiple of 16 nodes, one per table column")
    if len(shapes) and not (
        shapes.shape[1] == ROW
        and len(shape_of) == len(means)
        and ((shape_of >= 0) & (shape_of < len(shapes))).all()
    ):
        raise ValueError("the integral needs one of its shapes for each student")


@_entry
def integrate(
    table: Array, nodes: Array, parents: Array, cells: Array, starts: Array, members: Array,
    means: Array, sds: Array, shapes: Array, shape_of: Array, weights: Array, slopes: bool,
    counted: bool,
) -> tuple[float, Array, Array, Array]:  # fmt: skip
    """Integrate ability out of every student's likelihood.

    `table` holds the (cell, node) probabilities and `shapes` the shapes' rows, both flattened; with
    no rows ability is normal. The dtype of `nodes`, whose number is a multiple of WIDTH, sets the
    working precision. All arrays are contiguous.

    Returns the weighted log-likelihood; the weighted expected count for each entry of `table`;
    the derivatives by `shapes`; and three rows per student: the log-likelihood, E[x] and E[x²],
    with x = (θ - mean) / sd. With `slopes` the last two are E[ψ] and E[ψ x]. Unless `counted`,
    only the students' rows are of use.
    """
    pattern_logs, rounding = log_probabilities(table, nodes, parents, cells)
    counts, students = aligned(len(pattern_logs), nodes), np.empty((3, len(means)))
    by_shapes = _integrate_students(
        pattern_logs, nodes, starts, members, means, sds, shapes, shape_of, weights, slopes,
        counts if counted else counts[:0], students,
    )  # fmt: skip
    expected = counts_by_cell(counts, len(table), nodes, parents, cells)
    value = weighted_total(students[0], weights, nodes, shapes, by_shapes)
    return value + dot(expected, rounding), expected, by_shapes, students


@_entry
def draw(
    table: Array, nodes: Array, parents: Array, cells: Array, starts: Array, members: Array,
    means: Array, sds: Array, shapes: Array, shape_of: Array, uniforms: Array,
) -> Array:  # fmt: skip
    """One ability per student: the posterior quantile at `uniforms`.

    The log-density is taken as linear between nodes. For a near-normal posterior that leaves the
    moments right, which a jitter around the nodes would not.
    """
    pattern_logs, _ = log_probabilities(table, nodes, parents, cells)
    n_nodes, rounded = len(nodes), shapes.astype(nodes.dtype)
    logs, density = aligned(n_nodes, nodes), aligned(n_nodes, nodes)
    prior, masses = aligned(4 * n_nodes, nodes), aligned(n_nodes, nodes)
    by_vector, result = np.empty(n_nodes // WIDTH), np.empty(len(means))
    for j in range(len(means)):
        row = shape_of[j] if len(shapes) else 0
        write_prior(nodes, means[j], 1 / sds[j], rounded, row, prior, 0)
        peak = log_posterior(
            pattern_logs, n_nodes, members, starts[j], starts[j + 1], prior, 0, logs, 0
        )
        for k in range(0, n_nodes, WIDTH):
            store(density, k, lanes.exp(load(logs, k) - peak))
        result[j] = quantile(logs, density, nodes, uniforms[j], masses, by_vector)
    return result


@_entry
def differentiate(
    table: Array, nodes: Array, parents: Array, cells: Array, starts: Array, members: Array,
    means: Array, sds: Array, shapes: Array, shape_of: Array, weights: Array,
) -> tuple[float, Array, Array, Array, Array]:  # fmt: skip
    """The weighted log-likelihood, and its derivatives by the table, means, sds and shapes."""
    slopes = len(means) >= 0  # not a literal, which Numba would compile another copy for
    value, by_table, by_shapes, students = integrate(
        table, nodes, parents, cells, starts, members, means, sds, shapes, shape_of, weights,
        slopes, slopes,
    )  # fmt: skip
    for k in range(len(table)):
        by_table[k] /= table[k] + TINY
    to_derivatives(students[1], students[2], sds, weights)
    return value, by_table, students[1], students[2], by_shapes
