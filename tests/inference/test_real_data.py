"""The joint model against results from outside."""

import numpy as np
import pandas as pd
import pytest

import irtsae
from benchmarks import datasets
from tests.helpers import converged_fit, short_fit


@pytest.mark.slow
def test_the_2pl_agrees_with_tam(shared):
    own = converged_fit(datasets.pisa2009(shared, item_model="2pl")).items()
    tam = datasets.tam_items("pisa2009_aut_math", shared)
    assert own["a"].corr(tam["a"]) > 0.9
    assert own["b"].corr(tam["b"]) > 0.99


@pytest.mark.slow
def test_the_3pl_recovers_published_parameters_without_areas(shared):
    data = irtsae.Assessment(shared / "kb36" / "form_x.csv", "It*")
    fit = converged_fit(irtsae.JointModel(data, scaling_constant=1.7))
    own, published = fit.items(), pd.read_csv(shared / "kb36" / "published_3pl_form_x.csv")
    for name in "abc":
        # The same responses gave both, so they differ by less than a sampling error.
        scores = (own[name] - published[name]) / own[f"{name}_se"]
        assert np.sqrt((scores**2).mean()) < 1
        assert scores.abs().max() < 2
    assert fit.areas()["area"].tolist() == ["all"]


@pytest.mark.slow
def test_timss_school_means_follow_the_official_ones(shared):
    with pytest.warns(irtsae.IrtsaeWarning, match="missing indicator"):
        model, students = datasets.timss_weighted(shared)
    fit = converged_fit(model)
    official = datasets.official_means(students, "IDSCHOOL", "^BSMMAT", "TOTWGT")
    assert np.corrcoef(fit.areas()["estimate"], official)[0, 1] >= 0.98


def test_published_pisa_items_give_the_official_spread_and_order(shared):
    model, students = datasets.pisa2012(shared)
    fit = short_fit(model, draws=200)
    values = fit.plausible_values(20).filter(like="pv")
    official = datasets.official_means(students, "SCHOOLID", r"^PV\dMATH", "W_FSTUWT")
    unit = students.filter(regex=r"^PV\dMATH").std().mean() / values.std().mean()
    estimates = unit * fit.areas(max_se=100)["estimate"]
    assert np.corrcoef(estimates, official)[0, 1] >= 0.98
    assert np.polyfit(estimates, official, 1)[0] == pytest.approx(1, abs=0.1)
