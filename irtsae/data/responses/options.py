"""The keywords of `Assessment` that say what to read and how to score it, as one checked record.

Their defaults and their documentation are in the signature of `Assessment` alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import Enum
from typing import Any, Self

from irtsae.data.files.names import Patterns, Scoped, require_columns, require_patterns, split
from irtsae.data.files.tables import Source, Table, read_table
from irtsae.data.responses.schemes import Codes, Key
from irtsae.errors import require_choice


class Unset(Enum):
    """The default of a keyword that a preset may fill, so that None too can be a choice."""

    UNSET = "unset"

    def __repr__(self) -> str:
        return "<unset>"


UNSET = Unset.UNSET
_WITHOUT_PRESET = {"student_id": None, "weight": None, "cluster": None, "not_reached": "missing"}
_COLUMN_KEYWORDS = ("area", "weight", "cluster", "population_size", "time")


@dataclass
class Options:
    """Keywords of `Assessment`, under their names there.

    `unset` lists those that the user left to a preset. Reading the files fills them in.
    """

    unset: set[str]
    items: str | list[str]
    area: str | None
    preset: str | None
    areas: Source | None
    time: str | None
    weight: str | None
    cluster: str | None
    population_size: str | None
    student_id: str | None
    responses: Source | None
    layout: str
    response_column: str
    key: Key | None
    booklet: str | None
    booklets: Source | None
    codes: Codes | None
    omitted: str
    not_reached: str
    columns: Patterns | None
    encoding: str | None
    decimal: str | None
    sheet: str | int | None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Pick these options out of all the keywords of `Assessment`, and check their types."""
        given = {field.name: keywords[field.name] for field in fields(cls)[1:]}
        unset = {name for name in _WITHOUT_PRESET if given[name] is UNSET}
        given |= {name: _WITHOUT_PRESET[name] for name in unset}
        single = (*_COLUMN_KEYWORDS, "student_id", "booklet", "response_column")
        require_columns(**{name: given[name] for name in single})
        require_patterns(items=given["items"], columns=given["columns"])
        require_choice("layout", given["layout"], ("wide", "long", "string"))
        for name in ("omitted", "not_reached"):
            require_choice(name, given[name], ("wrong", "missing"))
        if not isinstance(given["items"], str):
            given["items"] = [] if given["items"] is None else list(map(str, given["items"]))
        # Exclusions alone, as in "!ME72001", narrow a preset's choice and do not replace it.
        if given["preset"] and all(part.startswith("!") for part in split(given["items"], [])):
            unset.add("items")
        return cls(unset, **given)

    def id_columns(self) -> list[str]:
        """The id as one name and as several, since a comma may belong to a column's name."""
        return [] if self.student_id is None else [self.student_id, *split(self.student_id, [])]

    def student_columns(self) -> list[str]:
        """The names and patterns of the student columns that some keyword asks for."""
        named = [getattr(self, keyword) for keyword in _COLUMN_KEYWORDS]
        return [*(n for n in named if n is not None), *self.id_columns(), Scoped(self.columns)]

    def read(self, source: Source, role: str, **options: Any) -> Table:
        """Read one of the user's tables. `role` is what messages call a DataFrame."""
        return read_table(
            source, role=role, encoding=self.encoding, decimal=self.decimal, **options
        )
