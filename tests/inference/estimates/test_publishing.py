"""Reliability, and the warning that suppression goes with the score."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import irtsae
from benchmarks import datasets
from irtsae.inference.estimates.publishing import flagged, suppression_caution, variance_between
from irtsae.inference.fit import Fit
from tests.helpers import converged_fit


def mean_squared_gap(draws):
    """Half the mean squared difference of two units, which is the variance between them."""
    first, second = np.triu_indices(draws.shape[1], 1)
    return ((draws[:, first] - draws[:, second]) ** 2).mean() / 2


def caution(estimate, se, n=10):
    table = pd.DataFrame({"n": n, "estimate": estimate, "se": se, "mse": np.square(se)})
    return suppression_caution(flagged(table, 2500.0, 30), 30, 100)


def test_reliability_is_the_shrinkage_factor_of_a_normal_model():
    rng = np.random.default_rng(1)
    errors = np.tile([400.0, 1600.0, 6400.0], 2000)
    factor = 1600 / (1600 + errors)
    estimate, mse = factor * rng.normal(0, np.sqrt(1600 + errors)), factor * errors
    between = variance_between(rng.normal(estimate, np.sqrt(mse), (100, len(mse))))
    table = flagged(pd.DataFrame({"mse": mse, "se": np.sqrt(mse)}), between, 30)
    np.testing.assert_allclose(table["reliability"], factor, atol=0.03)


def test_reliability_is_clipped_and_needs_units_that_differ():
    table = pd.DataFrame({"mse": 4.0, "se": 2.0, "shift": [0.0] * 4})
    found = flagged(table, np.array([16, 1, 0, variance_between(np.ones((5, 1)))]), 2)
    assert list(found) == ["mse", "se", "imprecise", "shift", "reliability"]
    np.testing.assert_array_equal(found["reliability"], [0.75, 0, np.nan, np.nan])
    assert not found["imprecise"].any() and "imprecise" not in table


def test_areas_and_new_areas_share_one_variance(small_fit):
    between = mean_squared_gap(small_fit.draws.values["area_mean"])
    new = small_fit.predict(pd.DataFrame({"area": ["B"], "spending": [4500]}))
    with pytest.warns(irtsae.IrtsaeWarning, match="count for nothing"):
        moved = small_fit.areas(benchmark=505)
    assert list(moved)[-4:] == ["imprecise", "shift", "reliability", "suppressed"]
    for table in (small_fit.areas(), new, moved):
        np.testing.assert_allclose(table["reliability"], (1 - table["mse"] / between).clip(0))


def test_aggregates_are_judged_among_themselves(small_fit):
    data = small_fit.model.data
    region = np.arange(data.n_areas) % 3
    shares = np.eye(3)[region] * data.area_sizes[:, None]
    between = mean_squared_gap(small_fit.draws.values["area_mean"] @ (shares / shares.sum(axis=0)))
    with pytest.warns(irtsae.IrtsaeWarning, match="count for nothing"):
        three, one = (
            small_fit.aggregate(dict(zip(data.area_labels, by, strict=True)))
            for by in (region, 0 * region)
        )
    np.testing.assert_allclose(three["reliability"], (1 - three["mse"] / between).clip(0))
    assert one["reliability"].isna().all()


def test_the_schools_variance_holds_the_sampling_error_of_their_covariates(complex_fit):
    table, levels = complex_fit.clusters(), complex_fit.draws.values["group_mean"]
    means = complex_fit.estimate("mean", ["area", "cluster"]).values
    between = mean_squared_gap(means)
    assert (means.var(axis=0) > levels.var(axis=0)).all()
    np.testing.assert_allclose(table["reliability"], (1 - table["mse"] / between).clip(0))
    assert list(table)[-3:] == ["reliability", "suppressed", "school"]


def test_the_caution_names_the_end_the_shift_and_a_limit():
    estimate, se = 400 + 10.0 * np.arange(20), np.r_[[34.51] * 4, [20] * 16]
    low, high = caution(estimate, se), caution(estimate, se[::-1])
    assert "the bottom" in low and "100.0 below" in low and "raise the mean" in low
    assert "the top" in high and "100.0 above" in high and "lower the mean" in high
    assert "4 of 20" in low and "by 20.0." in low and "34.6 keeps them all" in low


def test_trivial_cases_get_no_caution():
    estimate, rank = 300 + 4.0 * np.arange(100), np.arange(100)
    lowest = np.where(rank < 10, 40, 20)
    assert caution(estimate, lowest)
    assert caution(estimate, np.where(rank < 2, 40, 20)) is None
    assert caution(estimate / 20, lowest) is None
    assert caution(estimate, lowest, n=np.where(rank < 10, 0, 10)) is None
    assert caution(estimate, 40) is None and caution(estimate, 20) is None


def test_sizes_that_are_unrelated_to_the_score_seldom_get_a_caution():
    rng, cautions = np.random.default_rng(2), []
    for _ in range(300):
        errors = 90**2 / rng.integers(2, 30, 50)
        factor = 2500 / (2500 + errors)
        estimate = factor * rng.normal(0, np.sqrt(2500 + errors))
        cautions.append(caution(estimate, np.sqrt(factor * errors)) is not None)
    assert np.mean(cautions) < 0.025


@pytest.mark.parametrize(
    ("name", "method", "units"),
    [("area_mean", "areas", "areas"), ("group_mean", "clusters", "schools")],
)
def test_the_warning_comes_once_and_follows_the_limit(complex_fit, name, method, units):
    idata = complex_fit.idata.copy(deep=True)
    values = idata["posterior"][name].values
    weak = np.arange(values.shape[2]) % 2 == 0
    values[..., weak] = np.random.default_rng(3).normal(100, 90, values[..., weak].shape)
    fit = Fit(complex_fit.model, idata)
    with pytest.warns(irtsae.IrtsaeWarning, match=f"{units} would cut off the bottom") as caught:
        getattr(fit, method)(max_se=80)
    assert len(caught) == 1
    assert not getattr(fit, method)(max_se=120)["imprecise"].any()


@pytest.mark.slow
@pytest.mark.parametrize("formula", [None, "female + hisei + migra"])
def test_the_default_limit_cuts_off_austrias_weakest_schools(shared, formula, tmp_path):
    data = irtsae.Assessment(datasets.pisa2009_file(shared), "M*", "idschool")
    fit = converged_fit(irtsae.JointModel(data, student_formula=formula))
    with pytest.warns(irtsae.IrtsaeWarning, match="cut off the bottom") as caught:
        table = fit.areas()
    shift = table["estimate"][~table["imprecise"]].mean() - table["estimate"].mean()
    assert f"by {shift:.1f}." in str(caught[0].message)
    assert table["reliability"].min() > 0.6 and not fit.areas(max_se=40)["imprecise"].any()

    # Any further warning would fail the test.
    repr(fit)
    irtsae.plots.areas(fit, ax=Figure().add_subplot())
    path = irtsae.write_report(fit, tmp_path / "r.html", comparison=irtsae.compare_with_eblup(fit))
    assert str(caught[0].message) in path.read_text(encoding="utf-8")
