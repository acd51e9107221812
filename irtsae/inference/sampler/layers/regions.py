"""Coordinates of the regions' effects: each is a BLUP from its sites' pooled estimates."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate, Start
from irtsae.inference.sampler.reparameterisation import Estimate

_FIRST_SD = 0.25
_FIELD_NOISE = 0.015  # about what a field of that SD adds to the variance of a region's level


class Coordinates(LayerCoordinates):
    def prepare(self) -> None:
        self.sd, self.index = (
            SdCoordinate(self.space, self.layer.region_sd),
            self.layer.regions.of_area,
        )
        self.levels.shared_variance += self.sd.variance / len(np.unique(self.layer.of_sampled))

    def place(self) -> None:
        """Any spatial field is integrated out, since σ_r is the less certain SD."""
        space, sites, effects = self.space, self.levels.sites, self.layer.region_level
        field = self.levels.coordinates.get("space")
        value, share = field.residuals(sites) if field else (sites.value, 1.0)
        total = pt.zeros(len(self.layer.regions.labels))[self.index]
        pooled = Estimate.of(total.inc(sites.precision * value), share * total.inc(sites.precision))
        space[effects] = space.blup(space[effects], pooled, 0.0, self.sd.variance)
        self.levels.add_site_effect(space[effects][self.index])

    def start(self, evidence: Evidence) -> Start:
        precision = np.bincount(self.index, evidence.site_weights(self.design))
        noises = 1 / precision[precision > 0] + _FIELD_NOISE * ("space" in self.levels.coordinates)
        return self.sd.start(noises, _FIRST_SD)
