"""A study's settings, the blocks of replicates that they call for, and the folder that keeps both.

A *cell* is one combination of the factors' levels. Its replicates are run in *blocks*, each of
which depends on the `Plan` alone and ends as one `Record`. So blocks can run in any order, on any
worker, and a study that is killed loses only those that were under way.
"""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any, NamedTuple, TypedDict

import pandas as pd

from irtsae.data.files.output import OutputFolder, atomic_path, write_table, writing
from irtsae.errors import IrtsaeError, listing, require_choice, warn, whole
from irtsae.limits import check_size

CORRELATIONS = {"high": 0.9, "medium": 0.7, "low": 0.5}
# Fixed, so that sums are taken in one order however a run is divided or interrupted.
BLOCK_LENGTH = 250
_FEWEST_AREAS = 6  # three coefficients, and three degrees of freedom for σ²_u
_LEAST_COUNTS = {"students": 1, "areas": 1, "items": 3}
# The factors that lie from 0 to 1: the end that each may not take, and what to give instead.
_PROPORTIONS = {
    "missing": (1, "a share from 0 to below 1: 0.1 for 10%"),
    "correlation": (1, f"{listing(CORRELATIONS)} or a number from 0 to below 1"),
    "area_fraction": (0, "a share above 0 and up to 1: 0.3 for 30%"),
    "student_fraction": (0, "a share above 0 and up to 1: 0.3 for 30%"),
}
SETTINGS, RECORDS, RESULTS = "settings.json", "records.jsonl", "results.csv"


class Scenario(NamedTuple):
    """The factors that settle a population and its plausible values."""

    students: int
    areas: int
    items: int
    missing: float
    conditioning: str


FACTORS = (*Scenario._fields, "correlation", "area_fraction", "student_fraction")


class Block(NamedTuple):
    """Replicates `start` to `stop` of the cells that differ only in correlation.

    Those cells share their samples and design-based estimates, so they are computed together. A
    `posterior` block is one replicate of the joint model, and any other holds the frequentist ones.
    """

    scenario: Scenario
    area_fraction: float
    student_fraction: float
    posterior: bool
    start: int
    stop: int

    @property
    def key(self) -> str:
        parts = (*self.scenario, self.area_fraction, self.student_fraction)
        kind = "posterior" if self.posterior else "frequentist"
        return f"{' '.join(map(str, parts))} {kind} {self.start}:{self.stop}"

    @property
    def sample_sizes(self) -> tuple[int, int]:
        """The numbers of students and of areas to draw."""
        return (
            round(self.student_fraction * self.scenario.students),
            round(self.area_fraction * self.scenario.areas),
        )


class Record(TypedDict):
    """A finished block, under its key. It holds only JSON types."""

    block: str
    sums: list[list[list[list[float]]]]  # correlations by estimators by the sums of `sums_of`
    unconverged: list[int]  # by correlation
    notes: list[str]  # the warnings that the worker met


@dataclass(frozen=True)
class Plan:
    """Everything that a replicate's result depends on. `levels` has those of each of `FACTORS`."""

    levels: dict[str, list]
    plausible_values: int
    population_means: bool
    random_seed: int
    version: str

    def __post_init__(self) -> None:
        check_size(*(max(self.levels[name]) for name in ("students", "items", "areas")))
        for block in self.blocks(1, 0):
            _require_estimable(block)

    @property
    def settings(self) -> dict[str, Any]:
        """As the user sees them, in the result and in the folder."""
        return self.levels | {name: value for name, value in vars(self).items() if name != "levels"}

    def blocks(self, replicates: int, posterior_replicates: int) -> Iterator[Block]:
        levels = (self.levels[name] for name in FACTORS if name != "correlation")
        for *scenario, area_fraction, student_fraction in product(*levels):
            cell = Scenario(*scenario), area_fraction, student_fraction
            for start in range(0, replicates, BLOCK_LENGTH):
                yield Block(*cell, False, start, min(start + BLOCK_LENGTH, replicates))
            for start in range(posterior_replicates):
                yield Block(*cell, True, start, start + 1)


def factor_levels(name: str, given: object) -> list:
    """A factor's one value or several, as a list of checked levels."""
    values = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    levels = [_level(name, value) for value in values]
    if not levels or len(set(levels)) < len(levels):
        raise IrtsaeError(f"{name} is [{listing(levels)}]. Give one or more distinct values.")
    return levels


def _level(name: str, value: object) -> float | str:
    if name in _LEAST_COUNTS:
        return whole(name, value, _LEAST_COUNTS[name])
    if name == "conditioning":
        require_choice(name, value, ("covariates", "areas"))
        return str(value)
    if name == "correlation" and isinstance(value, str) and value in CORRELATIONS:
        return CORRELATIONS[value]
    excluded, wanted = _PROPORTIONS[name]
    if not (isinstance(value, Real) and 0 <= float(value) <= 1 and value != excluded):
        raise IrtsaeError(f"{name} is {value!r}. Give {wanted}.")
    return float(value)


def _require_estimable(block: Block) -> None:
    students, areas = block.scenario[:2]
    sampled_students, sampled_areas = block.sample_sizes
    if block.student_fraction > block.area_fraction:
        raise IrtsaeError(
            f"student_fraction {block.student_fraction} exceeds area_fraction "
            f"{block.area_fraction}. It is a share of the whole population, so the "
            "sampled areas do not hold that many students. Lower it."
        )
    if sampled_areas < _FEWEST_AREAS:
        raise IrtsaeError(
            f"area_fraction {block.area_fraction} of {areas:,} areas samples "
            f"{sampled_areas}, and the EBLUP needs {_FEWEST_AREAS}. Raise either."
        )
    if sampled_students < 3 * sampled_areas or students < 3 * areas:
        raise IrtsaeError(
            f"student_fraction {block.student_fraction} of {students:,} students is "
            f"{sampled_students:,} in {sampled_areas:,} areas. Variances need "
            "3 an area on average. Sample more students or fewer areas."
        )


class Folder:
    """A study's settings, one line for each finished block, and the results so far.

    With `keep_seed`, the seed of a study already there replaces the plan's.

    A study that an earlier release began is resumed, since releases keep a block's result: see
    `tests/compare/study/test_folder.py`. One from a later release is refused.
    """

    def __init__(self, held: OutputFolder, plan: Plan, *, keep_seed: bool, overwrite: bool) -> None:
        self._held, self.path, self.plan = held, held.path, plan
        self.records: dict[str, Record] = {}
        if stored := self._stored_settings():
            # The settings show whose files these are. Only the results are ever in the record.
            held.adopt(RESULTS)
            held.require_replaceable([RESULTS])
        else:
            held.require_replaceable([SETTINGS, RECORDS, RESULTS], overwrite=overwrite)
        if stored and not overwrite:
            self._match_settings(stored, keep_seed)
            self._read_records()
        else:
            with atomic_path(self.path / SETTINGS) as temporary:
                temporary.write_text(json.dumps(plan.settings) + "\n", encoding="utf-8")
                # Before the settings change, so that a kill cannot leave old records under new.
                (self.path / RECORDS).unlink(missing_ok=True)
                (self.path / RESULTS).unlink(missing_ok=True)

    def append(self, record: Record) -> None:
        self.records[record["block"]] = record
        with writing(self.path / RECORDS), (self.path / RECORDS).open("ab") as file:
            file.write(_line(record))

    def write_results(self, table: pd.DataFrame) -> None:
        with self._held.replacing([RESULTS]) as new:
            write_table(table, new / RESULTS)

    def _stored_settings(self) -> dict[str, Any] | None:
        """None if the file is absent, or is not a study's."""
        try:
            stored = json.loads((self.path / SETTINGS).read_bytes())
        except (OSError, ValueError):
            return None
        return (
            stored if isinstance(stored, dict) and set(stored) == set(self.plan.settings) else None
        )

    def _match_settings(self, stored: dict[str, Any], keep_seed: bool) -> None:
        if keep_seed:
            self.plan = replace(self.plan, random_seed=stored["random_seed"])
        if _release(stored["version"]) <= _release(self.plan.version):
            stored["version"] = self.plan.version
        differences = [
            f"{name} is {stored[name]} there and {value} here"
            for name, value in self.plan.settings.items()
            if stored[name] != value
        ]
        if differences:
            raise IrtsaeError(
                f"{self.path} holds a study with other settings: {'; '.join(differences)}. "
                "Choose another folder, or start afresh with --overwrite (overwrite=True)."
            )

    def _read_records(self) -> None:
        path = self.path / RECORDS
        # What follows the last line break is a record that a kill cut short.
        *lines, unfinished = (path.read_bytes() if path.exists() else b"").split(b"\n")
        damaged = 0
        for line in lines:
            try:
                raw = json.loads(line)
                self.records[raw["block"]] = Record(
                    block=raw["block"],
                    sums=raw["sums"],
                    unconverged=raw["unconverged"],
                    notes=raw["notes"],
                )
            except (ValueError, TypeError, KeyError):
                damaged += 1
        if damaged or unfinished:
            with atomic_path(path) as temporary:
                temporary.write_bytes(b"".join(map(_line, self.records.values())))
        if damaged:
            warn(f"{path} had {damaged} unreadable line(s). Their replicates are run again.")


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", str(version))[:3]]


def _line(record: Record) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"
