"""Coordinates of the subscales' own SDs and of the profiles."""

import numpy as np
import pytensor.tensor as pt

from irtsae.data.sums import group_sums
from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.layers.profiles import AREA_PRIOR_SD, Profiles, ProfileVariables
from irtsae.models.layers.subscales import SubscaleVariables
from irtsae.models.types import Draw, Tensor, Term

_FIRST_SD, _FIRST_SPECIFIC = 0.12, 0.4


class SubscaleCoordinates(LayerCoordinates):
    """κ² shows as the variance of each student's own parts, beside their measurement error."""

    def __init__(self, space: Reparameterisation, subscales: SubscaleVariables) -> None:
        self._sd = SdCoordinate(space, subscales.specific)

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        return self._sd.start(np.ones(len(evidence.weights)), _FIRST_SPECIFIC)


def profile_shifts(profiles: Profiles | None) -> list[str]:
    """With free items, an auxiliary variable for each contrast, which works as the areas' does."""
    if profiles is None or profiles.has_intercept or not profiles.tier_names:
        return []
    return [f"(profile shift {m})" for m in range(profiles.subscaling.count - 1)]


class ProfileCoordinates(LayerCoordinates):
    """The pilot estimates each group's contrasts, given its level. Schools are placed first, and
    the estimates are then pooled up the tiers, whose effects are placed from the top down."""

    def __init__(
        self, space: Reparameterisation, profiles: ProfileVariables, level: Tensor
    ) -> None:
        """`level` is each group's, from the origin of θ. All the composite's variables are placed."""
        self._space, self._profiles, self._layer = space, profiles, profiles.layer
        layer, design = self._layer, self._layer.design
        self._effects = [own for own in (*profiles.tiers, profiles.schools) if own]
        self._sds = [SdCoordinate(space, own.sd) for own in self._effects]
        self._scaled = [pair for pair in profiles.regression if space.is_unbounded(pair[0])]
        self._shifts, ratios = profile_shifts(layer), space.at(profiles.ratios)
        own = (layer.contrasts.T**2 * ratios).sum(axis=1)
        precision = space.input("profile_precision", 2) * own**2
        self._place_regression(precision)

        value = (
            space.input("profile_estimate", 2)
            - space.input("profile_on_level", 2) * space.at(level)[:, None]
        )
        left = layer.contrasts[None] * value[:, None, :]
        left = left.sum(axis=2) - space.at(profiles.explained)
        by_group = Estimate(self._contrasts(left, ratios), precision)
        total = self._place_effects(by_group)
        if self._shifts:
            gap = (design.population_shares[:, None] * total).sum(axis=0)
            tie = precision.sum(axis=0)
            space.log_jacobian += 0.5 * (pt.log(tie) - tie * gap**2).sum()

    def _contrasts(self, profiles: Tensor, ratios: Term) -> Tensor:
        """The inverse of the map from random effects to profiles, which ignores a constant."""
        inverse = np.ones(len(self._layer.contrasts)) / ratios
        constant = (profiles * inverse).sum(axis=1) / inverse.sum()
        even = (profiles - constant[:, None]) * inverse
        return (even[:, :, None] * self._layer.contrasts).sum(axis=1)

    def _place_regression(self, precision: Tensor) -> None:
        """Scale the areas' coefficients by their SD, given those of the effects."""
        space, design, layer = self._space, self._layer.design, self._layer
        if self._profiles.schools:
            precision = layer.sums(
                precision / (1 + self._sds[-1].variance * precision), design.group_parent
            )
        variance = sum(sd.variance for sd in self._sds[: len(layer.tiers)])
        total = (precision / (1 + variance * precision)).sum(axis=0)
        for variable, mean_square in self._scaled:
            sd = (total * space.at(mean_square) + AREA_PRIOR_SD**-2) ** -0.5
            centre = space.input(f"{variable.name}_centre", variable.ndim)
            space.log_jacobian += (pt.log(sd) + 0 * centre).sum()
            space[variable] = centre + sd * space[variable]

    def _place_effects(self, by_group: Estimate) -> Tensor:
        """Return each group's sum of the effects and the shift."""
        space, layer, profiles = self._space, self._layer, self._profiles
        design, width, within = layer.design, layer.subscaling.count - 1, 0.0
        # From the bottom up: a variable, its variance, and the unit of each sampled area or group.
        chain = [
            (own.values, sd.variance, tier.of_area[design.sampled_areas], tier.of_area.max() + 1)
            for tier, own, sd in zip(layer.tiers, profiles.tiers, self._sds, strict=False)
        ][::-1]
        found = by_group
        if (schools := profiles.schools) and profiles.samples is not None:
            variance, size = self._sds[-1].variance, design.n_groups * width
            blocks = (width * design.group_parent[:, None] + np.arange(width)).ravel()
            z, *flat = (own.reshape((size,)) for own in (space[schools.values], *by_group))
            placed = space.blup_of_contrasts(z, Estimate(*flat), variance, blocks)
            space[schools.values] = placed.reshape((design.n_groups, width))
            within = layer.deviations(space[schools.values])
            found = self._pooled(
                by_group._replace(value=by_group.value - within), design.group_parent
            )
            count = len(design.sampled_areas)
            chain.insert(
                0,
                (
                    profiles.samples,
                    variance * design.inverse_sizes[:, None],
                    np.arange(count),
                    count,
                ),
            )
        below, estimates, size = np.arange(len(design.sampled_areas)), [], len(design.sampled_areas)
        for _, variance, units, count in chain:
            parents = np.zeros(size, int)
            parents[below] = units
            estimates.append(self._pooled(found, parents, count))
            found, below, size = estimates[-1].blurred(variance), units, count
        above = pt.zeros((len(design.sampled_areas), width))
        if self._shifts:
            total = found.precision.sum(axis=0)
            z = pt.stack([space.scalar(name) for name in self._shifts])
            above += (found.precision * found.value).sum(axis=0) / total + z / pt.sqrt(total)
            space.log_jacobian -= 0.5 * pt.log(total).sum()
        for (variable, variance, units, count), own in zip(
            chain[::-1], estimates[::-1], strict=True
        ):
            member = np.zeros(count, int)
            member[units] = np.arange(len(units))
            left = Estimate(own.value - above[member], own.precision)
            space[variable] = space.blup(space[variable], left, 0.0, variance)
            above = above + space[variable][units]
        return above[design.group_parent] + within

    def _pooled(
        self, estimate: Estimate, parents: np.ndarray, count: int | None = None
    ) -> Estimate:
        value, precision = estimate
        sums = (self._layer.sums(own, parents, count) for own in (precision * value, precision))
        return Estimate.of(*sums)

    def centred(self) -> list[str]:
        profiles = self._profiles
        own = [*(pair[0] for pair in self._scaled), *(each.values for each in self._effects)]
        others = [each for each in (profiles.samples, profiles.luck) if each is not None]
        return [variable.name for variable in own + others] + self._shifts

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        pilot, values, layer = self._estimates(evidence), {}, self._layer
        precision = pilot["profile_precision"]
        for variable, _ in self._scaled:
            dims = self._space.model.named_vars_to_dims[variable.name]
            shape = [len(self._space.model.coords[dim]) for dim in dims]
            pilot[f"{variable.name}_centre"] = np.zeros(shape)
        units = [tier.of_area[layer.group_areas] for tier in layer.tiers]
        units += [np.arange(layer.design.n_groups)] * layer.design.clustered
        for sd, own in zip(self._sds[::-1], units[::-1], strict=True):
            index = np.unique(own, return_inverse=True)[1]
            total = group_sums(precision, index, index.max() + 1)
            more, first = sd.start(1 / total.ravel(), _FIRST_SD)
            pilot, values = pilot | more, values | first
            precision = precision / (1 + _FIRST_SD**2 * total[index])
        return pilot, values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        centres = {f"{own.name}_centre": draw[own.name] for own, _ in self._scaled}
        return centres | self._estimates(evidence)

    def _estimates(self, evidence: Evidence) -> Pilot:
        """One Newton step in each contrast, and how it depends on the group's level."""
        design, layer, state, unit = self._layer.design, self._layer, evidence.state, evidence.unit
        assert state.profile is not None and evidence.slopes.by_offsets is not None
        assert evidence.offset_information is not None
        shares, size = design.student_shares[:, None], design.n_groups
        # Columns: what a unit of each contrast adds to the subscales.
        moves = layer.contrasts - layer.subscaling.weights @ layer.contrasts
        score = group_sums(evidence.slopes.by_offsets, design.group_index, size) @ moves
        information = evidence.offset_information @ moves
        precision = (moves * information).sum(axis=1)
        on_level = information.sum(axis=1) / precision
        now = group_sums(shares * state.profile.offsets, design.group_index, size) @ layer.contrasts
        levels = group_sums(shares * state.means[:, None], design.group_index, size)
        return {
            "profile_estimate": unit * (now + score / precision + on_level * levels),
            "profile_precision": precision / unit**2,
            "profile_on_level": on_level,
        }
