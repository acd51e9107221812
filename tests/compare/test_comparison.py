import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae.inference.fit import Fit
from tests.compare.routes import route_from
from tests.helpers import any_fit, assert_same_eblups, z_limit

PARTS = ["posterior_g1", "posterior_g2", "posterior_g3", "posterior_rest"]


@pytest.fixture(scope="module")
def comparison(small_fit):
    return irtsae.compare_with_eblup(small_fit)


def test_table_adds_up(comparison, small_fit):
    table, first = comparison.table, ["area", "n", "estimate", "mse"]
    rest = ["direct", "direct_variance", "eblup", "g1", "g2", "g3", "eblup_mse"]
    assert list(table.columns[:11]) == first + rest
    pd.testing.assert_frame_equal(table[first], small_fit.areas()[first])
    np.testing.assert_allclose(table[PARTS].sum(axis=1), table["mse"])
    np.testing.assert_allclose(table.eval("g1 + g2 + 2 * g3"), table["eblup_mse"])
    assert (table[PARTS] >= 0).all(axis=None)
    assert (table["direct"].isna() == (table["n"] == 0)).all()
    assert table.drop(columns=["direct", "direct_variance"]).notna().all(axis=None)
    assert list(comparison.fay_herriot.coefficients["term"]) == ["Intercept", "spending"]


def test_verdict_gives_the_result_and_its_cause(comparison):
    assert f"{comparison.table['mse_ratio'].median():.2f} times" in comparison.verdict
    assert "With 26 sampled areas" in comparison.verdict
    assert "not converged" not in comparison.verdict
    assert "not normal" not in comparison.verdict
    assert comparison.verdict in repr(comparison)
    assert "<table" in comparison._repr_html_()


def test_an_unconverged_fit_is_named_first(small_fit):
    short = Fit(small_fit.model, small_fit.idata.isel(draw=slice(15)))
    assert irtsae.compare_with_eblup(short).verdict.startswith("The fit has not converged")
    with pytest.raises(irtsae.IrtsaeError, match="needs 40"):
        irtsae.compare_with_eblup(Fit(small_fit.model, small_fit.idata.isel(draw=slice(5))))


@pytest.fixture(scope="module")
def reseeded(small_fit):
    """The sampled areas' EBLUPs from 30 sets of plausible values: seeds by columns and areas."""
    tables = []
    for seed in range(30):
        values = small_fit.plausible_values(20, conditioning="areas", random_seed=seed)
        route = route_from(small_fit.model.specification, values.filter(like="pv").to_numpy())
        tables.append(route.table.set_index("area").dropna().unstack())
    return pd.DataFrame(tables)


def excess_spread(estimates, errors):
    """How far the variance between seeds exceeds the stated one, in its own standard errors."""
    n = len(estimates)
    ratios = ((estimates - estimates.mean()) ** 2 / (errors**2).mean()).mean(axis=1) * n / (n - 1)
    return np.log(ratios.mean()) / (ratios.sem() / ratios.mean())


@pytest.mark.parametrize("name", ["eblup", "eblup_mse"])
def test_monte_carlo_error_covers_the_change_between_seeds(reseeded, name):
    """It must exceed that change somewhat: a jackknife errs upwards (Efron and Stein), and it
    counts the choice of posterior states, which a seed leaves alone."""
    errors = reseeded[f"{name}_mcse"]
    assert excess_spread(reseeded[name], errors) < z_limit(2)
    assert excess_spread(reseeded[name], errors / 1.25) > -z_limit(2)


def test_two_values_have_monte_carlo_errors(small_fit):
    table = irtsae.compare_with_eblup(small_fit, plausible_values=2, method="bayes").table
    assert (table[["eblup_mcse", "eblup_mse_mcse"]] > 0).all(axis=None)


def test_the_default_does_not_depend_on_the_seed(comparison, small_fit):
    again = irtsae.compare_with_eblup(small_fit, random_seed=2)
    pd.testing.assert_frame_equal(again.table, comparison.table, check_exact=True)
    assert again.plausible_values is None and "their limit" in repr(again)


def test_the_default_is_the_limit_of_drawn_values(comparison, small_fit):
    assert_same_eblups(
        comparison.table, irtsae.compare_with_eblup(small_fit, plausible_values=1000).table
    )


@pytest.mark.slow
def test_other_chains_give_the_default_within_its_monte_carlo_error(small_fit):
    halves = (Fit(small_fit.model, small_fit.idata.isel(chain=k)) for k in ([0, 1], [2, 3]))
    assert_same_eblups(*(irtsae.compare_with_eblup(half).table for half in halves))


@pytest.mark.slow
def test_pisa_gives_one_comparison_whatever_the_seed(shared):
    data = irtsae.Assessment(shared / "pisa2009_aut_math" / "students.csv", "M*", "idschool")
    fits = [any_fit(irtsae.JointModel(data), seed) for seed in (1, 2)]
    one, two = (irtsae.compare_with_eblup(fit) for fit in fits)
    moved = (one.table["eblup"] - two.table["eblup"]) / np.sqrt(one.table["eblup_mse"])
    assert moved.abs().max() < 0.2
    assert all("the EBLUP agree" in result.verdict for result in (one, two))


def test_weights_and_schools_reach_the_direct_estimates(complex_fit, complex_simulation):
    result = irtsae.compare_with_eblup(complex_fit, method="adjusted-reml", plausible_values=20)
    table = result.table.dropna()
    values = complex_fit.plausible_values(20, conditioning="areas")
    students = values.join(complex_simulation.students[["weight", "school"]])
    expected = irtsae.direct(
        students, "pv*", "area", weight="weight", cluster="school", variance="pooled"
    ).table
    np.testing.assert_allclose(
        table[["direct", "direct_variance"]], expected[["estimate", "variance"]]
    )
    assert table["standardised_difference"].abs().max() < 1


def test_methods_side_by_side(comparison, small_fit):
    methods = irtsae.compare_methods(small_fit)
    table = methods.table.set_index(["conditioning", "variance"])
    assert len(table) == 12
    default = methods.by_area.query("conditioning == 'areas' and variance == 'pooled'")
    np.testing.assert_array_equal(default["eblup"], comparison.table["eblup"])
    pooled = table.xs("pooled", level="variance")
    assert list(pooled["sigma2_u"].sort_values().index) == ["covariates", "joint", "areas"]
    assert list(pooled["caution"] != "") == [False, True, True]
    assert "covariates" in repr(methods)


def test_shrunk_values_warn(small_fit):
    with pytest.warns(irtsae.IrtsaeWarning, match="shrunk twice"):
        result = irtsae.compare_with_eblup(small_fit, conditioning="joint")
    assert "shrunk twice" in result.verdict


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plausible_values": 1}, "measurement error"),
        ({"random_seed": -1}, "random_seed is -1"),
        ({"variance": "brr"}, "'pooled'"),
        ({"method": "mle"}, "'reml'"),
        ({"conditioning": "area"}, "'areas'"),
    ],
)
def test_bad_arguments(small_fit, arguments, message):
    with pytest.raises(irtsae.IrtsaeError, match=message):
        irtsae.compare_with_eblup(small_fit, **arguments)
    with pytest.raises(irtsae.IrtsaeError, match=r"irtsae\.sample"):
        irtsae.compare_with_eblup(small_fit.model)


@pytest.mark.slow
@pytest.mark.parametrize("known", [False, True])
def test_both_intervals_cover_the_truth(known):
    truth = irtsae.simulate(students=5000, areas=500, sampled_areas=350, items=20, random_seed=1)
    model = irtsae.JointModel(
        truth.assessment(),
        student_formula="female + ses",
        area_formula="spending",
        population_means=known,
    )
    fit = any_fit(model, chains=2, draws=500)
    result = irtsae.compare_with_eblup(fit)
    table, true, areas = result.table, truth.areas["true_mean"], fit.areas()
    assert 0.92 <= true.between(areas["lower"], areas["upper"]).mean() <= 0.98
    assert 0.92 <= true.between(table["eblup_lower"], table["eblup_upper"]).mean() <= 0.98
    # With unknown means the two are nearly the same estimator, so either may win by chance.
    excess = (table["estimate"] - true) ** 2 - (table["eblup"] - true) ** 2
    assert excess.mean() < (0 if known else z_limit(1) * excess.sem())
    assert ("known population means" in result.verdict) == known
    assert table["posterior_g1"].mean() == pytest.approx(table["g1"].mean(), rel=0.1)
