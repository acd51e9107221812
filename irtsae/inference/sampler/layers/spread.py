"""Coordinates of the areas' own SDs."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.layers.spread import SLOPE_SD, AreaSpread, Spread
from irtsae.models.types import Draw

_FIRST_SD = 0.1


class SpreadCoordinates(LayerCoordinates):
    """τ, then the slope given τ, then the effects given both. The areas' levels come before."""

    def __init__(self, space: Reparameterisation, spread: AreaSpread, layer: Spread) -> None:
        self._space, self._spread, self._layer, self._design = space, spread, layer, layer.design
        self._sd = SdCoordinate(space, spread.sd)
        variance = self._sd.variance
        value, precision = space.input("spread_estimate"), space.input("spread_precision")
        weight, levels = precision / (1 + variance * precision), space.at(spread.levels)
        if space.is_unbounded(spread.slope):
            total = (weight * levels**2).sum() + SLOPE_SD**-2
            centre = space.input("spread_slope_centre", 0)
            space[spread.slope] = centre + space[spread.slope] / pt.sqrt(total)
            space.log_jacobian -= 0.5 * pt.log(total)
        value = value - space.at(spread.of_time)
        left = Estimate(value - layer.trend(space.at(spread.slope) * levels), precision)
        blocks = np.zeros(len(self._design.sampled_areas), int)
        space[spread.effects] = space.blup_of_contrasts(
            space[spread.effects], left, variance, blocks
        )

    def centred(self) -> list[str]:
        own = self._spread.slope, self._spread.effects
        return [variable.name for variable in own if self._space.is_unbounded(variable)]

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        precision = self._precision(evidence)
        pilot, values = self._sd.start(1 / precision, _FIRST_SD)
        return pilot | _pilot(0 * precision, precision, np.array(0.0)), values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        area, precision = self._design.sampled_area_index, self._precision(evidence)
        score = np.bincount(area, evidence.slopes.by_sd * evidence.state.sigma)
        logs = np.log(self._layer.area_ratios(draw))
        return _pilot(logs + score / precision, precision, draw[self._spread.slope.name])

    def _precision(self, evidence: Evidence) -> np.ndarray:
        """Of each area's log SD."""
        return 2 * np.bincount(self._design.sampled_area_index, evidence.information(order=2))


def _pilot(value: np.ndarray, precision: np.ndarray, slope: np.ndarray) -> Pilot:
    return {"spread_estimate": value, "spread_precision": precision, "spread_slope_centre": slope}
