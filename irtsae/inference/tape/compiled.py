"""Graphs that PyTensor compiles: whatever a user adds, with all of PyMC's rewrites and checks."""

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from irtsae.errors import IrtsaeError
from irtsae.models.types import Tensor


def compile_graph(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], check_bounds: bool, mode: str = "NUMBA"
) -> "pytensor.compile.Function":
    """As PyMC compiles: a parameter out of its range makes the log-density −inf."""
    checks = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    chosen = get_mode(mode).including(checks)
    return pytensor.function(inputs, outputs, mode=chosen, on_unused_input="ignore")


def with_current_data(expression: Tensor) -> Tensor:
    """The expression with each `pm.Data` as the constant that it holds now."""
    shared = [v for v in graph_inputs([expression]) if isinstance(v, SharedVariable)]
    if not all(isinstance(v.type, pt.TensorType) for v in shared):
        raise IrtsaeError(
            "The added log-density draws random numbers, which no sampler can follow. Register "
            "each random variable in the model, and use no minibatches."
        )
    constants = {v: v.type.make_constant(v.get_value()) for v in shared}
    return graph_replace(expression, constants) if constants else expression


class CompiledTerms:
    """Part of a log-density, as machine code that any number of threads may run at once.

    It is called with the `variables`, of these `shapes`, raveled and end to end. It returns the
    value followed by the gradient.
    """

    def __init__(
        self, logp: Tensor, variables: Sequence[Tensor], shapes: Sequence[tuple[int, ...]],
        check_bounds: bool,
    ) -> None:  # fmt: skip
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
        flat = pt.dvector("flat", shape=(int(ends[-1]),))
        parts = {
            v: v.type.filter_variable(flat[ends[k] : ends[k + 1]].reshape(shape).astype(v.dtype))
            for k, (v, shape) in enumerate(zip(variables, shapes, strict=True))
        }
        logp = rewrite_pregrad(graph_replace(with_current_data(logp), parts, strict=False))
        gradient = pt.grad(logp, flat, disconnected_inputs="ignore")
        both = pt.concatenate([logp[None], gradient]).astype("float64")
        self.__setstate__((flat, both, check_bounds))

    def __getstate__(self) -> tuple[Tensor, Tensor, bool]:
        """The graph, which another machine compiles for itself."""
        return self._graph

    def __setstate__(self, graph: tuple[Tensor, Tensor, bool]) -> None:
        self._graph = flat, both, check_bounds = graph
        inner = compile_graph([flat], [both], check_bounds).vm.jit_fn
        # PyTensor's own wrapper holds the GIL and keeps its results in shared storage.
        self._function = numba.njit(nogil=True)(lambda x: inner(x)[0])
        with warnings.catch_warnings():  # PyTensor has named any Op that Numba lacks
            warnings.filterwarnings("ignore", ".*object mode", numba.NumbaWarning)
            self._function.compile((numba.float64[::1],))

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        return self._function(flat)


class CompiledFunction:
    """A function of z and of named arrays, for a prior whose transform no tape can hold."""

    def __init__(
        self, z: Tensor, outputs: list[Tensor], inputs: Mapping[str, Tensor], check_bounds: bool
    ) -> None:
        self._names, self._lock = list(inputs), threading.Lock()
        self._function = compile_graph([z, *inputs.values()], outputs, check_bounds)
        self._arguments = z, outputs, dict(inputs), check_bounds

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), self._arguments

    def __call__(self, z: np.ndarray, known: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        with self._lock:  # a PyTensor function keeps its results in shared storage
            return self._function(np.array(z), *(known[name] for name in self._names))

    def gradient(
        self, known: Mapping[str, np.ndarray]
    ) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(z, known)
            return float(value), gradient

        return evaluate
