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
from irtsae.data.neighbour_graph import NeighbourGraph
from irtsae.data.regions import Regions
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


@dataclass(frozen=True)
class Design:
    """Groups, weights and standardised covariates. Each array is computed when first asked for."""

    data: Assessment
    student_terms: StudentTerms
    area_terms: AreaTerms
    subgroups: tuple[Subgrouping, ...] = ()
    structure: Structure = Structure()  # noqa: RUF009 (it is immutable)

    @property
    def clustered(self) -> bool:
        return self.data.cluster_index is not None

    @property
    def has_area_layer(self) -> bool:
        return self.data.n_sites > 1

    @property
    def has_sample_level(self) -> bool:
        """Whether a sample's level differs from its area's by a sampling error."""
        return self.clustered or bool((self.unknown_means & ~self.latent).any())

    @cached_property
    def sampled_areas(self) -> np.ndarray:
        return np.flatnonzero(self.data.area_sizes > 0)

    @property
    def sites(self) -> np.ndarray:
        """Each area's site, which is the area itself unless there are times."""
        return self.data.area_times.site

    @property
    def sampled_sites(self) -> np.ndarray:
        """Each sampled area's site."""
        return self.sites[self.sampled_areas]

    @cached_property
    def sampled_area_index(self) -> np.ndarray:
        """Each student's position among the sampled areas."""
        return np.searchsorted(self.sampled_areas, self.data.area_index)

    @cached_property
    def group_index(self) -> np.ndarray:
        """Each student's group."""
        if self.data.cluster_index is not None:
            return self.data.cluster_index.astype(np.int64)
        return self.sampled_area_index

    @cached_property
    def group_parent(self) -> np.ndarray:
        """Each group's position among the sampled areas."""
        if self.data.cluster_area is None:
            return np.arange(len(self.sampled_areas))
        return np.searchsorted(self.sampled_areas, self.data.cluster_area)

    @property
    def n_groups(self) -> int:
        return len(self.group_parent)

    @cached_property
    def group_areas(self) -> np.ndarray:
        return self.sampled_areas[self.group_parent]

    @cached_property
    def group_labels(self) -> list[str]:
        areas = [self.data.area_labels[area] for area in self.group_areas]
        labels = self.data.cluster_labels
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
    def student_shares(self) -> np.ndarray:
        """Each student's share of their group's weight."""
        return shares(self.data.weights, self.group_index)

    @cached_property
    def effective_sizes(self) -> np.ndarray:
        """The effective number of students in each group: (Σ w)² / Σ w² (Kish, 1965)."""
        return 1 / np.bincount(self.group_index, self.student_shares**2)

    @cached_property
    def student_weights(self) -> np.ndarray:
        """Likelihood weights, which sum to each group's effective size: 1 when all are equal."""
        return np.round(self.student_shares * self.effective_sizes[self.group_index], 10)

    @cached_property
    def population_shares(self) -> np.ndarray:
        """Each group's share of the whole weighted sample."""
        return np.bincount(self.group_index, self.data.weights) / self.data.weights.sum()

    @cached_property
    def group_shares(self) -> np.ndarray:
        """Each group's share of its area's weight."""
        return shares(self.population_shares, self.group_parent)

    @cached_property
    def inverse_sizes(self) -> np.ndarray:
        """Per sampled area, 1 over its effective number of schools or, without them, students."""
        if self.clustered:
            return np.bincount(self.group_parent, self.group_shares**2)
        return 1 / self.effective_sizes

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
    def student_scale(self) -> np.ndarray:
        return self.student_terms.values.to_numpy().std(axis=0)

    @cached_property
    def unknown_means(self) -> np.ndarray:
        """Which student terms have no population means."""
        return np.isnan(self.student_terms.population_means[self.sampled_areas]).any(axis=0)

    @cached_property
    def contextual(self) -> np.ndarray:
        """Which student terms' means predict the areas' levels.

        Not missing indicators; nor subgroups' unknown shares, which stay the sample's so that the
        subgroups average to their area; nor known means that the area formula has already.
        """
        terms = self.student_terms
        used = np.array([not str(name).endswith("[missing]") for name in terms.values], bool)
        if not (self.structure.context and used.any()):
            return np.zeros(len(used), bool)
        for part in self.subgroups:
            used &= ~(terms_of(terms, part)[0] & self.unknown_means)
        means = np.nan_to_num(terms.population_means[self.sampled_areas])
        x = np.c_[np.ones(len(means)), self.area_covariates[self.sampled_areas]]
        left = np.abs(means - x @ np.linalg.lstsq(x, means)[0]).max(axis=0)
        return used & (self.unknown_means | (left > 1e-6 * self.student_scale))

    @property
    def latent(self) -> np.ndarray:
        """Which of those have no population means."""
        return self.contextual & self.unknown_means

    @cached_property
    def area_term_means(self) -> np.ndarray:
        """Each sampled area's weighted sample means of the student terms, in their own units."""
        return self._area_means(self.group_term_means)

    @cached_property
    def group_term_means(self) -> np.ndarray:
        """Each group's weighted sample means of the student terms, in their own units."""
        weighted = self.student_terms.values.to_numpy() * self.student_shares[:, None]
        return group_sums(weighted, self.group_index, self.n_groups)

    @cached_property
    def student_covariates(self) -> np.ndarray:
        """Each student's differences from their group's sample means, in SDs."""
        within = self.student_terms.values.to_numpy() - self.group_term_means[self.group_index]
        return np.ascontiguousarray(within / self.student_scale)

    @cached_property
    def _between_groups(self) -> np.ndarray:
        return self._centred_in_areas(self.group_term_means) / self.student_scale

    @cached_property
    def group_covariates(self) -> np.ndarray:
        """Each group's sample means less its area's population (or else sample) means, in SDs."""
        known = self.student_terms.population_means[self.group_areas]
        against_known = (self.group_term_means - known) / self.student_scale
        return np.where(self.unknown_means, self._between_groups, against_known)

    @cached_property
    def within_covariance(self) -> np.ndarray:
        """Of the student covariates within groups, over the whole weighted sample."""
        x, weights = self.student_covariates, self.data.weights
        return x.T @ (x * (weights / weights.sum())[:, None])

    @cached_property
    def cluster_terms(self) -> dict[str, np.ndarray]:
        """What predicts a school's effect: its intake, and its weight, which reflects selection.

        Without them small schools would be shrunk towards the sample's schools, not the
        population's, and an area's sampling variance would miss that intake and effect go together.
        """
        if not self.clustered:
            return {}
        varies = (self.within_covariance.diagonal() > 1e-12) & self._between_groups.any(axis=0)
        names = self.student_terms.values.columns
        terms = {f"mean {names[k]}": self._between_groups[:, k] for k in np.flatnonzero(varies)}
        relative = self.group_shares * np.bincount(self.group_parent)[self.group_parent]
        if relative.std() > 1e-6:
            terms[RELATIVE_WEIGHT] = (
                self._centred_in_areas(relative[:, None])[:, 0] / relative.std()
            )
        return terms

    @cached_property
    def cluster_covariates(self) -> np.ndarray:
        columns = list(self.cluster_terms.values())
        return np.array(columns).reshape(len(columns), self.n_groups).T.copy()

    @cached_property
    def _school_terms(self) -> np.ndarray:
        return np.hstack([self._between_groups * self.unknown_means, self.cluster_covariates])

    @cached_property
    def sampling_covariance(self) -> np.ndarray:
        """Pooled within areas, of the student terms with unknown means and then the school terms.

        It is a covariance between schools when they are what is sampled, else between students.
        """
        if self.clustered:
            x = self._school_terms
            weights = self.group_shares / self.inverse_sizes[self.group_parent]
        else:
            x, weights = self.student_covariates * self.unknown_means, self.student_weights
        degrees_of_freedom = (1 / self.inverse_sizes - 1).sum()
        return x.T @ (x * weights[:, None]) / max(degrees_of_freedom, 1)

    @cached_property
    def error_regression(self) -> np.ndarray:
        """The regression of all those terms' sampling errors on the `latent` terms': Σ_ll⁻¹ Σ_l·"""
        latent, covariance = np.flatnonzero(self.latent), self.sampling_covariance
        return (
            np.linalg.pinv(covariance[np.ix_(latent, latent)], hermitian=True) @ covariance[latent]
        )

    @cached_property
    def unexplained_covariance(self) -> np.ndarray:
        """`sampling_covariance` given the latent terms' errors: Σ − Σ_·l Σ_ll⁻¹ Σ_l·"""
        covariance = self.sampling_covariance
        return covariance - covariance[:, np.flatnonzero(self.latent)] @ self.error_regression

    @cached_property
    def ratio_bias(self) -> np.ndarray:
        """Sampled areas by those same terms: the bias of their weighted mean over a few schools.

        A weighted mean is a ratio, whose bias is -Σ w² (x - mean) to first order for shares w.
        That is pooled over areas, and falls with each one's number of schools.
        """
        inverse = self.inverse_sizes
        pooled = -(self.group_shares**2) @ self._school_terms / (inverse @ (1 - inverse))
        return np.outer(inverse, pooled)

    @cached_property
    def area_centre(self) -> np.ndarray:
        return self.area_terms.values.to_numpy()[self.sampled_areas].mean(axis=0)

    @cached_property
    def area_scale(self) -> np.ndarray:
        return self.area_terms.values.to_numpy()[self.sampled_areas].std(axis=0)

    @cached_property
    def area_covariates(self) -> np.ndarray:
        standardised = (self.area_terms.values.to_numpy() - self.area_centre) / self.area_scale
        return np.ascontiguousarray(standardised)

    def student_means(self, group_means: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Each student's prior mean, given slopes per unit of the student terms."""
        return group_means[self.group_index] + self.student_covariates @ (
            slopes * self.student_scale
        )

    def _area_means(self, by_group: np.ndarray) -> np.ndarray:
        weighted = by_group * self.group_shares[:, None]
        return group_sums(weighted, self.group_parent, len(self.sampled_areas))

    def _centred_in_areas(self, by_group: np.ndarray) -> np.ndarray:
        return by_group - self._area_means(by_group)[self.group_parent]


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
