"""Neighbours: each site's effect gains σ_s times a scaled intrinsic field, which makes it BYM2.

The field is a sparse linear map of independent steps, so the graph can draw it as well as judge it.
"""

from dataclasses import dataclass

import numpy as np

from irtsae.data.neighbour_graph import NeighbourGraph
from irtsae.models.builder import Builder, Scales
from irtsae.models.layers.layer import Layer, NewAreas, Outside, Stored, Variables
from irtsae.models.priors import POSITIVE, Default, Prior
from irtsae.models.types import Draw, Tensor


@dataclass(frozen=True)
class SpaceVariables(Variables):
    layer: "Space"
    sd: Tensor
    steps: Tensor
    by_site: Tensor

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        builder.report("sigma_spatial", scales.points_per_unit * self.sd)

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        builder.report("spatial_effect", scales.points_per_unit * self.by_site, "site")


@dataclass(frozen=True)
class Space(Layer):
    graph: NeighbourGraph

    def priors(self) -> dict[str, Default]:
        return {"spatial_sd": Default(Prior("HalfNormal", sigma=0.5), POSITIVE)}

    def build(self, builder: Builder) -> SpaceVariables:
        import pytensor.tensor as pt

        sd = builder.parameter("spatial_sd")
        steps = builder.effects("spatial_step", 0.0, 1.0, builder.sites(self.design))
        root, piece, centring, _ = self.graph.field
        cells = root.tocoo()
        rows, columns = (builder.data(index) for index in cells.coords)
        pinned = pt.zeros(len(piece))[rows].inc(builder.data(cells.data) * steps[columns])
        means = pt.zeros(piece.max() + 1)[piece].inc(centring * pinned)
        return SpaceVariables(self, sd, steps, sd * (pinned - means[piece]))

    def sds(self) -> dict[str, str]:
        return {"sigma_spatial": "SD of the effects that neighbours share"}

    def inner_names(self) -> set[str]:
        return {"spatial_sd", "spatial_step", "spatial_effect"}

    def facts(self) -> dict[str, str]:
        return {"neighbours": f"BYM2, {self.graph.describe()}"}

    def new_areas(self, draw: Draw, above: NewAreas) -> NewAreas:
        sd, sites = draw["spatial_sd"], self.design.sampled_sites
        field = draw["spatial_effect"] / draw["sigma_spatial"]
        mean, variance = (part[sites] for part in self.graph.conditional(field))
        mean = above.mean + above.ratio * sd * mean
        return above._replace(mean=mean, lasting=above.lasting + sd**2 * variance)

    def outside(self, draws: Draw, new: Outside) -> tuple[np.ndarray, np.ndarray]:
        """An area that is not on the map is an island."""
        return np.zeros(1), draws["sigma_spatial"][:, None] ** 2

    def stored(self) -> Stored:
        pairs, weights = self.graph.pairs()
        arrays = {"pairs": (("pair", "end"), pairs), "pair_weights": (("pair",), weights)}
        return Stored({}, arrays)

    @staticmethod
    def stored_graph(stored: Stored, n_sites: int) -> NeighbourGraph | None:
        if "pairs" not in stored.arrays:
            return None
        return NeighbourGraph.of(
            n_sites, stored.arrays["pairs"][1], stored.arrays["pair_weights"][1]
        )
