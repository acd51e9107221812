"""The likelihood of y = Xβ + effects + errors for any `Structure`, and its maximum.

Each area's times reduce to their GLS mean, with the weights p and the precision s, and to
contrasts among them. G acts on the means alone, so the direct estimates have the precision

    M = R + p K pᵀ,     K = (G + diag(1 / s))⁻¹

where R, that of the contrasts, is block-diagonal. A missing estimate has the precision 0. The
derivatives of the likelihood, by the parameters k and l of the covariance C, are Harville's (1977).
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import lsq_linear, minimize

from irtsae.compare.fay_herriot.structure import SCALED_BY, Batch, Covariance, Structure, Values

_LARGE_BLOCK = 64  # areas, from which one Cholesky factor at a time beats NumPy's batched inverse
_OTHER_RHOS = (-0.5, 0.9)  # where to look again if the variance that a correlation scales is 0
_NEWTON_STEPS = 30
_SETTLED, _NEGLIGIBLE = 1e-8, 0.2  # a step and a variance, in standard errors
_ROUNDING = 1e-11  # of the deviance, for each direct estimate


class Panel(NamedTuple):
    """Arrays of areas by times. `y` is NaN where there is no direct estimate.

    `x` has a last axis of coefficients. `extra` is a known covariance among each area's times.
    """

    y: np.ndarray
    variance: np.ndarray
    x: np.ndarray
    extra: np.ndarray | None = None


class Precision:
    """M in one batch, with the `covariance` C of its effects and the `slopes` C_k of that.

    Like those, it multiplies arrays of shape (blocks, areas, times, columns).
    """

    def __init__(self, batch: Batch, panel: Panel, values: Values) -> None:
        self.batch, self.areas = batch, batch.areas
        between, within, self.slopes = batch.covariance(values)
        within = within if panel.extra is None else within + panel.extra[self.areas]
        self.covariance = Covariance(between, within)
        observed = ~np.isnan(panel.y[self.areas])
        both = observed[..., None] & observed[..., None, :]
        noise = np.where(observed, panel.variance[self.areas], 1.0)
        of_times = within * both + noise[..., None] * np.eye(observed.shape[2])
        inverse = np.linalg.inv(of_times) * both
        sums = inverse.sum(axis=3)
        s = sums.sum(axis=2)
        self.p = (sums / np.where(s > 0, s, 1.0)[..., None])[..., None]
        self.r = inverse - sums[..., None] * self.p.mT
        self.k, log_determinant = _precision_of_means(between, np.sqrt(s))
        self.log_determinant = log_determinant + np.linalg.slogdet(of_times)[1].sum()  # of M⁻¹

    def __matmul__(self, v: np.ndarray) -> np.ndarray:
        means = (self.p.mT @ v)[:, :, 0]
        return self.r @ v + self.p * (self.k @ means)[:, :, None]

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Each area's block of M, times by times."""
        return self.r + self.k.diagonal(axis1=1, axis2=2)[..., None, None] * self.p * self.p.mT

    def trace(self, slope: Covariance) -> float:
        """tr(M C_k). A slope has only one of its two terms."""
        if slope.between is not None:
            return float(np.vdot(self.k, slope.between))
        return float((self.diagonal * slope.within).sum())

    def traces(self) -> np.ndarray:
        """tr(M C_k M C_l) for each pair of slopes."""
        p, k, slopes = self.p, self.k, self.slopes
        # Each slope's part in the areas' means, times K. Only those within also touch R.
        products = [
            k @ between if within is None else k * (p.mT @ within @ p)[:, None, :, 0, 0]
            for between, within in slopes
        ]
        k_diagonal = k.diagonal(axis1=1, axis2=2)[..., None, None]
        traces = np.zeros((len(slopes), len(slopes)))
        for i, j in zip(*np.tril_indices(len(slopes)), strict=True):
            traces[i, j] = np.einsum("bde,bed->", products[i], products[j])
            a, b = slopes[i].within, slopes[j].within
            if a is not None and b is not None:
                traces[i, j] += ((self.r @ a) * (b @ self.r)).sum()
                traces[i, j] += 2 * (k_diagonal * (p.mT @ a @ self.r @ b @ p)).sum()
        return traces + np.tril(traces, -1).T


def _precision_of_means(between: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, float]:
    """K = S (I + S G S)⁻¹ S for S = diag(root), which may hold zeros; and log |I + S G S|.

    It works in place, because a large map's blocks fill the memory.
    """
    inner, size = between * root[:, :, None], root.shape[1]
    inner *= root[:, None]
    inner[:, np.arange(size), np.arange(size)] += 1
    if size < _LARGE_BLOCK:
        log_determinant, inner = np.linalg.slogdet(inner)[1].sum(), np.linalg.inv(inner)
    else:
        log_determinant = 0.0
        for block in inner:
            factor = lapack.dpotrf(block.T, lower=True, overwrite_a=True)[0]
            log_determinant += 2 * np.log(factor.diagonal()).sum()
            half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
            block[:] = half + np.tril(half, -1).T
    inner *= root[:, :, None]
    inner *= root[:, None]
    return inner, float(log_determinant)


class MixedModel:
    """The model at given `values` of its variances and correlations, with β by GLS.

    `root` is a Cholesky factor of Cov(β̂). Iterating gives three things for each batch: M; the score
    M (y − Xβ̂); and U = MX `root`. The restricted likelihood's precision is then P = M − UUᵀ.
    """

    def __init__(self, structure: Structure, panel: Panel, values: Values) -> None:
        self.structure, self.panel, self.values = structure, panel, values
        precisions = [Precision(batch, panel, values) for batch in structure.batches]
        data = np.concatenate([panel.x, np.nan_to_num(panel.y)[..., None]], axis=2)
        weighted = [(m, m @ data[m.areas]) for m in precisions]
        squares = np.sum([inner(data[m.areas], w) for m, w in weighted], axis=0)  # [X y]ᵀM [X y]
        self.beta_covariance = np.linalg.inv(squares[:-1, :-1])
        self.beta = self.beta_covariance @ squares[:-1, -1]
        self.root = np.linalg.cholesky(self.beta_covariance)
        self._quadratic = squares[-1, -1] - self.beta @ squares[:-1, -1]
        self._batches = [
            (m, w[..., -1:] - w[..., :-1] @ self.beta[:, None], w[..., :-1] @ self.root)
            for m, w in weighted
        ]

    def __iter__(self) -> Iterator[tuple[Precision, np.ndarray, np.ndarray]]:
        return iter(self._batches)

    def deviance(self, restricted: bool) -> tuple[float, np.ndarray]:
        """−2 log-likelihood up to a constant, and its gradient by the structure's parameters.

        They are yᵀP y − log |M| and tr(M C_k) − yᵀP C_k P y. REML adds log |XᵀMX| to the first,
        and has P for M in the trace.
        """
        value = self._quadratic + sum(m.log_determinant for m, _, _ in self)
        terms = [[m.trace(c) - np.vdot(score, c @ score) for c in m.slopes] for m, score, _ in self]
        gradient = np.sum(terms, axis=0)
        if restricted:
            return value - 2 * np.log(self.root.diagonal()).sum(), gradient - self.leverage()
        return value, gradient

    def leverage(self) -> np.ndarray:
        """tr(Uᵀ C_k U) for each parameter: what estimating β takes from its score."""
        return np.sum([[np.vdot(u, c @ u) for c in m.slopes] for m, _, u in self], axis=0)

    def score_and_information(self, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """ZᵀP y and ZᵀP Z, for `columns` that hold each batch's part of Z."""
        parts = [
            (inner(z, score)[:, 0], inner(z, m @ z), inner(u, z))
            for z, (m, score, u) in zip(columns, self, strict=True)
        ]
        score, information, along_x = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return score, information - along_x.T @ along_x

    def average_information(self) -> np.ndarray:
        """yᵀP C_k P C_l P y, which is near the deviance's curvature and needs no trace."""
        moved = [np.concatenate([c @ score for c in m.slopes], axis=3) for m, score, _ in self]
        return self.score_and_information(moved)[1]

    def information(self, restricted: bool) -> np.ndarray:
        """Fisher's: ½ tr(M C_k M C_l), or the same with P."""
        traces = np.sum([m.traces() for m, _, _ in self], axis=0)
        if not restricted:
            return traces / 2
        projected = []
        for m, _, u in self:
            moved = [c @ u for c in m.slopes]
            traces -= 2 * np.array([[np.vdot(v, w) for v in moved] for w in (m @ v for v in moved)])
            projected.append([inner(u, v) for v in moved])
        along_x = np.sum(projected, axis=0)  # Uᵀ C_k U
        return (traces + np.einsum("kpq,lqp->kl", along_x, along_x)) / 2


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᵀ right, summed over a batch's blocks, areas and times."""
    return np.tensordot(left, right, ([0, 1, 2], [0, 1, 2]))


def maximise(
    structure: Structure, panel: Panel, restricted: bool, start: Values | None = None
) -> dict[str, float]:
    """The variances and correlations by REML, if `restricted`, or ML. `panel.y` are residuals.

    A large map makes each value of the likelihood dear, so Newton's method goes first, with the
    average information as the curvature (Gilmour, Thompson and Cullis, 1995). Where few areas make
    that a poor guide, L-BFGS finishes. Tolerances are in standard errors, so units do not matter.
    """
    bounds, search = structure.parameters, _Search(structure, panel, restricted)
    default = np.where(search.is_rho, 0.4, 0.6 * search.units / (~search.is_rho).sum())
    lowest, best = search.descend(start or dict(zip(bounds, default, strict=True)))
    # A correlation has no gradient where its variance is 0, although another value might lift that.
    correlations = {rho: variance for rho, variance in SCALED_BY.items() if rho in bounds}
    for (rho, variance), trial in product(correlations.items(), _OTHER_RHOS):
        if best[variance] == 0 and trial >= bounds[rho][0]:
            value, other = search.descend(best | {rho: trial})
            lowest, best = (value, other) if value < lowest else (lowest, best)
    return best | {rho: 0.0 for rho, variance in correlations.items() if best[variance] == 0}


class _Search:
    """A descent within the bounds. `units` is the residuals' variance, or 1 for a correlation."""

    def __init__(self, structure: Structure, panel: Panel, restricted: bool) -> None:
        self.structure, self.panel, self.restricted = structure, panel, restricted
        self.bounds = np.array(list(structure.parameters.values()))
        self.is_rho = np.isin(list(structure.parameters), list(SCALED_BY))
        observed = ~np.isnan(panel.y)
        variance = max(np.mean(panel.y[observed] ** 2), 1e-3 * np.median(panel.variance[observed]))
        self.units = np.where(self.is_rho, 1.0, variance)
        self.rounding = _ROUNDING * observed.sum()

    def descend(self, start: Values) -> tuple[float, dict[str, float]]:
        """The least deviance near `start`, and where it is."""
        point = np.array([start[name] for name in self.structure.parameters], float)
        value, gradient, curvature = self._deviance(point)
        for _ in range(_NEWTON_STEPS):
            scale = np.sqrt(curvature.diagonal().clip(0)).clip(1e-3 / self.units)
            trial = self._newton_step(point, gradient, curvature, scale)
            if (np.abs(trial - point) * scale < _SETTLED).all():
                return value, self._named(trial)
            there = self._deviance(trial)
            if there[0] > value + self.rounding:  # it overshot
                trial = (point + trial) / 2
                there = self._deviance(trial)
            if there[0] > value + self.rounding:
                break
            point, (value, gradient, curvature) = trial, there
        return self._lbfgs(point, scale)

    def _newton_step(
        self, point: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """Where the deviance's quadratic model is least, within a box about the `point`.

        With the curvature LLᵀ, the step s minimises |Lᵀs + L⁻¹ gradient|², which is bounded least
        squares. `scale` is 1 over each parameter's error, given the others. The box stops a
        variance three quarters of the way to 0, and a correlation as far towards ±1. Only a
        variance that is already negligible goes straight to 0.
        """
        least_variance = np.where(point * scale < _NEGLIGIBLE, 0, point / 4)
        low = np.where(self.is_rho, (point - 3) / 4, least_variance).clip(*self.bounds.T)
        high = np.where(self.is_rho, (point + 3) / 4, np.inf).clip(*self.bounds.T)
        sizes, axes = np.linalg.eigh(curvature / np.outer(scale, scale))
        root = axes * np.sqrt(sizes.clip(1e-9))  # a correlation may have no effect at all
        box = (low - point) * scale, (high - point) * scale
        step = lsq_linear(root.T, -np.linalg.solve(root, gradient / scale), box, "bvls", tol=1e-14)
        return np.choose(step.active_mask.astype(int) + 1, [low, point + step.x / scale, high])

    def _lbfgs(self, point: np.ndarray, scale: np.ndarray) -> tuple[float, dict[str, float]]:
        unit = 0.5 ** np.log2(scale.clip(1 / self.units)).round()  # powers of 2 keep bounds exact

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            model = MixedModel(self.structure, self.panel, self._named(unit * scaled))
            value, gradient = model.deviance(self.restricted)
            return value, unit * gradient

        least = minimize(
            objective,
            point / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds / unit[:, None],
            options={"ftol": 1e-15, "gtol": _SETTLED, "maxiter": 300, "maxcor": 20},
        )
        return least.fun, self._named(unit * least.x)

    def _deviance(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value, gradient and curvature."""
        model = MixedModel(self.structure, self.panel, self._named(point))
        return *model.deviance(self.restricted), model.average_information()

    def _named(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.structure.parameters, point.tolist(), strict=True))
