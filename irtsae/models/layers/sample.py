"""The sampling error of an area's level: its sample has ℓ_d ~ Normal(γ_d + bias_d, V / n_d).

A sample differs from its area by the schools that it happened to draw, and by the covariates whose
population means are unknown and not in the context. V = bᵀΣb + σ²_v is the variance that those give
one school, or else one student, for the slopes b of the student and school terms and their
`Design.unexplained_covariance` Σ. n_d is the effective number of schools or students, and bias_d
is that of a weighted mean of few schools.
"""

from typing import Any

import numpy as np

from irtsae.models.design.design import RELATIVE_WEIGHT
from irtsae.models.layers.layer import Layer, LayerBuilder, NewAreas, Variable, quadratic
from irtsae.models.types import Draw, Tensor, Term

_LEAST_VARIANCE = 1e-8  # keeps the density proper where every covariate effect is exactly 0


class Sample(Layer):
    def applies(self) -> bool:
        return self.design.has_sample_level

    def variables(self) -> list[Variable]:
        return [Variable("sample_level", "inner", "ℓ_d")]

    def build(self, builder: LayerBuilder) -> None:
        design, schools = self.design, self.above.schools
        variance = _LEAST_VARIANCE + (schools.cluster_sd**2 if schools else 0.0)
        self.bias: Term = 0.0
        if (slopes := stacked_slopes(self.above)) is not None:
            variance += quadratic(builder.data(design.unexplained_covariance), slopes)
        if RELATIVE_WEIGHT in design.cluster_terms:
            self.bias = builder.data(design.ratio_bias) @ slopes
        self.variance = variance * builder.data(design.inverse_sizes)
        mean, dims = builder.sample_level + self.bias, builder.sampled_areas()
        self.level = builder.sample_level = builder.effects(
            "sample_level", mean, self.variance.sqrt(), dims
        )

    def new_areas(self, draw: Draw, rest: NewAreas) -> NewAreas:
        slopes, variance = self.above.students.inner_slopes(draw), 0.0
        if schools := self.above.schools:
            slopes = np.r_[slopes, schools.inner_slopes(draw)]
            variance = schools.inner_sd(draw) ** 2
        variance = variance + slopes @ self.design.unexplained_covariance @ slopes
        passing = rest.passing + variance * self.design.inverse_sizes
        return rest._replace(fitted=draw["sample_level"], passing=passing)


def stacked_slopes(layers: Any) -> Tensor | None:
    """b, from these built `Layers`: the slopes of the terms in `Design.sampling_covariance`."""
    import pytensor.tensor as pt

    parts = layers.students.student_slopes, layers.schools and layers.schools.cluster_slopes
    slopes = [part for part in parts if part is not None]
    return pt.concatenate(slopes) if slopes else None
