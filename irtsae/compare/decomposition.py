"""Each area's posterior variance, split by the law of total variance.

Conditioning in turn on σ_u, on β, and on the remaining shared parameters gives

    Var γ = Var E[γ | σ_u] + E Var(E[γ | σ_u, β] | σ_u) + rest + E Var(γ | all of them),

which answer to g3, g2, the cost of measurement and scale, and g1 in the MSE of Prasad and Rao
(1990). The conditional means are estimated by nested regressions of the draws.

What areas share of spread and shape is in the rest;
an area's SD, like its students, is part of g1. The variances and correlations of regions,
neighbours and time count with σ_u, and the coefficients of the context with β.
"""

from collections.abc import Sequence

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


def decompose(draws: Draw, spec: Specification) -> pd.DataFrame:
    """The four parts of each area's posterior variance, and Monte Carlo errors of its moments."""
    areas, structures = spec.layers.areas, spec.layers.of_structure
    others = [layer for layer in spec.layers if all(layer is not x for x in (areas, *structures))]
    slopes = [
        name for layer in (areas, spec.layers.context) if layer for name in layer.coefficients()
    ]
    variances = [
        _curve(draws[name])
        for layer in structures
        for name in layer.sds() | layer.coefficients()
        if name not in slopes
    ]
    shared = [draws[name] for layer in others for name in layer.sds() | layer.coefficients()]
    curve, beta = layer_blocks(areas.sd(draws), np.column_stack([draws[name] for name in slopes]))
    rest = np.column_stack([*shared, _test_curve(draws, spec.items)])
    means = areas.means(draws)
    parts, errors = split_variance(means, [np.column_stack([curve, *variances]), beta, rest])
    rows = {"g1": 3, "g2": 1, "g3": 0, "rest": 2}
    return pd.DataFrame(
        {
            **{f"posterior_{name}": parts[row] for name, row in rows.items()},
            "estimate_mcse": error_of_mean(means),
            "mse_mcse": error_of_mean((means - means.mean(axis=0)) ** 2),
            **{f"posterior_{name}_mcse": errors[row] for name, row in rows.items()},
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


def split_variance(draws: np.ndarray, blocks: Sequence[np.ndarray]) -> np.ndarray:
    """The variance of each column of `draws` that each block explains beyond those before it.

    The result holds the parts, then their Monte Carlo errors. Each has a row for each block of
    regressors and a last for the residual, and the parts sum to the variance.
    """
    bases = _orthonormal(blocks)
    starts = range(0, draws.shape[1], _AREAS_AT_ONCE)
    return np.dstack([_split(draws[:, start : start + _AREAS_AT_ONCE], bases) for start in starts])


def _split(draws: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
    residual = draws - draws.mean(axis=0)
    explained, errors = [], []
    for basis in bases:
        before, residual = residual**2, residual - basis @ (basis.T @ residual)
        explained.append((before - residual**2).mean(axis=0))
        errors.append(error_of_mean(before - residual**2))
    # A regressor explains the sampling variance of its coefficient by chance. Batches estimate
    # that for correlated draws too; for independent ones it is the usual degree of freedom.
    chance = np.array([_coefficient_noise(basis, residual) for basis in bases])
    left = (residual**2).mean(axis=0)
    # The residuals behind that estimate are too small by the same share.
    chance /= np.maximum(1 - chance.sum(axis=0) / (left + _TINY), 0.5)
    parts = np.vstack([np.maximum(explained - chance, 0), left + chance.sum(axis=0)])
    parts = parts / (parts.sum(axis=0) + _TINY) * draws.var(axis=0, ddof=1)
    return np.array([parts, [*errors, error_of_mean(residual**2)]])


def _orthonormal(blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """What each block adds to the span, by Gram-Schmidt, as far as the draws can support it."""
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
    """The summed sampling variances of the coefficients, by a sandwich over batches."""
    batches = zip(np.array_split(basis, _BATCHES), np.array_split(residual, _BATCHES), strict=True)
    squares = np.sum([((q.T @ e) ** 2).sum(axis=0) for q, e in batches], axis=0)
    return squares * _BATCHES / (_BATCHES - 1) / len(residual)


def error_of_mean(values: np.ndarray, batches: int = _BATCHES) -> np.ndarray:
    """Each column's Monte Carlo standard error, by batch means, which allow for autocorrelation."""
    means = [batch.mean(axis=0) for batch in np.array_split(values, batches)]
    return np.std(means, axis=0, ddof=1) / np.sqrt(batches)


def _test_curve(draws: Draw, items: ItemSet) -> np.ndarray:
    """The expected test score at a few abilities: how the items map scores to the scale."""
    scores = np.arange(items.cell_of.shape[1])
    return np.array(
        [
            scores @ score_probabilities(items, ItemParameters(*values), _ABILITIES).sum(axis=0)
            for values in zip(*item_values(items, draws), strict=True)
        ]
    )
