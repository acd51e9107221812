"""Coordinates of the school layer: σ_v and the schools' effects."""

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.layers.schools import SchoolVariables
from irtsae.models.types import Tensor


class SchoolCoordinates(LayerCoordinates):
    def __init__(self, space: Reparameterisation, schools: SchoolVariables) -> None:
        self._space, self._schools = space, schools
        self._sd = SdCoordinate(space, schools.sd)

    def pool(self, by_school: Estimate) -> Estimate:
        """Each area's level, from its schools' weighted by 1 / (σ²_v + their sampling variance)."""
        value, precision = self._unexplained(by_school)
        weight = precision / (1 + self._sd.variance * precision)
        total = self._schools.sum_by_area(weight)
        return Estimate(self._schools.sum_by_area(weight * value) / total, total)

    def place_effects(self, by_school: Estimate, area_level: Tensor) -> Tensor:
        """Place the schools around their area's level, and return their weighted mean."""
        space, schools = self._space, self._schools
        centre, z = area_level[schools.parent], space[schools.effects]
        residual = space.blup(z, self._unexplained(by_school), centre, self._sd.variance) - centre
        space[schools.effects] = residual + space.at(schools.prediction)
        return area_level + schools.sum_by_area(schools.shares * residual)

    def centred(self) -> list[str]:
        return [self._schools.effects.name]

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        return self._sd.start(1 / evidence.group_precision)

    def _unexplained(self, by_school: Estimate) -> Estimate:
        prediction = self._space.at(self._schools.prediction)
        return Estimate(by_school.value - prediction, by_school.precision)
