"""What the user declares about values that look wrong: that they are missing, or are real.

The keyword `missing` names codes that stand for an empty cell, in columns that are no items.
`empty_codes` empties them before anything else reads the tables. The keyword `real_values` names
numbers, labels or whole columns that the other modules of this package must let pass.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from irtsae.data.files import cells
from irtsae.data.files.codebook import Codebook
from irtsae.data.files.labels import as_label, fold
from irtsae.data.files.names import absent, find, select, split
from irtsae.data.files.tables import Table
from irtsae.errors import IrtsaeError, listing

type Listed = str | float | Iterable[str | float] | None
type Declared = str | Iterable[str] | Mapping[str, str | float | Iterable[str | float]] | None

_FORMS = "Write it as in 'ESCS=997,999', 'ESCS,HISEI=999;income=-9' or {'ESCS': [997, 999]}."


def _as_labels(given: object, keyword: str = "missing", advice: str = _FORMS) -> list[str]:
    """The labels of one value, of a list of them, or of text with commas."""
    given = given.split(",") if isinstance(given, str) else given
    values = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(value, str | Real) for value in values):
        raise IrtsaeError(f"{keyword} cannot use {given!r}. {advice}")
    return [as_label(value) for value in values]


class RealValues:
    """The values and columns that the user vouches for, whatever their letter case or spacing."""

    def __init__(self, listed: Listed = None) -> None:
        if isinstance(listed, str):  # the whole text counts too, as a label may hold a comma
            listed = [listed, *listed.split(",")]
        advice = "Give numbers or labels, such as [9999, 'Total']."
        self._keys = set(
            map(fold, _as_labels(() if listed is None else listed, "real_values", advice))
        )

    def __contains__(self, value: object) -> bool:
        return fold(as_label(value)) in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._keys))


NONE_LISTED = RealValues()


def how_to_vouch(value: object) -> str:
    """The last sentence of a refusal, for the user who knows `value` to be real."""
    return f"If it is real, give real_values={as_label(value)!r}."


def empty_codes(
    missing: Declared,
    table: Table,
    areas: Table | None = None,
    *,
    items: Collection[str] = (),
    decimal: str | None = None,
) -> tuple[Table, Table | None]:
    """Copies of both tables, with the cells emptied that `missing` declares.

    The tables' codebooks keep the codes, so that `empty_fitted_codes` finds them in a saved fit.
    """
    headers = dict.fromkeys([*table.header, *(areas.header if areas else [])])
    columns = [name for name in headers if name not in items]
    for patterns, codes in _clauses(missing):
        unmatched = [
            pattern
            for pattern in split(patterns, columns)
            if not (pattern.startswith("!") or select([pattern], columns))
        ]
        if unmatched and select(unmatched[:1], list(items)):
            raise IrtsaeError(
                f"missing names the items {unmatched[0]!r}. Say what their codes mean with codes=, "
                "as in '9=omitted,7=not_given'."
            )
        if unmatched:
            raise absent(unmatched[0], columns, " or ".join(t.name for t in (table, areas) if t))
        if strays := [code for code in codes if code in columns]:
            raise IrtsaeError(f"missing has the column {listing(strays)} among its codes. {_FORMS}")
        for name in select(patterns, columns):
            table = _emptied(table, name, codes, decimal)
            areas = areas and _emptied(areas, name, codes, decimal)
    return table, areas


def empty_fitted_codes(new: Table, *fitted: Table) -> Table:
    """`new` without the codes that were declared for the same columns of the `fitted` tables."""
    for table in fitted:
        for name in table.codebook.keys() & set(table.frame):
            declared = table.codebook[name].get("missing", [])  # codes, and a file's ranges of them
            new = _emptied(new, name, [code for code in declared if isinstance(code, str)], None)
    return new


def _clauses(missing: Declared) -> list[tuple[str, list[str]]]:
    """Pairs of column patterns and their codes."""
    if isinstance(missing, Mapping | None):
        return [(str(patterns), _as_labels(codes)) for patterns, codes in (missing or {}).items()]
    text = missing if isinstance(missing, str) else ";".join(_as_labels(missing))
    # In "a=1,2,b=3", the last comma before a further "=" ends a clause, as ";" does.
    text = re.sub(r"(=[^=;]*),(?=[^=;,]*=)", r"\1;", text)
    clauses = [clause.split("=") for clause in text.split(";") if clause.strip()]
    if not all(
        len(sides) == 2 and sides[0].strip() and all(_as_labels(sides[1])) for sides in clauses
    ):
        raise IrtsaeError(f"missing is {missing!r}, which lacks a column or a code. {_FORMS}")
    return [(patterns.strip(), _as_labels(codes)) for patterns, codes in clauses]


def _emptied(table: Table, column: str, codes: list[str], decimal: str | None) -> Table:
    """A copy with `codes` emptied in `column`, if the table has it, and noted in the codebook."""
    table = table.with_frame(table.frame.copy(deep=False))
    for name in find(column, list(table.frame)):
        entry = table.codebook.get(name, {})
        entry = entry | {"missing": [*entry.get("missing", []), *codes]}
        table.codebook = Codebook(table.codebook | {name: entry})
        coded = _are_codes(table.frame[name], codes)
        table.frame[name] = table.frame[name].mask(coded)
        if coded.any() and isinstance(table.frame[name].dtype, pd.StringDtype):
            # What is left of the text may be numbers.
            settled, doubts = cells.settle({name: table.frame[name]}, decimal, ".")
            table.frame[name] = settled[name]
            table.doubts |= doubts
    return table


def _are_codes(column: pd.Series, codes: list[str]) -> np.ndarray:
    """Which cells hold one of `codes`, as that text or as that number however it is written."""
    numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().to_numpy(float)
    # A file in single precision holds 99.99 as 99.98999786.
    numbers = np.r_[numbers, numbers.astype(np.float32)]
    if pd.api.types.is_numeric_dtype(column):
        return np.isin(column, numbers)
    positions, texts = cells.distinct(column)
    coded = texts.map(fold).isin([fold(code) for code in codes]).to_numpy()
    mark = max(cells.notations(texts[~coded]), default=".")
    return np.append(coded | np.isin(cells.parse(texts, mark), numbers), False)[positions]
