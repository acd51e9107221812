"""Coordinates of the areas' SDs: τ, then the slope given τ, then the effects given both."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate, Start
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot
from irtsae.models.layers.spread import SLOPE_SD
from irtsae.models.types import Draw

_FIRST_SD = 0.1


class Coordinates(LayerCoordinates):
    requires = "by_area"

    def finish(self) -> None:
        """The subgroups' and the times' ratios are told by many students, and stay as they are."""
        space, layer = self.space, self.layer
        self.sd, slope, levels = (
            SdCoordinate(space, layer.spread_sd),
            layer.spread_slope,
            space.at(layer.levels),
        )
        logs = Estimate(space.input("spread_estimate"), space.input("spread_precision"))
        if space.is_unbounded(slope):
            total = (logs.blurred(self.sd.variance).precision * levels**2).sum() + SLOPE_SD**-2
            space[slope] = space.input("spread_slope_centre", 0) + space[slope] / pt.sqrt(total)
            space.log_jacobian -= 0.5 * pt.log(total)
            self.recentred.append(slope.name)
        residuals = logs._replace(
            value=logs.value - space.at(layer.of_time) - layer.trend(space.at(slope) * levels)
        )
        z, one_block = space[layer.spread_effect], np.zeros(len(self.design.sampled_areas), int)
        space[layer.spread_effect] = space.blup_of_contrasts(
            z, residuals, self.sd.variance, one_block
        )

    def start(self, evidence: Evidence) -> Start:
        precision = self._precision(evidence)
        return self.sd.start(
            1 / precision, _FIRST_SD, **_pilot(0 * precision, precision, np.array(0.0))
        )

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        """One Newton step in each area's log SD."""
        area, precision = self.design.sampled_area_index, self._precision(evidence)
        score = np.bincount(area, evidence.slopes.by_sd * evidence.state.sigma)
        logs = np.log(self.layer.area_ratios(draw)) + score / precision
        return _pilot(logs, precision, draw[self.layer.spread_slope.name])

    def _precision(self, evidence: Evidence) -> np.ndarray:
        """Of each area's log SD: 2 Σ w reliability²."""
        return 2 * np.bincount(self.design.sampled_area_index, evidence.information(order=2))


def _pilot(value: np.ndarray, precision: np.ndarray, slope: np.ndarray) -> Pilot:
    return {"spread_estimate": value, "spread_precision": precision, "spread_slope_centre": slope}
