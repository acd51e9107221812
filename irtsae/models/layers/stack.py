"""The layers of one model, and how they fit together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.models.builder import Builder, Scales
from irtsae.models.design import Design
from irtsae.models.integral.shapes import NORMAL, Shapes
from irtsae.models.items.item_set import ItemSet
from irtsae.models.layers.areas import Areas, AreaVariables
from irtsae.models.layers.context import Context, ContextVariables
from irtsae.models.layers.layer import Layer, NewAreas, Outside, Stored, Variables
from irtsae.models.layers.profiles import Composite, Profiles, ProfileVariables
from irtsae.models.layers.regions import Regions, RegionVariables
from irtsae.models.layers.sample import Sample, SampleVariables, stacked_slopes
from irtsae.models.layers.schools import Schools, SchoolVariables
from irtsae.models.layers.shape import Shape, ShapeVariables
from irtsae.models.layers.space import Space, SpaceVariables
from irtsae.models.layers.spread import Spread, SpreadVariables
from irtsae.models.layers.students import AbilityPrior, Students, StudentVariables
from irtsae.models.layers.subgroups import Subgroups, SubgroupVariables
from irtsae.models.layers.subscales import Subscales, SubscaleVariables
from irtsae.models.layers.tails import Tails, TailVariables
from irtsae.models.layers.time import Time, TimeVariables
from irtsae.models.priors import Prior
from irtsae.models.structure import Structure
from irtsae.models.types import Draw, Tensor, Term

SPREADS, SHAPES = ("varying", "common"), ("flexible", "normal")


class Options(NamedTuple):
    """The keywords of `JointModel` that choose layers, beside what the design calls for."""

    spread: str = "common"
    shape: str = "normal"

    @property
    def plain(self) -> bool:
        """Whether this is one normal distribution with one SD, as in the first release."""
        return self == Options()

    @property
    def sd_prior(self) -> Prior:
        """Of σ_u and σ_v. With few areas, a prior that allows 0 makes intervals too short."""
        return Prior("HalfNormal", sigma=1) if self.plain else Prior("Gamma", alpha=2, beta=2)


@dataclass(frozen=True)
class LayerVariables:
    """All the layers' variables in one graph.

    `group_level` is the weighted mean, in each group, of its students' mean abilities, and
    `group_offset` what its students' covariates and subgroups add to that.
    """

    students: StudentVariables
    areas: AreaVariables
    schools: SchoolVariables | None
    sample: SampleVariables | None
    subgroups: SubgroupVariables | None
    spread: SpreadVariables | None
    shape: ShapeVariables | None
    context: ContextVariables | None
    regions: RegionVariables | None
    space: SpaceVariables | None
    tails: TailVariables | None
    time: TimeVariables | None
    profiles: ProfileVariables | None
    subscales: SubscaleVariables | None
    group_offset: Term
    group_level: Tensor

    def __iter__(self) -> Iterator[Variables]:
        return (part for part in vars(self).values() if isinstance(part, Variables))

    @property
    def residual_sd(self) -> Term:
        """σ or, with subscales, the composite's."""
        return self.students.sd * self.subscales.composite if self.subscales else self.students.sd

    def ability_prior(self, builder: Builder, group_level: Tensor, unit: Term) -> AbilityPrior:
        """Each student's prior around `group_level`, with all else in `unit`."""
        import pytensor.tensor as pt

        design = self.students.design
        means, within = group_level[builder.data(design.group_index)], self._within(builder, unit)
        sd = pt.as_tensor(self.residual_sd / unit, dtype="float64")
        sds = self.spread.sds(sd) if self.spread else pt.broadcast_to(sd, means.shape)
        rows, index = builder.data(NORMAL.rows), np.zeros(design.data.n_students, np.int32)
        if self.shape:
            rows, index = self.shape.rows, self.shape.layer.shape_of_student
        means = means if within is None else means + within
        return AbilityPrior(means, sds, rows, builder.data(index))

    def variance_within_groups(self, builder: Builder) -> Term:
        """Of ability in the weighted sample, where σ is 1; with all that subscales add to it."""
        residual = self.spread.mean_square if self.spread else 1.0
        residual = residual + self.subscales.added_variance if self.subscales else residual
        if self.subgroups is None:
            return residual + self.students.explained_variance(builder)
        weights = self.students.design.data.weights
        return residual + (weights / weights.sum() * self._within(builder, 1.0) ** 2).sum()

    def _within(self, builder: Builder, unit: Term) -> Tensor:
        found = self.students.within_groups(builder, unit)
        return found + self.subgroups.within / unit if self.subgroups else found

    def report(self, builder: Builder, scales: Scales) -> None:
        """Add the quantities that users read: in scores, and per unit of each covariate."""
        self.areas.report_means(builder, scales)
        builder.report("group_mean", scales.score(self.group_level), "group")
        if self.subscales:
            self.subscales.report_means(builder, scales, self.areas.level, self.group_level)
        for variables in replace(self, students=replace(self.students, sd=self.residual_sd)):
            variables.report_sds(builder, scales)
        for variables in self:
            variables.report_coefficients(builder, scales)


@dataclass(frozen=True)
class Layers:
    """The students; the layers that give their groups a level, from the largest unit down;
    those that say how ability varies within a group; those that areas borrow through; and those
    that part that ability, the composite, into subscales."""

    options: Options
    students: Students
    areas: Areas
    schools: Schools | None
    sample: Sample | None
    subgroups: Subgroups | None
    spread: Spread | None
    shape: Shape | None
    context: Context | None
    regions: Regions | None
    space: Space | None
    tails: Tails | None
    time: Time | None
    profiles: Profiles | None
    subscales: Subscales | None

    @classmethod
    def of(cls, design: Design, items: ItemSet, options: Options) -> "Layers":
        """The layers that the design calls for. Fixed items add an intercept and a residual SD."""
        students = Students(design, estimates_sd=not items.free_scale)
        areas = Areas(design, not items.free_location, options.sd_prior)
        schools = Schools(design, options.sd_prior) if design.clustered else None
        sample = Sample(design, students, schools) if design.has_sample_level else None
        subgroups = Subgroups(design) if design.subgroups else None
        can_vary = len(design.sampled_areas) > 1 or subgroups
        varies = options.spread == "varying" and can_vary
        spread = Spread(design, areas, levels_off=items.free_scale) if varies else None
        shape = Shape(design) if options.shape == "flexible" else None
        regions, neighbours, context, area_effects = design.structure
        times = design.data.times if design.has_area_layer else None
        scales = items.subscales if items.n_subscales > 1 else None
        return cls(
            options, students, areas, schools, sample, subgroups, spread, shape,
            Context(design) if context else None,
            Regions(design, regions) if regions else None,
            Space(design, neighbours) if neighbours else None,
            Tails(design) if area_effects == "student-t" else None,
            Time(design, times) if times else None,
            Profiles(design, scales, not items.free_location) if scales else None,
            Subscales(design, scales, not items.free_scale) if scales else None,
        )  # fmt: skip

    def __iter__(self) -> Iterator[Layer]:
        return (layer for layer in vars(self).values() if isinstance(layer, Layer))

    @property
    def of_groups(self) -> list[Layer]:
        return [layer for layer in (self.areas, self.schools, self.sample) if layer]

    @property
    def of_structure(self) -> list[Layer]:
        """The layers that the plain Fay-Herriot model lacks."""
        found = self.context, self.regions, self.space, self.tails, self.time
        return [layer for layer in found if layer]

    def build(self, builder: Builder) -> LayerVariables:
        students = self.students.build(builder)
        context = self.context.build(builder, students.slopes) if self.context else None
        regions = self.regions.build(builder) if self.regions else None
        space = self.space.build(builder) if self.space else None
        tails = self.tails.build(builder) if self.tails else None
        time = self.time.build(builder) if self.time else None
        by_site = [above.by_site for above in (regions, space) if above]
        areas = self.areas.build(builder, context, by_site, tails, time)
        schools = self.schools.build(builder, areas) if self.schools else None
        sample = self.sample.build(builder, areas, students, schools) if self.sample else None
        subgroups = self.subgroups.build(builder) if self.subgroups else None
        spread = self.spread.build(builder, areas) if self.spread else None
        shape = self.shape.build(builder) if self.shape else None
        offset = students.group_offset + (subgroups.group_offset if subgroups else 0.0)
        if context and context.errors is not None:
            luck = context.luck(builder, stacked_slopes(students, schools))
            offset = offset + (luck[schools.parent] if schools else luck)
        level = sample.level if sample else areas.level[areas.sampled]
        level = level[schools.parent] + offset + schools.deviations if schools else level + offset
        profiles = subscales = None
        if self.profiles and self.subscales:
            covariance = students.covariance(builder, subgroups.within if subgroups else None)
            composite = Composite(areas.level, level, covariance)
            profiles = self.profiles.build(builder, composite, context)
            mean_square = spread.mean_square if spread else 1.0
            subscales = self.subscales.build(builder, students, profiles, mean_square)
        return LayerVariables(
            students, areas, schools, sample, subgroups, spread, shape, context, regions, space,
            tails, time, profiles, subscales, offset, level,
        )  # fmt: skip

    def reported(self) -> dict[str, str]:
        """With meanings: the coefficients and then the SDs, from the areas down to the students;
        then those of the other layers."""
        downwards = [*self.of_groups, self.students]
        parts = [layer.coefficients() for layer in downwards] + [layer.sds() for layer in downwards]
        parts += [layer.coefficients() | layer.sds() for layer in self]
        return {name: meaning for part in parts for name, meaning in part.items()}

    def inner_names(self) -> set[str]:
        """See `Layer.inner_names`. Without schools, the groups' means repeat the areas'."""
        names = {name for layer in self for name in layer.inner_names()}
        return names if self.schools else names | {"group_mean"}

    def state_names(self) -> list[str]:
        """The reported variables that each student's distribution of ability follows from."""
        return ["group_mean", *(name for layer in self for name in layer.state_names())]

    def student_sds(self, draw: Draw) -> float | np.ndarray:
        """In scores: σ, or each student's own SD."""
        sd = float(self.students.sd(draw))
        if self.spread is None:
            return sd
        by_area = self.spread.area_ratios(draw)[self.spread.design.sampled_area_index]
        return sd * by_area * self.spread.subgroup_ratios(draw)

    def points_per_unit(self, draw: Draw) -> np.ndarray:
        """Turns a difference on the inner scale into one in scores."""
        ratio = self.subscales.composite_ratio(draw) if self.subscales else 1.0
        return self.students.sd(draw) / self.students.inner_sd(draw) / ratio

    def of_subscale(self, draws: Draw, k: int) -> Draw:
        """The draws, with one subscale's means, slopes and SD in place of the composite's."""
        if self.subscales is None:
            return draws
        own = self.subscales.moments(draws, k)
        return {
            **draws, "group_mean": own.group_means, **self.students.named(own.slopes, own.sd),
            **self.areas.named(own.means, own.model_means),
        }  # fmt: skip

    def area_shapes(self, draw: Draw) -> Shapes:
        return self.shape.of_areas(draw) if self.shape else NORMAL

    def group_means(self, draw: Draw) -> np.ndarray:
        """The level of each group's tested students, in scores."""
        return draw["group_mean"]

    def variance_between_groups(self, draw: Draw) -> float:
        """Of all the random effects in a group's level, in scores."""
        layers = [*self.of_groups, *self.of_structure]
        return float(sum(draw[name] ** 2 for layer in layers for name in layer.sds()))

    def new_areas(self, draw: Draw) -> NewAreas:
        """How the level of each sampled area's students would vary if the area were new."""
        sampled = self.areas.design.sampled_areas
        found = NewAreas(ratio=self.time.ratios(draw, sampled) if self.time else 1.0)
        for layer in self:
            found = layer.new_areas(draw, found)
        return found

    def outside(
        self, draws: Draw, new: Outside, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of γ in areas outside the fit: draws by areas, in scores."""
        mean, variance = self.areas.outside(draws, new)
        if self.tails:
            variance = variance * self.tails.ratios_at(draws, rng.random(len(mean)))[:, None]
        ratios = self.time.ratios(draws, new.positions) if self.time else 1.0
        variance = ratios**2 * variance
        for layer in self.of_structure:
            more, ratio = layer.outside(draws, new), 1.0 if layer is self.context else ratios
            mean, variance = mean + ratio * more[0], variance + ratio**2 * more[1]
        return mean, variance

    def stored(self) -> Stored:
        """What a saved fit keeps of the layers."""
        found = Stored(self.options._asdict(), {})
        for facts, arrays in (layer.stored() for layer in self):
            found.facts.update(facts)
            found.arrays.update(arrays)
        return found


def stored_design(data: Assessment, stored: Stored) -> Design:
    """The design of the layers that gave `stored`. No formula is evaluated."""
    subgroups = Subgroups.stored_terms(stored)
    structure = Structure(
        Regions.stored_regions(stored), Space.stored_graph(stored, data.n_sites),
        stored.facts.get("context", False), stored.facts.get("area_effects", "normal"),
    )  # fmt: skip
    terms = Students.stored_terms(stored), Areas.stored_terms(stored)
    return Design(data, *terms, subgroups, structure)


def stored_options(stored: Stored) -> Options:
    """Fits of the first formats have none, and are plain."""
    return Options(**{name: stored.facts[name] for name in Options._fields if name in stored.facts})
