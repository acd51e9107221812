"""Subgroups of students, such as girls and boys, and how many of each live in each area.

`partitions` divides the sample by columns of the students' table, one column at a time.
`subgroup_sizes` reads the population's counts from a census table, where the user has one.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label, match_labels, sort_labels
from irtsae.data.files.names import Patterns, find, require_patterns
from irtsae.data.files.tables import Source, Table, read_table
from irtsae.data.screening import (
    NONE_LISTED,
    RealValues,
    checked_numbers,
    refuse_twins,
    refuse_unit_codes,
)
from irtsae.errors import IrtsaeError, counted, listing, warn

MISSING = "(missing)"
MOST_SUBGROUPS = 30


@dataclass(frozen=True, eq=False)
class Partition:
    """The students, divided by one column.

    `labels` are in natural order, and numbers by value, so the first is the reference of gaps.
    Students with no value form a last subgroup, `MISSING`. `index` is each student's position.
    """

    variable: str
    labels: list[str]
    index: np.ndarray

    @property
    def n_named(self) -> int:
        """The number of subgroups but `MISSING`."""
        return len(self.labels) - (self.labels[-1] == MISSING)


def partitions(
    students: Table, subgroups: Patterns | None, real: RealValues = NONE_LISTED
) -> list[Partition]:
    """One for each column that the keyword `subgroups` names."""
    require_patterns(subgroups=subgroups)
    if subgroups is None:
        return []
    names = subgroups.strip() if isinstance(subgroups, str) else list(subgroups)
    return [_partition(students, name, real) for name in students.match(names)] if names else []


def _partition(students: Table, name: str, real: RealValues) -> Partition:
    where = f"Column {name!r} of {students.name}"
    codes, values = pd.factorize(students.values(name))
    texts = [as_label(value) for value in values.tolist()]
    labels = sort_labels(set(texts) - {"", MISSING})
    if values.dtype.kind in "iuf":
        labels.sort(key=float)
    if len(labels) < 2:
        held = f"only {listing(labels)}" if labels else "no values"
        raise IrtsaeError(f"{where} holds {held}. Subgroups need two or more categories.")
    if len(labels) > MOST_SUBGROUPS:
        raise IrtsaeError(
            f"{where} has {len(labels):,} different values ({listing(labels, 4)}), and subgroups "
            f"can have {MOST_SUBGROUPS}. Cut it into a few bands, or use it as a covariate."
        )
    refuse_twins(labels, name, "subgroups", real)
    refuse_unit_codes(labels, name, students.name, "subgroups", real)
    index = np.append(pd.Index(labels).get_indexer(texts), -1)[codes]
    if empty := int((index < 0).sum()):
        few = counted(empty, "student")
        warn(f"{where} is empty for {few}, who will form the subgroup {MISSING!r}.")
        index[index < 0] = len(labels)
        labels.append(MISSING)
    return Partition(name, labels, index.astype(np.int64))


def subgroup_sizes(
    data: Assessment, parts: list[Partition], source: Source
) -> list[np.ndarray | None]:
    """For each partition, areas by subgroups: NaN in an area with no row, None with no column.

    The table has the area column, a count, and any of the subgroups' columns. A row that leaves one
    of those empty says nothing of it, so the table may be a cross-tabulation or a stack of margins.
    A table with no column of times holds at all times.
    """
    table = read_table(source, role="the table of subgroup sizes")
    present = [part.variable for part in parts if find(part.variable, table.header)]
    if not present:
        raise IrtsaeError(
            f"{table.name} has none of the columns {listing(p.variable for p in parts)}. Give a "
            "row for each area and subgroup, with the area, the subgroup and its size."
        )
    grid = data.area_times
    if data.time and not find(data.time, table.header):
        table = table.with_frame(table.frame.merge(pd.DataFrame({data.time: grid.times}), "cross"))
    site = _positions(table, data.area, grid.sites, "area")
    area = grid.entry(site, _positions(table, data.time, grid.times, "time"))
    keys = [table.column(name) for name in (data.area, data.time, *present) if name]
    if (again := table.frame.duplicated(keys).to_numpy()).any():
        raise IrtsaeError(
            f"{table.name} repeats the same {listing(keys)} in data rows "
            f"{listing(np.flatnonzero(again) + 1)}. Keep one row for each, such as one year's."
        )
    counts = _counts(table, keys, data.real_values)
    return [_sizes(data, p, table, area, counts) if p.variable in present else None for p in parts]


def _positions(table: Table, column: str | None, labels: pd.Index, what: str) -> np.ndarray:
    """Each row's position among the data's `labels`. With no `column` there is only one."""
    if column is None:
        return np.zeros(len(table.frame), np.int64)
    return match_labels(
        table.labels(column), labels, what=what, source=table.name, target="the data"
    )


def _counts(table: Table, keys: list[str], real: RealValues) -> np.ndarray:
    """The only column beside the `keys`, or the one that is named as counts are."""
    others = [str(name) for name in table.frame if name not in keys]
    named = [
        c for name in ("size", "count", "n", "students", "population") for c in find(name, others)
    ]
    chosen = others if len(others) == 1 else named
    if len(chosen) != 1:
        raise IrtsaeError(
            f"{table.name} needs one column of counts beside {listing(keys)}, and has "
            f"{listing(others) or 'none'}. Keep only that one, or call it 'size'."
        )
    counts = checked_numbers(table, chosen[0], "size", real)
    if (counts < 0).any():
        raise IrtsaeError(
            f"Column {chosen[0]!r} of {table.name} holds {listing(np.unique(counts[counts < 0]))}. "
            "Give numbers of students."
        )
    return counts


def _sizes(
    data: Assessment, part: Partition, table: Table, area: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The rows' `counts` summed by `area` and subgroup, and checked against the sample."""
    column = table.values(part.variable)
    given = column.notna().to_numpy()
    index = match_labels(
        [as_label(value) for value in column[given].tolist()],
        part.labels[: part.n_named],
        what="subgroup",
        source=table.name,
        target=f"column {part.variable!r} of {data.students.name}",
    )
    sizes, sampled = np.zeros((2, data.n_areas, len(part.labels)))
    np.add.at(sizes, (area[given], index), counts[given])
    np.add.at(sampled, (data.area_index, part.index), 1)
    if short := [
        f"{data.area_labels[d]}, {part.variable} = {part.labels[k]} "
        f"({sizes[d, k]:g} < {sampled[d, k]:g})"
        for d, k in np.argwhere((sizes < sampled)[:, : part.n_named])
    ]:
        raise IrtsaeError(
            f"{table.name} has no row, or fewer students than were sampled, for {listing(short)}. "
            "Give the number of students in the population, not a share."
        )
    totals = sizes.sum(axis=1)
    if (unknown := (totals == 0) & (data.area_sizes > 0)).any():
        raise IrtsaeError(
            f"{table.name} has no students by {part.variable!r} in the sampled areas "
            f"{listing(np.array(data.area_labels)[unknown])}. Add their rows."
        )
    if data.population_sizes is not None:
        apart = (np.abs(totals / data.population_sizes - 1) > 0.02) & (totals > 0) & data.exists
        if apart.any():
            warn(
                f"The sizes by {part.variable!r} in {table.name} do not add up to population_size "
                f"in {listing(np.array(data.area_labels)[apart])}. They are used as shares of it."
            )
    return np.where(totals[:, None] > 0, sizes, np.nan)
