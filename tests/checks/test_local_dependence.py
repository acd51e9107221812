import numpy as np
import pytest

import irtsae
from irtsae import checks
from irtsae.data.simulated import simulate_responses


@pytest.fixture(scope="module")
def passage():
    """M01 to M03 share a passage, which some students grasp better than their ability says."""
    truth = irtsae.simulate(students=3000, areas=10, items=24, item_model="2pl", random_seed=4)
    students, rng = truth.students.copy(), np.random.default_rng(4)
    theta = (students["true_score"].to_numpy() - 500) / 100 + rng.normal(0, 1.4, 3000)
    items = truth.items[:3].assign(a=1.5, b=0.0)
    students[["M01", "M02", "M03"]] = simulate_responses(theta, items, rng)
    return irtsae.Assessment(students, "M*", "area")


@pytest.mark.slow
def test_a_shared_passage_is_found_and_the_advice_mends_it(quick_fit, passage):
    check = checks.local_dependence(quick_fit(passage, item_model="2pl"))
    flagged = check.table[check.table["flagged"]]
    assert (flagged["item"] + flagged["other_item"]).sort_values().tolist() == [
        "M01M02", "M01M03", "M02M03",
    ]  # fmt: skip
    assert not check.passed and "--merge-items 'M01+M02+M03'" in check.message
    merged = quick_fit(passage, item_model="2pl", merge_items="M01+M02+M03")
    assert checks.local_dependence(merged).passed


def test_independent_items_have_no_excess(anchored_fit):
    check = checks.local_dependence(anchored_fit)
    table = check.table
    assert check.passed
    assert (table["n"] >= 50).all() and len(table) < 24 * 23 / 2  # some blocks never meet
    scores = table["excess"] * np.sqrt(table["n"])
    assert abs(scores.mean()) < 4 / np.sqrt(len(table))


def test_a_pair_that_steep_slopes_explain_still_fails(quick_fit):
    truth = irtsae.simulate(students=500, areas=10, items=10, item_model="2pl", random_seed=5)
    data = irtsae.Assessment(truth.students.assign(M11=truth.students["M04"]), "M*", "area")
    with pytest.warns(irtsae.IrtsaeWarning, match="depend on each other|almost steps|is slow"):
        fit = quick_fit(data, draws=50, item_model="2pl", dependent_items="keep-all")
    assert "M04+M11" in checks.local_dependence(fit).message
