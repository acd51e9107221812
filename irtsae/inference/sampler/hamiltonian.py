"""One transition of Hamiltonian Monte Carlo, for a density that is close to a standard normal.

The energy is H = |v|² / 2 − log p(z), for a standard normal velocity v. Under a standard normal p
the motion is a rotation of (z, v), which is followed exactly. Only what the density adds to that is
applied in *kicks*, so steps can be long. This is the split HMC of Shahbaba, Lan, Johnson and Neal
(2014). With g the gradient of log p, a step of length h = h₁ + h₂ is

    v += h₁ (g + z);     z, v = z cos h + v sin h, v cos h − z sin h;     v += h₂ (g + z)

A trajectory along which H ranges too widely *strays*, and is taken again in half steps. Its end is
accepted with probability min(1, exp(−ΔH)). docs/computation.md shows why the posterior stays exact.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from irtsae.inference.tape.evaluators import Gradient

# A quarter turn, π / 2, gives an independent draw; a little more makes up for rejections.
_TIME = (1.5, 2.4)
LONGEST_STEP = 0.7  # 3 or 4 steps a draw; with fewer, more is lost to rejections than is saved
_MOST_UNEVEN = 8  # steps; a density that needs more is stiff, and the longest step decides
_TOLERANCE, _DIVERGENT = 3.0, 1000.0  # ranges of the energy along a trajectory
_HALVINGS = 6


class Point(NamedTuple):
    """A position, with the log-density and its gradient there."""

    z: np.ndarray
    logp: float
    gradient: np.ndarray


class Transition(NamedTuple):
    """What one draw took. `acceptance_rate` is that of its first trajectory, in whole steps.

    `steepest` is the coordinate of the largest gradient where a trajectory strayed, else −1.
    `at_wall` says that it met a density of −inf, which counts as a divergence.
    """

    diverging: bool
    n_steps: int
    halvings: int
    maxdepth_reached: bool
    acceptance_rate: float
    energy: float
    steepest: int
    at_wall: bool


class _Step(NamedTuple):
    """The shares of a step's time that go to its first kick, its rotation and its last kick."""

    before: float
    turn: float
    after: float


_EVEN = _Step(0.5, 1.0, 0.5)


class _Path(NamedTuple):
    """`error` is the change in energy, or None if it strayed; `end` is then where it did."""

    end: Point
    velocity: np.ndarray
    error: float | None
    n_steps: int
    bounces: int

    @property
    def acceptance_rate(self) -> float:
        """The mean of min(1, exp(−error)) over both directions, which is less noisy than either.

        A step that bounced counts as refused, so that warm-up finds steps that fit between walls.
        """
        if self.error is None:
            return 0.0
        return (1 - math.tanh(abs(self.error) / 2)) * (1 - self.bounces / self.n_steps)


def transition(
    density: Gradient,
    start: Point,
    step: float,
    most_steps: int,
    rng: np.random.Generator,
    exact: bool,
) -> tuple[Point, Transition]:
    """The next draw, with steps that average at most `step`.

    A trajectory in shorter steps counts only if the way back would need them too. Warm-up need not
    be `exact`, and leaves a steep start sooner without that check.
    """
    velocity, time = rng.standard_normal(len(start.z)), rng.uniform(*_TIME)
    wanted = math.ceil(time / step)
    step, count = time / wanted, min(wanted, most_steps)
    last = min(_HALVINGS, int(math.log2(most_steps / count)))

    def follow(point: Point, velocity: np.ndarray, halvings: int) -> _Path:
        tolerance = _TOLERANCE if halvings < last else _DIVERGENT
        uneven = halvings == 0 < last and count <= _MOST_UNEVEN
        steps = _uneven_steps(count) if uneven else [_EVEN] * (count << halvings)
        paths.append(_follow(density, point, velocity, step / 2**halvings, steps, tolerance))
        return paths[-1]

    paths: list[_Path] = []
    for halvings in range(last + 1):
        if (path := follow(start, velocity, halvings)).error is not None:
            break
    accepted = path.error is not None and rng.exponential() > path.error
    if accepted and exact:
        accepted = all(follow(path.end, -path.velocity, k).error is None for k in range(halvings))
    point, velocity = (path.end, path.velocity) if accepted else (start, velocity)
    first = paths[0]
    return point, Transition(
        diverging=path.error is None or path.bounces > 0,
        n_steps=sum(each.n_steps for each in paths),
        halvings=halvings,
        maxdepth_reached=count < wanted,
        acceptance_rate=first.acceptance_rate,
        energy=_energy(point, velocity),
        steepest=int(np.abs(first.end.gradient).argmax()) if first.error is None else -1,
        at_wall=path.end.logp == -np.inf or path.bounces > 0,
    )


def _energy(point: Point, velocity: np.ndarray) -> float:
    return float(velocity @ velocity) / 2 - point.logp


@cache
def _uneven_steps(count: int) -> list[_Step]:
    """Steps whose kicks lie halfway between the trapezoid rule's and Gauss-Lobatto's.

    To first order, the energy's error is that of a quadrature of the kicks along the rotation, so
    Lobatto's nodes and weights all but remove it. Even steps do better on the second order.
    """
    legendre = Legendre.basis(count)
    nodes = np.r_[-1, np.sort(legendre.deriv().roots().real), 1]
    turns = (1 + count * np.diff(nodes) / 2) / 2
    kicks = (np.r_[0.5, np.ones(count - 1), 0.5] + 1 / ((count + 1) * legendre(nodes) ** 2)) / 2
    # A kick is shared by two steps, such that each step's kicks take the time of its rotation.
    before = kicks.cumsum()[:-1] - (turns.cumsum() - turns)
    return [_Step(*shares) for shares in np.c_[before, turns, before[::-1]].tolist()]


def _follow(
    density: Gradient,
    point: Point,
    velocity: np.ndarray,
    time: float,
    steps: Sequence[_Step],
    tolerance: float,
) -> _Path:
    """Kick, rotate and kick, in `steps` of `time` or until the energy's range passes `tolerance`.

    An even step into a wall turns the velocity round instead, unless a great kick threw it there.
    An uneven one strays, because the way back might miss that wall.
    """
    first = low = high = energy = _energy(point, velocity)
    force, bounces = time * (point.gradient + point.z), 0
    for taken, step in enumerate(steps, 1):
        cos, sin, push = math.cos(time * step.turn), math.sin(time * step.turn), step.before * force
        kicked = velocity + push
        z = cos * point.z + sin * kicked
        reached = Point(z, *density(z))
        if reached.logp == -np.inf and step is _EVEN and push @ push <= len(z):
            velocity, bounces = -velocity, bounces + 1
            continue
        force = time * (reached.gradient + z)
        point, velocity = reached, cos * kicked - sin * point.z + step.after * force
        energy = _energy(point, velocity)
        low, high = min(low, energy), max(high, energy)
        if not (math.isfinite(energy) and high - low <= tolerance):
            return _Path(point, velocity, None, taken, bounces)
    return _Path(point, velocity, energy - first, len(steps), bounces)
