"""The Fay-Herriot layer: γ_d ~ Normal(β_0 + x_dᵀβ, σ²_u), the mean of each area's population.

With one area there is only β_0. Where the items leave the origin free, β_0 is 0 on the inner scale.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtsae.models.builder import Builder, Scales
from irtsae.models.design import Design
from irtsae.models.layers.layer import Layer, NewAreas, Stored, Variables
from irtsae.models.priors import POSITIVE, Default, Prior, for_terms
from irtsae.models.terms import AreaTerms
from irtsae.models.types import Draw, Tensor, Term

if TYPE_CHECKING:
    import xarray as xr

_SPARE_AREAS = 3  # beyond the coefficients; with fewer, the data say little of σ_u


@dataclass(frozen=True)
class AreaVariables(Variables):
    """`prediction` is x_dᵀβ, `level` is γ_d, and `sampled` indexes the sampled areas."""

    design: Design
    intercept: Tensor | None
    slopes: Tensor | None
    sd: Tensor | None
    prediction: Term
    level: Tensor
    sampled: Tensor

    def report_means(self, builder: Builder, scales: Scales) -> None:
        builder.report("area_mean", scales.score(self.level), "area")

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        if self.sd is not None:
            builder.report("sigma_u", scales.points_per_unit * self.sd)

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        if not self.design.has_area_layer:
            return
        at_zero = 0.0 if self.intercept is None else self.intercept
        if self.slopes is not None:
            per_unit = self.slopes / builder.data(self.design.area_scale)
            builder.report("beta", scales.points_per_unit * per_unit, "area_term")
            centre = builder.data(self.design.area_centre)
            at_zero = at_zero - (per_unit * centre).sum()
        builder.report("beta_0", scales.score(at_zero))


@dataclass(frozen=True)
class Areas(Layer):
    has_intercept: bool
    sd_prior: Prior

    @property
    def terms(self) -> list[str]:
        return list(self.design.area_terms.values)

    @property
    def _finite(self) -> bool:
        return self.design.data.population_sizes is not None

    def priors(self) -> dict[str, Default]:
        priors = {}
        if self.has_intercept:
            priors["intercept"] = Default(Prior("Normal", mu=0, sigma=2.5))
        if self.terms:
            priors["area_slopes"] = for_terms("area_term", self.terms)
        if self.design.has_area_layer:
            priors["area_sd"] = Default(self.sd_prior, POSITIVE)
        return priors

    def build(self, builder: Builder) -> AreaVariables:
        import pytensor.tensor as pt

        design, slopes, sd, prediction = self.design, None, None, 0.0
        intercept = builder.parameter("intercept") if self.has_intercept else None
        if self.terms:
            slopes = builder.parameter(
                "area_slopes", dims=builder.dimension("area_term", self.terms)
            )
            prediction = builder.data(design.area_covariates) @ slopes
        mean = 0.0 if intercept is None else intercept
        if design.has_area_layer:
            sd = builder.parameter("area_sd")
            level = builder.effects("area_level", mean + prediction, sd, "area")
        else:
            level = pt.zeros(1) + mean
        sampled = builder.data(design.sampled_areas)
        return AreaVariables(design, intercept, slopes, sd, prediction, level, sampled)

    def coefficients(self) -> dict[str, str]:
        if not self.design.has_area_layer:
            return {}
        return {"beta_0": "area intercept"} | ({"beta": "area covariate"} if self.terms else {})

    def sds(self) -> dict[str, str]:
        return {"sigma_u": "SD of area effects"} if self.design.has_area_layer else {}

    def inner_names(self) -> set[str]:
        used = {"area_level": self.design.has_area_layer, "area_model_mean": self._finite}
        return {*self.priors(), *(name for name in used if used[name])}

    def cautions(self) -> Iterable[str]:
        sampled, coefficients = len(self.design.sampled_areas), len(self.terms) + 1
        if self.design.has_area_layer and sampled - coefficients < _SPARE_AREAS:
            yield (
                f"With {sampled} sampled areas and {coefficients} area coefficients, the variance "
                "between areas rests mostly on its prior, and so does any area without a sample."
            )

    def means(self, draw: Draw) -> np.ndarray:
        """The target, in scores: each area's model mean, or that of its finite population."""
        return draw["area_mean"]

    def model_means(self, draw: Draw) -> np.ndarray:
        """γ_d in scores."""
        return draw["area_model_mean" if self._finite else "area_mean"]

    def sd(self, draw: Draw) -> np.ndarray:
        """σ_u in scores."""
        return draw["sigma_u"]

    def predicted(self, draws: Draw, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of γ in new areas with these terms: draws by areas, in scores."""
        slopes = draws["beta"] if self.terms else np.zeros((len(draws["beta_0"]), 0))
        mean = draws["beta_0"][:, None] + slopes @ values.T
        return mean, np.broadcast_to(self.sd(draws)[:, None] ** 2, mean.shape)

    def with_finite_means(
        self, posterior: "xr.Dataset", finite_means: Callable[["xr.Dataset"], np.ndarray]
    ) -> "xr.Dataset":
        """The posterior with its `finite_means` as the target, and the model means beside them."""
        model_means = posterior["area_mean"]
        posterior = posterior.assign(area_model_mean=model_means)
        finite = finite_means(posterior).reshape(model_means.shape)
        return posterior.assign(area_mean=model_means.copy(data=finite))

    def new_areas(self, draw: Draw, above: NewAreas) -> NewAreas:
        sampled = self.design.sampled_areas
        mean = above.mean + (draw["intercept"] if self.has_intercept else 0.0)
        if self.terms:
            mean = mean + self.design.area_covariates[sampled] @ draw["area_slopes"]
        return NewAreas(draw["area_level"][sampled], mean, above.variance + draw["area_sd"] ** 2)

    def stored(self) -> Stored:
        terms = self.design.area_terms
        return Stored(
            {"area_formula": terms.formula, "area_terms": self.terms},
            {"area_values": (("area", "area_term"), terms.values.to_numpy(float))},
        )

    @staticmethod
    def stored_terms(stored: Stored) -> AreaTerms:
        """The terms that `stored` was made from."""
        values = pd.DataFrame(stored.arrays["area_values"][1], columns=stored.facts["area_terms"])
        return AreaTerms(stored.facts["area_formula"], values)
