"""Reading the students and their responses, from one table or from two joined on an id."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtsae.data import layouts
from irtsae.data.labels import match_labels
from irtsae.data.names import Patterns, is_glob, select, split
from irtsae.data.tables import Source, Table, read_table
from irtsae.errors import IrtsaeError, listing, require_choice, warn


@dataclass(frozen=True)
class Students:
    """The students' own columns, their ids and their responses.

    `rows` is the student of each set of responses, where those came from another table.
    """

    table: Table
    ids: np.ndarray | None
    responses: layouts.Responses
    rows: np.ndarray | None = None


def read_students(
    students: Source,
    responses: Source | None,
    items: Patterns,
    *,
    layout: str,
    response_column: str,
    student_id: str | None,
    roles: list[str],
    columns: Patterns | None,
    options: dict[str, Any],
) -> Students:
    """Read what an `Assessment` needs. `roles` are the area, weight and other named columns."""
    require_choice("layout", layout, layouts.LAYOUTS)
    if student_id is None and (layout == "long" or responses is not None):
        need = "With layout='long'" if layout == "long" else "To join `responses` to the students"
        raise IrtsaeError(f"{need}, name the column that identifies a student with --student-id.")
    items = items if isinstance(items, str) else [str(item) for item in items]
    id_names = [] if student_id is None else [student_id, *split(student_id, [])]
    named = [*roles, *id_names, *split([] if columns is None else columns, [])]
    extra = split(items, []) if layout == "long" else []
    coded = [response_column] if layout == "long" else items
    kept = None if columns is None else [*named, *(extra if responses is None else [])]
    role = "the students table"
    if responses is None:
        table = source = read_table(students, role=role, columns=kept, items=coded, **options)
    else:
        table = read_table(students, role=role, columns=kept, **options)
        shared = options | {"sheet": None}
        source = read_table(
            responses, role="the responses table", columns=id_names + extra, items=coded, **shared
        )
    ids = _ids(source, student_id, unique=layout != "long")
    if layout != "long":
        found = (layouts.from_wide if layout == "wide" else layouts.from_strings)(source, items)
    else:
        found, student = layouts.from_long(source, items, response_column, ids)
    if responses is not None:
        return _join(table, student_id, pd.unique(ids), found)
    table = _without(table, [*table.match(coded), *(table.match(extra) if extra else [])], named)
    if layout == "long":
        table, ids = layouts.one_row_each(table, student, ids, _exact(named, table)), pd.unique(ids)
    return Students(table, ids, found)


def _ids(table: Table, student_id: str | None, *, unique: bool) -> Any:
    if student_id is None:
        return None
    return layouts.student_ids(table, split(student_id, table.header), unique=unique)


def _exact(named: list[str], table: Table) -> list[str]:
    return select([name for name in named if not is_glob(name)], list(table.frame.columns))


def _without(table: Table, items: list[str], named: list[str]) -> Table:
    both = [name for name in _exact(named, table) if name in items]
    if both:
        raise IrtsaeError(
            f"`items` catches {listing(both)} in {table.name}, which is also used to describe the "
            f"students. Narrow the pattern, or add ',!{both[0]}' to it."
        )
    return table.with_frame(table.frame.drop(columns=items))


def _join(table: Table, student_id: str | None, ids: Any, found: layouts.Responses) -> Students:
    known = _ids(table, student_id, unique=True)
    rows = match_labels(ids, known, what="student", source=found.table.name, target=table.name)
    if len(rows) < len(known):
        warn(
            f"{len(known) - len(rows):,} students of {table.name} are not in {found.table.name}: "
            f"{listing(np.delete(known, rows))}. They stay in, with no responses."
        )
    return Students(table, known, found, rows)
