"""Excel, Parquet, SPSS, Stata, SAS and R files, and the choice of reader for a path."""

import io
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from irtsae.data.codebook import Codebook
from irtsae.data.delimited import open_bytes, read_delimited, zip_member
from irtsae.data.labels import as_label, fold
from irtsae.data.limits import require_memory
from irtsae.data.raw import Raw, Request, find_header
from irtsae.errors import IrtsaeError, listing, warn

_BATCH_CELLS = 30_000_000
_COMPRESSED = {".gz", ".bz2", ".xz", ".zst", ".zip"}
_KINDS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), "excel"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".sav", ".zsav"), "sav"),
    **dict.fromkeys((".rda", ".rdata", ".rds"), "r"),
    ".dta": "dta",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ERROR_CELL = "#ERROR"  # #DIV/0! and the like, which must not pass for empty
_MAGIC = {b"PAR1": "parquet", b"$FL2": "sav", b"$FL3": "sav", b"<sta": "dta"}


def read_file(path: Path, request: Request) -> Raw:
    """Read a file with the library for its format."""
    try:
        if path.suffix.lower() in _COMPRESSED and (suffix := _inner_suffix(path)) in _KINDS:
            with tempfile.TemporaryDirectory() as folder, open_bytes(path) as packed:
                unpacked = Path(folder) / f"table{suffix}"
                with unpacked.open("wb") as copy:
                    shutil.copyfileobj(packed, copy)
                return _dispatch(unpacked, request)
        return _dispatch(path, request)
    except (IrtsaeError, Warning):
        raise
    except MemoryError as error:
        raise IrtsaeError(f"{request.name} does not fit in memory. Keep fewer columns.") from error
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise IrtsaeError(
            f"Cannot read {request.name}: {error}. Check that the file is complete, has no "
            "password, and has the suffix of its format."
        ) from error


def _inner_suffix(path: Path) -> str:
    if path.suffix.lower() != ".zip":
        return Path(path.stem).suffix.lower()
    with zipfile.ZipFile(path) as archive:
        return Path(zip_member(archive, path)).suffix.lower()


def _dispatch(path: Path, request: Request) -> Raw:
    with path.open("rb") as stream:
        magic = stream.read(4)
    kind = _MAGIC.get(magic) or _KINDS.get(path.suffix.lower())
    if magic == b"PK\x03\x04":
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if {"mimetype", "xl/workbook.bin"} & set(members):
            raise IrtsaeError(f"{request.name} is an .ods or .xlsb file. Save it as .xlsx or CSV.")
        kind = "excel" if "[Content_Types].xml" in members else kind
    elif kind == "excel" and magic != _OLD_EXCEL:
        kind = None  # many systems export tab-separated text as ".xls"
    if kind in ("sav", "dta", "sas7bdat", "xport"):
        return _read_labelled(path, request, kind)
    readers = {"excel": _read_excel, "parquet": _read_parquet, "r": _read_r}
    return readers.get(kind or "", read_delimited)(path, request)


def _pick(names: Sequence[str], request: Request, what: str, usable: Callable[[str], bool]) -> str:
    """The sheet or R object that `sheet` names or numbers from 1; by default the first."""
    if request.sheet is None:
        filled = [name for name in names if usable(name)]
        if not filled:
            raise IrtsaeError(f"{request.name} holds no table with data.")
        if len(filled) > 1:
            warn(
                f"{request.name} has the {what}s {listing(filled)}, and the first was read. "
                "Choose one with --sheet."
            )
        return filled[0]
    numbered = {str(number): name for number, name in enumerate(names, 1)}
    chosen = (numbered | {fold(name): name for name in names}).get(fold(str(request.sheet)))
    if chosen is None:
        raise IrtsaeError(
            f"{request.name} has no {what} {request.sheet!r}. Choose one of {listing(names)}."
        )
    return chosen


def _xlsx_cells(path: Path, request: Request) -> list[list[Any]]:
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it cannot keep
        with pd.ExcelFile(stream, engine="openpyxl") as book:
            load = partial(pd.read_excel, book, header=None, dtype=object, na_filter=False)
            names = [str(name) for name in book.sheet_names]
            name = _pick(names, request, "sheet", lambda n: load(sheet_name=n, nrows=100).size > 0)
            return load(sheet_name=name).fillna(_ERROR_CELL).to_numpy().tolist()


def _xls_cells(path: Path, request: Request) -> list[list[Any]]:
    import xlrd

    # xlrd logs to standard output, where it would end up in a table of results.
    with xlrd.open_workbook(path, logfile=io.StringIO()) as book:
        sheets = {sheet.name: sheet for sheet in book.sheets()}
        sheet = sheets[_pick(list(sheets), request, "sheet", lambda n: sheets[n].nrows > 0)]
        return [
            [_ERROR_CELL if cell.ctype == xlrd.XL_CELL_ERROR else cell.value for cell in row]
            for row in sheet.get_rows()
        ]


def _read_excel(path: Path, request: Request) -> Raw:
    with path.open("rb") as stream:
        old = stream.read(4) == _OLD_EXCEL
    grid = _xls_cells(path, request) if old else _xlsx_cells(path, request)
    rows = [row for row in grid if any(str(cell).strip() for cell in row)]
    start = find_header(rows[:100], request.name)
    raw = Raw({})
    for position, column in request.choose(rows[start]).items():
        cells = [row[position] for row in rows[start + 1 :]]
        if all(isinstance(cell, int | float) or cell == "" for cell in cells):
            values = np.array([np.nan if cell == "" else cell for cell in cells], dtype=float)
            whole = ((values == np.floor(values)) & (np.abs(values) < 2**53)).all()
            raw.columns[column] = pd.Series(values.astype(np.int64) if whole else values)
        else:
            texts = [cell if isinstance(cell, str) else as_label(cell) for cell in cells]
            raw.columns[column] = pd.Series(texts, dtype="str")
            raw.as_written.add(column)
    return raw


def _compact(column: pd.Series, name: str, request: Request) -> pd.Series:
    column = column.reset_index(drop=True)
    return column.astype("category") if name in request.item_names else column


def _require_room(n_rows: int, n_columns: int, request: Request) -> None:
    n_items = len(request.item_names)
    needed = n_rows * (2 * n_items + 8 * (n_columns - n_items))
    require_memory(needed, f"reading {request.name}", "Keep fewer columns or fewer rows.")


def _read_parquet(path: Path, request: Request) -> Raw:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        stored = file.schema_arrow.names
        names = request.choose(stored)
        _require_room(file.metadata.num_rows, len(names), request)
        raw = Raw({})
        for position, name in names.items():
            column = file.read([stored[position]]).column(0).to_pandas(integer_object_nulls=False)
            raw.columns[name] = _compact(column, name, request)
        attrs = (file.schema_arrow.pandas_metadata or {}).get("attributes", {})
        raw.codebook.update(attrs.get("codebook", {}))
    return raw


def _read_labelled(path: Path, request: Request, kind: str) -> Raw:
    import pyreadstat

    options: dict[str, Any] = {"encoding": request.encoding}
    if kind != "xport":
        options["user_missing"] = True  # or "omitted" would merge with "not administered"
    if kind == "sas7bdat" and (catalog := path.with_suffix(".sas7bcat")).exists():
        formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
    else:
        formats = {}
    reader = getattr(pyreadstat, f"read_{kind}")
    meta = reader(str(path), metadataonly=True, **options)[1]
    names = {meta.column_names[i]: name for i, name in request.choose(meta.column_names).items()}
    _require_room(meta.number_rows or 0, len(names), request)
    raw, stored = Raw({}), list(names)
    step = max(_BATCH_CELLS // (meta.number_rows or 1), 1)
    for start in range(0, len(stored), step):
        frame, meta = reader(str(path), usecols=stored[start : start + step], **options)
        for column in frame:
            labels = meta.variable_value_labels.get(column) or formats.get(
                meta.variable_to_label.get(column), {}
            )
            _declare(raw.codebook, names[column], labels, meta, column)
            raw.columns[names[column]] = _compact(frame[column], names[column], request)
    return raw


def _declare(codebook: Codebook, name: str, labels: dict, meta: Any, column: str) -> None:
    # Stata's .a and SAS's .N arrive as letters among the numbers.
    missing: list[Any] = [str(letter) for letter in meta.missing_user_values.get(column, [])]
    for span in meta.missing_ranges.get(column, []):
        low, high = span["lo"], span["hi"]
        missing.append(as_label(low) if low == high else [low, high])
    codebook.add(name, labels, missing)


def _read_r(path: Path, request: Request) -> Raw:
    import rdata

    with warnings.catch_warnings():
        # rdata remarks on every R class that it leaves as a plain vector or data frame.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding|Wrong extension")
        parsed = rdata.parser.parse_file(path)
        classes: dict = {**rdata.conversion.DEFAULT_CLASS_MAP, "haven_labelled": _Labelled}
        classes["data.frame"] = lambda columns, attrs: _RFrame(columns)
        content = rdata.conversion.convert(
            parsed, classes, default_encoding=request.encoding or "utf-8"
        )
    objects = content if type(content) is dict else {path.stem: content}
    frames = {str(k): v for k, value in objects.items() if (v := _r_columns(value)) is not None}
    frame = frames[_pick(list(frames), request, "data frame", lambda name: True)]
    raw, stored = Raw({}), list(frame.values())
    for position, name in request.choose(list(frame)).items():
        values = stored[position]
        if isinstance(values, _Labelled):
            raw.codebook.add(name, values.labels, values.missing)
            values = values.values
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        raw.columns[name] = _compact(pd.Series(values), name, request)
    return raw


class _RFrame(dict):
    """The columns of an R data frame."""


class _Labelled:
    """A vector that R's haven package read from SPSS, with its labels and missing codes."""

    def __init__(self, values: Any, attrs: dict[str, Any]) -> None:
        self.values = values
        named: Any = attrs.get("labels")
        self.labels = {}
        if hasattr(named, "dims"):
            self.labels = dict(zip(named.values, named[named.dims[0]].values, strict=True))
        self.missing: list[Any] = [as_label(code) for code in attrs.get("na_values", [])]
        if "na_range" in attrs:
            self.missing.append([float(end) for end in attrs["na_range"]])


def _r_columns(value: Any) -> dict | None:
    if isinstance(value, _RFrame):
        return value
    if len(getattr(value, "dims", ())) == 2 and value.dims[1] in value.coords:
        return dict(zip(value[value.dims[1]].values, value.values.T, strict=True))
    return None
