"""The shape of ability within areas, by coefficients that are all 0 for the normal.

η is the average over the tested students. An area has η + u_d − ū, where u_dm ~ Normal(0, (τ s_m)²)
for the default prior SDs s_m of η. Only the large areas' u_d are in the graph, and in ū.
`integral.shape_solver` turns coefficients into a density.
"""

from types import ModuleType

import numpy as np

from irtsae.models.integral.shape_solver import tamed
from irtsae.models.integral.shapes import Shapes
from irtsae.models.layers.layer import Layer, LayerBuilder, Variable
from irtsae.models.priors.prior import POSITIVE, Elements, Prior
from irtsae.models.types import Draw, Numeric

# Near the normal, the first is a third of the skewness.
PRIOR_SDS = {"skew": 0.2, "tails": 0.1, "third": 0.07, "fourth": 0.07}
LARGE_AREA = 200  # effective students; fewer say next to nothing of a shape
_MOST_SHARED, _MOST_IN_AREA = 0.8, 1.2  # the log stretch of a tail: on average, and in one area
_TYPICAL_SD = 1 / 3  # the mean of τ's default prior
_NEW = 16  # shapes drawn afresh at each draw, for the smaller areas to share


def average_shape(shared: Numeric, xp: ModuleType = np) -> Numeric:
    """The coefficients that η stands for, as one row."""
    return tamed(shared[None], _MOST_SHARED, xp)


class Shape(Layer):
    keyword, choices = "shape", ("normal", "flexible")

    def set_up(self) -> None:
        """The `large_areas` have a shape of their own, numbered from 1 in `shape_of_area`; 0 is the
        shared one. `_shares` is a column of their shares of the tested students."""
        design = self.design
        sizes = np.bincount(design.sampled_area_index, design.student_weights)
        large = (sizes.round(6) >= LARGE_AREA) & (len(sizes) > 1)
        self.large_areas, self._shares = (
            design.sampled_areas[large],
            sizes[large, None] / sizes.sum(),
        )
        self.shape_of_area = np.zeros(design.data.n_areas, np.int32)
        self.shape_of_area[self.large_areas] = 1 + np.arange(len(self.large_areas))
        self.shape_of_student = self.shape_of_area[design.data.area_index]

    def variables(self) -> list[Variable]:
        large = len(self.large_areas)
        return [
            Variable(
                "shape",
                "coefficient",
                "departure of the shape from the normal",
                Prior("Normal", mu=0, sigma=PRIOR_SDS),
                elements=Elements("shape_term", list(PRIOR_SDS)),
                state=True,
            ),
            Variable(
                "shape_sd",
                "sd",
                "SD of large areas' own shapes, as a share of the prior's",
                Prior("Gamma", alpha=2, beta=6),
                POSITIVE,
                when=large,
            ),
            Variable("shape_effect", "other", "u_d", when=large, state=True),
        ]

    def build(self, builder: LayerBuilder) -> None:
        import pytensor.tensor as pt

        from irtsae.models.integral.op import ShapeRows

        self.shared, self.shape_sd = builder.declared("shape"), builder.declared("shape_sd")
        self.shape_effect = None
        if len(self.large_areas):
            labels = [self.design.data.area_labels[d] for d in self.large_areas]
            dims = builder.dimension("large_area", labels), "shape_term"
            sds = self.shape_sd * builder.data(list(PRIOR_SDS.values()))
            self.shape_effect = builder.effects("shape_effect", 0.0, sds, dims)
        rows = ShapeRows()(self._coefficients(self.shared, self.shape_effect, pt))
        builder.shapes = rows, self.shape_of_student

    def of_areas(self, draw: Draw) -> Shapes:
        """Each area's shape at one draw. The smaller areas have the shared one."""
        return Shapes.of(self.all_coefficients(draw), self.shape_of_area)

    def drawn_for_areas(self, draw: Draw, rng: np.random.Generator) -> Shapes:
        """Likewise, but each smaller area has one of a few u_d drawn afresh.

        Its sample says too little of u_d to be asked, yet its shares are that much less certain.
        """
        if not self.design.has_area_layer:
            return self.of_areas(draw)
        known, fitted = self.all_coefficients(draw), self.shape_of_area
        sd = draw["shape_sd"] if len(self.large_areas) else _TYPICAL_SD
        new = rng.normal(known[0], sd * np.array([*PRIOR_SDS.values()]), (_NEW, len(PRIOR_SDS)))
        index = np.where(fitted > 0, fitted, len(known) + rng.integers(_NEW, size=len(fitted)))
        shapes = Shapes.of(np.vstack([known, tamed(new, _MOST_IN_AREA)]), index)
        shapes.rows[np.isnan(shapes.rows[:, 0])] = shapes.rows[0]  # too extreme to be a density
        return shapes

    def all_coefficients(self, draw: Draw) -> np.ndarray:
        """The smaller areas', then each large area's."""
        effects = draw["shape_effect"] if len(self.large_areas) else None
        return self._coefficients(draw["shape"], effects, np)

    def _coefficients(self, shared: Numeric, effects: Numeric | None, xp: ModuleType) -> Numeric:
        average = average_shape(shared, xp)
        if effects is None:
            return average
        centre = average - (self._shares * effects).sum(axis=0)
        return tamed(xp.concatenate([centre, centre + effects]), _MOST_IN_AREA, xp)
