"""Runs a tape of vector instructions forwards for values and backwards for gradients.

An instruction is a row (operation, out, length, first, second, third). `out` and the operands are
offsets into one array of doubles, except where an operation says otherwise.
"""

from enum import IntEnum

import numba
import numpy as np

from irtsae.models.integral import kernel, lanes, shape_solver
from irtsae.models.integral.compiling import FLAGS, cached_entry
from irtsae.models.integral.kernel import Array, dot

# Nothing here allocates. Without Numba's reference counts a short instruction is far quicker.
_inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **FLAGS)
_entry = cached_entry(__file__, *kernel.SOURCES)


class Do(IntEnum):
    ADD = 0
    SUBTRACT = 1
    MULTIPLY = 2
    DIVIDE = 3
    POWER = 4  # of a constant exponent
    LESS = 5
    SELECT = 6  # first where third is not 0, else second
    EXP = 7
    EXPM1 = 8
    LOG = 9
    LOG1P = 10
    SOFTPLUS = 11
    SQRT = 12
    # From here on `third` is the length of `first`.
    REPEAT = 13  # each value, length / third times
    SUM = 14
    GATHER = 15  # `second` is an offset into the indices, here and below
    SCATTER = 16
    COLUMNS = 17  # matrix times vector; `second` is an offset into the matrices, stored by column
    ROWS = 18  # the same, stored by row
    SHAPES = 19  # the shapes' rows, from their coefficients


@_inner
def _add_scaled(out: Array, values: Array, factor: float) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@_inner
def _elementwise(do: int, out: Array, x: Array, y: Array, test: Array) -> None:
    each = range(len(out))
    if do == Do.ADD:
        for i in each:
            out[i] = x[i] + y[i]
    elif do == Do.SUBTRACT:
        for i in each:
            out[i] = x[i] - y[i]
    elif do == Do.MULTIPLY:
        for i in each:
            out[i] = x[i] * y[i]
    elif do == Do.DIVIDE:
        for i in each:
            out[i] = x[i] / y[i]
    elif do == Do.LESS:
        for i in each:
            out[i] = 1.0 if x[i] < y[i] else 0.0
    elif do == Do.SELECT:
        for i in each:
            first, second = x[i], y[i]
            out[i] = first if test[i] != 0 else second
    elif do == Do.SQRT:
        for i in each:
            out[i] = np.sqrt(x[i])
    elif do == Do.LOG:
        for i in each:
            value = lanes.log(x[i])
            out[i] = value if x[i] > 0 else (-np.inf if x[i] == 0 else np.nan)
    elif do == Do.EXP:
        for i in each:
            out[i] = np.exp(x[i])
    else:
        for i in each:
            if do == Do.POWER:
                out[i] = x[i] ** y[i]
            elif do == Do.EXPM1:
                out[i] = np.expm1(x[i])
            elif do == Do.LOG1P:
                out[i] = np.log1p(x[i])
            else:
                out[i] = max(x[i], 0.0) + np.log1p(np.exp(-abs(x[i])))


@_inner
def _elementwise_back(
    do: int, out: Array, x: Array, y: Array, test: Array, back: Array, dx: Array, dy: Array
) -> None:
    """Add what `back`, the derivative by `out`, contributes to the derivatives by x and y."""
    each = range(len(out))
    if do == Do.ADD or do == Do.SUBTRACT:
        _add_scaled(dx, back, 1.0)
        _add_scaled(dy, back, 1.0 if do == Do.ADD else -1.0)
    elif do == Do.MULTIPLY:
        for i in each:
            dx[i] += back[i] * y[i]
        for i in each:
            dy[i] += back[i] * x[i]
    elif do == Do.DIVIDE:
        for i in each:
            back[i] /= y[i]
            dx[i] += back[i]
        for i in each:
            dy[i] -= back[i] * out[i]
    elif do == Do.SELECT:
        for i in each:
            share = back[i] if test[i] != 0 else 0.0
            dx[i] += share
            dy[i] += back[i] - share
    elif do == Do.EXP:
        for i in each:
            dx[i] += back[i] * out[i]
    elif do == Do.LOG:
        for i in each:
            dx[i] += back[i] / x[i]
    elif do == Do.SQRT:
        for i in each:
            dx[i] += 0.5 * back[i] / out[i]
    elif do != Do.LESS:
        for i in each:
            if do == Do.POWER:
                dx[i] += back[i] * y[i] * x[i] ** (y[i] - 1)
            elif do == Do.EXPM1:
                dx[i] += back[i] * (out[i] + 1)
            elif do == Do.LOG1P:
                dx[i] += back[i] / (1 + x[i])
            else:
                dx[i] += back[i] * np.exp(x[i] - out[i])


@_inner
def _linear(do: int, out: Array, x: Array, indices: Array, matrix: Array) -> None:
    """Add a linear map of x to `out`. Each operation's transpose is its neighbour in `Do`."""
    n, m = len(out), len(x)
    if do == Do.REPEAT:
        times = n // m
        for k in range(m):
            part, value = out[k * times : (k + 1) * times], x[k]
            for i in range(times):
                part[i] += value
    elif do == Do.SUM:
        times = m // n
        for k in range(n):
            out[k] += kernel.total(x[k * times : (k + 1) * times])
    elif do == Do.GATHER:
        for i in range(n):
            out[i] += x[indices[i]]
    elif do == Do.SCATTER:
        run = 0.0  # neighbours often share a place, and each would wait for the last one's store
        for i in range(m):
            run += x[i]
            if i + 1 == m or indices[i + 1] != indices[i]:
                out[indices[i]] += run
                run = 0.0
    elif do == Do.COLUMNS:
        for k in range(m):
            _add_scaled(out, matrix[k * n : (k + 1) * n], x[k])
    else:
        for k in range(n):
            out[k] += dot(matrix[k * m : (k + 1) * m], x)


@_inner
def _forward(tape: Array, values: Array, indices: Array, matrices: Array) -> None:
    for row in range(len(tape)):
        do, at, n, first, second, third = tape[row]
        out = values[at : at + n]
        if do < Do.REPEAT:
            _elementwise(do, out, values[first:], values[second:], values[third:])
        elif do == Do.SHAPES:
            shape_solver.fill_rows(out, values[first : first + third])
        else:
            for i in range(n):
                out[i] = 0
            _linear(do, out, values[first : first + third], indices[second:], matrices[second:])


@_inner
def _backward(tape: Array, values: Array, indices: Array, matrices: Array, back: Array) -> None:
    for row in range(len(tape) - 1, -1, -1):
        do, at, n, first, second, third = tape[row]
        adjoint = back[at : at + n]
        if do < Do.REPEAT:
            _elementwise_back(
                do, values[at : at + n], values[first:], values[second:], values[third:],
                adjoint, back[first : first + n], back[second : second + n],
            )  # fmt: skip
        elif do == Do.SHAPES:
            shape_solver.add_derivatives(
                back[first : first + third], values[first:], values[at:], adjoint
            )
        else:
            transposed = do + 1 if (do - Do.REPEAT) % 2 == 0 else do - 1
            _linear(
                transposed,
                back[first : first + third],
                adjoint,
                indices[second:],
                matrices[second:],
            )
        for i in range(n):
            adjoint[i] = 0


@_entry
def forward(tape: Array, values: Array, indices: Array, matrices: Array) -> None:
    """Fill in `values`, whose inputs and constants are set."""
    _forward(tape, values, indices, matrices)


@_entry
def backward(tape: Array, values: Array, indices: Array, matrices: Array, back: Array) -> None:
    """Pass derivatives from outputs to operands, leaving the outputs' at 0 for the next run."""
    _backward(tape, values, indices, matrices, back)
