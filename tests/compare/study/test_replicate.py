import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae.compare.study.plan import Block, Scenario
from irtsae.compare.study.replicate import (
    Answer,
    draw_sample,
    frequentist_answers,
    population_of,
    simulate_scenario,
)
from irtsae.compare.study.scoring import SCORES, measures, score, sums_of

SCENARIO = Scenario(students=4000, areas=40, items=5, missing=0.2, conditioning="covariates")
BLOCK = Block(SCENARIO, 0.5, 0.1, False, 0, 1)


@pytest.fixture(scope="module")
def simulation():
    return simulate_scenario(SCENARIO, 1)


@pytest.fixture(scope="module")
def population(simulation):
    return population_of(simulation, 1)


def test_the_truth_is_each_areas_own_mean(simulation, population):
    scores = simulation.students["true_score"]
    restated = 500 + 100 * (scores - scores.mean()) / scores.std(ddof=0)
    np.testing.assert_allclose(
        population.truth, restated.groupby(simulation.students["area"]).mean()
    )
    assert simulation.students["area"].is_monotonic_increasing


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_area_covariates_have_the_stated_correlation(correlation):
    simulation = simulate_scenario(SCENARIO._replace(students=12000, areas=4000), 2)
    z = population_of(simulation, 2).area_covariates(correlation)
    found = np.corrcoef(simulation.areas["true_mean"], z.T)[0, 1:]
    assert np.abs(found - correlation).max() < 4 * (1 - correlation**2) / np.sqrt(4000)


def test_students_are_the_same_at_every_test_length_and_missingness(population):
    other = population_of(simulate_scenario(SCENARIO._replace(items=9, missing=0.0), 1), 1)
    np.testing.assert_array_equal(other.scores, population.scores)


def test_samples_have_the_stated_sizes_and_reach_every_student(population):
    area = np.repeat(np.arange(40), population.sizes)
    counts = np.zeros(4000)
    for replicate in range(400):
        sample = draw_sample(population, BLOCK, replicate, 1)
        assert (len(np.unique(sample.students)), len(sample.areas)) == (400, 20)
        np.testing.assert_array_equal(area[sample.students], np.repeat(sample.areas, sample.sizes))
        counts[sample.students] += 1
    assert np.abs(counts - 40).max() < 5 * np.sqrt(400 * 0.1 * 0.9)


def test_answers_are_those_of_the_public_functions(population):
    values = population.scores + 30 * np.random.default_rng(3).normal(size=(5, 4000))
    sample = draw_sample(population, BLOCK, 0, 1)
    [answers] = frequentist_answers(population, values, sample, [0.7])
    areas = pd.DataFrame(population.covariate_means, columns=["female", "ses"])
    areas[["z1", "z2"]], areas["area"] = population.area_covariates(0.7), range(40)
    students = pd.DataFrame(values.T[sample.students]).add_prefix("pv")
    students[["female", "ses"]] = population.covariates.T[sample.students]
    students["area"] = np.repeat(sample.areas, sample.sizes)
    students["size"] = population.sizes[students["area"]]
    students["weight"] = students["size"] / np.repeat(sample.sizes, sample.sizes)
    common = {"area": "area", "areas": areas.iloc[sample.areas], "weight": "weight", "fpc": "size"}

    direct = irtsae.direct(students, "pv*", variance="pooled", **common)
    greg = irtsae.direct(
        students, "pv*", variance="pooled", estimator="greg", formula="female + ses", **common
    )
    eblup = irtsae.fay_herriot(direct, formula="z1 + z2").table
    for name, expected in {
        "direct": direct.table[["estimate", "variance"]],
        "calibration": greg.table[["estimate", "variance"]],
        "eblup": eblup[["eblup", "mse", "lower", "upper"]],
    }.items():
        np.testing.assert_allclose(answers[name][: expected.shape[1]], expected.T, rtol=1e-8)


def test_the_direct_estimators_error_is_the_textbooks(population):
    """With true scores for plausible values, it is (1 - n / N) S² / n in each area."""
    values = np.tile(population.scores, (2, 1))
    spread = pd.Series(population.scores).groupby(np.repeat(range(40), population.sizes)).var()
    scores, expected = [], []
    for replicate in range(400):
        sample = draw_sample(population, BLOCK, replicate, 1)
        [answers] = frequentist_answers(population, values, sample, [0.7])
        scores.append(score(answers, population.truth[sample.areas])[0])
        factor = 1 / sample.sizes - 1 / population.sizes[sample.areas]
        expected.append(np.mean(factor * spread.to_numpy()[sample.areas]))
    found = measures(sums_of(np.array(scores)), 400)
    assert abs(found["rmse"] - np.sqrt(np.mean(expected))) < 4 * found["rmse_mcse"]
    assert abs(found["mse_ratio"] - 1) < 4 * found["mse_ratio_mcse"]
    assert abs(found["coverage"] - 0.95) < 4 * found["coverage_mcse"]


def test_scores_follow_the_papers_definitions():
    off = Answer(*np.array([[400.0, 500], [100, 400], [380, 460], [420, 540]]))
    exact = off._replace(estimate=np.array([500.0, 500]))
    found = score({"direct": off, "eblup": exact}, np.array([500.0, 500]))[0]
    assert dict(zip(SCORES, found, strict=True)) == {
        "relative_bias": 12.5, "relative_se": 3, "squared_error": 5000, "mse": 250,
        "coverage": 0.5, "length": 60, "direct_squared_error": 5000, "eblup_squared_error": 0,
    }  # fmt: skip


def test_monte_carlo_errors_are_the_spread_between_repeated_studies():
    rng = np.random.default_rng(4)
    scores = rng.gamma(8, size=(200, 1000, 1)) + rng.gamma(4, size=(200, 1000, len(SCORES)))
    studies = pd.DataFrame([measures(sums, 200) for sums in sums_of(scores)])
    for name in studies.columns[~studies.columns.str.endswith("_mcse")]:
        assert abs(studies[f"{name}_mcse"].mean() / studies[name].std() - 1) < 4 / np.sqrt(2000)


def test_one_replicate_has_no_monte_carlo_error():
    found = measures(sums_of(np.ones((1, len(SCORES)))), 1)
    assert all(np.isnan(value) == name.endswith("_mcse") for name, value in found.items())
