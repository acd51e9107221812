"""The times at which areas are measured, in what order, and how far apart.

An area's effects are correlated over time by their distance, so a wrong order or spacing would
give wrong changes. `read_times` therefore takes the positions from the keyword `times`, from an
ordered category, or from the labels' spelling where `plain_positions` finds only one reading of it.
Anything else is refused.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtsae.data.files.labels import as_label, fold, match_labels, sort_labels
from irtsae.data.files.tables import Table
from irtsae.errors import IrtsaeError, listing

type StatedTimes = str | Iterable[Any] | Mapping[Any, float] | None

MAX_TIMES = 50
_MOST_TERMS = 4  # in a year
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_YEAR = r"19[5-9]\d|20\d\d"
_DATES = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%b %Y", "%Y %b", "%Y m %m")
_NUMERALS = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}

# Spellings, in the order in which they are replaced.
_REWRITES = {
    r"[ t]\d\d:\d\d.*": "",  # the time of day
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*": r"\1",
    r"^(\d\d?)\.(19[5-9]|20\d)$": r"\1 \g<2>0",  # 05.2020, once read as the number 5.202
    r"(\b[acfs]y ?|')([5-9]\d)\b": r"\g<1>19\2",  # FY98
    r"(\b[acfs]y ?|')([0-4]\d)\b": r"\g<1>20\2",
    rf"(?<!\d)({_YEAR})(0\d|1[0-2])(\d\d)(?!\d)": r"\1 \2 \3",  # 20190514
    rf"(?<!\d)({_YEAR})(\d\d?)(?!\d)": r"\1 \2",  # 20191
    rf"(?<!\d)(\d\d?)({_YEAR})(?!\d)": r"\1 \2",  # 52019
}


@dataclass(frozen=True)
class Times:
    """Labels from the earliest, and their `positions` in any unit.

    Fits saved without positions spaced numbers as they say, and any other labels evenly.
    """

    labels: list[str]
    positions: list[float] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def lags(self) -> np.ndarray:
        """Times by times: their distance, in steps of the shortest."""
        unstated = self.labels if all(map(_NUMBER.fullmatch, self.labels)) else range(len(self))
        at = np.array(self.positions or unstated, float)
        return (np.abs(at[:, None] - at) / np.diff(at).min()).round(9)


def read_times(
    table: Table, column: str, *, stated: StatedTimes = None
) -> tuple[Times, np.ndarray]:
    """The times in a column, and each row's place among them. `stated` is the keyword `times`."""
    by_row = table.labels(column)
    labels = sort_labels(by_row)
    where = f"Column {table.column(column)!r} of {table.name}"
    if len(labels) == 1:
        raise IrtsaeError(f"{where} holds only the time {labels[0]!r}. Leave `time` out.")
    if len(labels) > MAX_TIMES:
        raise IrtsaeError(
            f"{where} holds {len(labels):,} times ({listing(labels, 3)}), and the limit is "
            f"{MAX_TIMES}. Name the column of years or cycles."
        )
    dtype = table.frame[table.column(column)].dtype
    if stated is None and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        stated = dtype.categories
    at = plain_positions(labels) if stated is None else _stated_positions(labels, stated, where)
    if at is None:
        raise IrtsaeError(
            f"{where} holds the times {listing(labels)}, whose order or spacing is in doubt. "
            "List them from the earliest with times= (--times): as 'a,b,c' if the steps are equal, "
            "or else with their positions, as 'a=2018,b=2018.5,c=2021'. If one is a code for "
            "missing, remove its rows."
        )
    if (twins := pd.Index(at).duplicated(keep=False)).any():
        raise IrtsaeError(
            f"{where} spells one time in several ways: {listing(np.array(labels)[twins])}. Use "
            "one, or give each its own position with times= (--times)."
        )
    times = Times([labels[k] for k in at.argsort()], np.sort(at).tolist())
    return times, pd.Index(times.labels).get_indexer(by_row)


def in_order(times: Iterable[str]) -> list[str]:
    """The distinct labels of a table that is no longer with its fit, from the earliest."""
    labels = sort_labels(times)
    at = plain_positions(labels) if len(labels) > 1 else np.zeros(1)
    if at is None:
        raise IrtsaeError(f"The order of the times {listing(labels)} is in doubt. Give time=.")
    return [labels[k] for k in at.argsort()]


def _stated_positions(labels: list[str], stated: Iterable[Any], where: str) -> np.ndarray:
    """From positions, or from an order, in which a time that the data lack is a step too."""
    try:
        if isinstance(stated, str):
            parts = stated.split(",")
            stated = dict(part.rsplit("=", 1) for part in parts) if "=" in stated else parts
        names = list(map(as_label, stated))
        given = list(stated.values()) if isinstance(stated, Mapping) else []
        positions = np.asarray_chkfinite(given, float)
    except (TypeError, ValueError) as error:
        raise IrtsaeError(
            f"times is {stated!r}. List the times from the earliest, as in 'a,b,c', or give each a "
            "number, as in 'a=2018,b=2018.5,c=2021'."
        ) from error
    # In a column of numbers, 05.2020 or 2019.10 has become the label 5.202 or 2019.1.
    names = [as_label(float(n)) if n not in labels and _NUMBER.fullmatch(n) else n for n in names]
    if len(set(names)) < len(names):
        raise IrtsaeError(f"times is {stated!r}, which repeats a time. Name each once.")
    places = match_labels(labels, names, what="time", source=where, target="times= (--times)")
    if given:
        return positions[places]
    plain = plain_positions(labels)
    if plain is not None and np.array_equal(plain.argsort(), places.argsort()):
        return plain
    # Equal steps are not believed against the years in the labels.
    years = [re.search(r"(?<!\d)(19|20)\d\d(?!\d)", name) for name in names]
    steps = np.diff([int(year[0]) for year in years if year])
    if (steps < 0).any() or ((steps > 1).any() and np.ptp(steps)):
        raise IrtsaeError(
            f"{where} is to run in the order {listing(names)}, whose years go back or leave gaps. "
            "Give each time's position with times= (--times), as in 'a=2018,b=2018.5,c=2021'."
        )
    return places.astype(float)


def plain_positions(labels: list[str]) -> np.ndarray | None:
    """Each label's position, in any unit; None if the labels can be read in several ways or none.

    They are tried as plain numbers, as dates, and as years with or without terms. A number such as
    2019.1 may be a decimal year, a first term, or October that has lost its zero.
    """
    numeric = all(map(_NUMBER.fullmatch, labels))
    if numeric and all(float(label) % 0.25 == 0 and float(label) < 10_000 for label in labels):
        counts = _as_counts(np.array(labels, float))
        if counts is not None or not all(label.isdigit() for label in labels):
            return counts
    texts = [_spelled_out(label) for label in labels]
    fractions = {label.partition(".")[2] for label in labels}
    lost_zero = numeric and "1" in fractions and "10" not in fractions
    if not lost_zero and (readings := _as_dates(texts)):
        return readings[0] if np.allclose(readings, readings[0]) else None
    return _as_years_and_terms(_by_first_years(texts), decimal=numeric and "." in "".join(labels))


def _spelled_out(label: str) -> str:
    """The label as words and numbers between single spaces."""
    text = fold(label)
    for spelling, plain in _REWRITES.items():
        text = re.sub(spelling, plain, text)
    return " ".join(_NUMERALS.get(part, part) for part in re.findall(r"\d+|[^\W\d_]+", text))


def _as_counts(numbers: np.ndarray) -> np.ndarray | None:
    """Numbers at equal steps, or a run of years or waves. 191, 192, 201 are neither."""
    even = len(numbers) > 2 and np.ptp(np.diff(np.sort(numbers))) == 0
    # Numbers over 50 apart have passed a century's end, or are codes.
    run = np.ptp(numbers) <= 50 and (numbers.min() >= 1000 or numbers.max() < 100)
    return numbers if even or (run and numbers.min() >= 0) else None


def _as_dates(texts: list[str]) -> list[np.ndarray]:
    """Positions from 0 to 1, under each format that all fit. 2019-2 is no month, but a term."""
    short = re.findall(r"\b\d\d?\b", " ".join(texts))
    numbered_months = any(len(part) == 2 for part in short) and max(map(int, short)) > _MOST_TERMS
    readings = []
    for form in _DATES + ("%Y %m", "%m %Y") * numbered_months:
        dates = pd.to_datetime(texts, format=form, errors="coerce")
        if dates.notna().all() and dates.is_unique:
            months = (dates - dates.min()).days.to_numpy() / (365.25 / 12)
            # Months and years differ in length, which is not to make their steps unequal.
            if np.abs(months - months.round()).max() < np.diff(np.sort(months)).min() / 10:
                months = months.round()
            readings.append(months / months.max())
    return readings


def _by_first_years(texts: list[str]) -> list[str]:
    """School years, such as 2018-19, 2018/2019 or 99/00, as the years in which they start."""
    firsts = []
    for text in texts:
        span = re.search(rf"(?<!\d)({_YEAR}|\d\d) ?({_YEAR}|\d\d)(?!\d)", text)
        if span is None or (int(span[2]) - int(span[1])) % 100 != 1:
            return texts
        firsts.append(text.replace(span[0], str(1950 + (int(span[1]) - 1950) % 100), 1))
    return firsts


def _as_years_and_terms(texts: list[str], decimal: bool) -> np.ndarray | None:
    """Labels that are alike but for one number, or for a year and its term."""
    years = [re.findall(rf"\b(?:{_YEAR})\b", text)[:1] for text in texts]
    if len(texts) == 2 and all(years) and years[0] != years[1]:  # two need only an order
        return np.array(years, float).ravel()
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return None
    numbers = np.array([re.findall(r"\d+", text) for text in texts], float).T
    varying = [number for number in numbers if np.ptp(number)]
    padded = any(re.search(r"\b0\d\b", text) for text in texts)
    if len(varying) == 1:
        # Beside 2019.9 or 2019.02, the decimal 2019.1 may be either the first month or the tenth.
        in_doubt = decimal and np.ptp(numbers[-1]) and (padded or numbers[-1].max() > _MOST_TERMS)
        return None if in_doubt else _as_counts(varying[0])
    if len(varying) != 2 or not all(years):
        return None
    term, year = sorted(varying, key=max)
    if "q" in texts[0].split() and term.max() <= 4:
        return 4 * year + term
    # The terms of a year are known if they count from 1 and recur. 01 and 02 may be months.
    recur = max(len(set(term)), len(set(year))) < len(texts)
    counted = set(term) == set(range(1, int(term.max()) + 1)) and term.max() <= _MOST_TERMS
    return term.max() * year + term if recur and counted and not padded else None
