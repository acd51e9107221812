"""`Fit.predict` and `Fit.clusters`."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import irtsae
from irtsae.inference.estimates.summaries import summarise_normals
from tests.helpers import any_fit, assert_mean, z_limit

RELEASED = Path(__file__).parents[1] / "formats" / "1.nc"


@pytest.fixture(scope="module")
def finite_fit():
    """With schools, a spline, and small populations, whose own luck is much of the variance."""
    simulation = irtsae.simulate(
        students=400, areas=26, sampled_areas=20, schools_per_area=3, items=8, item_model="2pl",
        random_seed=3,
    )  # fmt: skip
    areas = simulation.areas.assign(pupils=500)
    areas.loc[~areas["area"].isin(simulation.students["area"]), "pupils"] = [
        1,
        4,
        20,
        90,
        300,
        4000,
    ]
    data = irtsae.Assessment(
        simulation.students, "M*", "area", areas=areas, cluster="school", population_size="pupils"
    )
    model = irtsae.JointModel(
        data, student_formula="ses", area_formula="cr(spending, df=3)", item_model="2pl",
        item_table=simulation.items,
    )  # fmt: skip
    return any_fit(model, chains=2, draws=600, cores=1)


def renamed(areas):
    return areas.assign(area="new " + areas["area"])


def test_a_mixture_of_normals_has_its_moments_and_quantiles():
    means, variances = np.array([[0.0, 3.0], [50.0, 3.0]]), np.array([[1.0, 4.0], [9.0, 4.0]])
    found = summarise_normals(means, variances, 0.9)
    np.testing.assert_allclose(found[["estimate", "mse"]], [[25, 630], [3, 4]])
    ends = [[stats.norm.ppf(0.1), stats.norm.ppf(0.9, 50, 3)], stats.norm.interval(0.9, 3, 2)]
    np.testing.assert_allclose(found[["lower", "upper"]], ends, atol=1e-6)


@pytest.mark.parametrize("name", ["small_fit", "complex_fit", "finite_fit"])
def test_a_new_area_is_like_an_unsampled_one(name, request):
    fit = request.getfixturevalue(name)
    unsampled = fit.model.data.area_sizes == 0
    found = fit.predict(renamed(fit.model.data.areas.frame[unsampled]), prob=0.8)
    assert list(found) == list(fit.areas()) and (found["n"] == 0).all()
    draws = fit.idata["posterior"]["area_mean"].values[:, :, unsampled]
    estimate, se, lower, upper = found[["estimate", "se", "lower", "upper"]].to_numpy().T
    assert_mean(draws - estimate, 0)
    assert_mean(((draws - estimate) / se) ** 2, 1)
    assert_mean(np.concatenate([draws < lower, draws > upper], axis=2).astype(float), 0.1)


def test_an_area_of_the_fit_keeps_its_one_estimate(finite_fit):
    areas = finite_fit.model.data.areas.frame
    pd.testing.assert_frame_equal(finite_fit.predict(areas), finite_fit.areas())
    mixed = finite_fit.predict(pd.concat([renamed(areas[:1]), areas[:1]]))
    assert mixed["area"].tolist() == ["new A01", "A01"]
    pd.testing.assert_frame_equal(mixed[1:].reset_index(drop=True), finite_fit.areas()[:1])
    for changed in (areas[:1].assign(spending=4000), areas[:1].assign(pupils=501)):
        with pytest.raises(irtsae.IrtsaeError, match="already has the areas 'A01'"):
            finite_fit.predict(changed)
    with pytest.raises(irtsae.IrtsaeError, match="A01 / a01"):
        finite_fit.predict(areas[:1].assign(area="a01"))


def test_bad_tables_of_areas_are_refused(finite_fit):
    areas = renamed(finite_fit.model.data.areas.frame[:2])
    for table, message in (
        (areas.drop(columns="pupils"), "Add the column 'pupils'"),
        (areas.assign(pupils=0), "must be positive"),
        (areas.drop(columns="area"), "no column 'area'"),
        (areas.assign(area="X"), "repeats 'X'"),
        (areas.assign(spending=[np.nan, 4000]), "missing for 'new A01'"),
    ):
        with pytest.raises(irtsae.IrtsaeError, match=message):
            finite_fit.predict(table)
    with pytest.raises(irtsae.IrtsaeError, match="has 999999 in column 'pupils'"):
        finite_fit.predict(areas.assign(pupils=[999999, 70]))


def test_a_saved_fit_gives_the_same_from_files(finite_fit, tmp_path):
    finite_fit.save(tmp_path / "fit.nc")
    loaded, areas = irtsae.load(tmp_path / "fit.nc"), renamed(finite_fit.model.data.areas.frame)
    areas.to_csv(tmp_path / "areas.csv", index=False)
    pd.testing.assert_frame_equal(loaded.predict(tmp_path / "areas.csv"), finite_fit.predict(areas))
    pd.testing.assert_frame_equal(loaded.clusters(), finite_fit.clusters())
    data = finite_fit.model.data
    pd.testing.assert_frame_equal(loaded.score(data), finite_fit.score(data))


def test_a_file_of_the_release_predicts_and_scores():
    fit = irtsae.load(RELEASED)
    beta = fit.coefficients().set_index("parameter")["estimate"]
    found = fit.predict(pd.DataFrame({"area": ["B"], "spending": [4500]}))
    assert found["estimate"].item() == pytest.approx(beta["beta_0"] + 4500 * beta["beta"])
    assert fit.clusters()["n"].sum() == len(fit.score(fit.model.data)) == 120


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(open({marker!r}, 'w'))", "may use only columns"),
        ("I(spending.to_csv({marker!r}))", "may use only columns"),
        ("I(2 * ses)", "does not give the covariates that were fitted"),
        ("1", "does not give the covariates that were fitted"),
    ],
)
def test_a_changed_formula_is_refused_and_not_run(formula, message, tmp_path):
    path, marker = shutil.copy(RELEASED, tmp_path), tmp_path / "ran"
    with h5py.File(path, "r+") as file:
        facts = json.loads(file["irtsae/model"].attrs["specification"])
        facts["student_formula"] = facts["area_formula"] = formula.format(marker=str(marker))
        file["irtsae/model"].attrs["specification"] = json.dumps(facts)
    fit = irtsae.load(path)
    with pytest.raises(irtsae.IrtsaeError, match=message):
        fit.predict(renamed(fit.model.data.areas.frame))
    with pytest.raises(irtsae.IrtsaeError, match=message):
        fit.score(fit.model.data)
    assert not marker.exists()


def test_changed_data_are_refused():
    fit = irtsae.load(RELEASED)
    fit.model.data.areas.frame["spending"] += 1
    with pytest.raises(irtsae.IrtsaeError, match="does not give the covariates that were fitted"):
        fit.predict(renamed(fit.model.data.areas.frame))


def test_schools_are_listed_with_the_luck_of_their_covariates(complex_fit, complex_simulation):
    found, students = complex_fit.clusters(), complex_simulation.students
    assert list(found) == ["area", "cluster", *complex_fit.areas().columns[1:], "school"]
    schools = students.groupby("school")
    assert found["cluster"].tolist() == [str(school) for school in schools.groups]
    assert found["area"].tolist() == schools["area"].first().tolist()
    assert found["n"].tolist() == schools.size().tolist()
    levels, slopes = (complex_fit.draws.values[name] for name in ("group_mean", "Gamma"))
    np.testing.assert_allclose(found["estimate"], levels.mean(axis=0))
    within = (students[["female", "ses"]] @ slopes.mean(axis=0)).groupby(students["school"]).var()
    expected = np.average(within, weights=schools["weight"].sum()) / found["n"]
    np.testing.assert_allclose(found["mse"] - levels.var(axis=0), expected, rtol=0.05)


def test_clusters_need_schools(small_fit):
    with pytest.raises(irtsae.IrtsaeError, match=r"no schools inside its areas.*cluster="):
        small_fit.clusters()


@pytest.mark.slow
def test_intervals_hold_the_means_of_simulated_schools():
    simulation = irtsae.simulate(
        students=120_000, areas=60, schools_per_area=5, items=20, item_model="2pl", random_seed=4
    )
    schools = simulation.students.groupby("school")
    data = irtsae.Assessment(schools.head(8), "M*", "area", cluster="school")
    model = irtsae.JointModel(data, student_formula="ses", item_table=simulation.items)
    found, truth = any_fit(model, chains=2, cores=1).clusters(), schools["true_score"].mean().values
    held = ((found["lower"] < truth) & (truth < found["upper"])).mean()
    assert abs(held - 0.95) < z_limit(1) * np.sqrt(0.95 * 0.05 / len(truth))
