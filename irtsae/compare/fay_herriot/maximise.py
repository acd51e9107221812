"""The mixed model's variances and correlations, by REML or ML.

A large map makes each value of the likelihood dear, so Newton's method goes first, with the average
information as the curvature (Gilmour, Thompson and Cullis, 1995). Where few areas make that a poor
guide, L-BFGS finishes. Steps and tolerances are in standard errors, so the units do not matter.
"""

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
_ROUNDING = 1e-11  # of the deviance, for each direct estimate


def maximise(
    structure: Structure, panel: Panel, restricted: bool, start: Values | None = None
) -> dict[str, float]:
    """The likeliest values of the structure's parameters. `panel.y` must be residuals."""
    bounds, search = structure.parameters, _Search(structure, panel, restricted)
    default = np.where(search.is_rho, 0.4, 0.6 * search.units / (~search.is_rho).sum())
    lowest, best = search.descend(start or dict(zip(bounds, default, strict=True)))
    # A correlation has no gradient where its variance is 0, although another value might lift that.
    correlations = {rho: variance for rho, variance in SCALED_BY.items() if rho in bounds}
    for rho, variance in correlations.items():
        for trial in _OTHER_RHOS:
            if best[variance] == 0 and trial >= bounds[rho][0]:
                value, other = search.descend(best | {rho: trial})
                lowest, best = (value, other) if value < lowest else (lowest, best)
    return best | {rho: 0.0 for rho, variance in correlations.items() if best[variance] == 0}


class _Deviance(NamedTuple):
    """At one point. `scale` is near 1 over each parameter's error, given the others."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    scale: np.ndarray

    def newton_step(self, free: np.ndarray) -> np.ndarray:
        scale, step = self.scale[free], np.zeros(len(free))
        correlations = self.curvature[free][:, free] / np.outer(scale, scale)
        step[free] = -np.linalg.lstsq(correlations, self.gradient[free] / scale)[0] / scale
        return step


class _Search:
    """A descent within the bounds. `units` is the residuals' variance, or 1 for a correlation."""

    def __init__(self, structure: Structure, panel: Panel, restricted: bool) -> None:
        self.structure, self.panel, self.restricted = structure, panel, restricted
        self.bounds = np.array(list(structure.parameters.values()))
        self.is_rho = np.isin(list(structure.parameters), list(SCALED_BY))
        observed = ~np.isnan(panel.y)
        variance = max(np.mean(panel.y[observed] ** 2), 1e-3 * np.median(panel.variance[observed]))
        self.units = np.where(self.is_rho, 1.0, variance)
        self.rounding = _ROUNDING * observed.sum()

    def descend(self, start: Values) -> tuple[float, dict[str, float]]:
        """The least deviance near `start`, and where it is."""
        names = self.structure.parameters
        value, point = self._newton(np.array([start[name] for name in names], float))
        return value, dict(zip(names, point.tolist(), strict=True))

    def _newton(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        here = self._deviance(point)
        for _ in range(_STEPS):
            # A parameter is held if it has no effect, or is pushed against its bound.
            free = (here.scale > 0) & (point != self._bounds_ahead(-here.gradient))
            if (np.abs(here.gradient) <= _SETTLED * here.scale)[free].all():
                return here.value, point
            while (held := free & (point == self._bounds_ahead(here.newton_step(free)))).any():
                free &= ~held
            step, small = here.newton_step(free), point * here.scale < _NEGLIGIBLE
            for share in 0.5 ** np.arange(_HALVINGS):
                trial = self._moved(point, step, share, small)
                if (there := self._deviance(trial)).value < here.value + self.rounding:
                    point, here = trial, there
                    break
            else:
                break
        return self._lbfgs(point, here.scale)

    def _lbfgs(self, point: np.ndarray, scale: np.ndarray) -> tuple[float, np.ndarray]:
        unit = 0.5 ** np.log2(scale.clip(1 / self.units)).round()  # powers of 2 keep bounds exact

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            deviance = self._deviance(unit * scaled)
            return deviance.value, unit * deviance.gradient

        least = minimize(
            objective,
            point / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds / unit[:, None],
            options={"ftol": 1e-15, "gtol": _SETTLED, "maxiter": 300, "maxcor": 20},
        )
        return least.fun, unit * least.x

    def _moved(
        self, point: np.ndarray, step: np.ndarray, share: float, small: np.ndarray
    ) -> np.ndarray:
        """The point after a `share` of the `step`, taken in the log of the room that is left.

        So a variance nears 0, and a correlation ±1, by factors. That follows the bent ridge on
        which a SAR trades one for the other. Only a `small` variance goes straight to 0.
        """
        rho = self.is_rho
        below = np.where(rho, 1 + point, np.where(small, np.inf, point))
        room = np.where(step < 0, below, np.where(rho, 1 - point, np.inf))
        logs, reach = np.abs(step) / room, np.full(len(step), _LONGEST)
        # The whole step ends where a correlation meets its bound.
        to_bound = -np.log1p(-np.abs(self._bounds_ahead(step) - point)[rho] / room[rho])
        reach[rho] = np.minimum(to_bound + 1e-9, _LONGEST)
        share /= max((logs / reach).max(), 1)
        return (point + share * step * exprel(-share * logs)).clip(*self.bounds.T)

    def _bounds_ahead(self, direction: np.ndarray) -> np.ndarray:
        return np.where(direction < 0, *self.bounds.T)

    def _deviance(self, point: np.ndarray) -> _Deviance:
        values = dict(zip(self.structure.parameters, point, strict=True))
        model = MixedModel(self.structure, self.panel, values)
        curvature = model.average_information()
        scale = np.sqrt(curvature.diagonal().clip(0))
        return _Deviance(*model.deviance(self.restricted), curvature, scale)
