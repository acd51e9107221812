"""Area covariates whose gaps are predicted from each area's others, with the error of that.

`area_covariates` evaluates an area formula, and imputes if the user allows it. The covariates are
taken as jointly normal and missing at random. For any other distribution the prediction is the
best linear one, and its error holds on average. The models add that error, `Imputed.variance`, to
the variance of an area around its regression.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.covariates.design import design_matrix
from irtsae.data.files.labels import Labels
from irtsae.data.files.tables import Table
from irtsae.data.screening import NONE_LISTED, RealValues
from irtsae.errors import IrtsaeError, listing, warn

type Cells = tuple[np.ndarray, np.ndarray]  # each row's positions among the sites and the times


class Imputed(NamedTuple):
    """`values` is complete. Row r is off by an error with covariance `errors[pattern[r]]`."""

    values: np.ndarray
    pattern: np.ndarray
    errors: np.ndarray

    def variance(self, slopes: np.ndarray) -> np.ndarray:
        """βᵀSβ: what each row's errors add to its variance. β is the last axis of `slopes`."""
        return np.einsum("...p,kpq,...q->...k", slopes, self.errors, slopes)[..., self.pattern]


class AreaCovariates(NamedTuple):
    """Covariates with no gaps, and the errors of any that were `imputed`.

    A `lasting` error holds at all of an area's times, because the covariates do.
    """

    values: pd.DataFrame
    imputed: Imputed | None = None
    lasting: bool = True


def area_covariates(
    table: Table,
    formula: str | None,
    labels: Labels,
    *,
    keyword: str,
    imputing: bool,
    cells: Cells | None = None,
    intercept: bool = False,
    real: RealValues = NONE_LISTED,
) -> AreaCovariates:
    """Evaluate a formula on a table of areas. Gaps are refused, unless `keyword` set `imputing`."""
    if not isinstance(imputing, bool | np.bool_):
        raise IrtsaeError(f"{keyword} is {imputing!r}. Give True or False.")
    design = design_matrix(
        table,
        formula,
        intercept=intercept,
        missing="mean" if imputing else "error",
        row_labels=labels,
        real=real,
        offer=f" To keep those areas, give {keyword}=True (--{keyword.replace('_', '-')}).",
    )
    if not design.filled.any():
        return AreaCovariates(design.values)
    values = design.values.mask(design.filled)
    if few := list(values.columns[values.count() < 10]):
        raise IrtsaeError(
            f"{listing(few)} of {table.name} is known for fewer than 10 areas, too few "
            "to predict the others from. Remove it from the formula."
        )
    counts = ", ".join(f"{name} ({n:,})" for name, n in design.missing_counts.items())
    warn(
        f"Missing covariates of {table.name} are predicted from each area's others: {counts}. The "
        "intervals allow for that, if whether a value is missing does not depend on the value."
    )
    imputed, lasting = impute_over_time(values.to_numpy(float), cells)
    return AreaCovariates(pd.DataFrame(imputed.values, columns=values.columns), imputed, lasting)


def impute(values: np.ndarray) -> Imputed:
    """Fill the NaN of rows by covariates, by EM for a normal sample (Little and Rubin, 2002).

    Given a row's observed part o, its missing part m has the mean μ_m + Σ_mo Σ_oo⁻¹ (x_o − μ_o) and
    the covariance S = Σ_mm − Σ_mo Σ_oo⁻¹ Σ_om. Then μ and Σ are those of the filled rows, with each
    row's S added. One prior row of uncorrelated covariates keeps Σ invertible.
    """
    n, p = values.shape
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    x = (values - centre) / scale
    patterns, index = np.unique(np.isnan(values), axis=0, return_inverse=True)
    pattern_rows = [np.flatnonzero(index == k) for k in range(len(patterns))]
    mean, covariance = np.zeros(p), np.eye(p)
    errors = np.zeros((len(patterns), p, p))
    for _ in range(500):
        for gap, rows, error in zip(patterns, pattern_rows, errors, strict=True):
            slopes = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap])
            x[np.ix_(rows, gap)] = mean[gap] + (x[rows][:, ~gap] - mean[~gap]) @ slopes
            error[np.ix_(gap, gap)] = covariance[gap][:, gap] - covariance[gap][:, ~gap] @ slopes
        mean = x.mean(axis=0)
        squares = (x - mean).T @ (x - mean) + np.tensordot(np.bincount(index), errors, 1)
        previous, covariance = covariance, (squares + np.eye(p)) / (n + 1)
        if np.abs(covariance - previous).max() < 1e-7:
            break
    # A regression on q terms fits its k rows better than it predicts others, by (k + q) / (k − q).
    observed = (~np.isnan(values)).sum(axis=0)
    k = np.where(patterns, observed, observed.max()).min(axis=1)
    q = np.minimum((~patterns).sum(axis=1) + 1, 0.8 * k)
    errors *= ((k + q) / (k - q))[:, None, None] * np.outer(scale, scale)
    return Imputed(np.where(np.isnan(values), centre + scale * x, values), index, errors)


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
    gaps = np.isnan(values)
    changing = values[:, ~constant & gaps.any(axis=0)]
    imputed = impute(np.c_[values, _history(changing, site, time)] if changing.size else values)
    p = values.shape[1]
    site_means = pd.DataFrame(imputed.values[:, :p]).groupby(site).transform("mean")
    filled = np.where(constant & gaps, site_means, imputed.values[:, :p])
    return Imputed(filled, imputed.pattern, imputed.errors[:, :p, :p]), not changing.size


def _history(values: np.ndarray, site: np.ndarray, time: np.ndarray) -> np.ndarray:
    """How far each column lay from its time's mean in the site's other rows; and time dummies."""
    deviations = values - pd.DataFrame(values).groupby(time).transform("mean")
    others = deviations.groupby(site).transform("count") - deviations.notna()
    sums = deviations.groupby(site).transform("sum") - deviations.fillna(0)
    return np.c_[sums / others.where(others > 0), time[:, None] == np.unique(time)[1:]]
