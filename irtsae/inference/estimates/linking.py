"""The error of linking the scales of two times, from items whose difficulty drifts between them.

A time's mean is off by the weighted mean of its items' drifts, less what the estimates of common
difficulties absorb. With L equal common items, whose drifts have the SD τ, a change has the
variance 2τ² / L, as in PISA (Monseur and Berezner, 2007). Each subscale has an independent error,
with its own τ. Where few items tell τ, the degrees of freedom that they lack are given to the
`USUAL_DRIFT`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.drift import LEAST_RESPONSES, Drift, item_drift
from irtsae.models.specification import Specification

ENOUGH_LINKS = 5  # degrees of freedom, from which the items' own drift is taken as it is
USUAL_DRIFT = 0.16  # SD in θ; TAM's for Germany's PISA mathematics items from 2003 to 2012


@dataclass(frozen=True, eq=False)
class Linking:
    """The error that this `drift` between the fit's times gives their scores."""

    spec: Specification
    drift: Drift

    @classmethod
    def of(cls, spec: Specification, draws: Draws) -> "Linking":
        return cls(spec, item_drift(spec, draws, spec.data.time_index, spec.data.n_times))

    @property
    def caution(self) -> str | None:
        links = min(degrees for _, degrees in self.drift.by_subscale())
        if links >= ENOUGH_LINKS:
            return None
        which = " of some subscale" * (self.spec.items.n_subscales > 1)
        return (
            f"Few items{which} have {LEAST_RESPONSES} responses at two times, so the error of "
            f"linking the times rests {'partly ' * bool(links)}on an assumed drift of the "
            f"items' difficulties, with an SD of {USUAL_DRIFT:g} in units of θ."
        )

    @property
    def variances(self) -> np.ndarray:
        """Times by times: the variance, in scores, of the composite's change between them."""
        loadings = self.loadings(np.arange(self.spec.data.n_times))
        return ((loadings[:, None] - loadings) ** 2).sum(axis=2)

    def loadings(self, time: np.ndarray, subscale: np.ndarray | None = None) -> np.ndarray:
        """The errors of scores at these times, in these subscales or else the composite, as rows
        of weights on independent standard normals."""
        weights = self.spec.subscale_weights
        weights = weights[None] if subscale is None else np.eye(len(weights))[subscale]
        return (weights[:, :, None] * self._roots[time]).reshape(len(time), -1)

    @cached_property
    def _roots(self) -> np.ndarray:
        """Times by subscales by normals."""
        free, roots = np.isnan(self.spec.items.fixed.b), []
        for k, (estimate, degrees) in enumerate(self.drift.by_subscale()):
            share, items = min(degrees / ENOUGH_LINKS, 1), self.drift.subscale_of == k
            tau = np.sqrt(share * np.nan_to_num(estimate) + (1 - share) * USUAL_DRIFT**2)
            roots.append(tau * _unit_root(self.drift.weights[:, items], free[items]))
        return self.spec.scale[1] * np.stack(roots, axis=1)


def _unit_root(parts: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A root of the covariance of the times' means, for drifts of variance 1.

    The means are the weighted least-squares effects of time in drift = time + free item + error,
    with the items' `parts` in each time's mean as the weights.
    """
    (time, item), n_times = np.nonzero(parts), len(parts)
    cells = np.arange(len(time))
    of_times = sparse.csr_array((np.ones(len(time)), (cells, time)), shape=(len(time), n_times))
    of_items = sparse.csr_array((1.0 * free[item], (cells, item)), shape=(len(time), len(free)))
    x = sparse.hstack([of_times, of_items]).tocsr()
    weighted = sparse.diags_array(parts[time, item]) @ x
    inverse = np.linalg.pinv((x.T @ weighted).toarray(), 1e-11, hermitian=True)
    effects = weighted @ inverse[:, :n_times]
    values, vectors = np.linalg.eigh(effects.T @ effects)
    return vectors * np.sqrt(values.clip(min=0))
