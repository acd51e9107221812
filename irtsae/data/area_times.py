"""Areas at times: the one place that knows how the two dimensions are stacked into one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd


def at_time(area: str, time: str) -> str:
    """The one label of an area at a time, such as "Pasto in 2012"."""
    return f"{area} in {time}"


@dataclass(frozen=True)
class AreaTimes:
    """The labelled grid of `sites`, which are the user's areas, by `times`.

    The model's vectors have an entry for each cell of the grid, a site's times side by side.
    Without a time column there is one time, labelled "".
    """

    sites: pd.Index
    times: pd.Index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sites), len(self.times)

    @cached_property
    def labels(self) -> list[str]:
        """Each entry's label."""
        pairs = zip(self.sites[self.site].tolist(), self.times[self.time].tolist(), strict=True)
        return [at_time(site, time) if time else site for site, time in pairs]

    @cached_property
    def site(self) -> np.ndarray:
        """Each entry's position in `sites`."""
        return np.indices(self.shape)[0].ravel()

    @cached_property
    def time(self) -> np.ndarray:
        """Each entry's position in `times`."""
        return np.indices(self.shape)[1].ravel()

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray] | None:
        """`site` and `time`, or None without a time column."""
        return (self.site, self.time) if self.times[0] else None

    def entry(self, site: np.ndarray | int, time: np.ndarray | int) -> np.ndarray:
        """The entries of these positions in `sites` and `times`."""
        return np.asarray(site) * len(self.times) + time

    def unstack(self, values: np.ndarray) -> np.ndarray:
        """Values with the entries on their last axis, as ... by sites by times."""
        return values.reshape(*values.shape[:-1], *self.shape)

    def stack(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `unstack`."""
        return values.reshape(*values.shape[:-2], len(self.site))
