"""What the layers say of themselves is what the graph holds, and nobody else says it."""

import ast
import dataclasses
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

import numpy as np
import pymc as pm
import pytest

import irtsae
from irtsae.inference.sampler.layers.layer import LayerCoordinates, SdCoordinate
from irtsae.inference.sampler.reparameterisation import Estimate
from irtsae.models.items.variables import item_priors
from irtsae.models.layers import stack
from irtsae.models.layers.layer import EFFECT_SD, Layer, Variable
from irtsae.models.layers.stack import stored_design
from irtsae.models.priors.prior import POSITIVE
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
    owned = [variable.name for layer in spec.layers for variable in layer.table]
    assert len(owned) == len(set(owned))
    of_items = {"a", "b", "c", "a_mu", "b_mu", "b_sigma", *item_priors(spec.items)}
    variables = {v.name for v in graph.free_RVs + graph.deterministics}
    if model.abilities == "sampled":
        owned += spec.layers.students.ability_names()
    assert variables - set(owned) <= of_items
    assert {*spec.layers.reported(), *spec.state_names(), *model.priors} <= variables


def test_no_other_file_names_a_layers_variable():
    spec = build(**DESIGNS["everything"], subgroups="female").specification
    names = {variable.name for layer in spec.layers for variable in layer.table}
    names |= set(spec.default_priors())
    # These are also plain words: of item tables, and of PyMC's distributions.
    names -= {"intercept", "sigma", "beta", "Gamma", "shape"}
    names.remove("area_sd")  # the study replaces this prior by its name, as a user would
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
    with pytest.raises(dataclasses.FrozenInstanceError):
        spec.items = None


def test_a_name_that_no_layer_of_this_model_uses_is_the_users():
    model = build()
    with model.pymc_model:
        pm.Normal("intercept", 50, 1)
        pm.LogNormal("residual_sd", 3, 0.1)
    fit = short_fit(model, draws=50)
    assert {"intercept", "residual_sd"} <= set(fit.diagnostics().table["variable"])
    new = model.specification.layers.new_areas(fit.draws[0])
    assert new.mean == 0


def test_the_prior_of_the_effects_sds_does_not_depend_on_spread_and_shape():
    priors = build(schools=3, spread="common", shape="normal").priors
    assert priors["area_sd"] == priors["cluster_sd"] == irtsae.Prior("Gamma", alpha=2, beta=2)


class Pairs(Layer):
    """A toy layer: areas 0 and 1 share an effect, as do 2 and 3, and so on."""

    keyword, choices = "pairs", ("none", "consecutive")
    borrows = True

    def variables(self):
        return [
            Variable("pair_sd", "inner", "σ_p", EFFECT_SD, POSITIVE),
            Variable("pair_effect", "inner", "each pair's effect"),
            Variable("sigma_pair", "sd", "SD of pair effects"),
        ]

    def build(self, builder):
        self.index = np.arange(self.design.data.n_sites) // 2
        self.sd, dims = builder.declared("pair_sd"), builder.dimension("pair", range(4))
        self.effects = builder.effects("pair_effect", 0.0, self.sd, dims)
        builder.site_effect += self.effects[self.index]

    def report(self, builder, scales):
        builder.report("sigma_pair", scales.points(self.sd))


class PairCoordinates(LayerCoordinates):
    def prepare(self):
        self.sd = SdCoordinate(self.space, self.layer.sd)

    def place(self):
        space, effects, (value, precision) = self.space, self.layer.effects, self.levels.sites
        pooled = Estimate.of(*(x[::2] + x[1::2] for x in (precision * value, precision)))
        space[effects] = space.blup(space[effects], pooled, 0.0, self.sd.variance)
        self.levels.add_site_effect(space[effects][self.layer.index])

    def start(self, evidence):
        return self.sd.start(evidence.area_noises(self.design))


def test_a_new_layer_is_its_class_its_coordinates_and_its_keyword(monkeypatch, tmp_path):
    monkeypatch.setattr(stack, "LAYERS", {"pairs": Pairs} | stack.LAYERS)
    file = ModuleType("irtsae.inference.sampler.layers.pairs")
    file.__spec__, file.Coordinates = ModuleSpec(file.__name__, None), PairCoordinates
    monkeypatch.setitem(sys.modules, file.__name__, file)
    assert build().specification.layers.pairs is None
    with monkeypatch.context() as patch:  # stands in for the keyword in JointModel's signature
        options = stack.Options.of
        patch.setattr(stack.Options, "of", lambda given: options(given | {"pairs": "consecutive"}))
        prior = irtsae.Prior("HalfNormal", sigma=0.3)
        model = build(fixed=True, spread="common", shape="normal", priors={"pair_sd": prior})

    fit = short_fit(model, draws=50)
    fit.save(tmp_path / "fit.nc")
    loaded = irtsae.load(tmp_path / "fit.nc")
    assert loaded.model.priors["pair_sd"] == prior
    assert "sigma_pair" in set(loaded.coefficients()["parameter"])
    judged = set(loaded.diagnostics().table["variable"])
    assert "sigma_pair" in judged and "pair_effect" not in judged
