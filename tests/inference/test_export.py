"""The habits of PyMC's and ArviZ's users work on a fresh fit and on a loaded one."""

import pickle
import re
import subprocess
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import irtsae
from irtsae import checks
from irtsae.inference import export
from tests.helpers import any_fit, any_pareto_k, z_limit

upstream = pytest.mark.filterwarnings("ignore::FutureWarning:arviz_(plots|stats|base)")
GROUPS = {
    "posterior", "sample_stats", "observed_data", "posterior_predictive", "prior",
    "prior_predictive", "log_likelihood", "log_prior",
}  # fmt: skip
# PyMC's default, Numba, takes a minute to compile these graphs the first time.
MODES = [{"mode": "FAST_COMPILE"}, pytest.param({}, marks=pytest.mark.slow, id="numba")]


@pytest.fixture(scope="module", params=["fresh", "loaded"])
def fit(request, complex_fit, tmp_path_factory):
    if request.param == "fresh":
        return complex_fit
    complex_fit.save(path := tmp_path_factory.mktemp("fit") / "fit.nc")
    return irtsae.load(path)


@pytest.fixture(scope="module")
def tree(fit):
    return fit.to_arviz(400)


def few_draws(fit):
    return fit.idata.isel(draw=slice(0, None, 70)).copy()


@pytest.mark.parametrize("mode", MODES)
def test_pymc_draws_responses_from_the_prior_and_the_posterior(fit, mode):
    real, options = fit.model.data.responses, {"random_seed": 1, "compile_kwargs": mode}
    with fit.model.pymc_model:
        prior = pm.sample_prior_predictive(5, **options)
        later = pm.sample_posterior_predictive(few_draws(fit), progressbar=False, **options)
    np.testing.assert_array_equal(later["observed_data"]["responses"], real)
    drawn = later["posterior_predictive"]["responses"]
    assert drawn.dims == ("chain", "draw", "student", "item")
    for values in (prior["prior_predictive"]["responses"].values, drawn.values):
        assert ((values < 0) == (real < 0)).all() and (values <= real.max(axis=0)).all()
    # Each area's points follow the data, as they would not if any level were drawn afresh.
    area = fit.model.data.area_index
    points = [
        np.bincount(area, y.clip(0).sum(axis=1)) for y in drawn.values.reshape(-1, *real.shape)
    ]
    gaps = np.bincount(area, real.clip(0).sum(axis=1)) - np.mean(points, axis=0)
    sampled = np.bincount(area) > 0
    assert (np.abs(gaps) <= z_limit(len(gaps)) * np.std(points, axis=0))[sampled].all()
    assert np.std(points, axis=0).max() < 0.1 * np.max(points)


@pytest.mark.parametrize("mode", MODES)
def test_pymcs_log_likelihood_is_the_kernels(fit, mode):
    idata, model = few_draws(fit), fit.model.pymc_model
    ours = checks.log_likelihood(irtsae.Fit(fit.model, idata))["log_likelihood"]["responses"]
    pm.compute_log_likelihood(idata, model=model, progressbar=False, compile_kwargs=mode)
    np.testing.assert_allclose(idata["log_likelihood"]["responses"], ours, atol=0.02)


def test_the_picture_holds_the_layers_and_no_arrays(fit):
    source = pm.model_to_graphviz(fit.model.pymc_model).source
    edges = set(re.findall(r"(\w+) -> (\w+)", source))
    assert {
        ("area_level", "sample_level"),
        ("sample_level", "responses"),
        ("b", "responses"),
    } <= edges
    assert {name for edge in edges for name in edge} == {
        *fit.idata["posterior"].data_vars,
        "responses",
    }


def test_a_fit_pickles(fit):
    _ = fit.model.pymc_model, fit.diagnostics()
    back = pickle.loads(pickle.dumps(fit))
    assert back.areas().equals(fit.areas()) and back.plausible_values().equals(
        fit.plausible_values()
    )
    assert set(back.model.pymc_model.named_vars) == set(fit.model.pymc_model.named_vars)


def test_every_group_is_there(fit, tree):
    assert set(tree.children) == GROUPS
    for group in ("sample_stats", "log_likelihood", "log_prior", "posterior_predictive"):
        np.testing.assert_array_equal(tree[group]["draw"], tree["posterior"]["draw"])
    assert tree["posterior"].sizes["draw"] == 100
    assert set(tree["prior"].data_vars) == set(tree["posterior"].data_vars)
    assert (
        stats.kstest(tree["prior"]["area_sd"].values.ravel(), stats.gamma(2, scale=0.5).cdf).pvalue
        > 1e-3
    )
    totals = tree["posterior_predictive"]["total_score"].mean("student")
    assert abs(tree["observed_data"]["total_score"].mean() - totals.mean()) < 3 * totals.std()
    assert set(fit.idata.children) == {"posterior", "sample_stats"}


@any_pareto_k
def test_loo_and_compare(fit, tree):
    assert az.loo(tree).elpd == pytest.approx(checks.loo(fit, draws=400).elpd, abs=0.5)
    worse = tree.copy()
    worse["log_likelihood"] = 1.1 * tree["log_likelihood"].to_dataset()
    assert list(az.compare({"worse": worse, "fit": tree}).index) == ["fit", "worse"]


@upstream
def test_psense_is_that_of_the_check(fit, tree):
    items = [name for name in fit.model.priors if name in ("a", "b", "steps")]
    theirs = az.psense(tree, var_names="area_mean", group_var_names=items)["area_mean"]
    thinned = irtsae.Fit(fit.model, tree)
    ours = checks.prior_sensitivity(thinned).table.query("priors == 'items'")["sensitivity"]
    np.testing.assert_allclose(theirs, ours, atol=1e-6)
    assert np.isfinite(az.psense(tree, var_names="sigma_u", group="likelihood")["sigma_u"])


@upstream
def test_plots(tree):
    plt.switch_backend("agg")
    with pytest.warns(UserWarning, match="look discrete"):
        plots = [az.plot_ppc_dist(tree, num_samples=5)]
    plots.append(az.plot_ppc_dist(tree, var_names="total_score", kind="ecdf"))
    plots.append(az.plot_prior_posterior(tree, var_names=["sigma_u", "Gamma"]))
    axes = [ax for plot in plots for ax in plot.viz["figure"].item().axes]
    assert all(len(ax.lines) + len(ax.collections) >= 2 for ax in axes) and len(axes) == 6
    plt.close("all")


def test_memory_is_bounded(small_fit, monkeypatch):
    monkeypatch.setattr(export, "_LIKELIHOOD_BYTES", 8 * 600 * 100)
    monkeypatch.setattr(export, "_REPLICATE_BYTES", 600 * 14 * 20)
    with pytest.warns(irtsae.IrtsaeWarning, match="only about 100 draws are kept"):
        tree = small_fit.to_arviz(None)
    assert tree["log_likelihood"]["responses"].nbytes == export._LIKELIHOOD_BYTES
    for group in ("posterior_predictive", "prior_predictive"):
        assert tree[group]["responses"].nbytes == export._REPLICATE_BYTES


@pytest.mark.slow
def test_added_variables_join_every_group_and_survive_pickling(tmp_path):
    students = irtsae.simulate(students=200, areas=12, items=8, random_seed=1).students
    students = students.filter(regex="^M")[1:].reindex(students.index).join(students["area"])
    model = irtsae.JointModel(irtsae.Assessment(students, "M*", "area"), item_model="rasch")
    marks = np.arange(200.0) % 12
    with model.pymc_model:
        pm.Normal("mark", pm.Normal("level", 5, 3), 4, observed=marks, dims="student")
    fit = any_fit(model, chains=2, draws=100)
    with model.pymc_model:
        pm.Normal("later", 0, 1, observed=0)
    tree = fit.to_arviz()
    level = tree["posterior"]["level"].values
    np.testing.assert_allclose(tree["log_prior"]["level"], stats.norm.logpdf(level, 5, 3))
    expected = stats.norm.logpdf(marks, level[..., None], 4)
    np.testing.assert_allclose(tree["log_likelihood"]["mark"], expected)
    for group in ("observed_data", "prior_predictive", "posterior_predictive"):
        assert set(tree[group].data_vars) == {"responses", "total_score", "mark"}

    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(fit))
    code = (
        "import pickle; model = pickle.load(open('fit.pickle', 'rb')).model; m = model.pymc_model;"
        "print(len(model.graph.added), m.compile_logp(mode='FAST_COMPILE')(m.initial_point()) < 0)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["3", "True"], done.stderr

    fit.save(tmp_path / "fit.nc")
    with pytest.warns(irtsae.IrtsaeWarning, match="'level', 'mark' are not in this model's graph"):
        assert "level" in irtsae.load(tmp_path / "fit.nc").to_arviz()["posterior"]
