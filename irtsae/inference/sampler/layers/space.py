"""Coordinates of the spatial field.

Its steps are standard normal, and stay so in every direction that the data say little of. The
others are the leading eigenvectors of the data's precision for the steps. Each takes a scalar BLUP.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from irtsae.data.sums import group_sums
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
    """`regions` is each site's. Their effects are placed first, as σ_r is the less certain SD."""

    def __init__(
        self, space: Reparameterisation, field: SpaceVariables, area_sd: Tensor,
        regions: np.ndarray | None,
    ) -> None:  # fmt: skip
        self._space, self._field, self._area_sd, self._regions = space, field, area_sd, regions
        self._sd = SdCoordinate(space, field.sd)

    def leaves(self, sites: Estimate) -> tuple[Tensor, Tensor]:
        """The estimates less the field's BLUP, and the share of each region's precision that is
        left."""
        space, (kept, scores) = self._space, self._evidence(sites)
        gains = kept * self._sd.variance
        taken = space.input("spatial_overlaps", 2) @ gains * sites.precision.sum()
        return sites.value - (gains * scores) @ space.input("spatial_fields", 2), 1 - taken

    def place(self, sites: Estimate) -> Tensor:
        """Place the steps, and return each site's effect."""
        space, steps, (kept, scores) = self._space, self._field.steps, self._evidence(sites)
        directions = space.input("spatial_directions", 2)
        centre = kept * pt.sqrt(self._sd.variance) * scores
        space[steps] += (centre + (pt.sqrt(kept) - 1) * (directions @ space[steps])) @ directions
        space.log_jacobian += 0.5 * pt.log(kept).sum()
        return space.at(self._field.by_site)

    def centred(self) -> list[str]:
        return [self._field.steps.name]

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        weights = site_weights(self._field.layer.design, evidence)
        pilot = self._pilot(weights)
        precision = pilot["spatial_shares"] * weights.sum()
        # The variance is told by the directions in which a field of the first SD would show.
        shown = precision[: max(np.count_nonzero(precision * _FIRST_SD**2 > 0.5), 2)]
        for_sd, values = self._sd.start(1 / np.maximum(shown, 1e-6), _FIRST_SD)
        return pilot | for_sd, values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        area_sd = float(draw[self._area_sd.name])
        return self._pilot(site_weights(self._field.layer.design, evidence, area_sd))

    def _evidence(self, sites: Estimate) -> tuple[Tensor, Tensor]:
        """Along each direction: the share of the prior's variance that is kept, and the score."""
        precision = self._space.input("spatial_shares") * sites.precision.sum()
        scores = self._space.input("spatial_fields", 2) @ (sites.precision * sites.value)
        return 1 / (1 + self._sd.variance * precision), scores

    def _pilot(self, weights: np.ndarray) -> Pilot:
        field, shares = self._field.layer.graph.field, weights[:, None] / weights.sum()
        values, vectors = _leading(
            lambda steps: field.transposed_times(shares * field.times(steps)), len(weights)
        )
        fields = field.times(vectors)
        pilot = {
            "spatial_directions": np.ascontiguousarray(vectors.T),
            "spatial_fields": np.ascontiguousarray(fields.T),
            "spatial_shares": values.clip(min=0),
        }
        if self._regions is not None:
            totals = np.bincount(self._regions, shares[:, 0])[:, None]
            sums = group_sums(shares * fields, self._regions, len(totals))
            pilot["spatial_overlaps"] = sums**2 / np.where(totals > 0, totals, 1.0)
        return pilot


def _leading(times: Callable[[np.ndarray], np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of a symmetric map, and orthonormal columns near their vectors."""
    basis = np.random.default_rng(0).normal(size=(size, min(size, _DIRECTIONS + _SPARE)))
    for _ in range(_POWERS):
        basis = np.linalg.qr(times(basis))[0]
    values, mixtures = np.linalg.eigh(basis.T @ times(basis))
    return values[::-1][:_DIRECTIONS], basis @ mixtures[:, ::-1][:, :_DIRECTIONS]
