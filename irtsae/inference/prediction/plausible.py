"""Plausible values: draws of each student's ability, under three conditionings.

A plausible value is a draw from a student's posterior, given their responses and a model of the
population (Mislevy, 1991). That model decides which analyses of the values are unbiased, hence the
three conditionings. docs/computation.md gives the formulas, in the names used here.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.ids import with_student_ids
from irtsae.data.sums import group_sums
from irtsae.models.design.design import LEAST_RELIABILITY, Design, score_and_information
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Likelihood, Population, Posteriors
from irtsae.models.integral.shapes import NORMAL
from irtsae.models.integral.subscale_likelihood import SubscaleLikelihood
from irtsae.models.specification import Specification

CONDITIONINGS = ("joint", "areas", "covariates")
_SPARE_SCHOOLS = 5  # degrees of freedom that a regression of the schools' levels must leave


class AbilityMoments(NamedTuple):
    """The first two moments of plausible values, given one state.

    θ_j = mean + by_area · z_area + by_group · z_group + an independent error with `variance`, for
    standard normal z.
    """

    mean: np.ndarray
    variance: np.ndarray
    by_area: np.ndarray
    by_group: np.ndarray


class _Moves(NamedTuple):
    """A group's move is Normal(shrinkage · (its area's move + offset), sd²).

    `shrinkage` and `sd` are 0 in an area that answered nothing, which stays as it is.
    """

    area_mean: np.ndarray
    area_sd: np.ndarray
    shrinkage: np.ndarray
    offset: np.ndarray
    sd: np.ndarray


def draw_abilities(
    likelihood: Likelihood,
    design: Design,
    state: Population,
    conditioning: str,
    rng: np.random.Generator,
) -> np.ndarray:
    """One θ per student, given one state of the model's parameters.

    "joint" takes the state as it is. "areas" then undoes the shrinkage of each area's level.
    "covariates" forgets schools and areas.
    """
    if conditioning == "covariates":
        state = _without_levels(design, state)
    grid = likelihood.generous_grid(state)
    theta = likelihood.draw(state, grid, rng)
    if conditioning != "areas":
        return theta
    moments = likelihood.posteriors(state, grid)
    loadings = _level_loadings(likelihood, state, grid, moments)
    moves = _level_moves(design, state, moments, loadings, likelihood.answered)
    area_moves = rng.normal(moves.area_mean, moves.area_sd)[design.group_parent]
    group_moves = rng.normal(moves.shrinkage * (area_moves + moves.offset), moves.sd)
    return theta + loadings * group_moves[design.group_index]


def draw_subscales(
    likelihood: Likelihood, state: Population, rng: np.random.Generator
) -> np.ndarray:
    """Students by subscales, drawn jointly."""
    grid = likelihood.generous_grid(state)
    if isinstance(likelihood, SubscaleLikelihood):
        return likelihood.draw_jointly(state, grid, rng)
    return likelihood.draw(state, grid, rng)[:, None]


def ability_moments(
    likelihood: Likelihood, design: Design, states: Iterable[Population], conditioning: str
) -> Iterator[AbilityMoments]:
    """The moments of `draw_abilities` in each state, with nothing drawn.

    The states must be of one posterior, because the first one's generous grid serves them all.
    """
    grid, parent, group = None, design.group_parent, design.group_index
    for given in states:
        state = _without_levels(design, given) if conditioning == "covariates" else given
        grid = grid or likelihood.generous_grid(state)
        moments = likelihood.posteriors(state, grid)
        if conditioning != "areas":
            yield AbilityMoments(moments.mean, moments.variance, *np.zeros((2, len(group))))
            continue
        loadings = _level_loadings(likelihood, state, grid, moments)
        moves = _level_moves(design, state, moments, loadings, likelihood.answered)
        move = moves.shrinkage * (moves.area_mean[parent] + moves.offset)
        shared = moves.shrinkage * moves.area_sd[parent]
        mean = moments.mean + loadings * move[group]
        yield AbilityMoments(
            mean, moments.variance, loadings * shared[group], loadings * moves.sd[group]
        )


def plausible_table(
    spec: Specification, theta: np.ndarray, own_ids: bool, conditioning: str
) -> pd.DataFrame:
    """Draws of θ in scores, beside each student's id and area, and the draws' `conditioning`.

    `theta` is students by draws, or by draws by subscales; their composite then comes first.
    """
    data, (mean, sd), scales = spec.data, spec.scale, spec.items.subscales
    names = [f"pv{k + 1}" for k in range(theta.shape[1])]
    if scales and theta.ndim == 3:
        names += [f"{name}_{label}" for label in scales.labels for name in names]
        theta = np.hstack([theta @ scales.weights, *np.moveaxis(theta, 2, 0)])
    places = {"area": np.array(data.site_labels, dtype=object)[data.area_times.site]}
    if data.times is not None:
        places["time"] = np.array(data.times.labels, dtype=object)[data.area_times.time]
    table = pd.DataFrame({key: labels[data.area_index] for key, labels in places.items()})
    table = table.assign(conditioning=conditioning)
    table = table.join(pd.DataFrame(mean + sd * theta, columns=names))
    name = data.student_id or "row"
    table.insert(0, "student" if name in table else name, data.student_ids)
    return with_student_ids(table, data) if own_ids else table


def _without_levels(design: Design, state: Population) -> Population:
    """The regression on student covariates alone that the state implies."""
    weights, x = design.data.weights, design.student_terms.values.to_numpy()
    x = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / design.student_scale])
    weighted = x * weights[:, None]
    fitted = x @ np.linalg.lstsq(weighted.T @ x, weighted.T @ state.means)[0]
    left_over = np.average((state.means - fitted) ** 2, weights=weights)
    sigma = float(np.sqrt(state.variance + left_over))
    return state._replace(means=fitted, sigma=sigma, shapes=NORMAL)


def _level_loadings(
    likelihood: Likelihood, state: Population, grid: Grid, moments: Posteriors
) -> np.ndarray:
    """How far each student's posterior follows the level: the share of variance the test leaves.

    In a long tail that share is above 1, and a tiny area with a student there would seem to hold no
    information. So reliabilities are those under the normal shape, scaled to the true average.
    """
    loadings = moments.variance / state.sigma**2
    if state.shapes.normal:
        return loadings
    normal = (
        1 - likelihood.posteriors(state._replace(shapes=NORMAL), grid).variance / state.sigma**2
    )
    averages = np.maximum([1 - loadings.mean(), normal.mean()], LEAST_RELIABILITY)
    return 1 - normal * averages[0] / averages[1]


def _level_moves(
    design: Design,
    state: Population,
    moments: Posteriors,
    loadings: np.ndarray,
    answered: np.ndarray,
) -> _Moves:
    """How far each group's level moves when its area's is redrawn under a flat prior.

    Each group's log-likelihood is taken as quadratic about the state. The exact one levels off
    where students only guess, so it would need a proper prior, and even a wide one shrinks small
    areas enough to ruin the estimate of σ²_u. Schools stay random effects within their area:
    unshrunk, their spread would count their measurement error twice more.
    """
    parent, deviations = design.group_parent, moments.mean - state.means
    score, information = score_and_information(
        design, deviations, loadings * state.sigma**2, state.sigma, answered
    )
    levels = np.bincount(design.group_index, design.student_shares * state.means)
    effects, variance = _school_effects(design, levels)
    shrinkage = 1 / (1 + variance * information)
    area_information = np.bincount(parent, shrinkage * information)
    area_score = np.bincount(parent, shrinkage * (score + information * effects))
    informed = area_information > 0
    area_information = np.where(informed, area_information, 1.0)
    shrinkage = shrinkage * informed[parent]
    return _Moves(
        area_mean=area_score / area_information,
        area_sd=area_information**-0.5,
        shrinkage=shrinkage,
        offset=variance * score - effects,
        sd=np.sqrt(shrinkage * variance),
    )


def _school_effects(design: Design, levels: np.ndarray) -> tuple[np.ndarray, float]:
    """What the area and the school's covariates leave of each level, and its variance."""
    parent = design.group_parent
    counts = np.bincount(parent)
    if (spare := len(levels) - len(counts)) == 0:
        return np.zeros(len(levels)), 0.0
    columns = np.column_stack([levels, design.cluster_covariates])
    centred = columns - (group_sums(columns, parent, len(counts)) / counts[:, None])[parent]
    effects, x = centred[:, 0], centred[:, 1:]
    if x.shape[1] and spare - x.shape[1] >= _SPARE_SCHOOLS:
        slopes, _, rank, _ = np.linalg.lstsq(x, effects)
        effects, spare = effects - x @ slopes, spare - int(rank)
    return effects, float(effects @ effects / spare)
