"""Changes between times, with the error of linking their scales."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from irtsae.data.ids import with_site_ids
from irtsae.errors import IrtsaeError
from irtsae.inference.estimates.aggregates import Groups, area_weights
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.drift import LEAST_RESPONSES, Drift, item_drift, linking_variances
from irtsae.inference.estimates.summaries import summarise_normals
from irtsae.models.specification import Specification

_CHUNK = 1000  # areas at a time
_FEW_LINKS = 5  # degrees of freedom


class Changes:
    """`linking` is times by times: the variance, in scores, that the items' drift adds."""

    def __init__(self, spec: Specification, draws: Draws, drift: Drift | None = None) -> None:
        if (times := spec.data.times) is None:
            raise IrtsaeError(
                "This fit has one time. Name the column of years, as in Assessment(..., "
                "time='year') or --time year, and fit again."
            )
        self._spec, self._draws, self._times = spec, draws, times.labels
        self.drift = drift = drift or item_drift(spec, draws, spec.data.time_index, len(times))
        self.linking = linking_variances(spec, drift)
        self._links = min(spare for _, spare in drift.by_subscale())

    @property
    def caution(self) -> str | None:
        if self._links >= _FEW_LINKS:
            return None
        known = "poorly known" if self._links else "unknown, and is left out of the intervals"
        which = " of some subscale" * (self._spec.items.n_subscales > 1)
        return (
            f"Few items{which} have {LEAST_RESPONSES} responses at two times, so the error of "
            f"linking the times is {known}. Changes may be less certain than they seem."
        )

    def of_areas(self, prob: float) -> pd.DataFrame:
        data, means = self._spec.data, self._spec.layers.areas.means(self._draws.values)
        return with_site_ids(self._table(data.site_labels, means, prob), data)

    def of_groups(self, groups: Groups, prob: float) -> pd.DataFrame:
        labels, data = list(groups.rows["area"].unique()), self._spec.data
        if len(groups.rows) < len(labels) * len(self._times):
            raise IrtsaeError(
                "A group's changes need areas in it at every time. Group them by a trait that "
                "lasts, or give whole=True."
            )
        means = groups.means(self._spec.layers.areas.means(self._draws.values), area_weights(data))
        return self._table(labels, means, prob)

    def _table(self, labels: list[str], means: np.ndarray, prob: float) -> pd.DataFrame:
        means, tables = means.reshape(len(means), len(labels), -1), []
        for first, last in zip(*np.triu_indices(len(self._times), 1), strict=True):
            times = {"from_time": self._times[first], "to_time": self._times[last]}
            link = self.linking[first, last]
            for own in (slice(k, k + _CHUNK) for k in range(0, len(labels), _CHUNK)):
                change = (means[:, own, last] - means[:, own, first]).astype(float)
                found = summarise_normals(change, np.full(change.shape, np.nan_to_num(link)), prob)
                found["probability"] = _above_zero(change, np.nan_to_num(link))
                keys = pd.DataFrame({"area": labels[own], **times})
                table = keys.join(found).assign(linking_se=np.sqrt(link))
                tables.append(table.set_axis(table.index + own.start))
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def _above_zero(change: np.ndarray, variance: float) -> np.ndarray:
    return (ndtr(change / np.sqrt(variance)) if variance else change > 0).mean(axis=0)
