"""Which model each item follows, and which of its parameters are fixed.

Every model is a case of two: the 3PL for right/wrong items, and the generalised partial credit
model for the others. The 2PL fixes c at 0, and Rasch items also share one slope. An `ItemSet` is
thus a set of arrays with one entry an item, in which NaN marks what is to be estimated.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from irtsae.models.items.subscaling import Subscaling

_IN_WORDS = {
    "3pl": "right or wrong, with guessing (3pl)",
    "2pl": "right or wrong (2pl)",
    "rasch": "right or wrong, with one slope (rasch)",
    "gpcm": "scored 0, 1, 2, ... and taken as partial credit (gpcm)",
}


class ItemParameters(NamedTuple):
    """Slopes, difficulties, guessing, and steps (items by steps; step k sits at b - d_k)."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


@dataclass(frozen=True)
class ItemSet:
    """The items of a test. `fixed` holds NaN wherever a parameter is estimated.

    `shared_slope` marks the Rasch items whose common slope is estimated. `stated_scale` is the mean
    and SD of scores that came with the fixed values, if any did.
    """

    names: list[str]
    models: np.ndarray
    max_scores: np.ndarray
    fixed: ItemParameters
    shared_slope: np.ndarray
    scaling_constant: float
    subscales: Subscaling | None = None
    stated_scale: tuple[float, float] | None = None

    @property
    def n_subscales(self) -> int:
        return self.subscales.size if self.subscales else 1

    @property
    def subscale_of(self) -> np.ndarray:
        """Each item's position among the subscales; 0 where there are none."""
        return self.subscales.of_item if self.subscales else np.zeros(len(self.names), int)

    @cached_property
    def binary(self) -> np.ndarray:
        return np.flatnonzero(self.max_scores == 1)

    @cached_property
    def partial(self) -> np.ndarray:
        return np.flatnonzero(self.max_scores > 1)

    @cached_property
    def has_step(self) -> np.ndarray:
        """Items by steps: which entries of `d` exist."""
        exists = np.arange(self.fixed.d.shape[1]) < self.max_scores[:, None]
        return exists & (self.max_scores > 1)[:, None]

    @cached_property
    def cell_of(self) -> np.ndarray:
        """Items by scores: the row of the probability table for each response.

        That table has the right/wrong items first, and within each kind all items' score 0 first.
        """
        scores = np.arange(self.max_scores.max() + 1)
        cells = np.zeros((len(self.names), len(scores)), np.int64)
        n_binary, n_partial = len(self.binary), len(self.partial)
        cells[self.binary, :2] = np.arange(n_binary)[:, None] + n_binary * scores[:2]
        cells[self.partial] = 2 * n_binary + np.arange(n_partial)[:, None] + n_partial * scores
        return cells

    def free(self, parameter: str) -> np.ndarray:
        """The positions of the items with a separate estimate of `a`, `b`, `c` or `d`."""
        unknown = np.isnan(getattr(self.fixed, parameter))
        if parameter == "d":
            unknown = unknown.any(axis=1)
        return np.flatnonzero(unknown & ~self.shared_slope if parameter == "a" else unknown)

    @property
    def estimated(self) -> np.ndarray:
        """Whether each item has any parameter to estimate."""
        return np.isnan(np.column_stack(self.fixed)).any(axis=1)

    @property
    def free_location(self) -> bool:
        """True when no item ties down the origin of the ability scale."""
        return bool(np.isnan(self.fixed.b).all())

    @property
    def free_scale(self) -> bool:
        """True when no item ties down the unit of the ability scale."""
        return self.free_location and bool(np.isnan(self.fixed.a).all())

    @cached_property
    def step_basis(self) -> np.ndarray:
        """Maps free step contrasts to the flattened `d`, so that each item's steps sum to 0.

        An item with m steps has the m − 1 Helmert contrasts, which are orthonormal.
        """
        basis = np.zeros((*self.fixed.d.shape, len(self.step_items)))
        for item in self.free("d"):
            m = self.max_scores[item]
            basis[item][:m, self.step_items == item] = helmert(m).T
        return basis.reshape(self.fixed.d.size, len(self.step_items))

    @property
    def step_items(self) -> np.ndarray:
        """The item of each free step contrast."""
        return np.repeat(self.free("d"), self.max_scores[self.free("d")] - 1)

    def take(self, positions: np.ndarray) -> "ItemSet":
        """The items at these positions, as one scale."""
        a, b, c, d = (values[positions] for values in self.fixed)
        max_scores = self.max_scores[positions]
        return ItemSet(
            names=[self.names[item] for item in positions],
            models=self.models[positions],
            max_scores=max_scores,
            fixed=ItemParameters(a, b, c, d[:, : n_steps(max_scores)]),
            shared_slope=self.shared_slope[positions],
            scaling_constant=self.scaling_constant,
        )

    def regrouped(
        self, origin: np.ndarray, new: np.ndarray, names: list[str], max_scores: np.ndarray
    ) -> "ItemSet":
        """The items at the positions `origin`. One marked `new` only takes its model from there."""
        a, b, c, old_d = (values[origin] for values in self.fixed)
        max_scores = np.where(new, max_scores, self.max_scores[origin])
        models = np.where(new & (max_scores > 1), "gpcm", self.models[origin])
        a[new], b[new], c[new] = np.nan, np.nan, np.where(models[new] == "3pl", np.nan, 0.0)
        d = np.zeros((len(origin), n_steps(max_scores)))
        d[~new, : old_d.shape[1]] = old_d[~new, : d.shape[1]]
        for item in np.flatnonzero(new & (max_scores > 1)):
            d[item, : max_scores[item]] = np.nan
        return replace(
            self,
            names=list(names),
            models=models.astype(object),
            max_scores=max_scores,
            fixed=ItemParameters(a, b, c, d),
            shared_slope=self.shared_slope[origin],
            subscales=self.subscales and self.subscales._replace(of_item=self.subscale_of[origin]),
        )

    def describe(self) -> str:
        counts, n_fixed = pd.Series(self.models).value_counts(), int((~self.estimated).sum())
        parts = [
            f"{n if len(counts) > 1 else 'all'} {'is' if n == 1 < len(counts) else 'are'} "
            + _IN_WORDS[str(model)]
            for model, n in counts.items()
        ]
        return "; ".join(parts) + (f"; {n_fixed} fixed" if n_fixed else "")

    def table(self, values: ItemParameters) -> pd.DataFrame:
        """`values` in the layout that `item_table` takes."""
        steps = np.where(self.has_step, values.d, np.nan).T
        return pd.DataFrame(
            {"item": self.names, "model": self.models, "a": values.a, "b": values.b, "c": values.c}
            | {f"d{k}": step for k, step in enumerate(steps, 1)}
        )

    def units(self, scale: tuple[float, float]) -> dict[str, float]:
        """The columns with which a `table`, given back, puts students at the same scores."""
        mean, sd = scale
        return {"scaling_constant": self.scaling_constant, "scale_mean": mean, "scale_sd": sd}


def n_steps(max_scores: np.ndarray) -> int:
    """The columns of `d`: none in a test of right/wrong items."""
    return int(max_scores.max()) if max_scores.max() > 1 else 0
