"""A simulated population, and the plausible values estimated from its responses."""

from dataclasses import dataclass

import numpy as np

from irtsae.compare.study.plan import Scenario
from irtsae.data.simulated import Simulation, simulate

STUDENT_COVARIATES = ["female", "ses"]
MEAN, SD = 500.0, 100.0
# Separate random streams, so that changing one factor leaves the other draws as they were.
COVARIATE_STREAM, VALUE_STREAM, SAMPLE_STREAM, POSTERIOR_STREAM = range(1, 5)


@dataclass(frozen=True)
class Population:
    """What replicates are drawn from and scored against. Students lie area by area.

    Attributes
    ----------
    scores, covariates
        The students' true scores, and (covariates, students).
    sizes, truth, covariate_means
        Each area's number of students, their mean true score and their mean covariates.
    signal, noise
        The standardised area levels, and the two columns that area covariates add to them.
    """

    scores: np.ndarray
    covariates: np.ndarray
    sizes: np.ndarray
    truth: np.ndarray
    covariate_means: np.ndarray
    signal: np.ndarray
    noise: np.ndarray

    def area_covariates(self, correlation: float) -> np.ndarray:
        """Two columns, each with this correlation with the area levels."""
        return correlation * self.signal[:, None] + np.sqrt(1 - correlation**2) * self.noise


def simulate_scenario(scenario: Scenario, seed: int) -> Simulation:
    """One seed gives the same students at every test length and share of missing responses."""
    students, areas, items, missing, _ = scenario
    return simulate(students=students, areas=areas, items=items, missing=missing, random_seed=seed)


def population_of(simulation: Simulation, seed: int) -> Population:
    students = simulation.students[["area", "true_score", *STUDENT_COVARIATES]]
    scores = MEAN + SD * _standardised(students["true_score"].to_numpy())
    by_area = students.assign(true_score=scores).groupby("area", sort=False)
    means, levels = by_area.mean(), simulation.areas["true_mean"].to_numpy()
    noise = np.random.default_rng([seed, COVARIATE_STREAM]).normal(size=(len(levels), 2))
    return Population(
        scores,
        np.ascontiguousarray(students[STUDENT_COVARIATES].to_numpy(float).T),
        by_area.size().to_numpy(),
        means["true_score"].to_numpy(),
        means[STUDENT_COVARIATES].to_numpy(),
        _standardised(levels),
        noise,
    )


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()
