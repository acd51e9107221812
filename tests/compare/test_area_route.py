import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae.compare.area_route import check_route
from tests.compare.routes import route_from


def spec_of(simulation, students=None, areas=None, formula="spending", **design):
    students = simulation.students if students is None else students
    areas = simulation.areas if areas is None else areas
    data = irtsae.Assessment(students, "M*", "area", areas=areas, **design)
    return irtsae.JointModel(data, area_formula=formula).specification


def noisy_scores(students, sd=30):
    true = students["true_score"].to_numpy()[:, None]
    return np.random.default_rng(0).normal(true, sd, (len(true), 5))


@pytest.fixture(scope="module")
def schools():
    return irtsae.simulate(
        students=1500, areas=40, sampled_areas=35, schools_per_area=4, random_seed=3
    )


@pytest.mark.parametrize(("variance", "method"), [("pooled", "reml"), ("gvf", "bayes")])
def test_route_equals_the_public_tools_in_sequence(schools, variance, method):
    design, formula = {"weight": "weight", "cluster": "school"}, "log(spending) + ses"
    scores = noisy_scores(schools.students)
    spec = spec_of(schools, formula=formula, **design)
    route = route_from(spec, scores, variance, method)
    students = schools.students.join(pd.DataFrame(scores).add_prefix("pv"))
    means = irtsae.direct(students, "pv*", "area", areas=schools.areas, variance=variance, **design)
    expected = irtsae.fay_herriot(means, formula=formula, method=method)
    ours = ["direct", "direct_variance", "eblup", "eblup_mse", "g1", "g2", "g3", "eblup_lower"]
    theirs = ["direct", "variance", "eblup", "mse", "g1", "g2", "g3", "lower"]
    np.testing.assert_allclose(route.table[ours], expected.table[theirs], rtol=1e-8)
    pd.testing.assert_frame_equal(route.fay_herriot.coefficients, expected.coefficients)


def test_finite_populations_are_covered_whatever_share_was_tested():
    whole = irtsae.simulate(students=12_000, areas=1500, items=4, random_seed=4)
    everyone, areas = whole.students, whole.areas
    by_area = everyone.groupby("area")["true_score"]
    areas = areas.assign(size=by_area.size().to_numpy())
    share = np.arange(1500) % 3 / 2
    drawn = by_area.cumcount() < (share * areas["size"]).to_numpy()[by_area.ngroup()]
    students = everyone[drawn].reset_index(drop=True)
    spec = spec_of(whole, students, areas, population_size="size")
    table = route_from(spec, noisy_scores(students, 0)).table
    error = table["eblup"] - by_area.mean().to_numpy()
    np.testing.assert_allclose(error[share == 1], 0, atol=1e-9)
    np.testing.assert_allclose(table["eblup_mse"][share == 1], 0, atol=1e-9)
    np.testing.assert_allclose(table.eval("g1 + g2 + 2 * g3"), table["eblup_mse"], atol=1e-9)
    for tested in (0, 0.5):
        squares = (error**2 / table["eblup_mse"])[share == tested]
        assert abs(squares.mean() - 1) < 3 * squares.sem()


def test_an_area_that_answered_nothing_has_no_direct_estimate(schools):
    students = schools.students.copy()
    silent = students["area"][0]
    students.loc[students["area"] == silent, students.filter(regex="^M").columns] = np.nan
    scores = noisy_scores(students)
    route = route_from(spec_of(schools, students), scores)
    row = route.table.set_index("area").loc[silent]
    assert row["n"] == 0 and np.isnan(row["direct"]) and row["shrinkage"] == 1
    assert f"Nobody answered anything in '{silent}'" in route.notes[0]
    scores[students["area"] == silent] *= 10
    again = route_from(spec_of(schools, students), scores)
    pd.testing.assert_frame_equal(again.table, route.table)


def test_a_one_school_area_is_never_taken_as_exact(schools):
    students = schools.students.query("school > 3").reset_index(drop=True)
    spec, scores = spec_of(schools, students, cluster="school"), noisy_scores(students)
    pooled = route_from(spec, scores).table.dropna()
    assert pooled["direct_variance"].argmax() == 0
    with pytest.warns(irtsae.IrtsaeWarning, match="one school|fewer than 10 schools") as caught:
        own = route_from(spec, scores, "design").table.dropna()
    assert len(caught) == 2
    assert own["direct_variance"].iloc[0] == pytest.approx(pooled["direct_variance"].iloc[0])
    with pytest.warns(irtsae.IrtsaeWarning, match="ignores the schools|fewer than 10 students"):
        assert "ignores" in route_from(spec, scores, "students").cautions[0]


def test_no_variance_between_areas_is_said(schools):
    students = schools.students
    level = students.groupby("area")["true_score"].transform("mean")
    scores = noisy_scores(students.assign(true_score=students["true_score"] - level))
    with pytest.warns(irtsae.IrtsaeWarning, match="estimated at zero"):
        route = route_from(spec_of(schools), scores)
    assert "adjusted-reml" in route.cautions[0]


def test_the_bias_of_weighted_means_of_few_schools_is_said():
    few = irtsae.simulate(students=9000, areas=600, schools_per_area=3, items=4, random_seed=5)
    scores = noisy_scores(few.students, 0)
    spec = spec_of(few, weight="weight", cluster="school")
    route = route_from(spec, scores)
    error = route.table["direct"] - few.areas["true_mean"]
    assert error.mean() > 3 * error.sem()
    assert "run high" in route.notes[0]
    assert not route_from(spec_of(few, cluster="school"), scores).notes


def test_too_few_areas_are_refused(schools):
    with pytest.raises(irtsae.IrtsaeError, match="several areas"):
        check_route(
            irtsae.JointModel(irtsae.Assessment(schools.students, "M*")).specification,
            "pooled",
            "reml",
        )
    with pytest.raises(irtsae.IrtsaeError, match=r"7 or more areas, and there are 6"):
        check_route(spec_of(irtsae.simulate(areas=6, random_seed=1)), "pooled", "bayes")
