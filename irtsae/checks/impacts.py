"""Whether a failed check moves the estimates, and by how much.

`measure` chooses what would mend the failure, and takes the areas' moves from `mended`. `Impact`
sets those beside the errors of what is published, and puts the result in words.
"""

from collections.abc import Iterator, Mapping
from itertools import compress

import numpy as np
import pandas as pd
from scipy.special import ndtr

from irtsae.checks import mended
from irtsae.checks.areas import neighbour_graph
from irtsae.checks.predictive import AREAS, ITEMS, SCORES
from irtsae.checks.replicates import mean_state
from irtsae.checks.result import (
    Check,
    TooFewError,
    check_of_fit,
)
from irtsae.checks.sensitivity import prior_sensitivity
from irtsae.compare.area_route import applicable
from irtsae.compare.comparison import Comparison
from irtsae.compare.fay_herriot.eblup import Z_95
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.data.geography.neighbours import Neighbours
from irtsae.data.ids import area_names, named
from irtsae.errors import IrtsaeError, listing
from irtsae.inference.estimates.population.cells import area_weights
from irtsae.inference.estimates.publishing import score_places
from irtsae.inference.fit import Fit

_OUTLYING = 2.58  # a residual that 1% of areas have
# A shift of half a standard error alone takes 95% intervals down to 92%.
_MOST_SHIFT, _LEAST_COVERAGE = 0.5, 0.92


@check_of_fit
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
    the fit's 95% intervals would then hold under 92% of the true means. The overall mean, the
    overall change and shares at a level are held to half their own errors.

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
        scores; the ``se_ratio``; the shift in standard ``errors``; the ``coverage`` of the fit's
        95% interval under the mended model; and ``flagged`` for a shift of over one standard error.
    """
    size = measure(fit, check, comparison, neighbours)
    passed = not (size.moves_means or size.moves_the_whole or size.moves_shares)
    return Check(f"Impact of {check.name.lower()}", passed, size.words(), size.table)


@check_of_fit
def measure(
    fit: Fit,
    check: Check,
    comparison: Comparison | None,
    neighbours: Neighbours | NeighbourGraph | None,
) -> "Impact":
    """`impact`, with the figures behind its verdict. Several mends add their shifts."""
    if not isinstance(check, Check):
        raise IrtsaeError("impact takes a fit and a check of it, such as checks.item_fit(fit).")
    if check.passed:
        raise IrtsaeError(f"The check {check.name!r} passed, so there is nothing to mend.")
    spec, share_gap = fit.model.specification, 0.0
    mends = dict(_mends(fit, check, comparison, neighbours))
    if check.name == "Posterior predictive" and len(_flagged(check, SCORES)):
        move, share_gap = mended.observed_shape(fit, check.table.query("statistic == @SCORES"))
        mends["with the shape of ability that the total scores show"] = move
    shift = np.sum([move.shift for move in mends.values()], axis=0)
    ratio = np.prod([move.se_ratio for move in mends.values()], axis=0)
    if spec.items.free_location:  # the weighted sample stays at the origin
        shift -= np.average(shift[spec.data.area_index], weights=spec.data.weights)
    if not np.isfinite([shift, ratio]).all():
        raise TooFewError("The approximation fails here. Mend the model, and fit again.")
    return Impact(fit, ", and ".join(mends), mended.Move(shift, ratio), share_gap)


def _mends(
    fit: Fit,
    check: Check,
    comparison: Comparison | None,
    neighbours: Neighbours | NeighbourGraph | None,
) -> Iterator[tuple[str, mended.Move]]:
    """Each in words, with its move."""
    table, spec = check.table, fit.model.specification
    if items := items_at_fault(fit, check):
        words = f"without the item{'s' * (len(items) > 1)} {listing(items, 5)}"
        yield words, mended.dropping_items(fit, items)
    match check.name:
        case "Posterior predictive" if len(_flagged(check, AREAS)):
            yield _less_shrunk(fit, comparison, list(_flagged(check, AREAS)["label"]))
        case "Prior predictive" if not items:
            yield from _mends(fit, prior_sensitivity(fit), comparison, neighbours)
        case (
            "Item fit"
            | "Item drift"
            | "Local dependence"
            | "Posterior predictive"
            | "Prior predictive"
        ):
            pass  # going without the items is all
        case "Prior sensitivity":
            existing = list(compress(spec.data.area_labels, spec.data.exists))
            if list(table["area"].unique()) != existing:
                raise IrtsaeError("The check is of another fit: its areas are not this one's.")
            yield "if the priors counted double", mended.doubled_priors(fit, table)
        case "Area layer":
            areas = list(table["area"][table["residual"].abs() > _OUTLYING])
            yield _less_shrunk(fit, comparison, areas)
        case "Context":
            yield "with the context", mended.adding_context(fit, comparison)
        case "Spatial autocorrelation":
            move = mended.adding_neighbours(fit, comparison, neighbour_graph(fit, neighbours))
            yield "with all that an area's neighbours tell of it", move
        case "Dimensionality":
            texts = dict.fromkeys([*table["items"], *table["other_items"]])
            sets = [[n for n in spec.items.names if f", {n}, " in f", {text}, "] for text in texts]
            move = mended.averaging_sets(fit, sets)
            yield "with each set of items measured apart, and the sets averaged", move
        case _:
            raise IrtsaeError(f"impact knows the checks of run_all, and {check.name!r} is none.")


def items_at_fault(fit: Fit, check: Check) -> list[str]:
    """Those without which the check's fault would be gone."""
    items, faulty = fit.model.specification.items, []
    if check.name in ("Item fit", "Item drift"):
        faulty = list(_flagged(check)["item"].unique())
    elif check.name == "Local dependence":
        # Few items whose loss leaves no pair whole: each time, the one that is in the most.
        pairs = _flagged(check)[["other_item", "item"]]
        while len(pairs):
            faulty.append(pairs.stack().value_counts().idxmax())
            pairs = pairs[(pairs != faulty[-1]).all(axis=1)]
    elif check.name in ("Posterior predictive", "Prior predictive"):
        labels = set(_flagged(check, ITEMS)["label"])
        labels |= {label.rpartition(" = ")[0] for label in labels}  # from "item = score"
        # Before any data, an estimated item's fault is its prior's.
        blamed = ~items.estimated | (check.name == "Posterior predictive")
        faulty = [name for name in compress(items.names, blamed) if name in labels]
    if strays := [name for name in faulty if name not in items.names]:
        raise IrtsaeError(f"The check is of another fit: this one lacks {listing(strays)}.")
    return faulty


def _flagged(check: Check, statistic: str | None = None) -> pd.DataFrame:
    rows = check.table[check.table["flagged"]]
    return rows if statistic is None else rows[rows["statistic"] == statistic]


def _less_shrunk(
    fit: Fit, comparison: Comparison | None, areas: list[str]
) -> tuple[str, mended.Move]:
    if fit.model.area_effects == "normal":
        move = mended.heavy_tails(fit, comparison)
        return "with heavy tails, which shrink unusual areas less", move
    if not areas:
        raise TooFewError("No area stands out, so there is none whose estimate could be mended.")
    return "if the unusual areas were not shrunk at all", mended.no_shrinkage(fit, areas)


class Impact:
    """A move of the areas' estimates, beside their errors. `mend` says in words what causes it.

    If an area's mean is really normal, z standard errors away and with r times the error, the fit's
    95% interval holds it with the probability Φ((1.96 − z) / r) − Φ((−1.96 − z) / r).

    Attributes
    ----------
    table
        That of `impact`.
    share_gap
        About the most by which a share of students below some score is off, or 0 if unknown.
    moves_means, moves_the_whole, moves_shares
        Whether the move matters for the areas' means, for the overall mean or change, and for
        shares at a level.
    points
        The typical shift of a sampled area, and the largest of any.
    """

    def __init__(self, fit: Fit, mend: str, move: mended.Move, share_gap: float) -> None:
        self._fit, self._mend, self.share_gap = fit, mend, share_gap
        spec = fit.model.specification
        self._is_the_origin = spec.items.free_location and spec.data.n_areas == 1
        areas = fit.estimator.estimate("mean", "area").table
        shift, ratio = (part[spec.data.exists] for part in move)
        z, ratio = (0.0, 1.0) if self._is_the_origin else (shift / areas["se"], ratio)
        self.table = areas.loc[:, :"estimate"].assign(
            se=areas["se"],
            shift=shift,
            se_ratio=ratio,
            errors=z,
            coverage=ndtr((Z_95 - z) / ratio) - ndtr((-Z_95 - z) / ratio),
            flagged=np.abs(z) > 1,
        )
        # A row for the sampled areas, then one for any others, which would dilute a fault.
        self._kinds = self.table.groupby(self.table["n"] == 0).agg(
            shift=("shift", _rms),
            errors=("errors", _rms),
            coverage=("coverage", "mean"),
            se=("se", "median"),
            se_ratio=("se_ratio", "median"),
        )
        self._overall = _overall_moves(fit, move.shift)
        self.points = float(self._kinds["shift"].iloc[0]), float(np.abs(shift).max())
        self.moves_means = bool(
            self._kinds["errors"].max() > _MOST_SHIFT
            or self._kinds["coverage"].min() < _LEAST_COVERAGE
        )
        self.moves_the_whole = any(abs(x) > _MOST_SHIFT * se for _, x, se in self._overall)
        self.moves_shares = bool(share_gap and share_gap > _MOST_SHIFT * self._error_of_a_share())

    def _error_of_a_share(self) -> float:
        """A share near a half has about the error of the mean, times the normal density there."""
        if self._is_the_origin:
            return 0.5 / np.sqrt(self._fit.model.data.n_students)
        sd = self._fit.model.scale[1] * np.sqrt(mean_state(self._fit).variance)
        return self._kinds["se"].iloc[0] / sd / np.sqrt(2 * np.pi)

    def words(self, names: Mapping[str, str] | None = None) -> str:
        """`names` are the areas', by label."""
        places = score_places(self._fit.model.scale[1])
        sentences = [f"{self._mend[0].upper()}{self._mend[1:]},"]
        sentences += self._of_areas(area_names(named(self.table, names or {})), places)
        sentences += [
            f"The {name} would move by {shift:+z,.{places}f}, or {abs(shift) / se:.2f} of its "
            "standard error."
            for name, shift, se in self._overall
        ]
        if self.share_gap:
            sentences.append(
                f"Shares at a level may be off by about {100 * self.share_gap:.0f} percentage "
                f"points, which is {'much' if self.moves_shares else 'little'} beside one area's "
                "error."
            )
        return " ".join(sentences)

    def _of_areas(self, labels: pd.Series, places: int) -> list[str]:
        if self._is_the_origin:
            return ["the mean would stay, as it is the scale's origin."]
        table, (sampled, *unsampled) = self.table, self._kinds.itertuples()
        others = "".join(f", and the others' by {kind.errors:.2f}" for kind in unsampled)
        worst = table["shift"].abs().idxmax()
        where = f", in {labels[worst]!r}" if len(table) > 1 else ""
        far = table["errors"][table["flagged"]].abs().sort_values(ascending=False)
        growth = sampled.se_ratio - 1
        return applicable(
            (
                True,
                f"""{"sampled areas'" if unsampled else "the"} estimates would typically move by """
                f"{sampled.shift:,.{places}f} points, or {sampled.errors:.2f} of a standard error"
                f"{others}. The largest move is {table['shift'][worst]:+z,.{places}f}{where}.",
            ),
            (len(far), f"Moving by over a standard error: {listing(labels[far.index], 5)}."),
            (
                abs(growth) >= 0.02,
                f"The standard errors would be {abs(growth):.0%} "
                f"{'larger' if growth > 0 else 'smaller'}.",
            ),
            (
                True,
                "Judged by that model, the fit's 95% intervals hold "
                f"{self._kinds['coverage'].min():.0%} of true means.",
            ),
        )


def _overall_moves(fit: Fit, shift: np.ndarray) -> list[tuple[str, float, float]]:
    """The name, the shift and the standard error of each figure for all areas together."""
    spec, grid, moves = fit.model.specification, fit.model.data.area_times, []
    shifts = np.average(grid.unstack(shift), axis=0, weights=grid.unstack(area_weights(spec.data)))
    means = fit.estimator.estimate("mean", []).values  # draws by times
    if spec.data.n_sites > 1 and not spec.items.free_location:
        moves.append(("overall mean", shifts[-1], means[:, -1].std()))
    if (times := spec.data.times) is not None:
        se = np.sqrt((means[:, -1] - means[:, 0]).var() + fit.estimator.linking.variances[0, -1])
        name = f"overall change from {times.labels[0]} to {times.labels[-1]}"
        moves.append((name, shifts[-1] - shifts[0], se))
    return moves


def _rms(values: pd.Series) -> float:
    return float(np.sqrt(np.mean(values**2)))
