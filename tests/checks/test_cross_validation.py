import tracemalloc
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from scipy import integrate
from scipy.special import expit, logsumexp

import irtsae
from irtsae import checks
from irtsae.checks import cross_validation
from irtsae.inference.fit import Fit
from irtsae.inference.prediction import pointwise
from tests.helpers import any_pareto_k, prior_density, z_limit


@pytest.fixture(scope="module")
def thinned(small_fit):
    return Fit(small_fit.model, small_fit.idata.isel(draw=slice(0, 1000, 5)))


def test_log_likelihood_against_quadrature(thinned):
    values = checks.log_likelihood(thinned)["log_likelihood"]["responses"].values
    assert "log_likelihood" not in thinned.idata
    state = thinned.model.specification.population(thinned.draws[200 + 7])
    a, b, c, _ = state.items
    for student in (0, 311, 599):

        def density(theta, j=student):
            p = c + (1 - c) * expit(a * (theta - b))
            answers = np.where(thinned.model.data.responses[j], p, 1 - p).prod()
            return answers * prior_density(state.select([j]), theta).item()

        exact = np.log(integrate.quad(density, -9, 9, epsabs=0)[0])
        assert values[1, 7, student] == pytest.approx(exact, abs=2e-3)  # the grid's own target


@any_pareto_k
def test_loo_in_chunks_is_that_of_arviz(thinned, monkeypatch):
    theirs = az.loo(checks.log_likelihood(thinned), pointwise=True, reff=1.0)
    monkeypatch.setattr(pointwise, "_CELLS", 200_000)
    monkeypatch.setattr(cross_validation.array_stats, "ess", lambda *_, **__: 1.0)
    ours = checks.loo(thinned, draws=None)
    assert type(ours) is type(theirs)
    np.testing.assert_allclose(ours.elpd_i, theirs.elpd_i, atol=1e-4)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-2)
    for field in ("elpd", "se", "p", "good_k", "n_samples", "n_data_points"):
        assert ours[field] == pytest.approx(theirs[field], rel=1e-4)


@any_pareto_k
def test_compare_prefers_the_true_steps(anchored_fit, reversed_fit):
    results = {"true": checks.loo(anchored_fit, draws=None)}
    results["reversed"] = checks.loo(reversed_fit, draws=None)
    table = az.compare(results, round_to="none")
    assert table.loc["reversed", "elpd_diff"] < -3 * table.loc["reversed", "dse"]


@pytest.mark.slow
def test_memory_is_bounded_by_the_chunk(anchored_fit, monkeypatch):
    monkeypatch.setattr(pointwise, "_CELLS", 60_000)
    posterior = pointwise.thinned(anchored_fit.idata["posterior"].to_dataset(), 300)
    tracemalloc.start()
    students = sum(
        len(rows) for rows, _ in pointwise.by_student(anchored_fit.model.specification, posterior)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert students == 3000
    assert peak < 8 * 300 * students / 3


@pytest.mark.slow
@any_pareto_k
def test_compare_finds_the_item_model_and_the_covariates(quick_fit):
    simulation = irtsae.simulate(students=1500, areas=10, items=16, item_model="2pl", random_seed=8)
    models = {
        "2pl": {"item_model": "2pl", "student_formula": "ses"},
        "3pl": {"item_model": "3pl", "student_formula": "ses"},
        "rasch": {"item_model": "rasch", "student_formula": "ses"},
        "no covariate": {"item_model": "2pl"},
    }
    results = {k: checks.loo(quick_fit(simulation.assessment(), **m)) for k, m in models.items()}
    table = az.compare(results, round_to="none")
    # The 3PL holds the 2PL as a special case, so it need not lose by more than chance.
    assert abs(table.loc["2pl", "elpd_diff"]) <= 3 * table.loc["2pl", "dse"]
    worse = table.loc[["rasch", "no covariate"]]
    assert (worse["elpd_diff"].abs() > 3 * worse["dse"]).all()


@pytest.mark.slow
def test_a_weighted_student_against_a_refit_without_them(quick_fit):
    # With fewer students an area, one of them can sway it too much for importance sampling.
    simulation = irtsae.simulate(students=120, areas=6, items=20, random_seed=9)
    students = simulation.students.assign(w=np.tile([1.0, 3.0], 60))
    students.loc[0, "M01":"M20"] = np.nan
    model = {"item_table": simulation.items, "draws": 2000}

    def fitted(table):
        data = irtsae.Assessment(table, items="M*", area="area", weight="w")
        return quick_fit(data, **model)

    fit = fitted(students)
    result, weights = checks.loo(fit, draws=None), fit.model.specification.design.student_weights
    assert list(result.elpd_i["student"]) == list(fit.model.data.student_ids[1:])
    assert result.elpd == pytest.approx(float(result.elpd_i.sum()))
    by_draw = checks.log_likelihood(fit)["log_likelihood"]["responses"].values / weights[1:]
    in_sample = logsumexp(by_draw, axis=(0, 1)) - np.log(4000)
    ours = result.elpd_i.values / weights[1:]
    j = int(np.argmax(in_sample - ours))  # the student whom leaving out changes most
    students.loc[j + 1, "M01":"M20"] = np.nan
    without = Fit(fit.model, fitted(students).idata)
    held_out = checks.log_likelihood(without)["log_likelihood"]["responses"].values[:, :, j]
    densities = np.exp(held_out / weights[j + 1])
    # Both sides have Monte Carlo error; that of importance sampling is the larger.
    ratios = np.exp(-by_draw[:, :, j] * weights[j + 1])
    error = np.hypot(
        *(az.mcse(v, chain_axis=0, draw_axis=1) / v.mean() for v in (densities, ratios))
    )
    allowed = z_limit(len(ours)) * error  # the student was picked as the most extreme of them all
    assert abs(ours[j] - np.log(densities.mean())) < allowed < in_sample[j] - ours[j]


@any_pareto_k
def test_sampled_abilities_are_integrated_out_too(quick_fit):
    simulation = irtsae.simulate(students=150, areas=6, items=8, random_seed=10)
    integrated = quick_fit(simulation.assessment(), item_table=simulation.items)
    tree = integrated.idata.copy()
    del tree["posterior"].attrs["grid"]
    model = irtsae.JointModel(
        simulation.assessment(), item_table=simulation.items, abilities="sampled"
    )
    np.testing.assert_allclose(
        checks.loo(Fit(model, tree)).elpd_i, checks.loo(integrated).elpd_i, atol=2e-3
    )


@pytest.mark.slow
@any_pareto_k
def test_both_forms_of_the_model_give_one_elpd(quick_fit):
    simulation = irtsae.simulate(students=200, areas=8, items=10, item_model="2pl", random_seed=10)
    fits = [
        quick_fit(simulation.assessment(), 2000, item_model="2pl", abilities=abilities)
        for abilities in ("integrated", "sampled")
    ]
    first, second = (checks.loo(fit, draws=None) for fit in fits)
    least_ess = min(fit.diagnostics().min_ess for fit in fits)
    assert abs(first.elpd - second.elpd) < 4 * np.sqrt(2 * first.p / least_ess)
    assert len(checks.run_all(fits[1])) == 7
    # Both forms replicate the same data. A share of 400 replicates has an error of 0.025 at most.
    p_values = [checks.posterior_predictive(fit, replicates=400).table["p_value"] for fit in fits]
    gaps = (p_values[0] - p_values[1]).abs() / 2  # of one tail
    assert gaps.max() < z_limit(len(gaps)) * 0.025 * np.sqrt(2)


@pytest.mark.slow
def test_students_alone_in_their_areas_are_warned_of(quick_fit):
    """Areas differ far more than their students, so a lone student has a k near 1."""
    simulation = irtsae.simulate(students=90, areas=60, items=100, item_model="2pl", random_seed=11)
    students = simulation.students.sort_values("true_score").iloc[np.r_[:30, 61:90, 30:61]]
    students["area"] = np.repeat(simulation.areas["area"].to_numpy(), [1] * 59 + [31])
    data = replace(simulation, students=students).assessment()
    alike = {"residual_sd": irtsae.Prior("LogNormal", mu=np.log(0.25), sigma=0.05)}
    fit = quick_fit(data, item_table=simulation.items, priors=alike)
    with pytest.warns(irtsae.IrtsaeWarning, match="Pareto k is above"):
        result = checks.loo(fit)
    assert result.warning
    assert result.pareto_k[:59].median() > 0.5 > result.pareto_k[59:].median()
