"""`Fit.score`."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import irtsae
from irtsae.models.integral.shapes import Shapes
from irtsae.models.layers.shape import average_shape
from tests.helpers import any_fit, z_limit

NUMBERS = ["estimate", "mse", "lower", "upper", "se"]


@pytest.fixture(scope="module")
def held_out():
    """A fit of 10 students in half the schools of 30 areas, and the rest of 60 simulated areas."""
    simulation = irtsae.simulate(
        students=20_000, areas=60, schools_per_area=6, items=12, item_model="2pl", partial_credit=2,
        random_seed=5,
    )  # fmt: skip
    students = simulation.students
    first = students.groupby("school").cumcount() < 10
    tested = first & (students["area"] <= "A30") & (students["school"] % 2 == 0)
    data = irtsae.Assessment(
        students[tested], "M*", "area", areas=simulation.areas[:40], cluster="school", codes={2: 2}
    )
    model = irtsae.JointModel(
        data, student_formula="female + ses", area_formula="spending", population_means=True,
        item_model="2pl", item_table=simulation.items,
    )  # fmt: skip
    rest = students[~tested].sample(5000, random_state=1).reset_index(drop=True)
    return any_fit(model, chains=2, draws=300, cores=1), rest, simulation.areas


def test_a_score_is_the_posterior_over_the_draws(small_fit, small_simulation):
    """Against the formula on a fine grid, for all the answers, a few, and none."""
    students = small_simulation.students
    new = students.iloc[[0, 200, 400]].assign(ses=[2.0, -1.0, 0.3])
    items = small_fit.model.data.item_names
    new.loc[200, items[3:]], new.loc[400, items] = np.nan, np.nan
    found = small_fit.score(new, prob=0.9)
    assert list(found) == ["student", "area", "answered", *NUMBERS, "prior"]
    assert found["answered"].tolist() == [14, 3, 0]
    draws = {name: v[small_fit.draws.spread(200)] for name, v in small_fit.draws.values.items()}
    scores, covariates = np.linspace(-300, 1300, 3201), ["female", "ses"]
    a, b, c = (draws[name][:, :, None] for name in "abc")
    shapes = Shapes.of([average_shape(own)[0] for own in draws["shape"]], np.arange(200))
    wrong = (1 - c) * expit(a * (b - (scores - 500) / 100))
    means = students.groupby("area")[covariates].mean()
    for row, (_, own) in enumerate(new.iterrows()):
        x, y = (
            (own[covariates] - means.loc[own["area"]]).to_numpy(float),
            own[items].to_numpy(float),
        )
        mean = draws["group_mean"][:, means.index.get_loc(own["area"])] + draws["Gamma"] @ x
        logs = np.log1p(-wrong[:, y == 1]).sum(axis=1) + np.log(wrong[:, y == 0]).sum(axis=1)
        sd = (draws["sigma"] * draws["area_spread"][:, means.index.get_loc(own["area"])])[:, None]
        p = softmax(logs + shapes.log_density((scores - mean[:, None]) / sd) - np.log(sd)).sum(0)
        expected = [p @ scores, np.sqrt(p @ (scores - p @ scores) ** 2)]
        expected += list(np.interp([0.05, 0.95], p.cumsum() - p / 2, scores))
        columns = ["estimate", "se", "lower", "upper"]
        np.testing.assert_allclose(found.loc[row, columns].astype(float), expected, atol=0.1)


@pytest.mark.parametrize("name", ["small_fit", "complex_fit"])
def test_plausible_values_of_the_fit_s_own_students_are_the_joint_ones(name, request):
    fit, n = request.getfixturevalue(name), 30
    found = fit.score(fit.model.data, plausible_values=n, random_seed=1)
    own, joint = (t.filter(like="pv").to_numpy() for t in (found, fit.plausible_values(n)))
    gaps = (own - joint) / found[["se"]].to_numpy()
    assert np.abs(gaps.mean(axis=1)).max() < z_limit(len(own)) * np.sqrt(2 / n)
    assert abs(gaps.mean()) < z_limit(1) * np.sqrt(2 / gaps.size)
    ratios = own.var(axis=1, ddof=1) / found["mse"], joint.var(axis=1, ddof=1) / found["mse"]
    assert stats.ttest_rel(*ratios).pvalue > 0.001
    # `estimate` counts the students a second time in their group's level, which moves it a little.
    errors = (found["estimate"] - joint.mean(axis=1)) / found["se"]
    assert np.sqrt(np.mean(errors**2) - 1 / n) < 0.15


@pytest.mark.parametrize("answers", [True, False])
@pytest.mark.parametrize("known", ["means", "area", "nothing"])
@pytest.mark.slow
def test_held_out_students_are_covered_and_unbiased(held_out, known, answers):
    fit, students, areas = held_out
    new = students if answers else students.assign(**dict.fromkeys(fit.items()["item"], np.nan))
    new = new.drop(columns=["area", "school"]) if known == "nothing" else new
    found = fit.score(new, areas=areas if known == "means" else areas[["area", "spending"]])
    kinds = {"all"} if known == "nothing" else {"school", "area", "unsampled area"}
    assert set(found["prior"]) == kinds
    truth = students["true_score"]
    found = found.assign(
        missed=1 - truth.between(found["lower"], found["upper"]) - 0.05,
        error=(found["estimate"] - truth) / found["se"],
    )
    # Students share their area's errors, and all areas the fit's, which come from 30 like them.
    for _, own in found.groupby("prior"):
        by_area = own.groupby(students["area"])[["missed", "error"]].mean()
        assert (by_area.mean().abs() < z_limit(28) * np.sqrt(2 / 30) * by_area.std()).all()
        assert abs(own["missed"].mean()) < 0.025


def test_each_student_is_scored_alone(held_out):
    fit, students, areas = held_out
    together = fit.score(students[:1100], areas=areas)
    rows = [*together.groupby("prior").head(2).index[::-1], 1099]
    apart = fit.score(students.loc[rows], areas=areas)
    assert apart["row"].tolist() == list(range(1, len(rows) + 1))
    np.testing.assert_allclose(apart[NUMBERS], together.loc[rows, NUMBERS], rtol=1e-3)


def test_the_smallest_known_unit_gives_the_prior(complex_fit, complex_simulation):
    areas, students = complex_simulation.areas, complex_simulation.students
    unsampled = areas[~areas["area"].isin(students["area"])].iloc[0]
    new = students.loc[[0] * 6, ["female", "ses"]].assign(
        area=[students["area"][0]] * 2 + [None, unsampled["area"], "new", None],
        school=[1, 1000, 1, None, None, None], spending=unsampled["spending"], M01=np.nan,
    )  # fmt: skip
    found = complex_fit.score(new)
    assert found["prior"].tolist() == ["school", "area", "school", *["unsampled area"] * 2, "all"]
    assert found["area"][2] == students["area"][0]
    np.testing.assert_allclose(found.loc[[2, 4], NUMBERS], found.loc[[0, 3], NUMBERS], rtol=1e-6)
    assert found["se"][0] < found["se"][1] < found["se"][3]
    with pytest.raises(irtsae.IrtsaeError, match=r"'new' .* need the area covariates 'spending'"):
        complex_fit.score(new.drop(columns="spending"))


def test_raw_codes_come_through_an_assessment(small_fit, small_simulation, tmp_path):
    students, items = small_simulation.students[:40], small_fit.model.data.item_names[::-2]
    scores = students[["student", "area", "female", "ses", *items]]
    scores.to_csv(tmp_path / "new.csv", index=False)
    raw = scores.assign(**{item: np.where(scores[item], "B", "C") for item in items})
    data = irtsae.Assessment(
        raw.rename(columns={"area": "town"}), items, "town", key="B" * 7, student_id="student"
    )
    pd.testing.assert_frame_equal(small_fit.score(data), small_fit.score(tmp_path / "new.csv"))


def test_a_fit_of_one_area_scores_only_its_own():
    fit = irtsae.load(Path(__file__).parents[2] / "released" / "recorded" / "one_area.nc")
    with pytest.warns(irtsae.IrtsaeWarning, match=r"ses \(10, with its missing indicator"):
        found = fit.score(fit.model.data)
    assert set(found["area"]) == {"all"} and found["se"].between(0, fit.model.scale[1]).all()
    with pytest.raises(irtsae.IrtsaeError, match="has the one area 'all'"):
        fit.predict(pd.DataFrame({"area": ["B"]}))


def test_bad_input_is_refused(held_out):
    fit, students, areas = held_out
    new = students[students["area"] == "A60"][:3]
    for table, options, message in (
        (new.drop(columns="ses"), {}, "no column 'ses'"),
        (new.assign(ses=400), {}, "has 400 in column 'ses'"),
        (new.assign(ses=400), {"real_values": 400}, "data rows 1, 2, 3 .* predict scores such as"),
        (new, {"areas": areas[:50]}, "not in the table of new areas: 'A60'"),
        (new, {"areas": areas.assign(female=48)}, "48 as a population mean"),
        (new, {"plausible_values": -1}, "plausible_values is -1"),
        (new, {"prob": 95}, "prob is 95"),
    ):
        with pytest.raises(irtsae.IrtsaeError, match=message):
            fit.score(table, **{"areas": areas} | options)


@pytest.mark.slow
def test_memory_does_not_grow_with_students_times_draws(small_fit, small_simulation):
    many = small_simulation.students.drop(columns="student").sample(50_000, replace=True)
    tracemalloc.start()
    found, peak = small_fit.score(many), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found) == 50_000 and peak < 100e6  # one such array of floats takes 80 MB


@pytest.mark.slow
def test_held_out_answers_of_real_students_are_predicted(shared):
    students = pd.read_csv(shared / "pisa2009_aut_math" / "students.csv")
    data = irtsae.Assessment(students[students.index % 3 > 0], "M*", "idschool")
    model = irtsae.JointModel(
        data, student_formula="female + hisei", item_model="2pl", dependent_items="keep-all"
    )
    fit, new = any_fit(model, chains=2, cores=1), students[::3]
    expected, items = [], fit.items()
    for item, a, b in items[["item", "a", "b"]].to_numpy():
        values = fit.score(new.drop(columns=item), plausible_values=20).filter(like="pv")
        expected.append(expit(a * ((values.to_numpy() - 500) / 100 - b)).mean(axis=1))
    p, right = np.ravel(expected), new[items["item"]].to_numpy().T.ravel()
    fifth = pd.qcut(p, 5).codes
    errors = np.bincount(fifth, right - p) / np.sqrt(np.bincount(fifth, p * (1 - p)))
    assert np.abs(errors).max() < z_limit(5)
