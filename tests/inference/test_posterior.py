"""The posterior against independent answers: another form of the model, closed forms, the truth."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import irtsae
from irtsae.data.simulated import simulate_responses
from tests.helpers import (
    any_fit,
    assert_mean,
    assert_same_posterior,
    converged_fit,
    short_fit,
    z_limit,
)

BOTH = {"student_formula": "female + ses", "area_formula": "spending"}
# With so few students the default allows slopes so steep that the textbook form diverges.
GENTLE = {"a": irtsae.Prior("LogNormal", mu=0.3, sigma=0.25)}
REPORTED = ["area_mean", "a", "b", "sigma", "sigma_u", "Gamma", "beta"]


@pytest.fixture(scope="module")
def tiny():
    return irtsae.simulate(students=160, areas=14, sampled_areas=12, items=14, random_seed=4)


@pytest.fixture(scope="module")
def tiny_fit(tiny):
    return converged_fit(irtsae.JointModel(tiny.assessment(), priors=GENTLE, **BOTH))


@pytest.mark.slow
def test_integrated_and_sampled_abilities_give_one_posterior(tiny, tiny_fit):
    model = irtsae.JointModel(tiny.assessment(), abilities="sampled", priors=GENTLE, **BOTH)
    sampled = converged_fit(model)
    assert_same_posterior(tiny_fit.idata, sampled.idata, [*REPORTED, "c"])

    # Plausible values are draws of the θ that the textbook form samples.
    theta = 500 + 100 * sampled.idata["posterior"]["theta"].values
    values = tiny_fit.plausible_values(1000).filter(like="pv").to_numpy().T[None]
    assert_mean(values, theta)
    # The students of one draw share its parameters, so their spread is averaged within draws.
    squares = (((v - v.mean(axis=(0, 1))) / theta.std(axis=(0, 1))) ** 2 for v in (values, theta))
    assert_mean(*(square.mean(axis=2) for square in squares))


@pytest.mark.slow
def test_pymcs_own_sampler_agrees_on_the_graph_that_users_see(chain_seed):
    simulation = irtsae.simulate(students=300, areas=12, items=8, item_model="2pl", random_seed=4)
    model = irtsae.JointModel(
        simulation.assessment(), item_model="2pl", population_means=True, **BOTH
    )
    own = converged_fit(model)
    plain = pm.sample(
        model=model.pymc_model, nuts_sampler="nutpie", chains=4, target_accept=0.95,
        random_seed=1 + chain_seed, progressbar=False,
    )  # fmt: skip
    assert_same_posterior(own.idata, plain, REPORTED)


def test_one_student_with_fixed_items_has_the_closed_form_posterior():
    items = pd.DataFrame({"item": list("wxyz"), "a": [1, 0.7, 1.2, 0.9], "b": [-1, 0, 0.5, 1]})
    items["c"], answers = 0.2, np.array([1, 1, 0, 1])
    data = irtsae.Assessment(pd.DataFrame([answers], columns=list("wxyz")), list("wxyz"))
    model = irtsae.JointModel(data, item_table=items, scaling_constant=1.7, scale=(250, 50))
    fit = converged_fit(model)

    theta = np.linspace(-14, 14, 1401)
    sigma = stats.lognorm.ppf((np.arange(400) + 0.5) / 400, 0.5)
    prior = stats.norm.pdf(theta[:, None], scale=np.hypot(2.5, sigma)).mean(axis=1)
    p = 0.2 + 0.8 * special.expit(1.7 * items["a"].values * (theta[:, None] - items["b"].values))
    weights = prior * np.where(answers, p, 1 - p).prod(axis=1)
    mean = np.average(theta, weights=weights)
    values = (fit.plausible_values(500).filter(like="pv").to_numpy() - 250) / 50
    assert_mean(values, mean)


def test_the_weighted_sample_has_mean_500_and_sd_100(complex_fit):
    values = complex_fit.plausible_values(200).filter(like="pv").to_numpy()
    weights = complex_fit.model.data.weights
    for drawn, target in (
        (np.average(values, axis=0, weights=weights), 500),
        (np.average((values - 500) ** 2, axis=0, weights=weights), 100**2),
    ):
        # One set of values is a sample from the population, so it has a sample's error.
        assert abs(drawn.mean() - target) < drawn.std() + 3 * drawn.std() / np.sqrt(200)


@pytest.mark.parametrize("name", ["small", "complex"])
def test_the_truth_is_recovered(name, request):
    fit, truth = (request.getfixturevalue(f"{name}_{part}") for part in ("fit", "simulation"))
    areas, items = fit.areas(), fit.items()
    scores = [(areas["estimate"] - truth.areas["true_mean"]) / areas["se"]]
    for parameter in truth.items.columns[2:]:
        error = items[f"{parameter}_se"]
        scores.append(((items[parameter] - truth.items[parameter]) / error)[error > 0])
    scores = np.concatenate(scores)
    assert np.abs(scores).max() < z_limit(len(scores))
    assert areas["se"][areas["n"] == 0].min() > areas["se"][areas["n"] > 0].median()


@pytest.mark.slow
def test_units_of_covariates_and_the_scaling_constant_change_nothing(tiny, tiny_fit):
    students = tiny.students.assign(ses=1000 * tiny.students["ses"] + 7)
    areas = tiny.areas.assign(spending=tiny.areas["spending"] / 1e6)
    data = irtsae.Assessment(students, "M*", "area", areas=areas)
    priors = {"a": irtsae.Prior("LogNormal", mu=0.3 - np.log(1.7), sigma=0.25)}
    model = irtsae.JointModel(data, scaling_constant=1.7, priors=priors, **BOTH)
    fit = converged_fit(model)
    posterior = fit.idata["posterior"]
    posterior["a"] = 1.7 * posterior["a"]
    posterior["beta"] = posterior["beta"] / 1e6
    posterior["Gamma"] = posterior["Gamma"] * np.array([1, 1000])
    assert_same_posterior(tiny_fit.idata, fit.idata, REPORTED)


@pytest.mark.parametrize("cluster", [None, "school"])
def test_equal_weights_of_any_size_give_the_unweighted_fit(complex_simulation, cluster):
    students = complex_simulation.students.assign(equal=137.3)
    densities = []
    for weight in (None, "equal"):
        data = irtsae.Assessment(students, "M*", "area", weight=weight, cluster=cluster)
        graph = irtsae.JointModel(data, student_formula="ses").pymc_model
        rng = np.random.default_rng(0)
        point = {k: v + 0.3 * rng.normal(size=v.shape) for k, v in graph.initial_point().items()}
        densities.append(graph.compile_logp(mode="FAST_COMPILE")(point))
    assert densities[0] == pytest.approx(densities[1], abs=1e-8)


def test_weights_move_an_area_to_its_weighted_mean():
    """Strong students oversampled threefold within every area."""
    simulation = irtsae.simulate(students=4000, areas=8, items=30, random_seed=6)
    students, truth = simulation.students, simulation.areas.set_index("area")["true_mean"]
    strong = students["true_score"] > students["area"].map(truth)
    kept = students.assign(w=np.where(strong, 1, 3))[strong | (np.arange(4000) % 3 == 0)]
    biases = {}
    for weight in ("w", None):
        data = irtsae.Assessment(kept, "M*", "area", weight=weight)
        table = short_fit(irtsae.JointModel(data, item_table=simulation.items), draws=200).areas()
        errors = table["estimate"] - truth.to_numpy()
        biases[weight] = errors.mean() / np.sqrt(table["mse"].mean() / 8)
    assert abs(biases["w"]) < 3.3
    assert biases[None] > 10


def test_fixed_values_stay_exactly_fixed_and_set_the_scale(small_simulation):
    table = small_simulation.items.assign(b=small_simulation.items["b"] + 1.5)  # a shifted scale
    table.loc[7:, ["a", "b"]] = np.nan
    model = irtsae.JointModel(small_simulation.assessment(), item_table=table)
    fit = short_fit(model, draws=300)
    for name in "abc":
        given = table[name].notna().to_numpy()
        assert (fit.idata["posterior"][name].values[..., given] == table[name].values[given]).all()
        assert (fit.items()[name][given] == table[name][given]).all()
    areas = fit.areas()
    scores = (areas["estimate"] - small_simulation.areas["true_mean"] - 150) / areas["se"]
    assert scores.abs().max() < z_limit(len(scores))


@pytest.mark.slow
def test_a_replaced_prior_and_an_added_term_are_used(tiny):
    model = irtsae.JointModel(
        tiny.assessment(), priors={"c": irtsae.Prior("Uniform", lower=0.3, upper=0.31)}
    )
    with model.pymc_model as graph:
        extra = pm.Normal("extra", 3, 0.5, shape=(2, 2))
        pm.Normal("known_mean", graph["area_mean"][0], 1, observed=640)
        pm.Deterministic("doubled", 2 * extra)
    fit = any_fit(model, chains=2, draws=500)
    assert fit.items()["c"].between(0.3, 0.31).all()
    assert fit.areas()["estimate"][0] == pytest.approx(640, abs=2)
    assert_mean(fit.idata["posterior"]["doubled"].values, 6)
    assert "extra" in set(fit.diagnostics().table["variable"])


def test_a_long_test_of_steep_items_does_not_shrink_the_areas():
    """Item priors with a fixed centre would add up to a pull on the scale."""
    simulation = irtsae.simulate(
        students=1200, areas=30, items=200, booklets=16, item_model="2pl", random_seed=8
    )
    students, rng = simulation.students.copy(), np.random.default_rng(8)
    steep = simulation.items.assign(a=1.7 * simulation.items["a"], b=0.6 * simulation.items["b"])
    truth = students["true_score"]
    answers = simulate_responses((truth.to_numpy() - 500) / 100, steep, rng)
    students[steep["item"]] = np.where(students[steep["item"]].isna(), np.nan, answers)
    model = irtsae.JointModel(irtsae.Assessment(students, "M*", "area"), item_model="2pl")
    for result in (short_fit(model), irtsae.two_stage(model, conditioning="areas", random_seed=1)):
        # The scale is that on which the students have SD 100, which a sample meets to 1 / √(2n).
        slopes = np.log(result.items()["a"] / steep["a"] / truth.std() * 100)
        assert abs(slopes.mean()) < 3.3 * np.hypot(slopes.sem(), 1 / np.sqrt(2 * 1200))
