"""Profiles: how far each subscale's mean lies from the composite's. Weighted, they sum to 0.

    area      m + x_dᵀB + b (γ_d − γ̄) + effects of its region, its site and itself
    group     its area's + b′ (its level − γ_d) + (x̄_g − X̄_d)ᵀΔ + z_gᵀΛ + its own effect
              + its sample's error
    student   their group's + (x_j − x̄_g)ᵀΔ

Every term is K − 1 orthonormal (Helmert) contrasts of the K subscales. Those of the random effects
are independent, with one SD in each *tier*: regions, sites, areas and schools. Past two subscales,
each also has a ratio that multiplies its part of all the effects. Schools and sampling errors enter
as in `schools` and `sample`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from irtsae.models.layers.layer import Layer, LayerBuilder, Scales, Variable
from irtsae.models.priors.prior import POSITIVE, Prior
from irtsae.models.types import Tensor, Term

AREA_PRIOR_SD = 0.2  # of B, b, b′ and Λ


class Tier(NamedTuple):
    """Units with random profiles. `of_area` is each area's, and `dim` their dimension."""

    name: str
    dim: str
    of_area: np.ndarray


class Profiles(Layer):
    """In the graph, a *profile* has a last axis of subscales, and a parameter one of contrasts."""

    def applies(self) -> bool:
        return self.items.n_subscales > 1

    def set_up(self) -> None:
        """`contrasts` is subscales by contrasts. The `tiers` run from the largest down to the
        areas, and `tier_names` adds the schools."""
        assert self.items.subscales
        design, regions = self.design, self.design.structure.regions
        self.subscaling, self.contrasts = self.items.subscales, helmert(self.items.n_subscales).T
        self.tiers = [Tier("region", "region", regions.of_area[design.sites])] if regions else []
        if self.above.time:
            self.tiers.append(Tier("site", "site", design.sites))
        if design.has_area_layer:
            self.tiers.append(Tier("area", "area", np.arange(design.data.n_areas)))
        self.tier_names = [tier.name for tier in self.tiers] + ["cluster"] * design.clustered

    def variables(self) -> list[Variable]:
        design, above, tiers = self.design, self.above, self.tier_names
        normals = [
            ("profile_intercept", "m", 2.5, not self.items.free_location),
            ("profile_area_slopes", "B", AREA_PRIOR_SD, above.areas.terms),
            ("profile_area_trend", "b", AREA_PRIOR_SD, design.has_area_layer),
            ("profile_cluster_trend", "b′", AREA_PRIOR_SD, design.clustered),
            ("profile_cluster_slopes", "Λ", AREA_PRIOR_SD, design.cluster_terms),
            ("profile_student_slopes", "Δ", 0.5, above.students.terms),
            ("profile_ratio_contrasts", "log ratios", 0.3, tiers and self.subscaling.size > 2),
        ]
        tier_sd = Prior("Gamma", alpha=2, beta=10)
        return [
            *(
                Variable(name, "inner", meaning, Prior("Normal", mu=0, sigma=sd), when=when)
                for name, meaning, sd, when in normals
            ),
            *(Variable(f"profile_{name}_sd", "inner", "SD", tier_sd, POSITIVE) for name in tiers),
            *(Variable(f"profile_{name}_effect", "inner", "effects") for name in tiers),
            Variable("profile_sample_effect", "inner", "sampling error from the schools drawn"),
            Variable("profile_luck", "inner", "sampling error of the covariates, standardised"),
            Variable(
                "sigma_profile",
                "sd",
                "SD of the effects on a subscale's distance from the composite",
                when=tiers,
            ),
        ]

    def build(self, builder: LayerBuilder) -> None:
        """Leaves the profiles `of_areas` and `of_groups`, and the latter's `explained` part.

        `added_variances` is each subscale's variance of the students' means less the composite's:
        Var(profile) + 2 Cov(profile, composite), between groups and then within them.
        """
        builder.dimension("subscale", self.subscaling.labels)
        builder.dimension("contrast", np.arange(self.subscaling.size - 1))
        shares = builder.data(self.design.population_shares)
        mean = (shares * builder.group_level).sum()
        by_area = self._area_regression(builder, builder.area_level - mean)
        by_group = self._group_regression(builder, by_area[self.design.group_areas])
        by_area, self.explained = self._centred(by_area, by_group)
        area_effects, group_effects = self._centred(*self._random_effects(builder))
        self.of_areas, self.of_groups = by_area + area_effects, self.explained + group_effects

        composite = (builder.group_level - mean)[:, None]
        apart = self.of_groups - (shares[:, None] * self.of_groups).sum(axis=0)
        self.added_variances = (shares[:, None] * apart * (apart + 2 * composite)).sum(axis=0)
        if (slopes := self.student_slopes) is not None:
            with_profile = self._product(builder, self.design.within_covariance, slopes)
            with_composite = self.above.students.covariance(builder)[:, None]
            self.added_variances += (slopes * (with_profile + 2 * with_composite)).sum(axis=0)

    def _area_regression(self, builder: LayerBuilder, levels: Tensor) -> Tensor:
        """m + x_dᵀB + b (γ_d − γ̄), given those centred `levels`.

        `regression` is left with each coefficient, and the mean square of its covariate in the
        sampled areas.
        """
        design = self.design
        intercept = builder.declared("profile_intercept", "contrast")
        slopes = builder.declared("profile_area_slopes", ("area_term", "contrast"))
        trend = builder.declared("profile_area_trend", "contrast")
        mean_square = (levels[design.sampled_areas] ** 2).sum() / len(design.sampled_areas)
        self.regression = [(intercept, 1.0), (slopes, 1.0), (trend, mean_square)]
        total = builder.data(np.zeros((design.data.n_areas, self.subscaling.size)))
        if intercept is not None:
            total += self._profiles(intercept[None])
        if slopes is not None:
            total += self._product(builder, design.area_covariates, self._profiles(slopes))
        if trend is not None:
            total += levels[:, None] * self._profiles(trend[None])
        return total

    def _group_regression(self, builder: LayerBuilder, total: Tensor) -> Tensor:
        """Add to each group's `total` what its level and covariates predict, and the sampling error
        of the covariates whose population means are unknown."""
        import pytensor.tensor as pt

        design, context = self.design, self.above.context
        if design.clustered:
            trend = builder.declared("profile_cluster_trend", "contrast")
            from_area = builder.group_level - builder.area_level[design.group_areas]
            total += from_area[:, None] * self._profiles(trend[None])
        terms = {
            kind: self._profiles(builder.declared(name, (f"{kind}_term", "contrast")))
            for kind in ("student", "cluster")
            if (name := f"profile_{kind}_slopes") in builder.defaults
        }
        self.student_slopes, self.covariate_errors = terms.get("student"), None
        if not terms:
            return total
        slopes = pt.concatenate([*terms.values()])
        known = np.hstack([design.group_covariates, design.cluster_covariates])
        if design.clustered and design.inverse_sizes.min() < 1:
            latent = np.pad(design.latent, (0, len(design.cluster_terms)))
            known += design.ratio_bias[design.group_parent] * ~latent
        total += self._product(builder, known, slopes)
        # The errors of the sample means are z R / √n_d, for standard normal z and RᵀR = Σ.
        values, vectors = np.linalg.eigh(design.unexplained_covariance)
        if (root := (vectors * np.sqrt(values.clip(0))).T[values > 1e-9]).size:
            dims = builder.sampled_areas(), builder.dimension("luck_term", range(len(root)))
            self.covariate_errors = builder.effects("profile_luck", 0.0, 1.0, dims)
            steps = builder.data(np.sqrt(design.inverse_sizes))[:, None] * self.covariate_errors
            errors = (steps[:, :, None] * self._product(builder, root, slopes)).sum(axis=1)
            total += errors[design.group_parent]
        if context and context.means.latent:
            errors = [
                context.sampling_error(builder, slopes[:, k]) for k in range(self.subscaling.size)
            ]
            total += pt.stack(errors, axis=1)[design.group_parent]
        return total

    def _random_effects(self, builder: LayerBuilder) -> tuple[Tensor, Tensor]:
        """The areas' and the groups' sums of them. `tier_sds` and `effects` follow `tier_names`."""
        design = self.design
        self.ratios: Term = 1.0
        if (logs := builder.declared("profile_ratio_contrasts", "contrast")) is not None:
            self.ratios = (builder.data(self.contrasts) @ logs).exp()
        self.tier_sds, self.effects, self.sample_effect = [], [], None
        for name, dim in zip(
            self.tier_names, [*(tier.dim for tier in self.tiers), "group"], strict=False
        ):
            self.tier_sds.append(builder.declared(f"profile_{name}_sd"))
            self.effects.append(
                builder.effects(f"profile_{name}_effect", 0.0, self.tier_sds[-1], (dim, "contrast"))
            )
        of_areas = builder.data(np.zeros((design.data.n_areas, self.subscaling.size - 1)))
        for tier, effects in zip(self.tiers, self.effects, strict=False):
            of_areas += effects[tier.of_area]
        of_groups = of_areas[design.group_areas]
        if design.clustered:
            sds = self.tier_sds[-1] * builder.data(np.sqrt(design.inverse_sizes))[:, None]
            self.sample_effect = builder.effects(
                "profile_sample_effect", 0.0, sds, (builder.sampled_areas(), "contrast")
            )
            of_groups += self.sample_effect[design.group_parent] + self.deviations(self.effects[-1])
        return self._profiles(of_areas, self.ratios), self._profiles(of_groups, self.ratios)

    def of_students(self, builder: LayerBuilder, unit: Term) -> Tensor:
        """Each student's profile, in `unit`."""
        design, slopes = self.design, self.student_slopes
        of_groups = (self.of_groups / unit)[builder.data(design.group_index)]
        if slopes is None:
            return of_groups
        return of_groups + self._product(builder, design.student_covariates, slopes / unit)

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        """Contrasts of SD s put a subscale s √(1 − 1/K) from the subscales' mean."""
        import pytensor.tensor as pt

        if self.tier_names:
            sds = np.sqrt(1 - 1 / self.subscaling.size) * pt.stack(self.tier_sds)
            dims = builder.dimension("profile_tier", self.tier_names)
            builder.report("sigma_profile", scales.points(sds), dims)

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

    def _product(self, builder: LayerBuilder, matrix: np.ndarray, profiles: Tensor) -> Tensor:
        """`matrix` @ `profiles`, a column at a time as the tape needs."""
        import pytensor.tensor as pt

        data = builder.data(matrix)
        return pt.stack([data @ profiles[:, k] for k in range(self.subscaling.size)], axis=1)

    def _profiles(self, contrasts: Tensor, ratios: Term = 1.0) -> Tensor:
        """From rows of contrasts to rows of subscales, whose weighted sum is 0."""
        basis = (self.contrasts.T * ratios).T
        basis = basis - (self.subscaling.weights[:, None] * basis).sum(axis=0)
        return sum(contrasts[:, m, None] * basis[:, m] for m in range(self.subscaling.size - 1))

    def _centred(self, areas: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Free items put every subscale's origin at the weighted sample's mean."""
        if not self.items.free_location:
            return areas, groups
        mean = (self.design.population_shares[:, None] * groups).sum(axis=0)
        return areas - mean, groups - mean
