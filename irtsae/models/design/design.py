"""The sample's structure as the arrays that the model needs.

A *group* is the smallest set of students with a level of its own: a school when schools lie inside
areas, and otherwise a sampled area. A *cohort* is the students of one area who are in the same
subgroups, and so share a residual SD. With times, an *area* is one of the user's areas at one time,
and the user's areas are *sites*.

A student covariate is split in three: the student's difference from the group's sample mean, that
mean's difference from the area's population mean, and the population mean, which is part of the
area's level. Where the population mean is unknown, the area's sample mean stands in for it, and the
sampling error of doing so is described by `Design.sampling_covariance`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.data.grouping import Regions
from irtsae.data.sums import group_sums
from irtsae.models.design.subgroup_terms import Subgrouping, terms_of
from irtsae.models.design.terms import AreaTerms, StudentTerms

RELATIVE_WEIGHT = "relative weight"
# Guessing can leave a likelihood flat or convex. Such students count as this reliable on average.
LEAST_RELIABILITY = 0.05


def shares(weights: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Weights rescaled to sum to 1 within each value of `index`."""
    return weights / np.bincount(index, weights)[index]


class Structure(NamedTuple):
    """What areas may borrow from, beyond their covariates and their other times.

    `regions` and `neighbours` are of the sites.
    """

    regions: Regions | None = None
    neighbours: NeighbourGraph | None = None
    context: bool = False


@dataclass(eq=False, repr=False)
class Design:
    """Groups, weights and standardised covariates. Each step of the set-up says what it gives."""

    data: Assessment
    student_terms: StudentTerms
    area_terms: AreaTerms
    subgroups: tuple[Subgrouping, ...] = ()
    structure: Structure = Structure()  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        self._set_groups()
        self._set_weights()
        self._set_covariates()
        self._set_context()
        self._set_sampling_error()

    def _set_groups(self) -> None:
        """Who belongs where.

        sites, sampled_sites
            Each area's site, which is the area itself without times; and each sampled area's.
        sampled_area_index, group_index
            Each student's position among the `sampled_areas`, and their group.
        group_parent, group_areas
            Each group's position among the sampled areas, and among all.
        """
        data = self.data
        self.clustered, self.has_area_layer = data.cluster_index is not None, data.n_sites > 1
        self.sampled_areas = np.flatnonzero(data.area_sizes > 0)
        self.sites = data.area_times.site
        self.sampled_sites = self.sites[self.sampled_areas]
        self.sampled_area_index = np.searchsorted(self.sampled_areas, data.area_index)
        self.group_index, self.group_areas = self.sampled_area_index, self.sampled_areas
        if data.cluster_index is not None and data.cluster_area is not None:
            self.group_index, self.group_areas = (
                data.cluster_index.astype(np.int64),
                data.cluster_area.astype(np.int64),
            )
        self.group_parent = np.searchsorted(self.sampled_areas, self.group_areas)
        self.n_groups = len(self.group_parent)

    def _set_weights(self) -> None:
        """The survey weights, as shares and as effective sizes.

        student_shares, group_shares, population_shares
            A student's of their group's weight; a group's of its area's, and of the whole sample's.
        effective_sizes
            Each group's effective number of students, (Σ w)² / Σ w² (Kish, 1965).
        student_weights
            Those of the likelihood. They sum to that number, and are 1 when all are equal.
        inverse_sizes
            Per sampled area, 1 over its effective number of schools or, without them, students.
        """
        weights, group = self.data.weights, self.group_index
        self.student_shares = shares(weights, group)
        self.population_shares = np.bincount(group, weights) / weights.sum()
        self.group_shares = shares(self.population_shares, self.group_parent)
        self.effective_sizes = 1 / np.bincount(group, self.student_shares**2)
        self.student_weights = np.round(self.student_shares * self.effective_sizes[group], 10)
        of_schools = np.bincount(self.group_parent, self.group_shares**2)
        self.inverse_sizes = of_schools if self.clustered else 1 / self.effective_sizes

    def _set_covariates(self) -> None:
        """The terms, centred and in SDs: `student_scale` over students, `area_scale` over areas.

        unknown_means
            Which student terms have no population means.
        group_term_means, area_term_means
            The groups' and the sampled areas' weighted sample means of those, in their own units.
        student_covariates, within_covariance
            Each student's differences from their group's means, and their weighted covariance.
        group_covariates
            Each group's means less its area's population means, or else its sample means.
        area_covariates
            Every area's terms, less the sampled areas' `area_centre`.
        """
        x, known = self.student_terms.values.to_numpy(), self.student_terms.population_means
        self.student_scale = scale = x.std(axis=0)
        self.unknown_means = np.isnan(known[self.sampled_areas]).any(axis=0)
        self.group_term_means = means = group_sums(
            x * self.student_shares[:, None], self.group_index, self.n_groups
        )
        self.area_term_means = self._area_means(means)
        self.student_covariates = within = np.ascontiguousarray(
            (x - means[self.group_index]) / scale
        )
        self.within_covariance = within.T @ (
            within * (self.data.weights / self.data.weights.sum())[:, None]
        )
        self._between_groups = (means - self.area_term_means[self.group_parent]) / scale
        against_known = (means - known[self.group_areas]) / scale
        self.group_covariates = np.where(self.unknown_means, self._between_groups, against_known)

        z = self.area_terms.values.to_numpy()
        self.area_centre, self.area_scale = (
            z[self.sampled_areas].mean(axis=0),
            z[self.sampled_areas].std(axis=0),
        )
        self.area_covariates = np.ascontiguousarray((z - self.area_centre) / self.area_scale)

    def _set_context(self) -> None:
        """Which student terms' means are `contextual`: they predict the areas' levels.

        Not missing indicators; nor subgroups' unknown shares, which stay the sample's so that the
        subgroups average to their area; nor known means that the area formula has already. Those
        without population means are `latent`.
        """
        terms = self.student_terms
        used = (
            np.array([not str(name).endswith("[missing]") for name in terms.values], bool)
            & self.structure.context
        )
        if used.any():
            for part in self.subgroups:
                used &= ~(terms_of(terms, part)[0] & self.unknown_means)
            means = np.nan_to_num(terms.population_means[self.sampled_areas])
            x = np.c_[np.ones(len(means)), self.area_covariates[self.sampled_areas]]
            residuals = np.abs(means - x @ np.linalg.lstsq(x, means)[0]).max(axis=0)
            used &= self.unknown_means | (residuals > 1e-6 * self.student_scale)
        self.contextual, self.latent = used, used & self.unknown_means

    def _set_sampling_error(self) -> None:
        """How a sample's covariates differ from its area's, if it `has_sample_level`.

        sampling_covariance
            Σ, pooled within areas, of the student terms with unknown means and then the
            `cluster_terms`. It is between schools if they are sampled, else between students.
        error_regression
            Of all those terms' sampling errors on the latent terms': Σ_ll⁻¹ Σ_l·
        unexplained_covariance
            What that regression leaves: Σ − Σ_·l Σ_ll⁻¹ Σ_l·
        """
        self.has_sample_level = self.clustered or bool((self.unknown_means & ~self.latent).any())
        self.cluster_terms = self._cluster_terms() if self.clustered else {}
        self.cluster_covariates = np.reshape(
            [*self.cluster_terms.values()], (-1, self.n_groups)
        ).T.copy()
        self._school_terms = np.hstack(
            [self._between_groups * self.unknown_means, self.cluster_covariates]
        )
        if self.clustered:
            x, weights = (
                self._school_terms,
                self.group_shares / self.inverse_sizes[self.group_parent],
            )
        else:
            x, weights = self.student_covariates * self.unknown_means, self.student_weights
        degrees_of_freedom, latent = (
            max((1 / self.inverse_sizes - 1).sum(), 1),
            np.flatnonzero(self.latent),
        )
        self.sampling_covariance = whole = x.T @ (x * weights[:, None]) / degrees_of_freedom
        self.error_regression = (
            np.linalg.pinv(whole[np.ix_(latent, latent)], hermitian=True) @ whole[latent]
        )
        self.unexplained_covariance = whole - whole[:, latent] @ self.error_regression

    def _cluster_terms(self) -> dict[str, np.ndarray]:
        """What predicts a school's effect: its intake, and its weight, which reflects selection.

        Without them small schools would be shrunk towards the sample's schools, not the
        population's, and an area's sampling variance would miss that intake and effect go together.
        """
        varies = (self.within_covariance.diagonal() > 1e-12) & self._between_groups.any(axis=0)
        names, parent = self.student_terms.values.columns, self.group_parent
        terms = {f"mean {names[k]}": self._between_groups[:, k] for k in np.flatnonzero(varies)}
        relative = self.group_shares * np.bincount(parent)[parent]
        if relative.std() > 1e-6:
            terms[RELATIVE_WEIGHT] = (
                relative - self._area_means(relative[:, None])[parent, 0]
            ) / relative.std()
        return terms

    def _area_means(self, by_group: np.ndarray) -> np.ndarray:
        return group_sums(
            by_group * self.group_shares[:, None], self.group_parent, len(self.sampled_areas)
        )

    @cached_property
    def group_labels(self) -> list[str]:
        """The schools' labels, after their areas' if they are not unique; or else the areas'."""
        areas, labels = (
            [self.data.area_labels[d] for d in self.group_areas],
            self.data.cluster_labels,
        )
        if labels is None or len(set(labels)) == len(labels):
            return list(labels or areas)
        return [f"{area}/{label}" for area, label in zip(areas, labels, strict=True)]

    @cached_property
    def cohorts(self) -> tuple[np.ndarray, np.ndarray]:
        """The first student of each cohort, and each student's cohort."""
        key = self.sampled_area_index
        for part in self.subgroups:
            key = np.unique(key * len(part.labels) + part.index, return_inverse=True)[1]
        return np.unique(key, return_index=True, return_inverse=True)[1:]

    @cached_property
    def tested_shares(self) -> np.ndarray:
        """The share of each area's population that counts as tested; 0 when its size is unknown.

        A weighted mean shares with the population's mean only as much as an unweighted sample of
        Kish's effective size would.
        """
        data, tested = self.data, np.zeros(self.data.n_areas)
        if data.population_sizes is None:
            return tested
        squares = np.bincount(data.area_index, shares(data.weights, data.area_index) ** 2)
        tested[self.sampled_areas] = 1 / squares[self.sampled_areas]
        return np.where(data.area_sizes < data.population_sizes, tested / data.population_sizes, 1)

    @cached_property
    def ratio_bias(self) -> np.ndarray:
        """Sampled areas by the terms of Σ: the bias of their weighted mean over a few schools.

        A weighted mean is a ratio, whose bias is -Σ w² (x - mean) to first order for shares w.
        That is pooled over areas, and falls with each one's number of schools.
        """
        inverse = self.inverse_sizes
        pooled = -(self.group_shares**2) @ self._school_terms / (inverse @ (1 - inverse))
        return np.outer(inverse, pooled)

    def student_means(self, group_means: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Each student's prior mean, given slopes per unit of the student terms."""
        return group_means[self.group_index] + self.student_covariates @ (
            slopes * self.student_scale
        )


def score_and_information(
    design: Design,
    deviations: np.ndarray,
    variances: np.ndarray,
    sigma: float | np.ndarray,
    answered: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted log-likelihood's slope and negative curvature in each group's level.

    For θ_j ~ Normal(μ_j, σ²), with posterior mean m_j and variance v_j, the derivatives of a
    student's log-likelihood by μ_j are (m_j − μ_j) / σ² and −(1 − v_j / σ²) / σ² (Louis, 1982).
    The factor 1 − v_j / σ² is the student's reliability. For other shapes than the normal these
    are the best linear approximations.

    `deviations` are m_j − μ_j and `variances` v_j. The information is at least 0; given who
    `answered` anything, it is at least what those students give at the least reliability.
    """
    group, weights = design.group_index, design.student_weights
    most = (weights if answered is None else weights * answered) / sigma**2
    information = np.bincount(group, most * (1 - variances / sigma**2))
    least = 0.0 if answered is None else LEAST_RELIABILITY * np.bincount(group, most)
    return np.bincount(group, weights * deviations / sigma**2), np.maximum(information, least)
