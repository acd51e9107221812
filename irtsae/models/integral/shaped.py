"""Abilities of any shape as a PyMC distribution."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from irtsae.models.integral.compiling import source_key
from irtsae.models.integral.kernel import SOURCES, Array
from irtsae.models.integral.shape_kernel import draw_one, terms_at
from irtsae.models.integral.shapes import Shapes
from irtsae.models.types import Numeric, Tensor


class ShapedRV(RandomVariable):
    name = "shaped"
    signature = "(),(),(h,s),()->()"
    dtype = "float64"
    _print_name = ("Shaped", "\\operatorname{Shaped}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Array) -> Array:
        mean, sd, shapes, shape_of, size = arguments
        batch = np.broadcast_shapes(mean.shape, sd.shape, shape_of.shape) if size is None else size
        index = np.broadcast_to(shape_of, batch).ravel()
        x = Shapes(shapes[(0,) * (shapes.ndim - 2)], index).draw(len(index), rng)
        return np.asarray(mean + sd * x.reshape(batch))


def _draw(rng: np.random.Generator, mean: float, sd: float, shapes: Array, shape_of: int) -> float:
    return mean + sd * draw_one(rng, shapes[shape_of].copy())


@numba_core_rv_funcify.register(ShapedRV)
def _funcify(op: ShapedRV, node: Apply) -> tuple[Callable[..., float], int]:
    return numba_njit(_draw), int(source_key(__file__, *SOURCES), 16)


class Shaped(Continuous):
    """mean + sd x, where x has the row `shape_of` of `shapes`: see `shape_kernel`."""

    rv_op = ShapedRV()

    @classmethod
    def dist(
        cls, mean: Numeric, sd: Numeric, shapes: Numeric, shape_of: Numeric, **options: object
    ) -> Tensor:
        return super().dist([mean, sd, shapes, shape_of], **options)

    def support_point(rv: Tensor, size: Tensor, mean: Tensor, *others: Tensor) -> Tensor:
        return pt.broadcast_to(mean, rv.shape)

    def logp(value: Tensor, mean: Tensor, sd: Tensor, shapes: Tensor, shape_of: Tensor) -> Tensor:
        terms, wall = terms_at((value - mean) / sd, pt)
        rows = shapes[(0,) * (shapes.ndim - 2)]
        return sum(rows[:, m][shape_of] * term for m, term in enumerate(terms)) - wall - pt.log(sd)
