import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import irtsae
from irtsae import checks
from irtsae.checks.items import _chi_squares, _upper_tail, item_proportions
from irtsae.checks.replicates import mean_state
from tests.helpers import prior_density


def flagged(check):
    return list(check.table.query("flagged")["item"])


@pytest.mark.parametrize("name", ["small_fit", "complex_fit", "anchored_fit"])
def test_quiet_on_clean_data(request, name):
    check = checks.item_fit(request.getfixturevalue(name), max_rmsd=0)
    assert check.passed, check.message


def test_p_values_of_true_fixed_items_are_uniform(anchored_fit):
    assert stats.kstest(checks.item_fit(anchored_fit).table["p_value"], "uniform").pvalue > 0.01


def test_the_tail_holds_its_level_beyond_the_replicates():
    trials, level = 10_000, 2e-3
    chances = np.array([0.01, 0.1, 0.5, 0.8, 0.995])[:, None]
    right = np.random.default_rng(0).binomial(80, chances, (101, 5, trials))
    statistics = _chi_squares(np.stack([80 - right, right], axis=3))
    p_values = _upper_tail(statistics[0], statistics[1:])
    assert stats.binom.sf((p_values < level).sum() - 1, trials, level) > 0.001
    assert (p_values < 0.05).mean() == pytest.approx(0.05, abs=4 * np.sqrt(0.0475 / trials))


def test_reversed_steps_are_caught(reversed_fit, anchored):
    items, check = anchored.items, checks.item_fit(reversed_fit)
    # Reversing steps that are near 0 changes little.
    clearly_wrong = set(items["item"][items["d1"].abs() > 0.2])
    assert clearly_wrong
    assert clearly_wrong <= set(flagged(check)) <= set(items["item"][items["model"] == "gpcm"])
    assert not check.passed
    assert "signs of the steps" in check.message


def test_wrong_fixed_values_are_named_with_their_direction(misfixed_fit):
    check = checks.item_fit(misfixed_fit)
    assert flagged(check) == ["M06", "M13"]
    assert check.table.loc[5, "mean_deviation"] > 0.05


def test_a_flat_item_misfits_the_rasch_model(quick_fit):
    simulation = irtsae.simulate(students=1000, items=20, item_model="rasch", random_seed=6)
    chance = expit(0.3 * (simulation.students["true_score"] - 500) / 100)
    simulation.students["M04"] = (np.random.default_rng(0).random(1000) < chance).astype(int)
    check = checks.item_fit(quick_fit(simulation.assessment(), item_model="rasch"))
    assert flagged(check) == ["M04"]
    assert "more flexible" in check.message


@pytest.mark.slow
def test_slight_misfit_in_a_large_sample_is_reported_and_passes(quick_fit):
    simulation = irtsae.simulate(students=20_000, areas=5, items=10, random_seed=7)
    items = simulation.items.copy()
    items.loc[items["b"].abs().idxmin(), "b"] += 0.15
    fit = quick_fit(simulation.assessment(), draws=60, item_table=items)
    check = checks.item_fit(fit, replicates=100)
    assert check.table["p_value"][items["b"] != simulation.items["b"]].item() < 1e-4
    assert check.passed
    assert "detectably but slightly" in check.message


def test_rmsd_and_proportions_against_a_direct_sum(small_fit):
    state, y = mean_state(small_fit), small_fit.model.data.responses
    (a, b, c, _), theta = state.items, np.linspace(-8, 8, 400)
    curves = c[:, None] + (1 - c[:, None]) * expit(a[:, None] * (theta - b[:, None]))
    posterior = np.exp(y @ np.log(curves) + (1 - y) @ np.log1p(-curves))
    posterior *= prior_density(state, theta)
    posterior /= posterior.sum(axis=1, keepdims=True)
    n = posterior.sum(axis=0)
    rmsd = np.sqrt((y.T @ posterior / n - curves) ** 2 @ n / len(y))
    table = checks.item_fit(small_fit, replicates=50).table
    np.testing.assert_allclose(table["rmsd"], rmsd, atol=1e-4)

    points = item_proportions(small_fit)
    assert list(points) == ["item", "score_point", "observed", "expected", "n"]
    sums = points.iloc[:, 1:4].mul(points["n"], axis=0).groupby(points["item"]).sum()
    np.testing.assert_allclose(sums["observed"], y.sum(axis=0), rtol=1e-4)
    np.testing.assert_allclose(sums["expected"], curves @ n, rtol=1e-4)
    np.testing.assert_allclose(sums["score_point"], (500 + 100 * theta) @ n, rtol=1e-4)


def test_proportions_of_partial_credit_are_shares_of_the_points(complex_fit):
    points = item_proportions(complex_fit).query("item == 'M01'")
    scores = complex_fit.model.data.responses[:, 0]
    mean = np.average(points["observed"], weights=points["n"])
    assert mean == pytest.approx(scores[scores >= 0].mean() / 2, rel=1e-4)
    assert points["score_point"].is_monotonic_increasing
