"""Coordinates of the subscales' specific SDs."""

import numpy as np

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate, Start

_FIRST_SPECIFIC = 0.4


class Coordinates(LayerCoordinates):
    """κ² shows as the variance of each student's specific parts, beside their measurement error."""

    def prepare(self) -> None:
        self.sd = SdCoordinate(self.space, self.layer.specific_sd)

    def start(self, evidence: Evidence) -> Start:
        return self.sd.start(np.ones(len(evidence.weights)), _FIRST_SPECIFIC)
