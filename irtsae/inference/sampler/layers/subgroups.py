"""Coordinates of the areas' effects on their subgroups."""

import numpy as np

from irtsae.data.sums import group_sums
from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.layers.subgroups import SubgroupVariables
from irtsae.models.types import Draw, Tensor

_FIRST_SD, _FIRST_SCHOOL_SD = 0.15, 0.5


class SubgroupCoordinates(LayerCoordinates):
    """The pilot estimates each cell's mean against its area's, with what the covariates add."""

    def __init__(
        self, space: Reparameterisation, subgroups: SubgroupVariables, slopes: Tensor,
        school_sd: Tensor | None,
    ) -> None:  # fmt: skip
        self._layer = layer = subgroups.layer
        self._effects, self._slopes, self._school_sd = subgroups.effects, slopes, school_sd
        self._sd, self._covariates = SdCoordinate(space, subgroups.sd), self._cell_covariates()
        value = space.input("subgroup_estimate") - self._covariates @ space.at(slopes)
        estimate = Estimate(value, space.input("subgroup_precision"))
        variance = self._sd.variance[np.tile(layer.variable_of, layer.shape[0])]
        variance = variance * layer.effect_scales.ravel() ** 2
        z = space[subgroups.effects].reshape((len(layer.blocks),))
        found = space.blup_of_contrasts(z, estimate, variance, layer.blocks)
        space[subgroups.effects] = found.reshape(layer.shape)

    def centred(self) -> list[str]:
        return [self._effects.name]

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        precision = self._precision(evidence, _FIRST_SCHOOL_SD)
        for_sd = precision * self._layer.effect_scales.ravel() ** 2
        pilot, values = self._sd.start(1 / for_sd[for_sd > 0], _FIRST_SD)
        return pilot | {"subgroup_estimate": 0 * precision, "subgroup_precision": precision}, values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        school_sd = 0.0 if self._school_sd is None else float(draw[self._school_sd.name])
        precision = self._precision(evidence, school_sd)
        score = self._by_cell(evidence.slopes.by_mean / evidence.unit)
        value = draw[self._effects.name].ravel() + self._covariates @ draw[self._slopes.name]
        step = np.divide(score, precision, out=0 * score, where=precision > 0)
        return {"subgroup_estimate": value + step, "subgroup_precision": precision}

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """Sum the students' values, which may differ by variable."""
        cells = self._layer.cells
        flat = np.broadcast_to(values, cells.shape).ravel()
        return np.bincount(cells.ravel(), flat, len(self._layer.blocks))

    def _cell_covariates(self) -> np.ndarray:
        design, size = self._layer.design, len(self._layer.blocks)
        x = design.student_covariates + design.group_covariates[design.group_index]
        weighted = x * design.student_weights[:, None]
        sums = sum(group_sums(weighted, cells, size) for cells in self._layer.cells)
        return sums / np.maximum(self._by_cell(design.student_weights), 1e-12)[:, None]

    def _precision(self, evidence: Evidence, school_sd: float) -> np.ndarray:
        """Where a school has one subgroup, its own effect blurs the cell's."""
        design, cells = self._layer.design, self._layer.cells
        own = evidence.information(order=1) / (evidence.state.sigma * evidence.unit) ** 2
        group = design.group_index
        blur = 1 + school_sd**2 * np.bincount(group, own)[group]
        first = np.unique(group, return_index=True)[1][group]
        mixed = np.array([np.bincount(group, cell != cell[first])[group] > 0 for cell in cells])
        return self._by_cell(np.where(mixed, own, own / blur))
