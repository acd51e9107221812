"""Regions above the areas: each adds an effect r ~ Normal(0, σ²_r) to all of its sites.

This makes the area layer a two-fold Fay-Herriot model (Torabi and Rao, 2014), in which an area
borrows from the others of its region.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.grouping import Regions as Membership
from irtsae.data.grouping import read_regions
from irtsae.data.screening.units import refuse_twins
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.models.layers.layer import (
    Inputs,
    Layer,
    LayerBuilder,
    NewAreas,
    Outside,
    Scales,
    Stored,
    Variable,
    reader,
    require_several_areas,
)
from irtsae.models.priors.prior import POSITIVE, Prior
from irtsae.models.types import Draw

_FEW = 4  # sampled regions


class Regions(Layer):
    borrows = True
    effects = reader("region_effect")  # r in scores

    @staticmethod
    def read(data: Assessment, keywords: Inputs, inputs: Inputs) -> None:
        if (column := keywords["regions"]) is None:
            return
        if not isinstance(column, str):
            raise IrtsaeError(f"regions names a column of the areas table, and is {column!r}.")
        require_several_areas(data, "regions")
        table, site = data.area_table([column]), data.area_times.site
        inputs["regions"] = read_regions(table, column, site, data.site_labels, data.real_values)

    @staticmethod
    def restore(data: Assessment, stored: Stored, inputs: Inputs) -> None:
        if "regions" in stored.facts:
            column, labels = stored.facts["regions"]
            inputs["regions"] = Membership(column, labels, stored.array("region_index"))

    def stored(self) -> Stored:
        column, labels, index = self.regions
        return Stored({"regions": [column, labels]}, {"region_index": (("site",), index)})

    def applies(self) -> bool:
        return self.design.structure.regions is not None

    def set_up(self) -> None:
        assert self.design.structure.regions
        self.regions = self.design.structure.regions
        self.of_sampled = self.regions.of_area[self.design.sampled_sites]  # each sampled area's

    def variables(self) -> list[Variable]:
        return [
            Variable("region_sd", "inner", "σ_r", Prior("HalfNormal", sigma=0.5), POSITIVE),
            Variable("region_level", "inner", "r"),
            Variable("region_effect", "other", "r in scores"),
            Variable("sigma_region", "sd", "SD of region effects"),
        ]

    def build(self, builder: LayerBuilder) -> None:
        self.region_sd = builder.declared("region_sd")
        dims = builder.dimension("region", self.regions.labels)
        self.region_level = builder.effects("region_level", 0.0, self.region_sd, dims)
        builder.site_effect += self.region_level[self.regions.of_area]

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        builder.report("sigma_region", scales.points(self.region_sd))
        builder.report("region_effect", scales.points(self.region_level), "region")

    def cautions(self) -> Iterable[str]:
        if (count := len(np.unique(self.of_sampled))) < _FEW:
            yield (
                f"With {count} sampled region(s) in {self.regions.column!r}, the variance between "
                f"regions rests mostly on its prior. C({self.regions.column}) in area_formula "
                "needs none, and takes the place of `regions`."
            )

    def facts(self) -> dict[str, str]:
        return {"regions": f"{len(self.regions.labels):,} in {self.regions.column!r}"}

    def new_areas(self, draw: Draw, rest: NewAreas) -> NewAreas:
        return rest._replace(mean=rest.mean + rest.ratio * draw["region_level"][self.of_sampled])

    def outside(self, draws: Draw, new: Outside, ratio: Any) -> tuple[Any, Any]:
        """A region of the fit gives its effect, and any other the variance σ²_r."""
        column, labels, _ = self.regions
        given = pd.Index(new.table.labels(column), dtype=object)
        index = pd.Index(labels, dtype=object).get_indexer(given)
        if len(unknown := given[index < 0].unique()):
            refuse_twins([*labels, *unknown], column, "regions", self.design.data.real_values)
            warn(
                f"The regions {listing(unknown)} in column {column!r} of {new.table.name} are not "
                f"among the fit's ({listing(labels)}), so their effects are unknown. If they are "
                "the same ones, spell them alike."
            )
        variance = np.outer(draws["sigma_region"] ** 2, index < 0)
        return ratio * self.effects(draws)[:, index] * (index >= 0), ratio**2 * variance
