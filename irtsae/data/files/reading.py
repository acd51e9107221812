"""What the readers of all formats share: which table, which header row and which columns to take.

A `Reading` starts as the caller's request. The reader of the file's format shows it the header,
learns which columns are wanted, and hands those over one at a time. So columns that nobody asked
for are never held, and a job that is too large is refused before it fills the memory.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from irtsae.data.files.codebook import Codebook
from irtsae.data.files.labels import as_label, fold
from irtsae.data.files.names import Patterns, select
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.limits import check_size

type Row = Sequence[object]

HEAD_ROWS = 100  # the header is looked for among so many rows
SMALLER_TABLE = "Keep fewer columns or fewer rows."
# `output` puts an apostrophe before a text that a spreadsheet would run as a formula.
ESCAPED_FORMULA = r"^'('*[=+\-@\t\r])"


@dataclass
class Reading:
    """One table as it is being read.

    The attributes up to `item_parameters` are the request, as `tables.read_table` describes it.
    The reader fills in the others.

    Attributes
    ----------
    header, item_names
        Every column of the file, and those of them that fit `items`.
    values
        The wanted columns, as the file holds them.
    as_written
        The columns of text that may spell numbers, since the format stores no types.
    usual_decimal
        The decimal mark that the format makes likely, if any.
    """

    name: str
    columns: Patterns | None = None
    items: Patterns = ()
    encoding: str | None = None
    sheet: str | int | None = None
    rows_are_students: bool = False
    item_parameters: bool = False
    header: list[str] = field(default_factory=list)
    item_names: list[str] = field(default_factory=list)
    values: dict[str, pd.Series] = field(default_factory=dict)
    as_written: set[str] = field(default_factory=set)
    usual_decimal: str | None = "."
    codebook: Codebook = field(default_factory=Codebook)

    def choose(self, header: Row) -> dict[int, str]:
        """Note the table's header, and return the wanted columns' tidied names by position."""
        names = [_heading(cell) or f"Unnamed: {i}" for i, cell in enumerate(header)]
        self.header = list(dict.fromkeys(names))
        self.item_names = select(self.items, self.header)
        check_size(items=len(self.item_names))
        others = self.header if self.columns is None else select(self.columns, self.header)
        # With nothing to read, one column lets the caller name what is absent.
        wanted = {*others, *self.item_names} or set(names[:1])
        if repeated := [name for name, n in Counter(names).items() if n > 1 and name in wanted]:
            raise IrtsaeError(
                f"More than one column of {self.name} is called {listing(repeated)}. "
                "Give each its own name."
            )
        return {i: name for i, name in enumerate(names) if name in wanted}

    def check_rows(self, n_rows: int, *, so_far: bool = False) -> None:
        """Refuse a table of too many students. `so_far` says that more rows may follow."""
        check_size(students=n_rows if self.rows_are_students else 0, so_far=so_far)

    def add(self, name: str, column: pd.Series) -> None:
        """Take over a typed column. An item's few codes become categories, of one byte a cell."""
        column = column.reset_index(drop=True)
        self.values[name] = column.astype("category") if name in self.item_names else column

    def pick(self, headers: Mapping[str, Row], what: str) -> str:
        """The sheet or R object that `sheet` names or numbers from 1, or else the one that suits.

        `headers` has each one's headings, and none for an empty one.
        """
        if self.sheet is None:
            filled = {name: list(map(_heading, row)) for name, row in headers.items() if row}
            return self._only_suitable(filled, what)
        wanted = fold(str(self.sheet))
        matches = (
            [name for name in headers if fold(name) == wanted]
            or [name for number, name in enumerate(headers, 1) if str(number) == wanted]
            or [name for name in headers if fold(name).endswith(f"${wanted}")]  # in an R list
        )
        if len(matches) != 1:
            raise IrtsaeError(
                f"{self.name} has no {what} {self.sheet!r}. Choose one of {listing(headers)}."
            )
        return matches[0]

    def _only_suitable(self, headers: dict[str, list[str]], what: str) -> str:
        """The table with the wanted columns. Where none are named, the first, if it has no like.

        Tables rank by having the items, then by their other wanted columns, then by having more
        than the one column of a sheet of notes. A rival ties with the best, or is alike: it shares
        over half of the best one's headings, as the sheets of several years do.
        """
        if not headers:
            raise IrtsaeError(f"{self.name} holds no table with data.")
        n_items = {name: len(select(self.items, header)) for name, header in headers.items()}
        enough = min(max(*n_items.values(), 1), 3)  # "M*" also catches a sheet's "Municipality"
        ranks = {
            name: (
                math.inf if n_items[name] >= enough else len(select(self.columns or (), header)),
                len(header) > 1,
            )
            for name, header in headers.items()
        }
        best, *tied = (name for name in headers if ranks[name] == max(ranks.values()))
        shared = {name: len(set(headers[best]) & set(headers[name])) for name in headers}
        alike = [name for name in headers if name != best and 2 * shared[name] > shared[best]]
        if rivals := list(dict.fromkeys(tied + alike)):
            problem = f"{self.name} has the {what}s {listing([best, *rivals])}"
            remedy = f"Choose one with --sheet, or as in '{self.name}#{rivals[0]}'."
            if alike or ranks[best][0]:
                raise IrtsaeError(
                    f"{problem}, and more than one could be meant. {remedy} If the rows of several "
                    "belong together, put them in one."
                )
            warn(f"{problem}, and the first was read. {remedy}")
        return best


def _heading(cell: object) -> str:
    return re.sub(ESCAPED_FORMULA, r"\1", " ".join(as_label(cell).split()))


def n_filled(row: Row) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def find_header(rows: Sequence[Row], name: str) -> int:
    """The position of the header among a file's first rows, below any title and notes.

    It is the first row that fills three quarters of the table's columns, or all but that of the
    row names.
    """
    widths = Counter(len(row) for row in rows if n_filled(row))
    if not widths:
        raise IrtsaeError(f"{name} is empty. It needs a header row and rows of data.")
    usual = max(widths, key=lambda width: (widths[width], width))
    fullest = max(n_filled(row) for row in rows if len(row) == usual)
    return next(
        position
        for position, row in enumerate(rows)
        if n_filled(row) >= max(0.75 * fullest, min(fullest, 2))
        or (0 < n_filled(row) == fullest - 1 and not n_filled(row[:1]))
    )
