"""The one list of the layers, and what is asked of all of them together.

Everything else loops over `LAYERS`: reading the keywords, the priors, the graph, the sampler's
coordinates, the tables of coefficients and the saved fit. `layer.py` says what each must answer.
"""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.errors import require_choice
from irtsae.models.design.design import Design, Structure
from irtsae.models.integral.shapes import NORMAL, Shapes
from irtsae.models.items.item_set import ItemSet
from irtsae.models.layers import (
    areas,
    context,
    profiles,
    regions,
    sample,
    schools,
    shape,
    space,
    spread,
    students,
    subgroups,
    subscales,
    tails,
    time,
)
from irtsae.models.layers.layer import Inputs, Layer, NewAreas, Outside, Stored, reader
from irtsae.models.types import Draw

# In the order of building: a layer may read those before it, and add to what a later one forms.
LAYERS: dict[str, type[Layer]] = {
    # The regressions within areas.
    "students": students.Students,
    "schools": schools.Schools,
    # What areas borrow through, and then their levels and their samples'.
    "context": context.Context,
    "regions": regions.Regions,
    "space": space.Space,
    "tails": tails.Tails,
    "time": time.Time,
    "areas": areas.Areas,
    "sample": sample.Sample,
    # How ability varies within a group.
    "subgroups": subgroups.Subgroups,
    "spread": spread.Spread,
    "shape": shape.Shape,
    # How that ability, the composite, parts into subscales.
    "profiles": profiles.Profiles,
    "subscales": subscales.Subscales,
}


class Options(dict[str, str]):
    """The value of every layer's `keyword`."""

    @classmethod
    def of(cls, given: Inputs) -> "Options":
        """From the keywords of `JointModel` or the facts of a saved fit, checked."""
        options = cls()
        for layer in LAYERS.values():
            if layer.keyword:
                options[layer.keyword] = given.get(layer.keyword, layer.choices[0])
                require_choice(layer.keyword, options[layer.keyword], layer.choices)
        return options

    @property
    def plain(self) -> bool:
        """Whether abilities are normal, with one SD in all areas."""
        return (self["spread"], self["shape"]) == ("common", "normal")


def read_design(data: Assessment, keywords: Inputs) -> Design:
    """The design that the keywords of `JointModel` ask for."""
    inputs: Inputs = {}
    for layer in LAYERS.values():
        layer.read(data, keywords, inputs)
    return _design(data, inputs)


def stored_design(data: Assessment, stored: Stored) -> Design:
    """The design of the layers that gave `stored`."""
    inputs: Inputs = {}
    for layer in LAYERS.values():
        layer.restore(data, stored, inputs)
    return _design(data, inputs)


def _design(data: Assessment, inputs: Inputs) -> Design:
    structure = {name: inputs.pop(name) for name in Structure._fields if name in inputs}
    return Design(data, structure=Structure(**structure), **inputs)


class Layers(SimpleNamespace):
    """The layers of one model, by their names in `LAYERS`, with the `options` that chose them.

    One that the model lacks is None. Every model has `students` and `areas`. A loop gives those
    that it has, in order.
    """

    @classmethod
    def of(cls, design: Design, items: ItemSet, options: Options) -> "Layers":
        layers = cls(options=options)
        for name, kind in LAYERS.items():
            layer = kind(design, items, options, above=cls(**vars(layers)))
            setattr(layers, name, None)
            if layer.applies():
                layer.set_up()
                setattr(layers, name, layer)
        return layers

    def by_name(self) -> dict[str, Layer]:
        return {name: layer for name, layer in vars(self).items() if isinstance(layer, Layer)}

    def __iter__(self) -> Iterator[Layer]:
        return iter(self.by_name().values())

    @property
    def of_structure(self) -> list[Layer]:
        """The layers that the plain Fay-Herriot model lacks."""
        return [layer for layer in self if layer.borrows]

    def reported(self) -> dict[str, str]:
        """With meanings: the coefficients and then the SDs, from the areas down to the students;
        then those of the other layers."""
        nested = [
            v for layer in (self.areas, self.schools, self.students) if layer for v in layer.table
        ]
        last = self.profiles, self.subscales
        others = sorted(self, key=lambda layer: (layer in last, layer.borrows))
        tables = [nested, *(layer.table for layer in others)]
        roles = "coefficient", "sd"
        return {
            v.name: v.meaning for table in tables for role in roles for v in table if v.role == role
        }

    def stored(self) -> Stored:
        """What a saved fit keeps of the layers."""
        whole = Stored(dict(self.options), {})
        for facts, arrays in (layer.stored() for layer in self):
            whole.facts.update(facts)
            whole.arrays.update(arrays)
        return whole

    group_means = reader("group_mean")  # of each group's tested students, in scores

    def student_sds(self, draw: Draw) -> float | np.ndarray:
        """In scores: σ, or each student's residual SD."""
        sd = float(self.students.sd(draw))
        return sd * self.spread.student_ratios(draw) if self.spread else sd

    def area_shapes(self, draw: Draw) -> Shapes:
        return self.shape.of_areas(draw) if self.shape else NORMAL

    def points_per_unit(self, draw: Draw) -> np.ndarray:
        """Turns a difference on the inner scale into one in scores."""
        ratio = self.subscales.composite_ratio(draw) if self.subscales else 1.0
        return self.students.sd(draw) / self.students.inner_sd(draw) / ratio

    def variance_between_groups(self, draw: Draw) -> float:
        """Of all the random effects in a group's level, in scores."""
        layers = filter(None, [self.areas, self.schools, *self.of_structure])
        return float(sum(draw[name] ** 2 for layer in layers for name in layer.sds()))

    def new_areas(self, draw: Draw) -> NewAreas:
        """How the level of each sampled area's students would vary if the area were new."""
        sampled = self.areas.design.sampled_areas
        new = NewAreas(ratio=self.time.ratios(draw, sampled) if self.time else 1.0)
        for layer in self:
            new = layer.new_areas(draw, new)
        return new

    def outside(
        self, draws: Draw, new: Outside, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of γ in areas outside the fit: draws by areas, in scores."""
        ratio = self.time.ratios(draws, new.positions) if self.time else 1.0
        mean, variance = self.areas.predicted(draws, new.values)
        if self.tails:
            variance = variance * self.tails.ratios_at(draws, rng.random(len(mean)))[:, None]
        means, variances = zip(*(layer.outside(draws, new, ratio) for layer in self), strict=True)
        return sum(means, mean), sum(variances, ratio**2 * variance)
