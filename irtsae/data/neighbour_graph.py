"""Which areas touch, and the spatial covariances that follow."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, laplacian

from irtsae.limits import require_memory


class Piece(NamedTuple):
    """A connected part of the map. Its field has the covariance V diag(variances) Vᵀ, where V holds
    the orthonormal `vectors`, the smoothest first."""

    areas: np.ndarray
    vectors: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False)
class NeighbourGraph:
    """`weights` is areas by areas. It is positive both ways between neighbours, and else 0."""

    weights: sparse.csr_array

    @classmethod
    def of(cls, size: int, pairs: np.ndarray, weights: np.ndarray) -> "NeighbourGraph":
        """From distinct pairs (from, to). One that is not listed both ways holds for both."""
        given = sparse.csr_array((weights, tuple(pairs.T)), shape=(size, size))
        back = given.T.tocsr()
        whole = given + back - back.multiply(given > 0)
        whole.eliminate_zeros()
        whole.sort_indices()
        return cls(whole)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The arguments of `of`."""
        cells = self.weights.tocoo()
        return np.column_stack(cells.coords).astype(np.int64), cells.data

    @cached_property
    def islands(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.weights.indptr) == 0)

    @cached_property
    def piece_index(self) -> np.ndarray:
        """Each area's connected part of the map. An island is one."""
        return connected_components(self.weights, directed=False)[1]

    @cached_property
    def row_standardised(self) -> sparse.csr_array:
        """W of a simultaneous autoregression. An island's row is 0."""
        totals = self.weights.sum(axis=1)
        return sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ self.weights

    @cached_property
    def symmetric(self) -> sparse.csr_array:
        """The weights of a conditional autoregression, which must be the same both ways.

        Rows of equal weights are a standardised list of neighbours, whose weights were all 1.
        Any others are averaged.
        """
        weights = self.weights
        firsts = np.repeat(weights.indptr[:-1], np.diff(weights.indptr))
        if np.allclose(weights.data, weights.data[firsts], rtol=1e-6, atol=0):
            if np.allclose(weights.sum(axis=1)[weights.indices], 1, rtol=0.01):
                return (weights > 0).astype(float)
        return (weights + weights.T) / 2

    @cached_property
    def pieces(self) -> list[Piece]:
        """The scaled intrinsic field of BYM2, on each part of the map with two areas or more.

        It sums to 0 within a piece, where its variances have the geometric mean 1. The covariance
        is the pseudo-inverse of the graph's Laplacian (Riebler, Sørbye, Simpson and Rue, 2016).
        """
        order = np.argsort(self.piece_index, kind="stable")
        parts = np.split(order, np.cumsum(np.bincount(self.piece_index))[:-1])
        largest = max(map(len, parts))
        job = f"a map with {largest:,} connected areas"
        require_memory(32 * largest**2, job, "Use larger areas, or fit one region at a time.")
        return [self._piece(areas) for areas in parts if len(areas) > 1]

    def _piece(self, areas: np.ndarray) -> Piece:
        precision = laplacian(self.symmetric[areas][:, areas]).toarray()
        values, vectors = linalg.eigh(precision, overwrite_a=True, driver="evd")
        vectors, variances = vectors[:, 1:], 1 / values[1:]
        marginal = np.einsum("dk,dk,k->d", vectors, vectors, variances)
        return Piece(areas, vectors, variances / np.exp(np.log(marginal).mean()))

    def describe(self) -> str:
        pairs, islands = self.weights.nnz // 2, len(self.islands)
        pieces = int((np.bincount(self.piece_index) > 1).sum())
        return f"{pairs:,} pairs in {pieces:,} piece{'s' * (pieces > 1)}" + (
            f", and {islands:,} island{'s' * (islands > 1)}" * (islands > 0)
        )
