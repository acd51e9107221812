"""`irtsae.study`: check the settings, run the blocks that are missing, and summarise.

Workers do two jobs: `prepare` a scenario's population, and `run_block` on it. Each result depends
on the job's arguments alone, so the local cores and a Dask cluster give the same numbers. Only the
calling process writes, so workers need no shared disk.
"""

import os
import secrets
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import batched, groupby, islice
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, NamedTuple

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from irtsae.cluster import Cluster, check_scheduler, connected, require_version
from irtsae.compare.study import replicate
from irtsae.compare.study.plan import FACTORS, Block, Folder, Plan, Record, Scenario, factor_levels
from irtsae.compare.study.scoring import results_table, score, sums_of
from irtsae.data.files.output import OutputFolder
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, IrtsaeWarning, counted, warn, whole
from irtsae.inference.running.progress import Reporter
from irtsae.limits import require_memory
from irtsae.version import VERSION

if TYPE_CHECKING:
    from distributed import Client, Future

_SECONDS_BETWEEN_TABLES = 60
_BYTES_PER_RESPONSE = 30  # while one population is simulated and calibrated
_NOTES_SHOWN = 5
_QUEUED = 2000  # blocks known to the scheduler at once; the paper's full study has 10,800
_IDLE_SECONDS = 10  # after which the local workers of a killed study leave


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Summarised):
    """The results of a simulation study.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each cell and `estimator`: the factors, `replicates`, `unconverged` fits, the
        paper's `relative_bias` and `relative_se` in percent, the true `rmse`, `mse_ratio`
        (estimated over true), the `coverage` and `length` of 95% intervals, `rmse_over_direct`
        and `rmse_over_eblup`; then each measure's Monte Carlo standard error, as `*_mcse`.
    settings : dict
        The factors' levels, the seed and the other settings that the results depend on.
    """

    table: pd.DataFrame
    settings: dict[str, int | str | list[int] | list[float] | list[str]]

    @property
    def converged(self) -> bool:
        """Whether every posterior fit converged."""
        return not self.table["unconverged"].any()

    def _summary(self) -> Summary:
        facts = {
            name: ", ".join(map(str, value)) if isinstance(value, list) else value
            for name, value in self.settings.items()
        }
        shown = ["replicates", "relative_bias", "relative_se", "rmse", "mse_ratio", "coverage"]
        means = self.table.groupby("estimator", sort=False)[shown].mean()
        cells = (self.table["estimator"] == "direct").sum()
        return Summary(
            f"Simulation study: means over {counted(cells, 'cell')}",
            facts,
            means.astype({"replicates": int}).reset_index(),
        )


def study(
    *,
    out: str | os.PathLike[str] | None = None,
    replicates: int = 1000,
    posterior_replicates: int = 0,
    students: int | Sequence[int] = 100_000,
    areas: int | Sequence[int] = 500,
    items: int | Sequence[int] = 150,
    missing: float | Sequence[float] = (0.1, 0.2, 0.3),
    correlation: float | str | Sequence[float | str] = ("high", "medium", "low"),
    area_fraction: float | Sequence[float] = (0.3, 0.5, 0.7),
    student_fraction: float | Sequence[float] = (0.05, 0.1, 0.2),
    conditioning: str | Sequence[str] = "covariates",
    plausible_values: int = 5,
    population_means: bool = False,
    random_seed: int | None = None,
    cores: int | None = None,
    scheduler: "str | Client | None" = None,
    allow_unencrypted: bool = False,
    overwrite: bool = False,
    progressbar: bool = True,
) -> StudyResult:
    """Score estimators of area means on repeated samples from simulated populations.

    The defaults are the 81 cells of arXiv:2211.01457. Each factor, from `students` to
    `conditioning`, takes one level or several, and every combination is a cell. Plausible values
    are estimated once from a whole population's responses; replicates redraw areas and students.

    Parameters
    ----------
    out
        A folder to write as the study goes. Called again with the same settings, the study
        resumes from it, or extends it to more replicates.
    replicates
        Samples in each cell, for the direct, calibration, composite and EBLUP estimators.
    posterior_replicates
        How many of each cell's samples also get a fit of the joint model.
    students, areas, items
        The population's sizes, and the length of its 3PL test.
    missing
        The share of responses removed completely at random.
    correlation
        Of each area covariate with the area means: a number, or "high" (0.9), "medium" (0.7) or
        "low" (0.5).
    area_fraction, student_fraction
        The paper's f_d and f_n: the shares of all areas and of all students that are sampled.
    conditioning : {"covariates", "areas"}
        What plausible values are conditioned on: the student covariates, as in the paper, or
        also each area's own level.
    plausible_values
        How many each student gets.
    population_means
        Whether the joint model is given the areas' means of the student covariates.
    random_seed
        By default that of the study in `out`, or else a new one, which the result records.
    cores
        How many local processes to use; by default one for each core.
    scheduler
        The address of a Dask scheduler, or a client of it, to use in place of the local cores.
    allow_unencrypted
        Whether to use a scheduler or workers on other machines without TLS.
    overwrite
        Whether to discard a study that is already in `out`.
    progressbar
        Whether to show progress, on standard error or in the notebook.
    """
    given = locals()
    seed = secrets.randbelow(2**31) if random_seed is None else random_seed
    plan = Plan(
        levels={name: factor_levels(name, given[name]) for name in FACTORS},
        plausible_values=whole("plausible_values", plausible_values, 2),
        population_means=bool(population_means),
        random_seed=whole("random_seed", seed, 0),
        version=VERSION,
    )
    if whole("replicates", replicates) < whole("posterior_replicates", posterior_replicates, 0):
        raise IrtsaeError(
            f"posterior_replicates is {posterior_replicates}, of only {replicates} replicates. "
            "Raise replicates to at least as many."
        )
    _check_workers(plan, cores, scheduler, allow_unencrypted)
    # A study without a folder gets one that lasts as long as it runs.
    with (
        TemporaryDirectory() as scratch,
        OutputFolder.held(scratch if out is None else out) as held,
    ):
        folder = Folder(held, plan, keep_seed=random_seed is None, overwrite=overwrite)
        plan, blocks = folder.plan, list(plan.blocks(replicates, posterior_replicates))
        if waiting := [block for block in blocks if block.key not in folder.records]:
            arriving = (
                _run_locally(plan, waiting, cores)
                if scheduler is None
                else _run_on_cluster(plan, waiting, scheduler, allow_unencrypted)
            )
            _collect(arriving, folder, blocks, len(waiting), progressbar)
        table = results_table(plan, blocks, folder.records)
        folder.write_results(table)
    _pass_on_warnings(table, [folder.records[block.key] for block in blocks])
    return StudyResult(table, plan.settings)


def _check_workers(
    plan: Plan, cores: int | None, scheduler: "str | Client | None", allow_unencrypted: bool
) -> None:
    if scheduler is None:
        whole("cores", 1 if cores is None else cores)
        students, items = max(plan.levels["students"]), max(plan.levels["items"])
        require_memory(
            _BYTES_PER_RESPONSE * students * items,
            f"a population of {students:,} students and {items:,} items",
            "Simulate fewer students or items.",
        )
    elif cores is not None:
        raise IrtsaeError("Give cores or a scheduler, not both: a cluster uses all its workers.")
    else:
        check_scheduler(scheduler, allow_unencrypted)


def _collect(
    arriving: Generator[Record],
    folder: Folder,
    blocks: list[Block],
    n_waiting: int,
    progressbar: bool,
) -> None:
    """Add each record to the folder as it arrives, and now and then the results so far."""
    earlier = f"; {len(blocks) - n_waiting:,} were done before" if n_waiting < len(blocks) else ""
    written = time.monotonic()
    with Reporter(progressbar) as reporter, closing(arriving):
        reporter.stage("Estimating plausible values")
        for done, record in enumerate(arriving, 1):
            if done == 1:
                reporter.stage(f"Running {n_waiting:,} blocks of replicates{earlier}", n_waiting)
            folder.append(record)
            reporter.advance(1)
            if time.monotonic() - written > _SECONDS_BETWEEN_TABLES:
                folder.write_results(results_table(folder.plan, blocks, folder.records))
                written = time.monotonic()


def _pass_on_warnings(table: pd.DataFrame, records: list[Record]) -> None:
    if unconverged := table["unconverged"].sum():
        fits = table.loc[table["estimator"] == "posterior", "replicates"].sum()
        warn(
            f"{unconverged} of {fits} posterior fits did not converge. They are included in the "
            "results, and counted in the column 'unconverged'."
        )
    notes = list(dict.fromkeys(note for record in records for note in record["notes"]))
    for note in notes[:_NOTES_SHOWN]:
        warn(f"In the study: {note}")
    if len(notes) > _NOTES_SHOWN:
        warn(f"The study's fits gave {len(notes) - _NOTES_SHOWN} other warnings.")


def _run_locally(plan: Plan, blocks: list[Block], cores: int | None) -> Generator[Record]:
    """Prepare as many populations as there are cores, run their blocks, and so on.

    joblib's workers, unlike multiprocessing's, need no `if __name__` guard in a script.
    """
    n_jobs = min(cores or joblib.cpu_count(), len(blocks))
    groups = [list(group) for _, group in groupby(blocks, lambda block: block.scenario)]
    with joblib.parallel_config("loky", inner_max_num_threads=1, idle_worker_timeout=_IDLE_SECONDS):
        ordered = joblib.Parallel(n_jobs, max_nbytes=None)
        unordered = joblib.Parallel(
            n_jobs, max_nbytes=None, batch_size=1, return_as="generator_unordered"
        )
    for batch in batched(groups, n_jobs):
        populations = ordered(joblib.delayed(prepare)(plan, group[0].scenario) for group in batch)
        yield from unordered(
            joblib.delayed(run_block)(plan, block, prepared)
            for group, prepared in zip(batch, populations, strict=True)
            for block in group
        )


def _run_on_cluster(
    plan: Plan, blocks: list[Block], scheduler: "str | Client", allow_unencrypted: bool
) -> Generator[Record]:
    remedy = (
        "Finished replicates are kept in the output folder, if there is one. Check the cluster "
        "and run the study again."
    )
    with connected(scheduler, allow_unencrypted, remedy) as cluster:
        waiting = _submitted(cluster, plan, blocks)
        running = set(islice(waiting, _QUEUED))
        while running:
            for future, record in cluster.finished(running):
                yield record
                running.remove(future)
                running.update(islice(waiting, 1))


def _submitted(cluster: Cluster, plan: Plan, blocks: list[Block]) -> Iterator["Future[Record]"]:
    for scenario, group in groupby(blocks, lambda block: block.scenario):
        # A task and not scattered data, so Dask makes it again if the worker holding it dies.
        prepared = cluster.submit(prepare, plan, scenario)
        yield from (cluster.submit(run_block, plan, block, prepared) for block in group)


class Prepared(NamedTuple):
    """A population, its plausible values (values, students) and any warnings about them."""

    population: replicate.Population
    values: np.ndarray
    notes: list[str]


def prepare(plan: Plan, scenario: Scenario) -> Prepared:
    with _as_a_worker(plan, "The population", scenario) as notes:
        simulation = replicate.simulate_scenario(scenario, plan.random_seed)
        values = replicate.estimate_values(
            simulation, scenario.conditioning, plan.plausible_values, plan.random_seed
        )
        return Prepared(replicate.population_of(simulation, plan.random_seed), values, notes)


def run_block(plan: Plan, block: Block, prepared: Prepared) -> Record:
    """Draw and score the block's replicates. A posterior block keeps only the posterior's row."""
    population, correlations = prepared.population, plan.levels["correlation"]
    scores, unconverged = [], [0] * len(correlations)
    with _as_a_worker(plan, "A replicate", block.scenario) as notes:
        for number in range(block.start, block.stop):
            sample = replicate.draw_sample(population, block, number, plan.random_seed)
            answers = list(
                replicate.frequentist_answers(population, prepared.values, sample, correlations)
            )
            if block.posterior:
                # Simulating the responses again is quicker than sending them to every worker.
                students = replicate.simulate_scenario(block.scenario, plan.random_seed).students
                rng = np.random.default_rng([plan.random_seed, replicate.POSTERIOR_STREAM, number])
                seed = int(rng.integers(2**31))
                for k, correlation in enumerate(correlations):
                    answers[k]["posterior"], converged = replicate.posterior_answer(
                        students, population, sample, correlation, plan.population_means, seed
                    )
                    unconverged[k] += not converged
            scores.append([score(each, population.truth[sample.areas]) for each in answers])
    sums = sums_of(np.array(scores))
    return Record(
        block=block.key,
        sums=(sums[:, -1:] if block.posterior else sums).tolist(),
        unconverged=unconverged,
        notes=prepared.notes + notes,
    )


@contextmanager
def _as_a_worker(plan: Plan, job: str, scenario: Scenario) -> Iterator[list[str]]:
    """Use one BLAS thread, as sums depend on their number, and name the scenario in any error.

    The list that is yielded gets the job's warnings when it ends, since a worker's standard error
    may be on another machine.
    """
    require_version(plan.version)
    notes: list[str] = []
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IrtsaeWarning)
        try:
            yield notes
        except IrtsaeError as error:
            levels = ", ".join(f"{name}={value}" for name, value in scenario._asdict().items())
            raise IrtsaeError(f"{job} of {levels} cannot be estimated. {error}") from error
    notes += dict.fromkeys(str(warning.message) for warning in caught)
