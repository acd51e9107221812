import numpy as np
import pytest

import irtsae
from benchmarks.datasets import erce_file
from irtsae.compare.em import fit_levels
from irtsae.models.calibration.em import fit_em


def test_levels_recover_the_regression_within_schools():
    truth = irtsae.simulate(students=6000, areas=100, schools_per_area=8, random_seed=7)
    model = irtsae.JointModel(truth.assessment(), student_formula="ses", item_table=truth.items)
    design, students = model.specification.design, truth.students
    likelihood, terms = model.specification.likelihood, design.student_terms.values.to_numpy()
    pooled = fit_em(likelihood, terms, model.data.weights, model.priors)
    found = fit_levels(likelihood, design, pooled.state)
    theta, x = (students["true_score"] - 500) / 100, design.student_covariates[:, 0]
    level = theta.groupby(design.group_index).transform("mean")
    slope = x @ theta / (x @ x)
    sigma = np.sqrt(((theta - level - slope * x) ** 2).sum() / (6000 - 800))
    error = 0.7 / np.sqrt(6000 - 800)  # what measurement adds to either estimate, at most
    assert found.converged
    assert x @ found.state.means / (x @ x) == pytest.approx(slope, abs=3 * error)
    assert found.state.sigma == pytest.approx(sigma, abs=3 * error)


@pytest.mark.slow
def test_weak_items_of_a_large_assessment_are_linked_to_convergence(shared):
    data = irtsae.Assessment(erce_file(shared), "M6*", "STRATA", weight="WT")
    result = irtsae.two_stage(irtsae.JointModel(data), plausible_values=2, max_iterations=300)
    assert result.converged
