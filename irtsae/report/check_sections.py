"""The report's checks and items. A check that cannot run is reported, and stops nothing."""

from collections import ChainMap
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace as Section
from typing import TYPE_CHECKING

import pandas as pd
from threadpoolctl import threadpool_limits

import irtsae.checks as suite
from irtsae.checks.dimensions import can_be_split
from irtsae.checks.item_fit import item_proportions
from irtsae.checks.spatial import moran_check
from irtsae.checks.suite import structure_checks
from irtsae.data.neighbours import touching_graph
from irtsae.errors import IrtsaeError, warn
from irtsae.inference.fit import Fit
from irtsae.report.blocks import picture, rows
from irtsae.report.item_plots import draw_curve
from irtsae.report.maps import Map

if TYPE_CHECKING:
    from irtsae.compare.comparison import Comparison

_MOST_CHECK_ROWS, _MOST_CURVES = 200, 12
_CURVE_FRAME = (0.24, 0.2, 0.71, 0.69)
# The slow checks. Each has its own random stream, and those that call PyMC share a thread.
_SIDE_BY_SIDE = (
    ["Prior predictive", "Prior sensitivity"], ["Local dependence"], ["Posterior predictive"],
    ["Item fit"], ["Dimensionality"],
)  # fmt: skip


def checks(
    fit: Fit, comparison: "Comparison | None", drawn: Map | None, cores: int | None
) -> list[Section]:
    """The checks of `run_all`, each by itself, since it leaves out those that cannot run."""
    runs: dict[str, Callable[[Fit], suite.Check]] = {
        "Prior predictive": suite.prior_predictive,
        "Posterior predictive": suite.posterior_predictive,
        "Item fit": suite.item_fit,
        "Local dependence": suite.local_dependence,
        "Prior sensitivity": suite.prior_sensitivity,
    }
    if can_be_split(fit):
        runs["Dimensionality"] = suite.dimensionality
    if fit.model.specification.design.has_area_layer:
        runs["Area layer"] = partial(suite.area_layer, comparison=comparison)
    runs |= structure_checks(fit, comparison)
    if drawn is not None and fit.model.specification.design.structure.neighbours is None:
        runs["Spatial autocorrelation"] = partial(_on_the_map, comparison=comparison, drawn=drawn)

    def in_turn(names: Iterable[str]) -> dict[str, Section]:
        return {name: _outcome(name, runs[name], fit) for name in names if name in runs}

    # Each check restores the limit that it found, so overlapping ones must all find the same.
    with threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
        done = ChainMap(*pool.map(in_turn, _SIDE_BY_SIDE))
    return [done.get(name) or _outcome(name, run, fit) for name, run in runs.items()]


def _on_the_map(fit: Fit, comparison: "Comparison | None", drawn: Map) -> suite.Check:
    """Islands and areas off the map are in no pair, and do not matter to this test."""
    data = fit.model.data
    graph = touching_graph(drawn.shapes, drawn.codes, data.site_labels)
    return moran_check(fit, graph, comparison)


def _outcome(name: str, run: Callable[[Fit], suite.Check], fit: Fit) -> Section:
    try:
        check = run(fit)
    except Exception as error:  # a long run must not lose its report to one check
        message = _reason(name, error)
        return Section(name=name, state="could not run", message=message, table=None, frame=None)
    table = check.table
    if "flagged" in table:
        table = table.sort_values("flagged", ascending=False, kind="stable")
    return Section(
        name=name,
        state="passed" if check.passed else "failed",
        message=check.message,
        table=rows(table, limit=_MOST_CHECK_ROWS) if len(table) else None,
        frame=table,
    )


def _reason(name: str, error: Exception) -> str:
    if isinstance(error, IrtsaeError):
        return str(error)
    reason = f"{type(error).__name__}: {error}"
    warn(f"The report goes without {name!r}, which could not run ({reason}).")
    return reason


def items(fit: Fit, outcomes: list[Section]) -> Section:
    """The items' parameters, and the curves of those that fit worst."""
    table = fit.items()
    shown = rows(table, dict.fromkeys(table.columns[2:], 2))
    misfit: pd.DataFrame | None = next(o.frame for o in outcomes if o.name == "Item fit")
    if misfit is None:
        names, order = table["item"], "come first in the data"
    else:
        names = misfit.sort_values(["flagged", "rmsd"], ascending=False)["item"]
        order = "fit worst: flagged items, then by RMSD"
    try:
        proportions = item_proportions(fit)
    except Exception as error:
        caption = f"The item curves could not be drawn. {_reason('Item curves', error)}"
        return Section(table=shown, curves=[], caption=caption)
    curves = [
        (name, picture(partial(draw_curve, fit, name, proportions), 2.6, 3.1, _CURVE_FRAME))
        for name in names.head(_MOST_CURVES)
    ]
    caption = "Lines are the model; each point stands for about a tenth of the item's students."
    if len(names) > _MOST_CURVES:
        caption += f" These are the {_MOST_CURVES} of {len(names):,} items that {order}."
    return Section(table=shown, curves=curves, caption=caption)
