"""Finding items that depend on each other, from the responses alone.

An item's *residual* is its score less what the student's standing on the whole test predicts. If
ability is all that two items share, their residuals are uncorrelated or, as both count towards the
standing, slightly opposed. This is Yen's (1984) Q3, with the total score in place of an estimate of
θ. A second search finds *derived* items, whose score is a rising function of a sum of others.

`find_sets` joins both kinds of tie into sets. What is done about them is the model's business.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from irtsae.data.responses.schemes import MAX_SCORE

LEAST_STUDENTS = 50  # who had both items of a pair
STRONG = 0.6  # a residual correlation at which two items are nearly one answer
_DEGREE = 3  # of the polynomial in the standing


class Pair(NamedTuple):
    """Two items, by their positions, and their residual correlation."""

    first: int
    second: int
    correlation: float


class Derived(NamedTuple):
    """An item whose score follows from those of its parts."""

    item: int
    parts: tuple[int, ...]


class DependentSet(NamedTuple):
    """Items tied together, by their positions, with the ties: strongest pair first.

    A score derived from much of the test is a set by itself, since its parts are ordinary items.
    """

    items: tuple[int, ...]
    pairs: tuple[Pair, ...]
    derived: tuple[Derived, ...]


class Residuals(NamedTuple):
    """Items by items: the residual correlation, its standard score, and the students behind it."""

    correlation: np.ndarray
    z: np.ndarray
    n: np.ndarray


def thinned(responses: np.ndarray) -> np.ndarray:
    """Enough of the students to judge pairs of items by, whatever the order of the rows."""
    most = max(20_000, 4_000_000 // responses.shape[1])
    if len(responses) <= most:
        return responses
    return responses[np.sort(np.random.default_rng(0).choice(len(responses), most, replace=False))]


def residual_correlations(responses: np.ndarray, residuals: np.ndarray | None = None) -> Residuals:
    """For every pair of items, over the students who had both; 0 where those are too few.

    The correlation is Σ e_i e_k / √(Σ e_i² Σ e_k²), where the `residuals` e are by default those
    from the total score. For z, the variance of Σ e_i e_k is Σ e_i² e_k² or Σ e_i² Σ e_k² / n.
    Rare scores give each of these a long tail, so the larger is taken.
    """
    given = (responses >= 0).astype(np.float32)
    residuals = _residuals(responses) if residuals is None else residuals
    n, squares = given.T @ given, residuals**2
    sums = squares.T @ given  # of one item's squares, over the students who had the other
    scale = sums * sums.T
    usable = (n >= LEAST_STUDENTS) & (scale > 1e-6) & ~np.eye(len(n), dtype=bool)
    products = np.where(usable, residuals.T @ residuals, 0)
    z = products / np.sqrt(np.maximum(squares.T @ squares, scale / np.maximum(n, 1)) + 1e-12)
    return Residuals(products / np.sqrt(np.maximum(scale, 1e-6)), z, n)


def _residuals(responses: np.ndarray) -> np.ndarray:
    """Each score, as a share of the top one, less a cubic in the student's standing; else 0.

    The standing is the mean excess over the items' means, which allows for the booklet. Each
    item's least squares uses its students alone, so its Gram matrix is made of their moments.
    """
    given, top = responses >= 0, np.maximum(responses.max(axis=0), 1)
    shares = np.where(given, responses / top.astype(np.float32), 0)
    means = shares.sum(axis=0) / np.maximum(given.sum(axis=0), 1)
    standing = (shares.sum(axis=1) - given @ means) / np.maximum(given.sum(axis=1), 1)
    powers = np.vander(standing / (standing.std() or 1), 2 * _DEGREE + 1, increasing=True)
    x, degrees = powers[:, : _DEGREE + 1], np.arange(_DEGREE + 1)
    residuals = np.zeros(responses.shape, np.float32)
    for items in (slice(k, k + 32) for k in range(0, responses.shape[1], 32)):  # to save memory
        had, y = given[:, items].astype(float), shares[:, items].astype(float)
        gram = (had.T @ powers)[:, degrees[:, None] + degrees]
        slopes = np.linalg.pinv(gram, hermitian=True, rtol=1e-13) @ (y.T @ x)[:, :, None]
        residuals[:, items] = had * (y - (x @ slopes[:, :, 0].T).clip(0, 1))
    return residuals


def find_sets(responses: np.ndarray) -> list[DependentSet]:
    """The sets of items that a derived score, or a residual correlation beyond chance, ties.

    A pair needs a correlation of 0.25, and a z that independent items reach anywhere in one test
    of 10,000 (by Bonferroni's bound). A score derived from over eight items, or from over half of
    its booklets, is a total and not one item in parts.
    """
    q3 = residual_correlations(responses)
    significant = q3.z > -ndtri(1e-4 / max(int(np.count_nonzero(q3.z)) // 2, 1))
    derived = _derived_items(responses, q3, significant.any(axis=1))
    most_parts = np.clip((q3.n > 0).sum(axis=1) // 2, 2, 8)
    totals = [each for each in derived if len(each.parts) > most_parts[each.item]]
    tied = np.triu(significant & (q3.correlation >= 0.25))
    for item, _ in totals:
        tied[item] = tied[:, item] = False
    pairs = [Pair(int(i), int(k), float(q3.correlation[i, k])) for i, k in np.argwhere(tied)]
    sets = join_ties(pairs, [each for each in derived if each not in totals], len(tied))
    return sets + [DependentSet((each.item,), (), (each,)) for each in totals]


def join_ties(pairs: list[Pair], derived: list[Derived], n_items: int) -> list[DependentSet]:
    """Join the items that a chain of ties leads between."""
    ties = [pair[:2] for pair in pairs] + [(d.item, part) for d in derived for part in d.parts]
    tied = np.zeros((n_items, n_items), dtype=bool)
    tied[*np.array(ties, dtype=int).reshape(-1, 2).T] = True
    label = connected_components(tied, directed=False)[1]
    pairs = sorted(pairs, key=lambda pair: -pair.correlation)
    return [
        DependentSet(
            tuple(map(int, np.flatnonzero(label == k))),
            tuple(pair for pair in pairs if label[pair.first] == k),
            tuple(each for each in derived if label[each.item] == k),
        )
        for k in np.flatnonzero(np.bincount(label) > 1)
    ]


def _derived_items(responses: np.ndarray, q3: Residuals, suspect: np.ndarray) -> list[Derived]:
    """The items whose score rises in steps with the sum of some other items, or of all.

    Of the students who lack the commonest score, 2% may be exceptions, and fewer than 30 such
    students could be predicted by chance. Parts are sought only for `suspect` items: among so many
    subsets, some would fit any item.
    """
    by_item, candidates = np.ascontiguousarray(responses.T), []
    total = np.maximum(responses, 0).sum(axis=1)
    for item, column in enumerate(by_item):
        rows = np.flatnonzero(column >= 0)
        scores = column[rows].astype(np.int64)
        rare = len(rows) - int(np.bincount(scores, minlength=1).max())
        if rare < 30 or len(rows) < 2 * LEAST_STUDENTS:
            continue
        others = np.setdiff1d(np.flatnonzero(q3.n[item]), item)
        options = [(_exceptions(scores, total[rows] - scores), others)]
        if suspect[item]:
            # A part is given wherever its item is, and leaves its mark on that item's residuals.
            others = others[q3.n[item, others] >= 0.8 * len(rows)]
            closest = others[np.argsort(-q3.correlation[item, others])][: MAX_SCORE + 4]
            wrong, chosen = _best_parts(scores, np.maximum(by_item[closest][:, rows], 0), rare)
            options.insert(0, (wrong, closest[chosen]))
        wrong, parts = min(options, key=lambda option: option[0])
        if wrong <= 0.02 * rare:
            candidates.append((wrong, Derived(item, tuple(sorted(map(int, parts))))))
    # Where items follow from each other, the best explained is derived; of copies, the last.
    derived: list[Derived] = []
    for _, new in sorted(candidates, key=lambda c: (c[0], -len(c[1].parts), -c[1].item)):
        if not any(new.item in other.parts and other.item in new.parts for other in derived):
            derived.append(new)
    return sorted(derived)


def _best_parts(scores: np.ndarray, others: np.ndarray, rare: int) -> tuple[int, np.ndarray]:
    """The fewest exceptions found, and which rows of `others` give them.

    It starts from the best run of first rows, and then adds or removes one row at a time.
    """
    size = len(others)
    runs = [_exceptions(scores, sums) for sums in np.cumsum(others, axis=0)] or [len(scores)]
    fewest, chosen = min(runs), np.arange(size) <= np.argmin(runs)
    while fewest <= rare / 2:
        trials = chosen ^ np.eye(size, dtype=bool)
        wrong = [_exceptions(scores, others[trial].sum(axis=0)) for trial in trials]
        best = min(range(size), key=lambda k: (wrong[k], trials[k].sum()))
        if (wrong[best], trials[best].sum()) >= (fewest, chosen.sum()):
            break
        fewest, chosen = wrong[best], trials[best]
    return fewest, chosen


def _exceptions(scores: np.ndarray, sums: np.ndarray) -> int:
    """How many students the best rising step function from `sums` to `scores` gets wrong.

    Dynamic programming places the steps, one score at a time.
    """
    width = scores.max() + 1
    cells = np.bincount(sums * width + scores, minlength=(sums.max() + 1) * width)
    counts = cells.reshape(-1, width)
    # right[s] is the most that can be got right among sums below s, with the scores so far.
    below = np.vstack([np.zeros(width, np.int64), counts.cumsum(axis=0)]).T
    right = below[0]
    for with_score in below[1:]:
        right = with_score + np.maximum.accumulate(right - with_score)
    return int(len(scores) - right[-1])
