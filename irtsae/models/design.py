"""The sample's structure as the arrays that the model needs.

A *group* is the smallest set of students with a level of its own: a school when schools lie
inside areas, and otherwise a sampled area.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.data.sums import group_sums
from irtsae.models.structure import Structure
from irtsae.models.subgroup_terms import Subgrouping, terms_of
from irtsae.models.terms import AreaTerms, StudentTerms

RELATIVE_WEIGHT = "relative weight"


def shares(weights: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Weights rescaled to sum to 1 within each value of `index`."""
    return weights / np.bincount(index, weights)[index]


@dataclass(frozen=True)
class Design:
    """Groups, weights and standardised covariates."""

    data: Assessment
    student_terms: StudentTerms
    area_terms: AreaTerms
    subgroups: tuple[Subgrouping, ...] = ()
    structure: Structure = field(default_factory=Structure)

    @property
    def clustered(self) -> bool:
        return self.data.cluster_index is not None

    @property
    def has_area_layer(self) -> bool:
        return self.data.n_sites > 1

    @property
    def has_sample_level(self) -> bool:
        """Whether a sample's level differs from its area's by the luck of the draw."""
        return self.clustered or bool((self.unknown_means & ~self.latent).any())

    @cached_property
    def sampled_areas(self) -> np.ndarray:
        return np.flatnonzero(self.data.area_sizes > 0)

    @cached_property
    def sites(self) -> np.ndarray:
        """Each area's site, which is the area itself unless there are times."""
        return np.arange(self.data.n_areas) // self.data.n_times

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
    def group_labels(self) -> list[str]:
        areas = [self.data.area_labels[area] for area in self.sampled_areas[self.group_parent]]
        labels = self.data.cluster_labels
        if labels is None:
            return areas
        if len(set(labels)) == len(labels):
            return list(labels)
        return [f"{area}/{label}" for area, label in zip(areas, labels, strict=True)]

    @cached_property
    def student_shares(self) -> np.ndarray:
        """Each student's share of their group's weight."""
        return shares(self.data.weights, self.group_index)

    @cached_property
    def effective_sizes(self) -> np.ndarray:
        """Kish's effective number of students in each group."""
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
        weighted = self.group_term_means * self.group_shares[:, None]
        return group_sums(weighted, self.group_parent, len(self.sampled_areas))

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
        known = self.student_terms.population_means[self.sampled_areas][self.group_parent]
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
    def luck_regression(self) -> np.ndarray:
        """`latent` terms by those same terms: how the errors of their sample means go together."""
        latent, covariance = np.flatnonzero(self.latent), self.sampling_covariance
        return (
            np.linalg.pinv(covariance[np.ix_(latent, latent)], hermitian=True) @ covariance[latent]
        )

    @cached_property
    def unexplained_covariance(self) -> np.ndarray:
        """`sampling_covariance`, given the latent terms."""
        covariance = self.sampling_covariance
        if not self.latent.any():
            return covariance
        return covariance - covariance[:, np.flatnonzero(self.latent)] @ self.luck_regression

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

    def _centred_in_areas(self, values: np.ndarray) -> np.ndarray:
        weighted = values * self.group_shares[:, None]
        means = group_sums(weighted, self.group_parent, len(self.sampled_areas))
        return values - means[self.group_parent]
