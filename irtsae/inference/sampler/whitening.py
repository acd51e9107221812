"""Linear maps that make a posterior look like a standard normal, and their fit to draws.

A dense covariance would cost the square of the number of parameters. A `Whitening` is a diagonal
with a few directions, so it costs a multiple of that number. `curvature` fits the first to the
mode, and warm-up fits a second on top of it.
"""

from typing import NamedTuple

import numpy as np

_MOST_DIRECTIONS, _DRAWS_PER_DIRECTION = 32, 10
_NOTABLE = 0.15  # the log of an SD along a direction; below this it is left as it is


class Whitening(NamedTuple):
    """The map from z to centre + scales × (z + Uᵀ diag(stretch) U z).

    U holds the `directions`, as orthonormal rows. The SD along each is 1 + its `stretch`.
    """

    centre: np.ndarray
    scales: np.ndarray
    directions: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, centre: np.ndarray, scales: np.ndarray) -> "Whitening":
        return cls(centre, scales, np.zeros((1, len(centre))), np.zeros(1))

    def point(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.scales * self._stretched(z, self.stretch)

    def inverse(self, point: np.ndarray) -> np.ndarray:
        return self._stretched((point - self.centre) / self.scales, self._shrink)

    def by_z(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient by z, from that by the coordinates."""
        return self._stretched(self.scales * gradient, self.stretch)

    def refitted(self, z: np.ndarray, by_z: np.ndarray) -> "Whitening":
        """The map under which these draws and their gradients would come closest to z = −by_z.

        That minimises the Fisher divergence from a standard normal, as nutpie's warm-up does. With
        x the points and g their gradients, each scale is (Var x / Var g)^¼, and the centre is the
        mean of x plus the covariance times the mean of g. The fit is exact for a normal density,
        even if the chains have seen little of it.

        Both arguments are chains by draws by coordinates. Refused moves repeat a draw and show
        nothing, so the number of directions goes by the moves.
        """
        moves = int(np.count_nonzero(np.diff(z[..., 0])))
        points, gradients = self.point(z), self._stretched(by_z, self._shrink) / self.scales
        x, g = (np.vstack(v - v.mean(axis=1, keepdims=True)) for v in (points, gradients))
        with np.errstate(divide="ignore", invalid="ignore"):
            scales = ((x**2).sum(axis=0) / (g**2).sum(axis=0)) ** 0.25
        scales = np.where((scales > 0) & np.isfinite(scales), scales, self.scales)
        count = min(_MOST_DIRECTIONS, (moves + len(z)) // _DRAWS_PER_DIRECTION, len(scales))
        directions, sds = _misfit_directions(x / scales, g * scales, count)
        fitted = Whitening(points.mean(axis=(0, 1)), scales, directions, sds - 1)
        return fitted._replace(centre=fitted.point(fitted.by_z(gradients.mean(axis=(0, 1)))))

    @property
    def _shrink(self) -> np.ndarray:
        """The stretch that undoes this one."""
        return 1 / (1 + self.stretch) - 1

    def _stretched(self, z: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        return z + ((z @ self.directions.T) * stretch) @ self.directions


def _misfit_directions(x: np.ndarray, g: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` directions whose SD is far from 1, and those SDs.

    x + g is 0 for a standard normal, so its principal components show them from few draws. Within
    their span, the covariance is the geometric mean of X = Cov(x) and the inverse of G = Cov(g):
    G^−½ (G^½ X G^½)^½ G^−½.
    """
    none, misfit = (np.zeros((1, x.shape[1])), np.ones(1)), x + g
    if not count:
        return none
    leading = np.linalg.eigh(misfit @ misfit.T)[1][:, -count:]
    basis = np.linalg.qr(misfit.T @ leading)[0].T
    of_x, of_g = ((v @ basis.T).T @ (v @ basis.T) / len(v) + 1e-8 * np.eye(count) for v in (x, g))
    root, inverse_root = _power(of_g, 0.5), _power(of_g, -0.5)
    variances, mixtures = np.linalg.eigh(
        inverse_root @ _power(root @ of_x @ root, 0.5) @ inverse_root
    )
    sds = np.sqrt(np.maximum(variances, 1e-8))
    notable = np.abs(np.log(sds)) > _NOTABLE
    return (mixtures[:, notable].T @ basis, sds[notable]) if notable.any() else none


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Of a symmetric matrix, whose eigenvalues are held above 0."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-16) ** exponent @ vectors.T
