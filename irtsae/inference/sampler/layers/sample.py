"""Coordinates of the samples' levels.

A sample's level ℓ_d is placed first, with γ_d integrated out; then γ_d given ℓ_d. In the other
order, a sampling variance near 0 would leave a funnel. Any schools are placed around ℓ_d.
"""

from irtsae.inference.sampler.layers.layer import LayerCoordinates
from irtsae.inference.sampler.reparameterisation import Estimate


class Coordinates(LayerCoordinates):
    def pool(self) -> None:
        """An estimate of ℓ_d tells of γ_d, less the bias and with the sampling error."""
        self.schools = self.levels.coordinates.get("schools")
        self.variance, self.bias = (
            self.space.at(self.layer.variance),
            self.space.at(self.layer.bias),
        )
        self.estimate = self.schools.pooled() if self.schools else self.levels.groups
        unbiased = Estimate(self.estimate.value - self.bias, self.estimate.precision)
        self.levels.areas = unbiased.blurred(self.variance)

    def place(self) -> None:
        space, levels, sampled = self.space, self.levels, self.design.sampled_areas
        mean, variance = levels.mean[sampled] + self.bias, levels.variance[sampled] + self.variance
        level = space.blup(space[self.layer.level], self.estimate, mean, variance)
        if self.schools:
            level = self.schools.place_around(level)
        space[self.layer.level] = level - levels.coordinates["areas"].shift
        levels.areas = Estimate(level - self.bias, 1 / self.variance)
