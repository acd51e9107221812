"""The report's sections of estimates, as values for the templates.

Most are made of `block`: one of the published tables with its picture and its cautions. A section
that the fit has no table for is None.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace as Section

import pandas as pd
from matplotlib.axes import Axes

from irtsae.data.ids import named
from irtsae.display import summary_of
from irtsae.drawing import style
from irtsae.drawing.estimates import plot_estimates
from irtsae.errors import listing
from irtsae.inference.estimates.withholding import shown
from irtsae.models.subgroup_terms import Subgrouping
from irtsae.report import blocks, findings, plots
from irtsae.report.plots import maps
from irtsae.report.plots.estimates import between
from irtsae.report.privacy import without_small_areas
from irtsae.report.tables import Tables

_COMPARED = (
    "area time subscale n estimate mse direct direct_variance eblup g1 g2 g3 eblup_mse mse_ratio"
)


def block(
    tables: Tables,
    name: str,
    plot: Callable[..., object] | None = None,
    variable: str | None = None,
) -> Section | None:
    """A published table as `rows` of text, with the `pictures` of `plot` and its `cautions`.

    `plot` is one of `irtsae.plots`. `variable` picks the rows of one column of subgroups.
    """
    if name not in tables.published:
        return None
    table = tables.named(name)
    if variable is not None:
        table = table[table["variable"] == variable]
    if name.endswith("levels"):
        rows = blocks.level_rows(table, intervals=name in ("whole_levels", "region_levels"))
    else:
        rows = blocks.estimate_rows(table, tables.digits)
    pictures = blocks.pictures(partial(plot, tables)) if plot else []
    cautions = tables.cautions(name) if variable is None else []  # those are said once for all
    return Section(table=table, rows=rows, pictures=pictures, cautions=cautions)


def estimates(tables: Tables) -> Section:
    """The areas' means, and the regions'."""
    model, table = tables.fit.model, findings.with_sides(tables)
    charted, overall = tables.charted(table), None
    if model.data.n_sites > 1:
        overall = tables.full("whole")["estimate"].iloc[-1]
        charted = charted.sort_values("estimate", ascending=False, kind="stable")  # withheld last
    too_many_to_see = len(shown(charted)) > style.MOST_NAMED
    return Section(
        is_the_origin=model.data.n_areas == 1 and model.specification.items.free_location,
        suppression=tables.cautions("areas", "clusters"),
        unweighted=" ".join(tables.cautions("differences")),
        chart=blocks.area_chart(charted, overall, tables.digits),
        overview=blocks.pictures(partial(plots.areas, tables), 3.4) if too_many_to_see else [],
        all_times=tables.charted_time
        and blocks.estimate_rows(named(table, tables.names), tables.digits),
        errors=blocks.pictures(partial(plots.errors, tables), 3.8) if len(table) > 1 else [],
        regions=block(tables, "regions"),
        region_column=model.regions,
    )


def levels(tables: Tables) -> Section | None:
    """The shares at each level: in the whole, in any regions, and in the areas."""
    if tables.cuts is None:
        return None
    return Section(
        whole=block(tables, "whole_levels"),
        regions=block(tables, "region_levels", _plot_region_levels),
        areas=block(tables, "levels", partial(plots.levels, cuts=tables.cuts)),
    )


def _plot_region_levels(tables: Tables, ax: Axes) -> None:
    table = tables.latest(tables["region_levels"])
    plot_estimates(table, [table.columns[0], "level"], label="Share of students", ax=ax)


def map_pictures(tables: Tables, drawn: maps.Map | None) -> Section | None:
    """Maps of the estimates and their errors at the last time, and of the whole change."""
    if drawn is None:
        return None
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


def changes(tables: Tables) -> Section | None:
    """The trends, and the changes of the whole and of each area."""
    data = tables.fit.model.data
    if data.times is None:
        return None
    several = data.n_sites > 1
    return Section(
        headline=findings.changes(tables, data.times.labels[0], data.times.labels[-1]),
        cautions=tables.cautions("changes", "differences"),
        model_means=data.population_sizes is None,
        trends=blocks.pictures(partial(plots.trends, tables)),
        whole=several
        and blocks.estimate_rows(tables.full("whole_changes").drop(columns="area"), tables.digits),
        areas=block(tables, "changes", plots.changes if several else None),
    )


def subgroups(tables: Tables) -> Section | None:
    """For each column of subgroups, their means, their gaps and their shares at each level."""
    variables = [
        _variable(tables, part) for part in tables.fit.model.specification.design.subgroups
    ]
    return (
        Section(variables=variables, cautions=tables.cautions("subgroups")) if variables else None
    )


def _variable(tables: Tables, part: Subgrouping) -> Section:
    name, times = part.variable, tables.fit.model.data.times
    means = block(tables, "subgroups", partial(plots.subgroups, variable=name), name)
    gaps = block(tables, "gaps", partial(plots.gaps, variable=name), name)
    assert means and gaps
    when = "" if times is None else f" This is in {times.labels[-1]}."
    each_gap = tables.latest(gaps.table).groupby("subgroup", sort=False)
    return Section(
        name=name,
        means=means,
        gaps=gaps,
        levels=block(tables, "subgroup_levels", variable=name),
        headline=findings.subgroup_counts(part, means.table),
        summary=findings.widest_gap(name, tables.latest(gaps.table), tables.digits) + when,
        findings=[findings.gap(name, rows, tables.digits) + when for _, rows in each_gap],
    )


def subscales(tables: Tables) -> Section | None:
    """The subscales' means, the areas' profiles, and the correlations."""
    if "profiles" not in tables.published:
        return None
    model, spec = tables.fit.model, tables.fit.model.specification
    # With free items, a single area's mean in each subscale is that subscale's origin.
    empty = spec.items.free_location and model.data.n_areas == 1
    cautions = list(spec.layers.subscales.cautions()) if spec.layers.subscales else []
    correlations = tables["correlations"].drop(columns="mse")
    profiles = tables.latest(shown(tables["profiles"])).groupby("subscale", sort=False)
    return Section(
        weights=", ".join(f"{name} {100 * w:.3g}%" for name, w in model.subscales.items()),
        free=spec.items.free_location,
        empty=empty,
        cautions=cautions,
        headline=findings.correlations(correlations, ["areas"] + ["students"] * (not cautions)),
        findings=[findings.profile(name, rows, tables.digits) for name, rows in profiles],
        means=block(tables, "subscales"),
        profiles=block(tables, "profiles", None if empty else plots.profiles),
        levels=block(tables, "subscale_levels"),
        correlations=blocks.rows(correlations, dict.fromkeys(blocks.SCORES, 2)),
        comparison=tables.comparison and _compared_rows(tables, "subscale_comparison"),
    )


def spreads(tables: Tables) -> Section:
    """How scores vary within areas: their SDs, and the shape of ability."""
    fit = tables.fit
    flexible = fit.model.shape == "flexible"
    return Section(
        words=findings.spreads(tables),
        sds=block(tables, "spreads", plots.spreads if fit.model.data.n_areas > 1 else None),
        shape=findings.shape(fit),
        shape_pictures=blocks.pictures(partial(plots.shape, fit), 3.4) if flexible else [],
    )


def comparison(tables: Tables) -> Section | None:
    """The posterior beside the direct estimates and the EBLUP."""
    if tables.comparison is None:
        return None
    public = replace(tables.comparison, table=tables.named("comparison"))
    return Section(
        verdict=without_small_areas(tables.comparison.verdict, tables),
        facts=summary_of(tables.comparison).facts,
        without_eblups=public.table["suppressed"].any(),
        rows=_compared_rows(tables, "comparison"),
        shrinkage=blocks.pictures(partial(plots.shrinkage, public)),
        variances=blocks.pictures(partial(plots.variances, public)),
    )


def _compared_rows(tables: Tables, name: str) -> blocks.Rows:
    """Its estimates go to three figures of a typical error, so that their differences show."""
    table = tables.named(name).loc[:, :"suppressed"].filter(_COMPARED.split())
    digits = blocks.places(tables.full(name)["mse"].median() ** 0.5, 3)
    decimals = dict.fromkeys(("estimate", "direct", "eblup"), digits)
    return blocks.rows(table.dropna(axis=1, how="all"), decimals)
