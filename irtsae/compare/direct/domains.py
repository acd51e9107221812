"""Subgroups within areas as domains of a survey design, and the gaps between them, on arrays.

A cell is one subgroup of one area, numbered `area * n_subgroups + subgroup`. Gaps have a row for
each cell too: that cell less the first of its area, or NaN if it has no gap.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtsae.compare.direct.estimators import PerValue
from irtsae.compare.direct.survey import SurveyDesign, replicated_variance


@dataclass(frozen=True)
class Domains:
    """The students of `areas`, each in one `subgroup`. Only the first `n_compared` have gaps."""

    areas: SurveyDesign
    subgroup: np.ndarray
    n_subgroups: int
    n_compared: int

    @cached_property
    def cells(self) -> SurveyDesign:
        """The same sample, with the cells in the place of areas."""
        cell = self.areas.area * self.n_subgroups + self.subgroup
        return self._regrouped(cell, self.areas.n_areas * self.n_subgroups)

    @cached_property
    def reference(self) -> np.ndarray:
        """For each cell, the first of its area."""
        return np.repeat(np.arange(self.areas.n_areas) * self.n_subgroups, self.n_subgroups)

    @cached_property
    def compared(self) -> np.ndarray:
        """Whether each cell is compared with its reference, be they sampled or not."""
        subgroup = np.arange(self.cells.n_areas) - self.reference
        return (subgroup > 0) & (subgroup < self.n_compared)

    def gaps(self, means: np.ndarray) -> np.ndarray:
        """Each cell's row less its reference's."""
        return np.where(self.compared[:, None], means - means[self.reference], np.nan)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Each cell's entry plus its reference's."""
        return np.where(self.compared, values + values[self.reference], np.nan)

    def gap_variances(self, values: np.ndarray, means: PerValue) -> np.ndarray:
        """The design's variance of each gap, from the students' `values` and the cells' means."""
        gaps = self.gaps(means.estimates)
        if self.cells.replicates is None:
            return np.where(np.isnan(gaps), np.nan, self._linearised(means.residuals))

        def statistic(weights: np.ndarray) -> np.ndarray:
            # A replicate that drops one of the two cells still tells of the other.
            moved = self.cells.mean(values, weights)
            return self.gaps(np.where(np.isnan(moved), means.estimates, moved))

        return replicated_variance(self.cells.replicates, statistic, gaps)

    def shared_units(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of the cells' units that are one school: a compared cell's, and its reference's."""
        units, schools = self.cells.units, self.areas.units
        if schools.of_student is None:
            return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
        school = np.empty(len(units.area), dtype=np.intp)
        school[units.of_student] = schools.of_student
        first = np.flatnonzero(self.reference[units.area] == units.area)
        partner = np.full(len(schools.area), -1)
        partner[school[first]] = first
        own = np.flatnonzero(self.compared[units.area] & (partner[school] >= 0))
        return own, partner[school[own]]

    def _linearised(self, residuals: np.ndarray) -> np.ndarray:
        influence = residuals * self.cells.shares[:, None]
        signed = np.where(self.subgroup[:, None] == 0, -influence, influence)
        # A school's only student is in one cell, so what it borrows has no covariance.
        borrowed = self.cells.borrowed_variance(influence)
        variances, n = borrowed + borrowed[self.reference], self.areas.n_areas
        for k in range(1, self.n_compared):
            # The other students stay in the design, in a spare area.
            pair = self._regrouped(
                np.where(np.isin(self.subgroup, (0, k)), self.areas.area, n), n + 1
            )
            variances[k :: self.n_subgroups] += pair.observed_variance(signed)[:n]
        return variances

    def _regrouped(self, group: np.ndarray, size: int) -> SurveyDesign:
        """Strata stay what they were, also where they were the areas."""
        return replace(
            self.areas, area=group, n_areas=size, stratum=self.areas.strata, subgroups=True
        )
