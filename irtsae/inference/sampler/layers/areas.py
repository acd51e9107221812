"""Coordinates of the Fay-Herriot layer: its coefficients, σ_u and the areas' levels."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import (
    Evidence,
    LayerCoordinates,
    SdCoordinate,
    area_noises,
)
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.layers.areas import AreaVariables
from irtsae.models.types import Draw, Tensor, Term

# With free items the data say nothing of where the levels sit, yet the pilot estimates do. This
# auxiliary variable bridges the two: the levels are built around it, and it is taken off again.
SHIFT = "(shift)"


class AreaCoordinates(LayerCoordinates):
    def __init__(self, space: Reparameterisation, areas: AreaVariables, bulk: Term) -> None:
        """`bulk` is the share of σ²_u that is not in heavy tails."""
        self._space, self._areas = space, areas
        self._sd = None if areas.sd is None else SdCoordinate(space, areas.sd, bulk)
        self.variance: Term = self._sd.variance if self._sd else 0.0
        self.shift: Term = 0.0

    def place_regression(self, precision: Tensor, shared: Term = 0.0) -> Term:
        """Scale the coefficients by their SD given σ_u, and return each area's prior mean.

        `precision` is what all the areas together tell of a coefficient, and `shared` what the
        effects above them add to the intercept's variance.
        """
        space, areas, sd = self._space, self._areas, (precision + 1) ** -0.5
        if space.is_unbounded(areas.slopes):
            z = space[areas.slopes]
            space[areas.slopes] = space.input("area_slopes_centre") + sd * z
            space.log_jacobian += z.shape[0] * pt.log(sd)
        if areas.intercept is not None and not space.is_unbounded(areas.intercept):
            return space.at(areas.intercept) + space.at(areas.prediction)
        z = space.scalar(SHIFT) if areas.intercept is None else space[areas.intercept]
        sd = pt.sqrt(sd**2 + shared)
        intercept = space.input("intercept_centre", 0) + sd * z
        space.log_jacobian += pt.log(sd)
        if areas.intercept is None:
            self.shift = intercept
        else:
            space[areas.intercept] = intercept
        return intercept + space.at(areas.prediction)

    def of_sampled(self, values: Term) -> Term:
        """The sampled areas' values. One may serve for all."""
        return values[self._areas.sampled] if getattr(values, "ndim", 0) else values  # type: ignore[index]

    def of_all(self, sampled: Estimate) -> Estimate:
        """An area with no sample has an estimate of precision 0, so its BLUP is its prior mean."""
        blank = pt.zeros(self._areas.design.data.n_areas)[self._areas.sampled]
        return Estimate(*map(blank.set, sampled))

    def own_variance(self) -> Term:
        """Of each area's own effect, once the coefficients are placed. There must be no times."""
        return self._space.at(self._areas.own) ** 2 if self._sd else 0.0

    def place_levels(self, sampled: Estimate, mean: Term, variance: Term) -> None:
        space, level = self._space, self._areas.level
        if self._sd:
            space[level] = (
                space.blup(space[level], self.of_all(sampled), mean, variance) - self.shift
            )

    def tie_shift(self, origin: Term, precision: Tensor) -> None:
        """Give the shift a normal density about −origin, which integrates to a constant."""
        if self._areas.intercept is None:
            gap = self._space.at(origin) + self.shift
            self._space.log_jacobian += 0.5 * (pt.log(precision) - precision * gap**2)

    def centred(self) -> list[str]:
        areas = self._areas
        timed = areas.design.data.times is not None
        own = [areas.intercept, areas.slopes, areas.level if self._sd and not timed else None]
        names = [v.name for v in own if v is not None and self._space.is_unbounded(v)]
        return [*names, SHIFT] if areas.intercept is None else names

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        design = self._areas.design
        pilot, values = self._sd.start(area_noises(design, evidence)) if self._sd else ({}, {})
        slopes = np.zeros(design.area_covariates.shape[1])
        return pilot | {"intercept_centre": np.array(0.0), "area_slopes_centre": slopes}, values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        intercept, slopes = self._areas.intercept, self._areas.slopes
        return {
            "intercept_centre": draw[SHIFT if intercept is None else intercept.name],
            "area_slopes_centre": np.zeros(0) if slopes is None else draw[slopes.name],
        }
