"""Smoothed sampling variances, for areas too small to estimate their own.

Both smoothers rest on the nested-error model: a student's score is the area's mean, plus an effect
of the first-stage unit, plus an error, with the same two variances in all areas. "pooled" is the
variance of an area's mean under that model. "gvf" bends it to fit the design's own variances.

They return the sampling part only, one value for each area. Pass it to `combine` as
`smoothed[:, None]`, which adds the part between plausible values.
"""

from typing import NamedTuple

import numpy as np

from irtsae.compare.direct.survey import MINIMUM_CAPTURED, SurveyDesign, ratio, shares_within
from irtsae.errors import IrtsaeError

_SLOPE_SD = 0.5  # how far the GVF's exponent is expected to lie from 1


class Squares(NamedTuple):
    """All that the smoothers need of the residuals, averaged over plausible values.

    `units` is each unit's squared distance from its area's mean. `within` is, for each cluster, the
    weighted mean of its students' squared distances from its own mean; 0 if students are the units.
    """

    units: np.ndarray
    within: np.ndarray


def pooled_variance(design: SurveyDesign, residuals: np.ndarray | Squares) -> np.ndarray:
    """The variance of each weighted mean, from `residuals` of weighted mean zero in each area."""
    return NestedErrorModel(design, residuals).variance


def gvf_variance(
    design: SurveyDesign, residuals: np.ndarray | Squares, variances: np.ndarray
) -> np.ndarray:
    """The same, adjusted to the design's `variances` by `variance_function`."""
    model = NestedErrorModel(design, residuals)
    return variance_function(model.variance, *model.design_expectation(), variances)


class NestedErrorModel:
    """The two variance components by the method of moments, and the variances that they imply.

    A unit with the share p of its area's weight adds to the variance of the area's mean

        p² (1 − f₁) (between + noise)  in the first stage,   p² f₁ (1 − f₂) noise  in the second.

    Gains from stratification inside an area are ignored.

    Attributes
    ----------
    between : float
        The variance between the units of an area.
    noise : ndarray
        For each unit, the variance that its students give its mean; 0 if they are the units.
    mixing : ndarray
        For each unit of a subgroup, how much of `between` comes back in the second stage.
    variance : ndarray
        For each area, the total of both stages.
    """

    def __init__(self, design: SurveyDesign, residuals: np.ndarray | Squares) -> None:
        squares = residuals if isinstance(residuals, Squares) else unit_squares(design, residuals)
        self.design = design
        self.between, self.noise = _components(design, squares)
        self.mixing = _mixing(design)
        first = (1 - design.unit_fractions) * (self.between + self.noise)
        second = design.second_stage * self.noise
        if self.mixing.any():
            second += self.between * self.mixing * (design.cluster_sizes / design.unit_sizes - 1)
        self._first, self._second = (
            np.where(design.sizes > 0, design.area_totals(design.unit_shares**2 * stage), np.nan)
            for stage in (first, second)
        )
        self.variance = self._first + self._second

    def design_expectation(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the design's own variance estimate, and its degrees of freedom.

        That estimate runs low in small areas, by a factor that the components tell. The degrees
        of freedom are Satterthwaite's (1946) for the two stages, and 0 if it is of no use.
        """
        design = self.design
        captured = np.where(self._first > 0, design.captured(self.between + self.noise), 1.0)
        units = np.bincount(design.units.area, minlength=design.n_areas)
        first_share = ratio(self._first, self.variance)
        first = np.where(first_share > 0, ratio(first_share**2, units - 1), 0.0)
        second = (1 - first_share) ** 2 / np.maximum(design.sizes - units, 1)
        usable = (design.sizes > 1) & (captured >= MINIMUM_CAPTURED)
        df = np.where(usable, np.nan_to_num(1 / (first + second)), 0.0)
        return captured * self._first + self._second, df


def variance_function(
    pooled: np.ndarray, expected: np.ndarray, df: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """A generalised variance function a · pooled^b (Wolter, 2007, chapter 7).

    Unlike pooling, it learns what stratification and unequal spread do to large and small areas.
    It is fitted to the ratios of the design's `variances` to what is `expected` of them. Those
    are like χ² / df, so the fit is a gamma regression, and needs no correction for logarithms.
    """
    usable = df > 0
    observed = variances[usable].mean(axis=1) / expected[usable]
    if usable.sum() < 3 or not observed.any():
        raise IrtsaeError(
            "A variance function needs three or more areas with a variance of their own. "
            "Use variance='pooled'."
        )
    size = np.log(np.where(pooled > 0, pooled, 1.0))
    size -= size[usable].mean()
    # Beyond some 30 degrees of freedom, real differences between areas outweigh sampling error.
    level, slope = _gamma_regression(observed, size[usable], np.minimum(df[usable], 30) / 2)
    # Outside the sizes that it was fitted to, the curve runs parallel to the pooled one.
    return pooled * level * np.exp(slope * size.clip(size[usable].min(), size[usable].max()))


def unit_squares(design: SurveyDesign, residuals: np.ndarray) -> Squares:
    if (cluster := design.units.of_student) is None:
        return Squares(_mean_square(residuals), np.zeros(len(residuals)))
    shares = shares_within(design.weights, cluster)
    means = design.unit_totals(residuals * shares[:, None])
    within = design.unit_totals(shares * _mean_square(residuals - means[cluster]))
    return Squares(_mean_square(means), within)


def between_units(design: SurveyDesign, squares: np.ndarray, noise: np.ndarray) -> float:
    """The moment estimate of the variance between units, from E Σ p d² = Σ p (1 − p) Var(unit).

    d² are the units' `squares`, and Var(unit) is that variance plus the unit's `noise`. Areas
    count by their number of units, so that the scale of their weights does not matter.
    """
    area, shares = design.units.area, design.unit_shares
    weights = np.bincount(area)[area] * shares
    expected = weights * (1 - shares)
    return max(0.0, float((weights @ squares - expected @ noise) / expected.sum()))


def _components(design: SurveyDesign, squares: Squares) -> tuple[float, np.ndarray]:
    noise, cluster = np.zeros(len(squares.within)), design.units.of_student
    if cluster is not None and design.unit_sizes.max() > 1:
        # A weighted mean of students has the variance σ² Σp², and leaves σ² (1 − Σp²) within.
        concentration = design.unit_totals(shares_within(design.weights, cluster) ** 2)
        sizes = design.unit_sizes
        noise = concentration * (sizes @ squares.within) / (sizes @ (1 - concentration))
    if np.bincount(design.units.area).max() < 2:
        if noise.any() and (design.unit_fractions == 1).all():  # no school was left unsampled
            return 0.0, noise
        raise IrtsaeError(
            "No area has two students, so there is no variance to pool. Use larger areas."
            if cluster is None
            else "No area has two clusters, so the variance between clusters cannot be pooled. If "
            "the areas are the schools themselves, leave out the cluster and any replicate weights "
            "or jackknife. Otherwise use larger areas."
        )
    between = between_units(design, squares.units, noise)
    if design.second_stage.any() and design.unit_sizes.max() == 1:
        # With one student a school the two cannot be told apart, and this is the safe side.
        return 0.0, np.full(len(noise), between)
    return between, noise


def _mixing(design: SurveyDesign) -> np.ndarray:
    """A subgroup has k of a cluster's m sampled students by chance, so that even a certain
    cluster's share of it varies. That adds this factor times (m / k − 1) to the unit's 1 − f₁."""
    if not (design.subgroups and design.second_stage.any()):
        return np.zeros(len(design.unit_shares))
    area, shares = design.units.area, design.unit_shares
    # What counts is the distance from the population's mean, of which the cluster is a part.
    distance = 1 - design.unit_fractions * (2 * shares - design.area_totals(shares**2)[area])
    return design.second_stage * distance.clip(min=0) / np.maximum(design.cluster_sizes - 1, 1)


def _gamma_regression(y: np.ndarray, x: np.ndarray, shape: np.ndarray) -> tuple[float, float]:
    """Fit E y = level · exp(slope · x), with a normal prior that holds the slope near zero.

    The prior steadies the fit when the areas are few or all of one size. The level is profiled
    out, which leaves a falling score for the slope.
    """
    from scipy.optimize import brentq  # slow to import, and only this smoother needs it

    def score(slope: float) -> float:
        tilted = shape * y * np.exp(-slope * x)
        return float(shape.sum() * (tilted @ x) / tilted.sum() - shape @ x - slope / _SLOPE_SD**2)

    low, high = -1.0, 2.0  # an exponent below 0 would make the larger sample the worse one
    bound = low if score(low) <= 0 else high
    slope = brentq(score, low, high) if score(low) > 0 > score(high) else bound
    return float(np.average(y * np.exp(-slope * x), weights=shape)), float(slope)


def _mean_square(values: np.ndarray) -> np.ndarray:
    return np.einsum("jm,jm->j", values, values) / values.shape[1]
