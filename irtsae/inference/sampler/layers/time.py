"""Coordinates of the sites' effects over time: a Kalman filter backwards, then draws forwards."""

from typing import NamedTuple

import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import LayerCoordinates
from irtsae.inference.sampler.reparameterisation import Estimate, Reparameterisation
from irtsae.models.layers.time import Chain, TimeVariables
from irtsae.models.types import Tensor, Term


class _Message(NamedTuple):
    """What a site's estimates from some time on say of its lasting effect a and its drift w then:
    the log-likelihood −(aa a² + 2 aw a w + ww w²) / 2 + a a + w w."""

    aa: Term = 0.0
    aw: Term = 0.0
    ww: Term = 0.0
    a: Term = 0.0
    w: Term = 0.0

    def seeing(self, value: Tensor, precision: Tensor) -> "_Message":
        added = (precision,) * 3 + (precision * value,) * 2
        return _Message(*(old + new for old, new in zip(self, added, strict=True)))

    def before(self, carried: Term, sd: Tensor) -> "_Message":
        """The same in the previous time's drift, with the step between them integrated out."""
        kept = 1 / (1 + sd**2 * self.ww)
        gain, on = sd**2 * kept * self.aw, carried * kept
        return _Message(
            self.aa - gain * self.aw, on * self.aw, on * carried * self.ww, self.a - gain * self.w,
            on * self.w,
        )  # fmt: skip


class TimeCoordinates(LayerCoordinates):
    def __init__(
        self, space: Reparameterisation, time: TimeVariables, chain: Chain, areas: Estimate
    ) -> None:
        """`areas` estimates what the regression leaves of each area's level."""
        self._space, self._time, n_times = space, time, len(chain.sds)
        self.lasting_sd, message = space.at(chain.lasting_sd), _Message()
        self._messages: list[_Message] = []
        self._steps = [(space.at(phi), space.at(sd)) for phi, sd in zip(*chain[1:], strict=True)]
        ratios: Tensor = space.at(time.ratios)
        for t in reversed(range(n_times)):
            value, precision = (part[t::n_times] for part in areas)
            self._messages.insert(0, message.seeing(value / ratios[t], precision * ratios[t] ** 2))
            message = self._messages[0].before(*self._steps[t])
        self.sites = Estimate.of(message.a, message.aa)

    def place(self, above: Term) -> None:
        """Given what the layers `above` add to each site."""
        space, time, sd = self._space, self._time, self.lasting_sd
        left = Estimate((self.sites.value - above) / sd, self.sites.precision * sd**2)
        space[time.lasting] = space.blup(space[time.lasting], left, 0.0, 1.0)
        lasting, drift, steps = above + sd * space[time.lasting], 0.0, []
        for t, (message, (phi, sd)) in enumerate(zip(self._messages, self._steps, strict=True)):
            kept = 1 / (1 + sd**2 * message.ww)
            pull = message.w - message.aw * lasting - message.ww * phi * drift
            steps.append(kept * sd * pull + pt.sqrt(kept) * space[time.steps][t])
            space.log_jacobian += 0.5 * pt.log(kept).sum()
            drift = phi * drift + sd * steps[-1]
        space[time.steps] = pt.stack(steps)

    def centred(self) -> list[str]:
        return [self._time.lasting.name, self._time.steps.name]
