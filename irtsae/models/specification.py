"""A model as checked numbers: what passes from `models` to the folders that fit and judge it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.models.design.design import Design
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Likelihood, Population, Profile
from irtsae.models.integral.subscale_likelihood import likelihood_of
from irtsae.models.items import variables
from irtsae.models.items.curves import starting_values
from irtsae.models.items.item_set import ItemSet
from irtsae.models.layers.stack import Layers, Options
from irtsae.models.priors.prior import Default
from irtsae.models.types import Draw

_ROUGH_SPECIFIC = 0.45


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """Everything about a model but its priors. It needs no PyMC, and evaluates no formula.

    Attributes
    ----------
    design
        The data, with its groups, weights and covariates.
    items
        Each item's model and fixed parameters.
    likelihood
        The responses, ready to be integrated over ability.
    layers
        The structures of the population.
    scale
        (mean, sd): scores are mean + sd θ.
    """

    design: Design
    items: ItemSet
    likelihood: Likelihood
    layers: Layers
    scale: tuple[float, float]

    @classmethod
    def of(
        cls, design: Design, items: ItemSet, scale: tuple[float, float], options: Options
    ) -> "Specification":
        likelihood = likelihood_of(design.data.responses, items)
        return cls(design, items, likelihood, Layers.of(design, items, options), scale)

    @property
    def data(self) -> Assessment:
        return self.design.data

    @property
    def subscale_weights(self) -> np.ndarray:
        """Of the subscales in the composite."""
        return self.items.subscales.weights if self.items.subscales else np.ones(1)

    def default_priors(self) -> dict[str, Default]:
        """Of every parameter that this model has."""
        priors = variables.item_priors(self.items)
        for layer in self.layers:
            priors |= layer.priors()
        return priors

    def inner_names(self) -> set[str]:
        """The variables whose convergence is judged by the reported ones that they make up."""
        return variables.inner_names(self.items) | {
            name for layer in self.layers for name in layer.inner_names()
        }

    def state_names(self) -> list[str]:
        """The variables that `population` reads."""
        return [
            *variables.reported_names(self.items),
            *(v.name for layer in self.layers for v in layer.table if v.state),
        ]

    def population(self, draw: Draw) -> Population:
        """The items and each student's prior at one draw, in units of θ."""
        layers, unit = self.layers, self.scale[1]
        means = self.design.student_means(
            self.group_levels(draw), layers.students.slopes(draw) / unit
        )
        if layers.subgroups:
            means += layers.subgroups.student_deviations(draw) / unit
        return Population(
            variables.item_values(self.items, draw),
            means,
            layers.student_sds(draw) / unit,
            layers.area_shapes(draw).select(self.data.area_index),
            layers.subscales.profile_at(draw, unit) if layers.subscales else None,
        )

    def shape_loading(self, draw: Draw) -> float:
        """The correlation of the residual with its part that has the area's shape."""
        return self.layers.subscales.composite_loading(draw) if self.layers.subscales else 1.0

    def group_levels(self, draw: Draw) -> np.ndarray:
        """Each group's mean at one draw, in units of θ."""
        return (self.layers.group_means(draw) - self.scale[0]) / self.scale[1]

    @cached_property
    def rough_population(self) -> Population:
        """Where a search can start: from the items' mean scores alone."""
        values = starting_values(self.items, self.data.responses)
        n, count, profile = self.data.n_students, self.items.n_subscales, None
        if count > 1:
            loadings, weights = np.ones(count), self.subscale_weights
            profile = Profile(np.zeros((n, count)), loadings, _ROUGH_SPECIFIC * loadings, weights)
        return Population(values, np.zeros(n), 1.0, profile=profile)

    @cached_property
    def first_grid(self) -> Grid:
        """Wide and fine enough for most data; `sample` fits a tighter one and checks it."""
        grid = self.likelihood.generous_grid(self.rough_population)
        return Grid.covering(grid.low - 1, grid.high + 1, min(grid.spacing, 0.25))

    def facts(self) -> dict[str, str]:
        """In words, for reprs and the report."""
        data, design, items, terms = self.data, self.design, self.items, self.design.student_terms
        schools = f" in {design.n_groups:,} schools or classes" if design.clustered else ""
        weighted = f", weighted by {data.weight}" if data.weight else ""
        origin = "the weighted sample's mean" if items.free_location else "θ = 0 of the fixed items"
        unit = "its SD" if items.free_scale else "one unit of the fixed items' θ"
        facts = {
            "students": f"{data.n_students:,}{schools}{weighted}",
            "areas": f"{data.n_areas:,} ({len(design.sampled_areas):,} sampled)",
            "items": f"{data.n_items:,}, of which {items.describe()}",
            **data.scoring,
            "student formula": terms.formula or "none",
            "area formula": design.area_terms.formula or "none",
            "scale": f"{self.scale[0]:g} is {origin}, {self.scale[1]:g} {unit}",
        }
        if self.layers.subscales and items.free_location:
            facts["scale"] += ", in each subscale"
        if data.times is not None:
            sampled = len(np.unique(design.sampled_sites))
            facts["areas"] = f"{data.n_sites:,} ({sampled:,} sampled at some time)"
            facts["times"] = ", ".join(data.times.labels)
        elif items.free_location and not design.has_area_layer:
            facts["areas"] = "one, whose mean is the scale's origin and not an estimate"
        for layer in self.layers:
            facts |= layer.facts()
        facts["spread and shape"] = "{spread}, {shape}".format_map(self.layers.options)
        if design.subgroups:
            facts["subgroups"] = ", ".join(part.describe() for part in design.subgroups)
        if terms.values.shape[1]:
            facts["population means"] = "unknown" if design.unknown_means.all() else "known"
        if terms.missing_counts:
            counts = terms.missing_counts.items()
            facts["missing covariates"] = ", ".join(f"{name} ({n:,})" for name, n in counts)
        if data.population_sizes is not None:
            facts["target"] = "each area's finite population"
        return facts
