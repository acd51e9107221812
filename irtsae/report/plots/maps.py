"""Maps of the estimates, on boundaries that the user supplies. They need geopandas."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.patches import Patch

from irtsae.data.assessment import Assessment
from irtsae.data.files.formats import Frame, is_frame
from irtsae.data.files.labels import as_label, match_labels, sort_labels
from irtsae.data.files.tables import Table, read_table
from irtsae.data.geography.boundaries import Areas, read_boundaries
from irtsae.data.time.times import in_order
from irtsae.drawing import style
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.inference.fit import Fit
from irtsae.limits import MIN_CELL
from irtsae.report.tables import Only, Tables, of_areas

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

HEIGHT = 5.2  # inches
_TITLES = {"se": "Standard error", "n": "Students sampled", "estimate": "Estimate"}
_BLANK: dict[str, Any] = {"facecolor": "#eeeeee", "edgecolor": "#aaaaaa", "hatch": "////"}
_LEAST_DRAWN = 0.95  # the share of a report's areas that must have a boundary


class Map(NamedTuple):
    """Boundaries: their `shapes`, the label of each one's area, and their source in words."""

    shapes: "GeoSeries"
    codes: np.ndarray
    source: str

    @classmethod
    def of(cls, boundaries: object, data: Assessment) -> "Map":
        """The boundaries of the data's areas, for a report. It names any that have none."""
        if data.area is None:
            raise IrtsaeError("A map needs areas. Name their column with area= (--area).")
        areas = Areas(data.site_labels, data.area, data.areas.name, data.areas)
        drawn = cls(*read_boundaries(boundaries, areas, "Maps"))
        if np.isin(data.site_labels, drawn.codes).mean() < _LEAST_DRAWN:
            drawn.require(data.site_labels, data.areas.name)
        return drawn.of_areas(data.site_labels)

    def require(self, labels: Sequence[str], source: str) -> None:
        """Refuse areas that have no boundary."""
        codes = sort_labels(self.codes)
        match_labels(labels, codes, what="area", source=source, target=self.source)

    def of_areas(self, labels: Sequence[str]) -> "Map":
        """The part of the map that these areas cover."""
        wanted = np.isin(self.codes, labels)
        return self._replace(shapes=self.shapes[wanted], codes=self.codes[wanted])

    def draw(
        self, values: pd.Series, title: str, ax: Axes | None, around_zero: bool = False
    ) -> Axes:
        """Colour the areas by `values`, which are indexed by label. Empty ones are hatched."""
        ax, shapes = style.axes(ax, HEIGHT), self.shapes
        numbers = values.reindex(self.codes).to_numpy()
        known = ~np.isnan(numbers)
        scale = ScalarMappable(Normalize(numbers[known].min(), numbers[known].max()), "viridis")
        if around_zero:
            scale = ScalarMappable(CenteredNorm(0, np.abs(numbers[known]).max()), "RdBu")
        bar = ax.figure.colorbar(scale, ax=ax, shrink=0.7)  # first, as it widens an empty range
        bar.set_label(style.shorten(title), **style.LITERAL)
        outline = min(8 / len(shapes) ** 0.5, 0.6) if len(shapes) <= 1000 else 0
        if not known.all():
            shapes[~known].plot(ax=ax, linewidth=outline, **_BLANK)
            style.legend(ax, {"No estimate": Patch(**_BLANK)})
        colours, edges = scale.to_rgba(numbers[known]), "white" if outline else "face"
        shapes[known].plot(ax=ax, color=colours, edgecolor=edges, linewidth=outline or 0.2)
        for drawn in ax.collections:
            drawn.set_rasterized(shapes.count_coordinates().sum() > 20_000)
        ax.set_axis_off()
        return ax


def area_map(
    fit: Fit | Frame,
    boundaries: "str | os.PathLike[str] | GeoDataFrame",
    *,
    area: str | None = None,
    value: str = "estimate",
    time: object = None,
    only: Only = None,
    min_cell: int = MIN_CELL,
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
        The column of `boundaries` that holds the area codes; by default the one named as in the
        data, or else the one that holds their labels.
    value
        The column of ``fit.areas()``, or of the table, to colour by.
    time
        The time to show, if there are several; by default the last.
    only
        The areas to show; by default all.
    min_cell
        Areas that `Fit.areas` would mark ``suppressed``, or the table does, are left blank.
    """
    source = fit if is_frame(fit) else Tables(cast("Fit", fit), min_cell=min_cell)["areas"]
    every, title = read_table(source, role="the estimates"), _TITLES.get(value, value)
    data, table = fit.model.data if isinstance(fit, Fit) else None, every
    if time is not None or list(every.frame.columns[:2]) == ["area", "time"]:
        times = every.labels("time")
        if time is None:
            time = (data.times.labels if data and data.times else in_order(times))[-1]
        time = as_label(time)
        match_labels([time], sort_labels(times), what="time", source="the call", target=every.name)
        table = every.with_frame(every.frame[times == time].reset_index(drop=True))
        title += f" in {time}"
    rows = of_areas(_values(table, value, min_cell), only).set_index("area")
    if rows["value"].isna().all():
        raise IrtsaeError(
            f"Column {value!r} is empty or suppressed for these areas. Map another one."
        )
    labels = list(rows.index)
    column, known = (data.area or "area", data.areas) if data else ("area", every)
    drawn = Map(*read_boundaries(boundaries, Areas(labels, column, "the fit", known), "Maps", area))
    drawn.require(labels, "the fit")
    if only is not None:
        drawn = drawn.of_areas(labels)
    blank = sort_labels(set(drawn.codes) - set(rows.index[rows["value"].notna() | rows["hidden"]]))
    if len(blank):
        warn(
            f"No {value} for {len(blank):,} of the areas in {drawn.source}, which are hatched: "
            f"{listing(blank)}. To estimate areas without a sample, list them in the areas table."
        )
    return drawn.draw(rows["value"], title, ax)


def _values(table: Table, column: str, min_cell: int) -> pd.DataFrame:
    """Each ``area``, its ``value``, and whether that is ``hidden`` as the row is suppressed."""
    labels, numbers = table.labels("area", unique=True), table.numbers(column, allow_missing=True)
    hidden = np.zeros(len(labels), bool)
    if min_cell > 1 and "suppressed" in table.frame:  # which a file may hold as text
        hidden = table.frame["suppressed"].astype(str).str.lower().isin(["1", "true"]).to_numpy()
    values = np.where(hidden, np.nan, numbers)
    return pd.DataFrame({"area": labels, "value": values, "hidden": hidden})
