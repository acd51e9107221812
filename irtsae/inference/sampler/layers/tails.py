"""Coordinates of the sites' variances under Student-t effects.

By Wilson and Hilferty (1931), ∛g is near Normal(1 − c, c) for g ~ Gamma(ν/2, ν/2), c = 2 / (9ν).

As ν nears 2, σ_u grows without bound while most effects stay as they are. The data fix about the
share `bulk` of σ²_u, whatever ν is.
"""

import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import LayerCoordinates

_SHARPNESS = 5.0  # of the softplus that keeps a cube root positive


class Coordinates(LayerCoordinates):
    def prepare(self) -> None:
        space, precisions, weight = (
            self.space,
            self.layer.precisions,
            self.space.at(self.layer.weight),
        )
        c, self.bulk = weight / 9, 1 - weight**2
        x = _SHARPNESS * (1 - c + pt.sqrt(c) * space[precisions])
        log_root = pt.log(pt.softplus(x) / _SHARPNESS)
        space[precisions] = 3 * log_root
        space.log_jacobian += (0.5 * pt.log(c) - pt.softplus(-x) - log_root).sum()
