"""The latent regression: θ_j has the mean (level of j's group) + (x_j − x̄_g)ᵀΓ, and the SD σ.

This is the population model of large-scale assessments (Mislevy, 1985), taken within groups. Where
the items leave the unit free, σ is 1 on the inner scale. Every model has this layer, and once all
the others are built it forms each student's prior from what they have added.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.models.design.terms import StudentTerms, student_terms
from irtsae.models.integral.shapes import NORMAL
from irtsae.models.layers.layer import (
    SLOPES,
    Inputs,
    Layer,
    LayerBuilder,
    Scales,
    Stored,
    Variable,
    quadratic,
    reader,
)
from irtsae.models.priors.prior import POSITIVE, Elements, Prior
from irtsae.models.types import Draw, Tensor, Term


class AbilityPrior(NamedTuple):
    """Each student's mean and SD, and the two arrays of their `Shapes`, in one graph."""

    means: Tensor
    sds: Tensor
    shapes: Tensor
    shape_of: Tensor


class Students(Layer):
    sd = reader("sigma")  # σ in scores

    @staticmethod
    def read(data: Assessment, keywords: Inputs, inputs: Inputs) -> None:
        formula, known = keywords["student_formula"], keywords["population_means"]
        inputs["student_terms"] = student_terms(data, formula, known)

    @staticmethod
    def restore(data: Assessment, stored: Stored, inputs: Inputs) -> None:
        facts, means = stored.facts, stored.array("population_means")
        values = pd.DataFrame(stored.array("student_values"), columns=facts["student_terms"])
        inputs["student_terms"] = StudentTerms(
            facts["student_formula"], values, means, facts["missing_counts"]
        )

    def stored(self) -> Stored:
        terms = self.design.student_terms
        return Stored(
            {
                "student_formula": terms.formula,
                "student_terms": self.terms,
                "missing_counts": terms.missing_counts,
            },
            {
                "student_values": (("student", "student_term"), terms.values.to_numpy(float)),
                "population_means": (("area", "student_term"), terms.population_means),
            },
        )

    def set_up(self) -> None:
        self.terms = list(self.design.student_terms.values)

    def variables(self) -> list[Variable]:
        terms, sd = Elements("student_term", self.terms), Prior("LogNormal", mu=0, sigma=0.5)
        return [
            Variable("residual_sd", "inner", "σ", sd, POSITIVE, when=not self.items.free_scale),
            Variable("student_slopes", "inner", "Γ", SLOPES, elements=terms, when=self.terms),
            # Without schools, the groups' means repeat the areas'.
            Variable(
                "group_mean",
                "other" if self.design.clustered else "inner",
                "a group's level",
                state=True,
            ),
            Variable("Gamma", "coefficient", "student covariate", when=self.terms, state=True),
            Variable("sigma", "sd", "residual SD of students", state=True),
        ]

    def build(self, builder: LayerBuilder) -> None:
        """A group's covariates add (x̄_g − X̄_d)ᵀΓ to its area's level."""
        design = self.design
        self.residual_sd = builder.residual_sd = builder.declared("residual_sd", otherwise=1.0)
        self.student_slopes = builder.declared("student_slopes")
        if self.terms and (design.clustered or not design.unknown_means.all()):
            builder.group_offset += builder.data(design.group_covariates) @ self.student_slopes

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        builder.report("group_mean", scales.score(builder.group_level), "group")
        builder.report("sigma", scales.points(builder.residual_sd))
        if self.terms:
            per_unit = self.student_slopes / builder.data(self.design.student_scale)
            builder.report("Gamma", scales.points(per_unit), "student_term")

    def ability_prior(self, builder: LayerBuilder, group_level: Tensor, unit: Term) -> AbilityPrior:
        """Each student's prior around `group_level`, with all else in `unit`."""
        import pytensor.tensor as pt

        design = self.design
        means = group_level[builder.data(design.group_index)]
        sds = pt.as_tensor(builder.residual_sd / unit, dtype="float64") * builder.sd_ratios
        sds = sds[design.cohorts[1]] if sds.ndim else pt.broadcast_to(sds, means.shape)
        normal = builder.data(NORMAL.rows), np.zeros(design.data.n_students, np.int32)
        rows, index = builder.shapes or normal
        return AbilityPrior(
            sum(self._deviations(builder, unit), means), sds, rows, builder.data(index)
        )

    def abilities(
        self, builder: LayerBuilder, prior: AbilityPrior, scales: Scales
    ) -> tuple[Tensor, Tensor]:
        """A variable for each student's ability, on the inner scale and as θ."""
        from irtsae.models.integral.distribution import Shaped

        dims = builder.dimension("student", self.design.data.student_ids)
        if builder.shapes:
            ability = Shaped("ability", *prior, dims=dims)
        else:
            ability = builder.effects("ability", prior.means, prior.sds, dims)
        return ability, builder.report("theta", scales.theta(ability), dims)

    def ability_names(self) -> set[str]:
        """The variables that `abilities` adds."""
        return {"ability", "theta"}

    def explained_variance(self, builder: LayerBuilder) -> Term:
        """Of the students' means within groups, over the weighted sample.

        From the covariates alone it is ΓᵀSΓ, which spares a pass over the students.
        """
        if builder.student_effects:
            weights, (first, *others) = self.design.data.weights, self._deviations(builder, 1.0)
            return (weights / weights.sum() * sum(others, first) ** 2).sum()
        if not self.terms:
            return 0.0
        return quadratic(builder.data(self.design.within_covariance), self.student_slopes)

    def covariance(self, builder: LayerBuilder) -> Tensor:
        """Of each term with the students' means, likewise."""
        design, weights = self.design, self.design.data.weights
        total = builder.data(design.within_covariance) @ self.student_slopes
        for effect in builder.student_effects:
            total += builder.data(design.student_covariates.T * weights / weights.sum()) @ effect
        return total

    def _deviations(self, builder: LayerBuilder, unit: Term) -> list[Tensor]:
        """The parts of each student's mean beyond their group's level, in `unit`."""
        effects = [effect / unit for effect in builder.student_effects]
        if not self.terms:
            return effects
        return [
            builder.data(self.design.student_covariates) @ (self.student_slopes / unit),
            *effects,
        ]

    def cautions(self) -> Iterable[str]:
        design = self.design
        grouped = design.clustered or design.has_area_layer
        if grouped and design.n_groups == design.data.n_students > 1:
            kind = "school" if design.clustered else "area"
            yield (
                f"Every {kind} has one student, so only the priors tell differences between "
                f"{kind}s from those between students. Use larger {kind}s."
            )

    def slopes(self, draw: Draw) -> np.ndarray:
        """Γ in scores per unit of each term."""
        return draw["Gamma"] if self.terms else np.zeros((*np.shape(self.sd(draw)), 0))

    def inner_slopes(self, draw: Draw) -> np.ndarray:
        """Γ on the inner scale, per SD of each term, at one draw."""
        return draw["student_slopes"] if self.terms else np.zeros(0)

    def inner_sd(self, draw: Draw) -> float:
        """σ on the inner scale, at one draw."""
        return 1.0 if self.items.free_scale else float(draw["residual_sd"])
