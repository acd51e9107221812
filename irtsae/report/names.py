"""The names under which readers know the areas. Labels stay the keys; names are only shown."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label, match_labels, sort_labels
from irtsae.data.files.tables import Table
from irtsae.errors import IrtsaeError, listing, warn

type AreaNames = str | Mapping[Any, object] | pd.Series | None


def names_by_label(given: AreaNames, data: Assessment) -> dict[str, str]:
    """From a column of the data, or a mapping. Areas that share a name have their label added."""
    if given is None:
        return {}
    if data.area is None:
        raise IrtsaeError("area_names needs areas. Name their column with area= (--area).")
    if isinstance(given, str):
        labels = pd.Index(data.site_labels).repeat(data.n_times)
        names = data.area_table([given]).values(given).set_axis(labels)
        return _checked(names, data, f"Column {given!r}")
    if not isinstance(given, Mapping | pd.Series):
        raise IrtsaeError(
            f"area_names is {given!r}. Give a column's name, or a mapping from areas to names."
        )
    return _checked(pd.Series(given, dtype=object).rename(as_label), data, "area_names")


def names_in(table: Table, column: str, data: Assessment) -> dict[str, str]:
    """From another table, which has the data's area column."""
    if data.area is None:
        return names_by_label(column, data)
    names = table.values(column).set_axis(table.labels(data.area))
    return _checked(names, data, f"Column {column!r} of {table.name}")


def _checked(names: pd.Series, data: Assessment, source: str) -> dict[str, str]:
    """`names` is indexed by label, with any repeats and any other areas."""
    if not names.index.isin(data.site_labels).any():
        known = sort_labels(names.index)
        match_labels(data.site_labels, known, what="area", source="the data", target=source)
    names = names[names.index.isin(data.site_labels)].dropna().astype(object).map(as_label)
    areas = names[names != ""].groupby(level=0)
    if (several := areas.nunique() > 1).any():
        raise IrtsaeError(
            f"{source} gives several names to the areas {listing(several.index[several])}. Give "
            "each one name, the same at all times."
        )
    names = areas.first().reindex(data.site_labels).astype(object)
    if names.isna().any():
        warn(f"{source} has no name for {listing(names.index[names.isna()])}, so the label stands.")
    names = names.fillna(names.index.to_series())
    shared = names.duplicated(keep=False)
    return {label: f"{name} ({label})" if shared[label] else name for label, name in names.items()}
