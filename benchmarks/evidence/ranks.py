"""Where true values fall among a posterior's draws: evenly, if it is computed correctly."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.evidence import common

KEPT = 99  # draws after thinning, so ranks run from 0 to 99
BINS, DEGREE = 10, 4


def of_truth(fit: Any, truth: dict[str, Any], refused: int = 0) -> list[common.Row]:
    """A row for each true value that is not NaN, with its rank among the thinned draws."""
    rows, shared = [], {"refused": refused, **common.health(fit)}
    for name, values in truth.items():
        draws, values = fit.draws.values[name].reshape(len(fit.draws), -1), np.ravel(values)
        thinned = draws[:: len(draws) // KEPT][:KEPT]
        for k in np.flatnonzero(~np.isnan(values)):
            unsampled = name == "area_mean" and fit.model.data.area_sizes[k] == 0
            row = {"quantity": f"{name}, unsampled" if unsampled else name, "truth": values[k]}
            row |= {"rank": (thinned[:, k] < values[k]).sum(), "estimate": draws[:, k].mean()}
            rows.append(row | shared)
    return rows


def uniformity(rows: pd.DataFrame) -> float:
    """The p-value of Neyman's smooth test, with fits as the independent units.

    Under uniform ranks each fit's mean of a Legendre polynomial has expectation 0, however its
    ranks depend on one another. Degree 1 finds bias and degree 2 a wrong width.
    """
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, KEPT + 1), DEGREE)[:, 1:]
    terms = pd.DataFrame((basis - basis.mean(axis=0))[rows["rank"]])
    by_fit = terms.groupby(rows["replicate"].to_numpy()).mean()
    n, mean = len(by_fit), by_fit.mean().to_numpy()
    if n <= 2 * DEGREE:
        return np.nan
    hotelling = n * mean @ np.linalg.solve(by_fit.cov(), mean)
    return stats.f.sf(hotelling * (n - DEGREE) / (DEGREE * (n - 1)), DEGREE, n - DEGREE)


def summary(rows: pd.DataFrame) -> pd.Series:
    fits = rows.groupby("replicate")
    inside = 100 * rows["rank"].between(5, 94).groupby(rows["replicate"]).mean()
    error = rows["estimate"] - rows["truth"]
    return pd.Series(
        {
            "fits": fits.ngroups,
            "ranks": len(rows),
            "p_value": uniformity(rows),
            "coverage_90": inside.mean(),
            "coverage_90_mcse": common.standard_error(inside),
            # A sampler that returned the prior would have uniform ranks too, and 1 here.
            "rmse_over_prior_sd": np.sqrt((error**2).mean()) / rows["truth"].std(),
            "refused": fits["refused"].first().sum(),
            "divergent_fits": (fits["divergences"].first() > 0).sum(),
        }
    )


def figure_of(rows: pd.DataFrame, title: str) -> Any:
    groups = rows.groupby("quantity", sort=False)
    columns = -(-groups.ngroups // 2)
    size = 2.3 * columns, 4.8
    figure, axes = plt.subplots(2, columns, figsize=size, layout="constrained", sharey=True)
    for ax in axes.flat[groups.ngroups :]:
        ax.remove()
    for ax, (name, part) in zip(axes.flat, groups, strict=False):
        bins = pd.Categorical(part["rank"] * BINS // (KEPT + 1), range(BINS))
        by_fit = 100 * pd.crosstab(part["replicate"], bins, normalize="index", dropna=False)
        half = 1.96 * np.sqrt(by_fit.var().mean() / len(by_fit))
        ax.bar(np.arange(BINS) * 10 + 5, by_fit.mean(), 9.2, color=common.COLOURS[0])
        ax.axhspan(10 - half, 10 + half, color=common.COLOURS[3], alpha=0.45, linewidth=0)
        ax.set_title(f"{name}\np = {uniformity(part):.2g}", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title)
    figure.supxlabel("Rank of the true value among 99 draws. Band: 95% for one bar", size="medium")
    figure.supylabel("Share of ranks (%)", size="medium")
    return figure
