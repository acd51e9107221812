"""The luck of the draw: ℓ_d ~ Normal(γ_d + bias_d, V / n_d), the level of an area's sample.

A sample differs from its area by the schools that it happened to draw, and by the covariates whose
population means are unknown and not in the context. V is the variance that those give one school,
or else one student, and n_d is the effective number of them. bias_d is that of a weighted mean of
few schools.
"""

from dataclasses import dataclass

import numpy as np

from irtsae.models.builder import Builder, quadratic
from irtsae.models.design import RELATIVE_WEIGHT
from irtsae.models.layers.areas import AreaVariables
from irtsae.models.layers.layer import Layer, NewAreas, Variables
from irtsae.models.layers.schools import Schools, SchoolVariables
from irtsae.models.layers.students import Students, StudentVariables
from irtsae.models.types import Draw, Tensor, Term

_LEAST_VARIANCE = 1e-8  # keeps the density proper where every covariate effect is exactly 0


@dataclass(frozen=True)
class SampleVariables(Variables):
    """`variance` is V / n_d, and `level` is ℓ_d."""

    bias: Term
    variance: Tensor
    level: Tensor


@dataclass(frozen=True)
class Sample(Layer):
    students: Students
    schools: Schools | None

    def build(
        self,
        builder: Builder,
        areas: AreaVariables,
        students: StudentVariables,
        schools: SchoolVariables | None,
    ) -> SampleVariables:
        import pytensor.tensor as pt

        design, variance, bias = self.design, _LEAST_VARIANCE, 0.0
        if (stacked := stacked_slopes(students, schools)) is not None:
            covariance = builder.data(design.unexplained_covariance)
            variance += quadratic(covariance, stacked)
            if RELATIVE_WEIGHT in design.cluster_terms:
                bias = builder.data(design.ratio_bias) @ stacked
        if schools is not None:
            variance += schools.sd**2
        by_area = variance * builder.data(design.inverse_sizes)
        mean, dims = areas.level[areas.sampled] + bias, builder.sampled_areas(design)
        level = builder.effects("sample_level", mean, pt.sqrt(by_area), dims)
        return SampleVariables(bias, by_area, level)

    def inner_names(self) -> set[str]:
        return {"sample_level"}

    def new_areas(self, draw: Draw, above: NewAreas) -> NewAreas:
        slopes = self.students.inner_slopes(draw)
        if self.schools:
            slopes = np.r_[slopes, self.schools.inner_slopes(draw)]
        variance = slopes @ self.design.unexplained_covariance @ slopes
        if self.schools:
            variance += self.schools.inner_sd(draw) ** 2
        passing = above.passing + variance * self.design.inverse_sizes
        return above._replace(fitted=draw["sample_level"], passing=passing)


def stacked_slopes(students: StudentVariables, schools: SchoolVariables | None) -> Tensor | None:
    """Those of the terms in `Design.sampling_covariance`."""
    import pytensor.tensor as pt

    slopes = [v.slopes for v in (students, schools) if v is not None and v.slopes is not None]
    return pt.concatenate(slopes) if slopes else None
