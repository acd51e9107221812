"""The mixed model's blocks and shortcuts, against the textbook's formulas on whole matrices."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.sparse.csgraph import laplacian

from irtsae.compare.fay_herriot import mixed_eblup as module
from irtsae.compare.fay_herriot import mixed_model
from irtsae.compare.fay_herriot.eblup import eblup
from irtsae.compare.fay_herriot.mixed_eblup import MixedFit
from irtsae.compare.fay_herriot.mixed_model import MixedModel, Panel, maximise
from irtsae.compare.fay_herriot.structure import Rows, Structure
from irtsae.data.covariates.imputation import AreaCovariates
from irtsae.data.geography.graph import NeighbourGraph
from irtsae.data.time.times import Times

AREAS = 26
# Two rings and a chain of two; the last two areas are islands.
PAIRS = np.array([(d, (d + 1) % 11 + 11 * (d // 11)) for d in range(22)] + [(22, 23), (0, 5)])
GRAPH = NeighbourGraph.of(AREAS, PAIRS, np.ones(len(PAIRS)))
REGIONS = np.r_[np.arange(22) // 4 + (np.arange(22) > 10), 7, 7, 7, 8]
LAGS = np.abs(np.subtract.outer([0.0, 1, 3], [0.0, 1, 3]))
STRUCTURES = {
    "regions": Structure(AREAS, regions=REGIONS),
    "sar": Structure(AREAS, graph=GRAPH),
    "time": Structure(AREAS, LAGS),
    "all, bym2": Structure(AREAS, LAGS, REGIONS, GRAPH, "bym2"),
    "all, sar": Structure(AREAS, LAGS, REGIONS, GRAPH),
}
VALUES = {
    "sigma2_u": 0.5, "sigma2_region": 1.0, "sigma2_spatial": 1.5, "rho_spatial": 0.6,
    "sigma2_time": 1.2, "rho_time": 0.4,
}  # fmt: skip


def whole_covariance(structure, values):
    n_times, adjacency = structure.n_times, GRAPH.weights.toarray()
    between = values.get("sigma2_u", 0) * np.eye(AREAS)
    between += values.get("sigma2_region", 0) * (REGIONS[:, None] == REGIONS)
    if structure.sar:
        a = np.eye(AREAS) - values["rho_spatial"] * adjacency / adjacency.sum(
            1, keepdims=True
        ).clip(1)
        between += values["sigma2_spatial"] * np.linalg.inv(a.T @ a)
    elif structure.graph:
        pieces = [np.linalg.pinv(laplacian(adjacency[k, k])) for k in np.s_[:11, 11:22, 22:24]]
        scaled = (piece / np.exp(np.log(piece.diagonal()).mean()) for piece in pieces)
        between += values["sigma2_spatial"] * block_diag(*scaled, np.eye(2))
    drift = values["sigma2_time"] * values["rho_time"] ** LAGS if n_times > 1 else 0
    return np.kron(between, np.ones((n_times, n_times))) + np.kron(np.eye(AREAS), drift)


def simulated(structure, seed=0):
    rng, shape = np.random.default_rng(seed), (AREAS, structure.n_times)
    values = {name: VALUES[name] for name in structure.parameters}
    x, psi = (
        np.stack([np.ones(shape), rng.normal(size=shape)], axis=2),
        rng.uniform(0.1, 0.5, shape),
    )
    effects = rng.multivariate_normal(np.zeros(psi.size), whole_covariance(structure, values))
    y = rng.normal(x @ [3, 1] + effects.reshape(shape), np.sqrt(psi))
    y[3], y[7, 0] = np.nan, np.nan
    return Panel(y, psi, x), values


def fitted(structure, panel, method):
    """The fit to a table with a row for each area and time of the `panel`."""
    area, time = np.indices(panel.y.shape).reshape(2, -1)
    times = Times(["0", "1", "3"]) if structure.n_times > 1 else None
    rows = Rows(pd.RangeIndex(AREAS), area, times, time)
    covariates = AreaCovariates(pd.DataFrame(panel.x[area, time]))
    return MixedFit(rows, structure, panel.y.ravel(), panel.variance.ravel(), covariates, method)


def slopes(function, values, step=2e-4):
    """Five-point differences, whose error is of the order of step⁴."""

    def across(name, by):
        return function(values | {name: values[name] + by}) - function(
            values | {name: values[name] - by}
        )

    return np.array([(8 * across(k, step) - across(k, 2 * step)) / (12 * step) for k in values])


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("name", STRUCTURES)
def test_likelihood_gradient_and_information(name, restricted, monkeypatch):
    monkeypatch.setattr(mixed_model, "_LARGE_BLOCK", 8)
    structure = STRUCTURES[name]
    panel, values = simulated(structure)
    seen = ~np.isnan(panel.y.ravel())
    y, x = panel.y.ravel()[seen], panel.x.reshape(-1, 2)[seen]

    def total(values):
        return (whole_covariance(structure, values) + np.diag(panel.variance.ravel()))[seen][
            :, seen
        ]

    def deviance(values):
        m = np.linalg.inv(total(values))
        r = y - x @ np.linalg.solve(x.T @ m @ x, x.T @ m @ y)
        return r @ m @ r - np.linalg.slogdet(m)[1] + restricted * np.linalg.slogdet(x.T @ m @ x)[1]

    model = MixedModel(structure, panel, values)
    value, gradient = model.deviance(restricted)
    assert value == pytest.approx(deviance(values))
    assert_allclose(gradient, slopes(deviance, values), rtol=1e-5, atol=1e-6)
    p = np.linalg.inv(total(values))
    p = p - restricted * p @ x @ np.linalg.solve(x.T @ p @ x, x.T @ p)
    moved = p @ slopes(total, values)
    assert_allclose(
        model.information(restricted), np.einsum("kij,lji->kl", moved, moved) / 2, rtol=1e-6
    )


@pytest.mark.parametrize("name", STRUCTURES)
def test_estimates_and_the_terms_of_their_mse(name, monkeypatch):
    monkeypatch.setattr(module, "_CELLS", 400)
    structure = STRUCTURES[name]
    panel = simulated(structure)[0]
    fit, seen = fitted(structure, panel, "reml"), ~np.isnan(panel.y.ravel())
    x, noise = panel.x.reshape(-1, 2), np.diag(panel.variance.ravel()[seen])

    def total(values):
        return whole_covariance(structure, values)[seen][:, seen] + noise

    def weights(values):
        return whole_covariance(structure, values)[:, seen] @ np.linalg.inv(total(values))

    c, b, m = (
        whole_covariance(structure, fit.model.values),
        weights(fit.model.values),
        np.linalg.inv(total(fit.model.values)),
    )
    of_beta, left = np.linalg.inv(x[seen].T @ m @ x[seen]), x - b @ x[seen]
    linear = b + left @ of_beta @ x[seen].T @ m
    assert_allclose(fit.estimates.estimate, linear @ panel.y.ravel()[seen], rtol=1e-8)
    change = np.random.default_rng(0).normal(size=panel.y.shape) + 0 * panel.y
    moved = fit.nearby(fit.y + change.ravel(), fit.psi).estimate - fit.estimates.estimate
    assert_allclose(moved, linear @ change.ravel()[seen], atol=1e-8)
    p = m - m @ x[seen] @ of_beta @ x[seen].T @ m
    moved, by = p @ slopes(total, fit.model.values), slopes(weights, fit.model.values)
    of_values = np.linalg.pinv(np.einsum("kij,lji->kl", moved, moved) / 2, 1e-12)
    g3 = np.einsum("kl,kis,ljs->ij", of_values, by @ total(fit.model.values), by)
    n = structure.n_times
    for found, whole in zip(
        fit.errors, (c - b @ c[seen], left @ of_beta @ left.T, g3), strict=False
    ):
        own = np.array([whole[k : k + n, k : k + n] for k in range(0, len(whole), n)])
        assert_allclose(found, own, rtol=1e-4, atol=1e-7)
    residuals = p @ panel.y.ravel()[seen] / np.sqrt(p.diagonal())
    assert_allclose(fit.estimates.residuals[seen], residuals, rtol=1e-6)


def test_with_no_structure_it_is_the_plain_model_by_ml():
    panel = simulated(STRUCTURES["regions"])[0]
    plain = eblup(panel.y[:, 0], panel.variance[:, 0], panel.x[:, 0], "ml")
    mixed = fitted(Structure(AREAS), panel, "ml").estimates
    assert_allclose(mixed.estimate, plain.estimate, rtol=1e-6)
    assert_allclose(mixed.mse, plain.mse, rtol=1e-6)
    assert_allclose(mixed.shrinkage, plain.shrinkage, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_units_do_not_matter(unit):
    structure = STRUCTURES["all, sar"]
    panel = simulated(structure)[0]
    moved = Panel(unit * (panel.y + 1000), unit**2 * panel.variance, panel.x * [1, 1e6])
    one, two = (fitted(structure, each, "reml").estimates for each in (panel, moved))
    assert_allclose(two.estimate / unit - 1000, one.estimate, atol=1e-5)
    assert_allclose(two.mse / unit**2, one.mse, rtol=1e-4)


@pytest.mark.parametrize("noise", [1, 6, 25])
@pytest.mark.parametrize("name", STRUCTURES)
def test_no_nearby_variances_are_likelier_also_at_the_bounds(name, noise):
    structure, rng = STRUCTURES[name], np.random.default_rng(noise)
    panel = simulated(structure, noise)[0]
    y = rng.normal(panel.y - panel.x @ [3, 1], np.sqrt((noise - 1) * panel.variance))
    panel = Panel(y / np.nanstd(y), noise * panel.variance / np.nanvar(y), panel.x)
    best = maximise(structure, panel, True)
    least = MixedModel(structure, panel, best).deviance(True)[0]
    for parameter, step in product(best, (-1e-4, 1e-4)):
        other = best | {
            parameter: np.clip(best[parameter] + step, *structure.parameters[parameter])
        }
        assert MixedModel(structure, panel, other).deviance(True)[0] > least - 1e-9
