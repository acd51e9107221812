"""A run in trouble names its cause, costs a bounded amount, and gives advice that is new."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import irtsae
from irtsae import IrtsaeWarning
from irtsae.inference import sampling
from irtsae.inference.diagnostics import diagnose
from irtsae.inference.running.workers import Workers
from irtsae.inference.sampler.density import Density
from irtsae.inference.sampler.trouble import Suspects
from tests.helpers import short_fit, z_limit


@pytest.fixture(scope="module")
def truth():
    return irtsae.simulate(students=400, areas=10, items=10, item_model="2pl", random_seed=5)


def test_steep_items_are_named_before_sampling_and_cost_little(truth, monkeypatch):
    data = irtsae.Assessment(truth.students.assign(M11=truth.students["M04"]), "M*", "area")
    with pytest.warns(IrtsaeWarning, match="depend on each other"):
        model = irtsae.JointModel(data, item_model="2pl", dependent_items="keep-all")
    monkeypatch.setattr(sampling, "DRAWS", 50)
    said_first, run = [], Workers.run_leg
    with pytest.warns(IrtsaeWarning) as said:
        monkeypatch.setattr(
            Workers, "run_leg", lambda *a, **k: said_first.append(len(said)) or run(*a, **k)
        )
        fit = irtsae.sample(model, chains=1, tune=100, random_seed=1, progressbar=False)
    first = str(said[0].message)
    assert said_first[0] == 1 and all(word in first for word in ("M04", "M11", "--merge-items"))
    attrs = fit.idata["posterior"].attrs
    assert attrs["restarts"] <= 1 and attrs["grid"][2] <= 400
    assert fit.idata["sample_stats"]["n_steps"].mean() <= 64
    assert "almost steps" in fit.diagnostics().problems[0]


def test_a_fixed_slope_past_any_grid_is_named(truth):
    step = 1 * (truth.students["true_score"] > 500)
    data = irtsae.Assessment(truth.students.assign(M11=step), "M*", "area")
    table = pd.concat([truth.items, truth.items[:1].assign(item="M11", a=5000.0, b=0.0)])
    with pytest.warns(IrtsaeWarning) as said:
        model = irtsae.JointModel(data, item_table=table)
        fit = irtsae.sample(model, chains=1, draws=30, tune=50, random_seed=1, progressbar=False)
    assert "'M11 (a = 5e+03)'" in str(said[0].message)
    assert "fixed slopes" in str(said[0].message)
    assert fit.idata["posterior"].attrs["grid"][2] <= 400


def test_the_item_where_trajectories_stray_is_blamed(truth):
    density = Density(irtsae.JointModel(truth.assessment()).graph)
    suspects, pieces = Suspects(density), density.pieces
    suspects.add(np.full(5, -1))
    assert suspects.advice() == ""
    suspects.add(np.array([pieces["c"].start + 6, -1, pieces["area_sd"].start]))
    assert "'M07': give them the 2pl" in suspects.advice()
    assert "hard along 'area_sd'" in suspects.advice()


def test_a_slow_run_says_so_once(truth, monkeypatch):
    monkeypatch.setattr(sampling, "_SLOW_STEPS", 1)
    model = irtsae.JointModel(truth.assessment(), item_table=truth.items)
    with pytest.warns(IrtsaeWarning) as said:
        irtsae.sample(model, chains=1, draws=100, random_seed=1, progressbar=False)
    assert sum("steps a draw" in str(warning.message) for warning in said) == 1


@pytest.mark.parametrize("name", ["small_fit", "complex_fit"])
def test_advice_skips_what_has_been_done(name, request):
    idata = request.getfixturevalue(name).idata.copy(deep=True)
    idata["sample_stats"]["diverging"].values[0, 0] = True
    idata["posterior"]["b"].values[0] += 1
    idata["posterior"].attrs["target_accept"] = 0.99
    advice = " ".join(diagnose(idata).problems)
    assert "target_accept" not in advice
    assert f"draws={2 * idata['posterior'].sizes['draw']}" in advice
    assert ("2pl" in advice) == (name == "small_fit")  # the other is a 2PL already


def test_a_weak_items_ridge_is_sampled_exactly():
    """One free 3PL item beside fixed ones, against quadrature over its three parameters."""
    rng = np.random.default_rng(3)
    fixed = pd.DataFrame({"item": [f"Q{k:02}" for k in range(12)], "a": 2.0, "c": 0.0})
    fixed["b"], theta = np.linspace(-1.5, 1.5, 12), rng.normal(size=600)
    y = rng.random((600, 12)) < expit(2 * (theta[:, None] - fixed["b"].to_numpy()))
    weak = rng.random(600) < 0.35 + 0.65 * expit(0.5 * (theta - 1))
    data = irtsae.Assessment(pd.DataFrame(1 * y, columns=fixed["item"]).assign(Q99=1 * weak), "Q*")
    priors = {
        "a": irtsae.Prior("LogNormal", mu=0, sigma=0.5),
        "b": irtsae.Prior("Normal", mu=0, sigma=1.5),
        "intercept": irtsae.Prior("Normal", mu=0, sigma=1e-3),
        "residual_sd": irtsae.Prior("LogNormal", mu=0, sigma=1e-3),
    }
    model = irtsae.JointModel(data, item_table=fixed, priors=priors)
    fit = irtsae.sample(model, random_seed=1, progressbar=False)

    nodes = np.linspace(-5, 5, 51)
    p = expit(2 * (nodes - fixed["b"].to_numpy()[:, None]))
    rest = np.exp(y @ np.log(p) + ~y @ np.log(1 - p) - nodes**2 / 2)
    rest /= rest.sum(axis=1, keepdims=True)
    log_a, b = (v.ravel() for v in np.meshgrid(np.linspace(-2.5, 2, 40), np.linspace(-3, 7, 100)))
    known, c = rest @ expit(np.exp(log_a) * (nodes[:, None] - b)), np.arange(0.005, 0.7, 0.01)
    logs = np.array(
        [
            np.log(own + (1 - own) * known[weak]).sum(0) + (~weak).sum() * np.log(1 - own)
            for own in c
        ]
    )
    logs += np.log(1 - known[~weak]).sum(0) - 2 * log_a**2 - b**2 / 4.5
    mass = np.exp(logs - logs.max()) * (c**3 * (1 - c) ** 15)[:, None]
    errors = az.mcse(fit.idata, var_names=["a_free", "b_free", "c_free"])
    for name, values in {"a": np.exp(log_a), "b": b, "c": c[:, None]}.items():
        gap = fit.items()[name].iloc[-1] - (mass * values).sum() / mass.sum()
        assert abs(gap) < z_limit(3) * errors[f"{name}_free"].item()


def test_a_prior_that_pins_a_slope_does_not_lead_the_mode_astray():
    simulation = irtsae.simulate(students=300, areas=12, items=12, random_seed=3)
    priors = {"spread_slope": irtsae.Prior("Normal", mu=0, sigma=1e-4)}
    model = irtsae.JointModel(simulation.assessment(), item_table=simulation.items, priors=priors)
    sigma = short_fit(model).coefficients().set_index("parameter").loc["sigma"]
    assert abs(sigma["estimate"] - simulation.areas["true_sd"].mean()) < z_limit(1) * sigma["se"]
    assert sigma["se"] < 15
