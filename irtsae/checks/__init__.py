"""Checks of a model against its data, and cross-validation for choosing between models.

Whether the sampler converged is a separate question, which `Fit.diagnostics` answers.

- Of the items: `items` judges single items and pairs, and `dimensions` whole sets.
- Of the population: `predictive` judges proportions and totals, `areas` the model of the areas,
  and `sensitivity` the weight of the priors. `cross_validation` compares models.
- Of a failure: `impacts` says whether it matters, from the moves that `mended` approximates.

Each check returns the `Check` of `result`, and many set the data against those of `replicates`.
A new one is a function under `check_of_fit`, a row in `applicable_checks` and a case in `impacts`.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from irtsae.checks.areas import area_layer, context, spatial_autocorrelation, with_context
from irtsae.checks.cross_validation import log_likelihood, loo, loo_areas
from irtsae.checks.dimensions import can_be_split, dimensionality
from irtsae.checks.impacts import impact
from irtsae.checks.items import item_drift, item_fit, local_dependence
from irtsae.checks.predictive import posterior_predictive, prior_predictive
from irtsae.checks.result import LEAST_DRAWS, Check, TooFewError
from irtsae.checks.sensitivity import prior_sensitivity
from irtsae.compare.area_route import obstacle
from irtsae.compare.comparison import Comparison, compare_with_eblup
from irtsae.errors import IrtsaeError
from irtsae.inference.fit import Fit

__all__ = [
    "Check",
    "area_layer",
    "context",
    "dimensionality",
    "impact",
    "item_drift",
    "item_fit",
    "local_dependence",
    "log_likelihood",
    "loo",
    "loo_areas",
    "posterior_predictive",
    "prior_predictive",
    "prior_sensitivity",
    "run_all",
    "spatial_autocorrelation",
]


def run_all(
    fit: Fit, comparison: Comparison | None = None, *, random_seed: int | None = None
) -> list[Check]:
    """Run the checks that apply, with their defaults. Cross-validation is left to the user.

    The area layer is checked when there are enough sampled areas for an EBLUP. The context is,
    where student covariates are used without it; autocorrelation with neighbours; drift with times.
    A fit with fewer than 50 draws gets only the prior predictive check.

    Parameters
    ----------
    comparison
        The result of `irtsae.compare_with_eblup` for this fit, to save computing it again.
    """
    if not isinstance(fit, Fit):
        raise IrtsaeError(
            f"run_all takes a fit from irtsae.sample or irtsae.load, not a {type(fit).__name__}."
        )
    if len(fit.draws) < LEAST_DRAWS:
        return [prior_predictive(fit, random_seed=random_seed)]
    if comparison is None and not obstacle(fit.model.specification, "reml"):
        comparison = compare_with_eblup(fit)
    checks = []
    for run in applicable_checks(fit, comparison, random_seed).values():
        with suppress(TooFewError):
            checks.append(run(fit))
    return checks


def applicable_checks(
    fit: Fit, comparison: Comparison | None, random_seed: int | None = None
) -> dict[str, Callable[[Fit], Check]]:
    """By name, the checks that this model calls for. Any may yet find too few data to judge."""
    spec, seeded = fit.model.specification, {"random_seed": random_seed}
    compared, has_eblup = {"comparison": comparison}, not obstacle(spec, "reml")
    table: dict[str, tuple[object, Callable[..., Check], dict]] = {
        # Whether it applies, the check, and its keywords.
        "Prior predictive": (True, prior_predictive, seeded),
        "Posterior predictive": (True, posterior_predictive, seeded),
        "Item fit": (True, item_fit, seeded),
        "Prior sensitivity": (True, prior_sensitivity, {}),
        "Area layer": (has_eblup, area_layer, compared),
        "Local dependence": (True, local_dependence, seeded),
        "Context": (with_context(fit), context, compared),
        "Spatial autocorrelation": (
            has_eblup and spec.layers.space,
            spatial_autocorrelation,
            compared,
        ),
        "Item drift": (spec.data.times, item_drift, {}),
        "Dimensionality": (can_be_split(fit), dimensionality, seeded),
    }
    return {
        name: partial(check, **given) for name, (applies, check, given) in table.items() if applies
    }
