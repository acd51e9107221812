"""The items' side of the model: their priors, their variables, and their values at a draw.

The graph reports a, b, c and d for every item. Where only some of them are estimated, the random
variable is a shorter one, such as "b_free", which is set into the fixed values. Steps are estimated
as contrasts, so that each item's sum to 0.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from irtsae.models.builder import Builder
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.priors.prior import POSITIVE, Default, Elements, Prior
from irtsae.models.types import Draw, Tensor


def item_priors(items: ItemSet) -> dict[str, Default]:
    """Weak priors for the parameters that these items estimate.

    They learn their centre and spread. Fixed ones would add up over a long test to a strong pull
    on the scale, which then shrinks or stretches every area.
    """
    log_slope = math.log(1.2 / items.scaling_constant)
    centre, spread = Prior("Normal", mu=log_slope, sigma=0.5), Prior("LogNormal", mu=0, sigma=0.5)
    priors = {}
    if len(items.free("a")):
        priors["a"] = Default(Prior("LogNormal", mu=centre, sigma=0.5), POSITIVE)
    if len(items.free("b")):
        priors["b"] = Default(Prior("Normal", mu=Prior("Normal", mu=0, sigma=1.5), sigma=spread))
    if len(items.free("c")):
        priors["c"] = Default(Prior("Beta", alpha=4, beta=16), (0.0, 1.0))
    if items.shared_slope.any():
        priors["rasch_slope"] = Default(Prior("LogNormal", mu=log_slope, sigma=0.5), POSITIVE)
    if len(items.step_items):
        priors["steps"] = Default(Prior("Normal", mu=0, sigma=spread))
    for name in priors.keys() - {"rasch_slope"}:  # a user may give the others item by item
        positions = items.step_items if name == "steps" else items.free(name)
        elements = Elements("item", [items.names[item] for item in positions], (items.names,))
        priors[name] = priors[name]._replace(elements=elements)
    return priors


def variable_name(items: ItemSet, prior: str) -> str:
    """The variable that carries a prior: "b_free" stands for "b" where some b are fixed."""
    partly_fixed = prior in ("a", "b", "c") and len(items.free(prior)) < len(items.names)
    return f"{prior}_free" if partly_fixed else prior


def reported_names(items: ItemSet) -> list[str]:
    """The variables that hold every item's parameters, fixed or not."""
    return ["a", "b", "c", "d"] if len(items.partial) else ["a", "b", "c"]


def inner_names(items: ItemSet) -> set[str]:
    """The variables that the reported ones are made of."""
    return {variable_name(items, prior) for prior in item_priors(items)} - {*reported_names(items)}


def item_values(items: ItemSet, draw: Draw) -> ItemParameters:
    """The items' parameters at one draw, or at many."""
    a, steps = draw["a"], items.fixed.d
    d = draw["d"] if len(items.partial) else np.broadcast_to(steps, (*a.shape[:-1], *steps.shape))
    return ItemParameters(a, draw["b"], draw["c"], d)


def of_items(items: ItemSet, draws: Draw, positions: np.ndarray) -> Draw:
    """Draws of the parameters of `items`, which are at these `positions` in a longer test's."""
    taken = {name: draws[name][:, positions] for name in reported_names(items)}
    return taken | ({"d": taken["d"][..., : items.fixed.d.shape[1]]} if "d" in taken else {})


class Estimated(NamedTuple):
    """A random variable, with the item of each element, and what picks those items in the graph."""

    variable: Tensor
    items: np.ndarray
    selector: Tensor | slice


@dataclass(frozen=True)
class ItemVariables:
    """Every item's parameters in the graph, and the random variables among them."""

    a: Tensor
    b: Tensor
    c: Tensor
    d: Tensor | None
    slopes: Estimated | None
    difficulties: Estimated | None
    guessing: Estimated | None
    steps: Estimated | None

    @property
    def estimated(self) -> list[Estimated]:
        return [
            part for part in (self.slopes, self.difficulties, self.guessing, self.steps) if part
        ]


def build_items(builder: Builder, items: ItemSet) -> ItemVariables:
    (a, slopes), (b, difficulties), (c, guessing) = (_parameter(builder, items, n) for n in "abc")
    d, steps = _steps(builder, items) if len(items.partial) else (None, None)
    return ItemVariables(a, b, c, d, slopes, difficulties, guessing, steps)


def _parameter(builder: Builder, items: ItemSet, name: str) -> tuple[Tensor, Estimated | None]:
    """Every item's a, b or c, and the random variable among them."""
    free, estimated = items.free(name), None
    if len(free) == len(items.names):
        variable = builder.parameter(name, dims="item")
        return variable, Estimated(variable, free, slice(None))
    values = builder.data(np.nan_to_num(getattr(items.fixed, name)))
    if name == "a" and items.shared_slope.any():
        shared = builder.data(items.shared_slope.astype(float))
        values = values + shared * _shared_slopes(builder, items)
    if len(free):
        dims = builder.dimension(f"{name}_item", [items.names[item] for item in free])
        variable = builder.parameter(name, variable_name(items, name), dims)
        estimated = Estimated(variable, free, builder.data(free))
        values = values[estimated.selector].set(variable)
    return builder.report(name, values, "item"), estimated


def _shared_slopes(builder: Builder, items: ItemSet) -> Tensor:
    """One for the test, or each item's from one for its subscale."""
    if items.subscales is None or items.n_subscales == 1:
        return builder.parameter("rasch_slope")
    dims = builder.dimension("subscale", items.subscales.labels)
    return builder.parameter("rasch_slope", dims=dims)[items.subscales.of_item]


def _steps(builder: Builder, items: ItemSet) -> tuple[Tensor, Estimated | None]:
    step = builder.dimension("step", range(1, items.fixed.d.shape[1] + 1))
    d, estimated = builder.data(np.nan_to_num(items.fixed.d)), None
    if len(items.step_items):
        dims = builder.dimension("step_contrast", range(len(items.step_items)))
        labels = [items.names[item] for item in items.step_items]
        contrasts = builder.parameter("steps", dims=dims, labels=labels)
        estimated = Estimated(contrasts, items.step_items, items.step_items)
        d = d + (builder.data(items.step_basis) @ contrasts).reshape(d.shape)
    return builder.report("d", d, ("item", step)), estimated
