"""The tables of a fit with times, regions and every other layer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import irtsae
from benchmarks.lattice import lattice
from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.data.simulated import simulate_responses
from irtsae.inference.estimates.drift import Drift, Linking
from tests.helpers import any_fit, converged_fit


def means(fit):
    """Draws by towns by years."""
    return fit.draws.values["area_mean"].reshape(len(fit.draws), -1, 3)


def test_every_table_has_a_row_for_each_area_and_time(layered_fit, layered):
    fit, keys = layered_fit, [(town, year) for town in range(64) for year in (2010, 2011, 2012)]
    for table in (
        fit.areas(max_se=99),
        fit.ranks(),
        fit.differences("region"),
        fit.exceedance(500),
        fit.spreads(),
    ):
        assert list(table.columns[:3]) == ["area", "time", "n"]
        assert list(zip(table["town"], table["year"], strict=True)) == keys
    values = fit.plausible_values(1)
    assert list(values["time"].astype(int)) == list(layered.students["year"])


def test_areas_are_compared_within_their_own_time(layered_fit):
    fit, draws = layered_fit, means(layered_fit)
    assert_allclose(
        fit.differences(area=5)["estimate"], (draws - draws[:, 5:6]).mean(axis=0).ravel(), atol=1e-9
    )
    assert_allclose(fit.aggregate()["estimate"], draws.mean(axis=(0, 1)))
    assert fit.ranks()["upper"].max() == 64
    moved = fit.areas(max_se=99, benchmark={2010: 500, 2011: 510, "2012": 490})
    assert_allclose(moved.groupby("year")["estimate"].mean(), [500, 510, 490])
    with pytest.raises(IrtsaeError, match="a mapping from each of the times"):
        fit.areas(benchmark=500)


def test_changes_are_the_draws_differences_with_the_linking_error(layered_fit):
    table, draws = layered_fit.changes(), means(layered_fit)
    assert list(table.columns[:7]) == [
        "area",
        "from_time",
        "to_time",
        "estimate",
        "mse",
        "lower",
        "upper",
    ]
    changes = (draws[:, :, [1, 2, 2]] - draws[:, :, [0, 0, 1]]).reshape(len(draws), -1)
    assert_allclose(table["estimate"], changes.mean(axis=0))
    assert_allclose(table["mse"], changes.var(axis=0) + table["linking_se"] ** 2, rtol=1e-2)
    assert_allclose(
        layered_fit.changes(whole=True)["estimate"], changes.reshape(-1, 3).mean(axis=0)
    )
    assert list(layered_fit.changes("region")["region"]) == list(np.arange(4).repeat(3))


def test_regions_are_the_means_of_their_areas(layered_fit):
    table = layered_fit.regions()
    assert_allclose(
        table["estimate"], means(layered_fit).mean(axis=0).reshape(4, 16, 3).mean(axis=1).ravel()
    )
    assert list(table.columns[:3]) == ["region", "time", "n"]


def test_a_new_area_borrows_from_its_region_if_the_fit_knows_it(layered_fit):
    new = pd.DataFrame({"town": [100, 101], "region": [0, 9], "spending": 0.0, "size": 500})
    with (
        pytest.warns(IrtsaeWarning, match="not on the fit's map"),
        pytest.warns(IrtsaeWarning, match="regions '9' in column 'region' .* not among the fit's"),
    ):
        table = layered_fit.predict(new)
    known, unknown = table["estimate"].to_numpy().reshape(2, 3)
    assert_allclose(known - unknown, layered_fit.regions()["effect"][:3], rtol=1e-6)


def test_new_students_are_scored_in_their_own_year(layered_fit, layered):
    students = layered.students[:30]
    table = layered_fit.score(students)
    assert (
        list(table["time"].astype(int)) == list(students["year"])
        and (table["prior"] == "area").all()
    )
    with pytest.raises(IrtsaeError, match="needs a value of 'town', 'year'"):
        layered_fit.score(students.drop(columns="year"))


def test_a_saved_fit_gives_the_same(layered_fit, tmp_path):
    layered_fit.save(tmp_path / "fit.nc")
    loaded = irtsae.load(tmp_path / "fit.nc")
    for read in (irtsae.Fit.changes, irtsae.Fit.regions, irtsae.Fit.coefficients):
        pd.testing.assert_frame_equal(read(loaded), read(layered_fit))
    assert repr(loaded.model) == repr(layered_fit.model)


def test_a_fit_without_them_says_how_to_get_changes_and_regions(small_fit):
    for method, words in ((small_fit.changes, "time='year'"), (small_fit.regions, "regions=")):
        with pytest.raises(IrtsaeError, match=words):
            method()


@pytest.mark.parametrize(("fixed", "far"), [(False, 4 / 7), (True, 2 / 7)])
def test_linking_error_is_pisas_and_adds_up_along_a_chain(fixed, far):
    found = lattice(np.random.default_rng(0), side=3, years=3, items=14)
    spec = irtsae.JointModel(
        found.assessment(), item_table=found.items if fixed else None
    ).specification
    # The middle year shares seven items with the first, and the other seven with the last.
    given = np.array([np.arange(14) < 7, np.ones(14, bool), np.arange(14) >= 7])
    drift = Drift(
        np.where(given, np.random.default_rng(0).normal(size=given.shape), np.nan),
        0.0 * given,
        given,
        1.0 * given,
        np.zeros(14, int),
    )
    variances = Linking(spec, drift).variances / 100**2 / drift.variance()[0]
    assert variances[0, 2] == pytest.approx(far)
    assert variances[0, 1] == pytest.approx(1 / 7 + 1 / 14 if fixed else 2 / 7)


@pytest.mark.parametrize(("links", "share"), [(1, 1), (3, 0.6), (6, 0)])
def test_few_links_are_not_taken_to_show_that_items_do_not_drift(links, share):
    found = lattice(np.random.default_rng(0), side=3, years=2, items=10)
    spec = irtsae.JointModel(found.assessment()).specification
    given = np.array([np.arange(10) < links, np.ones(10, bool)])
    drift = Drift(np.where(given, 0.0, np.nan), 0.0 * given, given, 1.0 * given, np.zeros(10, int))
    assert Linking(spec, drift).variances[0, 1] == pytest.approx(share * 2 * 16**2 / links)


@pytest.mark.slow
def test_changes_cover_when_items_drift():
    scores = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        items = pd.DataFrame(
            {
                "item": [f"M{i}" for i in range(16)],
                "model": "2pl",
                "a": 1.3,
                "b": rng.normal(size=16),
                "c": 0.0,
            }
        )
        years = [
            pd.DataFrame(
                simulate_responses(
                    rng.normal(0.2 * t, 1, 1500), items.assign(b=rng.normal(items["b"], 0.25)), rng
                ),
                columns=items["item"].to_list(),
            ).assign(year=2010 + t)
            for t in range(2)
        ]
        data = irtsae.Assessment(pd.concat(years), "M*", time="year")
        fit = any_fit(
            irtsae.JointModel(data, item_table=items, spread="common", shape="normal"),
            chains=1,
            draws=200,
        )
        change = fit.changes().iloc[0]
        scores.append(
            [
                (change["estimate"] - 20) ** 2 / v
                for v in (change["mse"], change["mse"] - change["linking_se"] ** 2)
            ]
        )
    (with_linking, without), error = np.mean(scores, axis=0), np.sqrt(2 / 30)
    assert abs(with_linking - 1) < 3.3 * error < without - 1


@pytest.mark.slow
def test_germanys_years_and_their_drift_agree_with_tam(shared):
    folder = shared / "pisa_deu_2003_2009_2012"
    data = irtsae.Assessment(folder / "students.csv.gz", "PM*", time="year")
    with pytest.warns(IrtsaeWarning, match="'PM406Q01', 'PM406Q02' agree"):  # TAM keeps both too
        model = irtsae.JointModel(data, item_model="2pl", shape="normal")
    fit = converged_fit(model)
    unit, changes = fit.spreads()["estimate"][0], fit.changes()[:2]
    tam = pd.read_csv(folder / "ref" / "tam_years_groups.csv")
    sampling = np.sqrt(changes["mse"] - changes["linking_se"] ** 2)
    assert (np.abs(changes["estimate"] - unit * tam["mean"][1:].to_numpy()) < 0.25 * sampling).all()
    drift = irtsae.checks.item_drift(fit).table.astype({"group": int})
    both = drift.merge(pd.read_csv(folder / "ref" / "tam_years_drift.csv"), on=["group", "item"])
    assert (
        len(both) == 72
        and (np.abs(100 / unit * both["drift_x"] - both["drift_y"]) < both["se_y"]).all()
    )
