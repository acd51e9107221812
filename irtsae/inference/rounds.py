"""Sampling in rounds: more draws or a safer grid, as the diagnostics ask."""

import json
from dataclasses import dataclass
from functools import partial

import numpy as np

from irtsae.errors import warn
from irtsae.inference.diagnostics import grid_faults, has_safer_grid
from irtsae.inference.fit import Fit
from irtsae.inference.posterior import label_draws
from irtsae.inference.running.checkpoint import Checkpoint
from irtsae.inference.running.progress import Reporter
from irtsae.inference.running.runner import run_leg
from irtsae.inference.running.workers import Workers
from irtsae.inference.sampler.chains import Chains, Sampler
from irtsae.inference.sampler.density import Density
from irtsae.inference.sampler.legs import Block
from irtsae.inference.sampler.preparation import Prepared, prepare
from irtsae.inference.sampler.trouble import Suspects, steep_advice, steep_items
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Population
from irtsae.models.joint import JointModel

DRAWS, _EXTENSIONS, _NEW_GRIDS = 1000, 2, 2
_ACCEPTANCE = 0.85
_SLOW_STEPS, _DRAWS_TO_TELL = 100, 100  # a sound run takes 3 to 10 steps a draw
_ADDED_TUNE = 300  # more warm-up, in which the chains must find the scale of added terms
_MOST_STEPS, _STEEP_STEPS = 1024, 64  # a trajectory; steep items would ask for the most each time


@dataclass(frozen=True)
class Request:
    """The user's settings. What is None may change between rounds; the rest may not."""

    chains: int
    draws: int | None
    tune: int
    target_accept: float | None
    grid: Grid | None


class Rounds:
    """One prepared model, sampled in as many rounds as it needs."""

    def __init__(
        self, model: JointModel, density: Density, request: Request, seed: int, workers: Workers,
        checkpoint: Checkpoint, reporter: Reporter,
    ) -> None:  # fmt: skip
        self.model, self.density, self.request, self.reporter = model, density, request, reporter
        self.workers, self.checkpoint, self.items = workers, checkpoint, model.specification.items
        self.seed, self.rng = seed, np.random.default_rng([seed, 3])
        self.acceptance = request.target_accept or _ACCEPTANCE
        self.extensions = 0 if request.draws else _EXTENSIONS
        self.new_grids = 0 if request.grid else _NEW_GRIDS
        self.restarts, self.discarded_divergences, self.warned = 0, 0, False
        self.steep: dict[str, float] = {}
        self.suspects, self.n_draws, self.n_gradients = Suspects(density), 0, 0
        added = any(term not in density.graph.own for term in density.additions.terms)
        self.has_added_terms, self.tune = added, request.tune + _ADDED_TUNE * added
        if density.additions.terms:
            reporter.stage(
                f"Compiling {'the added terms' if added else 'the priors'} with PyTensor"
            )
            _ = density.additions.compiled_logp

    def until_converged(self, cores: int, room: int) -> Fit:
        """Sample. `room` is how many rounds' draws the memory holds."""
        self.extensions = min(self.extensions, room - 1)
        self.prepared = self._prepare(cores)
        chains = self._from_the_start("Sampling")
        fit = self._fit(chains)
        while not fit.partial:
            try:
                better = self._next_round(fit, chains)
            except KeyboardInterrupt:  # what the earlier rounds gave is whole, but unfinished
                fit.idata["posterior"].attrs["partial"] = 1
                return Fit(self.model, fit.idata)
            if better is None:
                break
            del fit  # frees the earlier draws first
            chains = better
            fit = self._fit(chains)
        return fit

    def _prepare(self, cores: int) -> Prepared:
        if saved := self.checkpoint.prepared():
            self._note_steep(json.loads(saved.pop("steep").item()))
            return Prepared.of(saved)
        self.reporter.stage("Finding the mode")
        rng = np.random.default_rng(self.seed)
        prepared = prepare(self.density, self.request.grid, cores, rng, self._watch)
        arrays = prepared.arrays() | {"steep": np.array(json.dumps(self.steep))}
        self.checkpoint.save_prepared(arrays)
        return prepared

    def _watch(self, state: Population) -> None:
        self._note_steep(steep_items(self.items, state))

    def _note_steep(self, found: dict[str, float]) -> None:
        """Warn at the first sight of steep items, since the rest of the run may be long."""
        if found and not self.steep:
            warn(f"{steep_advice(self.items, found)} As they are, sampling is slow.")
            self.new_grids, self.warned = min(self.new_grids, 1), True
        self.steep |= found

    def _watch_chains(self, chains: Chains) -> None:
        """A chain may have found steep slopes far from the mode."""
        pilot, whitening, _ = self.prepared
        medians = np.array([np.median(draws[::10], axis=0) for draws in chains.draws], float)
        centres = self.density.variables(pilot, whitening, medians)
        for chain in range(len(chains.draws)):
            centre = {name: values[chain] for name, values in centres.items()}
            self._watch(self.model.specification.population(centre))

    def _next_round(self, fit: Fit, chains: Chains) -> Chains | None:
        """The draws that mend what is wrong with `fit`; None if nothing more may be done."""
        report, attrs = fit.diagnostics(), fit.idata["posterior"].attrs
        if grid_faults(attrs) and has_safer_grid(attrs) and self.new_grids:
            self.new_grids, self.restarts = self.new_grids - 1, self.restarts + 1
            self.discarded_divergences += report.divergences
            grid = Grid.of(attrs["safer_grid"])
            pilot = self.prepared.pilot | {"nodes": grid.nodes}
            self.prepared = self.prepared._replace(grid=grid, pilot=pilot)
            again = self._from_the_start("Sampling again on a safer grid")
            if again.interrupted:
                raise KeyboardInterrupt
            return again
        hopeless = self.steep and (report.divergences or grid_faults(attrs))
        if not report.mixed and self.extensions and not hopeless:
            self.extensions -= 1
            self.reporter.stage("Taking more draws", self.request.chains * DRAWS)
            return chains.followed_by(self.sampler.draw(DRAWS))
        return None

    def _from_the_start(self, stage: str) -> Chains:
        """Warm new chains up, and take a round of draws."""
        chains, draws = self.request.chains, self.request.draws or DRAWS
        self.reporter.stage(stage, chains * (self.tune + draws))
        bound = self.density.bind(self.prepared.pilot, self.prepared.whitening)
        self.workers.use(bound)
        centre, pieces = self.prepared.whitening.centre, self.density.pieces
        starts = self.density.additions.starts(bound, pieces, centre, chains, self.rng)
        most_steps = _STEEP_STEPS if self.steep and not self.request.target_accept else _MOST_STEPS
        run = partial(run_leg, self.workers, self.checkpoint, self._progress)
        self.sampler = Sampler(run, starts, most_steps, self.rng)
        self.n_draws = self.n_gradients = 0
        self.sampler.warm_up(self.tune, self.acceptance)
        return self.sampler.draw(draws)

    def _progress(self, block: Block, new: bool) -> None:
        self.n_draws += len(block["n_steps"])
        self.n_gradients += int(block["n_steps"].sum())
        self.suspects.add(block["steepest"])
        self.reporter.advance(len(block["n_steps"]), timed=new)
        # At 0.99 steps are small by the user's own choice.
        expected = self.warned or self.acceptance >= 0.99
        if not expected and self.n_gradients > _SLOW_STEPS * max(self.n_draws, _DRAWS_TO_TELL):
            self.warned = True
            warn(
                f"Sampling is slow: {self.n_gradients // self.n_draws:,} steps a draw, where 3 to "
                f"10 are usual. {self.suspects.advice()}"
            )

    def _fit(self, chains: Chains) -> Fit:
        self.reporter.stage("Checking convergence")
        try:
            return self._checked_fit(chains)
        except KeyboardInterrupt:  # a first Ctrl-C here must not cost the finished draws
            self.extensions = self.new_grids = 0
            self.reporter.stage("Keeping the draws; press Ctrl-C again to lose them")
            return self._checked_fit(chains)

    def _checked_fit(self, chains: Chains) -> Fit:
        self._watch_chains(chains)
        statistics, suspects = chains.statistics, Suspects(self.density)
        suspects.add(statistics["steepest"][statistics["diverging"] | (statistics["halvings"] > 2)])
        attrs: dict[str, object] = {
            "random_seed": self.seed,
            "arguments": json.dumps(vars(self.request), default=lambda number: number.item()),
            "tune": self.tune,
            "target_accept": self.acceptance,
            "n_gradients": self.n_gradients,
            "partial": int(chains.interrupted),
            "restarts": self.restarts,
            "at_wall": int(self.has_added_terms and statistics["at_wall"].any()),
            "discarded_divergences": self.discarded_divergences,
            "trouble": steep_advice(self.items, self.steep) if self.steep else suspects.advice(),
        }
        rng = np.random.default_rng([self.seed, 1])
        fit = Fit(self.model, label_draws(self.density, self.prepared, chains, attrs, rng))
        fit.diagnostics()
        return fit
