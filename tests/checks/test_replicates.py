from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import irtsae
from irtsae.checks.replicates import score_counts
from irtsae.data.simulated import simulate_responses
from irtsae.inference.prediction.replicates import replicate, total_scores, with_new_areas
from irtsae.models.integral.likelihood import Population


def test_replicates_match_the_independent_simulator():
    simulation = irtsae.simulate(
        students=20_000, items=9, partial_credit=3, booklets=3, random_seed=0
    )
    model = irtsae.JointModel(simulation.assessment(), item_table=simulation.items)
    rng, means = np.random.default_rng(0), np.tile([-1.0, 0.8], 10_000)
    ours = replicate(
        model.specification, Population(model.specification.items.fixed, means, 0.7), rng
    )
    theirs = simulate_responses(rng.normal(means, 0.7), simulation.items, rng)
    theirs[model.data.responses < 0] = -1
    np.testing.assert_array_equal(ours < 0, theirs < 0)
    columns = [*zip(ours.T, theirs.T, strict=True), (total_scores(ours), total_scores(theirs))]
    for pair in columns:
        for half in (0, 1):
            values = np.concatenate([column[half::2] for column in pair])
            counts = stats.contingency.crosstab(np.repeat([0, 1], 10_000), values).count
            assert stats.chi2_contingency(counts).pvalue > 0.01 / 20


@pytest.mark.parametrize("seed", range(3))
def test_counts_and_totals_across_blocks(seed):
    rng = np.random.default_rng(seed)
    responses = rng.integers(-1, 3, (rng.integers(2000, 5000), 5), dtype=np.int8)
    spec = SimpleNamespace(items=SimpleNamespace(cell_of=np.zeros((5, 3))))
    weights = rng.random((2, len(responses)))
    expected = np.einsum("gj,jik->gik", weights, responses[:, :, None] == np.arange(3))
    np.testing.assert_allclose(score_counts(spec, responses, weights), expected, rtol=1e-5)
    np.testing.assert_array_equal(total_scores(responses), np.maximum(responses, 0).sum(axis=1))


@pytest.mark.parametrize("name", ["small_fit", "complex_fit", "anchored_fit"])
def test_new_areas_follow_the_graph(request, name):
    fit, n = request.getfixturevalue(name), 2000
    spec, draw, graph = fit.model.specification, fit.draws[5], fit.model.graph
    design, sample = spec.design, graph.layers.sample
    given = {v: draw[v.name] for v in graph.model.free_RVs}
    variance, unit = (
        expression.eval(given, mode="FAST_COMPILE", on_unused_input="ignore")
        if hasattr(expression, "eval")
        else expression
        for expression in (sample.variance if sample else 0.0, graph.scales.unit)
    )
    sd = np.sqrt(variance + draw["area_sd"] ** 2) / unit
    centre = draw["beta_0"] + design.area_terms.values.to_numpy() @ draw.get("beta", np.zeros(0))
    rng, area = np.random.default_rng(0), design.group_parent[design.group_index]
    weights = spec.data.weights / np.bincount(area, spec.data.weights)[area]
    levels = np.array(
        [np.bincount(area, weights * with_new_areas(spec, draw, rng).means) for _ in range(n)]
    )
    z = (levels - (centre[design.sampled_areas] - 500) / 100) / sd
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(n)
    assert np.abs(z.std(axis=0) - 1).max() < 4 / np.sqrt(2 * n)
    moved = with_new_areas(spec, draw, rng).means - spec.population(draw).means
    assert np.ptp(moved[area == 0]) < 1e-9
