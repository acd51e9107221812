"""Shapes of ability on NumPy arrays: densities, distribution functions and draws."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from irtsae.models.integral.shape_kernel import REACH, ROW, terms_at
from irtsae.models.integral.shape_solver import standardise

_CELLS = 400
_LOG_ROOT_TAU = float(0.5 * np.log(2 * np.pi))
EDGES = np.linspace(-REACH, REACH, _CELLS + 1)  # where `Shapes.below` is tabulated
_MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
_terms, _WALL = terms_at(_MIDDLES)
_TERMS = np.array(_terms)


class Shapes(NamedTuple):
    """The distribution of (θ − mean) / SD for each unit, such as a student or an area.

    `rows` are those of `shape_kernel`, and `row_of` is each unit's. With no rows all are normal.
    """

    rows: np.ndarray
    row_of: np.ndarray

    @classmethod
    def of(cls, coefficients: np.ndarray, row_of: np.ndarray) -> "Shapes":
        return cls(standardise(np.array(coefficients, dtype=float, ndmin=2)), row_of)

    @property
    def normal(self) -> bool:
        return not len(self.rows)

    def select(self, units: np.ndarray) -> "Shapes":
        return self if self.normal else Shapes(self.rows, self.row_of[units])

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """At `x`, which is units by points, less a constant that all shapes share."""
        if self.normal:
            return -0.5 * x**2
        terms, wall = terms_at(x)
        rows = self.rows.astype(x.dtype)[self.row_of]
        return sum(rows[:, m, None] * term for m, term in enumerate(terms)) - wall + _LOG_ROOT_TAU

    def below(self, loading: float = 1.0) -> np.ndarray:
        """Each row's distribution function at `EDGES`; one row for the normal.

        With a `loading` ρ it is that of ρ x + √(1 − ρ²) ε, for a standard normal ε.
        """
        if not self.normal and round(loading, 3) < 1:
            return self._masses() @ _blurring(round(loading, 3))
        return np.cumulative_sum(self._masses(), axis=1, include_initial=True)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """One value for each of the `size` units."""
        if self.normal:
            return rng.normal(size=size)
        stacked = self.below() + np.arange(len(self.rows))[:, None]
        edges, drawn = np.tile(EDGES, len(self.rows)), rng.random(size) + self.row_of
        order = drawn.argsort()  # each search then starts where the last one ended
        drawn[order] = np.interp(drawn[order], stacked.ravel(), edges)
        return drawn

    def sharpness(self) -> float:
        """The most information on its location that any shape has: 1 for the normal."""
        if self.normal:
            return 1.0
        slopes = np.diff(np.sqrt(self._masses()), axis=1) / (EDGES[1] - EDGES[0])
        return float(4 * (slopes**2).sum(axis=1).max())

    def _masses(self) -> np.ndarray:
        masses = np.exp(-0.5 * _MIDDLES[None] ** 2 if self.normal else self.rows @ _TERMS - _WALL)
        return masses / masses.sum(axis=1, keepdims=True)


@lru_cache(32)
def _blurring(loading: float) -> np.ndarray:
    """Cells by edges."""
    return ndtr((EDGES - loading * _MIDDLES[:, None]) / np.sqrt(1 - loading**2))


NORMAL = Shapes(np.zeros((0, ROW)), np.zeros(0, np.int32))
