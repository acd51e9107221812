"""A site's effect over time: a part that lasts, and one that drifts as a stationary AR(1).

This is the model of Rao and Yu (1994). Effects k steps apart have the correlation κ + (1 − κ) ρᵏ.
The parameters are that at one step, the `persistence`, and the share of it that never fades. Unlike
Rao and Yu's two variances, the data tell those apart. With two times there is only the first, and ρ
is 0.

Areas lie further apart at some times than at others, so all that the regression leaves of their
levels is multiplied by a ratio λ_t. The ratios have the geometric mean 1.
"""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import helmert

from irtsae.models.layers.layer import Layer, LayerBuilder, Scales, Variable
from irtsae.models.priors.prior import UNIT_INTERVAL, Prior
from irtsae.models.types import Draw, Numeric, Tensor, Term

CONTRASTS = Prior("Normal", mu=0, sigma=0.2)


def logs_by_time(builder: LayerBuilder, name: str) -> Tensor:
    """A log ratio for each time. They sum to 0, and the parameter `name` is their contrasts."""
    count = builder.design.data.n_times
    dim = builder.dimension("time_contrast", np.arange(count - 1))
    return builder.data(helmert(count).T) @ builder.declared(name, dim)


class Time(Layer):
    borrows = True

    def applies(self) -> bool:
        """With one site, its times are only terms of the area layer."""
        return self.design.data.times is not None and self.design.has_area_layer

    def set_up(self) -> None:
        """`areas_at` is times by sites: the area that each site is at each time."""
        data = self.design.data
        assert data.times
        self.times, self.areas_at = data.times, data.area_times.unstack(np.arange(data.n_areas)).T

    def variables(self) -> list[Variable]:
        share = Prior("Beta", alpha=2, beta=2), UNIT_INTERVAL
        return [
            Variable(
                "persistence",
                "coefficient",
                "correlation of an area's effects at the shortest lag",
                *share,
            ),
            Variable(
                "lasting",
                "coefficient",
                "share of that which never fades",
                *share,
                when=len(self.times) > 2,
            ),
            Variable("lasting_step", "inner", "each site's lasting effect, standardised"),
            Variable("drift_step", "inner", "the innovations of its drift, standardised"),
            Variable("between_contrasts", "inner", "contrasts of log λ_t", CONTRASTS),
            Variable(
                "between_ratio", "coefficient", "SD between areas at a time, over that at all times"
            ),
        ]

    def build(self, builder: LayerBuilder) -> None:
        shares = {name: builder.declared(name) for name in ("persistence", "lasting")}
        self.kappa, self.rho = self._kappa_and_rho(shares)
        dims = builder.dimension("time", self.times.labels), builder.sites()
        self.lasting_step = builder.effects("lasting_step", 0.0, 1.0, dims[1])
        self.drift_step = builder.effects("drift_step", 0.0, 1.0, dims)
        self.between_ratio = logs_by_time(builder, "between_contrasts").exp()

    def effects(self, builder: LayerBuilder, variance: Tensor) -> Tensor:
        """Each area's λ_t (site_effect + a + w_t), where a site's effects have this `variance`.

        The lasting part a has the SD `lasting_sd`. The drift is w_t = φ_t w_t−1 + s_t z_t, and
        `transitions` holds each (φ_t, s_t): φ_t is ρ to the power of the gap before t, and
        s_t² = (1 − κ) variance (1 − φ_t²). The errors of imputed covariates join a or s_t.
        """
        import pytensor.tensor as pt

        self.lasting_sd = (self.kappa * variance + builder.lasting_variance) ** 0.5
        self.transitions: list[tuple[Term, Tensor]] = []
        lasting = builder.site_effect + self.lasting_sd * self.lasting_step
        drift, by_time, passing = 0.0, [], builder.passing_variance
        carried = [0.0, *(self.rho ** float(gap) for gap in self.times.lags.diagonal(1))]
        for t, (phi, areas) in enumerate(zip(carried, self.areas_at, strict=True)):
            imputed = passing if isinstance(passing, float) else passing[areas]
            sd = ((1 - self.kappa) * variance * (1 - phi**2) + imputed) ** 0.5
            self.transitions.append((phi, sd))
            drift = phi * drift + sd * self.drift_step[t]
            by_time.append(self.between_ratio[t] * (lasting + drift))
        return pt.concatenate(by_time)[np.argsort(self.areas_at, axis=None)]

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        builder.report("between_ratio", self.between_ratio, "time")

    def cautions(self) -> Iterable[str]:
        if np.bincount(self.design.sampled_sites).max() == 1:
            yield (
                f"No area in {self.design.data.area!r} is sampled at two times, so how far their "
                "effects persist rests on its prior, and so do their changes. Those of the whole "
                "do not."
            )

    def correlations(self, draw: Draw) -> np.ndarray:
        """Of a site's effects at one draw: times by times."""
        kappa, rho = self._kappa_and_rho(draw)
        return kappa + (1 - kappa) * rho**self.times.lags

    def ratios(self, draw: Draw, areas: np.ndarray) -> np.ndarray:
        """λ at the times of these rows of a table of areas, which may be longer than the fit's."""
        return draw["between_ratio"][..., areas % len(self.times)]

    def _kappa_and_rho(self, values: Draw) -> tuple[Numeric, Numeric | float]:
        if len(self.times) <= 2:
            return values["persistence"], 0.0
        kappa = values["persistence"] * values["lasting"]
        return kappa, (values["persistence"] - kappa) / (1 - kappa)
