"""The chains: a warm-up that they share, and then the draws that are kept.

A run is a series of *legs*, within each of which the whitening is fixed. Warm-up has five, and
refits the whitening and the step between them. Each round of kept draws is one more.

A *block* is any stretch of one chain's leg. Every draw has a random stream of its own, so it
depends only on the draw before it and on its number. It is then the same however the leg is cut
into blocks, and wherever those are run: on a thread, on a cluster, or after a checkpoint.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irtsae.inference.sampler.hamiltonian import LONGEST_STEP, Point, Transition, transition
from irtsae.inference.sampler.whitening import Whitening
from irtsae.inference.tape.evaluators import Gradient

type Block = dict[str, np.ndarray]  # `z`, the sampler's statistics, and in warm-up `gradient`
# Runs a leg from each cursor. It gives fewer draws than the leg's length if it is interrupted.
type Run = Callable[[Leg, list[Cursor]], list[Block]]

_FIRST_STEP = 0.4
_WARM_UP = (0.05, 0.15, 0.35, 0.75, 1.0)  # where its legs end; the last only finds the step
_EARLY_STEPS = 64  # a draw, in the first legs: scales show in the gradients with little travel
_FEWEST_REFITTED, _MOST_REFITTED = 5, 400  # draws: of each chain, and of all together
_AT_ONCE = 100  # draws, so that a large model's are never all copied


class Leg(NamedTuple):
    """Warm-up has a `target` acceptance rate, towards which each chain moves its step."""

    seed: int
    length: int
    whitening: Whitening
    most_steps: int
    target: float | None = None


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
    """The next draws: at least one, and then until the leg ends or their number is `enough`.

    In warm-up, draw i adds 1.5 (acceptance − target) / (i + 5)^0.6 to the logarithm of the step.
    That is stochastic approximation (Robbins and Monro, 1951).
    """
    whitening, step = leg.whitening, cursor.step

    def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = density(whitening.point(z))
        return logp, whitening.by_z(gradient)

    point, rows = Point(cursor.z, *whitened(cursor.z)), []
    for index in range(cursor.done, leg.length):
        rng = np.random.default_rng([leg.seed, cursor.chain, index])
        with np.errstate(over="ignore", invalid="ignore"):  # a trajectory may go far astray
            point, statistics = transition(
                whitened, point, step, leg.most_steps, rng, not leg.target
            )
        if leg.target:
            excess = statistics.acceptance_rate - leg.target
            step = min(step * math.exp(1.5 * excess / (index + 5) ** 0.6), LONGEST_STEP)
        rows.append((*point, step, *statistics))
        if enough(len(rows)):
            break
    names = (*Point._fields, "step_size", *Transition._fields)
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return {name: np.array(values) for name, values in columns if leg.target or name != "gradient"}


class Chains(NamedTuple):
    """Draws as chains by draws by coordinates, and the sampler's statistics for each."""

    draws: np.ndarray
    statistics: dict[str, np.ndarray]
    interrupted: bool

    def followed_by(self, more: "Chains") -> "Chains":
        """Both runs, chain by chain. A run that lost chains cannot be added."""
        if len(more.draws) < len(self.draws):
            return self._replace(interrupted=True)
        joined = {k: np.hstack([v, more.statistics[k]]) for k, v in self.statistics.items()}
        return Chains(np.hstack([self.draws, more.draws]), joined, more.interrupted)


class Sampler:
    """Chains that stand at `points`, one a row, with the whitening and the step that they share."""

    def __init__(
        self, run: Run, points: np.ndarray, most_steps: int, rng: np.random.Generator
    ) -> None:
        self._run, self._most_steps, self._rng = run, most_steps, rng
        self.points, self.step, size = points, _FIRST_STEP, points.shape[1]
        self.whitening = Whitening.diagonal(np.zeros(size), np.ones(size))

    def warm_up(self, tune: int, target: float) -> None:
        """After each leg, fit the whitening and the step to what all the chains have seen."""
        lengths = np.diff(np.round(tune * np.array([0, *_WARM_UP])).astype(int))
        for number, length in enumerate(map(int, lengths)):
            most_steps = min(self._most_steps, _EARLY_STEPS) if number < 2 else self._most_steps
            blocks = self._leg(length, most_steps, target)
            if min(len(block["z"]) for block in blocks) < length:
                raise KeyboardInterrupt(
                    "Interrupted during warm-up, so there are no draws to keep."
                )
            steps = [block["step_size"][length // 2 :] for block in blocks]
            self.step = float(np.exp(np.median(np.log(steps).mean(axis=1))))
            self.points = self.whitening.point(np.array([block["z"][-1] for block in blocks]))
            last = min(length - length // 4, max(_MOST_REFITTED // len(blocks), _FEWEST_REFITTED))
            if number < len(lengths) - 1 and last >= _FEWEST_REFITTED:
                z, gradients = (
                    np.array([b[name][-last:] for b in blocks]) for name in ("z", "gradient")
                )
                self.whitening = self.whitening.refitted(z, gradients)

    def draw(self, length: int) -> Chains:
        """The next draws. If interrupted, the chains and common length that keep the most."""
        blocks = self._leg(length, self._most_steps, None)
        lengths = np.array([len(block["z"]) for block in blocks])
        common = max(lengths, key=lambda n: n * (lengths >= n).sum())
        if common == 0:
            raise KeyboardInterrupt("Interrupted before the first draw, so there are none to keep.")
        blocks = [block for block in blocks if len(block["z"]) >= common]
        draws = np.empty((len(blocks), common, self.points.shape[1]), blocks[0]["z"].dtype)
        for chain, block in zip(draws, blocks, strict=True):
            z = block.pop("z")[:common]
            for start in range(0, common, _AT_ONCE):
                chain[start : start + _AT_ONCE] = self.whitening.point(z[start : start + _AT_ONCE])
        self.points = draws[:, -1].astype(float)
        statistics = {name: np.array([b[name][:common] for b in blocks]) for name in blocks[0]}
        return Chains(draws, statistics, bool(lengths.min() < length))

    def _leg(self, length: int, most_steps: int, target: float | None) -> list[Block]:
        """Run every chain on from where it stands."""
        leg = Leg(int(self._rng.integers(2**62)), length, self.whitening, most_steps, target)
        starts = enumerate(self.whitening.inverse(self.points))
        return self._run(leg, [Cursor(chain, 0, z, self.step) for chain, z in starts])
