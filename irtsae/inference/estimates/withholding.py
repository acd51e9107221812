"""Which of a fit's figures would give away the results of fewer than `min_cell` students.

The analyst's tables mark their rows `suppressed`. The report, the workbook and the plots withhold
them. Each rule chooses cells as `irtsae.data.disclosure` does, so that no total gives one back.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from irtsae.data.disclosure import small_cells, too_few, with_complements
from irtsae.data.ids import area_names
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.grouping import Grouping
from irtsae.inference.estimates.population import finite
from irtsae.inference.estimates.population.abilities import Abilities
from irtsae.inference.estimates.population.cells import Cells, subscale_respondents
from irtsae.models.specification import Specification

# The EBLUPs' residuals sum to zero with known weights, so all of them together give away any direct
# estimate that is left out. These columns hold the EBLUP or its regression.
OF_THE_EBLUP = [
    "eblup",
    "eblup_lower",
    "eblup_upper",
    "standardised_difference",
    "synthetic",
    "residual",
]
_MOSTLY = 0.5  # an estimate whose own students weigh less than this rests on the other areas


def direct_weights(spec: Specification, draws: Draws) -> np.ndarray:
    """The weight of each area's own students in its estimate, from 0 to 1.

    If the direct estimate y of a mean γ is normal with the variance ψ, then ∂E(γ | y) / ∂y =
    Var(γ | y) / ψ under any prior, so this holds with covariates, regions, neighbours and times.
    In the Fay-Herriot model it is the shrinkage factor σ²_u / (σ²_u + ψ). A finite population adds
    its tested share f, for a weight of f + (1 − f) Var(γ | y) / ψ.
    """
    design, data, typical = spec.design, spec.data, Abilities(spec, draws.means(draws.values))
    prior_variance = spec.scale[1] ** 2 * typical.state.variance
    unexplained = typical.posterior_moments(typical.grid())[1][data.answered].mean()
    reliability = max(1 - unexplained / prior_variance, 0.01)
    # A student's own estimate adds the test's error, σ² (1 / reliability − 1), to their ability.
    test_error = prior_variance * (1 / reliability - 1)
    psi = (finite.student_covariances(typical).ravel() + test_error) / data.area_respondents.clip(1)
    if design.clustered:
        psi[design.sampled_areas] += finite.school_covariance(typical).item() * design.inverse_sizes
    shrinkage = np.minimum(spec.layers.areas.model_means(draws.values).var(axis=0) / psi, 1)
    return design.tested_shares + (1 - design.tested_shares) * shrinkage


@dataclass(frozen=True, eq=False)
class Disclosure:
    """What to withhold of one fit, at one `min_cell`."""

    spec: Specification
    draws: Draws
    min_cell: int

    def of_rows(self, grouping: Grouping) -> np.ndarray:
        """Which rows of a table to withhold.

        A row of one cell goes with that cell. A row of several, less those of them that are shown,
        tells of its withheld ones, so their students must not be few: neither in the row, nor in
        its part of any total that readers have.
        """
        cells, row, hidden = grouping.cells, grouping.row, self._of_cells(grouping.cells)
        if grouping.total(1).max() == 1:
            return grouping.total(hidden) > 0
        totals = self._totals[cells.area] * cells.shape[1] + cells.subgroup
        withheld_rows = self._unions(row, totals, cells.respondents * hidden)
        # The other subgroups of the same domains would give a withheld one away, with their total.
        siblings = (withheld_rows[row] & cells.listed).reshape(cells.shape).any(axis=1)
        return grouping.total(siblings[cells.domain]) > 0

    def of_areas(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of areas with `suppressed`. One outside the fit tells of no student."""
        return self._marked(table, np.append(self.areas, False)[self._positions(table)])

    def of_direct(self, table: pd.DataFrame) -> pd.DataFrame:
        """The same for a comparison, from whose other columns the direct estimate follows too."""
        rows, time = self._positions(table), self.spec.data.area_times.time
        hidden = self.direct[rows]
        if (scales := self.spec.items.subscales) and "subscale" in table.loc[:, :"estimate"]:
            for label, n in zip(scales.labels, subscale_respondents(self.spec).T, strict=True):
                small = too_few(n, self.min_cell) | self.direct
                in_subscale = with_complements(small, n, time, self.min_cell)
                hidden |= (table["subscale"] == label) & in_subscale[rows]
        return self._marked(table, hidden)

    def of_coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """A category of one student has that student's residual as its coefficient.

        A least-squares coefficient is Σ w_j θ_j. It is withheld if one student's w²_j is over
        1 / min_cell of Σ w²_j, as it is for an indicator of fewer students than that.
        """
        design, data = self.spec.design, self.spec.data
        areas = design.area_terms.values.to_numpy(float)[data.area_index[data.answered]]
        x = np.c_[design.student_terms.values.to_numpy(float)[data.answered], areas]
        x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
        squares = (x @ np.linalg.pinv(x.T @ x, hermitian=True)) ** 2
        dominated = self.min_cell * squares.max(axis=0) > squares.sum(axis=0)
        terms = np.array([*design.student_terms.values, *design.area_terms.values])[dominated]
        # The other categories of its column would give a small one away, with the overall mean.
        stems = ["".join(term.partition("[T.")[:2]) for term in terms]
        hidden = table["term"].map(lambda label: any(stem in label for stem in stems))
        # The intercept is the mean of an area covariate's first category, which may be small.
        if dominated[design.student_terms.values.shape[1] :].any():
            of_areas = table["parameter"].isin(self.spec.layers.areas.coefficients())
            hidden |= of_areas & (table["term"] == "")
        return table.assign(suppressed=hidden.astype(bool))

    @cached_property
    def areas(self) -> np.ndarray:
        """Small areas whose estimates rest on their own students, and their complements."""
        n = self.spec.data.area_respondents
        hidden = small = too_few(n, self.min_cell)
        if small.any() and self.spec.design.has_area_layer:
            hidden = small & (direct_weights(self.spec, self.draws) >= _MOSTLY)
        cover = np.where(small & ~hidden, 0, n)  # the others' estimates can be guessed
        for totals in (self._region, self.spec.data.area_times.time):
            hidden = with_complements(hidden, cover, totals, self.min_cell)
        return hidden

    @cached_property
    def direct(self) -> np.ndarray:
        """The areas whose raw results, such as a direct estimate, are withheld."""
        data = self.spec.data
        small = too_few(data.area_respondents, self.min_cell) | self.areas
        return with_complements(small, data.area_respondents, data.area_times.time, self.min_cell)

    @cached_property
    def _region(self) -> np.ndarray:
        """Each area's region at its time; without regions, the whole."""
        grid, layer = self.spec.data.area_times, self.spec.layers.regions
        return grid.entry(layer.regions.of_area[grid.site], grid.time) if layer else grid.time

    @cached_property
    def _totals(self) -> np.ndarray:
        """For each area, the smallest mean above it that readers have: its region's or, by
        subtraction from the whole, that of all the withheld regions together."""
        data = self.spec.data
        regions = self._unions(
            self._region, data.area_times.time, data.area_respondents * self.areas
        )
        return np.where(regions[self._region], data.area_times.time, data.n_times + self._region)

    def _unions(self, union: np.ndarray, total: np.ndarray, unshown: np.ndarray) -> np.ndarray:
        """Which unions to withhold, given each cell's, its `total` and its `unshown` students."""
        parts, part = np.unique(total * (union.max() + 1) + union, return_inverse=True)
        totals, unions = np.divmod(parts, union.max() + 1)
        small = small_cells(np.bincount(part, unshown), totals, self.min_cell)
        return np.isin(np.arange(union.max() + 1), unions[small])

    def _of_cells(self, cells: Cells) -> np.ndarray:
        """A school's subgroup is a part of two totals, the school and its area's subgroup."""
        if cells.variable is None:
            return self._within_areas[-1] if cells.schools else self.areas
        in_area = cells.area * cells.shape[1] + cells.subgroup
        hidden, n = self._within_areas[cells.variable][in_area], cells.respondents
        if not cells.schools:
            return hidden
        hidden, count = (
            hidden | self._within_areas[-1][cells.domain] | too_few(n, self.min_cell),
            -1,
        )
        while count < (count := hidden.sum()):
            for total in (cells.domain, in_area):
                hidden = with_complements(hidden, n, total, self.min_cell)
        return hidden

    @cached_property
    def _within_areas(self) -> list[np.ndarray]:
        """The withheld cells of each subgroup column, and last any withheld schools.

        Each area is a total of its cells, and so is a cell of those of another column inside it.
        Where that leaves too few, the inner column is withheld in all of the area.
        """
        data, design = self.spec.data, self.spec.design
        kinds = [Cells(design, variable=k) for k in range(len(design.subgroups))]
        kinds += [Cells(design, schools=True)] * design.clustered
        closed = self.areas | too_few(data.area_respondents, self.min_cell)
        hidden = [small_cells(c.respondents, c.area, self.min_cell) | closed[c.area] for c in kinds]

        def known(k: int) -> np.ndarray:
            """Each student's cell or, by subtraction, the withheld cells of their area together."""
            pooled = np.where(hidden[k], len(kinds[k]) + kinds[k].area, np.arange(len(kinds[k])))
            return pooled[kinds[k].index[data.answered]]

        for inner, outer in permutations(range(len(kinds)), 2):
            exposed = _left_over(known(inner), known(outer), self.min_cell)
            hidden[inner] |= np.isin(kinds[inner].area, data.area_index[data.answered][exposed])
        return hidden

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        return pd.Index(self.spec.data.area_labels).get_indexer(area_names(table))

    def _marked(self, table: pd.DataFrame, hidden: np.ndarray | pd.Series) -> pd.DataFrame:
        """`suppressed` goes after the last figure, and before the user's own ids."""
        ids, place = (self.spec.data.area, self.spec.data.time), table.shape[1]
        while (last := table.columns[place - 1]) in ids or last.rstrip("_").endswith("_id"):
            place -= 1
        table = table.copy()
        table.insert(place, "suppressed", np.asarray(hidden, bool), allow_duplicates=True)
        return table


def _left_over(cell: np.ndarray, total: np.ndarray, min_cell: int) -> np.ndarray:
    """The students of whom a `total`, less the cells wholly inside it, leaves too few."""
    holder = np.zeros(cell.max() + 1, int)
    holder[cell] = total
    straddles = (np.bincount(cell, holder[cell] != total) > 0)[cell]
    return straddles & too_few(np.bincount(total, straddles), min_cell)[total]


def withheld(table: pd.DataFrame) -> pd.DataFrame:
    """A marked table with its suppressed rows empty from `estimate` on. If it has any, the
    columns `OF_THE_EBLUP` are empty throughout. A level's cuts are no figures, and stay."""
    if not table["suppressed"].any():
        return table
    figures = table.loc[:, "estimate":"suppressed"].iloc[:, :-1]
    figures = figures.drop(columns=["from_score", "to_score"], errors="ignore")
    figures = figures.astype(dict.fromkeys(figures.select_dtypes(bool), "boolean"))
    figures[list(figures.filter(OF_THE_EBLUP))] = np.nan
    return table.assign(**figures.mask(table["suppressed"], axis=0))


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """A marked table without its suppressed rows."""
    return table[~table["suppressed"]]
