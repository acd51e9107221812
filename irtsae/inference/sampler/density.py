"""A model as two functions of the sampler's coordinates: its log-density, and its variables."""

from concurrent.futures import Executor
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad

from irtsae.errors import IrtsaeError, listing
from irtsae.inference.sampler.additions import Additions
from irtsae.inference.sampler.coordinates import Coordinates
from irtsae.inference.sampler.layers.areas import SHIFT
from irtsae.inference.sampler.reparameterisation import Pilot
from irtsae.inference.sampler.whitening import Whitening
from irtsae.inference.tape.compiled import CompiledFunction
from irtsae.inference.tape.evaluators import Gradient, TapeDensity, tape_values
from irtsae.inference.tape.translation import UnsupportedError
from irtsae.models.graph import Graph
from irtsae.models.types import Tensor

UNIT = "(unit)"  # of θ on the inner scale; `Density.variables` gives it beside the named ones


class Density:
    """The symbolic density of one model. `bind` makes it a function, for a pilot and whitening.

    With a `pool`, each evaluation splits the students over `threads` threads.
    """

    def __init__(self, graph: Graph, threads: int = 1, pool: Executor | None = None) -> None:
        self.graph, self._threads, self._pool, model = graph, threads, pool, graph.model
        if discrete := [v.name for v in model.discrete_value_vars]:
            raise IrtsaeError(
                f"The sampler cannot take the discrete {listing(discrete)}. Sum them out."
            )
        if taken := {v.name for v in graph.added} & graph.specification.inner_names():
            raise IrtsaeError(f"This model's results use the name {listing(taken)}. Rename yours.")
        self._z, shaping = pt.dvector("(z)"), (pt.dvector, pt.dvector, pt.dmatrix, pt.dvector)
        whitening = [kind(f"({n})") for kind, n in zip(shaping, Whitening._fields, strict=True)]
        centre, scales, directions, stretch = whitening
        point = centre + scales * (self._z + (stretch * (directions @ self._z)) @ directions)
        self.coordinates = Coordinates(graph, point)
        space, start = self.coordinates.space, model.initial_point(random_seed=0)
        self.additions = additions = Additions(graph, start)
        self._rest, self._integral = self._split()
        self._inputs = space.inputs | {variable.name: variable for variable in whitening}

        named = [*model.free_RVs, *model.deterministics]
        own = [variable for variable in named if variable in graph.own]
        self._order = [variable.name for variable in named] + [UNIT, SHIFT]
        self._names = [variable.name for variable in own] + [UNIT, SHIFT]
        unnamed = space.at(graph.scales.unit), self.coordinates.areas.shift
        self._outputs = space.at_values(model.replace_rvs_by_values(own))
        self._outputs += [
            *map(pt.as_tensor, unnamed),
            *space.at_values(additions.inputs_of_values()),
        ]
        self._of_added = space.at_values(additions.inputs_of_logp())

        values = {rv.name: start[model.rvs_to_values[rv].name] for rv in model.free_RVs}
        parts = [values.get(name, np.zeros(1)) for name in space.pieces]
        bounds = np.cumsum([0] + [part.size for part in parts])
        self.start = np.concatenate([part.ravel() for part in parts]).astype(float)
        self.pieces = {name: slice(*bounds[k : k + 2]) for k, name in enumerate(space.pieces)}
        self._layout = {f"(shape of {name})": np.array(v.shape) for name, v in values.items()}
        self._layout["(bounds)"] = bounds

    def bind(self, pilot: Pilot, whitening: Whitening) -> Gradient:
        """The log-density and its gradient as a function of z alone."""
        known, compiled = self._known(pilot, whitening), self.additions.compiled_logp
        try:
            return TapeDensity(
                self._z, len(self.start), self._rest, self._integral, known, self._threads,
                self._pool, (compiled, self._of_added) if compiled else None,
            )  # fmt: skip
        except UnsupportedError:
            return self._compiled_density.gradient(known)

    def variables(self, pilot: Pilot, whitening: Whitening, z: np.ndarray) -> dict[str, np.ndarray]:
        """Every named variable at each row of `z`."""
        n_own = len(self._names)
        try:
            results = self.expressions(self._outputs, pilot, whitening, z)
        except UnsupportedError:
            known = self._known(pilot, whitening)
            rows = [self._compiled_variables(row, known) for row in z]
            results = [np.array(column) for column in zip(*rows, strict=True)]
        values = dict(zip(self._names, results[:n_own], strict=True))
        values |= self.additions.values(results[n_own:], len(z))
        return {name: values[name] for name in self._order}

    def expressions(
        self, outputs: list[Tensor], pilot: Pilot, whitening: Whitening, z: np.ndarray
    ) -> list[np.ndarray]:
        """Any expressions of the coordinates, at each row of `z`."""
        return tape_values(self._z, outputs, self._known(pilot, whitening), z)

    def _split(self) -> tuple[Tensor, list[Tensor]]:
        """The tape's terms, without the ability integral; and that integral's inputs."""
        graph, model, space = self.graph, self.graph.model, self.coordinates.space
        elsewhere = {graph.integrated, *self.additions.terms}
        terms, inputs = [v for v in model.basic_RVs if v not in elsewhere], []
        if graph.integrated is not None:
            inputs = model.replace_rvs_by_values(graph.integral_inputs(space.input("nodes")))
        rest, *inputs = space.at_values([model.logp(terms), *inputs])
        if inputs:
            rest += space.at(graph.grid_penalty(space.input("nodes")))
        return rest + space.log_jacobian, inputs

    def _known(self, pilot: Pilot, whitening: Whitening) -> Pilot:
        given = pilot | whitening._asdict()
        return self._layout | {f"({name})": value for name, value in given.items()}

    @cached_property
    def _compiled_density(self) -> CompiledFunction:
        density, added = self._rest, self.additions.logp
        if self._integral:
            density += self.graph.integral(*self._integral)[0]
        if added is not None:
            density += self.coordinates.space.at_values([added])[0]
        density = rewrite_pregrad(density)
        return self._compiled([density, pt.grad(density, self._z)])

    @cached_property
    def _compiled_variables(self) -> CompiledFunction:
        return self._compiled(self._outputs)

    def _compiled(self, outputs: list[Tensor]) -> CompiledFunction:
        return CompiledFunction(self._z, outputs, self._inputs, self.graph.model.check_bounds)
