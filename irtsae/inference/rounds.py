"""Sampling in rounds: more draws, smaller steps or a safer grid, as the diagnostics ask."""

import json
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from irtsae.errors import warn
from irtsae.inference.diagnostics import grid_faults, has_safer_grid
from irtsae.inference.fit import Fit
from irtsae.inference.posterior import label_draws
from irtsae.inference.progress import Reporter
from irtsae.inference.sampler.additions import Start, around_the_mode
from irtsae.inference.sampler.density import Density
from irtsae.inference.sampler.nuts import Chains, DivergedError, run_nuts
from irtsae.inference.sampler.preparation import prepare
from irtsae.inference.sampler.trouble import Watched, steep_advice, steep_items, suspect_advice
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Population
from irtsae.models.joint import JointModel
from irtsae.models.specification import Specification

DRAWS, _EXTENSIONS, _NEW_GRIDS = 1000, 2, 2
_ACCEPTANCES = (0.85, 0.95, 0.99)
_SMALL, _SMALL_ACCEPTANCE, _FEW_STUDENTS = 300, 0.78, 400
_SLOW_STEPS, _DRAWS_TO_TELL = 100, 100  # a sound run takes 15 or 31 steps a draw
_ADDED_TUNE = 300  # more warm-up, in which NUTS must find the scale of added terms by itself
_STEEP_DEPTH = 6  # at most 63 steps a draw, where steep items would ask for a thousand


@dataclass(frozen=True)
class Request:
    """The user's settings. What is None may change between rounds; the rest may not."""

    chains: int
    draws: int | None
    tune: int
    target_accept: float | None
    grid: Grid | None


def _first_acceptance(spec: Specification, size: int) -> float:
    """A target that keeps the step near 0.225, at which 15 steps cross a standard normal.

    With thousands of parameters a higher one gives smaller steps, and NUTS doubles them to 31.
    Areas' own SDs double the coordinates, so a small model needs a lower target to keep to 7 steps;
    with guessing to estimate, or few students, it would then diverge. The constants are measured.
    """
    smooth = spec.data.n_students >= _FEW_STUDENTS and not np.isnan(spec.items.fixed.c).any()
    if size <= _SMALL and smooth and not spec.layers.options.plain:
        return _SMALL_ACCEPTANCE
    at_that_step = math.erfc(0.0049 * math.sqrt(size / 2))
    return min(_ACCEPTANCES[0], round(max(at_that_step, 0.6), 2))


class Rounds:
    """One prepared model, sampled in as many rounds as it needs."""

    def __init__(
        self, model: JointModel, density: Density, request: Request, seed: int, cores: int,
        reporter: Reporter,
    ) -> None:  # fmt: skip
        self.model, self.density, self.request, self.reporter = model, density, request, reporter
        self.items = model.specification.items
        self.seed, self.cores, self.rng = seed, cores, np.random.default_rng(seed)
        usual = [_first_acceptance(model.specification, len(density.start)), *_ACCEPTANCES[1:]]
        self.acceptances = [request.target_accept] if request.target_accept else usual
        self.extensions = 0 if request.draws else _EXTENSIONS
        self.new_grids = 0 if request.grid else _NEW_GRIDS
        self.restarts, self.suspects, self.warned = 0, "", False
        self.steep: dict[str, float] = {}
        self.discarded_divergences, self.at_wall = 0, False
        added = any(term not in density.graph.own for term in density.additions.terms)
        self.has_added_terms, self.tune = added, request.tune + _ADDED_TUNE * added
        if density.additions.terms:
            reporter.stage(
                f"Compiling {'the added terms' if added else 'the priors'} with PyTensor"
            )
            _ = density.additions.compiled_logp
        reporter.stage("Finding the mode")
        self.prepared = prepare(density, request.grid, cores, self.rng, self._watch)

    def until_converged(self, room: int) -> Fit:
        """Sample. `room` is how many rounds' draws the memory holds."""
        self.extensions = min(self.extensions, room - 1)
        chains = self._chains("Sampling")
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

    def _watch(self, state: Population) -> None:
        """Warn at the first sight of steep items, since the rest of the run may be long."""
        found = steep_items(self.items, state)
        if found and not self.steep:
            warn(f"{steep_advice(self.items, found)} As they are, sampling is slow.")
            # Smaller steps would cost many times more, and seldom help.
            self.acceptances, self.new_grids = self.acceptances[:1], min(self.new_grids, 1)
            self.warned = True
        self.steep |= found

    def _watch_chains(self, chains: Chains) -> None:
        """A chain may have found steep slopes far from the mode."""
        pilot, whitening, _ = self.prepared
        centres = self.density.variables(pilot, whitening, np.median(chains.draws, axis=1))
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
            again = self._chains("Sampling again on a safer grid")
            if again.interrupted:
                raise KeyboardInterrupt
            return again
        hopeless = self.steep and (report.divergences or grid_faults(attrs))
        if not report.mixed and self.extensions and not hopeless:
            self.extensions -= 1
            return chains.followed_by(self._chains("Taking more draws"))
        return None

    def _chains(self, stage: str) -> Chains:
        """One round, begun again with smaller steps at its first divergence while that may be."""
        chains, tune, draws = self.request.chains, self.tune, self.request.draws or DRAWS
        bound = self.density.bind(self.prepared.pilot, self.prepared.whitening)
        bounded, size = self.steep and not self.request.target_accept, len(self.density.start)
        while True:
            self.reporter.stage(stage, chains * (tune + draws))
            density = Watched(bound, self.density.pieces, self.density.graph)
            try:
                found = run_nuts(
                    density, size, self._starts(), partial(self._progress, density),
                    give_up=partial(self._smaller_steps_may_help, density),
                    chains=chains, tune=tune, draws=draws,
                    target_accept=self.acceptances[0], cores=self.cores,
                    seed=int(self.rng.integers(1, 2**62)), maxdepth=_STEEP_DEPTH if bounded else 10,
                )  # fmt: skip
            except DivergedError as error:
                self.discarded_divergences += error.count
                self.acceptances.pop(0)
                self.restarts += 1
                self.reporter.note(f"A transition diverged. {self._blame(density)}")
                stage = "Sampling again with smaller steps"
            else:
                if found.statistics["diverging"].any():
                    self._blame(density)
                return found

    def _smaller_steps_may_help(self, density: Watched) -> bool:
        """Asked at a divergence. At a wall they would only shrink without end."""
        self.at_wall |= density.met_wall and self.has_added_terms
        return len(self.acceptances) > 1 and not self.at_wall

    def _starts(self) -> list[Start]:
        additions, centre = self.density.additions, self.prepared.whitening.centre
        if not additions.free:
            return [around_the_mode(len(centre))]
        return additions.starts(self.density.pieces, centre, self.request.chains, self.rng)

    def _progress(self, density: Watched, draws: int, gradients: int) -> None:
        self.reporter.advance_to(draws)
        # At 0.99 steps are small by choice, and the reason has been told or is the user's own.
        expected = self.warned or self.acceptances[0] >= _ACCEPTANCES[-1]
        if not expected and gradients > _SLOW_STEPS * max(draws, _DRAWS_TO_TELL):
            self.warned = True
            warn(
                f"Sampling is slow: {gradients // max(draws, 1):,} steps a draw, where 15 to 31 "
                f"are usual. {self._blame(density)}"
            )

    def _blame(self, density: Watched) -> str:
        self.suspects = suspect_advice(self.items, *density.suspects()) or self.suspects
        return self.suspects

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
        attrs: dict[str, object] = {
            "random_seed": self.seed,
            "arguments": json.dumps(vars(self.request), default=lambda number: number.item()),
            "tune": self.tune,
            "target_accept": self.acceptances[0],
            "n_gradients": chains.n_gradients,
            "partial": int(chains.interrupted),
            "restarts": self.restarts,
            "at_wall": int(self.at_wall),
            "discarded_divergences": self.discarded_divergences,
            "trouble": steep_advice(self.items, self.steep) if self.steep else self.suspects,
        }
        rng = np.random.default_rng([self.seed, 1])
        fit = Fit(self.model, label_draws(self.density, self.prepared, chains, attrs, rng))
        fit.diagnostics()
        return fit
