"""What `by` means: the dimensions of a table, and the cells that make up each of its rows."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label, sort_labels
from irtsae.data.files.names import find
from irtsae.data.files.tables import Table, original_column
from irtsae.data.ids import ids_of
from irtsae.data.screening.units import refuse_twins, refuse_unit_codes
from irtsae.errors import IrtsaeError, listing
from irtsae.inference.estimates.population.cells import (
    Cells,
    area_weights,
    school_areas,
    school_codes,
)
from irtsae.models.specification import Specification

type AreaGroups = str | Mapping[Any, Any] | pd.Series | None
type By = AreaGroups | Key | Sequence[AreaGroups | Key]


class Key(NamedTuple):
    """A dimension of a table: its column's `name`, and its `labels` in order.

    `codes` is the position in `labels` of each area or, for a key `of` schools, of each school.
    `ids` holds the user's own value of each label, under their column's name.
    """

    name: str
    of: Literal["areas", "schools", "times", "subgroups", "subscales", "scores"]
    labels: pd.Index
    codes: np.ndarray = np.zeros(0, int)
    ids: pd.Series | None = None
    variable: int | None = None  # of subgroups: its position in `Design.subgroups`
    as_text: bool = False  # whether the column holds the labels even if it is named like the ids

    def named(self, name: str) -> "Key":
        """Under a name of irtsae's, whose column is text. The ids then go to the table's end."""
        return self._replace(name=name, as_text=True)


def keys_of(spec: Specification, by: By) -> list[Key]:
    """The dimensions that `by` names. Time comes last, unless it is named."""
    data = spec.data
    entries = [by] if isinstance(by, Key) or not isinstance(by, list | tuple) else list(by)
    keys = [_key(spec, entry, entries) for entry in entries if entry is not None]
    if data.times is not None and not any(key.of == "times" for key in keys):
        keys.append(time_key(data))
    if len({key.name for key in keys}) < len(keys):
        raise IrtsaeError(f"by names a column twice: {listing(key.name for key in keys)}.")
    if len(crossed := [key.name for key in keys if key.of == "subgroups"]) > 1:
        raise IrtsaeError(
            f"by names the subgroups {listing(crossed)}, which the model has side by side and not "
            "crossed. Name one, or join them into one column and fit again with that in subgroups=."
        )
    return keys


def _key(spec: Specification, entry: Any, others: list[Any]) -> Key:
    data, variables = spec.data, [part.variable for part in spec.design.subgroups]
    if isinstance(entry, Key):
        return entry
    if not isinstance(entry, str):
        return area_key(data, entry)
    if entry == "area":
        labels = data.area_times.sites
        columns = [original_column(t, data.area) for t in (data.students, data.areas) if data.area]
        return Key("area", "areas", labels, data.area_times.site, _ids(labels, *columns)).named(
            entry
        )
    if entry in ("time", data.time):
        return time_key(data)._replace(name=entry, as_text=entry == "time")
    if entry in ("cluster", data.cluster):
        key = _school_key(
            spec, any(isinstance(e, str) and e in ("area", data.area) for e in others)
        )
        return key._replace(name=entry, as_text=entry == "cluster" or key.as_text)
    if entry == "subscale":
        return subscale_key(spec)
    if matches := find(entry, variables):
        return subgroup_key(spec, variables.index(matches[0]))
    return area_key(data, entry)


def area_key(data: Assessment, groups: AreaGroups) -> Key:
    """Groups of areas: by a column, by a mapping from areas to groups, or else all in one."""
    name, columns = "group", []
    if groups is None:
        labels = np.full(data.n_areas, "all", object)
    elif isinstance(groups, str):
        table = _area_table(data, groups)
        name, labels, columns = groups, table.labels(groups), [original_column(table, groups)]
    elif isinstance(groups, Mapping | pd.Series):
        given = {as_label(area): as_label(v) for area, v in groups.items() if pd.notna(v)}
        if absent := [area for area in data.site_labels if area not in given]:
            raise IrtsaeError(f"`by` names no aggregate for the areas {listing(absent)}. Add them.")
        labels = data.area_times.sites.map(given).to_numpy()[data.area_times.site]
    else:
        raise IrtsaeError("`by` must be a column's name, or a mapping from areas to aggregates.")
    distinct = pd.Index(sort_labels(labels[data.exists]))
    refuse_unit_codes(distinct, name, data.areas.name, "aggregates", data.real_values)
    refuse_twins(distinct, name, "aggregates", data.real_values)
    return Key(name, "areas", distinct, distinct.get_indexer(labels), _ids(distinct, *columns))


def require_several_areas(data: Assessment) -> None:
    if data.n_sites < 2:
        raise IrtsaeError(
            f"There is only the area {data.site_labels[0]!r}, so there are no differences between "
            "areas. Fit several, named by area= (--area)."
        )


def subgroup_key(spec: Specification, variable: int) -> Key:
    part = spec.design.subgroups[variable]
    labels = pd.Index(part.labels)
    ids = _ids(labels, original_column(spec.data.students, part.variable))
    return Key(part.variable, "subgroups", labels, ids=ids, variable=variable)


def subscale_key(spec: Specification) -> Key:
    if spec.items.subscales is None:
        raise IrtsaeError(
            "This fit has one ability. Name the item table's column of subscales or subjects, as "
            "in JointModel(..., item_table=items, subscales='domain'), and fit again."
        )
    return Key("subscale", "subscales", pd.Index(spec.items.subscales.labels))


def _area_table(data: Assessment, column: str) -> Table:
    try:
        return data.area_table([column])
    except IrtsaeError as error:
        if not find(column, list(data.students.frame)):
            raise
        raise IrtsaeError(
            f"{error} To divide the students of an area by it, fit again with "
            f"subgroups={column!r} (--subgroups)."
        ) from error


def at_any_times(data: Assessment, unit: str | Key, *inner: str | Key) -> list[str | Key]:
    """A `by` with any time right after the unit, where the manual's named tables have it."""
    return [unit, *["time"] * (data.times is not None), *inner]


def time_key(data: Assessment) -> Key:
    if data.times is None:
        raise IrtsaeError(
            "This fit has one time. Name the column of years, as in Assessment(..., time='year') "
            "or --time year, and fit again."
        )
    labels, column = data.area_times.times, original_column(data.areas, str(data.time))
    return Key("time", "times", labels, data.area_times.time, _ids(labels, column), as_text=True)


def _school_key(spec: Specification, beside_area: bool) -> Key:
    """A code that several areas use is no name by itself, and then has its area's before it."""
    data, design = spec.data, spec.design
    if not design.clustered:
        raise IrtsaeError(
            "This fit has no schools inside its areas. Name their column with cluster= in "
            "Assessment, and fit again. If the schools are the areas, use fit.areas()."
        )
    codes = pd.Series(school_codes(design))
    sites = pd.Series(data.area_times.sites[data.area_times.site[school_areas(design)]])
    shared = not beside_area and sites.groupby(codes).nunique().max() > 1
    labels = sites + "/" + codes if shared else codes
    distinct = pd.Index(sort_labels(labels))
    ids = _ids(
        codes.groupby(labels).first()[distinct], original_column(data.students, str(data.cluster))
    )
    return Key("cluster", "schools", distinct, distinct.get_indexer(labels), ids, as_text=shared)


def _ids(labels: pd.Index | pd.Series, *columns: pd.Series) -> pd.Series | None:
    return ids_of(pd.Series(labels), *columns).reset_index(drop=True) if columns else None


class Grouping:
    """The `cells` that each row holds, for the `keys` that divide students.

    Attributes
    ----------
    rows : DataFrame
        Each row's position in the labels of those keys, in sorted order.
    row, share : ndarray
        Each cell's row, and its share of it. Areas count by `area_weights`, and subgroups by their
        shares of each area. A cell that tables do not hold is in the first row, with no share.
    caution : str or None
        Names the areas that count for nothing.
    """

    def __init__(self, spec: Specification, cells: Cells, keys: Sequence[Key]) -> None:
        self.cells, listed = cells, cells.listed
        places = {"areas": cells.area, "times": cells.area, "schools": cells.domain}
        codes = pd.DataFrame(index=range(len(cells)))
        for key in keys:
            if key.of in places or key.of == "subgroups":
                codes[key.name] = key.codes[places[key.of]] if key.of in places else cells.subgroup
        self.row = np.zeros(len(cells), int)
        if len(codes.columns):
            self.row[listed] = codes[listed].groupby(list(codes)).ngroup()
        self.rows = codes[listed].groupby(self.row[listed]).first().reset_index(drop=True)

        weights, pooled = area_weights(spec.data)[cells.area], self.total(1)[self.row] > 1
        left_out = listed & pooled & (weights == 0)
        self.caution = weights_caution(spec.data) if left_out.any() else None
        regions = spec.layers.regions
        unweighted = left_out & (self.total(weights)[self.row] == 0)
        if unweighted.any() and not (regions and _same_groups(keys, regions.regions.column)):
            areas = np.array(spec.data.area_labels)[np.unique(cells.area[unweighted])]
            raise IrtsaeError(
                f"The groups of {listing(areas)} have no sampled area, so their areas' weights "
                "are unknown. Give population_size."
            )
        # A subgroup that none of a row's areas sampled is taken to be spread as all students are,
        # and the areas of a region with no weights count alike.
        self.share = np.zeros(len(cells))
        for weight in (weights * cells.domain_shares, weights, 1.0):
            open_rows = self.total(self.share)[self.row] == 0
            self.share += open_rows * weight * (listed & ~cells.empty)
        self.empty = self.total(self.share) == 0
        self.share /= np.where(self.empty, 1, self.total(self.share))[self.row]

    def total(self, values: np.ndarray | float) -> np.ndarray:
        """The sum of the cells' values in each row."""
        return np.bincount(self.row, values * self.cells.listed)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Draws by cells by anything, as draws by rows by the same: Σ share × value."""
        if np.array_equal(self.row, np.arange(len(self.row))):
            return values
        matrix = sparse.csr_array((self.share, (self.row, np.arange(len(self.row)))))
        by_cell = np.moveaxis(values, 1, 0)
        by_row = matrix @ by_cell.reshape(len(by_cell), -1)
        return np.moveaxis(by_row.reshape(-1, *by_cell.shape[1:]), 0, 1)


def weights_caution(data: Assessment) -> str | None:
    """In words, the existing areas to which `area_weights` gives nothing."""
    left_out = data.exists & (area_weights(data) == 0)
    if not left_out.any():
        return None
    return (
        f"The areas {listing(np.array(data.area_labels)[left_out])} have no sample and no "
        "population size, so they count for nothing in means over areas. Give population_size to "
        "include them."
    )


def _same_groups(keys: Sequence[Key], column: str) -> bool:
    """Whether a key comes from this column of the areas table."""
    return any(key.ids is not None and key.ids.name == column for key in keys)
