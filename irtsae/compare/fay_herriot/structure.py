"""The covariance of area effects with regions, neighbours and time: C = G ⊗ J + I ⊗ Σ.

G is between areas and the same at all times, and J is a matrix of ones. G holds the effects of
regions, and either a simultaneous autoregression (SAR; Pratesi and Salvati, 2008) or the scaled
intrinsic field of BYM2 (Riebler, Sørbye, Simpson and Rue, 2016). Σ is among one area's times. It
holds the area's independent effect, and the stationary AR(1) of Rao and Yu (1994).

Areas that G does not link fall into separate blocks, and blocks of one size are computed together,
as a `Batch`. So the cost is cubic only in the size of a block.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from irtsae.data.geography.graph import NeighbourGraph
from irtsae.data.time.times import Times
from irtsae.limits import require_memory

SCALED_BY = {"rho_spatial": "sigma2_spatial", "rho_time": "sigma2_time"}  # for each correlation
_MOST_RHO = {"rho_spatial": 0.999, "rho_time": 0.98}  # those of R's sae and sae2
_MATRICES = 11  # of the size of G, at the peak

type Values = Mapping[str, float]  # of the variances and correlations, by name


class Rows(NamedTuple):
    """Where a table's rows lie among the `areas` by `times`: at the positions `area` and `time`."""

    areas: pd.Index
    area: np.ndarray
    times: Times | None
    time: np.ndarray

    def labels(self) -> dict[str, pd.Index]:
        if self.times is None:
            return {"area": self.areas}
        return {"area": self.areas[self.area], "time": pd.Index(self.times.labels)[self.time]}

    def as_grid(self, values: np.ndarray, absent: float = np.nan) -> np.ndarray:
        grid = np.full((len(self.areas), len(self.times or [None]), *values.shape[1:]), absent)
        grid[self.area, self.time] = values
        return grid

    def of_grid(self, grid: np.ndarray) -> np.ndarray:
        return grid[..., self.area, self.time]


class Covariance(NamedTuple):
    """G ⊗ J + I ⊗ Σ in a batch, where either may be None. G is (blocks, areas, areas).

    It multiplies arrays of shape (blocks, areas, times, columns).
    """

    between: np.ndarray | None = None
    within: np.ndarray | None = None

    def __matmul__(self, v: np.ndarray) -> np.ndarray:
        product = np.zeros(v.shape) if self.within is None else self.within @ v
        if self.between is not None:
            product += (self.between @ v.sum(axis=2))[:, :, None]
        return product


@dataclass(frozen=True, eq=False)
class Structure:
    """Which effects the model has. `lags` is times by times, and `regions` numbers each area's.

    Unless an area's effect `persists`, it is independent at each time.
    """

    n_areas: int
    lags: np.ndarray | None = None
    regions: np.ndarray | None = None
    graph: NeighbourGraph | None = None
    spatial: str = "sar"
    persists: bool = True

    @property
    def n_times(self) -> int:
        return 1 if self.lags is None else len(self.lags)

    @property
    def sar(self) -> bool:
        return self.graph is not None and self.spatial == "sar"

    @cached_property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The bounds of each variance and correlation.

        With two times, a correlation of the drift could not be told from a lasting effect. And it
        cannot be negative where a lag is fractional.
        """
        used = {
            "sigma2_u": not self.sar,
            "sigma2_region": self.regions is not None,
            "sigma2_spatial": self.graph is not None,
            "rho_spatial": self.sar,
            "sigma2_time": self.n_times > 1 and self.persists,
            "rho_time": self.n_times > 2 - self.sar and self.persists,
        }
        bounds = {name: (-most, most) for name, most in _MOST_RHO.items()}
        if self.lags is not None and (self.lags % 1).any():
            bounds["rho_time"] = 0.0, _MOST_RHO["rho_time"]
        return {name: bounds.get(name, (0.0, np.inf)) for name in used if used[name]}

    @cached_property
    def batches(self) -> list["Batch"]:
        shape = self.n_areas, self.n_areas
        links = sparse.csr_array(shape) if self.graph is None else self.graph.weights
        if self.regions is not None:  # each area is linked to the first of its region
            _, first, index = np.unique(self.regions, return_index=True, return_inverse=True)
            cells = np.arange(self.n_areas), first[index]
            links = links + sparse.csr_array((np.ones(self.n_areas), cells), shape=shape)
        block = connected_components(links, directed=False)[1]
        size, order = np.bincount(block)[block], np.argsort(block, kind="stable")
        job = f"a model that links {size.max():,} areas"
        require_memory(8 * _MATRICES * size.sum(), job, "Fit one part of the map at a time.")
        return [Batch(self, order[size[order] == m].reshape(-1, m)) for m in np.unique(size)]


class Batch:
    """Blocks of one size. `areas` is blocks by their areas."""

    def __init__(self, structure: Structure, areas: np.ndarray) -> None:
        self.structure, self.areas = structure, areas
        self._fixed: dict[str, np.ndarray] = {}  # the matrices of G that only a variance multiplies
        if structure.regions is not None:
            region = structure.regions[areas]
            self._fixed["sigma2_region"] = 1.0 * (region[:, :, None] == region[:, None])
        if (graph := structure.graph) is not None and structure.sar:
            self._weights = graph.row_standardised[areas.ravel()][:, areas.ravel()].tocsc()
        elif graph is not None:
            self._fixed["sigma2_spatial"] = np.array([graph.field.covariance(a) for a in areas])

    def covariance(self, values: Values) -> tuple[np.ndarray, np.ndarray, list[Covariance]]:
        """G and Σ, and the derivatives of C by the structure's parameters."""
        structure = self.structure
        lags = np.zeros((1, 1)) if structure.lags is None else structure.lags
        between, rho = dict(self._fixed), values.get("rho_time", 0.0)
        within = {
            "sigma2_u": np.ones(lags.shape) if structure.persists else np.eye(len(lags)),
            "sigma2_time": rho**lags,
            "rho_time": values.get("sigma2_time", 0.0) * lags * rho ** np.maximum(lags - 1, 0),
        }
        if structure.sar:
            between["sigma2_spatial"], slope = islice(self._autoregression(values), 2)
            between["rho_spatial"] = values["sigma2_spatial"] * slope
        g = np.zeros((*self.areas.shape, self.areas.shape[1]))
        for name in (name for name in between if name not in SCALED_BY):
            g += values[name] * between[name]
        sigma = sum(values.get(name, 0.0) * within[name] for name in ("sigma2_u", "sigma2_time"))
        slopes = [Covariance(between.get(name), within.get(name)) for name in structure.parameters]
        return g, np.asarray(sigma), slopes

    def curvature(self, values: Values, covariance: np.ndarray) -> Covariance:
        """½ Σ V_kl ∂²C / ∂k ∂l over a SAR's two parameters, for V the `covariance` of all."""
        if not self.structure.sar:
            return Covariance()
        k = list(self.structure.parameters).index("rho_spatial")  # its variance comes just before
        _, slope, bend = self._autoregression(values)
        square = covariance[k, k] / 2 * values["sigma2_spatial"]
        return Covariance(covariance[k - 1, k] * slope + square * bend)

    def _autoregression(self, values: Values) -> Iterator[np.ndarray]:
        """The covariance S of v = ρWv + u, for u of variance 1; then its derivatives by ρ.

        S = A⁻¹A⁻ᵀ for A = I − ρW. With N = A⁻¹W, whose derivative is N², S′ = NS + (NS)ᵀ, and S″
        is the same sum for N (NS + S′).
        """
        (blocks, size), weights = self.areas.shape, self._weights
        identity = sparse.eye_array(blocks * size, format="csc")
        factors = splu(identity - values["rho_spatial"] * weights)

        def solve(right: np.ndarray) -> np.ndarray:
            solution = factors.solve(right.reshape(-1, size))
            return np.ascontiguousarray(solution).reshape(blocks, size, size)

        covariance = solve(solve(np.tile(np.eye(size), (blocks, 1))).mT)
        yield covariance
        half = solve(weights @ covariance.reshape(-1, size))
        yield half + half.mT
        half = solve(weights @ (2 * half + half.mT).reshape(-1, size))
        yield half + half.mT
