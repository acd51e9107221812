"""The user's own ids, under their column's name and in its type, so that results merge back.

Inside irtsae, and in the column `area` of every result, ids are text labels.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from irtsae.data.area_times import at_time
from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label
from irtsae.data.files.names import split
from irtsae.data.files.tables import original_column


def with_area_ids(frame: pd.DataFrame, data: Assessment) -> pd.DataFrame:
    """A table with labels in `area`, in any order and repeated or not, and the user's ids last.

    With times, `area` is parted into the site and its `time`. Every table of areas leaves through
    here, so this is where it loses the rows of those that do not exist.
    """
    if data.times is not None:
        grid = data.area_times
        entry = pd.Index(data.area_labels).get_indexer(frame["area"])
        frame = frame.assign(area=grid.sites[grid.site[entry]])
        frame.insert(frame.columns.get_loc("area") + 1, "time", grid.times[grid.time[entry]])
        frame = frame[data.exists[entry]].reset_index(drop=True)
    return with_time_ids(with_site_ids(frame, data), data)


def for_all_areas(table: pd.DataFrame, data: Assessment) -> pd.DataFrame:
    """A table of one row for each existing area, lined up again with `data.area_labels`."""
    return table.set_axis(np.flatnonzero(data.exists)).reindex(range(data.n_areas))


def with_site_ids(frame: pd.DataFrame, data: Assessment) -> pd.DataFrame:
    """A table with the labels of sites in `area`, and the user's ids of those last."""
    if data.area is None:
        return frame
    columns = original_column(data.students, data.area), original_column(data.areas, data.area)
    return with_ids(frame, ids_of(frame["area"], *columns))


def with_time_ids(frame: pd.DataFrame, data: Assessment) -> pd.DataFrame:
    """A table with labels in `time`, and the user's column of times last."""
    if data.time is None:
        return frame
    return with_ids(frame, ids_of(frame["time"], original_column(data.areas, data.time)), "time_id")


def area_names(table: pd.DataFrame) -> pd.Series:
    """One label for each row of such a table: its area and, if it has one, its time."""
    if list(table.columns[table.columns.get_loc("area") + 1 :][:1]) != ["time"]:
        return table["area"]
    return table["area"].combine(table["time"], at_time).astype("str")


def with_area_names(table: pd.DataFrame) -> pd.DataFrame:
    """The table with `area_names` in its column `area`."""
    return table.assign(area=area_names(table))


def named(table: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """The table with any `names` that readers know in place of the labels in `area`."""
    if not names:
        return table
    return table.assign(area=[names.get(label, label) for label in table["area"]])


def with_ids(frame: pd.DataFrame, ids: pd.Series, spare_name: str = "area_id") -> pd.DataFrame:
    """A table with `ids`, one for each row, as its last column.

    Where their name is taken, numbers get `spare_name`, and text is there already as the labels.
    """
    name = str(ids.name)
    if name in frame:
        if not pd.api.types.is_numeric_dtype(ids):
            return frame
        name = spare_name
        while name in frame:
            name += "_"
    return frame.assign(**{name: ids.array})


def ids_of(labels: pd.Series, *columns: pd.Series) -> pd.Series:
    """The id behind each label, named like the first of `columns`.

    They come from a column that holds them all: if possible, one of numbers.
    """
    for column in sorted(columns, key=lambda c: not pd.api.types.is_numeric_dtype(c)):
        values = column.dropna().drop_duplicates()
        rows = labels.map({as_label(value): row for row, value in enumerate(values.tolist())})
        if rows.notna().all():
            return values.iloc[rows].rename(columns[0].name)
    return labels.rename(columns[0].name)


def with_student_ids(frame: pd.DataFrame, data: Assessment) -> pd.DataFrame:
    """A table of all the students, with the user's id columns in place of its first, the labels."""
    if data.student_id is None:
        return frame
    rest = result = frame.iloc[:, 1:]
    names = split(data.student_id, data.students.header)
    for name in names:
        ids = original_column(data.students, name)
        if ids.name in rest and ids.name != data.area:
            ids = ids.rename("student")
        result = with_ids(result, ids)
    return result[[*result.columns[rest.shape[1] :], *rest.columns]]
