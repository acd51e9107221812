"""The array functions behind `direct`, against known truth in simulated samples."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from irtsae.compare.direct.estimators import (
    combine,
    composite,
    greg,
    hajek,
    horvitz_thompson,
    synthetic,
)
from irtsae.compare.direct.smoothing import gvf_variance, pooled_variance
from irtsae.compare.direct.survey import SurveyDesign, jackknife_replicates


def assert_mean_is(samples, expected):
    samples = np.asarray(samples)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= 4 * error)


def clustered(rng, n_areas):
    """Areas of 1 to 5 schools of 1 to 9 students; the first area has one student."""
    school_area = np.repeat(np.arange(n_areas), np.arange(n_areas) % 5 + 1)
    sizes = np.r_[1, rng.integers(1, 10, len(school_area) - 1)]
    school = np.repeat(np.arange(len(school_area)), sizes)
    return SurveyDesign(
        school_area[school], n_areas, rng.uniform(1, 3, len(school)), cluster=school
    )


def test_rubins_rules_by_hand():
    result = combine(np.array([[1.0, 2, 3], [2, 2, 2]]), np.array([[4.0], [1.0]]))
    assert_allclose(result, [[2, 2], [16 / 3, 1], [4, 1], [1, 0], [32, np.inf]])


@pytest.mark.parametrize("school_sd", [0, 0.7])
@pytest.mark.parametrize("smoother", ["pooled", "gvf"])
def test_smoothed_variances_match_the_true_ones(school_sd, smoother):
    rng = np.random.default_rng(0)
    design = clustered(rng, 500)
    school = design.cluster
    true = np.bincount(design.area, design.shares**2)
    true += school_sd**2 * np.bincount(design.units.area, design.unit_shares**2)
    design = design if school_sd else replace(design, cluster=None)
    smoothed = []
    for _ in range(100):
        y = rng.normal(0, 5, 500)[design.area] + rng.normal(0, school_sd, school[-1] + 1)[school]
        each = hajek(design, (y + rng.normal(size=len(y)))[:, None])
        if smoother == "pooled":
            smoothed.append(pooled_variance(design, each.residuals)[:10])
        else:
            smoothed.append(gvf_variance(design, each.residuals, each.variances)[:10])
    assert_mean_is(smoothed, true[:10])


def test_gvf_follows_a_spread_that_grows_with_size():
    rng = np.random.default_rng(0)
    sizes = rng.integers(2, 60, 400)
    area = np.repeat(np.arange(400), sizes)
    design = SurveyDesign(area, 400, np.ones(len(area)))
    each = hajek(design, rng.normal(0, sizes[area] ** 0.25)[:, None])
    errors = [
        np.abs(np.log(smoothed * np.sqrt(sizes))).mean()
        for smoothed in (
            gvf_variance(design, each.residuals, each.variances),
            pooled_variance(design, each.residuals),
        )
    ]
    assert errors[0] < errors[1] / 5


@pytest.mark.parametrize("kind", ["areas", "strata", "jackknife"])
def test_captured_share_is_the_exact_expectation(kind):
    design = clustered(np.random.default_rng(0), 15)
    zone, half = np.divmod(design.cluster, 2)
    design = replace(design, cluster=None)
    if kind == "jackknife":
        design = replace(
            design, replicates=jackknife_replicates(design.weights, zone, half, full=True)
        )
    elif kind == "strata":
        design = replace(design, stratum=zone)
    # A quadratic form's expectation under independent scores is its sum over the unit vectors.
    expected = hajek(design, np.eye(len(zone))).variances.sum(axis=1)
    true = np.bincount(design.area, design.shares**2)
    assert_allclose(design.captured(np.ones(len(zone))) * true, expected, atol=1e-12)
    assert design.degenerate[0]


def test_estimators_on_repeated_samples_of_a_finite_population():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(30), 200)
    x = rng.normal(size=(6000, 1)) + rng.normal(size=(30, 1))[area]
    y = 3 + x + rng.normal(size=(6000, 1)) + rng.normal(0, 0.3, (30, 1))[area]
    truth, x_means = y.reshape(30, 200).mean(axis=1), x.reshape(30, 200).mean(axis=1)[:, None]
    errors, variances = [], []
    for _ in range(400):
        rows = rng.choice(6000, 1500, replace=False)
        whole = {"stratum": np.zeros(1500, dtype=int), "sampled_fraction": np.array([0.25])}
        design = SurveyDesign(area[rows], 30, np.full(1500, 4.0), **whole)
        fits = [
            horvitz_thompson(design, y[rows], np.full(30, 200)),
            hajek(design, y[rows]),
            greg(design, y[rows], x[rows], x_means),
        ]
        fits = [(fit.estimates[:, 0], fit.variances[:, 0]) for fit in fits]
        fits.append(composite(*fits[2], synthetic(design, y[rows], x[rows], x_means))[:2])
        errors.append([np.mean((estimate - truth) ** 2) for estimate, _ in fits])
        variances.append([variance.mean() for _, variance in fits])
    assert (np.diff(np.mean(errors, axis=0)) < 0).all()
    # In an unplanned area of 50 students, linearisation runs low by about 1 part in 50.
    assert_mean_is(np.array(variances) / [1, 0.98, 0.98, 0.98] - errors, 0)


def test_replicates_and_linearisation_agree_on_a_total():
    rng = np.random.default_rng(0)
    area, zone, half = rng.integers(0, [[3], [10], [2]], (3, 400))
    weights, y, sizes = rng.uniform(1, 2, 400), rng.normal(size=(400, 2)), np.full(4, 200)
    linear = SurveyDesign(area, 4, weights, cluster=half, stratum=zone)
    expected = horvitz_thompson(linear, y, sizes).variances
    for full in (True, False):
        replicates = jackknife_replicates(weights, zone, half, full=full)
        found = horvitz_thompson(SurveyDesign(area, 4, weights, replicates=replicates), y, sizes)
        assert_allclose(found.variances, expected)
    assert np.isnan(expected[3]).all()


def test_greg_under_replicates_is_exact_for_an_exact_relation():
    rng = np.random.default_rng(0)
    design = clustered(rng, 10)
    replicates = jackknife_replicates(design.weights, *np.divmod(design.cluster, 2), full=True)
    x, means = rng.normal(size=(len(design.area), 2)), rng.normal(size=(10, 2))
    y = (x @ [2, -1] + design.area)[:, None]
    fit = greg(replace(design, replicates=replicates), y, x, means)
    assert_allclose(fit.estimates[:, 0], means @ [2, -1] + np.arange(10))
    assert_allclose(fit.variances, 0, atol=1e-20)
