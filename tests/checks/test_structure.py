"""The checks of context, neighbours and drift, and cross-validation by area."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import irtsae
from benchmarks.lattice import lattice
from irtsae import IrtsaeError, checks
from tests.helpers import any_fit, any_pareto_k, converged_fit


def quick(found, **options):
    options = {
        "student_formula": "ses",
        "area_formula": "spending",
        "spread": "common",
        "shape": "normal",
    } | options
    return any_fit(
        irtsae.JointModel(found.assessment(), item_table=found.items, **options),
        chains=1,
        draws=400,
    )


@pytest.fixture(scope="module")
def structured():
    found = lattice(
        np.random.default_rng(0), side=12, students=12, area_sd=0.15, wave=0.4, context=0.6
    )
    found.students["M01"] *= 1 - found.students["female"] * (
        np.arange(len(found.students)) % 3 == 0
    )
    return found, quick(found)


def test_what_the_model_lacks_is_found(structured):
    found, fit = structured
    comparison = irtsae.compare_with_eblup(fit)
    context = checks.context(fit, comparison)
    assert not context.passed and "context=True" in context.message
    assert abs(context.table["estimate"][0] - 60) < 3.3 * context.table["se"][0]
    spatial = checks.spatial_autocorrelation(fit, found.pairs, comparison)
    assert not spatial.passed and "neighbours=" in spatial.message
    drift = checks.item_drift(fit, "female")
    flagged = drift.table.query("flagged")
    assert (
        set(flagged["item"]) == {"M01"}
        and flagged["group"].iloc[-1] == "1"
        and flagged["drift"].iloc[-1] > 0
    )


def test_what_is_absent_is_not_found():
    found = lattice(np.random.default_rng(1), side=10)
    fit = quick(found)
    comparison = irtsae.compare_with_eblup(fit)
    assert checks.context(fit, comparison).passed
    assert checks.spatial_autocorrelation(fit, found.pairs, comparison).passed
    drift = checks.item_drift(fit, "region")
    assert drift.passed and stats.kstest(drift.table["p_value"], "uniform").pvalue > 0.001


def test_a_free_item_is_judged_by_its_difference_between_two_years():
    rng, b = np.random.default_rng(0), np.linspace(-1, 1, 10)
    year = np.repeat([2022, 2024], 8000)
    logits = rng.normal(size=(len(year), 1)) - b - 0.45 * np.outer(year == 2024, np.eye(10)[5])
    students = pd.DataFrame(1 * (rng.logistic(size=logits.shape) < logits)).add_prefix("M")
    data = irtsae.Assessment(students.assign(year=year), "M*", time="year")
    model = irtsae.JointModel(data, item_model="rasch", spread="common", shape="normal")
    table = checks.item_drift(any_fit(model, chains=1, draws=50)).table
    assert set(table.query("flagged")["item"]) == {"M5"} and table["drift"].abs().max() < 0.3


def test_weights_that_only_tell_the_areas_sizes_hide_no_drift():
    found = lattice(np.random.default_rng(3), years=2, students=12, items=10)
    students = found.students.assign(w=np.exp(found.students["town"] / 4))
    students["M01"] *= (students["year"] == 2010) | (students.index % 2 == 0)
    tables, errors = [], []
    for weight in (None, "w"):
        model = irtsae.JointModel(
            found._replace(students=students).assessment(weight=weight), item_table=found.items,
            spread="common", shape="normal",
        )  # fmt: skip
        fit = any_fit(model, chains=1, draws=200)
        tables.append(checks.item_drift(fit).table)
        errors.append(fit.changes()["linking_se"][0])
    assert all(set(table.query("flagged")["item"]) == {"M01"} for table in tables)
    np.testing.assert_allclose(tables[1]["se"], tables[0]["se"], rtol=0.1)
    assert errors[1] == pytest.approx(errors[0], rel=0.1) and errors[0] > 5


@any_pareto_k
def test_leaving_out_areas_prefers_the_true_structure(structured):
    found, plain = structured
    fits = plain, quick(found, context=True), quick(found, context=True, neighbours=found.pairs)
    for gain in np.diff([checks.loo_areas(fit).elpd_i for fit in fits], axis=0):
        assert gain.mean() > 2 * stats.sem(gain)


@pytest.mark.slow
@any_pareto_k
def test_leaving_out_areas_agrees_with_fitting_without_them():
    from irtsae.checks.cross_validation import _SampleLevels

    found = lattice(np.random.default_rng(2), side=8, students=20, wave=0.3, region_sd=0.3)
    options = {"student_formula": None, "regions": "region", "neighbours": found.pairs}
    fit = quick(found, **options)
    estimates, loo, gaps = _SampleLevels(fit), checks.loo_areas(fit).elpd_i.values, []
    for k in range(0, 48, 6):
        town = estimates.sites[k]
        without = quick(
            found._replace(students=found.students[found.students["town"] != town]), **options
        )
        draws = without.draws.values["area_mean"][:, town]
        gaps.append(
            loo[k]
            - np.log(
                stats.norm.pdf(
                    estimates.estimates[k], draws, np.sqrt(estimates.variances[k])
                ).mean()
            )
        )
    assert np.abs(gaps).mean() < 0.15 and abs(np.mean(gaps)) < 3.5 * stats.sem(gaps)


def test_checks_that_do_not_apply_say_why(small_fit, layered_fit):
    for run, fit, words in (
        (checks.item_drift, small_fit, "by='country'"),
        (checks.spatial_autocorrelation, small_fit, "no neighbours"),
        (checks.context, layered_fit, "without context=True"),
    ):
        with pytest.raises(IrtsaeError, match=words):
            run(fit)


@pytest.mark.slow
def test_drift_between_twelve_countries_agrees_with_tam(shared):
    folder = shared / "pisa2009_12countries"
    data = irtsae.Assessment(folder / "students.csv.gz", "PR*", "country")
    fit = converged_fit(irtsae.JointModel(data, item_model="2pl", shape="normal"))
    unit, check = fit.spreads()["estimate"][0] / 100, checks.item_drift(fit, "country")
    both = check.table.merge(
        pd.read_csv(folder / "ref" / "tam_countries_drift.csv"), on=["group", "item"]
    )
    assert len(both) == 132 and not check.passed
    assert (np.abs(both["drift_x"] / unit - both["drift_y"]) < both["se_y"]).all()
