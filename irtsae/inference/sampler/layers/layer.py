"""What the search for the mode asks of every layer's coordinates, and the coordinate of an SD."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform

from irtsae.inference.sampler.reparameterisation import Pilot, Reparameterisation
from irtsae.models.design import Design
from irtsae.models.group_likelihood import LEAST_RELIABILITY
from irtsae.models.integral.likelihood import Integrals, Population, Slopes
from irtsae.models.types import Draw, Tensor, Term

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


def area_noises(design: Design, evidence: Evidence) -> np.ndarray:
    """A rough sampling variance of each sampled area's level."""
    noises = 1 / np.bincount(design.group_parent, evidence.group_precision)
    return noises + _FIRST_SAMPLE_VARIANCE * design.inverse_sizes * design.has_sample_level


def site_weights(design: Design, evidence: Evidence, area_sd: float = 0.4) -> np.ndarray:
    """Roughly, the precision with which each site tells of the effects above its own."""
    own = np.bincount(design.sampled_sites, 1 / area_noises(design, evidence), design.data.n_sites)
    return own / (1 + area_sd**2 * own)


class SdCoordinate:
    """Samples an SD σ by x, where log(1 + σ²/ψ) = resolution × softplus(x).

    ψ, the `noise`, is the sampling variance of a typical level. The likelihood of σ is close to
    normal in log(1 + σ²/ψ), with an SD of about √(2 / the number of levels): the `resolution`.
    An SD whose prior has an upper bound keeps PyMC's own transform. If the data fix only a `share`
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

    def start(self, noises: np.ndarray, sd: float = 0.5) -> tuple[Pilot, dict[str, float]]:
        """The pilot, given each level's sampling variance, and the x at which σ is `sd`."""
        noise, resolution = min(np.median(noises), 1.0), min(np.sqrt(2 / len(noises)), 1.0)
        pilot = {
            f"{self.name}_noise": np.array(noise),
            f"{self.name}_resolution": np.array(resolution),
        }
        softplus = np.log1p(sd**2 / noise) / resolution
        return pilot, {self.name: softplus + np.log(-np.expm1(-softplus))} if self.applies else {}


class LayerCoordinates:
    """The answers here are those of a layer with nothing to add."""

    def centred(self) -> list[str]:
        """The pieces of the point that are 0 where the variables equal their pilot estimates."""
        return []

    def start(self, evidence: Evidence) -> tuple[Pilot, dict[str, float]]:
        """The first pilot, and the first values of coordinates that do not start at 0."""
        return {}, {}

    def pilot(self, draw: Draw, evidence: Evidence) -> Pilot:
        """What changes in the pilot once the search has reached `draw`."""
        return {}
