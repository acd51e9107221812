"""Tables of estimates and intervals from draws, which run along the first axis."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from irtsae.data.assessment import Assessment
from irtsae.errors import number

_AT_ONCE = 2000


def area_columns(data: Assessment) -> pd.DataFrame:
    """`area` and `n`, with which every table of areas starts."""
    return pd.DataFrame({"area": data.area_labels, "n": data.area_respondents})


def tails(prob: float) -> list[float]:
    """The probabilities below the two ends of an equal-tailed interval."""
    number("prob", prob, "the interval's probability, such as 0.95", 0, 1)
    return [(1 - prob) / 2, (1 + prob) / 2]


def interval(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """The columns of an equal-tailed interval."""
    lower, upper = np.quantile(draws, tails(prob), axis=0)
    return {"lower": lower, "upper": upper}


def summarise(draws: np.ndarray, prob: float) -> pd.DataFrame:
    """Posterior mean, variance, interval and SD, as `estimate`, `mse`, `lower`, `upper`, `se`."""
    if draws.shape[1] > _AT_ONCE:
        return pd.concat([summarise(part, prob) for part in _in_parts(draws)], ignore_index=True)
    draws = np.asarray(draws, float)
    variance = draws.var(axis=0, ddof=min(1, len(draws) - 1))
    columns = {"estimate": draws.mean(axis=0), "mse": variance, **interval(draws, prob)}
    return pd.DataFrame(columns | {"se": np.sqrt(variance)})


def summarise_normals(means: np.ndarray, variances: np.ndarray, prob: float) -> pd.DataFrame:
    """`summarise` for a quantity that is normal at each draw. Nothing is drawn at random."""
    if not variances.all():
        return summarise(means, prob)
    if means.shape[1] > _AT_ONCE:
        parts = zip(_in_parts(means), _in_parts(variances), strict=True)
        return pd.concat([summarise_normals(*part, prob) for part in parts], ignore_index=True)
    means = np.asarray(means, float)
    variance = means.var(axis=0) + variances.mean(axis=0)
    weights, sds = np.full(len(means), 1 / len(means)), np.sqrt(variances)
    lower, upper = (mixture_quantile(p, weights, means, sds) for p in tails(prob))
    columns = {"estimate": means.mean(axis=0), "mse": variance, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"se": np.sqrt(variance)})


def _in_parts(draws: np.ndarray) -> list[np.ndarray]:
    """A few columns at a time, since a variance and a quantile each copy their draws."""
    return np.split(draws, range(_AT_ONCE, draws.shape[1], _AT_ONCE), axis=1)


def mixture_quantile(
    level: float, weights: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> np.ndarray:
    """A quantile of each column's normal mixture, by Newton steps kept inside a bracket.

    The quantiles of the components give the first bracket. SciPy's `elementwise.find_root` takes no
    derivative, and would make a Fay-Herriot fit 40% slower.
    """
    quantiles = means + ndtri(level) * sds
    low, value, high = quantiles.min(axis=0), weights @ quantiles, quantiles.max(axis=0)
    for _ in range(200):
        z = (value - means) / sds
        excess = weights @ ndtr(z) - level
        done = (np.abs(excess) < 1e-10) | (high - low <= 4 * np.spacing(np.abs(value)))
        if done.all():
            break
        low, high = np.where(excess < 0, value, low), np.where(excess < 0, high, value)
        density = weights @ (np.exp(-(z**2) / 2) / sds) / np.sqrt(2 * np.pi)
        with np.errstate(divide="ignore", over="ignore"):  # such a step leaves the bracket
            step = value - excess / density
        value = np.select([done, (low < step) & (step < high)], [value, step], (low + high) / 2)
    return value
