"""Areas' boundaries, through geopandas: which polygons are whose, and which touch.

Maps and neighbours both start from `read_boundaries`. An area may have several rows, as for its
islands. But a national file may also hold another area of the same name, a *namesake*, whose
polygon would lend the user's area neighbours that it does not have.

geopandas belongs to the extra `maps`, and is imported only when boundaries are read.
"""

import gzip
import importlib
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from irtsae.data.files.labels import as_label, fold
from irtsae.data.files.names import find
from irtsae.data.files.tables import Table
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.errors import IrtsaeError, listing

if TYPE_CHECKING:
    from geopandas import GeoSeries

_SUFFIXES = (".geojson", ".json", ".topojson", ".gpkg", ".shp", ".fgb", ".gml", ".kml")
_FORMATS = "GeoPackage, GeoJSON, GeoParquet or shapefile"


class Areas(NamedTuple):
    """The areas that a map or a list of neighbours must match.

    They are the `labels` in `column` of the table called `source`. The `table` itself can tell
    namesakes apart. `in_given_order` says that the user listed the areas in the order of `labels`.
    """

    labels: Sequence[str]
    column: str
    source: str
    table: Table | None = None
    in_given_order: bool = True


def maps_package(name: str, job: str) -> ModuleType:
    """Import a package of the extra `maps`."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise IrtsaeError(
            f"{job} need {name}. Install it with `pip install {name}`, "
            "or install irtsae with its extra `maps`."
        ) from error


def are_boundaries(source: object) -> bool:
    """Whether a frame or a file holds geometries, and not just a table."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "active_geometry_name")
    file = Path(source).expanduser()
    if file.suffix.lower() == ".parquet":
        from pyarrow import ArrowException, parquet

        try:
            return b"geo" in (parquet.read_schema(file).metadata or {})
        except (ArrowException, OSError):  # the reader of tables will say what is wrong
            return False
    if file.suffix.lower() == ".zip" and zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            return any(name.lower().endswith(_SUFFIXES) for name in archive.namelist())
    return file.name.lower().removesuffix(".gz").endswith(_SUFFIXES)


def read_boundaries(
    boundaries: object, areas: Areas, job: str, column: str | None = None
) -> tuple["GeoSeries", np.ndarray, str]:
    """The geometries, the label of each one's area, and their source's name.

    The rows of a namesake are left out or, if that is unclear, refused. `job` names what needs the
    boundaries, should geopandas be missing.
    """
    shapes, table = _geometries(boundaries, maps_package("geopandas", job))
    codes = table.labels(column or _code_column(table, areas))
    ours = ~_known_namesakes(table, codes, areas)
    shapes, codes = shapes[ours].reset_index(drop=True), codes[ours]
    if namesakes := _likely_namesakes(shapes, codes, table.frame[ours], areas.labels):
        raise IrtsaeError(
            f"In {table.name}, the polygons of {listing(namesakes)} lie in separate places, and "
            "may be different areas of one name. Remove the rows that are not yours, or use codes "
            "that are unique. If they are one area, join its rows, as geopandas' dissolve does."
        )
    return shapes, codes, table.name


def _geometries(source: object, geopandas: ModuleType) -> tuple["GeoSeries", Table]:
    """The geometries that are not empty, and the other columns of their rows."""
    name = "the boundaries"
    if isinstance(source, str | os.PathLike):
        file = Path(source).expanduser()
        name = file.name
        if not file.exists():
            raise IrtsaeError(f"There is no file {file}. Give the path of your boundaries.")
        read = geopandas.read_parquet if file.suffix.lower() == ".parquet" else geopandas.read_file
        try:
            source = read(
                gzip.decompress(file.read_bytes()) if file.suffix.lower() == ".gz" else file
            )
        except (RuntimeError, ValueError, OSError, EOFError) as error:
            raise IrtsaeError(
                f"Cannot read boundaries from {file}: {error} Give a {_FORMATS}."
            ) from error
    if not isinstance(source, geopandas.GeoDataFrame) or source.active_geometry_name is None:
        raise IrtsaeError(
            f"There is no geometry in {name}. Give a GeoDataFrame, or the path of a {_FORMATS}."
        )
    # `dissolve` leaves the codes in the index.
    rows = source.reset_index(drop=source.index.name is None or source.index.name in source)
    rows = rows[~(rows.geometry.isna() | rows.geometry.is_empty)].reset_index(drop=True)
    return rows.geometry, Table(name, pd.DataFrame(rows.drop(columns=rows.geometry.name)))


def _code_column(table: Table, areas: Areas) -> str:
    """The boundaries' column that is named like the areas', or else the one with their labels."""
    if find(areas.column, list(table.frame)):
        return areas.column
    holding = [
        name
        for name, column in table.frame.items()
        if pd.Index(areas.labels).isin(column.dropna().map(as_label)).mean() > 0.5
    ]
    if len(holding) != 1:
        raise IrtsaeError(
            f"{table.name} has no column {areas.column!r}, but {listing(table.frame.columns)}. "
            f"Give that name to the one that holds the areas' labels, such as {areas.labels[0]!r}."
        )
    return str(holding[0])


def _known_namesakes(table: Table, codes: np.ndarray, areas: Areas) -> np.ndarray:
    """The rows that lie in another region than the areas' table gives for their label.

    Any column of both tables serves that groups the areas, and is right for a row of each.
    """
    foreign = np.zeros(len(codes), bool)
    if areas.table is None or not find(areas.column, list(areas.table.frame)):
        return foreign
    listed = areas.table.frame.set_axis(areas.table.labels(areas.column))
    listed = listed[~listed.index.duplicated()].rename(columns=fold)
    for name, column in table.frame.items():
        region = listed.get(fold(str(name)))
        if region is not None and region.nunique() < region.count():
            expected = region.reindex(codes)
            stated = expected.notna().to_numpy() & column.notna().to_numpy()
            agrees = expected.map(as_label).to_numpy() == column.map(as_label).to_numpy()
            if set(codes[stated & ~agrees]) <= set(codes[stated & agrees]):
                foreign |= stated & ~agrees
    return foreign


def _likely_namesakes(
    shapes: "GeoSeries", codes: np.ndarray, attributes: pd.DataFrame, labels: Sequence[str]
) -> list[str]:
    """The labels whose rows lie in separate places, each with borders to lend.

    Islands have none. An exclave shares a neighbour with the rest, and has the same `attributes`.
    """
    repeated = set(codes[pd.Index(codes).duplicated()]) & set(labels)
    if not repeated:
        return []
    pairs = _touching(shapes)
    inner = codes[pairs[:, 0]] == codes[pairs[:, 1]]
    place = NeighbourGraph.of(len(codes), pairs[inner], np.ones(inner.sum())).piece_index
    row, other = pairs[~inner].T
    borders = pd.DataFrame(
        {"label": codes[row], "row": row, "place": place[row], "to": codes[other]}
    )
    namesakes = []
    for label, rows in borders[borders["label"].isin(repeated)].groupby("label"):
        bordered = pd.crosstab(rows["place"], rows["to"]).to_numpy()  # places by neighbours
        apart = connected_components(bordered @ bordered.T, directed=False)[0] > 1
        unlike = (attributes.iloc[rows["row"]].astype(str).nunique() > 1).any()
        if len(bordered) > 1 and (apart or unlike):
            namesakes.append(str(label))
    return namesakes


def touching_graph(shapes: "GeoSeries", codes: np.ndarray, labels: Sequence[str]) -> NeighbourGraph:
    """The graph among the areas `labels`, by their polygons. `codes` are the polygons' labels."""
    index = pd.Index(labels).get_indexer(codes)
    pairs = np.unique(index[index >= 0][_touching(shapes[index >= 0])], axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return NeighbourGraph.of(len(labels), pairs, np.ones(len(pairs)))


def _touching(shapes: "GeoSeries") -> np.ndarray:
    """Pairs of positions, both ways, of polygons that meet, overlap or have only a sliver between.

    A sliver is 0.05% of the smaller polygon's width, 5 m in 10 km, so the map's unit does not
    matter. It may be ten times as wide where it would cut the map, as between provinces that were
    drawn apart.
    """
    shapes = shapes.make_valid()
    close = _within(shapes, 5e-4)
    count, piece = connected_components(close, directed=False)
    near = np.column_stack((_within(shapes, 5e-3) if count > 1 else close).nonzero())
    return np.r_[np.column_stack(close.nonzero()), near[piece[near[:, 0]] != piece[near[:, 1]]]]


def _within(shapes: "GeoSeries", share: float) -> sparse.sparray:
    """Which polygons are no farther apart than this `share` of the root of the smaller's area."""
    reach = share * np.sqrt([shape.area for shape in shapes])
    near = shapes.sindex.query(shapes, predicate="dwithin", distance=reach)
    within = sparse.coo_array((np.ones(near.shape[1]), near), shape=(len(shapes),) * 2)
    return within.multiply(within.T)
