"""Coordinates of the spatial field.

Its steps are standard normal, and stay so in every direction that the data say little of. The
others are the leading eigenvectors of the data's precision for the steps. Each takes a scalar BLUP.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from irtsae.data.sums import group_sums
from irtsae.inference.sampler.layers import regions
from irtsae.inference.sampler.layers.layer import (
    Evidence,
    LayerCoordinates,
    SdCoordinate,
    site_weights,
)
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.layers.space import SpaceVariables
from irtsae.models.types import Draw, Tensor

_FIRST_SD = 0.25
_DIRECTIONS, _SPARE, _POWERS = 160, 40, 3  # of the subspace iteration


class SpaceCoordinates(LayerCoordinates):
    """The field is placed with the regions' effects integrated out, as those come after it."""

    def __init__(
        self, space: Reparameterisation, field: SpaceVariables, area_sd: Tensor,
        of_regions: regions.RegionCoordinates | None,
    ) -> None:  # fmt: skip
        self._space, self._field, self._area_sd, self._regions = space, field, area_sd, of_regions
        self._sd = SdCoordinate(space, field.sd)

    def place(self, sites: Estimate) -> Tensor:
        """Place the steps, and return each site's effect."""
        space, steps, variance = self._space, self._field.steps, self._sd.variance
        directions, fields = (
            space.input(f"spatial_{name}", 2) for name in ("directions", "fields")
        )
        left = sites.value - (self._regions.absorbed(sites) if self._regions else 0.0)
        kept = 1 / (1 + variance * space.input("spatial_shares") * sites.precision.sum())
        centre = kept * pt.sqrt(variance) * (fields @ (sites.precision * left))
        space[steps] += (centre + (pt.sqrt(kept) - 1) * (directions @ space[steps])) @ directions
        space.log_jacobian += 0.5 * pt.log(kept).sum()
        return space.at(self._field.by_site)

    def centred(self) -> list[str]:
        return [self._field.steps.name]

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        weights = site_weights(self._field.layer.design, evidence)
        pilot = self._pilot(weights, regions.FIRST_SD)
        precision = pilot["spatial_shares"] * weights.sum()
        # The variance is told by the directions in which a field of the first SD would show.
        shown = precision[: max(np.count_nonzero(precision * _FIRST_SD**2 > 0.5), 2)]
        for_sd, values = self._sd.start(1 / np.maximum(shown, 1e-6), _FIRST_SD)
        return pilot | for_sd, values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        weights = site_weights(self._field.layer.design, evidence, float(draw[self._area_sd.name]))
        return self._pilot(weights, self._regions.sd_at(draw) if self._regions else 0.0)

    def _pilot(self, weights: np.ndarray, region_sd: float) -> Pilot:
        field = self._field.layer.graph.field

        def precision_times(steps: np.ndarray) -> np.ndarray:
            weighted = weights[:, None] * field.times(steps)
            if self._regions:
                index = self._regions.index
                gain = 1 / (region_sd**-2 + np.bincount(index, weights))
                absorbed = gain[:, None] * group_sums(weighted, index, len(gain))
                weighted -= weights[:, None] * absorbed[index]
            return field.transposed_times(weighted)

        values, vectors = _leading(precision_times, len(weights))
        return {
            "spatial_directions": np.ascontiguousarray(vectors.T),
            "spatial_fields": np.ascontiguousarray(field.times(vectors).T),
            "spatial_shares": values.clip(min=0) / weights.sum(),
        }


def _leading(times: Callable[[np.ndarray], np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of a symmetric map, and orthonormal columns near their vectors."""
    basis = np.random.default_rng(0).normal(size=(size, min(size, _DIRECTIONS + _SPARE)))
    for _ in range(_POWERS):
        basis = np.linalg.qr(times(basis))[0]
    values, mixtures = np.linalg.eigh(basis.T @ times(basis))
    return values[::-1][:_DIRECTIONS], basis @ mixtures[:, ::-1][:, :_DIRECTIONS]
