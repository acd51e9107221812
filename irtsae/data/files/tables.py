"""The one way in for every table, whether a file or a frame.

`read_table` gives a `Table`, whose columns are numbers or text. The rest of the package takes them
through `Table.numbers` and `Table.labels`, which empty the file's missing codes and name the file,
the column and the rows in every refusal. `read` is the user's view of the same table.
"""

import codecs
import os
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import TypedDict

import numpy as np
import pandas as pd

from irtsae.data.files import cells
from irtsae.data.files.codebook import Codebook
from irtsae.data.files.formats import Frame, is_frame, read_file, read_frame
from irtsae.data.files.labels import as_label, sort_labels
from irtsae.data.files.names import Patterns, absent, find_one, select
from irtsae.data.files.reading import SMALLER_TABLE, Reading
from irtsae.errors import IrtsaeError, counted, listing, require_choice, warn
from irtsae.limits import within_memory


class Table:
    """A table with checked access to its columns.

    Attributes
    ----------
    name : str
        The file's name or the table's role, for messages.
    frame : pandas.DataFrame
        Numbers as numbers and the rest as text. Declared missing codes are intact.
    codebook : Codebook
        The file's value labels and declared missing codes.
    header : list of str
        Every column of the file, read or not.
    doubts : dict
        An example cell from each column whose decimal mark is unclear.
    numbered : list of str
        The categorical columns whose categories were numbers before they became text.
    row_names : numpy.ndarray or None
        What messages call the rows, where those are no longer the file's.
    """

    def __init__(
        self,
        name: str,
        frame: pd.DataFrame,
        codebook: Codebook | None = None,
        header: Sequence[str] = (),
        doubts: Mapping[str, str] | None = None,
        numbered: Iterable[str] = (),
        row_names: np.ndarray | None = None,
    ) -> None:
        self.name = name
        self.frame = frame
        self.codebook = Codebook() if codebook is None else codebook
        self.header = list(header or frame.columns)
        self.doubts = dict(doubts or {})
        self.numbered = list(numbered)
        self.row_names = row_names

    def __repr__(self) -> str:
        return f"<{self.name}: {len(self.frame):,} rows; columns {listing(self.frame.columns)}>"

    def with_frame(self, frame: pd.DataFrame, row_names: np.ndarray | None = None) -> "Table":
        """Other rows or columns under the same name and codebook."""
        if row_names is None and frame.index.equals(self.frame.index):
            row_names = self.row_names
        return Table(
            self.name, frame, self.codebook, self.header, self.doubts, self.numbered, row_names
        )

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these positions, numbered anew."""
        return self.with_frame(self.frame.iloc[rows].reset_index(drop=True))

    def column(self, name: str) -> str:
        """The column's real name, which may differ in letter case and spacing."""
        if isinstance(name, str) and name in self.frame.columns:
            return name
        real = find_one(name, list(dict.fromkeys([*self.frame.columns, *self.header])), self.name)
        if real not in self.frame.columns:
            raise IrtsaeError(
                f"Column {real!r} of {self.name} is not available here: "
                "it describes items or responses, or `columns` left it out."
            )
        return real

    def match(self, pattern: Patterns) -> list[str]:
        """The columns that fit a glob, comma-separated globs or a list of names."""
        known = list(dict.fromkeys([*self.frame.columns, *self.header]))
        selected = [name for name in select(pattern, known, self.name) if name in self.frame]
        if not selected:
            raise absent(str(pattern), list(self.frame.columns), self.name)
        return selected

    def values(self, name: str) -> pd.Series:
        """A column with its declared missing codes emptied, and a warning if there were any."""
        name = self.column(name)
        column, emptied = self._without_codes(name)
        if emptied:
            warn(f"Column {name!r} of {self.name} has {emptied}, which count as missing values.")
        return column

    def _without_codes(self, name: str) -> tuple[pd.Series, str]:
        """A column with its declared missing codes emptied, and those in words, if it had any."""
        column = self.frame[name]
        present = column.dropna().unique() if self.codebook.has_missing(name) else []
        codes = [value for value in present if self.codebook.is_missing(name, as_label(value))]
        if not codes:
            return column, ""
        coded = column.isin(codes)
        shown = ", ".join(self.codebook.describe(name, as_label(c)) for c in sorted(codes)[:10])
        column = column.mask(coded)
        if not pd.api.types.is_numeric_dtype(column):  # the codes may have been its only letters
            column = cells.settle({name: column}, None, ".")[0][name]
        return column, f"{counted(coded.sum(), 'cell')} with the declared missing codes {shown}"

    def numbers(
        self, name: str, *, allow_missing: bool = False, positive: bool = False
    ) -> np.ndarray:
        """A column as finite float64 numbers, with NaN for missing cells if those are allowed."""
        name = self.column(name)
        column, emptied = (self.values(name), "") if allow_missing else self._without_codes(name)
        values = self.parse(name, column)
        if not allow_missing:
            self._refuse_missing(name, np.isnan(values), emptied)
        where = f"Column {name!r} of {self.name}"
        if np.isinf(values).any():
            raise IrtsaeError(f"{where} is infinite in {self._rows(np.isinf(values))}. Correct it.")
        if positive and (bad := values <= 0).any():
            raise IrtsaeError(
                f"{where} must be positive, but is zero or negative in {self._rows(bad)}: "
                f"{listing(np.unique(values[bad]))}. Correct those cells or remove the rows."
            )
        return values

    def parse(self, name: str, column: pd.Series, hint: str = "") -> np.ndarray:
        """The cells of the column `name` as float64, or an error naming those that are text."""
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        codes, texts = cells.distinct(column)
        unclear = [text for text in cells.ambiguous(texts) if "," in text]
        if name in self.doubts or (unclear and cells.notations(texts) != {"."}):
            raise IrtsaeError(
                f"Column {name!r} of {self.name} has numbers such as "
                f"{self.doubts.get(name) or unclear[0]!r}, whose decimal mark is unclear. Give "
                "the right one with --decimal . or --decimal , (decimal= in Python)."
            )
        values = cells.parse(texts)
        words = np.append(np.isnan(values) & ~cells.is_blank(texts), False)[codes]
        if words.any():
            raise IrtsaeError(
                f"Column {name!r} of {self.name} must hold numbers, but has "
                f"{listing(column[words].unique())} in {self._rows(words)}. Write plain numbers, "
                f"with one kind of decimal mark, and leave missing cells empty.{hint}"
            )
        return np.append(values, np.nan)[codes]

    def labels(self, name: str, *, unique: bool = False) -> np.ndarray:
        """A column as an object array of text labels, none of them missing."""
        name = self.column(name)
        column, emptied = self._without_codes(name)
        codes, values = pd.factorize(column)
        self._refuse_missing(name, codes < 0, emptied)
        where = f"Column {name!r} of {self.name}"
        if values.dtype.kind == "f" and any(abs(values) > 2 ** (np.finfo(values.dtype).nmant + 1)):
            raise IrtsaeError(
                f"{where} holds codes such as {values.max():.6g}, too long to be stored exactly "
                "as numbers. Export that column as text."
            )
        labels = np.array([as_label(value) for value in values.tolist()], dtype=object)[codes]
        if unique and (again := pd.Index(labels, dtype=object).duplicated()).any():
            raise IrtsaeError(
                f"{where} must name each row once, but repeats "
                f"{listing(sort_labels(labels[again]))}. Remove the repeated rows, or use a "
                "column that tells them apart."
            )
        return labels

    def _refuse_missing(self, name: str, missing: np.ndarray, emptied: str) -> None:
        if missing.any():
            raise IrtsaeError(
                f"Column {name!r} of {self.name} is missing in {self._rows(missing)}"
                f"{emptied and f': it has {emptied}'}. Fill those cells or remove the rows."
            )

    def _rows(self, mask: np.ndarray) -> str:
        if self.row_names is not None and len(self.row_names) == len(mask):
            return f"the row{'s' * int(mask.sum() > 1)} of {listing(self.row_names[mask])}"
        rows = np.flatnonzero(mask) + 1
        return f"data row{'s' * (len(rows) > 1)} {listing(rows)}"


def original_column(table: Table, name: str) -> pd.Series:
    """A column as the user gave it. Categories become their values."""
    name = table.column(name)
    column = table.frame[name]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return pd.to_numeric(column.astype("str")) if name in table.numbered else column.astype("str")


type Source = str | os.PathLike | Frame | Table


class ReadOptions(TypedDict, total=False):
    """The keywords of `read_table` that are handed down to it from a caller."""

    encoding: str | None
    decimal: str | None
    sheet: str | int | None
    rows_are_students: bool


def read(
    path: str | os.PathLike | Frame,
    *,
    columns: Patterns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, Excel, Parquet, SPSS, Stata, SAS or R data file.

    Parameters
    ----------
    path
        The file, which may be compressed; or a table of pandas, polars or pyarrow.
    columns
        Names or glob patterns of the columns to read; by default all.
    encoding
        The code page of a text file that is not Unicode, such as "cp1250".
    decimal
        "." or ",", for a file whose numbers leave it unclear.
    sheet
        The worksheet, or the data frame in an R file, by name or by number from 1. It is needed
        where several could be meant.

    Returns
    -------
    pandas.DataFrame
        Codes such as "05001" stay text. User-defined missing codes are intact; they and the value
        labels are described in ``attrs["codebook"]``, which irtsae reads when given the frame.
    """
    table = read_table(path, columns=columns, encoding=encoding, decimal=decimal, sheet=sheet)
    if columns is not None:
        table.match(columns)
    for name, example in table.doubts.items():
        warn(f"Column {name!r} of {table.name} stays text: {example!r} needs the right `decimal`.")
    if table.codebook:
        table.frame.attrs["codebook"] = table.codebook
    return table.frame


def read_table(
    source: Source,
    *,
    role: str = "the table",
    columns: Patterns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    items: Patterns = (),
    rows_are_students: bool = False,
    item_parameters: bool = False,
) -> Table:
    """Make a `Table` of a path or a DataFrame; see `read` for the options.

    `role` names a DataFrame in messages. A name in `columns` that the table lacks is an error
    only once it is asked for. The columns that fit `items` are read too, but left unconverted.
    With `rows_are_students`, a table past the limit of students is refused as soon as that shows.
    With `item_parameters`, text too may be laid out for print, as `workbooks` describes.
    """
    if isinstance(source, Table):
        return source
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    try:
        codecs.lookup(encoding or "utf-8")
    except (LookupError, TypeError) as error:
        raise IrtsaeError(
            f"encoding={encoding!r} is not known. Use a name such as 'utf-8' or 'cp1252'."
        ) from error
    if columns is not None and not isinstance(columns, str):
        columns = [column for column in columns if column is not None]
    if is_frame(source):
        name = role if " " in role else f"the {role} table"
        remedy = "Mend the frame, or the query until its collect() works."
    elif isinstance(source, str | os.PathLike):
        name, remedy = os.fspath(source), "Check that the file is complete and has no password."
    else:
        raise IrtsaeError(
            f"Expected a path or a pandas DataFrame (or a polars or pyarrow table) for {role!r}, "
            f"not a {type(source).__name__}."
        )
    reading = Reading(name, columns, items, encoding, sheet, rows_are_students, item_parameters)
    try:
        with within_memory(f"reading {name}", SMALLER_TABLE):
            if is_frame(source):
                read_frame(source, reading)
            else:
                read_file(_locate(reading), reading)
            return _settled(reading, decimal)
    except (IrtsaeError, Warning):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        reason = str(error).partition("\n")[0]
        raise IrtsaeError(f"Cannot read {name}: {reason}. {remedy}") from error


def _locate(reading: Reading) -> Path:
    """The file that the user named. A name such as "book.xlsx#Areas" also sets the sheet."""
    path = Path(os.path.expanduser(reading.name))
    book, _, sheet = str(path).rpartition("#")
    if not os.path.exists(path) and os.path.isfile(book):
        path, reading.sheet = Path(book), sheet
    if os.path.isdir(path):
        raise IrtsaeError(f"{path} is a folder. Give the file that holds the table.")
    if not os.path.exists(path):
        near = get_close_matches(path.name, [other.name for other in path.parent.glob("*")], 3)
        hint = f"Did you mean {listing(near)}?" if near else "Check the path."
        raise IrtsaeError(f"The file {reading.name} does not exist. {hint}")
    return path


def _settled(reading: Reading, decimal: str | None) -> Table:
    """The table of what was read, with every column but the items' as numbers or as text."""
    items = set(reading.item_names)
    others = {name: column for name, column in reading.values.items() if name not in items}
    written = {name: others.pop(name) for name in list(others) if name in reading.as_written}
    settled, doubts = cells.settle(written, decimal, reading.usual_decimal)
    typed = {name: _typed(column) for name, column in others.items()}
    frame = pd.DataFrame(reading.values | settled | typed, copy=False)
    if len(frame) == 0:
        raise IrtsaeError(f"There are no rows of data in {reading.name}.")
    # A separator at the end of each line leaves a column with no name and no cells.
    blank = [name for name in frame if name.startswith("Unnamed: ") and frame[name].isna().all()]
    numbered = [
        name
        for name, column in others.items()
        if column.dtype == "category" and column.cat.categories.dtype.kind in "iuf"
    ]
    frame = frame.drop(columns=blank) if blank else frame
    return Table(reading.name, frame, reading.codebook, reading.header, doubts, numbered)


def _typed(column: pd.Series) -> pd.Series:
    """A column that has a type already, as plain NumPy numbers, text or categories of text."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, texts = cells.distinct(column)
        levels = texts[texts != ""].unique()
        return cells.as_text(codes, texts).astype(pd.CategoricalDtype(levels, column.cat.ordered))
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "boolean") and column.notna().all():
        return column.astype(np.int64)
    if kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal", "empty"):
        return pd.Series(column.to_numpy(dtype=object, na_value=np.nan).astype(float))
    try:
        return cells.as_text(*cells.distinct(column))
    except TypeError:  # lists or shapes in the cells
        return column.map(str, na_action="ignore").astype("str")
