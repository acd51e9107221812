"""What the sampler asks of every layer's coordinates, and the coordinate of an SD.

The levels of a hierarchical model are placed as in Gaussian belief propagation. Normal
approximations to the likelihood are pooled upwards, from the groups to the regions. Each effect is
then written as its BLUP given those above it, plus its posterior SD times a coordinate.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform

from irtsae.inference.sampler.reparameterisation import Estimate, Pilot, Reparameterisation
from irtsae.models.design.design import LEAST_RELIABILITY, Design
from irtsae.models.graph import Graph
from irtsae.models.integral.likelihood import Integrals, Population, Slopes
from irtsae.models.types import Draw, Tensor, Term

# The first pilot, and the first values of the coordinates that do not start at 0.
type Start = tuple[Pilot, dict[str, float]]

# σ²/ψ stays above this. Near 1e-32 the levels round to their means, which makes a false mode.
_LEAST_RATIO = 1e-14
_FIRST_SAMPLE_VARIANCE = 0.1  # of one school or student, before any is estimated


class Evidence(NamedTuple):
    """What the responses say in one `state`. Multiplying by `unit` takes θ to the inner scale.

    `offset_information` is that on each group's means in its subscales, in θ.
    """

    state: Population
    unit: float
    moments: Integrals
    slopes: Slopes
    weights: np.ndarray
    group_precision: np.ndarray
    offset_information: np.ndarray | None = None

    def information(self, order: int) -> np.ndarray:
        """Each student's, on a standardised moment: weight times reliability to that power."""
        reliability = 1 - self.moments.variance / self.state.sigma**2
        return self.weights * np.maximum(reliability, LEAST_RELIABILITY) ** order

    def area_noises(self, design: Design) -> np.ndarray:
        """A rough sampling variance of each sampled area's level."""
        noises = 1 / np.bincount(design.group_parent, self.group_precision)
        return noises + _FIRST_SAMPLE_VARIANCE * design.inverse_sizes * design.has_sample_level

    def site_weights(self, design: Design, area_sd: float = 0.4) -> np.ndarray:
        """Roughly, the precision with which each site tells of the effects that it shares."""
        total = np.bincount(design.sampled_sites, 1 / self.area_noises(design), design.data.n_sites)
        return total / (1 + area_sd**2 * total)


@dataclass
class Levels:
    """What the layers' coordinates hand to each other, on the inner scale.

    Attributes
    ----------
    coordinates
        Each layer's, by its name.
    groups, areas
        Estimates of the groups' levels, and of the sampled areas'.
    residuals, sites
        Estimates of what the regression leaves of every area's level; and of the effects that each
        site shares with others, less those placed so far, which sum to `site_effect`.
    shared_variance
        What those effects add to the variance of the intercept.
    mean, variance
        The prior of each area's level, given what has been placed.
    """

    graph: Graph
    coordinates: dict[str, Any] = field(default_factory=dict)
    groups: Estimate = field(init=False)
    areas: Estimate = field(init=False)
    residuals: Estimate = field(init=False)
    sites: Estimate = field(init=False)
    site_effect: Term = 0.0
    shared_variance: Term = 0.0
    mean: Tensor = field(init=False)
    variance: Tensor = field(init=False)

    def add_site_effect(self, effect: Tensor) -> None:
        self.site_effect += effect
        self.sites = self.sites._replace(value=self.sites.value - effect)


@dataclass
class LayerCoordinates:
    """The coordinates of one built `layer`. Those of this class are PyMC's.

    The four passes are `prepare`, `pool`, `place` and `finish`. Each runs through all the layers
    before the next begins, and may read only the variables that are already placed.
    """

    space: Reparameterisation
    layer: Any
    levels: Levels
    requires: ClassVar[str] = ""  # an attribute of the layer, without which it keeps PyMC's

    def __post_init__(self) -> None:
        self.design: Design = self.layer.design
        self.recentred: list[str] = []  # what is centred on the pilot, beside the random effects
        self.prepare()

    def prepare(self) -> None:
        """Place what does not depend on the levels, such as the layer's SD."""

    def pool(self) -> None:
        """From the last layer to the first: pass the estimates in `levels` one step up."""

    def place(self) -> None:
        """From the first layer to the last: place its effects, given those above them."""

    def finish(self) -> None:
        """Likewise, place what depends on the levels."""

    def centred(self) -> list[str]:
        """The pieces of the point that are 0 where the variables equal their pilot estimates."""
        effects = [variable.name for variable in self.layer.table if not variable.prior]
        return [name for name in effects if name in self.space.pieces] + self.recentred

    def start(self, evidence: Evidence) -> Start:
        """Where the search for the mode begins."""
        return {}, {}

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        """What changes in the pilot once the search has reached `draw`."""
        return {}


class SdCoordinate:
    """Samples an SD σ by x, where log(1 + σ²/ψ) = resolution × softplus(x).

    ψ, the `noise`, is the sampling variance of a typical level. The likelihood of σ is close to
    normal in log(1 + σ²/ψ), with an SD of about √(2 / the number of levels): the `resolution`.
    An SD whose prior has an upper bound keeps PyMC's transform. If the data fix only a `share`
    of σ², that part takes its place.
    """

    def __init__(self, space: Reparameterisation, sd: Tensor, share: Term = 1.0) -> None:
        self.name, self.applies = sd.name, isinstance(space.transform(sd), LogTransform)
        if self.applies:
            x = space[sd]
            log_inflation = pt.softplus(x) * space.input(f"{sd.name}_resolution", 0)
            ratio = pt.expm1(log_inflation) + _LEAST_RATIO
            space[sd] = 0.5 * pt.log(space.input(f"{sd.name}_noise", 0) * ratio / share)
            space.log_jacobian += (log_inflation - pt.softplus(-x) - pt.log(ratio)).sum()
        self.variance: Tensor = space.at(sd) ** 2

    def start(self, noises: np.ndarray, sd: float = 0.5, **others: np.ndarray) -> Start:
        """The pilot, given each level's sampling variance, and the x at which σ is `sd`.

        `others` are further entries of the pilot.
        """
        noise, resolution = min(np.median(noises), 1.0), min(np.sqrt(2 / len(noises)), 1.0)
        pilot = {
            f"{self.name}_noise": np.array(noise),
            f"{self.name}_resolution": np.array(resolution),
        }
        softplus = np.log1p(sd**2 / noise) / resolution
        x = softplus + np.log(-np.expm1(-softplus))
        return pilot | others, {self.name: x} if self.applies else {}
