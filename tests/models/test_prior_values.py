"""Priors with a value for each coefficient or item, everywhere that priors go."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import irtsae
from irtsae import IrtsaeError, IrtsaeWarning, JointModel, Prior
from irtsae.inference.prediction.pointwise import log_priors
from irtsae.models.calibration.item_step import log_density, pooling
from irtsae.report.reproduction import script
from tests.helpers import any_fit

SIMULATION = irtsae.simulate(
    students=200, areas=8, items=6, item_model="2pl", partial_credit=2, random_seed=3
)
NAMES = list(SIMULATION.items["item"])
CENTRES = dict(zip(NAMES, [-0.9, 0.6, -0.3, 0.0, 0.9, 0.3], strict=True))


def model_with(priors, data=None, **options):
    options = {"student_formula": "female + ses", "item_model": "2pl"} | options
    return JointModel(data or SIMULATION.assessment(), priors=priors, **options)


def centres(mu, **options):
    return (
        model_with({"b": Prior("Normal", mu=mu, sigma=1)}, **options).priors["b"].parameters["mu"]
    )


def test_every_form_gives_the_same_prior():
    series = pd.Series(CENTRES)
    backwards = xr.DataArray(series[::-1].rename_axis("item"))
    for mu in (
        list(series),
        series.to_numpy(),
        series.reset_index(drop=True),
        series[::-1],
        backwards,
    ):
        assert list(centres(mu).items()) == list(CENTRES.items())


def test_fixed_items_need_no_value_and_may_have_one():
    estimated, fixed = {n: CENTRES[n] for n in NAMES[2:]}, SIMULATION.items[:2]
    for mu in (CENTRES, estimated, list(CENTRES.values()), list(estimated.values())):
        assert centres(mu, item_table=fixed) == estimated
    assert centres(CENTRES | {NAMES[0]: None}, item_table=fixed) == estimated
    with pytest.raises(IrtsaeError, match=r"5 value.*applies to 4 item.*the test's 6 items"):
        centres([0] * 5, item_table=fixed)


def test_a_merged_item_needs_its_own_value():
    merged = "+".join(NAMES[:2])
    assert centres(CENTRES | {merged: 2}, merge_items=merged)[merged] == 2
    assert centres([2, 0, 0, 0, 0], merge_items=merged)[merged] == 2
    for mu in (CENTRES, list(CENTRES.values())):
        with pytest.raises(IrtsaeError, match=r"no value for the item\(s\) '\w+\+\w+'"):
            centres(mu, merge_items=merged)


def test_a_missing_indicator_is_a_term():
    students = SIMULATION.students.assign(ses=lambda s: s["ses"].mask(s.index % 7 == 0))
    prior = Prior("Normal", mu={"female": 0, "ses": 0.3})
    with (
        pytest.warns(IrtsaeWarning, match="missing indicator"),
        pytest.raises(IrtsaeError, match=r"no value for the term\(s\) 'ses\[missing\]'"),
    ):
        model_with({"student_slopes": prior}, irtsae.Assessment(students, "M*", "area"))


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("student_slopes", {"mu": [0, 1, 2]}, r"3 value\(s\).*2 term\(s\): 'female', 'ses'"),
        ("student_slopes", {"mu": {"sex": 0, "ses": 1}}, "names 'sex', but the model has no such"),
        ("student_slopes", {"mu": [0, np.nan]}, r"no value for the term\(s\) 'ses'"),
        ("student_slopes", {"sigma": [1, -1]}, "cannot be drawn"),
        ("student_slopes", {"mu": pd.Series([0, 1], ["ses", "ses"])}, "a name is repeated"),
        ("student_slopes", {"mu": ["low", "high"]}, "must be one number, a Prior, or"),
        ("student_slopes", {"mu": None}, "must be one number, a Prior, or"),
        ("area_sd", {"mu": [0, 1]}, "must be one number, as 'area_sd' is"),
    ],
)
def test_bad_values_are_named(name, given, message):
    with pytest.raises(IrtsaeError, match=message):
        model_with({name: Prior("Normal", **given)})


def test_one_item_s_bound_can_leave_the_range():
    with pytest.raises(IrtsaeError, match=r"outside \(0, inf\)"):
        model_with({"a": Prior("Uniform", lower=[0, 0, -1, 0, 0, 0], upper=4)})


def test_reprs_are_short():
    assert repr(Prior("Normal", mu=range(9), sigma={"u": 1 / 3})) == (
        "Normal(mu=[0, 1, 2, 3, ... 5 more], sigma={u: 0.333})"
    )


def test_em_s_densities_and_pooling():
    labels, u = ["v", "u", "u"], np.array([0.3, -0.2, 0.5])
    by_name, sd = {"u": 0.5, "v": 2.0}, np.array([2, 0.5, 0.5])
    for name, prior, expected in (
        ("b", Prior("Normal", mu=by_name, sigma=by_name), stats.norm(sd, sd).logpdf),
        ("b", Prior("Laplace", mu=0, b=by_name), stats.laplace(0, sd).logpdf),
        ("a", Prior("Gamma", alpha=by_name, beta=1), stats.loggamma(sd).logpdf),
    ):
        density = log_density(name, prior, labels)
        np.testing.assert_allclose(density(u) - density(0 * u), expected(u) - expected(0 * u))
    learnt = Prior("Normal", mu=Prior("Normal", mu=0, sigma=3), sigma=by_name)
    assert pooling(learnt, u, labels) == pytest.approx((u / sd**2).sum() / (8.25 + 1 / 9))


def test_two_stage_follows_tight_priors():
    fixed = SIMULATION.items[:1]
    model = model_with({"b": Prior("Normal", mu=CENTRES, sigma=0.001)}, item_table=fixed)
    found = irtsae.two_stage(model, plausible_values=2, random_seed=1).items()["b"]
    np.testing.assert_allclose(found, [fixed["b"][0], *list(CENTRES.values())[1:]], atol=0.001)


@pytest.fixture(scope="module")
def fit():
    """With a merged item of three steps, so that `steps` has more contrasts than items."""
    data = SIMULATION.assessment()
    graded = [name for name, top in zip(NAMES, data.max_scores, strict=True) if top > 1]
    merged = "+".join([name for name in NAMES if name not in graded][:3])
    steps = {merged: 0.4, graded[0]: -0.2, graded[1]: 0.1}
    priors = {
        "student_slopes": pm.Normal.dist([-0.5, 0.8], [0.01, 0.02]),
        "steps": Prior("Normal", mu=steps, sigma=0.5),
        "b": Prior("Normal", mu=CENTRES | {merged: 0}, sigma=pm.HalfNormal.dist(1)),
        "area_sd": Prior("TruncatedNormal", mu=0, sigma=1, lower=0, upper=np.inf),
    }
    return any_fit(model_with(priors, merge_items=merged), chains=1, draws=200, tune=200, cores=1)


def test_tight_priors_hold_each_coefficient(fit):
    """The data have an SE near 0.1, so they move a prior of SD 0.02 by under 4% of the gap."""
    means = fit.idata["posterior"]["student_slopes"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, [-0.5, 0.8], atol=0.04)


def test_the_checks_use_each_value(fit):
    posterior, densities = (
        fit.idata["posterior"],
        log_priors(fit.idata["posterior"].to_dataset(), fit.model.priors, fit.model.specification),
    )
    expected = stats.norm([-0.5, 0.8], [0.01, 0.02]).logpdf(posterior["student_slopes"]).sum(axis=2)
    np.testing.assert_allclose(densities["student_slopes"], expected, atol=1e-6)
    data, by_item = fit.model.data, fit.model.priors["steps"].parameters["mu"]
    mu = np.repeat([by_item.get(name, 0) for name in data.item_names], data.max_scores - 1)
    assert len(mu) > len(by_item)
    expected = stats.norm(mu, 0.5).logpdf(posterior["steps"]).sum(axis=2)
    np.testing.assert_allclose(densities["steps"], expected, atol=1e-6)
    in_graph = pm.logp(fit.model.pymc_model["steps"], posterior["steps"].values[0, 0])
    assert in_graph.eval(mode="FAST_COMPILE").sum() == pytest.approx(expected[0, 0])
    assert irtsae.checks.prior_sensitivity(fit).table["sensitivity"].notna().all()


def test_the_prior_predictive_check_sees_one_item_s_prior():
    hard = Prior("Normal", mu=dict.fromkeys(NAMES, 0) | {NAMES[1]: 30}, sigma=1)
    table = irtsae.checks.prior_predictive(model_with({"b": hard}), replicates=100).table
    flagged = table.loc[table["flagged"] & table["label"].isin(NAMES), "label"]
    assert list(flagged) == [NAMES[1]]


@pytest.mark.slow
def test_priors_survive_saving_pickling_and_the_report_s_script(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    priors, scope = fit.model.priors, {}
    assert irtsae.load("fit.nc").model.priors == pickle.loads(pickle.dumps(priors)) == priors
    exec(script(fit).partition("fit = irtsae.sample")[0], scope)
    assert scope["model"] is not scope["saved"].model and scope["model"].priors == priors
    assert "mu={female: -0.5, ses: 0.8}" in repr(scope["model"])
