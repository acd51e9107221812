"""The even grid on which ability is integrated out."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from irtsae.errors import IrtsaeError
from irtsae.models.integral.lanes import WIDTH

MOST_NODES = 4096
MOST_SPACING = 1.5  # in SDs of the narrowest prior


class Grid(NamedTuple):
    """At least `size` evenly spaced nodes from `low` to `high`, in units of θ."""

    low: float
    high: float
    size: int

    @classmethod
    def of(cls, values: Iterable[float]) -> "Grid":
        """From (low, high, size) as a user or a file gives them."""
        try:
            low, high, size = map(float, values)
        except (TypeError, ValueError):
            low = high = size = math.nan
        if not (-math.inf < low < high < math.inf and 2 <= size <= MOST_NODES):
            raise IrtsaeError(f"grid is {values!r}. Give (low, high, nodes) in θ, as (-7, 7, 96).")
        return cls(low, high, int(size))

    @classmethod
    def covering(cls, low: float, high: float, spacing: float) -> "Grid":
        """The smallest whole number of vectors that spans the range at least this finely."""
        size = WIDTH * math.ceil(((high - low) / spacing + 1) / WIDTH)
        return cls(float(low), float(high), min(size, MOST_NODES))

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / (self.size - 1)

    @property
    def nodes(self) -> np.ndarray:
        """The nodes, as multiples of 2^-12, which single precision holds exactly."""
        size = WIDTH * math.ceil(self.size / WIDTH)
        step = math.ceil(4096 * (self.high - self.low) / (size - 1))
        return (math.floor(4096 * self.low) + step * np.arange(size)) / 4096

    def finer(self, times: float = 2) -> "Grid":
        return Grid.covering(self.low, self.high, self.spacing / times)

    def wider(self, margin: float) -> "Grid":
        """The same nodes, and more on both sides for at least `margin`."""
        nodes = self.nodes
        step = nodes[1] - nodes[0]
        extra = WIDTH // 2 * math.ceil(2 * margin / step / WIDTH)
        return Grid(nodes[0] - extra * step, nodes[-1] + extra * step, len(nodes) + 2 * extra)
