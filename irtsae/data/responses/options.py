"""The keywords of `Assessment`, checked and handed as one record to everything that reads files.

The signature of `Assessment` is the one place that lists them, with their types and defaults.
"""

from collections.abc import Mapping
from enum import Enum
from types import SimpleNamespace
from typing import Any

from irtsae.data.files.names import Scoped, require_columns, require_patterns, split
from irtsae.data.files.tables import Source, Table, read_table
from irtsae.errors import require_choice


class Unset(Enum):
    """The default of a keyword that a preset may fill, so that None too can be a choice."""

    UNSET = "unset"

    def __repr__(self) -> str:
        return "<unset>"


UNSET = Unset.UNSET
_WITHOUT_PRESET = {"student_id": None, "weight": None, "cluster": None, "not_reached": "missing"}
_STUDENT_COLUMNS = ("area", "weight", "cluster", "population_size", "time")


class Options(SimpleNamespace):
    """Each keyword of `Assessment` as an attribute of the same name.

    `unset` names those that the user left to a preset. They hold what applies without one, until
    the preset fills them in. `items` is a text or a list, which is empty if none were given.
    """

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        unset = {name: plain for name, plain in _WITHOUT_PRESET.items() if keywords[name] is UNSET}
        given = {**keywords, **unset}
        one_column = (*_STUDENT_COLUMNS, "student_id", "booklet", "response_column")
        require_columns(**{name: given[name] for name in one_column})
        require_patterns(items=given["items"], columns=given["columns"])
        require_choice("layout", given["layout"], ("wide", "long", "string"))
        for name in ("omitted", "not_reached"):
            require_choice(name, given[name], ("wrong", "missing"))
        if not isinstance(given["items"], str):
            given["items"] = [] if given["items"] is None else list(map(str, given["items"]))
        vars(self).update(given, unset=set(unset))
        # Exclusions alone, as in "!ME72001", narrow a preset's choice and do not replace it.
        if self.preset and all(part.startswith("!") for part in split(self.items, [])):
            self.unset.add("items")

    def id_columns(self) -> list[str]:
        """The id as one name and as several, since a comma may belong to a column's name."""
        return [] if self.student_id is None else [self.student_id, *split(self.student_id, [])]

    def student_columns(self) -> list[str]:
        """The student columns that keywords name, and last the patterns of `columns`."""
        named = [getattr(self, keyword) for keyword in _STUDENT_COLUMNS]
        return [*(n for n in named if n is not None), *self.id_columns(), Scoped(self.columns)]

    def read(self, source: Source, role: str, **options: Any) -> Table:
        """Read one of the user's tables. `role` is what messages call a DataFrame."""
        return read_table(
            source, role=role, encoding=self.encoding, decimal=self.decimal, **options
        )
