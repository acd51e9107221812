"""A preset's choices for the files at hand: ids, weight, clusters, items and their models.

`agencies.py` says what a study's files may hold. A `Preset` looks at what the user's files do hold,
fills the keywords that were left unset, and keeps an account of its choices for the user to read.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd

from irtsae.data.files.codebook import NOT_REACHED
from irtsae.data.files.names import expand, find, split
from irtsae.data.files.tables import Table
from irtsae.data.responses import agencies
from irtsae.data.responses.options import Options
from irtsae.data.responses.schemes import canonical, is_blank
from irtsae.data.responses.scoring import Item, LeftOut
from irtsae.errors import IrtsaeError, counted, listing, require_choice, warn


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
        study, letter = agencies.PRESETS[name]
        self.study = study
        self.chosen: dict[str, str] = {}
        ids = ",".join(study.ids).split(",")
        self.columns = [*ids, study.weight, *study.schools, *study.classes, *study.countries]
        self.globs = [glob.format(letter) for glob in study.globs]

    def fill(self, students: Table, responses: Table) -> None:
        """Settle the keywords that name columns. The two tables may be the same."""
        options = self.options
        if "items" in options.unset:
            options.items = self._item_columns(responses)
        if "student_id" in options.unset:
            self._choose_id(students, responses)
        if "weight" in options.unset:
            self._choose_weight(students, responses)
        area = self._within_country(students, options.area)
        if area != options.area:
            self.chosen["area"] = options.area = str(area)
        if "cluster" in options.unset:
            self._choose_cluster(students)
        else:
            options.cluster = self._within_country(students, options.cluster)

    def _item_columns(self, table: Table) -> list[str]:
        """The subject's item columns that hold responses, less those that fit a "!" pattern."""
        kinds = agencies.column_kinds(self.name, table.header)
        if not any(not kind and name in table.frame for name, kind in kinds.items()):
            raise self._unsuited(table)
        for name, kind in list(kinds.items()):
            if kind:
                self.left_out.drop(kinds, [name], kind)
        items = {name: table.frame[name] for name in kinds if name in table.frame}
        for pattern in split(self.options.items, table.header):
            if not (unwanted := expand(pattern[1:], table.header)):
                raise IrtsaeError(f"{pattern!r} in `items` fits no column of {table.name}.")
            self.left_out.drop(items, unwanted, "on request")
        empty = [n for n in items if all(is_blank(canonical(c)) for c in items[n].unique())]
        self.left_out.drop(items, empty, "empty")
        excluded = [name for name in items if "(EXCLUDED)" in table.codebook.title(name).upper()]
        self.left_out.drop(items, excluded, "not scaled by the agency")
        self._require_some(len(items), table)
        return list(items)

    def _unsuited(self, table: Table) -> IrtsaeError:
        """The error for a table without the subject's items, with a preset that would suit it."""
        kinds = {name: agencies.column_kinds(name, table.header) for name in agencies.PRESETS}
        remedy = f"They are in {self.study.item_file}: give it with --responses"
        if suited := [name for name in kinds if "" in kinds[name].values()]:
            remedy = f"Its columns suit the preset {listing(suited)}: use that"
        return IrtsaeError(
            f"The preset {self.name!r} finds no {self.study.name} {self.name.split('-')[1]} items "
            f"in {table.name}, whose columns are {listing(table.header, 5)}. {remedy}, or name the "
            "items with --items."
        )

    def _require_some(self, n_items: int, table: Table) -> None:
        if not n_items:
            raise IrtsaeError(
                f"The preset {self.name!r} leaves out every item of {table.name}, as "
                f"{listing(self.left_out)}. Check the file, or name the items with --items."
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
        for names in (self.study.schools, self.study.classes):
            column = self._within_country(students, _first(students, *names))
            if column is not None and _n_distinct(students, [*areas, column]) > n_areas:
                self.chosen["cluster"] = self.options.cluster = column
                break

    def _within_country(self, students: Table, name: str | None) -> str | None:
        """`name`, or an added column of country and code if countries share its codes.

        Each country numbers its schools, classes and strata by itself, whatever a copy of such a
        column is called. Other columns, such as the type of school, mean the same everywhere.
        """
        study, country = self.study, _first(students, *self.study.countries)
        if name is None or country is None:
            return name
        code = students.column(name)
        n_units = _n_distinct(students, [country, code])
        if n_units == _n_distinct(students, [code]):
            return name
        numbered = code.upper() in study.strata or any(
            _n_distinct(students, [country, unit]) == n_units
            and _n_distinct(students, [country, unit, code]) == n_units
            for unit in (*study.schools, *study.classes)
            if _first(students, unit)
        )
        return _add_joined(students, country, code) if numbered else name

    def link_areas(self, areas: Table) -> None:
        """Give the areas table the column of country and code, if the students' areas need it."""
        if "area" in self.chosen:
            country, code = self.chosen["area"].split("/")
            if not find(country, areas.header):
                raise IrtsaeError(
                    f"The students' countries share codes in {code!r}, so that column alone does "
                    f"not say which area a row of {areas.name} is. Add the column {country!r} to "
                    "it."
                )
            _add_joined(areas, country, code)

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
        timss = self.study is agencies.TIMSS
        self.scaling = agencies.BY_FORMAT if timss else agencies.pisa_scaling(names)
        self.chosen["rules of"] = self.scaling.cycles
        if "not_reached" in self.options.unset:
            self.options.not_reached = self.scaling.not_reached

    def drop_unkeyed(self, items: dict[str, Item], table: Table) -> None:
        """Leave out the columns whose labels name options but no key, unless they are many."""
        unkeyed = [name for name, item in items.items() if item.lacks_key]
        if 4 * len(unkeyed) > len(items):
            raise IrtsaeError(
                f"The labels in {table.name} do not say which option of the items "
                f"{listing(unkeyed)} is correct. Give a table of item and key with --key."
            )
        self.left_out.drop(items, unkeyed, "no key")

    def drop_inestimable(self, items: dict[str, Item], table: Table) -> None:
        """Leave out the items with one score or none, and then the parts of derived items."""
        tops = {name: item.scores.max() for name, item in items.items()}
        self.left_out.drop(items, [name for name in items if tops[name] < 0], "empty")
        constant = [n for n, i in items.items() if ((i.scores < 0) | (i.scores == tops[n])).all()]
        self.left_out.drop(items, constant, "one score for all")
        if self.study is agencies.TIMSS:
            parts = agencies.parts_of_derived(items, table.codebook)
            self.left_out.drop(items, parts, agencies.PARTS)
        self._require_some(len(items), table)

    def follow_agency(self, items: dict[str, Item], table: Table) -> dict[str, str]:
        """Link the modes as the agency does, and return its model of each item.

        An item's columns on paper and on computer become one, unless their top scores differ or a
        student has both. The models are empty where the files do not show their cycle.
        """
        unknown = self.scaling is agencies.UNKNOWN_CYCLE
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

        models = dict.fromkeys(items, self.scaling.model)
        if self.scaling is agencies.BY_FORMAT:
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


def _add_joined(table: Table, country: str, code: str) -> str:
    """Add a column such as IDCNTRY/IDSCHOOL, with values such as 554/12, and return its name."""
    joined = table.labels(country) + "/" + table.labels(code)
    table.frame[f"{country}/{code}"] = pd.Series(joined, dtype="str")
    return f"{country}/{code}"
