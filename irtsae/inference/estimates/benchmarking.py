"""Moving the areas' estimates so that they average to a known overall mean."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label
from irtsae.errors import IrtsaeError, listing, number, warn
from irtsae.inference.estimates.estimate import Estimate
from irtsae.inference.estimates.grouping import weights_caution
from irtsae.inference.estimates.population.cells import area_weights
from irtsae.inference.estimates.publishing import flagged
from irtsae.inference.estimates.summaries import summarise
from irtsae.models.design.design import shares

type Benchmark = float | Mapping[Any, float] | pd.Series


def benchmarked(areas: Estimate, data: Assessment, target: Benchmark) -> pd.DataFrame:
    """The table of the areas' means, shifted to average to `target` at each time.

    An area with the share w and the posterior variance V moves by w V / Σ w² V of the gap, which is
    the least in units of V (Wang, Fuller and Qu, 2008). The posterior has not moved, so a shifted
    estimate's MSE grows by the squared shift.
    """
    targets, time = _targets(data, target), data.area_times.time[data.exists]
    if caution := weights_caution(data):
        warn(caution)
    table, w = summarise(areas.values, areas.prob), shares(area_weights(data)[data.exists], time)
    give = w * (table["mse"] + 1e-12)
    gaps = targets - np.bincount(time, w * table["estimate"])
    shift = give * (gaps / np.bincount(time, w * give))[time]
    table["estimate"] += shift
    table["mse"] += shift**2
    table["lower"] += shift.clip(upper=0)
    table["upper"] += shift.clip(lower=0)
    table = table.assign(se=np.sqrt(table["mse"]), shift=shift)
    return areas.labelled(flagged(table, areas.variance_between(), areas.max_se))


def _targets(data: Assessment, target: Benchmark) -> np.ndarray:
    wanted = "the overall mean score to agree with"
    if data.times is None:
        return np.array([number("benchmark", target, wanted)])
    labels, given = data.times.labels, target if isinstance(target, Mapping | pd.Series) else {}
    by_time = {as_label(time): value for time, value in given.items()}
    if set(by_time) != set(labels):
        raise IrtsaeError(
            f"benchmark is {target!r}. Give a mapping from each of the times {listing(labels)} to "
            f"{wanted}."
        )
    return np.array([number("benchmark", by_time[time], wanted) for time in labels])
