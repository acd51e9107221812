"""Each area's own SD: log σ_d = log σ + b (γ_d − γ̄) + e_d, with e_d ~ Normal(0, τ²).

This is a location-scale model (Hedeker, Mermelstein and Demirtas, 2008). Each time, and each
subgroup but the first, also has a log ratio of its SD, the same in all areas. The parts are centred
over the tested students, so σ is the geometric mean of their SDs.

Free items can bend the scale, which makes the SD go with the mean, and they do so to hide any
misfit of their curves. So with free items the term in b levels off at ±0.25.
"""

import numpy as np

from irtsae.models.layers.layer import Layer, LayerBuilder, Scales, Variable
from irtsae.models.layers.time import CONTRASTS, logs_by_time
from irtsae.models.priors.prior import POSITIVE, Elements, Prior
from irtsae.models.types import Draw, Numeric, Term

SLOPE_SD = 1.0  # of the default prior of b
MOST_TREND = 0.25


class Spread(Layer):
    keyword, choices = "spread", ("common", "varying")

    def applies(self) -> bool:
        return super().applies() and (
            len(self.design.sampled_areas) > 1 or bool(self.design.subgroups)
        )

    def set_up(self) -> None:
        """The SD may vary `by_area`, `by_time` and by the subgroups in `terms`. With one site, its
        times are the areas. `_indicators` is cohorts by terms, less their means over students."""
        design, parts = self.design, self.design.subgroups
        self.by_area, self.levels_off = len(design.sampled_areas) > 1, self.items.free_scale
        self.by_time = self.by_area and self.above.time is not None
        self.terms = [name for part in parts for name in part.names[1:]]
        weights = design.student_weights / design.student_weights.sum()
        self._area_weights = np.bincount(design.sampled_area_index, weights)
        if parts:
            self._term_means = np.concatenate([np.bincount(p.index, weights)[1:] for p in parts])
            indicators = [np.eye(len(p.labels))[p.index[design.cohorts[0]], 1:] for p in parts]
            self._indicators = np.hstack(indicators) - self._term_means

    def variables(self) -> list[Variable]:
        by_area, by_time = self.by_area, self.by_time
        slope, sd = Prior("Normal", mu=0, sigma=SLOPE_SD), Prior("Gamma", alpha=2, beta=10)
        return [
            Variable("spread_slope", "inner", "b", slope, when=by_area),
            Variable(
                "spread_sd",
                "sd",
                "SD of areas' log SDs, given their means",
                sd,
                POSITIVE,
                when=by_area,
            ),
            Variable("spread_effect", "inner", "e_d", when=by_area),
            Variable("area_spread", "other", "σ_d / σ", when=by_area, state=True),
            Variable(
                "spread_beta",
                "coefficient",
                "change in log SD per SD of the scale in the area's mean",
                when=by_area,
            ),
            Variable("within_contrasts", "inner", "of the times' logs", CONTRASTS, when=by_time),
            Variable(
                "within_ratio",
                "coefficient",
                "SD within areas at a time, over that at all times",
                when=by_time,
            ),
            Variable(
                "subgroup_spread",
                "coefficient",
                "log ratio of a subgroup's SD to the first's",
                CONTRASTS,
                elements=Elements("spread_term", self.terms),
                when=self.terms,
                state=True,
            ),
        ]

    def build(self, builder: LayerBuilder) -> None:
        if self.by_area:
            self._build_areas(builder)
        if self.terms:
            logs = builder.data(self._indicators) @ builder.declared("subgroup_spread")
            builder.sd_ratios *= logs.exp()

    def _build_areas(self, builder: LayerBuilder) -> None:
        """Of the sampled areas, `levels` is γ_d − γ̄ and `of_time` the log ratio of their time."""
        design, weights = self.design, self._area_weights
        self.spread_slope = builder.declared("spread_slope")
        self.spread_sd = builder.declared("spread_sd")
        self.spread_effect = builder.effects(
            "spread_effect", 0.0, self.spread_sd, builder.sampled_areas()
        )
        levels = builder.area_level[design.sampled_areas]
        self.levels = levels - (weights * levels).sum()
        self.of_time: Term = 0.0
        if self.by_time:
            self.time_logs = logs_by_time(builder, "within_contrasts")
            self.of_time = self.time_logs[design.data.area_times.time[design.sampled_areas]]
        logs = self.trend(self.spread_slope * self.levels) + self.spread_effect + self.of_time
        self.area_spread = (logs - (weights * logs).sum()).exp()
        builder.sd_ratios *= self.area_spread[design.sampled_area_index[design.cohorts[0]]]

    def report(self, builder: LayerBuilder, scales: Scales) -> None:
        if self.by_area:
            builder.report("area_spread", self.area_spread, "sampled_area")
            builder.report("spread_beta", self.spread_slope * scales.unit)
        if self.by_time:
            builder.report("within_ratio", self.time_logs.exp(), "time")

    def trend(self, linear: Numeric) -> Numeric:
        """What an area's mean adds to its log SD, given b (γ_d − γ̄)."""
        return linear / (1 + (linear / MOST_TREND) ** 2) ** 0.5 if self.levels_off else linear

    def area_ratios(self, draw: Draw) -> np.ndarray:
        """σ_d / σ in the sampled areas."""
        return draw["area_spread"] if self.by_area else np.ones(1)

    def subgroup_ratios(self, draw: Draw) -> np.ndarray:
        """What the subgroups multiply each student's SD by, at one draw."""
        if not self.terms:
            return np.ones(self.design.data.n_students)
        return np.exp(self._indicators @ draw["subgroup_spread"])[self.design.cohorts[1]]

    def student_ratios(self, draw: Draw) -> np.ndarray:
        """Each student's SD over σ, at one draw."""
        return self.area_ratios(draw)[self.design.sampled_area_index] * self.subgroup_ratios(draw)

    def ratios_of(self, draws: Draw, indicators: np.ndarray) -> np.ndarray:
        """`subgroup_ratios` of students with these `indicators` of `terms`: draws by students."""
        return np.exp(draws["subgroup_spread"] @ (indicators - self._term_means).T)

    def regression(self, draws: Draw) -> tuple[np.ndarray, np.ndarray]:
        """What a mean one SD of the scale above the average adds to the log SD; and τ."""
        return self.trend(draws["spread_beta"]), draws["spread_sd"]

    def predicted(self, draw: Draw, unit: float) -> tuple[np.ndarray, float]:
        """The mean and SD of log(σ_d / σ) in each area at one draw, were it not sampled.

        `unit` is the scale's SD.
        """
        if not self.by_area:
            return np.zeros(self.design.data.n_areas), 0.0
        levels = self.above.areas.model_means(draw)
        sampled, weights = self.design.sampled_areas, self._area_weights
        logs = self.trend(draw["spread_beta"] * (levels - weights @ levels[sampled]) / unit)
        if self.by_time:
            logs = logs + np.log(draw["within_ratio"])[self.design.data.area_times.time]
        return logs - weights @ (logs[sampled] + draw["spread_effect"]), float(draw["spread_sd"])
