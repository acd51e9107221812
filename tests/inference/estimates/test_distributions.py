"""Areas' SDs, level shares and percentiles, on simulated populations that are not normal."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import irtsae
from benchmarks.datasets import PLAIN
from benchmarks.evidence.common import answers
from irtsae.data.simulated import simulate_items
from tests.helpers import any_fit, any_pareto_k, z_limit

AREAS, SIZE, CUTS = 30, 60, [400, 500, 600]
SKEWED = stats.pearson3(-1.0)


def fit_of(scores, area, rng, length=30, **options):
    """With sharp fixed items, so that the truth is on the fit's scale and shows through."""
    items = simulate_items(length, "2pl", 0, rng)
    items["a"] *= 2
    data = irtsae.Assessment(answers(scores, items, rng).assign(area=area), "M*", "area")
    model = irtsae.JointModel(data, item_table=items, **options)
    return any_fit(model, chains=1, tune=100, draws=300)


def errors(table, truth):
    return ((table["estimate"] - np.ravel(truth)) / table["se"]).to_numpy()


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(1)
    mean = rng.normal(500, 40, AREAS)
    return mean, 80 * np.exp(0.005 * (mean - 500) + rng.normal(0, 0.15, AREAS))


def skewed_fit(truth, **options):
    rng, area, (mean, sd) = np.random.default_rng(2), np.arange(AREAS).repeat(SIZE), truth
    scores = mean[area] + sd[area] * SKEWED.rvs(len(area), random_state=rng)
    return fit_of(scores, area, rng, **options)


@pytest.fixture(scope="module")
def fit(truth):
    return skewed_fit(truth)


@pytest.fixture(scope="module")
def plain(truth):
    return skewed_fit(truth, **PLAIN)


def test_each_area_gets_its_own_sd(fit, truth):
    assert np.abs(errors(fit.spreads(), truth[1])).max() < z_limit(AREAS)
    assert np.corrcoef(fit.spreads()["estimate"], truth[1])[0, 1] > 0.8
    found = fit.coefficients().set_index(["parameter", "term"])
    assert found.loc[("shape", "skew"), "upper"] < 0 < found.loc[("spread_beta", ""), "lower"]


def test_shares_and_percentiles_hold_where_the_plain_models_do_not(fit, plain, truth):
    mean, sd = (values[:, None] for values in truth)
    shares = np.diff(SKEWED.cdf((CUTS - mean) / sd), prepend=0, append=1)
    common = shares.ravel() > 0.02  # where the posterior is near normal
    percentiles = mean + sd * SKEWED.ppf([0.1, 0.5, 0.9])
    for read in (
        lambda each: errors(each.levels(CUTS), shares)[common],
        lambda each: errors(each.percentiles([10, 50, 90]), percentiles),
    ):
        assert 0.5 < (read(fit) ** 2).mean() < 1.5 < (read(plain) ** 2).mean()


def test_levels_and_percentiles_describe_one_distribution(fit):
    levels, row = fit.levels(CUTS), fit.percentiles([30]).iloc[0]
    assert levels.groupby("area")["estimate"].sum().to_numpy() == pytest.approx(1)
    below = fit.levels([row["estimate"]]).iloc[0]
    assert below["estimate"] == pytest.approx(0.3, abs=below["se"] / 3)


def test_plausible_values_have_the_shape_and_the_spreads(fit, truth):
    values = fit.plausible_values(5).filter(regex=r"^pv").to_numpy()
    area, (mean, sd) = fit.model.data.area_index, truth
    standard = (values - mean[area, None]) / sd[area, None]
    assert stats.skew(standard, axis=None) == pytest.approx(-1, abs=0.3)
    by_area = pd.Series(standard.ravel() ** 2).groupby(area.repeat(5)).mean()
    assert abs(np.corrcoef(by_area, sd)[0, 1]) < 3.3 / np.sqrt(AREAS)


def test_the_eblup_still_follows_the_posterior_and_its_parts_add_up(fit):
    """An efficient estimate differs from another by the difference of their MSEs (Hausman)."""
    comparison = irtsae.compare_with_eblup(fit)
    table = comparison.table
    expected, squares = 1 - table["mse_ratio"].mean(), table["standardised_difference"] ** 2
    assert squares.mean() == pytest.approx(expected, abs=z_limit(1) * squares.sem())
    assert "its own SD" in comparison.verdict
    assert "not normal" in comparison.verdict
    parts = table[[f"posterior_{name}" for name in ("g1", "g2", "g3", "rest")]].sum(axis=1)
    assert parts.to_numpy() == pytest.approx(table["mse"].to_numpy())


@any_pareto_k
def test_loo_prefers_the_model_that_made_the_data(fit, plain):
    gain = (irtsae.checks.loo(fit).elpd_i - irtsae.checks.loo(plain).elpd_i).to_numpy()
    assert gain.sum() > 3 * gain.std() * np.sqrt(len(gain))


def test_the_plain_model_reports_no_spread_or_shape(plain):
    assert not {"shape", "spread_sd", "area_spread"} & set(plain.idata["posterior"])


@pytest.mark.slow
def test_a_large_areas_shares_approach_its_own_students():
    """Three peaks are beyond the four coefficients, and the other areas are normal."""
    rng, cuts = np.random.default_rng(3), np.arange(330, 700, 68)
    own = rng.choice([364, 500, 636], 4000) + rng.normal(0, 25, 4000)
    others = rng.normal(500, 30, 12).repeat(25) + rng.normal(0, 90, 300)
    area = np.r_[np.zeros(4000, int), 1 + np.arange(12).repeat(25)]
    levels = fit_of(np.r_[own, others], area, rng, length=60).levels(cuts)
    shares = np.bincount(cuts.searchsorted(own)) / len(own)
    normal = np.diff(stats.norm.cdf(cuts, own.mean(), own.std()), prepend=0, append=1)
    found = levels.loc[levels["area"] == "0", "estimate"].to_numpy()
    assert np.abs(found - shares).max() < 0.04 < 0.12 < np.abs(normal - shares).max()


@pytest.mark.parametrize("keyword", ["spread", "shape"])
def test_an_unknown_choice_is_refused(small_simulation, keyword):
    with pytest.raises(irtsae.IrtsaeError, match=f"{keyword}.*'skewed'"):
        irtsae.JointModel(small_simulation.assessment(), **{keyword: "skewed"})
