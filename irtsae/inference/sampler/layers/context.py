"""Coordinates of the latent means of the student terms."""

from irtsae.inference.sampler.layers.layer import LayerCoordinates
from irtsae.models.layers.context import ContextVariables


class ContextCoordinates(LayerCoordinates):
    """The responses add little to what the covariates say, so their steps stay as they are."""

    def __init__(self, context: ContextVariables) -> None:
        self._steps = context.steps

    def centred(self) -> list[str]:
        return [steps.name for steps in self._steps]
