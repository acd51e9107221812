"""Every check that applies to a fit."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from irtsae.checks.areas import area_layer, context, spatial_autocorrelation, with_context
from irtsae.checks.dimensions import dimensionality
from irtsae.checks.items import item_drift, item_fit, local_dependence
from irtsae.checks.predictive import posterior_predictive, prior_predictive
from irtsae.checks.result import LEAST_DRAWS, Check, TooFewError, require_fit
from irtsae.checks.sensitivity import prior_sensitivity
from irtsae.compare.area_route import obstacle
from irtsae.compare.comparison import Comparison, compare_with_eblup
from irtsae.inference.fit import Fit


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
    if isinstance(fit, Fit) and len(fit.draws) < LEAST_DRAWS:
        return [prior_predictive(fit, random_seed=random_seed)]
    require_fit(fit, "run_all")
    if comparison is None and not obstacle(fit.model.specification, "reml"):
        comparison = compare_with_eblup(fit)
    checks = [
        prior_predictive(fit, random_seed=random_seed),
        posterior_predictive(fit, random_seed=random_seed),
        item_fit(fit, random_seed=random_seed),
        prior_sensitivity(fit),
        *([] if comparison is None else [area_layer(fit, comparison)]),
        local_dependence(fit, random_seed=random_seed),
    ]
    last = partial(dimensionality, random_seed=random_seed)
    for run in (*structure_checks(fit, comparison).values(), last):
        with suppress(TooFewError):
            checks.append(run(fit))
    return checks


def structure_checks(fit: Fit, comparison: Comparison | None) -> dict[str, Callable[[Fit], Check]]:
    """By name, those of context, neighbours and times that the model calls for."""
    runs: dict[str, Callable[[Fit], Check]] = {}
    if with_context(fit) is not None:
        runs["Context"] = partial(context, comparison=comparison)
    if fit.model.specification.layers.space and not obstacle(fit.model.specification, "reml"):
        runs["Spatial autocorrelation"] = partial(spatial_autocorrelation, comparison=comparison)
    if fit.model.data.times is not None:
        runs["Item drift"] = item_drift
    return runs
