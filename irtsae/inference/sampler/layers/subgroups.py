"""Coordinates of the areas' effects on their subgroups."""

import numpy as np

from irtsae.data.sums import group_sums
from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate, Start
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot
from irtsae.models.types import Draw

_FIRST_SD, _FIRST_SCHOOL_SD = 0.15, 0.5


class Coordinates(LayerCoordinates):
    """The pilot estimates each cell's mean against its area's, with what the covariates add."""

    requires = "varies"

    def prepare(self) -> None:
        space, layer = self.space, self.layer
        self.slopes, self.covariates = layer.above.students.student_slopes, self._cell_covariates()
        self.sd = SdCoordinate(space, layer.subgroup_sd)
        value = space.input("subgroup_estimate") - self.covariates @ space.at(self.slopes)
        estimate = Estimate(value, space.input("subgroup_precision"))
        variance = (
            self.sd.variance[np.tile(layer.variable_of, layer.shape[0])]
            * layer.effect_scales.ravel() ** 2
        )
        z = space[layer.subgroup_effect].reshape(layer.blocks.shape)
        placed = space.blup_of_contrasts(z, estimate, variance, layer.blocks)
        space[layer.subgroup_effect] = placed.reshape(layer.shape)

    def start(self, evidence: Evidence) -> Start:
        precision = self._precision(evidence, _FIRST_SCHOOL_SD)
        for_sd = precision * self.layer.effect_scales.ravel() ** 2
        return self.sd.start(
            1 / for_sd[for_sd > 0],
            _FIRST_SD,
            subgroup_estimate=0 * precision,
            subgroup_precision=precision,
        )

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        """One Newton step in each cell that has students."""
        layer, schools = self.layer, self.layer.above.schools
        precision = self._precision(evidence, float(schools.inner_sd(draw)) if schools else 0.0)
        score = self._by_cell(evidence.slopes.by_mean / evidence.unit)
        value = draw[layer.subgroup_effect.name].ravel() + self.covariates @ draw[self.slopes.name]
        step = np.divide(score, precision, out=0 * score, where=precision > 0)
        return {"subgroup_estimate": value + step, "subgroup_precision": precision}

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """Sum the students' values, which may differ by variable."""
        cells = self.layer.cells
        flat = np.broadcast_to(values, cells.shape).ravel()
        return np.bincount(cells.ravel(), flat, len(self.layer.blocks))

    def _cell_covariates(self) -> np.ndarray:
        """Each cell's weighted means of the student terms, against its area's."""
        design, size = self.design, len(self.layer.blocks)
        x = design.student_covariates + design.group_covariates[design.group_index]
        weighted = x * design.student_weights[:, None]
        sums = sum(group_sums(weighted, cells, size) for cells in self.layer.cells)
        return sums / np.maximum(self._by_cell(design.student_weights), 1e-12)[:, None]

    def _precision(self, evidence: Evidence, school_sd: float) -> np.ndarray:
        """Where a school has one subgroup, its own effect blurs the cell's."""
        group, cells = self.design.group_index, self.layer.cells
        by_student = evidence.information(order=1) / (evidence.state.sigma * evidence.unit) ** 2
        blur = 1 + school_sd**2 * np.bincount(group, by_student)[group]
        first = np.unique(group, return_index=True)[1][group]
        mixed = np.array([np.bincount(group, cell != cell[first])[group] > 0 for cell in cells])
        return self._by_cell(np.where(mixed, by_student, by_student / blur))
