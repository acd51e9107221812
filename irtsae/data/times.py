"""The times at which areas are measured, and how far apart they are."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtsae.data.files.labels import match_labels, sort_labels, warn_of_twins
from irtsae.data.files.tables import Table
from irtsae.data.missing_codes import refuse_codes
from irtsae.data.real_values import NONE_LISTED, RealValues
from irtsae.data.responses.layouts import constant_within
from irtsae.errors import IrtsaeError, listing, warn

MAX_TIMES = 50
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_YEAR = re.compile(r"(?<![0-9])(?:19|20)[0-9]{2}(?![0-9])")

type Cells = tuple[np.ndarray, np.ndarray]  # each row's positions among the sites and the times


@dataclass(frozen=True)
class Times:
    """Labels in order. Numbers are spaced as they say, and any other labels evenly."""

    labels: list[str]

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def lags(self) -> np.ndarray:
        """Times by times: their distance, in steps of the shortest."""
        at = np.array(self.labels if _are_numbers(self.labels) else range(len(self)), float)
        return (np.abs(at[:, None] - at) / np.diff(at).min()).round(9)


def read_times(
    table: Table, column: str, real: RealValues = NONE_LISTED
) -> tuple[Times, np.ndarray]:
    """The times in a column, and each row's position among them."""
    own, where = table.labels(column), f"Column {table.column(column)!r} of {table.name}"
    labels = in_order(own)
    if len(labels) == 1:
        raise IrtsaeError(f"{where} holds only the time {labels[0]!r}. Leave `time` out.")
    if len(labels) > MAX_TIMES:
        raise IrtsaeError(
            f"{where} holds {len(labels):,} times ({listing(labels, 3)}), and the limit is "
            f"{MAX_TIMES}. Name the column of years or cycles."
        )
    warn_of_twins(labels, column, "times")
    if _are_numbers(labels):
        if len(set(map(float, labels))) < len(labels):
            raise IrtsaeError(f"{where} spells one time in two ways: {listing(labels)}. Use one.")
        _refuse_far_codes(np.array(labels, float), column, table.name, real)
    elif not _show_their_order(labels):
        warn(
            f"{where} is taken to run in the order {listing(labels)}, at equal steps. If it does "
            "not, number the times."
        )
    return Times(labels), match_labels(own, labels, what="time", source=where, target=where)


def in_order(times: Iterable[str]) -> list[str]:
    """The distinct labels, from the earliest as far as they tell."""
    labels = sort_labels(times)
    if _are_numbers(labels):
        return sorted(labels, key=float)
    if _show_their_order(labels):
        return labels
    return sorted(labels, key=lambda label: _YEAR.findall(label)[:1])


def at_every_time(
    column: pd.Series, area: np.ndarray, time: np.ndarray, shape: tuple[int, int]
) -> pd.Series | None:
    """A column for every area and time, if it depends only on each row's `area` or its `time`.

    Where areas do not recur, every column depends on the area. One that also follows the time, in
    more rows than there are times, belongs to the time.
    """
    ways = list(zip((area, time), np.indices(shape), shape, strict=True))
    if column.nunique() > 1 and column.count() > shape[1]:
        ways.reverse()
    for own, every, count in ways:
        values, varies = constant_within(column.reset_index(drop=True), own, count)
        if not varies.any():
            return values[every.ravel()].reset_index(drop=True)
    return None


def at_time(area: str, time: str) -> str:
    """The one label of an area at a time."""
    return f"{area} in {time}"


def _refuse_far_codes(values: np.ndarray, column: str, source: str, real: RealValues) -> None:
    """A few years say too little of their spread, so they are judged as a run of years."""
    middle = float(np.median(values))
    if len(values) > 2:
        beside = middle + np.arange(-10, 11) * np.diff(values).min()
        refuse_codes(np.r_[values, np.repeat(beside, 5)][:, None], [column], source, "score", real)


def _show_their_order(labels: list[str]) -> bool:
    """As "wave 1" and "2014-1" do, and "Fall 2021" and "3/2019" do not."""
    if len({re.sub("[0-9]+", "0", label) for label in labels}) > 1:
        return False
    numbers = [re.findall("[0-9]+", label) for label in labels]
    return all(len(own) == 1 or (own and _YEAR.fullmatch(own[0])) for own in numbers)


def _are_numbers(labels: list[str]) -> bool:
    return all(_NUMBER.fullmatch(label) for label in labels)
