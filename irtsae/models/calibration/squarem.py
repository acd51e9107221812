"""Acceleration of a slow fixed-point iteration by SQUAREM (Varadhan and Roland, 2008, scheme S3).

Two plain updates of x give a step r = F(x) − x and its change v = F(F(x)) − 2 F(x) + x. The method
jumps to x + 2 α r + α² v with α = ‖r‖ / ‖v‖, and makes one more plain update from there. A jump
that lowers the objective is undone. The longest α allowed grows fourfold whenever it succeeds.
"""

from collections.abc import Callable

import numpy as np


def squarem(
    update: Callable[[np.ndarray], tuple[np.ndarray, float]],
    point: np.ndarray,
    measure: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
    max_iterations: int,
    slack: float = 0.1,
) -> tuple[np.ndarray, int, float]:
    """Iterate until a plain update moves no entry of `measure(point)` by more than `tolerance`.

    `update` returns the next point, and the objective at the point that it was given. A jump may
    lose `slack` of the objective, because strict ascent rejects many good ones. The result is the
    last point, the number of updates, and the size of the last plain one.
    """
    longest, used = 1.0, 0
    while True:
        first, _ = update(point)
        # Lengths are taken on the measured scale, where a parameter that heads for a boundary
        # comes to rest and stops dictating the jump.
        start, middle = measure(point), measure(first)
        change, used = float(np.abs(middle - start).max(initial=0)), used + 1
        if not change > tolerance or used >= max_iterations:
            return first, used, change
        if used + 3 > max_iterations:  # no room for a whole cycle
            point = first
            continue
        second, reached = update(first)
        bend = max(float(np.linalg.norm(measure(second) - 2 * middle + start)), 1e-300)
        alpha = float(np.clip(np.linalg.norm(middle - start) / bend, 1, longest))
        r, v = first - point, second - 2 * first + point
        with np.errstate(all="ignore"):  # a wild jump shows in its objective
            jumped, objective = update(point + 2 * alpha * r + alpha**2 * v)
        used += 2
        if objective >= reached - slack and np.isfinite(jumped).all():
            point, longest = jumped, longest * (4 if alpha == longest else 1)
        else:
            point, longest = second, max(1.0, alpha / 4)
