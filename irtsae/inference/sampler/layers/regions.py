"""Coordinates of the regions' effects."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import (
    Evidence,
    LayerCoordinates,
    SdCoordinate,
    site_weights,
)
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.design import Design
from irtsae.models.layers.regions import RegionVariables
from irtsae.models.types import Draw, Tensor

FIRST_SD = 0.25


class RegionCoordinates(LayerCoordinates):
    """A site's `Estimate` here has its own effect among its errors."""

    def __init__(self, space: Reparameterisation, regions: RegionVariables, design: Design) -> None:
        self._space, self._regions, self._design = space, regions, design
        self._sd, self.index = SdCoordinate(space, regions.sd), regions.index
        self._count = int(regions.index.max()) + 1

    @property
    def variance_of_mean(self) -> Tensor:
        """What the regions add to the variance of an intercept."""
        return self._sd.variance / len(np.unique(self.index[self._design.sampled_sites]))

    def absorbed(self, sites: Estimate) -> Tensor:
        """The BLUP of each site's region."""
        pooled, variance = self._pool(sites), self._sd.variance
        return (pooled.value * (1 - 1 / (1 + variance * pooled.precision)))[self.index]

    def place(self, sites: Estimate) -> Tensor:
        """Place the effects, and return each site's."""
        space, effects = self._space, self._regions.effects
        space[effects] = space.blup(space[effects], self._pool(sites), 0.0, self._sd.variance)
        return space[effects][self.index]

    def sd_at(self, draw: Draw) -> float:
        return float(draw[self._regions.sd.name])

    def centred(self) -> list[str]:
        return [self._regions.effects.name]

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        precision = np.bincount(self.index, site_weights(self._design, evidence))
        return self._sd.start(1 / precision[precision > 0], FIRST_SD)

    def _pool(self, sites: Estimate) -> Estimate:
        total = pt.zeros(self._count)[self.index]
        return Estimate.of(total.inc(sites.precision * sites.value), total.inc(sites.precision))
