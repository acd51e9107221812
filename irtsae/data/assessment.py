"""The checked data of an assessment: who answered what, and in which area."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pandas as pd

from irtsae.data import existence, grouping, panel
from irtsae.data.area_times import AreaTimes
from irtsae.data.declared_codes import Declared, empty_codes
from irtsae.data.files.codebook import NOT_REACHED, OMITTED
from irtsae.data.files.names import Patterns, find, require_columns, require_patterns, select
from irtsae.data.files.tables import ReadOptions, Source, Table, own_column, read_table
from irtsae.data.missing_codes import checked_numbers, refuse_dominant_weights
from irtsae.data.omissions import check_omissions
from irtsae.data.real_values import NONE_LISTED, Listed, RealValues
from irtsae.data.responses import checks
from irtsae.data.responses.presets import UNSET, Unset, given, open_preset
from irtsae.data.responses.schemes import Codes, Key
from irtsae.data.responses.scoring import TREATMENTS, Scored
from irtsae.data.responses.selection import scored_items
from irtsae.data.responses.students import Students, Wanted, read_students
from irtsae.data.times import StatedTimes, Times, at_time, read_times
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, keeps_warnings, listing, require_choice
from irtsae.limits import check_size, within_memory

if TYPE_CHECKING:
    import xarray as xr

_EMPTY_AREA = "Where an area had no students at all at some time, give 0."


class Merge(TypedDict):
    """A merged item's parts, their top scores, and the sum behind each of its scores."""

    parts: list[str]
    tops: list[int]
    sums: list[int]


class Assessment(Summarised):
    """Students' scored responses, with their areas, schools and weights.

    Parameters
    ----------
    students : path or DataFrame
        One row per student (per response if `layout` is "long").
    items : str or list of str, optional
        The item columns: names or globs, such as ``"M*"`` or ``"M*,!MAT_*"``. With layout "long",
        the column of item names; with "string", the column of strings. A `preset` finds the
        items itself, less any that fit a pattern such as ``"!ME72001"``.
    area : str, optional
        The column that names each student's area. Without it there is one area, "all".
    preset : str, optional
        "timss-mathematics", "timss-science", "pisa-mathematics", "pisa-reading" or "pisa-science".
        Fills `items`, `student_id`, `weight`, `cluster` and `not_reached` for that study's files
        as shipped, and says how. A keyword that is given, even as None, is left as it is.
    areas : path or DataFrame, optional
        One row per area, sampled or not, with the column `area` and any area covariates.
    time : str, optional
        The column of years or cycles. `areas` may then have a row for each area, or one for each
        area at each time at which it exists. A `population_size` of 0 also says that it does not.
    times : str, list or dict, optional
        The times from the earliest, where their labels leave that in doubt: ``"pre,post"``, or
        with positions, ``{"base": 2018, "mid": 2019, "end": 2022}`` or ``"base=2018,mid=2019"``.
    weight : str, optional
        The column of sampling weights.
    cluster : str, optional
        The column of schools, where areas hold several.
    population_size : str, optional
        The number of students in each area's population: a column of `areas`, or a student column
        that is constant within areas.
    student_id : str, optional
        The column that identifies a student, or several separated by commas.
    responses : path or DataFrame, optional
        A separate table that holds the items, joined to `students` on `student_id`.
    layout : {"wide", "long", "string"}
        A column per item, a row per response, or one character per item with "x" for not given.
    response_column : str
        The column of responses in the long layout.
    key : str, list, dict, path or DataFrame, optional
        The correct options: ``"BDAC"``, ``{"Q1": "B"}`` or a table with columns item and key.
        With layout "string", also the column that holds each student's key string. An item whose
        key is "X" or "*" is annulled, and left out.
    booklet : str, optional
        With layout "string", the column that names each student's booklet.
    booklets : path or DataFrame, optional
        A row per booklet and position, with the columns booklet, position, item and optionally
        key, annulled and language; or ENEM's ITENS_PROVA file. It lines the strings up by item.
    codes : str, dict, path or DataFrame, optional
        What codes mean: a score, "omitted", "not_reached" or "not_given". For example
        ``{9: "omitted", "Q7": {21: 2}}``, ``"9=omitted,Q7:21=2"``, or a table with columns code,
        score and optionally item. It overrides the key, which overrides the file's value labels.
    omitted, not_reached : {"wrong", "missing"}
        How such answers count: by default omitted ones as wrong, and those not reached as missing
        (a preset follows the agency: wrong in TIMSS, and in PISA to 2012). Items not given never
        count.
    columns : str or list of str, optional
        The other student columns to keep, in a saved fit too. By default all are read, and a fit
        saves only those that its model uses.
    missing : str, list or dict, optional
        Codes that stand for an empty cell in columns that are no items, of `students` or `areas`:
        ``"ESCS=997,999"``, ``"ESCS,HISEI=999;income=refused"`` or ``{"ESCS": [997, 999]}``.
        Columns may be globs. `Fit.predict` and `Fit.score` empty the same codes in new data.
    real_values : number, str or list, optional
        Numbers and labels that look like codes for missing, slips or totals, but are real. The name
        of a column vouches for all of its numbers.
    encoding, decimal, sheet : optional
        See `irtsae.read`. `sheet` is that of `students`; name another as ``"book.xlsx#Areas"``.

    Attributes
    ----------
    responses : numpy.ndarray
        int8 scores, students by items, with -1 where there is none.
    item_names, area_labels : list of str
        Items in the table's order; areas in natural order, unsampled ones included. With `time`
        there is an entry for each area at each time, as in "Pasto in 2012".
    area_index, area_sizes : numpy.ndarray
        Each student's position in `area_labels`, and the number of students sampled per area.
    scoring : dict
        How the scores were made, in words.
    item_models : dict or None
        With a preset, the agency's model of each item, which `JointModel` takes by default.
        It is "" where the files do not show their cycle.
    warnings : tuple of str
        What reading the input warned of. The report repeats it.
    """

    responses: np.ndarray
    item_names: list[str]
    scoring: dict[str, str]
    cluster_index: np.ndarray | None = None
    cluster_labels: list[str] | None = None
    cluster_area: np.ndarray | None = None
    population_sizes: np.ndarray | None = None
    merges: dict[str, Merge] | None = None
    item_models: dict[str, str] | None = None
    real_values: RealValues = NONE_LISTED
    time: str | None = None
    times: Times | None = None
    site_labels: list[str]  # the areas, whatever the time
    given_in_order = False  # whether the user listed the areas as they are sorted here
    named_columns: list[str]  # of the students: those that a keyword asked for
    warnings: tuple[str, ...] = ()

    @keeps_warnings
    @within_memory("preparing the responses", "Keep fewer students or columns.")
    def __init__(
        self,
        students: Source,
        items: Patterns | None = None,
        area: str | None = None,
        *,
        preset: str | None = None,
        areas: Source | None = None,
        time: str | None = None,
        times: StatedTimes = None,
        weight: str | Unset | None = UNSET,
        cluster: str | Unset | None = UNSET,
        population_size: str | None = None,
        student_id: str | Unset | None = UNSET,
        responses: Source | None = None,
        layout: str = "wide",
        response_column: str = "response",
        key: Key | None = None,
        booklet: str | None = None,
        booklets: Source | None = None,
        codes: Codes | None = None,
        omitted: str = "wrong",
        not_reached: str | Unset = UNSET,
        columns: Patterns | None = None,
        missing: Declared = None,
        real_values: Listed = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> None:
        roles = {"student_id": student_id, "weight": weight, "cluster": cluster}
        require_columns(**{keyword: given(name, None) for keyword, name in roles.items()})
        require_columns(area=area, population_size=population_size, booklet=booklet)
        require_columns(response_column=response_column, time=time)
        require_patterns(items=items, columns=columns)
        self.real_values = real = RealValues(real_values)
        if areas is not None and area is None:
            raise IrtsaeError("With an areas table, name the column that links it with --area.")
        if times is not None and time is None:
            raise IrtsaeError("times orders a column of times. Name that with time= (--time).")
        if not isinstance(items, str):
            items = [] if items is None else [str(item) for item in items]
        chooser = open_preset(preset, items, not_reached=not_reached, **roles)
        treatment = {OMITTED: omitted, NOT_REACHED: given(not_reached, "missing")}
        for keyword, choice in treatment.items():
            require_choice(keyword, choice, TREATMENTS)
        wanted = Wanted(
            items, layout, response_column, given(student_id, None), area, given(weight, None),
            given(cluster, None), population_size, columns, key, booklet, booklets, time,
        )  # fmt: skip
        options: ReadOptions = {"encoding": encoding, "decimal": decimal}
        found = read_students(students, responses, wanted, chooser, options | {"sheet": sheet})
        table = None if areas is None else read_table(areas, role="the areas table", **options)
        if chooser is not None and table is not None:
            chooser.link_areas(table)
        emptied, table = empty_codes(
            missing, found.table, table, items=found.responses.item_names, decimal=decimal
        )
        self._set_students(replace(found, table=emptied), real)
        self._set_groups(table, population_size, times, real)
        if self.weight is not None:
            refuse_dominant_weights(
                self.weights,
                self.area_index,
                self.area_labels,
                self.weight,
                self.students.name,
                real,
            )
        scored, self.scoring = scored_items(found, codes, treatment, chooser, options)
        self._set_scores(scored, found.rows)
        if self.times is not None:
            check_omissions(self.responses, self.time_index, self.times, self.students.name, real)
            self._settle_existence(table)
        if chooser is not None:
            self.item_models = chooser.models
            chooser.announce(self.n_items)

    def _set_students(self, found: Students, real: RealValues) -> None:
        self.students, wanted = found.table, found.wanted
        n_students = len(found.table.frame)
        check_size(students=n_students)
        self.named_columns = select(wanted.student_columns(), list(found.table.frame))
        self.area, self.weight, self.cluster, self.time = (
            None if name is None else found.table.column(name)
            for name in (wanted.area, wanted.weight, wanted.cluster, wanted.time)
        )
        name = wanted.student_id
        self.student_id = name and (find(name, found.table.header) or [name])[0]
        self.student_ids = np.arange(1, n_students + 1) if found.ids is None else found.ids
        self.weights = np.ones(n_students)
        if self.weight is not None:
            self.weights = checked_numbers(found.table, self.weight, "size", real, positive=True)

    def _set_groups(
        self, areas: Table | None, population_size: str | None, times: StatedTimes, real: RealValues
    ) -> None:
        sites = areas
        if areas is not None and self.time is not None:
            sites = panel.one_row_each(areas, str(self.area), self.time)
        self.areas, self.area_labels, self.area_index = grouping.index_areas(
            self.students, self.area, sites, real
        )
        self.site_labels = self.area_labels
        if sites is None:  # each area first appears right after the one before it
            reached = np.maximum.accumulate(self.area_index)
            self.given_in_order = bool(np.diff(reached, prepend=-1).max() <= 1)
        else:
            self.given_in_order = sites.labels(str(self.area)).tolist() == self.site_labels
        if self.time is not None:
            self._set_times(self.time, times, areas)
        if self.cluster is not None:
            self.cluster_index, self.cluster_labels, self.cluster_area = grouping.index_clusters(
                self.students, self.cluster, self.area_index, self.area_labels, real, self.n_times
            )
        if population_size is None:
            return
        table = self.area_table([population_size])
        sizes = checked_numbers(table, population_size, "size", real, allow_missing=True)
        if self.time is not None:
            self.exists = self.exists & ((sizes != 0) | (self.area_sizes > 0))
            sizes = np.where(self.exists, sizes, 1.0)  # a stand-in, which is given no weight
        short = np.flatnonzero(~(sizes >= np.maximum(self.area_sizes, 1)))
        if len(short):
            shown = (
                f"{self.area_labels[d]} ({_shortfall(sizes[d], self.area_sizes[d])})" for d in short
            )
            raise IrtsaeError(
                f"The population size {population_size!r} is missing, zero or below the number of "
                f"students sampled in the areas {listing(shown)}. Correct those sizes."
                + f" {_EMPTY_AREA}"
                * bool(self.time and (self.area_sizes[short] == 0).any())
            )
        self.population_sizes = sizes

    def _set_times(self, time: str, stated: StatedTimes, areas: Table | None) -> None:
        if time == self.area:
            raise IrtsaeError(f"area and time both name {time!r}. For one area, leave area out.")
        times, index = read_times(self.students, time, stated=stated)
        check_size(areas=self.n_sites * len(times))
        own = panel.own_times(own_column(self.students, time), times)
        area, sites = self.area or "area", self.site_labels
        self.areas = panel.over_time(areas or self.areas, area, sites, own, times)
        self.area_labels = [at_time(site, t) for site in self.site_labels for t in times.labels]
        self.times, self.area_index = times, self.area_index * len(times) + index
        self.exists = existence.known(areas, area, sites, time, times, self.area_sizes)

    def _settle_existence(self, areas: Table | None) -> None:
        shape, sizes = (self.n_sites, self.n_times), self.population_sizes
        levels = existence.score_levels(self.responses, self.area_index, shape)
        totals = np.bincount(self.area_index, self.weights, self.n_areas)
        weights, time = totals if sizes is None else sizes, str(self.time)
        self.exists = existence.settled(
            self.exists, areas, time, self.area_labels, levels, weights, sized=sizes is not None
        )

    def _set_scores(self, scored: Scored, rows: np.ndarray | None) -> None:
        self.item_names = list(scored.readings)
        if rows is None:
            self.responses = np.ascontiguousarray(scored.scores.T)
        else:
            self.responses = np.full((len(self.weights), self.n_items), -1, dtype=np.int8)
            self.responses[rows] = scored.scores.T
        undeclared = np.array([reading.undeclared for reading in scored.readings.values()])
        checks.check_zero_scores(self.responses, self.students.name, scored)
        checks.check_top_scores(self.responses, self.item_names, undeclared)

    @property
    def n_students(self) -> int:
        return self.responses.shape[0]

    @property
    def n_items(self) -> int:
        return len(self.item_names)

    @property
    def n_areas(self) -> int:
        return len(self.area_labels)

    @property
    def n_sites(self) -> int:
        return len(self.site_labels)

    @property
    def n_times(self) -> int:
        return 1 if self.times is None else len(self.times)

    @cached_property
    def area_times(self) -> AreaTimes:
        """The site and the time of each entry of `area_labels`."""
        times = [""] if self.times is None else self.times.labels
        return AreaTimes(pd.Index(self.site_labels), pd.Index(times))

    @property
    def time_index(self) -> np.ndarray:
        """Each student's position among the times."""
        return self.area_times.time[self.area_index]

    @cached_property
    def area_sizes(self) -> np.ndarray:
        return np.bincount(self.area_index, minlength=self.n_areas)

    @cached_property
    def answered(self) -> np.ndarray:
        """Whether each student has a response. The `n` of every table counts those who have."""
        return self.responses.max(axis=1) >= 0

    @cached_property
    def area_respondents(self) -> np.ndarray:
        return np.bincount(self.area_index[self.answered], minlength=self.n_areas)

    @cached_property
    def exists(self) -> np.ndarray:
        """For each area at each time. False before it is opened, and once closed or redrawn."""
        return np.ones(self.n_areas, bool)

    @cached_property
    def max_scores(self) -> np.ndarray:
        """Each item's highest observed score, and at least 1."""
        return np.maximum(self.responses.max(axis=0), 1).astype(np.int64)

    def area_table(self, columns: list[str]) -> Table:
        """The areas table with these columns in it, one row per area.

        A name that the areas table lacks may be a student column that is constant within areas.
        """
        table = grouping.area_table(
            self.areas, self.students, self.area_index, self.area_labels, columns
        )
        if self.times is None:
            return table
        added = [name for name in table.frame if name not in self.areas.frame]
        table = panel.across_times(table, added, (self.n_sites, self.n_times))
        return panel.with_stand_ins(table, self.exists, self.n_times)

    def with_columns(self, used: Iterable[str]) -> "Assessment":
        """A copy with no other student columns than `named_columns` and these."""
        frame, data = self.students.frame, copy.copy(self)
        kept = {*self.named_columns, *select(list(used), list(frame))}
        data.students = self.students.with_frame(frame[[name for name in frame if name in kept]])
        return data

    def to_datatree(self) -> "xr.DataTree":
        """Everything here as arrays and JSON, ready for NetCDF."""
        from irtsae.data.storage import to_tree

        return to_tree(vars(self))

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> "Assessment":
        """Restore what `to_datatree` returned, without repeating the checks."""
        from irtsae.data.storage import from_tree

        data = cls.__new__(cls)
        vars(data).update(from_tree(tree))
        data.named_columns = list(data.students.frame)
        return data

    def _summary(self) -> Summary:
        answered = np.concatenate(
            [(part >= 0).sum(axis=1) for part in checks.chunks(self.responses)]
        )
        silent, graded = int((answered == 0).sum()), int((self.max_scores > 1).sum())
        facts = {
            "students": f"{self.n_students:,}" + f" ({silent:,} with no responses)" * (silent > 0),
            "items": f"{self.n_items:,}" + f" ({graded} with partial credit)" * (graded > 0),
            "responses": f"{answered.sum():,} ({answered.mean() / self.n_items:.0%} of cells)",
            **self.scoring,
        }
        if self.area is not None:
            sizes = self.area_respondents[self.area_respondents > 0]
            facts["areas"] = (
                f"{self.n_areas:,} in {self.area!r}: {len(sizes):,} sampled, "
                f"with {sizes.min():,} to {sizes.max():,} students"
            )
        if self.times is not None:
            if self.area is not None:
                facts["areas"] = f"{self.n_sites:,} × {self.n_times} times = {facts['areas']}"
            if not self.exists.all():
                absent = np.array(self.area_labels)[~self.exists]
                facts["not in existence"] = f"{len(absent):,} of those: {listing(absent)}"
            counts = zip(self.times.labels, np.bincount(self.time_index), strict=True)
            facts["times"] = ", ".join(f"{label} ({n:,} students)" for label, n in counts)
        if self.cluster_labels is not None:
            facts["schools or classes"] = f"{len(self.cluster_labels):,} in {self.cluster!r}"
        if self.weight is not None:
            facts["weights"] = f"{self.weight!r}, summing to {self.weights.sum():,.0f}"
        return Summary("Assessment", facts)


def _shortfall(size: float, sampled: int) -> str:
    if np.isnan(size):
        return "missing"
    return f"{size:g} < {sampled}" if size < sampled else f"{size:g}"
