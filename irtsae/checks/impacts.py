"""Whether a failed check moves the estimates, and by how much."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from irtsae.checks import what_ifs
from irtsae.checks.predictive import AREAS, ITEMS, SCORES
from irtsae.checks.replicates import mean_state
from irtsae.checks.result import Check, TooFewError, require_fit
from irtsae.checks.sensitivity import prior_sensitivity
from irtsae.checks.shortcut import Move
from irtsae.compare.comparison import Comparison
from irtsae.compare.fay_herriot.eblup import Z_95
from irtsae.data.ids import area_names
from irtsae.data.neighbour_graph import NeighbourGraph
from irtsae.data.neighbours import Neighbours
from irtsae.errors import IrtsaeError, listing
from irtsae.inference.estimates.aggregates import Groups, area_weights
from irtsae.inference.estimates.areas import area_estimates
from irtsae.inference.estimates.publishing import score_places
from irtsae.inference.fit import Fit
from irtsae.models.structure import site_graph

# A shift of half a standard error alone takes 95% intervals down to 92%.
MOST_SHIFT, LEAST_COVERAGE = 0.5, 0.92
_OUTLYING = 2.58  # a residual that 1% of areas have


def impact(
    fit: Fit,
    check: Check,
    comparison: Comparison | None = None,
    *,
    neighbours: Neighbours | None = None,
) -> Check:
    """Estimate how far the areas' means would move if what a failed check found were mended.

    Nothing is sampled: the mended model is approximated at the level of the areas. The result
    passes unless the estimates would move by over half a standard error, as a root mean square, or
    the fit's 95% intervals would then hold under 92% of the true means.

    Parameters
    ----------
    check
        A failed check of this fit.
    comparison
        The result of `irtsae.compare_with_eblup` for this fit. It is computed where it is needed.
    neighbours
        Those that `spatial_autocorrelation` was given, if any.

    Returns
    -------
    Check
        Its table has the columns of `Fit.areas` up to ``estimate`` and ``se``; the ``shift`` in
        scores; the ``se_ratio``; the ``coverage`` of the fit's 95% interval under the mended model;
        and ``flagged`` for a shift of over one standard error.
    """
    require_fit(fit, "impact")
    if not isinstance(check, Check):
        raise IrtsaeError("impact takes a fit and a check of it, such as checks.item_fit(fit).")
    if check.passed:
        raise IrtsaeError(f"The check {check.name!r} passed, so there is nothing to mend.")
    graph = None if neighbours is None else site_graph(fit.model.data, neighbours)
    found = measure(fit, check, comparison, graph)
    passed = not (found.moves_means or found.moves_shares)
    return Check(f"Impact of {check.name.lower()}", passed, found.words(), found.table)


@dataclass(frozen=True, eq=False)
class Impact:
    """`what_if` says how the model is mended. `share_gap` is the most by which a share of students
    below some score is off, where that is known."""

    fit: Fit
    what_if: str
    table: pd.DataFrame
    share_gap: float = 0.0

    @property
    def typical(self) -> float:
        """The root mean square shift, in standard errors."""
        return float(np.sqrt(np.mean(_in_errors(self.table) ** 2)))

    @property
    def points(self) -> float:
        """The same in scores."""
        return float(np.sqrt(np.mean(self.table["shift"] ** 2)))

    @property
    def moves_means(self) -> bool:
        return self.typical > MOST_SHIFT or self.table["coverage"].mean() < LEAST_COVERAGE

    @property
    def moves_shares(self) -> bool:
        """A share near a half has about the error of the mean, times the normal density there."""
        sd = self.fit.model.scale[1] * math.sqrt(mean_state(self.fit).variance)
        error = self.table["se"].median() / sd / math.sqrt(2 * math.pi)
        return bool(self.share_gap > MOST_SHIFT * error)

    def words(self, names: Mapping[str, str] | None = None) -> str:
        """`names` are the areas', by label."""
        table, places = self.table, score_places(self.fit.model.scale[1])
        labels = area_names(table.assign(area=table["area"].replace(names or {})))
        shift, worst = table["shift"], table["shift"].abs().idxmax()
        if len(table) == 1:
            size = f"the mean would move by {shift[worst]:+z,.{places}f} points"
        else:
            size = f"the estimates would move by about {self.points:,.{places}f} points"
        words = f"{self.what_if}, {size}, or {self.typical:.2f} of a standard error."
        if len(table) > 1:
            words += f" The largest move is {shift[worst]:+z,.{places}f}, in {labels[worst]!r}."
        if abs(growth := table["se_ratio"].median() - 1) >= 0.02:
            way = "larger" if growth > 0 else "smaller"
            words += f" The standard errors would be {abs(growth):.0%} {way}."
        if len(far := _in_errors(table)[table["flagged"]].abs().nlargest(len(table))):
            words += f" Moving by over a standard error: {listing(labels[far.index], 5)}."
        words += (
            f" The 95% intervals given here would hold {table['coverage'].mean():.0%} of the true "
            "means."
        )
        if (times := self.fit.model.data.times) is not None:
            change = np.diff(_of_the_whole(self.fit, shift.to_numpy())[[0, -1]])[0]
            words += (
                f" The overall change from {times.labels[0]} to {times.labels[-1]} would move by "
                f"{change:+z,.{places}f}."
            )
        if self.share_gap:
            words += (
                f" Shares at a level may be off by up to {100 * self.share_gap:.1f} percentage "
                f"points, which is {'' if self.moves_shares else 'not '}much beside their errors."
            )
        return words


def measure(
    fit: Fit, check: Check, comparison: Comparison | None, graph: NeighbourGraph | None
) -> Impact:
    """`impact`, with the figures behind its verdict."""
    spec, share_gap = fit.model.specification, 0.0
    with threadpool_limits(1):
        mends = dict(_mends(fit, check, comparison, graph))
    if check.name == "Posterior predictive" and len(_flagged(check, SCORES)):
        move, share_gap = what_ifs.observed_shape(fit, check.table.query("statistic == @SCORES"))
        mends["with the shape of ability that the total scores show"] = move
    shift = np.sum([move.shift for move in mends.values()], axis=0)
    ratio = np.prod([move.se_ratio for move in mends.values()], axis=0)
    if spec.items.free_location:  # the weighted sample stays at the origin
        shift -= np.average(shift[spec.data.area_index], weights=spec.data.weights)
    table = area_estimates(spec, fit.draws)
    table = table.loc[:, :"estimate"].assign(se=table["se"], shift=shift, se_ratio=ratio)
    z = _in_errors(table)
    table["coverage"] = ndtr((Z_95 - z) / ratio) - ndtr((-Z_95 - z) / ratio)
    table["flagged"], what_if = z.abs() > 1, ", and ".join(mends)
    return Impact(fit, what_if[0].upper() + what_if[1:], table, share_gap)


def _mends(
    fit: Fit, check: Check, comparison: Comparison | None, graph: NeighbourGraph | None
) -> Iterator[tuple[str, Move]]:
    """Each in words, with its move."""
    table, spec = check.table, fit.model.specification
    if items := items_at_fault(fit, check):
        words = f"without the item{'s' * (len(items) > 1)} {listing(items, 5)}"
        yield words, what_ifs.dropping(fit, items)
    match check.name:
        case "Item fit" | "Item drift" | "Local dependence":
            pass
        case "Posterior predictive":
            if areas := list(_flagged(check, AREAS)["label"]):
                yield _less_shrunk(fit, comparison, areas)
        case "Prior predictive":
            if not items:
                yield from _mends(fit, prior_sensitivity(fit), comparison, graph)
        case "Prior sensitivity":
            yield "if the priors counted double", what_ifs.doubled_priors(table)
        case "Area layer":
            areas = list(table["area"][table["residual"].abs() > _OUTLYING])
            yield _less_shrunk(fit, comparison, areas)
        case "Context":
            yield "with the context", what_ifs.with_the_context(fit, comparison)
        case "Spatial autocorrelation":
            if (graph := graph or spec.design.structure.neighbours) is None:
                raise IrtsaeError("Give impact the neighbours that the check was given.")
            move = what_ifs.with_neighbours(fit, comparison, graph)
            yield "with all that an area's neighbours tell of it", move
        case "Dimensionality":
            sets = dict.fromkeys([*table["items"], *table["other_items"]])
            own = [[n for n in spec.items.names if f", {n}, " in f", {text}, "] for text in sets]
            words = "with each set of items measured apart, and the sets averaged"
            yield words, what_ifs.averaging(fit, own)
        case _:
            raise IrtsaeError(f"impact knows the checks of run_all, and {check.name!r} is none.")


def items_at_fault(fit: Fit, check: Check) -> list[str]:
    """Those without which the check's fault would be gone."""
    items, found = fit.model.specification.items, []
    if check.name in ("Item fit", "Item drift"):
        found = list(_flagged(check)["item"].unique())
    elif check.name == "Local dependence":
        found = _to_part(_flagged(check))
    elif check.name in ("Posterior predictive", "Prior predictive"):
        labels = set(_flagged(check, ITEMS)["label"])
        labels |= {label.rpartition(" = ")[0] for label in labels}  # from "item = score"
        # Before any data, an estimated item's fault is its prior's.
        blamed = ~items.estimated | (check.name == "Posterior predictive")
        found = [name for name in np.array(items.names)[blamed].tolist() if name in labels]
    if strays := [name for name in found if name not in items.names]:
        raise IrtsaeError(f"The check is of another fit: this one lacks {listing(strays)}.")
    return found


def _flagged(check: Check, statistic: str | None = None) -> pd.DataFrame:
    rows = check.table[check.table["flagged"]]
    return rows if statistic is None else rows[rows["statistic"] == statistic]


def _to_part(pairs: pd.DataFrame) -> list[str]:
    """Few items whose loss leaves no pair whole: each time, the one that is in the most."""
    pairs, dropped = pairs[["other_item", "item"]], []
    while len(pairs):
        dropped.append(pairs.stack().value_counts().idxmax())
        pairs = pairs[(pairs != dropped[-1]).all(axis=1)]
    return dropped


def _less_shrunk(fit: Fit, comparison: Comparison | None, areas: list[str]) -> tuple[str, Move]:
    if fit.model.area_effects == "normal":
        words = "with heavy tails, which shrink unusual areas less"
        return words, what_ifs.heavy_tails(fit, comparison)
    if not areas:
        raise TooFewError("No area stands out, so there is none whose estimate could be mended.")
    return "if the unusual areas were not shrunk at all", what_ifs.unshrunk(fit, areas)


def _in_errors(table: pd.DataFrame) -> pd.Series:
    """The one area of a fit with free items is the origin: it has no error, and does not move."""
    return (table["shift"] / table["se"]).where(table["shift"].abs() > 1e-9, 0.0)


def _of_the_whole(fit: Fit, values: np.ndarray) -> np.ndarray:
    """The areas' weighted mean at each time."""
    return Groups.of(fit.model.data, None).means(values[None], area_weights(fit.model.data))[0]
