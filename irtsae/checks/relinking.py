"""How each time's level moves when items that tie it to the scale are left out.

Free items follow the level, so only *ties* hold it: fixed items, and those given at several times.
With e_ti an item's own difficulty at time t less the fitted one, the levels move by δ and the free
difficulties by β, where δ_t − β_i = −e_ti by weighted least squares.
"""

import numpy as np

from irtsae.checks.result import TooFewError
from irtsae.inference.estimates.drift import LEAST_RESPONSES, item_drift
from irtsae.inference.fit import Fit


def relinking(fit: Fit, dropped: np.ndarray) -> np.ndarray | None:
    """In scores, for each time. None where no level rests on only some of the items."""
    spec, data = fit.model.specification, fit.model.data
    free = np.isnan(spec.items.fixed.b)
    if not free.any() or (free.all() and data.times is None):
        return None
    drift = item_drift(spec, fit.draws, data.time_index, data.n_times)
    ties, moves = ~free | ((drift.counts > 0).sum(axis=0) > 1), np.zeros(data.n_times)
    for k, weight in enumerate(spec.subscale_weights):
        own = ties & (spec.items.subscale_of == k)
        if not (own & dropped).any():
            continue
        cells = own & ~np.isnan(drift.shifts)
        (old, rank), (new, kept_rank) = (
            _levels(drift.shifts, drift.weights, used, free) for used in (cells, cells & ~dropped)
        )
        if dropped[own].mean() > 0.5 or kept_rank < rank or not cells[:, own & dropped].any():
            raise TooFewError(
                f"{(own & dropped).sum()} of the {own.sum()} items that set the scale or link the "
                f"times are at fault, and too few others have {LEAST_RESPONSES} responses. Mend or "
                "free them, fit again, and compare the estimates."
            )
        moves += weight * (new - old)
    return spec.scale[1] * moves


def _levels(
    shifts: np.ndarray, weights: np.ndarray, cells: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, int]:
    """δ from these `cells` of times by items, and how many of its contrasts they tell."""
    w, e = weights * cells, np.where(cells, shifts, 0.0)
    absorbed = w * free / np.maximum(w.sum(axis=0), 1e-300)  # by each item's β
    normal = np.diag(w.sum(axis=1)) - absorbed @ w.T
    right = absorbed @ (w * e).sum(axis=0) - (w * e).sum(axis=1)
    values, vectors = np.linalg.eigh(normal)
    told = values > 1e-9 * max(w.sum(), 1e-300)
    return vectors[:, told] @ (right @ vectors[:, told] / values[told]), int(told.sum())
