"""Each area's own SD: log σ_d = log σ + b (γ_d − γ̄) + e_d, with e_d ~ Normal(0, τ²).

Each time, and each subgroup but the first, also has a log ratio of its SD, the same in all areas.
The parts are centred over the tested students, so σ is the geometric mean of their SDs.

Free items can bend the scale, which makes the SD go with the mean, and they do so to hide any
misfit of their curves. So with free items the term in b levels off at ±0.25.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtsae.models.builder import Builder, Scales
from irtsae.models.layers.areas import Areas, AreaVariables
from irtsae.models.layers.layer import Layer, Variables
from irtsae.models.layers.time import CONTRASTS, logs_by_time
from irtsae.models.prior_values import Elements
from irtsae.models.priors import POSITIVE, Default, Prior
from irtsae.models.types import Draw, Numeric, Tensor, Term

SLOPE_SD = 1.0
MOST_TREND = 0.25


@dataclass(frozen=True)
class AreaSpread:
    """`levels` are the sampled areas' γ_d − γ̄, and `ratios` their σ_d / σ. `by_time` is each time's
    log ratio, and `of_time` that of each area's time."""

    slope: Tensor
    sd: Tensor
    effects: Tensor
    levels: Tensor
    ratios: Tensor
    by_time: Tensor | None
    of_time: Term


@dataclass(frozen=True)
class SpreadVariables(Variables):
    """`ratios` is each cohort's SD over σ, and `mean_square` their mean square over students."""

    layer: "Spread"
    by_area: AreaSpread | None
    ratios: Tensor
    mean_square: Tensor

    def sds(self, sd: Tensor) -> Tensor:
        """Each student's SD, where σ is `sd`."""
        return (sd * self.ratios)[self.layer.cohorts[1]]

    def report_sds(self, builder: Builder, scales: Scales) -> None:
        if self.by_area:
            builder.report("area_spread", self.by_area.ratios, "sampled_area")

    def report_coefficients(self, builder: Builder, scales: Scales) -> None:
        if self.by_area:
            builder.report("spread_beta", self.by_area.slope * scales.unit)
        if self.by_area and self.by_area.by_time is not None:
            builder.report("within_ratio", self.by_area.by_time.exp(), "time")


@dataclass(frozen=True)
class Spread(Layer):
    areas: Areas
    levels_off: bool

    @property
    def by_area(self) -> bool:
        return len(self.design.sampled_areas) > 1

    @property
    def by_time(self) -> bool:
        """With one site, its times are the areas."""
        return self.by_area and self.design.has_area_layer and self.design.data.times is not None

    @cached_property
    def terms(self) -> list[str]:
        return [name for part in self.design.subgroups for name in part.names[1:]]

    def priors(self) -> dict[str, Default]:
        priors = {}
        if self.by_area:
            priors["spread_slope"] = Default(Prior("Normal", mu=0, sigma=SLOPE_SD))
            priors["spread_sd"] = Default(Prior("Gamma", alpha=2, beta=10), POSITIVE)
        if self.by_time:
            priors["within_contrasts"] = CONTRASTS
        if self.terms:
            terms = Elements("spread_term", self.terms)
            priors["subgroup_spread"] = Default(Prior("Normal", mu=0, sigma=0.2), elements=terms)
        return priors

    def build(self, builder: Builder, areas: AreaVariables) -> SpreadVariables:
        import pytensor.tensor as pt

        design, by_area = self.design, None
        first, cohort = self.cohorts
        ratios: Term = 1.0
        if self.by_area:
            slope, sd = builder.parameter("spread_slope"), builder.parameter("spread_sd")
            effects = builder.effects("spread_effect", 0.0, sd, builder.sampled_areas(design))
            levels = areas.level[areas.sampled]
            levels = levels - (self._area_weights * levels).sum()
            logs, by_time, of_time = self.trend(slope * levels) + effects, None, 0.0
            if self.by_time:
                by_time = logs_by_time(builder, "within_contrasts", design.data.n_times)
                of_time = by_time[design.sampled_areas % design.data.n_times]
                logs = logs + of_time
            own = pt.exp(logs - (self._area_weights * logs).sum())
            by_area = AreaSpread(slope, sd, effects, levels, own, by_time, of_time)
            ratios = own[design.sampled_area_index[first]]
        if self.terms:
            dims = builder.dimension("spread_term", self.terms)
            logs = builder.parameter("subgroup_spread", dims=dims)
            ratios = ratios * pt.exp(builder.data(self._indicators) @ logs)
        weights = np.bincount(cohort, design.data.weights) / design.data.weights.sum()
        ratios = pt.as_tensor(ratios)
        return SpreadVariables(self, by_area, ratios, (weights * ratios**2).sum())

    def coefficients(self) -> dict[str, str]:
        found = {"spread_beta": "change in log SD per SD of the scale in the area's mean"}
        if self.by_time:
            found["within_ratio"] = "SD within areas at a time, over that at all times"
        of_subgroups = {"subgroup_spread": "log ratio of a subgroup's SD to the first's"}
        return (found if self.by_area else {}) | (of_subgroups if self.terms else {})

    def sds(self) -> dict[str, str]:
        return {"spread_sd": "SD of areas' log SDs, given their means"} if self.by_area else {}

    def inner_names(self) -> set[str]:
        names = {"spread_slope", "spread_effect"} if self.by_area else set()
        return names | {"within_contrasts"} if self.by_time else names

    def state_names(self) -> list[str]:
        return ["area_spread"] * self.by_area + ["subgroup_spread"] * bool(self.terms)

    def trend(self, linear: Numeric) -> Numeric:
        """What an area's mean adds to its log SD, given b (γ_d − γ̄)."""
        return linear / (1 + (linear / MOST_TREND) ** 2) ** 0.5 if self.levels_off else linear

    def area_ratios(self, draw: Draw) -> np.ndarray:
        """σ_d / σ in the sampled areas, at one draw or at many."""
        return draw["area_spread"] if self.by_area else np.ones(1)

    def subgroup_ratios(self, draw: Draw) -> np.ndarray:
        """What the subgroups multiply each student's SD by."""
        if not self.terms:
            return np.ones(self.design.data.n_students)
        return np.exp(self._indicators @ draw["subgroup_spread"])[self.cohorts[1]]

    def ratios_of(self, draws: Draw, indicators: np.ndarray) -> np.ndarray:
        """The same for new students with these `indicators` of `terms`: draws by students."""
        return np.exp(draws["subgroup_spread"] @ (indicators - self.term_means).T)

    def regression(self, draws: Draw) -> tuple[np.ndarray, np.ndarray]:
        """What a mean one SD of the scale above the average adds to the log SD; and τ."""
        return self.trend(draws["spread_beta"]), draws["spread_sd"]

    def predicted(self, draw: Draw, unit: float) -> tuple[np.ndarray, float]:
        """The mean and SD of log(σ_d / σ) in each area, were it not sampled.

        `unit` is the scale's SD.
        """
        if not self.by_area:
            return np.zeros(self.design.data.n_areas), 0.0
        levels = self.areas.model_means(draw)
        sampled, weights = self.design.sampled_areas, self._area_weights
        logs = self.trend(draw["spread_beta"] * (levels - weights @ levels[sampled]) / unit)
        if self.by_time:
            logs = logs + np.tile(np.log(draw["within_ratio"]), self.design.data.n_sites)
        return logs - weights @ (logs[sampled] + draw["spread_effect"]), float(draw["spread_sd"])

    @cached_property
    def term_means(self) -> np.ndarray:
        """The share of the tested students in each of `terms`."""
        weights = self.design.student_weights / self.design.student_weights.sum()
        return np.concatenate([np.bincount(p.index, weights)[1:] for p in self.design.subgroups])

    @cached_property
    def _area_weights(self) -> np.ndarray:
        sizes = np.bincount(self.design.sampled_area_index, self.design.student_weights)
        return sizes / sizes.sum()

    @cached_property
    def cohorts(self) -> tuple[np.ndarray, np.ndarray]:
        """Students of one area and subgroups share an SD: the first of each, and each one's set."""
        key = self.design.sampled_area_index
        for part in self.design.subgroups:
            key = np.unique(key * len(part.labels) + part.index, return_inverse=True)[1]
        return np.unique(key, return_index=True, return_inverse=True)[1:]

    @cached_property
    def _indicators(self) -> np.ndarray:
        """Cohorts by `terms`, centred."""
        first, parts = self.cohorts[0], self.design.subgroups
        found = np.hstack([np.eye(len(part.labels))[part.index[first], 1:] for part in parts])
        return found - self.term_means
