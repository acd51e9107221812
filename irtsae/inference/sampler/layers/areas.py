"""Coordinates of the Fay-Herriot layer: its coefficients, σ_u and the areas' levels."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.layers.areas import AreaVariables
from irtsae.models.types import Draw, Tensor, Term

# With free items the data say nothing of where the levels sit, yet the pilot estimates do. This
# auxiliary variable bridges the two: the levels are built around it, and it is taken off again.
SHIFT = "(shift)"
_FIRST_SAMPLE_VARIANCE = 0.1  # of one school or student, before any is estimated


class AreaCoordinates(LayerCoordinates):
    def __init__(self, space: Reparameterisation, areas: AreaVariables) -> None:
        self._space, self._areas = space, areas
        self._sd = None if areas.sd is None else SdCoordinate(space, areas.sd)
        self.variance: Term = self._sd.variance if self._sd else 0.0
        self.shift: Term = 0.0

    def place_regression(self, precision: Tensor) -> Term:
        """Scale the coefficients by their SD given σ_u, and return each area's prior mean.

        `precision` is what all the areas together tell of a coefficient.
        """
        space, areas, sd = self._space, self._areas, (precision + 1) ** -0.5
        if space.is_unbounded(areas.slopes):
            z = space[areas.slopes]
            space[areas.slopes] = space.input("area_slopes_centre") + sd * z
            space.log_jacobian += z.shape[0] * pt.log(sd)
        if areas.intercept is not None and not space.is_unbounded(areas.intercept):
            return space.at(areas.intercept) + space.at(areas.prediction)
        z = space.scalar(SHIFT) if areas.intercept is None else space[areas.intercept]
        intercept = space.input("intercept_centre", 0) + sd * z
        space.log_jacobian += pt.log(sd)
        if areas.intercept is None:
            self.shift = intercept
        else:
            space[areas.intercept] = intercept
        return intercept + space.at(areas.prediction)

    def of_sampled(self, mean: Tensor) -> Tensor:
        """The sampled areas' prior means. Without covariates, one serves for all."""
        return mean if self._areas.slopes is None else mean[self._areas.sampled]

    def place_levels(self, sampled: Estimate, mean: Term) -> None:
        """An area with no sample has an estimate of precision 0, so its BLUP is its prior mean."""
        space, areas = self._space, self._areas
        if self._sd:
            z = space[areas.level]
            estimate = Estimate(*(pt.zeros_like(z)[areas.sampled].set(part) for part in sampled))
            space[areas.level] = space.blup(z, estimate, mean, self.variance) - self.shift

    def tie_shift(self, origin: Term, precision: Tensor) -> None:
        """Give the shift a normal density about −origin, which integrates to a constant."""
        if self._areas.intercept is None:
            gap = self._space.at(origin) + self.shift
            self._space.log_jacobian += 0.5 * (pt.log(precision) - precision * gap**2)

    def centred(self) -> list[str]:
        areas = self._areas
        own = [areas.intercept, areas.slopes, areas.level if self._sd else None]
        names = [v.name for v in own if v is not None and self._space.is_unbounded(v)]
        return [*names, SHIFT] if areas.intercept is None else names

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        design = self._areas.design
        noises = 1 / np.bincount(design.group_parent, evidence.group_precision)
        noises += _FIRST_SAMPLE_VARIANCE * design.inverse_sizes * design.has_sample_level
        pilot, values = self._sd.start(noises) if self._sd else ({}, {})
        slopes = np.zeros(design.area_covariates.shape[1])
        return pilot | {"intercept_centre": np.array(0.0), "area_slopes_centre": slopes}, values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        intercept, slopes = self._areas.intercept, self._areas.slopes
        return {
            "intercept_centre": draw[SHIFT if intercept is None else intercept.name],
            "area_slopes_centre": np.zeros(0) if slopes is None else draw[slopes.name],
        }
