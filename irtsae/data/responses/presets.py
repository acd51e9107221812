"""A preset's choices for the files at hand: items and their models, ids, weight, clusters."""

import sys
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from irtsae.data.files.codebook import NOT_REACHED, Codebook
from irtsae.data.files.labels import as_label
from irtsae.data.files.names import Patterns, expand, find, split
from irtsae.data.files.tables import Table
from irtsae.data.responses.agencies import BY_FORMAT, JOINED, PARTS, PRESETS, UNKNOWN_CYCLE
from irtsae.data.responses.credits import lacks_key
from irtsae.data.responses.derived import parts_of_derived
from irtsae.data.responses.item_formats import can_be_guessed, shown_formats
from irtsae.data.responses.options import UNSET, Unset
from irtsae.data.responses.schemes import is_blank
from irtsae.data.responses.scoring import Scored
from irtsae.errors import IrtsaeError, counted, listing, require_choice, warn


def given[T](value: T | Unset, default: T) -> T:
    """The keyword's value, or `default` if it was not given."""
    return default if isinstance(value, Unset) else value


@dataclass
class Preset:
    """Makes a preset's choices, and keeps an account of them.

    `keywords` are those of `Assessment` that it may fill, `chosen` says with what, and `left_out`
    holds columns by the reason that they are no items. `models` has the agency's model of each
    item, which is empty where the files do not show their cycle.
    """

    name: str
    keywords: Collection[str]
    chosen: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    models: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("preset", self.name, PRESETS)
        self.subject = PRESETS[self.name]

    def columns(self) -> list[str]:
        """The student columns that the choices may need."""
        subject = self.subject
        ids = [name for names in subject.ids for name in names.split(",")]
        return [*ids, subject.weight, *subject.schools, *subject.classes, *subject.countries]

    def student_id(self, students: Table, responses: Table) -> str | None:
        """The fewest id columns that tell the students apart in both tables."""
        tables = (students, responses)
        usable = [
            ids.split(",")
            for ids in self.subject.ids
            if all(find(name, table.header) for name in ids.split(",") for table in tables)
        ]
        if not usable:
            return None
        unique = (ids for ids in usable if not any(_repeats(table, ids) for table in tables))
        ids = next(unique, usable[-1])
        self.chosen["student id"] = ",".join(students.column(name) for name in ids)
        return self.chosen["student id"]

    def weight(self, students: Table, responses: Table) -> str | None:
        """The final student weight."""
        if not find(self.subject.weight, students.header):
            if find(self.subject.weight, responses.header):
                raise IrtsaeError(
                    f"The weight {self.subject.weight!r} is in {responses.name}, and not in "
                    f"{students.name}. Copy it there, or fit {responses.name} alone. For an "
                    "unweighted fit, give --weight none (weight=None)."
                )
            self.chosen["weight"] = "none in the files"
            warn(
                f"{students.name} has no weight {self.subject.weight!r}, so the students count "
                "equally. Give the student questionnaire file first and the items with "
                "--responses, name a weight, or confirm with --weight none (weight=None)."
            )
            return None
        self.chosen["weight"] = students.column(self.subject.weight)
        return self.chosen["weight"]

    def cluster(self, students: Table, area: str | None, time: str | None) -> str | None:
        """The column of schools if some area holds several, or else of classes if some does."""
        areas = [students.column(name) for name in (area, time) if name is not None]
        n_areas = _distinct(students, areas) if areas else 1
        for names in (self.subject.schools, self.subject.classes):
            column = self.within_country(students, _first(students, names))
            if column is not None and _distinct(students, [*areas, column]) > n_areas:
                self.chosen["cluster"] = column
                return column
        return None

    def within_country(self, students: Table, name: str | None) -> str | None:
        """`name`, or an added column of country and code if countries share its codes.

        Each country numbers its own schools, classes and strata, whatever a copy of such a column
        is called. Other columns, such as the type of school, mean the same everywhere.
        """
        subject, country = self.subject, _first(students, self.subject.countries)
        if name is None or country is None:
            return name
        code = students.column(name)
        n_units = _distinct(students, [country, code])
        if n_units == _distinct(students, [code]):
            return name
        numbered = [_first(students, (n,)) for n in (*subject.schools, *subject.classes)]
        copied = any(
            n_units == _distinct(students, [country, n]) == _distinct(students, [country, n, code])
            for n in filter(None, numbered)
        )
        shared = copied or code.upper() in subject.strata
        return _add_joined(students, country, code) if shared else name

    def link_areas(self, areas: Table) -> None:
        """Give the areas table the column of country and code, if the students' areas need it."""
        if "area" not in self.chosen:
            return
        country, code = self.chosen["area"].split("/")
        if not find(country, areas.header):
            raise IrtsaeError(
                f"The students' countries share codes in {code!r}, so that column alone does not "
                f"say which area a row of {areas.name} is. Add the column {country!r} to it."
            )
        _add_joined(areas, country, code)

    def require_same_countries(self, students: Table, responses: Table, rows: np.ndarray) -> None:
        """Refuse responses that an id has joined to a student (in `rows`) of another country."""
        tables = (students, responses)
        shared = (c for c in self.subject.countries if all(_first(t, (c,)) for t in tables))
        if (country := next(shared, None)) is None:
            return
        expected, actual = students.labels(country)[rows], responses.labels(country)
        if (differ := expected != actual).any():
            raise IrtsaeError(
                f"{differ.sum():,} rows of {responses.name} with {country} "
                f"{listing(pd.unique(actual[differ]))} have the ids of students of "
                f"{students.name} with {country} {listing(pd.unique(expected[differ]))}. Countries "
                "number their students alike: give both files for the same countries."
            )

    def items(self, table: Table, unwanted: Patterns) -> list[str]:
        """The subject's item columns that hold responses, less those that fit a "!" pattern."""
        kinds = self.subject.sort(table.header)
        names = [name for name, kind in kinds.items() if not kind and name in table.frame]
        if not names:
            raise self._unsuited(table)
        for name, kind in kinds.items():
            if kind:
                self.left_out.setdefault(kind, []).append(name)
        for pattern in split(unwanted, table.header):
            found = expand(pattern[1:], table.header)
            if not found:
                raise IrtsaeError(f"{pattern!r} in `items` fits no column of {table.name}.")
            names = self._without(names, found, "on request")
        names = self._without(names, [n for n in names if _is_empty(table.frame[n])], "empty")
        excluded = [n for n in names if "(EXCLUDED)" in table.codebook.title(n).upper()]
        names = self._without(names, excluded, "not scaled by the agency")
        return self._some(names, table)

    def scorable(self, table: Table, names: list[str], declared: Collection[str]) -> list[str]:
        """Leave out the columns whose labels name options but no key, unless they are many."""
        unscored = [n for n in names if n not in declared and lacks_key(table.codebook, n)]
        if 4 * len(unscored) > len(names):
            raise IrtsaeError(
                f"The labels in {table.name} do not say which option of the items "
                f"{listing(unscored)} is correct. Give a table of item and key with --key."
            )
        return self._without(names, unscored, "no key")

    def estimable(self, table: Table, names: list[str], scores: np.ndarray) -> list[str]:
        """Leave out items with one score or none, and then the parts of derived items."""
        top = scores.max(axis=1)
        varies = [((row >= 0) & (row < high)).any() for row, high in zip(scores, top, strict=True)]
        kept = self._without(names, list(np.array(names)[top < 0]), "empty")
        kept = self._without(kept, list(np.array(names)[~np.array(varies)]), "one score for all")
        if self.subject.has_derived_items:
            parts = parts_of_derived(scores[varies], kept, table.codebook)
            kept = self._without(kept, parts, PARTS)
        return self._some(kept, table)

    def across_modes(self, scored: Scored) -> Scored:
        """Make one item of its columns on paper and on computer, under the latter's name.

        They stay apart if their top scores differ, or if a student has both.
        """
        row = dict(zip(scored.readings, scored.scores, strict=True))
        joined = []
        for paper, computer in self.subject.paper_twins(list(row)).items():
            both = (row[paper] >= 0) & (row[computer] >= 0)
            if row[paper].max() == row[computer].max() and not both.any():
                np.maximum(row[paper], row[computer], out=row[computer])
                joined.append(paper)
        return scored.only(self._without(list(row), joined, JOINED))

    def read_cycle(self, names: list[str]) -> None:
        """Take the rules of the cycle that has columns and items with these names."""
        self.scaling = self.subject.scaling(names)
        self.chosen["rules of"] = self.scaling.cycles

    def choose_models(self, scored: Scored, codebook: Codebook) -> None:
        """Give each item the agency's model. In TIMSS only multiple choice has a floor."""
        names, graded = list(scored.readings), scored.scores.max(axis=1) > 1
        self.models = dict.fromkeys(names, self.scaling.model)
        if self.scaling is BY_FORMAT:
            choice = shown_formats(scored.readings, codebook)
            choice |= dict.fromkeys(np.array(names)[graded].tolist(), False)
            if n_hidden := len(names) - len(choice):
                choice = dict(zip(names, can_be_guessed(scored.scores), strict=True)) | choice
                self.chosen["formats judged from the scores of"] = counted(n_hidden, "item")
            self.models = {name: "3pl" if choice[name] else "2pl" for name in names}
        if self.scaling is not UNKNOWN_CYCLE:
            counts = Counter(np.where(graded, "partial credit", list(self.models.values())))
            listed = ", ".join(f"{m} ({n:,})" for m, n in sorted(counts.items()))
            self.chosen["the agency's models"] = listed

    def require_rule_for_not_reached(self, scored: Scored, source: str) -> None:
        """Refuse items not reached, where nothing says how they count."""
        if self.scaling is not UNKNOWN_CYCLE or "not_reached" not in self.keywords:
            return
        if count := sum(reading.count(NOT_REACHED) for reading in scored.readings.values()):
            raise IrtsaeError(
                f"The names of the items and ids in {source} do not show its cycle of PISA, and "
                f"{count:,} answers were not reached. To 2012, give --not-reached wrong "
                "--item-model rasch. Since 2015, give --not-reached missing --item-model 2pl."
            )

    def facts(self) -> dict[str, str]:
        """The choices in words, for `Assessment.scoring`."""
        chosen = "".join(f"; {keyword} {value}" for keyword, value in self.chosen.items())
        return {"preset": self.name + chosen} | {
            f"left out: {reason}": f"{len(names):,} ({listing(names, 3)})"
            for reason, names in self.left_out.items()
        }

    def announce(self, n_items: int) -> None:
        """Say in one line, on standard error, what was chosen and left out."""
        counts = ", ".join(f"{reason} ({len(names):,})" for reason, names in self.left_out.items())
        left_out = f" Left out: {counts}." if counts else ""
        print(f"Preset {self.facts()['preset']}; {n_items:,} items.{left_out}", file=sys.stderr)

    def _without(self, names: list[str], unwanted: list[str], reason: str) -> list[str]:
        if gone := [name for name in names if name in unwanted]:
            self.left_out.setdefault(reason, []).extend(gone)
        return [name for name in names if name not in gone]

    def _some(self, names: list[str], table: Table) -> list[str]:
        if not names:
            raise IrtsaeError(
                f"The preset {self.name!r} leaves out every item of {table.name}, as "
                f"{listing(self.left_out)}. Check the file, or name the items with --items."
            )
        return names

    def _unsuited(self, table: Table) -> IrtsaeError:
        subject = self.subject
        others = [name for name, s in PRESETS.items() if "" in s.sort(table.header).values()]
        remedy = f"They are in {subject.item_file}: give it with --responses"
        if others:
            remedy = f"Its columns suit the preset {listing(others)}: use that"
        return IrtsaeError(
            f"The preset {self.name!r} finds no {subject.study} {subject.name} items in "
            f"{table.name}, whose columns are {listing(table.header, 5)}. {remedy}, or name the "
            "items with --items."
        )


def open_preset(name: str | None, items: Patterns, **keywords: object) -> Preset | None:
    """The preset that fills those `keywords` that are unset, and `items` unless it names some."""
    if name is None:
        return None
    free = [keyword for keyword, value in keywords.items() if value is UNSET]
    only_excludes = all(pattern.startswith("!") for pattern in split(items, []))
    return Preset(name, [*free, "items"] if only_excludes else free)


def _first(table: Table, names: tuple[str, ...]) -> str | None:
    return next((table.column(name) for name in names if find(name, list(table.frame))), None)


def _distinct(table: Table, columns: list[str]) -> int:
    return len(table.frame[list(dict.fromkeys(columns))].drop_duplicates())


def _add_joined(table: Table, country: str, code: str) -> str:
    """Add a column such as IDCNTRY/IDSCHOOL, with values such as 554/12, and return its name."""
    joined = table.labels(country) + "/" + table.labels(code)
    table.frame[f"{country}/{code}"] = pd.Series(joined, dtype="str")
    return f"{country}/{code}"


def _repeats(table: Table, names: list[str]) -> bool:
    return bool(table.frame.duplicated([table.column(name) for name in names]).any())


def _is_empty(column: pd.Series) -> bool:
    return all(is_blank(as_label(value)) for value in column.dropna().unique())
