"""Checks of a model against its data, and cross-validation for choosing between models.

Whether the sampler converged is a separate question, which `Fit.diagnostics` answers.

- Of the items: `items` judges single items and pairs, and `dimensions` whole sets.
- Of the population: `predictive` judges proportions and totals, `areas` the model of the areas,
  and `sensitivity` the weight of the priors. `cross_validation` compares models.
- Of a failure: `impacts` says whether it matters, from the moves that `mended` approximates.

Each check returns the `Check` of `result`. Many set the data against those of `replicates`, and
`suite` runs all that apply.
"""

from irtsae.checks.areas import area_layer, context, spatial_autocorrelation
from irtsae.checks.cross_validation import log_likelihood, loo, loo_areas
from irtsae.checks.dimensions import dimensionality
from irtsae.checks.impacts import impact
from irtsae.checks.item_fit import item_fit
from irtsae.checks.items import item_drift, local_dependence
from irtsae.checks.predictive import posterior_predictive, prior_predictive
from irtsae.checks.result import Check
from irtsae.checks.sensitivity import prior_sensitivity
from irtsae.checks.suite import run_all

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
