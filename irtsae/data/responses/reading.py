"""The way into this folder: from the keywords of `Assessment` to students with checked scores.

The students and their responses are in one table, or in two that an id joins. `read_students` reads
them, takes the responses apart by their layout, scores them, and leaves out what is no item.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.files.codebook import NOT_REACHED, OMITTED
from irtsae.data.files.labels import match_labels
from irtsae.data.files.names import Patterns, Scoped, find, is_glob, select, split
from irtsae.data.files.tables import Source, Table
from irtsae.data.responses import checks, layouts, outsiders, schemes, scoring
from irtsae.data.responses.presets import Options, Preset
from irtsae.errors import IrtsaeError, counted, listing, warn
from irtsae.limits import check_size, require_memory


class Students(NamedTuple):
    """What was read, under the names that `Assessment` gives it.

    `options` holds the keywords as they stand after a preset's choices, and `table` the students'
    columns that are no items. `ids` counts from 1 where the students have none.
    """

    options: Options
    table: Table
    areas: Table | None
    ids: np.ndarray
    responses: np.ndarray
    item_names: list[str]
    scoring: dict[str, str]
    item_models: dict[str, str] | None


def read_students(students: Source, keywords: Mapping[str, Any]) -> Students:
    """Read, score and check the responses. `keywords` are those of `Assessment`, by name."""
    options, left_out = Options(keywords), scoring.LeftOut()
    preset = None if options.preset is None else Preset(options.preset, options, left_out)
    # The columns that hold response codes are read as they are written.
    coded = [options.response_column] if options.layout == "long" else options.items
    if preset is not None and "items" in options.unset:
        coded = preset.globs
    table, source = _read_tables(students, coded, options, preset)
    areas = None if options.areas is None else options.read(options.areas, "the areas table")
    if preset is not None:
        preset.fill(table, source, areas)

    student, ids = _identify(source, options)
    if options.responses is None:
        rows, all_ids = np.arange(len(ids)), ids
        table = _student_columns(table, coded, student, ids, options)
    else:
        rows, all_ids = _join(table, source, ids, options)
        if preset is not None:
            preset.require_same_countries(table, source, rows[student])
    responses = _take_apart(source, table, student, ids, rows, options)
    check_size(students=len(all_ids), items=len(responses.item_names))
    cells = len(ids) * len(responses.item_names)
    require_memory(3 * cells, "scoring the responses", "Use fewer students or items.")

    if preset is not None:
        preset.read_cycle([*responses.item_names, *source.header, *table.header])
    items, facts = _score(responses, source, options, preset, left_out)
    models = None if preset is None else preset.follow_agency(items, source)
    scores = np.full((len(all_ids), len(items)), -1, dtype=np.int8)
    for column, item in zip(scores.T, items.values(), strict=True):
        column[rows] = item.scores
    checks.check_zero_scores(scores, items, table.name)
    checks.check_top_scores(scores, items)

    account = {} if preset is None else {"preset": preset.announce(len(items))}
    account |= {f"left out: {why}": f"{len(n):,} ({listing(n, 3)})" for why, n in left_out.items()}
    return Students(options, table, areas, all_ids, scores, list(items), account | facts, models)


def _read_tables(
    students: Source, coded: Patterns, options: Options, preset: Preset | None
) -> tuple[Table, Table]:
    """The table of the students and that of the responses, which may be the same.

    Each is asked for every column that may be needed from it. Those that it lacks are passed over.
    """
    long, joined = options.layout == "long", options.responses is not None
    in_either = [] if preset is None else list(preset.columns)
    if isinstance(options.key, str) and not is_glob(options.key):
        in_either.append(options.key)
    if options.booklet is not None:
        in_either += [options.booklet, "language", layouts.BOOKLET_COLUMNS["language"]]
    item_column = Scoped(options.items if long else None)
    with_responses = [*options.id_columns(), *in_either, item_column, *filter(None, [options.time])]
    wanted = [*options.student_columns(), *(in_either if joined else with_responses)]
    table = options.read(
        students,
        "the students table",
        columns=None if options.columns is None else wanted,
        items=() if joined else coded,
        sheet=options.sheet,
        rows_are_students=joined or not long,
    )
    if options.responses is None:
        return table, table
    return table, options.read(
        options.responses,
        "the responses table",
        columns=with_responses,
        items=coded,
        rows_are_students=not long,
    )


def _identify(source: Table, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The student of each row of responses, numbered from 0, and those students' ids.

    An id that recurs at another time is another test, and as a rule another student. The time then
    becomes part of `options.student_id`.
    """
    long, rows = options.layout == "long", np.arange(len(source.frame))
    if options.student_id is None and (long or options.responses is not None):
        raise IrtsaeError(
            "With layout='long', or to join `responses` to the students, name the column that "
            "identifies a student with --student-id."
        )
    if options.student_id is None:
        return rows, rows + 1
    if options.time is not None and find(options.time, list(source.frame)):
        ids = layouts.student_ids(source, split(options.student_id, source.header), unique=False)
        if pd.Series(source.labels(options.time)).groupby(ids).nunique().max() > 1:
            options.student_id = f"{source.column(options.time)},{options.student_id}"
    ids = layouts.student_ids(source, split(options.student_id, source.header), unique=not long)
    return pd.factorize(ids) if long else (rows, ids)


def _student_columns(
    table: Table, coded: Patterns, student: np.ndarray, ids: np.ndarray, options: Options
) -> Table:
    """A table that holds responses too, without their columns and with one row a student."""
    long, columns = options.layout == "long", list(table.frame)
    items = [*select(coded, columns), *(table.match(options.items) if long else [])]
    # A glob in `columns` may overlap the items. A column that is named outright may not.
    *roles, others = options.student_columns()
    outright = [name for name in split(others, []) if not is_glob(name)]
    needed = select([Scoped(outright), *(name for name in roles if not is_glob(name))], columns)
    if both := [name for name in needed if name in items]:
        raise IrtsaeError(
            f"`items` catches {listing(both)} in {table.name}, which is also used to describe the "
            f"students. Narrow the pattern, or add ',!{both[0]}' to it."
        )
    table = table.with_frame(table.frame.drop(columns=items))
    return layouts.one_row_each(table, student, ids, needed) if long else table


def _join(
    table: Table, source: Table, ids: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The row of the students' table for each of the responses' `ids`, and that table's ids."""
    known = layouts.student_ids(table, split(options.student_id, table.header), unique=True)
    rows = match_labels(ids, known, what="student", source=source.name, target=table.name)
    if absent := len(known) - len(rows):
        which = f": {listing(np.delete(known, rows))}"
        warn(
            f"{counted(absent, 'student')} of {table.name} {'is' if absent == 1 else 'are'} not in "
            f"{source.name}{which}. They stay in, with no responses.",
            private=which,
        )
    return rows, known


def _take_apart(
    source: Table,
    table: Table,
    student: np.ndarray,
    ids: np.ndarray,
    rows: np.ndarray,
    options: Options,
) -> layouts.Responses:
    """Each item's codes in `source`. A `key` that names a column is used up here, and emptied."""
    header, names = [*source.header, *table.header], source.match(options.items)
    form_columns = {} if options.booklet is None else {"booklet": options.booklet}
    key = options.key
    # In a wide table "AB" is a key for two items, whatever else it names.
    if (
        isinstance(key, str)
        and find(key, header)
        and (options.layout, len(key)) != ("wide", len(names))
    ):
        form_columns["key"], options.key = key, None
    if form_columns and options.layout != "string":
        raise IrtsaeError(
            f"The column {listing(form_columns.values())} can only describe strings of answers. "
            "Add --layout string, or give a table of item and key."
        )
    if (options.booklet is None) != (options.booklets is None):
        raise IrtsaeError(
            "To line up booklets, give both the students' column (--booklet) and the table with "
            "a row per booklet and position (--booklets)."
        )
    if options.layout == "wide":
        return layouts.from_wide(source, options.items)
    if len(names) > 1:
        raise IrtsaeError(
            f"With layout={options.layout!r}, `items` names the one column that holds the items' "
            f"names or the strings of responses, but it matches {listing(names)}."
        )
    if options.layout == "long":
        return layouts.from_long(source, names[0], options.response_column, student, ids)

    booklets = None
    if options.booklets is not None:
        if schemes.is_positional(options.key):
            raise IrtsaeError(
                f"The key {key!r} is no column of {table.name}, and one string cannot serve "
                "booklets in different orders. Name the column, or leave the keys to the table of "
                "booklets."
            )
        booklets = layouts.Booklets(options.read(options.booklets, "the table of booklets"))
        if booklets.language_column and find(booklets.language_column, header):
            form_columns["language"] = booklets.language_column
    columns = {
        role: source.frame[source.column(name)]
        if find(name, source.header)
        else table.frame[table.column(name)].iloc[rows]
        for role, name in form_columns.items()
    }
    return layouts.from_strings(source, names[0], columns, booklets)


def _score(
    responses: layouts.Responses,
    source: Table,
    options: Options,
    preset: Preset | None,
    left_out: scoring.LeftOut,
) -> tuple[dict[str, scoring.Item], dict[str, str]]:
    """Score every column, keep those that are items, and say how their scores were made."""
    codes = schemes.read_codes(options.codes, responses.item_names, options.read)
    key = responses.key | schemes.read_key(options.key, responses.item_names, options.read)
    treatment = {NOT_REACHED: options.not_reached, OMITTED: options.omitted}
    items = scoring.score(
        responses, source, codes, key, treatment, strings=options.layout == "string"
    )
    scoring.drop_annulled(items, left_out, source.name)
    if preset is not None and "items" in options.unset:
        preset.screen(items, source)
    elif options.layout == "wide":
        mapped = [name for name in codes if any(isinstance(to, int) for to in codes[name].values())]
        outsiders.screen(items, options.items, {*key, *mapped}, source, left_out)
    scoring.require_meanings(items, source)
    return items, scoring.describe(items, treatment, strings=options.layout == "string")
