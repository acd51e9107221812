"""Whether the items form one scale or, in a model of subscales, correlate as it assumes.

Two items' covariance is about proportional to the correlation of the abilities behind them. So let
R_AB be the regression of observed on expected covariances, over the pairs of an item of set A and
one of set B. Then the *agreement* R_AB / √(R_AA R_BB) is the sets' correlation over that which the
model has. The expected covariances, and the agreement's sampling error, come from replicates.

Where no sets are given, the two that agree least are searched for. The search is cross-validated:
each fold of students is judged under sets that were chosen from the other folds.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from irtsae.checks.replicates import Replicator, Retest
from irtsae.checks.result import LEAST_DRAWS, Check, TooFewError, check_of_fit, flagged, verdict
from irtsae.data.files.labels import as_label, sort_labels
from irtsae.data.responses.dependence import thinned
from irtsae.errors import IrtsaeError, listing
from irtsae.inference.fit import Fit
from irtsae.models.types import Draw

_ONE_SCALE, _OF_SUBSCALES = 0.1, 0.05  # the gaps in correlation that are let pass
_FOLDS, _LEAST_ITEMS = 5, 3  # of students; and in a set that is searched for
_STARTS, _MOST_SWEEPS = 3, 10
_LARGEST_EXCESS = 0.08  # in correlation; more is a tie between two items, not a second ability


@check_of_fit
def dimensionality(
    fit: Fit,
    sets: Mapping[str, object] | pd.Series | None = None,
    *,
    max_gap: float | None = None,
    replicates: int | None = None,
    random_seed: int | None = None,
) -> Check:
    """Test whether sets of items correlate as the model says: perfectly, if it has one ability.

    The correlation between two sets' abilities is estimated from their items' covariances, and
    judged against the same estimate in replicated data. A pair of sets is flagged when its gap is
    both beyond chance and large enough to matter.

    Parameters
    ----------
    sets
        Each item's set by its name, such as ``items.set_index("item")["domain"]``. By default they
        are the model's subscales. Without any, the two sets that agree least are searched for, and
        each student is judged under sets found from other students. Given sets have more power.
    max_gap
        The largest gap in correlation to let pass, however significant: by default 0.1, and 0.05
        between the model's own subscales.
    replicates
        Replicated data sets: 50 by default.

    Returns
    -------
    Check
        Its table has ``set, other_set, correlation, expected, se, p_value, flagged``, and the
        sets' ``items`` and ``other_items``.
    """
    items = fit.model.specification.items
    several = items.n_subscales > 1
    labels, known = _sets(fit, sets)
    real, copies = _cross_products(Replicator(fit, replicates or LEAST_DRAWS, random_seed))
    total = sum(copy().total.covariance for copy in copies)
    first, second = pairs = np.triu_indices(len(labels), 1)

    def measure(sums: Sums, replicated: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each item's set, and the agreement of each pair of sets."""
        # No replicate is judged against itself, as the real data are not.
        expected = (total - replicated * sums.total.covariance) / (len(copies) - replicated)
        if several:
            expected = _as_one_ability(expected, sums.total.weights, items.subscale_of)
        overall, by_fold = _best_halves(sums, expected) if known is None else (known, known)
        return overall, _agreement(sums, expected, by_fold, len(labels))[pairs]

    set_of, observed = measure(real, False)
    again = pd.DataFrame(np.array([measure(copy(), True)[1] for copy in copies])).where(np.isfinite)
    gaps = (observed - again.mean()).astype(float)
    t = gaps / again.std() / np.sqrt(1 + 1 / len(copies))
    tail = stats.t(len(copies) - 1)
    expected = (
        fit.correlations().query("among == 'students'")["estimate"].values if several else 1.0
    )
    table = pd.DataFrame(
        {
            "set": np.array(labels)[first],
            "other_set": np.array(labels)[second],
            "correlation": np.clip(expected + gaps, -1, 1),
            "expected": expected,
            "se": again.std(),
            "p_value": 2 * tail.sf(np.abs(t)) if several else tail.cdf(t),
        }
    )
    limit = (_OF_SUBSCALES if several else _ONE_SCALE) if max_gap is None else max_gap
    table["flagged"] = flagged(table, (table["correlation"] - expected).abs() > limit)
    members = np.array([", ".join(np.array(items.names)[set_of == k]) for k in range(len(labels))])
    table = table.assign(items=members[first], other_items=members[second])
    return _of_sets(table, several, searched=known is None)


def can_be_split(fit: Fit) -> bool:
    """Whether the check has sets to judge without being given any."""
    items = fit.model.specification.items
    return items.n_subscales > 1 or len(items.names) >= 2 * _LEAST_ITEMS


def _sets(fit: Fit, sets: object) -> tuple[list[str], np.ndarray | None]:
    """Their labels, and each item's position among them unless that is to be searched for."""
    items = fit.model.specification.items
    if items.n_subscales > 1:
        if sets is not None:
            raise IrtsaeError(
                "This fit is judged by its own subscales, so leave `sets` out. To try other sets, "
                "give them with a fit of one ability."
            )
        return list(fit.model.subscales), items.subscale_of
    if sets is None:
        if not can_be_split(fit):
            raise TooFewError(
                f"The search for two scales needs {2 * _LEAST_ITEMS} items, and the test has "
                f"{len(items.names)}. Give each item's set with sets=."
            )
        return ["first set", "second set"], None
    if not isinstance(sets, Mapping | pd.Series):
        raise IrtsaeError(
            f"sets is {sets!r}. Give each item's set by its name, as in "
            "items.set_index('item')['domain']."
        )
    given = {as_label(k): as_label(label) for k, label in sets.items() if pd.notna(label)}
    # A merged item takes the set that its parts share. Merges come in the order of their making.
    for name, merged in (fit.model.data.merges or {}).items():
        if len(of_parts := {given.get(part, "") for part in merged["parts"]}) == 1:
            given.setdefault(name, of_parts.pop())
    if lacking := [name for name in items.names if not given.get(name)]:
        raise IrtsaeError(f"sets gives no set for {listing(lacking)}. Give every item one.")
    of_items = pd.Series([given[name] for name in items.names])
    counts = of_items.value_counts()[sort_labels(of_items)]
    if len(counts) < 2 or counts.min() < 2:
        raise IrtsaeError(
            f"sets has {listing(f'{label} ({n})' for label, n in counts.items())}. Give two or "
            "more, of two or more items each."
        )
    return list(counts.index), counts.index.get_indexer(of_items)


def _of_sets(table: pd.DataFrame, several: bool, searched: bool) -> Check:
    """The verdict, which names the pair of sets with the largest gap: a flagged one, if any."""
    if (judged := table.dropna(subset="p_value")).empty:
        raise TooFewError(
            "Too few students had items of two sets for their correlation to be judged."
        )
    gaps = judged.assign(gap=(judged["correlation"] - judged["expected"]).abs())
    worst = gaps.sort_values(["flagged", "gap"], ascending=False).iloc[0]
    failed, names = worst["flagged"], f"{worst['set']!r} and {worst['other_set']!r}"
    least = f"{names}, which agree least,"
    if searched:
        one, other = (listing(worst[column].split(", "), 5) for column in ("items", "other_items"))
        names, least = f"the sets ({one}) and ({other})", "the two sets that agree least"
    result = f"correlate {worst['correlation']:.2f} (se {worst['se']:.2f})"
    gap = f"{names} {result}, where the model has {worst['expected']:.2f}"
    remedy = (
        "They must be positive: look for reversed scoring, or fit the subscales apart."
        if judged["correlation"].min() <= 0 or len(table) == 1
        else "Join the subscales that are closest, or fit fewer at a time."
    )
    return verdict(
        "Dimensionality",
        table,
        (
            several and not failed,
            f"The subscales correlate much as the model says. The largest gap: {gap}.",
        ),
        (
            several and failed,
            f"One general ability does not explain how the subscales correlate: {gap}. The "
            f"plausible values will have the model's correlations. {remedy}",
        ),
        (
            not several and not failed,
            f"The items are not shown to form more than one scale: {least} {result}.",
        ),
        (
            not several and failed,
            f"The items do not form one scale: {names} {result}. "
            "One ability then blends them, by how many items each has, and hides where an area is "
            "stronger. Give each item's subscale in the item table, with subscales= (--subscales).",
        ),
    )


class Sums(NamedTuple):
    """Items by items, over the students who had both: their number, the sum of the first item's
    scores, and that of the products. A first axis may run over folds of students."""

    n: np.ndarray
    scores: np.ndarray
    products: np.ndarray

    @property
    def total(self) -> "Sums":
        return Sums(*(part.sum(axis=0) for part in self))

    @property
    def covariance(self) -> np.ndarray:
        """0 where fewer than two students had both."""
        centred = self.products - self.scores * self.scores.mT / np.maximum(self.n, 1)
        return centred / np.maximum(self.n - 1, 1)

    @property
    def weights(self) -> np.ndarray:
        """Each covariance's degrees of freedom; 0 for an item with itself."""
        return np.maximum(self.n - 1, 0) * (1 - np.eye(self.n.shape[-1], dtype=np.float32))


def _cross_products(replicator: Replicator) -> tuple[Sums, Sequence[Callable[[], Sums]]]:
    """The real data's sums, and what gives each replicate's: all of those might not fit in memory.

    An adaptive test of subscales is completed, and set against replicates of all its items. With
    one ability, completing would hide a second. Two items' covariance is then taken as the product
    of their loadings at each student's θ plus that of their residuals, which no routing distorts.
    """
    spec, draws = replicator.spec, replicator.draws
    given = thinned(spec.data.responses) >= 0
    fold = np.random.default_rng(0).permutation(len(given)) % _FOLDS

    def of_scores(responses: np.ndarray) -> Sums:
        by_fold = []
        for part in (responses[fold == k] for k in range(_FOLDS)):
            seen, scores = (part >= 0).astype(np.float32), part.clip(0).astype(np.float32)
            by_fold.append((seen.T @ seen, scores.T @ seen, scores.T @ scores))
        return Sums(*np.swapaxes(by_fold, 0, 1))

    def of_residuals(draw: Draw, seed: int, replicated: bool) -> Sums:
        retest = Retest(spec, draw, np.random.default_rng(seed))
        observed, again, slopes = retest.residuals()
        loadings = slopes * float(retest.abilities.std())
        n, common, residual = (
            np.array([values[fold == k].T @ values[fold == k] for k in range(_FOLDS)])
            for values in (given.astype(np.float32), loadings, again if replicated else observed)
        )
        return Sums(n, np.zeros_like(n), common + residual)

    if replicator.adaptive and spec.items.n_subscales == 1:
        retests = list(zip(draws, replicator.rng.integers(2**63, size=len(draws)), strict=True))
        real = replicator.average(of_residuals(*retest, False) for retest in retests)
        return Sums(*real), [partial(of_residuals, *retest, True) for retest in retests]
    copies = [partial(of_scores, thinned(responses)) for responses in replicator.data_sets()]
    if replicator.adaptive:
        completed = (of_scores(thinned(each.completed)) for each in replicator.retests())
        return Sums(*replicator.average(completed)), copies
    return of_scores(thinned(spec.data.responses)), copies


def _agreement(sums: Sums, expected: np.ndarray, sets: np.ndarray, count: int) -> np.ndarray:
    """Sets by sets: R_AB / √(R_AA R_BB). `sets` is each item's, for all folds or for each.

    R = Σ w e c / Σ w e², for observed and expected covariances c and e. The weight w is about c's
    precision: its degrees of freedom over the two items' variances.
    """
    members = np.eye(count, dtype=np.float32)[np.broadcast_to(sets, sums.n.shape[:2])]
    variances = np.maximum(expected.diagonal(), 1e-3)
    weighted = sums.weights * expected / np.outer(variances, variances)
    numerator, denominator = (
        (members.mT @ (weighted * c) @ members).sum(axis=0) for c in (sums.covariance, expected)
    )
    with np.errstate(all="ignore"):  # sets that nobody had together have no agreement
        slopes = numerator / denominator
        return slopes / np.sqrt(np.outer(slopes.diagonal(), slopes.diagonal()))


def _as_one_ability(expected: np.ndarray, weights: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Roughly the covariances if the sets correlated perfectly, from those `expected` within each.

    They are products of centroid loadings: an item's mean covariance with the others of its set,
    over the root of the set's mean covariance. The model's covariances between sets would be mere
    noise where it has them uncorrelated.
    """
    within = weights * (sets[:, None] == sets)
    sums, counts = (within * expected).sum(axis=1), within.sum(axis=1)
    level = np.bincount(sets, sums) / np.maximum(np.bincount(sets, counts), 1)
    loadings = sums / np.maximum(counts, 1) / np.sqrt(np.maximum(level, 1e-9))[sets]
    return np.where(np.eye(len(sets)), expected, np.outer(loadings, loadings))


def _best_halves(sums: Sums, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two sets that agree least, as 0 or 1 for each item: over all the students; and for each
    fold from the other folds, labelled alike."""
    overall = _halves(total := sums.total, expected)
    others = (Sums(*np.subtract(total, fold)) for fold in zip(*sums, strict=True))
    by_fold = np.array([_halves(rest, expected) for rest in others])
    alike = (by_fold == overall).mean(axis=1, keepdims=True) >= 0.5
    return overall, np.where(alike, by_fold, 1 - by_fold)


def _halves(sums: Sums, expected: np.ndarray) -> np.ndarray:
    """Signs s that make sᵀZs large, where Z holds the excess correlations by their precision.

    From the signs of each of Z's leading eigenvectors, the item that gains most changes sides
    until none gains. This is like the search of DETECT (Zhang and Stout, 1999), for two sets.
    """
    sds = np.sqrt(np.maximum(expected.diagonal(), 1e-3))
    modelled, observed = np.array([expected, sums.covariance]) / np.outer(sds, sds)
    weights = sums.weights
    slope = (weights * observed * modelled).sum() / max((weights * modelled**2).sum(), 1e-9)
    most = _LARGEST_EXCESS + 2 / np.sqrt(weights + 1)
    excess = (weights * modelled * np.clip(observed - slope * modelled, -most, most)).astype(float)
    vectors = linalg.eigh(excess, subset_by_index=(len(excess) - _STARTS, len(excess) - 1))[1]
    best, score = np.arange(len(excess)) % 2, -np.inf
    for signs in np.where(vectors > 0, 1.0, -1.0).T:
        gradient = excess @ signs
        for _ in range(_MOST_SWEEPS * len(signs)):
            item = (signs * gradient).argmin()
            if signs[item] * gradient[item] >= 0:
                break
            signs[item] *= -1
            gradient += 2 * signs[item] * excess[item]
        if abs(signs.sum()) <= len(signs) - 2 * _LEAST_ITEMS and signs @ gradient > score:
            best, score = (signs != signs[0]).astype(int), signs @ gradient
    return best
