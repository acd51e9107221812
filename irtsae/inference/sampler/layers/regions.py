"""Coordinates of the regions' effects."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import (
    Evidence,
    LayerCoordinates,
    SdCoordinate,
    site_weights,
)
from irtsae.inference.sampler.layers.space import SpaceCoordinates
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.design import Design
from irtsae.models.layers.regions import RegionVariables
from irtsae.models.types import Tensor

_FIRST_SD = 0.25
_FIELD_NOISE = 0.015  # about what a field of that SD adds to the variance of a region's level


class RegionCoordinates(LayerCoordinates):
    """A site's `Estimate` here has its own effect among its errors."""

    def __init__(
        self, space: Reparameterisation, regions: RegionVariables, design: Design,
        field: SpaceCoordinates | None,
    ) -> None:  # fmt: skip
        self._space, self._regions, self._design, self._field = space, regions, design, field
        self._sd, self.index = SdCoordinate(space, regions.sd), regions.index
        self._count = int(regions.index.max()) + 1

    @property
    def variance_of_mean(self) -> Tensor:
        """What the regions add to the variance of an intercept."""
        return self._sd.variance / len(np.unique(self.index[self._design.sampled_sites]))

    def place(self, sites: Estimate) -> Tensor:
        """Place the effects, with any field integrated out, and return each site's."""
        space, effects = self._space, self._regions.effects
        left, share = self._field.leaves(sites) if self._field else (sites.value, 1.0)
        total = pt.zeros(self._count)[self.index]
        pooled = Estimate.of(total.inc(sites.precision * left), share * total.inc(sites.precision))
        space[effects] = space.blup(space[effects], pooled, 0.0, self._sd.variance)
        return space[effects][self.index]

    def centred(self) -> list[str]:
        return [self._regions.effects.name]

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        precision = np.bincount(self.index, site_weights(self._design, evidence))
        noises = 1 / precision[precision > 0] + (_FIELD_NOISE if self._field else 0.0)
        return self._sd.start(noises, _FIRST_SD)
