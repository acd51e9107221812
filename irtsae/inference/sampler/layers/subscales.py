"""Coordinates of the subscales' own SDs and of the profiles."""

from typing import NamedTuple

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
    return [f"(profile shift {m})" for m in range(profiles.subscaling.size - 1)]


class _Link(NamedTuple):
    """Random effects, their variance, each sampled area's row of them, and the number of rows."""

    effects: Tensor
    variance: Term
    rows: np.ndarray
    size: int


class ProfileCoordinates(LayerCoordinates):
    """The pilot estimates each group's contrasts, given its level. Schools are placed first. The
    estimates are then pooled up the tiers, whose effects are placed from the top down.

    `ties` are the auxiliary variables: each shift's distance from where the origin puts it, in SDs.
    """

    def __init__(
        self, space: Reparameterisation, profiles: ProfileVariables, level: Tensor
    ) -> None:
        """`level` is each group's, from the origin of θ. The composite must be placed already."""
        self._space, self._profiles, self._layer = space, profiles, profiles.layer
        self._effects = [own for own in (*profiles.tiers, profiles.schools) if own]
        self._sds = [SdCoordinate(space, own.sd) for own in self._effects]
        self._scaled = [pair for pair in profiles.regression if space.is_unbounded(pair[0])]
        self._shifts, ratios = profile_shifts(self._layer), space.at(profiles.ratios)
        stretch = (self._layer.contrasts.T**2 * ratios).sum(axis=1)
        precision = space.input("profile_precision", 2) * stretch**2
        self._place_regression(precision)
        by_area, within = self._place_schools(Estimate(self._left(level, ratios), precision))
        total = self._place_tiers(by_area)[self._layer.design.group_parent] + within
        if self._shifts:
            mean = (self._layer.design.population_shares[:, None] * total).sum(axis=0)
            self.ties = mean * pt.sqrt(tie := precision.sum(axis=0))
            space.log_jacobian += 0.5 * (pt.log(tie) - self.ties**2).sum()

    def _place_regression(self, precision: Tensor) -> None:
        """Scale the areas' coefficients by their SD, given those of the effects."""
        space, layer = self._space, self._layer
        if self._profiles.schools:
            precision = precision / (1 + self._sds[-1].variance * precision)
            precision = layer.sums(precision, layer.design.group_parent)
        variance = sum(sd.variance for sd in self._sds[: len(layer.tiers)])
        total = (precision / (1 + variance * precision)).sum(axis=0)
        for variable, mean_square in self._scaled:
            sd = (total * space.at(mean_square) + AREA_PRIOR_SD**-2) ** -0.5
            centre = space.input(f"{variable.name}_centre", variable.ndim)
            space.log_jacobian += (pt.log(sd) + pt.zeros_like(centre)).sum()
            space[variable] = centre + sd * space[variable]

    def _left(self, level: Tensor, ratios: Term) -> Tensor:
        """What each group's estimate leaves for the random effects: the inverse of their map to
        profiles, which ignores a constant."""
        space, contrasts = self._space, self._layer.contrasts
        moved = space.input("profile_on_level", 2) * space.at(level[:, None])
        value = space.input("profile_estimate", 2) - moved
        left = (contrasts * value[:, None]).sum(axis=2) - space.at(self._profiles.explained)
        inverse = np.ones(len(contrasts)) / ratios
        constant = (left * inverse).sum(axis=1) / inverse.sum()
        return (((left - constant[:, None]) * inverse)[:, :, None] * contrasts).sum(axis=1)

    def _place_schools(self, by_group: Estimate) -> tuple[Estimate, Term]:
        """Return what is then known of each sampled area's sample, and the schools' deviations."""
        space, layer, schools = self._space, self._layer, self._profiles.schools
        if schools is None:
            return by_group, 0.0
        parent, width = layer.design.group_parent, layer.subscaling.size - 1
        blocks = (width * parent[:, None] + np.arange(width)).ravel()
        z, *flat = (own.reshape(blocks.shape) for own in (space[schools.values], *by_group))
        placed = space.blup_of_contrasts(z, Estimate(*flat), self._sds[-1].variance, blocks)
        space[schools.values] = placed.reshape((len(parent), width))
        within = layer.deviations(space[schools.values])
        return self._pooled(by_group._replace(value=by_group.value - within), parent), within

    def _place_tiers(self, found: Estimate) -> Tensor:
        """From estimates of the sampled areas, to each one's sum of its effects and the shift."""
        space, links = self._space, self._links()
        estimates: list[Estimate] = []
        rows = np.arange(size := len(self._layer.design.sampled_areas))
        above = pt.zeros((size, self._layer.subscaling.size - 1))
        for link in reversed(links):
            parents = np.zeros(size, int)  # a unit with no sample has a precision of 0
            parents[rows] = link.rows
            estimates.insert(0, self._pooled(found, parents, link.size))
            found, rows, size = estimates[0].blurred(link.variance), link.rows, link.size
        if self._shifts:
            total = found.precision.sum(axis=0)
            z = pt.stack([space.scalar(name) for name in self._shifts])
            above += (found.precision * found.value).sum(axis=0) / total + z / pt.sqrt(total)
            space.log_jacobian -= 0.5 * pt.log(total).sum()
        for (effects, variance, rows, count), own in zip(links, estimates, strict=True):
            member = np.zeros(count, int)
            member[rows] = np.arange(len(rows))
            left = Estimate(own.value - above[member], own.precision)
            space[effects] = space.blup(space[effects], left, 0.0, variance)
            above = above + space[effects][rows]
        return above

    def _links(self) -> list[_Link]:
        """The tiers and then the samples' luck, from the top down."""
        profiles, design = self._profiles, self._layer.design
        sampled = design.sampled_areas
        links = [
            _Link(own.values, sd.variance, tier.of_area[sampled], tier.of_area.max() + 1)
            for tier, own, sd in zip(self._layer.tiers, profiles.tiers, self._sds, strict=False)
        ]
        if profiles.samples is None:
            return links
        variance = self._sds[-1].variance * design.inverse_sizes[:, None]
        return [*links, _Link(profiles.samples, variance, np.arange(len(sampled)), len(sampled))]

    def _pooled(self, found: Estimate, parents: np.ndarray, count: int | None = None) -> Estimate:
        parts = found.precision * found.value, found.precision
        return Estimate.of(*(self._layer.sums(own, parents, count) for own in parts))

    def centred(self) -> list[str]:
        profiles = self._profiles
        own = [*(pair[0] for pair in self._scaled), *(each.values for each in self._effects)]
        others = [each for each in (profiles.samples, profiles.luck) if each is not None]
        return [variable.name for variable in own + others] + self._shifts

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        pilot, layer = self._estimates(evidence), self._layer
        values: dict[str, float] = {}
        precision = pilot["profile_precision"]
        for variable, _ in self._scaled:
            dims = self._space.model.named_vars_to_dims[variable.name]
            shape = [len(self._space.model.coords[dim]) for dim in dims]
            pilot[f"{variable.name}_centre"] = np.zeros(shape)
        units = [tier.of_area[layer.group_areas] for tier in layer.tiers]
        units += [np.arange(layer.design.n_groups)] * layer.design.clustered
        for sd, own in zip(self._sds[::-1], units[::-1], strict=True):
            index = np.unique(own, return_inverse=True)[1]
            total = group_sums(precision, index, int(index.max()) + 1)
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
