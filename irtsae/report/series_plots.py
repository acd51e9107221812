"""Several intervals for each area, such as those of its subgroups or its subscales."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from irtsae.report import style
from irtsae.report.area_plots import ranked_intervals

_MOST_INTERVALS = 180  # in named rows; more would make a figure taller than two pages
_MARKERS = "osD^vP<X>"  # one more than the colours, so that no pair of them repeats


class Series(NamedTuple):
    """The `labels` in a table's `column`. Those past the first `n_named` are drawn grey."""

    column: str
    title: str
    labels: list[str]
    n_named: int


def named(table: pd.DataFrame, series: Series) -> bool:
    areas = table["area"].nunique()
    return areas <= style.MOST_NAMED and areas * table[series.column].nunique() <= _MOST_INTERVALS


def height(table: pd.DataFrame, series: Series) -> float:
    """Of the figure for the table."""
    if not named(table, series):
        return style.HEIGHT + 0.4
    areas, each = table["area"].nunique(), table[series.column].nunique()
    return max(1.6 + 0.2 * (each // 4) + areas * (0.1 + 0.085 * each), 2.6)


def zero_line(ax: Axes, table: pd.DataFrame, series: Series) -> Axes:
    (ax.axvline if named(table, series) else ax.axhline)(0, color="black", linewidth=0.9)
    return ax


def draw_series(
    series: Series, table: pd.DataFrame, order: pd.Series, label: str, ax: Axes | None
) -> Axes:
    """Named areas go down by their value in `order`. `label` is that of the scores' axis."""
    ax, present = style.axes(ax, height(table, series)), set(table[series.column])
    shown = [name for name in series.labels if name in present]
    known = table.dropna(subset="estimate")
    if named(table, series):
        _named_rows(ax, series, shown, known, order.sort_values(ascending=False).index)
        ax.set_xlabel(label, **style.LITERAL)
    else:
        _ranked_blocks(ax, series, shown, known, len(order))
        across = f"{len(order):,} areas, from the highest estimate in each {series.column}"
        ax.set_xlabel(f"{style.shorten(series.title)}\n{across}", **style.LITERAL)
        ax.set_ylabel(label, **style.LITERAL)
    return ax


def _named_rows(
    ax: Axes, series: Series, shown: list[str], table: pd.DataFrame, areas: pd.Index
) -> None:
    """A row for each area, in which the series lie one below another."""
    keys = []
    for place, name in enumerate(shown):
        rows, k = table[table[series.column] == name], series.labels.index(name)
        colour = style.SERIES[k % len(style.SERIES)] if k < series.n_named else style.GREY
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
    style.legend(ax, columns, handles=keys, labels=names, title=style.shorten(series.title))


def _ranked_blocks(
    ax: Axes, series: Series, shown: list[str], table: pd.DataFrame, areas: int
) -> None:
    """The series side by side, each with its areas by rank."""
    blocks, step = [], 1.12 * areas
    for place, name in enumerate(shown):
        rows = table[table[series.column] == name].sort_values("estimate", ascending=False)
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
