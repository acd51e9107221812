"""Context: an area's population means X̄_d of the student terms predict its level.

γ_d gains X̄_dᵀ(Γ + δ). Γ is what the students' own covariates add up to, and δ is the contextual
effect. Where X̄_d is latent, the same unknown says how far the sample's covariates are from the
population's, (x̄_d − X̄_d)ᵀΓ. A sample mean in `area_formula` would take that luck for the area's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtsae.models.builder import Builder, Scales
from irtsae.models.context_means import ContextMeans, context_means
from irtsae.models.design import Design
from irtsae.models.layers.imputed import Unknown, unknown_variance
from irtsae.models.layers.layer import Layer, NewAreas, Outside, Stored, Variables
from irtsae.models.priors import Default, for_terms
from irtsae.models.terms import stated_means
from irtsae.models.types import Draw, Numeric, Tensor


@dataclass(frozen=True)
class ContextVariables(Variables):
    """`slopes` is δ, and `at_zero` the `prediction` for means of 0.

    `errors` is areas by the latent components, and `steps` what they are made
    of."""

    design: Design
    means: ContextMeans
    slopes: Tensor
    prediction: Tensor
    at_zero: Tensor
    unknown: Unknown
    errors: Tensor | None
    steps: list[Tensor]

    def luck(self, builder: Builder, slopes: Tensor) -> Tensor:
        """What each sample's latent terms add to its level, given the students' and schools'
        slopes."""
        assert self.errors is not None and self.means.latent is not None
        total = builder.data(self.design.luck_regression) @ slopes
        by_component = builder.data(self.means.latent.loadings) @ total
        unseen = (self.errors[self.design.sampled_areas] * by_component).sum(axis=1)
        return builder.data(self.means.luck) @ total - unseen

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        per_unit = self.slopes / builder.data(self.design.student_scale[self.design.contextual])
        builder.report("context", scales.points_per_unit * per_unit, "context_term")


@dataclass(frozen=True)
class Context(Layer):
    @property
    def terms(self) -> list[str]:
        return list(self.design.student_terms.values.columns[self.design.contextual])

    @cached_property
    def means(self) -> ContextMeans:
        return context_means(self.design)

    def priors(self) -> dict[str, Default]:
        return {"context_slopes": for_terms("context_term", self.terms)}

    def build(self, builder: Builder, student_slopes: Tensor) -> ContextVariables:
        design, means, errors, steps = self.design, self.means, None, {}
        slopes = builder.parameter(
            "context_slopes", dims=builder.dimension("context_term", self.terms)
        )
        total = student_slopes[np.flatnonzero(design.contextual)] + slopes
        prediction = builder.data(means.values) @ total
        if (latent := means.latent) is not None:
            dim = builder.dimension("context_component", np.arange(len(latent.loadings)))
            steps["context_step"] = builder.effects("context_step", 0.0, 1.0, ("area", dim))
            if design.data.times is not None:
                dims = builder.sites(design), dim
                steps["context_site_step"] = builder.effects("context_site_step", 0.0, 1.0, dims)
            errors = self._errors(steps)
            prediction += (errors * (builder.data(latent.loadings) @ total[self._hidden])).sum(
                axis=1
            )
        unknown = unknown_variance(builder, design, means.imputed, means.lasting, total)
        return ContextVariables(
            design,
            means,
            slopes,
            prediction,
            -(means.centre * total).sum(),
            unknown,
            errors,
            [*steps.values()],
        )

    def coefficients(self) -> dict[str, str]:
        return {"context": "area's mean of a student covariate, beyond its students' own"}

    def inner_names(self) -> set[str]:
        return {"context_slopes", "context_step", "context_site_step"}

    def facts(self) -> dict[str, str]:
        hidden = self.design.unknown_means[self.design.contextual]
        kinds = zip(self.terms, np.where(hidden, "latent", "known"), strict=True)
        return {"context": ", ".join(f"{term} ({kind})" for term, kind in kinds)}

    def new_areas(self, draw: Draw, above: NewAreas) -> NewAreas:
        total = draw["student_slopes"][self.design.contextual] + draw["context_slopes"]
        found = self.means.values @ total
        if (latent := self.means.latent) is not None:
            found = found + self._errors(draw) @ latent.loadings @ total[self._hidden]
        return above._replace(mean=above.mean + found[self.design.sampled_areas])

    def outside(self, draws: Draw, new: Outside) -> tuple[np.ndarray, np.ndarray]:
        design, means, used = self.design, self.means, self.design.contextual
        scale, known = design.student_scale[used], ~design.unknown_means[used]
        total = (draws["Gamma"][:, used] + draws["context"]) * scale
        values, variance = np.zeros((len(new.labels), len(scale))), np.zeros(1)
        if known.any():
            student = design.student_terms.values.loc[:, used & ~design.unknown_means]
            stated = stated_means(design.data, student, new.table, new.labels)
            values[:, known] = stated / scale[known] - means.centre[known]
        if (latent := means.latent) is not None:
            terms = (new.values - design.area_centre) / design.area_scale
            values[:, ~known] = (
                np.c_[np.ones(len(terms)), terms, values[:, known]] @ latent.regression
            )
            variance = ((total[:, ~known] @ latent.loadings.T * latent.new) ** 2).sum(axis=1)[
                :, None
            ]
        return total @ (values + means.centre).T, variance

    def stored(self) -> Stored:
        return Stored({"context": True}, {})

    def _errors(self, steps: Draw) -> Numeric:
        latent, data = self.means.latent, self.design.data
        assert latent is not None
        found = latent.own * steps["context_step"]
        if data.times is None:
            return found
        return (
            found
            + latent.lasting * steps["context_site_step"][np.arange(data.n_areas) // data.n_times]
        )

    @property
    def _hidden(self) -> np.ndarray:
        return np.flatnonzero(self.design.unknown_means[self.design.contextual])
