"""Subscales: a student's residuals are σ_j r_k (ρ_k x_j + √(1 − ρ_k²) ε_jk).

This is a one-factor model. x_j is the student's general ability, with the area's shape, and the ε
are independent normals. So two subscales' residuals correlate ρ_k ρ_l. The parameter is
κ_k = √(1 − ρ_k²) / ρ_k; two subscales share one, since the data tell only the product.

The other layers describe the composite Σ w_k θ_k, and `profiles` each subscale's mean around it.
Where the items leave the units free, the ratios r_k give all subscales one SD in the weighted
sample.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from irtsae.errors import listing
from irtsae.models.integral.likelihood import Profile
from irtsae.models.layers.layer import Layer, LayerBuilder, Scales, Variable, reader
from irtsae.models.priors.prior import POSITIVE, Elements, Prior
from irtsae.models.types import Draw, Term

_FEW_STUDENTS = 50
_SHARPNESS = 40.0  # of the softplus that keeps r² positive in the priors' wildest draws


class Subscales(Layer):
    # In scores, with a last axis of subscales: the areas' targets, groups' levels and residual SDs.
    means, group_means, sd = map(reader, ("subscale_mean", "subscale_group_mean", "subscale_sigma"))
    loadings = reader("subscale_loading")  # ρ
    composite_ratio = reader("composite_ratio")  # the composite's residual SD over σ

    def applies(self) -> bool:
        return self.above.profiles is not None

    def set_up(self) -> None:
        self.subscaling = self.above.profiles.subscaling

    def variables(self) -> list[Variable]:
        design, scales = self.design, self.subscaling
        each = Elements("subscale", scales.labels) if scales.size > 2 else None
        return [
            Variable("specific_sd", "inner", "κ", Prior("Gamma", alpha=2, beta=4), POSITIVE, each),
            Variable(
                "subscale_sd_contrasts",
                "inner",
                "contrasts of log r",
                Prior("Normal", mu=0, sigma=0.5),
                when=not self.items.free_scale,
            ),
            Variable("composite_ratio", "inner", "the composite's residual SD over σ"),
            Variable("subscale_mean", "other", "each area's target, in scores"),
            Variable(
                "subscale_model_mean",
                "inner",
                "its model mean, where the target is another",
                when=design.data.population_sizes is not None,
            ),
            Variable(
                "subscale_group_mean",
                "other" if design.clustered else "inner",
                "each group's level, in scores",
                state=True,
            ),
            Variable(
                "subscale_loading",
                "coefficient",
                "correlation of a subscale's residual with the general one",
                state=True,
            ),
            Variable(
                "subscale_Gamma",
                "coefficient",
                "student covariate, by subscale",
                when=self.above.students.terms,
                state=True,
            ),
            Variable("subscale_sigma", "sd", "residual SD of students, by subscale", state=True),
        ]

    def build(self, builder: LayerBuilder) -> None:
        """With free units, r_k² makes up for what the means of subscale k vary less than the
        average subscale's. The composite's residual SD is σ √((Σ w r ρ)² + Σ (w r ρ κ)²)."""
        import pytensor.tensor as pt

        profiles, weights = self.above.profiles, self.subscaling.weights
        self.specific_sd = builder.declared("specific_sd")
        self.loading = (np.ones(len(weights)) + self.specific_sd**2) ** -0.5
        if self.items.free_scale:
            added = (weights * profiles.added_variances).sum()
            builder.added_variance += added
            squares = 1 + (added - profiles.added_variances) / builder.mean_square_ratio
            self.ratios = pt.sqrt(pt.softplus(_SHARPNESS * pt.maximum(squares, -1.0)) / _SHARPNESS)
        else:
            contrasts = builder.declared("subscale_sd_contrasts", "contrast")
            self.ratios = pt.exp(builder.data(profiles.contrasts) @ contrasts)
        general = weights * self.ratios * self.loading
        self.composite = pt.sqrt(general.sum() ** 2 + ((general * self.specific_sd) ** 2).sum())
        builder.residual_sd *= self.composite

    def profile(self, builder: LayerBuilder, unit: Term) -> Profile:
        """How each student's subscales lie around the composite, with the offsets in `unit`."""
        loadings = self.ratios * self.loading / self.composite
        offsets = self.above.profiles.of_students(builder, unit)
        return Profile(offsets, loadings, loadings * self.specific_sd, self.subscaling.weights)

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        profiles, students = self.above.profiles, self.above.students
        for name, dim, level, profile in (
            ("subscale_mean", "area", builder.area_level, profiles.of_areas),
            ("subscale_group_mean", "group", builder.group_level, profiles.of_groups),
        ):
            builder.report(name, scales.score(level[:, None] + profile), (dim, "subscale"))
        builder.report(
            "subscale_sigma", scales.points(students.residual_sd * self.ratios), "subscale"
        )
        builder.report("composite_ratio", self.composite)
        builder.report("subscale_loading", self.loading, "subscale")
        if students.terms:
            terms = [
                f"{label}: {term}" for label in self.subscaling.labels for term in students.terms
            ]
            slopes = students.student_slopes + profiles.student_slopes.T
            in_scores = scales.points(slopes / builder.data(self.design.student_scale))
            dims = builder.dimension("subscale_term", terms)
            builder.report("subscale_Gamma", in_scores.reshape((len(terms),)), dims)

    def cautions(self) -> Iterable[str]:
        given, scales = self.design.data.responses >= 0, self.subscaling
        seen = np.array([given[:, scales.items_of(k)].any(axis=1) for k in range(scales.size)])
        linked = (seen & (seen.sum(axis=0) > 1)).sum(axis=1)
        if (alone := linked < min(_FEW_STUDENTS, seen.shape[1] / 2)).any():
            yield (
                f"Few or no students answered in another subscale as well as in "
                f"{listing(np.array(scales.labels)[alone])}, so the correlations among students "
                "rest mostly on their prior, and so does the composite's spread."
            )

    def facts(self) -> dict[str, str]:
        return {"subscales": self.subscaling.describe()}

    def model_means(self, draw: Draw) -> np.ndarray:
        return draw["subscale_model_mean"] if "subscale_model_mean" in draw else self.means(draw)

    def slopes(self, draw: Draw) -> np.ndarray:
        """In scores per unit: subscales by terms."""
        shape = self.sd(draw).shape
        if not self.above.students.terms:
            return np.zeros((*shape, 0))
        return draw["subscale_Gamma"].reshape(*shape, -1)

    def covariance(self, draw: Draw) -> np.ndarray:
        """Of the residuals where σ_j is σ, in scores."""
        return self._residuals(draw, 1.0).covariance

    def composite_loading(self, draw: Draw) -> float:
        """The correlation of the composite's residual with the general ability."""
        residuals = self._residuals(draw, float(self.above.students.sd(draw)))
        return float(residuals.weights @ residuals.loadings)

    def profile_at(self, draw: Draw, unit: float) -> Profile:
        """`profile` at one draw, with the offsets in this `unit` of the scores."""
        design, slopes = self.design, self.slopes(draw) * self.design.student_scale
        means = self.group_means(draw)[design.group_index] + design.student_covariates @ slopes.T
        residuals = self._residuals(draw, float(self.above.students.sd(draw)))
        return residuals._replace(offsets=(means - (means @ residuals.weights)[:, None]) / unit)

    def _residuals(self, draw: Draw, sd: float) -> Profile:
        """A profile with no offsets, in units of `sd`."""
        ratios, rho = self.sd(draw) / sd, self.loadings(draw)
        return Profile(0.0, ratios * rho, ratios * np.sqrt(1 - rho**2), self.subscaling.weights)

    def with_finite_means(self, posterior: Any, means: np.ndarray) -> Any:
        """The `xarray.Dataset` with these `means` as the target, beside the model means."""
        model_means = posterior["subscale_mean"]
        finite = model_means.copy(data=means.reshape(model_means.shape))
        return posterior.assign(subscale_model_mean=model_means, subscale_mean=finite)
