"""Plots that set the joint model beside the direct estimates and the EBLUP."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator

from irtsae.data.ids import with_area_names
from irtsae.drawing import style
from irtsae.drawing.estimates import NothingToDrawError, require_estimates
from irtsae.inference.estimates.withholding import shown, withheld
from irtsae.inference.fit import Fit
from irtsae.limits import MIN_CELL
from irtsae.report.tables import Only, Tables, comparison_table, of_areas

if TYPE_CHECKING:
    from irtsae.compare.comparison import Comparison

_DIRECT: dict[str, Any] = {"facecolors": "white", "edgecolors": style.GREY, "label": "Direct"}
_EBLUP: dict[str, Any] = {"marker": "x", "color": style.ORANGE, "label": "EBLUP"}
_MODEL: dict[str, Any] = {"color": style.BLUE, "label": "Joint model"}


def errors(
    fit: Fit | Tables,
    comparison: "Comparison | None" = None,
    *,
    min_cell: int = MIN_CELL,
    ax: Axes | None = None,
) -> Axes:
    """Each area's standard error against its sample size.

    Parameters
    ----------
    comparison
        Adds the errors of the direct estimates and of the EBLUP.
    min_cell
        Rows that `Fit.areas` would mark ``suppressed`` are left out.
    """
    tables = Tables.of(fit, comparison=comparison, min_cell=min_cell)
    table = tables["areas"]
    require_estimates(table)
    ax, dots, n = style.axes(ax), style.dots(len(table)), table["n"].to_numpy()
    step = _size_axis(ax, n) * (len(table) > style.MOST_NAMED)  # so that no series hides another
    if tables.comparison is not None:
        ax.scatter(n - step, np.sqrt(tables["comparison"]["direct_variance"]), **_DIRECT, **dots)
        ax.scatter(n + step, np.sqrt(tables["comparison"]["eblup_mse"]), **_EBLUP, **dots)
    ax.scatter(n, table["se"], **_MODEL, **dots)
    ax.set_ylim(0, 1.06 * ax.dataLim.y1)
    ax.set(xlabel="Students sampled in the area", ylabel="Standard error, in scores")
    style.grid(ax)
    style.legend(ax)
    return ax


def shrinkage(comparison: "Comparison", *, only: Only = None, ax: Axes | None = None) -> Axes:
    """How far the model moves each area from its direct estimate.

    Up to 60 areas are named, from the smallest sample; more are drawn as a scatter plot, coloured
    by sample size. Areas without a direct estimate are not drawn. Nor are the comparison's
    suppressed ones or, if it has any, the EBLUPs.

    Parameters
    ----------
    only
        The areas to show; by default all.
    """
    table = _rows_with(comparison, only, "direct").sort_values("n", kind="stable")
    ax, dots, rows = style.axes(ax), style.dots(len(table)), range(len(table))
    if len(table) <= style.MOST_NAMED:
        ax.hlines(rows, table["direct"], table["estimate"], color=style.GREY, linewidth=1.2)
        for column, look in {"direct": _DIRECT, "eblup": _EBLUP, "estimate": _MODEL}.items():
            if table[column].notna().any():
                ax.scatter(table[column], rows, **look, **dots)
        style.name_rows(ax, table["area"])
        sizes = ax.secondary_yaxis("right")
        sizes.set_ticks(list(rows), [f"n = {n:,}" for n in table["n"]], fontsize="small")
        sizes.tick_params(length=0)
        sizes.spines["right"].set_visible(False)
        ax.set_xlabel("Mean score")
    else:
        table = table[::-1]  # the smallest samples move most, so they go on top
        low, high = table["n"].agg(["min", "max"])
        colours = {"c": table["n"], "cmap": "viridis", "norm": LogNorm(low / 1.05, high * 1.05)}
        points = ax.scatter(table["direct"], table["estimate"], **colours, **dots)
        centre = table["estimate"].mean()
        ax.axline((centre, centre), slope=1, color=style.GREY, ls="--", label="No shrinkage")
        marks: dict[str, Any] = {"ticks": _count_ticks(low, high), "format": "{x:,.0f}"}
        ax.figure.colorbar(points, ax=ax, label="Students sampled", **marks).minorticks_off()
        ax.set(xlabel="Direct estimate", ylabel="Joint model's estimate")
    style.grid(ax)
    style.legend(ax)
    return ax


def variances(comparison: "Comparison", *, only: Only = None, ax: Axes | None = None) -> Axes:
    """Each area's posterior variance against g1 + g2 + 2 g3, whose parts are stacked.

    That sum is the EBLUP's estimated MSE (Prasad and Rao, 1990). Where the MSE has further terms,
    as under maximum likelihood, it is marked too.

    Parameters
    ----------
    only
        The areas to show; by default all.
    """
    table = _rows_with(comparison, only, "eblup_mse").set_index("area")
    parts = table[["g1", "g2"]].assign(**{"2 g3": 2 * table["g3"]})
    total = parts.sum(axis=1).sort_values(ascending=False)
    ax, table, count = style.axes(ax), table.loc[total.index], len(table)
    named = style.stack(ax, parts.loc[total.index], [style.SKY, "#F0E442", style.VERMILION])
    marks: dict[str, Any] = {
        "mse": {"color": "black", "label": "Posterior variance", "alpha": 1 if named else 0.6}
    }
    if not np.allclose(table["eblup_mse"], total, rtol=0.005):
        marks["eblup_mse"] = {"marker": "x", "color": style.GREY, "label": "EBLUP's MSE"}
    for column, look in marks.items():
        x, y = (table[column], range(count)) if named else (range(1, count + 1), table[column])
        ax.scatter(x, y, **look, **style.dots(count))
    limits = 0, 1.05 * table[["mse", "eblup_mse"]].assign(total=total).max(axis=None)
    label = "Variance, in squared scores"
    if named:
        ax.set(xlabel=label, xlim=limits)
    else:
        ax.set(
            ylabel=label, ylim=limits, xlabel=f"{count:,} areas, from the largest g1 + g2 + 2 g3"
        )
    style.grid(ax, "x" if named else "y")
    style.legend(ax)
    return ax


def _rows_with(comparison: "Comparison", only: Only, column: str) -> pd.DataFrame:
    """The rows of a comparison that may be drawn, and have a value in `column`."""
    table = of_areas(withheld(comparison_table(comparison)), only)
    require_estimates(table)
    table = with_area_names(shown(table)).dropna(subset=column)
    if table.empty:
        raise NothingToDrawError(
            "None of these areas has a direct estimate. Name sampled areas in only."
        )
    return table


def _size_axis(ax: Axes, n: np.ndarray) -> np.ndarray:
    """Scale the x axis to the sample sizes, and return a small sideways step at each."""
    least = n[n > 0].min()
    if n.max() <= max(30, 10 * least):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        return np.full(len(n), max(np.ptp(n), 1) / 100)
    ax.set_xscale("symlog", linthresh=least, linscale=0.3)  # logarithmic, with room for n = 0
    ax.set_xlim(least / 1.2 if n.min() else -0.3 * least, 1.2 * n.max())
    ticks = [0] * int(n.min() == 0) + _count_ticks(least, n.max())
    ax.set_xticks(ticks, [f"{tick:,.0f}" for tick in ticks])
    return 0.035 * np.maximum(n, 1.5 * least)


def _count_ticks(low: float, high: float) -> list[float]:
    """Whole numbers for a logarithmic axis: round ones, if at least three are in its range."""
    steps = (1,) if high > 1000 * low else (1, 2, 5)
    ticks = [x for x in LogLocator(subs=steps).tick_values(1, max(high, 10)) if low <= x <= high]
    return ticks if len(ticks) >= 3 else list(np.unique(np.linspace(low, high, 4).round()))
