"""From plausible values to the areas' direct estimates and their variances, by Rubin's rules.

Of m values, the estimate is the average of their weighted area means. Its variance is the sampling
variance plus (1 + 1/m) B, where B is the variance of those means between values (Rubin, 1987).

Every term is an average over values of something linear or quadratic in θ. So its limit for
infinitely many values follows from the students' posterior means and covariances, with nothing
drawn. A drawn value is the case with no variance left, and takes the same code.
docs/computation.md gives the formulas.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from irtsae.compare.direct.smoothing import Squares, gvf_variance, pooled_variance
from irtsae.compare.direct.survey import SurveyDesign
from irtsae.compare.fay_herriot.finite_population import finite_variance, unshared
from irtsae.inference.prediction.plausible import AbilityMoments
from irtsae.models.specification import Specification

BATCHES = 10  # of values or states, which the jackknife leaves out in turn


class Direct(NamedTuple):
    """Each area's unshrunk estimate, NaN where nobody answered, and the parts of its variance.

    `sampling` is that of an infinite population, and `measurement` is Rubin's (1 + 1/m) B.
    """

    estimate: np.ndarray
    sampling: np.ndarray
    measurement: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return self.sampling + self.measurement

    def finite_variance(self, spec: Specification) -> np.ndarray:
        """The variance of each finite population's mean about its model mean; 0 without sizes."""
        if spec.data.population_sizes is None:
            return np.zeros(len(self.estimate))
        return finite_variance(self.sampling, spec.design.tested_shares, spec.data.population_sizes)

    def to_target(self, spec: Specification, estimate: np.ndarray, mse: np.ndarray) -> np.ndarray:
        """From estimates of the model means to those of any finite populations, as two rows.

        With F the `finite_variance` and r = 1 − F / `variance`, the estimate moves 1 − r of the way
        to the direct one, and its MSE becomes r² mse + r F.
        """
        finite = self.finite_variance(spec)
        r = unshared(self.variance, finite)
        moved = estimate + (1 - r) * np.nan_to_num(self.estimate - estimate)
        return np.array([moved, r**2 * mse + r * finite])


class Moments(NamedTuple):
    """Averages over `size` values or states, in scores.

    By area: the direct `estimate`, its variance `between` values (over `size`, not `size` - 1),
    and its first-order ratio `bias`. By sampling unit: the two fields of `Squares`.
    """

    size: int
    estimate: np.ndarray
    between: np.ndarray
    bias: np.ndarray
    units: np.ndarray
    within: np.ndarray

    def merged(self, other: "Moments") -> "Moments":
        """Of both sets together, by the law of total variance."""
        size = self.size + other.size
        share = other.size / size
        both = Moments(
            size, *(a + share * (b - a) for a, b in zip(self[1:], other[1:], strict=True))
        )
        apart = share * (1 - share) * (other.estimate - self.estimate) ** 2
        return both._replace(between=both.between + apart)


class Imputations(NamedTuple):
    """The moments, in batches, of `m` plausible values or, if None, of their limit.

    `variance` names the method for the sampling variance, and `design` has its sampling units.
    """

    design: SurveyDesign
    variance: str
    batches: Sequence[Moments]
    m: int | None

    def moments(self, without: int | None = None) -> Moments:
        return reduce(Moments.merged, (b for k, b in enumerate(self.batches) if k != without))

    def direct(self, without: int | None = None) -> Direct:
        """From all the batches, or `without` one for the jackknife, which keeps the full m."""
        moments = self.moments(without)
        sampling = self._sampling_variance(Squares(moments.units, moments.within))
        measurement = moments.between
        if self.m is not None:
            several = moments if moments.size > 1 else self.moments()  # one value has no spread
            measurement = (1 + 1 / self.m) * several.between * several.size / (several.size - 1)
        return Direct(moments.estimate, np.where(self.design.sizes, sampling, np.nan), measurement)

    def _sampling_variance(self, squares: Squares) -> np.ndarray:
        """Pooled over areas, or smoothed, or each area's by linearisation.

        The last is n / (n − 1) Σ p² e², over an area's n units with shares p and residuals e. An
        area that rests on one unit has none, and gets the pooled variance.
        """
        design = self.design
        if self.variance == "pooled":
            return pooled_variance(design, squares)
        n = np.bincount(design.units.area, minlength=design.n_areas)
        sums = np.bincount(design.units.area, design.unit_shares**2 * squares.units, design.n_areas)
        linearised = np.where(n > 0, sums * n / np.maximum(n - 1, 1), np.nan)
        if self.variance == "gvf":
            return gvf_variance(design, squares, linearised[:, None])
        pooled = pooled_variance(design, squares) if design.degenerate.any() else np.nan
        return np.where(design.degenerate, pooled, linearised)


def informative(spec: Specification) -> np.ndarray:
    """Whether anyone in each student's area answered anything.

    Elsewhere the plausible values come from the model alone, and are no direct evidence.
    """
    return np.bincount(spec.data.area_index, spec.likelihood.answered)[spec.data.area_index] > 0


def in_batches(positions: np.ndarray) -> list[np.ndarray]:
    """Runs of neighbours, so that the batches of a chain are nearly independent."""
    return np.array_split(positions, min(BATCHES, len(positions)))


def of_values(
    spec: Specification, theta: Sequence[np.ndarray], variances: Sequence[str]
) -> dict[str, Imputations]:
    """For each variance method, from drawn values: an array of the students' θ for each."""
    none = np.zeros(spec.data.n_students)
    batches = (
        (AbilityMoments(theta[k], none, none, none) for k in batch)
        for batch in in_batches(np.arange(len(theta)))
    )
    return of_moments(spec, batches, variances, len(theta))


def of_moments(
    spec: Specification,
    batches: Iterable[Iterable[AbilityMoments]],
    variances: Sequence[str],
    m: int | None = None,
) -> dict[str, Imputations]:
    """For each variance method, from the moments of θ in each of some batches of states.

    By default the result is the limit of infinitely many values. One pass over the states serves
    every method, and no state is stored.
    """
    by_school = {name: spec.design.clustered and name != "students" for name in variances}
    samples = {schools: _Sample(spec, schools) for schools in set(by_school.values())}
    totals: dict[bool, dict[int, Moments]] = {schools: {} for schools in samples}
    for k, batch in enumerate(batches):
        for theta in batch:
            for schools, by_batch in totals.items():
                new = samples[schools].moments(theta)
                by_batch[k] = by_batch[k].merged(new) if k in by_batch else new
    return {
        name: Imputations(samples[schools].design, name, list(totals[schools].values()), m)
        for name, schools in by_school.items()
    }


class _Sample:
    """The informative students, in sampling units that are schools or the students themselves."""

    def __init__(self, spec: Specification, by_school: bool) -> None:
        self.rows, self.scale = informative(spec), spec.scale
        group = spec.design.group_index[self.rows]
        self.design = design = SurveyDesign(
            spec.data.area_index[self.rows],
            spec.data.n_areas,
            spec.data.weights[self.rows],
            group if by_school else None,
        )
        self.schools = None
        if (school := design.units.of_student) is not None:
            group = np.arange(len(design.unit_shares))
            shares = design.shares / design.unit_shares[school]
            self.schools = _Nesting(school, len(group), shares, school)
        self.areas = _Nesting(design.units.area, design.n_areas, design.unit_shares, group)

    def moments(self, theta: AbilityMoments) -> Moments:
        """In one state. The bias of a weighted mean is −Σ p² (θ_unit − θ̄) to first order."""
        units = AbilityMoments(*(values[self.rows] for values in theta))
        within = np.zeros(len(self.areas.parent))
        if self.schools is not None:
            units, squares = self.schools.average(units)
            within = self.schools.mean(squares)
        (mean, variance, on_area, on_group), squares = self.areas.average(units)
        origin, sd = self.scale
        return Moments(
            size=1,
            estimate=np.where(self.design.sizes > 0, origin + sd * mean, np.nan),
            between=sd**2 * (variance + on_area**2 + on_group**2),
            bias=-sd * self.areas.mean(self.areas.shares * (units.mean - mean[self.areas.parent])),
            units=sd**2 * squares,
            within=sd**2 * within,
        )


class _Nesting(NamedTuple):
    """Members with `shares` of their `parent`, in groups that each lie inside one parent."""

    parent: np.ndarray
    size: int
    shares: np.ndarray
    group: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.parent, self.shares * values, self.size)

    def average(self, members: AbilityMoments) -> tuple[AbilityMoments, np.ndarray]:
        """The parents' weighted means θ̄, and each member's E(θ_j − θ̄)².

        A member is θ_j = mean_j + a_j z_area + g_j z_group + ε_j with Var ε_j = v_j, and θ̄ has the
        same form. With shares p_j, and T_j the sum of p g over j's group,

            E(θ_j − θ̄)² = (mean_j − mean)² + (a_j − a)² + (1 − 2 p_j) v_j + v
                          + g_j (g_j − 2 T_j) + g²
        """
        means, variances, on_area, on_group = members
        group_totals = np.bincount(self.group, self.shares * on_group)[self.group]
        average = AbilityMoments(
            self.mean(means),
            self.mean(self.shares * variances),
            self.mean(on_area),
            np.sqrt(self.mean(on_group * group_totals)),
        )
        mean, variance, area_loading, group_loading = average
        squares = (
            (means - mean[self.parent]) ** 2
            + (on_area - area_loading[self.parent]) ** 2
            + variances * (1 - 2 * self.shares)
            + on_group * (on_group - 2 * group_totals)
            + (variance + group_loading**2)[self.parent]
        )
        return average, np.maximum(squares, 0)
