"""The Fay-Herriot layer: γ_d ~ Normal(β_0 + x_dᵀβ, σ²_u), the mean of each area's population.

This is the linking model of Fay and Herriot (1979). Their sampling model, with its known variance,
is replaced by the students' responses. The layers before this one may add to the mean, and give the
areas' effects heavy tails or a course in time. With one area there is only β_0, and a mean for each
time. Where the items leave the origin free, β_0 is 0 on the inner scale.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.covariates.imputation import Imputed
from irtsae.errors import counted
from irtsae.models.design.terms import AreaTerms, area_terms
from irtsae.models.layers.layer import (
    EFFECT_SD,
    SLOPES,
    Inputs,
    Layer,
    LayerBuilder,
    NewAreas,
    Scales,
    Stored,
    Variable,
    reader,
)
from irtsae.models.priors.prior import POSITIVE, Elements, Prior
from irtsae.models.types import Draw

_SPARE_AREAS = 3  # beyond the coefficients; with fewer, the data say little of σ_u


class Areas(Layer):
    means = reader("area_mean")  # the target, in scores: γ_d, or the finite population's mean
    sd = reader("sigma_u")  # σ_u in scores

    @staticmethod
    def read(data: Assessment, keywords: Inputs, inputs: Inputs) -> None:
        formula, imputing = keywords["area_formula"], keywords["impute_area_covariates"]
        inputs["area_terms"] = area_terms(data, formula, imputing)

    @staticmethod
    def restore(data: Assessment, stored: Stored, inputs: Inputs) -> None:
        facts, imputed = stored.facts, None
        values = pd.DataFrame(stored.array("area_values"), columns=facts["area_terms"])
        if "gap_pattern" in stored.arrays:
            imputed = Imputed(
                values.to_numpy(), stored.array("gap_pattern"), stored.array("gap_errors")
            )
        lasting, of_times = facts.get("lasting_gaps", True), tuple(facts.get("time_terms", ()))
        inputs["area_terms"] = AreaTerms(facts["area_formula"], values, of_times, imputed, lasting)

    def stored(self) -> Stored:
        terms = self.design.area_terms
        facts, arrays = stored = Stored(
            {"area_formula": terms.formula, "area_terms": self.terms},
            {"area_values": (("area", "area_term"), terms.values.to_numpy(float))},
        )
        if terms.of_times:
            facts["time_terms"] = terms.of_times
        if terms.imputed is not None:
            facts["lasting_gaps"] = terms.lasting
            arrays["gap_pattern"] = ("area",), terms.imputed.pattern
            arrays["gap_errors"] = ("pattern", "area_term", "other_term"), terms.imputed.errors
        return stored

    def set_up(self) -> None:
        """`_finite` is whether the target is each area's finite population's mean, and not γ_d.
        `_imputed` has its errors in SDs of the covariates."""
        terms, scale = self.design.area_terms, self.design.area_scale
        self.terms, self._finite = list(terms.values), self.design.data.population_sizes is not None
        self._imputed = terms.imputed and terms.imputed._replace(
            errors=terms.imputed.errors / np.outer(scale, scale)
        )

    def variables(self) -> list[Variable]:
        several, terms = self.design.has_area_layer, Elements("area_term", self.terms)
        intercept = Prior("Normal", mu=0, sigma=2.5)
        return [
            Variable("intercept", "inner", "β_0", intercept, when=not self.items.free_location),
            Variable("area_slopes", "inner", "β", SLOPES, elements=terms, when=self.terms),
            Variable("area_sd", "inner", "σ_u", EFFECT_SD, POSITIVE, when=several),
            Variable("area_level", "inner", "γ_d", when=several),
            Variable("area_mean", "other", "the target, in scores"),
            Variable("area_model_mean", "inner", "γ_d in scores", when=self._finite),
            Variable("beta_0", "coefficient", "area intercept", when=self.design.data.n_areas > 1),
            Variable("beta", "coefficient", "area covariate", when=self.terms),
            Variable("sigma_u", "sd", "SD of area effects", when=several),
        ]

    def build(self, builder: LayerBuilder) -> None:
        """Without times, `effect_sd` is left as the SD of each area's effect."""
        design = self.design
        self.intercept = builder.declared("intercept")
        self.area_slopes = builder.declared("area_slopes")
        self.area_sd = builder.declared("area_sd")
        if self.terms:
            builder.prediction += builder.data(design.area_covariates) @ self.area_slopes
        if imputed := self._imputed:
            builder.add_imputation_error(imputed, design.area_terms.lasting, self.area_slopes)
        mean = (0.0 if self.intercept is None else self.intercept) + builder.prediction
        if not design.has_area_layer:
            self.level = builder.data(np.zeros(design.data.n_areas)) + mean
        elif self.above.time:
            effects = self.above.time.effects(builder, self.area_sd**2 * builder.variance_ratio)
            self.level = builder.report("area_level", mean + effects, "area")
        else:
            unknown = builder.lasting_variance + builder.passing_variance
            self.effect_sd = (self.area_sd**2 * builder.variance_ratio + unknown).sqrt()
            self.level = builder.effects(
                "area_level", mean + builder.site_effect, self.effect_sd, "area"
            )
        builder.area_level = self.level
        builder.sample_level = self.level[design.sampled_areas]

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        """β_0 is reported where the covariates are 0, and not at their centres."""
        design = self.design
        builder.report("area_mean", scales.score(self.level), "area")
        if design.has_area_layer:
            builder.report("sigma_u", scales.points(self.area_sd))
        at_zero = (0.0 if self.intercept is None else self.intercept) + builder.prediction_at_zero
        if self.terms:
            per_unit = self.area_slopes / builder.data(design.area_scale)
            builder.report("beta", scales.points(per_unit), "area_term")
            at_zero -= (per_unit * builder.data(design.area_centre)).sum()
        if design.data.n_areas > 1:
            builder.report("beta_0", scales.score(at_zero))

    def cautions(self) -> Iterable[str]:
        sampled, coefficients = len(self.design.sampled_areas), len(self.terms) + 1
        if self.design.has_area_layer and sampled - coefficients < _SPARE_AREAS:
            yield (
                f"With {sampled} sampled areas and {coefficients} area coefficients, the variance "
                "between areas rests mostly on its prior, and so does any area without a sample."
            )

    def facts(self) -> dict[str, str]:
        if self._imputed is None:
            return {}
        gaps = self._imputed.errors.any(axis=(1, 2))[self._imputed.pattern]
        count = int(self.design.data.area_times.unstack(gaps).any(axis=1).sum())
        return {"imputed area covariates": f"in {counted(count, 'area')}"}

    def new_areas(self, draw: Draw, rest: NewAreas) -> NewAreas:
        sampled = self.design.sampled_areas
        mean = rest.mean + (0.0 if self.items.free_location else draw["intercept"])
        if self.terms:
            mean = mean + self.design.area_covariates[sampled] @ draw["area_slopes"]
        new = rest._replace(
            fitted=draw["area_level"][sampled], mean=mean, effect=draw["area_sd"] ** 2
        )
        if (imputed := self._imputed) is None:
            return new
        unknown = imputed.variance(draw["area_slopes"])[sampled]
        if self.design.area_terms.lasting:
            return new._replace(lasting=new.lasting + unknown)
        return new._replace(passing=new.passing + new.ratio**2 * unknown)

    def model_means(self, draw: Draw) -> np.ndarray:
        """γ_d in scores."""
        return draw["area_model_mean" if self._finite else "area_mean"]

    def slopes(self, draws: Draw) -> np.ndarray:
        """β in scores per unit of each term: draws by terms."""
        return draws["beta"] if self.terms else np.zeros((len(draws["beta_0"]), 0))

    def predicted(self, draws: Draw, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The regression on these terms, and σ²_u: draws by areas, in scores."""
        mean = draws["beta_0"][:, None] + self.slopes(draws) @ values.T
        return mean, np.broadcast_to(self.sd(draws)[:, None] ** 2, mean.shape)

    def with_model_means(self, posterior: Any) -> Any:
        """The `xarray.Dataset`, with γ_d where `model_means` looks in a finite population."""
        return posterior.assign(area_model_mean=posterior["area_mean"])

    def with_finite_means(self, posterior: Any, means: np.ndarray) -> Any:
        """That dataset with these `means` as the target, and the model means beside them."""
        finite = posterior["area_mean"].copy(data=means.reshape(posterior["area_mean"].shape))
        return self.with_model_means(posterior).assign(area_mean=finite)
