"""The two-stage method, without MCMC: EM, plausible values, direct estimates and the EBLUP.

It is the route of Téllez-Piñerez et al. (arXiv:2211.01457). Marginal maximum likelihood by EM (Bock
and Aitkin, 1981) gives the items and a latent regression. Plausible values (Mislevy, 1991) carry
each student's measurement error into the direct estimates, and `area_route` does the rest.
"""

import secrets
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from irtsae.compare.area_route import VARIANCES, AreaRoute, area_route, check_route
from irtsae.compare.em import LevelFit, calibrate, fit_levels
from irtsae.compare.fay_herriot.result import FayHerriotResult
from irtsae.compare.moments import BATCHES, Imputations, of_moments, of_values
from irtsae.data.ids import with_area_ids
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, number, require_choice, warn, whole
from irtsae.inference.prediction.plausible import ability_moments, draw_abilities, plausible_table
from irtsae.models.calibration.em import MAX_ITERATIONS, TOLERANCE, EMFit
from irtsae.models.joint import JointModel

_CONDITIONINGS = ("areas", "covariates")
_STATES_A_BATCH = 20


class TwoStageResult(Summarised):
    """The result of `irtsae.two_stage`.

    Attributes
    ----------
    model : JointModel
    conditioning : str
    log_likelihood : float
        The weighted marginal log-likelihood of the items and latent regression, without priors.
    iterations : int
        The number of E-steps that they took.
    """

    def __init__(
        self,
        model: JointModel,
        em: EMFit,
        conditioning: str,
        seed: int,
        limits: dict[str, Any],
        plausible_values: int | None,
        variance: str,
        method: str,
    ) -> None:
        self.model, self._spec, self.conditioning = model, model.specification, conditioning
        self.log_likelihood, self.iterations = em.log_likelihood, em.iterations
        self._em, self._seed, self._limits = em, seed, limits
        self._problems = [em.problem] if em.problem else []
        self._route: AreaRoute | None = None
        if self._spec.design.has_area_layer:
            values = self._imputations(plausible_values, [variance])[variance]
            self._route = area_route(self._spec, values, conditioning, method)

    @property
    def converged(self) -> bool:
        """Whether EM met its tolerance, with a finite estimate for every item."""
        return not self._problems

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each area, in scores.

        The columns are ``area, n, direct, direct_variance, eblup, g1, g2, g3, eblup_mse``, the 95%
        interval ``eblup_lower, eblup_upper``, ``shrinkage``, and the Monte Carlo errors
        ``eblup_mcse, eblup_mse_mcse``.
        """
        return with_area_ids(self._areas().table, self.model.data)

    @property
    def fay_herriot(self) -> FayHerriotResult:
        """The area-level fit. With population sizes it is that of the model means."""
        return self._areas().fay_herriot

    def changes(self) -> pd.DataFrame:
        """The changes in each area's EBLUP, as in `FayHerriotResult.changes`. The data need times.

        With population sizes they are the finite populations', like those of `Fit.changes`.
        """
        return self._areas().changes()

    def items(self) -> pd.DataFrame:
        """``item, model, a, b, c, d1, ...`` and their scale. It can be given as ``item_table``."""
        items = self._spec.items
        return items.table(self._em.state.items).assign(**items.units(self.model.scale))

    def coefficients(self) -> pd.DataFrame:
        """The latent regression, which ignores areas, in scores: ``term, estimate``.

        The first row is the ``Intercept`` and the last the ``residual SD``.
        """
        em, (mean, sd) = self._em, self.model.scale
        return pd.DataFrame(
            {
                "term": ["Intercept", *self._spec.design.student_terms.values, "residual SD"],
                "estimate": [mean + sd * em.intercept, *(sd * em.slopes), sd * em.state.sigma],
            }
        )

    def plausible_values(
        self,
        n: int = 5,
        *,
        conditioning: str | None = None,
        random_seed: int | None = None,
        own_ids: bool = False,
    ) -> pd.DataFrame:
        """Exact draws of each student's score, with the columns of `Fit.plausible_values`.

        By default they have the conditioning of `table`. If that came from drawn values, these are
        the first `n` of the same series. `own_ids` is as in `Fit.plausible_values`.
        """
        conditioning = self.conditioning if conditioning is None else conditioning
        require_choice("conditioning", conditioning, _CONDITIONINGS)
        seed = self._seed if random_seed is None else whole("random_seed", random_seed, 0)
        theta = self._draws(whole("n", n, 1), conditioning, seed)
        return plausible_table(self._spec, np.column_stack(theta), own_ids, conditioning)

    def _imputations(self, n: int | None, variances: list[str]) -> dict[str, Imputations]:
        """Of `n` drawn values, or of their limit."""
        spec, likelihood, design = self._spec, self._spec.likelihood, self._spec.design
        if n is not None:
            return of_values(spec, self._draws(n, self.conditioning, self._seed), variances)
        if self.conditioning == "covariates":  # EM's state is that regression already
            only = ability_moments(likelihood, design, [self._em.state], "joint")
            return of_moments(spec, [only], variances)
        rng = np.random.default_rng(0)  # a fixed rule of integration, whatever the user's seed
        states = (self._levels.stratified(design, _STATES_A_BATCH, rng) for _ in range(BATCHES))
        batches = (ability_moments(likelihood, design, batch, "areas") for batch in states)
        return of_moments(spec, batches, variances)

    def _draws(self, n: int, conditioning: str, seed: int) -> list[np.ndarray]:
        """Of each student's θ: in EM's state, or in one with the groups' levels drawn anew."""
        spec, rng = self._spec, np.random.default_rng(seed)
        redrawn = conditioning == "areas" and spec.design.n_groups > 1
        states = (
            self._levels.draw(spec.design, rng) if redrawn else self._em.state for _ in range(n)
        )
        prior = "areas" if redrawn else "joint"  # EM's state is the covariates' regression already
        return [draw_abilities(spec.likelihood, spec.design, state, prior, rng) for state in states]

    @cached_property
    def _levels(self) -> LevelFit:
        """The schools' or areas' levels, which are fitted only when "areas" needs them."""
        levels = fit_levels(
            self._spec.likelihood, self._spec.design, self._em.state, **self._limits
        )
        if not levels.converged:
            self._problems.append(
                f"EM for the schools' or areas' levels has not converged after "
                f"{levels.iterations:,} iterations. Raise max_iterations."
            )
            warn(self._problems[-1])
        return levels

    def _areas(self) -> AreaRoute:
        if self._route is None:
            raise IrtsaeError("An EBLUP needs several areas. Name their column with area=.")
        return self._route

    def _summary(self) -> Summary:
        facts = self._spec.facts()
        facts.pop("population means", None)  # this route does not use them
        facts |= {"EM": f"{self.iterations:,} iterations", "conditioning": self.conditioning}
        table, notes = self._spec.items.table(self._em.state.items), self._problems.copy()
        if self._route is not None:
            table = self._route.table[
                ["area", "n", "direct", "direct_variance", "eblup", "eblup_mse"]
            ]
            notes += self._route.cautions + self._route.notes
        title = f"Two-stage estimates, {'converged' if self.converged else 'NOT converged'}"
        return Summary(title, facts, table, tuple(notes))


def two_stage(
    model: JointModel,
    *,
    conditioning: str = "areas",
    priors: bool = True,
    plausible_values: int | None = None,
    variance: str = "pooled",
    method: str = "mix",
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    random_seed: int | None = None,
) -> TwoStageResult:
    """Estimate the items by EM, and feed the area means of plausible values to Fay-Herriot.

    Where students had different items, those are calibrated together with the levels of the
    schools or areas. The items are then taken as known. A model with one area gives items and
    plausible values only. A fit that has not converged is returned with a warning.

    Parameters
    ----------
    model
        Its data, formulas, item models, fixed items, item priors and scale are used.
    conditioning : {"areas", "covariates"}
        "areas" conditions the plausible values on each school's or area's own level.
        "covariates", the paper's choice, does not; its intervals are too narrow, and it warns.
    priors
        Whether to use the model's item priors. Without them the 3PL often has no finite estimate.
    plausible_values
        How many to draw for each student; at least 2. By default `table` is the limit of infinitely
        many, and does not depend on the seed.
    variance, method
        As in `irtsae.compare_with_eblup`.
    tolerance, max_iterations
        EM stops when an iteration changes no parameter by more than `tolerance`.
    random_seed
        The same seed gives the same plausible values.
    """
    if not isinstance(model, JointModel):
        raise IrtsaeError("two_stage takes an irtsae.JointModel(data, ...) first.")
    if model.specification.layers.subscales:
        raise IrtsaeError(
            "two_stage fits one ability, and this model has subscales. Give it each subscale's "
            "items in turn, or use irtsae.sample and then compare_with_eblup(fit).subscales()."
        )
    require_choice("conditioning", conditioning, _CONDITIONINGS)
    require_choice("variance", variance, VARIANCES)
    if not isinstance(priors, bool | np.bool_):
        raise IrtsaeError("priors is True or False here. Give other priors to JointModel.")
    number("tolerance", tolerance, "a number above 0 and up to 0.01", 0, np.nextafter(0.01, 1))
    if plausible_values is not None:
        whole("plausible_values", plausible_values, 2)
    limits = {"tolerance": tolerance, "max_iterations": whole("max_iterations", max_iterations, 1)}
    seed = secrets.randbelow(2**63) if random_seed is None else whole("random_seed", random_seed, 0)
    spec = model.specification
    if spec.design.has_area_layer:
        check_route(spec, variance, method)
    em = calibrate(
        spec.likelihood, spec.design, model.priors if priors else None, tolerance, max_iterations
    )
    if not em.converged:
        warn(em.problem)
    return TwoStageResult(model, em, conditioning, seed, limits, plausible_values, variance, method)
