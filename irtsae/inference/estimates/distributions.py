"""The distribution of scores within each domain: shares at each level, percentiles and the SD.

Untested students follow the model. Where the population size is known, the tested ones count with
their plausible values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtsae.errors import IrtsaeError
from irtsae.inference.estimates.composition import Composition
from irtsae.inference.estimates.domains import Domains
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.finite import untested_levels
from irtsae.inference.estimates.mixtures import Mixture, Mixtures, Normal
from irtsae.inference.estimates.plausible import draw_abilities
from irtsae.inference.estimates.pooled_spread import log_variances
from irtsae.models.specification import Specification
from irtsae.models.types import Draw

_MOST_DRAWS = 1000
_DRAWS_FOR_SPREAD = 40  # without tested students to count, only the spread needs plausible values
_BISECTIONS = 24


@dataclass(frozen=True)
class Distribution:
    """One draw of every domain's: the model's for the `rest`, and the tested students' `scores`."""

    domains: Domains
    rest: Mixture | Normal
    scores: np.ndarray

    @property
    def _finite(self) -> bool:
        return self.domains.design.data.population_sizes is not None

    @property
    def _untested(self) -> np.ndarray:
        return np.maximum(self.domains.sizes * (1 - self.domains.tested), 1)

    def level_shares(self, cuts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Domains by levels. A score on a cut belongs to the level above."""
        domains = self.domains
        below = np.column_stack([self.rest.below(np.full(len(domains), cut)) for cut in cuts])
        rest = np.diff(below, prepend=0, append=1, axis=1).clip(0, 1)
        if not self._finite:
            return rest
        count = self._untested.round().astype(np.int64)
        rest = rng.multinomial(count, rest) / count[:, None]
        cell = domains.index * rest.shape[1] + np.searchsorted(cuts, self.scores, side="right")
        seen = np.bincount(cell, domains.shares, rest.size).reshape(rest.shape)
        return domains.tested[:, None] * seen + (1 - domains.tested[:, None]) * rest

    def quantile(self, p: float, rng: np.random.Generator) -> np.ndarray:
        if not self._finite:
            return self.rest.quantile(p)
        domains, rest, tested = self.domains, self.rest, self.domains.tested
        luck = rng.normal(size=len(domains)) * np.sqrt(p * (1 - p) / self._untested)
        target = np.clip(p + (1 - tested) * luck, p / 4, 1 - (1 - p) / 4)
        low = np.minimum(rest.mean - 8 * rest.sd, self.scores.min() - 1)
        high = np.maximum(rest.mean + 8 * rest.sd, self.scores.max())
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            seen = self._seen_up_to(middle)
            reached = tested * seen + (1 - tested) * rest.below(middle) >= target - 1e-9
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    @cached_property
    def _ranked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All scores on one axis, each domain's moved past the last's: the moves, the sorted
        scores, and the sum of the shares before each."""
        moves = (np.ptp(self.scores) + 3) * np.arange(len(self.domains))
        order = (moved := self.scores + moves[self.domains.index]).argsort()
        return moves, moved[order], np.r_[0, self.domains.shares[order].cumsum()]

    def _seen_up_to(self, scores: np.ndarray) -> np.ndarray:
        """The share of each domain's tested students with at most its score."""
        (moves, moved, before), counts = self._ranked, self.domains.counts
        last = counts.cumsum()
        reached = moved.searchsorted(scores + moves, side="right").clip(last - counts, last)
        return before[reached] - before[last - counts]

    def sd(self, rng: np.random.Generator) -> np.ndarray:
        """With the divisor N. The untested students' mean and variance vary as a normal's do."""
        if not self._finite:
            return self.rest.sd
        domains, rest, tested, count = self.domains, self.rest, self.domains.tested, self._untested
        seen = domains.means(self.scores)
        inside = tested * domains.means((self.scores - seen[domains.index]) ** 2)
        inside += (1 - tested) * rest.sd**2 * rng.gamma((count - 1) / 2, 2 / count)
        gap = seen - rng.normal(rest.mean, rest.sd / np.sqrt(count))
        return np.sqrt(inside + tested * (1 - tested) * gap**2)


def checked_cuts(cuts: Sequence[float]) -> np.ndarray:
    """The scores that part the proficiency levels, as an array."""
    try:
        edges = np.atleast_1d(np.asarray(cuts, dtype=float))
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if not (
        edges.ndim == 1 and len(edges) and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
    ):
        raise IrtsaeError(f"cuts is {cuts!r}. Give increasing scores, such as 400, 475, 550.")
    return edges


def checked_percents(percents: Sequence[float]) -> np.ndarray:
    wanted = np.atleast_1d(np.asarray(percents, dtype=float))
    if not (len(wanted) and ((wanted > 0) & (wanted < 100)).all()):
        raise IrtsaeError(f"percents is {percents}. Give numbers between 0 and 100.")
    return wanted


def some_draws(draws: Draws) -> np.ndarray:
    """The positions of up to 1,000 evenly spaced draws."""
    return draws.spread(min(_MOST_DRAWS, len(draws)))


def distributions(
    spec: Specification, draws: Draws, rng: np.random.Generator, variable: int | None = None
) -> Iterator[Distribution]:
    """At `some_draws`: of the areas or, given a `variable`, of their subgroups by it."""
    if spec.layers.options.plain and variable is None:
        yield from _plain_distributions(spec, draws, rng)
        return
    composition = None if variable is None else Composition(spec, variable)
    domains = composition.domains if composition else Domains(spec.design)
    mixtures = Mixtures(spec, draws, domains, rng)
    finite = spec.data.population_sizes is not None
    for draw in (draws[k] for k in some_draws(draws)):
        level, from_schools = untested_levels(spec, draw)
        luck = rng.normal(0, np.sqrt(from_schools))
        if composition:
            means = (spec.area_levels(draw) + luck)[:, None]
            means = (means + composition.deviations(draw, rng)).ravel()
        else:
            means = level + luck
        rest = mixtures.at(draw, means, from_schools[domains.area])
        yield Distribution(domains, rest, _scores(spec, draw, rng) if finite else np.zeros(0))


def _scores(spec: Specification, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    theta = draw_abilities(spec.likelihood, spec.design, spec.population(draw), "joint", rng)
    return spec.scale[0] + spec.scale[1] * theta


def _plain_distributions(
    spec: Specification, draws: Draws, rng: np.random.Generator
) -> Iterator[Distribution]:
    """Normal ones, with the SDs of `pooled_spread`."""
    domains, (mean, sd) = Domains(spec.design), spec.scale
    finite = spec.data.population_sizes is not None
    spreads: list[tuple[np.ndarray, np.ndarray]] = []
    scores = np.zeros(0)
    # In a shuffled order, so that the draws that supply the spreads come from every chain.
    for count, k in enumerate(rng.permutation(some_draws(draws))):
        draw = draws[k]
        centre = spec.layers.areas.model_means(draw)
        if finite or count < _DRAWS_FOR_SPREAD:
            scores = _scores(spec, draw, rng)
            spreads = [*spreads[1 - _DRAWS_FOR_SPREAD :], log_variances(spec, scores, centre)]
        location, variance = spreads[-1 if finite else count % _DRAWS_FOR_SPREAD]
        spread = np.exp((location + np.sqrt(variance) * rng.normal(size=len(domains))) / 2)
        level, from_schools = untested_levels(spec, draw)
        rest = mean + sd * rng.normal(level, np.sqrt(from_schools))
        spread = np.sqrt(np.maximum(spread**2 - sd**2 * from_schools, spread**2 / 4))
        yield Distribution(domains, Normal(rest, spread), scores)
