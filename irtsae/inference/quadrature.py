"""Fitting the ability grid to the data, and checking it against the posterior."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from irtsae.models.grid import Grid
from irtsae.models.likelihood import Likelihood, Population

_STUDENT_ERROR = 2e-3  # the most that one student's log-likelihood may be off at the mode
_ROUNDS, _LEANEST = 8, 1.15
# Past these the grid could move a posterior quantile by a noticeable share of its SD.
_STUDENT_LIMIT, _TOTAL_LIMIT = 0.05, 0.2


class GridErrors(NamedTuple):
    """Errors in log-likelihood as shares of their limits: above 1, the grid is at fault."""

    coarse: float
    narrow: float


def _errors(
    likelihood: Likelihood, state: Population, grid: Grid, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The largest error for a student, and the error in the total: from spacing, then range."""
    wider = grid.wider(2 + 3 * state.sigma)
    grids = wider.finer(), wider, grid
    results = [likelihood.integrate(state, each, weights) for each in grids]
    by_student = np.diff([result.log_likelihood for result in results], axis=0)
    return np.abs(by_student).max(axis=1), np.diff([result.total for result in results])


def fit_grid(likelihood: Likelihood, state: Population, slack: np.ndarray) -> Grid:
    """The smallest grid that serves every student, whose means may move by `slack`."""
    generous = likelihood.generous_grid(state)
    moments = likelihood.integrate(state, generous)
    reach = 4 * np.sqrt(moments.variance) + slack * moments.variance / state.sigma**2
    low, high = (moments.mean - reach).min(), (moments.mean + reach).max()
    spacing = likelihood.spacing(state)
    # The rule for the spacing is cautious, so a vector fewer is tried where it nearly suffices.
    lean = Grid.covering(low, high, _LEANEST * spacing)
    if lean.size < Grid.covering(low, high, spacing).size:
        errors = _errors(likelihood, state, lean)[0]
        if (errors < _STUDENT_ERROR / 2).all():
            return lean
    for _ in range(_ROUNDS):
        grid = Grid.covering(low, high, spacing)
        # Whole vectors leave nodes to spare: half go to the range, and half to the spacing.
        spare = (grid.size - 1) * spacing - (high - low)
        grid = Grid(float(low - spare / 4), float(high + spare / 4), grid.size)
        coarse, narrow = _errors(likelihood, state, grid)[0] > _STUDENT_ERROR
        if not (coarse or narrow):
            break
        spacing = min(spacing, grid.spacing * 0.9) if coarse else spacing
        low, high = (grid.low - 0.3, grid.high + 0.3) if narrow else (low, high)
    return grid


def check_grid(
    likelihood: Likelihood, states: Iterable[Population], grid: Grid, weights: np.ndarray
) -> GridErrors:
    """Compare with finer and wider grids at some draws.

    An error that is the same at every draw leaves the posterior as it is, so the total is judged
    by how much it varies.
    """
    errors = np.array([_errors(likelihood, state, grid, weights) for state in states])
    by_student = errors[:, 0].max(axis=0) / _STUDENT_LIMIT
    by_total = errors[:, 1].std(axis=0) / _TOTAL_LIMIT
    return GridErrors(*map(float, np.maximum(by_student, by_total)))


def grid_for_all(likelihood: Likelihood, states: Iterable[Population], grid: Grid) -> Grid:
    """A grid that has room to spare for every one of `states`, and is no worse than `grid`."""
    grids = [grid, *(likelihood.generous_grid(state) for state in states)]
    spacing = 0.8 * min(each.spacing for each in grids)
    return Grid.covering(min(g.low for g in grids), max(g.high for g in grids), spacing)
