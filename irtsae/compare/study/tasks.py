"""The two jobs that workers do. Each result depends on the job's arguments alone."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from irtsae.cluster import require_version
from irtsae.compare.study.plan import Block, Plan, Record, Scenario
from irtsae.compare.study.population import (
    POSTERIOR_STREAM,
    Population,
    population_of,
    simulate_scenario,
)
from irtsae.compare.study.replicate import draw_sample, frequentist_answers, score
from irtsae.compare.study.summary import sums_of
from irtsae.errors import IrtsaeError, IrtsaeWarning


class Prepared(NamedTuple):
    """A population, its plausible values (values, students) and any warnings about them."""

    population: Population
    values: np.ndarray
    notes: list[str]


def prepare(plan: Plan, scenario: Scenario) -> Prepared:
    from irtsae.compare.study.values import estimate_values

    with _working(plan, f"The population of {_named(scenario)}") as notes:
        simulation = simulate_scenario(scenario, plan.random_seed)
        values = estimate_values(
            simulation, scenario.conditioning, plan.plausible_values, plan.random_seed
        )
        population = population_of(simulation, plan.random_seed)
    return Prepared(population, values, notes)


def run_block(plan: Plan, block: Block, prepared: Prepared) -> Record:
    unconverged = [0] * len(plan.correlation)
    with _working(plan, f"A replicate of {_named(block.scenario)}") as notes:
        if block.posterior:
            scores, unconverged = _posterior_scores(plan, block, prepared)
        else:
            scores = _frequentist_scores(plan, block, prepared)
    return {
        "block": block.key,
        "sums": sums_of(scores).tolist(),
        "unconverged": unconverged,
        "notes": prepared.notes + notes,
    }


def _frequentist_scores(plan: Plan, block: Block, prepared: Prepared) -> np.ndarray:
    population, values, _ = prepared
    scores = []
    for replicate in range(block.start, block.stop):
        sample = draw_sample(population, block, replicate, plan.random_seed)
        answers = frequentist_answers(population, values, sample, plan.correlation)
        scores.append([score(each, population.truth[sample.areas]) for each in answers])
    return np.array(scores)


def _posterior_scores(plan: Plan, block: Block, prepared: Prepared) -> tuple[np.ndarray, list[int]]:
    from irtsae.compare.study.posterior import posterior_answer

    population, values, _ = prepared
    # Simulating the responses again is quicker than sending them to every worker.
    students = simulate_scenario(block.scenario, plan.random_seed).students
    sample = draw_sample(population, block, block.start, plan.random_seed)
    rng = np.random.default_rng([plan.random_seed, POSTERIOR_STREAM, block.start])
    seed, scores, unconverged = int(rng.integers(2**31)), [], []
    rivals = frequentist_answers(population, values, sample, plan.correlation)
    for correlation, answers in zip(plan.correlation, rivals, strict=True):
        answer, converged = posterior_answer(
            students, population, sample, correlation, plan.population_means, seed
        )
        scores.append(score(answers | {"posterior": answer}, population.truth[sample.areas])[-1:])
        unconverged.append(int(not converged))
    return np.array([scores]), unconverged


@contextmanager
def _working(plan: Plan, job: str) -> Iterator[list[str]]:
    """Use one BLAS thread, as sums depend on their number, and collect our warnings.

    A worker's own standard error may be on another machine.
    """
    require_version(plan.version)
    notes: list[str] = []
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IrtsaeWarning)
        try:
            yield notes
        except IrtsaeError as error:
            raise IrtsaeError(f"{job} cannot be estimated. {error}") from error
    notes += dict.fromkeys(str(warning.message) for warning in caught)


def _named(scenario: Scenario) -> str:
    return ", ".join(f"{name}={value}" for name, value in scenario._asdict().items())
