"""The ability integral as PyTensor Ops."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from irtsae.models.integral import kernel, shape_kernel, shape_solver
from irtsae.models.integral.compiling import source_key
from irtsae.models.integral.kernel import Array
from irtsae.models.integral.patterns import compress, compress_subscales
from irtsae.models.types import Numeric, Tensor

type Shape = tuple[Tensor, ...]
type Outputs = tuple[Array, Array, Array, Array, Array]

_PATTERN_DTYPES = ("int32", "int32", "int64", "int32")
# PyTensor's cache does not see source code, so the key must.
_KEY = source_key(__file__, *kernel.SOURCES)


class AbilityIntegral(Op):
    """The weighted log-likelihood of the responses, with each student's θ integrated out.

    Inputs: the (cell, node) probability table, the students' means and SDs, the two arrays of their
    `Shapes`, the nodes, the students' weights, and the four arrays of a `Patterns`. Outputs: the
    log-likelihood, then its gradients by the first four inputs, from the same pass over the data.
    """

    __props__ = ()
    ndims: tuple[int, ...] = (2, 1, 1, 2)  # of the first inputs, which have derivatives

    @property
    def varying(self) -> int:
        return len(self.ndims)

    def evaluate(self, *inputs: Array) -> tuple[Array, ...]:
        return _evaluate(*inputs)

    def make_node(self, *inputs: Numeric | float) -> Apply:
        dtypes = ("float64",) * self.varying + ("int32", "float64", "float64", *_PATTERN_DTYPES)
        typed = [pt.cast(value, dtype) for value, dtype in zip(inputs, dtypes, strict=True)]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * n) for n in (0, *self.ndims)]
        return Apply(self, typed, outputs)

    def perform(
        self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]
    ) -> None:
        for output, value in zip(outputs, self.evaluate(*inputs), strict=True):
            output[0] = value

    def infer_shape(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        return [(), *shapes[: self.varying]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < self.varying] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        if all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            first = [cotangents[0] * gradient for gradient in outputs[1:]]
        else:
            first = [
                grad_not_implemented(self, k, inputs[k], "no Hessian") for k in range(self.varying)
            ]
        return first + [DisconnectedType()() for _ in inputs[self.varying :]]


class StudentLogLikelihoods(Op):
    """Each student's log-likelihood. The inputs are `AbilityIntegral`'s, less the weights."""

    __props__ = ()
    integral = AbilityIntegral()

    def evaluate(self, *inputs: Array) -> Array:
        return _by_student(*inputs)

    def make_node(self, *inputs: Tensor) -> Apply:
        dtypes = ("float64",) * self.integral.varying + ("int32", "float64", *_PATTERN_DTYPES)
        typed = [pt.cast(value, dtype) for value, dtype in zip(inputs, dtypes, strict=True)]
        return Apply(self, typed, [pt.dvector(shape=typed[1].type.shape)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = self.evaluate(*inputs)

    def infer_shape(self, node: Apply, shapes: list[Shape]) -> list[Shape]:
        return [shapes[1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < self.integral.varying] for k in range(len(node.inputs))]

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        """The gradient of a weighted sum, with the cotangent for its weights."""
        weights_at = -len(_PATTERN_DTYPES)
        _, *gradients = self.integral(*inputs[:weights_at], cotangents[0], *inputs[weights_at:])
        return gradients + [DisconnectedType()() for _ in inputs[len(gradients) :]]


class ShapeRows(Op):
    """`standardise`: the rows of the shapes with these coefficients."""

    __props__ = ()

    def make_node(self, coefficients: Tensor) -> Apply:
        rows = pt.dmatrix(shape=(coefficients.type.shape[0], shape_kernel.ROW))
        return Apply(self, [pt.cast(coefficients, "float64")], [rows])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = shape_solver.standardise(inputs[0].copy())

    def infer_shape(self, node: Apply, shapes: list[Shape]) -> list[Shape]:
        return [(shapes[0][0], shape_kernel.ROW)]

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        return [_ByCoefficients()(inputs[0], outputs[0], cotangents[0])]


class _ByCoefficients(Op):
    __props__ = ()

    def make_node(self, coefficients: Tensor, rows: Tensor, by_rows: Tensor) -> Apply:
        return Apply(self, [coefficients, rows, by_rows], [coefficients.type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = shape_solver.by_coefficients(*(array.copy() for array in inputs))


class SharedPatterns(Op):
    """`compress` or, given each item's subscale, `compress_subscales`. For observed responses
    PyTensor runs it once, as it compiles."""

    __props__ = ()

    def make_node(self, responses: Tensor, *of_items: Tensor) -> Apply:
        inputs = [pt.cast(responses, "int8"), *(pt.cast(index, "int64") for index in of_items)]
        return Apply(self, inputs, [pt.vector(dtype=dtype) for dtype in _PATTERN_DTYPES])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        patterns = compress(*inputs) if len(inputs) == 2 else compress_subscales(*inputs)
        for output, value in zip(outputs, patterns, strict=True):
            output[0] = value


def _by_student(
    table: Array, means: Array, sds: Array, shapes: Array, shape_of: Array, nodes: Array,
    parents: Array, cells: Array, starts: Array, members: Array,
) -> Array:  # fmt: skip
    """The work of `StudentLogLikelihoods`. It runs both in Python and under Numba."""
    kernel.check_sizes(table, means, sds, shapes, shape_of, nodes, starts)
    students = kernel.integrate(
        table.flatten(), nodes.copy(), parents.copy(), cells.copy(), starts.copy(), members.copy(),
        means.copy(), sds.copy(), shapes.flatten(), shape_of.copy(), np.ones(len(means)),
        len(means) < 0, len(means) < 0,
    )[3]  # fmt: skip
    return students[0].copy()


def _evaluate(
    table: Array, means: Array, sds: Array, shapes: Array, shape_of: Array, nodes: Array,
    weights: Array, parents: Array, cells: Array, starts: Array, members: Array,
) -> Outputs:  # fmt: skip
    """The work of `AbilityIntegral`, likewise."""
    kernel.check_sizes(table, means, sds, shapes, shape_of, nodes, starts)
    if len(means) != len(weights):
        raise ValueError("the integral needs one weight per student")
    value, by_table, by_mean, by_sd, by_shapes = kernel.differentiate(
        table.flatten(), nodes.copy(), np.ascontiguousarray(parents), np.ascontiguousarray(cells),
        np.ascontiguousarray(starts), np.ascontiguousarray(members), means.copy(), sds.copy(),
        shapes.flatten(), shape_of.copy(), weights.copy(),
    )  # fmt: skip
    by_table, by_shapes = by_table.reshape(table.shape), by_shapes.reshape(shapes.shape)
    return np.asarray(value), by_table, by_mean, by_sd, by_shapes


@register_funcify_and_cache_key(AbilityIntegral)
def _funcify(op: AbilityIntegral, **kwargs: object) -> tuple[Callable[..., Outputs], str]:
    return numba_njit(_evaluate, fastmath=False), _KEY


@register_funcify_and_cache_key(StudentLogLikelihoods)
def _funcify_by_student(
    op: StudentLogLikelihoods, **kwargs: object
) -> tuple[Callable[..., Array], str]:
    return numba_njit(_by_student, fastmath=False), f"{_KEY}_by_student"


@register_funcify_and_cache_key(ShapeRows)
def _funcify_rows(op: ShapeRows, **kwargs: object) -> tuple[Callable[..., Array], str]:
    def rows(coefficients: Array) -> Array:
        return shape_solver.standardise(coefficients.copy())

    return numba_njit(rows), f"{_KEY}_rows"


@register_funcify_and_cache_key(_ByCoefficients)
def _funcify_back(op: _ByCoefficients, **kwargs: object) -> tuple[Callable[..., Array], str]:
    def back(coefficients: Array, rows: Array, by_rows: Array) -> Array:
        return shape_solver.by_coefficients(coefficients.copy(), rows.copy(), by_rows.copy())

    return numba_njit(back), f"{_KEY}_by_coefficients"
