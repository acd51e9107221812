"""A symbolic log-density, and other expressions, evaluated from a tape."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from irtsae.inference.tape import machine
from irtsae.inference.tape.compiled import CompiledTerms
from irtsae.inference.tape.tape import Tape, Value
from irtsae.inference.tape.translation import translate
from irtsae.models.integral import kernel
from irtsae.models.types import Tensor

type Known = Mapping[str, np.ndarray]
type Gradient = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a log-density, with its gradient


class _Part(NamedTuple):
    """The students of one thread: where their means and SDs lie in the memory, and their data."""

    means: slice
    sds: slice
    starts: np.ndarray
    members: np.ndarray
    shape_of: np.ndarray
    weights: np.ndarray


class TapeDensity:
    """A log-density and its gradient. Any number of threads may call it at once.

    `rest` is the log-density without the ability integral, and `integral` holds that Op's inputs,
    or nothing. With `threads` above 1, the students are split over them through `pool`. `added`
    holds terms that are compiled, with their inputs.
    """

    def __init__(
        self, z: Tensor, size: int, rest: Tensor, integral: list[Tensor], known: Known,
        threads: int = 1, pool: Executor | None = None,
        added: tuple[CompiledTerms, list[Tensor]] | None = None,
    ) -> None:  # fmt: skip
        tape, self._size, self._pool = Tape(size), size, pool
        self._added = added[0] if added else None
        of_added = added[1] if added else []
        value, *inputs = translate(tape, [rest, *integral, *of_added], {**known, z: tape.input})
        inputs, of_added = inputs[: len(integral)], inputs[len(integral) :]
        self._value_at, self._parts = tape.offset(value), []
        wanted = [np.array([self._value_at])]
        if integral:
            wanted += [_places(tape, v) for v in inputs[:4]]
            self._table, self._shapes = _run(wanted[1]), _run(wanted[4])
            shape_of, nodes, weights, parents, cells, starts, members = inputs[4:]
            self._shared = nodes.astype(np.float32), parents, cells
            ends = np.linspace(0, len(weights), threads + 1).astype(int)
            for begin, end in pairwise(ends):
                own, (means, sds) = slice(begin, end), (_run(at[begin:end]) for at in wanted[2:4])
                data = starts[begin : end + 1], members, shape_of[own].copy(), weights[own]
                self._parts.append(_Part(means, sds, *data))
        places = [_places(tape, v) for v in of_added]
        self._added_at = np.concatenate([np.zeros(0, int), *places])
        self.program = tape.program([*wanted, self._added_at])
        self._memory = threading.local()

    def __getstate__(self) -> dict[str, object]:
        """On another machine the students' parts are taken in turn, which gives the same sums."""
        return vars(self) | {"_pool": None, "_memory": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _memory=threading.local())

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        tape, constants, indices, matrices = self.program
        if not hasattr(self._memory, "arrays"):
            self._memory.arrays = constants.copy(), np.zeros(len(constants))
        values, back = self._memory.arrays
        values[: self._size], back[: self._size] = z, 0
        machine.forward(tape, values, indices, matrices)
        value = float(values[self._value_at])
        if self._parts:
            value += self._add_integral(values, back)
        if self._added:
            both = self._added(values[self._added_at])
            value += float(both[0])
            back[self._added_at] += both[1:]
        back[self._value_at] += 1
        machine.backward(tape, values, indices, matrices, back)
        return value, back[: self._size].copy()

    def _add_integral(self, values: np.ndarray, back: np.ndarray) -> float:
        table, shapes = values[self._table], values[self._shapes]

        def integrate(part: _Part) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            means, sds, starts, members, shape_of, weights = part
            return kernel.differentiate(
                table, *self._shared, starts, members, values[means], values[sds], shapes,
                shape_of, weights,
            )  # fmt: skip

        others = (self._pool.map if self._pool else map)(integrate, self._parts[1:])
        results = [integrate(self._parts[0]), *others]
        total = 0.0
        for part, (value, *slopes) in zip(self._parts, results, strict=True):
            total += value
            places = self._table, part.means, part.sds, self._shapes
            for place, slope in zip(places, slopes, strict=True):
                back[place] += slope
        return total


def _places(tape: Tape, value: Value) -> np.ndarray:
    """Where the value lies, once laid out in one run."""
    return tape.offset(value) + np.arange(np.prod(value.shape, dtype=int))


def _run(places: np.ndarray) -> slice:
    return slice(places[0], places[-1] + 1) if len(places) else slice(0, 0)


def tape_values(
    z: Tensor, outputs: list[Tensor], known: Known, points: np.ndarray
) -> list[np.ndarray]:
    """`outputs` at each row of `points`."""
    tape = Tape(points.shape[1])
    places = [tape.slots(value) for value in translate(tape, outputs, {**known, z: tape.input})]
    program = tape.program(places)
    results = [np.empty((len(points), *at.shape)) for at in places]
    for row, point in enumerate(points):
        program.values[: len(point)] = point
        machine.forward(*program)
        for result, at in zip(results, places, strict=True):
            result[row] = program.values[at]
    return results
