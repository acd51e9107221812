"""Before sampling: find the mode, fit the grid and the pilot to it, and whiten around it.

The sampler's coordinates are built on pilot estimates, and good pilots need a point near the mode.
So the search alternates: it climbs in the coordinates that it has, refits them to the point
reached, and climbs again. Its result changes how fast the chains mix, and never the posterior.
docs/computation.md lists the stages.
"""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from irtsae.errors import IrtsaeError
from irtsae.inference.sampler import curvature
from irtsae.inference.sampler.density import UNIT, Density
from irtsae.inference.sampler.item_coordinates import (
    first_item_pilot,
    item_centres,
    item_position,
    item_regressions,
)
from irtsae.inference.sampler.layers.students import pilot_estimates, weigh_evidence
from irtsae.inference.sampler.quadrature import balanced_grid, fit_grid, safer_grid, strained_states
from irtsae.inference.sampler.reparameterisation import Pilot
from irtsae.inference.sampler.whitening import Whitening
from irtsae.inference.tape.evaluators import Gradient
from irtsae.models.graph import build_graph
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Population
from irtsae.models.items.variables import Estimated
from irtsae.models.types import Draw

type Watch = Callable[[Population], None]

_TRIAL_DRAWS, _TRIAL_SD = 100, 1.3  # their extremes are like those of some thousand real draws
_ASTRAY = 3  # widths of the grid from its middle, past which a trial draw's abilities are absurd
_REACH = 3.5  # posterior SDs by which a group's level may move
_NUDGE = 1e-5  # the step of a finite difference
_TIGHT = 0.1  # of an SD that should be about 1
_STUDENTS_TO_SHARE = 10_000  # with fewer, handing a gradient to a thread costs what it saves


class Prepared(NamedTuple):
    """What the search gives the sampler. `arrays` is the form in which a checkpoint holds it."""

    pilot: Pilot
    whitening: Whitening
    grid: Grid

    def arrays(self) -> dict[str, np.ndarray]:
        pilot = {f"pilot {name}": np.asarray(value) for name, value in self.pilot.items()}
        return pilot | self.whitening._asdict() | {"grid": np.array(self.grid)}

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray]) -> "Prepared":
        """The inverse of `arrays`."""
        pilot = {k.removeprefix("pilot "): v for k, v in arrays.items() if k.startswith("pilot ")}
        whitening = Whitening(*(arrays[name] for name in Whitening._fields))
        return cls(pilot, whitening, Grid.of(arrays["grid"]))


def prepare(
    density: Density,
    grid: Grid | None,
    workers: int,
    rng: np.random.Generator,
    watch: Watch = lambda state: None,
) -> Prepared:
    """Climb in stages, each time in coordinates fitted to the point reached.

    A `grid` that is given is not changed. `watch` is shown each stage's end, so that trouble can be
    told early.
    """
    if density.graph.abilities is not None or density.graph.added:
        return _prepare_from_plain_model(density, grid, workers, rng, watch)
    spec, n_subscales = density.graph.specification, density.graph.specification.items.n_subscales
    work = spec.data.n_students * (2 * n_subscales if n_subscales > 1 else 1)
    with ThreadPoolExecutor(workers) as pool:
        shared = pool if workers > 1 and work >= _STUDENTS_TO_SHARE else None
        search = _Search(density, grid or spec.first_grid, rng, watch, shared)
        search.rescale(step=0.01)
        # Coordinates are scaled by the data. Where a prior is far tighter, straddle by its SD.
        search.offsets *= np.where(search.scales < _TIGHT, search.scales, 1)
        search.climb(80)
        search.centre_levels(refit_grid=not grid)
        for _ in range(2):
            search.centre_items()
            search.rescale(step=0.5)
            search.climb(100)
        search.centre_items()
        search.decorrelate_items(workers)
        search.climb(60)
        search.centre_levels(refit_grid=not grid)
        search.climb(60)
        size = len(search.point)
        directions, sds = curvature.extreme_directions(search.local_density(), size, rng)
    whitening = Whitening(search.point, search.scales, directions, sds - 1)
    if not grid:
        search.try_grid(whitening)
    return Prepared(search.pilot, whitening, search.grid)


def _prepare_from_plain_model(
    density: Density, grid: Grid | None, workers: int, rng: np.random.Generator, watch: Watch
) -> Prepared:
    """Use the mode of the integrated form without additions. Warm-up scales added variables.

    Other densities may have no mode of their own: abilities can fit the responses ever better as a
    slope grows, and added effects their prior as its SD shrinks.
    """
    graph = density.graph
    plain = Density(build_graph(graph.specification, graph.priors, integrated=True))
    pilot, mode, grid = prepare(
        plain, grid if graph.abilities is None else None, workers, rng, watch
    )
    centre, scales = density.start.copy(), np.ones(len(density.start))
    directions = np.zeros((len(mode.directions), len(centre)))
    for name in density.coordinates.students.centred():
        centre[density.pieces[name]] = 0
    for name, plain_piece in plain.pieces.items():
        piece = density.pieces[name]
        centre[piece], scales[piece] = mode.centre[plain_piece], mode.scales[plain_piece]
        directions[:, piece] = mode.directions[:, plain_piece]
    return Prepared(pilot, Whitening(centre, scales, directions, mode.stretch), grid)


class _Search:
    """The point reached so far, each coordinate's SD there, and the pilot and grid that fit it."""

    def __init__(
        self,
        density: Density,
        grid: Grid,
        rng: np.random.Generator,
        watch: Watch,
        pool: Executor | None,
    ) -> None:
        self.density, self.grid, self.rng, self.watch, self.pool = density, grid, rng, watch, pool
        self.spec = spec = density.graph.specification
        self.point, self.scales = density.start.copy(), np.ones(len(density.start))
        state = spec.rough_population
        self.pilot = {"nodes": grid.nodes} | first_item_pilot(spec.items, spec.data.responses)
        evidence, design = weigh_evidence(spec, state, 1.0, grid), spec.design
        self.pilot |= pilot_estimates(evidence, design.group_index, np.zeros(design.n_groups))
        for layer in density.coordinates.layers:
            pilot, values = layer.start(evidence)
            self.pilot |= pilot
            self._move(dict.fromkeys(layer.centred(), 0.0) | values)
        self.offsets = self._offsets()
        self.centre_items(state)
        if not np.isfinite(self.local_density()(np.zeros(len(self.point)))[0]):
            raise IrtsaeError(
                "The model's log-density is not finite at the starting point. Check any priors "
                "or variables that you added, for instance with model.pymc_model.debug()."
            )

    def local_density(self) -> Gradient:
        """The log-density as a function of the distance from the point, in SDs."""
        density = self.density.bind(self.pilot, Whitening.diagonal(self.point, self.scales))
        return (
            curvature.averaged(density, self.offsets / self.scales, self.pool)
            if self.offsets.any()
            else density
        )

    def climb(self, steps: int) -> None:
        """Move towards the mode, in at most this many steps."""
        move = curvature.towards_mode(self.local_density(), len(self.point), steps)
        self.point = self.point + self.scales * move
        self.watch(self.spec.population(self._draw()))

    def rescale(self, step: float) -> None:
        """Set each coordinate's scale to its SD given the rest, by differences of this `step`."""
        pieces, size = self.density.pieces.values(), len(self.point)
        precision = curvature.precision_diagonal(self.local_density(), size, pieces, step, self.rng)
        self.scales = self.scales / np.sqrt(np.maximum(np.abs(precision), 0.1))

    def centre_levels(self, refit_grid: bool) -> None:
        """Take the layers' pilot estimates, and the grid, from the point."""
        spec, draw = self.spec, self._draw()
        state, unit = spec.population(draw), float(draw[UNIT])
        evidence = weigh_evidence(spec, state, unit, spec.likelihood.generous_grid(state))
        self.pilot |= pilot_estimates(evidence, spec.design.group_index, spec.group_levels(draw))
        if refit_grid:
            prior = spec.layers.variance_between_groups(draw) / spec.scale[1] ** 2 or np.inf
            slack = _REACH / np.sqrt(self.pilot["group_precision"] * unit**2 + 1 / prior + 0.1)
            self._use(fit_grid(spec.likelihood, state, slack[spec.design.group_index]))
        for layer in self.density.coordinates.layers:
            self.pilot |= layer.pilot(draw, evidence)
            self._move(dict.fromkeys(layer.centred(), 0.0))

    def centre_items(self, state: Population | None = None) -> None:
        """Take the items' pilot from `state`, by default that of the point, and move there."""
        spec, coordinates = self.spec, self.density.coordinates.items
        state = spec.population(self._draw()) if state is None else state
        centred = [
            part.variable.name for part in (coordinates.difficulties, coordinates.guessing) if part
        ]
        precision, by_share = self.pilot["y_precision"], len(centred) == 2
        self.pilot |= item_centres(spec.items, spec.data.responses, state, precision, by_share)
        self._move(dict.fromkeys(centred, 0.0))

    def decorrelate_items(self, workers: int) -> None:
        """Fit the regressions among each item's coordinates; their residuals are then sampled."""
        spec, items = self.spec, self.density.graph.items
        parameters = items.guessing, items.slopes, items.difficulties
        positions = np.column_stack([self._positions(parameter) for parameter in parameters])
        free = positions >= 0
        at, c_nudged, a_nudged = (
            item_position(spec.items, spec.population(self._draw(nudged)).items, self.pilot)
            for nudged in (None, positions[:, 0], positions[:, 1])
        )
        regressions, sds = item_regressions(
            curvature.precision_blocks(self.local_density(), len(self.point), positions, workers),
            np.where(free, self.scales[positions], 1.0),
            np.where(free[:, 0], c_nudged.g - at.g, 1) / _NUDGE,
            np.where(free[:, 1], a_nudged.marginal_slope - at.marginal_slope, 1) / _NUDGE,
        )
        self.pilot |= regressions
        self.scales[positions[free]] = sds[free]

    def try_grid(self, whitening: Whitening) -> None:
        """Check the grid at draws from a widened normal approximation, to spare a second run."""
        spec, z = self.spec, _TRIAL_SD * self.rng.normal(size=(_TRIAL_DRAWS, len(self.point)))
        # The check takes no extremes of the areas' SDs or of the shape, so those are not widened.
        for layer in filter(None, (spec.layers.spread, spec.layers.shape)):
            for name in self.density.pieces.keys() & {*layer.priors(), *layer.inner_names()}:
                z[:, self.density.pieces[name]] /= _TRIAL_SD
        draws = self.density.variables(self.pilot, whitening, z)
        # Where the approximation is far too wide, as for an outlier's variance, a draw overflows.
        state = [draws[name].reshape(len(z), -1) for name in spec.state_names() if name in draws]
        if not (finite := np.all([np.isfinite(v).all(axis=1) for v in state], axis=0)).any():
            return
        states = strained_states(spec, {name: values[finite] for name, values in draws.items()})
        low, high, _ = self.grid
        middle, far = (low + high) / 2, _ASTRAY * (high - low)
        if not (states := [s for s in states if np.max(abs(s.means - middle) + s.sigma) < far]):
            return
        likelihood, weights = spec.likelihood, spec.design.student_weights
        grid, errors = balanced_grid(likelihood, states, self.grid, weights)
        self._use(safer_grid(likelihood, states, grid, weights, errors))

    def _offsets(self) -> np.ndarray:
        """±1 for each level and effect, by which the search straddles the point; 0 if it need not.

        At a joint mode the areas' levels fit their students too well, and a spread and shape that
        help them to would win. Averaged over typical levels, that gain is gone.
        """
        offsets = np.zeros(len(self.point))
        if not self.spec.layers.options.plain or self.spec.layers.of_structure:
            for layer in self.density.coordinates.layers:
                for piece in (self.density.pieces[name] for name in layer.centred()):
                    offsets[piece] = self.rng.choice([-1, 1], piece.stop - piece.start)
        return offsets

    def _use(self, grid: Grid) -> None:
        self.grid, self.pilot["nodes"] = grid, grid.nodes

    def _move(self, values: dict[str, float]) -> None:
        """Set all the coordinates of each named variable to its value."""
        for name, value in values.items():
            self.point[self.density.pieces[name]] = value

    def _positions(self, parameter: Estimated | None) -> np.ndarray:
        """Where each item's parameter sits in the point; −1 where it is fixed or shared."""
        positions = np.full(self.spec.data.n_items, -1)
        if parameter:
            piece = self.density.pieces[parameter.variable.name]
            positions[parameter.items] = range(piece.start, piece.stop)
        return positions

    def _draw(self, nudged: np.ndarray | None = None) -> Draw:
        """The model's variables at the point, or with the coordinates `nudged` a little higher."""
        step = np.zeros((1, len(self.point)))
        if nudged is not None:
            step[0, nudged[nudged >= 0]] = _NUDGE
        plain = Whitening.diagonal(self.point, np.ones(len(self.point)))
        return {name: v[0] for name, v in self.density.variables(self.pilot, plain, step).items()}
