"""The report's account of the data, the model and the sampler.

The equations and the assumptions are fixed text in `templates/methods.html.jinja`. This file tells
it which parts the model has.
"""

from types import SimpleNamespace as Section

import numpy as np

from irtsae.data.subgroups import MISSING
from irtsae.display import summary_of
from irtsae.errors import listing
from irtsae.inference.diagnostics import LEAST_ESS, MOST_RHAT
from irtsae.inference.fit import Fit
from irtsae.report.blocks import SCORES, Rows, places, rows
from irtsae.report.tables import Tables


def data(tables: Tables) -> Section:
    """The `facts` of the data, those of the `model` that they leave, and what the text turns on.

    `counted_areas` is how many areas make up the whole at the last time, if not all do.
    """
    fit = tables.fit
    assessment, spec = fit.model.data, fit.model.specification
    facts, model = dict(summary_of(assessment).facts), spec.facts()
    tops = zip(assessment.item_names, spec.items.max_scores, strict=True)
    graded = [f"{name} (0–{top})" for name, top in tops if top > 1]
    if graded:
        facts["partial credit"] = listing(graded)
    if "missing covariates" in model:
        counts = model.pop("missing covariates")
        facts["missing covariates"] = f"{counts}; these students are kept, with an indicator"
    told = {"students", "areas", "times", *assessment.scoring}
    model = {name: value for name, value in model.items() if name not in told}
    counts = tables["areas"].groupby("area")["n"].transform("any")
    counts = counts[tables.latest(tables["areas"]).index] | (
        assessment.population_sizes is not None
    )
    return Section(
        facts=facts,
        model=model,
        students=assessment.answered.sum(),
        items=assessment.n_items,
        has_areas=assessment.n_sites > 1,
        sampled_areas=len(np.unique(spec.design.sampled_sites)),
        counted_areas=None if counts.all() else counts.sum(),
        times=assessment.times and assessment.times.labels,
        regions=fit.model.regions or tables.differences_by,
        subscale_weights=fit.model.subscales,
        subgroups=[
            Section(
                name=part.variable,
                missing=part.n_named < len(part.labels) and MISSING,
                unknown_shares=np.isnan(part.known_shares).all(axis=1),
            )
            for part in spec.design.subgroups
        ],
    )


def methods(tables: Tables) -> Section:
    """The parts of the model that its equations and assumptions turn on, and its tables."""
    fit = tables.fit
    spec, attrs = fit.model.specification, fit.idata["posterior"].attrs
    data, design, items, layers = spec.data, spec.design, spec.items, spec.layers
    return Section(
        scale=[f"{value:g}" for value in spec.scale],
        constant=f"{items.scaling_constant:g}",
        binary=len(items.binary) > 0,
        guessing=(items.models == "3pl").any(),
        partial_credit=len(items.partial) > 0,
        free_location=items.free_location,
        free_scale=items.free_scale,
        # With free items, a single area's mean is the scale's origin, in every subscale.
        mean_is_origin=items.free_location and data.n_areas == 1,
        subscale_cautions=list(layers.subscales.cautions()) if layers.subscales else [],
        any_fixed=not items.free_scale or np.isfinite(items.fixed.c[items.models == "3pl"]).any(),
        student_terms=design.student_terms.values.shape[1] > 0,
        area_layer=design.has_area_layer,
        area_terms=design.area_terms.values.shape[1] > 0,
        unsampled=(data.exists & (data.area_respondents == 0)).any(),
        weight=data.weight,
        schools=design.clustered,
        finite=data.population_sizes is not None,
        varying_spread=bool(layers.spread and layers.spread.by_area),
        ratios_of_subgroups=bool(layers.spread and layers.spread.terms),
        flexible=layers.shape is not None,
        layers=layers,
        times=data.times is not None,
        integrated=fit.model.abilities != "sampled",
        draws=f"{len(fit.draws):,}",
        version=attrs["irtsae_version"],
        coefficients=_coefficients(tables),
        convergence=_convergence(fit),
        most_r_hat=MOST_RHAT,
        least_ess=LEAST_ESS,
        unit_free=bool(layers.spread or layers.shape),
    )


def _coefficients(tables: Tables) -> Rows:
    """Rounded row by row, since a coefficient's size depends on its covariate's unit."""
    table = tables["coefficients"]
    digits = [max(places(se, 2) if se > 0 else 0, tables.digits) for se in table["se"]]
    texts = {
        name: [
            "–" if np.isnan(v) else f"{v:z,.{d}f}" for v, d in zip(table[name], digits, strict=True)
        ]
        for name in SCORES
    }
    meanings = table["parameter"].map(tables.fit.model.specification.layers.reported())
    labels = table[["parameter"]].assign(meaning=meanings, term=table["term"])
    return rows(labels.assign(**texts), formatted=len(SCORES))


def _convergence(fit: Fit) -> Rows:
    """The worst R-hat and effective sample sizes of each variable."""
    table = summary_of(fit.diagnostics()).table
    assert table is not None
    return rows(table.set_axis(["variable", "R-hat", "bulk ESS", "tail ESS"], axis=1), formatted=3)
