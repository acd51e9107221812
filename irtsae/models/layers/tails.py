"""Student-t area effects, as normal ones whose variance differs by site.

With ν degrees of freedom a site's variance is σ²_u (1 − 2/ν) / g, for g ~ Gamma(ν/2, ν/2). So σ_u
stays the effects' SD. The prior is on 2/ν, which is 0 for the normal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from irtsae.models.builder import Builder, Scales
from irtsae.models.layers.layer import Layer, Stored, Variables
from irtsae.models.priors import Default, Prior
from irtsae.models.types import Draw, Tensor


@dataclass(frozen=True)
class TailVariables(Variables):
    """`weight` is 2/ν, and `precisions` each site's g."""

    weight: Tensor
    precisions: Tensor

    @property
    def ratios(self) -> Tensor:
        """Each site's variance over σ²_u."""
        return (1 - self.weight) / self.precisions

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        builder.report("nu", 2 / self.weight)


@dataclass(frozen=True)
class Tails(Layer):
    def priors(self) -> dict[str, Default]:
        return {"area_tails": Default(Prior("Beta", alpha=2, beta=5), (0.0, 1.0))}

    def build(self, builder: Builder) -> TailVariables:
        import pymc as pm

        weight, dims = builder.parameter("area_tails"), builder.sites(self.design)
        return TailVariables(weight, pm.Gamma("area_precision", 1 / weight, 1 / weight, dims=dims))

    def coefficients(self) -> dict[str, str]:
        return {"nu": "degrees of freedom of the area effects"}

    def inner_names(self) -> set[str]:
        return {"area_tails", "area_precision"}

    def facts(self) -> dict[str, str]:
        return {"area effects": "Student-t"}

    def ratios_at(self, draw: Draw, quantiles: np.ndarray) -> np.ndarray:
        """These quantiles of a new site's variance over σ²_u. They broadcast against the draws."""
        weight = draw["area_tails"]
        return (1 - weight) / stats.gamma.isf(quantiles, 1 / weight, scale=weight)

    def stored(self) -> Stored:
        return Stored({"area_effects": "student-t"}, {})
