"""The distribution of ability that a fit gives a new student, before any response.

In a sampled group it is the model's own, with its area's SD and shape. Otherwise the group is
unknown, and

    θ ~ Normal(level + (x − x̄)ᵀ(Γ + δ), σ² + τ²)

for the level and covariate means x̄ of the smallest unit that is known. δ and τ² are the slopes and
residual variance, at each draw, of the sampled groups' effects on their students' covariates: where
advantaged students attend better schools, their covariates also tell of their school.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.models.integral.shapes import NORMAL, Shapes
from irtsae.models.specification import Specification
from irtsae.models.types import Draw


class Places(NamedTuple):
    """Where new students are. -1 is a group that was not sampled, or an area that is not given.

    `area` counts the fit's areas and then the new ones. `area_values` and `population_means` have
    a row for each of both, the second with NaN where it is not known.
    """

    group: np.ndarray
    area: np.ndarray
    area_values: np.ndarray
    population_means: np.ndarray


class Regression(NamedTuple):
    """level + (x − means)ᵀ slopes, and the variance that adds to the residual one, in scores.

    All but `means` start with draws.
    """

    level: np.ndarray
    means: np.ndarray
    slopes: np.ndarray
    variance: np.ndarray


class StudentPriors:
    """The priors of new students at some `draws`, whose variables have a first axis of draws."""

    def __init__(
        self, spec: Specification, draws: Draw, places: Places, terms: np.ndarray,
        members: list[np.ndarray],
    ) -> None:  # fmt: skip
        self._spec, self._draws, self._places, self._terms = spec, draws, places, terms
        design, students = spec.design, spec.layers.students
        self._levels = spec.layers.group_means(draws)
        self._slopes, self._members = students.slopes(draws), members
        stated = design.student_terms.population_means[design.sampled_areas]
        self._means = np.where(design.unknown_means, design.area_term_means, stated)

        sampled = np.isin(places.area, design.sampled_areas)
        known = ~np.isnan(places.population_means[:, ~design.unknown_means]).any(axis=1)
        cases = [places.group >= 0, sampled, places.area < 0, known[places.area]]
        self._case = np.select(cases, range(len(cases)), len(cases))

    @property
    def names(self) -> np.ndarray:
        """The unit that each student's prior comes from."""
        group = "school" if self._spec.design.clustered else "area"
        names = [group, "area", "all", "unsampled area", "unsampled area"]
        return np.array(names, dtype=object)[self._case]

    def of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of these students' θ: draws by students."""
        group, area = self._places.group[rows], self._places.area[rows]
        cases = (
            lambda own: self._in_groups(group[own]),
            lambda own: self._in_sampled_areas(area[own]),
            lambda own: self._anywhere(),
            lambda own: self._in_unsampled_areas(area[own], stated=True),
            lambda own: self._in_unsampled_areas(area[own], stated=False),
        )
        means, variances = np.empty((2, len(self._levels), len(rows)))
        for case in np.unique(self._case[rows]):
            own = self._case[rows] == case
            found = cases[case](own)
            means[:, own] = found.level + found.slopes @ (self._terms[rows[own]] - found.means).T
            variances[:, own] = found.variance
        (origin, unit), (shifts, unknown) = self._spec.scale, self._of_subgroups(rows)
        variances += unknown + self._residual_variances(rows)
        return (means + shifts - origin) / unit, np.sqrt(variances) / unit

    def shapes(self, rows: np.ndarray) -> list[Shapes]:
        """At each draw. Outside the sampled groups it is the normal, whose coefficients are 0."""
        layer, count = self._spec.layers.shape, len(self._levels)
        if layer is None:
            return [NORMAL] * count
        inside = self._places.group[rows] >= 0
        index = inside * (1 + layer.shape_of_area[self._places.area[rows] * inside])
        draws = ({name: self._draws[name][k] for name in layer.state_names()} for k in range(count))
        padded = (np.pad(layer.all_coefficients(draw), ((1, 0), (0, 0))) for draw in draws)
        return [Shapes.of(coefficients, index) for coefficients in padded]

    def _sampled_area(self, rows: np.ndarray) -> np.ndarray:
        """Each student's position among the sampled areas, or -1."""
        return pd.Index(self._spec.design.sampled_areas).get_indexer(self._places.area[rows])

    def _residual_variances(self, rows: np.ndarray) -> np.ndarray:
        """That of the student's area and subgroups. An unsampled area has the average area's."""
        layers = self._spec.layers
        variances = layers.students.sd(self._draws)[:, None] ** 2
        if layers.spread and layers.spread.by_area:
            squares = layers.spread.area_ratios(self._draws) ** 2
            variances = (
                variances * np.c_[squares, squares.mean(axis=1)][:, self._sampled_area(rows)]
            )
        if layers.spread and layers.spread.terms:
            indicators = np.hstack([own[rows, 1:] for own in self._members])
            variances = variances * layers.spread.ratios_of(self._draws, indicators) ** 2
        return variances

    def _of_subgroups(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The area's effects on each student's subgroups; and their variance, where unknown."""
        layer, design = self._spec.layers.subgroups, self._spec.design
        shifts, unknown = np.zeros((2, len(self._levels), len(rows)))
        if layer is None or not layer.varies:
            return shifts, unknown
        area, group = self._sampled_area(rows), self._places.group[rows]
        for k, (part, own) in enumerate(zip(design.subgroups, self._members, strict=True)):
            # A sampled group's level already holds the effects on its tested students.
            tested = np.zeros((design.n_groups + 1, len(part.labels)))
            np.add.at(tested, (design.group_index, part.index), design.student_shares)
            effects = layer.deviations(self._draws, k)[:, area]
            shifts += (area >= 0) * (effects * (own[rows] - tested[group])).sum(axis=2)
            unknown += np.outer(layer.sd(self._draws, k) ** 2, area < 0) * (1 - 1 / part.n_named)
        return shifts, unknown

    def _in_groups(self, group: np.ndarray) -> Regression:
        means = self._spec.design.group_term_means[group]
        return Regression(self._levels[:, group], means, self._slopes, np.zeros(1))

    def _in_sampled_areas(self, area: np.ndarray) -> Regression:
        """In a new school."""
        sampled = self._spec.design.sampled_areas
        levels = self._spec.layers.areas.model_means(self._draws)
        slopes, between = self._around_areas(levels[:, sampled], self._means)
        means = self._means[np.searchsorted(sampled, area)]
        return Regression(levels[:, area], means, slopes, between)

    def _anywhere(self) -> Regression:
        design = self._spec.design
        shares = design.population_shares
        level, means = self._levels @ shares[:, None], shares @ design.group_term_means
        slopes, between = self._around(level, means, shares)
        return Regression(level, means, slopes, between)

    def _in_unsampled_areas(self, area: np.ndarray, *, stated: bool) -> Regression:
        """Covariate means that are not `stated` are predicted from the area's covariates."""
        design, layer, places = self._spec.design, self._spec.layers.areas, self._places
        both = np.r_[design.sampled_areas, area]
        n, values = len(design.sampled_areas), places.area_values[both]
        x = np.c_[np.ones(len(both)), (values - design.area_centre) / design.area_scale]
        means = x @ np.linalg.lstsq(x[:n], self._means)[0]
        if stated:
            means = np.where(design.unknown_means, means, places.population_means[both])
        if self._spec.layers.of_structure:
            # The draws of the areas' levels hold all that the other layers say of them.
            level = layer.model_means(self._draws)[:, both]
            slopes, between = self._around_areas(level[:, :n], self._means)
            return Regression(level[:, n:], means[n:], slopes, between)
        level, spread = layer.predicted(self._draws, values)
        if (imputed := design.area_terms.imputed) is not None:  # new areas have no gaps
            unknown = imputed.variance(layer.slopes(self._draws))
            spread = spread + np.pad(unknown, ((0, 0), (0, len(places.area_values))))[:, both]
        slopes, between = self._around_areas(level[:, :n], means[:n])
        # The layer's variance takes the place of what the sampled areas' own effects add.
        effects = layer.model_means(self._draws)[:, design.sampled_areas] - level[:, :n]
        between = between + spread[:, n:] - (effects**2).mean(axis=1, keepdims=True)
        return Regression(level[:, n:], means[n:], slopes, between.clip(min=0))

    def _around_areas(self, levels: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`_around` a level and means for each sampled area. The areas count alike."""
        design = self._spec.design
        shares = design.group_shares / len(design.sampled_areas)
        return self._around(levels[:, design.group_parent], means[design.group_parent], shares)

    def _around(
        self, levels: np.ndarray, means: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Γ + δ and τ², for the groups around these levels and covariate means."""
        design = self._spec.design
        gaps = design.group_term_means - means
        effects = self._levels - levels - self._slopes @ gaps.T
        x = gaps / design.student_scale
        total = design.within_covariance + x.T @ (x * shares[:, None])
        together = (effects * shares) @ x
        delta = np.linalg.lstsq(total, together.T)[0].T
        left = effects**2 @ shares - (delta * together).sum(axis=1)
        return self._slopes + delta / design.student_scale, left[:, None]
