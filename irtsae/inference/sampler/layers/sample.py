"""Coordinates of the samples' levels."""

from irtsae.inference.sampler.layers.layer import LayerCoordinates
from irtsae.inference.sampler.reparameterisation import Estimate, Reparameterisation
from irtsae.models.layers.sample import SampleVariables
from irtsae.models.types import Tensor, Term


class SampleCoordinates(LayerCoordinates):
    """The sample's level ℓ_d is placed first, with γ_d integrated out; then γ_d given ℓ_d.

    In the other order, a sampling variance near 0 would leave a funnel.
    """

    def __init__(self, space: Reparameterisation, sample: SampleVariables) -> None:
        self._space, self._sample = space, sample
        self.variance, self._bias = space.at(sample.variance), space.at(sample.bias)

    def of_area(self, by_area: Estimate) -> Estimate:
        """What an estimate of ℓ_d tells of γ_d."""
        return Estimate(by_area.value - self._bias, by_area.precision).blurred(self.variance)

    def blup(self, by_area: Estimate, mean: Tensor, variance: Tensor) -> Tensor:
        """ℓ_d, for an area whose prior mean is `mean`. `variance` is σ²_u plus the sampling one."""
        z = self._space[self._sample.level]
        return self._space.blup(z, by_area, self._bias + mean, variance)

    def place(self, level: Tensor, shift: Term) -> Estimate:
        """Set ℓ_d, and return what it tells of γ_d."""
        self._space[self._sample.level] = level - shift
        return Estimate(level - self._bias, 1 / self.variance)

    def centred(self) -> list[str]:
        return [self._sample.level.name]
