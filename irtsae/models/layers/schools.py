"""Schools inside areas: v_s ~ Normal(z_sᵀλ, σ²_v).

A school's level is its area's sample level plus v_s − Σ w_s v_s, where w_s is the school's share
of the area's weight. So the schools' weighted mean is the sample level exactly.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from irtsae.models.builder import Builder, Scales
from irtsae.models.layers.areas import AreaVariables
from irtsae.models.layers.layer import Layer, Variables
from irtsae.models.priors import POSITIVE, Default, Prior, for_terms
from irtsae.models.types import Draw, Tensor, Term


@dataclass(frozen=True)
class SchoolVariables(Variables):
    """`prediction` is z_sᵀλ, `effects` v_s, `shares` w_s, and `parent` each school's position
    among the `sampled` areas."""

    slopes: Tensor | None
    sd: Tensor
    prediction: Term
    effects: Tensor
    shares: Tensor
    parent: Tensor
    sampled: Tensor

    def sum_by_area(self, values: Tensor) -> Tensor:
        """Sum a value of the schools within each sampled area."""
        import pytensor.tensor as pt

        return pt.zeros(self.sampled.shape)[self.parent].inc(values)

    @property
    def deviations(self) -> Tensor:
        """v_s − Σ w_s v_s."""
        return self.effects - self.sum_by_area(self.shares * self.effects)[self.parent]

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        builder.report("sigma_v", scales.points_per_unit * self.sd)


@dataclass(frozen=True)
class Schools(Layer):
    sd_prior: Prior

    @property
    def terms(self) -> list[str]:
        return list(self.design.cluster_terms)

    def priors(self) -> dict[str, Default]:
        priors = {"cluster_slopes": for_terms("cluster_term", self.terms)} if self.terms else {}
        return priors | {"cluster_sd": Default(self.sd_prior, POSITIVE)}

    def build(self, builder: Builder, areas: AreaVariables) -> SchoolVariables:
        design, slopes, prediction = self.design, None, 0.0
        if self.terms:
            dims = builder.dimension("cluster_term", self.terms)
            slopes = builder.parameter("cluster_slopes", dims=dims)
            prediction = builder.data(design.cluster_covariates) @ slopes
        sd = builder.parameter("cluster_sd")
        effects = builder.effects("cluster_effect", prediction, sd, "group")
        shares = builder.data(design.group_shares)
        parent = builder.data(design.group_parent)
        return SchoolVariables(slopes, sd, prediction, effects, shares, parent, areas.sampled)

    def sds(self) -> dict[str, str]:
        return {"sigma_v": "SD of school effects"}

    def inner_names(self) -> set[str]:
        return {"cluster_sd", "cluster_effect"}

    def cautions(self) -> Iterable[str]:
        if self.design.n_groups == len(self.design.sampled_areas):
            yield (
                f"Every area has one school in {self.design.data.cluster!r}, so only the priors "
                "tell school effects from area effects. If schools are the areas, leave cluster "
                "out."
            )

    def inner_slopes(self, draw: Draw) -> np.ndarray:
        """λ on the inner scale."""
        return draw["cluster_slopes"] if self.terms else np.zeros(0)

    def inner_sd(self, draw: Draw) -> np.ndarray:
        """σ_v on the inner scale."""
        return draw["cluster_sd"]
