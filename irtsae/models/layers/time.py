"""A site's effect over time: a part that lasts, and one that drifts as a stationary AR(1).

Effects k steps apart have the correlation κ + (1 − κ) ρᵏ. The parameters are that at one step, the
`persistence`, and the share κ of it that never fades. Unlike Rao and Yu's variances, the data tell
those apart. With two times there is only the first, and ρ is 0.

Areas lie further apart at some times than at others, so all that the regression leaves of their
levels is multiplied by a ratio λ_t. The ratios have the geometric mean 1.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from irtsae.data.times import Times
from irtsae.models.builder import Builder, Scales
from irtsae.models.layers.layer import Layer, Variables
from irtsae.models.priors import Default, Prior
from irtsae.models.types import Draw, Numeric, Tensor, Term

_SHARE = Default(Prior("Beta", alpha=2, beta=2), (0.0, 1.0))
CONTRASTS = Default(Prior("Normal", mu=0, sigma=0.2))


def logs_by_time(builder: Builder, prior: str, count: int) -> Tensor:
    """A log ratio for each of `count` times. They sum to 0, and their contrasts have the prior."""
    dim = builder.dimension("time_contrast", np.arange(count - 1))
    return builder.data(helmert(count).T) @ builder.parameter(prior, dims=dim)


class Chain(NamedTuple):
    """The SD of each site's lasting effect; and for each time, w_t = `carried` w_t−1 + `sds`
    z_t."""

    lasting_sd: Tensor
    carried: list[Term]
    sds: list[Tensor]


@dataclass(frozen=True)
class TimeVariables(Variables):
    """`lasting` (sites) and `steps` (times by sites) are standard normal, and `ratios` is λ."""

    gaps: np.ndarray
    kappa: Tensor
    rho: Term
    lasting: Tensor
    steps: Tensor
    ratios: Tensor

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        builder.report("between_ratio", self.ratios, "time")

    def chain(self, variance: Tensor, lasting: Term, passing: Term) -> Chain:
        """For effects of this `variance`, with more that is `lasting` by site or `passing` by
        area."""
        drift, n_times = (1 - self.kappa) * variance, len(self.gaps) + 1
        carried = [0.0, *(self.rho ** float(gap) for gap in self.gaps)]
        more = [
            passing if isinstance(passing, float) else passing[t::n_times] for t in range(n_times)
        ]
        sds = [(drift * (1 - phi**2) + own) ** 0.5 for phi, own in zip(carried, more, strict=True)]
        return Chain((self.kappa * variance + lasting) ** 0.5, carried, sds)

    def effects(self, chain: Chain, above: Term) -> Tensor:
        """Of each area, which is a site at a time, with what the layers `above` add to its site."""
        import pytensor.tensor as pt

        lasting, drift, found = above + chain.lasting_sd * self.lasting, 0.0, []
        for t, (phi, sd) in enumerate(zip(chain.carried, chain.sds, strict=True)):
            drift = phi * drift + sd * self.steps[t]
            found.append(self.ratios[t] * (lasting + drift))
        return pt.stack(found, axis=1).ravel()


@dataclass(frozen=True)
class Time(Layer):
    times: Times

    def priors(self) -> dict[str, Default]:
        return dict.fromkeys(self._shares, _SHARE) | {"between_contrasts": CONTRASTS}

    def build(self, builder: Builder) -> TimeVariables:
        import pytensor.tensor as pt

        found = {name: builder.parameter(name) for name in self._shares}
        dims = builder.dimension("time", self.times.labels), builder.sites(self.design)
        lasting = builder.effects("lasting_step", 0.0, 1.0, dims[1])
        steps = builder.effects("drift_step", 0.0, 1.0, dims)
        ratios = pt.exp(logs_by_time(builder, "between_contrasts", len(self.times)))
        gaps = self.times.lags.diagonal(1)
        return TimeVariables(gaps, *_kappa_and_rho(found), lasting, steps, ratios)

    def coefficients(self) -> dict[str, str]:
        return self._shares | {
            "between_ratio": "SD between areas at a time, over that at all times"
        }

    def inner_names(self) -> set[str]:
        return {"lasting_step", "drift_step", "between_contrasts"}

    def cautions(self) -> Iterable[str]:
        if np.bincount(self.design.sampled_sites).max() == 1:
            yield (
                f"No area in {self.design.data.area!r} is sampled at two times, so how far their "
                "effects persist rests on its prior, and so do their changes. Those of the whole "
                "do not."
            )

    def correlations(self, draw: Draw) -> np.ndarray:
        """Times by times."""
        kappa, rho = _kappa_and_rho(draw)
        return kappa + (1 - kappa) * rho**self.times.lags

    def ratios(self, draw: Draw, areas: np.ndarray) -> np.ndarray:
        """λ at the times of these rows of a table of areas, at one draw or at many."""
        return draw["between_ratio"][..., areas % len(self.times)]

    @property
    def _shares(self) -> dict[str, str]:
        found = {"persistence": "correlation of an area's effects at the shortest lag"}
        return found | (
            {"lasting": "share of that which never fades"} if len(self.times) > 2 else {}
        )


def _kappa_and_rho(values: Draw) -> tuple[Numeric, Numeric | float]:
    if "lasting" not in values:
        return values["persistence"], 0.0
    kappa = values["persistence"] * values["lasting"]
    return kappa, (values["persistence"] - kappa) / (1 - kappa)
