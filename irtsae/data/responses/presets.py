"""The keywords of `Assessment`, and a preset's choices for those that the user left to it.

`Options` checks the keywords and hands them as one record to everything that reads files. The
signature of `Assessment` is the one place that lists them, with their types and defaults.

`agencies.py` says what a study's files may hold. A `Preset` looks at what the user's files do hold,
chooses ids, weight, clusters, items and their models, and keeps an account for the user to read.
"""

import sys
from collections import Counter
from collections.abc import Mapping
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from irtsae.data.files.codebook import NOT_REACHED
from irtsae.data.files.names import Scoped, expand, find, require_columns, require_patterns, split
from irtsae.data.files.tables import Source, Table, read_table
from irtsae.data.responses import agencies
from irtsae.data.responses.layouts import student_ids
from irtsae.data.responses.schemes import canonical, is_blank
from irtsae.data.responses.scoring import Item, LeftOut, require_meanings
from irtsae.errors import IrtsaeError, counted, listing, require_choice, warn


class Unset(Enum):
    """The default of a keyword that a preset may fill, so that None too can be a choice."""

    UNSET = "unset"

    def __repr__(self) -> str:
        return "<unset>"


UNSET = Unset.UNSET
_WITHOUT_PRESET = {"student_id": None, "weight": None, "cluster": None, "not_reached": "missing"}
_STUDENT_COLUMNS = ("area", "weight", "cluster", "population_size", "time")


class Options(SimpleNamespace):
    """Each keyword of `Assessment` as an attribute of the same name.

    `unset` names those that the user left to a preset. They hold what applies without one, until
    the preset fills them in. `items` is a text or a list, which is empty if none were given.
    """

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        unset = {name: plain for name, plain in _WITHOUT_PRESET.items() if keywords[name] is UNSET}
        given = {**keywords, **unset}
        one_column = (*_STUDENT_COLUMNS, "student_id", "booklet", "response_column")
        require_columns(**{name: given[name] for name in one_column})
        require_patterns(items=given["items"], columns=given["columns"])
        require_choice("layout", given["layout"], ("wide", "long", "string"))
        for name in ("omitted", "not_reached"):
            require_choice(name, given[name], ("wrong", "missing"))
        if not isinstance(given["items"], str):
            given["items"] = [] if given["items"] is None else list(map(str, given["items"]))
        vars(self).update(given, unset=set(unset))
        if not self.items and self.preset is None:
            raise IrtsaeError("Name the item columns with --items, as in 'M*', or give a --preset.")
        # Exclusions alone, as in "!ME72001", narrow a preset's choice and do not replace it.
        if self.preset and all(part.startswith("!") for part in split(self.items, [])):
            self.unset.add("items")

    def id_columns(self) -> list[str]:
        """The id as one name and as several, since a comma may belong to a column's name."""
        return [] if self.student_id is None else [self.student_id, *split(self.student_id, [])]

    def student_columns(self) -> list[str]:
        """The student columns that keywords name, and last the patterns of `columns`."""
        named = [getattr(self, keyword) for keyword in _STUDENT_COLUMNS]
        return [*(n for n in named if n is not None), *self.id_columns(), Scoped(self.columns)]

    def read(self, source: Source, role: str, **options: Any) -> Table:
        """Read one of the user's tables. `role` is what messages call a DataFrame."""
        return read_table(
            source, role=role, encoding=self.encoding, decimal=self.decimal, **options
        )


class Preset:
    """Fills the unset keywords of `options` in place, and notes in `left_out` what is no item.

    Attributes
    ----------
    chosen : dict
        Each choice, in words.
    columns, globs : list of str
        The student columns that the choices may need, and the patterns that catch the items.
    """

    def __init__(self, name: str, options: Options, left_out: LeftOut) -> None:
        require_choice("preset", name, agencies.PRESETS)
        if "items" in options.unset and options.layout != "wide":
            raise IrtsaeError(
                "A preset finds the items only in the wide layout. With layout="
                f"{options.layout!r}, name their column with --items."
            )
        self.name, self.options, self.left_out = name, options, left_out
        self.study, letter = agencies.PRESETS[name]
        self.chosen: dict[str, str] = {}
        ids = ",".join(self.study.ids).split(",")
        self.columns = [*ids, self.study.weight, *self.study.clusters, *self.study.countries]
        self.globs = [glob.format(letter) for glob in self.study.globs]

    def fill(self, students: Table, responses: Table, areas: Table | None) -> None:
        """Settle the keywords that name columns. The first two tables may be the same."""
        options = self.options
        if "items" in options.unset:
            options.items = self._item_columns(responses)
        if "student_id" in options.unset:
            self._choose_id(students, responses)
        if "weight" in options.unset:
            self._choose_weight(students, responses)
        area = self._within_country(students, options.area, areas)
        if area != options.area:
            self.chosen["area"] = options.area = str(area)
        options.cluster = self._within_country(students, options.cluster)
        if "cluster" in options.unset:
            self._choose_cluster(students)

    def _item_columns(self, table: Table) -> list[str]:
        """The subject's item columns that hold responses, less those that fit a "!" pattern."""
        kinds = agencies.column_kinds(self.name, table.header)
        items = {name: table.frame[name] for name in table.frame if kinds.get(name) == ""}
        if not items:
            raise self._unsuited(table)
        for kind in dict.fromkeys(filter(None, kinds.values())):
            self.left_out[kind] = [name for name in kinds if kinds[name] == kind]
        for pattern in split(self.options.items, table.header):
            if not (unwanted := expand(pattern[1:], table.header)):
                raise IrtsaeError(f"{pattern!r} in `items` fits no column of {table.name}.")
            self.left_out.drop(items, unwanted, "on request")
        empty = [n for n in items if all(is_blank(canonical(c)) for c in items[n].unique())]
        self.left_out.drop(items, empty, "empty")
        excluded = [name for name in items if "(EXCLUDED)" in table.codebook.title(name).upper()]
        self.left_out.drop(items, excluded, "not scaled by the agency")
        return list(items)

    def _unsuited(self, table: Table) -> IrtsaeError:
        """The error for a table without the subject's items, with a preset that would suit it."""
        kinds = {name: agencies.column_kinds(name, table.header) for name in agencies.PRESETS}
        suited = [name for name in kinds if "" in kinds[name].values()]
        remedy = (
            f"Its columns suit the preset {listing(suited)}: use that"
            if suited
            else f"They are in {self.study.item_file}: give it with --responses"
        )
        return IrtsaeError(
            f"The preset {self.name!r} finds no {self.study.name} {self.name.split('-')[1]} items "
            f"in {table.name}, whose columns are {listing(table.header, 5)}. {remedy}, or name the "
            "items with --items."
        )

    def _choose_id(self, *tables: Table) -> None:
        """The fewest id columns that tell the students apart in both tables, or else the most."""
        for names in (ids.split(",") for ids in self.study.ids):
            if all(find(name, table.header) for name in names for table in tables):
                self.options.student_id = ",".join(map(tables[0].column, names))
                self.chosen["student id"] = self.options.student_id
                if all(_n_distinct(table, names) == len(table.frame) for table in tables):
                    break

    def _choose_weight(self, students: Table, responses: Table) -> None:
        """The final student weight. A file without it is unweighted, but never silently."""
        weight = self.study.weight
        if find(weight, students.header):
            self.options.weight = students.column(weight)
        elif find(weight, responses.header):
            raise IrtsaeError(
                f"The weight {weight!r} is in {responses.name}, and not in {students.name}. Copy "
                f"it there, or fit {responses.name} alone. For an unweighted fit, give --weight "
                "none (weight=None)."
            )
        else:
            warn(
                f"{students.name} has no weight {weight!r}, so the students count equally. Give "
                "the student questionnaire file first and the items with --responses, name a "
                "weight, or confirm with --weight none (weight=None)."
            )
        self.chosen["weight"] = self.options.weight or "none in the files"

    def _choose_cluster(self, students: Table) -> None:
        """The column of schools if some area holds several, or else of classes if some does."""
        areas = [name for name in (self.options.area, self.options.time) if name is not None]
        n_areas = _n_distinct(students, areas) if areas else 1
        for name in self.study.clusters:
            column = self._within_country(students, _first(students, name))
            if column is not None and _n_distinct(students, [*areas, column]) > n_areas:
                self.chosen["cluster"] = self.options.cluster = column
                break

    def _within_country(
        self, students: Table, name: str | None, areas: Table | None = None
    ) -> str | None:
        """`name`, or an added column of country and code if countries share its codes.

        Each country numbers its schools, classes and strata by itself, whatever a copy of such a
        column is called. Other columns, such as the type of school, mean the same everywhere. The
        new column is IDCNTRY/IDSCHOOL, say, with values such as 554/12. `areas` gets it as well.
        """
        country = _first(students, *self.study.countries)
        if name is None or country is None:
            return name
        code = students.column(name)
        n_units = _n_distinct(students, [country, code])
        shared = n_units > _n_distinct(students, [code])
        numbered = code.upper() in self.study.strata or any(
            _n_distinct(students, [country, unit]) == n_units
            and _n_distinct(students, [country, unit, code]) == n_units
            for unit in self.study.clusters
            if shared and _first(students, unit)
        )
        if not (shared and numbered):
            return name
        if areas is not None and not find(country, areas.header):
            raise IrtsaeError(
                f"The students' countries share codes in {code!r}, so that column alone does not "
                f"say which area a row of {areas.name} is. Add the column {country!r} to it."
            )
        for table in filter(None, [students, areas]):
            joined = student_ids(table, [country, code], unique=False)
            table.frame[f"{country}/{code}"] = pd.Series(joined, dtype="str")
        return f"{country}/{code}"

    def require_same_countries(self, students: Table, responses: Table, rows: np.ndarray) -> None:
        """Refuse responses that an id has joined to a student (in `rows`) of another country."""
        shared = [c for c in self.study.countries if _first(students, c) and _first(responses, c)]
        for country in shared[:1]:
            expected, actual = students.labels(country)[rows], responses.labels(country)
            if (differ := expected != actual).any():
                raise IrtsaeError(
                    f"{differ.sum():,} rows of {responses.name} with {country} "
                    f"{listing(pd.unique(actual[differ]))} have the ids of students of "
                    f"{students.name} with {country} {listing(pd.unique(expected[differ]))}. "
                    "Countries number their students alike: give both files for the same countries."
                )

    def read_cycle(self, names: list[str]) -> None:
        """Take the rules of the cycle that has columns and items with these names."""
        self.cycle = agencies.pisa_cycle(names) if self.study is agencies.PISA else self.study.name
        self.chosen["rules of"] = self.cycle
        self.model, not_reached = agencies.SCALING[self.cycle]
        if "not_reached" in self.options.unset:
            self.options.not_reached = not_reached

    def screen(self, items: dict[str, Item], table: Table) -> None:
        """Leave out the scored columns that cannot serve as items.

        Those are the few whose labels name options but no key, those with one score or none, and
        the parts of derived items.
        """
        unkeyed = [name for name, item in items.items() if item.lacks_key]
        if 4 * len(unkeyed) > len(items):
            raise IrtsaeError(
                f"The labels in {table.name} do not say which option of the items "
                f"{listing(unkeyed)} is correct. Give a table of item and key with --key."
            )
        self.left_out.drop(items, unkeyed, "no key")
        require_meanings(items, table)
        used = {name: len(set(pd.unique(item.scores)) - {-1}) for name, item in items.items()}
        self.left_out.drop(items, [name for name in used if used[name] == 0], "empty")
        self.left_out.drop(items, [name for name in used if used[name] == 1], "one score for all")
        if self.study is agencies.TIMSS:
            parts = agencies.parts_of_derived(items, table.codebook)
            self.left_out.drop(items, parts, agencies.PARTS)

    def follow_agency(self, items: dict[str, Item], table: Table) -> dict[str, str]:
        """Link the modes as the agency does, and return its model of each item.

        An item's columns on paper and on computer become one, unless their top scores differ or a
        student has both. The models are empty where the files do not show their cycle.
        """
        unknown = self.cycle == agencies.UNKNOWN_CYCLE
        not_reached = sum(item.count(NOT_REACHED) for item in items.values())
        if unknown and not_reached and "not_reached" in self.options.unset:
            raise IrtsaeError(
                f"The names of the items and ids in {table.name} do not show its cycle of PISA, "
                f"and {not_reached:,} answers were not reached. To 2012, give --not-reached wrong "
                "--item-model rasch. Since 2015, give --not-reached missing --item-model 2pl."
            )
        for name, twin in agencies.paper_twins(items).items():
            paper, computer = items[name].scores, items[twin].scores
            if paper.max() == computer.max() and not ((paper >= 0) & (computer >= 0)).any():
                np.maximum(paper, computer, out=computer)
                self.left_out.drop(items, [name], agencies.JOINED)

        models = dict.fromkeys(items, self.model)
        if self.study is agencies.TIMSS:
            multiple_choice = agencies.shown_formats(items, table.codebook)
            if n_hidden := len(items) - len(multiple_choice):
                multiple_choice = agencies.can_be_guessed(items) | multiple_choice
                self.chosen["formats judged from the scores of"] = counted(n_hidden, "item")
            models = {name: "3pl" if multiple_choice[name] else "2pl" for name in items}
        if not unknown:
            counts = Counter(
                "partial credit" if items[name].scores.max() > 1 else models[name] for name in items
            )
            listed = (f"{model} ({n:,})" for model, n in sorted(counts.items()))
            self.chosen["the agency's models"] = ", ".join(listed)
        return models

    def announce(self, n_items: int) -> str:
        """Say on standard error what was chosen and left out, and return the choices in words."""
        choices = self.name + "".join(f"; {what} {value}" for what, value in self.chosen.items())
        counts = ", ".join(f"{reason} ({len(names):,})" for reason, names in self.left_out.items())
        left_out = f" Left out: {counts}." if counts else ""
        print(f"Preset {choices}; {n_items:,} items.{left_out}", file=sys.stderr)
        return choices


def _first(table: Table, *names: str) -> str | None:
    """The first of these columns that was read, as the table spells it."""
    return next((table.column(name) for name in names if find(name, list(table.frame))), None)


def _n_distinct(table: Table, names: list[str]) -> int:
    """The number of combinations of values in these columns."""
    return int((~table.frame.duplicated(set(map(table.column, names)))).sum())
