"""The report's tables and pictures of estimates.

A template asks for any published table by its name, with `block`. The other functions give the few
parts that are more than a table and its plot.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace as Section
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from irtsae.data.ids import named
from irtsae.display import summary_of
from irtsae.drawing import style
from irtsae.drawing.estimates import plot_estimates
from irtsae.errors import listing
from irtsae.inference.estimates.publishing import suppression_caution
from irtsae.report import blocks, plots
from irtsae.report.plots import maps
from irtsae.report.plots.estimates import between
from irtsae.report.privacy import without_small_areas
from irtsae.report.tables import Tables

_COMPARED = (
    "area time subscale n estimate mse direct direct_variance eblup g1 g2 g3 eblup_mse mse_ratio"
)


def block(
    tables: Tables, name: str, plot: Callable[..., object] | None = None, **options: Any
) -> Section:
    """A table as `rows` of text, with the `pictures` of `plot`, which is one of `irtsae.plots`.

    The `options` go to the plot. Of them, ``variable`` also picks one column of subgroups' rows.
    """
    table = tables.named(name, options.get("variable"))
    if name.endswith("levels"):
        rows = blocks.level_rows(table, intervals="area" not in table.loc[:, :"level"])
    elif name.endswith("comparison"):
        # Its estimates go to three figures of a typical error, so that their differences show.
        digits = blocks.places(tables.full(name)["mse"].median() ** 0.5, 3)
        table = table.loc[:, :"suppressed"].filter(_COMPARED.split()).dropna(axis=1, how="all")
        rows = blocks.rows(table, dict.fromkeys(("estimate", "direct", "eblup"), digits))
    else:
        rows = blocks.estimate_rows(table, 2 if name == "correlations" else tables.digits)
    pictures = blocks.pictures(partial(plot, tables, **options)) if plot else []
    return Section(rows=rows, pictures=pictures)


def estimates(tables: Tables) -> Section:
    """The main chart of the areas' means, with each one's side of the overall mean.

    An area is above or below when the interval of their difference excludes 0.
    """
    table, gaps, overall, labels = tables["areas"].loc[:, :"suppressed"], None, None, ""
    if "differences" in tables.published:
        gaps = tables["differences"][: len(table)]  # the rows against the whole come first
        cases = gaps["suppressed"], gaps["lower"] > 0, gaps["upper"] < 0
        sides = np.select(cases, ["", "above", "below"], "unclear")
        table.insert(table.shape[1] - 1, "side", sides)
        overall, labels = tables.full("whole")["estimate"].iloc[-1], table["area"]
    charted = tables.charted(table.assign(label=labels))
    if overall is not None:  # the withheld areas go last, in the order of their labels
        charted = charted.sort_values("estimate", ascending=False, kind="stable")
    return Section(
        against_whole=gaps,
        chart=blocks.area_chart(charted, overall, tables.digits),
        too_many_to_see=charted["estimate"].count() > style.MOST_NAMED,
        all_times=tables.charted_time
        and blocks.estimate_rows(named(table, tables.names), tables.digits),
    )


def flag_cautions(tables: Tables, **units: str) -> list[str]:
    """How leaving out the imprecise rows would bias each table, whose rows are these `units`.

    The analyst's warning quotes means of all rows, which would give withheld ones away. This one
    reads only those that are shown.
    """
    cautions = (
        suppression_caution(tables[name], tables.limit, tables.fit.model.scale[1], units[name])
        for name in units
        if name in tables.published
    )
    return list(filter(None, cautions))


def plot_region_levels(tables: Tables, ax: Axes) -> None:
    """The regions' shares at each level, at the last time."""
    table = tables.latest(tables["region_levels"])
    plot_estimates(table, ["region", "level"], label="Share of students", ax=ax)


def map_pictures(tables: Tables, drawn: maps.Map) -> Section:
    """Maps of the estimates and their errors at the last time, and of the whole change."""
    data, areas = tables.fit.model.data, tables.latest(tables["areas"]).set_index("area")
    when = "" if data.times is None else f" in {data.times.labels[-1]}"
    values = {f"Estimate{when}": areas["estimate"], f"Standard error{when}": areas["se"]}
    if data.times is not None:
        start, end = data.times.labels[0], data.times.labels[-1]
        changed = between(tables["changes"], start, end).set_index("area")
        values[f"Change since {start}"] = changed["estimate"]
    pictures = {
        title: blocks.pictures(
            partial(drawn.draw, column, title, around_zero=title.startswith("Change")), maps.HEIGHT
        )
        for title, column in values.items()
        if column.notna().any()
    }
    absent = pd.Index(data.site_labels).difference(drawn.codes, sort=False)
    return Section(pictures=pictures, absent=listing(tables.names.get(a, a) for a in absent))


def comparison(tables: Tables) -> Section | None:
    """The verdict and the pictures that set the posterior beside the EBLUP."""
    if tables.comparison is None:
        return None
    public = replace(tables.comparison, table=tables.named("comparison"))
    return Section(
        verdict=without_small_areas(tables.comparison.verdict, tables),
        facts=summary_of(tables.comparison).facts,
        without_eblups=public.table["suppressed"].any(),
        shrinkage=blocks.pictures(partial(plots.shrinkage, public)),
        variances=blocks.pictures(partial(plots.variances, public)),
    )
