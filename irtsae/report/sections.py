"""The contents of each section of the report."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace as Section
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtsae.data.ids import with_area_names
from irtsae.display import summary_of
from irtsae.errors import listing
from irtsae.inference.diagnostics import LEAST_ESS, MOST_RHAT
from irtsae.inference.estimates.aggregates import weights_caution
from irtsae.inference.estimates.clusters import cluster_table
from irtsae.inference.estimates.publishing import score_places, suppression_caution
from irtsae.inference.fit import Fit
from irtsae.report import area_plots, comparison_plots, style
from irtsae.report.area_chart import HEADINGS, area_chart
from irtsae.report.blocks import Rows, picture, pictures, places, rows
from irtsae.report.inputs import charted, charted_time
from irtsae.report.tables import SlowTables

if TYPE_CHECKING:
    from irtsae.compare.comparison import Comparison


def score_columns(fit: Fit) -> dict[str, int]:
    """The columns of an estimate in scores, with their decimal places."""
    return dict.fromkeys(("estimate", "se", "lower", "upper"), score_places(fit.model.scale[1]))


def data(fit: Fit) -> Section:
    assessment, model = fit.model.data, fit.model.specification.facts()
    facts = dict(summary_of(assessment).facts)
    graded = [
        f"{name} (0–{top})"
        for name, top in zip(
            assessment.item_names, fit.model.specification.items.max_scores, strict=True
        )
        if top > 1
    ]
    if graded:
        facts["partial credit"] = listing(graded)
    if "missing covariates" in model:
        counts = model.pop("missing covariates")
        facts["missing covariates"] = f"{counts}; these students are kept, with an indicator"
    for name in (
        "students",
        "areas",
        "times",
        *assessment.scoring,
    ):  # already among the data's facts
        model.pop(name, None)
    sampled = len(np.unique(fit.model.specification.design.sampled_sites))
    basis = f"{assessment.n_students:,} students"
    basis += f" in {sampled:,} areas" * (sampled > 1) + f", and {assessment.n_items:,} test items"
    return Section(facts=facts, model=model, has_areas=assessment.n_sites > 1, basis=basis)


def estimates(tables: SlowTables, comparison: "Comparison | None") -> Section:
    fit, data, scores = tables.fit, tables.fit.model.data, score_columns(tables.fit)
    table, overall = tables.named(tables.areas).assign(label=tables.areas["area"]), None
    if data.n_sites > 1:
        table, overall = table.assign(side=tables.sides), tables.whole["estimate"].iloc[-1]
    else:
        table = table.drop(columns="reliability").assign(label=None)
    drawn = charted(table, data)
    if overall is not None:
        drawn = drawn.sort_values("estimate", ascending=False, kind="stable")
    columns = ["area", "time", *(name for name in HEADINGS if name in table)]
    return Section(
        limit=f"{tables.limit:g}",
        is_the_origin=data.n_areas == 1 and fit.model.specification.items.free_location,
        default_limit=tables.max_se is None,
        suppression=_suppression(fit, table, tables.limit),
        unweighted=weights_caution(data),
        chart=area_chart(drawn, overall, scores["estimate"]),
        overview=len(drawn) > style.MOST_NAMED
        and picture(partial(area_plots.draw_areas, drawn, overall, 0.95), 3.4),
        all_times=charted_time(data)
        and rows(
            table[columns].rename(columns={"side": HEADINGS["side"]}), scores | {"reliability": 2}
        ),
        errors=data.n_areas > 1
        and picture(lambda ax: area_plots.errors(fit, comparison, ax=ax), 3.8),
    )


def _suppression(fit: Fit, areas: pd.DataFrame, limit: float) -> list[str]:
    """What `Fit.areas` and `Fit.clusters` would warn of."""
    spec, tables = fit.model.specification, {"areas": areas}
    if spec.design.clustered:
        tables["schools"] = cluster_table(spec, fit.draws, 0.95, limit)
    found = (suppression_caution(t, limit, spec.scale[1], units) for units, t in tables.items())
    return [caution for caution in found if caution]


def levels(tables: SlowTables) -> Section | None:
    if tables.levels is None:
        return None
    drawn = charted(table := tables.named(tables.levels), tables.fit.model.data)
    height = style.rows_height(drawn["area"].nunique())
    return Section(
        table=level_rows(table), pictures=pictures(partial(area_plots.draw_levels, drawn), height)
    )


def level_rows(table: pd.DataFrame, *labels: str) -> Rows:
    """A table from `Fit.levels`, with a column for each level after area, `labels` and n."""
    names = area_plots.level_names(table)
    wide = with_area_names(table)[["area", *labels, "n"]].iloc[:: len(names)].copy()
    cells = [
        "–" if np.isnan(p) else f"{100 * p:.1f} ({100 * se:.1f})"
        for p, se in table[["estimate", "se"]].to_numpy()
    ]
    for level, name in enumerate(names):
        wide[name] = cells[level :: len(names)]
    shown = rows(wide)
    shown.numeric[-len(names) :] = [True] * len(names)
    return shown


def comparison(tables: SlowTables, result: "Comparison") -> Section:
    result = replace(result, table=tables.named(result.table))
    table = with_area_names(result.table)
    shown = table[["area", "n", "estimate", "mse", "direct", "direct_variance", "eblup", "g1", "g2",
                   "g3", "eblup_mse", "mse_ratio"]]  # fmt: skip
    digits = places(table["mse"].median() ** 0.5, 3)
    return Section(
        verdict=result.verdict,
        facts=summary_of(result).facts,
        table=rows(shown, dict.fromkeys(("estimate", "direct", "eblup"), digits)),
        shrinkage=pictures(
            lambda ax: comparison_plots.shrinkage(result, ax=ax),
            style.rows_height(table["direct"].count()),
        ),
        variances=pictures(
            lambda ax: comparison_plots.variances(result, ax=ax), style.rows_height(len(table))
        ),
    )


def diagnostics(fit: Fit) -> Section:
    table = summary_of(fit.diagnostics()).table
    assert table is not None
    shown = rows(table.set_axis(["variable", "R-hat", "bulk ESS", "tail ESS"], axis=1))
    shown.numeric[1:] = [True] * 3
    return Section(table=shown, most_r_hat=MOST_RHAT, least_ess=LEAST_ESS)
