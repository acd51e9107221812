"""The integral over several subscales as PyTensor Ops, and their responses as a distribution."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from irtsae.models.integral import distribution, kernel, subscale_kernel
from irtsae.models.integral.compiling import cached_entry, source_key
from irtsae.models.integral.distribution import (
    ITEM_NDIMS,
    ShapedRV,
    answer,
    cell_table,
    draw_scores,
    shared,
)
from irtsae.models.integral.kernel import TINY, Array
from irtsae.models.integral.op import AbilityIntegral, SharedPatterns, StudentLogLikelihoods
from irtsae.models.integral.shape_kernel import draw_one
from irtsae.models.types import Numeric, Tensor

_SOURCES = (__file__, distribution.__file__, *subscale_kernel.SOURCES)
_KEY = source_key(*_SOURCES)


class SubscaleIntegral(AbilityIntegral):
    """With the shifts and ratios of `subscale_kernel` after the shapes' rows."""

    ndims = (*AbilityIntegral.ndims, 2, 1)

    def evaluate(self, *inputs: Array) -> tuple[Array, ...]:
        return _evaluate(*inputs)


class SubscaleLogLikelihoods(StudentLogLikelihoods):
    integral = SubscaleIntegral()

    def evaluate(self, *inputs: Array) -> Array:
        return _by_student(*inputs)


@cached_entry(*_SOURCES)
def _check_sizes(means: Array, shifts: Array, ratios: Array, starts: Array) -> None:
    if shifts.shape != (len(means), len(ratios)) or shifts.size != len(starts) - 1:
        raise ValueError("the integral needs one shift for each student and subscale")


def _by_student(
    table: Array, means: Array, sds: Array, shapes: Array, shifts: Array, ratios: Array,
    shape_of: Array, nodes: Array, parents: Array, cells: Array, starts: Array, members: Array,
) -> Array:  # fmt: skip
    """It runs both in Python and under Numba, as does `_evaluate`."""
    _check_sizes(means, shifts, ratios, starts)
    kernel.check_sizes(table, means, sds, shapes, shape_of, nodes, starts[:: len(ratios)].copy())
    students = subscale_kernel.integrate(
        table.flatten(), nodes.copy(), parents.copy(), cells.copy(), starts.copy(), members.copy(),
        means.copy(), sds.copy(), shapes.flatten(), shape_of.copy(), shifts.flatten(),
        ratios.copy(), np.ones(len(means)),
    )[5]  # fmt: skip
    return students[0].copy()


def _evaluate(
    table: Array, means: Array, sds: Array, shapes: Array, shifts: Array, ratios: Array,
    shape_of: Array, nodes: Array, weights: Array, parents: Array, cells: Array, starts: Array,
    members: Array,
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:  # fmt: skip
    _check_sizes(means, shifts, ratios, starts)
    kernel.check_sizes(table, means, sds, shapes, shape_of, nodes, starts[:: len(ratios)].copy())
    if len(means) != len(weights):
        raise ValueError("the integral needs one weight per student")
    value, counts, by_shapes, by_shifts, by_ratios, students = subscale_kernel.integrate(
        table.flatten(), nodes.copy(), parents.copy(), cells.copy(), starts.copy(), members.copy(),
        means.copy(), sds.copy(), shapes.flatten(), shape_of.copy(), shifts.flatten(),
        ratios.copy(), weights.copy(),
    )  # fmt: skip
    return (
        np.asarray(value), counts.reshape(table.shape) / (table + TINY), students[1].copy(),
        students[2].copy(), by_shapes.reshape(shapes.shape), by_shifts.reshape(shifts.shape),
        by_ratios,
    )  # fmt: skip


@register_funcify_and_cache_key(SubscaleIntegral)
def _funcify(op: SubscaleIntegral, **kwargs: object) -> tuple[Callable[..., object], str]:
    return numba_njit(_evaluate, fastmath=False), _KEY


@register_funcify_and_cache_key(SubscaleLogLikelihoods)
def _funcify_by_student(
    op: SubscaleLogLikelihoods, **kwargs: object
) -> tuple[Callable[..., Array], str]:
    return numba_njit(_by_student, fastmath=False), f"{_KEY}_by_student"


class SubscaleResponsesRV(RandomVariable):
    name = "subscale_responses"
    signature = "(),(),(h,s),(),(),(i),(i),(i),(i),(i,k),(i,k),(q),(m),(m),(i)->(i)"
    dtype = "int8"
    _print_name = ("SubscaleResponses", "\\operatorname{SubscaleResponses}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Array) -> Array:
        mean, sd, shapes, shape_of, weight, given, *items, _, shifts, ratios, of, size = arguments
        batch = np.broadcast_shapes(mean.shape, sd.shape, weight.shape, given.shape[:-1])
        general = ShapedRV.rng_fn(rng, mean, sd, shapes, shape_of, batch if size is None else size)
        specific = sd[..., None] * ratios * rng.normal(size=(*general.shape, shifts.shape[-1]))
        theta = (general[..., None] + shifts + specific)[..., shared((of,), (1,))[0]]
        scores = draw_scores(
            rng, theta.reshape(general.size, -1).T, shared(tuple(items), ITEM_NDIMS)
        )
        return np.where(given, scores.reshape(theta.shape), -1).astype(np.int8)


def _draw_student(
    rng: np.random.Generator, mean: float, sd: float, shapes: Array, shape_of: int, weight: float,
    given: Array, slope: Array, b: Array, c: Array, d: Array, has_step: Array, nodes: Array,
    shifts: Array, ratios: Array, of_item: Array,
) -> Array:  # fmt: skip
    x = draw_one(rng, shapes[shape_of].copy()) if len(shapes) else rng.normal(0.0, 1.0)
    theta = mean + shifts + sd * (x + ratios * rng.standard_normal(len(ratios)))
    return answer(rng, theta[of_item], given, slope, b, c, d, has_step)


@numba_core_rv_funcify.register(SubscaleResponsesRV)
def _funcify_draw(op: SubscaleResponsesRV, node: Apply) -> tuple[Callable[..., Array], int]:
    return numba_njit(_draw_student), int(_KEY, 16)


class SubscaleResponses(Discrete):
    """`ItemResponses` for the general ability, with three more parameters: each student's shifts,
    the subscales' ratios, and each item's subscale. The items' parameters are along the grid."""

    rv_op = SubscaleResponsesRV()

    @classmethod
    def dist(cls, *parameters: Numeric, **options: object) -> Tensor:
        return super().dist(list(parameters), **options)

    def support_point(rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.broadcast_to(pt.switch(parameters[5], 0, -1), rv.shape).astype("int8")

    def logp(value: Tensor, *parameters: Tensor) -> Tensor:
        mean, sd, shapes, shape_of, weight, _, *rest, shifts, ratios, of_item = parameters
        shapes, *items, nodes, ratios, of_item = shared(
            (shapes, *rest, ratios, of_item), (2, *ITEM_NDIMS, 1, 1, 1)
        )
        sd, shape_of = (pt.broadcast_to(each, mean.shape) for each in (sd, shape_of))
        table, cell_of, top = cell_table(items, nodes)
        patterns = SharedPatterns()(pt.minimum(value, top), cell_of, of_item)
        log_likelihood = SubscaleLogLikelihoods()(
            table, mean, sd, shapes, shifts, ratios, shape_of, nodes, *patterns
        )
        return pt.switch((value > top).any(axis=1), -np.inf, weight * log_likelihood)
