"""Context: an area's population means X̄_d of the student terms predict its level.

γ_d gains X̄_dᵀ(Γ + δ). Γ is what the students' own covariates add up to, and δ is the contextual
effect. Where X̄_d is latent, the same unknown says how far the sample's covariates are from the
population's, (x̄_d − X̄_d)ᵀΓ. A sample mean in `area_formula` would take that sampling error for part
of the area's level, and bias δ (Lüdtke et al., 2008). `design.context_means` gives the prior of the
latent means, whose errors are sampled here as standard normal steps.
"""

from typing import Any

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.errors import IrtsaeError
from irtsae.models.design.context_means import Latent, context_means
from irtsae.models.design.terms import stated_means
from irtsae.models.layers.layer import (
    SLOPES,
    Inputs,
    Layer,
    LayerBuilder,
    NewAreas,
    Outside,
    Scales,
    Stored,
    Variable,
    require_several_areas,
)
from irtsae.models.layers.sample import stacked_slopes
from irtsae.models.priors.prior import Elements
from irtsae.models.types import Draw, Numeric, Tensor


class Context(Layer):
    borrows = True

    @staticmethod
    def read(data: Assessment, keywords: Inputs, inputs: Inputs) -> None:
        if not isinstance(keywords["context"], bool | np.bool_):
            raise IrtsaeError(f"context is {keywords['context']!r}. Give True or False.")
        if keywords["context"]:
            require_several_areas(data, "context")
            inputs["context"] = True

    @staticmethod
    def restore(data: Assessment, stored: Stored, inputs: Inputs) -> None:
        inputs["context"] = stored.facts.get("context", False)

    def stored(self) -> Stored:
        return Stored({"context": True}, {})

    def applies(self) -> bool:
        return self.design.structure.context

    def set_up(self) -> None:
        design, used = self.design, self.design.contextual
        if not used.any():
            raise IrtsaeError(
                "context=True needs a student_formula, with a term that is no subgroup and whose "
                "mean is not in area_formula already. Add one, or leave context out."
            )
        self.terms, self._is_latent = (
            list(design.student_terms.values.columns[used]),
            design.latent[used],
        )
        self.means = context_means(design)

    def variables(self) -> list[Variable]:
        terms = Elements("context_term", self.terms)
        return [
            Variable("context_slopes", "inner", "δ", SLOPES, elements=terms),
            Variable("context_step", "inner", "z of each area's latent means"),
            Variable("context_site_step", "inner", "z′ of each site's, with times"),
            Variable(
                "context",
                "coefficient",
                "area's mean of a student covariate, beyond its students' own",
            ),
        ]

    def build(self, builder: LayerBuilder) -> None:
        design, means = self.design, self.means
        self.context_slopes = builder.declared("context_slopes")
        total = (
            self.above.students.student_slopes[np.flatnonzero(design.contextual)]
            + self.context_slopes
        )
        builder.prediction += builder.data(means.values) @ total
        builder.prediction_at_zero -= (means.centre * total).sum()
        if means.imputed:
            builder.add_imputation_error(means.imputed, means.lasting, total)
        if (latent := means.latent) is None:
            return
        dim = builder.dimension("context_component", np.arange(len(latent.loadings)))
        steps = {"context_step": builder.effects("context_step", 0.0, 1.0, ("area", dim))}
        if design.data.times is not None:
            steps["context_site_step"] = builder.effects(
                "context_site_step", 0.0, 1.0, (builder.sites(), dim)
            )
        self.errors = self._errors(latent, steps)
        by_component = builder.data(latent.loadings) @ total[np.flatnonzero(self._is_latent)]
        builder.prediction += (self.errors * by_component).sum(axis=1)
        builder.group_offset += self.sampling_error(builder, stacked_slopes(self.above))[
            design.group_parent
        ]

    def sampling_error(self, builder: LayerBuilder, slopes: Tensor) -> Tensor:
        """What x̄_d − X̄_d in the latent terms adds to each sample's level.

        `slopes` are those of the student and school terms, whose errors go with the latent ones'.
        """
        assert self.means.latent
        total = builder.data(self.design.error_regression) @ slopes
        by_component = builder.data(self.means.latent.loadings) @ total
        unseen = (self.errors[self.design.sampled_areas] * by_component).sum(axis=1)
        return builder.data(self.means.sampling_errors) @ total - unseen

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        scale = builder.data(self.design.student_scale[self.design.contextual])
        builder.report("context", scales.points(self.context_slopes / scale), "context_term")

    def facts(self) -> dict[str, str]:
        kinds = zip(self.terms, np.where(self._is_latent, "latent", "known"), strict=True)
        return {"context": ", ".join(f"{term} ({kind})" for term, kind in kinds)}

    def new_areas(self, draw: Draw, rest: NewAreas) -> NewAreas:
        total = draw["student_slopes"][self.design.contextual] + draw["context_slopes"]
        added = self.means.values @ total
        if latent := self.means.latent:
            added += self._errors(latent, draw) @ latent.loadings @ total[self._is_latent]
        return rest._replace(mean=rest.mean + added[self.design.sampled_areas])

    def outside(self, draws: Draw, new: Outside, ratio: Any) -> tuple[Any, Any]:
        """Known means are read from the new areas' table, and latent ones predicted from it."""
        design, means, used = self.design, self.means, self.design.contextual
        scale, known = design.student_scale[used], ~self._is_latent
        total = (draws["Gamma"][:, used] + draws["context"]) * scale
        values, variance = np.zeros((len(new.labels), len(scale))), np.zeros(1)
        if known.any():
            student = design.student_terms.values.loc[:, used & ~design.unknown_means]
            stated = stated_means(design.data, student, new.table, new.labels)
            values[:, known] = stated / scale[known] - means.centre[known]
        if latent := means.latent:
            terms = (new.values - design.area_centre) / design.area_scale
            x = np.c_[np.ones(len(terms)), terms, values[:, known]]
            values[:, ~known] = x @ latent.regression
            sds = total[:, ~known] @ latent.loadings.T * latent.new_sds
            variance = (sds**2).sum(axis=1, keepdims=True)
        return total @ (values + means.centre).T, variance

    def _errors(self, latent: Latent, steps: Draw) -> Numeric:
        """Of the latent means, as areas by components: in the graph, or at one draw."""
        errors = latent.area_sds * steps["context_step"]
        if self.design.data.times is None:
            return errors
        return errors + latent.site_sds * steps["context_site_step"][self.design.sites]
