"""EM for the regression within schools or areas, whose levels are random effects.

The items are known. Each level's posterior is taken as normal and represented by its mean plus and
minus one SD; given the level, each student's ability is integrated exactly.
"""

from dataclasses import dataclass

import numpy as np

from irtsae.compare.em import MAX_ITERATIONS, TOLERANCE
from irtsae.compare.squarem import squarem
from irtsae.models.design import Design
from irtsae.models.grid import Grid
from irtsae.models.likelihood import Likelihood, Population

# The variance between levels gets one extra group that lies this many student SDs from the rest.
# At zero EM would crawl, and the estimate serves only to steady the within-group parameters.
_EXTRA_GROUP = 0.5
_COARSEST_TOLERANCE = 1e-4  # far below the noise that drawing the levels adds


@dataclass(frozen=True)
class LevelFit:
    """`state` has each group's level at its posterior mean; `level_sd` is its posterior SD."""

    state: Population
    level_sd: np.ndarray
    iterations: int
    converged: bool

    def draw(self, design: Design, rng: np.random.Generator) -> Population:
        """The state with each level drawn from its posterior."""
        shift = rng.normal(0, self.level_sd)[design.group_index]
        return self.state._replace(means=self.state.means + shift)


def fit_levels(
    likelihood: Likelihood,
    design: Design,
    marginal: Population,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> LevelFit:
    """Fit θ_j ~ Normal(level_g + (x_j - x̄_g)ᵀΓ, σ²), from the fit that ignores the groups."""
    em = _Levels(likelihood, design, marginal)
    tolerance = max(tolerance, _COARSEST_TOLERANCE)
    point, used, change = squarem(em.update, em.start, np.asarray, tolerance, max_iterations)
    level, sd, slopes, sigma, _ = em.unpack(point)
    state = Population(marginal.items, level[design.group_index] + em.x @ slopes, sigma)
    return LevelFit(state, sd, used, change <= tolerance)


class _Levels:
    """One iteration, on a point that holds the levels, their log SDs, Γ, log σ and log τ."""

    def __init__(self, likelihood: Likelihood, design: Design, marginal: Population) -> None:
        self.likelihood, self.items = likelihood, marginal.items
        self.group, self.weights = design.group_index, design.student_weights
        self.x = design.student_covariates
        self.inverse = np.linalg.pinv(self.x.T @ (self.x * self.weights[:, None]), rcond=1e-10)
        self.predicted = np.bincount(self.group, design.student_shares * marginal.means)
        # The grid must serve whatever share of the variance turns out to lie between groups.
        wide = likelihood.generous_grid(marginal, 8)
        narrow = likelihood.spacing(marginal._replace(sigma=marginal.sigma / 4))
        self.grid = Grid.covering(wide.low, wide.high, narrow)
        self.table = likelihood.table(marginal.items, self.grid)
        sd = marginal.sigma / np.sqrt(design.effective_sizes + 4)
        spreads = marginal.sigma * np.array([0.85, 0.5])
        self.start = np.r_[self.predicted, np.log(sd), np.zeros(self.x.shape[1]), np.log(spreads)]

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
        level, log_sd, slopes = np.split(point[:-2], [len(self.predicted), 2 * len(self.predicted)])
        sigma, tau = np.exp(point[-2:].clip(-10, 10))
        return level, np.exp(log_sd), slopes, sigma, tau

    def update(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        level, sd, slopes, sigma, tau = self.unpack(point)
        total, residual, square, variance = self._moments(level, sd, slopes, sigma)
        gap = level - self.predicted
        gap -= gap.mean()
        spread = (gap**2 + sd**2).sum() + (_EXTRA_GROUP * sigma) ** 2
        bound = total + np.log(sd).sum() - (len(gap) + 1) * np.log(tau) - spread / (2 * tau**2)

        # Guessing can make a likelihood convex, where only the prior's curvature is left.
        seen = np.bincount(self.group, self.weights * (1 - variance / sigma**2)) / sigma**2
        precision = np.maximum(seen, 0) + tau**-2
        gradient = np.bincount(self.group, self.weights * residual) / sigma**2 - gap / tau**2
        level = level + (gradient / precision).clip(-sigma, sigma)
        slopes = slopes + self.inverse @ ((self.weights * residual) @ self.x)
        variances = [np.average(square + variance, weights=self.weights), spread / (len(gap) + 1)]
        return np.r_[level, -np.log(precision) / 2, slopes, np.log(variances) / 2], bound

    def _moments(
        self, level: np.ndarray, sd: np.ndarray, slopes: np.ndarray, sigma: float
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Averaged over the level: the log-likelihood, and each E(θ - mean), its square, Var θ."""
        total, moments = 0.0, np.zeros((3, len(self.group)))
        for shifted in (level - sd, level + sd):
            state = Population(self.items, shifted[self.group] + self.x @ slopes, sigma)
            found = self.likelihood.integrate(state, self.grid, self.weights, table=self.table)
            residual = found.mean - state.means
            total += found.total / 2
            moments += np.array([residual, residual**2, found.variance]) / 2
        return total, moments[0], moments[1], moments[2]
