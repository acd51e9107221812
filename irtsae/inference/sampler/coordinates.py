"""Coordinates in which the posterior is close to a standard normal.

The model's variables are written as functions of one flat vector, with the Jacobian added to the
density. The posterior is the same whatever the `Pilot` holds; a good one only makes it faster.
Each layer has its own file in `layers`, and this one puts them in order. docs/computation.md has
the formulas.
"""

from irtsae.inference.sampler.item_coordinates import ItemCoordinates
from irtsae.inference.sampler.layers.areas import SHIFT, AreaCoordinates
from irtsae.inference.sampler.layers.context import ContextCoordinates
from irtsae.inference.sampler.layers.layer import LayerCoordinates
from irtsae.inference.sampler.layers.regions import RegionCoordinates
from irtsae.inference.sampler.layers.sample import SampleCoordinates
from irtsae.inference.sampler.layers.schools import SchoolCoordinates
from irtsae.inference.sampler.layers.shape import CoreWidth, ShapeCoordinates
from irtsae.inference.sampler.layers.space import SpaceCoordinates
from irtsae.inference.sampler.layers.spread import SpreadCoordinates
from irtsae.inference.sampler.layers.students import StudentCoordinates
from irtsae.inference.sampler.layers.subgroups import SubgroupCoordinates
from irtsae.inference.sampler.layers.subscales import (
    ProfileCoordinates,
    SubscaleCoordinates,
    profile_shifts,
)
from irtsae.inference.sampler.layers.tails import TailCoordinates
from irtsae.inference.sampler.layers.time import TimeCoordinates
from irtsae.inference.sampler.reparameterisation import Estimate, Reparameterisation
from irtsae.models.graph import Graph
from irtsae.models.layers.time import Chain
from irtsae.models.types import Tensor, Term


class Coordinates:
    """The map from `point` to the variables of one graph, which `space` holds when it is built."""

    def __init__(self, graph: Graph, point: Tensor) -> None:
        items, variables = graph.specification.items, graph.layers
        shifts = [SHIFT] * items.free_location + profile_shifts(graph.specification.layers.profiles)
        self.space = space = Reparameterisation(graph.model, point, shifts)
        self.items = ItemCoordinates(space, graph.items, items.scaling_constant)
        self.students = StudentCoordinates(space, graph.abilities)
        self.tails = TailCoordinates(space, variables.tails) if variables.tails else None
        self.areas = AreaCoordinates(space, variables.areas, self.tails.bulk if self.tails else 1.0)
        self.schools = SchoolCoordinates(space, variables.schools) if variables.schools else None
        self.sample = SampleCoordinates(space, variables.sample) if variables.sample else None
        self.context = ContextCoordinates(variables.context) if variables.context else None
        design, regions, field = graph.specification.design, variables.regions, variables.space
        index = regions.index if regions else None
        self.field = SpaceCoordinates(space, field, variables.areas.sd, index) if field else None
        self.regions = RegionCoordinates(space, regions, design, self.field) if regions else None
        # Each step below reads only variables that an earlier one has placed.
        if variables.subgroups:
            school_sd = variables.schools.sd if variables.schools else None
            slopes = variables.students.slopes
            self.subgroups = SubgroupCoordinates(space, variables.subgroups, slopes, school_sd)
        shape, stretch = variables.shape, 1.0
        if shape and shape.effects is not None:
            self.shape = ShapeCoordinates(space, shape)
        if shape and items.free_scale:
            self.core = CoreWidth(space, shape.shared)
            stretch = self.core.ratio
        self._place_levels(graph, stretch)
        if (spread := variables.spread) and spread.by_area:
            self.spread = SpreadCoordinates(space, spread.by_area, spread.layer)
        if variables.subscales and variables.profiles:
            self.subscales = SubscaleCoordinates(space, variables.subscales)
            if variables.profiles.layer.tier_names:
                level = variables.group_level - graph.scales.origin
                self.profiles = ProfileCoordinates(space, variables.profiles, level)
        self.students.place_abilities(graph.prior)

    @property
    def layers(self) -> list[LayerCoordinates]:
        return [part for part in vars(self).values() if isinstance(part, LayerCoordinates)]

    def _place_levels(self, graph: Graph, stretch: Term) -> None:
        """Pool the groups' estimates up to the areas, then place each level given those above."""
        areas, schools, sample, variables = self.areas, self.schools, self.sample, graph.layers
        by_group = self.students.group_estimate(variables.group_offset, stretch)
        by_area = schools.pool(by_group) if schools else by_group
        of_areas = sample.of_area(by_area) if sample else by_area
        shared = self.regions.variance_of_mean if self.regions else 0.0
        mean = areas.place_regression(of_areas.blurred(areas.variance).precision.sum(), shared)
        left = areas.of_all(of_areas._replace(value=of_areas.value - areas.of_sampled(mean)))
        if variables.time:
            chain = variables.areas.own
            assert isinstance(chain, Chain)
            self.time = time = TimeCoordinates(self.space, variables.time, chain, left)
            time.place(self._place_above(time.sites.blurred(time.lasting_sd**2)))
            mean, own = self.space.at(variables.areas.level) + areas.shift, 0.0
        else:
            own = areas.own_variance()
            mean = mean + self._place_above(left.blurred(own))
        if sample:
            level = sample.blup(
                by_area, areas.of_sampled(mean), areas.of_sampled(own) + sample.variance
            )
            if schools:
                level = schools.place_effects(by_group, level)
            by_area = sample.place(level, areas.shift)
        if not variables.time:
            areas.place_levels(by_area, mean, own)
        areas.tie_shift(graph.scales.origin, by_group.precision.sum())

    def _place_above(self, sites: Estimate) -> Term:
        """Place the effects that sites share, and return each site's sum of them."""
        above = self.regions.place(sites) if self.regions else 0.0
        if self.field:
            above = above + self.field.place(sites._replace(value=sites.value - above))
        return above
