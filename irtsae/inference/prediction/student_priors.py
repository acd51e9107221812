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

from irtsae.errors import IrtsaeError, listing
from irtsae.inference.prediction.new_students import NewStudents, Places
from irtsae.models.integral.shapes import NORMAL, Shapes
from irtsae.models.specification import Specification
from irtsae.models.types import Draw

_FARTHEST = 20  # residual SDs between a student's prior mean and the nearest group's level
# The smallest unit that is known of a student. An unsampled area may state its covariates' means.
_GROUP, _SAMPLED_AREA, _ANYWHERE, _AREA_WITH_MEANS, _AREA_WITHOUT_MEANS = range(5)


class Regression(NamedTuple):
    """level + (x − means)ᵀ slopes, and the variance that adds to the residual one, in scores.

    All but `means` start with draws.
    """

    level: np.ndarray
    means: np.ndarray
    slopes: np.ndarray
    variance: np.ndarray


def _units(spec: Specification, places: Places) -> np.ndarray:
    """Each student's smallest known unit, as one of the five above."""
    sampled = np.isin(places.area, spec.design.sampled_areas)
    has_means = ~np.isnan(places.population_means[:, ~spec.design.unknown_means]).any(axis=1)
    cases = [places.group >= 0, sampled, places.area < 0, has_means[places.area]]
    units = [_GROUP, _SAMPLED_AREA, _ANYWHERE, _AREA_WITH_MEANS]
    return np.select(cases, units, _AREA_WITHOUT_MEANS)


def prior_names(spec: Specification, places: Places) -> np.ndarray:
    """In words, the unit that each student's prior comes from."""
    group = "school" if spec.design.clustered else "area"
    names = [group, "area", "all", "unsampled area", "unsampled area"]
    return np.array(names, dtype=object)[_units(spec, places)]


class StudentPriors:
    """The priors of new students at some `draws`, whose variables have a first axis of draws."""

    def __init__(self, spec: Specification, draws: Draw, new: NewStudents) -> None:
        self._spec, self._draws, self._new, design = spec, draws, new, spec.design
        self._places, self._units = new.places, _units(spec, new.places)
        self._levels = spec.layers.group_means(draws)
        self._slopes = spec.layers.students.slopes(draws)
        # Each student's position among the sampled areas, or -1; and those areas' covariate means.
        self._sampled_area = pd.Index(design.sampled_areas).get_indexer(new.places.area)
        stated = design.student_terms.population_means[design.sampled_areas]
        self._means = np.where(design.unknown_means, design.area_term_means, stated)

    def of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of these students' θ: draws by students."""
        means, variances = self._subgroup_effects(rows)
        for known in np.unique(self._units[rows]):
            chosen = self._units[rows] == known
            level, centre, slopes, between = self._regression(known, rows[chosen])
            means[:, chosen] += level + slopes @ (self._new.terms[rows[chosen]] - centre).T
            variances[:, chosen] += between
        sds, (origin, unit) = np.sqrt(variances + self._residual_variances(rows)), self._spec.scale

        mean = means.mean(axis=0)
        beyond = np.maximum(self._levels.min() - mean, mean - self._levels.max())
        if (far := beyond > _FARTHEST * sds.mean(axis=0)).any():
            raise IrtsaeError(
                f"The covariates of data rows {listing(rows[far] + 1)} of {self._new.source}, or "
                f"of their areas, predict scores such as {mean[far][0]:,.0f}. "
                "Give them in the fit's units, and empty any codes for missing."
            )
        return (means - origin) / unit, sds / unit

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

    def _residual_variances(self, rows: np.ndarray) -> np.ndarray:
        """That of the student's area and subgroups. An unsampled area has the average area's."""
        layers = self._spec.layers
        variances = layers.students.sd(self._draws)[:, None] ** 2
        if layers.spread and layers.spread.by_area:
            squares = layers.spread.area_ratios(self._draws) ** 2
            variances = (
                variances * np.c_[squares, squares.mean(axis=1)][:, self._sampled_area[rows]]
            )
        if layers.spread and layers.spread.terms:
            indicators = np.hstack([members[rows, 1:] for members in self._new.memberships])
            variances = variances * layers.spread.ratios_of(self._draws, indicators) ** 2
        return variances

    def _subgroup_effects(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The area's effects on each student's subgroups; and their variance, where unknown."""
        layer, design = self._spec.layers.subgroups, self._spec.design
        shifts, unknown = np.zeros((2, len(self._levels), len(rows)))
        if layer is None or not layer.varies:
            return shifts, unknown
        area, group = self._sampled_area[rows], self._places.group[rows]
        for k, part in enumerate(design.subgroups):
            # A sampled group's level already holds the effects on its tested students.
            tested = np.zeros((design.n_groups + 1, len(part.labels)))
            np.add.at(tested, (design.group_index, part.index), design.student_shares)
            effects = layer.deviations(self._draws, k)[:, area]
            members = self._new.memberships[k][rows] - tested[group]
            shifts += (area >= 0) * (effects * members).sum(axis=2)
            unknown += np.outer(layer.sd(self._draws, k) ** 2, area < 0) * (1 - 1 / part.n_named)
        return shifts, unknown

    def _regression(self, known: int, rows: np.ndarray) -> Regression:
        """For students who have the same kind of smallest `known` unit."""
        design, group, area = self._spec.design, self._places.group[rows], self._places.area[rows]
        if known == _GROUP:
            means = design.group_term_means[group]
            return Regression(self._levels[:, group], means, self._slopes, np.zeros(1))
        if known == _SAMPLED_AREA:  # in a new school
            levels = self._spec.layers.areas.model_means(self._draws)
            around = self._around_areas(levels[:, design.sampled_areas], self._means)
            return Regression(levels[:, area], self._means[self._sampled_area[rows]], *around)
        if known == _ANYWHERE:
            shares = design.population_shares
            level, means = self._levels @ shares[:, None], shares @ design.group_term_means
            return Regression(level, means, *self._around(level, means, shares))
        return self._in_unsampled_areas(area, stated=known == _AREA_WITH_MEANS)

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
            around = self._around_areas(level[:, :n], self._means)
            return Regression(level[:, n:], means[n:], *around)
        level, spread = layer.predicted(self._draws, values)
        if (imputed := design.area_terms.imputed) is not None:  # new areas have no gaps
            unknown = imputed.variance(layer.slopes(self._draws))
            spread = spread + np.pad(unknown, ((0, 0), (0, len(places.area_values))))[:, both]
        slopes, between = self._around_areas(level[:, :n], means[:n])
        # The layer's variance takes the place of what the sampled areas' effects add.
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
        """Γ + δ and τ², for the groups around these levels and covariate means.

        With e_g the groups' effects, x_g their covariates' gaps, w_g their `shares`, and W the
        covariates' covariance within groups, least squares over all students gives

            δ = (W + Σ w_g x_g x_gᵀ)⁻¹ Σ w_g e_g x_g,     τ² = Σ w_g e_g² − δᵀ Σ w_g e_g x_g.
        """
        design = self._spec.design
        gaps = design.group_term_means - means
        effects = self._levels - levels - self._slopes @ gaps.T
        x = gaps / design.student_scale
        total = design.within_covariance + x.T @ (x * shares[:, None])
        cross_products = (effects * shares) @ x
        delta = np.linalg.lstsq(total, cross_products.T)[0].T
        residual = effects**2 @ shares - (delta * cross_products).sum(axis=1)
        return self._slopes + delta / design.student_scale, residual[:, None]
