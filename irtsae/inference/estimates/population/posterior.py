"""The posterior of the cells' figures. What is costly to draw is kept for the next table.

Every result is an array of draws by cells by abilities, with a last axis for any levels. The means
of areas and schools have all the posterior's draws, and everything else has `Draws.thinned`. Each
quantity has a random stream of its own, so no table depends on which were asked for before it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.population import finite
from irtsae.inference.estimates.population.abilities import Abilities, correlated_errors
from irtsae.inference.estimates.population.cells import Cells
from irtsae.inference.estimates.population.composition import Composition
from irtsae.inference.estimates.population.distributions import Bootstrap, Distribution, Residuals
from irtsae.inference.estimates.population.misfit import Misfit, Shift
from irtsae.inference.estimates.population.shapes import EmpiricalShapes
from irtsae.models.integral.shapes import NORMAL
from irtsae.models.specification import Specification

_DOUBLE_PRECISION = 2000  # the most cells for which draws are kept in it, as in the posterior


class Figures(NamedTuple):
    """Draws of the cells' `moments`, a mean and a variance, and of their `shares` at any `cuts`."""

    moments: np.ndarray
    shares: np.ndarray
    cuts: tuple[float, ...]


def _remembered[R](method: Callable[..., R]) -> Callable[..., R]:
    """Keep a method's results in the object's `memory`, which goes when the object does."""

    @wraps(method)
    def remembering(self: "CellPosterior", *arguments: Any) -> R:
        key = method.__name__, *arguments
        if key not in self.memory:
            self.memory[key] = method(self, *arguments)
        return self.memory[key]

    return remembering


class CellPosterior:
    """Of one fit, with one `random_seed`."""

    def __init__(self, spec: Specification, draws: Draws, random_seed: int | None = None) -> None:
        self.spec, self.draws = spec, draws
        self.memory: dict[tuple, Any] = {}
        self._figures: dict[tuple[Cells, bool], Figures] = {}
        self._seed = int(draws.generator(random_seed).integers(2**63))

    def forget(self) -> None:
        """Free the memory of what was kept. It comes out the same if it is asked for again."""
        self.memory.clear()
        self._figures.clear()

    def stream(self, *purpose: object) -> np.random.Generator:
        """The same random numbers whenever the `purpose` is the same."""
        return np.random.default_rng([self._seed, crc32(repr(purpose).encode())])

    @_remembered
    def cells(self, schools: bool, variable: int | None) -> Cells:
        return Cells(self.spec.design, schools, variable)

    def means(self, cells: Cells, by_subscale: bool) -> np.ndarray:
        """The cells' means.

        Those of subgroups are centred as all the draws are, so that they average to exactly their
        domain's estimate.
        """
        domains = self._domain_means(cells.schools, by_subscale)
        if cells.variable is None:
            return domains
        thinned = domains[self.draws.thinned]
        thinned = thinned + (domains.mean(axis=0, dtype=float) - thinned.mean(axis=0, dtype=float))
        if cells.finite:
            return thinned[:, cells.domain] + self._finite_deviations(by_subscale)[cells.variable]
        return thinned[:, cells.domain] + self._deviations(cells, by_subscale)

    def figures(self, cells: Cells, by_subscale: bool, cuts: Sequence[float] = ()) -> Figures:
        """The cells' moments and shares. One pass over the draws serves the domains and all their
        subgroups, and the latest is kept."""
        known = self._figures.get((cells, by_subscale))
        if known is None or (len(cuts) and known.cuts != tuple(cuts)):
            family = self._family(cells)
            for each, figures in zip(family, self._read(family, by_subscale, cuts), strict=True):
                self._figures[each, by_subscale] = figures
        return self._figures[cells, by_subscale]

    def distributions(
        self, family: Sequence[Cells], by_subscale: bool
    ) -> Iterator[list[list[Distribution]]]:
        """At each thinned draw, a distribution for each of the `family` and each ability.

        They share the draw's plausible values, SDs, shapes and untested schools.
        """
        spec, rng, first = self.spec, self.stream("population"), family[0]
        subscales = range(spec.items.n_subscales) if by_subscale else [None]
        shapes = [EmpiricalShapes(spec, self.draws, k, self.stream("shapes")) for k in subscales]
        misfits = [Misfit(spec, self.draws, k, self.stream("misfit")) for k in subscales]
        bootstraps = [
            [Bootstrap(cells, self.stream("offsets", cells.variable)) for _ in subscales]
            for cells in family
        ]
        grid = self._at(0, by_subscale).grid() if first.finite else None
        for count, position in enumerate(self.draws.thinned):
            state = self._at(position, by_subscale)
            residuals = _residuals(state, shapes, [misfit.at(count) for misfit in misfits], rng)
            scores = list(state.plausible_values(grid, rng).T) if grid else [None] * len(shapes)
            covariances = first.finite * finite.untested_school_covariances(state)
            errors, variances = correlated_errors(covariances, rng), covariances.diagonal(0, 1, 2)
            result = []
            for cells, by_ability in zip(family, bootstraps, strict=True):
                means = self._expected_means(cells, state, count, position) + errors[cells.area]
                given = means.T, variances[cells.area].T, state.student_means.T, residuals, scores
                result.append(list(map(Bootstrap.draw, by_ability, *given)))
            yield result

    def _at(self, position: int, by_subscale: bool) -> Abilities:
        return Abilities(self.spec, self.draws[position], by_subscale)

    def _family(self, cells: Cells) -> list[Cells]:
        """The domains and, if `cells` are subgroups, the subgroups by every variable."""
        variables = [] if cells.variable is None else range(len(self.spec.design.subgroups))
        return [self.cells(cells.schools, variable) for variable in (None, *variables)]

    def _expected_means(
        self, cells: Cells, state: Abilities, count: int, position: int
    ) -> np.ndarray:
        """Of the cells' untested students, at the thinned draw `count`."""
        if cells.schools:
            domains = self._domain_means(True, state.by_subscale)[position]
        else:  # known subgroup shares tell who is left, in place of the area's covariate means
            domains = finite.untested_means(state) if cells.variable is None else state.model_means
        if cells.variable is None:
            return domains
        return domains[cells.domain] + self._deviations(cells, state.by_subscale)[count]

    def _read(self, family: list[Cells], by_subscale: bool, cuts: Sequence[float]) -> list[Figures]:
        edges, results = np.array(cuts, float), []
        abilities = self.spec.items.n_subscales if by_subscale else 1
        for cells in family:
            shape = len(self.draws.thinned), len(cells), abilities
            dtype = np.float32 if len(family[0]) > _DOUBLE_PRECISION else np.float64
            moments, shares = np.empty((*shape, 2), dtype), np.ones((*shape, len(cuts) + 1), dtype)
            results.append(Figures(moments, shares, tuple(cuts)))
        streams = [self.stream("untested", cells.variable).spawn(2) for cells in family]
        for count, drawn in enumerate(self.distributions(family, by_subscale)):
            for by_ability, result, rngs in zip(drawn, results, streams, strict=True):
                for k, distribution in enumerate(by_ability):
                    result.moments[count, :, k] = distribution.moments(rngs[0])
                    if len(cuts):
                        result.shares[count, :, k] = distribution.shares(edges, rngs[1])
        for cells, result in zip(family[1:], results[1:], strict=True):
            _reconcile(cells, result.shares, results[0].shares)
        return results

    @_remembered
    def _domain_means(self, schools: bool, by_subscale: bool) -> np.ndarray:
        """The areas' means, or else those of the sampled schools' populations.

        The model gives the level of a school's tested students. The school's mean differs from it
        by the sampling error of their covariates, (X̄ − x̄)ᵀΓ, whose variance is ΓᵀΣΓ / n for the
        covariance Σ within schools and the effective number n of students.
        """
        abilities, design = Abilities(self.spec, self.draws.values, by_subscale), self.spec.design
        if not schools:
            return abilities.area_means
        # Differences from a sample's means show only 1 − 1 / n of the covariance.
        shown = max(design.population_shares @ (1 - 1 / design.effective_sizes), 1e-9)
        explained = abilities.slopes.mT @ design.within_covariance @ abilities.slopes / shown
        means, rng = abilities.group_means.copy(), self.stream("schools")
        if explained.any():
            for levels, n in zip(np.moveaxis(means, 1, 0), design.effective_sizes, strict=True):
                levels += _matched_errors(levels, explained / n, rng)
        return means

    @_remembered
    def _deviations(self, cells: Cells, by_subscale: bool) -> np.ndarray:
        """Of the subgroups' model means from their domains'."""
        composition = Composition(cells, self.stream("composition", cells.variable, by_subscale))
        states = (self._at(position, by_subscale) for position in self.draws.thinned)
        if not by_subscale:
            return np.array([composition.of_composite(state) for state in states])
        profiles = np.array([composition.of_profiles(state) for state in states])
        return self._deviations(cells, False) + profiles

    @_remembered
    def _finite_deviations(self, by_subscale: bool) -> list[np.ndarray]:
        """The same in finite populations, for every variable.

        The cells' errors are inversely proportional to their shares, so their deviations are
        independent of their average, and can be added to the area's draws.
        """
        family, rng = self._family(self.cells(False, 0))[1:], self.stream("finite", by_subscale)
        results = [self._deviations(cells, by_subscale).copy() for cells in family]
        grid = self._at(0, by_subscale).grid()
        for count, position in enumerate(self.draws.thinned):
            state = self._at(position, by_subscale)
            moments = state.posterior_moments(grid)
            for cells, result in zip(family, results, strict=True):
                rest = state.model_means[cells.area] + result[count]
                result[count] = cells.centred(finite.finite_means(state, cells, rest, moments, rng))
        if by_subscale:  # the subscales must average to the composite
            for result, composite in zip(results, self._finite_deviations(False), strict=True):
                result += composite - (result @ self.spec.subscale_weights)[..., None]
        return results


def _residuals(
    state: Abilities,
    empirical: Sequence[EmpiricalShapes],
    shifts: Sequence[Shift],
    rng: np.random.Generator,
) -> list[Residuals]:
    """Those of each ability. An unsampled area's SD, and a small area's shape, are drawn afresh."""
    spec, draw, spread = state.spec, state.draw, state.spec.layers.spread
    area_ratios, student_ratios = np.ones(spec.data.n_areas), None
    if spread is not None:
        area_ratios = np.exp(rng.normal(*spread.predicted(draw, spec.scale[1])))
        area_ratios[spec.design.sampled_areas] = spread.area_ratios(draw)
        student_ratios = spread.subgroup_ratios(draw) if spread.terms else None
    shapes = spec.layers.shape.drawn_for_areas(draw, rng) if spec.layers.shape else NORMAL
    row_of = np.zeros(spec.data.n_areas, int) if shapes.normal else shapes.row_of
    sds = np.sqrt(state.covariance.diagonal())
    return [
        Residuals(
            sd,
            area_ratios,
            student_ratios,
            *refined.blended(shapes.below(loading), row_of),
            shift,
        )
        for sd, loading, refined, shift in zip(sds, state.loadings, empirical, shifts, strict=True)
    ]


def _matched_errors(
    levels: np.ndarray, covariances: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Normal errors to add to draws of `levels`, with moments matched so that they add no Monte
    Carlo error to the mean or the variance (Barraquand, 1995)."""
    errors, centred = correlated_errors(covariances, rng), levels - levels.mean(axis=0)
    errors -= errors.mean(axis=0)
    errors -= centred * (centred * errors).sum(axis=0) / ((centred**2).sum(axis=0) + 1e-30)
    return errors * np.sqrt(covariances.mean(axis=0).diagonal() / (errors.var(axis=0) + 1e-30))


def _reconcile(cells: Cells, shares: np.ndarray, of_domains: np.ndarray) -> None:
    """Make the subgroups' shares at each level average to their domain's, in place, at each draw.

    A level that has too much gives it up in proportion, and what each subgroup lost goes to the
    levels that have too little. This is the rounding of Altschuler, Weed and Rigollet (2017,
    algorithm 2), which keeps every share between 0 and 1 and their sum at 1.
    """
    weights = cells.domain_shares.reshape(*cells.shape, 1, 1)
    for parts, target in zip(shares, of_domains[:, :, None], strict=True):
        parts = parts.reshape(*cells.shape, *parts.shape[1:])
        total = (weights * parts).sum(axis=1, keepdims=True)
        lacking = (target - total).clip(min=0)
        excess = parts * (total - target).clip(min=0) / (total + 1e-30)
        destinations = lacking / (lacking.sum(axis=-1, keepdims=True) + 1e-30)
        parts += excess.sum(axis=-1, keepdims=True) * destinations - excess
