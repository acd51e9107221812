"""A fit of several subscales, seen as a fit of one of them.

Whatever reads a specification and its draws then speaks of that subscale, not of the composite.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.errors import IrtsaeError
from irtsae.inference.estimates.draws import Draws
from irtsae.models.integral.likelihood import Likelihood
from irtsae.models.items.subscaling import Subscaling
from irtsae.models.items.variables import of_items
from irtsae.models.specification import Specification


class View(NamedTuple):
    spec: Specification
    draws: Draws


def subscaling(spec: Specification) -> Subscaling:
    if spec.items.subscales is None:
        raise IrtsaeError(
            "This fit has one ability. Name the item table's column of subscales or subjects, as "
            "in JointModel(..., item_table=items, subscales='domain'), and fit again."
        )
    return spec.items.subscales


def of_subscale(spec: Specification, draws: Draws, k: int) -> View:
    """Each student's ability there rests on all their responses."""
    if spec.layers.subscales is None:
        return View(spec, draws)
    return View(
        replace(spec, subscale=k), draws.with_values(spec.layers.of_subscale(draws.values, k))
    )


def alone(spec: Specification, draws: Draws, k: int) -> View:
    """It rests on the subscale's own items, and has the area's shape."""
    if spec.layers.subscales is None:
        return View(spec, draws)
    own, data = subscaling(spec).items_of(k), copy.copy(spec.data)
    vars(data).pop("max_scores", None)  # cached
    items, data.responses = spec.items.take(own), np.ascontiguousarray(data.responses[:, own])
    data.item_names, layers = items.names, replace(spec.layers, profiles=None, subscales=None)
    design, likelihood = replace(spec.design, data=data), Likelihood(data.responses, items)
    values = {**spec.layers.of_subscale(draws.values, k), **of_items(items, draws.values, own)}
    return View(
        Specification(design, items, likelihood, layers, spec.scale), draws.with_values(values)
    )


def each_alone(spec: Specification, draws: Draws) -> list[tuple[np.ndarray, View]]:
    """Each subscale's items, and its view. Without subscales, all the items and the fit itself."""
    return [
        (np.flatnonzero(spec.items.subscale_of == k), alone(spec, draws, k))
        for k in range(spec.items.n_subscales)
    ]


def by_subscale(
    spec: Specification, draws: Draws, table: Callable[[Specification, Draws], pd.DataFrame]
) -> pd.DataFrame:
    """The `table` of each subscale, `stacked`."""
    labels = subscaling(spec).labels
    return stacked({name: table(*of_subscale(spec, draws, k)) for k, name in enumerate(labels)})


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Like tables as one, in which each unit's subscales follow each other.

    The column `subscale` comes after those that name the unit: before `n`, or else `estimate`.
    """
    table = pd.concat(tables.values(), ignore_index=True)
    place = table.columns.get_loc("n" if "n" in table else "estimate")
    units = table.groupby(list(table.columns[:place]), sort=False, dropna=False).ngroup()
    table.insert(place, "subscale", np.repeat(list(tables), [len(own) for own in tables.values()]))
    return table.iloc[units.argsort(kind="stable")].reset_index(drop=True)
