"""Areas' boundaries, through geopandas."""

import gzip
import importlib
import io
import os
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtsae.data.files.tables import Table
from irtsae.errors import IrtsaeError

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

_SUFFIXES = {".geojson", ".json", ".topojson", ".gpkg", ".shp", ".fgb", ".gml", ".kml"}
_FORMATS = "GeoPackage, GeoJSON, GeoParquet or shapefile"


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
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    if suffix == ".parquet" and file.is_file():
        import pyarrow as pa
        from pyarrow import parquet

        try:
            return b"geo" in (parquet.read_schema(file).metadata or {})
        except pa.ArrowException:  # the reader of tables will say what is wrong
            return False
    if suffix == ".zip" and file.is_file():
        import zipfile

        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                return any(Path(name).suffix.lower() in _SUFFIXES for name in archive.namelist())
    return suffix in _SUFFIXES


def read_boundaries(boundaries: object, job: str) -> tuple["GeoSeries", Table]:
    """The geometries that are not empty, and the other columns of their rows."""
    geopandas = maps_package("geopandas", job)
    if isinstance(boundaries, str | os.PathLike):
        file = Path(boundaries).expanduser()
        shapes, source = _from_file(geopandas, file), file.name
    else:
        shapes, source = boundaries, "the boundaries"
    if not isinstance(shapes, geopandas.GeoDataFrame) or shapes.active_geometry_name is None:
        raise IrtsaeError(
            f"There is no geometry in {source}. Give a GeoDataFrame, or the path of a {_FORMATS}."
        )
    named_index = shapes.index.name is not None and shapes.index.name not in shapes
    shapes = shapes.reset_index(drop=not named_index)  # `dissolve` leaves codes in the index
    drawn = np.flatnonzero(~(shapes.geometry.isna() | shapes.geometry.is_empty))
    shapes = shapes.iloc[drawn].reset_index(drop=True)
    return shapes.geometry, Table(source, pd.DataFrame(shapes.drop(columns=shapes.geometry.name)))


def _from_file(geopandas: ModuleType, file: Path) -> "GeoDataFrame":
    if not file.exists():
        raise IrtsaeError(f"There is no file {file}. Give the path of your boundaries.")
    suffix = file.suffix.lower()
    try:
        if suffix == ".parquet":
            return geopandas.read_parquet(file)
        packed = suffix == ".gz"
        return geopandas.read_file(
            io.BytesIO(gzip.decompress(file.read_bytes())) if packed else file
        )
    except (RuntimeError, ValueError, OSError, EOFError) as error:
        raise IrtsaeError(
            f"Cannot read boundaries from {file}: {error} Give a {_FORMATS}."
        ) from error
