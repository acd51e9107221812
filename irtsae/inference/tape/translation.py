"""Records a PyTensor graph on a `Tape`.

It is for the graphs that irtsae builds, and has only their operations: see `compiled` for the rest.
Whatever depends on data alone is computed once, here. Indexing, reshaping and joining are done to
the elements' places, so they cost nothing when the tape runs.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort

from irtsae.inference.tape.machine import Do
from irtsae.inference.tape.tape import Slots, Tape, Value
from irtsae.models.types import Tensor

type Emit = Callable[[Do, *tuple[Value, ...]], Slots]  # a tape's `apply`

_REARRANGEMENTS = {
    "AdvancedSubtensor", "Alloc", "DimShuffle", "Join", "JoinDims", "MakeVector", "Reshape",
    "SpecifyShape", "SplitDims", "Subtensor", "ViewOp",
}  # fmt: skip


class UnsupportedError(Exception):
    """The graph holds an operation that the machine lacks."""


def translate(
    tape: Tape, outputs: list[Tensor], known: Mapping[Tensor | str, Value]
) -> list[Value]:
    """Record `outputs`. `known` gives inputs by variable, or shared data by name."""
    values: dict[Tensor, Value] = {}

    def value_of(variable: Tensor) -> Value:
        if variable in values:
            return values[variable]
        if isinstance(variable, Constant):
            return variable.data
        if variable not in known and variable.name in known:
            return np.asarray(known[variable.name], variable.dtype)
        shared = isinstance(variable, SharedVariable)
        return variable.get_value(borrow=True) if shared else known[variable]

    for node in toposort(outputs):
        try:
            results = _translate_node(tape, node, [value_of(v) for v in node.inputs])
        except UnsupportedError as error:  # harmless if only a skipped check depends on it
            # A copy, since a traceback would hold the whole tape in a cycle.
            results = [UnsupportedError(*error.args)] * len(node.outputs)
        values.update(zip(node.outputs, results, strict=True))
    return _all_supported([value_of(output) for output in outputs])


def _all_supported(values: list[Value]) -> list[Value]:
    for value in values:
        if isinstance(value, UnsupportedError):
            raise UnsupportedError(*value.args)
    return values


def _perform(node: Apply, inputs: list[Value]) -> list[Value]:
    storage: list[list[Value]] = [[None] for _ in node.outputs]
    try:
        node.op.prepare_node(node, None, None, "py")
        with np.errstate(all="ignore"):  # branches that a switch discards may hold inf or NaN
            node.op.perform(node, inputs, storage)
    except NotImplementedError as error:
        raise UnsupportedError(str(node.op)) from error
    return [cell[0] for cell in storage]


def _translate_node(tape: Tape, node: Apply, inputs: list[Value]) -> list[Value]:
    op, kind = node.op, type(node.op).__name__
    if kind == "CheckParameterValue" and op.can_be_replaced_by_ninf:
        return inputs[:1]  # irtsae's own parameters are in range by construction
    if not any(isinstance(value, Slots) for value in _all_supported(inputs)):
        return _perform(node, inputs)
    if kind in ("Shape", "Shape_i"):
        return _perform(node, [inputs[0].at])
    if kind == "Elemwise":
        return [_elementwise(tape, node, inputs)]
    if kind in _REARRANGEMENTS or getattr(op, "set_instead_of_inc", False):
        return [_rearrange(tape, node, inputs)]
    if kind == "ShapeRows":
        return [tape.shape_rows(inputs[0])]
    if kind == "AllocDiag" and len(inputs[0].shape) == 1 and op.offset == 0:
        # What PyTensor makes of a product of matrices with one cell.
        return [Slots(np.where(np.eye(len(inputs[0].at)), inputs[0].at, tape.slots(0.0)))]
    if kind == "Sum":
        return [_sum(tape, inputs[0], op.axis)]
    if kind == "CumOp" and op.mode == "add" and op.axis == 0:
        sums = [Slots(inputs[0].at[0])]
        for row in inputs[0].at[1:]:
            sums.append(tape.apply(Do.ADD, sums[-1], Slots(row)))
        return [Slots(np.stack([partial.at for partial in sums]))]
    if kind == "AdvancedIncSubtensor" and not op.ignore_duplicates and len(inputs) == 3:
        base, added, index = inputs
        if len(np.shape(base)) == 1 and not isinstance(index, Slots):
            targets = np.arange(base.shape[0])[index]
            return [tape.apply(Do.ADD, base, tape.scatter(added, targets, base.shape))]
    if type(getattr(op, "core_op", op)).__name__ == "Dot":
        return [_dot(tape, *inputs)]
    raise UnsupportedError(str(op))


def _rearrange(tape: Tape, node: Apply, inputs: list[Value]) -> Slots:
    """Apply the operation to the places of its floating-point inputs."""
    kind = type(node.op).__name__
    n_data = len(inputs) if kind in ("Join", "MakeVector") else 1 + kind.endswith("IncSubtensor")
    if node.outputs[0].dtype != "float64" and kind != "DimShuffle":
        raise UnsupportedError(f"{node.op} of {node.outputs[0].dtype}")
    if any(isinstance(index, Slots) for index in inputs[n_data:]):
        raise UnsupportedError(f"{node.op} with a varying index")
    places = [np.asarray(tape.slots(value), dtype=float) for value in inputs[:n_data]]
    return Slots(np.asarray(_perform(node, places + inputs[n_data:])[0]).astype(np.int64))


def _sum(tape: Tape, value: Slots, axis: tuple[int, ...] | None) -> Slots:
    summed = range(len(value.shape)) if axis is None else axis
    kept = [1 if k in summed else n for k, n in enumerate(value.shape)]
    targets = np.broadcast_to(np.arange(int(np.prod(kept))).reshape(kept), value.shape)
    return tape.scatter(value, targets, tuple(n for k, n in enumerate(kept) if k not in summed))


def _dot(tape: Tape, left: Value, right: Value) -> Slots:
    if len(left.shape) == len(right.shape) == 2:
        if not isinstance(left, Slots) and right.shape[1] == 1:
            return Slots(tape.multiply(left, Slots(right.at[:, 0])).at[:, None])
        if not isinstance(right, Slots) and left.shape[0] == 1:
            return Slots(tape.multiply(right.T, Slots(left.at[0])).at[None])
    raise UnsupportedError("a product other than data times a vector")


def _elementwise(tape: Tape, node: Apply, inputs: list[Value]) -> Value:
    name = type(node.op.scalar_op).__name__
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    if name == "Switch" and not isinstance(inputs[0], Slots):
        chosen = np.where(inputs[0], tape.slots(inputs[1]), tape.slots(inputs[2]))
        return Slots(np.broadcast_to(chosen, shape))
    if name in ("Second", "Identity") or (name == "Cast" and node.outputs[0].dtype == "float64"):
        last = inputs[-1]
        return (
            Slots(np.broadcast_to(last.at, shape))
            if isinstance(last, Slots)
            else np.full(shape, last)
        )
    if name == "Pow" and isinstance(inputs[1], Slots):
        raise UnsupportedError("a varying exponent")
    if name not in _SCALAR:
        raise UnsupportedError(name)
    return _SCALAR[name](tape.apply, *inputs)


def _power(do: Emit, x: Value, exponent: np.ndarray) -> Slots:
    if np.size(exponent) == 1 and np.all(exponent == 2):
        return do(Do.MULTIPLY, x, x)
    return do(Do.POWER, x, exponent)


def _not(do: Emit, x: Value) -> Slots:
    return do(Do.SUBTRACT, 1.0, x)


def _differ(do: Emit, x: Value, y: Value) -> Slots:
    return do(Do.ADD, do(Do.LESS, x, y), do(Do.LESS, y, x))


def _minimum(do: Emit, x: Value, y: Value) -> Slots:
    return do(Do.SELECT, y, x, do(Do.LESS, y, x))


def _maximum(do: Emit, x: Value, y: Value) -> Slots:
    return do(Do.SELECT, y, x, do(Do.LESS, x, y))


def _negative(do: Emit, x: Value) -> Slots:
    return do(Do.SUBTRACT, 0.0, x)


def _direct(operation: Do) -> Callable[..., Slots]:
    return lambda do, *operands: do(operation, *operands)


def _log_gamma(do: Emit, x: Value) -> Slots:
    """Stirling's series at x + 8, less the logs of the eight factors. Off by under 1e-11 for x >
    0."""
    y = do(Do.ADD, x, 8.0)
    inverse = do(Do.DIVIDE, 1.0, y)
    square = do(Do.MULTIPLY, inverse, inverse)
    series: Value = -1 / 1680
    for coefficient in (1 / 1260, -1 / 360, 1 / 12):
        series = do(Do.ADD, do(Do.MULTIPLY, series, square), coefficient)
    total = do(Do.SUBTRACT, do(Do.MULTIPLY, do(Do.SUBTRACT, y, 0.5), do(Do.LOG, y)), y)
    total = do(Do.ADD, total, do(Do.ADD, do(Do.MULTIPLY, series, inverse), np.log(2 * np.pi) / 2))
    for k in range(8):
        total = do(Do.SUBTRACT, total, do(Do.LOG, do(Do.ADD, x, float(k))))
    return total


# PyTensor's scalar operations in terms of the machine's. Truth values are 0 and 1.
_SCALAR: dict[str, Any] = {
    "Add": lambda do, *terms: reduce(lambda x, y: do(Do.ADD, x, y), terms),
    "Mul": lambda do, *terms: reduce(lambda x, y: do(Do.MULTIPLY, x, y), terms),
    "Sub": _direct(Do.SUBTRACT),
    "TrueDiv": _direct(Do.DIVIDE),
    "Exp": _direct(Do.EXP),
    "Expm1": _direct(Do.EXPM1),
    "Log": _direct(Do.LOG),
    "Log1p": _direct(Do.LOG1P),
    "Softplus": _direct(Do.SOFTPLUS),
    "Sqrt": _direct(Do.SQRT),
    "Pow": _power,
    "GammaLn": _log_gamma,
    "Neg": _negative,
    "Sqr": lambda do, x: do(Do.MULTIPLY, x, x),
    "Reciprocal": lambda do, x: do(Do.DIVIDE, 1.0, x),
    "Sigmoid": lambda do, x: do(Do.EXP, _negative(do, do(Do.SOFTPLUS, _negative(do, x)))),
    "Abs": lambda do, x: _maximum(do, x, _negative(do, x)),
    "Minimum": _minimum,
    "Maximum": _maximum,
    "Clip": lambda do, x, low, high: _minimum(do, _maximum(do, x, low), high),
    "Switch": lambda do, test, x, y: do(Do.SELECT, x, y, test),
    "LT": _direct(Do.LESS),
    "GT": lambda do, x, y: do(Do.LESS, y, x),
    "GE": lambda do, x, y: _not(do, do(Do.LESS, x, y)),
    "LE": lambda do, x, y: _not(do, do(Do.LESS, y, x)),
    "NEQ": _differ,
    "EQ": lambda do, x, y: _not(do, _differ(do, x, y)),
    "AND": _direct(Do.MULTIPLY),
    "OR": _maximum,
    "Invert": _not,
    "Sign": lambda do, x: do(Do.SUBTRACT, do(Do.LESS, 0.0, x), do(Do.LESS, x, 0.0)),
    "IsNan": lambda do, x: _not(do, _maximum(do, do(Do.LESS, x, np.inf), do(Do.LESS, -np.inf, x))),
    "IsInf": lambda do, x: do(Do.LESS, np.finfo(float).max, _maximum(do, x, _negative(do, x))),
}
