"""One plot for any table of estimates.

The table's keys choose the picture. `level` gives stacked bars of shares, `time` gives lines, and
any others give dots with intervals. Of the other keys one names the rows, such as the area, and
the rest tell the series apart by colour, such as the subgroup.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from irtsae.drawing import style
from irtsae.errors import IrtsaeError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIES = 24  # a legend of more is of no use
_MOST_INTERVALS = 180  # in named rows; more would make a figure taller than two pages
_MOST_TRENDS = 6  # lines with names and intervals
_MARKERS = "osD^vP<X>"  # one more than the colours, so that no pair of them repeats


class NothingToDrawError(IrtsaeError):
    """No row is left to draw. A report then goes without the picture."""


def plot_estimates(
    table: pd.DataFrame,
    keys: Sequence[str],
    *,
    label: str,
    reference_line: float | Mapping[str, float] | None = None,
    times: Mapping[str, float] | None = None,
    order: pd.Series | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a table of estimates, and return the axes.

    Parameters
    ----------
    table
        With ``estimate``, ``lower`` and ``upper``. Rows that are empty or ``suppressed`` are left
        out. Those whose ``n`` is 0 or that are ``imprecise`` are marked, and ``to_score`` names
        the levels, if the table has these columns.
    keys
        The columns that tell the rows apart, in order; none for a table of one row. A categorical
        column fixes the order and the colours of its series.
    label
        For the axis of the values.
    reference_line
        A value at which to draw a line, such as 0 for differences; or lines by their names.
    times
        Each time's place on the axis. By default they are evenly spaced, as they come.
    order
        For each value of the first key, a number by which the rows go down. By default it is the
        mean of their estimates.
    """
    if "suppressed" in table:
        table = table.assign(estimate=table["estimate"].mask(table["suppressed"]))
    require_estimates(table)
    ax = style.axes(ax)
    if "level" in keys:
        picture = _stacked_shares(ax, table, [key for key in keys if key != "level"])
    elif "time" in keys and _suits_trends(table, keys):
        picture = _trends(ax, table, [key for key in keys if key != "time"], times)
    else:
        picture = _intervals(ax, table, keys, order)
    (ax.set_xlabel if picture.across else ax.set_ylabel)(label, **style.LITERAL)
    lines = reference_line if isinstance(reference_line, Mapping) else {"": reference_line}
    for name, value in lines.items():
        if value is not None:
            draw = ax.axvline if picture.across else ax.axhline
            draw(value, color="black", linewidth=0.9, linestyle="--" if name else "-", label=name)
    style.legend(ax, picture.series, picture.title)
    return ax


def _suits_trends(table: pd.DataFrame, keys: Sequence[str]) -> bool:
    """Lines need two times. Many thin ones cannot tell two other keys apart, as named rows can."""
    times = table["time"].nunique()
    for_named_rows = _MOST_TRENDS * times < len(table) <= style.MOST_NAMED and len(keys) > 2
    return times > 1 and not for_named_rows


def require_estimates(table: pd.DataFrame) -> None:
    """Refuse to draw an empty picture."""
    if table["estimate"].isna().all():
        raise NothingToDrawError(
            "Every row of this plot is suppressed, as it rests on too few students. To see it "
            "yourself, give min_cell=1."
        )


def level_names(table: pd.DataFrame) -> list[str]:
    """The levels of a table of shares: their ranges of scores if it has them, or their numbers."""
    if "to_score" not in table:
        return [f"Level {level}" for level in np.unique(table["level"])]
    cuts = [f"{cut:g}" for cut in np.unique(table["to_score"])[:-1]]
    return [f"Below {cuts[0]}", *(f"{a}–{b}" for a, b in pairwise(cuts)), f"{cuts[-1]} or more"]


def _names(table: pd.DataFrame, keys: Sequence[str]) -> pd.Categorical:
    """One name for each row, from its values in `keys`."""
    if len(keys) == 1 and isinstance(table[keys[0]].dtype, pd.CategoricalDtype):
        return pd.Categorical(table[keys[0]])
    columns = [table[key].map("{:g}".format if key == "percent" else str) for key in keys]
    names = [", ".join(values) for values in zip(*columns, strict=True)] or ["All"] * len(table)
    return pd.Categorical(names, list(dict.fromkeys(names)))


def _marks(
    table: pd.DataFrame, keys: Sequence[str]
) -> tuple[pd.DataFrame, Sequence[str], Sequence[str]]:
    """What is drawn of each row, with the keys that name its `row` and those of its `series`."""
    counts = table[list(keys)].nunique()
    row_keys = [str(counts.idxmax())] if (counts > _MOST_SERIES).any() else keys[:1]
    series_keys = [key for key in keys if key not in row_keys]
    if len(table[series_keys].drop_duplicates()) > _MOST_SERIES and series_keys:
        row_keys, series_keys = keys, []
    marks = table[["estimate", "lower", "upper"]].assign(
        row=_names(table, row_keys),
        series=_names(table, series_keys),
        sampled=table.get("n", 1) != 0,
        imprecise=table["imprecise"].fillna(False) if "imprecise" in table else False,
    )
    return marks.reset_index(drop=True), row_keys, series_keys


def _look(k: int) -> tuple[str, str]:
    """The colour and the marker of series `k`."""
    return style.SERIES[k % len(style.SERIES)], _MARKERS[k % len(_MARKERS)]


class _Picture(NamedTuple):
    """Whether the values run `across` or up, and any `series` for the legend, with their title."""

    across: bool
    series: dict | None = None
    title: str = ""


def _intervals(
    ax: "Axes", table: pd.DataFrame, keys: Sequence[str], order: pd.Series | None
) -> _Picture:
    """Dots with intervals, from the highest: in named rows, or by rank if they are many."""
    marks, row_keys, series_keys = _marks(table, keys)
    marks = marks[marks.groupby("row")["estimate"].transform("count") > 0]
    values = marks.groupby("row")["estimate"].mean()
    if order is not None and row_keys == keys[:1]:
        values = order.reindex(values.index)
    title = ", ".join(series_keys)
    named = len(values) <= style.MOST_NAMED and len(marks) <= _MOST_INTERVALS
    if named:
        rows = values.sort_values(ascending=False, kind="stable").index
        marks, entries = _named_rows(ax, marks, rows)
        _name_the_keys(ax, row_keys)
    else:
        marks, entries = _ranked_blocks(ax, marks, bool(series_keys)), {}
        ranked = f"{len(values):,} estimates by {' and '.join(row_keys)}, from the highest"
        ax.set_xlabel(f"{ranked} for each {title}" if title else ranked, **style.LITERAL)
    # The imprecise estimates are marked along the edge, where the marks hide nothing.
    places = marks["place"][marks["imprecise"].astype(bool) & marks["estimate"].notna()]
    edge = np.full(len(places), 0.015)
    look: dict[str, Any] = {"color": "black", "markersize": 5, "label": "Imprecise"}
    if len(places) and named:
        ax.plot(edge, places, "x", transform=ax.get_yaxis_transform(), **look)
    elif len(places):
        ax.plot(places, edge, "|", transform=ax.get_xaxis_transform(), rasterized=True, **look)
    return _Picture(named, entries, title) if named and series_keys else _Picture(named)


def _name_the_keys(ax: "Axes", keys: Sequence[str]) -> None:
    """Rows called 0 and 1 need their key's name. Areas speak for themselves."""
    if list(keys) != ["area"]:
        ax.set_ylabel(", ".join(keys), **style.LITERAL)


def _named_rows(ax: "Axes", marks: pd.DataFrame, rows: pd.Index) -> tuple[pd.DataFrame, dict]:
    """A row for each of `rows`, in which its series lie one below another.

    Returns the marks with their `place` on the axis of rows, and the legend's entries.
    """
    slot = marks.sort_values("series", kind="stable").groupby("row").cumcount()
    slots = slot.max() + 1
    marks = marks.assign(place=rows.get_indexer(marks["row"]))
    marks["place"] += (slot - (slots - 1) / 2) / (slots + 1)
    entries = {}
    for name, series in marks.groupby("series"):
        colour, marker = _look(marks["series"].cat.categories.get_loc(name))
        known = series.dropna(subset="estimate")
        ax.hlines(known["place"], known["lower"], known["upper"], color=colour, linewidth=1.3)
        ax.scatter(
            known["estimate"],
            known["place"],
            marker=marker,
            edgecolors=colour,
            facecolors=np.where(known["sampled"], colour, "white"),
            gid=str(name),
            **style.dots(len(marks)),
        )
        entries[str(name)] = ax.plot([], [], color=colour, marker=marker, markersize=5)[0]
    if not marks.dropna(subset="estimate")["sampled"].all():
        ax.plot([], [], "o", color="black", mfc="white", markersize=5, label="No sample")
    for row in range(0, len(rows), 2) if slots > 1 else ():
        ax.axhspan(row - 0.5, row + 0.5, color=style.GREY, alpha=0.08, linewidth=0)
    style.name_rows(ax, rows, slots)
    style.grid(ax, "x" if slots > 1 else "both")
    return marks, entries


def _ranked_blocks(ax: "Axes", marks: pd.DataFrame, several: bool) -> pd.DataFrame:
    """The series side by side, each with its upright intervals in order of rank.

    Returns the marks with their `place` on the axis of ranks.
    """
    marks = marks.dropna(subset="estimate").sort_values("estimate", ascending=False, kind="stable")
    blocks = marks.groupby("series")
    sizes = blocks.size()
    starts = (sizes + 0.12 * sizes.mean()).cumsum().shift(fill_value=0)
    marks["place"] = starts.to_numpy()[blocks.ngroup()] + blocks.cumcount() + 1
    # The wide intervals of units without a sample go behind, so that both kinds show.
    for sampled, rows in marks.groupby("sampled"):
        colour = style.SKY if sampled else style.ORANGE
        lines = ax.vlines(rows["place"], rows["lower"], rows["upper"], color=colour)
        lines.set(linewidth=max(200 / len(marks), 0.2), rasterized=len(marks) > style.MOST_VECTORS)
        if not marks["sampled"].all():
            ax.plot([], [], color=colour, linewidth=3, label="Sampled" if sampled else "No sample")
    for name, rows in marks.groupby("series"):
        ax.plot(rows["place"], rows["estimate"], color="#003a5c", linewidth=1.6, gid=str(name))
    if several:
        names = [style.shorten(name) for name in sizes.index]
        ax.set_xticks(starts + (sizes + 1) / 2, names, fontsize="small", **style.LITERAL)
        slanted = max(map(len, names)) * len(names) > 70
        ax.tick_params(axis="x", length=0, labelrotation=40 * slanted)
    ax.margins(x=0.01)
    style.grid(ax, "y")
    return marks


def _stacked_shares(ax: "Axes", table: pd.DataFrame, keys: Sequence[str]) -> _Picture:
    """A bar of shares for each unit, from the highest mean level.

    Where the bars are named, those with the same first key stay together, in the table's order.
    """
    from matplotlib import colormaps
    from matplotlib.ticker import PercentFormatter

    cells = table[["level", "estimate"]].assign(
        row=_names(table, keys), group=_names(table, [key for key in keys[:1] if key != "time"])
    )
    shares = cells.pivot_table("estimate", ["group", "row"], "level")
    mean_level = shares @ np.arange(shares.shape[1])
    if len(shares) <= style.MOST_NAMED:
        mean_level = mean_level.groupby("group").transform("mean")
    shares = shares.iloc[np.argsort(-mean_level.to_numpy(), kind="stable")].droplevel("group")
    colours = colormaps["cividis_r"](np.linspace(0.05, 0.95, shares.shape[1]))
    named = style.stack(ax, shares.set_axis(level_names(table), axis=1), list(colours))
    if named:
        ax.set_xlim(0, 1)
        _name_the_keys(ax, keys)
    else:
        ax.set_ylim(0, 1)
        ranked = f"{len(shares):,} bars by {' and '.join(keys)}, from the highest mean level"
        ax.set_xlabel(ranked, **style.LITERAL)
    (ax.xaxis if named else ax.yaxis).set_major_formatter(PercentFormatter(1))
    return _Picture(named)


def _trends(
    ax: "Axes", table: pd.DataFrame, keys: Sequence[str], times: Mapping[str, float] | None
) -> _Picture:
    """A line over time for each unit, broken where it has no estimate.

    A few lines have names and intervals. Many are thin, and coloured by their series.
    """
    from matplotlib.collections import LineCollection

    times = times or {time: k for k, time in enumerate(table["time"].unique())}
    x = np.array(list(times.values()), float)
    marks, _, series_keys = _marks(table, keys)
    marks = marks.assign(line=_names(table, keys), time=table["time"].to_numpy())
    marks = marks.dropna(subset="estimate")
    count, entries = marks["line"].nunique(), {}
    if count <= _MOST_TRENDS:
        for k, (name, rows) in enumerate(marks.groupby("line")):
            rows, colour = rows.set_index("time").reindex(list(times)), _look(k)[0]
            at = x + 0.02 * np.ptp(x) * (k - (count - 1) / 2)  # so that no interval hides another
            entries[str(name)] = ax.plot(at, rows["estimate"], color=colour, linewidth=1.4)[0]
            ax.vlines(at, rows["lower"], rows["upper"], color=colour, linewidth=1.4)
            faces = np.where(rows["sampled"], colour, "white")
            ax.scatter(at, rows["estimate"], c=faces, edgecolors=colour, **style.dots(1))
    else:
        strength = float(np.clip(4 / count**0.5, 0.08, 0.7))
        for k, (name, rows) in enumerate(marks.groupby("series")):
            lines = rows.pivot_table("estimate", "line", "time").reindex(columns=list(times))
            look: dict[str, Any] = {"color": _look(k)[0], "linewidth": 0.8}
            paths = np.stack(np.broadcast_arrays(x, lines), axis=-1)
            many = ax.add_collection(LineCollection(list(paths), alpha=strength, **look))
            many.set_rasterized(count > style.MOST_VECTORS)
            entries[str(name) if series_keys else f"Each of {count:,}"] = ax.plot([], **look)[0]
        ax.autoscale_view()
        keys = series_keys
    names = [style.shorten(time) for time in times]
    ax.set_xticks(x, names, rotation=90 * (len(x) > 10), **style.LITERAL)
    style.grid(ax, "y")
    title = ", ".join(key for key in keys if key != "area")
    return _Picture(False, None if list(entries) == ["All"] else entries, title)
