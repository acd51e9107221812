"""What the items and the layers build their parts of the PyMC graph with.

PyMC is imported on first use, so that EM and saved fits can do without it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from irtsae.models.design import Design
from irtsae.models.priors import Prior, hyperpriors, keywords, pymc_class
from irtsae.models.types import Tensor, Term

if TYPE_CHECKING:
    import pymc as pm

type Dims = str | tuple[str, ...] | None


@dataclass(frozen=True)
class Builder:
    """Adds variables to `model`, whose context must be open."""

    model: "pm.Model"
    priors: Mapping[str, Prior]

    def parameter(
        self, prior: str, name: str | None = None, dims: Dims = None,
        labels: Sequence[str] = (),
    ) -> Tensor:  # fmt: skip
        """A new random variable with the prior of that name.

        `labels` name its elements as the prior does, where the dimension's own labels do not.
        """
        labels = labels or self.model.coords.get(dims, ())
        return _variable(self.priors[prior], prior, name, dims, labels)

    def effects(self, name: str, mean: Term, sd: Term, dims: Dims) -> Tensor:
        """New normal random effects."""
        import pymc as pm

        return pm.Normal(name, mean, sd, dims=dims)

    def report(self, name: str, value: Term, dims: Dims = None) -> Tensor:
        """Keep the draws of `value` under this name."""
        import pymc as pm

        return pm.Deterministic(name, value, dims=dims)

    def data(self, value: ArrayLike) -> Tensor:
        """A constant. Unlike `pm.Data` it stays out of PyMC's pictures and traces."""
        import pytensor.tensor as pt

        return pt.constant(np.asarray(value, order="C"))

    def dimension(self, name: str, labels: Sequence[object] | np.ndarray) -> str:
        """Label a new dimension, and return its name."""
        self.model.add_coord(name, labels)
        return name

    def sites(self, design: Design) -> str:
        """The dimension of the areas, whatever the time."""
        return self.dimension("site", design.data.site_labels)

    def sampled_areas(self, design: Design) -> str:
        """The dimension of the sampled areas."""
        labels = [design.data.area_labels[d] for d in design.sampled_areas]
        return self.dimension("sampled_area", labels)


@dataclass(frozen=True)
class Scales:
    """The three scales of ability, and the maps between them.

    The layers' variables are on an *inner* scale, with intercept 0 and residual SD 1 unless fixed
    items say otherwise. Then θ = (inner − origin) / unit, and score = mean + sd θ.
    """

    origin: Term
    unit: Term
    mean: Tensor
    sd: Tensor

    def theta(self, inner: Term) -> Tensor:
        return (inner - self.origin) / self.unit

    def score(self, inner: Term) -> Tensor:
        return self.mean + self.sd * self.theta(inner)

    @property
    def points_per_unit(self) -> Tensor:
        """Turns a difference on the inner scale into one in scores."""
        return self.sd / self.unit


def quadratic(matrix: Tensor, vector: Tensor) -> Tensor:
    """vᵀ M v, in operations that the tape has."""
    return ((matrix @ vector) * vector).sum()


def _variable(
    prior: Prior, stem: str, name: str | None = None, dims: Dims = None, labels: Sequence[str] = ()
) -> Tensor:
    inner = {key: _variable(own, label) for key, (label, own) in hyperpriors(stem, prior).items()}
    return pymc_class(prior)(name or stem, **(keywords(prior, labels) | inner), dims=dims)
