"""Times whose SDs differ, between areas and within them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtsae
from benchmarks.lattice import lattice
from tests.helpers import any_fit, z_limit

BETWEEN, WITHIN = np.array([1.4, 1 / 1.4]), np.array([1.2, 1 / 1.2])


@pytest.fixture(scope="module")
def unequal():
    found = lattice(
        np.random.default_rng(0), side=14, years=2, students=15, items=20, area_sd=0.5,
        persistence=0.6, between=BETWEEN, within=WITHIN,
    )  # fmt: skip
    model = irtsae.JointModel(
        found.assessment(), item_table=found.items, student_formula="ses", area_formula="spending"
    )
    return found, any_fit(model, chains=1, draws=400, tune=100)


def test_the_ratios_are_recovered(unequal):
    table = unequal[1].coefficients().set_index("parameter")
    for name, truth in (("between_ratio", BETWEEN), ("within_ratio", WITHIN)):
        own = table.loc[name]
        assert own["term"].to_list() == ["2010", "2011"]
        assert (abs(own["estimate"] - truth) < z_limit(2) * own["se"]).all()
        assert (abs(own["estimate"] - 1) > z_limit(2) * own["se"]).all()


def test_each_times_means_have_the_errors_that_they_state(unequal):
    found, fit = unequal
    table = fit.areas(max_se=99)
    z = ((table["estimate"] - found.truth) / table["se"]).to_numpy().reshape(-1, 2)
    assert_allclose((z**2).mean(axis=0), 1, atol=z_limit(2) * np.sqrt(2 / len(z)))


def test_an_unsampled_area_has_its_times_sd_within(unequal):
    table = unequal[1].spreads()
    sds = table[table["n"] == 0].groupby("time")["estimate"].mean()
    expected = np.hypot(80 * WITHIN, 30)
    assert sds.iloc[0] / sds.iloc[1] == pytest.approx(expected[0] / expected[1], rel=0.1)


def test_a_new_area_is_as_uncertain_as_an_unsampled_one_at_each_time(unequal):
    found, fit = unequal
    table = fit.areas(max_se=99)
    unsampled = table[table["n"] == 0]
    new = found.towns[found.towns["town"].isin(unsampled["town"])]
    predicted = fit.predict(new.assign(town=new["town"] + 1000))
    error = np.sqrt(2 / len(fit.draws) / len(new))
    assert_allclose(*(t.groupby("time")["mse"].mean() for t in (predicted, unsampled)), 6 * error)


def test_the_checks_redraw_each_time_with_its_own_sd(unequal):
    fit = unequal[1]
    spec = fit.model.specification
    news = [spec.layers.new_areas(fit.draws[k]) for k in fit.draws.spread(20)]
    squares = np.mean([(new.fitted - new.mean) ** 2 / new.variance for new in news], axis=0)
    squares = squares.reshape(-1, 2)
    assert_allclose(squares.mean(axis=0), 1, atol=z_limit(2) * np.sqrt(2 / len(squares)))
