"""`irtsae.sample`: from a model to a checked fit."""

import json
import os
import secrets
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from threadpoolctl import threadpool_limits

from irtsae.data.limits import require_memory
from irtsae.errors import IrtsaeError, warn
from irtsae.inference.density import Density
from irtsae.inference.fit import Fit
from irtsae.inference.nuts import Chains, run_nuts
from irtsae.inference.posterior import label_draws
from irtsae.inference.preparation import prepare
from irtsae.inference.progress import Reporter
from irtsae.models.grid import Grid
from irtsae.models.joint import JointModel

_DRAWS, _ROUNDS = 1000, 3
_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.85, (0.95, 0.99)
_WORK_PER_THREAD = 40_000  # patterns and students; below this a hand-over costs what it saves


@dataclass(frozen=True)
class _Settings:
    """What nutpie is given."""

    chains: int
    cores: int
    draws: int
    tune: int
    target_accept: float


def sample(
    model: JointModel,
    *,
    chains: int = 4,
    draws: int | None = None,
    tune: int = 200,
    target_accept: float | None = None,
    cores: int | None = None,
    grid: tuple[float, float, int] | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
) -> Fit:
    """Sample the posterior with NUTS, and check that it has converged.

    A fit that has not converged is returned with a warning that says what to do. Ctrl-C returns
    the draws so far, marked as partial.

    Parameters
    ----------
    chains, tune
        The number of chains, and of warm-up draws in each.
    draws
        Draws per chain. By default 1,000, with 1,000 more, at most twice, while R-hat or the
        effective sample size falls short.
    target_accept
        NUTS's target acceptance rate. By default 0.85, and sampling starts again at 0.95 and then
        0.99 if any transition diverges.
    cores
        How many cores to use; by default all. Spare cores share each chain's students.
    grid
        ``(low, high, nodes)`` for the integral over θ. By default it is fitted to the data.
    random_seed
        The same seed, data and settings give the same draws on the same machine.
    progressbar
        Whether to show progress, on standard error or in the notebook.
    """
    if not isinstance(model, JointModel):
        raise IrtsaeError("sample takes an irtsae.JointModel(data, ...).")
    cores = _available_cores() if cores is None else cores
    first = _Settings(chains, cores, _DRAWS if draws is None else draws, tune, _ACCEPTANCE)
    if target_accept is not None:
        first = replace(first, target_accept=target_accept)
    seed = secrets.randbelow(2**31) if random_seed is None else random_seed
    _check(model, first, grid, seed)
    work = len(model._likelihood.patterns.members) + 10 * model.data.n_students
    threads = max(min(cores // chains, work // _WORK_PER_THREAD), 1)
    with ThreadPoolExecutor(cores) as pool, threadpool_limits(1), Reporter(progressbar) as reporter:
        run = _Run(
            model, Density(model, threads, pool), grid and Grid(grid[0], grid[1], int(grid[2])), seed, cores, reporter
        )
        fit = run.until_converged(first, draws is None, target_accept is None)
    # As given: the settings that an extended or restarted run ends with would not repeat it.
    given = {"chains": chains, "draws": draws, "tune": tune, "target_accept": target_accept}
    fit.idata["posterior"].attrs["arguments"] = json.dumps(
        given | {"grid": grid}, default=lambda value: value.tolist()
    )
    if not fit.converged:
        report = fit.diagnostics()
        warn(" ".join([report.verdict, *report.problems]))
    return fit


class _Run:
    """One prepared model, sampled in as many rounds as it needs."""

    def __init__(
        self, model: JointModel, density: Density, grid: Grid | None, seed: int, cores: int,
        reporter: Reporter,
    ) -> None:  # fmt: skip
        self.model, self.density, self.seed, self.reporter = model, density, seed, reporter
        self.rng = np.random.default_rng(seed)
        reporter.stage("Finding the mode")
        self.prepared = prepare(model, density, grid, cores, self.rng)
        self.target = density.bind(self.prepared.pilot, self.prepared.whitening)

    def until_converged(self, settings: _Settings, may_extend: bool, may_slow: bool) -> Fit:
        chains = self._chains(settings, "Sampling")
        fit = self._fit(chains, settings)
        careful = list(_CAREFUL_ACCEPTANCE if may_slow else ())
        while not fit.partial:
            report = fit.diagnostics()
            try:
                if report.divergences and careful:
                    slower = replace(settings, target_accept=careful.pop(0))
                    again = self._chains(slower, f"Sampling again at {slower.target_accept}")
                    if again.interrupted:
                        raise KeyboardInterrupt
                    chains, settings = again, slower
                elif may_extend and not report.mixed and chains.length < _ROUNDS * _DRAWS:
                    chains = chains.followed_by(self._chains(settings, "Taking more draws"))
                else:
                    break
                del fit  # frees the earlier draws first
                fit = self._fit(chains, settings)
            except KeyboardInterrupt:
                return self._fit(chains._replace(interrupted=True), settings)
        return fit

    def _chains(self, settings: _Settings, stage: str) -> Chains:
        self.reporter.stage(stage, settings.chains * (settings.tune + settings.draws))
        seed = int(self.rng.integers(1, 2**62))
        size = len(self.density.start)
        return run_nuts(self.target, size, self.reporter.advance_to, seed=seed, **vars(settings))

    def _fit(self, chains: Chains, settings: _Settings) -> Fit:
        """Ctrl-C here would lose finished draws, so the first one only restarts the step."""
        self.reporter.stage("Checking convergence")
        attrs = {
            "random_seed": self.seed,
            "tune": settings.tune,
            "partial": int(chains.interrupted),
        }
        attrs |= {"target_accept": settings.target_accept, "n_gradients": chains.n_gradients}
        for last_try in (False, True):
            try:
                rng = np.random.default_rng([self.seed, 1])
                fit = Fit(
                    self.model,
                    label_draws(self.model, self.density, self.prepared, chains, attrs, rng),
                )
                fit.diagnostics()
                break
            except KeyboardInterrupt:
                if last_try:
                    raise
        return fit


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _check(
    model: JointModel, settings: _Settings, grid: tuple[float, ...] | None, seed: int
) -> None:
    least = {"chains": 1, "cores": 1, "draws": 1, "tune": 20, "random_seed": 0}
    for name, value in (vars(settings) | {"random_seed": seed}).items():
        if name in least and not (
            isinstance(value, Integral) and least[name] <= int(value) < 2**63
        ):
            raise IrtsaeError(f"{name} is {value!r}. Give a whole number, at least {least[name]}.")
    if not 0 < settings.target_accept < 1:
        raise IrtsaeError(f"target_accept is {settings.target_accept}. Give a rate such as 0.95.")
    if grid is not None and not (len(grid) == 3 and grid[0] < grid[1] and 2 <= grid[2] <= 4096):
        raise IrtsaeError(f"grid is {grid!r}. Give (low, high, nodes) in θ, such as (-7, 7, 96).")
    data, sampled = model.data, model.abilities == "sampled"
    per_draw = 3 * (data.n_areas + model._design.n_groups) + 6 * data.n_items
    per_draw += 4 * data.n_students * sampled
    working = 600 * int((data.responses >= 0).sum()) if sampled else 600 * data.n_students
    require_memory(
        12 * per_draw * settings.chains * settings.draws + working * min(settings.chains, 4),
        f"sampling {settings.chains} chains of {settings.draws:,} draws",
        "Take fewer draws" + (", or use abilities='integrated'." if sampled else " or chains."),
    )
