"""The limit of infinitely many plausible values, against drawn ones."""

import numpy as np
import pytest
from scipy import stats

import irtsae
from irtsae.compare.area_route import VARIANCES, area_route
from irtsae.compare.direct import estimators
from irtsae.compare.direct.estimators import combine
from irtsae.compare.direct.smoothing import gvf_variance, pooled_variance
from irtsae.compare.moments import informative, of_moments, of_values
from irtsae.inference.prediction.plausible import (
    CONDITIONINGS,
    AbilityMoments,
    ability_moments,
    draw_abilities,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(Publish only|Use variance='pooled'|rest on one):irtsae.IrtsaeWarning"
)
STATES, REPLICATES, VALUES = 5, 25, 32


@pytest.fixture(scope="module", params=["schools", "no schools"])
def spec(request):
    """Weights, population sizes, unsampled areas, a silent one, and one with a single school."""
    truth = irtsae.simulate(
        students=300, areas=14, sampled_areas=12, schools_per_area=4, items=8, random_seed=1
    )
    students = truth.students.query("school > 3").reset_index(drop=True)
    students["weight"] *= np.random.default_rng(1).uniform(0.5, 2, len(students))
    silent = (students["area"] == students["area"].iloc[-1]) | (students.index % 40 == 0)
    students.loc[silent, students.filter(regex="^M").columns] = np.nan
    data = irtsae.Assessment(
        students, "M*", "area", areas=truth.areas.assign(size=80), population_size="size",
        weight="weight", cluster="school" if request.param == "schools" else None,
    )  # fmt: skip
    return irtsae.JointModel(data, student_formula="ses", area_formula="spending").specification


def states_of(spec):
    rng, design, rough = np.random.default_rng(2), spec.design, spec.rough_population
    levels = rng.normal(0, 0.7, spec.data.n_areas)[spec.data.area_index]
    return [
        rough._replace(
            means=levels + design.student_means(rng.normal(0, 0.3, design.n_groups), 0.3),
            sigma=rng.uniform(0.7, 0.9),
        )
        for _ in range(STATES)
    ]


def by_survey_tools(design, scores, variance):
    """The direct estimate, and its variance within and between values."""
    each = estimators.hajek(design, scores)
    within = pooled_variance(design, each.residuals)
    if variance == "gvf":
        within = gvf_variance(design, each.residuals, each.variances)
    elif variance != "pooled":
        within = np.where(design.degenerate, within, each.variances.mean(axis=1))
    combined = combine(each.estimates, within[:, None])
    return np.array([combined.estimate, within, combined.between])


def assert_chance(scores, df):
    assert np.abs(scores).max() < stats.t.isf(0.0005 / scores.size, df)


@pytest.mark.parametrize("variance", VARIANCES)
def test_the_formulas_are_exact_for_values_with_the_given_covariance(spec, variance):
    rng, n, kept = np.random.default_rng(3), spec.data.n_students, informative(spec)
    area, group = spec.data.area_index, spec.design.group_index
    theta = AbilityMoments(rng.normal(area % 3, 0.5), *rng.uniform(0.1, 0.6, (3, n)))
    loadings = np.hstack(
        [
            np.diag(np.sqrt(theta.variance)),
            theta.by_area[:, None] * (area[:, None] == np.unique(area)),
            theta.by_group[:, None] * (group[:, None] == np.unique(group)),
        ]
    )
    m = 2 * loadings.shape[1]
    scores = 500 + 100 * (theta.mean[:, None] + np.sqrt(m / 2) * np.hstack([loadings, -loadings]))
    limit = of_moments(spec, [[theta]], [variance])[variance]
    direct, within, between = by_survey_tools(limit.design, scores[kept], variance)
    table = area_route(spec, limit, "areas", "reml").fay_herriot.table
    np.testing.assert_allclose(table["direct"], direct, rtol=1e-10)
    np.testing.assert_allclose(table["variance"], within + between * (m - 1) / m, rtol=1e-8)


@pytest.mark.parametrize("conditioning", CONDITIONINGS)
def test_the_limit_is_that_of_many_drawn_values(spec, conditioning):
    states, rng, kept = states_of(spec), np.random.default_rng(4), informative(spec)
    model = spec.likelihood, spec.design
    limits = of_moments(spec, [ability_moments(*model, states, conditioning)], VARIANCES)
    picks = rng.integers(STATES, size=REPLICATES * VALUES)
    theta = [draw_abilities(*model, states[k], conditioning, rng) for k in picks]
    scores = 500 + 100 * np.column_stack(theta)
    drawn, found, routes = of_values(spec, theta, VARIANCES), [], []
    for variance, limit in limits.items():
        exact, many = (
            area_route(spec, values, conditioning, "adjusted-reml")
            for values in (limit, drawn[variance])
        )
        parts = np.split(scores[kept], REPLICATES, axis=1)
        each = np.array([by_survey_tools(limit.design, part, variance) for part in parts])
        direct, total = exact.fay_herriot.table[["direct", "variance"]].to_numpy().T
        between = limit.moments().between
        gaps = each - [direct, total - between, between]
        assert np.isnan(direct).sum() == 3
        found.append((gaps.mean(axis=0) / stats.sem(gaps))[:, ~np.isnan(direct)])
        for name in ("eblup", "eblup_mse"):
            routes.append((many.table[name] - exact.table[name]) / many.table[f"{name}_mcse"])
    assert_chance(np.array(found), REPLICATES - 1)
    assert_chance(np.array(routes), len(drawn["pooled"].batches) - 1)
