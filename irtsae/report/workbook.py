"""A fit's tables in one Excel workbook, to hand on. It has no table of students."""

import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import Cell, WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter
from openpyxl.worksheet._write_only import WriteOnlyWorksheet

from irtsae.data.files.output import atomic_path
from irtsae.errors import warn
from irtsae.inference.estimates.withholding import withheld
from irtsae.report.tables import TABLES

MOST_CELLS = 1_000_000  # in a sheet; each million takes about ten seconds to write
_KEY = (
    "n counts the students who answered. se is the standard error and mse its square. lower and "
    "upper end the 95% interval. Numbers are not rounded. A suppressed row is left empty, so that "
    "the results of a few students cannot be read from it or by subtraction from a total."
)
# All but the characters of XML 1.0 (section 2.2), in which a workbook is written.
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_EXACT = 10**15  # Excel keeps 15 digits, and would change a longer id
_BOLD = Font(bold=True)


def write_workbook(
    tables: Mapping[str, pd.DataFrame], path: Path, heading: Sequence[str], names: Mapping[str, str]
) -> None:
    """Write a sheet for each of the published `tables`, with its suppressed rows left empty.

    The first sheet lists them under the `heading`. Any `names` of the areas follow their labels.
    """
    book = Workbook(write_only=True)
    contents = book.create_sheet("Contents")
    contents.column_dimensions["A"].width, contents.column_dimensions["B"].width = 22, 70
    for line in (*heading, _KEY, None):
        contents.append([_cell(contents, line)])
    contents.append([_text(contents, name, bold=True) for name in ("sheet", "holds", "rows")])
    for name, table in tables.items():
        holds = TABLES[name].holds
        if table.size > MOST_CELLS:
            holds += ". Too large for this workbook"
            warn(
                f"{path.name} goes without {name}, which is too large. The analyst has {name}.csv."
            )
        else:
            table = withheld(table) if "suppressed" in table else table
            _fill(book.create_sheet(name), _with_names(table, names))
        contents.append([name, holds, len(table)])
    book.save(image := io.BytesIO())  # on a full disk, openpyxl would leave its file open
    with atomic_path(path) as temporary:
        temporary.write_bytes(image.getvalue())


def _with_names(table: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    if names and "area" in table:
        table, place = table.copy(), table.columns.get_loc("area") + 1
        table.insert(place, "area_name", table["area"].map(names), allow_duplicates=True)
    return table


def _fill(sheet: WriteOnlyWorksheet, table: pd.DataFrame) -> None:
    """The table under a frozen heading with filters, in columns as wide as their text."""
    for place, (name, column) in enumerate(table.items(), 1):
        longest = (
            0 if column.dtype.kind in "fb" else column.head(1000).astype("str").str.len().max()
        )
        width = min(max(len(str(name)) + 4, longest + 2, 11), 40)
        sheet.column_dimensions[get_column_letter(place)].width = width
    sheet.freeze_panes = "B2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(table.shape[1])}{len(table) + 1}"
    sheet.append([_text(sheet, str(name), bold=True) for name in table])
    for row in table.astype(object).where(table.notna(), None).itertuples(index=False):
        sheet.append([_cell(sheet, value) for value in row])


def _cell(sheet: WriteOnlyWorksheet, value: object) -> object:
    """A number as it is, if Excel can hold it exactly. Anything else is text."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int | float) and math.isfinite(value) and abs(value) < _EXACT:
        return value
    return _text(sheet, str(value))


def _text(sheet: WriteOnlyWorksheet, text: str, bold: bool = False) -> Cell:
    """Never a formula. Characters that XML forbids take the escapes that Excel itself writes."""
    cell = WriteOnlyCell(sheet, _NOT_XML.sub(lambda m: f"_x{ord(m[0]):04X}_", text))
    cell.data_type = "s"
    if bold:
        cell.font = _BOLD
    return cell
