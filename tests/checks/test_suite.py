import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae import checks
from irtsae.checks.items import item_proportions
from irtsae.inference.fit import Fit
from tests.helpers import any_pareto_k

NAMES = [
    "Prior predictive", "Posterior predictive", "Item fit", "Prior sensitivity", "Area layer",
    "Local dependence",
]  # fmt: skip


@any_pareto_k
@pytest.mark.slow
def test_a_loaded_fit_gives_the_same_results(complex_fit, tmp_path):
    complex_fit.save(tmp_path / "fit.nc")
    loaded = irtsae.load(tmp_path / "fit.nc")
    results = checks.run_all(loaded)
    assert [check.name for check in results if check.passed] == [
        *NAMES,
        "Context",
        "Dimensionality",
    ]
    for own, other in zip(checks.run_all(complex_fit), results, strict=True):
        pd.testing.assert_frame_equal(own.table, other.table)
        assert repr(other).startswith(f"{own.name}: passed")
        assert "<table" in other._repr_html_()
    assert checks.loo(loaded, draws=400).elpd == checks.loo(complex_fit, draws=400).elpd


def test_the_area_layer_reports_the_comparison(small_fit, complex_fit):
    comparison = irtsae.compare_with_eblup(small_fit)
    check, tests = checks.area_layer(small_fit, comparison), comparison.fay_herriot.diagnostics()
    assert check.passed
    assert len(check.table) == 26
    residuals = comparison.fay_herriot.table["residual"].dropna()
    np.testing.assert_array_equal(check.table["residual"], residuals)
    assert f"Brown's test p = {tests['p_value'].iloc[2]:.2g}" in check.message
    with pytest.raises(irtsae.IrtsaeError, match="compare_with_eblup"):
        checks.area_layer(complex_fit, comparison)


def test_one_area_has_no_area_checks(quick_fit, small_simulation):
    fit = quick_fit(irtsae.Assessment(small_simulation.students, items="M*"))
    results = checks.run_all(fit)
    assert [check.name for check in results if check.passed] == [
        *NAMES[:4],
        NAMES[5],
        "Dimensionality",
    ]
    assert "area mean" not in set(results[1].table["statistic"])
    with pytest.raises(irtsae.IrtsaeError, match="several areas"):
        checks.area_layer(fit)


@pytest.mark.slow
def test_silent_areas_unseen_items_and_finite_populations(quick_fit):
    simulation = irtsae.simulate(students=300, areas=12, items=10, random_seed=12)
    students = simulation.students.assign(M10=np.nan, size=200)
    students.loc[students["area"] == "A03", "M01":"M10"] = np.nan
    data = irtsae.Assessment(students, items="M*", area="area", population_size="size")
    fit = quick_fit(data, 1000, item_table=simulation.items)  # sensitivity is noisy in fewer
    results = checks.run_all(fit)
    assert [check.name for check in results if check.passed] == [*NAMES, "Dimensionality"]
    assert not {"A03", "M10"} & set(results[1].table["label"])
    assert results[2].table.loc[9, ["rmsd", "p_value"]].isna().all()
    assert "M10" not in set(item_proportions(fit)["item"])


def test_too_few_draws(small_fit):
    short = Fit(small_fit.model, small_fit.idata.isel(draw=slice(5)))
    assert [check.name for check in checks.run_all(short)] == NAMES[:1]
    with pytest.raises(irtsae.IrtsaeError, match="needs 50 draws or more, and the fit has 20"):
        checks.item_fit(short)


@pytest.mark.parametrize(
    ("check", "keyword", "value"),
    [
        (checks.item_fit, "max_rmsd", -1),
        (checks.item_fit, "replicates", 3),
        (checks.posterior_predictive, "prob", 95),
        (checks.prior_predictive, "tolerance", "small"),
        (checks.prior_sensitivity, "threshold", 5),
        (checks.loo, "draws", 100.5),
    ],
)
def test_bad_arguments_are_named(small_fit, check, keyword, value):
    with pytest.raises(irtsae.IrtsaeError, match=f"{keyword} is"):
        check(small_fit, **{keyword: value})


@pytest.mark.parametrize("name", sorted(set(checks.__all__) - {"Check"}))
def test_draws_alone_are_refused(small_fit, name):
    with pytest.raises(irtsae.IrtsaeError, match=f"{name} takes"):
        getattr(checks, name)(small_fit.idata, *[None] * (name == "impact"))
