"""Smoothed sampling variances, for areas too small to estimate their own.

The smoothers return the sampling part only, one value for each area or gap. Pass it to
`rubin.combine` as `smoothed[:, None]`, which adds the part between plausible values.
"""

from typing import NamedTuple

import numpy as np

from irtsae.compare.direct.domains import Domains
from irtsae.compare.direct.survey import MINIMUM_CAPTURED, SurveyDesign, ratio
from irtsae.data.sums import group_sums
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
    """The variance of each weighted mean, if all areas share their variance components.

    There is one component for students and, with clusters, one for clusters within areas. Both
    are moment estimates from `residuals`, which have weighted mean zero in each area. Gains from
    stratification inside an area are ignored.
    """
    first, second = _model_variance(design, *_components(design, residuals))
    return first + second


def gvf_variance(
    design: SurveyDesign, residuals: np.ndarray | Squares, variances: np.ndarray
) -> np.ndarray:
    """A generalised variance function: a · pooled^b, fitted to the design's own `variances`.

    Unlike pooling, it learns what stratification and unequal spread do to large and small areas.
    The fit is a gamma regression, which needs no correction for taking logarithms.
    """
    return _fit_function(_expectations(design, residuals), variances)


def pooled_gap_variance(domains: Domains, residuals: np.ndarray) -> np.ndarray:
    """The variance of each gap, if all cells share their variance components.

    The component for clusters splits in two: what a school adds to all its subgroups, which cancels
    as far as they attend the same schools, and what it adds to one of them alone.
    """
    cells = domains.cells
    between, noise = _components(cells, residuals)
    first, second = _model_variance(cells, between, noise)
    own, other = domains.shared_units()
    common = max(0.0, between - _interaction(cells, residuals, noise, own, other))
    # Schools move both means together; but one more student of a subgroup is one less of another.
    mixing = _mixing(cells)
    overlap = 1 - cells.unit_fractions[own] - np.sqrt(mixing[own] * mixing[other])
    overlap *= cells.unit_shares[own] * cells.unit_shares[other]
    covariance = common * np.bincount(cells.units.area[own], overlap, cells.n_areas)
    return np.maximum(domains.sums(first + second) - 2 * covariance, 0)


def gvf_gap_variance(domains: Domains, residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A variance function fitted to the gaps' own `variances`.

    That of the means will not do: strata that make a mean more precise may leave a gap as it was.
    """
    pooled = pooled_gap_variance(domains, residuals)
    if np.isnan(pooled).all():  # no area has both subgroups
        return pooled
    cells = _expectations(domains.cells, residuals)
    captured = ratio(domains.sums(cells.seen), domains.sums(cells.pooled))
    df = np.where(np.isnan(pooled), 0.0, np.minimum(cells.df, cells.df[domains.reference]))
    return _fit_function(_Expectations(pooled, captured * pooled, df), variances)


class _Expectations(NamedTuple):
    """Under the pooled components: the true variance, and the mean of the design's estimate of it.

    `df` are that estimate's degrees of freedom, and 0 if it is of no use.
    """

    pooled: np.ndarray
    seen: np.ndarray
    df: np.ndarray


def _expectations(design: SurveyDesign, residuals: np.ndarray | Squares) -> _Expectations:
    between, noise = _components(design, residuals)
    first, second = _model_variance(design, between, noise)
    pooled = first + second
    # The design's variances run low in small areas, by a factor that the components tell.
    captured = np.where(first > 0, design.captured(between + noise), 1.0)
    df = _degrees_of_freedom(design, ratio(first, pooled))
    usable = captured >= MINIMUM_CAPTURED
    return _Expectations(pooled, captured * first + second, np.where(usable, df, 0.0))


def _fit_function(expected: _Expectations, variances: np.ndarray) -> np.ndarray:
    pooled, seen, df = expected
    usable = df > 0
    observed = variances[usable].mean(axis=1) / seen[usable]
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


def _degrees_of_freedom(design: SurveyDesign, first_share: np.ndarray) -> np.ndarray:
    """Satterthwaite's, for a variance of which `first_share` comes from the first stage."""
    units = np.bincount(design.units.area, minlength=design.n_areas)
    first = np.where(first_share > 0, ratio(first_share**2, units - 1), 0.0)
    second = (1 - first_share) ** 2 / np.maximum(design.sizes - units, 1)
    return np.where(design.sizes > 1, np.nan_to_num(1 / (first + second)), 0.0)


def _components(design: SurveyDesign, residuals: np.ndarray | Squares) -> tuple[float, np.ndarray]:
    """The variance between units, and that which each unit's students add to its mean."""
    units, shares = design.units, design.unit_shares
    squares = residuals if isinstance(residuals, Squares) else _squares(design, residuals)
    noise = _noise(design, squares.within)
    if np.bincount(units.area).max() < 2:
        if noise.any() and (design.unit_fractions == 1).all():  # no school was left unsampled
            return 0.0, noise
        raise IrtsaeError(_nothing_to_pool(design))
    between = _between_units(design, squares.units, noise)
    if design.second_stage.any() and len(shares) == len(design.area):
        # With one student a school the two cannot be told apart, and this is the safe side.
        return 0.0, np.full(len(shares), between)
    return between, noise


def _between_units(design: SurveyDesign, squares: np.ndarray, noise: np.ndarray) -> float:
    """What the units' squared distances from their area's mean hold beyond `noise`."""
    area, shares = design.units.area, design.unit_shares
    # Areas count by their number of units, so that the scale of their weights does not matter.
    counts = np.bincount(area)[area]
    observed, expected = (counts * shares) @ squares, counts * shares * (1 - shares)
    return max(0.0, float((observed - expected @ noise) / expected.sum()))


def _interaction(
    cells: SurveyDesign,
    residuals: np.ndarray,
    noise: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
) -> float:
    """Half the variance of a gap between schools, from the units `own` and `other` of each school.

    It is infinite if no gap is seen in two schools: to count on no covariance is the safe side.
    """
    gap, shares = cells.units.area[own], cells.unit_shares
    if np.bincount(gap, minlength=1).max() < 2:
        return np.inf
    means = cells.unit_totals(residuals * cells.shares[:, None]) / shares[:, None]
    schools = SurveyDesign(gap, cells.n_areas, 1 / (1 / shares[own] + 1 / shares[other]))
    gaps = means[own] - means[other]
    squares = _mean_square(schools.centre(gaps, schools.mean(gaps)))
    return _between_units(schools, squares, noise[own] + noise[other]) / 2


def _model_variance(
    design: SurveyDesign, between: float, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each area's variance from the first stage and from the second, as the design splits it."""
    stages = [(1 - design.unit_fractions) * (between + noise), design.second_stage * noise]
    if (mixing := _mixing(design)).any():
        members = design.unit_totals(np.ones(len(design.area)))
        stages[1] += between * mixing * (design.cluster_sizes / members - 1)
    parts = design.unit_shares[:, None] ** 2 * np.column_stack(stages)
    totals = group_sums(parts, design.units.area, design.n_areas)
    first, second = np.where(design.sizes[:, None] > 0, totals, np.nan).T
    return first, second


def _mixing(design: SurveyDesign) -> np.ndarray:
    """For each unit, how much of the variance between clusters comes back in the second stage.

    A subgroup has k of a cluster's m sampled students by chance, so that even a certain cluster's
    share of it varies. That adds this factor times (m / k - 1) to the unit's first-stage 1 - f₁.
    """
    if not (design.subgroups and design.second_stage.any()):
        return np.zeros(len(design.unit_shares))
    area, shares = design.units.area, design.unit_shares
    # What counts is the distance from the population's mean, of which the cluster is a part.
    distance = 1 - design.unit_fractions * (2 * shares - np.bincount(area, shares**2)[area])
    return design.second_stage * distance.clip(min=0) / np.maximum(design.cluster_sizes - 1, 1)


def _squares(design: SurveyDesign, residuals: np.ndarray) -> Squares:
    if (cluster := design.units.of_student) is None:
        return Squares(_mean_square(residuals), np.zeros(len(residuals)))
    shares = design.shares / design.unit_shares[cluster]
    means = design.unit_totals(residuals * shares[:, None])
    within = design.unit_totals(shares * _mean_square(residuals - means[cluster]))
    return Squares(_mean_square(means), within)


def _noise(design: SurveyDesign, within: np.ndarray) -> np.ndarray:
    """The variance that each cluster's students give its mean."""
    if (cluster := design.units.of_student) is None:
        return np.zeros(len(within))
    shares = design.shares / design.unit_shares[cluster]
    counts, squares = np.bincount(cluster), np.bincount(cluster, shares**2)
    return squares * (counts @ within / (counts @ (1 - squares)) if counts.max() > 1 else 0.0)


def _gamma_regression(y: np.ndarray, x: np.ndarray, shape: np.ndarray) -> tuple[float, float]:
    """Fit E y = level · exp(slope · x), with a normal prior that holds the slope near zero.

    The prior steadies the fit when the areas are few or all of one size.
    """
    from scipy.optimize import brentq

    def score(slope: float) -> float:
        tilted = shape * y * np.exp(-slope * x)
        drift = shape.sum() * (tilted @ x) / tilted.sum() - shape @ x
        return float(drift - slope / _SLOPE_SD**2)

    low, high = -1.0, 2.0  # an exponent below 0 would make the larger sample the worse one
    slope = low if score(low) <= 0 else high if score(high) >= 0 else brentq(score, low, high)
    return float(np.average(y * np.exp(-slope * x), weights=shape)), float(slope)


def _mean_square(values: np.ndarray) -> np.ndarray:
    return np.einsum("jm,jm->j", values, values) / values.shape[1]


def _nothing_to_pool(design: SurveyDesign) -> str:
    if design.cluster is None:
        return "No area has two students, so there is no variance to pool. Use larger areas."
    return (
        "No area has two clusters, so the variance between clusters cannot be pooled. If the "
        "areas are the schools themselves, leave out the cluster and any replicate weights or "
        "jackknife. Otherwise use larger areas."
    )
