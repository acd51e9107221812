"""A map of the estimates, on boundaries that the user supplies."""

import os
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Patch

from irtsae.data.boundaries import read_boundaries
from irtsae.data.files.frames import Frame, is_frame
from irtsae.data.files.labels import match_labels, sort_labels
from irtsae.data.files.tables import read_table
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.inference.estimates.areas import area_estimates
from irtsae.inference.fit import Fit
from irtsae.report import style
from irtsae.report.inputs import Only, chosen, require_fit

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries


class _Fill(TypedDict):
    facecolor: str
    edgecolor: str
    hatch: str


_TITLES = {"se": "Standard error", "n": "Students sampled", "estimate": "Estimate"}
_BLANK: _Fill = {"facecolor": "#eeeeee", "edgecolor": "#aaaaaa", "hatch": "////"}


def area_map(
    fit: Fit | Frame,
    boundaries: "str | os.PathLike[str] | GeoDataFrame",
    *,
    area: str | None = None,
    value: str = "estimate",
    only: Only = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour each area on a map. Needs geopandas, which the extra ``maps`` installs.

    An area with no boundary is an error. A boundary with no estimate is hatched, with a warning.

    Parameters
    ----------
    fit
        A fit, or a table with one row per ``area``, such as ``fit.exceedance(500)``.
    boundaries : path or geopandas.GeoDataFrame
        Polygons or points, in a file that geopandas reads. An area may have several rows.
    area
        The column of `boundaries` that holds the area codes; by default named as in the data.
    value
        The column of ``fit.areas()``, or of the table, to colour by.
    only
        The areas to show; by default all.
    """
    shapes, table = read_boundaries(boundaries, "Maps")
    values = _values(fit, value, only)
    if area is None:
        area = (fit.model.data.area if isinstance(fit, Fit) else None) or "area"
    codes, source = table.labels(area), table.name
    match_labels(
        list(values.index), sort_labels(codes), what="area", source="the fit", target=source
    )
    if only is not None:
        kept = np.isin(codes, values.index)
        shapes, codes = shapes[kept], codes[kept]
    numbers = values.reindex(codes).to_numpy()
    if len(blank := sort_labels(codes[np.isnan(numbers)])):
        warn(
            f"No {value} for {len(blank):,} of the areas in {source}, which are hatched: "
            f"{listing(blank)}. To estimate areas without a sample, list them in the areas table."
        )
    return _draw(style.axes(ax, 5.2), shapes, numbers, _TITLES.get(value, value))


def _values(fit: Fit | Frame, value: str, only: Only) -> pd.Series:
    if not is_frame(fit):
        require_fit(fit)
    source = area_estimates(fit.model.specification, fit.draws) if isinstance(fit, Fit) else fit
    table = read_table(source, role="the estimates")
    labels, numbers = table.labels("area", unique=True), table.numbers(value, allow_missing=True)
    values = chosen(pd.DataFrame({"area": labels, "value": numbers}), only)
    if values["value"].isna().all():
        raise IrtsaeError(f"Column {value!r} is empty for these areas. Map another one.")
    return values.set_index("area")["value"]


def _draw(ax: Axes, shapes: "GeoSeries", numbers: np.ndarray, title: str) -> Axes:
    known = ~np.isnan(numbers)
    scale = ScalarMappable(Normalize(numbers[known].min(), numbers[known].max()), "viridis")
    bar = ax.figure.colorbar(scale, ax=ax, shrink=0.7)  # first, as it widens an empty range
    bar.set_label(style.shorten(title), **style.LITERAL)
    outline = min(8 / len(shapes) ** 0.5, 0.6) if len(shapes) <= 1000 else 0
    if not known.all():
        shapes[~known].plot(ax=ax, linewidth=outline, **_BLANK)
        style.legend(ax, handles=[Patch(label="No estimate", **_BLANK)])
    colours = scale.to_rgba(numbers[known])
    edges = "white" if outline else "face"
    shapes[known].plot(ax=ax, color=colours, edgecolor=edges, linewidth=outline or 0.2)
    ax.set_axis_off()
    return ax
