"""The blocks that the report is built of: tables as text, pictures, and the main chart.

They are plain values, which the templates escape.
"""

import base64
import io
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace as Section

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from irtsae.drawing import style
from irtsae.drawing.estimates import NothingToDrawError, level_names

MOST_ROWS = 10_000  # per table, and twice that in the main chart; browsers grow slow beyond
SCORES = ("estimate", "se", "lower", "upper")
# The columns of any table of estimates that the report shows, in order.
_SHOWN = (
    "among area region time from_time to_time subgroup subscale other reference n answered share "
    "estimate se lower upper imprecise reliability side probability effect effect_se"
)
_TALLEST = 7.5  # inches, which fit on a screen, and on a page with a heading and a caption
# Text stays text, so that the browser's fonts cover every script; the salt makes ids repeatable.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "irtsae", "font.size": 11}


@dataclass(frozen=True)
class Rows:
    """A table as text. `total` counts the rows that it was cut from."""

    columns: list[str]
    numeric: list[bool]
    cells: list[tuple[str, ...]]
    total: int


def rows(
    table: pd.DataFrame,
    decimals: Mapping[str, int] | None = None,
    limit: int = MOST_ROWS,
    formatted: int = 0,
) -> Rows:
    """Format a table. Columns not in `decimals` get three figures of their typical value.

    Its last `formatted` columns hold numbers that are text already.
    """
    head, decimals = table.head(limit), decimals or {}
    texts = [_texts(column, decimals.get(str(name))) for name, column in head.items()]
    numeric = [dtype.kind in "fiu" for dtype in head.dtypes]
    numeric[len(numeric) - formatted :] = [True] * formatted
    return Rows(list(map(str, head.columns)), numeric, list(zip(*texts, strict=True)), len(table))


def _texts(column: pd.Series, decimals: int | None) -> list[str]:
    if column.dtype.kind == "b":
        return ["yes" if value else "" for value in column.fillna(False)]
    if column.dtype.kind not in "fiu":
        return ["" if pd.isna(value) else str(value) for value in column]
    values = column.to_numpy(float, na_value=np.nan)
    if decimals is None:
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        whole = (sizes == sizes.round()).all()
        decimals = 0 if whole else min(places(float(np.median(sizes)), 3), 6)
    return ["–" if math.isnan(value) else f"{value:z,.{decimals}f}" for value in values]


def places(size: float, figures: int) -> int:
    """The decimal places that show a number of this size to so many significant figures."""
    return max(figures - 1 - math.floor(math.log10(size)), 0)


def estimate_rows(table: pd.DataFrame, digits: int, limit: int = MOST_ROWS) -> Rows:
    """Any table of estimates, whose scores get `digits` decimal places."""
    last = "suppressed" if "suppressed" in table else None  # the user's ids follow, by any names
    table = table.loc[:, :last].filter(_SHOWN.split())
    if "reliability" in table and table["reliability"].isna().all():
        table = table.drop(columns="reliability")
    decimals = dict.fromkeys([*SCORES, "effect", "effect_se"], digits)
    decimals |= dict.fromkeys(["share", "reliability", "probability"], 2)
    return rows(table.rename(columns={"side": "against overall"}), decimals, limit)


def level_rows(table: pd.DataFrame, intervals: bool = False) -> Rows:
    """A table of shares as percentages, with a column for each level.

    Each has its standard error in brackets, or else its interval.
    """
    names = level_names(table)
    keys = table.loc[:, :"level"].columns.drop(["variable", "level", "n"], errors="ignore")
    form = "{0:.1f} ({2:.1f}–{3:.1f})" if intervals else "{0:.1f} ({1:.1f})"
    percents = 100 * table[list(SCORES)].to_numpy()
    cells = pd.Series(["–" if np.isnan(row[0]) else form.format(*row) for row in percents])
    level = table["level"].to_numpy()
    columns = {name: cells[level == k].to_numpy() for k, name in enumerate(names)}
    return rows(table.loc[level == 0, [*keys, "n"]].assign(**columns), formatted=len(names))


def area_chart(table: pd.DataFrame, overall: float | None, digits: int) -> Section:
    """The main chart, of a table of means that has each area's name and its ``label``.

    It is an HTML table with a bar in each row, so it can be searched and sorted. Its axis is a
    heading, which stays in view and returns on every printed page.
    """
    ends = np.r_[table["lower"], table["upper"], np.nan if overall is None else overall]
    margin = 0.06 * (np.nanmax(ends) - np.nanmin(ends)) or 10.0**-digits
    low, high = np.nanmin(ends) - margin, np.nanmax(ends) + margin

    def place(value: float) -> str:
        return f"{100 * (value - low) / (high - low):.1f}"

    ticks = np.array(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high))
    ticks = ticks[(ticks > low + 0.8 * margin) & (ticks < high - 0.8 * margin)]  # clear of the text
    table = table.assign(imprecise=table["imprecise"].fillna(False))
    figures = table.drop(columns=["area", "time"], errors="ignore")
    texts = estimate_rows(figures, digits, 2 * MOST_ROWS)
    areas = [
        Section(
            name=row.area,
            label="" if row.label == row.area or f"({row.label})" in row.area else row.label,
            kind=" ".join(["imprecise"] * bool(row.imprecise) + ["unsampled"] * (row.n == 0)),
            suppressed=row.suppressed,
            places=f"--l:{place(row.lower)}%;--e:{place(row.estimate)}%;--u:{place(row.upper)}%",
            cells=cells,
        )
        for row, cells in zip(table.itertuples(), texts.cells, strict=False)
    ]
    return Section(
        rows=texts,
        headings=[{"n": "students", "estimate": "mean"}.get(name, name) for name in texts.columns],
        areas=areas,
        ticks=[(place(tick), f"{tick:z,g}") for tick in ticks],
        overall=overall is not None and Section(at=place(overall), text=f"{overall:z,.{digits}f}"),
        any_imprecise=table["imprecise"].any(),
        any_unsampled=(table["n"] == 0).any(),
    )


def pictures(
    draw: Callable[..., object],
    height: float = style.HEIGHT,
    width: float = style.WIDTH,
    frame: tuple[float, float, float, float] | None = None,
) -> list[str]:
    """What ``draw(ax=)`` draws, as data URIs: without pyplot, and whatever the user's style is.

    There is none if every row is withheld. A plot of named rows sets its own height, and a tall
    one comes in parts, each with the axis. `frame` is the axes' left, bottom, width and height, as
    shares of the picture. Without it they are fitted to the labels, which doubles the time.
    """
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        # Matplotlib's font only measures the text; the browser draws it.
        warnings.filterwarnings(
            "ignore", "Glyph .* missing from font|Matplotlib currently does not"
        )
        figure = Figure(
            (width, height), layout=None if frame else "constrained", gid=style.RESIZABLE
        )
        ax = figure.add_axes(frame) if frame else figure.add_subplot()
        try:
            draw(ax=ax)
        except NothingToDrawError:
            return []
        rows_height = figure.get_figheight() - style.FRAME
        count, parts = math.ceil(rows_height / (_TALLEST - style.FRAME)), []
        figure.set_figheight(style.FRAME + rows_height / count)
        for part in np.array_split(ax.get_yticks(), count):
            if count > 1:
                ax.set_ylim(part[-1] + 0.5, part[0] - 0.5)
            parts.append(_data_uri(figure))
    return parts


def _data_uri(figure: Figure) -> str:
    image, blank = io.BytesIO(), dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(image, format="svg", dpi=200, metadata=blank)
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
