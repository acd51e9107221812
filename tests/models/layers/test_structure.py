"""The layers that areas borrow through give the covariances that docs/model.md states."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.replace import graph_replace
from scipy import stats
from scipy.sparse.csgraph import laplacian

import irtsae
from benchmarks.lattice import lattice
from irtsae import IrtsaeError
from irtsae.models.layers.stack import Options, stored_design
from tests.helpers import z_limit

EVERY = {"context": True, "regions": "region", "area_effects": "student-t"}


def build(found, **options):
    return irtsae.JointModel(found.assessment(), item_table=found.items, **options)


def prior_levels(model, values, count):
    """Draws of the areas' levels, given these parameters."""
    graph = model.pymc_model
    given = {
        graph[name]: graph[name].type.filter_variable(np.array(v, float))
        for name, v in values.items()
    }
    return pm.draw(
        graph_replace(graph["area_level"], given), count, random_seed=1, mode="FAST_COMPILE"
    )


def test_regions_neighbours_and_time_add_their_covariances():
    found = lattice(np.random.default_rng(0), side=4, years=3, items=6)
    found.students["year"] = found.students["year"].replace(2012, 2013)
    with pytest.warns(irtsae.IrtsaeWarning, match="2 sampled region"):
        model = build(found, regions="region", neighbours=found.pairs)
    values = {
        "area_sd": 0.8,
        "region_sd": 0.5,
        "spatial_sd": 0.7,
        "persistence": 0.7,
        "lasting": 0.5,
        "between_contrasts": [np.sqrt(2) * np.log(1.5), 0],
    }
    levels = prior_levels(model, values | {"intercept": 0, "area_slopes": [0, 0]}, 3000)
    adjacency = np.zeros((16, 16))
    adjacency[found.pairs["a"], found.pairs["b"]] = 1
    field = np.linalg.pinv(laplacian(adjacency + adjacency.T))
    region = found.towns["region"].to_numpy()
    shared = 0.25 * (region[:, None] == region) + 0.49 * field / stats.gmean(field.diagonal())
    own = 0.35 + 0.65 * (0.35 / 0.65) ** np.abs(np.subtract.outer([0, 1, 3], [0, 1, 3]))
    expected = np.kron(shared, np.ones((3, 3))) + np.kron(np.eye(16), 0.64 * own)
    ratios = np.tile([1.5, 1 / 1.5, 1], 16)
    expected *= np.outer(ratios, ratios)
    errors = np.sqrt(
        (expected**2 + np.outer(expected.diagonal(), expected.diagonal())) / len(levels)
    )
    assert np.abs((levels.T @ levels / len(levels) - expected) / errors).max() < z_limit(
        48 * 49 / 2
    )


def test_heavy_tailed_effects_are_students_t_with_the_same_sd():
    model = build(lattice(np.random.default_rng(0), items=6), area_effects="student-t")
    levels = prior_levels(model, {"intercept": 0, "area_sd": 2, "area_tails": 0.5}, 300)
    assert stats.kstest(levels.ravel(), stats.t(4, scale=2 * np.sqrt(0.5)).cdf).pvalue > 0.001


def test_an_imputed_covariate_adds_its_error_to_the_areas_variance():
    found = lattice(np.random.default_rng(0), side=20, students=2, items=6)
    gap = np.arange(400) % 2 == 0
    found.towns["spending"] = found.towns["spending"].mask(gap)
    with pytest.raises(IrtsaeError, match="impute_area_covariates=True"):
        build(found, area_formula="spending + proxy")
    with pytest.warns(irtsae.IrtsaeWarning, match=r"spending \(200\)"):
        model = build(found, area_formula="spending + proxy", impute_area_covariates=True)
    slopes = [model.specification.design.area_scale[0], 0]
    levels = prior_levels(model, {"intercept": 0, "area_sd": 0.1, "area_slopes": slopes}, 200)
    # Var(spending | proxy) is 0.49 / 1.49, and 200 areas tell it to a tenth.
    assert levels[:, gap].var(axis=0).mean() - 0.01 == pytest.approx(0.49 / 1.49, rel=0.33)
    assert levels[:, ~gap].var(axis=0).mean() == pytest.approx(0.01, rel=0.03)


def test_an_area_imputed_at_every_time_counts_once():
    found = lattice(np.random.default_rng(0), years=3, items=6)
    found.towns.loc[:4, "spending"] = np.nan
    with pytest.warns(irtsae.IrtsaeWarning, match="spending"):
        model = build(found, area_formula="spending + proxy", impute_area_covariates=True)
    assert model.specification.facts()["imputed area covariates"] == "in 5 areas"


@pytest.mark.parametrize("years", [1, 3])
def test_latent_means_have_the_errors_that_they_state(years):
    found = lattice(np.random.default_rng(years), side=24, years=years, students=4, items=5)
    spec = build(found, student_formula="ses", context=True, regions="region").specification
    means, scale = spec.layers.context.means, spec.design.student_scale
    errors = (means.values + means.centre)[:, 0] - found.towns["ses"].repeat(
        years
    ).to_numpy() / scale
    z = (
        errors
        / np.abs(means.latent.loadings[0])
        / np.hypot(means.latent.area_sds, means.latent.site_sds)[:, 0]
    )
    sampled = spec.data.area_sizes > 0
    for part in (z[sampled], z[~sampled]):
        assert abs((part**2).mean() - 1) < 4 * np.sqrt(2 * years / len(part))


def test_subgroups_shares_and_missing_indicators_are_no_context():
    found = lattice(np.random.default_rng(0), items=6)
    found.students.loc[::7, "ses"] = np.nan
    with pytest.warns(irtsae.IrtsaeWarning, match="missing indicator"):
        model = build(found, student_formula="ses + female", subgroups="female", context=True)
    assert model.specification.layers.context.terms == ["ses"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"context": True}, "needs a student_formula"),
        (
            {
                "context": True,
                "student_formula": "ses",
                "area_formula": "ses",
                "population_means": True,
            },
            "already",
        ),
        ({"context": "yes"}, "True or False"),
        ({"regions": "state"}, "no column 'state'"),
        ({"regions": "town"}, "each area in its own region"),
        ({"area_effects": "t"}, "'normal', 'student-t'"),
        ({"neighbours": pd.DataFrame({"a": [0], "b": [64]})}, "not in the areas table: '64'"),
    ],
)
def test_bad_keywords_are_named(options, words):
    with pytest.raises(IrtsaeError, match=words):
        build(lattice(np.random.default_rng(0), items=6), **options)


def test_the_layers_own_their_variables_and_store_their_design():
    found = lattice(np.random.default_rng(0), years=3, students=4, items=6)
    model = build(found, student_formula="ses", neighbours=found.pairs, **EVERY)
    spec, graph = model.specification, model.pymc_model
    declared = {variable.name for layer in spec.layers for variable in layer.table}
    assert {v.name for v in graph.free_RVs + graph.deterministics} - declared == {"a", "b", "c"}
    stored = spec.layers.stored()
    again = stored_design(spec.data, stored).structure
    assert (again.neighbours.weights != spec.design.structure.neighbours.weights).nnz == 0
    assert_allclose(again.regions.of_area, found.towns["region"])
    assert (again.context, Options.of(stored.facts)["area_effects"]) == (True, "student-t")
