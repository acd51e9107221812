"""Coordinates of the shapes."""

import numpy as np
import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import Evidence, LayerCoordinates, SdCoordinate
from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.integral.shape_kernel import TERMS
from irtsae.models.integral.shape_solver import by_coefficients, core_width
from irtsae.models.layers.shape import PRIOR_SDS, ShapeVariables
from irtsae.models.types import Draw, Tensor

_FIRST_SD = 0.3
_UNITS = np.array(list(PRIOR_SDS.values()))


class CoreWidth(LayerCoordinates):
    """How much wider the shape's core is than at the pilot.

    With free items σ is 1, tails included. The responses say little of the tails, and tell the
    levels in units of the core: so the levels' pilot must stretch with it.
    """

    def __init__(self, space: Reparameterisation, shared: Tensor) -> None:
        self._name = shared.name
        self.ratio = core_width(pt.as_tensor(space.at(shared)), pt) / space.input("core_width", 0)

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        return {"core_width": np.array(1.0)}, {}

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        return {"core_width": np.array(core_width(draw[self._name]))}


class ShapeCoordinates(LayerCoordinates):
    """The coordinate of η stands for the average shape, η + Σ w_d u_d, which the data tell best.

    The pilot is in units of the prior SDs. The small areas and η's prior are the `rest`.
    """

    def __init__(self, space: Reparameterisation, shape: ShapeVariables) -> None:
        assert shape.sd is not None and shape.effects is not None
        self._layer, self._effects = shape.layer, shape.effects
        self._sd, size = SdCoordinate(space, shape.sd), len(shape.layer.large_areas)
        estimate = Estimate(space.input("shape_estimate"), space.input("shape_precision"))
        z, blocks = space[shape.effects].reshape((size * TERMS,)), np.tile(range(TERMS), size)
        rest = space.input("shape_rest")
        found = space.blup_of_contrasts(z, estimate, self._sd.variance, blocks, rest)
        space[shape.effects] = effects = found.reshape((size, TERMS)) * _UNITS
        if space.is_unbounded(shape.shared):
            precision = estimate.precision.reshape((size, TERMS))
            average = (precision * effects).sum(axis=0) / (precision.sum(axis=0) + rest)
            space[shape.shared] = space[shape.shared] - average

    def centred(self) -> list[str]:
        return [self._effects.name]

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        precision, rest = self._precisions(evidence)
        pilot, values = self._sd.start(1 / precision[:, :2].ravel(), _FIRST_SD)
        return pilot | self._pilot(0 * precision, precision, rest), values

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        precision, rest = self._precisions(evidence)
        coefficients, rows = self._layer.all_coefficients(draw), evidence.state.shapes.rows
        score = by_coefficients(coefficients, rows, evidence.slopes.by_shapes)[1:] * _UNITS
        value = draw[self._effects.name] / _UNITS + score / precision + score.sum(axis=0) / rest
        return self._pilot(value, precision, rest)

    def _precisions(self, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
        index = self._layer.shape_of_student
        found = [np.bincount(index, evidence.information(order=3 + m)) for m in range(TERMS)]
        precision = np.column_stack(found) * _UNITS**2
        return precision[1:], precision[0] + 1

    @staticmethod
    def _pilot(value: np.ndarray, precision: np.ndarray, rest: np.ndarray) -> Pilot:
        flat = {"shape_estimate": value.ravel(), "shape_precision": precision.ravel()}
        return flat | {"shape_rest": rest}
