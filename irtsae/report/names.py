"""The names under which readers know the areas. Labels stay the keys; names are only shown."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label, match_labels, sort_labels
from irtsae.data.files.tables import Table
from irtsae.errors import IrtsaeError, listing, warn

type AreaNames = str | Mapping[Any, object] | pd.Series | None


def names_by_label(
    given: AreaNames, data: Assessment, table: Table | None = None
) -> dict[str, str]:
    """Each area's name, from a mapping or from a column of the data or of another `table`.

    Areas that share a name have their label added.
    """
    if given is None:
        return {}
    if data.area is None:
        raise IrtsaeError("area_names needs areas. Name their column with area= (--area).")
    if isinstance(given, Mapping | pd.Series):
        names, source = pd.Series(given, dtype=object).rename(as_label), "area_names"
    elif not isinstance(given, str):
        raise IrtsaeError(
            f"area_names is {given!r}. Give a column's name, or a mapping from areas to names."
        )
    elif table is None:
        labels = data.area_times.sites[data.area_times.site]
        names, source = data.area_table([given]).values(given).set_axis(labels), f"Column {given!r}"
    else:
        names = table.values(given).set_axis(table.labels(data.area))
        source = f"Column {given!r} of {table.name}"
    # `names` is indexed by label, and may repeat areas and hold others.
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
