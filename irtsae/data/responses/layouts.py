"""Wide and long tables of responses, taken apart into the codes of each item.

Every layout, with that of `strings.py`, ends as a `Responses`, so nothing later knows which it was.
"""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.files.labels import as_label, fold, sort_labels
from irtsae.data.files.names import Patterns, is_glob, split
from irtsae.data.files.tables import Table
from irtsae.errors import IrtsaeError, listing, warn

# One item's cells as positions in a list of its distinct codes. Position -1 is an item not given.
type Cells = tuple[np.ndarray, list[str]]


class Responses(NamedTuple):
    """The items' names, and their cells, which are produced one item at a time to save memory.

    `column` is the one that all items came from, if any: the file keeps their value labels under
    its name. `key` is the answer key that came with strings.
    """

    item_names: list[str]
    cells: Iterator[Cells]
    column: str | None
    key: dict[str, set[str]]


def _factorize(column: pd.Series) -> Cells:
    """An empty cell gets the code "", which a code map may give a meaning."""
    positions, values = pd.factorize(column.values)
    codes = [as_label(value) for value in values.tolist()]
    return np.where(positions < 0, len(codes), positions), [*codes, ""]


def from_wide(table: Table, items: Patterns) -> Responses:
    """One row per student and one column per item.

    Globs heed letter case, so a warning names a column such as m13 beside M1 to M12.
    """
    names, patterns = table.match(items), split(items, table.header)
    if all(is_glob(part) and not part.startswith("!") for part in patterns):
        series = {re.sub(r"\d+", "0", fold(name)) for name in names}
        missed = [
            name
            for name in sorted(set(table.header) - set(names))
            if re.sub(r"\d+", "0", fold(name)) in series
            and any(fnmatchcase(fold(name), fold(glob)) for glob in patterns)
        ]
        if missed:
            warn(
                f"{listing(missed)} in {table.name} did not count as items, because the letter "
                f"case differs from {listing(patterns)}. If they are items, add them to the "
                "pattern."
            )
    return Responses(names, (_factorize(table.frame[name]) for name in names), None, {})


def from_long(
    table: Table, item_column: str, response_column: str, student: np.ndarray, ids: np.ndarray
) -> Responses:
    """One row per student and item. `student` is each row's position in `ids`."""
    labels = table.labels(item_column)
    names = sort_labels(pd.unique(labels))
    item = pd.Index(names, dtype=object).get_indexer(labels)
    if (again := pd.Index(student * len(names) + item).duplicated()).any():
        pairs = [f"{s} on {i}" for s, i in zip(ids[student[again]], labels[again], strict=True)]
        raise IrtsaeError(
            f"{table.name} has more than one row for the same student and item: {listing(pairs)}. "
            "Keep one response each, and check that the ids are unique across schools."
        )
    column = table.column(response_column)
    positions, codes = _factorize(table.frame[column])

    def cells() -> Iterator[Cells]:
        for rows in np.split(np.argsort(item, kind="stable"), np.cumsum(np.bincount(item))[:-1]):
            by_student = np.full(len(ids), -1)
            by_student[student[rows]] = positions[rows]
            yield by_student, codes

    return Responses(names, cells(), column, {})


def one_row_each(table: Table, student: np.ndarray, ids: np.ndarray, needed: list[str]) -> Table:
    """A long table's columns that are constant within every student, as the `needed` must be."""
    constant = {}
    for name in table.frame.columns:
        values, varies = constant_within(table.frame[name], student, len(ids))
        if not varies.any():
            constant[name] = values
        elif name in needed:
            raise IrtsaeError(
                f"Column {name!r} of {table.name} differs between the rows of the students "
                f"{listing(pd.unique(ids[student[varies]]))}. Give each student one value, and "
                "check that the ids are unique across schools."
            )
    return table.with_frame(pd.DataFrame(constant))


def constant_within(
    column: pd.Series, group: np.ndarray, n_groups: int
) -> tuple[pd.Series, np.ndarray]:
    """Each group's first filled value, and which rows hold another one."""
    codes = pd.factorize(column)[0]
    filled = np.flatnonzero(codes >= 0)
    first = np.full(n_groups, len(codes))
    np.minimum.at(first, group[filled], filled)
    varies = (codes >= 0) & (codes != np.append(codes, -1)[first][group])
    return column.reindex(first).reset_index(drop=True), varies


def student_ids(table: Table, columns: Sequence[str], *, unique: bool) -> np.ndarray:
    """The ids in one column, or in several joined by "/"."""
    if len(columns) == 1:
        return table.labels(columns[0], unique=unique)
    ids = table.labels(columns[0])
    for column in columns[1:]:
        ids = ids + "/" + table.labels(column)
    name = ",".join(columns)
    return Table(table.name, pd.DataFrame({name: ids})).labels(name, unique=unique)
