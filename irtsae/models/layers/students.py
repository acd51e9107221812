"""The latent regression: θ_j has the mean (level of j's group) + (x_j − x̄_g)ᵀΓ, and the SD σ.

Where the items leave the unit free, σ is 1 on the inner scale.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.models.builder import Builder, Scales, quadratic
from irtsae.models.design import Design
from irtsae.models.layers.layer import Layer, Stored, Variables
from irtsae.models.priors import POSITIVE, Default, Prior, for_terms
from irtsae.models.terms import StudentTerms
from irtsae.models.types import Draw, Tensor, Term


class AbilityPrior(NamedTuple):
    """Each student's mean and SD, and the two arrays of their `Shapes`, in one graph."""

    means: Tensor
    sds: Tensor
    shapes: Tensor
    shape_of: Tensor

    @property
    def normal(self) -> bool:
        return self.shapes.type.shape[0] == 0


@dataclass(frozen=True)
class StudentVariables(Variables):
    """`group_offset` is (x̄_g − X̄_d)ᵀΓ: what a group's covariates add to its area's level."""

    design: Design
    slopes: Tensor | None
    sd: Term
    group_offset: Term

    def within_groups(self, builder: Builder, unit: Term) -> Tensor | None:
        """What each student's covariates add to their group's level, in `unit`."""
        if self.slopes is None:
            return None
        return builder.data(self.design.student_covariates) @ (self.slopes / unit)

    def explained_variance(self, builder: Builder) -> Term:
        """What the covariates add to the variance of ability within groups."""
        if self.slopes is None:
            return 0.0
        return quadratic(builder.data(self.design.within_covariance), self.slopes)

    def covariance(self, builder: Builder, others: Tensor | None) -> Tensor | None:
        """Within groups, of each term with the students' means, to which `others` is added."""
        if self.slopes is None:
            return None
        design, weights = self.design, self.design.data.weights
        found = builder.data(design.within_covariance) @ self.slopes
        if others is None:
            return found
        return found + builder.data(design.student_covariates.T * weights / weights.sum()) @ others

    def abilities(
        self, builder: Builder, prior: AbilityPrior, scales: Scales
    ) -> tuple[Tensor, Tensor]:
        """A variable for each student's ability, on the inner scale and as θ."""
        from irtsae.models.integral.shaped import Shaped

        dims = builder.dimension("student", self.design.data.student_ids)
        if prior.normal:
            ability = builder.effects("ability", prior.means, prior.sds, dims)
        else:
            ability = Shaped("ability", *prior, dims=dims)
        return ability, builder.report("theta", scales.theta(ability), dims)

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        builder.report("sigma", scales.points_per_unit * self.sd)

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        if self.slopes is not None:
            per_unit = self.slopes / builder.data(self.design.student_scale)
            builder.report("Gamma", scales.points_per_unit * per_unit, "student_term")


@dataclass(frozen=True)
class Students(Layer):
    estimates_sd: bool

    @property
    def terms(self) -> list[str]:
        return list(self.design.student_terms.values)

    def priors(self) -> dict[str, Default]:
        priors = {}
        if self.estimates_sd:
            priors["residual_sd"] = Default(Prior("LogNormal", mu=0, sigma=0.5), POSITIVE)
        if self.terms:
            priors["student_slopes"] = for_terms("student_term", self.terms)
        return priors

    def build(self, builder: Builder) -> StudentVariables:
        design, slopes, offset = self.design, None, 0.0
        sd = builder.parameter("residual_sd") if self.estimates_sd else 1.0
        if self.terms:
            dims = builder.dimension("student_term", self.terms)
            slopes = builder.parameter("student_slopes", dims=dims)
            if design.clustered or not design.unknown_means.all():
                offset = builder.data(design.group_covariates) @ slopes
        return StudentVariables(design, slopes, sd, offset)

    def coefficients(self) -> dict[str, str]:
        return {"Gamma": "student covariate"} if self.terms else {}

    def sds(self) -> dict[str, str]:
        return {"sigma": "residual SD of students"}

    def inner_names(self) -> set[str]:
        return set(self.priors())

    def state_names(self) -> list[str]:
        return [*self.coefficients(), *self.sds()]

    def ability_names(self) -> set[str]:
        """The variables that `StudentVariables.abilities` adds."""
        return {"ability", "theta"}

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
        """Γ in scores per unit of each term, at one draw or at many."""
        return draw["Gamma"] if self.terms else np.zeros((*np.shape(self.sd(draw)), 0))

    def sd(self, draw: Draw) -> np.ndarray:
        """σ in scores."""
        return draw["sigma"]

    def named(self, slopes: np.ndarray | None, sd: np.ndarray) -> Draw:
        """Draws in which `slopes` and `sd` would find these."""
        return {"sigma": sd} | ({} if slopes is None else {"Gamma": slopes})

    def inner_slopes(self, draw: Draw) -> np.ndarray:
        """Γ on the inner scale, per SD of each term."""
        return draw["student_slopes"] if self.terms else np.zeros(0)

    def inner_sd(self, draw: Draw) -> float:
        """σ on the inner scale."""
        return float(draw["residual_sd"]) if self.estimates_sd else 1.0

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

    @staticmethod
    def stored_terms(stored: Stored) -> StudentTerms:
        """The terms that `stored` was made from."""
        facts, arrays = stored
        values = pd.DataFrame(arrays["student_values"][1], columns=facts["student_terms"])
        means = arrays["population_means"][1]
        return StudentTerms(facts["student_formula"], values, means, facts["missing_counts"])
