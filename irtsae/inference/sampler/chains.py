"""Chains through their legs: a warm-up that they share, and then the draws that are kept."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irtsae.inference.sampler.legs import Block, Cursor, Leg
from irtsae.inference.sampler.whitening import Whitening

# Runs a leg from each cursor. It gives fewer draws than the leg's length if it is interrupted.
type Run = Callable[[Leg, list[Cursor]], list[Block]]

_FIRST_STEP = 0.4
_WARM_UP = (0.05, 0.15, 0.35, 0.75, 1.0)  # where its legs end; the last only finds the step
_EARLY_STEPS = 64  # a draw, in the first legs: scales show in the gradients with little travel
_MOST_REFITTED = 400  # draws, of all chains together
_AT_ONCE = 100  # draws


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
            kept = min(length - length // 4, max(_MOST_REFITTED // len(blocks), 5))
            if number < len(lengths) - 1 and kept >= 5:
                z, by_z = (
                    np.array([b[name][-kept:] for b in blocks]) for name in ("z", "gradient")
                )
                self.whitening = self.whitening.refitted(z, by_z)

    def draw(self, length: int) -> Chains:
        """The next draws. If interrupted, the chains and common length that keep the most."""
        blocks = self._leg(length, self._most_steps, None)
        lengths = np.array([len(block["z"]) for block in blocks])
        common = max(lengths, key=lambda n: n * (lengths >= n).sum())
        if common == 0:
            raise KeyboardInterrupt("Interrupted before the first draw, so there are none to keep.")
        blocks = [block for block, own in zip(blocks, lengths, strict=True) if own >= common]
        draws = np.empty((len(blocks), common, self.points.shape[1]), blocks[0]["z"].dtype)
        for own, block in zip(draws, blocks, strict=True):
            z = block.pop("z")[:common]
            for start in range(0, common, _AT_ONCE):
                own[start : start + _AT_ONCE] = self.whitening.point(z[start : start + _AT_ONCE])
        self.points = draws[:, -1].astype(float)
        statistics = {name: np.array([b[name][:common] for b in blocks]) for name in blocks[0]}
        return Chains(draws, statistics, bool(lengths.min() < length))

    def _leg(self, length: int, most_steps: int, target: float | None) -> list[Block]:
        leg = Leg(int(self._rng.integers(2**62)), length, self.whitening, most_steps, target)
        starts = enumerate(self.whitening.inverse(self.points))
        return self._run(leg, [Cursor(chain, 0, z, self.step) for chain, z in starts])
