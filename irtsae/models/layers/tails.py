"""Student-t area effects, which shrink unusual areas less (Bell and Huang, 2006).

They are written as normal effects whose variance differs by site. With ν degrees of freedom a
site's variance is σ²_u (1 − 2/ν) / g, for g ~ Gamma(ν/2, ν/2). So σ_u stays the effects' SD. The
prior is on 2/ν, which is 0 for the normal.
"""

import numpy as np
from scipy import stats

from irtsae.data.assessment import Assessment
from irtsae.models.layers.layer import (
    Inputs,
    Layer,
    LayerBuilder,
    Scales,
    Variable,
    require_several_areas,
)
from irtsae.models.priors.prior import UNIT_INTERVAL, Prior
from irtsae.models.types import Draw


class Tails(Layer):
    keyword, choices = "area_effects", ("normal", "student-t")
    borrows = True

    @staticmethod
    def read(data: Assessment, keywords: Inputs, inputs: Inputs) -> None:
        if keywords["area_effects"] == "student-t":
            require_several_areas(data, "area_effects='student-t'")

    def variables(self) -> list[Variable]:
        return [
            Variable("area_tails", "inner", "2/ν", Prior("Beta", alpha=2, beta=5), UNIT_INTERVAL),
            Variable("area_precision", "inner", "g"),
            Variable("nu", "coefficient", "degrees of freedom of the area effects"),
        ]

    def build(self, builder: LayerBuilder) -> None:
        import pymc as pm

        self.weight = builder.declared("area_tails")
        half_nu = 1 / self.weight
        self.precisions = pm.Gamma("area_precision", half_nu, half_nu, dims=builder.sites())
        builder.variance_ratio *= (1 - self.weight) / self.precisions

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        builder.report("nu", 2 / self.weight)

    def facts(self) -> dict[str, str]:
        return {"area effects": "Student-t"}

    def ratios_at(self, draw: Draw, quantiles: np.ndarray) -> np.ndarray:
        """These quantiles of a new site's variance over σ²_u. They broadcast against the draws."""
        weight = draw["area_tails"]
        return (1 - weight) / stats.gamma.isf(quantiles, 1 / weight, scale=weight)
