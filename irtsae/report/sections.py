"""The contents of each section of the report."""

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
from irtsae.inference.estimates.areas import area_estimates
from irtsae.inference.estimates.clusters import cluster_table
from irtsae.inference.estimates.differences import difference_table
from irtsae.inference.estimates.publishing import se_limit, suppression_caution
from irtsae.inference.fit import Fit
from irtsae.report import area_plots, comparison_plots, style
from irtsae.report.blocks import Rows, picture, places, rows
from irtsae.report.inputs import charted

if TYPE_CHECKING:
    from irtsae.compare.comparison import Comparison


def _score_places(fit: Fit) -> int:
    """One decimal on a scale with SD 100, and three on one with SD 1."""
    return places(fit.model.scale[1], 4)


def score_columns(fit: Fit) -> dict[str, int]:
    """The columns of an estimate in scores, with their decimal places."""
    return dict.fromkeys(("estimate", "se", "lower", "upper"), _score_places(fit))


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
    return Section(facts=facts, model=model, has_areas=assessment.n_sites > 1)


def estimates(fit: Fit, comparison: "Comparison | None", max_se: float | None) -> Section:
    table = area_estimates(fit.model.specification, fit.draws, max_se=max_se)
    digits, several = _score_places(fit), fit.model.data.n_areas > 1
    limit = se_limit(max_se, fit.model.scale[1])
    scores = score_columns(fit)
    coefficients = fit.coefficients()
    layers = fit.model.specification.layers
    coefficients.insert(1, "meaning", coefficients["parameter"].map(layers.reported()))
    # Row by row, since a coefficient's size depends on its covariate's unit, if it has any.
    precision = [places(se, 2) if se > 0 else digits for se in coefficients["se"]]
    shown = rows(coefficients[["parameter", "meaning", "term", *scores]])
    for i, (values, own) in enumerate(
        zip(coefficients[list(scores)].values, precision, strict=True)
    ):
        shown.cells[i] = (*shown.cells[i][:3], *(f"{v:z,.{max(own, digits)}f}" for v in values))
    drawn = charted(table, fit.model.data)
    draw = partial(area_plots.draw_intervals, drawn, "Mean score, with 95% interval")
    areas = table[
        ["area", *["time"] * (fit.model.data.times is not None), "n", *scores, "imprecise"]
    ]
    if fit.model.data.n_sites > 1:
        areas = areas.assign(reliability=table["reliability"], **{"against the whole": _sides(fit)})
    return Section(
        headline=_headline(table, digits, "areas by times" if fit.model.data.times else "areas"),
        limit=f"{limit:g}",
        default_limit=max_se is None,
        suppression=_suppression(fit, table, limit),
        unweighted=weights_caution(fit.model.data),
        table=rows(areas, scores | {"reliability": 2}),
        intervals=several and picture(draw, style.rows_height(len(drawn))),
        errors=several and picture(lambda ax: area_plots.errors(fit, comparison, ax=ax), 3.8),
        coefficients=shown,
        unit_free=bool(layers.spread or layers.shape),
    )


def _sides(fit: Fit) -> np.ndarray:
    """Where each area lies against the whole, by the interval of their difference."""
    gaps = difference_table(fit.model.specification, fit.draws)
    return np.select([gaps["lower"] > 0, gaps["upper"] < 0], ["above", "below"], "unclear")


def _suppression(fit: Fit, areas: pd.DataFrame, limit: float) -> list[str]:
    """What `Fit.areas` and `Fit.clusters` would warn of."""
    spec, tables = fit.model.specification, {"areas": areas}
    if spec.design.clustered:
        tables["schools"] = cluster_table(spec, fit.draws, 0.95, limit)
    found = (suppression_caution(t, limit, spec.scale[1], units) for units, t in tables.items())
    return [caution for caution in found if caution]


def _headline(table: pd.DataFrame, digits: int, units: str) -> str:
    def score(value: float) -> str:
        return f"{value:z,.{digits}f}"

    if len(table) == 1:
        estimate, lower, upper = (
            score(table[name].iloc[0]) for name in ("estimate", "lower", "upper")
        )
        return f"The mean is {estimate}, with a 95% interval from {lower} to {upper}."
    return (
        f"The estimates of {len(table):,} {units} run from {score(table['estimate'].min())} to "
        f"{score(table['estimate'].max())}, with a median standard error of "
        f"{score(table['se'].median())}. Areas with no sample: {(table['n'] == 0).sum():,}. "
        f"Flagged as imprecise: {table['imprecise'].sum():,}."
    )


def levels(fit: Fit, table: pd.DataFrame) -> Section:
    drawn = charted(table, fit.model.data)
    draw, height = (
        partial(area_plots.draw_levels, drawn),
        style.rows_height(drawn["area"].nunique()),
    )
    return Section(table=level_rows(table), picture=picture(draw, height))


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


def comparison(result: "Comparison") -> Section:
    table = with_area_names(result.table)
    shown = table[["area", "n", "estimate", "mse", "direct", "direct_variance", "eblup", "g1", "g2",
                   "g3", "eblup_mse", "mse_ratio"]]  # fmt: skip
    digits = places(table["mse"].median() ** 0.5, 3)
    return Section(
        verdict=result.verdict,
        facts=summary_of(result).facts,
        table=rows(shown, dict.fromkeys(("estimate", "direct", "eblup"), digits)),
        shrinkage=picture(
            lambda ax: comparison_plots.shrinkage(result, ax=ax),
            style.rows_height(table["direct"].count()),
        ),
        variances=picture(
            lambda ax: comparison_plots.variances(result, ax=ax), style.rows_height(len(table))
        ),
    )


def diagnostics(fit: Fit) -> Section:
    table = summary_of(fit.diagnostics()).table
    assert table is not None
    shown = rows(table.set_axis(["variable", "R-hat", "bulk ESS", "tail ESS"], axis=1))
    shown.numeric[1:] = [True] * 3
    return Section(table=shown, most_r_hat=MOST_RHAT, least_ess=LEAST_ESS)
