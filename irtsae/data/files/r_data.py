"""R's data files: the tables in them, and the classes whose stored numbers are not their values.

The rdata package parses the file. It would leave a date as a count of days and an integer64 as a
meaningless double, and drop the value labels and tagged missing values that R's haven package
brings from SPSS, Stata and SAS. Those classes get their constructors here.
"""

import warnings
import zoneinfo
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from irtsae import limits
from irtsae.data.files.codebook import Missing
from irtsae.data.files.labels import as_label
from irtsae.data.files.reading import Reading


class _Frame(NamedTuple):
    columns: list[tuple[str, Any]]  # with their names, which may repeat


class _Labelled(NamedTuple):
    values: np.ndarray
    attributes: Mapping[str, Any]  # haven's: labels, label, na_values and na_range


def read_r(path: Path, reading: Reading) -> None:
    """Read a data frame or a matrix with column names, at any depth in a file's lists."""
    # The bytes and the vectors parsed from them are held at once.
    limits.require_memory(2 * path.stat().st_size, f"reading {reading.name}", "Save a part of it.")
    tables = {
        name or Path(reading.name).stem: _columns(table)
        for name, table in _tables(_parse(path, reading.encoding))
    }
    headers = {name: [heading for heading, _ in columns] for name, columns in tables.items()}
    chosen = reading.pick(headers, "data frame")
    for position, name in reading.choose(headers[chosen]).items():
        vector = tables[chosen][position][1]
        values, attributes = vector if isinstance(vector, _Labelled) else _Labelled(vector, {})
        reading.check_rows(len(values))
        column, tags = _series(values)
        reading.add(name, column)

        codes, labels = attributes.get("labels"), {}
        if codes is not None and hasattr(codes, "dims"):  # the labels are the codes' names
            labels = dict(zip(_series(codes.values)[0], codes[codes.dims[0]].values, strict=True))
        missing: Missing = [*tags, *map(as_label, attributes.get("na_values", []))]
        if "na_range" in attributes:
            missing.append([float(end) for end in attributes["na_range"]])
        reading.codebook.add(name, labels, missing, "".join(map(str, attributes.get("label", []))))


def _parse(path: Path, encoding: str | None) -> Any:
    import rdata

    classes: dict = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, attrs: _Frame([(n, columns[n]) for n in attrs["names"]]),
        "haven_labelled": _Labelled,
        # haven's class before version 2. Hmisc gives the same name to vectors with only a title.
        "labelled": lambda x, attrs: _Labelled(x, attrs) if "labels" in attrs else NotImplemented,
        "integer64": _integer64,
        "Date": lambda days, attrs: _instants(86_400 * _floats(days), {}).date,
        "POSIXct": _instants,
    }
    with warnings.catch_warnings():
        # rdata remarks on every R class that it leaves as a plain vector or data frame.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown (encoding|file type)")
        parsed = rdata.parser.parse_data(path.read_bytes())
        return rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _integer64(doubles: Any, attrs: Mapping[str, Any]) -> pd.arrays.IntegerArray:
    """bit64 keeps an integer in the bits of a double, and takes the lowest for NA."""
    integers = np.asarray(doubles).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _instants(seconds: Any, attrs: Mapping[str, Any]) -> pd.DatetimeIndex:
    """Clock times in the vector's time zone, or in UTC if it names none that is known.

    R's min() and max() of no dates are infinite, which counts as missing.
    """
    zone, seconds = str(attrs.get("tzone", [""])[0]), _floats(seconds)
    instants = pd.to_datetime(np.where(np.isinf(seconds), np.nan, seconds), unit="s", utc=True)
    known = zone in zoneinfo.available_timezones()
    return instants.tz_convert(zone if known else "UTC").tz_localize(None)


def _tables(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Each table within an R object, named as in R: "study$students"."""
    if isinstance(value, _Frame) or _column_names(value) is not None:
        yield name, value
    elif isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _tables(part, f"{name}${key}".removeprefix("$"))


def _column_names(value: Any) -> np.ndarray | None:
    """Those of a matrix that has them."""
    named = len(getattr(value, "dims", ())) == 2 and value.dims[1] in value.coords
    return value[value.dims[1]].values if named else None


def _columns(value: Any, name: str = "") -> list[tuple[str, Any]]:
    """The vectors of a table. A column that is a table itself gives "resp.Q1", "resp.Q2", ..."""
    if isinstance(value, _Frame):
        parts = value.columns
    elif getattr(value, "ndim", 1) == 2:
        headings = _column_names(value)
        vectors = (value if isinstance(value, np.ndarray) else value.values).T
        if name and len(vectors) == 1:  # as scale() leaves a covariate
            return [(name, vectors[0])]
        numbers = range(1, len(vectors) + 1)
        parts = list(zip(map(str, numbers if headings is None else headings), vectors, strict=True))
    else:  # a record of fields, such as POSIXlt, is not one column
        return [] if isinstance(value, dict) else [(name, value)]
    prefix = f"{name}." if name else ""
    return [column for heading, part in parts for column in _columns(part, prefix + heading)]


def _series(values: Any) -> tuple[pd.Series, list[str]]:
    """A vector with its tagged missing values as letters, as Stata's .a is read; and those letters.

    haven keeps the letter in the fifth lowest byte of an NA.
    """
    column = pd.Series(_floats(values) if np.ma.isMaskedArray(values) else values)
    if column.dtype != np.float64:
        return column, []
    tags = (column.to_numpy().view(np.uint64) >> 32).astype(np.uint8)
    tagged = column.isna().to_numpy() & (tags > 0)
    if not tagged.any():
        return column, []
    letters = tags[tagged].view("S1").astype(str)
    column = column.astype(object)
    column[tagged] = letters
    return column, np.unique(letters).tolist()
