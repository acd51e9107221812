"""The rows of `fay_herriot`'s table: one for each area, or for each area and time."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtsae.compare.direct.survey_input import has_column
from irtsae.compare.fay_herriot.area_input import area_labels
from irtsae.data.files.labels import warn_of_twins
from irtsae.data.files.tables import Table
from irtsae.data.real_values import RealValues
from irtsae.data.times import Times, at_every_time, at_time, read_times
from irtsae.data.totals import check_labels
from irtsae.errors import IrtsaeError, listing, warn


@dataclass(frozen=True, eq=False)
class Rows:
    """`area` and `time` are each row's positions in `areas` and `times`."""

    areas: pd.Index
    area: np.ndarray
    times: Times | None
    time: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.areas), len(self.times or [None])

    @property
    def names(self) -> pd.Index:
        """For messages."""
        if self.times is None:
            return self.areas
        return pd.Index([at_time(*row) for row in self.labels().to_numpy()])

    def labels(self) -> pd.DataFrame:
        if self.times is None:
            return pd.DataFrame({"area": self.areas})
        times = pd.Index(self.times.labels)
        return pd.DataFrame({"area": self.areas[self.area], "time": times[self.time]})

    def as_grid(self, values: np.ndarray, absent: float = np.nan) -> np.ndarray:
        """From rows to areas by times."""
        grid = np.full((*self.shape, *values.shape[1:]), absent, values.dtype)
        grid[self.area, self.time] = values
        return grid

    def of_grid(self, grid: np.ndarray) -> np.ndarray:
        return grid[self.area, self.time]


def read_rows(
    table: Table, area: str | None, time: str | None, needed: Iterable[str], real: RealValues
) -> tuple[Table, Rows]:
    """With `time`, the table gains the rows that it lacks, if the `needed` columns allow."""
    if time is None:
        labels = area_labels(table, area)
        return table, Rows(labels, np.arange(len(labels)), None, np.zeros(len(labels), int))
    if area is None and not has_column(table, "area"):
        raise IrtsaeError(f"With time, name the column of {table.name} that holds the areas.")
    area, time = table.column(area or "area"), table.column(time)
    index, distinct = pd.factorize(table.labels(area))
    labels = pd.Index(distinct, dtype="str")
    check_labels(labels, area, table.name, "areas", real)
    warn_of_twins(labels, area, "areas")
    rows = Rows(labels, index, *read_times(table, time, real))
    if (again := rows.names.duplicated()).any():
        raise IrtsaeError(
            f"{table.name} must have one row for each {area!r} and {time!r}, but repeats "
            f"{listing(rows.names[again].unique())}. Remove the repeated rows."
        )
    if len(labels) == len(index):
        raise IrtsaeError(
            f"No area in column {area!r} of {table.name} occurs at two times, so there is nothing "
            f"to borrow. Leave `time` out, and add C({time}) to the formula."
        )
    return _completed(table, rows, [area, time, *map(table.column, needed)])


def _completed(table: Table, rows: Rows, needed: list[str]) -> tuple[Table, Rows]:
    area, time = np.nonzero(~rows.as_grid(np.ones(len(rows.area), bool), False))
    if not len(area):
        return table, rows
    added = Rows(rows.areas, area, rows.times, time)
    frame = table.frame.reset_index(drop=True)
    whole = frame.reindex(range(len(frame) + len(area)))
    for name in needed:
        if (values := at_every_time(frame[name], rows.area, rows.time, rows.shape)) is None:
            warn(
                f"{table.name} has no row for {listing(added.names)}, and {name!r} changes with "
                "both area and time. To estimate them, add their rows with no direct estimate."
            )
            return table, rows
        new = values[area * rows.shape[1] + time]
        whole[name] = pd.concat([frame[name], new], ignore_index=True)
    both = Rows(rows.areas, np.r_[rows.area, area], rows.times, np.r_[rows.time, time])
    return table.with_frame(whole), both
