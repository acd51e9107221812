"""The comparison's area-level model is the one that `fay_herriot` fits with the same structure."""

import numpy as np
from numpy.testing import assert_allclose

import irtsae
from benchmarks.lattice import lattice


def test_the_comparison_has_the_models_structure(layered_fit, layered):
    found = irtsae.compare_with_eblup(layered_fit)
    direct = found.fay_herriot.table[["town", "year", "direct", "variance"]].merge(layered.towns)
    own = irtsae.fay_herriot(
        direct, area="town", time="year", direct="direct", formula="spending + C(year)",
        regions="region", neighbours=layered.pairs, spatial="bym2",
    )  # fmt: skip
    for column in ("eblup", "mse"):
        assert_allclose(found.fay_herriot.table[column], own.table[column], rtol=1e-5)
    assert_allclose(found.fay_herriot.changes()["mse"], own.changes()["mse"], rtol=1e-5)
    by_year = found.table["eblup"].to_numpy().reshape(-1, 3)
    assert_allclose(found.changes()["estimate"][1::3], by_year[:, 2] - by_year[:, 0])
    assert "normal area effects" in found.verdict and "latent means" in found.verdict
    assert "same variance between areas at all times" in found.verdict
    parts = found.table[[f"posterior_{name}" for name in ("g1", "g2", "g3", "rest")]]
    assert_allclose(parts.sum(axis=1), found.table["mse"])
    assert (found.table["eblup_mcse"] > 0).all()


def test_two_stage_takes_known_context_and_says_what_a_method_cannot():
    found = lattice(np.random.default_rng(0), context=0.6)
    model = irtsae.JointModel(
        found.assessment(), item_table=found.items, student_formula="ses", population_means=True,
        context=True, regions="region",
    )  # fmt: skip
    twin = irtsae.two_stage(model).fay_herriot
    assert list(twin.components["parameter"]) == ["sigma2_u", "sigma2_region"]
    slope = twin.coefficients.set_index("term").loc["mean ses"]
    assert abs(slope["estimate"] - 60) < 3.3 * slope["se"]
    assert "goes without regions" in repr(irtsae.two_stage(model, method="bayes"))


def test_regions_that_the_formula_has_already_are_left_out():
    found = lattice(np.random.default_rng(1), region_sd=0.3)
    options = {"item_table": found.items, "area_formula": "C(region)"}
    both, fixed = (
        irtsae.two_stage(irtsae.JointModel(found.assessment(), regions=regions, **options))
        for regions in ("region", None)
    )
    assert_allclose(both.table["eblup_mse"], fixed.table["eblup_mse"])
    assert "goes without regions" in repr(both)


def test_the_changes_are_those_of_the_finite_populations_in_the_table():
    found = lattice(np.random.default_rng(2), years=2)
    data = found.assessment(areas=found.towns.assign(size=10), population_size="size")
    result = irtsae.two_stage(irtsae.JointModel(data, item_table=found.items))
    table, changes = result.table, result.changes()
    assert_allclose(changes["estimate"], np.diff(table["eblup"].to_numpy().reshape(-1, 2))[:, 0])
    assert list(changes["town"]) == list(found.towns["town"])
    # Two cohorts that nobody tested differ by their own chance, beyond the model means' change.
    unsampled, of_model = (table["n"][::2] == 0).to_numpy(), result.fay_herriot
    chance = (table["eblup_mse"] - of_model.table["mse"]).to_numpy().reshape(-1, 2).sum(axis=1)
    assert_allclose((changes["mse"] - of_model.changes()["mse"])[unsampled], chance[unsampled])
