"""Subgroups as part of the design: their shares of each area, and their terms in the regression.

The overall gap between two subgroups is a coefficient of the latent regression, so
`with_subgroups` adds an indicator for each subgroup that the student formula does not have yet.
An area's population shares of its subgroups come from a table of sizes, or else from the population
means of those indicators. Either way the shares and the means are made to agree, so that the
subgroups' means average to their area's.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.files.names import Patterns, find
from irtsae.data.files.tables import Source
from irtsae.data.subgroups import Partition, partitions, subgroup_sizes
from irtsae.data.sums import group_sums
from irtsae.errors import IrtsaeError, listing
from irtsae.models.design.terms import StudentTerms, stated_means

_EXACT = 1e-7  # a residual below this is rounding
_PRIOR_STUDENTS = 10  # the weight of the whole sample's shares in a guess at an area's
_LEAST_RELATIVE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Subgrouping(Partition):
    """A partition in a model.

    `known_shares` is areas by subgroups, with NaN where the population's are not known. `terms`
    are the student terms that were added for it, because the formula did not have its gaps.
    """

    known_shares: np.ndarray
    terms: list[str]

    @property
    def names(self) -> list[str]:
        return [f"{self.variable}[{label}]" for label in self.labels]

    def describe(self) -> str:
        shares = "sample" if np.isnan(self.known_shares).all() else "population"
        return f"{self.variable} ({len(self.labels)}, in the {shares}'s shares)"

    def cells(self, data: Assessment) -> np.ndarray:
        """Each student's position in a flat table of areas by subgroups."""
        return data.area_index * len(self.labels) + self.index

    def totals(self, data: Assessment, values: np.ndarray | None = None) -> np.ndarray:
        """Areas by subgroups: the sum of the students' `values`, or else their number."""
        sums = np.bincount(self.cells(data), values, self.known_shares.size)
        return sums.reshape(self.known_shares.shape)

    def shares(self, data: Assessment) -> np.ndarray:
        """Of each area: the population's, else its weighted sample's, else the whole sample's."""
        weights = self.totals(data, data.weights)
        named = np.arange(len(self.labels)) < self.n_named
        weights[data.area_sizes == 0] = weights.sum(axis=0) * named
        sampled = weights / weights.sum(axis=1, keepdims=True)
        return np.where(np.isnan(self.known_shares), sampled, self.known_shares)

    def effect_scales(self, data: Assessment) -> np.ndarray:
        """Areas by subgroups: 1 / √(K p), for K subgroups with shares p; 1 if those are equal.

        A small minority is a few schools or places, so it strays further from the usual gap.
        """
        overall = np.bincount(self.index, data.weights) / data.weights.sum()
        n = data.area_sizes[:, None]
        likely = (n * self.shares(data) + _PRIOR_STUDENTS * overall) / (n + _PRIOR_STUDENTS)
        shares = np.where(np.isnan(self.known_shares), likely, self.known_shares)
        return np.maximum(self.n_named * shares, _LEAST_RELATIVE_SHARE) ** -0.5


def with_subgroups(
    data: Assessment,
    terms: StudentTerms,
    subgroups: Patterns | None,
    sizes: Source | None,
    population_means: bool,
) -> tuple[StudentTerms, tuple[Subgrouping, ...]]:
    """The student terms with every overall gap among them, and the subgroups."""
    parts = partitions(data.students, subgroups, data.real_values)
    if sizes is not None and not parts:
        raise IrtsaeError("subgroup_sizes needs subgroups, the columns whose sizes it holds.")
    counted = [None] * len(parts) if sizes is None else subgroup_sizes(data, parts, sizes)
    subgroupings = []
    for part, counts in zip(parts, counted, strict=True):
        named = part.index < part.n_named
        if pd.Series(part.index[named]).groupby(data.area_index[named]).nunique().max() < 2:
            raise IrtsaeError(
                f"Column {part.variable!r} of {data.students.name} is constant within every area, "
                "so no area has subgroups by it. Leave it out of subgroups, and average the areas "
                f"of each kind with fit.aggregate({part.variable!r})."
            )
        before = terms.values.shape[1]
        terms = _with_indicators(data, terms, part, population_means)
        if counts is None:
            shares = _implied_shares(data, terms, part)
        else:
            shares = counts / counts.sum(axis=1, keepdims=True)
        terms = _with_shares(data, terms, part, shares)
        added = list(terms.values.columns[before:])
        subgroupings.append(Subgrouping(part.variable, part.labels, part.index, shares, added))
    if population_means and not terms.formula and np.isnan(terms.population_means).all():
        raise IrtsaeError("population_means needs a student_formula whose means they are.")
    return terms, tuple(subgroupings)


def _with_indicators(
    data: Assessment, terms: StudentTerms, part: Partition, population_means: bool
) -> StudentTerms:
    """Add an indicator for each subgroup but the first, unless the terms span it within areas.

    They are named as a formula would name them. As there, a student with no subgroup gets the
    indicators' means, and one more indicator that marks the value as missing.
    """
    labels = part.labels[: part.n_named]
    names = [f"{part.variable}[T.{label}]" for label in labels[1:]]
    if labels == ["0", "1"]:
        names = [part.variable]
    names = [*names, f"{part.variable}[missing]"][: len(part.labels) - 1]
    values, means, named = terms.values.copy(), terms.population_means, part.index < part.n_named
    for k, name in reversed(list(enumerate(names, 1))):
        column = (part.index == k).astype(float)
        if k < part.n_named:
            column[~named] = column[named].mean()
        both = values.assign(**{"(new)": column})
        within = (both - both.groupby(data.area_index).transform("mean")).to_numpy()
        if name not in values and not _regression(within[:, :-1], within[:, -1:])[1].all():
            mean = np.full((data.n_areas, 1), np.nan)
            if population_means and find(name, data.areas.header):
                mean = stated_means(data, pd.DataFrame({name: column}))
            values.insert(terms.values.shape[1], name, column)
            means = np.insert(means, [terms.values.shape[1]], mean, axis=1)
    return replace(terms, values=values, population_means=means)


def _regression(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of each column of y on x, and whether they give it exactly."""
    scale = np.linalg.norm(x, axis=0) + 1e-300
    slopes = np.linalg.lstsq(x / scale, y, rcond=1e-9)[0] / scale[:, None]
    return slopes, np.abs(y - x @ slopes).max(axis=0) < _EXACT


def _implied_shares(data: Assessment, terms: StudentTerms, part: Partition) -> np.ndarray:
    """The subgroups' shares as far as the known population means give them; else NaN.

    If each subgroup's indicator is a linear function of terms with known means, then its share of
    an area is the same function of those means.
    """
    chosen, levels = terms_of(terms, part)
    chosen &= ~np.isnan(terms.population_means[data.area_sizes > 0]).any(axis=0)
    slopes, exact = _regression(np.c_[np.ones(len(levels)), levels[:, chosen]], np.eye(len(levels)))
    if not exact.all():
        return np.full((data.n_areas, len(part.labels)), np.nan)
    shares = (np.c_[np.ones(data.n_areas), terms.population_means[:, chosen]] @ slopes).round(9)
    if (absurd := (shares < -0.01).any(axis=1)).any():
        raise IrtsaeError(
            f"The population means {listing(terms.values.columns[chosen])} of {data.areas.name} "
            f"make a share of {part.variable!r} negative in "
            f"{listing(np.array(data.area_labels)[absurd])}. Correct them."
        )
    shares = np.pad(shares.clip(min=0), ((0, 0), (0, len(part.labels) - part.n_named)))
    return shares / shares.sum(axis=1, keepdims=True)


def terms_of(terms: StudentTerms, part: Partition) -> tuple[np.ndarray, np.ndarray]:
    """Which terms depend on the subgroup alone, and every term's mean in each named subgroup."""
    named = part.index < part.n_named
    x, index = terms.values.to_numpy(float)[named], part.index[named]
    levels = group_sums(x, index, part.n_named) / np.bincount(index)[:, None]
    constant = np.abs(x - levels[index]).max(axis=0) <= _EXACT * x.std(axis=0)
    return constant & (np.ptp(levels, axis=0) > 0), levels


def _with_shares(
    data: Assessment, terms: StudentTerms, part: Partition, shares: np.ndarray
) -> StudentTerms:
    """Known shares are the population means of the terms that depend on the subgroup alone."""
    if np.isnan(shares).all():
        return terms
    chosen, levels = terms_of(terms, part)
    values, means = terms.values.to_numpy(float, copy=True), terms.population_means.copy()
    means[:, chosen] = shares[:, : part.n_named] @ levels[:, chosen]
    missing = np.flatnonzero(part.index >= part.n_named)
    values[np.ix_(missing, chosen)] = means[np.ix_(data.area_index[missing], chosen)]
    frame = pd.DataFrame(values, columns=terms.values.columns)
    return replace(terms, values=frame, population_means=means)
