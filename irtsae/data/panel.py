"""The former interface of `time.panel`, until its last callers have moved."""

import numpy as np
import pandas as pd

from irtsae.data.area_times import AreaTimes
from irtsae.data.time.panel import completed, on_grid
from irtsae.data.time.panel import one_row_each as one_row_each


def cells_of(n_areas, times):
    return None if times is None else np.divmod(np.arange(n_areas), len(times))


def over_time(given, area, sites, time, times):
    return on_grid(given, area, time, AreaTimes(pd.Index(sites), pd.Index(times.labels)))[0]


def listed_cells(areas, area, sites, time, times):
    rows = areas.frame.columns.str.lower() == time.lower()
    if not rows.any():
        return np.ones((len(sites), len(times)), bool)
    rows = pd.MultiIndex.from_arrays([areas.labels(area), areas.labels(time)])
    return pd.MultiIndex.from_product([sites, times.labels]).isin(rows).reshape(len(sites), -1)


def with_stand_ins(table, exists, n_times):
    grid = AreaTimes(pd.RangeIndex(len(exists) // n_times), pd.RangeIndex(n_times))
    return completed(table, exists, grid)
