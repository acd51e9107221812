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
from irtsae.checks.dimensions import can_be_split
from irtsae.checks.impacts import measure
from irtsae.checks.item_fit import item_proportions
from irtsae.checks.spatial import moran_check
from irtsae.checks.suite import structure_checks
from irtsae.data.ids import area_names
from irtsae.data.neighbour_graph import NeighbourGraph
from irtsae.data.neighbours import touching_graph
from irtsae.errors import IrtsaeError, counted, warn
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
_QUESTIONS = {
    "Prior predictive": "Do the starting assumptions leave room for these data?",
    "Posterior predictive": "Does the model reproduce the answers that were given?",
    "Item fit": "Does each test item behave as the model says?",
    "Local dependence": "Does each item tell something of its own?",
    "Prior sensitivity": "Do the data count for more than the starting assumptions?",
    "Dimensionality": "Do the items measure what the model takes them to measure?",
    "Area layer": "Do the areas differ in the way that the model expects?",
    "Context": "Can the model do without the mix of students in each area?",
    "Spatial autocorrelation": "Has the model allowed for neighbours being alike?",
    "Item drift": "Are the items equally hard at all times?",
}


@dataclass
class Outcome:
    """What the report says of one check.

    It is `serious` if it bears on the verdict. A failed one gets an `answer` to whether that
    matters, and its `impact` in words, with the areas that it has `moved` far, the typical and the
    largest move in `points`, and the largest in a share at a level.
    """

    name: str
    state: str
    message: str = ""
    check: suite.Check | None = None
    rows: blocks.Rows | None = None
    serious: bool = False
    answer: str = ""
    impact: str = ""
    moved: tuple[str, ...] = ()
    points: tuple[float, float] = (0, 0)
    share_gap: float = 0

    @property
    def question(self) -> str:
        return _QUESTIONS[self.name]


def checks(tables: Tables, drawn: Map | None, cores: int | None) -> list[Outcome]:
    """Run the checks of `irtsae.checks.run_all`, and with a map one of spatial autocorrelation."""
    fit, comparison, graph = tables.fit, tables.comparison, None
    design = fit.model.specification.design
    runs: dict[str, Callable[[Fit], suite.Check]] = {
        "Prior predictive": suite.prior_predictive,
        "Posterior predictive": suite.posterior_predictive,
        "Item fit": suite.item_fit,
        "Local dependence": suite.local_dependence,
        "Prior sensitivity": suite.prior_sensitivity,
    }
    if can_be_split(fit):
        runs["Dimensionality"] = suite.dimensionality
    if design.has_area_layer:
        runs["Area layer"] = partial(suite.area_layer, comparison=comparison)
    runs |= structure_checks(fit, comparison)
    if drawn is not None and design.structure.neighbours is None:
        # Islands and areas off the map are in no pair, and do not matter to this test.
        graph = cache(partial(touching_graph, drawn.shapes, drawn.codes, design.data.site_labels))
        runs["Spatial autocorrelation"] = lambda fit: moran_check(fit, graph(), comparison)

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
        outcome.impact = without_small_areas(impact.words(tables.names), tables)
    except Exception as error:
        reason = _reason(f"Impact of {outcome.name.lower()}", error)
        outcome.answer = f"How far this moves the estimates is unknown. {reason}"
        outcome.serious = True
        return
    outcome.moved = tuple(impact.table["area"][impact.table["flagged"]].unique())
    outcome.points, outcome.share_gap = impact.points, impact.share_gap
    of_subscales = outcome.name == "Dimensionality" and "profiles" in tables.published
    grave = {
        "moves the estimates": impact.moves_means,
        "moves the figures for all areas together": impact.moves_the_whole,
        "moves the shares at each level": tables.cuts is not None and impact.moves_shares,
        "puts the subscales' correlations and profiles in doubt": of_subscales,
    }
    slight = {
        f"moves the estimates of {len(outcome.moved):,} of the areas": outcome.moved,
        "does not move the estimates by much": True,
    }
    outcome.serious = any(grave.values())
    outcome.answer = f"This {next(words for words, holds in (grave | slight).items() if holds)}."


def _reason(name: str, error: Exception) -> str:
    """Why a part of the report could not be made. An unforeseen cause is also warned of."""
    if isinstance(error, IrtsaeError):
        return str(error)
    reason = f"{type(error).__name__}: {error}"
    warn(f"The report goes without {name!r}, which could not run ({reason}).")
    return reason


def design_cautions(tables: Tables) -> list[str]:
    """What the design leaves to the priors, and what is unknown of the link between times."""
    layers = tables.fit.model.specification.layers
    return [words for layer in layers for words in layer.cautions()] + tables.cautions("changes")


def verdict(tables: Tables, outcomes: list[Outcome]) -> Section:
    """One `line` and its `tone`, the `checks` that a reader must know of, and other `notes`."""
    if not tables.fit.converged:
        why = "sampling was interrupted" if tables.fit.partial else "the fit has not converged"
        return Section(tone="unsound", line=f"Do not publish: {why}.", checks=[], notes=[])
    serious = [outcome for outcome in outcomes if outcome.serious]
    failed = [outcome for outcome in outcomes if outcome.state == "failed" and not outcome.serious]
    local, cautions = [outcome for outcome in failed if outcome.moved], design_cautions(tables)
    if serious:
        verb = "move" + "s" * (len(serious) == 1)
        verb = verb if all(outcome.impact for outcome in serious) else "may move"
        line = (
            f"Use these estimates with care: {counted(len(serious), 'fault')} {verb} some figures."
        )
    elif local:
        count = counted(len({area for outcome in local for area in outcome.moved}), "area")
        line = f"These estimates can be trusted, except in {count} that a failed check moves."
    else:
        proviso = ", with the cautions below" * bool(cautions)
        line = f"These estimates can be trusted{proviso}: {_tally(outcomes, len(failed))}."
    slight = [outcome for outcome in failed if not outcome.moved]
    notes = [_slight_faults(tables, slight)] if slight else []
    tone = "doubtful" if serious or local or cautions else "sound"
    return Section(tone=tone, line=line, checks=serious + local, notes=notes + cautions)


def _tally(outcomes: list[Outcome], failed: int) -> str:
    ran = sum(outcome.state != "could not run" for outcome in outcomes)
    words = f"{'all ' * (ran == len(outcomes))}{ran} checks passed"
    if failed:
        moves = "it does not move" if failed == 1 else "none of them moves"
        words = f"{failed} of {ran} checks failed, but {moves} the means by much"
    return words + f", and {len(outcomes) - ran} could not run" * (ran < len(outcomes))


def _slight_faults(tables: Tables, slight: list[Outcome]) -> str:
    """How far the failed checks that move little do move the estimates."""
    typical, most = np.max([outcome.points for outcome in slight], axis=0)
    which = "any one of the slight faults" if len(slight) > 1 else "the slight fault"
    words = (
        f"By a rough estimate, mending {which} would move a typical mean by "
        f"{typical:,.{tables.digits}f} points{' or less' * (len(slight) > 1)}, and the most "
        f"affected by {most:,.{tables.digits}f}."
    )
    gap = max(outcome.share_gap for outcome in slight)
    if gap and tables.cuts is not None:
        words += f" Shares at a level may be off by about {100 * gap:.0f} percentage points."
    unsized = [name for name in ("regions", "subgroups", "subscales") if name in tables.published]
    return words + f" The effect on {' and '.join(unsized)} is not sized." * bool(unsized)


def items(tables: Tables, outcomes: list[Outcome]) -> Section:
    """The items' parameters, and the curves of those that fit worst."""
    table = tables["items"].drop(columns=["scaling_constant", "scale_mean", "scale_sd"])
    rows = blocks.rows(table, dict.fromkeys(table.columns[2:], 2))
    names, order = table["item"], "come first in the data"
    item_fit = next(outcome.check for outcome in outcomes if outcome.name == "Item fit")
    if item_fit is not None:
        names = item_fit.table.sort_values(["flagged", "rmsd"], ascending=False)["item"]
        order = "fit worst: flagged items, then by RMSD"
    try:
        proportions = without_small_cells(item_proportions(tables.fit), tables)
    except Exception as error:
        caption = f"The item curves could not be drawn. {_reason('Item curves', error)}"
        return Section(rows=rows, curves={}, caption=caption)
    names = names[names.isin(proportions["item"])]
    curves = {
        name: blocks.pictures(
            partial(draw_curve, tables.fit, name, proportions), 2.6, 3.1, _CURVE_FRAME
        )[0]
        for name in names.head(_MOST_CURVES)
    }
    caption = "Lines are the model; each point stands for about a tenth of the item's students."
    if len(names) > _MOST_CURVES:
        caption += f" These are the {_MOST_CURVES} of {len(names):,} items that {order}."
    return Section(rows=rows, curves=curves, caption=caption)
