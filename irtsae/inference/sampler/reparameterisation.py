"""A change of variables, from one flat vector of coordinates to a model's random variables.

If θ = f(z), then z has the log-density log p(f(z)) + log |det f′(z)|. The items and each layer add
their part of f and of that Jacobian to one `Reparameterisation`. Most use `blup`, which lies
between the centred and the non-centred form of an effect according to how much the data say of it.
docs/computation.md gives the formulas, in the names used here and in the files that build on this.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from irtsae.models.types import Tensor, Term

# Rough estimates, by name, on which the coordinates are centred: as from a pilot survey. They
# change how fast the sampler is, and never the posterior.
type Pilot = dict[str, np.ndarray]

_LEAST_PRECISION = 1e-9  # for a block in which nobody answered


class Estimate(NamedTuple):
    """A normal approximation to the likelihood of some levels: Normal(value, 1 / precision)."""

    value: Tensor
    precision: Tensor

    @classmethod
    def of(cls, weighted: Tensor, precision: Tensor) -> "Estimate":
        """From the value times its precision, which may be 0."""
        return cls(weighted / (precision + _LEAST_PRECISION), precision)

    def blurred(self, variance: Term) -> "Estimate":
        """With a further error of this variance."""
        return Estimate(self.value, self.precision / (1 + variance * self.precision))


class Reparameterisation:
    """The map from `point` to the variables of `model`, as it is put together.

    `self[variable]` is that variable's value, on PyMC's unconstrained scale. It starts as the
    variable's piece of `point`; whoever replaces it adds to `log_jacobian`.

    Attributes
    ----------
    pieces
        The names of the variables, then of the `auxiliaries`, in the order that `point` holds them.
    inputs
        The other arrays that the map needs, by their names in brackets.
    """

    def __init__(self, model: pm.Model, point: Tensor, auxiliaries: Sequence[str]) -> None:
        self.model, self.point = model, point
        self.inputs: dict[str, Tensor] = {}
        self.log_jacobian: Tensor = 0.0
        self.pieces = [rv.name for rv in model.free_RVs] + list(auxiliaries)
        self._values = {rv: self._piece(rv) for rv in model.free_RVs}

    def __getitem__(self, variable: Tensor) -> Tensor:
        return self._values[variable]

    def __setitem__(self, variable: Tensor, value: Tensor) -> None:
        self._values[variable] = value

    def input(self, name: str, ndim: int = 1, dtype: str = "float64") -> Tensor:
        """Stands for the array of that name in the `Pilot`."""
        name = f"({name})"  # cannot clash with the names in a user's model
        if name not in self.inputs:
            self.inputs[name] = pt.tensor(name, shape=(None,) * ndim, dtype=dtype)
        return self.inputs[name]

    def scalar(self, name: str) -> Tensor:
        """The one coordinate of that name."""
        return self.point[self.input("bounds", dtype="int64")[self.pieces.index(name)]]

    def transform(self, variable: Tensor) -> Transform | None:
        """How PyMC unconstrains the variable, which depends on its prior."""
        return self.model.rvs_to_transforms[variable]

    def is_unbounded(self, variable: Tensor | None) -> bool:
        return variable is not None and self.transform(variable) is None

    def at(self, expression: Term) -> Term:
        """An expression of the model's random variables, as a function of `point`."""
        if isinstance(expression, float):
            return expression
        return self.at_values(self.model.replace_rvs_by_values([expression]))[0]

    def at_values(self, expressions: list[Tensor]) -> list[Tensor]:
        """Expressions of the model's value variables, as functions of `point`."""
        used = set(ancestors(expressions))
        pairs = ((self.model.rvs_to_values[rv], value) for rv, value in self._values.items())
        replacements = {old: old.type.filter_variable(new) for old, new in pairs if old in used}
        replaced = graph_replace(expressions, replacements, strict=False)
        return [replacements.get(old, new) for old, new in zip(expressions, replaced, strict=True)]

    def blup(self, z: Tensor, estimate: Estimate, mean: Term, variance: Term) -> Tensor:
        """BLUP + √g1 z: quantile z of the posterior of a level with prior Normal(mean, variance).

        As in Fay and Herriot (1979), g1 = variance / (1 + variance × precision), and the BLUP is
        mean + g1 × precision × (value − mean). If `estimate` is about right, z is standard normal
        whatever the variance, so no funnel is left.
        """
        g1 = variance / (1 + variance * estimate.precision)
        self.log_jacobian += 0.5 * pt.log(g1).sum()
        return mean + g1 * estimate.precision * (estimate.value - mean) + pt.sqrt(g1) * z

    def blup_of_contrasts(
        self, z: Tensor, estimate: Estimate, variance: Term, blocks: np.ndarray, rest: Term = 0.0
    ) -> Tensor:
        """`blup` for effects around 0, whose estimates are off by a constant in each block.

        The constant is unknown, or is Normal(0, 1 / rest). Its uncertainty widens the direction in
        which a block's effects all move together.
        """

        def by_block(values: Tensor) -> Tensor:
            return pt.zeros(blocks.max() + 1)[blocks].inc(values)

        value, precision = estimate
        shrinkage = 1 / (1 + variance * precision)  # the share of the prior's variance that is left
        weight = shrinkage * precision
        total = by_block(weight) + rest + _LEAST_PRECISION
        stretch = pt.sqrt(1 + by_block(variance * weight * precision) / total)
        self.log_jacobian += pt.log(stretch).sum()
        together = by_block(pt.sqrt(variance * shrinkage) * precision * z) / (1 + stretch)
        constant = (by_block(weight * value) - together) / total
        return self.blup(z, Estimate(value - constant[blocks], precision), 0.0, variance)

    def _piece(self, variable: Tensor) -> Tensor:
        """The variable's stretch of `point`, in its shape."""
        if variable.ndim == 0:
            return self.scalar(variable.name)
        bounds, k = self.input("bounds", dtype="int64"), self.pieces.index(variable.name)
        flat = self.point[bounds[k] : bounds[k + 1]]
        ndim = self.model.rvs_to_values[variable].ndim  # a transform may drop an axis
        if ndim == 1:
            return flat
        return flat.reshape(self.input(f"shape of {variable.name}", dtype="int64"), ndim=ndim)
