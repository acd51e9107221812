"""The choice of a reader for a file or a frame, and the readers of typed columns.

A file is unpacked into a temporary folder, and its first bytes then tell its format. Its name
counts for nothing: many systems export tab-separated text as ".xls". Parquet, SPSS, Stata and SAS
files, and the frames of pandas, polars and pyarrow, are read here. Text, Excel and R have modules
of their own. Each format's library is imported only when a file needs it.
"""

import bz2
import gzip
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

import pandas as pd
import pyarrow as pa

from irtsae import limits
from irtsae.data.files.codebook import Missing
from irtsae.data.files.delimited import read_delimited
from irtsae.data.files.labels import as_label
from irtsae.data.files.r_data import read_r
from irtsae.data.files.reading import SMALLER_TABLE, Reading
from irtsae.data.files.workbooks import read_xls, read_xlsx
from irtsae.errors import IrtsaeError, listing, warn

if TYPE_CHECKING:
    import polars

type Frame = pd.DataFrame | polars.DataFrame | polars.LazyFrame | pa.Table | pa.RecordBatch

_BATCH_CELLS = 30_000_000  # of an SPSS, Stata or SAS file, in one pass

# The first bytes of each kind of file. The names of SPSS, Stata and SAS formats are pyreadstat's.
_TEXT_START = rb"(\xef\xbb\xbf)?\s*"
_SIGNATURES = {
    "zip": rb"PK\x03\x04",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1A",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "parquet": rb"PAR1\x15",
    "xls": rb"\xd0\xcf\x11\xe0",
    "r": rb"RD[XAB][23]\r?\n|X\n\0{3}[\2\3]|B\n[\2\3]\0{3}|A\r?\n[23](\r?\n\d{6}){2}\r?\n",
    "sav/zsav": rb"\$FL[23]",
    "por": rb".{0,200}SPSS PORT FILE|.{440,480}SPSSPORT",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "a SAS catalog of value labels": rb"\0{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*|LIB CONTROL",
    "a NetCDF or HDF5 file": rb"\x89HDF\r\n|CDF[\1\2\5]",
    "HTML, XML or JSON": _TEXT_START
    + rb'(<(?i:\?xml|!doctype|html|table|head|meta)\b|(\[\s*)?\{\s*"[^"\n]*"\s*:)',
    "a Git LFS pointer": rb"version https://git-lfs",
}
# Files that would pass for delimited text, or that need another remedy than saving them anew.
_REFUSED = {
    "a SAS catalog of value labels": "Name the .sas7bdat file beside it.",
    "a SAS CPORT file": "Convert it with PROC CIMPORT.",
    "a NetCDF or HDF5 file": "Open a saved fit with irtsae.load.",
    "HTML, XML or JSON": "Save the table as CSV or Excel.",
    "a Git LFS pointer": "Fetch the data with 'git lfs pull'.",
    "an .ods or .xlsb file": "Save it as .xlsx or CSV.",
}
# What is copied to a plain file first. A pipe can be read only once, and readers look twice.
_OPENERS: dict[str, Callable] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": partial(pa.input_stream, compression="zstd"),
    "pipe": partial(open, mode="rb"),
}
# The formats that SAS itself defines. They lay out numbers, dates and text, and label nothing.
_BUILT_IN_SAS_FORMAT = (
    r"\$?(|[DEFZ]|BEST[DX]?|CHAR|ASCII|EBCDIC|UPCASE|QUOTE|VARYING|HEX|BINARY|OCTAL|FLOAT|FRACT"
    r"|(COMMA|DOLLAR|EURO|NUM)X?|PERCENTN?|NEGPAREN|PVALUE|ROMAN|SSN|WORD[SF]|P?IB|PD|RB|ZD|YEN"
    r"|DATE(TIME|AMPM)?|TIME(AMPM)?|DTDATE|WEEKDA(TE|TX|Y)|WEEK[UVW]|WORDDAT[EX]|JUL(DAY|IAN)"
    r"|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?"
    r"|(EURDF|NL(DAT|TIM|MNY|NUM|PCT)|[EB]8601|IS8601)\w*"
    r"|DAY|DOWNAME|MONTH|MONNAME|MONYY|YYMON|YEAR|QTRR?|HHMM|HOUR|MMSS|TOD|MDYAMPM)"
)


def read_file(shipped: Path, reading: Reading) -> None:
    """Read a file, which may be compressed, with the library for its format."""
    with tempfile.TemporaryDirectory() as folder:
        path, kind = _unpacked(shipped, Path(folder))
        if kind in _REFUSED:
            raise IrtsaeError(f"{reading.name} is {kind}, which is not read. {_REFUSED[kind]}")
        readers: dict[str, Callable[[Path, Reading], None]] = {
            "text": read_delimited,
            "xlsx": read_xlsx,
            "xls": read_xls,
            "parquet": _read_parquet,
            "r": read_r,
        }
        readers.get(kind, partial(_read_labelled, kind=kind, shipped=shipped))(path, reading)


def _unpacked(path: Path, scratch: Path) -> tuple[Path, str]:
    """The file within all layers of compression, which are undone in `scratch`, and its kind."""
    kind = "pipe"
    if path.is_file():
        with path.open("rb") as stream:
            head = stream.read(1024)
        kind = next((k for k, start in _SIGNATURES.items() if re.match(start, head, re.S)), "text")
    if kind in _OPENERS:
        name = re.sub(r"(?i)\.(gz|bz2|xz|zst)$", "", path.name)
        inner = Path(tempfile.mkdtemp(dir=scratch), name)
        with _OPENERS[kind](path) as packed, inner.open("wb") as plain:
            shutil.copyfileobj(packed, plain)
        return _unpacked(inner, scratch)
    if kind != "zip":
        return path, kind
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|\.DS_Store$", n)]
        if "mimetype" in names or "xl/workbook.bin" in names:
            return path, "an .ods or .xlsb file"
        if "[Content_Types].xml" in names:
            return path, "xlsx"
        # SAS data may come with their catalogs and programs, which are unpacked beside them.
        tables = [name for name in names if not re.search(r"(?i)\.sas(7bcat.*)?$", name)] or names
        if len(tables) != 1:
            raise IrtsaeError(f"{path} holds {listing(names)}. Unpack it and name one file.")
        folder = tempfile.mkdtemp(dir=scratch)
        files = {name: Path(archive.extract(name, folder)) for name in names}
    return _unpacked(files[tables[0]], scratch)


def _require_memory(n_rows: int, n_columns: int, reading: Reading) -> None:
    """Refuse too large a table by its stated size: 2 bytes for an item's cell, 8 for others."""
    reading.check_rows(n_rows)
    needed = n_rows * (8 * n_columns - 6 * len(reading.item_names))
    limits.require_memory(needed, f"reading {reading.name}", SMALLER_TABLE)


def _read_parquet(path: Path, reading: Reading) -> None:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        stored = file.schema_arrow.names
        names = reading.choose(stored)
        _require_memory(file.metadata.num_rows, len(names), reading)
        for position, name in names.items():
            column = file.read([stored[position]]).column(0)
            reading.add(name, column.to_pandas(integer_object_nulls=False))
        attrs = (file.schema_arrow.pandas_metadata or {}).get("attributes", {})
    reading.codebook.update(attrs.get("codebook", {}))


def _read_labelled(path: Path, reading: Reading, kind: str, shipped: Path) -> None:
    """Read SPSS, Stata or SAS data. `shipped` is the file that `path` was unpacked from.

    Missing codes are kept, or "omitted" would merge with "not administered".
    """
    # read_sav and its kin are this call, but read_por and read_xport do not pass `user_missing` on.
    from pyreadstat.pyreadstat import parser_entry_point

    options = {"parser_format": kind, "encoding": reading.encoding, "user_missing": True}
    read = partial(parser_entry_point, str(path), **options)
    meta = read(metadataonly=True)[1]
    names = {meta.column_names[i]: name for i, name in reading.choose(meta.column_names).items()}
    stored, n_rows = list(names), max(meta.number_rows or 0, 0)
    if not n_rows and reading.rows_are_students:  # some formats do not state their length
        n_rows = len(read(usecols=stored[:1], row_limit=limits.MAX_STUDENTS + 1)[0])
        reading.check_rows(n_rows, so_far=True)
    _require_memory(n_rows, len(names), reading)
    formats = {column: meta.original_variable_types.get(column) or "" for column in stored}
    in_catalog = (
        _sas_labels(path, shipped, formats, reading) if kind in ("sas7bdat", "xport") else {}
    )
    step = max(_BATCH_CELLS // (n_rows or 1), 1)
    for start in range(0, len(stored), step):
        frame, meta = read(usecols=stored[start : start + step])
        for column in frame:
            # Stata's .a and SAS's .N arrive as letters among the numbers.
            missing: Missing = [str(letter) for letter in meta.missing_user_values.get(column, [])]
            missing += [
                as_label(span["lo"]) if span["lo"] == span["hi"] else [span["lo"], span["hi"]]
                for span in meta.missing_ranges.get(column, [])
            ]
            labels = meta.variable_value_labels.get(column) or in_catalog.get(column, {})
            title = meta.column_names_to_labels.get(column) or ""
            reading.codebook.add(names[column], labels, missing, title)
            reading.add(names[column], frame[column])


def _sas_labels(
    path: Path, shipped: Path, formats: dict[str, str], reading: Reading
) -> dict[str, dict]:
    """Each column's value labels, which SAS keeps in a catalog under the name of its format."""
    import pyreadstat

    bare = partial(re.sub, r"\d*\.?\d*$", "")  # without the width, as in "BEST12."
    formats = {column: bare(name.upper()) for column, name in formats.items()}
    formats = {
        c: name for c, name in formats.items() if not re.fullmatch(_BUILT_IN_SAS_FORMAT, name)
    }
    labels, catalog = {}, _sas_catalog(path, shipped) if formats else None
    if catalog:
        try:
            with tempfile.TemporaryDirectory() as folder:
                plain = _unpacked(catalog, Path(folder))[0]
                meta = pyreadstat.read_sas7bcat(str(plain), encoding=reading.encoding)[1]
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise IrtsaeError(
                f"Cannot read {catalog.name}, the catalog of {reading.name}: {error}. Give its "
                "code page with --encoding, or move it away to read the data without labels."
            ) from error
        labels = {bare(name.upper()): codes for name, codes in meta.value_labels.items()}
    if lacking := [column for column, name in formats.items() if name not in labels]:
        cause = f"{catalog.name} lacks them" if catalog else "no catalog was found"
        warn(
            f"The columns {listing(lacking)} of {reading.name} have SAS formats of their own, but "
            f"{cause}, so their codes have no labels and may hide missing values. Put the catalog "
            f"beside the data, as {path.stem}.sas7bcat."
        )
    return {column: labels.get(name, {}) for column, name in formats.items()}


def _sas_catalog(path: Path, shipped: Path) -> Path | None:
    """The catalog in the same archive as the data, or else the one beside the `shipped` file.

    Among several it is the one named after the data (X, X.FORMAT or X_FMT), or else SAS's default,
    formats.sas7bcat.
    """
    core = partial(re.sub, r"\.sas7b.*|\.xpt$|formats?|fmts?|[\W_]", "")
    pattern: dict[str, Any] = {"pattern": "*.sas7bcat*", "case_sensitive": False}
    packed = sorted(path.parent.glob(**pattern)) if path != shipped else []
    for catalogs in (packed, sorted(shipped.parent.glob(**pattern))):
        fitting = (
            [file for file in catalogs if file.name.startswith(f"{path.stem}.sas7b")]
            or [file for file in catalogs if core(file.name.lower()) == core(path.name.lower())]
            or [file for file in catalogs if not core(file.name.lower())]
        )
        if fitting or len(packed) == 1:
            return (fitting or packed)[0]
    return None


def is_frame(source: object) -> TypeGuard[Frame]:
    """Whether `source` is a table of pandas, pyarrow or polars, which is never imported here."""
    polars = sys.modules.get("polars")
    is_polars = polars is not None and isinstance(source, polars.DataFrame | polars.LazyFrame)
    return is_polars or isinstance(source, pd.DataFrame | pa.Table | pa.RecordBatch)


def read_frame(frame: Any, reading: Reading) -> None:
    """Read anything that `is_frame`. A named index counts as a column."""
    if not isinstance(frame, pd.DataFrame | pa.Table | pa.RecordBatch):
        return _read_polars(frame.lazy(), reading)
    reading.check_rows(len(frame))
    frame = frame if isinstance(frame, pd.DataFrame) else frame.to_pandas()
    reading.codebook.update(frame.attrs.get("codebook", {}))
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    names = reading.choose(list(frame.columns))
    reading.values = {names[i]: column for i, (_, column) in enumerate(frame.items()) if i in names}


def _read_polars(query: Any, reading: Reading) -> None:
    """Only the wanted columns are computed."""
    polars = sys.modules["polars"]
    names = reading.choose(query.collect_schema().names())
    frame = query.select(polars.nth(list(names))).collect()
    reading.check_rows(len(frame))
    for name, column in zip(names.values(), frame.iter_columns(), strict=True):
        # Unlike an Enum's, a Categorical's levels come in no meaningful order. pandas sorts them.
        if column.dtype == polars.Categorical:
            reading.values[name] = column.cast(polars.String).to_pandas().astype("category")
        else:
            reading.values[name] = column.to_pandas()
