"""Marginal maximum likelihood for items and a latent regression, by EM (Bock and Aitkin, 1981).

The E-step is `Likelihood.integrate`. It gives each item's expected counts, and each student's
posterior mean m_j and variance v_j. The M-step hands the counts to `ItemStep`, regresses m on the
covariates for β, and sets σ² to the weighted mean of (m_j − x_jᵀβ)² + v_j.

Where the items leave the scale free, the M-step estimates ability's mean and SD as well and then
rescales everything to 0 and 1. That parameter expansion (Liu, Rubin and Wu, 1998) removes the
slowest directions of plain EM on a long test.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from irtsae.errors import listing
from irtsae.models.calibration.item_step import ItemStep
from irtsae.models.calibration.squarem import squarem
from irtsae.models.integral.likelihood import Integrals, Likelihood, Population
from irtsae.models.items.curves import starting_values
from irtsae.models.items.item_set import ItemSet
from irtsae.models.items.variables import item_priors
from irtsae.models.priors.prior import Prior, choose_priors

TOLERANCE, MAX_ITERATIONS = 1e-5, 2000
_SIGMAS = (0.02, 50.0)  # the limits of the residual SD


@dataclass(frozen=True)
class EMFit:
    """Estimates in units of θ, with θ_j ~ Normal(intercept + x_jᵀ slopes, state.sigma).

    `problem` says why the fit has not converged, and is empty if it has. `log_likelihood` leaves
    out the priors.
    """

    state: Population
    intercept: float
    slopes: np.ndarray
    log_likelihood: float
    iterations: int
    problem: str

    @property
    def converged(self) -> bool:
        return not self.problem


def fit_em(
    likelihood: Likelihood,
    covariates: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    priors: Mapping[str, Prior] | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> EMFit:
    """Maximise the marginal likelihood, times the item `priors` if any are given.

    `covariates` is students by terms, of full rank and without an intercept. `weights` are scaled
    to their effective sample size. Unless fixed items set the scale, θ has weighted mean 0 and
    SD 1. Nothing here checks its input or warns; `irtsae.two_stage` does.
    """
    with threadpool_limits(1, user_api="blas"):  # the products are too thin to gain from threads
        em = _EM(likelihood, covariates, weights, priors)
        # Each round has a grid made for the estimates so far, and the first round is a rough one.
        # EM has settled once the first update on a new grid no longer moves them.
        point, used, change, settled = em.start, 0, np.inf, False
        while not settled and used < max_iterations and not np.isnan(change):
            em.grid = likelihood.generous_grid(em.state(point))
            wanted = tolerance if used else max(1e-2, tolerance)
            allowed = min(200, max_iterations - used)
            point, iterations, change = squarem(em.update, point, em.measure, wanted, allowed)
            used, settled = used + iterations, iterations == 1 and change <= tolerance
        state, (u, beta, _) = em.state(point), em.unpack(point)
        total = likelihood.integrate(state, em.grid, em.weights, dtype=np.float64).total
    slopes = em.whitening @ beta[1:]
    problem = runaway_problem(em.step, u)
    if not problem and not 1.05 * _SIGMAS[0] < state.sigma < _SIGMAS[1] / 1.05:
        problem = (
            f"EM has not converged: the students' residual SD has reached {state.sigma:.2g}. Check "
            "for a covariate that is itself a test score, and the scale of any fixed items."
        )
    elif not problem and not settled:
        problem = (
            f"EM has not converged: after {used:,} iterations a parameter still moves by "
            f"{change:.1g}. Raise max_iterations, or use a simpler item model."
        )
    return EMFit(state, float(beta[0] - em.centre @ slopes), slopes, total, used, problem)


def rough_fit(
    responses: np.ndarray, items: ItemSet, chosen: np.ndarray
) -> tuple[Likelihood, Population]:
    """Calibrate the `chosen` items as one scale under the default priors, closely enough to judge.

    A slope that runs away has shown it by the last of these iterations.
    """
    likelihood = Likelihood(np.ascontiguousarray(responses[:, chosen]), items.take(chosen))
    priors = choose_priors(item_priors(likelihood.items))
    return likelihood, fit_em(likelihood, priors=priors, tolerance=2e-3, max_iterations=150).state


def runaway_problem(step: ItemStep, u: np.ndarray) -> str:
    """What to say of the items that have no finite estimate at `u`; empty if there are none."""
    if not (runaway := step.runaway(u)):
        return ""
    remedy = "Use a simpler item model" if step.has_priors else "Use priors or a simpler item model"
    return (
        f"EM has not converged: items {listing(runaway)} have no finite estimate. {remedy}, or "
        "leave those items out."
    )


class _EM:
    """One iteration, on a point that holds the free item coordinates, β and log σ.

    The covariates are whitened, so their part of ability's variance is the squared length of β.
    `size` is Kish's effective number of students, and `shares` their weights as shares of 1.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        covariates: np.ndarray | None,
        weights: np.ndarray | None,
        priors: Mapping[str, Prior] | None,
    ) -> None:
        n, self.items = len(likelihood.responses), likelihood.items
        self.likelihood, self.step = likelihood, ItemStep(self.items, priors)
        self.shares = np.full(n, 1 / n) if weights is None else weights / weights.sum()
        self.size = 1 / (self.shares @ self.shares)
        self.weights = self.shares * self.size
        x = np.zeros((n, 0)) if covariates is None else covariates
        self.centre = self.shares @ x
        centred = x - self.centre
        self.whitening = np.linalg.inv(np.linalg.qr(centred * np.sqrt(self.shares)[:, None], "r"))
        self.x = np.column_stack([np.ones(n), centred @ self.whitening])
        u = self.step.coordinates(starting_values(self.items, likelihood.responses))
        self.start = np.r_[u[self.step.free], np.zeros(self.x.shape[1]), 0.0]
        self.grid = likelihood.generous_grid(self.state(self.start))

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The items' coordinates, β and σ, each within its limits."""
        u, n_free = np.zeros(self.step.free.shape), self.step.free.sum()
        u[self.step.free] = point[:n_free]
        sigma = float(np.exp(point[-1].clip(*np.log(_SIGMAS))))
        return self.step.confined(u), point[n_free:-1], sigma

    def state(self, point: np.ndarray) -> Population:
        u, beta, sigma = self.unpack(point)
        return Population(self.step.values(u), self.x @ beta, sigma)

    def measure(self, point: np.ndarray) -> np.ndarray:
        """The point on the scale that judges convergence, where guessing can settle at 0."""
        u, beta, sigma = self.unpack(point)
        u[:, 2] = self.step.values(u).c
        return np.r_[u[self.step.free], beta, sigma]

    def update(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """The point after one E-step and one M-step, and the log-posterior before them."""
        if self.items.free_scale:  # an extrapolated point may be off the scale that priors assume
            point = self._standardised(*self.unpack(point))
        state, (u, beta, sigma) = self.state(point), self.unpack(point)
        self.step.pool(u)
        moments = self.likelihood.integrate(state, self.grid, self.weights, dtype=np.float64)
        objective = moments.total + self.step.log_prior(u).sum()
        if not np.isfinite(objective):
            return np.full(len(point), np.nan), -np.inf
        counts = self.step.by_item(moments.counts)
        u = self.step.improved(u, counts, self.grid.nodes)
        return self._standardised(u, *self._regression(u, counts, moments, beta, sigma)), objective

    def _regression(
        self, u: np.ndarray, counts: np.ndarray, moments: Integrals, old: np.ndarray, sigma: float
    ) -> tuple[np.ndarray, float]:
        """The new β and σ: weighted least squares, corrected for the rescaling that follows.

        Rescaling leaves the likelihood alone but changes the terms in `_scale_terms`. Their
        gradient in the origin and in log unit, times σ² / size, joins the normal equations.
        """
        shift = stretch = shift_bend = stretch_bend = 0.0
        if self.items.free_location:
            shift, shift_bend = _slope_and_bend(lambda h: self._scale_terms(u, counts, h, 0.0))
        if self.items.free_scale:
            stretch, stretch_bend = _slope_and_bend(lambda h: self._scale_terms(u, counts, 0.0, h))
        reach = sigma**2 / self.size
        beta = (self.shares * moments.mean) @ self.x + reach * np.r_[shift, stretch * old[1:]]
        variance = self.shares @ ((moments.mean - self.x @ beta) ** 2 + moments.variance)
        variance = max(variance + reach * stretch * sigma**2, variance / 2)
        # The gradient is that of the old point. A shorter step keeps this stable in small samples.
        part = 1 / (1 + max(shift_bend, stretch_bend) / self.size)
        return old + part * (beta - old), float(sigma + part * (np.sqrt(variance) - sigma))

    def _scale_terms(
        self, u: np.ndarray, counts: np.ndarray, origin: float, log_unit: float
    ) -> float:
        """The terms of the objective that hold on the reported scale only: priors, fixed steps."""
        value = self.step.log_prior(self.step.rescaled(u, origin, np.exp(log_unit))).sum()
        fixed = np.nan_to_num(self.items.fixed.d)
        if fixed.any():
            values = self.step.values(u)
            stretched = values._replace(d=values.d + np.expm1(log_unit) * fixed)
            value += self.step.expected(stretched, counts, self.grid.nodes).sum()
        return float(value)

    def _standardised(self, u: np.ndarray, beta: np.ndarray, sigma: float) -> np.ndarray:
        """The point for this model with ability's mean at 0 and SD at 1, where the items allow."""
        origin = beta[0] if self.items.free_location else 0.0
        unit = np.sqrt(sigma**2 + beta[1:] @ beta[1:]) if self.items.free_scale else 1.0
        u = self.step.confined(self.step.rescaled(u, origin, unit))
        moved = np.r_[beta[0] - origin, beta[1:]] / unit
        return np.r_[u[self.step.free], moved, np.log(sigma / unit)]


def _slope_and_bend(function: Callable[[float], float], step: float = 1e-3) -> tuple[float, float]:
    """The first derivative at 0, and minus the second where that is positive, by differences."""
    below, at, above = (function(h) for h in (-step, 0.0, step))
    return (above - below) / (2 * step), max(2 * at - above - below, 0.0) / step**2
