import arviz as az
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import irtsae
from irtsae import checks
from irtsae.checks.sensitivity import _effects
from irtsae.inference.prediction.pointwise import log_priors


def log_priors_of(fit):
    posterior, model = fit.idata["posterior"].to_dataset(), fit.model
    return log_priors(posterior, model.priors, model.specification)


@pytest.mark.parametrize("name", ["small_fit", "complex_fit", "anchored_fit"])
def test_quiet_with_the_default_priors(request, name):
    check = checks.prior_sensitivity(request.getfixturevalue(name))
    assert check.passed, check.message


def test_a_tight_prior_on_the_area_sd_is_named(quick_fit, small_simulation):
    tight = {"area_sd": irtsae.Prior("HalfNormal", sigma=0.03)}
    data, items = small_simulation.assessment(), small_simulation.items
    # An effect is flagged only beyond Monte Carlo error, which a short run leaves in doubt.
    check = checks.prior_sensitivity(quick_fit(data, 1500, item_table=items, priors=tight))
    assert not check.passed
    assert "area_sd ~ HalfNormal(sigma=0.03)" in check.message
    assert check.table.query("flagged")["se_ratio"].median() < 1


def test_only_the_priors_are_scaled(complex_fit):
    densities, posterior = log_priors_of(complex_fit), complex_fit.idata["posterior"]
    assert set(densities) == set(complex_fit.model.priors)
    assert not {"area_level", "sample_level", "cluster_effect"} & set(densities)
    top = stats.norm.logpdf(posterior["b_mu"], 0, 1.5) + stats.lognorm.logpdf(
        posterior["b_sigma"], 0.5
    )
    np.testing.assert_allclose(densities["b"], top)
    np.testing.assert_allclose(
        densities["area_sd"], stats.gamma.logpdf(posterior["area_sd"], 2, scale=0.5)
    )


# az.psense still uses an attribute that xarray 2026.12 deprecates.
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning")
def test_sensitivity_is_that_of_arviz(small_fit):
    tree = small_fit.idata.copy()
    tree["log_prior"] = log_priors_of(small_fit)
    theirs = az.psense(tree, var_names="area_mean", group_var_names=["a", "b", "c"])["area_mean"]
    ours = checks.prior_sensitivity(small_fit).table.query("priors == 'items'")
    np.testing.assert_allclose(ours["sensitivity"], theirs, rtol=1e-4)


def test_shift_and_error_against_the_conjugate_normal():
    # Prior N(0, 1) to the power t and a datum 3 of variance 1 give N(3 / (1 + t), 1 / (1 + t)).
    n = 40_000
    draws = np.random.default_rng(0).normal(1.5, np.sqrt(0.5), (4, n // 4, 1))
    row = _effects(draws.reshape(n, 1), -(draws[:, :, 0] ** 2) / 2).iloc[0]
    # The terms averaged have SDs of about 1.4 for the mean and 1.9 for the spread.
    assert row["shift"] / np.log(2) == pytest.approx(-3 / 4, abs=4 * 1.4 / np.sqrt(n))
    assert np.log2(row["se_ratio"]) == pytest.approx(-1 / 4, abs=4 * 1.9 / np.sqrt(n))


def test_noise_from_many_unrelated_priors_is_not_significant():
    rng = np.random.default_rng(0)
    table = _effects(rng.normal(size=(600, 200)), 12 * rng.normal(size=(2, 300)))
    assert (table["sensitivity"] > 0.05).any()
    assert table["p_value"].min() > 0.01 / 200


@pytest.mark.parametrize("pull", [0.1, 30])
def test_many_skewed_and_tied_parameters_are_as_sensitive_as_in_arviz(pull):
    rng = np.random.default_rng(1)
    draws = rng.gamma(2, size=(40, 2, 150)).round(1) * rng.choice([-1, 1], (40, 1, 1))
    log_prior = pull * (draws[0] + rng.normal(size=(2, 150)))
    powers = 0.99, 1.01
    weights = [np.exp(array_stats.power_scale_lw(log_prior, a, axis=(0, 1))) for a in powers]
    theirs = [array_stats.power_scale_sense(own, *weights, *powers) for own in draws]
    ours = _effects(draws.reshape(40, -1).T, log_prior)["sensitivity"]
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
