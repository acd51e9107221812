"""Checks of single items and of pairs: does each behave as the measurement model says?

`item_fit` sets each item's responses against its curve along ability. `item_drift` asks whether
that curve is the same in all groups of students. `local_dependence` asks whether two items agree
more than ability explains. Whole sets of items are for `dimensions`.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, repeat

import numpy as np
import pandas as pd
from scipy import stats

from irtsae.checks.replicates import (
    Replicator,
    mean_draw,
    mean_state,
    score_counts,
    sum_over_given,
)
from irtsae.checks.result import (
    LEAST_DRAWS,
    Check,
    TooFewError,
    check_of_fit,
    flagged,
    verdict,
)
from irtsae.compare.subtests import of_subscale
from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label, sort_labels
from irtsae.data.files.names import find, require_columns
from irtsae.data.responses.dependence import (
    LEAST_STUDENTS,
    STRONG,
    Pair,
    Residuals,
    join_ties,
    residual_correlations,
    thinned,
)
from irtsae.errors import IrtsaeError, listing, number
from irtsae.inference.estimates import drift as estimates
from irtsae.inference.fit import Fit
from irtsae.inference.prediction.replicates import total_scores
from irtsae.models.integral.grid import Grid
from irtsae.models.items.curves import score_probabilities

_POINTS = 10  # along each item's curve
_MOST_SCORE_GROUPS, _PER_GROUP = 8, 50  # and a typical item's responses in each
_ABILITY_GROUPS = 4  # few, as a drawn ability blurs the groups' borders
_MOST_DRIFT_GROUPS = 300


@check_of_fit
def item_fit(
    fit: Fit,
    *,
    max_rmsd: float = 0.05,
    replicates: int | None = None,
    random_seed: int | None = None,
) -> Check:
    """Test each item's curve, fixed or estimated, against its responses.

    Students are grouped by total score, adjusted for their booklet. A chi-square of each item's
    scores in those groups is judged against the same statistic in replicated data. An item is
    flagged when its misfit is both beyond chance and large enough to matter. In an adaptive test,
    the groups and the replicates go by abilities drawn from the students' posteriors.

    Parameters
    ----------
    max_rmsd
        The largest misfit to let pass, however significant.
    replicates
        Replicated data sets: by default 100 to 400, fewer for larger data.

    Returns
    -------
    Check
        Its table has ``item, model, fixed, n, rmsd, mean_deviation, chi_square, expected,
        p_value, flagged``. ``rmsd`` is the root mean square gap between observed and expected
        proportions along ability, for the item's worst score. ``mean_deviation`` is positive for
        an item that is easier than its curve says.
    """
    replicator, items = Replicator(fit, replicates, random_seed), fit.model.specification.items
    count = _counts_by_ability if replicator.adaptive else _counts_by_total
    statistics = _chi_squares(np.array(count(replicator)))
    table = pd.DataFrame(
        {
            "item": items.names,
            "model": items.models,
            "fixed": ~items.estimated,
            "n": (fit.model.data.responses >= 0).sum(axis=0),
            **_effect_sizes(fit),
            "chi_square": statistics[0],
            "expected": statistics[1:].mean(axis=0),
            "p_value": _upper_tail(statistics[0], statistics[1:]),
        }
    )
    table["flagged"] = flagged(table, table["rmsd"] > max_rmsd)
    slight = flagged(table, ~table["flagged"]).sum()
    bad = table[table["flagged"]].sort_values("rmsd", ascending=False)
    return verdict(
        "Item fit",
        table,
        (bad.empty, f"None of the {len(table):,} items misfits both beyond chance and by much."),
        (
            len(bad),
            f"{len(bad)} of {len(table):,} items do not follow their curves, with RMSD up to "
            f"{bad['rmsd'].max():.2f}: {listing(bad['item'])}.",
        ),
        (slight, f"{slight} item(s) depart detectably but slightly (RMSD at most {max_rmsd:g})."),
        (
            bad["fixed"].any(),
            "Check the fixed values against their source: the scaling constant, and the signs of "
            "the steps (step k sits at b - dk). Or empty their cells to estimate them.",
        ),
        (
            not bad["fixed"].all(),
            "Check the scoring, try a more flexible item model, or leave the items out.",
        ),
    )


def _counts_by_total(replicator: Replicator) -> list[np.ndarray]:
    """Groups by items by scores: the weighted counts in the real data, then in each replicate.

    As in the S-X² of Orlando and Thissen (2000), students are grouped by an observed score. To make
    booklets comparable, it is their total less the sum of their items' means, over their points.
    """
    spec = replicator.spec
    real, weights = spec.data.responses, spec.design.student_weights
    overall = score_counts(spec, real, weights[None])[0]
    sizes = overall.sum(axis=1)
    par = sum_over_given(real, overall @ np.arange(overall.shape[1]) / np.maximum(sizes, 1e-12))
    possible = sum_over_given(real, spec.items.max_scores.astype(float))

    def standing(responses: np.ndarray) -> np.ndarray:
        return (total_scores(responses) - par) / np.maximum(possible, 1)

    n_groups = int(np.clip(np.median(sizes) // _PER_GROUP, 3, _MOST_SCORE_GROUPS))
    cuts = np.unique(np.quantile(standing(real)[possible > 0], np.arange(1, n_groups) / n_groups))
    counts = []
    for responses in chain([real], replicator.data_sets()):
        # The margin keeps students with equal totals together, whatever the rounding.
        members = np.searchsorted(cuts + 1e-9, standing(responses)) == np.c_[: len(cuts) + 1]
        counts.append(score_counts(spec, responses, members * weights))
    return counts


def _counts_by_ability(replicator: Replicator) -> list[np.ndarray]:
    """Likewise for an adaptive test, by drawn ability. The real counts are a mean over draws."""
    spec, real, replicated = replicator.spec, [], []
    for retest in replicator.retests():
        group = pd.qcut(spec.subscale_weights @ retest.abilities, _ABILITY_GROUPS, labels=False)
        weights = (group == np.c_[:_ABILITY_GROUPS]) * spec.design.student_weights
        real.append(score_counts(spec, spec.data.responses, weights))
        replicated.append(score_counts(spec, retest.replicated, weights))
    return [np.mean(real, axis=0), *replicated]


def _chi_squares(counts: np.ndarray) -> np.ndarray:
    """From data sets by groups by items by scores, to data sets by items: Σ (O − E)² / (V + 1).

    E is a group's size times the score's proportion there, and V the mean of (O − E)². Both pool
    the real data with the replicates, so that under the model the real statistic is one more of the
    same kind. The added 1 stops a single odd response in a sparse cell from deciding the test.
    """
    sizes = counts.sum(axis=3, keepdims=True)
    squares = (counts - sizes * counts.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1e-12)) ** 2
    return (squares / (squares.mean(axis=0) + 1)).sum(axis=(1, 3))


def _upper_tail(observed: np.ndarray, replicated: np.ndarray) -> np.ndarray:
    """A tail probability that reaches past the replicates.

    The fourth root of a chi-square is near normal (Hawkins and Wixley, 1986), so the real one is
    set against the t distribution that predicts one more replicate.
    """
    roots, n = replicated**0.25, len(replicated)
    spread = roots.std(axis=0, ddof=1) * np.sqrt(1 + 1 / n)
    distance = (observed**0.25 - roots.mean(axis=0)) / np.where(spread > 0, spread, np.nan)
    return stats.t.sf(distance, n - 1)


def _effect_sizes(fit: Fit) -> dict[str, np.ndarray]:
    """Each item's RMSD and mean deviation, as in PISA; NaN for an item that nobody was given.

    With O(θ) and E(θ) a score's observed and expected proportions, and f the density of those who
    had the item, RMSD² is ∫ (O − E)² f dθ. The mean deviation is ∫ (O − E) f dθ, in shares of the
    item's points.
    """
    _, observed, expected = _counts_along_ability(fit)
    n, gaps = observed.sum(axis=1, keepdims=True), observed - expected
    total = np.where(n.any(axis=(1, 2)), n.sum(axis=(1, 2)), np.nan)
    squares = (gaps**2 / np.maximum(n, 1e-12)).sum(axis=2).max(axis=1)
    points = gaps.sum(axis=2) @ np.arange(gaps.shape[1]) / fit.model.specification.items.max_scores
    return {"rmsd": np.sqrt(squares / total), "mean_deviation": points / total}


def item_proportions(fit: Fit) -> pd.DataFrame:
    """The proportions along ability: ``item, score_point, observed, expected, n``.

    Each student is spread over ability by their posterior, at the posterior means of the
    parameters. An item has up to ten points, with about equally many students in each.
    ``score_point`` is their mean ability in scores and ``n`` their effective number. For partial
    credit, the proportion is that of the item's points.
    """
    items, (mean, sd) = fit.model.specification.items, fit.model.scale
    nodes, observed, expected = _counts_along_ability(fit)
    n, credit = observed.sum(axis=1), np.arange(observed.shape[1])
    item, node = cells = np.nonzero(n > 0)
    quantile = (n.cumsum(axis=1) - n / 2)[cells] / n.sum(axis=1)[item]
    weighted = {
        "score_point": n[cells] * (mean + sd * nodes[node]),
        "observed": (credit @ observed)[cells] / items.max_scores[item],
        "expected": (credit @ expected)[cells] / items.max_scores[item],
        "n": n[cells],
    }
    point = np.minimum(_POINTS * quantile, _POINTS - 1).astype(int)
    sums = pd.DataFrame(weighted).groupby([item, point]).sum().droplevel(1)
    table = sums.div(sums["n"], axis=0).assign(n=sums["n"])
    return table.rename(index=dict(enumerate(items.names))).reset_index(names="item")


def _counts_along_ability(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes of θ, and observed and expected counts as items by scores by nodes.

    The observed ones are the E-step's expected counts (Bock and Aitkin, 1981) at the posterior
    means. With subscales, θ is that of the item's subscale, as its items alone show it.
    """
    spec, draw = fit.model.specification, mean_draw(fit)
    tests = [of_subscale(spec, k) for k in range(spec.items.n_subscales)]
    grids = [test.spec.likelihood.generous_grid(test.state(draw)) for test in tests]
    low, high, spacing = np.transpose([(each.low, each.high, each.spacing) for each in grids])
    grid = Grid.covering(low.min(), high.max(), spacing.min() / 2)
    observed = np.zeros((*spec.items.cell_of.shape, len(grid.nodes)))
    for test in tests:
        likelihood = test.spec.likelihood
        counts = likelihood.integrate(test.state(draw), grid, spec.design.student_weights).counts
        observed[test.items, : likelihood.items.cell_of.shape[1]] = counts[likelihood.items.cell_of]
    observed[np.arange(observed.shape[1]) > spec.items.max_scores[:, None]] = 0
    curves = score_probabilities(spec.items, mean_state(fit).items, grid.nodes)
    return grid.nodes, observed, curves * observed.sum(axis=1, keepdims=True)


@check_of_fit
def item_drift(fit: Fit, by: str | None = None, *, max_drift: float = 0.3) -> Check:
    """Find the items whose difficulty differs between groups of equally able students.

    In each group every item's difficulty is estimated anew, with its slope as fitted. The drift is
    that less the fit's, centred within the group. An item is flagged in a group when its drift is
    both beyond chance and large enough to matter.

    Parameters
    ----------
    by
        A column of the students or of the areas, such as the country or the sex. By default the
        data's ``time``.
    max_drift
        The largest drift to let pass, however significant, in units of θ. With two groups it
        also bounds the difference between them, which the message then gives.

    Returns
    -------
    Check
        Its table has ``group, item, n, drift, se, p_value, flagged`` where 50 students or more had
        the item. A positive drift makes it harder there. ``se`` takes students as independent.
    """
    require_columns(by=by)
    number("max_drift", max_drift, "a difference in difficulty, such as 0.3", -1e-300)
    spec = fit.model.specification
    if (by := by or spec.data.time) is None:
        raise IrtsaeError("This fit has one time. Name the students' groups, as in by='country'.")
    labels, group = _groups(spec.data, by)
    drift = estimates.item_drift(spec, fit.draws, group, len(labels))
    variance, df = drift.variance()
    if not df:
        raise TooFewError(
            f"No two items have {estimates.LEAST_RESPONSES} responses in each of two groups by "
            f"{by!r}, so drift cannot be told. Use larger groups."
        )
    cells = np.nonzero(~np.isnan(drift.shifts))
    table = pd.DataFrame(
        {
            "group": np.array(labels)[cells[0]],
            "item": np.array(spec.items.names)[cells[1]],
            "n": drift.counts[cells],
            "drift": drift.shifts[cells],
            "se": drift.errors[cells],
            "p_value": 2 * stats.norm.sf(np.abs(drift.shifts / drift.errors)[cells]),  # Wald's
        }
    )
    sizes = drift.shifts
    if len(labels) == 2:  # they share a free item's drift, so their difference counts too
        between = sizes - sizes[::-1]
        sizes = np.where(np.abs(between) > np.abs(sizes), between, sizes)
    table["flagged"] = flagged(table, np.abs(sizes[cells]) > max_drift)
    bad = table.assign(drift=sizes[cells])[table["flagged"]]
    bad = bad.sort_values("drift", key=np.abs, ascending=False).drop_duplicates("item")
    worst = (f"{row.item} ({row.drift:+.2f} in {row.group})" for row in bad.itertuples())
    return verdict(
        "Item drift",
        table,
        (bad.empty, "No item drifts both beyond chance and by much."),
        (
            len(bad),
            f"{len(bad)} of {table['item'].nunique():,} items drift by over {max_drift:g}: "
            f"{listing(worst)}.",
        ),
        (True, f"Beyond chance, drift by {by!r} has an SD of {np.sqrt(variance):.2f} in θ."),
        (by == spec.data.time, "The intervals of changes count it as linking error."),
        (
            len(bad),
            "Check their wording and scoring. To free one from linking the groups, give it a "
            "column of its own in each.",
        ),
    )


def _groups(data: Assessment, by: str) -> tuple[list[str], np.ndarray]:
    """The labels, and each student's position among them; -1 for an empty cell."""
    codes, values = pd.factorize(
        data.students.values(by)
        if find(by, data.students.header)
        else data.area_table([by]).values(by).iloc[data.area_index]
    )
    of_code = [as_label(value) for value in values.tolist()]
    if not 2 <= len(labels := sort_labels(of_code)) <= _MOST_DRIFT_GROUPS:
        raise IrtsaeError(
            f"Column {by!r} has {len(labels):,} value(s), and item_drift takes 2 to "
            f"{_MOST_DRIFT_GROUPS} groups. Name another column."
        )
    return labels, np.append(pd.Index(labels).get_indexer(of_code), -1)[codes]


@check_of_fit
def local_dependence(
    fit: Fit,
    *,
    max_excess: float = 0.2,
    replicates: int | None = None,
    random_seed: int | None = None,
) -> Check:
    """Test each pair of items for agreement beyond ability, as a shared passage or figure gives.

    The correlation of the two items' residuals, given the total score, is judged against that in
    replicated data. A pair is flagged when its excess is both beyond chance and large enough to
    matter. So is any correlation of 0.6 or more, which steep slopes can reproduce. In an
    adaptive test, the residuals are given abilities drawn from the students' posteriors.

    Parameters
    ----------
    max_excess
        The largest excess correlation to let pass, however significant.
    replicates
        Replicated data sets: 50 by default.

    Returns
    -------
    Check
        Its table has ``item, other_item, n, correlation, expected, excess, p_value, flagged`` for
        each pair that 50 students or more had, the largest excess first.
    """
    replicator = Replicator(fit, replicates or LEAST_DRAWS, random_seed)
    real, (expected, z_mean, z_square) = _q3_statistics(replicator)
    # Under the model z has an SD of about 1; less is the chance of few replicates or rare scores.
    spread = np.sqrt(np.maximum(z_square - z_mean**2, 1) * (1 + 1 / len(replicator.draws)))
    pairs = np.nonzero(np.triu(real.n >= LEAST_STUDENTS, 1))
    names = np.array(fit.model.data.item_names, dtype=object)
    table = pd.DataFrame(
        {
            "item": names[pairs[0]],
            "other_item": names[pairs[1]],
            "n": real.n[pairs].astype(int),
            "correlation": real.correlation[pairs],
            "expected": expected[pairs],
            "excess": (real.correlation - expected)[pairs],
            "p_value": stats.norm.sf(((real.z - z_mean) / spread)[pairs]),
        }
    )
    against_zero = table.assign(p_value=stats.norm.sf(real.z[pairs]))
    strong = flagged(against_zero, table["correlation"] >= STRONG)
    table["flagged"] = strong | flagged(table, table["excess"] > max_excess)
    return _of_pairs(fit, table.sort_values("excess", ascending=False, ignore_index=True))


def _q3_statistics(replicator: Replicator) -> tuple[Residuals, np.ndarray]:
    """The real data's residual correlations, which are Yen's (1984) Q3, and the replicates' means
    of the correlation, of its standard score z and of z². Each is items by items."""
    responses = thinned(replicator.spec.data.responses)
    pairs: Iterable[Sequence[Residuals]]
    if replicator.adaptive:
        residuals = (retest.residuals()[:2] for retest in replicator.retests())
        pairs = ([residual_correlations(responses, each) for each in both] for both in residuals)
    else:
        copies = (residual_correlations(thinned(each)) for each in replicator.data_sets())
        pairs = zip(repeat(residual_correlations(responses)), copies)
    terms = ([*real, copy.correlation, copy.z, copy.z**2] for real, copy in pairs)
    means = replicator.average(terms)
    return Residuals(*means[:3]), means[3:]


def _of_pairs(fit: Fit, table: pd.DataFrame) -> Check:
    """The verdict on local dependence. Flagged pairs that share an item are joined in sets."""
    bad = table[table["flagged"]]
    names, subscale_of = fit.model.data.item_names, fit.model.specification.items.subscale_of
    rows = bad[["item", "other_item", "correlation"]].itertuples(index=False)
    ties = [Pair(names.index(first), names.index(second), r) for first, second, r in rows]
    crosses = {
        "+".join(names[i] for i in tied.items): np.ptp(subscale_of[list(tied.items)]) > 0
        for tied in join_ties(ties, [], len(names))
    }
    within, across = ([name for name in crosses if crosses[name] == x] for x in (False, True))
    return verdict(
        "Local dependence",
        table,
        (
            table.empty,
            f"No two items were given to {LEAST_STUDENTS} students, so none could be tested.",
        ),
        (
            len(table) and bad.empty,
            f"None of the {len(table):,} pairs of items agrees much beyond ability and chance.",
        ),
        (
            len(bad),
            f"{len(bad)} of {len(table):,} pairs of items agree beyond ability, with residual "
            f"correlations up to {bad['correlation'].max():.2f}: {listing(crosses)}. The test then "
            "seems more reliable than it is, and the intervals of small areas are somewhat too "
            "short.",
        ),
        (
            within,
            f"Merge each set, as in --merge-items '{','.join(within[:3])}' (merge_items= in "
            "JointModel).",
        ),
        (
            across,
            f"Items of different subscales cannot be merged: for {listing(across)}, put each set "
            "in one subscale first, or keep one item of it.",
        ),
    )
