"""The tables that are published from a fit, each computed once.

`TABLES` is the one list of them. The command's files, the workbook's sheets, the report's sections
and the plots all take their rows from `Tables`, which empties the suppressed ones. To publish
another table, add it to the list.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.files.labels import as_label, match_labels
from irtsae.data.ids import named, with_area_names
from irtsae.errors import IrtsaeError, IrtsaeWarning, recorded_warnings
from irtsae.inference.estimates.grouping import area_key
from irtsae.inference.estimates.publishing import score_places, se_limit
from irtsae.inference.estimates.withholding import withheld
from irtsae.inference.fit import Fit
from irtsae.limits import MIN_CELL

if TYPE_CHECKING:
    from irtsae.compare.comparison import Comparison

type Only = str | Sequence[str] | None


def _differences(fit: Fit, differences_by: str | None, min_cell: int) -> pd.DataFrame:
    """The rows against the whole, then any against the groups of `differences_by`."""
    references = dict.fromkeys([None, differences_by])
    return pd.concat(
        [fit.differences(by, min_cell=min_cell) for by in references], ignore_index=True
    )


def _whole_levels(fit: Fit, cuts: Sequence[float], min_cell: int) -> pd.DataFrame:
    return fit.estimate("shares", [], cuts=cuts, min_cell=min_cell).table


def _region_levels(
    fit: Fit, cuts: Sequence[float], differences_by: str | None, min_cell: int
) -> pd.DataFrame:
    """By the model's regions, or else by those that the areas are set against."""
    regions = area_key(fit.model.data, fit.model.regions or differences_by).named("region")
    return fit.estimate("shares", regions, cuts=cuts, min_cell=min_cell).table


def _whole_changes(fit: Fit) -> pd.DataFrame:
    return fit.changes(whole=True, min_cell=1).drop(columns="area")


def _compared(fit: Fit, comparison: "Comparison", min_cell: int, subscales: bool) -> pd.DataFrame:
    """A table of the comparison, marked afresh, since it may have had another `min_cell`."""
    table = comparison.subscales() if subscales else comparison.table
    return fit.estimator.disclosure(min_cell).of_direct(table.drop(columns="suppressed"))


class Recipe(NamedTuple):
    """How a table is made.

    `make` takes the fit, and as keywords the fields of `Tables` that it names. `needs` lists what
    the fit or the options must have for the table to exist. `holds` describes it in the workbook;
    a table without that serves only the report's text.
    """

    make: Callable[..., pd.DataFrame]
    needs: str = ""
    holds: str = ""


TABLES = {
    "areas": Recipe(Fit.areas, "", "Each area's mean"),
    "differences": Recipe(
        _differences, "several_areas", "Each area's mean less that of the whole, or of its region"
    ),
    "whole_levels": Recipe(_whole_levels, "cuts", "Shares of all students at each level"),
    "region_levels": Recipe(
        _region_levels, "cuts any_regions", "Shares at each level in each region"
    ),
    "levels": Recipe(Fit.levels, "cuts", "Shares of each area's students at each level"),
    "spreads": Recipe(Fit.spreads, "", "The SD of scores in each area"),
    "clusters": Recipe(
        Fit.clusters, "cluster", "The mean of each sampled school or class within an area"
    ),
    "regions": Recipe(Fit.regions, "regions", "Each region's mean"),
    "changes": Recipe(Fit.changes, "time", "Each area's change between each pair of times"),
    "subgroups": Recipe(Fit.subgroups, "subgroups", "Each subgroup's mean in each area"),
    "gaps": Recipe(
        Fit.gaps, "subgroups", "Each subgroup's mean less that of the first, in each area"
    ),
    "subgroup_levels": Recipe(
        partial(Fit.levels, subgroups=True),
        "subgroups cuts",
        "Shares at each level in each subgroup",
    ),
    "subscales": Recipe(Fit.subscales, "subscales", "Each area's mean in each subscale"),
    "profiles": Recipe(
        Fit.profiles, "subscales several_subscales", "Each subscale less the area's composite"
    ),
    "correlations": Recipe(
        Fit.correlations, "subscales several_subscales", "Correlations between the subscales"
    ),
    "subscale_levels": Recipe(
        partial(Fit.levels, subscales=True),
        "subscales cuts",
        "Shares at each level in each subscale",
    ),
    "comparison": Recipe(
        partial(_compared, subscales=False),
        "comparison",
        "The posterior beside the direct estimate and the EBLUP",
    ),
    "subscale_comparison": Recipe(
        partial(_compared, subscales=True), "subscales comparison", "The same for each subscale"
    ),
    "coefficients": Recipe(Fit.coefficients, "", "The regressions' coefficients, and the SDs"),
    "items": Recipe(Fit.items, "", "The items' parameters"),
    "whole": Recipe(Fit.aggregate),
    "whole_changes": Recipe(_whole_changes, "time"),
}


def published_names(has: Mapping[str, object]) -> list[str]:
    """The tables that become files, given what there is. What `has` omits is taken to be there."""
    return [
        name
        for name, recipe in TABLES.items()
        if recipe.holds and all(has.get(need, True) for need in recipe.needs.split())
    ]


@dataclass(frozen=True)
class Tables:
    """The `TABLES` of one fit under one set of options, made on first use and without a warning.

    ``tables[name]`` may be handed on, as its suppressed rows are empty. Only the analyst gets
    ``tables.full(name)``. Both have labels in ``area``; `names` maps those to what readers know.
    With `last_time`, charts of areas show only that time, since mixed times would pass for areas.
    """

    fit: Fit
    cuts: Sequence[float] | None = None
    max_se: float | None = None
    prob: float = 0.95
    min_cell: int = MIN_CELL
    reference: str | None = None
    differences_by: str | None = None
    comparison: "Comparison | None" = None
    names: Mapping[str, str] = field(default_factory=dict)
    last_time: bool = False
    _made: dict[str, tuple[pd.DataFrame, list[str]]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        require_fit(self.fit)
        if self.comparison is None:
            return
        compared, areas = comparison_table(self.comparison), self.full("areas")
        same_areas = list(compared["area"]) == list(areas["area"])
        if not (same_areas and np.allclose(compared["estimate"], areas["estimate"], rtol=1e-9)):
            raise IrtsaeError(
                "The comparison was made from another fit. "
                "Give irtsae.compare_with_eblup(fit) of this one."
            )

    @classmethod
    def of(cls, source: "Fit | Tables", **options: Any) -> "Tables":
        """The tables of a fit. A report gives the plots its own, which have their options."""
        return source if isinstance(source, Tables) else cls(source, **options)

    @property
    def published(self) -> list[str]:
        """The names of the tables that this fit and these options have."""
        model, data = self.fit.model, self.fit.model.data
        has = {
            "several_areas": data.n_sites > 1,
            "cluster": data.cluster is not None,
            "time": data.times is not None,
            "regions": model.regions,
            "any_regions": model.regions or self.differences_by,
            "subgroups": model.subgroups,
            "subscales": model.subscales,
            "several_subscales": len(model.subscales) > 1,
            "cuts": self.cuts is not None,
            "comparison": self.comparison is not None,
        }
        return published_names(has)

    def full(self, name: str) -> pd.DataFrame:
        """A table with the figures of its suppressed rows."""
        return self._make(name)[0]

    def _make(self, name: str) -> tuple[pd.DataFrame, list[str]]:
        if name not in self._made:
            make = TABLES[name].make
            wanted = inspect.signature(make).parameters.keys() - {"fit"}
            options = {key: value for key, value in vars(self).items() if key in wanted}
            quiet = warnings.catch_warnings(action="ignore", category=IrtsaeWarning)
            with quiet, recorded_warnings() as cautions:
                self._made[name] = make(self.fit, **options), cautions
        return self._made[name]

    def __getitem__(self, name: str) -> pd.DataFrame:
        table = self.full(name)
        return withheld(table) if "suppressed" in table else table

    def cautions(self, *names: str) -> list[str]:
        """What making these tables warned of, as far as the fit has them.

        A warning about imprecise rows counts the suppressed ones too, so it is for the analyst.
        """
        cautions = (self._make(name)[1] for name in names if name in self.published)
        return list(dict.fromkeys(words for each in cautions for words in each))

    def named(self, name: str, variable: str | None = None) -> pd.DataFrame:
        """A table with the areas' names; of subgroups, the rows of one `variable` if given."""
        table = self[name] if variable is None else self[name][self[name]["variable"] == variable]
        return named(table, self.names) if table.columns[0] == "area" else table

    def charted(self, table: pd.DataFrame, only: Only = None) -> pd.DataFrame:
        """The rows of a table of areas that a chart shows. ``area`` then tells them apart."""
        table = named(of_areas(table, only), self.names)
        if self.charted_time is None:
            return with_area_names(table)
        return self.latest(table).drop(columns="time")

    def latest(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows at the last time, or all if there is only one."""
        times = self.fit.model.data.times
        return table if times is None else table[table["time"] == times.labels[-1]]

    @property
    def charted_time(self) -> str | None:
        """The one time that charts of areas show, if they leave others out."""
        data = self.fit.model.data
        return data.times.labels[-1] if self.last_time and data.times and data.n_sites > 1 else None

    @property
    def limit(self) -> float:
        """The largest ``se`` that is not imprecise."""
        return se_limit(self.max_se, self.fit.model.scale[1])

    @property
    def digits(self) -> int:
        """The decimal places of a score."""
        return score_places(self.fit.model.scale[1])


def require_fit(fit: object) -> None:
    """Refuse anything but a `Fit`."""
    if not isinstance(fit, Fit):
        raise IrtsaeError(
            f"Expected a fit, not a {type(fit).__name__}. "
            "Give the result of irtsae.sample or irtsae.load."
        )


def comparison_table(comparison: object) -> pd.DataFrame:
    """The table of a comparison with the EBLUP. Anything else is refused."""
    table = getattr(comparison, "table", None)
    if not (isinstance(table, pd.DataFrame) and "eblup_mse" in table):
        raise IrtsaeError(
            f"Expected a comparison, not a {type(comparison).__name__}. "
            "Give the result of irtsae.compare_with_eblup(fit)."
        )
    return table


def of_areas(table: pd.DataFrame, only: Only) -> pd.DataFrame:
    """The rows of the areas in `only`, or all rows."""
    if only is None:
        return table
    wanted = [as_label(label) for label in np.atleast_1d(np.asarray(only, dtype=object))]
    if not wanted:
        raise IrtsaeError("only names no area. Name at least one, or leave it out.")
    match_labels(wanted, list(table["area"].unique()), what="area", source="only", target="the fit")
    return table[table["area"].isin(wanted)]
