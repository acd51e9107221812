"""The items' M-step: one step of Fisher scoring for all items at once, under their priors.

The E-step gives expected counts r_ikq of the score k on item i at the node θ_q. The M-step raises
each item's Σ_kq r_ikq log P_ik(θ_q) + log prior. One step that raises it is enough for EM to
converge (the generalised EM of Dempster, Laird and Rubin, 1977).

Items are held as *coordinates* `u`, a matrix with one row an item: log a, b, logit c, and the
contrasts of the steps. Entries that are not estimated stay 0.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.linalg import helmert
from scipy.special import expit, log_expit, logit

from irtsae.errors import IrtsaeError
from irtsae.models.items.curves import score_probabilities
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.priors.prior import Prior, hyperpriors, keywords, pymc_class

# Without priors an estimate can run off to infinity. It is stopped here, and reported.
_SLOPES, _FARTHEST, _GUESSING = (0.01, 12.0), 15.0, (1e-6, 0.9)
# The coordinates that a prior must not rule out.
_PLAUSIBLE = {"a": (-2, 2), "rasch_slope": (-2, 2), "b": (-6, 6), "c": (-5, 0), "steps": (-6, 6)}
_CURVE_STEP, _PRIOR_STEP = 1e-7, 1e-4  # of the finite differences
_TINY, _ROUNDING = 1e-300, 1e-14


class ItemStep:
    """The free parameters of `items`, their priors, and their update from expected counts.

    `free` marks the coordinates that are estimated. Rasch items share one slope among them.
    """

    def __init__(self, items: ItemSet, priors: Mapping[str, Prior] | None) -> None:
        self.items, n_steps = items, items.fixed.d.shape[1]
        self.has_priors = priors is not None
        self._basis = helmert(n_steps) if n_steps else np.zeros((0, 0))
        contrasts = np.arange(1, n_steps) < items.max_scores[:, None]
        contrasts &= np.isnan(items.fixed.d).any(axis=1)[:, None]
        self.free = np.column_stack([*(np.isnan(v) for v in items.fixed[:3]), contrasts])
        column = np.arange(self.free.shape[1])
        self._shared = items.shared_slope[:, None] & (column == 0)
        self._separate = self.free & ~self._shared
        entries = {name: self._separate & (column == k) for k, name in enumerate("abc")}
        entries |= {"rasch_slope": self._shared, "steps": self._separate & (column > 2)}
        self._priors = {}
        for name, where in entries.items():
            if priors is not None and where.any():
                labels = [items.names[item] for item in where.nonzero()[0]]
                density = log_density(name, priors[name], labels)
                self._priors[name] = (where, density, priors[name], labels)
        self._centres = dict.fromkeys(self._priors, 0.0)
        self._limits = np.full((2, len(column)), [[-_FARTHEST], [_FARTHEST]])
        self._limits[:, 0] = np.log(np.divide(_SLOPES, items.scaling_constant))
        self._limits[:, 2] = logit(_GUESSING)

    def coordinates(self, values: ItemParameters) -> np.ndarray:
        """The coordinates of these parameters."""
        columns = [np.log(values.a), values.b, logit(values.c), values.d @ self._basis.T]
        return np.where(self.free, np.column_stack(columns), 0.0)

    def values(self, u: np.ndarray) -> ItemParameters:
        """The parameters at `u`, with the fixed ones in their places."""
        estimates = (np.exp(u[:, 0]), u[:, 1], expit(u[:, 2]), u[:, 3:] @ self._basis)
        pairs = zip(self.items.fixed, estimates, strict=True)
        return ItemParameters(*(np.where(np.isnan(fixed), free, fixed) for fixed, free in pairs))

    def confined(self, u: np.ndarray) -> np.ndarray:
        """`u` within the limits at which an estimate that runs away is stopped."""
        return np.where(self.free, u.clip(*self._limits), 0.0)

    def runaway(self, u: np.ndarray) -> list[str]:
        """The items with no finite estimate. Guessing at zero is an estimate like any other."""
        low, high = u < self._limits[0] + 0.05, u > self._limits[1] - 0.05
        low[:, 2] = False
        return [self.items.names[i] for i in np.flatnonzero(((low | high) & self.free).any(axis=1))]

    def rescaled(self, u: np.ndarray, origin: float, unit: float) -> np.ndarray:
        """The same curves on the scale (θ - origin) / unit."""
        moved = np.column_stack(
            [u[:, 0] + np.log(unit), (u[:, 1] - origin) / unit, u[:, 2], u[:, 3:] / unit]
        )
        return np.where(self.free, moved, 0.0)

    def pool(self, u: np.ndarray) -> None:
        """Move the centres of the priors that learn them to their modes, given `u`."""
        for name, (where, _, prior, labels) in self._priors.items():
            self._centres[name] = pooling(prior, u[where], labels)

    def log_prior(self, u: np.ndarray) -> np.ndarray:
        """Each coordinate's term. A shared slope's is split between its items."""
        terms = np.zeros(u.shape)
        for name, (where, density, _, _) in self._priors.items():
            sharers = where.sum() if name == "rasch_slope" else 1
            terms[where] = density(u[where] - self._centres[name]) / sharers
        return terms

    def expected(self, values: ItemParameters, counts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Each item's expected log-likelihood. `counts` is items by scores by nodes."""
        return _expected(counts, score_probabilities(self.items, values, nodes))

    def by_item(self, counts: np.ndarray) -> np.ndarray:
        """The kernel's counts, which are cells by nodes, as items by scores by nodes."""
        exists = np.arange(self.items.cell_of.shape[1]) <= self.items.max_scores[:, None]
        return counts[self.items.cell_of] * exists[:, :, None]

    def improved(self, u: np.ndarray, counts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Coordinates at which no item's expected log-posterior is lower."""
        for free, together in ((self._separate, False), (self._shared, True)):
            if free.any():
                u = self._score(u, counts, nodes, free, together)
        return u

    def _score(
        self, u: np.ndarray, counts: np.ndarray, nodes: np.ndarray, free: np.ndarray, together: bool
    ) -> np.ndarray:
        """Move the `free` coordinates by information⁻¹ gradient, or `together` as one.

        No coordinate moves by more than 1, and one at its limit is held there. An item's step is
        halved until it gains a fifth of what the gradient promises (Armijo's rule; a perfect step
        gains half). A bare gain is not enough, as scoring can overshoot twofold and swing for ever.
        """
        before, gradient, information = self._derivatives(u, counts, nodes, free)
        if together:
            step = free * (gradient[free].sum() / information[free[:, 0], 0, 0].sum())
        else:
            held = np.where(gradient < 0, u < self._limits[0] + 1e-3, u > self._limits[1] - 1e-3)
            free = free & ~held
            information *= free[:, :, None] & free[:, None, :]
            information += np.eye(u.shape[1]) * np.where(free, 1e-10, 1.0)[:, None]
            step = np.linalg.solve(information, (gradient * free)[:, :, None])[:, :, 0]
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        for _ in range(8):
            trial = self.confined(u + step)
            after = self.expected(self.values(trial), counts, nodes)
            gain = after + self.log_prior(trial).sum(axis=1) - before + _ROUNDING * np.abs(before)
            gain -= 0.2 * np.maximum((gradient * (trial - u)).sum(axis=1), 0)
            worse = ~((np.full(len(u), gain.sum()) if together else gain) >= 0)
            if not worse.any():
                break
            step[worse] /= 2
        return np.where(worse[:, None], u, trial)

    def _derivatives(
        self, u: np.ndarray, counts: np.ndarray, nodes: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each item's objective, gradient and expected information.

        With s = ∂ log P / ∂u, the gradient is Σ r s and the information Σ n_q P s sᵀ, where n_q is
        the count at a node. Items do not interact, so one shifted table of P gives a finite
        difference for all of them, whatever their models.
        """
        p = score_probabilities(self.items, self.values(u), nodes)
        scores, inverse = np.zeros((*u.shape, p[0].size)), 1 / (_CURVE_STEP * (p + _TINY))
        for k in np.flatnonzero(free.any(axis=0)):
            shifted = self.values(u + _CURVE_STEP * (np.arange(u.shape[1]) == k))
            change = score_probabilities(self.items, shifted, nodes) - p
            scores[:, k] = (change * inverse).reshape(len(u), -1)
        fitted = (p * counts.sum(axis=1, keepdims=True)).reshape(len(u), 1, -1)
        gradient = (scores @ counts.reshape(len(u), -1, 1))[:, :, 0]
        information = (scores * fitted) @ scores.transpose(0, 2, 1)
        below, at, above = (self.log_prior(u + h) for h in (-_PRIOR_STEP, 0, _PRIOR_STEP))
        gradient += (above - below) / (2 * _PRIOR_STEP)
        curvature = np.maximum(2 * at - above - below, 0) / _PRIOR_STEP**2
        information += np.eye(u.shape[1]) * curvature[:, None]
        return _expected(counts, p) + at.sum(axis=1), gradient, information


def _expected(counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    return (counts * np.log(probabilities + _TINY)).sum(axis=(1, 2))


def pooling(prior: Prior, values: np.ndarray, labels: Sequence[str]) -> float:
    """How far the items' `values` move the centre of a prior that learns it.

    With values ~ N(μ, s²) and μ ~ N(m, t²), the mode of μ is m + Σ (values − m) / s² divided by
    Σ 1 / s² + 1 / t².
    """
    centre = prior.parameters.get("mu")
    if not isinstance(centre, Prior):
        return 0.0
    weights = np.broadcast_to(_spread(prior, labels) ** -2.0, values.shape)
    top = keywords(centre)
    return float(weights @ (values - top["mu"]) / (weights.sum() + top["sigma"] ** -2))


def _spread(prior: Prior, labels: Sequence[str]) -> np.ndarray | float:
    """A spread's joint mode with its items is 0, so one that is to be learnt is held wide, at 2."""
    sigma = keywords(prior, labels)["sigma"]
    return 2.0 if isinstance(sigma, Prior) else sigma


def _is_normal(prior: Prior, *, of_log: bool) -> bool:
    family = "LogNormal" if of_log else "Normal"
    return prior.distribution == family and sorted(prior.parameters) == ["mu", "sigma"]


def log_density(
    name: str, prior: Prior, labels: Sequence[str]
) -> Callable[[np.ndarray], np.ndarray]:
    """The prior's log-density in its parameter's coordinate, up to a constant, before `pooling`.

    It includes the Jacobian, so a mode never lies on a boundary. The default families need no PyMC.
    `labels` name the item of each coordinate.
    """
    given, slope = keywords(prior, labels), name in ("a", "rasch_slope")
    centre = given.get("mu")
    if (
        isinstance(centre, Prior)
        and _is_normal(centre, of_log=False)
        and not hyperpriors("", centre)
    ):
        centre = centre.parameters["mu"]
    if name != "c" and _is_normal(prior, of_log=slope) and isinstance(centre, float | np.ndarray):
        spread = _spread(prior, labels)
        return lambda u: -(((u - centre) / spread) ** 2) / 2
    if hyperpriors(name, prior):
        raise IrtsaeError(
            f"EM cannot use the prior {prior} for {name!r}. It learns only the centre of a Normal "
            "or LogNormal, under a Normal prior. Give plain numbers, or pass priors=False."
        )
    if (name, prior.distribution, *sorted(given)) == ("c", "Beta", "alpha", "beta"):
        return lambda u: given["alpha"] * log_expit(u) + given["beta"] * log_expit(-u)

    import pymc as pm
    import pytensor.tensor as pt

    value = pt.matrix("value")
    logp = pm.logp(pymc_class(prior).dist(**given), value)

    def density(u: np.ndarray) -> np.ndarray:
        natural, jacobian = (np.exp(u), u) if slope else (u, np.zeros(u.shape))
        if name == "c":
            natural, jacobian = expit(u), log_expit(u) + log_expit(-u)
        with np.errstate(all="ignore"):  # PyMC evaluates both sides of its bounds
            terms = logp.eval({value: np.atleast_2d(natural)}, mode="FAST_COMPILE")
        return terms.reshape(u.shape) + jacobian

    plausible = np.linspace(*_PLAUSIBLE[name], 50)[:, None].repeat(len(labels), axis=1)
    if not np.isfinite(density(plausible)).all():
        raise IrtsaeError(
            f"The prior {prior} for {name!r} rules out some plausible values, and EM needs one "
            "without hard bounds. Use LogNormal for slopes, Normal for b and steps, and Beta for "
            "c, or pass priors=False."
        )
    return density
