"""What the items and the layers build their parts of the PyMC graph with.

PyMC is imported on first use, so that EM and saved fits can do without it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from irtsae.models.priors.prior import Prior, hyperpriors, keywords, pymc_class
from irtsae.models.types import Tensor, Term

type Dims = str | tuple[str, ...] | None


@dataclass
class Builder:
    """Adds variables to `model`, a `pymc.Model` whose context must be open."""

    model: Any
    priors: Mapping[str, Prior]

    def parameter(
        self, prior: str, name: str | None = None, dims: Dims = None, labels: Sequence[str] = ()
    ) -> Tensor:
        """A new random variable with the prior of that name, after those of its hyperpriors.

        `labels` name its elements as the prior does, where the dimension's own labels do not.
        """
        chosen = self.priors[prior]
        arguments = keywords(chosen, labels or self.model.coords.get(dims, ()))
        for key, (label, hyperprior) in hyperpriors(prior, chosen).items():
            arguments[key] = Builder(self.model, {label: hyperprior}).parameter(label)
        return pymc_class(chosen)(name or prior, **arguments, dims=dims)

    def effects(self, name: str, mean: Term, sd: Term, dims: Dims) -> Tensor:
        """New normal random effects."""
        import pymc as pm

        return pm.Normal(name, mean, sd, dims=dims)

    def report(self, name: str, value: Term, dims: Dims = None) -> Tensor:
        """Keep the draws of `value` under this name."""
        import pymc as pm

        return pm.Deterministic(name, value, dims=dims)

    def data(self, value: np.typing.ArrayLike) -> Tensor:
        """A constant. Unlike `pm.Data` it stays out of PyMC's pictures and traces."""
        import pytensor.tensor as pt

        return pt.constant(np.asarray(value, order="C"))

    def dimension(self, name: str, labels: Sequence[object] | np.ndarray) -> str:
        """Label a new dimension, and return its name."""
        self.model.add_coord(name, labels)
        return name
