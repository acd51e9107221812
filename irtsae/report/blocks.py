"""The report's tables and pictures, as plain values that the template escapes."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irtsae.report import style

MOST_ROWS = 10_000  # per table; browsers grow slow beyond this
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
    table: pd.DataFrame, decimals: Mapping[str, int] | None = None, limit: int = MOST_ROWS
) -> Rows:
    """Format a table. Columns not in `decimals` get three figures of their typical value."""
    shown, decimals = table.head(limit), decimals or {}
    texts = [_texts(column, decimals.get(str(name))) for name, column in shown.items()]
    numeric = [dtype.kind in "fiu" for dtype in shown.dtypes]
    return Rows(list(map(str, shown.columns)), numeric, list(zip(*texts, strict=True)), len(table))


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


def pictures(draw: Callable[[Axes], object], height: float) -> list[str]:
    """A plot with a row for each area. A tall one comes in parts, each with the axis."""
    count = math.ceil((height - style.FRAME) / (_TALLEST - style.FRAME))
    if count <= 1:
        return [picture(draw, height)]

    def part(k: int, ax: Axes) -> None:
        draw(ax)
        total = round(ax.get_ylim()[0] + 0.4)
        first, last = (math.ceil(total * own / count) for own in (k, k + 1))
        ax.set_ylim(last - 0.5, first - 0.5)

    each = style.FRAME + (height - style.FRAME) / count
    return [picture(partial(part, k), each) for k in range(count)]


def picture(
    draw: Callable[[Axes], object], height: float, width: float = style.WIDTH,
    frame: tuple[float, float, float, float] | None = None,
) -> str:  # fmt: skip
    """A plot as a data URI, drawn without pyplot and whatever the user's own style is.

    `frame` is the axes' left, bottom, width and height, as shares of the picture. Without it they
    are fitted to the labels, which takes as long as the drawing.
    """
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        # Matplotlib's font only measures the text; the browser draws it.
        warnings.filterwarnings(
            "ignore", "Glyph .* missing from font|Matplotlib currently does not"
        )
        figure = Figure(figsize=(width, height), layout=None if frame else "constrained")
        draw(figure.add_axes(frame) if frame else figure.add_subplot())
        buffer = io.BytesIO()
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(buffer, format="svg", dpi=200, metadata=blank)
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
