"""Plausible values: draws of each student's ability, under three conditionings."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from irtsae.models.design import Design
from irtsae.models.joint import JointModel
from irtsae.models.likelihood import Likelihood, Population

CONDITIONINGS = ("joint", "areas", "covariates")
_WIDE_PRIOR = 2.0  # in population SDs: several times any real spread of schools or areas
_ZOOM_POINTS, _FINAL_POINTS, _MOST_ZOOMS = 11, 25, 8
_NEGLIGIBLE = 10.0  # log-density below the maximum


def draw_abilities(
    likelihood: Likelihood,
    design: Design,
    state: Population,
    conditioning: str,
    rng: np.random.Generator,
) -> np.ndarray:
    """One θ per student, given one state of the model's parameters.

    "joint" takes the state as it is. "areas" first redraws each school's or area's level from its
    own students alone, which undoes the shrinkage. "covariates" forgets schools and areas.
    """
    if conditioning == "areas":
        state = _with_unshrunk_levels(likelihood, design, state, rng)
    elif conditioning == "covariates":
        state = _without_levels(design, state)
    return likelihood.draw(state, likelihood.generous_grid(state), rng)


def plausible_table(model: JointModel, theta: np.ndarray) -> pd.DataFrame:
    """Draws of θ (students by draws) in scores, beside each student's id and area."""
    data, (mean, sd) = model.data, model.scale
    table = pd.DataFrame(mean + sd * theta, columns=[f"pv{k + 1}" for k in range(theta.shape[1])])
    table.insert(0, "area", np.array(data.area_labels, dtype=object)[data.area_index])
    name = data.student_id or "row"
    table.insert(0, "student" if name in table else name, data.student_ids)
    return table


def _without_levels(design: Design, state: Population) -> Population:
    """The regression on student covariates alone that the state implies."""
    weights, x = design.data.weights, design.terms.student.to_numpy()
    x = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / design.student_scale])
    weighted = x * weights[:, None]
    fitted = x @ np.linalg.lstsq(weighted.T @ x, weighted.T @ state.means)[0]
    left_over = np.average((state.means - fitted) ** 2, weights=weights)
    return Population(state.items, fitted, float(np.sqrt(state.sigma**2 + left_over)))


def _with_unshrunk_levels(
    likelihood: Likelihood, design: Design, state: Population, rng: np.random.Generator
) -> Population:
    group, weights = design.group_index, design.data.weights
    levels = np.bincount(group, design.student_shares * state.means)
    offsets = state.means - levels[group]
    centre = np.average(state.means, weights=weights)
    spread = np.average((state.means - centre) ** 2, weights=weights) + state.sigma**2
    sd = _WIDE_PRIOR * np.sqrt(spread)
    low, high = (
        np.minimum(centre - 3.5 * sd, levels - sd),
        np.maximum(centre + 3.5 * sd, levels + sd),
    )
    grid = likelihood.generous_grid(state._replace(means=np.array([low.min(), high.max()])), 3)
    table = likelihood.table(state.items, grid)

    def log_density(trial: np.ndarray) -> np.ndarray:
        moved = state._replace(means=trial[group] + offsets)
        by_student = likelihood.integrate(moved, grid, table=table).log_likelihood
        return (
            np.bincount(group, design.student_weights * by_student)
            - ((trial - centre) / sd) ** 2 / 2
        )

    drawn = draw_from_densities(log_density, low, high, rng)
    # A group that answered nothing has no likelihood; a draw from the wide prior would be noise.
    answered = np.bincount(group, np.diff(likelihood.patterns.starts)) > 0
    return state._replace(means=np.where(answered, drawn, levels)[group] + offsets)


def draw_from_densities(
    log_density: Callable[[np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """One draw from each of many one-dimensional densities that are evaluated together.

    Each range is narrowed to where its density matters. The log-density is then taken as linear
    between even points, and its distribution function inverted.
    """
    each = np.arange(len(low))
    for _ in range(_MOST_ZOOMS):
        points = np.linspace(low, high, _ZOOM_POINTS)
        logs = np.array([log_density(row) for row in points])
        matters = logs > logs.max(axis=0) - _NEGLIGIBLE
        first, last = matters.argmax(axis=0), _ZOOM_POINTS - 1 - matters[::-1].argmax(axis=0)
        low = points[np.maximum(first - 1, 0), each]
        high = points[np.minimum(last + 1, _ZOOM_POINTS - 1), each]
        if (last - first >= 2).all():
            break
    points = np.linspace(low, high, _FINAL_POINTS)
    logs = np.array([log_density(row) for row in points])
    logs = np.maximum(logs - logs.max(axis=0), -200)
    rise = np.diff(logs, axis=0)
    rise = np.where(np.abs(rise) < 1e-9, 1e-9, rise)
    below = (np.exp(logs[:-1]) * np.expm1(rise) / rise).cumsum(axis=0)
    cell = (below < rng.random(len(each)) * below[-1]).sum(axis=0)
    slope = rise[cell, each]
    part = np.log1p(rng.random(len(each)) * np.expm1(slope)) / slope
    return points[cell, each] + part * (points[1] - points[0])
