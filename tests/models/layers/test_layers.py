"""What the layers say of themselves is what the graph holds, and nobody else says it."""

import ast
import dataclasses
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import irtsae
from irtsae.models.items.variables import item_priors
from irtsae.models.layers.stack import stored_design
from tests.helpers import short_fit

PACKAGE = Path(irtsae.__file__).parent
FORMULAS = {"student_formula": "female + ses", "area_formula": "spending"}


def build(schools=None, fixed=False, **options):
    truth = irtsae.simulate(students=240, areas=8, items=6, schools_per_area=schools, random_seed=5)
    table = truth.items if fixed else None
    return irtsae.JointModel(truth.assessment(), item_model="2pl", item_table=table, **options)


DESIGNS = {
    "bare": {},
    "known means": FORMULAS | {"population_means": True},
    "everything": FORMULAS | {"schools": 3, "fixed": True},
    "subgroups": {"subgroups": "female"},
    "sampled": FORMULAS | {"abilities": "sampled"},
}


@pytest.mark.parametrize("name", DESIGNS)
def test_every_variable_has_one_owner(name):
    model = build(**DESIGNS[name])
    spec, graph = model.specification, model.pymc_model
    owned = [
        name
        for layer in spec.layers
        for name in {*layer.priors(), *layer.inner_names(), *layer.coefficients(), *layer.sds()}
        | set(layer.state_names())
    ]
    assert len(owned) == len(set(owned))
    of_items = {"a", "b", "c", "a_mu", "b_mu", "b_sigma", *item_priors(spec.items)}
    variables = {v.name for v in graph.free_RVs + graph.deterministics}
    if model.abilities == "sampled":
        owned += spec.layers.students.ability_names()
    assert variables - set(owned) - of_items == {"area_mean", "group_mean"}
    assert {*spec.layers.reported(), *spec.state_names(), *model.priors} <= variables


def test_no_other_file_names_a_layers_variable():
    spec = build(**DESIGNS["everything"], subgroups="female").specification
    names = {*spec.layers.reported(), *spec.layers.inner_names(), *spec.default_priors()}
    names |= set(spec.layers.state_names())
    # These are also plain words: of item tables, and of PyMC's distributions.
    names = (names | {"area_mean", "group_mean"}) - {"intercept", "sigma", "beta", "Gamma", "shape"}
    strays = [
        (file.name, node.value)
        for file in PACKAGE.rglob("*.py")
        if file.parent != PACKAGE / "models" / "layers"
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and node.value in names
    ]
    assert strays == []


@pytest.mark.parametrize("name", DESIGNS)
def test_what_the_layers_store_gives_the_design_back(name):
    spec = build(**DESIGNS[name]).specification
    design = stored_design(spec.data, spec.layers.stored())
    for array in ("student_covariates", "group_covariates", "area_covariates", "unknown_means"):
        np.testing.assert_array_equal(getattr(design, array), getattr(spec.design, array))
    assert design.student_terms.formula == spec.design.student_terms.formula
    assert list(design.area_terms.values) == list(spec.design.area_terms.values)


def test_the_specification_is_frozen():
    spec = build().specification
    for part, name in ((spec, "items"), (spec.layers, "schools"), (spec.design, "data")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(part, name, None)


def test_a_name_that_no_layer_of_this_model_uses_is_the_users():
    model = build()
    with model.pymc_model:
        pm.Normal("intercept", 50, 1)
        pm.LogNormal("residual_sd", 3, 0.1)
    fit = short_fit(model, draws=50)
    assert {"intercept", "residual_sd"} <= set(fit.diagnostics().table["variable"])
    new = model.specification.layers.new_areas(fit.draws[0])
    assert new.mean == 0
