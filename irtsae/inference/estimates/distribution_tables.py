"""Tables of level shares, percentiles and SDs, for areas or their subgroups."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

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


class Measure(NamedTuple):
    """The `rows` that each domain gets, and how to `read` them from a draw: domains by rows."""

    rows: pd.DataFrame
    read: Callable[[Distribution, np.random.Generator], np.ndarray]

    @classmethod
    def levels(cls, cuts: Sequence[float]) -> "Measure":
        edges = checked_cuts(cuts)
        bounds = np.r_[-np.inf, edges, np.inf]
        rows = {"level": range(len(edges) + 1), "from_score": bounds[:-1], "to_score": bounds[1:]}
        return cls(pd.DataFrame(rows), lambda own, rng: own.level_shares(edges, rng))

    @classmethod
    def percentiles(cls, percents: Sequence[float]) -> "Measure":
        wanted = checked_percents(percents)
        return cls(
            pd.DataFrame({"percent": wanted}),
            lambda own, rng: np.column_stack([own.quantile(p / 100, rng) for p in wanted]),
        )

    @classmethod
    def spreads(cls) -> "Measure":
        return cls(pd.DataFrame(index=[0]), Distribution.sd)


def distribution_tables(
    spec: Specification, draws: Draws, measures: Sequence[Measure], subgroups: bool = False,
    prob: float = 0.95, random_seed: int | None = None,
) -> list[pd.DataFrame]:  # fmt: skip
    """A table for each measure. They share the costly draws, and each is what it would be alone.

    The plain model's share nothing: its seeds give what they gave in the first release.
    """
    rng, plain, _ = draws.generator(random_seed), spec.layers.options.plain, tails(prob)
    if plain and len(measures) > 1:
        others = subgroups, prob, random_seed
        return [distribution_tables(spec, draws, [each], *others)[0] for each in measures]
    streams = [rng if plain else deepcopy(rng).spawn(1)[0] for _ in measures]
    pairs = list(zip(measures, streams, strict=True))

    def summaries(labels: pd.DataFrame, variable: int | None) -> list[pd.DataFrame]:
        drawn = distributions(spec, draws, rng, variable)
        with threadpool_limits(1):  # on a busy machine, threads slow small products tenfold
            values = [[m.read(own, stream).ravel() for m, stream in pairs] for own in drawn]
        return [
            labels.merge(measure.rows, how="cross").join(summarise(np.array(own), prob))
            for measure, own in zip(measures, zip(*values, strict=True), strict=True)
        ]

    if not subgroups:
        tables = summaries(area_columns(spec.data), None)
        return [with_area_ids(table, spec.data) for table in tables]
    by_variable = [
        [cell_table(spec, part, table) for table in summaries(cell_labels(spec, part), k)]
        for k, part in enumerate(subgroupings(spec))
    ]
    return [by_area(spec, list(tables)) for tables in zip(*by_variable, strict=True)]
