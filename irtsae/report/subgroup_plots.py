"""Plots of the means of each area's subgroups, and of the gaps between them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from irtsae.data.files.names import find_one
from irtsae.inference.estimates.subgroups import cell_labels, subgroupings
from irtsae.inference.estimates.summaries import tails
from irtsae.inference.fit import Fit
from irtsae.models.subgroup_terms import Subgrouping
from irtsae.report import style
from irtsae.report.area_plots import ranked_intervals
from irtsae.report.inputs import Only, chosen, require_fit
from irtsae.report.tables import SlowTables

_MOST_INTERVALS = 180  # in named rows; more would make a figure taller than two pages
_MARKERS = "osD^vP<X>"  # one more than the colours, so that no pair of them repeats


def subgroups(
    fit: Fit, variable: str | None = None, *, prob: float = 0.95, only: Only = None,
    ax: Axes | None = None,
) -> Axes:  # fmt: skip
    """The means of each area's subgroups with their intervals, in order of the area's mean.

    Up to 60 areas and 180 intervals are named; beyond that each subgroup's areas are drawn by
    rank. A subgroup that an area's population lacks is left blank.

    Parameters
    ----------
    variable
        One of the model's ``subgroups``; by default the first.
    prob
        The probability of the equal-tailed intervals.
    only
        The areas to show; by default all.
    """
    part = _subgrouping(fit, variable)
    tails(prob)
    table = chosen(SlowTables(fit, prob=prob).subgroups, only)
    return draw_subgroups(part, of_variable(table, part), prob, ax)


def gaps(
    fit: Fit, variable: str | None = None, *, prob: float = 0.95, only: Only = None,
    ax: Axes | None = None,
) -> Axes:  # fmt: skip
    """Each area's gaps from its first subgroup, with their intervals, in order of mean gap.

    Many areas are drawn by rank, as in `subgroups`. A gap counts as having no sample if either
    of its subgroups has none.

    Parameters
    ----------
    variable
        One of the model's ``subgroups``; by default the first.
    prob
        The probability of the equal-tailed intervals.
    only
        The areas to show; by default all.
    """
    part = _subgrouping(fit, variable)
    table = chosen(fit.gaps(prob=prob), only)
    return draw_gaps(fit, part, of_variable(table, part), prob, ax)


def _subgrouping(fit: Fit, variable: str | None) -> Subgrouping:
    require_fit(fit)
    parts, names = subgroupings(fit.model.specification), fit.model.subgroups
    name = names[0] if variable is None else find_one(variable, names, "the fit's subgroups")
    return parts[names.index(name)]


def of_variable(table: pd.DataFrame, part: Subgrouping) -> pd.DataFrame:
    return table[table["variable"] == part.variable]


def draw_subgroups(part: Subgrouping, table: pd.DataFrame, prob: float, ax: Axes | None) -> Axes:
    """`subgroups`, from one variable's rows of a table that is already computed."""
    means = (table["share"] * table["estimate"]).groupby(table["area"], sort=False).sum()
    return _draw(part, table, means, f"Mean score, with {100 * prob:g}% interval", ax)


def draw_gaps(
    fit: Fit, part: Subgrouping, table: pd.DataFrame, prob: float, ax: Axes | None
) -> Axes:
    """`gaps`, likewise."""
    sizes = cell_labels(fit.model.specification, part).set_index(["area", "subgroup"])["n"]
    sides = (pd.MultiIndex.from_frame(table[["area", side]]) for side in ("subgroup", "reference"))
    table = table.assign(n=np.minimum(*(sizes.loc[side].to_numpy() for side in sides)))
    reference = f"{style.shorten(part.variable)} = {style.shorten(part.labels[0])}"
    label = f"Gap from {reference},\nin scores, with {100 * prob:g}% interval"
    ax = _draw(part, table, table.groupby("area", sort=False)["estimate"].mean(), label, ax)
    (ax.axvline if _named(table) else ax.axhline)(0, color="black", linewidth=0.9)
    return ax


def _named(table: pd.DataFrame) -> bool:
    areas = table["area"].nunique()
    return areas <= style.MOST_NAMED and areas * table["subgroup"].nunique() <= _MOST_INTERVALS


def height(table: pd.DataFrame) -> float:
    """Of the figure for one variable's rows."""
    if not _named(table):
        return style.HEIGHT + 0.4
    areas, each = table["area"].nunique(), table["subgroup"].nunique()
    return max(1.6 + 0.2 * (each // 4) + areas * (0.1 + 0.085 * each), 2.6)


def _draw(
    part: Subgrouping, table: pd.DataFrame, order: pd.Series, label: str, ax: Axes | None
) -> Axes:
    ax, present = style.axes(ax, height(table)), set(table["subgroup"])
    shown = [name for name in part.labels if name in present]
    known = table.dropna(subset="estimate")
    if _named(table):
        _named_rows(ax, part, shown, known, order.sort_values(ascending=False).index)
        ax.set_xlabel(label, **style.LITERAL)
    else:
        _ranked_blocks(ax, shown, known, len(order))
        across = f"{len(order):,} areas, from the highest estimate in each subgroup"
        ax.set_xlabel(f"{style.shorten(part.variable)}\n{across}", **style.LITERAL)
        ax.set_ylabel(label, **style.LITERAL)
    return ax


def _named_rows(
    ax: Axes, part: Subgrouping, shown: list[str], table: pd.DataFrame, areas: pd.Index
) -> None:
    """A row for each area, in which the subgroups lie one below another."""
    keys = []
    for place, name in enumerate(shown):
        rows, k = table[table["subgroup"] == name], part.labels.index(name)
        colour = style.SERIES[k % len(style.SERIES)] if k < part.n_named else style.GREY
        marker = _MARKERS[k % len(_MARKERS)]
        y = areas.get_indexer(rows["area"]) + (place - (len(shown) - 1) / 2) / (len(shown) + 1)
        ax.hlines(y, rows["lower"], rows["upper"], color=colour, linewidth=1.2)
        ax.scatter(
            rows["estimate"], y, s=20, marker=marker, edgecolors=colour, linewidths=1, zorder=3,
            facecolors=[colour if n else "white" for n in rows["n"]], label=name,
        )  # fmt: skip
        keys.append(Line2D([], [], color=colour, marker=marker, markersize=5))
    names = [style.shorten(name) for name in shown]
    if (table["n"] == 0).any():
        keys.append(Line2D([], [], color="black", marker="o", mfc="white", markersize=5, ls=""))
        names.append("No sample")
    if len(shown) > 1:
        for row in range(0, len(areas), 2):
            ax.axhspan(row - 0.5, row + 0.5, color=style.GREY, alpha=0.08, linewidth=0)
    style.name_rows(ax, areas)
    style.grid(ax, "x")
    columns = int(np.clip(64 // (max(map(len, names)) + 5), 2, 5))
    style.legend(ax, columns, handles=keys, labels=names, title=style.shorten(part.variable))


def _ranked_blocks(ax: Axes, shown: list[str], table: pd.DataFrame, areas: int) -> None:
    """The subgroups side by side, each with its areas by rank."""
    blocks, step = [], 1.12 * areas
    for place, name in enumerate(shown):
        rows = table[table["subgroup"] == name].sort_values("estimate", ascending=False)
        x = place * step + (np.arange(len(rows)) + 0.5) * areas / max(len(rows), 1)
        blocks.append(rows.set_axis(x).reindex([*x, place * step + areas]))  # a break in the line
    ranked_intervals(ax, pd.concat(blocks))
    names = [style.shorten(name) for name in shown]
    slanted = max(map(len, names)) * len(names) > 70
    ax.set_xticks(
        step * np.arange(len(names)) + areas / 2, names, fontsize="small", **style.LITERAL,
        rotation=40 * slanted, ha="right" if slanted else "center", rotation_mode="anchor",
    )  # fmt: skip
    ax.tick_params(axis="x", length=0)
    if (table["n"] == 0).any():
        style.legend(ax)
