"""What is asked of the reader of a file format, and what it hands back."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from irtsae.data.codebook import Codebook
from irtsae.data.labels import as_label
from irtsae.data.limits import check_size
from irtsae.data.names import Patterns, select
from irtsae.errors import IrtsaeError, listing


@dataclass
class Raw:
    """Columns as a file holds them. Those in `as_written` are text that may spell numbers."""

    columns: dict[str, pd.Series]
    as_written: set[str] = field(default_factory=set)
    usual_decimal: str | None = "."
    codebook: Codebook = field(default_factory=Codebook)


@dataclass
class Request:
    """The columns wanted from a file. `choose` records the file's full header and its items."""

    name: str
    columns: Patterns | None = None
    items: Patterns = ()
    encoding: str | None = None
    sheet: str | int | None = None
    header: list[str] = field(default_factory=list)
    item_names: list[str] = field(default_factory=list)

    def choose(self, header: Sequence[object]) -> dict[int, str]:
        """The positions and tidied names of the wanted columns."""
        names = [_heading(cell) or f"Unnamed: {i}" for i, cell in enumerate(header)]
        self.header = list(dict.fromkeys(names))
        self.item_names = select(self.items, self.header)
        check_size(items=len(self.item_names))
        wanted = set(self.header if self.columns is None else select(self.columns, self.header))
        wanted.update(self.item_names)
        repeated = [name for name, n in Counter(names).items() if n > 1 and name in wanted]
        if repeated:
            raise IrtsaeError(
                f"More than one column of {self.name} is called {listing(repeated)}. "
                "Give each its own name."
            )
        # With nothing to read, one column lets the caller name what is absent.
        return {i: name for i, name in enumerate(names) if name in wanted} or dict(
            enumerate(names[:1])
        )


def _heading(cell: object) -> str:
    text = " ".join(as_label(cell).split())
    return re.sub(r"^'('*[=+\-@])", r"\1", text)


def find_header(rows: Sequence[Sequence[object]], name: str) -> int:
    """The position of the header among a file's first rows, below any title and notes."""
    filled = [sum(bool(str(cell).strip()) for cell in row) for row in rows]
    if not any(filled):
        raise IrtsaeError(f"{name} is empty. It needs a header row and rows of data.")
    widths = Counter(len(row) for row, n in zip(rows, filled, strict=True) if n)
    width = max(widths, key=lambda w: (widths[w], w))
    fullest = max(n for row, n in zip(rows, filled, strict=True) if len(row) == width)
    for position, (row, n) in enumerate(zip(rows, filled, strict=True)):
        # A header names nearly every column; that of row names may lack a heading.
        nameless_first = n == fullest - 1 and len(row) > 1 and not str(row[0]).strip()
        if n and (n >= max(0.75 * fullest, min(fullest, 2)) or nameless_first):
            return position
    return 0
