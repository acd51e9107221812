"""The model's distribution of scores in a domain, at one draw.

A score is the domain's mean, plus an *offset* from the student's covariates, subgroups and school,
plus a residual with the area's SD and shape. The model takes the offsets as given, so their
distribution in the population is drawn as in a Bayesian bootstrap: from the domain's own sampled
units, and from the like of them in other areas, which weigh as much as ten units.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from irtsae.inference.estimates.domains import Domains
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.own_shapes import OwnShapes
from irtsae.models.integral.shapes import EDGES, NORMAL
from irtsae.models.specification import Specification
from irtsae.models.types import Draw

_PRIOR_UNITS, _BORROWED = 10.0, 20  # the weight of the other areas, and the students who carry it
_POOL = 4096
_POINTS = np.linspace(-3.3, 3.3, 13)  # to which standardised offsets are rounded
_HALVINGS = 8
_STUDENTS_PER_USE, _MOST_USES = 100_000, 10  # in large data, several draws share one bootstrap


class Normal(NamedTuple):
    """A normal distribution for each domain."""

    mean: np.ndarray
    sd: np.ndarray

    def below(self, scores: np.ndarray) -> np.ndarray:
        """The share below one score for each domain."""
        return ndtr((scores - self.mean) / self.sd)

    def quantile(self, p: float) -> np.ndarray:
        return self.mean + self.sd * ndtri(p)


class Mixture(NamedTuple):
    """For each domain, residuals around a few `centres` with these `weights`.

    `shapes` holds distribution functions at `EDGES`, and `shape_of` each domain's row of it.
    """

    mean: np.ndarray
    sd: np.ndarray
    centres: np.ndarray
    weights: np.ndarray
    residual_sd: np.ndarray
    shapes: np.ndarray
    shape_of: np.ndarray

    def below(self, scores: np.ndarray) -> np.ndarray:
        x = (scores[:, None] - self.centres) / self.residual_sd[:, None]
        place = ((x - EDGES[0]) / (EDGES[1] - EDGES[0])).clip(0, len(EDGES) - 1.001)
        cell = place.astype(np.intp)
        at, table = cell + len(EDGES) * self.shape_of[:, None], self.shapes.ravel()
        low = table[at]
        return (self.weights * (low + (place - cell) * (table[at + 1] - low))).sum(axis=1)

    def quantile(self, p: float) -> np.ndarray:
        """By halving, from the bounds of Cantelli's inequality, and a last straight line."""
        odds = np.sqrt(p / (1 - p))
        low, width = self.mean - self.sd / odds, self.sd * (odds + 1 / odds)
        for _ in range(_HALVINGS + int(np.log2(odds + 1 / odds))):
            width = width / 2
            low = np.where(self.below(low + width) < p, low + width, low)
        first, last = self.below(low), self.below(low + width)
        return low + width * ((p - first) / np.maximum(last - first, 1e-300)).clip(0, 1)


class Mixtures:
    """Draws a `Mixture` for some domains."""

    def __init__(
        self, spec: Specification, draws: Draws, domains: Domains, rng: np.random.Generator
    ) -> None:
        self._spec, self._domains, self._rng = spec, domains, rng
        self._own_shapes = OwnShapes(spec, draws, rng)
        # A domain's own mean costs its offsets one degree of freedom, and that much variance.
        self._spare = spare = np.maximum(domains.effective_units - 1, 0)
        self._stretch = np.sqrt(1 + 1 / np.maximum(spare, 0.2))[domains.index]
        chances = domains.shares * (spare[domains.index] + 1e-9)
        kinds = domains.kind[domains.index]
        members = [np.flatnonzero(kinds == kind) for kind in range(domains.per_area)]
        self._pools = np.array(
            [rng.choice(own, _POOL, p=chances[own] / chances[own].sum()) for own in members]
        )
        # So does the mean of the bootstrap's draw.
        squares = (2 * spare + _PRIOR_UNITS**2 / _BORROWED) / (spare + _PRIOR_UNITS) ** 2
        self._inflation = 1 / (1 - squares)
        self._uses = min(-(-spec.data.n_students // _STUDENTS_PER_USE), _MOST_USES)
        self._drawn: list[tuple[np.ndarray, ...]] = []

    def at(self, draw: Draw, means: np.ndarray, taken: np.ndarray) -> Mixture:
        """With these `means`, whose own variance has `taken` some of the offsets'. All in θ."""
        spec, domains, (origin, unit) = self._spec, self._domains, self._spec.scale
        ratios, relative = self._area_ratios(draw), self._subgroup_ratios(draw)
        residual_sd = spec.layers.students.sd(draw) * ratios[domains.area] * relative
        if not self._drawn:
            self._drawn = [self._offsets(spec.student_means(draw), ratios)] * self._uses
        points, weights, variance = self._drawn.pop()
        variance = np.maximum(variance - taken, variance / 4)
        mean, shape = origin + unit * means, spec.layers.shape
        shapes = shape.drawn_for_areas(draw, self._rng) if shape else NORMAL
        below = shapes.below(spec.shape_loading(draw))
        below, row_of = self._own_shapes.blended(below, shapes.row_of, self._rng)
        return Mixture(
            mean, np.sqrt(residual_sd**2 + unit**2 * variance),
            mean[:, None] + unit * np.sqrt(variance)[:, None] * points, weights, residual_sd,
            below, np.zeros(1, int) if shapes.normal else row_of[domains.area],
        )  # fmt: skip

    def _area_ratios(self, draw: Draw) -> np.ndarray:
        """σ_d / σ, drawn afresh for the unsampled areas."""
        spec, spread = self._spec, self._spec.layers.spread
        if spread is None:
            return np.ones(spec.data.n_areas)
        logs, sd = spread.predicted(draw, spec.scale[1])
        ratios = np.exp(self._rng.normal(logs, sd))
        ratios[spec.design.sampled_areas] = spread.area_ratios(draw)
        return ratios

    def _subgroup_ratios(self, draw: Draw) -> np.ndarray | float:
        """What its students' subgroups multiply each domain's SD by."""
        domains, spread = self._domains, self._spec.layers.spread
        if spread is None or not spread.terms:
            return 1.0
        squares, own = spread.subgroup_ratios(draw) ** 2, domains.effective_units
        elsewhere = _PRIOR_UNITS * squares[self._pools].mean(axis=1)[domains.kind]
        return np.sqrt((own * domains.means(squares) + elsewhere) / (own + _PRIOR_UNITS))

    def _offsets(self, means: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, ...]:
        """Standardised points and their weights, as domains by points; and each one's variance."""
        domains, rng, size = self._domains, self._rng, len(self._domains)
        by_unit = domains.unit_means(means)[domains.unit_index]
        own = means - by_unit + self._stretch * (by_unit - domains.means(means)[domains.index])
        if np.abs(own).max() < 1e-9:
            return np.zeros((size, 1)), np.ones((size, 1)), np.zeros(size)
        drawn = rng.standard_gamma(self._spare[domains.unit_domain] * domains.unit_shares)
        weights = domains.shares * (drawn / domains.unit_shares)[domains.unit_index]
        taker = np.arange(size).repeat(_BORROWED)
        giver = self._pools[domains.kind[taker], rng.integers(_POOL, size=len(taker))]
        scales = ratios[domains.area[taker]] / ratios[self._spec.data.area_index[giver]]
        points, weights, variance = _rounded(
            np.r_[own, own[giver] * scales],
            np.r_[weights, np.full(len(taker), _PRIOR_UNITS / _BORROWED)],
            np.r_[domains.index, taker],
        )
        return points, weights, variance * self._inflation


def _rounded(values: np.ndarray, weights: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each domain's weighted values on `_POINTS`, with mean 0 and SD 1; and their variance."""
    weights = weights / np.bincount(index, weights)[index]
    values = values - np.bincount(index, weights * values)[index]
    variance = np.bincount(index, weights * values**2)
    standard = values / np.sqrt(variance + 1e-300)[index]
    place = ((standard - _POINTS[0]) / (_POINTS[1] - _POINTS[0])).clip(0, len(_POINTS) - 1.001)
    cell, size = place.astype(np.intp), len(variance) * len(_POINTS)
    upper, at = weights * (place - cell), index * len(_POINTS) + cell
    masses = np.bincount(at, weights - upper, size) + np.bincount(at + 1, upper, size)
    masses = masses.reshape(-1, len(_POINTS))
    points = _POINTS - (masses @ _POINTS)[:, None]
    sd = np.sqrt((masses * points**2).sum(axis=1, keepdims=True) + 1e-12)
    return points / sd, masses, variance
