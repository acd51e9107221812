"""Coordinates of the shapes: τ, and then the large areas' u_d.

The data tell how the u_d differ from each other and from the small areas. Their pilot is in units
of the prior SDs, and its `rest` is the small areas' precision.
"""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate, Start
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot
from irtsae.models.integral.shape_solver import by_coefficients, core_width
from irtsae.models.layers.shape import PRIOR_SDS, average_shape
from irtsae.models.types import Draw

_FIRST_SD, _LEAST_REST = 0.3, 1e-6
_UNITS = np.array(list(PRIOR_SDS.values()))


class Coordinates(LayerCoordinates):
    def prepare(self) -> None:
        """With free items σ is 1, tails included. The responses say little of the tails, and tell
        the levels in units of the shape's core: so their pilot must stretch with its width."""
        space, effects, size = self.space, self.layer.shape_effect, len(self.layer.large_areas)
        if self.layer.items.free_scale:
            width = core_width(average_shape(pt.as_tensor(space.at(self.layer.shared)), pt)[0], pt)
            self.levels.coordinates["students"].stretch = width / space.input("core_width", 0)
        if size:
            self.sd = SdCoordinate(space, self.layer.shape_sd)
            estimate = Estimate(space.input("shape_estimate"), space.input("shape_precision"))
            blocks, rest = np.tile(range(len(_UNITS)), size), space.input("shape_rest")
            z = space[effects].reshape(blocks.shape)
            placed = space.blup_of_contrasts(z, estimate, self.sd.variance, blocks, rest)
            space[effects] = placed.reshape((size, len(_UNITS))) * _UNITS

    def start(self, evidence: Evidence) -> Start:
        if not len(self.layer.large_areas):
            return {"core_width": np.array(1.0)}, {}
        precision, rest = self._precisions(evidence)
        pilot = _pilot(0 * precision, precision, rest)
        return self.sd.start(
            1 / precision[:, :2].ravel(), _FIRST_SD, core_width=np.array(1.0), **pilot
        )

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        """The core's width, and one Newton step in each u_d against the small areas."""
        width = {"core_width": np.array(core_width(average_shape(draw[self.layer.shared.name])[0]))}
        if not len(self.layer.large_areas):
            return width
        precision, rest = self._precisions(evidence)
        coefficients, rows = self.layer.all_coefficients(draw), evidence.state.shapes.rows
        score = by_coefficients(coefficients, rows, evidence.slopes.by_shapes) * _UNITS
        value = (
            draw[self.layer.shape_effect.name] / _UNITS + score[1:] / precision - score[0] / rest
        )
        return width | _pilot(value, precision, rest)

    def _precisions(self, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
        """Of the large areas' coefficients and the rest's. The m-th is a moment of order m + 3."""
        index = self.layer.shape_of_student
        by_term = [
            np.bincount(index, evidence.information(order=3 + m)) for m in range(len(_UNITS))
        ]
        precision = np.column_stack(by_term) * _UNITS**2
        return precision[1:], precision[0] + _LEAST_REST


def _pilot(value: np.ndarray, precision: np.ndarray, rest: np.ndarray) -> Pilot:
    return {
        "shape_estimate": value.ravel(),
        "shape_precision": precision.ravel(),
        "shape_rest": rest,
    }
