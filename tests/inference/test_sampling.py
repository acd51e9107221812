"""Seeds, convergence verdicts, interruptions and refusals."""

import warnings

import arviz as az
import numpy as np
import pytest

import irtsae
from irtsae import limits
from irtsae.inference import sampling
from irtsae.inference.diagnostics import diagnose
from irtsae.inference.running import progress
from irtsae.inference.sampler.density import Density
from irtsae.inference.sampler.preparation import prepare
from irtsae.models.integral.grid import Grid
from tests.helpers import any_fit, short_fit

NORMAL = {"spread": "common", "shape": "normal"}


@pytest.fixture(scope="module")
def model():
    return irtsae.JointModel(
        irtsae.simulate(students=200, areas=10, items=8, random_seed=3).assessment()
    )


def test_a_seed_reproduces_a_run_on_any_number_of_cores(model):
    first, again, other = (
        short_fit(model, draws=30, chains=2, random_seed=seed, cores=cores).idata["posterior"]
        for seed, cores in ((7, 1), (7, 2), (8, 2))
    )
    assert first.equals(again)
    assert not np.isin(first["a"].values, other["a"].values).any()


def test_diagnostics_are_arvizs(small_fit):
    report = small_fit.diagnostics()
    assert report.converged
    rows = report.table.query("variable == 'area_mean'")
    for column, expected in {
        "r_hat": az.rhat(small_fit.idata, var_names="area_mean"),
        "ess_bulk": az.ess(small_fit.idata, var_names="area_mean"),
        "ess_tail": az.ess(
            small_fit.idata, var_names="area_mean", method="tail", prob=(0.05, 0.95)
        ),
    }.items():
        np.testing.assert_allclose(rows[column], expected["area_mean"])


def test_each_fault_is_named_with_its_remedy(small_fit):
    idata = small_fit.idata.copy(deep=True)
    idata["posterior"]["b"].values[0, :, 2] += 1
    idata["sample_stats"]["diverging"].values[1, :3] = True
    report = diagnose(idata)
    r_hat, ess, divergences = report.problems
    assert not report.converged
    assert "'b[M03]'" in r_hat and "more draws" in r_hat and "'b[M03]'" in ess
    assert divergences.startswith("3 transitions") and "target_accept" in divergences


@pytest.mark.parametrize(("grid", "fault"), [((-30, 30, 32), "coarse"), ((-2, 2, 96), "narrow")])
def test_a_bad_grid_is_reported(model, grid, fault):
    with warnings.catch_warnings():  # a coarse grid makes the posterior rough as well
        warnings.filterwarnings("ignore", "Sampling is slow", irtsae.IrtsaeWarning)
        fit = any_fit(model, chains=1, draws=30, tune=50, grid=grid)
    problems = [p for p in fit.diagnostics().problems if "grid" in p]
    assert len(problems) == 1
    assert f"is too {fault} for" in problems[0]


def test_no_chain_is_trapped_by_an_sd_narrower_than_the_grid():
    """With few students the spreads are barely known, and warm-up tries very small ones."""
    simulation = irtsae.simulate(students=150, areas=6, items=8, random_seed=10)
    model = irtsae.JointModel(simulation.assessment(), item_table=simulation.items)
    fit = any_fit(model, chains=4, draws=100, grid=(-4.5, 4.5, 16))
    assert fit.idata["posterior"]["area_spread"].median("draw").min() > 0.5


def test_more_draws_are_taken_until_the_chains_have_mixed(model, monkeypatch):
    monkeypatch.setattr(sampling, "DRAWS", 30)
    # Given the grid, no chain can start again and lose its earlier rounds.
    fit = short_fit(model, draws=None, grid=(-8, 8, 128))
    assert fit.idata["posterior"].sizes["draw"] == 90


def test_chains_that_are_on_their_way_go_on_past_three_rounds(model, monkeypatch):
    monkeypatch.setattr(sampling, "DRAWS", 60)
    fit = any_fit(irtsae.JointModel(model.data, item_model="rasch", **NORMAL), chains=2)
    assert fit.idata["posterior"].sizes["draw"] in (300, 600)


@pytest.mark.parametrize(("target_accept", "last"), [(None, 0.95), (0.85, 0.85)])
def test_a_divergence_is_met_with_smaller_steps(model, monkeypatch, target_accept, last):
    draw, runs = sampling.Sampler.draw, []

    def diverging_once(sampler, length):
        runs.append(draw(sampler, length))
        runs[-1].statistics["diverging"][0, 0] |= len(runs) == 1
        return runs[-1]

    monkeypatch.setattr(sampling.Sampler, "draw", diverging_once)
    simple = irtsae.JointModel(model.data, item_model="rasch", **NORMAL)
    fit = any_fit(simple, target_accept=target_accept, grid=(-8, 8, 64))
    report, restarted = fit.diagnostics(), target_accept is None
    assert fit.idata["posterior"].attrs["target_accept"] == last
    assert report.restarts == report.discarded_divergences == report.converged == restarted


@pytest.mark.parametrize("name", ["group_mean", "sigma"])
@pytest.mark.parametrize("value", [np.nan, 1e20, 1e4])
@pytest.mark.slow
def test_a_trial_draw_that_overflows_is_passed_over(model, monkeypatch, name, value):
    variables, spoiled = Density.variables, []

    def overflowing(density, pilot, whitening, z):
        found = variables(density, pilot, whitening, z)
        if len(z) > 1:
            found[name][0] = value
            spoiled.append(len(z))
        return found

    monkeypatch.setattr(Density, "variables", overflowing)
    grid = prepare(Density(model.graph), None, 1, np.random.default_rng(0)).grid
    assert spoiled and -12 < grid.low < -2 and 2 < grid.high < 12


def test_a_strained_grid_restarts_on_a_safer_one(model, monkeypatch):
    def narrow(density, grid, *others):
        return prepare(density, Grid(-2.0, 2.0, 32), *others)

    monkeypatch.setattr(sampling, "prepare", narrow)
    fit = short_fit(model)
    report, attrs = fit.diagnostics(), fit.idata["posterior"].attrs
    assert report.restarts == attrs["restarts"] >= 1 and attrs["grid"][1] > 2
    assert f"began again {report.restarts} time(s)" in repr(report) and "began again" in repr(fit)


def interrupt_after(monkeypatch, n_draws):
    seen = []

    def advance(self, steps, timed):
        seen.append(steps)
        if sum(seen) - steps < n_draws <= sum(seen):
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Reporter, "advance", advance)


def test_ctrl_c_keeps_whole_draws_and_marks_them(model, monkeypatch, tmp_path):
    interrupt_after(monkeypatch, 900)
    with pytest.warns(irtsae.IrtsaeWarning, match="interrupted"):
        fit = irtsae.sample(model, draws=100_000, tune=100, random_seed=1, progressbar=False)
    posterior = fit.idata["posterior"].to_dataset()
    assert fit.partial and not fit.converged
    assert 300 < posterior.sizes["chain"] * posterior.sizes["draw"] < 400_000
    assert all(np.isfinite(values).all() for values in posterior.data_vars.values())
    fit.save(tmp_path / "fit.nc")
    assert irtsae.load(tmp_path / "fit.nc").partial


def test_ctrl_c_during_warm_up_gives_no_fit(model, monkeypatch):
    interrupt_after(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt, match="warm-up"):
        irtsae.sample(model, tune=1_000_000, random_seed=1, progressbar=False)


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 0},
        {"draws": 2.5},
        {"target_accept": 95},
        {"grid": (3, -3, 48)},
        {"random_seed": -1},
    ],
)
def test_bad_settings_are_named(model, options):
    with pytest.raises(irtsae.IrtsaeError, match=f"^{next(iter(options))} is"):
        irtsae.sample(model, **options)


def test_a_job_past_the_free_memory_is_refused_with_its_size(model, monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 10**9)
    with pytest.raises(irtsae.IrtsaeError, match=r"needs about [\d.]+ GB .* 1.0 GB is free"):
        irtsae.sample(model, draws=1_000_000)


def test_a_single_draw_is_not_converged(model):
    assert not short_fit(model, draws=1).converged
