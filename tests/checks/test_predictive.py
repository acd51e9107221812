from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import irtsae
from irtsae import checks
from irtsae.checks.predictive import tail_probabilities
from irtsae.data.simulated import simulate_responses


def flagged(check, statistic):
    return list(check.table.query("flagged and statistic == @statistic")["label"])


@pytest.mark.parametrize("name", ["small_fit", "complex_fit", "anchored_fit"])
def test_quiet_on_clean_data(request, name):
    fit = request.getfixturevalue(name)
    for check in (checks.prior_predictive(fit), checks.posterior_predictive(fit, tolerance=0)):
        assert check.passed, check.message
        assert check.table.notna().all(axis=None)
        assert check.table["statistic"].nunique() == 3


def test_observed_values_are_weighted_over_the_items_given(complex_fit, complex_simulation):
    table = checks.posterior_predictive(complex_fit, replicates=50).table.set_index("label")
    students, items = complex_simulation.students, complex_simulation.items
    answers, weight = students[items["item"]], students["weight"]
    for label, item, score in [("M01 = 0", "M01", 0), ("M01 = 2", "M01", 2), ("M02", "M02", 1)]:
        share = weight[answers[item] == score].sum() / weight[answers[item].notna()].sum()
        assert table.loc[label, "observed"] == pytest.approx(share, rel=1e-5)
        assert table.loc[label, "n"] == answers[item].count()
    share = answers.sum(axis=1) / (answers.notna() @ np.where(items["model"] == "gpcm", 2, 1))
    in_band = np.average((share > 0.4) & (share <= 0.5), weights=weight)
    assert table.loc["40-50%", "observed"] == pytest.approx(in_band)
    means = (share * weight).groupby(students["area"]).sum() / weight.groupby(
        students["area"]
    ).sum()
    np.testing.assert_allclose(table.query("statistic == 'area mean'")["observed"], means)


def test_a_wrong_fixed_difficulty_shows_in_its_proportion(misfixed_fit):
    check = checks.posterior_predictive(misfixed_fit)
    assert not check.passed
    assert set(flagged(check, "item proportion")) - {"M13"} == {"M06"}
    assert "'M06'" in check.message


def with_abilities(simulation, theta):
    students = simulation.students.copy()
    responses = simulate_responses(theta, simulation.items, np.random.default_rng(0))
    students[simulation.items["item"].to_list()] = responses
    return replace(simulation, students=students).assessment()


def test_two_kinds_of_student_show_in_the_score_distribution(quick_fit):
    simulation = irtsae.simulate(students=1000, areas=10, items=20, random_seed=4)
    data = with_abilities(simulation, np.tile([-1.2, 1.2], 500))
    check = checks.posterior_predictive(quick_fit(data, item_table=simulation.items))
    assert flagged(check, "score distribution")
    assert not flagged(check, "area mean")


def test_an_outlying_area_shows_in_the_area_means_and_the_area_layer(quick_fit):
    simulation = irtsae.simulate(students=2500, areas=100, items=20, random_seed=5)
    students = simulation.students
    theta = (students["true_score"] - 500) / 100 + 2.5 * (students["area"] == "A007")
    data = with_abilities(simulation, theta.to_numpy())
    fit = quick_fit(data, item_table=simulation.items, area_formula="spending + ses")
    # So far out, the tail rests on the replicates' SD, which the default 400 give to only 5%.
    assert flagged(checks.posterior_predictive(fit, replicates=1200), "area mean") == ["A007"]
    layer = checks.area_layer(fit)
    assert not layer.passed
    assert list(layer.table.query("flagged")["area"]) == ["A007"]
    assert "those of 'A007'" in layer.message


def test_a_prior_that_rules_out_the_data(small_simulation):
    hard = {"b": irtsae.Prior("Normal", mu=3, sigma=0.2)}
    check = checks.prior_predictive(irtsae.JointModel(small_simulation.assessment(), priors=hard))
    assert not check.passed
    assert "M03" in flagged(check, "item proportion")


@pytest.mark.slow
def test_a_long_easy_test_does_not_fail_the_default_priors():
    simulation = irtsae.simulate(students=400, areas=4, items=100, item_model="2pl", random_seed=0)
    data = with_abilities(simulation, np.random.default_rng(1).normal(0.7, 1, 400))
    check = checks.prior_predictive(irtsae.JointModel(data, item_model="2pl"))
    assert check.passed


@pytest.mark.parametrize(("n", "p"), [(2000, 0.3), (200, 0.02), (1000, 0.0002), (30, 0.9)])
def test_tail_probabilities_hold_their_level_beyond_the_replicates(n, p):
    trials, level = 30_000, 1e-3
    shares = np.random.default_rng(0).binomial(n, p, (101, trials)) / n
    p_values = tail_probabilities(shares[0], shares[1:], np.full(trials, n))
    assert stats.binom.sf((p_values < level).sum() - 1, trials, level) > 0.001


def test_tail_probabilities_of_a_normal_statistic():
    replicated = np.random.default_rng(0).normal(0.5, 0.01, (20_000, 1))
    near, far = (tail_probabilities(np.array([x]), replicated, np.inf)[0] for x in (0.48, 0.56))
    assert near == pytest.approx(2 * stats.norm.sf(2), abs=4 * 2 * np.sqrt(0.023 / 20_000))
    assert far < 1e-7


def test_vague_priors_leave_room_for_fixed_partial_credit_items(complex_simulation):
    model = irtsae.JointModel(
        complex_simulation.assessment(), student_formula="ses", item_table=complex_simulation.items
    )
    assert checks.prior_predictive(model).passed
