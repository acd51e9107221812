"""Coordinates of the sites' effects over time: a Kalman filter backwards, then draws forwards.

A site's estimate at time t is a + w_t plus an error, for its lasting effect a and its drift
w_t = φ_t w_t−1 + s_t z_t. The filter is in information form, in which a time with no sample simply
adds nothing. This is forward filtering and backward sampling (Carter and Kohn, 1994) with time
reversed, so that each z_t is placed given the earlier ones.
"""

from typing import Any, NamedTuple

import pytensor.tensor as pt

from irtsae.inference.sampler.layers.layer import LayerCoordinates
from irtsae.inference.sampler.reparameterisation import Estimate
from irtsae.models.types import Tensor, Term


class _Information(NamedTuple):
    """What a site's estimates from some time on say of a and of w at that time: the log-likelihood
    −(aa a² + 2 aw a w + ww w²) / 2 + score_a a + score_w w."""

    aa: Term = 0.0
    aw: Term = 0.0
    ww: Term = 0.0
    score_a: Term = 0.0
    score_w: Term = 0.0

    def updated(self, value: Tensor, precision: Tensor) -> "_Information":
        """The measurement update, by an estimate of a + w."""
        added = (precision,) * 3 + (precision * value,) * 2
        return _Information(*(old + new for old, new in zip(self, added, strict=True)))

    def propagated(self, phi: Term, sd: Tensor) -> "_Information":
        """The time update, to the previous drift: the step between them is integrated out."""
        shrinkage = 1 / (1 + sd**2 * self.ww)
        gain, carried = sd**2 * shrinkage * self.aw, phi * shrinkage
        return _Information(
            aa=self.aa - gain * self.aw,
            aw=carried * self.aw,
            ww=carried * phi * self.ww,
            score_a=self.score_a - gain * self.score_w,
            score_w=carried * self.score_w,
        )


class Coordinates(LayerCoordinates):
    def pool(self) -> None:
        """Filter each site's residuals, to what they say of all that lasts."""
        space, layer, information = self.space, self.layer, _Information()
        self.lasting_sd = space.at(layer.lasting_sd)
        ratios: Any = space.at(layer.between_ratio)
        self.transitions = [(space.at(phi), space.at(sd)) for phi, sd in layer.transitions]
        self.filtered: list[_Information] = []
        for t, areas in reversed(list(enumerate(layer.areas_at))):
            value, precision = (part[areas] for part in self.levels.residuals)
            self.filtered.insert(
                0, information.updated(value / ratios[t], precision * ratios[t] ** 2)
            )
            information = self.filtered[0].propagated(*self.transitions[t])
        lasting = Estimate.of(information.score_a, information.aa)
        self.precision, self.levels.sites = lasting.precision, lasting.blurred(self.lasting_sd**2)

    def place(self) -> None:
        space, layer, sd = self.space, self.layer, self.lasting_sd
        standardised = Estimate(self.levels.sites.value / sd, self.precision * sd**2)
        space[layer.lasting_step] = space.blup(space[layer.lasting_step], standardised, 0.0, 1.0)
        lasting, drift, steps = self.levels.site_effect + sd * space[layer.lasting_step], 0.0, []
        for t, (known, (phi, sd)) in enumerate(zip(self.filtered, self.transitions, strict=True)):
            variance = 1 / (1 + sd**2 * known.ww)
            score = sd * (known.score_w - known.aw * lasting - known.ww * phi * drift)
            steps.append(variance * score + pt.sqrt(variance) * space[layer.drift_step][t])
            space.log_jacobian += 0.5 * pt.log(variance).sum()
            drift = phi * drift + sd * steps[-1]
        space[layer.drift_step] = pt.stack(steps)
