"""Coordinates of the shapes."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.integral.shape_kernel import TERMS
from irtsae.models.integral.shape_solver import by_coefficients, core_width
from irtsae.models.layers.shape import PRIOR_SDS, ShapeVariables, average_shape
from irtsae.models.types import Draw, Tensor

_FIRST_SD, _LEAST_REST = 0.3, 1e-6
_UNITS = np.array(list(PRIOR_SDS.values()))


class CoreWidth(LayerCoordinates):
    """How much wider the shape's core is than at the pilot.

    With free items σ is 1, tails included. The responses say little of the tails, and tell the
    levels in units of the core: so the levels' pilot must stretch with it.
    """

    def __init__(self, space: Reparameterisation, shared: Tensor) -> None:
        self._name = shared.name
        average = average_shape(pt.as_tensor(space.at(shared)), pt)[0]
        self.ratio = core_width(average, pt) / space.input("core_width", 0)

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        return {"core_width": np.array(1.0)}, {}

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        return {"core_width": np.array(core_width(average_shape(draw[self._name])[0]))}


class ShapeCoordinates(LayerCoordinates):
    """τ, then the u_d. The data tell how they differ from each other and from the small areas.

    The pilot is in units of the prior SDs, and `rest` is the small areas' precision.
    """

    def __init__(self, space: Reparameterisation, shape: ShapeVariables) -> None:
        assert shape.sd is not None and shape.effects is not None
        self._layer, self._effects = shape.layer, shape.effects
        self._sd, size = SdCoordinate(space, shape.sd), len(shape.layer.large_areas)
        estimate = Estimate(space.input("shape_estimate"), space.input("shape_precision"))
        z, blocks = space[shape.effects].reshape((size * TERMS,)), np.tile(range(TERMS), size)
        rest = space.input("shape_rest")
        found = space.blup_of_contrasts(z, estimate, self._sd.variance, blocks, rest)
        space[shape.effects] = found.reshape((size, TERMS)) * _UNITS

    def centred(self) -> list[str]:
        return [self._effects.name]

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        precision, rest = self._precisions(evidence)
        pilot, values = self._sd.start(1 / precision[:, :2].ravel(), _FIRST_SD)
        return pilot | self._pilot(0 * precision, precision, rest), values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        precision, rest = self._precisions(evidence)
        coefficients, rows = self._layer.all_coefficients(draw), evidence.state.shapes.rows
        score = by_coefficients(coefficients, rows, evidence.slopes.by_shapes) * _UNITS
        value = draw[self._effects.name] / _UNITS + score[1:] / precision - score[0] / rest
        return self._pilot(value, precision, rest)

    def _precisions(self, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
        index = self._layer.shape_of_student
        found = [np.bincount(index, evidence.information(order=3 + m)) for m in range(TERMS)]
        precision = np.column_stack(found) * _UNITS**2
        return precision[1:], precision[0] + _LEAST_REST

    @staticmethod
    def _pilot(value: np.ndarray, precision: np.ndarray, rest: np.ndarray) -> Pilot:
        flat = {"shape_estimate": value.ravel(), "shape_precision": precision.ravel()}
        return flat | {"shape_rest": rest}
