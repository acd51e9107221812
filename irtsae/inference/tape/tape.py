"""A tape of vector instructions for `machine`, and the arithmetic that records them.

Compiling a model's graph to machine code takes about a minute, many times what sampling a small
model does. A tape is ready in a fraction of a second and runs about as fast, because the time
goes into long vector loops and the ability integral, which are compiled once for all models.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from irtsae.inference.tape.machine import Do
from irtsae.models.integral.shape_kernel import ROW


@dataclass(frozen=True)
class Slots:
    """An array that depends on the input: where each of its elements lives in the memory."""

    at: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at.shape


Value = Any  # Slots, or a constant array


class Program(NamedTuple):
    """The arguments of `machine.forward`."""

    tape: np.ndarray
    values: np.ndarray
    indices: np.ndarray
    matrices: np.ndarray


class Tape:
    """Records instructions, each distinct one once."""

    def __init__(self, n_inputs: int) -> None:
        self.input, self._size = Slots(np.arange(n_inputs)), n_inputs
        self._rows: dict[tuple[int, ...], int] = {}
        self._constants: dict[bytes, int] = {}
        self._pools: dict[str, dict[bytes, int]] = {"u4": {}, "f8": {}}

    def slots(self, value: Value) -> np.ndarray:
        """The places of a value's elements. A constant is given places on first use."""
        if isinstance(value, Slots):
            return value.at
        array = np.asarray(value, dtype=float)
        key = array.tobytes()
        if key not in self._constants:
            self._constants[key] = self._reserve(array.size)
        return self._constants[key] + np.arange(array.size).reshape(array.shape)

    def offset(self, value: Value, shape: tuple[int, ...] | None = None) -> int:
        """Where the value starts, once broadcast to `shape` and laid out in one run."""
        shape = np.shape(value) if shape is None else shape
        if not isinstance(value, Slots):
            value = np.broadcast_to(value, shape)
        at = np.broadcast_to(self.slots(value), shape).ravel()
        if not len(at):
            return 0
        first, span = int(at.min()), int(np.ptp(at)) + 1
        if (
            len(at) % span == 0
            and (at == np.arange(first, first + span).repeat(len(at) // span)).all()
        ):
            return first if span == len(at) else self._record(Do.REPEAT, len(at), first, 0, span)
        return self._record(Do.GATHER, len(at), first, self._pooled(at - first, "u4"), span)

    def apply(self, do: Do, *operands: Value) -> Slots:
        """An elementwise instruction, with broadcasting."""
        shape = np.broadcast_shapes(*map(np.shape, operands))
        offsets = [self.offset(operand, shape) for operand in operands]
        offsets += offsets[:1] * (3 - len(offsets))
        return self._result(shape, do, *offsets)

    def scatter(self, value: Value, targets: np.ndarray, shape: tuple[int, ...]) -> Slots:
        """An array of `shape` in which each element of `value` is added at its flat target."""
        first, flat = self.offset(value, targets.shape), targets.ravel()
        size = int(np.prod(shape))
        if 0 < size <= len(flat) and np.array_equal(
            flat, np.arange(size).repeat(len(flat) // size)
        ):
            return self._result(shape, Do.SUM, first, 0, len(flat))
        return self._result(shape, Do.SCATTER, first, self._pooled(flat, "u4"), len(flat))

    def multiply(self, matrix: np.ndarray, vector: Slots) -> Slots:
        """A constant matrix times a vector, with the longer side in the inner loop."""
        rows, columns = matrix.shape
        do, stored = (Do.COLUMNS, matrix.T) if rows >= columns else (Do.ROWS, matrix)
        return self._result((rows,), do, self.offset(vector), self._pooled(stored, "f8"), columns)

    def shape_rows(self, coefficients: Slots) -> Slots:
        """`ShapeRows`."""
        shape, first = (coefficients.shape[0], ROW), self.offset(coefficients)
        return self._result(shape, Do.SHAPES, first, 0, coefficients.at.size)

    def program(self, wanted: Sequence[np.ndarray | slice]) -> Program:
        """The instructions that the `wanted` places depend on."""
        needed, kept = np.zeros(self._size, bool), []
        for places in wanted:
            needed[places] = True
        for (do, n, first, second, third), out in reversed(self._rows.items()):
            if needed[out : out + n].any():
                kept.append((do, out, n, first, second, third))
                for start in (first, second, third) if do < Do.REPEAT else (first,):
                    needed[start : start + (n if do < Do.REPEAT else third)] = True
        values = np.zeros(self._size)
        for key, start in self._constants.items():
            values[start : start + len(key) // 8] = np.frombuffer(key)
        pools = (np.frombuffer(b"".join(pool), kind).copy() for kind, pool in self._pools.items())
        return Program(np.array(kept[::-1], np.int64).reshape(-1, 6), values, *pools)

    def _result(self, shape: tuple[int, ...], do: Do, *operands: int) -> Slots:
        size = int(np.prod(shape))
        return Slots(self._record(do, size, *operands) + np.arange(size).reshape(shape))

    def _record(self, do: Do, length: int, *operands: int) -> int:
        key = (int(do), length, *operands)
        if key not in self._rows:
            self._rows[key] = self._reserve(length)
        return self._rows[key]

    def _reserve(self, length: int) -> int:
        self._size += length
        return self._size - length

    def _pooled(self, array: np.ndarray, kind: str) -> int:
        pool, key = self._pools[kind], array.astype(kind).tobytes()
        if key not in pool:
            pool[key] = sum(map(len, pool)) // np.dtype(kind).itemsize
        return pool[key]
