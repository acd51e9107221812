"""Excel workbooks, and the sheets of item parameters that TIMSS and PIRLS lay out for print.

In such a sheet, titles stand above the header. A heading spans an estimate and its standard error,
or has a second row below it. Section titles stand among the items, and footnotes below them. All
of that is undone here, so that `models.items` gets a plain table with one row an item.
"""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from irtsae.data.files.labels import as_label, fold
from irtsae.data.files.reading import HEAD_ROWS, Reading, Row, find_header, n_filled
from irtsae.errors import listing, warn

IEA_SLOPE = r"slope ?\(a ?[ij]?\)"  # "Slope (aj)"
_ERROR_CELL = "#ERROR"  # #DIV/0! and the like, which must not pass for empty
_ITEM = r"items?( ?(id|name|code|number))?$"
_PARAMETER = r"(slope|discrimination|location|difficulty|guessing|step ?\d)\b"
_STANDARD_ERROR = r".* \(?(s\.? ?e\.?|(std\.? |standard )?error)\)?$"


def read_xlsx(path: Path, reading: Reading) -> None:
    def load(sheet: str, n_rows: int | None) -> list[Row]:
        cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=n_rows)
        return list(filter(n_filled, cells.fillna(_ERROR_CELL).to_numpy().tolist()))

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it cannot keep
        with pd.ExcelFile(stream, engine="openpyxl") as book:
            _read_sheets(book.sheet_names, load, reading)


def read_xls(path: Path, reading: Reading) -> None:
    """Read the old format. pandas's engine for it is deprecated, and the next drops error cells."""
    import xlrd

    def load(sheet: str, n_rows: int | None) -> list[Row]:
        rows = [
            [_ERROR_CELL if cell.ctype == xlrd.XL_CELL_ERROR else cell.value for cell in row]
            for row in list(book.sheet_by_name(sheet).get_rows())[:n_rows]
        ]
        return list(filter(n_filled, rows))

    # xlrd logs to standard output, where it would end up in a table of results.
    with xlrd.open_workbook(path, logfile=io.StringIO()) as book:
        _read_sheets(book.sheet_names(), load, reading)


def _read_sheets(names: list[str], load: Callable[..., list[Row]], reading: Reading) -> None:
    """Read the sheet that suits, or all together if they are sheets of item parameters.

    `load` gives the filled rows among a sheet's first so many, or among all.
    """
    heads = {name: load(name, HEAD_ROWS) if reading.sheet is None else [] for name in names}
    # The others are empty, or hold notes in one column.
    tables = [name for name, rows in heads.items() if any(n_filled(row) > 1 for row in rows)]
    if not tables or any(parameter_header(heads[name]) is None for name in tables):
        headers = {n: rows and rows[find_header(rows, reading.name)] for n, rows in heads.items()}
        tables = [reading.pick(headers, "sheet")]
    if len(tables) == 1:
        return read_rows(load(tables[0], None), reading)
    warn(
        f"The item parameters in the sheets {listing(tables)} of {reading.name} were read "
        f"together. To read one, write '{reading.name}#{tables[0]}'."
    )
    _take(_stacked({name: load(name, None) for name in tables}), reading)


def read_rows(rows: list[Row], reading: Reading) -> None:
    """Read a whole sheet, whose cells are numbers or text."""
    if parameter_header(rows) is not None:
        return _take(_plain_parameters(rows), reading)
    _take(rows[find_header(rows[:HEAD_ROWS], reading.name) :], reading)


def _take(rows: list[Row], reading: Reading) -> None:
    """Hand over the wanted columns of a header and the rows below it."""
    for position, name in reading.choose(rows[0]).items():
        cells = [row[position] for row in rows[1:]]
        if all(isinstance(cell, int | float) or cell == "" for cell in cells):
            values = np.array([np.nan if cell == "" else cell for cell in cells], dtype=float)
            whole = ((values == np.floor(values)) & (np.abs(values) < 2**53)).all()
            reading.values[name] = pd.Series(values.astype(np.int64) if whole else values)
        else:
            texts = [cell if isinstance(cell, str) else as_label(cell) for cell in cells]
            reading.values[name] = pd.Series(texts, dtype="str")
            reading.as_written.add(name)


def parameter_header(rows: Sequence[Row]) -> int | None:
    """The position of the header in a sheet of parameters for print; None for any other table.

    That header names the item, a location and a slope. The slope has the IEA's symbol, or spans
    the next column too.
    """
    for position, row in enumerate(rows[:30]):
        names = "\n".join(fold(str(cell)) for cell in row) + "\n"
        signs = (_ITEM, r"(location|difficulty)\b", rf"(slope|discrimination)\b.*\n\n|{IEA_SLOPE}")
        if all(re.search(f"^(?:{sign})", names, re.MULTILINE) for sign in signs):
            return position
    return None


def _plain_parameters(rows: list[Row]) -> list[Row]:
    """A sheet of parameters for print as a plain table: one header row, then one row an item."""
    start, width = parameter_header(rows), max(map(len, rows))
    top, *body = ([*row, *[""] * (width - len(row))] for row in rows[start:] if n_filled(row))
    headings = [" ".join(as_label(cell).split()) for cell in top]
    first = next(i for i, name in enumerate(headings) if re.match(_ITEM, fold(name)))
    span = range(first, next(i for i in range(first + 1, width + 1) if i == width or headings[i]))

    # A second row of the header names no item and holds no fractions.
    below = [as_label(cell) for cell in body[0]] if body else []
    if n_filled(below) < 2 or below[first] or any(re.match(r"[-−]?\d*[.,]\d", t) for t in below):
        below = [""] * width
    else:
        del body[0]
    body = [row for row in body if _is_item(row, span) and row != top]

    names = _column_names(headings, below)
    # Under "Item" stand marks for footnotes, perhaps an earlier cycle's name, and the name.
    named = max(span, key=lambda i: (len({as_label(row[i]) for row in body} - {""}), i))
    for i in span:
        names[i] = headings[first] if i == named else f"{headings[first]} {below[i] or i + 1}"
    table: list[Row] = [names, *(list(map(_unbracketed, row, names)) for row in body)]
    states_constant = "D" in names or any(re.match(IEA_SLOPE, fold(name)) for name in names)
    if re.search("TIMSS|PIRLS", str(rows[:start])) and not states_constant:
        # Only the title tells that these slopes need the constant, and the title is dropped.
        return [[*row, 1.7 if n else "D"] for n, row in enumerate(table)]
    return table


def _is_item(row: Row, span: range) -> bool:
    """Whether a row has values, or an item's name in `span`, unlike a section's title or a note."""
    has_values = n_filled(row) > max(n_filled(row[span.start : span.stop]), 1)
    return has_values or bool(re.fullmatch(r"[\w.-]*\d[\w.-]*", as_label(row[span[-1]])))


def _column_names(headings: list[str], below: list[str]) -> list[str]:
    """One name a column, from headings that span columns and the row below them.

    The estimate takes the bare heading, and a nameless column after it is its standard error.
    """
    names, heading, offset = [], "", 0
    for upper, lower in zip(headings, below, strict=True):
        heading, offset = (upper, 0) if upper else (heading, offset + 1)
        is_parameter = re.match(_PARAMETER, fold(heading))
        says_estimate = re.fullmatch(r"[-–—―]?|est\.?|estimate|value|parameter|\(.*\)", fold(lower))
        says_error = re.match(_STANDARD_ERROR, f" {fold(lower)}")
        if upper and (not lower or (is_parameter and says_estimate and not says_error)):
            names.append(upper)
        elif lower:
            names.append(f"{heading} {lower}".strip())
        else:
            names.append(f"{heading} SE" if is_parameter and offset == 1 else "")
    return names


def _unbracketed(cell: object, column: str) -> object:
    """A standard error without its brackets. Elsewhere they may stand for a minus sign."""
    bracketed = re.fullmatch(r"\s*\(\s*([\d.,]+)\s*\)\s*", str(cell))
    return bracketed[1] if bracketed and re.match(_STANDARD_ERROR, fold(column)) else cell


def _stacked(sheets: dict[str, list[Row]]) -> list[Row]:
    """Several sheets of parameters as one plain table, with the column "Sheet" to part them."""
    tables = {sheet: _plain_parameters(rows) for sheet, rows in sheets.items()}
    records = [
        {name: cell for name, cell in zip(rows[0], row, strict=True) if name} | {"Sheet": sheet}
        for sheet, rows in tables.items()
        for row in rows[1:]
    ]
    names = list(dict.fromkeys(name for record in records for name in record))
    return [names, *([record.get(name, "") for name in names] for record in records)]
