"""Missing covariates, predicted from each row's others, with the error of that prediction.

The covariates are taken as jointly normal. For any other distribution the prediction is the best
linear one, and its error holds on average.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.times import Cells

_STEPS, _TOLERANCE = 500, 1e-7
_PRIOR_ROWS = 1.0  # of uncorrelated covariates, which keep every covariance invertible


class Imputed(NamedTuple):
    """`values` is complete. Row r is off by an error with covariance `errors[pattern[r]]`."""

    values: np.ndarray
    pattern: np.ndarray
    errors: np.ndarray

    def variance(self, slopes: np.ndarray) -> np.ndarray:
        """βᵀSβ: what each row's errors add to the variance of its regression. β is the last
        axis."""
        return np.einsum("...p,kpq,...q->...k", slopes, self.errors, slopes)[..., self.pattern]


def impute(values: np.ndarray) -> Imputed:
    """Fill the NaN of rows by covariates, with means and covariances found by EM."""
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    x, (n, p) = (values - centre) / scale, values.shape
    patterns, index = np.unique(np.isnan(values), axis=0, return_inverse=True)
    rows = [np.flatnonzero(index == k) for k in range(len(patterns))]
    mean, covariance, errors = np.zeros(p), np.eye(p), np.zeros((len(patterns), p, p))
    for _ in range(_STEPS):
        for gap, own, error in zip(patterns, rows, errors, strict=True):
            slopes = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap])
            x[np.ix_(own, gap)] = mean[gap] + (x[own][:, ~gap] - mean[~gap]) @ slopes
            error[np.ix_(gap, gap)] = covariance[gap][:, gap] - covariance[gap][:, ~gap] @ slopes
        mean, before = x.mean(axis=0), covariance
        squares = (x - mean).T @ (x - mean) + np.tensordot(np.bincount(index), errors, 1)
        covariance = (squares + _PRIOR_ROWS * np.eye(p)) / (n + _PRIOR_ROWS)
        if np.abs(covariance - before).max() < _TOLERANCE:
            break
    errors *= _inflation(patterns, (~np.isnan(values)).sum(axis=0))[:, None, None]
    filled = np.where(np.isnan(values), centre + scale * x, values)
    return Imputed(filled, index, errors * np.outer(scale, scale))


def impute_over_time(values: np.ndarray, cells: Cells | None) -> tuple[Imputed, bool]:
    """`impute` where rows are sites at times, and whether its errors last over a site's times.

    A covariate that never changes is taken from the site's other rows, or else gets one value. One
    that changes is also predicted from the time, and from its mean at the site's other times.
    """
    if cells is None:
        return impute(values), True
    site, time = cells
    by_site = pd.DataFrame(values).groupby(site)
    constant = (by_site.nunique().max() <= 1).to_numpy()
    values = np.where(constant & np.isnan(values), by_site.transform("first"), values)
    gaps, count = np.isnan(values), values.shape[1]
    found = impute(np.c_[values, _history(values[:, ~constant & gaps.any(axis=0)], site, time)])
    found = Imputed(found.values[:, :count], found.pattern, found.errors[:, :count, :count])
    means = pd.DataFrame(found.values).groupby(site).transform("mean")
    found = found._replace(values=np.where(constant & gaps, means, found.values))
    return found, bool(constant[gaps.any(axis=0)].all())


def _history(values: np.ndarray, site: np.ndarray, time: np.ndarray) -> np.ndarray:
    """How far each column lay from its time's mean in the site's other rows; and the times."""
    if not values.shape[1]:
        return values
    own = pd.DataFrame(values)
    own -= own.groupby(time).transform("mean")
    others = own.groupby(site).transform("count") - own.notna()
    means = (own.groupby(site).transform("sum") - own.fillna(0)) / others.where(others > 0)
    return np.c_[means, time[:, None] == np.unique(time)[1:]]


def _inflation(patterns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(n + q) / (n − q): a regression on q terms fits its n rows better than it predicts others."""
    rows = np.where(patterns, counts, counts.max()).min(axis=1)
    terms = np.minimum((~patterns).sum(axis=1) + 1, 0.8 * rows)
    return (rows + terms) / (rows - terms)
