"""Tables of level shares, percentiles and SDs, for areas or their subgroups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtsae.data.ids import with_area_ids
from irtsae.inference.estimates.distributions import (
    Distribution,
    checked_cuts,
    checked_percents,
    distributions,
)
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.subgroups import by_area, cell_labels, cell_table, subgroupings
from irtsae.inference.estimates.summaries import area_columns, summarise, tails
from irtsae.models.specification import Specification

type Measure = Callable[[Distribution], np.ndarray]  # domains by the rows of each


@dataclass(frozen=True)
class Tables:
    """What the methods of `Fit` with these names return."""

    spec: Specification
    draws: Draws
    subgroups: bool
    prob: float
    rng: np.random.Generator

    def levels(self, cuts: Sequence[float]) -> pd.DataFrame:
        edges = checked_cuts(cuts)
        bounds = np.r_[-np.inf, edges, np.inf]
        rows = {"level": range(len(edges) + 1), "from_score": bounds[:-1], "to_score": bounds[1:]}
        return self._table(pd.DataFrame(rows), lambda own: own.level_shares(edges, self.rng))

    def percentiles(self, percents: Sequence[float]) -> pd.DataFrame:
        wanted = checked_percents(percents)
        return self._table(
            pd.DataFrame({"percent": wanted}),
            lambda own: np.column_stack([own.quantile(p / 100, self.rng) for p in wanted]),
        )

    def spreads(self) -> pd.DataFrame:
        return self._table(pd.DataFrame(index=[0]), lambda own: own.sd(self.rng))

    def _table(self, rows: pd.DataFrame, measure: Measure) -> pd.DataFrame:
        spec, _ = self.spec, tails(self.prob)  # checked before the work

        def summary(labels: pd.DataFrame, variable: int | None) -> pd.DataFrame:
            drawn = distributions(spec, self.draws, self.rng, variable)
            values = np.array([measure(own).ravel() for own in drawn])
            return labels.merge(rows, how="cross").join(summarise(values, self.prob))

        if not self.subgroups:
            return with_area_ids(summary(area_columns(spec.data), None), spec.data)
        parts = enumerate(subgroupings(spec))
        return by_area(
            spec, [cell_table(spec, p, summary(cell_labels(spec, p), k)) for k, p in parts]
        )
