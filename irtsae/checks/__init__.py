"""Checks of a model against its data, and cross-validation for choosing between models.

Whether the sampler converged is a separate question, which `Fit.diagnostics` answers.
"""

from irtsae.checks.area_validation import loo_areas
from irtsae.checks.areas import area_layer
from irtsae.checks.contextual import context
from irtsae.checks.cross_validation import log_likelihood, loo
from irtsae.checks.dimensions import dimensionality
from irtsae.checks.drift import item_drift
from irtsae.checks.impacts import impact
from irtsae.checks.item_fit import item_fit
from irtsae.checks.local_dependence import local_dependence
from irtsae.checks.predictive import posterior_predictive, prior_predictive
from irtsae.checks.result import Check
from irtsae.checks.sensitivity import prior_sensitivity
from irtsae.checks.spatial import spatial_autocorrelation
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
