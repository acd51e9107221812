"""A quick stand-in for fitting again: the areas' direct estimates, smoothed by the plain EBLUP.

The items stay at their posterior means. The stand-in is run as the model is and as it might be, and
only the difference is used, so most of its own error cancels.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from irtsae.compare.area_route import check_route
from irtsae.compare.direct.smoothing import pooled_variance
from irtsae.compare.fay_herriot.finite_population import finite_variance, unshared
from irtsae.compare.moments import in_the_limit
from irtsae.compare.twin import Twin
from irtsae.errors import IrtsaeError
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.plausible import ability_moments
from irtsae.models.integral.subscale_likelihood import likelihood_of
from irtsae.models.specification import Specification


class Estimates(NamedTuple):
    """One for each area."""

    mean: np.ndarray
    mse: np.ndarray


class Move(NamedTuple):
    """How each area's estimate would move, in scores, and the ratio of its new error to its old."""

    shift: np.ndarray
    se_ratio: np.ndarray

    @classmethod
    def between(cls, old: Estimates, new: Estimates) -> "Move":
        """An area that either lacks stays as it is."""
        with np.errstate(all="ignore"):
            ratio = np.sqrt(new.mse / old.mse)
        return cls(np.nan_to_num(new.mean - old.mean), np.where(np.isfinite(ratio), ratio, 1.0))


class Direct(NamedTuple):
    """Unshrunk estimates, NaN where nobody answered, with the two parts of their variance."""

    mean: np.ndarray
    sampling: np.ndarray
    measurement: np.ndarray

    @classmethod
    def of(cls, spec: Specification, draws: Draws) -> "Direct":
        state = spec.population(draws.means(spec.state_names()))
        abilities = ability_moments(spec.likelihood, spec.design, [state], "areas")
        values = in_the_limit(spec, [abilities], ["pooled"])["pooled"]
        moments = values.moments()
        sampling = pooled_variance(values.design, moments.squares)
        sampling = np.where(np.isnan(moments.estimate), np.nan, sampling)
        return cls(moments.estimate, sampling, moments.between)

    @property
    def variance(self) -> np.ndarray:
        return self.sampling + self.measurement

    def smoothed(self, spec: Specification) -> Estimates:
        """Of the fit's target. Areas too few for an EBLUP keep their direct estimates."""
        try:
            check_route(spec, "pooled", "adjusted-reml")
        except IrtsaeError:
            return self.of_target(spec, Estimates(self.mean, self.variance))
        # Adjusted, so that a variance of 0 between the areas cannot hide every move.
        found = Twin(spec, ~np.isnan(self.mean), "adjusted-reml").refit(self.mean, self.variance)
        return self.of_target(spec, Estimates(found.estimate, found.mse))

    def of_target(self, spec: Specification, model: Estimates) -> Estimates:
        """From estimates of the model means to those of any finite populations."""
        if (sizes := spec.data.population_sizes) is None:
            return model
        finite = finite_variance(self.sampling, spec.design.tested_shares, sizes)
        left = unshared(self.variance, finite)
        own = (1 - left) * np.nan_to_num(self.mean - model.mean)
        return Estimates(model.mean + own, left**2 * model.mse + left * finite)


def without_items(spec: Specification, dropped: np.ndarray) -> Specification:
    """As if nobody had been given the items that `dropped` marks."""
    data = copy.copy(spec.data)
    data.responses = spec.data.responses.copy()
    data.responses[:, dropped] = -1
    design, likelihood = replace(spec.design, data=data), likelihood_of(data.responses, spec.items)
    return replace(spec, design=design, likelihood=likelihood)
