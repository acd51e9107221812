"""The error that a model of many areas leaves in the distribution of all of them together.

A shape that is slightly wrong, or large areas that differ from small ones, hardly matter in one
area. In a region or the whole, sampling errors average out and these do not. The sample shows them.
Over the students j, with their weights a_j in the population that the model predicts,

    G(x) = Σ a_j (1{θ_j ≤ x} − P(θ_j ≤ x | the model))

is what a model-assisted direct estimator adds to the model's share below x (Särndal, Swensson and
Wretman, 1992). Let D and V be its posterior mean and covariance, and Ψ its sampling covariance.
If the model and the direct estimator are trusted alike, the mean squared error of the model's
estimate grows by (D Dᵀ + Ψ − V) / 2. That much error is drawn, with mean 0, as a shift of the
scores. It goes to the areas as a benchmark would: by their weight times their sampling variance.
"""

from typing import NamedTuple

import numpy as np

from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.population.abilities import correlated_errors
from irtsae.inference.estimates.population.cells import Cells, area_weights
from irtsae.inference.estimates.population.shapes import (
    interpolated,
    model_weights,
    student_scores,
)
from irtsae.models.integral.shapes import EDGES
from irtsae.models.specification import Specification

_KNOTS = np.linspace(-1.8, 1.8, 7)  # the values of x, in SDs of the scores at one time
_STUDENTS_TIMES_DRAWS, _LEAST_DRAWS, _MOST_DRAWS = 500_000, 3, 60
_STEP = 0.1  # of a difference quotient for the density, in SDs
# The intercept and slope of a least-squares line through values at the knots, with normal weights.
_LINE = np.polynomial.polynomial.polyfit(_KNOTS, np.eye(len(_KNOTS)), 1, w=np.exp(-(_KNOTS**2) / 4))
# Plausible values lean on the model's shape, and show a moment of order m by about reliability^m:
# half, for the kurtosis in a usual test. So what a shift has beyond a line counts twice.
_UNSHRUNK = 2 * np.eye(len(_KNOTS)) - np.vander(_KNOTS, 2, increasing=True) @ _LINE


class Shift(NamedTuple):
    """For each area, how far its scores move `at_knots`, which lie at `centre` + `sd` × knot."""

    centre: np.ndarray
    sd: np.ndarray
    at_knots: np.ndarray

    def at(self, scores: np.ndarray, area: np.ndarray) -> np.ndarray:
        standardised = (scores - self.centre[area]) / self.sd[area]
        return interpolated(self.at_knots, area, standardised, _KNOTS)

    def moments(
        self, mean: np.ndarray, variance: np.ndarray, area: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the moved scores, to first order."""
        intercept, slope = _LINE @ self.at_knots[area].T
        slope = slope / self.sd[area]
        return mean + intercept + slope * (mean - self.centre[area]), variance * (1 + slope) ** 2


class Misfit:
    """Draws the `Shift` of the composite or, given `k`, of that subscale."""

    def __init__(
        self, spec: Specification, draws: Draws, k: int | None, rng: np.random.Generator
    ) -> None:
        data, cells, of_model = spec.data, Cells(spec.design), model_weights(spec)
        self._time, area = data.area_times.time, data.area_index
        predicted = area_weights(data) * (1 - cells.tested) * of_model
        a = np.eye(data.n_times)[:, data.time_index] * predicted[area] * cells.student_shares
        a /= a.sum(axis=1, keepdims=True) + 1e-300  # times by students
        parts = predicted / cells.effective_units.clip(1)
        parts /= (a @ parts[area] + 1e-300)[self._time]
        self._parts = np.where(cells.counts > 0, parts, 1) * of_model

        count = np.clip(_STUDENTS_TIMES_DRAWS // data.n_students, _LEAST_DRAWS, _MOST_DRAWS)
        gaps, psi, densities, knots = [], [], [], None
        for scores, means, sds, below, row_of in student_scores(spec, draws, count, k, rng):
            if knots is None:
                self._centre = a @ scores
                self._sd = np.sqrt(a @ (scores - self._centre[data.time_index]) ** 2) + 1e-9
                knots = (self._centre + np.outer(_KNOTS, self._sd))[:, data.time_index]
            residuals, density = np.empty(knots.shape), np.empty(knots.shape)
            for i, knot in enumerate(knots):  # one at a time, for a census to fit in memory
                expected, lower, upper = (
                    interpolated(below, row_of[area], (knot - means) / sds + step, EDGES)
                    for step in (0, -_STEP, _STEP)
                )
                residuals[i] = (scores <= knot) - expected
                density[i] = (upper - lower) / (2 * _STEP * sds)
            gaps.append(a @ residuals.T)
            psi.append([(residuals * weights**2) @ residuals.T for weights in a])
            densities.append((a * parts[area]) @ density.T)
        gap, density = np.mean(gaps, axis=0), np.mean(densities, axis=0) + 1e-12
        centred = np.moveaxis(gaps - gap, 0, -1)
        excess = np.mean(psi, axis=0) - centred @ centred.mT / max(len(gaps) - 1, 1)
        # One normal multiplies D at all times, so a misfit that lasts cancels in a change.
        errors = gap * rng.normal(size=(len(draws.thinned), 1, 1))
        errors += correlated_errors(excess, rng, len(errors))
        self._shifts = np.sqrt(0.5) * (errors / density) @ _UNSHRUNK.T

    def at(self, count: int) -> Shift:
        """At the thinned draw `count`."""
        time = self._time
        at_knots = self._parts[:, None] * self._shifts[count, time]
        return Shift(self._centre[time], self._sd[time], at_knots)
