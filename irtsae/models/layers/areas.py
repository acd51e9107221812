"""The Fay-Herriot layer: γ_d ~ Normal(β_0 + x_dᵀβ, σ²_u), the mean of each area's population.

Other layers may add to that mean, and give the areas' own effects heavy tails or a course in
time. With one area there is only β_0, and a mean for each time. Where the items leave the origin
free, β_0 is 0 on the inner scale.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtsae.data.imputation import Imputed
from irtsae.errors import counted
from irtsae.models.builder import Builder, Scales
from irtsae.models.design import Design
from irtsae.models.layers.context import ContextVariables
from irtsae.models.layers.imputed import Unknown, unknown_variance
from irtsae.models.layers.layer import Layer, NewAreas, Outside, Stored, Variables
from irtsae.models.layers.tails import TailVariables
from irtsae.models.layers.time import Chain, TimeVariables
from irtsae.models.priors import POSITIVE, Default, Prior, for_terms
from irtsae.models.terms import AreaTerms
from irtsae.models.types import Draw, Tensor, Term

if TYPE_CHECKING:
    import xarray as xr

_SPARE_AREAS = 3  # beyond the coefficients; with fewer, the data say little of σ_u


@dataclass(frozen=True)
class AreaVariables(Variables):
    """`prediction` is x_dᵀβ with any context, `level` is γ_d, and `sampled` indexes the sampled
    areas. `own` is the SD of each area's own effect or, over time, their chain."""

    design: Design
    intercept: Tensor | None
    slopes: Tensor | None
    sd: Tensor | None
    prediction: Term
    own: Tensor | Chain | None
    level: Tensor
    sampled: Tensor
    context: ContextVariables | None

    def report_means(self, builder: Builder, scales: Scales) -> None:
        builder.report("area_mean", scales.score(self.level), "area")

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        if self.sd is not None:
            builder.report("sigma_u", scales.points_per_unit * self.sd)

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        if self.design.data.n_areas == 1:
            return
        at_zero = 0.0 if self.intercept is None else self.intercept
        at_zero = at_zero + self.context.at_zero if self.context else at_zero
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

    def build(
        self, builder: Builder, context: ContextVariables | None, by_site: Sequence[Tensor],
        tails: TailVariables | None, time: TimeVariables | None,
    ) -> AreaVariables:  # fmt: skip
        """`by_site` holds the effects of the layers above."""
        import pytensor.tensor as pt

        design, slopes, prediction, unknown = self.design, None, 0.0, Unknown()
        intercept = builder.parameter("intercept") if self.has_intercept else None
        if self.terms:
            slopes = builder.parameter(
                "area_slopes", dims=builder.dimension("area_term", self.terms)
            )
            prediction = builder.data(design.area_covariates) @ slopes
            lasting = design.area_terms.lasting
            unknown = unknown_variance(builder, design, self._imputed, lasting, slopes)
        if context:
            prediction, unknown = prediction + context.prediction, unknown.plus(context.unknown)
        mean = (0.0 if intercept is None else intercept) + prediction
        sampled, sd, own = builder.data(design.sampled_areas), None, None
        if not design.has_area_layer:
            level = pt.zeros(design.data.n_areas) + mean
            return AreaVariables(
                design, intercept, slopes, sd, prediction, own, level, sampled, context
            )
        sd = builder.parameter("area_sd")
        variance = sd**2 * tails.ratios if tails else sd**2
        if time:
            own = time.chain(variance, *unknown)
            level = builder.report("area_level", mean + time.effects(own, sum(by_site)), "area")
        else:
            own = pt.sqrt(variance + sum(unknown)) if tails or unknown.any else sd
            level = builder.effects("area_level", sum(by_site, mean), own, "area")
        return AreaVariables(
            design, intercept, slopes, sd, prediction, own, level, sampled, context
        )

    def coefficients(self) -> dict[str, str]:
        if self.design.data.n_areas == 1:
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

    def named(self, means: np.ndarray, model_means: np.ndarray) -> Draw:
        """Draws in which `means` and `model_means` would find these."""
        return {"area_mean": means} | ({"area_model_mean": model_means} if self._finite else {})

    def sd(self, draw: Draw) -> np.ndarray:
        """σ_u in scores."""
        return draw["sigma_u"]

    def slopes(self, draws: Draw) -> np.ndarray:
        """β in scores per unit of each term: draws by terms."""
        return draws["beta"] if self.terms else np.zeros((len(draws["beta_0"]), 0))

    def outside(self, draws: Draw, new: Outside) -> tuple[np.ndarray, np.ndarray]:
        return self.predicted(draws, new.values)

    def predicted(self, draws: Draw, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The regression on these terms, and σ²_u: draws by areas, in scores."""
        mean = draws["beta_0"][:, None] + self.slopes(draws) @ values.T
        return mean, np.broadcast_to(self.sd(draws)[:, None] ** 2, mean.shape)

    def with_model_means(self, posterior: "xr.Dataset") -> "xr.Dataset":
        """The graph's draws, with γ_d where `model_means` looks for it in a finite population."""
        return posterior.assign(area_model_mean=posterior["area_mean"])

    def with_finite_means(self, posterior: "xr.Dataset", means: np.ndarray) -> "xr.Dataset":
        """Those draws with these `means` as the target, and the model means beside them."""
        finite = posterior["area_mean"].copy(data=means.reshape(posterior["area_mean"].shape))
        return self.with_model_means(posterior).assign(area_mean=finite)

    def new_areas(self, draw: Draw, above: NewAreas) -> NewAreas:
        sampled = self.design.sampled_areas
        mean = above.mean + (draw["intercept"] if self.has_intercept else 0.0)
        if self.terms:
            mean = mean + self.design.area_covariates[sampled] @ draw["area_slopes"]
        found = above._replace(
            fitted=draw["area_level"][sampled], mean=mean, own=draw["area_sd"] ** 2
        )
        if (imputed := self._imputed) is None:
            return found
        unknown = imputed.variance(draw["area_slopes"])[sampled]
        if self.design.area_terms.lasting:
            return found._replace(lasting=found.lasting + unknown)
        return found._replace(passing=found.passing + found.ratio**2 * unknown)

    def facts(self) -> dict[str, str]:
        if (imputed := self._imputed) is None:
            return {}
        gaps = imputed.errors.any(axis=(1, 2))[imputed.pattern]
        count = gaps.reshape(-1, self.design.data.n_times).any(axis=1).sum()
        return {"imputed area covariates": f"in {counted(count, 'area')}"}

    def stored(self) -> Stored:
        terms = self.design.area_terms
        found = Stored(
            {"area_formula": terms.formula, "area_terms": self.terms},
            {"area_values": (("area", "area_term"), terms.values.to_numpy(float))},
        )
        if terms.of_times:
            found.facts["time_terms"] = terms.of_times
        if terms.imputed is not None:
            found.facts["lasting_gaps"] = terms.lasting
            found.arrays["gap_pattern"] = ("area",), terms.imputed.pattern
            found.arrays["gap_errors"] = (
                ("pattern", "area_term", "other_term"),
                terms.imputed.errors,
            )
        return found

    @staticmethod
    def stored_terms(stored: Stored) -> AreaTerms:
        """The terms that `stored` was made from."""
        facts, arrays = stored
        values, imputed = pd.DataFrame(arrays["area_values"][1], columns=facts["area_terms"]), None
        if "gap_pattern" in arrays:
            imputed = Imputed(values.to_numpy(), arrays["gap_pattern"][1], arrays["gap_errors"][1])
        lasting, of_times = facts.get("lasting_gaps", True), tuple(facts.get("time_terms", ()))
        return AreaTerms(facts["area_formula"], values, of_times, imputed, lasting)

    @property
    def _imputed(self) -> Imputed | None:
        """With errors in SDs of the covariates."""
        if (imputed := self.design.area_terms.imputed) is None:
            return None
        scale = self.design.area_scale
        return imputed._replace(errors=imputed.errors / np.outer(scale, scale))
