"""Each area's posterior variance, split by the law of total variance.

Conditioning in turn on σ_u, on β, and on the remaining shared parameters gives

    Var γ = Var E[γ | σ_u] + E Var(E[γ | σ_u, β] | σ_u) + rest + E Var(γ | all of them),

which answer to g3, g2, the cost of measurement and scale, and g1. The conditional means are
estimated by nested regressions of the draws. What areas share of spread and shape is in the rest;
an area's own SD, like its own students, is part of g1. The variances and correlations of regions,
neighbours and time count with σ_u, and the coefficients of the context with β.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from irtsae.models.items.curves import score_probabilities
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.items.variables import item_values
from irtsae.models.specification import Specification
from irtsae.models.types import Draw

_BATCHES = 20  # of consecutive draws: long enough to be nearly independent
_DRAWS_PER_REGRESSOR = 5
_AREAS_AT_ONCE = 500
_ABILITIES = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
_TINY = 1e-300
LEAST_DRAWS = 2 * _BATCHES


class Split(NamedTuple):
    """One row for each block of regressors and a last for the residual; one column an area."""

    parts: np.ndarray
    errors: np.ndarray


def decompose(draws: Draw, spec: Specification) -> pd.DataFrame:
    """The four parts of each area's posterior variance, and Monte Carlo errors of its moments."""
    areas = spec.layers.areas
    means, own = areas.means(draws), [areas, *spec.layers.of_structure]
    others = [layer for layer in spec.layers if not any(layer is each for each in own)]
    shared = [draws[name] for layer in others for name in layer.sds()]
    shared += [draws[name] for layer in others for name in layer.coefficients()]
    regressions = [areas, *filter(None, [spec.layers.context])]
    slopes = [name for layer in regressions for name in layer.coefficients()]
    variances = [
        name
        for layer in own[1:]
        for name in layer.sds() | layer.coefficients()
        if name not in slopes
    ]
    curve, beta = layer_blocks(areas.sd(draws), np.column_stack([draws[name] for name in slopes]))
    curve = np.column_stack([curve, *(_curve(draws[name]) for name in variances)])
    rest = np.column_stack([*shared, _test_curve(draws, spec.items)])
    split = split_variance(means, [curve, beta, rest])
    rows = {"g1": 3, "g2": 1, "g3": 0, "rest": 2}
    return pd.DataFrame(
        {
            **{f"posterior_{name}": split.parts[row] for name, row in rows.items()},
            "estimate_mcse": _error_of_mean(means),
            "mse_mcse": _error_of_mean((means - means.mean(axis=0)) ** 2),
            **{f"posterior_{name}_mcse": split.errors[row] for name, row in rows.items()},
        }
    )


def layer_blocks(sigma_u: np.ndarray, beta: np.ndarray) -> list[np.ndarray]:
    """Regressors for E[γ | σ_u], and those that E[γ | σ_u, β] adds.

    Shrinkage is a bounded function of σ_u, so a polynomial in its rank suits it better than one in
    σ_u, whose tail is long when areas are few. Given σ_u, the mean is linear in β.
    """
    curve, centred = _curve(sigma_u), beta - beta.mean(axis=0)
    return [curve, np.hstack([centred, centred * curve[:, :1], centred * curve[:, 1:2]])]


def _curve(values: np.ndarray) -> np.ndarray:
    rank = (values.argsort().argsort() + 0.5) / len(values)
    return np.column_stack([rank, rank**2, ndtri(rank)])


def split_variance(draws: np.ndarray, blocks: Sequence[np.ndarray]) -> Split:
    """The variance of each column of `draws` that each block explains beyond those before it."""
    bases = _orthonormal(blocks)
    starts = range(0, draws.shape[1], _AREAS_AT_ONCE)
    pieces = [_split(draws[:, start : start + _AREAS_AT_ONCE], bases) for start in starts]
    return Split(*(np.hstack(arrays) for arrays in zip(*pieces, strict=True)))


def _split(draws: np.ndarray, bases: list[np.ndarray]) -> Split:
    residual = draws - draws.mean(axis=0)
    explained, errors = [], []
    for basis in bases:
        before, residual = residual**2, residual - basis @ (basis.T @ residual)
        explained.append((before - residual**2).mean(axis=0))
        errors.append(_error_of_mean(before - residual**2))
    # A regressor explains the sampling variance of its coefficient by chance. Batches estimate
    # that for correlated draws too; for independent ones it is the usual degree of freedom.
    chance = np.array([_coefficient_noise(basis, residual) for basis in bases])
    left = (residual**2).mean(axis=0)
    # The residuals behind that estimate are too small by the same share.
    chance /= np.maximum(1 - chance.sum(axis=0) / (left + _TINY), 0.5)
    parts = np.vstack([np.maximum(explained - chance, 0), left + chance.sum(axis=0)])
    total = parts.sum(axis=0) + _TINY
    errors.append(_error_of_mean(residual**2))
    return Split(parts / total * draws.var(axis=0, ddof=1), np.array(errors))


def _orthonormal(blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """What each block adds to the span, leaving out what too few draws could not support."""
    length = len(blocks[0])
    span, counts = np.full((length, 1), length**-0.5), []
    for block in blocks:
        for column in block.T:
            new = column - span @ (span.T @ column)
            new -= span @ (span.T @ new)  # once more, for what rounding left
            room = span.shape[1] <= length / _DRAWS_PER_REGRESSOR
            if room and np.linalg.norm(new) > 1e-9 * np.linalg.norm(column):
                span = np.column_stack([span, new / np.linalg.norm(new)])
        counts.append(span.shape[1] - 1)
    return np.split(span[:, 1:], counts[:-1], axis=1)


def _coefficient_noise(basis: np.ndarray, residual: np.ndarray) -> np.ndarray:
    batches = zip(np.array_split(basis, _BATCHES), np.array_split(residual, _BATCHES), strict=True)
    squares = np.sum([((q.T @ e) ** 2).sum(axis=0) for q, e in batches], axis=0)
    return squares * _BATCHES / (_BATCHES - 1) / len(residual)


def _error_of_mean(values: np.ndarray) -> np.ndarray:
    means = np.array([batch.mean(axis=0) for batch in np.array_split(values, _BATCHES)])
    return means.std(axis=0, ddof=1) / np.sqrt(_BATCHES)


def _test_curve(draws: Draw, items: ItemSet) -> np.ndarray:
    """The expected test score at a few abilities: how the items map scores to the scale."""
    scores = np.arange(items.cell_of.shape[1])
    return np.array(
        [
            scores @ score_probabilities(items, ItemParameters(*values), _ABILITIES).sum(axis=0)
            for values in zip(*item_values(items, draws), strict=True)
        ]
    )
