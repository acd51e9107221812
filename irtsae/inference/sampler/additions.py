"""What a user has added to the graph, or changed in its priors. PyTensor evaluates all of it.

The tape has no checks of parameters and no stabilising rewrites, so it takes only the terms that
irtsae builds, with priors of the families that the defaults use.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.traversal import graph_inputs

from irtsae.errors import IrtsaeError
from irtsae.inference.tape.compiled import CompiledTerms, compile_graph
from irtsae.inference.tape.evaluators import Gradient
from irtsae.models.graph import Graph
from irtsae.models.items.variables import variable_name
from irtsae.models.priors import Prior, hyperpriors
from irtsae.models.types import Tensor

_POSITIVE = ("LogNormal", "HalfNormal")
_ON_TAPE = ("Normal", "Beta", "Gamma", *_POSITIVE)
_OWN_REACH = 2.0  # posterior SDs from the mode, so that the chains start wider than they end
_TRIES = 500


def _beyond_the_tape(name: str, variable: str, prior: Prior) -> set[str]:
    """The variables, of a prior and its hyperpriors, that may need a check or a rewrite."""
    inner = hyperpriors(name, prior)
    valid = all(key == "mu" or own.distribution in _POSITIVE for key, (_, own) in inner.items())
    constant = prior.distribution not in ("Beta", "Gamma") or not inner
    found = set() if prior.distribution in _ON_TAPE and valid and constant else {variable}
    return found.union(*(_beyond_the_tape(label, label, own) for label, own in inner.values()))


class Additions:
    """The part of one graph that is not for the tape.

    Attributes
    ----------
    terms
        The random variables and potentials whose log-density is compiled.
    free, reported
        The added random variables; and those with the added deterministics.
    """

    def __init__(self, graph: Graph, start: Mapping[str, np.ndarray]) -> None:
        self._model = model = graph.model
        self._shapes = {value: start[value.name].shape for value in model.value_vars}
        items, replaced = graph.specification.items, set()
        for name, prior in graph.priors.items():
            replaced |= _beyond_the_tape(name, variable_name(items, name), prior)
        terms = model.basic_RVs + model.potentials
        self.terms = [v for v in terms if v not in graph.own or v.name in replaced]
        self.free = [v for v in model.free_RVs if v not in graph.own]
        self.reported = self.free + [v for v in model.deterministics if v not in graph.own]
        self.logp = model.logp(self.terms) if self.terms else None
        self._outputs = model.replace_rvs_by_values(self.reported)

    def inputs_of_logp(self) -> list[Tensor]:
        """The value variables that `compiled_logp` takes."""
        return self._used_by([] if self.logp is None else [self.logp])

    def inputs_of_values(self) -> list[Tensor]:
        """The value variables that `values` takes."""
        return self._used_by(self._outputs)

    @cached_property
    def compiled_logp(self) -> CompiledTerms | None:
        if not (used := self.inputs_of_logp()):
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
        self, density: Gradient, pieces: Mapping[str, slice], centre: np.ndarray, chains: int,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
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
                z = rng.uniform(-_OWN_REACH, _OWN_REACH, len(centre))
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
        inputs = self.inputs_of_values()
        return compile_graph(inputs, self._outputs, self._model.check_bounds, mode)

    def _used_by(self, expressions: Sequence[Tensor]) -> list[Tensor]:
        used = set(graph_inputs(expressions))
        return [value for value in self._model.value_vars if value in used]
