"""How far to trust the estimates: the checks' outcomes, the verdict on them, and the items.

Each check is run by itself, so one that cannot run is reported and stops nothing. A failed one is
then sized by `irtsae.checks.impact`, since a large sample shows even faults that move no estimate.
"""

from collections import ChainMap
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace as Section

import numpy as np
from threadpoolctl import threadpool_limits

import irtsae.checks as suite
from irtsae.checks import applicable_checks
from irtsae.checks.areas import spatial_autocorrelation
from irtsae.checks.impacts import Impact, measure
from irtsae.checks.items import item_proportions
from irtsae.data.geography.boundaries import touching_graph
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.data.ids import area_names
from irtsae.errors import IrtsaeError, warn
from irtsae.inference.fit import Fit
from irtsae.report import blocks
from irtsae.report.plots.maps import Map
from irtsae.report.plots.model import draw_curve
from irtsae.report.privacy import without_small_areas, without_small_cells
from irtsae.report.tables import Tables

_CHECK_ROWS = 25, 200  # a check shows the first number, or its flagged rows up to the second
_MOST_CURVES = 12
_CURVE_FRAME = (0.24, 0.2, 0.71, 0.69)
# The slow checks. Each has its own random stream, and those that call PyMC share a thread.
_SIDE_BY_SIDE = (
    ["Prior predictive", "Prior sensitivity"],
    ["Local dependence"],
    ["Posterior predictive"],
    ["Item fit"],
    ["Dimensionality"],
)


@dataclass
class Outcome:
    """What the report says of one check.

    It is `serious` if it bears on the verdict. A failed one gets its `impact`, with that in `words`
    (or why there is none), the areas that it has `moved` far, and any `harm` to what is published.
    """

    name: str
    state: str
    message: str = ""
    check: suite.Check | None = None
    rows: blocks.Rows | None = None
    serious: bool = False
    impact: Impact | None = None
    words: str = ""
    moved: tuple[str, ...] = ()
    harm: str | None = None


def checks(tables: Tables, drawn: Map | None, cores: int | None) -> list[Outcome]:
    """Run the checks of `irtsae.checks.run_all`, and with a map one of spatial autocorrelation."""
    fit, comparison, graph = tables.fit, tables.comparison, None
    design = fit.model.specification.design
    runs = applicable_checks(fit, comparison)
    if design.has_area_layer:  # if it cannot run, the report says why
        runs["Area layer"] = partial(suite.area_layer, comparison=comparison)
    if drawn is not None and design.structure.neighbours is None:
        # Islands and areas off the map are in no pair, and do not matter to this test.
        graph = cache(partial(touching_graph, drawn.shapes, drawn.codes, design.data.site_labels))
        runs["Spatial autocorrelation"] = lambda fit: spatial_autocorrelation(
            fit, graph(), comparison
        )

    def in_turn(names: Iterable[str]) -> dict[str, Outcome]:
        return {name: _outcome(name, runs[name], tables) for name in names if name in runs}

    # Each check restores the limit that it met, so overlapping ones must all meet the same.
    with threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
        done = ChainMap(*pool.map(in_turn, _SIDE_BY_SIDE))
    outcomes = [done.get(name) or _outcome(name, run, tables) for name, run in runs.items()]
    for outcome in outcomes:
        if outcome.state == "failed" and fit.converged:
            spatial = outcome.name == "Spatial autocorrelation"
            _add_impact(outcome, tables, graph() if graph and spatial else None)
    return outcomes


def _outcome(name: str, run: Callable[[Fit], suite.Check], tables: Tables) -> Outcome:
    """Run a check, and make its message and its worst rows fit to publish."""
    try:
        check = run(tables.fit)
    except Exception as error:  # a long run must not lose its report to one check
        broke = not isinstance(error, IrtsaeError)
        return Outcome(name, "could not run", _reason(name, error), serious=broke)
    table = without_small_cells(check.table, tables)
    if "p_value" in table:
        table = table.sort_values("p_value", kind="stable")
    elif "residual" in table:
        table = table.sort_values("residual", key=np.abs, ascending=False, kind="stable")
    table = table.sort_values("flagged", ascending=False, kind="stable")
    if tables.names and "area" in table:
        names = tables["areas"]["area"].map(tables.names).set_axis(area_names(tables["areas"]))
        table = table.assign(name=table["area"].map(names))[["name", *table]]
    limit = int(np.clip(table["flagged"].sum(), *_CHECK_ROWS))
    rows = blocks.rows(table, limit=limit) if len(table) else None
    state = "passed" if check.passed else "failed"
    return Outcome(name, state, without_small_areas(check.message, tables), check, rows)


def _add_impact(outcome: Outcome, tables: Tables, graph: NeighbourGraph | None) -> None:
    """Size a failed check. It is serious if it moves what is published, or cannot be sized."""
    try:
        assert outcome.check is not None
        impact = measure(tables.fit, outcome.check, tables.comparison, graph)
        outcome.words = without_small_areas(impact.words(tables.names), tables)
    except Exception as error:
        outcome.words, outcome.serious = _reason(f"Impact of {outcome.name.lower()}", error), True
        return
    harms = {
        "means": impact.moves_means,
        "whole": impact.moves_the_whole,
        "shares": tables.cuts is not None and impact.moves_shares,
        "subscales": outcome.name == "Dimensionality" and "profiles" in tables.published,
    }
    outcome.harm = next(filter(harms.get, harms), None)
    outcome.impact, outcome.serious = impact, outcome.harm is not None
    outcome.moved = tuple(impact.table["area"][impact.table["flagged"]].unique())


def _reason(name: str, error: Exception) -> str:
    """Why a part of the report could not be made. An unforeseen cause is also warned of."""
    if isinstance(error, IrtsaeError):
        return str(error)
    reason = f"{type(error).__name__}: {error}"
    warn(f"The report goes without {name!r}, which could not run ({reason}).")
    return reason


def verdict(tables: Tables, outcomes: list[Outcome]) -> Section:
    """The verdict's `tone`, and the checks by how much they matter. `templates/verdict` words it.

    A failed check is `serious`, `local` to a few areas, or `slight`. The `cautions` say what the
    design leaves to the priors, and what is unknown of the link between times.
    """
    fit, layers = tables.fit, tables.fit.model.specification.layers
    cautions = [words for layer in layers for words in layer.cautions()] + tables.cautions(
        "changes"
    )
    serious = [outcome for outcome in outcomes if outcome.serious]
    failed = [outcome for outcome in outcomes if outcome.state == "failed" and not outcome.serious]
    local = [outcome for outcome in failed if outcome.moved]
    not_run = sum(outcome.state == "could not run" for outcome in outcomes)
    tone = "doubtful" if serious or local or cautions else "sound"
    return Section(
        tone=tone if fit.converged else "unsound",
        partial=fit.partial,
        serious=serious,
        local=local,
        moved_areas={area for outcome in local for area in outcome.moved},
        slight=[outcome for outcome in failed if not outcome.moved],
        ran=len(outcomes) - not_run,
        not_run=not_run,
        cautions=cautions,
    )


def items(tables: Tables, outcomes: list[Outcome]) -> Section:
    """The items' parameters, and the curves of those that fit worst."""
    table = tables["items"].drop(columns=["scaling_constant", "scale_mean", "scale_sd"])
    rows = blocks.rows(table, dict.fromkeys(table.columns[2:], 2))
    names = table["item"]
    item_fit = next(outcome.check for outcome in outcomes if outcome.name == "Item fit")
    if item_fit is not None:
        names = item_fit.table.sort_values(["flagged", "rmsd"], ascending=False)["item"]
    try:
        proportions = without_small_cells(item_proportions(tables.fit), tables)
    except Exception as error:
        return Section(rows=rows, curves={}, reason=_reason("Item curves", error))
    names = names[names.isin(proportions["item"])]
    curves = {
        name: blocks.pictures(
            partial(draw_curve, tables.fit, name, proportions), 2.6, 3.1, _CURVE_FRAME
        )[0]
        for name in names.head(_MOST_CURVES)
    }
    return Section(
        rows=rows, curves=curves, reason="", count=len(names), ranked=item_fit is not None
    )
