"""The means of subgroups within areas, and the gaps between them.

A *cell* is one subgroup of one area. Cells are domains of the whole design, so they take the place
of the areas in it, and the estimators of areas serve as they are. What is new is the variance of a
gap, whose two means come from the same schools. Gaps have a row for each cell too: that cell less
its *reference*, the first of its area, or NaN if it has no gap.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from irtsae.compare.direct import smoothing
from irtsae.compare.direct.estimators import PerValue, hajek
from irtsae.compare.direct.result import UNUSABLE, estimate_columns, mean_columns, warn_of_unusable
from irtsae.compare.direct.sample import Sample
from irtsae.compare.direct.survey import SurveyDesign, ratio, shares_within
from irtsae.data.disclosure import small_cells
from irtsae.data.subgroups import Partition
from irtsae.errors import IrtsaeError


class Domains:
    """The students of `areas`, each in one `subgroup`. Only the first `n_compared` have gaps.

    Attributes
    ----------
    cells : SurveyDesign
        The same sample, with the cells in the place of areas.
    cell_area, cell_subgroup, reference, compared : ndarray
        For each cell, sampled or not: what it is, its reference, and whether it has a gap.
    """

    def __init__(
        self, areas: SurveyDesign, subgroup: np.ndarray, n_subgroups: int, n_compared: int
    ) -> None:
        self.areas, self.subgroup = areas, subgroup
        n_cells = areas.n_areas * n_subgroups
        self.cells = self._regrouped(areas.area * n_subgroups + subgroup, n_cells)
        self.cell_area, self.cell_subgroup = np.divmod(np.arange(n_cells), n_subgroups)
        self.reference = self.cell_area * n_subgroups
        self.compared = (self.cell_subgroup > 0) & (self.cell_subgroup < n_compared)

    def gaps(self, means: np.ndarray) -> np.ndarray:
        return np.where(self.compared[:, None], means - means[self.reference], np.nan)

    def gap_variances(self, values: np.ndarray, means: PerValue, method: str) -> np.ndarray:
        """The sampling variance of each gap, from the students' `values` and the cells' `means`.

        "gvf" fits a function to the gaps' own variances. That of the means will not do: strata
        that make a mean more precise may leave a gap as it was.
        """
        if method not in ("pooled", "gvf"):
            return self._design_variances(values, means)
        model = smoothing.NestedErrorModel(self.cells, means.residuals)
        covariance = self._pooled_covariance(model, means.residuals)
        pooled = np.maximum(self._sums(model.variance) - 2 * covariance, 0)
        if method == "pooled" or np.isnan(pooled).all():  # if no area has both subgroups
            return pooled[:, None]
        expected, df = model.design_expectation()
        captured = ratio(self._sums(expected), self._sums(model.variance))
        df = np.where(np.isnan(pooled), 0.0, np.minimum(df, df[self.reference]))
        variances = self._design_variances(values, means)
        return smoothing.variance_function(pooled, captured * pooled, df, variances)[:, None]

    def _design_variances(self, values: np.ndarray, means: PerValue) -> np.ndarray:
        """The difference, replicated or linearised. Its influences are the two means', signed."""
        cells, gaps, n_areas = self.cells, self.gaps(means.estimates), self.areas.n_areas

        def statistic(weights: np.ndarray) -> np.ndarray:
            # A replicate that drops one of the two cells still tells of the other.
            moved = cells.mean(values, weights)
            return self.gaps(np.where(np.isnan(moved), means.estimates, moved))

        if cells.replicates is not None:
            return cells.replicates.variance(statistic, gaps)
        influence = means.residuals * cells.shares[:, None]
        signed = np.where(self.subgroup[:, None] == 0, -influence, influence)
        # A school's only student is in one cell, so what it borrows has no covariance.
        borrowed = cells.borrowed_variance(influence)
        variances = borrowed + borrowed[self.reference]
        for k in np.unique(self.cell_subgroup[self.compared]):
            # The students of other subgroups stay in the design, in a spare area.
            area = np.where(np.isin(self.subgroup, (0, k)), self.areas.area, n_areas)
            pairs = self._regrouped(area, n_areas + 1)
            variances[self.cell_subgroup == k] += pairs.observed_variance(signed)[:n_areas]
        return np.where(np.isnan(gaps), np.nan, variances)

    def _pooled_covariance(
        self, model: smoothing.NestedErrorModel, residuals: np.ndarray
    ) -> np.ndarray:
        """The covariance of each cell's mean with its reference's, under the pooled `model`.

        The variance between schools splits in two: what a school adds to all its subgroups, and
        what it adds to one of them alone, which is half the variance of the schools' gaps. Only
        the first is shared. If no gap is seen in two schools, none is the safe side.
        """
        cells, shares = self.cells, self.cells.unit_shares
        unit, partner = self._paired_units()
        cell = cells.units.area[unit]
        if np.bincount(cell, minlength=1).max() < 2:
            return np.zeros(cells.n_areas)
        means = cells.unit_totals(residuals * cells.shares[:, None]) / shares[:, None]
        gaps = means[unit] - means[partner]
        schools = SurveyDesign(cell, cells.n_areas, 1 / (1 / shares[unit] + 1 / shares[partner]))
        squares = np.mean(schools.centre(gaps, schools.mean(gaps, schools.weights)) ** 2, axis=1)
        of_gaps = smoothing.between_units(
            schools, squares, model.noise[unit] + model.noise[partner]
        )
        common = max(0.0, model.between - of_gaps / 2)
        # Schools move both means together, but one more student of a subgroup is one less of
        # another.
        overlap = (
            1 - cells.unit_fractions[unit] - np.sqrt(model.mixing[unit] * model.mixing[partner])
        )
        return common * np.bincount(cell, overlap * shares[unit] * shares[partner], cells.n_areas)

    def _paired_units(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of the cells' units that are one school: a compared cell's, and its reference's."""
        units, schools = self.cells.units, self.areas.units
        if schools.of_student is None:
            return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
        school = np.empty(len(units.area), dtype=np.intp)
        school[units.of_student] = schools.of_student
        of_reference = np.flatnonzero(self.cell_subgroup[units.area] == 0)
        partner = np.full(len(schools.area), -1)
        partner[school[of_reference]] = of_reference
        paired = np.flatnonzero(self.compared[units.area] & (partner[school] >= 0))
        return paired, partner[school[paired]]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.compared, values + values[self.reference], np.nan)

    def _regrouped(self, group: np.ndarray, size: int) -> SurveyDesign:
        # Strata stay what they were, also where they were the areas.
        return replace(
            self.areas, area=group, n_areas=size, stratum=self.areas.strata, subgroups=True
        )


def subgroup_tables(
    sample: Sample, design: SurveyDesign, partitions: list[Partition], withheld: np.ndarray
) -> list[pd.DataFrame]:
    """The tables of means and of gaps, in the order of areas, `partitions` and subgroups.

    `withheld` marks the suppressed areas, whose subgroups would add up to them.
    """
    tables = []
    for partition in partitions:
        try:
            tables.append(_partition_tables(sample, design, partition, withheld))
        except IrtsaeError as error:  # the smoothers speak of areas
            raise IrtsaeError(
                f"The variances for the subgroups of {partition.variable!r} cannot be smoothed, "
                f"where each subgroup of an area, and each gap, counts as an area. {error}"
            ) from error
    means, gaps = (
        pd.concat(frames).sort_index(kind="stable", ignore_index=True)
        for frames in zip(*tables, strict=True)
    )
    labels = means["area"] + ": " + means["variable"] + " = " + means["subgroup"]
    warn_of_unusable(means, labels, "subgroups of areas")
    return [means, gaps]


def _partition_tables(
    sample: Sample, design: SurveyDesign, partition: Partition, withheld: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    labels, options = partition.labels, sample.options
    domains = Domains(design, partition.index[sample.included], len(labels), partition.n_named)
    cells, area, reference = domains.cells, domains.cell_area, domains.reference
    keys = pd.DataFrame(
        {
            "area": np.array(sample.labels)[area],
            "variable": partition.variable,
            "subgroup": np.array(labels)[domains.cell_subgroup],
        }
    )
    per_value = hajek(cells, sample.values)
    means = keys.join(mean_columns(cells, per_value, options.variance))
    means["share"] = shares_within(np.bincount(cells.area, cells.weights, cells.n_areas), area)
    if options.fpc is not None:
        means["fpc_factor"] = cells.unsampled_fraction
    small = small_cells(cells.sizes, area, options.min_cell) | (withheld[area] & (cells.sizes > 0))

    # A gap takes the worse of its two subgroups' flags.
    flags, worst_first = means["variance_flag"].to_numpy(), ["no sample", *UNUSABLE]
    either = [(flags == flag) | (flags[reference] == flag) for flag in worst_first]
    gaps = estimate_columns(
        domains.gaps(per_value.estimates),
        domains.gap_variances(sample.values, per_value, options.variance),
        np.select(either, worst_first, "ok"),
    )
    gaps = keys.assign(reference=labels[0]).join(gaps).assign(suppressed=small | small[reference])
    shown = (domains.cell_subgroup < partition.n_named) | (cells.sizes > 0)
    # Indexed by area, so that the tables of several columns can be sorted together.
    means, gaps = means.assign(suppressed=small).set_axis(area), gaps.set_axis(area)
    return means[shown], gaps[domains.compared]
