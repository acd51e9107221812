"""The ability integral over one part of the students, as a thread takes it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from irtsae.models.integral import kernel
from irtsae.models.integral.patterns import Patterns, student_logs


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

    def __call__(self, values: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """The log-likelihood, and its derivatives by as many `places` as vary."""
        *priors, table = (values[place] for place in self.places)
        value, by_table, *by_priors = kernel.differentiate(
            table, self._nodes, *self._patterns, *priors, *self._students
        )
        return value, [*by_priors, by_table]


class FixedPart(Part):
    """Students under a `table` that never changes, so that their likelihoods are found once."""

    def __init__(self, table: np.ndarray, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._table = table

    def __call__(self, values: np.ndarray) -> tuple[float, list[np.ndarray]]:
        logs, own, constant = self._likelihoods
        priors = (values[place] for place in self.places[:3])
        value, *by_priors = kernel.differentiate_fixed(
            logs, self._nodes, *own, *priors, *self._students
        )
        return value + constant, by_priors

    def __getstate__(self) -> dict[str, object]:
        """The likelihoods are quicker to find again than to send."""
        return {name: value for name, value in vars(self).items() if name != "_likelihoods"}

    @cached_property
    def _likelihoods(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray], float]:
        """Each student's as one pattern of their own; and what their peaks add up to."""
        logs, peaks = student_logs(self._patterns, self._table)
        own = np.arange(len(peaks) + 1), 1 + np.arange(len(peaks), dtype=np.int32)
        return logs, own, float(peaks @ self._students[1])
