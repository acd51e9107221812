"""What every layer can be asked. The answers here are those of a layer with nothing to add."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from irtsae.data.files.tables import Table
from irtsae.models.builder import Builder, Scales
from irtsae.models.design import Design
from irtsae.models.priors import Default
from irtsae.models.types import Draw


class NewAreas(NamedTuple):
    """For each sampled area, on the inner scale: its students' level as fitted, and the normal
    distribution of that level in a new area with the same covariates, place and sample.

    Its variance has a part that is the area's `own` effect, one that is `lasting` over all of a
    site's times, and one that is `passing`. The first two are still to be multiplied by the square
    of the time's `ratio`.
    """

    fitted: np.ndarray | float = 0.0
    mean: np.ndarray | float = 0.0
    own: np.ndarray | float = 0.0
    lasting: np.ndarray | float = 0.0
    passing: np.ndarray | float = 0.0
    ratio: np.ndarray | float = 1.0

    @property
    def variance(self) -> np.ndarray | float:
        return self.ratio**2 * (self.own + self.lasting) + self.passing


class Outside(NamedTuple):
    """Areas that a fit lacks: their rows, their labels, the `values` of the area terms, and their
    `positions` in a table that runs through any times."""

    table: Table
    labels: list[str]
    values: np.ndarray
    positions: np.ndarray


class Stored(NamedTuple):
    """Part of a saved fit: values for JSON, and arrays with the names of their dimensions."""

    facts: dict[str, Any]
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]]


@dataclass(frozen=True)
class Layer:
    """One structure of the population. Only its own file knows its variables' names.

    A layer holds no part of any graph. Its `build` adds its variables to one, and returns them as
    `Variables`; its other methods read the posterior's draws.
    """

    design: Design

    def priors(self) -> dict[str, Default]:
        """The default prior of each parameter. Coefficients are per SD of their covariate."""
        return {}

    def coefficients(self) -> dict[str, str]:
        """The regression coefficients that it reports, in scores: each name, with its meaning."""
        return {}

    def sds(self) -> dict[str, str]:
        """The SDs that it reports, likewise."""
        return {}

    def inner_names(self) -> set[str]:
        """The variables whose convergence is judged by the reported ones that they make up."""
        return set()

    def state_names(self) -> list[str]:
        """The variables of its own that each student's distribution of ability follows from."""
        return []

    def cautions(self) -> Iterable[str]:
        """What the design leaves to the priors."""
        return ()

    def facts(self) -> dict[str, str]:
        """In words, for reprs and the report."""
        return {}

    def columns(self) -> list[str]:
        """Those that it needs of an area `outside` the fit, beside the area formula's."""
        return []

    def outside(self, draws: Draw, new: Outside) -> tuple[np.ndarray, np.ndarray]:
        """What it adds to the mean and variance of those areas' γ: draws by areas, in scores."""
        return np.zeros(1), np.zeros(1)

    def new_areas(self, draw: Draw, above: NewAreas) -> NewAreas:
        """Add this layer's part to that of the layers `above` it."""
        return above

    def stored(self) -> Stored:
        """What a saved fit needs of it, beside the data and the draws."""
        return Stored({}, {})


class Variables:
    """A layer's variables in one graph, on the inner scale."""

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        """Add the variables that `Layer.sds` names."""

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        """Add the variables that `Layer.coefficients` names."""
