"""Domains: the sets of students that get an estimate. They are the areas, or their subgroups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtsae.models.design import Design, shares
from irtsae.models.subgroup_terms import Subgrouping


@dataclass(frozen=True)
class Domains:
    """The areas or, given a `part`, each area's subgroups by it, area after area.

    A *unit* is what was sampled within a domain: a student, or else its students in one school.
    """

    design: Design
    part: Subgrouping | None = None

    @property
    def per_area(self) -> int:
        return len(self.part.labels) if self.part else 1

    def __len__(self) -> int:
        return self.design.data.n_areas * self.per_area

    @cached_property
    def area(self) -> np.ndarray:
        return np.arange(len(self)) // self.per_area

    @cached_property
    def kind(self) -> np.ndarray:
        """Each domain's subgroup."""
        return np.arange(len(self)) % self.per_area

    @cached_property
    def index(self) -> np.ndarray:
        """Each student's domain."""
        return self.part.cells(self.design.data) if self.part else self.design.data.area_index

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.index, minlength=len(self))

    @cached_property
    def shares(self) -> np.ndarray:
        """Each student's share of their domain's weight."""
        return shares(self.design.data.weights, self.index)

    @cached_property
    def unit_index(self) -> np.ndarray:
        """Each student's unit."""
        if not self.design.clustered:
            return np.arange(len(self.index))
        keys = self.design.group_index * self.per_area + self.kind[self.index]
        return np.unique(keys, return_inverse=True)[1]

    @cached_property
    def unit_domain(self) -> np.ndarray:
        return self.index[np.unique(self.unit_index, return_index=True)[1]]

    @cached_property
    def unit_shares(self) -> np.ndarray:
        return np.bincount(self.unit_index, self.shares)

    @cached_property
    def effective_units(self) -> np.ndarray:
        """Kish's effective number of units in each domain: 0 without a sample."""
        return _inverse(np.bincount(self.unit_domain, self.unit_shares**2, len(self)))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of students in each domain's population; infinite where it is not known.

        Without known shares, an area's untested students are divided as its sample is, but drawn
        towards the whole sample, so that no subgroup is taken to have none.
        """
        data = self.design.data
        if data.population_sizes is None:
            return np.full(len(self), np.inf)
        if self.part is None:
            return data.population_sizes
        totals, sampled = data.population_sizes[:, None], data.area_sizes[:, None]
        overall = np.bincount(self.part.index, data.weights) / data.weights.sum()
        likely = (sampled * self.part.shares(data) + overall) / (sampled + 1)
        guessed = self.part.totals(data) + (totals - sampled) * likely
        known = totals * self.part.known_shares
        return np.where(np.isnan(known), guessed, known).ravel().clip(np.maximum(self.counts, 1))

    @cached_property
    def tested(self) -> np.ndarray:
        """The share of each domain that counts as tested, as in `Design.tested_shares`."""
        if self.part is None:
            return self.design.tested_shares
        effective = _inverse(self.means(self.shares))
        return np.where(self.counts < self.sizes, effective / self.sizes, 1.0)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean of the students' values in each domain; 0 without a sample."""
        return np.bincount(self.index, self.shares * values, len(self))

    def unit_means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.unit_index, self.shares * values) / self.unit_shares


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
