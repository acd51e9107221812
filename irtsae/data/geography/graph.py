"""The graph of neighbouring areas, and the spatial covariances that follow from it.

The joint model and the area-level BYM2 model use `NeighbourGraph.field`, an intrinsic conditional
autoregression (Besag, York and Mollié, 1991). The simultaneous autoregression uses
`row_standardised`. All of it is sparse, so a map may have tens of thousands of areas.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu, spsolve_triangular

from irtsae.errors import counted
from irtsae.limits import require_memory


class Field(NamedTuple):
    """The spatial part of BYM2, as a linear map F of independent standard normal steps.

    It is `root` times the steps, less the mean of that in each `piece`; `centring` is 1 over the
    size of each area's piece, and 0 for an island. `scales` multiplies each area's intrinsic field.
    """

    root: sparse.csr_array
    piece: np.ndarray
    centring: np.ndarray
    scales: np.ndarray

    def matmat(self, steps: np.ndarray) -> np.ndarray:
        """F @ steps: the field of each column of steps."""
        return self._centred(self.root @ steps)

    def rmatmat(self, values: np.ndarray) -> np.ndarray:
        """Fᵀ @ values."""
        return self.root.T @ self._centred(values)

    def covariance(self, areas: np.ndarray) -> np.ndarray:
        """FFᵀ among `areas`, which must make up whole pieces."""
        part = Field(self.root[areas][:, areas], *(by_area[areas] for by_area in self[1:]))
        root = part.matmat(np.eye(len(areas)))
        return root @ root.T

    def _centred(self, values: np.ndarray) -> np.ndarray:
        members = sparse.csr_array((self.centring, (self.piece, np.arange(len(self.piece)))))
        return values - (members @ values)[self.piece]


@dataclass(frozen=True, eq=False)
class NeighbourGraph:
    """`weights` is areas by areas. It is positive both ways between neighbours, and else 0."""

    weights: sparse.csr_array

    @classmethod
    def of(cls, size: int, pairs: np.ndarray, weights: np.ndarray) -> "NeighbourGraph":
        """From distinct pairs (from, to). One that is not listed both ways holds for both."""
        given = sparse.csr_array((weights, tuple(pairs.T)), shape=(size, size))
        whole = given + given.T - given.T.multiply(given > 0)
        whole.eliminate_zeros()
        return cls(whole.sorted_indices())

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The last two arguments of `of`."""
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
        equal = np.allclose(weights.data, weights.data[firsts], rtol=1e-6, atol=0)
        if equal and np.allclose(weights.sum(axis=1)[weights.indices], 1, rtol=0.01):
            return (weights > 0).astype(float)
        return (weights + weights.T) / 2

    @cached_property
    def field(self) -> Field:
        """The scaled intrinsic field of Riebler, Sørbye, Simpson and Rue (2016).

        Its covariance is the pseudo-inverse of the graph's Laplacian. It sums to 0 in each piece,
        where its variances have the geometric mean 1. An island's is independent, with variance 1.
        """
        piece = self.piece_index
        _, firsts, sizes = np.unique(piece, return_index=True, return_counts=True)
        job = f"a map with {sizes.max():,} connected areas"
        require_memory(400 * (sizes**1.5).sum(), job, "Fit one part of the map at a time.")
        # Pinning one area makes a piece's Laplacian invertible, and centring undoes the pin.
        pins = sparse.diags_array(np.bincount(firsts, minlength=len(piece)).astype(float))
        root = _root_of_inverse(laplacian(self.symmetric / self.symmetric.data.mean()) + pins)
        centring = np.where(sizes > 1, 1 / sizes, 0.0)[piece]
        # With m the mean row of `root` in a piece, an area's variance is |its row − m|².
        means = root.T @ centring
        variances = (root**2).sum(axis=1) - 2 * root @ means + np.bincount(piece, means**2)[piece]
        scales = np.exp(-np.bincount(piece, np.log(variances)) / sizes / 2)[piece]
        return Field((sparse.diags_array(scales) @ root).tocsr(), piece, centring, scales)

    def conditional(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each area's part of a `field`, given the other areas'.

        They are Σ_j w_ij s_j / w_i+ and scale² / w_i+. The field's sum is left free, as it is for
        any use that has an intercept.
        """
        weights = self.symmetric / self.symmetric.data.mean()
        totals = weights.sum(axis=1)
        totals[self.islands] = 1
        return weights @ field / totals, self.field.scales**2 / totals

    def describe(self) -> str:
        pieces = counted(int((np.bincount(self.piece_index) > 1).sum()), "piece")
        islands = f", and {counted(len(self.islands), 'island')}" if len(self.islands) else ""
        return f"{self.weights.nnz // 2:,} pairs in {pieces}{islands}"


def _root_of_inverse(precision: sparse.sparray) -> sparse.csr_array:
    """B with BBᵀ = precision⁻¹: if the precision is LDLᵀ, then B = L⁻ᵀ D^-½.

    In the order of least fill, a map's B has about n^1.5 cells. It is solved 500 columns at a time,
    so that no dense square is ever held.
    """
    options = {"SymmetricMode": True}
    factors = splu(precision.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    upper = sparse.csr_array(factors.L.T)
    units = sparse.diags_array(factors.U.diagonal() ** -0.5).tocsc()
    blocks = [
        sparse.csr_array(spsolve_triangular(upper, units[:, k : k + 500].toarray(), False))
        for k in range(0, precision.shape[0], 500)
    ]
    return sparse.hstack(blocks, format="csr")[factors.perm_c][:, factors.perm_c]
