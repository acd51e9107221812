"""ArviZ's power-scaling sensitivity, for many parameters at once.

ArviZ sorts each parameter's draws four times over. Here they are sorted once.
"""

import numpy as np
from arviz_stats.base import array_stats

_POWERS = (0.99, 1.01)  # ArviZ's defaults
_BLOCK = 16  # parameters at a time, which keeps the work in the processor's cache


def sensitivities(draws: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    """How fast each row of `draws` moves with log₂ of the power of the prior.

    `log_prior` is chains by draws, and a row holds those chains end to end. The distance depends on
    which end the distribution function starts from, so the larger counts.
    """
    found = np.zeros(len(draws))
    weights = [np.exp(array_stats.power_scale_lw(log_prior, a, axis=(0, 1))) for a in _POWERS]
    for rows in (slice(k, k + _BLOCK) for k in range(0, len(draws), _BLOCK)):
        order = draws[rows].argsort(axis=1)
        widths = np.diff(np.take_along_axis(draws[rows], order, axis=1), axis=1)
        for power, own in zip(_POWERS, weights, strict=True):
            shares = (own.ravel() / own.sum())[order]
            both = _distance(widths, shares), _distance(widths[:, ::-1], shares[:, ::-1])
            found[rows] += np.maximum(*both) / abs(np.log2(power)) / len(_POWERS)
    return found


def _distance(widths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The cumulative Jensen-Shannon distance between sorted draws and the same draws reweighted.

    With their distribution functions P and Q, and M = (P + Q) / 2, its square is
    ∫ P log₂(P / M) + Q log₂(Q / M) over ∫ P + Q.
    """
    p = np.arange(1, shares.shape[1]) / shares.shape[1]
    q = np.maximum(shares[:, :-1].cumsum(axis=1), 1e-300)
    total = p + q
    terms = p * np.log2(p) + q * np.log2(q) - total * np.log2(total / 2)
    return np.sqrt(np.maximum(np.vecdot(widths, terms), 0) / np.vecdot(widths, total))
