"""A symbolic log-density, and other expressions, evaluated from a tape.

The ability integral is taken in parts of the students, one for each thread.
"""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from irtsae.inference.tape import machine
from irtsae.inference.tape.compiled import CompiledTerms
from irtsae.inference.tape.tape import Slots, Tape, Value
from irtsae.inference.tape.translation import translate
from irtsae.models.integral import fixed_kernel, kernel, subscale_kernel
from irtsae.models.integral.patterns import Patterns
from irtsae.models.types import Tensor

type Shared = list[tuple[slice, np.ndarray]]  # places in a tape's memory, and derivatives by them
type Known = Mapping[str, np.ndarray]
type Gradient = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a log-density, with its gradient

_LONG = 2000


class Places(NamedTuple):
    """Where the integral's inputs lie in a tape's memory."""

    means: slice
    sds: slice
    shapes: slice
    table: slice


class Part:
    """Students under items that are estimated."""

    def __init__(
        self, places: Places, nodes: np.ndarray, patterns: Patterns, shape_of: np.ndarray,
        weights: np.ndarray,
    ) -> None:  # fmt: skip
        self.places, self._nodes, self._patterns = places, nodes.astype(np.float32), patterns
        self._students = shape_of.copy(), weights.copy()

    @property
    def inputs(self) -> list[slice]:
        return list(self.places)

    def __call__(self, values: np.ndarray, back: np.ndarray) -> tuple[float, Shared]:
        """The log-likelihood, and its derivatives by what the parts share.

        Those by its own students' means and SDs are added to `back`.
        """
        *priors, table = (values[place] for place in self.places)
        value, by_table, by_mean, by_sd, by_shapes = kernel.differentiate(
            table, self._nodes, *self._patterns, *priors, *self._students
        )
        back[self.places.means] += by_mean
        back[self.places.sds] += by_sd
        return value, [(self.places.shapes, by_shapes), (self.places.table, by_table)]


class SubscalePart(Part):
    """Students with several abilities, whose `shifts` and `ratios` lie in these places."""

    def __init__(self, shifts: slice, ratios: slice, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.shifts, self.ratios = shifts, ratios

    @property
    def inputs(self) -> list[slice]:
        return [*self.places, self.shifts, self.ratios]

    def __call__(self, values: np.ndarray, back: np.ndarray) -> tuple[float, Shared]:
        *priors, table, shifts, ratios = (values[place] for place in self.inputs)
        shape_of, weights = self._students
        value, counts, by_shapes, by_shifts, by_ratios, students = subscale_kernel.integrate(
            table, self._nodes, *self._patterns, *priors, shape_of, shifts, ratios, weights
        )
        back[self.places.means] += students[1]
        back[self.places.sds] += students[2]
        back[self.shifts] += by_shifts
        by_table = self.places.table, counts / (table + kernel.TINY)
        return value, [(self.places.shapes, by_shapes), by_table, (self.ratios, by_ratios)]


class FixedPart(Part):
    """Students under a `table` that never changes, so that their likelihoods are found once."""

    def __init__(self, table: np.ndarray, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._table = table

    def __call__(self, values: np.ndarray, back: np.ndarray) -> tuple[float, Shared]:
        means, sds, shapes, _ = self.places
        value, by_shapes = fixed_kernel.differentiate(
            self._nodes, *self._blocks, values[means], values[sds], values[shapes], back[means],
            back[sds],
        )  # fmt: skip
        return value, [(shapes, by_shapes)]

    def __getstate__(self) -> dict[str, object]:
        """The likelihoods are quicker to find again than to send."""
        return {name: value for name, value in vars(self).items() if name != "_blocks"}

    @cached_property
    def _blocks(self) -> fixed_kernel.Blocks:
        return fixed_kernel.Blocks.of(self._patterns, self._table, *self._students)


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
        self._value_at = tape.offset(value)
        self._parts = _parts(tape, inputs, threads) if integral else []
        wanted: list[np.ndarray | slice] = [np.array([self._value_at])]
        wanted += [place for part in self._parts for place in part.inputs]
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
        first, *rest = self._parts
        others = (self._pool.map if self._pool else map)(lambda part: part(values, back), rest)
        results = [first(values, back), *others]
        for _, shared in results:
            for place, slope in shared:
                back[place] += slope
        return sum(value for value, _ in results)


def _parts(tape: Tape, inputs: list[Value], count: int) -> list[Part]:
    """The students in `count` parts, from the inputs of `AbilityIntegral` or `SubscaleIntegral`."""
    table, *priors, shape_of, nodes, weights, parents, cells, starts, members = inputs
    means, sds, shapes, *of_subscales = (_places(tape, value) for value in priors)
    fixed = not isinstance(table, Slots)
    shared = _run(shapes), slice(0, 0) if fixed else _run(_places(tape, table))
    make: Callable[..., Part] = partial(FixedPart, table) if fixed else Part
    parts = []
    for begin, end in pairwise(np.linspace(0, len(weights), count + 1).astype(int)):
        students = slice(begin, end)
        patterns = Patterns(parents, cells, starts[begin : end + 1], members)
        places = Places(_run(means[students]), _run(sds[students]), *shared)
        if of_subscales:
            shifts, ratios = of_subscales
            first, last = len(ratios) * begin, len(ratios) * end
            patterns = patterns._replace(starts=starts[first : last + 1])
            make = partial(SubscalePart, _run(shifts[first:last]), _run(ratios))
        parts.append(make(places, nodes, patterns, shape_of[students], weights[students]))
    return parts


def _places(tape: Tape, value: Value) -> np.ndarray:
    """Where the value lies, once laid out in one run."""
    return tape.offset(value) + np.arange(np.prod(value.shape, dtype=int))


def _run(places: np.ndarray) -> slice:
    return slice(places[0], places[-1] + 1) if len(places) else slice(0, 0)


def tape_values(
    z: Tensor, outputs: list[Tensor], known: Known, points: np.ndarray
) -> list[np.ndarray]:
    """`outputs` at each row of `points`. The long ones are kept in the precision of those."""
    tape = Tape(points.shape[1])
    places = [tape.slots(value) for value in translate(tape, outputs, {**known, z: tape.input})]
    program = tape.program(places)
    results = [
        np.empty((len(points), *at.shape), points.dtype if at.size > _LONG else float)
        for at in places
    ]
    for row, point in enumerate(points):
        program.values[: len(point)] = point
        machine.forward(*program)
        for result, at in zip(results, places, strict=True):
            result[row] = program.values[at]
    return results
