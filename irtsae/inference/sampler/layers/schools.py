"""Coordinates of σ_v and the schools' effects. Those of `sample` pool and place them."""

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate, Start
from irtsae.inference.sampler.reparameterisation import Estimate
from irtsae.models.types import Tensor


class Coordinates(LayerCoordinates):
    def prepare(self) -> None:
        self.sd = SdCoordinate(self.space, self.layer.cluster_sd)
        self.prediction = self.space.at(self.layer.prediction)

    def pooled(self) -> Estimate:
        """Each area's level, from its schools' weighted by 1 / (σ²_v + their sampling variance)."""
        self.residuals = Estimate(
            self.levels.groups.value - self.prediction, self.levels.groups.precision
        )
        value, weight = self.residuals.blurred(self.sd.variance)
        total = self.layer.sum_by_area(weight)
        return Estimate(self.layer.sum_by_area(weight * value) / total, total)

    def place_around(self, area_level: Tensor) -> Tensor:
        """Place the schools around their area's level, and return their weighted mean."""
        space, effects, centre = (
            self.space,
            self.layer.cluster_effect,
            area_level[self.design.group_parent],
        )
        residual = space.blup(space[effects], self.residuals, centre, self.sd.variance) - centre
        space[effects] = residual + self.prediction
        return area_level + self.layer.sum_by_area(self.design.group_shares * residual)

    def start(self, evidence: Evidence) -> Start:
        return self.sd.start(1 / evidence.group_precision)
