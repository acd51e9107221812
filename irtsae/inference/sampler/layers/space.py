"""Coordinates of the spatial field.

Its steps are standard normal, and stay so in every direction that the data say little of. The
others are the leading eigenvectors of the data's precision for the steps. Each takes a scalar BLUP.
"""

import numpy as np
import pytensor.tensor as pt

from irtsae.data.sums import group_sums
from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate, Start
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot
from irtsae.models.types import Draw, Tensor

_FIRST_SD = 0.25
_DIRECTIONS, _SPARE, _POWERS = 160, 40, 3  # of the subspace iteration


class Coordinates(LayerCoordinates):
    def prepare(self) -> None:
        self.sd = SdCoordinate(self.space, self.layer.spatial_sd)

    def residuals(self, sites: Estimate) -> tuple[Tensor, Tensor]:
        """The estimates less the field's BLUP, and the share of each region's precision that is
        left. The regions are placed by these, before the field."""
        space, (shrinkage, scores) = self.space, self._by_direction(sites)
        gains = shrinkage * self.sd.variance
        taken = space.input("spatial_overlaps", 2) @ gains * sites.precision.sum()
        return sites.value - (gains * scores) @ space.input("spatial_fields", 2), 1 - taken

    def place(self) -> None:
        space, steps = self.space, self.layer.steps
        shrinkage, scores = self._by_direction(self.levels.sites)
        directions, centre = (
            space.input("spatial_directions", 2),
            shrinkage * pt.sqrt(self.sd.variance) * scores,
        )
        space[steps] += (
            centre + (pt.sqrt(shrinkage) - 1) * (directions @ space[steps])
        ) @ directions
        space.log_jacobian += 0.5 * pt.log(shrinkage).sum()
        self.levels.add_site_effect(space.at(self.layer.by_site))

    def _by_direction(self, sites: Estimate) -> tuple[Tensor, Tensor]:
        """The share of the prior's variance that the data leave, and their score."""
        precision = self.space.input("spatial_shares") * sites.precision.sum()
        scores = self.space.input("spatial_fields", 2) @ (sites.precision * sites.value)
        return 1 / (1 + self.sd.variance * precision), scores

    def start(self, evidence: Evidence) -> Start:
        """The variance is told by the directions in which a field of the first SD would show."""
        weights = evidence.site_weights(self.design)
        pilot = self._directions(weights)
        precision = pilot["spatial_shares"] * weights.sum()
        shown = precision[: max(np.count_nonzero(precision * _FIRST_SD**2 > 0.5), 2)]
        return self.sd.start(1 / np.maximum(shown, 1e-6), _FIRST_SD, **pilot)

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        area_sd = float(draw[self.levels.graph.layers.areas.area_sd.name])
        return self._directions(evidence.site_weights(self.design, area_sd))

    def _directions(self, weights: np.ndarray) -> Pilot:
        """The leading eigenvectors of FᵀWF, for the field's map F and the sites' shares W of the
        `weights`, by randomised subspace iteration (Halko, Martinsson and Tropp, 2011)."""
        field, shares, size = self.layer.graph.field, weights[:, None] / weights.sum(), len(weights)
        basis = np.random.default_rng(0).normal(size=(size, min(size, _DIRECTIONS + _SPARE)))
        for _ in range(_POWERS):
            basis = np.linalg.qr(field.rmatmat(shares * field.matmat(basis)))[0]
        values, mixtures = np.linalg.eigh(basis.T @ field.rmatmat(shares * field.matmat(basis)))
        vectors = basis @ mixtures[:, ::-1][:, :_DIRECTIONS]
        fields = field.matmat(vectors)
        pilot = {
            "spatial_directions": np.ascontiguousarray(vectors.T),
            "spatial_fields": np.ascontiguousarray(fields.T),
            "spatial_shares": values[::-1][:_DIRECTIONS].clip(min=0),
        }
        if regions := self.design.structure.regions:
            totals = np.bincount(regions.of_area, shares[:, 0])[:, None]
            sums = group_sums(shares * fields, regions.of_area, len(totals))
            pilot["spatial_overlaps"] = sums**2 / np.where(totals > 0, totals, 1.0)
        return pilot
