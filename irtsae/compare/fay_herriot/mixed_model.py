"""The likelihood of y = Xβ + effects + errors, for any `Structure`.

Each area's times reduce to their GLS mean, with the weights p and the precision s, and to
contrasts among them. G acts on the means alone, so the direct estimates have the precision

    M = R + p K pᵀ,     K = (G + diag(1 / s))⁻¹

where R, that of the contrasts, is block-diagonal. A missing estimate has the precision 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from irtsae.compare.fay_herriot.structure import Batch, Part, Structure, Values

_LARGE_BLOCK = 64


@dataclass(frozen=True, eq=False)
class Panel:
    """Arrays of areas by times. `y` is NaN where there is no direct estimate.

    `x` has a last axis of coefficients. `extra` is a known covariance among each area's times.
    """

    y: np.ndarray
    variance: np.ndarray
    x: np.ndarray
    extra: np.ndarray | None = None


class Blocks:
    """M in one batch, with the covariance C of its effects and the `slopes` of C."""

    def __init__(self, batch: Batch, panel: Panel, values: Values) -> None:
        self.batch, areas = batch, batch.areas
        (between, by_between), (within, by_within) = (
            batch.between(values), batch.structure.within(values),
        )  # fmt: skip
        if panel.extra is not None:
            within = within + panel.extra[areas]
        self.covariance, self.slopes = Part(between, within), by_between | by_within
        seen = ~np.isnan(panel.y[areas])
        both = seen[..., None] & seen[..., None, :]
        noise = np.where(seen, panel.variance[areas], 1.0)
        own = within * both + noise[..., None] * np.eye(seen.shape[2])
        precision = np.linalg.inv(own) * both
        sums = precision.sum(axis=3)
        s = sums.sum(axis=2)
        self.p = sums / np.where(s > 0, s, 1.0)[..., None]
        self.r = precision - sums[..., None] * self.p[..., None, :]
        self.k, log_determinant = _precision_of_means(between, np.sqrt(s))
        self.log_determinant = log_determinant + np.linalg.slogdet(own)[1].sum()

    def times(self, v: np.ndarray) -> np.ndarray:
        """Mv, for v of shape (blocks, areas, times, columns)."""
        means = (self.p[..., None, :] @ v)[:, :, 0]
        return self.r @ v + self.p[..., None] * (self.k @ means)[:, :, None]

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Each area's own block of M."""
        k = np.diagonal(self.k, axis1=1, axis2=2)
        return self.r + k[..., None, None] * self.p[..., None] * self.p[..., None, :]

    def trace(self, part: Part) -> float:
        """tr(M part), for a part with only one of its two terms."""
        if part.between is not None:
            return float(np.vdot(self.k, part.between))
        return float((self.diagonal * part.within).sum())

    def traces(self, parts: list[Part]) -> np.ndarray:
        """tr(M A M B) for each pair of such parts."""
        p, k, found = self.p[..., None], self.k, np.zeros((len(parts), len(parts)))
        products = [
            k @ part.between
            if part.within is None
            else k * (p.mT @ part.within @ p)[:, None, :, 0, 0]
            for part in parts
        ]
        own = np.diagonal(k, axis1=1, axis2=2)[..., None, None]
        for i, j in zip(*np.tril_indices(len(parts)), strict=True):
            total = np.einsum("bde,bed->", products[i], products[j])
            a, b = parts[i].within, parts[j].within
            if a is not None and b is not None:
                total += ((self.r @ a) * (b @ self.r)).sum()
                total += 2 * (own * (p.mT @ a @ self.r @ b @ p)).sum()
            found[i, j] = found[j, i] = total
        return found


def _precision_of_means(between: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, float]:
    """K = S (I + S G S)⁻¹ S for S = diag(root), which may hold zeros; and log |I + S G S|."""
    inner, size = between * root[:, :, None], root.shape[1]
    inner *= root[:, None]
    inner[:, np.arange(size), np.arange(size)] += 1
    if size < _LARGE_BLOCK:
        total, inner = np.linalg.slogdet(inner)[1].sum(), np.linalg.inv(inner)
    else:
        total = 0.0
        for block in inner:
            factor = lapack.dpotrf(block.T, lower=True, overwrite_a=True)[0]
            total += 2 * np.log(factor.diagonal()).sum()
            half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
            block[:] = half + np.tril(half, -1).T
    inner *= root[:, :, None]
    inner *= root[:, None]
    return inner, float(total)


class MixedModel:
    """The model at given `values` of its variances and correlations, with β by GLS.

    `scores` are M (y − Xβ), and `u` is MX times a root of Cov(β), one array for each batch. The
    restricted likelihood's precision is then P = M − UUᵀ.
    """

    def __init__(self, structure: Structure, panel: Panel, values: Values) -> None:
        self.structure, self.panel, self.values = structure, panel, values
        self.blocks = [Blocks(batch, panel, values) for batch in structure.batches]
        data = np.concatenate([panel.x, np.nan_to_num(panel.y)[..., None]], axis=2)
        own = [data[blocks.batch.areas] for blocks in self.blocks]
        weighted = [blocks.times(v) for blocks, v in zip(self.blocks, own, strict=True)]
        squares = np.sum([_inner(v, w) for v, w in zip(own, weighted, strict=True)], axis=0)
        self.beta_covariance = np.linalg.inv(squares[:-1, :-1])
        self.beta = self.beta_covariance @ squares[:-1, -1]
        self.root = np.linalg.cholesky(self.beta_covariance)
        self.scores = [w[..., -1:] - w[..., :-1] @ self.beta[:, None] for w in weighted]
        self.u = [w[..., :-1] @ self.root for w in weighted]
        self._quadratic = squares[-1, -1] - self.beta @ squares[:-1, -1]

    def __iter__(self) -> Iterator[tuple[Blocks, np.ndarray, np.ndarray]]:
        return zip(self.blocks, self.scores, self.u, strict=True)

    def deviance(self, restricted: bool) -> tuple[float, np.ndarray]:
        """−2 log-likelihood up to a constant, and its gradient by the structure's parameters."""
        names = self.structure.parameters
        value = self._quadratic + sum(blocks.log_determinant for blocks in self.blocks)
        gradient = np.zeros(len(names))
        for blocks, score, _ in self:
            for k, slope in enumerate(blocks.slopes[name] for name in names):
                gradient[k] += blocks.trace(slope) - np.vdot(score, slope.times(score))
        if restricted:
            return value - 2 * np.log(self.root.diagonal()).sum(), gradient - self.leverage()
        return value, gradient

    def leverage(self) -> np.ndarray:
        """tr(Uᵀ C_k U) for each parameter: what estimating β takes from its score."""
        names = self.structure.parameters
        return np.sum([[np.vdot(u, b.slopes[k].times(u)) for k in names] for b, _, u in self], 0)

    def score_test(self, x: np.ndarray) -> tuple[float, int]:
        """The chi-square for adding the covariates `x` to X, and its degrees of freedom."""
        score, information, along = 0.0, 0.0, 0.0
        for blocks, scores, u in self:
            own = x[blocks.batch.areas]
            score, along = score + _inner(own, scores)[:, 0], along + _inner(u, own)
            information = information + _inner(own, blocks.times(own))
        values, vectors = np.linalg.eigh(information - np.transpose(along) @ along)
        new = values > 1e-8 * np.trace(information)
        return float(((score @ vectors)[new] ** 2 / values[new]).sum()), int(new.sum())

    def average_information(self) -> np.ndarray:
        """yᵀP C_k P C_l P y, which is near the deviance's curvature and needs no trace."""
        names = self.structure.parameters
        found, along = np.zeros((len(names), len(names))), np.zeros((len(self.beta), len(names)))
        for blocks, score, u in self:
            moved = np.concatenate([blocks.slopes[name].times(score) for name in names], axis=3)
            found += _inner(moved, blocks.times(moved))
            along += _inner(u, moved)
        return found - along.T @ along

    def information(self, restricted: bool) -> np.ndarray:
        """Fisher's: ½ tr(M C_k M C_l), or the same with P."""
        names, width = self.structure.parameters, len(self.beta)
        found, small = np.zeros((len(names), len(names))), np.zeros((len(names), width, width))
        for blocks, _, u in self:
            slopes = [blocks.slopes[name] for name in names]
            found += blocks.traces(slopes)
            if restricted:
                moved = [slope.times(u) for slope in slopes]
                found -= 2 * np.array(
                    [[np.vdot(v, w) for v in moved] for w in map(blocks.times, moved)]
                )
                small += [_inner(u, v) for v in moved]
        return (found + np.einsum("kpq,lqp->kl", small, small)) / 2


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.tensordot(left, right, ([0, 1, 2], [0, 1, 2]))
