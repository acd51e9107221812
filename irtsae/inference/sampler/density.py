"""A model as two functions of the sampler's coordinates: its log-density, and its variables.

The log-density is the sum of three parts, each evaluated in its quickest way:

- irtsae's priors and the coordinates' Jacobian, from a tape;
- the integral over ability, by its kernel, which the tape feeds;
- the `Additions` of a user, which PyTensor compiles. The tape has no checks of parameters and no
  stabilising rewrites, so it takes only priors of the families that the defaults use.

A prior whose transform no tape can hold has PyTensor compile the whole.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import graph_inputs

from irtsae.errors import IrtsaeError, listing
from irtsae.inference.sampler.coordinates import Coordinates
from irtsae.inference.sampler.layers.areas import SHIFT
from irtsae.inference.sampler.reparameterisation import Pilot
from irtsae.inference.sampler.whitening import Whitening
from irtsae.inference.tape.compiled import CompiledFunction, CompiledTerms, compile_graph
from irtsae.inference.tape.evaluators import Gradient, TapeDensity, tape_values
from irtsae.inference.tape.translation import UnsupportedError
from irtsae.models.graph import Graph
from irtsae.models.items.variables import variable_name
from irtsae.models.priors.prior import Prior, hyperpriors
from irtsae.models.types import Tensor

UNIT = "(unit)"  # of θ on the inner scale; `Density.variables` gives it beside the named ones
_POSITIVE = ("LogNormal", "HalfNormal")
_ON_TAPE = ("Normal", "Beta", "Gamma", *_POSITIVE)
_START_REACH = 2.0  # posterior SDs from the mode, so that the chains start wider than they end
_TRIES = 500


class Density:
    """The symbolic density of one model. `bind` makes it a function, for a pilot and whitening.

    With a `pool`, each evaluation splits the students over `threads` threads.

    Attributes
    ----------
    pieces
        Where each variable lies in the flat vector of coordinates.
    start
        That vector at PyMC's initial values.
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
        built = [variable for variable in named if variable in graph.built_in]
        self._order = [variable.name for variable in named] + [UNIT, SHIFT]
        self._names = [variable.name for variable in built] + [UNIT, SHIFT]
        unnamed = space.at(graph.scales.unit), self.coordinates.areas.shift
        self._outputs = [
            *space.at_values(model.replace_rvs_by_values(built)),
            *map(pt.as_tensor, unnamed),
            *space.at_values(additions.inputs_of_values),
        ]
        self._of_added = space.at_values(additions.inputs_of_logp)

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
                self._z,
                len(self.start),
                self._rest,
                self._integral,
                known,
                self._threads,
                self._pool,
                (compiled, self._of_added) if compiled else None,
            )
        except UnsupportedError:
            return self._compiled_density.gradient(known)

    def variables(self, pilot: Pilot, whitening: Whitening, z: np.ndarray) -> dict[str, np.ndarray]:
        """Every named variable at each row of `z`."""
        n_built = len(self._names)
        try:
            results = self.expressions(self._outputs, pilot, whitening, z)
        except UnsupportedError:
            known = self._known(pilot, whitening)
            rows = [self._compiled_variables(row, known) for row in z]
            results = [np.array(column) for column in zip(*rows, strict=True)]
        values = dict(zip(self._names, results[:n_built], strict=True))
        values |= self.additions.values(results[n_built:], len(z))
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
        """The value of every input but z, by name."""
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


class Additions:
    """What a user has added to the graph, or changed in its priors. PyTensor evaluates all of it.

    Attributes
    ----------
    terms
        The random variables and potentials whose log-density is compiled.
    free, reported
        The added random variables; and those with the added deterministics.
    inputs_of_logp, inputs_of_values
        The value variables that `compiled_logp` and `values` take.
    """

    def __init__(self, graph: Graph, start: Mapping[str, np.ndarray]) -> None:
        self._model = model = graph.model
        self._shapes = {value: start[value.name].shape for value in model.value_vars}
        items, replaced = graph.specification.items, set()
        for name, prior in graph.priors.items():
            replaced |= _beyond_the_tape(name, variable_name(items, name), prior)
        terms = model.basic_RVs + model.potentials
        self.terms = [v for v in terms if v not in graph.built_in or v.name in replaced]
        self.free = [v for v in model.free_RVs if v not in graph.built_in]
        self.reported = self.free + [v for v in model.deterministics if v not in graph.built_in]
        self.logp = model.logp(self.terms) if self.terms else None
        self._outputs = model.replace_rvs_by_values(self.reported)
        self.inputs_of_logp = self._used_by([self.logp] if self.terms else [])
        self.inputs_of_values = self._used_by(self._outputs)

    @cached_property
    def compiled_logp(self) -> CompiledTerms | None:
        if not (used := self.inputs_of_logp):
            return None  # nothing was added, or only a constant
        shapes = [self._shapes[value] for value in used]
        return CompiledTerms(self.logp, used, shapes, self._model.check_bounds)

    def values(self, inputs: Sequence[np.ndarray], n_draws: int) -> dict[str, np.ndarray]:
        """The `reported` variables, from draws of `inputs_of_values`."""
        if not self.reported:
            return {}
        rows = [self._compiled_values(*(draws[k] for draws in inputs)) for k in range(n_draws)]
        columns = zip(*([np.array(value) for value in row] for row in rows), strict=True)
        return {v.name: np.array(column) for v, column in zip(self.reported, columns, strict=True)}

    def starts(
        self,
        density: Gradient,
        pieces: Mapping[str, slice],
        centre: np.ndarray,
        chains: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Each chain's first z, at which `density` is finite. Added variables have scale 1.

        They start as in PyMC: at their initial values, plus a uniform jitter from −1 to 1. Each
        chain first tries another part of that range, which gives a second mode its best chance to
        show.
        """
        places = np.arange(len(centre))
        added = np.concatenate([places[:0], *(places[pieces[rv.name]] for rv in self.free)])
        strata = rng.permuted(np.tile(np.arange(chains), (len(added), 1)), axis=1).T
        starts = []
        for stratum in strata:
            initial = self._initial(rng) - centre[added]
            jitter = 2 * (stratum + rng.random(len(added))) / chains - 1
            for _ in range(_TRIES):
                z = rng.uniform(-_START_REACH, _START_REACH, len(centre))
                z[added] = initial + jitter
                if np.isfinite(np.hstack(density(z))).all():
                    break
                jitter = rng.uniform(-1, 1, len(added))
            else:
                raise IrtsaeError(
                    f"The log-density is not finite at any of {_TRIES} starting points. Check any "
                    "priors or variables that you added, for instance with "
                    "model.pymc_model.debug()."
                )
            starts.append(z)
        return np.array(starts)

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        """PyMC's initial values of the added variables, end to end."""
        if not self.free:
            return np.zeros(0)
        point = self._initial_point(int(rng.integers(2**31)))
        values = self._model.rvs_to_values
        return np.concatenate([point[values[rv].name].ravel() for rv in self.free])

    @cached_property
    def _initial_point(self) -> Callable[[int], dict[str, np.ndarray]]:
        return make_initial_point_fn(model=self._model, jitter_rvs=set())

    @cached_property
    def _compiled_values(self) -> Callable[..., list[np.ndarray]]:
        # Undoing a transform is not worth compiling; a user's own expression needs the rewrites.
        mode = "NUMBA" if len(self.reported) > len(self.free) else "FAST_COMPILE"
        return compile_graph(self.inputs_of_values, self._outputs, self._model.check_bounds, mode)

    def _used_by(self, expressions: Sequence[Tensor]) -> list[Tensor]:
        used = set(graph_inputs(expressions))
        return [value for value in self._model.value_vars if value in used]


def _beyond_the_tape(name: str, variable: str, prior: Prior) -> set[str]:
    """The variables, of a prior and its hyperpriors, that may need a check or a rewrite."""
    inner = hyperpriors(name, prior)
    valid = all(
        key == "mu" or hyperprior.distribution in _POSITIVE
        for key, (_, hyperprior) in inner.items()
    )
    constant = prior.distribution not in ("Beta", "Gamma") or not inner
    beyond = set() if prior.distribution in _ON_TAPE and valid and constant else {variable}
    return beyond.union(
        *(_beyond_the_tape(label, label, hyperprior) for label, hyperprior in inner.values())
    )
