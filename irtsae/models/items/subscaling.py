"""Which subscale or subject each item measures, and what each weighs in the composite.

Both come from the user: the subscales from a column of the item table, and the weights from
`subscale_weights`, by default equal. The model of the subscales' abilities is in the layers.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.files.labels import as_label, sort_labels
from irtsae.data.files.tables import Table
from irtsae.data.screening.declarations import RealValues
from irtsae.data.screening.units import refuse_twins, refuse_unit_codes
from irtsae.errors import IrtsaeError, listing

type Weights = str | Mapping[object, float] | pd.Series

MOST_SUBSCALES = 12


class Subscaling(NamedTuple):
    """`of_item` is each item's position in `labels`, which come from `column`. The `weights` sum
    to 1."""

    column: str
    labels: list[str]
    of_item: np.ndarray
    weights: np.ndarray

    @property
    def size(self) -> int:
        return len(self.labels)

    def items_of(self, subscale: int) -> np.ndarray:
        return np.flatnonzero(self.of_item == subscale)

    def describe(self) -> str:
        parts = zip(self.labels, np.bincount(self.of_item), self.weights, strict=True)
        return ", ".join(f"{name} ({n} items, weight {w:.3g})" for name, n, w in parts)


def read_subscaling(
    table: Table,
    column: str,
    rows: np.ndarray,
    named: pd.Index,
    items: Sequence[str],
    weights: Weights | None,
    real: RealValues,
) -> Subscaling:
    """From the `rows` of an item table, which are those of the items `named`."""
    where, cells = f"Column {column!r} of {table.name}", table.frame[column].iloc[rows]
    stated = pd.DataFrame(
        {"item": named, "label": ["" if pd.isna(c) else as_label(c) for c in cells]}
    )
    stated = stated[stated["label"] != ""].drop_duplicates()
    if (again := stated["item"].duplicated()).any():
        raise IrtsaeError(
            f"{where} puts {listing(stated['item'][again].unique())} in more than one subscale. "
            "An item measures one here, so choose it."
        )
    of_item = stated.set_index("item")["label"].reindex(items)
    if of_item.isna().any():
        raise IrtsaeError(
            f"{where} gives no subscale for {listing(of_item.index[of_item.isna()])}. "
            "Give every item one, or leave those items out of the test."
        )
    labels = sort_labels(of_item)
    if len(labels) > MOST_SUBSCALES:
        raise IrtsaeError(
            f"{where} has {len(labels)} subscales ({listing(labels)}), and a fit takes at most "
            f"{MOST_SUBSCALES}. Join some, or name another column."
        )
    refuse_unit_codes(labels, column, table.name, "subscales", real)
    refuse_twins(labels, column, "subscales", real)
    return Subscaling(
        column, labels, pd.Index(labels).get_indexer(of_item), _shares(weights, labels)
    )


def _shares(weights: Weights | None, labels: list[str]) -> np.ndarray:
    """The weights as shares, in the order of `labels`."""
    if weights is None:
        return np.full(len(labels), 1 / len(labels))
    example = ",".join(f"{label}={1 + (k == 0)}" for k, label in enumerate(labels))
    try:
        if isinstance(weights, str):
            parts = re.sub(r"(=[^=,]*),", "\\1\0", weights).split("\0")  # labels may hold commas
            pairs: list = [text.rsplit("=", 1) for text in parts]
        else:
            pairs = list(weights.items())
        given = pd.Series([float(w) for _, w in pairs], [as_label(name) for name, _ in pairs])
    except (AttributeError, TypeError, ValueError):
        given = pd.Series(dtype=float)
    if sorted(given.index) != sorted(labels):
        raise IrtsaeError(
            f"subscale_weights is {weights!r}. Give one number for each of {listing(labels, 12)} "
            f"by name, in a mapping or as in {example!r}."
        )
    if not (np.isfinite(given).all() and (given >= 0).all() and given.sum() > 0):
        raise IrtsaeError(
            f"subscale_weights is {weights!r}. None may be negative or missing, and one must be "
            "above 0."
        )
    return given[labels].to_numpy() / given.sum()
