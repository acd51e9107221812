"""Schools inside areas: v_s ~ Normal(z_sᵀλ, σ²_v), for the `Design.cluster_terms` z_s.

A school's level is its area's sample level plus v_s − Σ w_s v_s, where w_s is the school's share
of the area's weight. So the schools' weighted mean is the sample level exactly, and the `sample`
layer says how far that lies from the area's.
"""

from collections.abc import Iterable

import numpy as np

from irtsae.models.layers.layer import (
    EFFECT_SD,
    SLOPES,
    Layer,
    LayerBuilder,
    Scales,
    Variable,
    reader,
)
from irtsae.models.priors.prior import POSITIVE, Elements
from irtsae.models.types import Draw, Tensor, Term


class Schools(Layer):
    inner_sd = reader("cluster_sd")  # σ_v on the inner scale

    def applies(self) -> bool:
        return self.design.clustered

    def variables(self) -> list[Variable]:
        terms = Elements("cluster_term", list(self.design.cluster_terms))
        return [
            Variable("cluster_slopes", "other", "λ", SLOPES, elements=terms, when=terms.labels),
            Variable("cluster_sd", "inner", "σ_v", EFFECT_SD, POSITIVE),
            Variable("cluster_effect", "inner", "v_s"),
            Variable("sigma_v", "sd", "SD of school effects"),
        ]

    def build(self, builder: LayerBuilder) -> None:
        design = self.design
        self.cluster_slopes = builder.declared("cluster_slopes")
        self.prediction: Term = 0.0
        if design.cluster_terms:
            self.prediction = builder.data(design.cluster_covariates) @ self.cluster_slopes
        self.cluster_sd = builder.declared("cluster_sd")
        self.cluster_effect = builder.effects(
            "cluster_effect", self.prediction, self.cluster_sd, "group"
        )
        means = self.sum_by_area(design.group_shares * self.cluster_effect)
        builder.group_effect += self.cluster_effect - means[design.group_parent]

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        builder.report("sigma_v", scales.points(self.cluster_sd))

    def sum_by_area(self, values: Tensor) -> Tensor:
        """Sum a value of the schools within each sampled area."""
        import pytensor.tensor as pt

        return pt.zeros(len(self.design.sampled_areas))[self.design.group_parent].inc(values)

    def cautions(self) -> Iterable[str]:
        if self.design.n_groups == len(self.design.sampled_areas):
            yield (
                f"Every area has one school in {self.design.data.cluster!r}, so only the priors "
                "tell school effects from area effects. If schools are the areas, leave cluster "
                "out."
            )

    def inner_slopes(self, draw: Draw) -> np.ndarray:
        """λ on the inner scale, at one draw."""
        return draw["cluster_slopes"] if self.design.cluster_terms else np.zeros(0)
