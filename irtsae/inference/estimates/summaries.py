"""Tables of estimates and intervals from draws, which run along the first axis."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from irtsae.data.assessment import Assessment
from irtsae.errors import number

_MOST_STEPS, _TOLERANCE = 60, 1e-9  # of the search for a quantile; the second is a probability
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
    if draws.shape[1] > _AT_ONCE:  # the variance and the quantiles each copy their draws
        starts = range(0, draws.shape[1], _AT_ONCE)
        parts = [summarise(draws[:, start : start + _AT_ONCE], prob) for start in starts]
        return pd.concat(parts, ignore_index=True)
    draws = np.asarray(draws, float)
    variance = draws.var(axis=0, ddof=min(1, len(draws) - 1))
    columns = {"estimate": draws.mean(axis=0), "mse": variance, **interval(draws, prob)}
    return pd.DataFrame(columns | {"se": np.sqrt(variance)})


def summarise_normals(means: np.ndarray, variances: np.ndarray, prob: float) -> pd.DataFrame:
    """`summarise` for a quantity that is normal at each draw. Nothing is drawn at random."""
    if not variances.all():
        return summarise(means, prob)
    if means.shape[1] > _AT_ONCE:
        starts = range(0, means.shape[1], _AT_ONCE)
        parts = [(means[:, s : s + _AT_ONCE], variances[:, s : s + _AT_ONCE]) for s in starts]
        return pd.concat([summarise_normals(*part, prob) for part in parts], ignore_index=True)
    means = np.asarray(means, float)
    variance = means.var(axis=0) + variances.mean(axis=0)
    lower, upper = (_mixture_quantile(means, np.sqrt(variances), p) for p in tails(prob))
    columns = {"estimate": means.mean(axis=0), "mse": variance, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"se": np.sqrt(variance)})


def _mixture_quantile(means: np.ndarray, sds: np.ndarray, p: float) -> np.ndarray:
    """Newton's method, with bisection where it would leave the components' own quantiles."""
    own = means + sds * ndtri(p)
    low, high, x = own.min(axis=0), own.max(axis=0), own.mean(axis=0)
    for _ in range(_MOST_STEPS):
        z = (x - means) / sds
        excess = ndtr(z).mean(axis=0) - p
        if (found := np.abs(excess) < _TOLERANCE).all():
            break
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        density = (np.exp(-(z**2) / 2) / sds).mean(axis=0) / np.sqrt(2 * np.pi)
        step = x - excess / np.maximum(density, 1e-300)
        x = np.where(found, x, np.where((low < step) & (step < high), step, (low + high) / 2))
    return x
