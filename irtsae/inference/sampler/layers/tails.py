"""Coordinates of the sites' variances under Student-t effects."""

import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import LayerCoordinates
from irtsae.inference.sampler.reparameterisation import Reparameterisation
from irtsae.models.layers.tails import TailVariables

_SHARPNESS = 5.0  # of the softplus that keeps a cube root positive


class TailCoordinates(LayerCoordinates):
    """By Wilson and Hilferty, ∛g is near Normal(1 − c, c) for g ~ Gamma(ν/2, ν/2), c = 2 / (9ν).

    As ν nears 2, σ_u grows without bound while most effects stay as they are. The data fix about
    the share `bulk` of σ²_u, whatever ν is.
    """

    def __init__(self, space: Reparameterisation, tails: TailVariables) -> None:
        self._precisions, c = tails.precisions, space.at(tails.weight) / 9
        self.bulk = 1 - space.at(tails.weight) ** 2
        x = _SHARPNESS * (1 - c + pt.sqrt(c) * space[tails.precisions])
        log_root = pt.log(pt.softplus(x) / _SHARPNESS)
        space[tails.precisions] = 3 * log_root
        space.log_jacobian += (0.5 * pt.log(c) - pt.softplus(-x) - log_root).sum()

    def centred(self) -> list[str]:
        return [self._precisions.name]
