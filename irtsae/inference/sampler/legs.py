"""A chain in pieces. A *leg* keeps one whitening; a *block* is any run of a leg's draws.

A draw depends only on the one before it and on its own number, so it is the same however a leg is
cut into blocks, and wherever those are run.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irtsae.inference.sampler.hamiltonian import LONGEST_STEP, Point, Transition, transition
from irtsae.inference.sampler.whitening import Whitening
from irtsae.inference.tape.evaluators import Gradient

type Block = dict[str, np.ndarray]  # `z`, the sampler's statistics, and in warm-up `gradient`

_MOST_IN_DOUBLE = 20_000  # coordinates


class Leg(NamedTuple):
    """Warm-up has a `target` acceptance rate, towards which each chain moves its step."""

    seed: int
    length: int
    whitening: Whitening
    most_steps: int
    target: float | None = None

    def kept_type(self, name: str, values: np.ndarray) -> np.dtype:
        """A very large model's draws are kept in single precision. Its chains move in double."""
        single = name == "z" and self.target is None and values.shape[1] > _MOST_IN_DOUBLE
        return np.dtype(np.float32) if single else values.dtype


class Cursor(NamedTuple):
    """Where a chain stands after `done` draws of a leg."""

    chain: int
    done: int
    z: np.ndarray
    step: float

    def after(self, block: Block) -> "Cursor":
        z, steps = block["z"], block["step_size"]
        return Cursor(self.chain, self.done + len(z), z[-1].copy(), float(steps[-1]))


def advance(density: Gradient, leg: Leg, cursor: Cursor, enough: Callable[[int], bool]) -> Block:
    """The next draws: at least one, and then until the leg ends or their number is `enough`."""
    whitening, step = leg.whitening, cursor.step

    def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = density(whitening.point(z))
        return logp, whitening.by_z(gradient)

    point, rows = Point(cursor.z, *whitened(cursor.z)), []
    for index in range(cursor.done, leg.length):
        rng = np.random.default_rng([leg.seed, cursor.chain, index])
        with np.errstate(over="ignore", invalid="ignore"):  # a trajectory may go far astray
            point, found = transition(whitened, point, step, leg.most_steps, rng, not leg.target)
        if leg.target:
            step = _adapted(step, found.acceptance_rate - leg.target, index)
        rows.append((*point, step, *found))
        if enough(len(rows)):
            break
    names = (*Point._fields, "step_size", *Transition._fields)
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return {name: np.array(values) for name, values in columns if leg.target or name != "gradient"}


def _adapted(step: float, excess: float, index: int) -> float:
    """Robbins and Monro's rule, on the step's logarithm."""
    return min(step * math.exp(1.5 * excess / (index + 5) ** 0.6), LONGEST_STEP)
