"""The ability integral over one part of the students, as a thread takes it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from irtsae.models.integral import fixed_kernel, kernel, subscale_kernel
from irtsae.models.integral.patterns import Patterns

type Shared = list[tuple[slice, np.ndarray]]  # places in a tape's memory, and derivatives by them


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
