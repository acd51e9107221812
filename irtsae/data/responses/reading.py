"""The way into this folder: from the keywords of `Assessment` to students with checked scores."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from irtsae.data.files.tables import ReadOptions, Source, Table
from irtsae.data.responses import checks, students
from irtsae.data.responses.options import Options
from irtsae.data.responses.presets import Preset
from irtsae.data.responses.selection import scored_items


class Students(NamedTuple):
    """What was read. `options` holds the keywords as they stand after a preset's choices."""

    options: Options
    table: Table
    areas: Table | None
    ids: np.ndarray
    responses: np.ndarray
    item_names: list[str]
    scoring: dict[str, str]
    item_models: dict[str, str] | None


def read_students(source: Source, keywords: Mapping[str, Any]) -> Students:
    """Read, score and check the responses. `keywords` are those of `Assessment`, by name."""
    options = Options.of(keywords)
    preset = None if options.preset is None else Preset(options.preset, options.unset)
    wanted = students.Wanted(*(getattr(options, field.name) for field in fields(students.Wanted)))
    reading: ReadOptions = {"encoding": options.encoding, "decimal": options.decimal}
    read = students.read_students(
        source, options.responses, wanted, preset, reading | {"sheet": options.sheet}
    )
    options = replace(options, **vars(read.wanted))
    areas = None if options.areas is None else options.read(options.areas, "the areas table")
    if preset is not None and areas is not None:
        preset.link_areas(areas)
    treatment = {"omitted": options.omitted, "not_reached": options.not_reached}
    scored, scoring = scored_items(read, options.codes, treatment, preset, reading)
    names, n_students = list(scored.readings), len(read.table.frame)
    responses = np.full((n_students, len(names)), -1, dtype=np.int8)
    responses[slice(None) if read.rows is None else read.rows] = scored.scores.T
    checks.check_zero_scores(responses, read.table.name, scored)
    undeclared = np.array([item.undeclared for item in scored.readings.values()])
    checks.check_top_scores(responses, names, undeclared)
    if preset is not None:
        preset.announce(len(names))
    ids = np.arange(1, n_students + 1) if read.ids is None else read.ids
    models = None if preset is None else preset.models
    return Students(options, read.table, areas, ids, responses, names, scoring, models)
