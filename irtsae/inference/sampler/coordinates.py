"""Coordinates in which the posterior is close to a standard normal.

The model's variables are written as functions of one flat vector, with the Jacobian added to the
density. The posterior is the same whatever the `Pilot` holds; a good one only makes it faster.

This file only loops over `models.layers.stack.LAYERS`. A layer's coordinates are the class
`Coordinates` in the file of `layers` that has its name, and a layer without such a file keeps
PyMC's. `layers/layer.py` describes the passes, and docs/computation.md has the formulas.
"""

from importlib import import_module, util

from irtsae.inference.sampler.item_coordinates import ItemCoordinates
from irtsae.inference.sampler.layers.layer import LayerCoordinates, Levels
from irtsae.inference.sampler.reparameterisation import Reparameterisation
from irtsae.models.graph import Graph
from irtsae.models.types import Tensor


class Coordinates:
    """The map from `point` to the variables of one graph, which `space` holds when it is built.

    `of` has the coordinates of each of the model's layers by its name, and `layers` lists them.
    """

    def __init__(self, graph: Graph, point: Tensor) -> None:
        self.space = Reparameterisation(graph.model, point, [])
        self.items = ItemCoordinates(
            self.space, graph.items, graph.specification.items.scaling_constant
        )
        levels = Levels(graph)
        for name, layer in graph.layers.by_name().items():
            module = f"{__package__}.layers.{name}"
            kind = import_module(module).Coordinates if util.find_spec(module) else LayerCoordinates
            kind = kind if getattr(layer, kind.requires, True) else LayerCoordinates
            levels.coordinates[name] = kind(self.space, layer, levels)
        self.of, self.layers = levels.coordinates, list(levels.coordinates.values())
        self.students, self.areas = self.of["students"], self.of["areas"]
        self.students.estimate_groups()
        for layer in reversed(self.layers):
            layer.pool()
        for layer in self.layers:
            layer.place()
        for layer in self.layers:
            layer.finish()
        self.students.place_abilities()
