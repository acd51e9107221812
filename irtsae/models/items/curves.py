"""Item response curves, written once for NumPy arrays and PyTensor variables.

`xp` is the array module, `numpy` or `pytensor.tensor`. A `slope` is D a, with the scaling constant
already in it.
"""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.types import Numeric

_STEEPEST = 600.0  # logits; beyond this exp overflows


def binary_curves(
    slope: Numeric, b: Numeric, c: Numeric, theta: Numeric, xp: ModuleType = np
) -> tuple[Numeric, Numeric]:
    """P(wrong) and P(right) of the 3PL, each accurate where it is tiny. Arguments broadcast.

    P(right) = c + (1 - c) / (1 + exp(-D a (θ - b))) (Birnbaum, 1968).
    """
    odds_against = xp.exp(xp.minimum(slope * (b - theta), _STEEPEST))
    by_knowing = (1 - c) / (1 + odds_against)
    return by_knowing * odds_against, c + by_knowing


def partial_credit_curves(
    slope: Numeric, b: Numeric, d: Numeric, has_step: Numeric, theta: Numeric, xp: ModuleType = np
) -> Numeric:
    """P(score) of the generalised partial credit model: scores by items by abilities.

    P(k) ∝ exp(Σ_{j ≤ k} D a (θ - b + d_j)), with an empty sum for k = 0 (Muraki, 1992).
    `theta` broadcasts against items by abilities. Scores that an item lacks get 0.
    """
    steps = slope[:, None] * (theta - (b[:, None] - d).T[:, :, None])
    logits = xp.minimum(xp.cumsum(steps, axis=0), _STEEPEST)
    above_zero = xp.exp(logits) * has_step.T[:, :, None]
    zero = 1 / (1 + above_zero.sum(axis=0, keepdims=True))
    return xp.concatenate([zero, above_zero * zero])


def probability_table(
    items: ItemSet, values: Sequence[Numeric], nodes: Numeric, xp: ModuleType = np
) -> Numeric:
    """The probability of each (item, score) cell at each node, in `items.cell_of` order."""
    a, b, c, d = values
    slope = items.scaling_constant * a
    blocks: list[Numeric] = []
    if len(items.binary):
        chosen = [v[items.binary] if len(items.partial) else v for v in (slope, b, c)]
        blocks += binary_curves(
            chosen[0][:, None], chosen[1][:, None], chosen[2][:, None], nodes, xp
        )
    if len(items.partial):
        rows = items.partial
        curves = partial_credit_curves(
            slope[rows], b[rows], d[rows], items.has_step[rows], nodes, xp
        )
        blocks.append(curves.reshape((-1, nodes.shape[0])))
    return xp.concatenate(blocks)


def score_probabilities(items: ItemSet, values: ItemParameters, theta: np.ndarray) -> np.ndarray:
    """P(score) as items by scores by abilities; 0 for scores that an item lacks."""
    exists = np.arange(items.cell_of.shape[1]) <= items.max_scores[:, None]
    return probability_table(items, values, theta)[items.cell_of] * exists[:, :, None]


def information(items: ItemSet, values: ItemParameters, theta: np.ndarray) -> np.ndarray:
    """Each item's Fisher information about ability: items by abilities.

    I(θ) = Σ_k P_k'² / P_k = Σ_k (2 d√P_k / dθ)², here by central differences. The second form
    needs no division by a probability that may be 0.
    """
    step = 1e-3
    above, below = (np.sqrt(score_probabilities(items, values, theta + h)) for h in (step, -step))
    return (((above - below) / step) ** 2).sum(axis=1)


def starting_values(items: ItemSet, responses: np.ndarray) -> ItemParameters:
    """Rough parameters from each item's mean score, with fixed values in place."""
    given = (responses >= 0).sum(axis=0)
    earned = np.maximum(responses, 0).sum(axis=0) / items.max_scores
    fixed = items.fixed
    a = np.where(np.isnan(fixed.a), 1.2 / items.scaling_constant, fixed.a)
    c = np.where(np.isnan(fixed.c), 0.2, fixed.c)
    # The share who know the answer, once lucky guesses are taken out, gives b on the logit scale.
    known = np.clip(((earned + 0.5) / (given + 1) - c) / (1 - c), 0.05, 0.98)
    b = np.where(np.isnan(fixed.b), np.log((1 - known) / known), fixed.b)
    return ItemParameters(a, b, c, np.nan_to_num(fixed.d))
