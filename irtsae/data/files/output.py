"""Writing results so that nothing is half-written, overwritten unasked or run as a formula."""

import os
import re
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from irtsae.errors import IrtsaeError, listing

# What a spreadsheet would run: a cell that starts like a formula and is not just a number.
# Apostrophes already in front are matched too, so that the reader can undo exactly one.
_FORMULA = re.compile(r"^(?![+-][0-9.]+$)(?='*[=+\-@\t\r])")
_EXCEL_ROWS = 1_048_575
_TEXT_PACKING = (".gz", ".bz2", ".xz", ".zip", ".tar")
# For each kind of result: the suffixes that it is written under, and what to do about another.
_KINDS = {
    "table": (".csv .tsv .tab .txt .xlsx .parquet .pq", "Use .csv, .tsv, .xlsx or .parquet."),
    "fit": (
        ".nc .nc4 .netcdf .cdf .h5 .hdf5 .hdf",
        "A fit is saved as NetCDF: use .nc. For a table of estimates, write fit.areas() instead.",
    ),
    "report": (".html .htm", "The report is HTML: use .html. A browser can print it as PDF."),
}
_OTHER_FORMATS = (
    ".xls .xlsb .xlsm .ods .sav .zsav .por .dta .sas7bdat .sas7bcat .xpt .rds .rda .rdata .mat "
    ".feather .arrow .orc .json .jsonl .geojson .xml .yaml .yml .pkl .pickle .joblib .npy .npz "
    ".zarr .db .sqlite .dbf .shp .gpkg .pdf .doc .docx .odt .rtf .ppt .pptx .md .tex .ipynb "
    ".png .jpg .jpeg .svg .zst .7z .rar .tgz"
)
_FORMAT_SUFFIXES = {
    *_OTHER_FORMATS.split(),
    *_TEXT_PACKING,
    *(suffix for own, _ in _KINDS.values() for suffix in own.split()),
}

# A name's last suffix, or all from a text format's on: ".xlsx", ".csv.gz".
_SUFFIXES = re.compile(r"(\.(csv|tsv|tab|txt)(\.\w+)*|\.\w+)?$", re.IGNORECASE)


def beside(path: Path, kind: str) -> Path:
    """The file for a further table: direct_gaps.csv, beside direct.csv."""
    return path.with_name(_SUFFIXES.sub(rf"_{kind}\g<0>", path.name, count=1))


def prepare_folder(path: str | os.PathLike, names: Iterable[str], *, overwrite: bool) -> Path:
    """Create the output folder, and check that the files `names` can be written in it."""
    folder = Path(path).expanduser()
    if os.path.isfile(folder):
        raise IrtsaeError(f"{folder} is a file, not a folder. Choose another output folder.")
    if folder.suffix.lower() in _FORMAT_SUFFIXES and not os.path.isdir(folder):
        raise IrtsaeError(
            f"{folder} is named like a {folder.suffix} file, but the results are a folder of "
            f"files. Name a folder, such as {folder.with_suffix('')}."
        )
    _require_writable(folder)
    taken = [name for name in names if os.path.lexists(folder / name)]
    if taken and not overwrite:
        raise IrtsaeError(
            f"{folder} already holds {listing(taken)}. Choose another folder, "
            "or replace them with --overwrite (overwrite=True)."
        )
    for name in taken:
        _require_file(folder / name)
    return folder


def check_target(path: str | os.PathLike, *, overwrite: bool, kind: str = "table") -> Path:
    """Check, before the work is done, that a "table", "fit" or "report" can go to `path`."""
    target = Path(path).expanduser()
    _require_file(target)
    _require_suffix(target, kind)
    if os.path.exists(target) and not overwrite:
        raise IrtsaeError(
            f"{target} already exists. Choose another name, "
            "or replace it with --overwrite (overwrite=True)."
        )
    _require_writable(target.parent)
    return target


def _require_file(target: Path) -> None:
    if os.path.isdir(target):
        raise IrtsaeError(f"{target} is a folder. Give the name of a file.")
    if os.path.exists(target) and not target.is_file():
        raise IrtsaeError(f"{target} is not an ordinary file. Give the name of a file.")


def _require_suffix(target: Path, kind: str) -> None:
    """Refuse a name that promises another format. One that promises none will do."""
    own, remedy = _KINDS[kind]
    allowed, name = own.split(), Path(target.name.lower())
    while kind == "table" and name.suffix in _TEXT_PACKING:
        allowed, name = [".csv", ".tsv", ".tab", ".txt"], Path(name.stem)  # only text is compressed
    if name.suffix in _FORMAT_SUFFIXES and name.suffix not in allowed:
        suffix = target.name[len(name.stem) :]
        raise IrtsaeError(f"Cannot write {suffix} files, such as {target}. {remedy}")


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            pass
    except OSError as error:
        raise IrtsaeError(
            f"Cannot write in {folder}: {error.strerror or error}. Choose another folder."
        ) from error


@contextmanager
def atomic_path(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    # The name ends like the target's, as writers choose their format by suffix.
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise IrtsaeError(
            f"Could not write {path}: {error.strerror or error}. Check that the disk has room "
            "and that no other program has the file open."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_table(
    frame: pd.DataFrame, path: str | os.PathLike | None, *, overwrite: bool = False
) -> None:
    """Write a table, without its index, atomically.

    Parameters
    ----------
    path
        Excel for ".xlsx", Parquet for ".parquet", tab-separated for ".tsv", otherwise UTF-8 CSV.
        The suffix of any other format is refused. None writes CSV to standard output.
    overwrite
        Whether to replace an existing file.
    """
    if path is None:
        _print(_defused(frame).to_csv(index=False, lineterminator="\n"))
        return
    target = check_target(path, overwrite=overwrite)
    suffix = target.suffix.lower()
    with atomic_path(target) as temporary:
        if suffix in (".parquet", ".pq"):
            frame.to_parquet(temporary, index=False)
        elif suffix == ".xlsx":
            _write_excel(frame, temporary)
        else:
            separator = "\t" if re.search(r"\.tsv|\.tab\b", target.name.lower()) else ","
            _defused(frame).to_csv(temporary, sep=separator, index=False, lineterminator="\n")


def _print(text: str) -> None:
    # Redirected output is a file, so it is UTF-8 whatever the locale can encode.
    if hasattr(sys.stdout, "buffer") and not sys.stdout.isatty():
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
    else:
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def _defused(frame: pd.DataFrame) -> pd.DataFrame:
    def defuse(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = frame.rename(columns=defuse)
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(defuse))
    return safe


def _write_excel(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(frame) > _EXCEL_ROWS:
        raise IrtsaeError(f"{len(frame):,} rows do not fit in a worksheet. Use .csv or .parquet.")
    try:
        with pd.ExcelWriter(path, engine="openpyxl") as writer:
            frame.to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    if cell.data_type in ("f", "e"):  # openpyxl's guess for "=..." and "#N/A"
                        cell.data_type = "s"
    except IllegalCharacterError as error:
        raise IrtsaeError("Excel cannot hold a label's control characters. Use .csv.") from error
