"""Text and HTML views of the objects that users print."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape

import pandas as pd


@dataclass(frozen=True)
class Summary:
    """A title, labelled facts, the first rows of a table, and notes in words."""

    title: str
    facts: Mapping[str, object] = field(default_factory=dict)
    table: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    rows: int = 6

    def text(self) -> str:
        """Blocks of plain text, with an empty line between them."""
        width = max(map(len, self.facts), default=0)
        blocks = [[self.title, *(f"  {k:<{width}}  {v}" for k, v in self.facts.items())]]
        if self.table is not None:
            head = self.table.head(self.rows).to_string(index=False, float_format=_number)
            blocks.append([head, *self._more()])
        return "\n\n".join("\n".join(lines) for lines in [*blocks, self.notes] if lines)

    def html(self) -> str:
        """The same for a notebook. Every label and note is escaped."""
        cell, table = 'style="text-align:left"', ""
        facts = "".join(
            f"<tr><th {cell}>{escape(k)}</th><td {cell}>{escape(str(v))}</td></tr>"
            for k, v in self.facts.items()
        )
        if self.table is not None:
            table = self.table.head(self.rows).to_html(index=False, float_format=_number, border=0)
        notes = "".join(f"<p>{escape(note)}</p>" for note in [*self._more(), *self.notes])
        title = f"<strong>{escape(self.title)}</strong>"
        return f"<div>{title}<table>{facts}</table>{table}{notes}</div>"

    def _more(self) -> list[str]:
        hidden = 0 if self.table is None else len(self.table) - self.rows
        return [f"... and {hidden:,} more rows"] if hidden > 0 else []


class Summarised:
    """Gives text and HTML reprs to a class that defines `_summary`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def summary_of(shown: Summarised) -> Summary:
    """What the object's repr is made from."""
    return shown._summary()  # noqa: SLF001


def _number(value: float) -> str:
    return f"{value:.1f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
