"""The mixed model's variances and correlations, by REML or ML.

A large map makes each value of the likelihood dear, so Newton's method goes first, with the average
information as the curvature. Where few areas make that a poor guide, L-BFGS finishes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import exprel

from irtsae.compare.fay_herriot.mixed_model import MixedModel, Panel
from irtsae.compare.fay_herriot.structure import SCALED_BY, Structure, Values

_OTHER_RHOS = (-0.5, 0.9)  # where to look again if the variance that a correlation scales is 0
_STEPS, _HALVINGS = 40, 5
_LONGEST = 1.5  # a step's reach, in the log of a parameter's distance from its edge
_SETTLED, _NEGLIGIBLE = 1e-8, 0.2  # a gradient and a variance, by standard errors
_ROUNDING = 1e-11  # of the deviance, for each estimate


def maximise(
    structure: Structure, panel: Panel, restricted: bool, start: Values | None = None
) -> dict[str, float]:
    """`y` must be residuals with a variance near 1."""
    names, search = structure.parameters, _Search(structure, panel, restricted)
    share = 0.6 / sum(name not in SCALED_BY for name in names)
    first = start or {name: 0.4 if name in SCALED_BY else share for name in names}
    lowest, best = search.climb(first)
    for rho, variance in SCALED_BY.items():
        for trial in _OTHER_RHOS if rho in names else ():
            if best[variance] == 0 and trial >= structure.bounds(rho)[0]:
                value, other = search.climb(best | {rho: trial})
                lowest, best = (value, other) if value < lowest else (lowest, best)
    return best | {rho: 0.0 for rho in SCALED_BY if rho in names and best[SCALED_BY[rho]] == 0}


class _Slope(NamedTuple):
    """The deviance at a point."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    @property
    def scale(self) -> np.ndarray:
        """Near 1 over each parameter's error, given the others; 0 for one that has no effect."""
        return np.sqrt(self.curvature.diagonal().clip(0))

    def step(self, free: np.ndarray) -> np.ndarray:
        scale, found = self.scale[free], np.zeros(len(free))
        own = self.curvature[free][:, free] / np.outer(scale, scale)
        found[free] = -np.linalg.lstsq(own, self.gradient[free] / scale)[0] / scale
        return found


@dataclass(frozen=True)
class _Search:
    structure: Structure
    panel: Panel
    restricted: bool

    def climb(self, first: Values) -> tuple[float, dict[str, float]]:
        """The least deviance near `first`, and where it is."""
        names = self.structure.parameters
        value, point = self._newton(np.array([first[name] for name in names], float))
        return value, dict(zip(names, map(float, point), strict=True))

    def _newton(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        here = self._at(point)
        for _ in range(_STEPS):
            free = (here.scale > 0) & (point != self._ahead(-here.gradient))
            if (np.abs(here.gradient) <= _SETTLED * here.scale)[free].all():
                return here.value, point
            while (held := free & (point == self._ahead(step := here.step(free)))).any():
                free &= ~held
            for share in 0.5 ** np.arange(_HALVINGS):
                trial = self._moved(point, step, share, point * here.scale < _NEGLIGIBLE)
                if (there := self._at(trial)).value < here.value + _ROUNDING * self._count:
                    point, here = trial, there
                    break
            else:
                break
        return self._finish(point, here.scale)

    def _finish(self, point: np.ndarray, scale: np.ndarray) -> tuple[float, np.ndarray]:
        unit = 0.5 ** np.log2(scale.clip(1)).round()  # powers of 2 keep the bounds exact

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            found = self._at(unit * scaled)
            return found.value, unit * found.gradient

        least = minimize(
            objective, point / unit, jac=True, method="L-BFGS-B",
            bounds=self._bounds / unit[:, None],
            options={"ftol": 1e-15, "gtol": _SETTLED, "maxiter": 300, "maxcor": 20},
        )  # fmt: skip
        return least.fun, unit * least.x

    def _moved(
        self, point: np.ndarray, step: np.ndarray, share: float, small: np.ndarray
    ) -> np.ndarray:
        """A variance nears 0, and a correlation ±1, by factors. That follows the bent ridge on
        which a SAR trades one for the other. Only a `small` variance goes straight to 0."""
        rho = np.isin(self.structure.parameters, list(SCALED_BY))
        below = np.where(rho, 1 + point, np.where(small, np.inf, point))
        room = np.where(step < 0, below, np.where(rho, 1 - point, np.inf))
        logs, reach = np.abs(step) / room, np.full(len(step), _LONGEST)
        # The whole step ends where a correlation meets its bound.
        to_bound = -np.log1p(-np.abs(self._ahead(step) - point)[rho] / room[rho])
        reach[rho] = np.minimum(to_bound + 1e-9, _LONGEST)
        share /= max((logs / reach).max(), 1)
        return (point + share * step * exprel(-share * logs)).clip(*self._bounds.T)

    def _ahead(self, step: np.ndarray) -> np.ndarray:
        """The bounds that lie in this direction."""
        return np.where(step < 0, *self._bounds.T)

    def _at(self, point: np.ndarray) -> _Slope:
        values = dict(zip(self.structure.parameters, point, strict=True))
        model = MixedModel(self.structure, self.panel, values)
        return _Slope(*model.deviance(self.restricted), model.average_information())

    @property
    def _bounds(self) -> np.ndarray:
        return np.array([self.structure.bounds(name) for name in self.structure.parameters])

    @property
    def _count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.panel.y)))
