"""From the estimators' answers to each cell's measures and their Monte Carlo errors.

A replicate's *scores* are means over its sampled areas. A block keeps only their sums, and a cell's
*measures* follow from the sums of its blocks, so 100,000 replicates take little room.
"""

from collections.abc import Iterable, Mapping
from itertools import groupby

import numpy as np
import pandas as pd

from irtsae.compare.study.plan import FACTORS, Block, Plan, Record
from irtsae.compare.study.replicate import Answer

SCORES = (
    "relative_bias",
    "relative_se",
    "squared_error",
    "mse",
    "coverage",
    "length",
    "direct_squared_error",
    "eblup_squared_error",
)
_SQUARED = SCORES.index("squared_error")
# Each measure is a power of a score's mean, or of that mean over the true MSE.
_MEASURES = {  # the score, whether it is divided by the true MSE, and the exponent
    "relative_bias": ("relative_bias", False, 1),
    "relative_se": ("relative_se", False, 1),
    "rmse": ("squared_error", False, 0.5),
    "mse_ratio": ("mse", True, 1),
    "coverage": ("coverage", False, 1),
    "length": ("length", False, 1),
    "rmse_over_direct": ("direct_squared_error", True, -0.5),
    "rmse_over_eblup": ("eblup_squared_error", True, -0.5),
}


def score(answers: dict[str, Answer], truth: np.ndarray) -> np.ndarray:
    """Estimators by `SCORES`, each a mean over the sampled areas.

    The first two are the paper's: 100 (truth − estimate) / estimate, and 100 √mse / truth. The
    last two repeat the squared errors of two rivals in every row, for ratios on the same samples.
    """
    estimate, mse, lower, upper = np.array(list(answers.values())).transpose(1, 0, 2)
    error = truth - estimate
    by_area = [
        100 * error / estimate,
        100 * np.sqrt(mse) / truth,
        error**2,
        mse,
        (lower <= truth) & (truth <= upper),
        upper - lower,
    ]
    means = np.mean(by_area, axis=2)
    rivals = means[_SQUARED, [list(answers).index(name) for name in ("direct", "eblup")]]
    return np.column_stack([means.T, np.tile(rivals, (len(answers), 1))])


def sums_of(scores: np.ndarray) -> np.ndarray:
    """Reduce (replicates, ..., scores) to (..., 3, scores).

    The three sums are of each score, its square, and its product with the squared error.
    """
    terms = (scores, scores**2, scores * scores[..., _SQUARED, None])
    return np.stack([term.sum(axis=0) for term in terms], axis=-2)


def measures(sums: np.ndarray, n: int) -> dict[str, float]:
    """One estimator's measures from its sums over `n` independent replicates.

    Errors come from the spread between replicates, as areas within one are not independent, so one
    replicate gives none. By the delta method, a ratio of means r = x̄ / ȳ has the variance
    (Var x̄ − 2 r Cov(x̄, ȳ) + r² Var ȳ) / ȳ², and a power vᵖ has the error |p| vᵖ⁻¹ se(v).
    """
    means, squares, products = sums / n
    df = n - 1 or np.nan
    variances = np.maximum(squares - means**2, 0) / df
    covariances = (products - means * means[_SQUARED]) / df
    ratios = means / means[_SQUARED]
    spread = np.maximum(variances - 2 * ratios * covariances + ratios**2 * variances[_SQUARED], 0)
    values, errors = {}, {}
    for name, (source, relative, exponent) in _MEASURES.items():
        k = SCORES.index(source)
        value = ratios[k] if relative else means[k]
        variance = spread[k] / means[_SQUARED] ** 2 if relative else variances[k]
        values[name] = value**exponent
        errors[f"{name}_mcse"] = abs(exponent) * value ** (exponent - 1) * np.sqrt(variance)
    return values | errors


def results_table(
    plan: Plan, blocks: Iterable[Block], records: Mapping[str, Record]
) -> pd.DataFrame:
    """One row for each cell and estimator, from those of `blocks` that have a record."""
    rows = []
    done = (block for block in blocks if block.key in records)
    for (scenario, *fractions, posterior), group in groupby(done, lambda block: block[:4]):
        finished = list(group)
        n = sum(block.stop - block.start for block in finished)
        sums = np.sum([records[block.key]["sums"] for block in finished], axis=0)
        unconverged = np.sum([records[block.key]["unconverged"] for block in finished], axis=0)
        names = ["posterior"] if posterior else ["direct", "calibration", "composite", "eblup"]
        for k, correlation in enumerate(plan.levels["correlation"]):
            cell = dict(zip(FACTORS, (*scenario, correlation, *fractions), strict=True))
            for name, of_estimator in zip(names, sums[k], strict=True):
                counts = {"estimator": name, "replicates": n, "unconverged": int(unconverged[k])}
                rows.append(cell | counts | measures(of_estimator, n))
    # In the order in which the user gave each factor's levels.
    rows.sort(key=lambda row: [plan.levels[name].index(row[name]) for name in FACTORS])
    return pd.DataFrame(rows)
