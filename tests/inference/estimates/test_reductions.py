"""Tables read from the draws."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import irtsae
from irtsae.inference.estimates.population.abilities import Abilities
from irtsae.inference.estimates.population.finite import untested_school_covariances
from tests.helpers import any_fit, short_fit, z_limit

CUTS = [420, 500, 580]


def draws_of(fit):
    return fit.idata["posterior"]["area_mean"].values.reshape(-1, fit.model.data.n_areas)


def test_areas_are_the_posteriors_mean_variance_and_quantiles(small_fit):
    draws = draws_of(small_fit)
    # Between the fifth and the sixth largest: too few sampled areas to cut off an end of the table.
    middle = np.sort(draws.std(axis=0, ddof=1))[-6:-4].mean()
    table = small_fit.areas(prob=0.9, max_se=middle)
    assert list(table.columns[:6]) == ["area", "n", "estimate", "mse", "lower", "upper"]
    np.testing.assert_allclose(table["mse"], draws.var(axis=0, ddof=1))
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, np.quantile(draws, [0.05, 0.95], axis=0)
    )
    assert (table["imprecise"] == (table["mse"] > middle**2)).all()
    assert table["imprecise"].sum() == 5


def test_ranks_and_exceedance(small_fit):
    draws, ranks = draws_of(small_fit), small_fit.ranks()
    expected = stats.rankdata(-draws, axis=1)
    assert (ranks["rank"] == np.median(expected, axis=0)).all()
    inside = (expected >= ranks["lower"].values) & (expected <= ranks["upper"].values)
    assert inside.mean(axis=0).min() >= 0.95
    assert small_fit.exceedance(510)["probability"][2] == (draws[:, 2] > 510).mean()
    assert small_fit.exceedance(area="A05")["probability"][2] == (draws[:, 2] > draws[:, 4]).mean()
    with pytest.raises(irtsae.IrtsaeError, match="A99"):
        small_fit.exceedance(area="A99")


def test_aggregates_and_benchmarks_use_the_weights(complex_fit, complex_simulation):
    labels = complex_fit.model.data.area_labels
    weights = complex_simulation.students.groupby("area")["weight"].sum().reindex(labels).fillna(0)
    with pytest.warns(irtsae.IrtsaeWarning, match="no sample and no population size"):
        table = complex_fit.aggregate({area: "NS"[k >= 5] for k, area in enumerate(labels)})
    north = np.average(draws_of(complex_fit)[:, :5], axis=1, weights=weights[:5])
    assert table.loc[0, ["estimate", "mse"]].tolist() == pytest.approx(
        [north.mean(), north.var(ddof=1)]
    )

    with pytest.warns(irtsae.IrtsaeWarning, match="no sample and no population size"):
        moved = complex_fit.areas(benchmark=507)
    assert np.average(moved["estimate"], weights=weights) == pytest.approx(507)
    np.testing.assert_allclose(moved["mse"], complex_fit.areas()["mse"] + moved["shift"] ** 2)
    with pytest.raises(irtsae.IrtsaeError, match="names no aggregate"):
        complex_fit.aggregate({labels[0]: "N"})


@pytest.mark.parametrize("name", ["small", "complex"])
def test_levels_and_percentiles_hold_the_truth(name, request):
    fit, truth = (request.getfixturevalue(f"{name}_{part}") for part in ("fit", "simulation"))
    true = stats.norm(truth.areas[["true_mean"]].values, truth.areas[["true_sd"]].values)
    levels, percentiles = fit.levels(CUTS), fit.percentiles([10, 75])
    np.testing.assert_allclose(levels.groupby("area")["estimate"].sum(), 1)
    shares = np.diff(true.cdf(CUTS), prepend=0, append=1).ravel()
    for table, values in ((levels, shares), (percentiles, true.ppf([0.1, 0.75]).ravel())):
        covered = ((table["lower"] <= values) & (values <= table["upper"])).mean()
        assert covered > 0.95 - 3 * np.sqrt(0.05 * 0.95 / len(truth.areas))


@pytest.mark.slow
def test_a_fully_tested_area_keeps_only_its_measurement_error():
    simulation = irtsae.simulate(students=600, areas=40, items=60, random_seed=7)
    students, areas = simulation.students, simulation.areas
    census = np.arange(40) < 30
    sizes = students.groupby("area").size().to_numpy() * np.where(census, 1, 1000)
    data = irtsae.Assessment(
        students, "M*", "area", areas=areas.assign(N=sizes), population_size="N"
    )
    fit = short_fit(irtsae.JointModel(data, item_table=simulation.items), draws=300)
    table, model_mean = fit.areas(), fit.idata["posterior"]["area_model_mean"].values[0]

    values = fit.plausible_values(300).set_index("area").filter(like="pv")
    measurement = values.groupby("area").mean().var(axis=1).to_numpy()
    ratios = np.log(table["mse"] / measurement)[census]
    assert abs(ratios.mean()) < 3.3 * np.sqrt(4 / 300 / 30)
    np.testing.assert_allclose(table["mse"][~census], model_mean.var(axis=0)[~census], rtol=0.03)
    actual = students.groupby("area")["true_score"].mean().to_numpy()
    assert ((table["estimate"] - actual) / table["se"])[census].abs().max() < z_limit(30)

    shares = fit.levels([500]).query("level == 1")[census]
    by_values = (values >= 500).groupby("area").mean().mean(axis=1)[census].to_numpy()
    assert (abs(shares["estimate"] - by_values) / shares["se"].clip(0.01)).max() < z_limit(
        30
    ) * np.sqrt(2 / 300)
    medians = fit.percentiles([50])[census]
    assert medians["se"].mean() < fit.percentiles([50])[~census]["se"].mean()


def test_conditionings_differ_in_how_far_they_shrink_area_means(small_fit):
    spreads = {}
    for conditioning in ("covariates", "joint", "areas"):
        table = small_fit.plausible_values(40, conditioning=conditioning)
        assert list(table.columns[:4]) == ["student", "area", "conditioning", "pv1"]
        spreads[conditioning] = table.groupby("area").mean(numeric_only=True).mean(axis=1).std()
    assert spreads["covariates"] < spreads["joint"] < spreads["areas"]
    pd.testing.assert_frame_equal(small_fit.plausible_values(), small_fit.plausible_values())
    assert not small_fit.plausible_values().equals(small_fit.plausible_values(random_seed=5))


def test_students_with_no_responses_or_covariates_stay_in(small_simulation):
    students = small_simulation.students.copy()
    students.loc[students["area"] == students["area"][0], students.filter(regex="^M").columns] = (
        np.nan
    )
    students.loc[100:129, "ses"] = np.nan
    data = irtsae.Assessment(students, "M*", "area")
    with pytest.warns(irtsae.IrtsaeWarning, match=r"missing indicator: ses \(30\)"):
        model = irtsae.JointModel(data, student_formula="ses")
    fit = any_fit(model, chains=2, draws=600)
    assert "ses[missing]" in set(fit.coefficients()["term"])
    for conditioning in ("joint", "areas", "covariates"):
        values = fit.plausible_values(conditioning=conditioning)
        assert len(values) == 600
        assert values.notna().all(axis=None)

    # Nothing is learnt of the silent area's effect, which stays N(0, σ²_u). The others' narrow.
    posterior = fit.idata["posterior"]
    effects = ((posterior["area_mean"] - posterior["beta_0"]) / posterior["sigma_u"]).values
    squares = (effects - effects.mean(axis=(0, 1))) ** 2
    ess = az.ess(squares, method="mean", chain_axis=0, draw_axis=1)
    scores = np.log(squares.mean(axis=(0, 1))) / np.sqrt(2 / ess)
    assert abs(scores[0]) < z_limit(len(scores)) < -np.median(scores[1:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.levels([500, 400]), "increasing"),
        (lambda fit: fit.percentiles([0.0]), "between 0 and 100"),
        (lambda fit: fit.areas(prob=95), "such as 0.95"),
        (lambda fit: fit.plausible_values(0), "Ask for 1 to"),
        (lambda fit: fit.plausible_values(conditioning="area"), "'joint', 'areas', 'covariates'"),
        (lambda fit: fit.exceedance("A01"), "name an area with area="),
        (lambda fit: fit.aggregate(["north"]), "a mapping"),
        (lambda fit: fit.plausible_values(random_seed=-1), "random_seed is -1"),
        (lambda fit: fit.exceedance(), "either a threshold or an area"),
    ],
)
def test_bad_arguments_are_named(small_fit, call, message):
    with pytest.raises(irtsae.IrtsaeError, match=message):
        call(small_fit)


def test_a_wrong_covariate_mean_cannot_move_an_area_that_is_nearly_all_tested():
    simulation = irtsae.simulate(students=600, areas=6, items=30, random_seed=3)
    students = simulation.students.groupby("area")
    areas = simulation.areas.assign(
        ses=students["ses"].mean().to_numpy() + 0.4, N=students.size().to_numpy() + np.arange(6) % 2
    )
    data = irtsae.Assessment(simulation.students, "M*", "area", areas=areas, population_size="N")
    model = irtsae.JointModel(
        data, student_formula="ses", population_means=True, item_table=simulation.items
    )
    fit = short_fit(model)
    for table, truth in (
        (fit.areas(), students["true_score"].mean()),
        (fit.percentiles([10]), students["true_score"].quantile(0.1)),
    ):
        assert ((table["estimate"] - truth.to_numpy()) / table["se"]).abs().max() < z_limit(6)


def test_a_small_areas_untested_schools_count_in_its_error():
    """Given the model's mean, an area of four schools strays by half the schools' SD."""
    simulation = irtsae.simulate(
        students=600, areas=31, sampled_areas=30, schools_per_area=2, items=5, random_seed=1
    )
    data = irtsae.Assessment(
        simulation.students, "M*", "area", areas=simulation.areas.assign(N=400), cluster="school",
        population_size="N",
    )  # fmt: skip
    draw = {"area_model_mean": np.full(31, 500.0), "group_mean": 500 + np.tile([-50.0, 50.0], 30)}
    draw["sigma"] = np.array(80.0)
    variance = untested_school_covariances(Abilities(irtsae.JointModel(data).specification, draw))
    assert np.sqrt(variance[data.area_sizes == 0]) == pytest.approx(25)
