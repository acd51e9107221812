"""The distribution of scores in each cell, at one draw.

Under the model, a score is the cell's mean, plus an *offset* from the student's covariates,
subgroups and school, plus a residual with the area's SD and shape. The model takes the offsets as
given, so their distribution in the population is drawn by a Bayesian bootstrap (Rubin, 1981): from
the cell's sampled units, and from the like of them in other domains, which weigh as much as ten
units. In a finite population the tested students count with their plausible values instead.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from irtsae.data.sums import group_sums
from irtsae.inference.estimates.population.cells import Cells
from irtsae.inference.estimates.population.misfit import Shift
from irtsae.inference.estimates.population.mixtures import binned, mixture_below
from irtsae.models.integral.shapes import EDGES

_PRIOR_UNITS, _BORROWED = 10.0, 20  # the weight of the other domains, and the students who carry it
_POOL = 4096  # students of each subgroup to borrow from
_POINTS = np.linspace(-3.3, 3.3, 13)  # to which standardised offsets are rounded
_STUDENTS_PER_USE, _MOST_USES = 100_000, 10  # in large data, several draws share one bootstrap
_HALVINGS, _HALVINGS_FOR_STEPS = 8, 16  # of the search for a quantile


class Residuals(NamedTuple):
    """The residuals of one ability at one draw.

    Their SD is `sd`, times the `area_ratios`, times the `student_ratios` of any subgroups. `below`
    holds distribution functions at `EDGES`, and `row_of` is each area's row of it. `shift`
    is the draw's error from the model's misfit.
    """

    sd: float
    area_ratios: np.ndarray
    student_ratios: np.ndarray | None
    below: np.ndarray
    row_of: np.ndarray
    shift: Shift


@dataclass(frozen=True)
class Distribution:
    """One draw of every cell's distribution.

    The untested students have this `mean` and `variance`. They are a mixture, with these `weights`,
    of `residuals` around a few `centres`. `scores` are the tested students' plausible values, if
    the cells are finite.
    """

    cells: Cells
    mean: np.ndarray
    variance: np.ndarray
    centres: np.ndarray
    weights: np.ndarray
    residual_sd: np.ndarray
    residuals: Residuals
    scores: np.ndarray | None

    def moments(self, rng: np.random.Generator | None = None) -> np.ndarray:
        """Cells by their mean and their variance, with the divisor N.

        Given `rng`, those of the untested students vary as a normal sample's do.
        """
        cells = self.cells
        mean, variance = self.residuals.shift.moments(self.mean, self.variance, cells.area)
        if self.scores is None:
            return np.column_stack([mean, variance])
        if rng is not None:
            mean = rng.normal(mean, np.sqrt(variance / cells.untested))
            variance = variance * rng.gamma((cells.untested - 1) / 2, 2 / cells.untested)
        f, tested_mean = cells.tested, cells.means(self.scores)
        tested_variance = cells.means((self.scores - tested_mean[cells.index]) ** 2)
        between = f * (1 - f) * (tested_mean - mean) ** 2
        return np.column_stack(
            [f * tested_mean + (1 - f) * mean, f * tested_variance + (1 - f) * variance + between]
        )

    def shares(self, cuts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Cells by levels. A score on a cut belongs to the level above."""
        cells = self.cells
        below = self._untested_below(np.tile(cuts, (len(cells), 1)))
        rest = np.diff(np.sort(below.clip(0, 1)), prepend=0, append=1)
        if self.scores is None:
            return rest
        count = cells.untested.round().astype(np.int64)
        rest = rng.multinomial(count, rest) / count[:, None]
        places = cells.index * rest.shape[1] + cuts.searchsorted(self.scores, side="right")
        tested = np.bincount(places, cells.student_shares, rest.size).reshape(rest.shape)
        return cells.tested[:, None] * tested + (1 - cells.tested[:, None]) * rest

    def quantiles(
        self,
        probabilities: np.ndarray,
        row: np.ndarray,
        share: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Rows by probabilities, where each cell is this `share` of its `row`.

        A row's distribution function is Σ share × F_cell. Its root is found by bisection from the
        bounds of Cantelli's inequality, mean − SD √((1 − p) / p) and mean + SD √(p / (1 − p)). The
        share of a finite number of untested students below a score is binomial, and its error is
        drawn and put on p.
        """
        cells, (means, variances) = self.cells, self.moments().T
        mean = np.bincount(row, share * means)
        sd = np.sqrt(np.bincount(row, share * (variances + (means - mean[row]) ** 2)))
        binomial = np.bincount(row, (share * (1 - cells.tested)) ** 2 / cells.untested)

        def below(scores: np.ndarray) -> np.ndarray:
            return group_sums(share[:, None] * self._below(scores[row]), row, len(mean))

        p = probabilities
        error = rng.normal(0, np.sqrt(np.outer(binomial, p * (1 - p))))
        target = np.clip(p + error, p / 4, 1 - (1 - p) / 4) - 1e-9
        odds = np.sqrt(target / (1 - target))
        low, width = mean[:, None] - sd[:, None] / odds, sd[:, None] * (odds + 1 / odds)
        halvings = _HALVINGS if self.scores is None else _HALVINGS_FOR_STEPS
        for _ in range(halvings + int(-np.log2(np.min(p * (1 - p))) / 2)):
            width = width / 2
            low = np.where(below(low + width) < target, low + width, low)
        first, last = below(low), below(low + width)
        return low + width * ((target - first) / np.maximum(last - first, 1e-300)).clip(0, 1)

    def _below(self, scores: np.ndarray) -> np.ndarray:
        """The share of each cell's students with at most each of its `scores`."""
        rest, cells = self._untested_below(scores), self.cells
        if self.scores is None:
            return rest
        (offsets, ordered, cumulated), last = self._ordered_scores, cells.counts.cumsum()[:, None]
        first, tested = last - cells.counts[:, None], cells.tested[:, None]
        reached = ordered.searchsorted(scores + offsets[:, None], side="right").clip(first, last)
        return tested * (cumulated[reached] - cumulated[first]) + (1 - tested) * rest

    def _untested_below(self, scores: np.ndarray) -> np.ndarray:
        residuals, area = self.residuals, self.cells.area
        scores = scores - residuals.shift.at(scores, area[:, None])
        mixture = self.centres, self.weights, self.residual_sd
        return mixture_below(scores, *mixture, residuals.below, residuals.row_of[area], EDGES)

    @cached_property
    def _ordered_scores(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One sorted axis for all the cells, each moved past the last: their offsets, the moved
        scores, and the sum of the students' shares before each."""
        assert self.scores is not None
        offsets = (np.ptp(self.scores) + 3) * np.arange(len(self.cells))
        moved = self.scores + offsets[self.cells.index]
        order = moved.argsort()
        return offsets, moved[order], np.r_[0, self.cells.student_shares[order].cumsum()]


class Bootstrap:
    """Draws the `Distribution` of one ability in some cells."""

    def __init__(self, cells: Cells, rng: np.random.Generator) -> None:
        self._cells, self._rng = cells, rng
        # A cell's sample mean costs its offsets one degree of freedom, and that much variance.
        self._spare = spare = np.maximum(cells.effective_units - 1, 0)
        self._stretch = np.sqrt(1 + 1 / np.maximum(spare, 0.2))[cells.unit_cell]
        # So does the mean of the bootstrap's draw.
        squares = (2 * spare + _PRIOR_UNITS**2 / _BORROWED) / (spare + _PRIOR_UNITS) ** 2
        self._inflation = 1 / (1 - squares)
        chances = cells.student_shares * (spare[cells.index] + 1e-9)
        by_subgroup = [chances * (cells.subgroup[cells.index] == k) for k in range(cells.shape[1])]
        self._pools = np.array([rng.choice(len(p), _POOL, p=p / p.sum()) for p in by_subgroup])
        self._uses = min(-(-len(cells.index) // _STUDENTS_PER_USE), _MOST_USES)
        self._unused: list[tuple[np.ndarray, ...]] = []

    def draw(
        self,
        means: np.ndarray,
        variance_of_means: np.ndarray,
        student_means: np.ndarray,
        residuals: Residuals,
        scores: np.ndarray | None,
    ) -> Distribution:
        """Around the cells' `means`. The chance of which schools they hold, `variance_of_means`,
        is in those already, and so comes out of the offsets."""
        cells = self._cells
        if not self._unused:
            self._unused = [self._offsets(student_means, residuals.area_ratios)] * self._uses
        points, weights, variance = self._unused.pop()
        variance = np.maximum(variance - variance_of_means, variance / 4)
        sd = residuals.sd * residuals.area_ratios[cells.area] * self._subgroup_ratios(residuals)
        centres = means[:, None] + np.sqrt(variance)[:, None] * points
        return Distribution(cells, means, sd**2 + variance, centres, weights, sd, residuals, scores)

    def _subgroup_ratios(self, residuals: Residuals) -> np.ndarray | float:
        """What its students' subgroups multiply each cell's SD by: a root mean square."""
        if residuals.student_ratios is None:
            return 1.0
        cells, squares = self._cells, residuals.student_ratios**2
        elsewhere = _PRIOR_UNITS * squares[self._pools].mean(axis=1)[cells.subgroup]
        total = cells.effective_units * cells.means(squares) + elsewhere
        return np.sqrt(total / (cells.effective_units + _PRIOR_UNITS))

    def _offsets(self, means: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, ...]:
        """Standardised points and their weights, as cells by points; and each cell's variance."""
        cells, rng, size = self._cells, self._rng, len(self._cells)
        # The units' means are stretched away from their cell's, and the students move with them.
        totals = np.bincount(cells.unit_index, cells.student_shares * means)
        by_unit, by_cell = totals / cells.unit_shares, np.bincount(cells.unit_cell, totals, size)
        moves = self._stretch * (by_unit - by_cell[cells.unit_cell]) - by_unit
        offsets = means + moves[cells.unit_index]
        if np.abs(offsets).max() < 1e-9 * np.abs(means).max():
            return np.zeros((size, 1)), np.ones((size, 1)), np.zeros(size)
        drawn = rng.standard_gamma(self._spare[cells.unit_cell] * cells.unit_shares)
        weights = cells.student_shares * (drawn / cells.unit_shares)[cells.unit_index]
        borrower = np.arange(size).repeat(_BORROWED)
        lender = self._pools[cells.subgroup[borrower], rng.integers(_POOL, size=len(borrower))]
        scales = ratios[cells.area[borrower]] / ratios[cells.design.data.area_index[lender]]
        masses, variance = binned(
            np.concatenate([offsets, offsets[lender] * scales]),
            np.concatenate([weights, np.full(len(borrower), _PRIOR_UNITS / _BORROWED)]),
            np.concatenate([cells.index, borrower]),
            size,
            _POINTS,
        )
        points = _POINTS - (masses @ _POINTS)[:, None]  # binning moves the mean and SD a little
        sd = np.sqrt(np.vecdot(masses, points**2)[:, None] + 1e-12)
        return points / sd, masses, variance * self._inflation
