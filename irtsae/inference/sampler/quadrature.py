"""Fitting the ability grid to the data, and checking it against the posterior.

A grid's error is measured, not bounded: the same integrals are taken on a wider grid, and on one
that is both wider and finer. The first difference shows a grid that is too *narrow*, and the second
one that is too *coarse*. `fit_grid` makes the smallest grid that serves at the mode. `check_grid`
judges a grid at the `strained_states` of some draws, and `safer_grid` mends one that fails.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irtsae.models.integral.grid import MOST_SPACING, Grid
from irtsae.models.integral.likelihood import Likelihood, Population
from irtsae.models.items.variables import item_values
from irtsae.models.specification import Specification
from irtsae.models.types import Draw

_STUDENT_ERROR = 2e-3  # the most that one student's log-likelihood may be off at the mode
_ROUNDS, _LEANEST = 8, 1.15
# Past these the grid could move a posterior quantile by a noticeable share of its SD.
_STUDENT_LIMIT, _TOTAL_LIMIT = 0.05, 0.2
_SAFETY = 0.5  # the share of those limits that a chosen grid may use
_SLIGHT = 0.1  # a share that more extreme draws are unlikely to raise to 1
_FINEST = 0.5  # of the spacing that `Likelihood.spacing` asks for
_EVEN_DRAWS, _NARROW = 10, 0.1
_RARE, _HARMLESS = 2, 2.0  # so many states, with errors in the total below this


class GridErrors(NamedTuple):
    """Errors in log-likelihood as shares of their limits: above 1, the grid is at fault."""

    coarse: float
    narrow: float


def _errors(
    likelihood: Likelihood, state: Population, grid: Grid, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The largest error for a student, and the error in the total: from spacing, then range."""
    wider = grid.wider(2 + 3 * float(np.max(state.sigma)))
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
    finest = _FINEST * spacing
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
        spacing = max(min(spacing, grid.spacing * 0.9), finest) if coarse else spacing
        low, high = (grid.low - 0.3, grid.high + 0.3) if narrow else (low, high)
    return grid


def check_grid(
    likelihood: Likelihood, states: Sequence[Population], grid: Grid, weights: np.ndarray
) -> GridErrors:
    """Compare with finer and wider grids at some draws.

    An error that is the same at every draw leaves the posterior as it is, so the total is judged
    by how much it varies.
    """
    errors = np.array([_errors(likelihood, state, grid, weights) for state in states])
    by_student = errors[:, 0].max(axis=0) / _STUDENT_LIMIT
    by_total = errors[:, 1].std(axis=0) / _TOTAL_LIMIT
    coarse, narrow = map(float, np.maximum(by_student, by_total))
    return GridErrors(max(coarse, _crowding(states, grid)), narrow)


def _crowding(states: Sequence[Population], grid: Grid) -> float:
    """1 where more than rare states have an SD that nearly meets `Graph.grid_penalty`."""
    if len(states) <= _RARE or (states[0].shapes.normal and np.ndim(states[0].sigma) == 0):
        return 0.0
    sd = sorted(np.min(state.sigma) for state in states)[_RARE]
    return float(grid.spacing / (0.95 * MOST_SPACING * sd)) ** 4


def strained_states(spec: Specification, draws: Draw) -> list[Population]:
    """Evenly spaced draws, and those that strain the grid most. Each array is draws first."""
    levels, sigma = spec.layers.group_means(draws), spec.layers.students.sd(draws)
    slopes = item_values(spec.items, draws).a
    count = min(_EVEN_DRAWS, len(sigma))
    chosen = [
        *((np.arange(count) + 0.5) * len(sigma) / count).astype(int),
        *(levels.min(axis=1).argmin(), levels.max(axis=1).argmax(), slopes.max(axis=1).argmax()),
        *(sigma.argmin(), sigma.argmax()),
    ]
    if spec.layers.spread and spec.layers.spread.by_area:
        # The narrowest of all areas in all draws would be too rare to matter.
        narrowest = spec.layers.spread.area_ratios(draws).min(axis=1)
        chosen.append(narrowest.argsort()[int(_NARROW * len(sigma))])
    return [spec.population({name: v[k] for name, v in draws.items()}) for k in chosen]


def without_rare_shapes(
    likelihood: Likelihood, states: list[Population], grid: Grid, weights: np.ndarray
) -> list[Population]:
    """All but the two states that the spacing serves worst, unless it fails them badly.

    A small sample leaves room for shapes with a sharp edge, which no moderate spacing resolves.
    While such draws are rare and their errors small, they move no quantile.
    """
    if states[0].shapes.normal or len(states) < _EVEN_DRAWS:
        return states
    coarse = np.array([_errors(likelihood, state, grid, weights) for state in states])[:, :, 0]
    worst = (np.abs(coarse) / [_STUDENT_LIMIT, _TOTAL_LIMIT]).max(axis=1).argsort()[-_RARE:]
    return [s for k, s in enumerate(states) if not (k in worst and abs(coarse[k, 1]) < _HARMLESS)]


def balanced_grid(
    likelihood: Likelihood, states: Sequence[Population], grid: Grid, weights: np.ndarray
) -> tuple[Grid, GridErrors]:
    """`grid` and its errors; or as many nodes over a wider range, if that serves better."""
    errors = check_grid(likelihood, states, grid, weights)
    if errors.narrow < max(_SLIGHT, 2 * errors.coarse):
        return grid, errors
    margin = (grid.high - grid.low) / 14
    wider = Grid(grid.low - margin, grid.high + margin, grid.size)
    of_wider = check_grid(likelihood, states, wider, weights)
    return (wider, of_wider) if max(of_wider) < min(errors.narrow, _SAFETY / 2) else (grid, errors)


def safer_grid(
    likelihood: Likelihood,
    states: Sequence[Population],
    grid: Grid,
    weights: np.ndarray,
    errors: GridErrors,
) -> Grid:
    """The least change to `grid`, which has these `errors`, that leaves room to spare.

    It stops at the finest spacing allowed, which a very steep item may still strain.
    """
    if max(errors) <= _SAFETY:
        return grid
    generous = [likelihood.generous_grid(state) for state in states]
    low, high = min(each.low for each in generous), max(each.high for each in generous)
    spacings = sorted(each.spacing for each in generous)
    # The rule for the spacing overrates a sharp shape, so the sharpest few do not set it.
    finest = _FINEST * spacings[0 if states[0].shapes.normal else len(spacings) // 5]
    for _ in range(_ROUNDS):
        margin = 0 if errors.narrow <= _SAFETY else (high - low) / 12
        spacing = grid.spacing
        if not errors.coarse <= _SAFETY:
            spacing = min(spacing, max(min(0.85 * spacing, 4 * finest), finest))
        if margin == 0 and spacing == grid.spacing:
            break
        ends = max(grid.low - margin, low), min(grid.high + margin, high)
        grid = Grid.covering(*(ends if ends[0] < ends[1] else (low, high)), spacing)
        errors = check_grid(likelihood, states, grid, weights)
    return grid
