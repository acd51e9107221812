"""Calibrating the items together with the levels of the schools or areas.

EM for one population (Bock and Aitkin, 1981) takes the students of every form to be equally able.
Where weak areas sit an easy form and strong areas a hard one, it puts part of their gap into the
items, and so pulls the areas together. With a level for each group, the common items alone link the
forms. Each iteration is then a step of `LevelEM`, and the items' step on its expected responses.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from irtsae.compare.em.levels import LevelEM, iterate
from irtsae.models.calibration.em import EMFit, fit_em, runaway_problem
from irtsae.models.calibration.item_step import ItemStep
from irtsae.models.design import Design
from irtsae.models.integral.likelihood import Likelihood
from irtsae.models.priors import Prior


def calibrate(
    likelihood: Likelihood,
    design: Design,
    priors: Mapping[str, Prior] | None,
    tolerance: float,
    max_iterations: int,
) -> EMFit:
    """The items, and given them the regression on the student covariates that ignores groups."""
    items, answered = likelihood.items, likelihood.responses >= 0
    x, weights = design.student_terms.values.to_numpy(), design.data.weights
    marginal = fit_em(
        likelihood, x, weights, priors, tolerance=tolerance, max_iterations=max_iterations
    )
    # If all who answered anything had the same items, nothing needs linking.
    one_form = np.isin(answered.sum(axis=1), [0, answered.any(axis=0).sum()]).all()
    if design.n_groups == 1 or not items.estimated.any() or one_form:
        return marginal
    with threadpool_limits(1, user_api="blas"):
        em = _LinkingEM(ItemStep(items, priors), LevelEM(likelihood, design, marginal.state))
        point, used, converged = iterate(em.step, em.start, em.measure, tolerance, max_iterations)
    u, _ = em.split(point)
    known = replace(items, fixed=em.items.values(u), shared_slope=np.zeros(len(u), dtype=bool))
    given = fit_em(
        Likelihood(likelihood.responses, known),
        x,
        weights,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    unfinished = f"EM has not converged after {used:,} iterations. Raise max_iterations."
    problem = runaway_problem(em.items, u) or ("" if converged else unfinished) or given.problem
    return replace(given, iterations=marginal.iterations + used + given.iterations, problem=problem)


class _LinkingEM:
    """The iteration. A point holds the items' free coordinates u, and then a point of `LevelEM`."""

    def __init__(self, items: ItemStep, levels: LevelEM) -> None:
        self.items, self.levels = items, levels
        self.start = np.r_[items.coordinates(levels.items)[items.free], levels.start]

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, n_free = np.zeros(self.items.free.shape), self.items.free.sum()
        u[self.items.free] = point[:n_free]
        return self.items.confined(u), point[n_free:]

    def measure(self, point: np.ndarray) -> np.ndarray:
        u, rest = self.split(point)
        u[:, 2] = self.items.values(u).c  # a guessing chance that heads for 0 then comes to rest
        return np.r_[u[self.items.free], rest]

    def step(self, point: np.ndarray) -> np.ndarray:
        """It leaves the weighted sample at mean 0 and SD 1, unless fixed items set the scale."""
        u, rest = self.split(point)
        likelihood, design, grid = self.levels.likelihood, self.levels.design, self.levels.grid
        moved, counts, _ = self.levels.step(rest, likelihood.table(self.items.values(u), grid))
        if not np.isfinite(moved).all():
            return np.full(len(point), np.nan)
        level, log_sd, slopes, log_spreads = self.levels.split(moved)
        mean = design.population_shares @ level
        between = design.population_shares @ ((level - mean) ** 2 + np.exp(2 * log_sd))
        within = np.exp(2 * log_spreads[0]) + slopes @ design.within_covariance @ slopes
        origin = mean if likelihood.items.free_location else 0.0
        unit = np.sqrt(between + within) if likelihood.items.free_scale else 1.0
        self.items.pool(u)
        # The nodes are rescaled, not the items afterwards. Else every step would gain by undoing
        # that, and the gain would hide an overshoot along a weak item's ridge.
        u = self.items.improved(u, self.items.by_item(counts), (grid.nodes - origin) / unit)
        return np.r_[
            u[self.items.free],
            (level - origin) / unit,
            log_sd - np.log(unit),
            slopes / unit,
            log_spreads - np.log(unit),
        ]
