"""Subscales: a student's residuals are σ_j r_k (ρ_k x_j + √(1 − ρ_k²) ε_jk).

x_j is their general ability, with the area's shape, and the ε are independent normals. So two
subscales' residuals correlate ρ_k ρ_l. The parameter is κ_k = √(1 − ρ_k²) / ρ_k; two subscales
share one, since the data tell only the product.

The other layers describe the composite Σ w_k θ_k, and `profiles` each subscale's mean around it.
Where the items leave the units free, the ratios r_k give all subscales one SD in the weighted
sample.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import helmert

from irtsae.errors import listing
from irtsae.models.builder import Builder, Scales
from irtsae.models.integral.likelihood import Profile
from irtsae.models.items.subscaling import Subscaling
from irtsae.models.layers.layer import Layer, Variables
from irtsae.models.layers.profiles import ProfileVariables
from irtsae.models.layers.students import StudentVariables
from irtsae.models.prior_values import Elements
from irtsae.models.priors import POSITIVE, Default, Prior
from irtsae.models.types import Draw, Tensor, Term

if TYPE_CHECKING:
    import xarray as xr

_FEW_STUDENTS = 50
_SHARPNESS = 40.0  # of the softplus that keeps r² positive in the priors' wildest draws


class Moments(NamedTuple):
    """One subscale's counterparts of the composite's variables, in scores."""

    means: np.ndarray
    model_means: np.ndarray
    group_means: np.ndarray
    slopes: np.ndarray | None
    sd: np.ndarray


@dataclass(frozen=True)
class SubscaleVariables(Variables):
    """`specific` is κ, `ratios` r and `loadings` ρ. The composite's residual SD is `composite` σ.

    `added_variance` is what the profiles add to that of the average subscale.
    """

    layer: "Subscales"
    students: StudentVariables
    profiles: ProfileVariables
    specific: Tensor
    ratios: Tensor
    loadings: Tensor
    composite: Tensor
    added_variance: Term

    def profile(self, builder: Builder, unit: Term) -> Profile:
        """Around the composite, with the offsets in `unit`."""
        loadings = self.ratios * self.loadings / self.composite
        offsets = self.profiles.of_students(builder, unit)
        return Profile(offsets, loadings, loadings * self.specific, self.layer.subscaling.weights)

    def report_means(
        self, builder: Builder, scales: Scales, area_level: Tensor, group_level: Tensor
    ) -> None:
        for name, dim, level, own in (
            ("subscale_mean", "area", area_level, self.profiles.of_areas),
            ("subscale_group_mean", "group", group_level, self.profiles.of_groups),
        ):
            builder.report(name, scales.score(level[:, None] + own), (dim, "subscale"))

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        sds = scales.points_per_unit * self.students.sd * self.ratios
        builder.report("subscale_sigma", sds, "subscale")
        builder.report("composite_ratio", self.composite)

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        builder.report("subscale_loading", self.loadings, "subscale")
        if (slopes := self.profiles.student_slopes) is not None:
            design, labels = self.layer.design, self.layer.subscaling.labels
            terms = [f"{label}: {term}" for label in labels for term in design.student_terms.values]
            per_unit = (self.students.slopes + slopes.T) / builder.data(design.student_scale)
            in_scores = (scales.points_per_unit * per_unit).reshape((len(terms),))
            builder.report("subscale_Gamma", in_scores, builder.dimension("subscale_term", terms))


@dataclass(frozen=True)
class Subscales(Layer):
    subscaling: Subscaling
    estimates_units: bool

    @property
    def _has_terms(self) -> bool:
        return bool(self.design.student_terms.values.shape[1])

    @property
    def _tied(self) -> bool:
        return self.subscaling.size == 2

    def priors(self) -> dict[str, Default]:
        each = None if self._tied else Elements("subscale", self.subscaling.labels)
        priors = {"specific_sd": Default(Prior("Gamma", alpha=2, beta=4), POSITIVE, each)}
        if self.estimates_units:
            priors["subscale_sd_contrasts"] = Default(Prior("Normal", mu=0, sigma=0.5))
        return priors

    def build(
        self, builder: Builder, students: StudentVariables, profiles: ProfileVariables,
        mean_square: Term,
    ) -> SubscaleVariables:  # fmt: skip
        """`mean_square` is that of σ_j / σ."""
        import pytensor.tensor as pt

        weights, count = self.subscaling.weights, self.subscaling.size
        specific = builder.parameter("specific_sd", dims=None if self._tied else "subscale")
        loadings = (np.ones(count) + specific**2) ** -0.5
        added: Term = 0.0
        if self.estimates_units:
            contrasts = builder.parameter("subscale_sd_contrasts", dims="contrast")
            ratios = pt.exp(builder.data(helmert(count).T) @ contrasts)
        else:
            added = (weights * profiles.added_variances).sum()
            squares = 1 + (added - profiles.added_variances) / mean_square
            ratios = pt.sqrt(pt.softplus(_SHARPNESS * pt.maximum(squares, -1.0)) / _SHARPNESS)
        general = weights * ratios * loadings
        composite = pt.sqrt(general.sum() ** 2 + ((general * specific) ** 2).sum())
        return SubscaleVariables(
            self, students, profiles, specific, ratios, loadings, composite, added
        )

    def coefficients(self) -> dict[str, str]:
        found = {"subscale_loading": "correlation of a subscale's residual with the general one"}
        return found | (
            {"subscale_Gamma": "student covariate, by subscale"} if self._has_terms else {}
        )

    def sds(self) -> dict[str, str]:
        return {"subscale_sigma": "residual SD of students, by subscale"}

    def inner_names(self) -> set[str]:
        names = {*self.priors(), "composite_ratio"}
        if self.design.data.population_sizes is not None:
            names.add("subscale_model_mean")
        return names if self.design.clustered else names | {"subscale_group_mean"}

    def state_names(self) -> list[str]:
        return ["subscale_group_mean", *self.coefficients(), *self.sds()]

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

    def means(self, draw: Draw) -> np.ndarray:
        """The target, in scores: areas by subscales, at one draw or at many."""
        return draw["subscale_mean"]

    def model_means(self, draw: Draw) -> np.ndarray:
        return draw["subscale_model_mean"] if "subscale_model_mean" in draw else self.means(draw)

    def group_means(self, draw: Draw) -> np.ndarray:
        return draw["subscale_group_mean"]

    def slopes(self, draw: Draw) -> np.ndarray:
        """In scores per unit: subscales by terms."""
        shape = self.sd(draw).shape
        return (
            draw["subscale_Gamma"].reshape(*shape, -1) if self._has_terms else np.zeros((*shape, 0))
        )

    def sd(self, draw: Draw) -> np.ndarray:
        """Each subscale's residual SD, in scores."""
        return draw["subscale_sigma"]

    def loadings(self, draw: Draw) -> np.ndarray:
        """ρ."""
        return draw["subscale_loading"]

    def composite_ratio(self, draw: Draw) -> np.ndarray:
        """The composite's residual SD over σ."""
        return draw["composite_ratio"]

    def covariance(self, draw: Draw) -> np.ndarray:
        """Of the residuals where σ_j is σ, in scores."""
        return self.residuals(draw, 1.0, np.zeros(0)).covariance

    def residuals(self, draw: Draw, sd: float, weights: np.ndarray) -> Profile:
        """A profile with no offsets, around the ability with these `weights` and this `sd`."""
        ratios, loadings = self.sd(draw) / sd, self.loadings(draw)
        return Profile(0.0, ratios * loadings, ratios * np.sqrt(1 - loadings**2), weights)

    def student_means(self, draw: Draw) -> np.ndarray:
        """Students by subscales, in scores. The areas' effects on subgroups are left out."""
        slopes = self.slopes(draw) * self.design.student_scale
        by_group = self.group_means(draw)[self.design.group_index]
        return by_group + self.design.student_covariates @ slopes.T

    def moments(self, draws: Draw, k: int) -> Moments:
        found = self.means(draws), self.model_means(draws), self.group_means(draws)
        means, model_means, group_means = (own[..., k] for own in found)
        slopes = self.slopes(draws)[..., k, :] if self._has_terms else None
        return Moments(means, model_means, group_means, slopes, self.sd(draws)[..., k])

    def with_finite_means(self, posterior: "xr.Dataset", means: np.ndarray) -> "xr.Dataset":
        """With these `means` as the target, and the model means beside them."""
        model_means = posterior["subscale_mean"]
        finite = model_means.copy(data=means.reshape(model_means.shape))
        return posterior.assign(subscale_model_mean=model_means, subscale_mean=finite)
