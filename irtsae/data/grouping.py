"""The nesting of the sample: students within schools, within areas, within regions.

Each level is read as text labels, screened for totals, codes and second spellings, and sorted in
natural order. The model then knows a unit only by its position among those labels.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.area_times import AreaTimes
from irtsae.data.files.labels import Labels, match_labels, sort_labels
from irtsae.data.files.names import absent, find
from irtsae.data.files.tables import Table
from irtsae.data.responses.layouts import constant_within
from irtsae.data.screening import NONE_LISTED, RealValues, check_labels, check_rows
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.limits import check_size


def index_areas(
    students: Table, area: str | None, areas: Table | None, real: RealValues
) -> tuple[Table, list[str], np.ndarray, bool]:
    """The areas table in natural order, its labels, and each student's position in it.

    The last value says whether the user listed the areas in that order. With no `areas` table, one
    is made of the students' areas; with no `area` column, it has the single area "all".
    """
    name = f"the areas of {students.name}"
    if area is None:
        index = np.zeros(len(students.frame), dtype=np.int64)
        return Table(name, pd.DataFrame({"area": ["all"]})), ["all"], index, True
    by_student = students.labels(area)
    listed = pd.unique(by_student) if areas is None else areas.labels(area, unique=True)
    labels = sort_labels(listed)
    if areas is None:
        check_labels(labels, area, students.name, "areas", real)
        areas = Table(name, pd.DataFrame({area: labels}))
    else:
        check_rows(areas, listed, real, column=area)
        order = pd.Index(listed).get_indexer(labels)
        areas = areas.with_frame(areas.frame.iloc[order].reset_index(drop=True))
    index = match_labels(by_student, labels, what="area", source=students.name, target=areas.name)
    return areas, labels, index, list(listed) == labels


def area_table(
    areas: Table, students: Table, index: np.ndarray, labels: list[str], columns: list[str]
) -> Table:
    """`areas` with these columns. Those that it lacks are the students', whose area is `index`."""
    table = areas.with_frame(areas.frame.copy())
    for wanted in columns:
        if find(wanted, list(table.frame)):
            continue
        if not find(wanted, students.header):
            known = list(dict.fromkeys([*table.frame, *students.frame]))
            raise absent(wanted, known, f"{areas.name} or {students.name}")
        name = students.column(wanted)
        table.frame[name], varies = constant_within(students.values(name), index, len(labels))
        if varies.any():
            raise IrtsaeError(
                f"Column {name!r} of {students.name} varies within the areas "
                f"{listing(labels[d] for d in np.unique(index[varies]))}, so it cannot describe "
                "them. Give its value per area in the areas table, or use it as a student "
                "covariate."
            )
        # What is known of how the column was written comes along.
        table.doubts |= {name: students.doubts[name]} if name in students.doubts else {}
        table.numbered += [name] if name in students.numbered else []
    table.header = list(table.frame)
    return table


def index_clusters(
    students: Table, cluster: str, area_index: np.ndarray, grid: AreaTimes, real: RealValues
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Each student's school, the schools' labels and their areas, ordered by area and label.

    A school is a code within an area, so it counts anew at each time. A code that recurs gets its
    area in front, as in "Pasto/7".
    """
    by_student = students.labels(cluster)
    codes = sort_labels(pd.unique(by_student))
    check_labels(codes, cluster, students.name, "schools", real)
    position = pd.Index(codes, dtype=object).get_indexer(by_student)
    pairs, index = np.unique(area_index * len(codes) + position, return_inverse=True)
    check_size(areas=len(pairs))
    area, code = np.divmod(pairs, len(codes))
    scattered = pd.Series(grid.site[area]).groupby(code).nunique() > 1
    if scattered.any():
        warn(
            f"The codes {listing(np.array(codes)[scattered])} in {cluster!r} occur in more than "
            "one area, and count as a separate school in each. If a school's students really "
            "belong to different areas, check their area codes."
        )
    recurs = np.bincount(code) > 1
    labels = [
        f"{grid.labels[a]}/{codes[c]}" if recurs[c] else codes[c]
        for a, c in zip(area, code, strict=True)
    ]
    return index.astype(np.int64), labels, area


class Regions(NamedTuple):
    """`of_area` is each area's position in `labels`, which come from `column`."""

    column: str
    labels: list[str]
    of_area: np.ndarray


def read_regions(
    table: Table,
    column: str,
    area_index: np.ndarray,
    area_labels: Labels,
    real: RealValues = NONE_LISTED,
) -> Regions:
    """From a table whose rows are of the areas `area_index`, each at least once."""
    column = table.column(column)
    where = f"Column {column!r} of {table.name}"
    labels = sort_labels(table.labels(column))
    check_labels(labels, column, table.name, "regions", real)
    by_row = pd.Series(pd.Index(labels).get_indexer(table.labels(column))).groupby(area_index)
    if (moved := by_row.nunique() > 1).any():
        raise IrtsaeError(
            f"{where} puts the areas {listing(np.asarray(area_labels)[moved])} in more than one "
            "region. Give each area one region at all times."
        )
    if len(labels) in (1, len(area_labels)):
        fault = "all areas in one region" if len(labels) == 1 else "each area in its own region"
        raise IrtsaeError(f"{where} puts {fault}. Name another column, or leave `regions` out.")
    return Regions(column, labels, by_row.first().to_numpy(np.int64, copy=True))
