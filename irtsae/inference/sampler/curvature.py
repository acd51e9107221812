"""The mode of a log-density and its curvature there, from gradients alone.

Every function takes a density whose origin is the point reached so far, and whose units are about
one SD. Its *precision* is minus its Hessian at 0. Nothing here forms that matrix: it is known only
by its products with vectors, so time and memory are linear in the number of parameters.
"""

from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import minimize

from irtsae.inference.tape.evaluators import Gradient

_STEP = 0.5  # in SDs: wide enough to dwarf rounding, and nearer to what the sampler meets
_PROBES = 8
_LANCZOS_STEPS = 100
_MOST_DIRECTIONS = 64
_TOO_FAR = 4.5  # the fall of a normal log-density at three SDs


def towards_mode(density: Gradient, size: int, steps: int) -> np.ndarray:
    """The point that this many steps of L-BFGS (Liu and Nocedal, 1989) reach from 0."""
    start = density(np.zeros(size))[0]

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(z)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return start - value, -gradient
        return 1e3 + z @ z, 2 * z  # sends the line search back

    options = {"maxiter": steps, "maxcor": 20, "ftol": 0.0, "gtol": 0.02}
    return minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", options=options).x


def averaged(density: Gradient, offset: np.ndarray, pool: Executor | None) -> Gradient:
    """The mean of the density at `offset` on either side. A `pool` takes both sides at once."""

    def mean(z: np.ndarray) -> tuple[float, np.ndarray]:
        (first, up), (second, down) = (pool.map if pool else map)(density, (z + offset, z - offset))
        with np.errstate(invalid="ignore"):  # a line search may go far astray
            return (first + second) / 2, (up + down) / 2

    return mean


def _hessian_vector_product(
    density: Gradient, vector: np.ndarray, step: float = _STEP
) -> np.ndarray:
    """The precision times v, by central differences of the gradient: (g(−h v) − g(h v)) / 2h.

    Where that is not finite, the precision is taken to be 1.
    """
    change = density(-step * vector)[1] - density(step * vector)[1]
    return np.where(np.isfinite(change), change / (2 * step), vector)


def precision_diagonal(
    density: Gradient, size: int, pieces: Iterable[slice], step: float, rng: np.random.Generator
) -> np.ndarray:
    """The precision of each coordinate given the rest.

    In a short piece each coordinate takes a product of its own. In a long one the diagonal of P is
    the mean of v ⊙ P v over random signs v (Bekas, Kokiopoulou and Saad, 2007).
    """
    result = np.empty(size)
    for piece in pieces:
        length = piece.stop - piece.start
        exact = length <= 2 * _PROBES
        probes = np.eye(length) if exact else rng.choice([-1.0, 1.0], (_PROBES, length))
        total, vector = np.zeros(length), np.zeros(size)
        for probe in probes:
            vector[piece] = probe
            total += probe * _hessian_vector_product(density, vector, step)[piece]
        result[piece] = total if exact else total / _PROBES
    return result


def precision_blocks(
    density: Gradient, size: int, positions: np.ndarray, workers: int
) -> np.ndarray:
    """The precision matrix within each row of `positions`. Position -1 gives a unit row."""

    def block(row: np.ndarray) -> np.ndarray:
        matrix, present = np.eye(len(row)), np.flatnonzero(row >= 0)
        for k in present:
            vector = np.zeros(size)
            vector[row[k]] = 1
            matrix[k, present] = _hessian_vector_product(density, vector)[row[present]]
        return (matrix + matrix.T) / 2

    with ThreadPoolExecutor(workers) as pool:
        return np.array(list(pool.map(block, positions)))


def extreme_directions(
    density: Gradient, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The directions whose SD is farthest from 1, as rows, and those SDs.

    Lanczos (1950) iteration builds an orthonormal basis in which the precision is tridiagonal. The
    extreme eigenvalues λ of that small matrix approach the precision's first, and an SD is |λ|^−½.
    Each new vector is made orthogonal to all before it, twice, against the loss from rounding.
    """
    steps = min(size, _LANCZOS_STEPS)
    basis, diagonal, off_diagonal = np.zeros((steps, size)), np.zeros(steps), np.zeros(steps)
    vector = rng.normal(size=size)
    for k in range(steps):
        vector -= (basis @ vector) @ basis
        basis[k] = vector / np.linalg.norm(vector)
        vector = _hessian_vector_product(density, basis[k])
        diagonal[k] = vector @ basis[k]
        vector -= (basis @ vector) @ basis
        off_diagonal[k] = np.linalg.norm(vector)
        if off_diagonal[k] < 1e-6:  # the space is exhausted: start afresh outside it
            vector = rng.normal(size=size)
    precisions, mixtures = eigh_tridiagonal(diagonal, off_diagonal[:-1])
    sds = np.clip(np.abs(precisions), 1e-4, None) ** -0.5
    distance = np.abs(np.log(sds))
    chosen = np.argsort(-distance)[: np.clip((distance > 0.12).sum(), 1, _MOST_DIRECTIONS)]
    directions = mixtures[:, chosen].T @ basis
    pairs = zip(directions, sds[chosen], strict=True)
    return directions, np.array([_checked_sd(density, direction, sd) for direction, sd in pairs])


def _checked_sd(density: Gradient, direction: np.ndarray, sd: float) -> float:
    """`sd`, unless it is far too wide; then the distance at which the log-density falls by ½.

    Differences of a density that is not normal can show a curvature near 0 where there is none.
    """

    def fall(distance: float) -> float:
        here, *sides = (float(density(k * distance * direction)[0]) for k in (0, -1, 1))
        return here - sum(sides) / 2

    if sd <= 1 or fall(sd) < _TOO_FAR:
        return sd
    while sd > 1 and not fall(sd) < 0.5:
        sd *= 0.8
    return sd
