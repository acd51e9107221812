"""Responses replicated from the model, with the real students' booklets, groups and covariates.

Posterior predictive checks need hundreds of whole data sets, so the simulation is written for
speed: item curves are evaluated on a grid of abilities, and not for each student.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from irtsae.models.integral.likelihood import Population
from irtsae.models.items.curves import score_probabilities
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.specification import Specification
from irtsae.models.types import Draw

_NODES = 256  # rounding θ to so many values adds about 1e-4 to its variance
_LEVELS = 2**16  # 16-bit uniforms make the simulation several times faster than floats
_BLOCK = 2048  # students at a time, which keeps the work in the processor's cache


def blocks(n_students: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, n_students, _BLOCK))


def replicate(
    spec: Specification, state: Population, rng: np.random.Generator, all_items: bool = False
) -> np.ndarray:
    """New abilities, and new responses to `all_items` or to those that each was given (else -1)."""
    general = state.shapes.draw(spec.data.n_students, rng)
    if (profile := state.profile) is None:
        return answers_at(spec, state.items, [state.means + state.sigma * general], rng, all_items)
    abilities = (
        means + state.sigma * rng.normal(profile.loadings[k] * general, profile.specifics[k])
        for k, means in enumerate(state.subscale_means.T)
    )
    return answers_at(spec, state.items, abilities, rng, all_items)


def answers_at(
    spec: Specification,
    parameters: ItemParameters,
    abilities: Iterable[np.ndarray],
    rng: np.random.Generator,
    all_items: bool = False,
) -> np.ndarray:
    """New responses of students with these `abilities`: one array for each subscale."""
    real = np.zeros_like(spec.data.responses) if all_items else spec.data.responses
    if spec.items.n_subscales == 1:
        return _answers(spec.items, parameters, next(iter(abilities)), real, rng)
    responses = np.empty(real.shape, np.int8)
    for k, theta in enumerate(abilities):
        columns = np.flatnonzero(spec.items.subscale_of == k)
        items, (a, b, c, d) = spec.items.take(columns), (values[columns] for values in parameters)
        values = ItemParameters(a, b, c, d[:, : items.fixed.d.shape[1]])
        responses[:, columns] = _answers(items, values, theta, real[:, columns], rng)
    return responses


def _answers(
    items: ItemSet,
    values: ItemParameters,
    theta: np.ndarray,
    real: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Scores by inversion: for a uniform u, the number of k ≥ 1 with u < P(score ≥ k | θ).

    Cells that are negative in `real` become -1.
    """
    nodes = np.linspace(theta.min(), theta.max() + 1e-9, _NODES)
    nearest = np.rint((theta - nodes[0]) / (nodes[1] - nodes[0])).astype(np.intp)
    # Prior draws can overflow the chance of a wrong answer, which is not used.
    with np.errstate(over="ignore", invalid="ignore"):
        above_zero = score_probabilities(items, values, nodes)[:, :0:-1]
    at_least = np.rint(above_zero.cumsum(axis=1) * (_LEVELS - 1)).astype(np.uint16)
    thresholds = np.ascontiguousarray(at_least.transpose(1, 2, 0))
    responses = np.zeros(real.shape, np.int8)
    for rows in blocks(len(real)):
        block = responses[rows]
        bits = rng.bit_generator.random_raw(-(-block.size // 4))
        uniforms = bits.view(np.uint16)[: block.size].reshape(block.shape)
        for by_node in thresholds:
            block += (uniforms < by_node[nearest[rows]]).view(np.int8)
        block |= -(real[rows] < 0).view(np.int8)
    return responses


def with_new_areas(spec: Specification, draw: Draw, rng: np.random.Generator) -> Population:
    """The draw's state, with each sampled area's level drawn afresh from the area layer.

    An area's level has been fitted to its students, so it would reproduce any mean at all.
    """
    design, state, new = spec.design, spec.population(draw), spec.layers.new_areas(draw)
    z = rng.normal(size=len(design.sampled_areas))
    if tails := spec.layers.tails:
        ratios = tails.ratios_at(draw, rng.random(spec.data.n_sites))
        new = new._replace(effect=new.effect * ratios[design.sampled_sites])
    shift = new.mean + np.sqrt(new.variance) * z - new.fitted
    to_theta = spec.layers.points_per_unit(draw) / spec.scale[1]
    moved = to_theta * shift[design.group_parent[design.group_index]]
    return state._replace(means=state.means + moved)


def total_scores(responses: np.ndarray) -> np.ndarray:
    """Each student's points on the items that they were given."""
    parts = (
        (responses[rows] * (responses[rows] > 0).view(np.int8)).sum(axis=1, dtype=np.int32)
        for rows in blocks(len(responses))
    )
    return np.concatenate(list(parts))
