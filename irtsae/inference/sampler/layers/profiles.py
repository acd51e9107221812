"""Coordinates of the profiles, which repeat those of the composite's levels in each contrast.

The pilot estimates each group's contrasts, given its level. Schools are placed first. The estimates
are then pooled up the tiers, whose effects are placed from the top down.
"""

import numpy as np
import pytensor.tensor as pt

from irtsae.data.sums import group_sums
from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate, Start
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot
from irtsae.models.layers.profiles import AREA_PRIOR_SD, Profiles
from irtsae.models.types import Draw, Tensor, Term

_FIRST_SD = 0.12


def profile_shifts(profiles: Profiles | None) -> list[str]:
    """With free items, an auxiliary variable for each contrast, which works as the areas' does."""
    if profiles is None or not (profiles.items.free_location and profiles.tier_names):
        return []
    return [f"(profile shift {m})" for m in range(profiles.subscaling.size - 1)]


class Coordinates(LayerCoordinates):
    """`ties` is each shift's distance from where the origin puts it, which is standard normal."""

    requires = "tier_names"

    def finish(self) -> None:
        space, layer, design = self.space, self.layer, self.design
        self.sds = [SdCoordinate(space, sd) for sd in layer.tier_sds]
        self.scaled = [pair for pair in layer.regression if space.is_unbounded(pair[0])]
        self.shifts, ratios = profile_shifts(layer), space.at(layer.ratios)
        space.pieces += self.shifts
        self.recentred += [variable.name for variable, _ in self.scaled] + self.shifts
        stretch = (layer.contrasts.T**2 * ratios).sum(axis=1)
        precision = space.input("profile_precision", 2) * stretch**2
        self._place_regression(precision)
        by_area, within = self._place_schools(Estimate(self._residuals(ratios), precision))
        total = self._place_tiers(by_area)[design.group_parent] + within
        if self.shifts:
            overall = precision.sum(axis=0)
            self.ties = (design.population_shares[:, None] * total).sum(axis=0) * pt.sqrt(overall)
            space.log_jacobian += 0.5 * (pt.log(overall) - self.ties**2).sum()

    def _place_regression(self, precision: Tensor) -> None:
        """Scale the areas' coefficients by their SD, given those of the effects."""
        space, layer = self.space, self.layer
        if self.design.clustered:
            precision = layer.sums(
                precision / (1 + self.sds[-1].variance * precision), self.design.group_parent
            )
        variance = sum(sd.variance for sd in self.sds[: len(layer.tiers)])
        total = (precision / (1 + variance * precision)).sum(axis=0)
        for variable, mean_square in self.scaled:
            sd = (total * space.at(mean_square) + AREA_PRIOR_SD**-2) ** -0.5
            centre = space.input(f"{variable.name}_centre", variable.ndim)
            space.log_jacobian += (pt.log(sd) + pt.zeros_like(centre)).sum()
            space[variable] = centre + sd * space[variable]

    def _residuals(self, ratios: Term) -> Tensor:
        """What each group's estimate leaves for the random effects: the inverse of their map to
        profiles, which ignores a constant."""
        space, contrasts, graph = self.space, self.layer.contrasts, self.levels.graph
        level = space.at((graph.builder.group_level - graph.scales.origin)[:, None])
        value = space.input("profile_estimate", 2) - space.input("profile_on_level", 2) * level
        left = (contrasts * value[:, None]).sum(axis=2) - space.at(self.layer.explained)
        inverse = np.ones(len(contrasts)) / ratios
        constant = (left * inverse).sum(axis=1) / inverse.sum()
        return (((left - constant[:, None]) * inverse)[:, :, None] * contrasts).sum(axis=1)

    def _place_schools(self, by_group: Estimate) -> tuple[Estimate, Term]:
        """Return what is then known of each sampled area's sample, and the schools' deviations."""
        if not self.design.clustered:
            return by_group, 0.0
        space, effects = self.space, self.layer.effects[-1]
        parent, width = self.design.group_parent, self.layer.subscaling.size - 1
        blocks = (width * parent[:, None] + np.arange(width)).ravel()
        z, *flat = (part.reshape(blocks.shape) for part in (space[effects], *by_group))
        placed = space.blup_of_contrasts(z, Estimate(*flat), self.sds[-1].variance, blocks)
        space[effects] = placed.reshape((len(parent), width))
        within = self.layer.deviations(space[effects])
        return self._pooled(by_group._replace(value=by_group.value - within), parent), within

    def _place_tiers(self, estimate: Estimate) -> Tensor:
        """From estimates of the sampled areas, to each one's sum of its effects and the shift."""
        space, links = self.space, self._links()
        estimates: list[Estimate] = []
        size = len(self.design.sampled_areas)
        below, above = np.arange(size), pt.zeros((size, self.layer.subscaling.size - 1))
        for _, variance, rows, count in reversed(links):
            parents = np.zeros(size, int)  # a unit with no sample has a precision of 0
            parents[below] = rows
            estimates.insert(0, self._pooled(estimate, parents, count))
            estimate, below, size = estimates[0].blurred(variance), rows, count
        if self.shifts:
            total = estimate.precision.sum(axis=0)
            z = pt.stack([space.scalar(name) for name in self.shifts])
            above += (estimate.precision * estimate.value).sum(axis=0) / total + z / pt.sqrt(total)
            space.log_jacobian -= 0.5 * pt.log(total).sum()
        for (effects, variance, rows, count), pooled in zip(links, estimates, strict=True):
            member = np.zeros(count, int)  # any sampled area of each unit
            member[rows] = np.arange(len(rows))
            residuals = Estimate(pooled.value - above[member], pooled.precision)
            space[effects] = space.blup(space[effects], residuals, 0.0, variance)
            above += space[effects][rows]
        return above

    def _links(self) -> list[tuple[Tensor, Term, np.ndarray, int]]:
        """The tiers and then the samples' errors, from the top down: the effects, their variance,
        each sampled area's row of them, and the number of rows."""
        layer, sampled = self.layer, self.design.sampled_areas
        links = [
            (effects, sd.variance, tier.of_area[sampled], tier.of_area.max() + 1)
            for tier, effects, sd in zip(layer.tiers, layer.effects, self.sds, strict=False)
        ]
        if self.design.clustered:
            variance = self.sds[-1].variance * self.design.inverse_sizes[:, None]
            links.append((layer.sample_effect, variance, np.arange(len(sampled)), len(sampled)))
        return links

    def _pooled(self, units: Estimate, parents: np.ndarray, count: int | None = None) -> Estimate:
        parts = units.precision * units.value, units.precision
        return Estimate.of(*(self.layer.sums(part, parents, count) for part in parts))

    def start(self, evidence: Evidence) -> Start:
        """Each tier's noise is that of its units' pooled estimates, from the schools upwards."""
        design, model = self.design, self.space.model
        pilot = self._estimates(evidence)
        values: dict[str, float] = {}
        for variable, _ in self.scaled:
            shape = [len(model.coords[dim]) for dim in model.named_vars_to_dims[variable.name]]
            pilot[f"{variable.name}_centre"] = np.zeros(shape)
        precision, units = (
            pilot["profile_precision"],
            [tier.of_area[design.group_areas] for tier in self.layer.tiers],
        )
        units += [np.arange(design.n_groups)] * design.clustered
        for sd, unit in zip(self.sds[::-1], units[::-1], strict=True):
            index = np.unique(unit, return_inverse=True)[1]
            total = group_sums(precision, index, int(index.max()) + 1)
            pilot, first = sd.start(1 / total.ravel(), _FIRST_SD, **pilot)
            values |= first
            precision = precision / (1 + _FIRST_SD**2 * total[index])
        return pilot, values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        centres = {f"{variable.name}_centre": draw[variable.name] for variable, _ in self.scaled}
        return centres | self._estimates(evidence)

    def _estimates(self, evidence: Evidence) -> Pilot:
        """One Newton step in each contrast, and how it depends on the group's level."""
        design, layer, state, unit = self.design, self.layer, evidence.state, evidence.unit
        assert (
            state.profile
            and evidence.slopes.by_offsets is not None
            and evidence.offset_information is not None
        )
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
