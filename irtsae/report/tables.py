"""The tables that take seconds, made once for both the files of a fit and its report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from irtsae.data.ids import named
from irtsae.inference.estimates.aggregates import Groups, area_weights
from irtsae.inference.estimates.areas import area_estimates
from irtsae.inference.estimates.changes import Changes
from irtsae.inference.estimates.differences import difference_table
from irtsae.inference.estimates.distribution_tables import Measure, distribution_tables
from irtsae.inference.estimates.publishing import se_limit
from irtsae.inference.estimates.subgroups import SubgroupMeans
from irtsae.inference.estimates.subscales import subscale_table
from irtsae.inference.estimates.summaries import summarise
from irtsae.inference.fit import Fit


@dataclass(frozen=True)
class SlowTables:
    """What the methods of `Fit` give, with no warning. Those of levels are None without `cuts`.

    They have labels in `area`, which `named` turns into the `names`.
    """

    fit: Fit
    cuts: Sequence[float] | None = None
    max_se: float | None = None
    prob: float = 0.95
    names: Mapping[str, str] = field(default_factory=dict)

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        return named(table, self.names)

    @cached_property
    def areas(self) -> pd.DataFrame:
        return area_estimates(self.fit.model.specification, self.fit.draws, self.prob, self.max_se)

    @cached_property
    def whole(self) -> pd.DataFrame:
        """The mean of all areas, at each time."""
        spec = self.fit.model.specification
        means = spec.layers.areas.means(self.fit.draws.values)
        return summarise(
            Groups.of(spec.data, None).means(means, area_weights(spec.data)), self.prob
        )

    @cached_property
    def differences(self) -> pd.DataFrame:
        return difference_table(self.fit.model.specification, self.fit.draws, prob=self.prob)

    @property
    def sides(self) -> np.ndarray:
        """Where each area lies against the whole, by the interval of their difference."""
        gaps = self.differences
        return np.select([gaps["lower"] > 0, gaps["upper"] < 0], ["above", "below"], "unclear")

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
    def cautions(self) -> list[str]:
        """What the design leaves to the priors, or leaves unknown."""
        found = [
            words for layer in self.fit.model.specification.layers for words in layer.cautions()
        ]
        return found + list(filter(None, [self.linking_caution]))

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
