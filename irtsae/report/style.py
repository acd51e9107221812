"""What the plots share: colours, axes, and labels that stay text."""

from collections.abc import Iterable
from typing import Any, Literal, TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter


class TextSettings(TypedDict):
    parse_math: bool
    usetex: bool


class DotSettings(TypedDict):
    s: float
    linewidths: float
    rasterized: bool
    zorder: int


# From Okabe and Ito's palette for colour-blind readers. Series differ in marker as well.
BLUE, SKY, ORANGE, VERMILION, GREY = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#767676"
SERIES = (BLUE, VERMILION, "#009E73", ORANGE, "#CC79A7", SKY, "#000000", "#9A9100")  # yellow darker
MOST_NAMED = 60  # areas; beyond this their names no longer fit on an axis
WIDTH, HEIGHT = 6.8, 4.2  # inches
FRAME = 1.3  # inches of a figure's height that its axis and legend take
LITERAL: TextSettings = {"parse_math": False, "usetex": False}  # for any text of the user's
_LONGEST_LABEL = 28


def rows_height(n_areas: int) -> float:
    """The height of a figure that gives each area a row, if there are few enough to name."""
    return max(FRAME + 0.19 * n_areas, 2.2) if n_areas <= MOST_NAMED else HEIGHT


def axes(ax: Axes | None, height: float = HEIGHT) -> Axes:
    """`ax`, or the axes of a new pyplot figure, with a light frame."""
    if ax is None:
        import matplotlib.pyplot as plt  # only here, so that the report needs no backend

        ax = plt.subplots(figsize=(WIDTH, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def grid(ax: Axes, axis: Literal["both", "x", "y"] = "both") -> None:
    ax.grid(True, axis=axis, color=GREY, alpha=0.2, linewidth=0.6)


def shorten(label: object) -> str:
    """A label on one line, cut in the middle because codes tend to differ at their ends."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 10]}…{text[-9:]}"


def name_rows(ax: Axes, labels: Iterable[object]) -> None:
    """Name the rows 0, 1, ... from the top."""
    names = [shorten(label) for label in labels]
    ax.set_yticks(range(len(names)), names, fontsize="small", **LITERAL)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(names) - 0.4, -0.6)


def dots(count: int) -> DotSettings:
    """Scatter settings under which `count` points stay apart and a vector file stays small."""
    size = float(np.clip(1800 / max(count, 1) ** 0.75, 5, 26))
    return {"s": size, "linewidths": size**0.5 / 4.5, "rasterized": count > 500, "zorder": 3}


def legend(ax: Axes, columns: int = 4, **options: Any) -> None:
    """A legend above the axes, where it hides no data."""
    box = ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False,
        fontsize="small", handlelength=1.2, handletextpad=0.5, columnspacing=1.2, **options,
    )  # fmt: skip
    for text in (box.get_title(), *box.get_texts()):
        text.set(fontsize="small", **LITERAL)
    for handle in box.legend_handles:
        if handle is not None and hasattr(handle, "set_sizes"):
            handle.set(sizes=[26], linewidth=1.1, alpha=1, rasterized=False)


def count_ticks(axis: Axis, low: float, high: float, *, zero: bool = False) -> None:
    """Whole numbers in plain digits on a logarithmic axis."""
    steps = (1,) if high > 1000 * max(low, 1) else (1, 2, 5)
    ticks = np.array(LogLocator(subs=steps).tick_values(1, max(high, 10)))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    if len(ticks) < 3:
        ticks = np.unique(np.linspace(low, high, 4).round())
    axis.set_ticks([0] * int(zero) + list(ticks))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axis.set_minor_locator(NullLocator())
