"""Two PyMC distributions: abilities of any shape, and responses with ability integrated out."""

from collections.abc import Callable
from types import ModuleType

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, Discrete
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from irtsae.models.integral.compiling import FLAGS, source_key
from irtsae.models.integral.kernel import SOURCES, Array
from irtsae.models.integral.op import SharedPatterns, StudentLogLikelihoods
from irtsae.models.integral.shape_kernel import draw_one, terms_at
from irtsae.models.integral.shapes import Shapes
from irtsae.models.items.curves import partial_credit_curves
from irtsae.models.types import Numeric, Tensor

ITEM_NDIMS = (1, 1, 1, 2, 2)  # of slope, b, c, d and has_step


def _score_probabilities(items: list[Numeric], theta: Numeric, xp: ModuleType) -> Numeric:
    """Scores by items by abilities. A right/wrong item has one step, and a guess scores 1."""
    slope, b, c, d, has_step = items
    known = (1 - c[:, None]) * partial_credit_curves(slope, b, d, has_step, theta, xp)
    return xp.concatenate([known[:1], known[1:2] + c[:, None], known[2:]])


def shared(values: tuple[Numeric, ...], ndims: tuple[int, ...]) -> list[Numeric]:
    """Parameters that all students share, less the axes that PyTensor adds for broadcasting."""
    return [v[(0,) * (v.ndim - ndim)] for v, ndim in zip(values, ndims, strict=True)]


def cell_table(items: list[Tensor], nodes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The table of probabilities, each item's and score's row of it, and each item's top score."""
    n_items, n_steps = items[-1].shape
    table = _score_probabilities(items, nodes, pt).reshape((-1, nodes.shape[0]))
    return table, pt.arange(n_items)[:, None] + n_items * pt.arange(n_steps + 1), items[-1].sum(1)


def draw_scores(rng: np.random.Generator, theta: Array, items: list[Array]) -> Array:
    """Students by items, for `theta` as students, or as items by students."""
    chances = _score_probabilities(items, theta, np)
    return (rng.random(chances.shape[1:]) < chances[:0:-1].cumsum(axis=0)).sum(axis=0).T


class ItemResponsesRV(RandomVariable):
    name = "item_responses"
    signature = "(),(),(h,s),(),(),(i),(i),(i),(i),(i,k),(i,k),(q)->(i)"
    dtype = "int8"
    _print_name = ("ItemResponses", "\\operatorname{ItemResponses}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Array) -> Array:
        mean, sd, shapes, shape_of, weight, given, *items, _, size = arguments
        batch = np.broadcast_shapes(mean.shape, sd.shape, weight.shape, given.shape[:-1])
        theta = ShapedRV.rng_fn(rng, mean, sd, shapes, shape_of, batch if size is None else size)
        scores = draw_scores(rng, theta.ravel(), shared(tuple(items), ITEM_NDIMS))
        return np.where(given, scores.reshape(*theta.shape, -1), -1).astype(np.int8)


def _draw_student(
    rng: np.random.Generator, mean: float, sd: float, shapes: Array, shape_of: int, weight: float,
    given: Array, slope: Array, b: Array, c: Array, d: Array, has_step: Array, nodes: Array,
) -> Array:  # fmt: skip
    """`rng_fn` for Numba."""
    x = draw_one(rng, shapes[shape_of].copy()) if len(shapes) else rng.normal(0.0, 1.0)
    return answer(rng, np.full(len(given), mean + sd * x), given, slope, b, c, d, has_step)


@numba.njit(**FLAGS)
def answer(
    rng: np.random.Generator, theta: Array, given: Array, slope: Array, b: Array, c: Array,
    d: Array, has_step: Array,
) -> Array:  # fmt: skip
    """One student's scores, with a `theta` for each item. The score whose logit plus Gumbel noise
    is highest has the right law."""
    scores = np.empty(len(given), np.int8)
    for i in range(len(given)):
        scores[i] = -1
        if given[i]:
            logit, best, scores[i] = 0.0, -np.log(rng.standard_exponential()), 0
            for k in range(d.shape[1]):
                logit += slope[i] * (theta[i] - b[i] + d[i, k])
                noisy = logit - np.log(rng.standard_exponential())
                if has_step[i, k] and noisy > best:
                    best, scores[i] = noisy, k + 1
            if rng.random() < c[i]:
                scores[i] = 1
    return scores


@numba_core_rv_funcify.register(ItemResponsesRV)
def _funcify(op: ItemResponsesRV, node: Apply) -> tuple[Callable[..., Array], int]:
    return numba_njit(_draw_student), int(source_key(__file__, *SOURCES), 16)


class ItemResponses(Discrete):
    """Each student's scores, with −1 for an item that was not given.

    A student's θ has their `mean` and `sd`, and the row `shape_of` of `shapes`; with no rows it is
    normal. The logp has one value for each student: their weight times the log of the integral
    over θ, taken on `nodes`.
    """

    rv_op = ItemResponsesRV()

    @classmethod
    def dist(
        cls, mean: Numeric, sd: Numeric, shapes: Numeric, shape_of: Numeric, weight: Numeric,
        given: Numeric, slope: Numeric, b: Numeric, c: Numeric, d: Numeric, has_step: Numeric,
        nodes: Numeric, **options: object,
    ) -> Tensor:  # fmt: skip
        parameters = [mean, sd, shapes, shape_of, weight, given, slope, b, c, d, has_step, nodes]
        return super().dist(parameters, **options)

    def support_point(rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        given = parameters[5]
        return pt.broadcast_to(pt.switch(given, 0, -1), rv.shape).astype("int8")

    def logp(value: Tensor, *parameters: Tensor) -> Tensor:
        mean, sd, shapes, shape_of, weight, _, *rest = parameters
        shapes, *items, nodes = shared((shapes, *rest), (2, *ITEM_NDIMS, 1))
        sd, shape_of = (pt.broadcast_to(each, mean.shape) for each in (sd, shape_of))
        table, cell_of, top = cell_table(items, nodes)
        patterns = SharedPatterns()(pt.minimum(value, top), cell_of)
        log_likelihood = StudentLogLikelihoods()(
            table, mean, sd, shapes, shape_of, nodes, *patterns
        )
        return pt.switch((value > top).any(axis=1), -np.inf, weight * log_likelihood)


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


def _draw_shaped(
    rng: np.random.Generator, mean: float, sd: float, shapes: Array, shape_of: int
) -> float:
    return mean + sd * draw_one(rng, shapes[shape_of].copy())


@numba_core_rv_funcify.register(ShapedRV)
def _funcify_shaped(op: ShapedRV, node: Apply) -> tuple[Callable[..., float], int]:
    return numba_njit(_draw_shaped), int(source_key(__file__, *SOURCES), 16)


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
