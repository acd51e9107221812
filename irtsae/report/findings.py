"""The numbers that the report's sentences quote. The sentences are in `templates/findings`.

Every count and range comes from `overview`, which reads only the rows that are shown. So the text
gives away no withheld figure.
"""

from types import SimpleNamespace as Section

import numpy as np
import pandas as pd

from irtsae.inference.estimates.summaries import summarise
from irtsae.inference.fit import Fit
from irtsae.models.integral.shapes import EDGES
from irtsae.models.layers.spread import MOST_TREND
from irtsae.report.plots.model import shape_densities


def overview(table: pd.DataFrame, name: object = None) -> Section:
    """What a sentence may say of some rows of estimates.

    Of the rows, `count` are shown, `withheld` are suppressed and `empty` have no estimate. The rest
    is of those shown: the `lowest` and the `highest` row; the `median` estimate, its absolute
    `size`, and the median `se` and `margin` of error; and how many are `imprecise` or `unsampled`.
    Of differences, it counts the intervals that lie wholly `above` 0 and wholly `below`.
    """
    hidden = table.get("suppressed", pd.Series(False, table.index))
    rows = table[~hidden].dropna(subset="estimate").sort_values("estimate", kind="stable")
    lowest, highest = (rows.iloc[end] if len(rows) else None for end in (0, -1))
    return Section(
        name=name,
        count=len(rows),
        withheld=hidden.sum(),
        empty=len(table) - hidden.sum() - len(rows),
        lowest=lowest,
        highest=highest,
        median=rows["estimate"].median(),
        size=abs(rows["estimate"].median()),
        se=rows["se"].median(),
        margin=(rows["upper"] - rows["lower"]).median() / 2,
        imprecise=np.sum(rows.get("imprecise", False)),
        unsampled=np.sum(rows.get("n") == 0),
        above=(rows["lower"] > 0).sum(),
        below=(rows["upper"] < 0).sum(),
    )


def overviews(table: pd.DataFrame, column: str) -> list[Section]:
    """An `overview` for each value of a column, which is its `name`."""
    return [overview(rows, name) for name, rows in table.groupby(column, sort=False)]


def spread_trend(fit: Fit) -> Section | None:
    """How the areas' residual SDs differ, as proportions; None if they share one.

    `slope` is the change with a mean that is one SD of the scale higher, which the model may hold
    between two `limits`. `scatter` is the variation among areas with the same mean.
    """
    layer = fit.model.specification.layers.spread
    if layer is None or not layer.by_area:
        return None
    log_slopes, sds = layer.regression(fit.draws.values)
    slope, scatter = summarise(np.c_[np.expm1(log_slopes), sds], 0.95).itertuples()
    limits = layer.levels_off and tuple(np.expm1([-MOST_TREND, MOST_TREND]))
    return Section(slope=slope, scatter=scatter, limits=limits)


def shape_moments(fit: Fit) -> Section | None:
    """The skewness E z³ and the excess kurtosis E z⁴ − 3 of the shape that the areas share."""
    layer = fit.model.specification.layers.shape
    if layer is None:
        return None
    masses = shape_densities(fit, EDGES, areas=False)[0] * (EDGES[1] - EDGES[0])
    moments = np.c_[masses @ EDGES**3, masses @ EDGES**4 - 3]
    skewness, kurtosis = summarise(moments, 0.95).itertuples()
    return Section(skewness=skewness, kurtosis=kurtosis, large_areas=len(layer.large_areas))
