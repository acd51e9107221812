"""Coordinates of the Fay-Herriot layer: its coefficients, σ_u and the areas' levels."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate, Start
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot
from irtsae.models.types import Draw, Tensor, Term

# With free items the data say nothing of where the levels sit, yet the pilot estimates do. This
# auxiliary variable bridges the two: the levels are built around it, and it is taken off again.
SHIFT = "(shift)"


class Coordinates(LayerCoordinates):
    def prepare(self) -> None:
        layer, tails = self.layer, self.levels.coordinates.get("tails")
        bulk = tails.bulk if tails else 1.0
        self.sd = None if layer.area_sd is None else SdCoordinate(self.space, layer.area_sd, bulk)
        self.shift: Term = 0.0
        # Without the area layer the levels follow from the coefficients, and over time from steps.
        self.levels_are_free = self.design.has_area_layer and not layer.above.time

    def pool(self) -> None:
        """Place the regression, and pass on what it leaves. An unsampled area has precision 0."""
        levels, sampled, n_areas = self.levels, self.design.sampled_areas, self.design.data.n_areas
        precision = levels.areas.blurred(self.sd.variance if self.sd else 0.0).precision.sum()
        levels.mean = pt.zeros(n_areas) + self._place_regression((precision + 1) ** -0.5)
        levels.variance = pt.zeros(n_areas)
        if self.levels_are_free:
            levels.variance += self.space.at(self.layer.effect_sd) ** 2
        residuals = levels.areas._replace(value=levels.areas.value - levels.mean[sampled])
        levels.residuals = self._of_all(residuals)
        levels.sites = levels.residuals.blurred(levels.variance)

    def _place_regression(self, sd: Tensor) -> Term:
        """Scale the coefficients by their `sd` given σ_u, and return each area's prior mean."""
        space, slopes, intercept = self.space, self.layer.area_slopes, self.layer.intercept
        if space.is_unbounded(slopes):
            space[slopes] = space.input("area_slopes_centre") + sd * space[slopes]
            space.log_jacobian += len(self.layer.terms) * pt.log(sd)
            self.recentred.append(slopes.name)
        prediction = space.at(self.levels.graph.builder.prediction)
        if intercept is not None and not space.is_unbounded(intercept):
            return space.at(intercept) + prediction
        sd = pt.sqrt(sd**2 + self.levels.shared_variance)
        space.log_jacobian += pt.log(sd)
        self.recentred.append(SHIFT if intercept is None else intercept.name)
        if intercept is None:
            space.pieces.append(SHIFT)
            self.shift = space.input("intercept_centre", 0) + sd * space.scalar(SHIFT)
            return self.shift + prediction
        space[intercept] = space.input("intercept_centre", 0) + sd * space[intercept]
        return space[intercept] + prediction

    def place(self) -> None:
        """Over time, the steps that were just placed give the levels themselves."""
        if self.layer.above.time:
            self.levels.mean = self.space.at(self.layer.level) + self.shift
        else:
            self.levels.mean += self.levels.site_effect

    def finish(self) -> None:
        """Place the levels. The shift has a normal density about −origin, of integral 1."""
        space, levels, level = self.space, self.levels, self.layer.level
        if self.levels_are_free:
            shifted = space.blup(
                space[level], self._of_all(levels.areas), levels.mean, levels.variance
            )
            space[level] = shifted - self.shift
        if self.layer.intercept is None:
            precision = levels.groups.precision.sum()
            gap = space.at(levels.graph.scales.origin) + self.shift
            space.log_jacobian += 0.5 * (pt.log(precision) - precision * gap**2)

    def _of_all(self, sampled: Estimate) -> Estimate:
        blank = pt.zeros(self.design.data.n_areas)[self.design.sampled_areas]
        return Estimate(*map(blank.set, sampled))

    def start(self, evidence: Evidence) -> Start:
        centres = {
            "intercept_centre": np.array(0.0),
            "area_slopes_centre": np.zeros(len(self.layer.terms)),
        }
        if self.sd is None:
            return centres, {}
        return self.sd.start(evidence.area_noises(self.design), 0.5, **centres)

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        intercept, slopes = self.layer.intercept, self.layer.area_slopes
        return {
            "intercept_centre": draw[SHIFT if intercept is None else intercept.name],
            "area_slopes_centre": np.zeros(0) if slopes is None else draw[slopes.name],
        }
