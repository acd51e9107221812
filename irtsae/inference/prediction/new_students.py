"""Reading students outside the fit: their responses, their covariates, and where they belong.

Everything is coded as the fit coded its own students. Each student is then located as closely as
their row allows: in a sampled school, in an area of the fit, in a new area, or nowhere.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.area_times import at_time
from irtsae.data.assessment import Assessment
from irtsae.data.covariates.design import coded_like, require_levels
from irtsae.data.covariates.formulas import formula_columns
from irtsae.data.files.labels import as_label, match_labels
from irtsae.data.files.names import find, split
from irtsae.data.files.tables import Source, Table, original_column, read_table
from irtsae.data.grouping import area_table
from irtsae.data.merging import item_columns, new_responses
from irtsae.data.responses.layouts import student_ids
from irtsae.data.screening.declarations import Listed, RealValues, empty_fitted_codes
from irtsae.data.screening.numbers import refuse_coded_means
from irtsae.errors import IrtsaeError, counted, listing, warn
from irtsae.inference.estimates.population.cells import school_areas, school_codes
from irtsae.inference.prediction.new_areas import area_positions, area_values, require_area_layer
from irtsae.models.design.subgroup_terms import Subgrouping
from irtsae.models.specification import Specification


class Places(NamedTuple):
    """Where new students are. -1 is a group that was not sampled, or an area that is not given.

    `area` counts the fit's areas and then the new ones. `area_values` and `population_means` have
    a row for each of both, the second with NaN where it is not known.
    """

    group: np.ndarray
    area: np.ndarray
    area_values: np.ndarray
    population_means: np.ndarray


class NewStudents(NamedTuple):
    """Checked input, with a row for each student.

    `labels` holds the id, the area and any time, and `terms` the student terms. `memberships` has
    a matrix of students by subgroups for each of the model's subgroup columns.
    """

    source: str
    labels: pd.DataFrame
    responses: np.ndarray
    terms: np.ndarray
    memberships: list[np.ndarray]
    places: Places


def read_new_students(
    spec: Specification,
    source: Source | Assessment,
    areas: Source | None,
    real_values: Listed = None,
) -> NewStudents:
    """A table has the fit's names for its columns. An `Assessment` may name its own."""
    data, area, cluster = spec.data, spec.data.area, spec.data.cluster
    real = RealValues([*data.real_values, *RealValues(real_values)])
    table = None if areas is None else read_table(areas, role="the table of new areas")
    if isinstance(source, Assessment):
        students, id_name, ids = source.students, source.student_id, source.student_ids
        area, cluster = source.area or area, source.cluster or cluster
        table = source.areas if table is None and source.area else table
    else:
        source = students = _read(spec, source)
        id_name, ids = _ids(data, students)
    responses = new_responses(data, spec.items.max_scores, source)
    students = empty_fitted_codes(students, data.students, data.areas)
    table = table and empty_fitted_codes(table, data.students, data.areas)
    sites, places = _locate(spec, students, area, cluster, table, real)
    terms, memberships = _terms(spec, students, places, real)

    name = "student" if id_name in ("area", "answered", "prior") else id_name or "row"
    column = find(id_name or "", list(students.frame))
    ids = original_column(students, column[0]).array if column else ids
    times = {"time": students.labels(data.time)} if data.time else {}
    labels = pd.DataFrame({name: ids, "area": sites} | times)
    return NewStudents(students.name, labels, responses, terms, memberships, places)


def _read(spec: Specification, source: Source) -> Table:
    """Only the columns that the fit uses."""
    data, design = spec.data, spec.design
    columns = [
        *filter(None, (data.area, data.time, data.cluster, data.student_id)),
        *split(data.student_id or "", []),
        *item_columns(data),
        *formula_columns(design.student_terms.formula),
        *formula_columns(design.area_terms.formula),
        *(part.variable for part in design.subgroups),
    ]
    role = "the table of new students"
    return read_table(source, role=role, columns=columns, rows_are_students=True)


def _ids(fitted: Assessment, students: Table) -> tuple[str | None, np.ndarray]:
    """The fit's id columns if the students have them, and otherwise the rows' numbers."""
    names = split(fitted.student_id or "", students.header)
    if names and all(find(name, students.header) for name in names):
        return fitted.student_id, student_ids(students, names, unique=True)
    return None, np.arange(1, len(students.frame) + 1)


def _terms(
    spec: Specification, students: Table, places: Places, real: RealValues
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The terms of the student formula, then those that the fit added for its subgroups.

    A missing covariate takes its population mean in the student's area, where that is known.
    """
    fitted, parts = spec.design.student_terms, spec.design.subgroups
    of_formula = fitted.values.drop(columns=[term for part in parts for term in part.terms])
    terms, missing = coded_like(spec.data.students, fitted.formula, of_formula, students, real=real)
    means = places.population_means[places.area, : of_formula.shape[1]]
    terms = np.where(missing & ~np.isnan(means) & (places.area >= 0)[:, None], means, terms)
    memberships = [_memberships(part, students) for part in parts]
    added = [
        members @ fitted.values[part.terms].groupby(part.index).mean().to_numpy(float)
        for part, members in zip(parts, memberships, strict=True)
    ]
    return np.hstack([terms, *added]), memberships


def _memberships(part: Subgrouping, students: Table) -> np.ndarray:
    """Students by subgroups: 1 in the student's, and 0 in the others.

    One with no value gets the subgroup of such students or, where the fit has none, the fitted
    students' shares.
    """
    name, named = students.column(part.variable), part.labels[: part.n_named]
    labels = students.values(name).astype(object).map(as_label, na_action="ignore")
    require_levels(labels, named, name, students.name)
    index = pd.Index(named, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    members = np.eye(len(part.labels))[index]
    if (absent := index < 0).any() and part.n_named == len(part.labels):
        warn(
            f"Column {name!r} of {students.name} is empty for {counted(absent.sum(), 'student')}, "
            "who will be taken as the average of its subgroups."
        )
        members[absent] = np.bincount(part.index) / len(part.index)
    return members


def _locate(
    spec: Specification,
    students: Table,
    area: str | None,
    cluster: str | None,
    areas: Table | None,
    real: RealValues,
) -> tuple[np.ndarray, Places]:
    """Each student's area, or None, and their places. `area` and `cluster` name their columns."""
    data, design = spec.data, spec.design
    sites = _labels(students, area if data.area else None)
    if not design.has_area_layer:
        sites[pd.isna(sites)] = data.site_labels[0]
    labels = _at_times(data, students, sites)
    if design.clustered:
        labels, group = _schools(spec, labels, _labels(students, cluster))
    codes, distinct = pd.factorize(labels)
    position = area_positions(data, distinct, real)
    new = list(distinct[position < 0])
    position[position < 0] = data.n_areas + np.arange(len(new))
    index = np.append(position, -1)[codes]
    if not design.clustered:
        group = pd.Index(design.sampled_areas).get_indexer(index)
    values, means = design.area_terms.values.to_numpy(float), design.student_terms.population_means
    if new:
        rows = np.flatnonzero(index >= data.n_areas)
        new_values, new_means = _new_areas(
            spec, new, students.take(rows), index[rows] - data.n_areas, areas, str(area), real
        )
        values, means = np.vstack([values, new_values]), np.vstack([means, new_means])
    return labels if data.times is None else sites, Places(group, index, values, means)


def _labels(table: Table, name: str | None) -> np.ndarray:
    """A column as text, with None where it is empty or absent."""
    if name is None or not find(name, table.header):
        return np.full(len(table.frame), None, dtype=object)
    codes, values = pd.factorize(table.values(name))
    return np.array([*map(as_label, values.tolist()), None], dtype=object)[codes]


def _at_times(data: Assessment, students: Table, sites: np.ndarray) -> np.ndarray:
    """The label of each student's area at their time, if the fit has times."""
    if data.times is None:
        return sites
    if not find(str(data.time), students.header) or pd.isna(sites).any():
        raise IrtsaeError(
            f"The fit has several times, so every student of {students.name} needs a value of "
            f"{listing(filter(None, (data.area, data.time)))}. Add them."
        )
    times = students.labels(str(data.time))
    match_labels(times, data.times.labels, what="time", source=students.name, target="the fit")
    return np.array(list(map(at_time, sites, times)), dtype=object)


def _schools(
    spec: Specification, areas: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The areas, and each student's sampled school or -1. A unique code also tells its area."""
    fitted_areas = np.array(spec.data.area_labels, dtype=object)[school_areas(spec.design)]
    fitted_codes = school_codes(spec.design)
    groups = {key: g for g, key in enumerate(zip(fitted_areas, fitted_codes, strict=True))}
    unique = np.flatnonzero(~pd.Index(fitted_codes).duplicated(keep=False))
    groups |= {(None, fitted_codes[g]): g for g in unique.tolist()}
    group = np.array([groups.get(key, -1) for key in zip(areas, codes, strict=True)])
    return np.where(group < 0, areas, fitted_areas[group]), group


def _new_areas(
    spec: Specification,
    labels: list[str],
    students: Table,
    index: np.ndarray,
    areas: Table | None,
    area: str,
    real: RealValues,
) -> tuple[np.ndarray, np.ndarray]:
    """The area terms and population means of the areas `labels`, in which `students` are.

    Of the population means, only those that the fit had too are read, as far as `areas` has them.
    """
    require_area_layer(spec)
    if spec.layers.of_structure:
        raise IrtsaeError(
            f"The areas {listing(labels)} of {students.name} are not in the fit, whose areas "
            "borrow from each other. List them as areas with no sample, and fit again."
        )
    areas = areas or Table(f"the areas of {students.name}", pd.DataFrame({area: labels}))
    known = areas.labels(area, unique=True)
    rows = match_labels(labels, known, what="area", source=students.name, target=areas.name)
    areas, columns = areas.take(rows), formula_columns(spec.design.area_terms.formula)
    if lacking := [name for name in columns if not find(name, [*areas.header, *students.header])]:
        raise IrtsaeError(
            f"The areas {listing(labels)} of {students.name} are not in the fit, so they need the "
            f"area covariates {listing(lacking)}. Give a table of them with areas=, or spell the "
            "areas as in the fit."
        )
    values = area_values(spec, area_table(areas, students, index, labels, columns), labels, real)
    terms = spec.design.student_terms.values
    means = np.full((len(labels), terms.shape[1]), np.nan)
    for k in np.flatnonzero(~spec.design.unknown_means):
        if find(name := terms.columns[k], areas.header):
            means[:, k] = areas.numbers(name, allow_missing=True)
            refuse_coded_means(means[:, k], terms.iloc[:, k].to_numpy(), name, areas.name)
    return values, means
