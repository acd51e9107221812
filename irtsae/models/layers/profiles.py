"""Profiles: how far each subscale's mean lies from the composite's. Weighted, they sum to 0.

    area      m + x_dᵀB + b (γ_d − γ̄) + effects of its region, its site and itself
    group     its area's + b′ (its level − γ_d) + (x̄_g − X̄_d)ᵀΔ + z_gᵀΛ + its own effect + luck
    student   their group's + (x_j − x̄_g)ᵀΔ

Every term is K − 1 orthonormal contrasts of the K subscales. Those of the random effects are
independent, with one SD in each *tier*. Past two subscales, each also has a ratio that multiplies
its part of all the effects. Schools enter as in `schools` and `sample`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from irtsae.models.builder import Builder, Scales
from irtsae.models.items.subscaling import Subscaling
from irtsae.models.layers.context import ContextVariables
from irtsae.models.layers.layer import Layer, Variables
from irtsae.models.priors import POSITIVE, Default, Prior
from irtsae.models.types import Tensor, Term

_SD = Default(Prior("Gamma", alpha=2, beta=10), POSITIVE)
AREA_PRIOR_SD = 0.2


class Tier(NamedTuple):
    """Units with random profiles. `of_area` is each area's, and `dim` their dimension."""

    name: str
    dim: str
    of_area: np.ndarray


class Effects(NamedTuple):
    """A tier's SD, and its effects as units by contrasts."""

    sd: Tensor
    values: Tensor


class Composite(NamedTuple):
    """What the profiles go with: the areas' and the groups' levels; and the covariance within
    groups of each student term with the students' means."""

    area_level: Tensor
    group_level: Tensor
    covariance: Tensor | None


@dataclass(frozen=True)
class ProfileVariables(Variables):
    """The last axis of the profiles, and of Δ in `student_slopes`, runs over the subscales.

    `regression` holds m, B and b as they are sampled, each with its covariates in the sampled
    areas. `explained` is each group's profile but for the random effects, and `luck` the standard
    normals behind its covariates' part. `added_variances` is each subscale's variance of the
    students' means less the composite's.
    """

    layer: "Profiles"
    regression: list[tuple[Tensor, Term]]
    ratios: Term
    tiers: list[Effects]
    schools: Effects | None
    samples: Tensor | None
    luck: Tensor | None
    student_slopes: Tensor | None
    explained: Tensor
    of_areas: Tensor
    of_groups: Tensor
    added_variances: Tensor

    def of_students(self, builder: Builder, unit: Term) -> Tensor:
        design = self.layer.design
        found = (self.of_groups / unit)[builder.data(design.group_index)]
        if self.student_slopes is None:
            return found
        return found + self.layer.times(
            builder, design.student_covariates, self.student_slopes / unit
        )

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        import pytensor.tensor as pt

        if names := self.layer.tier_names:
            sds = pt.stack([own.sd for own in (*self.tiers, self.schools) if own])
            share = np.sqrt(1 - 1 / self.layer.subscaling.size)
            dims = builder.dimension("profile_tier", names)
            builder.report("sigma_profile", scales.points_per_unit * share * sds, dims)


@dataclass(frozen=True)
class Profiles(Layer):
    subscaling: Subscaling
    has_intercept: bool

    @cached_property
    def tiers(self) -> list[Tier]:
        """From the largest down to the areas."""
        design, regions = self.design, self.design.structure.regions
        found = [Tier("region", "region", regions.of_area[design.sites])] if regions else []
        if design.has_area_layer and design.data.times is not None:
            found.append(Tier("site", "site", design.sites))
        return (
            found + [Tier("area", "area", np.arange(design.data.n_areas))] * design.has_area_layer
        )

    @property
    def tier_names(self) -> list[str]:
        return [tier.name for tier in self.tiers] + ["cluster"] * self.design.clustered

    @cached_property
    def contrasts(self) -> np.ndarray:
        """Subscales by contrasts."""
        return helmert(self.subscaling.size).T

    @cached_property
    def group_areas(self) -> np.ndarray:
        return self.design.sampled_areas[self.design.group_parent]

    def priors(self) -> dict[str, Default]:
        design = self.design
        sds: dict[str, Default] = {}
        for name, sd, used in (
            ("profile_intercept", 2.5, self.has_intercept),
            ("profile_area_slopes", AREA_PRIOR_SD, design.area_covariates.shape[1]),
            ("profile_area_trend", AREA_PRIOR_SD, design.has_area_layer),
            ("profile_cluster_trend", AREA_PRIOR_SD, design.clustered),
            ("profile_cluster_slopes", AREA_PRIOR_SD, design.cluster_terms),
            ("profile_student_slopes", 0.5, design.student_covariates.shape[1]),
            ("profile_ratio_contrasts", 0.3, self.tier_names and self.subscaling.size > 2),
        ):
            sds |= {name: Default(Prior("Normal", mu=0, sigma=sd))} if used else {}
        return sds | {f"profile_{name}_sd": _SD for name in self.tier_names}

    def build(
        self, builder: Builder, composite: Composite, context: ContextVariables | None
    ) -> ProfileVariables:
        import pytensor.tensor as pt

        design, count, priors = self.design, self.subscaling.size, self.priors()
        builder.dimension("subscale", self.subscaling.labels)
        builder.dimension("contrast", np.arange(count - 1))
        shares = builder.data(design.population_shares)
        centred = composite.group_level - (mean := (shares * composite.group_level).sum())
        regression, by_area = self._regression(builder, composite.area_level - mean)
        by_group, slopes, luck = by_area[self.group_areas], None, None
        if design.clustered:
            trend = builder.parameter("profile_cluster_trend", dims="contrast")
            above = composite.group_level - composite.area_level[self.group_areas]
            by_group = by_group + above[:, None] * self._profiles(trend[None])
        terms = {
            kind: self._profiles(builder.parameter(name, dims=(f"{kind}_term", "contrast")))
            for kind in ("student", "cluster")
            if (name := f"profile_{kind}_slopes") in priors
        }
        if terms:
            offsets, luck = self._covariates(builder, pt.concatenate([*terms.values()]), context)
            by_group, slopes = by_group + offsets, terms.get("student")
        by_area, by_group = self._centred(builder, by_area, by_group)

        ratios: Term = 1.0
        if "profile_ratio_contrasts" in priors:
            logs = builder.parameter("profile_ratio_contrasts", dims="contrast")
            ratios = pt.exp(builder.data(self.contrasts) @ logs)
        tiers = [self._effects(builder, tier.name, tier.dim) for tier in self.tiers]
        of_area = pt.zeros((design.data.n_areas, count - 1))
        for tier, effects in zip(self.tiers, tiers, strict=True):
            of_area = of_area + effects.values[tier.of_area]
        of_group, schools, samples = of_area[self.group_areas], None, None
        if design.clustered:
            schools = self._effects(builder, "cluster", "group")
            sds = schools.sd * builder.data(np.sqrt(design.inverse_sizes))[:, None]
            dims = builder.sampled_areas(design), "contrast"
            samples = builder.effects("profile_sample_effect", 0.0, sds, dims)
            of_group = of_group + samples[design.group_parent] + self.deviations(schools.values)
        of_area, of_group = self._centred(
            builder, self._profiles(of_area, ratios), self._profiles(of_group, ratios)
        )

        of_groups = by_group + of_group
        apart = of_groups - (shares[:, None] * of_groups).sum(axis=0)
        added = (shares[:, None] * apart * (apart + 2 * centred[:, None])).sum(axis=0)
        if slopes is not None and composite.covariance is not None:
            own = self.times(builder, design.within_covariance, slopes)
            added = added + (slopes * (own + 2 * composite.covariance[:, None])).sum(axis=0)
        return ProfileVariables(
            self, regression, ratios, tiers, schools, samples, luck, slopes, by_group,
            by_area + of_area, of_groups, added,
        )  # fmt: skip

    def sds(self) -> dict[str, str]:
        meaning = "SD of the effects on a subscale's distance from the composite"
        return {"sigma_profile": meaning} if self.tier_names else {}

    def inner_names(self) -> set[str]:
        names = {f"profile_{name}_effect" for name in (*self.tier_names, "sample")}
        return {*self.priors(), *names, "profile_luck"}

    def times(self, builder: Builder, matrix: np.ndarray, profiles: Tensor) -> Tensor:
        """`matrix` @ `profiles`, a column at a time as the tape needs."""
        import pytensor.tensor as pt

        data = builder.data(matrix)
        return pt.stack([data @ profiles[:, k] for k in range(self.subscaling.size)], axis=1)

    def sums(self, values: Tensor, index: np.ndarray, size: int | None = None) -> Tensor:
        """Of rows of contrasts, within each value of `index`, of which there are `size`."""
        import pytensor.tensor as pt

        width, size = self.subscaling.size - 1, size or int(index.max()) + 1
        cells = (width * index[:, None] + np.arange(width)).ravel()
        flat = pt.zeros(size * width)[cells].inc(values.reshape((len(cells),)))
        return flat.reshape((size, width))

    def deviations(self, effects: Tensor) -> Tensor:
        """The schools' effects less their weighted mean in each area."""
        parent = self.design.group_parent
        return effects - self.sums(self.design.group_shares[:, None] * effects, parent)[parent]

    def _profiles(self, contrasts: Tensor, ratios: Term = 1.0) -> Tensor:
        """From rows of contrasts to rows of subscales, whose weighted sum is 0."""
        basis = (self.contrasts.T * ratios).T
        basis = basis - (self.subscaling.weights[:, None] * basis).sum(axis=0)
        return sum(contrasts[:, m, None] * basis[:, m] for m in range(self.subscaling.size - 1))

    def _centred(self, builder: Builder, areas: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Free items put every subscale's origin at the weighted sample's mean."""
        if self.has_intercept:
            return areas, groups
        mean = (builder.data(self.design.population_shares)[:, None] * groups).sum(axis=0)
        return areas - mean, groups - mean

    def _regression(self, builder: Builder, levels: Tensor) -> tuple[list, Tensor]:
        import pytensor.tensor as pt

        design, priors, terms = self.design, self.priors(), []
        found = pt.zeros((design.data.n_areas, self.subscaling.size))
        if self.has_intercept:
            intercept = builder.parameter("profile_intercept", dims="contrast")
            terms.append((intercept, 1.0))
            found = found + self._profiles(intercept[None])
        if "profile_area_slopes" in priors:
            slopes = builder.parameter("profile_area_slopes", dims=("area_term", "contrast"))
            terms.append((slopes, 1.0))  # the covariates are standardised
            found = found + self.times(builder, design.area_covariates, self._profiles(slopes))
        if design.has_area_layer:
            trend = builder.parameter("profile_area_trend", dims="contrast")
            terms.append(
                (trend, (levels[design.sampled_areas] ** 2).sum() / len(design.sampled_areas))
            )
            found = found + levels[:, None] * self._profiles(trend[None])
        return terms, found

    def _effects(self, builder: Builder, name: str, dim: str) -> Effects:
        sd = builder.parameter(f"profile_{name}_sd")
        return Effects(sd, builder.effects(f"profile_{name}_effect", 0.0, sd, (dim, "contrast")))

    def _covariates(
        self, builder: Builder, slopes: Tensor, context: ContextVariables | None
    ) -> tuple[Tensor, Tensor | None]:
        """What each group's covariates add, with its sample's luck in those of unknown means.

        `slopes` are those of the student terms, and then of the schools' own.
        """
        import pytensor.tensor as pt

        design, luck = self.design, None
        known = np.hstack([design.group_covariates, design.cluster_covariates])
        if design.clustered and design.inverse_sizes.min() < 1:
            latent = np.pad(design.latent, (0, len(design.cluster_terms)))
            known = known + design.ratio_bias[design.group_parent] * ~latent
        found = self.times(builder, known, slopes)
        values, vectors = np.linalg.eigh(design.unexplained_covariance)
        if (root := (vectors * np.sqrt(values.clip(0))).T[values > 1e-9]).size:
            dims = builder.sampled_areas(design), builder.dimension("luck_term", range(len(root)))
            luck = builder.effects("profile_luck", 0.0, 1.0, dims)
            steps = builder.data(np.sqrt(design.inverse_sizes))[:, None] * luck
            by_area = (steps[:, :, None] * self.times(builder, root, slopes)).sum(axis=1)
            found = found + by_area[design.group_parent]
        if context and context.errors is not None:
            each = (slopes[:, k] for k in range(self.subscaling.size))
            by_area = pt.stack([context.luck(builder, own) for own in each], axis=1)
            found = found + by_area[design.group_parent]
        return found, luck
