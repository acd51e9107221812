"""The tables that take seconds, made once for both the files of a fit and its report."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from irtsae.inference.estimates.aggregates import Groups
from irtsae.inference.estimates.changes import Changes
from irtsae.inference.estimates.distribution_tables import Measure, distribution_tables
from irtsae.inference.estimates.publishing import se_limit
from irtsae.inference.estimates.subgroups import SubgroupMeans
from irtsae.inference.estimates.subscales import subscale_table
from irtsae.inference.fit import Fit


@dataclass(frozen=True)
class SlowTables:
    """What the methods of `Fit` give, with no warning. Those of levels are None without `cuts`."""

    fit: Fit
    cuts: Sequence[float] | None = None
    max_se: float | None = None
    prob: float = 0.95

    @property
    def limit(self) -> float:
        return se_limit(self.max_se, self.fit.model.scale[1])

    @property
    def spreads(self) -> pd.DataFrame:
        return self._distributions[0]

    @property
    def levels(self) -> pd.DataFrame | None:
        return None if self.cuts is None else self._distributions[1]

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        return self._means.table(self.prob, self.limit)

    @cached_property
    def gaps(self) -> pd.DataFrame:
        return self._means.gaps(self.prob)

    @cached_property
    def subgroup_levels(self) -> pd.DataFrame | None:
        if self.cuts is None:
            return None
        return self.fit.levels(self.cuts, prob=self.prob, subgroups=True)

    @cached_property
    def subscales(self) -> pd.DataFrame:
        return subscale_table(self.fit.model.specification, self.fit.draws, self.prob, self.max_se)

    @cached_property
    def profiles(self) -> pd.DataFrame:
        return self.fit.profiles(prob=self.prob)

    @cached_property
    def correlations(self) -> pd.DataFrame:
        return self.fit.correlations(prob=self.prob)

    @cached_property
    def subscale_levels(self) -> pd.DataFrame | None:
        if self.cuts is None or not self.fit.model.subscales:
            return None
        return self.fit.levels(self.cuts, prob=self.prob, subscales=True)

    @cached_property
    def changes(self) -> pd.DataFrame | None:
        return None if self.fit.model.data.times is None else self._changes.of_areas(self.prob)

    @cached_property
    def whole_changes(self) -> pd.DataFrame:
        return self._changes.of_groups(Groups.of(self.fit.model.data, None), self.prob)

    @property
    def linking_caution(self) -> str | None:
        return None if self.fit.model.data.times is None else self._changes.caution

    @cached_property
    def _changes(self) -> Changes:
        return Changes(self.fit.model.specification, self.fit.draws)

    @cached_property
    def _distributions(self) -> list[pd.DataFrame]:
        measures = [Measure.spreads(), *([] if self.cuts is None else [Measure.levels(self.cuts)])]
        spec = self.fit.model.specification
        return distribution_tables(spec, self.fit.draws, measures, prob=self.prob)

    @cached_property
    def _means(self) -> SubgroupMeans:
        return SubgroupMeans(self.fit.model.specification, self.fit.draws)
