import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from irtsae.data.covariates.imputation import impute, impute_over_time


def test_predictions_and_errors_are_the_normals_conditional_ones():
    rng, n = np.random.default_rng(0), 20_000
    covariance = np.array([[4, 1.2, 0.5], [1.2, 1, 0.3], [0.5, 0.3, 2]])
    values = rng.multivariate_normal([100, 0, -5], covariance, n)
    # Missing at random: whether the first is depends on the second.
    gaps = np.c_[values[:, 1] + rng.normal(size=n) > 0.5, np.zeros(n, bool), rng.random(n) < 0.3]
    found = impute(np.where(gaps, np.nan, values))
    assert_array_equal(found.values[~gaps], values[~gaps])
    both = gaps[:, 0] & gaps[:, 2]
    assert_allclose(found.values[both, 0], 100 + 1.2 * values[both, 1], atol=0.15)
    slopes = np.array([1.0, 5.0, -2.0])
    some = gaps.any(axis=1)
    z = ((found.values - values) @ slopes)[some] / np.sqrt(found.variance(slopes)[some])
    assert abs(z.var() - 1) < 4 * np.sqrt(4 / len(z))
    assert not found.variance(slopes)[~some].any()


def test_a_covariate_that_never_changes_gets_one_value_at_all_times():
    rng, site = np.random.default_rng(0), np.arange(40).repeat(3)
    altitude = rng.normal(size=40)[site]
    values = np.c_[altitude, rng.normal(altitude)]
    values[:4, 0] = np.nan
    found, lasting = impute_over_time(values, (site, np.tile(range(3), 40)))
    assert lasting and np.ptp(found.values[:3, 0]) == 0 and found.values[3, 0] == altitude[3]


@pytest.mark.parametrize("n_times", [2, 4])
def test_a_covariate_that_changes_is_predicted_from_the_areas_other_times(n_times):
    rng, (site, time) = np.random.default_rng(0), np.divmod(np.arange(2000 * n_times), n_times)
    truth = rng.normal(size=2000)[site] + 0.5 * time + rng.normal(0, 0.1, len(site))
    gap = (time == site % n_times) & (site % 5 == 0)
    found, lasting = impute_over_time(np.where(gap, np.nan, truth)[:, None], (site, time))
    errors, least = (found.values[:, 0] - truth)[gap], 0.01 * n_times / (n_times - 1)
    for variance in (np.mean(errors**2), found.variance(np.ones(1))[gap].mean()):
        assert variance == pytest.approx(least, rel=4 * np.sqrt(2 / gap.sum()))
    assert not lasting and found.values.shape == (len(site), 1)
