"""Cells: the smallest sets of students that get an estimate. A table's rows are unions of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.models.design.design import Design, shares
from irtsae.models.design.subgroup_terms import Subgrouping
from irtsae.models.specification import Specification


def area_weights(data: Assessment) -> np.ndarray:
    """Each area's population size or, failing that, the sum of its students' weights.

    An area counts at every time at which it exists, or another sample would pass for a change.
    Without sampling weights it therefore counts alike at all times. With them, at a time when it
    has no sample it keeps its usual ratio to the areas that always have one.
    """
    if data.population_sizes is not None:
        return data.population_sizes * data.exists
    totals = data.area_times.unstack(np.bincount(data.area_index, data.weights, data.n_areas))
    exists, sampled = data.area_times.unstack(data.exists), totals > 0
    if data.weight is None:
        return (exists * (totals.sum(axis=1) / exists.sum(axis=1).clip(min=1))[:, None]).ravel()
    always = sampled.all(axis=1)
    unit = totals[always if always.any() else slice(None)].sum(axis=0)
    usual = (totals / unit).sum(axis=1) / sampled.sum(axis=1).clip(min=1)
    return np.where(sampled, totals, exists * np.outer(usual, unit)).ravel()


def school_areas(design: Design) -> np.ndarray:
    """The area of each sampled school, at its time."""
    return design.sampled_areas[design.group_parent]


def school_codes(design: Design) -> np.ndarray:
    """Each sampled school's code, as the students' table has it."""
    first_students = np.unique(design.group_index, return_index=True)[1]
    return design.data.students.labels(str(design.data.cluster))[first_students]


def subscale_respondents(spec: Specification) -> np.ndarray:
    """Areas by subscales: the students with a response there."""
    data, counts = spec.data, []
    for k in range(spec.items.n_subscales):
        answered = data.responses[:, spec.items.subscale_of == k].max(axis=1) >= 0
        counts.append(np.bincount(data.area_index[answered], minlength=data.n_areas))
    return np.column_stack(counts)


@dataclass(frozen=True, eq=False)
class Cells:
    """The *domains*, which are the areas at each time or else the sampled `schools`, each divided
    by one subgroup `variable` or left whole. Cells run domain after domain.

    `variable` is a position in `Design.subgroups`. A *unit* is what was sampled within a cell: a
    student or, in areas that hold schools, the cell's students in one school.
    """

    design: Design
    schools: bool = False
    variable: int | None = None

    @property
    def subgrouping(self) -> Subgrouping | None:
        return None if self.variable is None else self.design.subgroups[self.variable]

    @property
    def finite(self) -> bool:
        """Whether the cells' sizes are known, so that the tested students count as themselves."""
        return self.design.data.population_sizes is not None and not self.schools

    @property
    def two_stage(self) -> bool:
        """Whether the units are schools."""
        return self.design.clustered and not self.schools

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Domains by subgroups."""
        domains = self.design.n_groups if self.schools else self.design.data.n_areas
        return domains, len(self.subgrouping.labels) if self.subgrouping else 1

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def domain(self) -> np.ndarray:
        return np.indices(self.shape)[0].ravel()

    @cached_property
    def subgroup(self) -> np.ndarray:
        return np.indices(self.shape)[1].ravel()

    @cached_property
    def area(self) -> np.ndarray:
        return school_areas(self.design)[self.domain] if self.schools else self.domain

    @cached_property
    def index(self) -> np.ndarray:
        """Each student's cell."""
        domain = self.design.group_index if self.schools else self.design.data.area_index
        return domain * self.shape[1] + self.subgrouping.index if self.subgrouping else domain

    @cached_property
    def counts(self) -> np.ndarray:
        """The students sampled in each cell."""
        return np.bincount(self.index, minlength=len(self))

    @cached_property
    def respondents(self) -> np.ndarray:
        """Those of them with a response."""
        return np.bincount(self.index[self.design.data.answered], minlength=len(self))

    @cached_property
    def student_shares(self) -> np.ndarray:
        """Each student's share of their cell's weight."""
        return shares(self.design.data.weights, self.index)

    @cached_property
    def domain_shares(self) -> np.ndarray:
        """Each cell's share of its domain: the population's where known, else the sample's."""
        if self.subgrouping and not self.schools:
            return self.subgrouping.shares(self.design.data).ravel()
        if self.subgrouping is None:
            return np.ones(len(self))
        return np.bincount(self.index, self.design.student_shares, len(self))

    @cached_property
    def known_shares(self) -> np.ndarray:
        """The population's subgroup shares in each cell's area; NaN where they are not known."""
        if self.subgrouping is None:
            return np.ones(len(self))
        return self.subgrouping.known_shares[self.area, self.subgroup]

    @cached_property
    def empty(self) -> np.ndarray:
        """The cells that the population is known to lack. They have a row, but no estimate."""
        return (self.known_shares == 0) & (self.counts == 0)

    @cached_property
    def listed(self) -> np.ndarray:
        """The cells that tables hold: those of existing areas, less any subgroup of missing values
        that has no student."""
        named = self.subgrouping.n_named if self.subgrouping else 1
        return self.design.data.exists[self.area] & ((self.subgroup < named) | (self.counts > 0))

    @cached_property
    def unit_index(self) -> np.ndarray:
        """Each student's unit."""
        if not self.two_stage:
            return np.arange(len(self.index))
        school_cells = self.design.group_index * self.shape[1] + self.subgroup[self.index]
        return np.unique(school_cells, return_inverse=True)[1]

    @cached_property
    def unit_cell(self) -> np.ndarray:
        return self.index[np.unique(self.unit_index, return_index=True)[1]]

    @cached_property
    def unit_shares(self) -> np.ndarray:
        """Each unit's share of its cell's weight."""
        return np.bincount(self.unit_index, self.student_shares)

    @cached_property
    def effective_units(self) -> np.ndarray:
        """Kish's (1965) effective number of units, (Σ w)² / Σ w²; 0 without a sample."""
        return _inverse(np.bincount(self.unit_cell, self.unit_shares**2, len(self)))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of students in each cell's population; infinite unless it is `finite`.

        Without known shares, an area's untested students are divided as its sample is, but drawn
        towards the whole sample, so that no subgroup is taken to have none.
        """
        data = self.design.data
        if data.population_sizes is None or self.schools:
            return np.full(len(self), np.inf)
        total, sampled = data.population_sizes[self.area], data.area_sizes[self.area]
        overall = np.bincount(self.subgroup[self.index], data.weights) / data.weights.sum()
        likely = (sampled * self.domain_shares + overall[self.subgroup]) / (sampled + 1)
        guessed = self.counts + (total - sampled) * likely
        sizes = np.where(np.isnan(self.known_shares), guessed, total * self.known_shares)
        return sizes.clip(np.maximum(self.counts, 1))

    @cached_property
    def tested(self) -> np.ndarray:
        """The share of each cell that counts as tested, as in `Design.tested_shares`."""
        effective = _inverse(self.means(self.student_shares))
        return np.where(self.counts < self.sizes, effective / self.sizes, 1.0)

    @cached_property
    def untested(self) -> np.ndarray:
        """The number of the other students, and at least 1."""
        return np.maximum(self.sizes * (1 - self.tested), 1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean of the students' values in each cell; 0 without a sample."""
        if values.ndim == 1:
            return np.bincount(self.index, self.student_shares * values, len(self))
        columns = [self.means(column) for column in values.reshape(len(values), -1).T]
        return np.column_stack(columns).reshape(len(self), *values.shape[1:])

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Cells by abilities, less the weighted mean of each domain's cells."""
        by_domain = (self.domain_shares[:, None] * values).reshape(*self.shape, -1).sum(axis=1)
        return values - by_domain[self.domain]


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
