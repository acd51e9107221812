"""ArviZ's rank-normalised split R-hat and its bulk and tail ESS, for many parameters at once.

Left to itself ArviZ spends most of its time on ranks, three times over. Here they are found once.
"""

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import ndtri

LEAST_DRAWS = 8  # per chain: fewer give no R-hat, and do not show what is fixed
_TAILS = (0.05, 0.95)


def mixing(draws: np.ndarray) -> np.ndarray:
    """R-hat, bulk and tail ESS, as rows, of an array of parameters by chains by draws."""
    if draws.shape[2] < LEAST_DRAWS:
        return np.full((3, len(draws)), np.nan)
    halves = _halves(draws)
    bulk = _normal_scores(halves)
    # One chain has no R-hat in ArviZ, but its halves can be taken for two.
    compared = halves if draws.shape[1] > 1 else _halves(halves)
    folded = np.abs(compared - np.median(compared, axis=(1, 2), keepdims=True))
    scores = bulk if compared is halves else _normal_scores(compared), _normal_scores(folded)
    tails = (halves <= cut for cut in np.quantile(draws, _TAILS, axis=(1, 2), keepdims=True))
    with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain gives NaN, which fails
        centre, spread = (array_stats.rhat(own, method="identity") for own in scores)
        ess, *of_tails = (array_stats.ess(own, method="identity") for own in (bulk, *tails))
    found = [np.where(spread > centre, spread, centre), ess, np.minimum(*of_tails)]
    return np.where(np.isnan(draws).any(axis=(1, 2)), np.nan, found)


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Blom's, of each parameter's ranks. Ties, as a refused move leaves, share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    order, size = flat.argsort(axis=1), flat.shape[1]
    ordered, new = np.take_along_axis(flat, order, axis=1), np.ones(flat.shape, bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(new)
    counts = np.diff(firsts, append=flat.size)
    by_half_rank = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    sorted_scores = by_half_rank[2 * (firsts % size) + counts - 1].repeat(counts)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, sorted_scores.reshape(flat.shape), axis=1)
    return scores.reshape(draws.shape)
