"""Adaptive tests pass the checks when the model is true, and fail them when it is not."""

import numpy as np
import pytest

import irtsae
from irtsae import IrtsaeError, checks
from irtsae.checks.replicates import answers_predict_items, is_adaptive
from tests.checks.adaptive import adaptive_model, at_random, item_by_item, two_stages
from tests.helpers import short_fit

RULES = pytest.mark.parametrize("rule", [two_stages, item_by_item])
REPLICATING = (
    checks.prior_predictive,
    checks.posterior_predictive,
    checks.item_fit,
    checks.local_dependence,
    checks.dimensionality,
)


def fitted(rule, **options):
    return short_fit(adaptive_model(rule, np.random.default_rng(0), **options))


def flagged(check):
    return check.table[check.table["flagged"]]


@RULES
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"fixed": False}, marks=pytest.mark.slow),
        pytest.param({"correlation": 0.7, "subscales": "half"}, marks=pytest.mark.slow),
    ],
)
def test_a_true_model_passes(rule, options):
    fit = fitted(rule, **options)
    assert is_adaptive(fit)
    for run in REPLICATING:
        check = run(fit, replicates=50)
        assert check.passed, check.message


@RULES
def test_a_second_ability_is_found_and_measured(rule):
    check = checks.dimensionality(fitted(rule, correlation=0.6))
    row = check.table.iloc[0]
    assert not check.passed and abs(row["correlation"] - 0.6) < 4 * row["se"] < 0.2


@RULES
def test_faulty_items_are_found_and_no_others(rule):
    def guessed_and_copied(answers, rng):
        answers[:, 17] |= rng.random(len(answers)) < 0.5
        copied = rng.random(len(answers)) < 0.5
        answers[copied, 21] = answers[copied, 20]

    fit = fitted(rule, n=2400, fault=guessed_and_copied, dependent_items="keep-all")
    assert "M17" in list(flagged(checks.posterior_predictive(fit, replicates=50))["label"])
    assert {"M17"} <= set(flagged(checks.item_fit(fit, replicates=50))["item"]) <= {"M17", "M21"}
    pairs = flagged(checks.local_dependence(fit))
    assert pairs[["item", "other_item"]].to_numpy().tolist() == [["M20", "M21"]]


def test_a_miscalibrated_booklet_is_a_fault_and_not_routing():
    def harder_booklet(answers, rng):
        answers[:, :10] &= rng.random((len(answers), 10)) < 0.6

    fit = fitted(at_random, fault=harder_booklet, dependent_items="keep-all")
    assert not is_adaptive(fit) and not checks.posterior_predictive(fit, replicates=50).passed


def test_booklets_at_random_are_not_taken_for_routing():
    for seed in range(20):
        data = irtsae.simulate(students=400, items=20, booklets=4, random_seed=seed).assessment()
        assert not answers_predict_items(data.responses)


def test_priors_are_not_blamed_for_routing_before_sampling():
    priors = {  # tight, around the true values
        "intercept": irtsae.Prior("Normal", mu=0, sigma=0.15),
        "residual_sd": irtsae.Prior("LogNormal", mu=np.log(0.8), sigma=0.05),
        "area_sd": irtsae.Prior("LogNormal", mu=np.log(0.6), sigma=0.05),
    }
    model = adaptive_model(item_by_item, np.random.default_rng(0), priors=priors)
    with pytest.raises(IrtsaeError, match="does not apply before sampling"):
        checks.prior_predictive(model)
    assert checks.prior_predictive(short_fit(model)).passed
