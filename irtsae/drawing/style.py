"""What all plots share: colours, axes, legends, and labels that stay text.

Plots of many units have two forms. Up to `MOST_NAMED` units get a named row each, with the values
running across. More are set side by side in order of rank, without names, and the values run up.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# From Okabe and Ito's palette for colour-blind readers, with a darker yellow.
BLUE, SKY, ORANGE, VERMILION, GREY = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#767676"
SERIES = (BLUE, VERMILION, "#009E73", ORANGE, "#CC79A7", SKY, "#000000", "#9A9100")
MOST_NAMED = 60  # rows; beyond this their names no longer fit on an axis
MOST_VECTORS = 500  # marks; more are drawn as pixels, so that a vector file stays small
WIDTH, HEIGHT = 6.8, 4.2  # inches
FRAME = 1.3  # inches of a figure's height that its axis and legend take
# For any text of the user's, in which a dollar sign must not start mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
# The id of a figure that irtsae made. Only such a figure is resized to fit its rows.
RESIZABLE = "irtsae"
_LONGEST_LABEL = 28


def axes(ax: "Axes | None", height: float = HEIGHT) -> "Axes":
    """`ax`, or the axes of a new pyplot figure, with a light frame."""
    if ax is None:
        import matplotlib.pyplot as plt  # only here, so that the report needs no backend

        ax = plt.subplots(figsize=(WIDTH, height), layout="constrained", gid=RESIZABLE)[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def grid(ax: "Axes", axis: Literal["both", "x", "y"] = "both") -> None:
    """A faint grid behind the data."""
    ax.grid(True, axis=axis, color=GREY, alpha=0.2, linewidth=0.6)


def shorten(label: object) -> str:
    """A label on one line, cut in the middle because codes tend to differ at their ends."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 10]}…{text[-9:]}"


def name_rows(ax: "Axes", labels: Iterable[object], marks: int = 1) -> None:
    """Name the rows 0, 1, ... from the top, and leave room in each for so many `marks`."""
    names = [shorten(label) for label in labels]
    ax.set_yticks(range(len(names)), names, fontsize="small", **LITERAL)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(names) - 0.4, -0.6)
    figure = ax.get_figure(root=True)
    if figure is not None and figure.get_gid() == RESIZABLE:
        legend_lines = 0.3 * (marks > 1) + 0.2 * (marks // 4)
        figure.set_figheight(max(FRAME + legend_lines + len(names) * (0.105 + 0.085 * marks), 2.2))


def dots(count: int) -> dict[str, Any]:
    """Scatter settings under which `count` points stay apart."""
    size = float(np.clip(1800 / max(count, 1) ** 0.75, 5, 26))
    edge = size**0.5 / 4.5
    return {"s": size, "linewidths": edge, "rasterized": count > MOST_VECTORS, "zorder": 3}


def stack(ax: "Axes", parts: pd.DataFrame, colours: Sequence[Any]) -> bool:
    """Stack the columns of `parts` in a bar for each row. Returns whether the rows are named."""
    count = len(parts)
    named = count <= MOST_NAMED
    start = np.zeros(count)
    for (name, column), colour in zip(parts.items(), colours, strict=True):
        values, look = column.to_numpy(), {"color": colour, "label": name}
        if named:
            ax.barh(range(count), values, left=start, edgecolor="white", linewidth=0.5, **look)
        else:
            look |= {"linewidth": 0, "rasterized": count > MOST_VECTORS}
            ax.stairs(start + values, np.arange(count + 1) + 0.5, baseline=start, fill=True, **look)
        start = start + values
    if named:
        name_rows(ax, parts.index)
    else:
        ax.set_xlim(0.5, count + 0.5)
    return named


def legend(ax: "Axes", entries: "Mapping[str, Artist] | None" = None, title: str = "") -> None:
    """A legend above the axes, where it hides no data: of `entries`, then of all that is labelled.

    The user's own labels must come as `entries`, since matplotlib skips any that starts with "_".
    """
    handles, labels = ax.get_legend_handles_labels()
    every = {**(entries or {}), **dict(zip(labels, handles, strict=True))}
    if not every:
        return
    names = [shorten(name) for name in every]
    box = ax.legend(
        every.values(),
        names,
        title=shorten(title),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=int(np.clip(90 // (max(map(len, names)) + 5), 2, 5)),
        frameon=False,
        fontsize="small",
        handlelength=1.2,
        handletextpad=0.5,
        columnspacing=1.2,
    )
    for text in (box.get_title(), *box.get_texts()):
        text.set(fontsize="small", **LITERAL)
    for handle in box.legend_handles:  # dots are small and faint where there are many
        if handle is not None and hasattr(handle, "set_sizes"):
            handle.set(sizes=[26], linewidth=1.1, alpha=1, rasterized=False)
