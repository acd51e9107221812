"""EM with a random level for each school or area, for the two-stage method.

`fit_levels` estimates the levels when the items are known, and `calibrate` estimates both together.
The steps for the items themselves are in `models.calibration`.

A group is a school, nested in its area, or else an area. For student j of group g in area d,

    θ_j ~ Normal(level_g + (x_j − x̄_g)ᵀΓ, σ²),     level_g = z_gᵀβ + v_d + w_g,

with normal effects v and w. The levels' posterior is taken as normal, and each level is represented
by its mean plus and minus one SD; given the level, each student's ability is integrated exactly. A
step expands the groups' log-likelihoods to second order, solves the linear mixed model that
results, and updates Γ and the variances as in Dempster, Laird and Rubin (1977).
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from irtsae.data.sums import group_sums
from irtsae.models.calibration.em import MAX_ITERATIONS, TOLERANCE, EMFit, fit_em, runaway_problem
from irtsae.models.calibration.item_step import ItemStep
from irtsae.models.calibration.squarem import squarem
from irtsae.models.design.design import Design, score_and_information
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Likelihood, Population
from irtsae.models.priors.prior import Prior

type Map = Callable[[np.ndarray], np.ndarray]

# Each variance component gets one extra effect of this many student SDs. At zero EM would crawl,
# and Fay-Herriot estimates the variance between areas afresh.
_EXTRA_EFFECT = 0.4
_FINEST_TOLERANCE = 1e-4  # far below the noise that drawing the levels adds
_SLACK = 2.0  # in the logarithm of the update's length, which stands in for an objective


class LevelFit(NamedTuple):
    """`state` has each group's level at its posterior mean.

    The level's error is `area_sd` · z_d + `group_sd` · z_g, for independent standard normal z.
    """

    state: Population
    area_sd: np.ndarray
    group_sd: np.ndarray
    iterations: int
    converged: bool

    def draw(self, design: Design, rng: np.random.Generator) -> Population:
        """The state with the levels drawn from their posterior."""
        return self._at(design, rng.standard_normal(len(design.sampled_areas) + design.n_groups))

    def stratified(self, design: Design, n: int, rng: np.random.Generator) -> Iterator[Population]:
        """`n` states in a Latin hypercube: each normal visits each nth of its range once."""
        normals = len(design.sampled_areas) + design.n_groups
        strata = rng.permuted(np.tile(np.arange(n), (normals, 1)), axis=1).T
        for z in ndtri((strata + rng.uniform(1e-12, 1, strata.shape)) / n):
            yield self._at(design, z)

    def _at(self, design: Design, z: np.ndarray) -> Population:
        shift = self.area_sd * z[design.group_parent] + self.group_sd * z[-design.n_groups :]
        return self.state._replace(means=self.state.means + shift[design.group_index])


def fit_levels(
    likelihood: Likelihood,
    design: Design,
    marginal: Population,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> LevelFit:
    """Fit the model, starting from the `marginal` fit, which ignores the groups."""
    em = LevelEM(likelihood, design, marginal)
    point, used, converged = _iterate(
        lambda point: em.step(point, em.table)[0], em.start, np.asarray, tolerance, max_iterations
    )
    point, _, (area_sd, group_sd) = em.step(point, em.table)
    level, _, slopes, log_spreads = em.split(point)
    return LevelFit(
        em.state(level, slopes, np.exp(log_spreads[0])), area_sd, group_sd, used, converged
    )


def _iterate(
    step: Map, start: np.ndarray, measure: Map, tolerance: float, max_iterations: int
) -> tuple[np.ndarray, int, bool]:
    """Seek a fixed point of `step`. Also returns the iterations, and whether they sufficed."""

    def update(point: np.ndarray) -> tuple[np.ndarray, float]:
        moved = step(point)
        return moved, -float(np.log(np.linalg.norm(measure(moved) - measure(point)) + 1e-300))

    tolerance = max(tolerance, _FINEST_TOLERANCE)
    point, used, change = squarem(update, start, measure, tolerance, max_iterations, _SLACK)
    return point, used, change <= tolerance


class LevelEM:
    """The iteration. A point holds the levels, their log SDs, Γ, and the logs of three spreads.

    Those are the SDs of students, of groups and, with schools, of areas.
    """

    def __init__(self, likelihood: Likelihood, design: Design, marginal: Population) -> None:
        self.likelihood, self.design, self.items = likelihood, design, marginal.items
        x, weights = design.student_covariates, design.student_weights
        self.inverse = np.linalg.pinv(x.T @ (x * weights[:, None]), rcond=1e-10)
        self.offset = np.bincount(design.group_index, design.student_shares * marginal.means)
        areas = design.area_covariates[design.sampled_areas[design.group_parent]]
        self.z = np.column_stack([np.ones(design.n_groups), areas, design.cluster_covariates])
        # The grid must serve whatever share of the variance turns out to lie between groups.
        wide = likelihood.generous_grid(marginal, 8)
        narrow = likelihood.spacing(marginal._replace(sigma=marginal.sigma / 4))
        self.grid = Grid.covering(wide.low, wide.high, narrow)
        self.table = likelihood.table(marginal.items, self.grid)
        sd = marginal.sigma / np.sqrt(design.effective_sizes + 4)
        spreads = marginal.sigma * np.array([0.85, 0.4, 0.4])
        self.start = np.r_[self.offset, np.log(sd), np.zeros(x.shape[1]), np.log(spreads)]

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        return np.split(point, [self.design.n_groups, 2 * self.design.n_groups, -3])

    def state(self, level: np.ndarray, slopes: np.ndarray, sigma: float) -> Population:
        means = level[self.design.group_index] + self.design.student_covariates @ slopes
        return Population(self.items, means, sigma)

    def step(self, point: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, ...]:
        """One iteration, with the items' curves in `table`.

        Returns the next point; the expected responses, as cells by nodes; and the two parts of the
        levels' SDs, as in `LevelFit`.
        """
        design, weights = self.design, self.design.student_weights
        level, log_sd, slopes, log_spreads = self.split(point.clip(-30, 30))
        sigma, tau, tau_area = np.exp(log_spreads.clip(-5, 5))
        moments, counts = [], []
        for sign in (-1, 1):
            state = self.state(level + sign * np.exp(log_sd), slopes, sigma)
            theta = self.likelihood.integrate(state, self.grid, weights, table=table)
            deviation = theta.mean - state.means
            moments.append([deviation, deviation**2, theta.variance])
            counts.append(theta.counts)
        residual, square, variance = np.mean(moments, axis=0)
        score, information = score_and_information(design, residual, variance, sigma)
        linear = score + information * (level - self.offset)
        mean, sds, squares = self._posterior(information, linear, tau, tau_area * design.clustered)
        effects = np.array([design.n_groups, len(design.sampled_areas)])
        between = (squares + (_EXTRA_EFFECT * sigma) ** 2) / (effects + 1)
        moved = np.r_[
            level + (mean + self.offset - level).clip(-sigma, sigma),
            np.log(np.hypot(*sds)),
            slopes + self.inverse @ ((weights * residual) @ design.student_covariates),
            np.log([np.average(square + variance, weights=weights), *between]) / 2,
        ]
        return moved, np.mean(counts, axis=0), sds

    def _posterior(
        self, information: np.ndarray, linear: np.ndarray, tau: float, tau_area: float
    ) -> tuple[np.ndarray, ...]:
        """The mixed model for log-likelihoods linear · level − information · level² / 2.

        These are Henderson's (1975) equations, with first the groups' effects, of SD `tau`, and
        then the areas' eliminated. Returns the levels' means, the two parts of their SDs, and the
        expected sums of squares of the groups' and the areas' effects.
        """
        parent, z = self.design.group_parent, self.z
        shrinkage = 1 / (1 + tau**2 * information)
        weight, score = shrinkage * information, shrinkage * linear
        area_variance = tau_area**2 / (1 + tau_area**2 * np.bincount(parent, weight))
        totals = group_sums(z * weight[:, None], parent, len(area_variance))
        left = z.T @ (z * weight[:, None]) - (totals.T * area_variance) @ totals
        right = z.T @ score - (totals.T * area_variance) @ np.bincount(parent, score)
        fitted = z @ np.linalg.lstsq(left, right, rcond=1e-10)[0]
        area = area_variance * np.bincount(parent, score - weight * fitted)
        prior, area_sd = fitted + area[parent], np.sqrt(area_variance)[parent]
        group = tau**2 * (score - weight * prior)
        squares = [
            np.sum(group**2 + shrinkage * tau**2 + ((1 - shrinkage) * area_sd) ** 2),
            np.sum(area**2 + area_variance),
        ]
        sds = [shrinkage * area_sd, tau * np.sqrt(shrinkage)]
        return prior + group, np.array(sds), np.array(squares)


def calibrate(
    likelihood: Likelihood,
    design: Design,
    priors: Mapping[str, Prior] | None,
    tolerance: float,
    max_iterations: int,
) -> EMFit:
    """The items, and given them the regression on the student covariates that ignores groups.

    EM for one population (Bock and Aitkin, 1981) takes the students of every form to be equally
    able. Where weak areas sit an easy form and strong areas a hard one, it puts part of their gap
    into the items, and so pulls the areas together. With a level for each group, the common items
    alone link the forms. Each iteration is then a step of `LevelEM`, and the items' step on its
    expected responses.
    """
    items, answered = likelihood.items, likelihood.responses >= 0
    x, weights = design.student_terms.values.to_numpy(), design.data.weights
    marginal = fit_em(
        likelihood, x, weights, priors, tolerance=tolerance, max_iterations=max_iterations
    )
    # If all who answered anything had the same items, nothing needs linking.
    one_form = set(answered.sum(axis=1)) <= {0, answered.any(axis=0).sum()}
    if design.n_groups == 1 or not items.estimated.any() or one_form:
        return marginal
    with threadpool_limits(1, user_api="blas"):
        em = _LinkingEM(ItemStep(items, priors), LevelEM(likelihood, design, marginal.state))
        point, used, converged = _iterate(em.step, em.start, em.measure, tolerance, max_iterations)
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
