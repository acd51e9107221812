"""Survey designs, and the sampling variance of area estimates under them, on arrays.

A `SurveyDesign` gives variances by Taylor linearisation or, if it has `Replicates`, by repeating
the estimate under other weights. Wolter (2007) describes both. Areas are domains of the design:
strata and schools may span them.

Students' values are (students, plausible values) and results (areas, plausible values). An area
with no sample gets NaN. Nothing here checks its input; `irtsae.direct` does.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.sums import group_sums

# A variance estimator that captures less than this share of the variance is of no use. One school
# under PISA's replicates gives almost 0, and two equal schools give about 0.5 or more.
MINIMUM_CAPTURED = 0.1

type Statistic = Callable[[np.ndarray], np.ndarray]  # estimates, as a function of the weights


@dataclass(frozen=True)
class Replicates:
    """Replicate weights w_r, under which an estimate θ has the variance Σ_r c_r (θ(w_r) − θ)².

    `weights()` yields them one at a time, so a jackknife's need never be stored. `factors` holds
    the c_r, or one number for all.
    """

    weights: Callable[[], Iterator[np.ndarray]]
    factors: float | np.ndarray

    def variance(self, statistic: Statistic, estimates: np.ndarray) -> np.ndarray:
        """The variance of `statistic` about its full-sample value, `estimates`.

        A replicate that drops all of an area's students adds nothing to that area.
        """
        squares = 0 * estimates
        for weights, factor in zip(self.weights(), cycle(np.ravel(self.factors))):
            squares += factor * np.nan_to_num(statistic(weights) - estimates) ** 2
        return squares

    def units(self, full_weights: np.ndarray) -> np.ndarray:
        """Each student's first-stage unit, as far as the replicates reveal it.

        A unit is the students whom the same replicates drop or, in Fay's method, weigh down.
        Calibration blurs the factors, but leaves a weight of zero as it is.
        """
        lowered = [weights < 0.9 * full_weights for weights in self.weights()]
        drops = any((weights == 0).any() for weights in self.weights())
        is_fay = (np.mean(lowered, axis=0) > 1 / 3) | (not drops)
        unit = np.zeros(len(full_weights), dtype=np.intp)
        for weights, low in zip(self.weights(), lowered, strict=True):
            unit = cross(unit, np.where(is_fay, low, weights == 0))[0]
        return unit


def jackknife_replicates(
    weights: np.ndarray, zone: np.ndarray, half: np.ndarray, *, full: bool
) -> Replicates:
    """The paired jackknife of TIMSS: in one zone at a time, double one half and drop the other.

    `half` is 0 or 1. The `full` scheme (since 2015) doubles each half in turn, the older only 1.
    """

    def replicates() -> Iterator[np.ndarray]:
        for code, doubled in product(np.unique(zone), [half, 1 - half] if full else [half]):
            yield np.where(zone == code, 2 * doubled * weights, weights)

    return Replicates(replicates, 0.5 if full else 1.0)


class Units(NamedTuple):
    """First-stage units cut at area borders, grouped into blocks of one area and one stratum.

    A block has the n_h (`block_units`) and the f₁ (`block_fraction`) of its whole stratum.
    """

    of_student: np.ndarray | None  # None when each student is a unit
    area: np.ndarray
    block: np.ndarray
    block_area: np.ndarray
    block_units: np.ndarray
    block_fraction: np.ndarray


@dataclass(frozen=True)
class SurveyDesign:
    """How the students were sampled: units within strata, and then students within units.

    Parameters
    ----------
    area : ndarray of int
        Each student's area, from 0 to `n_areas` - 1.
    weights : ndarray
        Positive sampling weights.
    cluster, stratum : ndarray of int, optional
        Each student's first-stage unit (a code within the stratum) and stratum. By default
        students are the units and areas the strata.
    stratum_units : ndarray, optional
        Units sampled in each stratum, when some of them have no student in these arrays.
    sampled_fraction : ndarray, optional
        f₁: for each stratum, the share of its units that was sampled. By default negligible.
    replicates : Replicates, optional
        Replaces linearisation.
    second_fraction : ndarray, optional
        f₂: for each student, the share of their cluster that was tested; by default negligible. It
        counts only with both `cluster` and `sampled_fraction`.
    average_lonely : bool
        Give a stratum with one unit the average variance of the area's other strata.
    subgroups : bool
        The areas are subgroups, so chance decides how many of a cluster's sample fall in each.
    """

    area: np.ndarray
    n_areas: int
    weights: np.ndarray
    cluster: np.ndarray | None = None
    stratum: np.ndarray | None = None
    stratum_units: np.ndarray | None = None
    sampled_fraction: np.ndarray | None = None
    replicates: Replicates | None = None
    second_fraction: np.ndarray | None = None
    average_lonely: bool = False
    subgroups: bool = False

    @property
    def strata(self) -> np.ndarray:
        return self.area if self.stratum is None else self.stratum

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.area, minlength=self.n_areas)

    @cached_property
    def shares(self) -> np.ndarray:
        return shares_within(self.weights, self.area)

    @cached_property
    def units(self) -> Units:
        block, block_area, stratum = cross(self.area, self.strata)
        of_student, counts, fraction = None, self.stratum_units, self.sampled_fraction
        if self.cluster is not None:
            of_student, block, _ = cross(block, self.cluster)
        return Units(
            of_student,
            block_area[block],
            block,
            block_area,
            (count_units(self.strata, self.cluster) if counts is None else counts)[stratum],
            np.zeros(len(stratum)) if fraction is None else fraction[stratum],
        )

    @cached_property
    def unit_shares(self) -> np.ndarray:
        return self.unit_totals(self.shares)

    @cached_property
    def unit_sizes(self) -> np.ndarray:
        return self.unit_totals(np.ones(len(self.area)))

    @cached_property
    def cluster_sizes(self) -> np.ndarray:
        """The students of each unit's whole cluster, also those in other areas."""
        school = cross(self.strata, np.asarray(self.cluster))[0]
        return self.unit_totals(np.bincount(school)[school]) / self.unit_sizes

    @cached_property
    def unit_fractions(self) -> np.ndarray:
        return self.units.block_fraction[self.units.block]

    @cached_property
    def second_stage(self) -> np.ndarray:
        """f₁ (1 − f₂) for each unit: how much of its students' variance the second stage adds.

        The spread between clusters includes that variance, and the correction 1 − f₁ takes it
        away, although the students of even a certain cluster are only a sample of it.
        """
        if self.second_fraction is None:
            return self.unit_fractions * (self.cluster is not None)
        return self.unit_fractions * self.unit_totals(1 - self.second_fraction) / self.unit_sizes

    @cached_property
    def unsampled_fraction(self) -> np.ndarray:
        """The first stage's correction 1 − f₁ in each area: a mean over its strata."""
        squares = self.unit_shares**2
        return ratio(
            self.area_totals(squares * (1 - self.unit_fractions)), self.area_totals(squares)
        )

    @cached_property
    def degenerate(self) -> np.ndarray:
        """Sampled areas whose sampling variance this design cannot estimate."""
        captured = self.captured(np.ones(len(self.unit_shares)))
        alone = (self.sizes == 1) & (self.area_totals(self.second_stage) > 1e-9)
        return alone | ((captured < MINIMUM_CAPTURED) & (self.unsampled_fraction > 0))

    def unit_totals(self, values: np.ndarray) -> np.ndarray:
        index = self.units.of_student
        return values if index is None else group_sums(values, index, len(self.units.area))

    def area_totals(self, unit_values: np.ndarray) -> np.ndarray:
        return group_sums(unit_values, self.units.area, self.n_areas)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = group_sums(values * weights[:, None], self.area, self.n_areas)
        return ratio(totals, np.bincount(self.area, weights, self.n_areas)[:, None])

    def centre(self, values: np.ndarray, means: np.ndarray) -> np.ndarray:
        return values - means.take(self.area, axis=0)

    def variance(
        self, statistic: Statistic, estimates: np.ndarray, residuals: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """The sampling variance of the `estimates`, which are the full sample's `statistic`.

        To first order, an area's error must be its total of `residuals` times each student's
        `scale`. Those terms are the students' influences.
        """
        if self.replicates is not None:
            return self.replicates.variance(statistic, estimates)
        influence = residuals * scale[:, None]
        return self.observed_variance(influence) + self.borrowed_variance(influence)

    def observed_variance(self, influence: np.ndarray) -> np.ndarray:
        """The variance of each area's total of `influence`, in two stages (Cochran, 1977):

            Σ_h (1 − f₁) n_h s²_h + Σ_i f₁ (1 − f₂) m_i s²_i.

        s²_h is between the totals of stratum h's n_h units, and s²_i between cluster i's m_i
        students. Units and students outside the area count as zeros. A cluster of one student has
        no s²_i: `borrowed_variance` adds its term.
        """
        totals, units = self.unit_totals(influence), self.units
        squares = group_sums(totals**2, units.block, len(units.block_area))
        sums = group_sums(totals, units.block, len(units.block_area))
        first = (1 - self.units.block_fraction[:, None]) * self._between_units(squares, sums**2)
        variance = group_sums(first, units.block_area, self.n_areas)
        if self.second_stage.any():
            m = self.cluster_sizes[:, None]
            within = np.maximum(m * self.unit_totals(influence**2) - totals**2, 0)
            variance += self.area_totals(
                self.second_stage[:, None] * np.nan_to_num(ratio(within, m - 1))
            )
        return np.where(self.sizes[:, None] > 0, variance, np.nan)

    def borrowed_variance(self, influence: np.ndarray) -> np.ndarray:
        """The second stage of clusters with one student, with s² pooled from the other clusters."""
        if not self.second_stage.any() or (self.cluster_sizes > 1).all():
            return np.zeros((self.n_areas, influence.shape[1]))
        # If no cluster has two students, all the spread in an area counts as between students.
        group = np.asarray(self.units.of_student if self.unit_sizes.max() > 1 else self.area)
        residuals, counts = influence / self.shares[:, None], np.bincount(group)
        means = ratio(group_sums(residuals, group, len(counts)), counts[:, None])
        df = max(len(group) - np.count_nonzero(counts), 1)
        pooled = ((residuals - means[group]) ** 2).sum(axis=0) / df
        borrowing = (self.cluster_sizes == 1) * self.second_stage * self.unit_shares**2
        return np.outer(self.area_totals(borrowing), pooled)

    def captured(self, unit_variances: np.ndarray) -> np.ndarray:
        """The variance estimator's expectation over the true variance of each area's mean.

        The units' means are taken as independent, with the given variances. The scores play no
        part, so a value near 0 shows one school or student, and never a chance agreement.
        """
        units, shares = self.units, self.unit_shares
        parts = shares**2 * unit_variances
        true = self.area_totals(parts)
        if self.replicates is not None:
            moved = self.replicates.variance(
                lambda weights: shares_within(self.unit_totals(weights), units.area), shares
            )
            return ratio(self.area_totals(moved * unit_variances), true)
        # A unit with share p contributes p (y − ȳ), and has the part q = p² Var(y) in Var(ȳ).
        # The total of a set of units then has the variance Σq − 2 Σp Σq + (Σp)² Var(ȳ).
        p, pp, q, pq = (
            np.bincount(units.block, terms)[:, None]
            for terms in (shares, shares**2, parts, shares * parts)
        )
        of_mean = true[units.block_area, None]
        expected = self._between_units(q - 2 * pq + pp * of_mean, q - 2 * p * q + p**2 * of_mean)
        return ratio(np.bincount(units.block_area, expected[:, 0], self.n_areas), true)

    def _between_units(self, squares: np.ndarray, squared_sums: np.ndarray) -> np.ndarray:
        """n s² for each block, from the Σz² and (Σz)² of its units' totals z.

        A stratum's only unit is centred on zero, as under `survey.lonely.psu = "adjust"` in R.
        With `average_lonely` it adds nothing, and the area's other strata make up for it.
        """
        n, area = self.units.block_units[:, None], self.units.block_area
        spread = np.where(n > 1, ratio(np.maximum(n * squares - squared_sums, 0), n - 1), squares)
        if not self.average_lonely:
            return spread
        lonely = (self.units.block_units == 1) & (self.units.block_fraction < 1)
        inflation = ratio(np.bincount(area), np.bincount(area, ~lonely))[area]
        return spread * np.where(lonely, 0.0, inflation)[:, None]


def count_units(stratum: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
    """First-stage units in each stratum."""
    return np.bincount(stratum if cluster is None else cross(stratum, cluster)[1])


def cross(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the pairs of codes that occur: each row's pair, and each pair's two codes."""
    base = int(second.max()) + 1
    index, pairs = pd.factorize(first.astype(np.int64) * base + second, sort=True)
    return index, pairs // base, pairs % base


def shares_within(weights: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each member's share of the weight of its group."""
    return ratio(weights, np.bincount(group, weights)[group])


def ratio(top: np.ndarray | float, bottom: np.ndarray | float) -> np.ndarray:
    """`top / bottom`, and NaN where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)
