"""The checked data of an assessment: who answered what, and in which area.

`Assessment` is the one way in for students' data. `responses` reads and scores them; `grouping`
places the students in schools and areas; `time` lays the areas out over the times; and `screening`
refuses what would distort the estimates. Models read the resulting arrays, and never the files.

The signature and the docstring of `Assessment` are also the source of the command line's flags, so
each parameter's first sentence must stand alone as a line of help.
"""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtsae.data import grouping
from irtsae.data.area_times import AreaTimes
from irtsae.data.files.names import Patterns, find, select
from irtsae.data.files.tables import Source, Table, original_column
from irtsae.data.responses.checks import chunks
from irtsae.data.responses.presets import UNSET, Unset
from irtsae.data.responses.reading import read_students
from irtsae.data.responses.schemes import Codes, Key
from irtsae.data.screening import (
    Declared,
    Listed,
    RealValues,
    checked_numbers,
    empty_codes,
    refuse_dominant_weights,
)
from irtsae.data.time import panel
from irtsae.data.time.times import StatedTimes, Times, read_times
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, keeps_warnings, listing
from irtsae.limits import check_size, within_memory

if TYPE_CHECKING:
    import xarray as xr


class Assessment(Summarised):
    """Students' scored responses, with their areas, schools and weights.

    Parameters
    ----------
    students : path or DataFrame
        The table with one row per student, or per response in the long layout.
    items : str or list of str, optional
        The item columns: names or globs, such as ``"M*"`` or ``"M*,!MAT_*"``. With layout "long",
        the column of item names; with "string", the column of strings. A `preset` finds the
        items itself, less any that fit a pattern such as ``"!ME72001"``.
    area : str, optional
        The column that names each student's area. Without it there is one area, "all".
    preset : str, optional
        The study whose files these are: "timss-mathematics", "timss-science", "pisa-mathematics",
        "pisa-reading" or "pisa-science". It fills `items`, `student_id`, `weight`, `cluster` and
        `not_reached` for the files as shipped, and says how. A keyword that is given, even as None,
        is left as it is.
    areas : path or DataFrame, optional
        A table with one row per area, sampled or not, and any area covariates. It needs the
        column `area`.
    time : str, optional
        The column of years or cycles. `areas` may then have a row for each area, or one for each
        area at each time at which it exists. A `population_size` of 0 also says that it does not.
    times : str, list or dict, optional
        The times from the earliest, as ``"pre,post"`` or ``"base=2018,mid=2019,end=2022"``. It is
        needed where the labels leave their order or spacing in doubt. Positions may also be a
        dict, ``{"base": 2018, "mid": 2019}``.
    weight : str, optional
        The column of sampling weights.
    cluster : str, optional
        The column of schools, where areas hold several.
    population_size : str, optional
        The column with the number of students in each area's population. It is a column of
        `areas`, or a student column that is constant within areas.
    student_id : str, optional
        The column that identifies a student, or several separated by commas.
    responses : path or DataFrame, optional
        A separate table that holds the items, joined to the students on their id.
    layout : {"wide", "long", "string"}
        A column per item, a row per response, or one character per item with "x" for not given.
    response_column : str
        The column of responses in the long layout.
    key : str, list, dict, path or DataFrame, optional
        The correct options, as ``"BDAC"`` or a table with the columns item and key. It may also be
        ``{"Q1": "B"}`` or, with layout "string", the column that holds each student's key string.
        An item whose key is "X" or "*" is annulled, and left out.
    booklet : str, optional
        The column that names each student's booklet, in the string layout.
    booklets : path or DataFrame, optional
        A table of each booklet's item at each position, which lines the strings up. It has the
        columns booklet, position, item and optionally key, annulled and language; or it is ENEM's
        ITENS_PROVA file.
    codes : str, dict, path or DataFrame, optional
        What response codes mean, as ``"9=omitted,7=not_given,Q7:21=2"`` or a table. A meaning is
        a score, "omitted", "not_reached" or "not_given". The table has the columns code, score and
        optionally item, and a dict is like ``{9: "omitted", "Q7": {21: 2}}``. It overrides the key,
        which overrides the file's value labels.
    omitted : {"wrong", "missing"}
        How an omitted answer counts. Items not given never count.
    not_reached : {"wrong", "missing"}
        How an item not reached counts: by default as missing, or as a preset's agency has it.
        That is wrong in TIMSS, and in PISA to 2012.
    columns : str or list of str, optional
        The other student columns to keep, in a saved fit too. By default all are read, and a fit
        saves only those that its model uses.
    missing : str, list or dict, optional
        Codes for an empty cell in columns that are no items, as ``"ESCS=997,999"``. They may be
        of `students` or `areas`, and globs. Several are written ``"ESCS,HISEI=999;income=refused"``
        or ``{"ESCS": [997, 999]}``. `Fit.predict` and `Fit.score` empty the same codes in new data.
    real_values : number, str or list, optional
        Numbers and labels that look like codes for missing, slips or totals, but are real. The name
        of a column vouches for all of its numbers.
    encoding : str, optional
        The code page of text files that are not Unicode, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark, for files whose numbers leave it unclear.
    sheet : str or int, optional
        The students' worksheet, or data frame in an R file, by name or by number from 1. Name that
        of any other table as ``"book.xlsx#Areas"``.

    Attributes
    ----------
    responses : numpy.ndarray
        int8 scores, students by items, with -1 where there is none.
    item_names, area_labels : list of str
        Items in the table's order; areas in natural order, unsampled ones included. With `time`
        there is an entry for each area at each time, as in "Pasto in 2012".
    site_labels : list of str
        The areas, whatever the time.
    area_index, area_sizes : numpy.ndarray
        Each student's position in `area_labels`, and the number of students sampled per area.
    cluster_index, cluster_labels, cluster_area
        With `cluster`: each student's school, the schools' labels, and each school's area.
    given_in_order : bool
        Whether the user listed the areas as they are sorted here, which an unlabelled matrix of
        neighbours relies on.
    scoring : dict
        How the scores were made, in words.
    item_models : dict or None
        With a preset, the agency's model of each item, which `JointModel` takes by default.
        It is "" where the files do not show their cycle.
    merges : dict or None
        For each merged item: its "parts", their top scores ("tops"), and the sum behind each of its
        own scores ("sums").
    warnings : tuple of str
        What reading the input warned of. The report repeats it.
    """

    cluster_index: np.ndarray | None = None
    cluster_labels: list[str] | None = None
    cluster_area: np.ndarray | None = None
    population_sizes: np.ndarray | None = None
    merges: dict[str, dict[str, list]] | None = None
    times: Times | None = None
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
        if areas is not None and area is None:
            raise IrtsaeError("With an areas table, name the column that links it with --area.")
        if times is not None and time is None:
            raise IrtsaeError("times orders a column of times. Name that with time= (--time).")
        self.real_values = RealValues(real_values)
        read = read_students(students, locals())  # it picks its keywords from these by name
        self.responses = read.responses
        self.item_names = read.item_names
        self.item_models = read.item_models
        self.scoring = read.scoring
        self.student_ids = read.ids
        self.students, area_rows = empty_codes(
            missing, read.table, read.areas, items=read.item_names, decimal=decimal
        )
        chosen = read.options  # the keywords, with a preset's choices filled in
        self.named_columns = select(chosen.student_columns(), list(self.students.frame))
        self.area, self.weight, self.cluster, self.time = (
            None if name is None else self.students.column(name)
            for name in (chosen.area, chosen.weight, chosen.cluster, chosen.time)
        )
        name = chosen.student_id
        self.student_id = name and (find(name, self.students.header) or [name])[0]
        self._place_students(area_rows, times)
        self.weights = np.ones(self.n_students)
        if self.weight is not None:
            table, real = self.students, self.real_values
            self.weights = checked_numbers(table, self.weight, "size", real, positive=True)
            refuse_dominant_weights(
                self.weights, self.area_index, self.area_labels, self.weight, table.name, real
            )
        if population_size is not None:
            self._read_population_sizes(population_size)
        if self.time is not None:
            self._check_panel(self.time, area_rows)

    def _place_students(self, area_rows: Table | None, stated_times: StatedTimes) -> None:
        """Index the areas, the times and the schools. `area_rows` is the user's table of areas."""
        sites = area_rows and panel.one_row_each(area_rows, str(self.area), self.time)
        self.areas, self.site_labels, self.area_index, self.given_in_order = grouping.index_areas(
            self.students, self.area, sites, self.real_values
        )
        check_size(areas=self.n_sites)
        if self.time is not None:
            if self.time == self.area:
                raise IrtsaeError(
                    f"area and time both name {self.time!r}. For one area, leave area out."
                )
            self.times, time_index = read_times(self.students, self.time, stated=stated_times)
            check_size(areas=self.n_sites * self.n_times)
            self.area_index = self.area_times.entry(self.area_index, time_index)
            first_rows = np.unique(time_index, return_index=True)[1]
            self.areas, listed = panel.on_grid(
                area_rows or self.areas,
                self.area or "area",
                original_column(self.students, self.time).iloc[first_rows],
                self.area_times,
            )
            self.exists = panel.known_existence(
                self.area_sizes > 0, listed, area_rows, self.time, self.area_times
            )
        self.area_labels = self.area_times.labels
        if self.cluster is not None:
            self.cluster_index, self.cluster_labels, self.cluster_area = grouping.index_clusters(
                self.students, self.cluster, self.area_index, self.area_times, self.real_values
            )

    def _read_population_sizes(self, name: str) -> None:
        """With times, a size of 0 says that an area with no students did not exist then."""
        table = self.area_table([name])
        sizes = checked_numbers(table, name, "size", self.real_values, allow_missing=True)
        sampled = self.area_sizes
        if self.time is not None:
            self.exists = self.exists & ((sizes != 0) | (sampled > 0))
        self.population_sizes = np.where(self.exists, sizes, 1.0)  # a stand-in, given no weight
        if len(short := np.flatnonzero(~(self.population_sizes >= np.maximum(sampled, 1)))):
            shown = (
                f"{self.area_labels[d]} (missing)"
                if np.isnan(sizes[d])
                else f"{self.area_labels[d]} ({sizes[d]:g} < {max(sampled[d], 1)})"
                for d in short
            )
            raise IrtsaeError(
                f"The population size {name!r} is missing, zero or below the number of "
                f"students sampled in the areas {listing(shown)}. Correct those sizes."
                + " Where an area had no students at all at some time, give 0."
                * bool(self.time and (sampled[short] == 0).any())
            )

    def _check_panel(self, time: str, area_rows: Table | None) -> None:
        """Check that the times are comparable, and settle where the areas exist."""
        grid = self.area_times
        panel.check_omissions(
            self.responses, self.time_index, grid.times, self.students.name, self.real_values
        )
        self.exists = panel.settled_existence(
            self.exists,
            area_rows,
            time,
            grid,
            levels=panel.score_levels(self.responses, self.area_index, grid),
            sample_weights=np.bincount(self.area_index, self.weights, self.n_areas),
            sizes=self.population_sizes,
        )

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
        return np.bincount(self.area_index, minlength=self.n_sites * self.n_times)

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
        added = [name for name in table.frame if name not in self.areas.frame]
        return panel.completed(table, self.exists, self.area_times, added) if self.time else table

    def with_columns(self, used: Iterable[str]) -> "Assessment":
        """A copy with no other student columns than `named_columns` and these."""
        frame = self.students.frame
        wanted = frame.columns.isin([*self.named_columns, *select(list(used), list(frame))])
        data = copy.copy(self)
        data.students = self.students.with_frame(frame.loc[:, wanted])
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
        return data

    def _summary(self) -> Summary:
        n_responses = sum(np.count_nonzero(chunk >= 0) for chunk in chunks(self.responses))
        silent, graded = np.sum(~self.answered), np.sum(self.max_scores > 1)
        facts = {
            "students": f"{self.n_students:,}" + f" ({silent:,} with no responses)" * bool(silent),
            "items": f"{self.n_items:,}" + f" ({graded} with partial credit)" * bool(graded),
            "responses": f"{n_responses:,} ({n_responses / self.responses.size:.0%} of cells)",
            **self.scoring,
        }
        if self.area is not None:
            sizes = self.area_respondents[self.area_respondents > 0]
            by_time = f"{self.n_sites:,} × {self.n_times} times = " if self.time else ""
            facts["areas"] = (
                f"{by_time}{self.n_areas:,} in {self.area!r}: {len(sizes):,} sampled, "
                f"with {sizes.min():,} to {sizes.max():,} students"
            )
        if len(absent := np.array(self.area_labels)[~self.exists]):
            facts["not in existence"] = f"{len(absent):,} of those: {listing(absent)}"
        if self.times is not None:
            counts = zip(self.times.labels, np.bincount(self.time_index), strict=True)
            facts["times"] = ", ".join(f"{label} ({n:,} students)" for label, n in counts)
        if self.cluster_labels is not None:
            facts["schools or classes"] = f"{len(self.cluster_labels):,} in {self.cluster!r}"
        if self.weight is not None:
            facts["weights"] = f"{self.weight!r}, summing to {self.weights.sum():,.0f}"
        return Summary("Assessment", facts)
