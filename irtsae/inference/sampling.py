"""`irtsae.sample`: from a model to a checked fit.

It finds the mode, warms the chains up, and then samples in *rounds*. After each round the
diagnostics decide what comes next, unless the user fixed that setting:

- a grid that the posterior strains: start again on a safer one;
- a divergence: start again in smaller steps;
- an R-hat or an effective sample size that falls short: let the same chains go on.

A fit never mixes the draws of two starts, so all its draws come from one exact Markov kernel.
"""

import json
import os
import secrets
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from irtsae.errors import IrtsaeError, number, warn, whole
from irtsae.inference.diagnostics import HIGHEST_ACCEPTANCE, LEAST_ESS, grid_faults, has_safer_grid
from irtsae.inference.fit import Fit
from irtsae.inference.posterior import label_draws
from irtsae.inference.running.checkpoint import Checkpoint, digest, graph_contents, held
from irtsae.inference.running.progress import Reporter
from irtsae.inference.running.workers import Workers, open_workers
from irtsae.inference.sampler.chains import Block, Chains, Sampler
from irtsae.inference.sampler.density import Density
from irtsae.inference.sampler.preparation import Prepared, prepare
from irtsae.inference.sampler.trouble import Suspects, steep_advice, steep_items
from irtsae.inference.storage import model_dataset
from irtsae.limits import free_memory, require_memory
from irtsae.models.integral.grid import Grid
from irtsae.models.integral.likelihood import Population
from irtsae.models.joint import JointModel
from irtsae.signals import sigterm_as_ctrl_c
from irtsae.version import VERSION

if TYPE_CHECKING:
    from distributed import Client

DRAWS = 1000  # per chain, in the first round
_LENGTHS = (2, 3, 5, 10)  # of the chains after each further round, in multiples of that
_ACCEPTANCES = (0.85, 0.95, HIGHEST_ACCEPTANCE)  # the default, and those after divergences
_NEW_GRIDS = 4
_SLOW_STEPS, _DRAWS_TO_TELL = 100, 100  # a sound run takes 3 to 10 steps a draw
_ADDED_TUNE = 300  # more warm-up, in which the chains must find the scale of added terms
_MOST_STEPS, _STEEP_STEPS = 1024, 64  # a trajectory; steep items would ask for the most each time
_WORK_PER_THREAD = 40_000  # patterns and students; below this a hand-over costs what it saves
_WORK_FOR_TWO_CHAINS = 12_000  # below this, chains mostly wait for each other's turn at the GIL


def sample(
    model: JointModel,
    *,
    chains: int = 4,
    draws: int | None = None,
    tune: int = 200,
    target_accept: float | None = None,
    cores: int | None = None,
    grid: Sequence[float] | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: "str | Client | None" = None,
    allow_unencrypted: bool = False,
) -> Fit:
    """Sample the posterior by Hamiltonian Monte Carlo, and check that it has converged.

    A fit that has not converged is returned with a warning that says what to do. Ctrl-C or
    SIGTERM returns the draws so far, marked as partial.

    Parameters
    ----------
    chains, tune
        The number of chains, and of warm-up draws in each. A graph that you have extended gets
        300 more.
    draws
        Draws per chain. By default 1,000, and then more, up to 10,000, while R-hat or the
        effective sample size falls short.
    target_accept
        The acceptance rate that warm-up fits the step to. A higher one takes more and smaller
        steps. By default it is 0.85, and sampling starts again at 0.95 and then at 0.99 if a
        transition diverges.
    cores
        How many cores to use; by default all. Spare cores share each chain's students.
    grid
        ``(low, high, nodes)`` for the integral over θ. By default it is fitted to the data,
        and sampling starts again on a safer one if the posterior strains it.
    random_seed
        The same seed, data and settings give the same draws on the same machine.
    progressbar
        Whether to show progress, on standard error or in the notebook.
    checkpoint
        A folder in which to save the run as it goes. The same call resumes from it, even after the
        process was killed, and gives the draws of an unbroken run. Other data, another model or
        other settings are refused, as is a second run at the same time. It stays until you
        delete it.
    scheduler
        The address of a Dask scheduler, or a client of it, on whose workers to run the chains.
        They are sent the responses, so beyond this machine the cluster must use ``tls://``.
    allow_unencrypted
        Whether to use a scheduler or workers on other machines without TLS.
    """
    if not isinstance(model, JointModel):
        raise IrtsaeError("sample takes an irtsae.JointModel(data, ...).")
    cores = _available_cores() if cores is None else cores
    seed = secrets.randbelow(2**31) if random_seed is None else random_seed
    request = _Request(chains, draws, tune, target_accept, None if grid is None else Grid.of(grid))
    for name, value, least in (
        ("chains", chains, 1),
        ("draws", DRAWS if draws is None else draws, 1),
        ("tune", tune, 20),
        ("cores", cores, 1),
        ("random_seed", seed, 0),
    ):
        whole(name, value, least)
    if target_accept is not None:
        number("target_accept", target_accept, "a rate such as 0.95", 0, 1)
    most_draws = _draws_in_memory(model, chains, draws or DRAWS)
    work = len(model.specification.likelihood.patterns.members) + 10 * model.data.n_students
    if work < _WORK_FOR_TWO_CHAINS:
        cores = 1
    threads = max(min(cores // chains, work // _WORK_PER_THREAD), 1)
    identity = {"version": VERSION, "random_seed": random_seed, **request._asdict()}
    identity |= digests(model) if checkpoint is not None else {}
    with (
        sigterm_as_ctrl_c(),
        open_workers(scheduler, allow_unencrypted, cores, chains) as workers,
        held(checkpoint) as folder,
        ThreadPoolExecutor(cores) as pool,
        threadpool_limits(1),
        Reporter(progressbar) as reporter,
    ):
        saved = Checkpoint(folder, identity, {"seed": int(seed), "threads": int(threads)})
        if saved.resumed:
            reporter.note(f"Resuming from {saved.folder}")
        density = Density(model.graph, saved.choices["threads"], pool)
        rounds = _Rounds(model, density, request, workers, saved, reporter)
        fit = rounds.until_converged(cores, most_draws)
    if not fit.converged:
        warn(" ".join([fit.diagnostics().verdict, *fit.diagnostics().problems]))
    return fit


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def digests(model: JointModel) -> dict[str, dict[str, str]]:
    """Of all that the posterior depends on. Files' names, and columns not in use, do not count."""
    added, values = model.graph.added, model.pymc_model.rvs_to_values
    added += [values[variable] for variable in added if variable in values]  # as observed data
    return {
        "data": digest(model.data.to_datatree().to_dataset()),
        "covariates, items, priors or options of the model": digest(model_dataset(model)),
        "terms added to the graph": digest(list(graph_contents(added))),
    }


def _draws_in_memory(model: JointModel, chains: int, draws: int) -> int:
    """How many draws a chain the free memory holds. A job whose `draws` do not fit is refused."""
    data, spec, sampled = model.data, model.specification, model.abilities == "sampled"
    layers, subscales = spec.layers, spec.items.n_subscales
    levels = data.n_areas + spec.design.n_groups
    numbers_per_draw = [  # coordinates and variables, of each part of the model
        3 * levels + 6 * data.n_items,
        3 * data.n_areas if layers.spread else 0,
        3 * len(layers.subgroups.blocks) if layers.subgroups else 0,
        8 * len(layers.shape.large_areas) if layers.shape else 0,
        2 * data.n_areas * (len(layers.of_structure) + spec.design.latent.sum()),
        4 * data.n_students if sampled else 0,
        3 * subscales * levels if subscales > 1 else 0,
    ]
    terms = int((data.responses >= 0).sum()) if sampled else subscales * data.n_students
    working, per_draw = 600 * terms * min(chains, 4), 12 * sum(numbers_per_draw) * chains  # bytes
    require_memory(
        per_draw * draws + working,
        f"sampling {chains} chains of {draws:,} draws",
        "Take fewer draws" + (", or use abilities='integrated'." if sampled else " or chains."),
    )
    return (free_memory() - working) // per_draw


class _Request(NamedTuple):
    """The user's settings. What is None may change between rounds; the rest may not."""

    chains: int
    draws: int | None
    tune: int
    target_accept: float | None
    grid: Grid | None


class _Rounds:
    """One model, sampled in as many rounds as it needs.

    `acceptances`, `lengths` and `new_grids` hold the remedies that are left, and `steep` the slopes
    of the items that are almost steps in θ.
    """

    def __init__(
        self,
        model: JointModel,
        density: Density,
        request: _Request,
        workers: Workers,
        checkpoint: Checkpoint,
        reporter: Reporter,
    ) -> None:
        self.model, self.density, self.request, self.reporter = model, density, request, reporter
        self.workers, self.checkpoint, self.items = workers, checkpoint, model.specification.items
        self.seed = checkpoint.choices["seed"]
        self.rng = np.random.default_rng([self.seed, 3])
        self.acceptances = [request.target_accept] if request.target_accept else [*_ACCEPTANCES]
        self.new_grids = 0 if request.grid else _NEW_GRIDS
        self.restarts = self.discarded_divergences = 0
        self.steep: dict[str, float] = {}
        self.suspects, self.warned = Suspects(density), False
        added = any(term not in density.graph.built_in for term in density.additions.terms)
        self.has_added_terms, self.tune = added, request.tune + _ADDED_TUNE * added
        if density.additions.terms:
            compiled = "the added terms" if added else "the priors"
            reporter.stage(f"Compiling {compiled} with PyTensor")
            _ = density.additions.compiled_logp

    def until_converged(self, cores: int, most_draws: int) -> Fit:
        """Sample until the diagnostics are content, or no remedy is left."""
        lengths = [] if self.request.draws else [DRAWS * times for times in _LENGTHS]
        self.lengths = [length for length in lengths if length <= most_draws]
        self.prepared = self._prepare(cores)
        chains = self._start("Sampling")
        while not (fit := self._fit(chains)).partial:
            try:
                better = self._next_round(fit, chains)
            except KeyboardInterrupt:  # what the earlier rounds gave is whole, but unfinished
                fit.idata["posterior"].attrs["partial"] = 1
                return Fit(self.model, fit.idata)
            if better is None:
                break
            del fit  # frees the earlier draws first
            chains = better
        return fit

    def _next_round(self, fit: Fit, chains: Chains) -> Chains | None:
        """The draws that mend what is wrong with `fit`; None if nothing more may be done."""
        report, attrs = fit.diagnostics(), fit.idata["posterior"].attrs
        if grid_faults(attrs) and has_safer_grid(attrs) and self.new_grids:
            self.new_grids -= 1
            grid = Grid.of(attrs["safer_grid"])
            pilot = self.prepared.pilot | {"nodes": grid.nodes}
            self.prepared = self.prepared._replace(grid=grid, pilot=pilot)
            return self._restart("on a safer grid", report.divergences)
        if self.steep and (report.divergences or grid_faults(attrs)):
            return None  # only a change to those items helps
        # No step is small enough for a wall, and none makes up for too few `draws`.
        mendable = not attrs["at_wall"] and (report.mixed or not self.request.draws)
        if report.divergences and mendable and len(self.acceptances) > 1:
            del self.acceptances[0]
            return self._restart("in smaller steps", report.divergences)
        taken = chains.draws.shape[1]
        longer = [length for length in self.lengths if length > taken]
        if report.mixed or not longer:
            return None
        # The ESS grows in step with the draws, so chains that are far short are not worth the most.
        if longer[0] > 3 * DRAWS and not report.min_ess * longer[-1] / taken >= LEAST_ESS:
            return None
        self.reporter.stage("Taking more draws", self.request.chains * (longer[0] - taken))
        return chains.followed_by(self.sampler.draw(longer[0] - taken))

    def _restart(self, how: str, divergences: int) -> Chains:
        self.restarts += 1
        self.discarded_divergences += divergences
        chains = self._start(f"Sampling again {how}")
        if chains.interrupted:  # the finished run is worth more than part of this one
            raise KeyboardInterrupt
        return chains

    def _start(self, stage: str) -> Chains:
        """Warm new chains up, and take a round of draws."""
        chains, draws = self.request.chains, self.request.draws or DRAWS
        self.reporter.stage(stage, chains * (self.tune + draws))
        bound = self.density.bind(self.prepared.pilot, self.prepared.whitening)
        self.workers.use(bound)
        centre, pieces = self.prepared.whitening.centre, self.density.pieces
        starts = self.density.additions.starts(bound, pieces, centre, chains, self.rng)
        most_steps = _STEEP_STEPS if self.steep and not self.request.target_accept else _MOST_STEPS
        run = partial(self.workers.run_leg, self.checkpoint, self._progress)
        self.sampler = Sampler(run, starts, most_steps, self.rng)
        self.n_draws = self.n_gradients = 0
        self.sampler.warm_up(self.tune, self.acceptances[0])
        return self.sampler.draw(draws)

    def _prepare(self, cores: int) -> Prepared:
        """What the search for the mode gives, from the checkpoint if it is there."""
        if saved := self.checkpoint.prepared():
            self._note_steep(json.loads(saved.pop("steep").item()))
            return Prepared.of(saved)
        self.reporter.stage("Finding the mode")
        rng = np.random.default_rng(self.seed)
        prepared = prepare(self.density, self.request.grid, cores, rng, self._watch)
        steep = np.array(json.dumps(self.steep))
        self.checkpoint.save_prepared(prepared.arrays() | {"steep": steep})
        return prepared

    def _watch(self, state: Population) -> None:
        self._note_steep(steep_items(self.items, state))

    def _note_steep(self, slopes: dict[str, float]) -> None:
        """Warn at the first sight of steep items, since the rest of the run may be long."""
        if slopes and not self.steep:
            warn(f"{steep_advice(self.items, slopes)} As they are, sampling is slow.")
            self.new_grids, self.warned = min(self.new_grids, 1), True
        self.steep |= slopes

    def _progress(self, block: Block, new: bool) -> None:
        """Show a block's draws, and warn once if the run is slow."""
        self.n_draws += len(block["n_steps"])
        self.n_gradients += int(block["n_steps"].sum())
        self.suspects.add(block["steepest"])
        self.reporter.advance(len(block["n_steps"]), timed=new)
        expected = self.warned or self.acceptances[0] >= HIGHEST_ACCEPTANCE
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
            self.lengths, self.acceptances, self.new_grids = [], self.acceptances[:1], 0
            self.reporter.stage("Keeping the draws; press Ctrl-C again to lose them")
            return self._checked_fit(chains)

    def _checked_fit(self, chains: Chains) -> Fit:
        """The chains as a labelled fit, with its diagnostics computed."""
        # A chain may have come upon steep slopes far from the mode.
        medians = np.array([np.median(draws[::10], axis=0) for draws in chains.draws], float)
        centres = self.density.variables(self.prepared.pilot, self.prepared.whitening, medians)
        for chain in range(len(medians)):
            centre = {name: values[chain] for name, values in centres.items()}
            self._watch(self.model.specification.population(centre))
        statistics, suspects = chains.statistics, Suspects(self.density)
        suspects.add(statistics["steepest"][statistics["diverging"] | (statistics["halvings"] > 2)])
        attrs: dict[str, object] = {
            "random_seed": self.seed,
            "arguments": json.dumps(self.request._asdict(), default=lambda number: number.item()),
            "tune": self.tune,
            "target_accept": self.acceptances[0],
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
