"""The layouts of the manual's named tables, where they differ from an `Estimate`'s own."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from irtsae.errors import IrtsaeError
from irtsae.inference.estimates.estimate import Estimate
from irtsae.inference.estimates.grouping import Key, subgroup_key
from irtsae.inference.estimates.population.cells import subscale_respondents
from irtsae.inference.estimates.publishing import flagged
from irtsae.models.specification import Specification


def subscale_if(subscales: object) -> list[str]:
    """What the keyword `subscales` adds to `by`."""
    if not isinstance(subscales, bool | np.bool_):
        raise IrtsaeError(
            f"subscales is {subscales!r}. Give True for the rows of all, and pick from those."
        )
    return ["subscale"] * bool(subscales)


def after_n(table: pd.DataFrame, *names: str) -> pd.DataFrame:
    """The table with any of these columns right after ``n``."""
    moved, rest = table.filter(names), table.drop(columns=list(names), errors="ignore")
    place = rest.columns.get_loc("n") + 1
    return pd.concat([rest.iloc[:, :place], moved, rest.iloc[:, place:]], axis=1)


def of_every_variable(spec: Specification, table: Callable[[Key], pd.DataFrame]) -> pd.DataFrame:
    """The `table` of each subgroup column, as one with ``variable, subgroup``, area after area."""
    if not spec.design.subgroups:
        raise IrtsaeError(
            "This fit has no subgroups. Name their columns in the model, as in "
            "JointModel(data, subgroups='female') or --subgroups female, and fit again."
        )
    tables = []
    for k, part in enumerate(spec.design.subgroups):
        tables.append(table(subgroup_key(spec, k)._replace(name="subgroup", ids=None)))
        tables[-1].insert(tables[-1].columns.get_loc("subgroup"), "variable", part.variable)
    joined = pd.concat(tables, ignore_index=True)
    grid = spec.data.area_times
    time = grid.times.get_indexer(joined["time"]) if spec.data.times else 0
    order = grid.entry(grid.sites.get_indexer(joined["area"]), time).argsort(kind="stable")
    return joined.iloc[order].reset_index(drop=True)


def with_shares(spec: Specification, means: Estimate, key: Key) -> pd.DataFrame:
    """The table of the areas' subgroups, with each one's ``share`` of its area."""
    shares = spec.design.subgroups[key.variable or 0].shares(spec.data)
    return means.labelled(share=shares[_areas(spec, means), means.rows[key.name]])


def with_answered(spec: Specification, means: Estimate) -> pd.DataFrame:
    """A table of the areas' subscales, with the number of students who ``answered`` in each."""
    counts = subscale_respondents(spec)
    return means.labelled(answered=counts[_areas(spec, means), means.rows["subscale"]])


def with_region_effects(spec: Specification, means: Estimate, draws: dict) -> pd.DataFrame:
    """The table of the regions, with how far each lies from what its covariates predict."""
    layer, (key, *_) = spec.layers.regions, means.keys
    assert layer is not None
    region = pd.Index(layer.regions.labels).get_indexer(key.labels)[means.rows[key.name]]
    effects = layer.effects(draws)[:, region]
    if spec.layers.time:
        effects = effects * spec.layers.time.ratios(draws, means.rows["time"].to_numpy())
    return means.labelled(effect=effects.mean(axis=0), effect_se=effects.std(axis=0))


def flagged_like(table: pd.DataFrame, areas: Estimate) -> pd.DataFrame:
    """A table of other areas, `flagged` against the fit's own `areas` at the same time."""
    between = pd.Series(areas.variance_between())
    if "time" not in table:
        return flagged(table, between[0], areas.max_se)
    by_time = between.groupby(areas.table["time"]).first()
    return flagged(table, by_time[table["time"]].to_numpy(), areas.max_se)


def change_table(means: Estimate) -> pd.DataFrame:
    """The change of each row of `means` between each pair of times."""
    time, tables = means.rows["time"].to_numpy(), []
    if not means.rows.drop(columns=["time", "n", "suppressed"]).duplicated().any():
        raise IrtsaeError(
            "No group has areas at two times, so none has a change. Group them by a trait that "
            "lasts, or give whole=True."
        )
    for first in np.unique(time)[:-1]:
        changes = means.where(time > first).less(means.where(time == first), "time")
        tables.append(changes.table.set_axis(changes.rows["area"]))
    table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    table.insert(1, "from_time", table.pop("reference"))
    return table.rename(columns={"time": "to_time"}).drop(columns="n")


def _areas(spec: Specification, means: Estimate) -> np.ndarray:
    """Each row's entry in the vectors of areas at times."""
    return spec.data.area_times.entry(means.rows["area"], np.asarray(means.rows.get("time", 0)))
