"""Neighbours: each site's effect gains σ_s times an intrinsic autoregressive field.

The field is scaled to a typical variance of 1. Beside the areas' independent effects that is the
BYM2 model (Riebler, Sørbye, Simpson and Rue, 2016), written with two SDs. The field is a sparse
linear map of independent standard normal steps, so the graph can draw it as well as judge it.
"""

from typing import Any

from irtsae.data.assessment import Assessment
from irtsae.data.geography.boundaries import Areas
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.data.geography.neighbours import Neighbours, read_neighbours
from irtsae.models.layers.layer import (
    Inputs,
    Layer,
    LayerBuilder,
    NewAreas,
    Outside,
    Scales,
    Stored,
    Variable,
    require_several_areas,
)
from irtsae.models.priors.prior import POSITIVE, Prior
from irtsae.models.types import Draw


def site_graph(data: Assessment, neighbours: Neighbours) -> NeighbourGraph:
    """The user's `neighbours`, in any of their forms, as a graph of these data's sites."""
    areas = Areas(
        data.site_labels, str(data.area), data.areas.name, data.areas, data.given_in_order
    )
    return read_neighbours(neighbours, areas, data.real_values)


class Space(Layer):
    borrows = True

    @staticmethod
    def read(data: Assessment, keywords: Inputs, inputs: Inputs) -> None:
        if keywords["neighbours"] is not None:
            require_several_areas(data, "neighbours")
            inputs["neighbours"] = site_graph(data, keywords["neighbours"])

    @staticmethod
    def restore(data: Assessment, stored: Stored, inputs: Inputs) -> None:
        if "pairs" in stored.arrays:
            pairs, weights = stored.array("pairs"), stored.array("pair_weights")
            inputs["neighbours"] = NeighbourGraph.of(data.n_sites, pairs, weights)

    def stored(self) -> Stored:
        pairs, weights = self.graph.pairs()
        return Stored({}, {"pairs": (("pair", "end"), pairs), "pair_weights": (("pair",), weights)})

    def applies(self) -> bool:
        return self.design.structure.neighbours is not None

    def set_up(self) -> None:
        assert self.design.structure.neighbours
        self.graph = self.design.structure.neighbours

    def variables(self) -> list[Variable]:
        return [
            Variable("spatial_sd", "inner", "σ_s", Prior("HalfNormal", sigma=0.5), POSITIVE),
            Variable("spatial_step", "inner", "the steps that the field is made of"),
            Variable("spatial_effect", "inner", "σ_s times the field, in scores"),
            Variable("sigma_spatial", "sd", "SD of the effects that neighbours share"),
        ]

    def build(self, builder: LayerBuilder) -> None:
        """The map pins one site in each connected piece of the graph, then centres the piece."""
        import pytensor.tensor as pt

        self.spatial_sd = builder.declared("spatial_sd")
        self.steps = builder.effects("spatial_step", 0.0, 1.0, builder.sites())
        root, piece, centring, _ = self.graph.field
        cells = root.tocoo()
        rows, columns = map(builder.data, cells.coords)
        pinned = pt.zeros(len(piece))[rows].inc(builder.data(cells.data) * self.steps[columns])
        means = pt.zeros(piece.max() + 1)[piece].inc(centring * pinned)
        self.by_site = self.spatial_sd * (pinned - means[piece])
        builder.site_effect += self.by_site

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        builder.report("sigma_spatial", scales.points(self.spatial_sd))
        builder.report("spatial_effect", scales.points(self.by_site), "site")

    def facts(self) -> dict[str, str]:
        return {"neighbours": f"BYM2, {self.graph.describe()}"}

    def new_areas(self, draw: Draw, rest: NewAreas) -> NewAreas:
        """A new site has the field's distribution given all the other sites."""
        sd, sites = draw["spatial_sd"], self.design.sampled_sites
        mean, variance = self.graph.conditional(draw["spatial_effect"] / draw["sigma_spatial"])
        return rest._replace(
            mean=rest.mean + rest.ratio * sd * mean[sites],
            lasting=rest.lasting + sd**2 * variance[sites],
        )

    def outside(self, draws: Draw, new: Outside, ratio: Any) -> tuple[Any, Any]:
        """An area that is not on the map is an island."""
        return 0.0, (ratio * draws["sigma_spatial"][:, None]) ** 2
