"""Plots of the fitted model: the areas' SDs, the shape of ability, and the items' curves."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from irtsae.checks.items import item_proportions
from irtsae.checks.replicates import mean_state
from irtsae.data.files.labels import as_label
from irtsae.drawing import style
from irtsae.drawing.estimates import require_estimates
from irtsae.errors import IrtsaeError, listing
from irtsae.inference.estimates.summaries import interval, tails
from irtsae.inference.fit import Fit
from irtsae.limits import MIN_CELL
from irtsae.models.integral.shapes import Shapes
from irtsae.models.items.curves import score_probabilities
from irtsae.report.tables import Only, Tables, require_fit

_MOST_LABELLED = 12  # areas; more names would cover each other among the points
_MOST_DRAWS = 1000  # of the shape
_POINTS = np.linspace(-4, 4, 161)


def spreads(
    fit: Fit | Tables,
    *,
    prob: float = 0.95,
    only: Only = None,
    min_cell: int = MIN_CELL,
    ax: Axes | None = None,
) -> Axes:
    """Each area's SD of scores, with its interval, against its mean. Up to 12 areas are named.

    Parameters
    ----------
    prob
        The probability of the equal-tailed intervals.
    only
        The areas to show; by default all.
    min_cell
        Rows that `Fit.areas` would mark ``suppressed`` are left out.
    """
    tables = Tables.of(fit, prob=prob, min_cell=min_cell)
    table = tables.charted(tables["spreads"].assign(mean=tables["areas"]["estimate"]), only)
    require_estimates(table)
    table = table.dropna(subset="estimate").sort_values("mean", ignore_index=True)
    ax, dots = style.axes(ax), style.dots(len(table))
    strength = float(np.clip(6 / len(table) ** 0.5, 0.12, 0.7))
    for sampled, rows in table.groupby(table["n"] > 0):
        colour = style.BLUE if sampled else style.VERMILION
        lines = ax.vlines(rows["mean"], rows["lower"], rows["upper"], color=colour, alpha=strength)
        lines.set(linewidth=dots["linewidths"], rasterized=dots["rasterized"])
        face, label = (colour, "Sampled") if sampled else ("white", "No sample")
        ax.scatter(rows["mean"], rows["estimate"], fc=face, ec=colour, label=label, **dots)
    if len(table) <= _MOST_LABELLED:
        # Names run along the intervals, from the top and the bottom in turn, to stay apart.
        for k, row in table.iterrows():
            end, side = (row["lower"], "bottom") if k % 2 else (row["upper"], "top")
            look = {"rotation": 90, "va": side, "fontsize": "small", **style.LITERAL}
            name = style.shorten(row["area"])
            ax.annotate(name, (row["mean"], end), (2, 0), textcoords="offset points", **look)
        ax.margins(x=0.08)
    ax.set_xlabel("The area's mean score")
    ax.set_ylabel(f"SD of scores, with {100 * tables.prob:g}% interval")
    style.grid(ax)
    if (table["n"] == 0).any():
        style.legend(ax)
    return ax


def shape(fit: Fit, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """The shape of ability that the areas share, with its band, against the normal.

    It is that of students who are alike in area, school and covariates, with mean 0 and SD 1.
    Areas that are large enough for a shape of their own add a thin line each.

    Parameters
    ----------
    prob
        The probability of the band at each point.
    """
    require_fit(fit)
    tails(prob)  # refuses a wrong one, also where there is no band
    ax = style.axes(ax)
    normal = np.exp(-(_POINTS**2) / 2) / np.sqrt(2 * np.pi)
    if fit.model.shape == "normal":
        ax.plot(_POINTS, normal, color=style.BLUE, label="Normal, as the model assumes")
    else:
        shared, means = shape_densities(fit, _POINTS)
        (lower, upper), label = interval(shared, prob).values(), f"{100 * prob:g}% band"
        ax.plot(_POINTS, means[0], color=style.BLUE, linewidth=2, label="Fitted", zorder=3)
        ax.fill_between(_POINTS, lower, upper, color=style.SKY, alpha=0.45, lw=0, label=label)
        if len(means) > 1:
            faint = {"alpha": min(4 / len(means) ** 0.5, 1), "rasterized": len(means) > 60}
            lines = ax.plot(_POINTS, means[1:].T, color=style.ORANGE, linewidth=0.7, **faint)
            lines[0].set_label("Large areas' own")
        ax.plot(_POINTS, normal, color="black", linestyle="--", linewidth=1.1, label="Normal")
    ax.set(xlim=_POINTS[[0, -1]], ylim=(0, None), ylabel="Density")
    ax.set_xlabel("Ability, in SDs from the mean of like students")
    style.grid(ax)
    style.legend(ax)
    return ax


def shape_densities(
    fit: Fit, points: np.ndarray, areas: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The standardised density of ability at `points`, from up to 1,000 draws.

    Returns the shared shape's at each draw, and the posterior means of all shapes: the shared one
    first, then, with `areas`, those of the large areas.
    """
    draws, layers = fit.draws, fit.model.specification.layers
    shared, total = [], np.zeros(len(points))
    for k in draws.spread(min(len(draws), _MOST_DRAWS)):
        rows = layers.area_shapes(draws[k]).rows[: None if areas else 1]
        densities = np.exp(Shapes(rows, np.arange(len(rows))).log_density(points[None]))
        densities /= np.sqrt(2 * np.pi)  # the constant that `log_density` leaves out
        shared.append(densities[0].copy())
        total = total + densities
    return np.array(shared), total / len(shared)


def item_curve(fit: Fit, item: str, *, ax: Axes | None = None) -> Axes:
    """An item's curve, at the posterior means, over the proportions observed along ability.

    Each point stands for about a tenth of the students who saw the item. For partial credit the
    proportion is that of the item's points.

    Parameters
    ----------
    item
        The item's name.
    """
    require_fit(fit)
    names = fit.model.data.item_names
    name = item if item in names else as_label(item)
    if name not in names:
        raise IrtsaeError(f"The fit has no item {item!r}. Its items are {listing(names)}.")
    ax = draw_curve(fit, name, item_proportions(fit), ax)
    ax.legend(loc="lower right", frameon=False, fontsize="small")
    return ax


def draw_curve(fit: Fit, item: str, proportions: pd.DataFrame, ax: Axes | None) -> Axes:
    """`item_curve` without its legend, from all the items' `proportions`."""
    items, (mean, sd) = fit.model.specification.items, fit.model.scale
    position, seen = items.names.index(item), proportions[proportions["item"] == item]
    low, high = proportions["score_point"].agg(["min", "max"])
    scores = np.linspace(low - (high - low) / 5, high + (high - low) / 5, 80)
    chances = score_probabilities(items, mean_state(fit).items, (scores - mean) / sd)[position]
    top = items.max_scores[position]
    ax, dots = style.axes(ax), style.dots(len(seen))
    ax.plot(scores, np.arange(len(chances)) @ chances / top, color=style.BLUE, label="Model")
    ax.scatter(seen["score_point"], seen["observed"], c=style.VERMILION, label="Observed", **dots)
    fixed = "" if items.estimated[position] else ", fixed"
    title = f"{style.shorten(item)} ({items.models[position]}{fixed})"
    ax.set_title(title, fontsize="medium", **style.LITERAL)
    ax.set(xlabel="Ability, in scores", ylim=(-0.03, 1.03))
    ax.set_ylabel("Proportion correct" if top == 1 else f"Share of {top} points")
    style.grid(ax)
    return ax
