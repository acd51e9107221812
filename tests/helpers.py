"""What several test files need: fits, and tolerances in Monte Carlo standard errors."""

import warnings

import arviz as az
import numpy as np
import pytest
from scipy import stats

import irtsae

# The largest of many Pareto k, each estimated from some hundred draws, passes its limit by chance.
any_pareto_k = pytest.mark.filterwarnings(
    "ignore:Pareto k is above:irtsae.IrtsaeWarning", "ignore:Estimated shape parameter:UserWarning"
)


def any_fit(model, random_seed=1, **options):
    """A fit that may or may not have converged."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NOT converged", irtsae.IrtsaeWarning)
        return irtsae.sample(model, random_seed=random_seed, progressbar=False, **options)


def converged_fit(model, random_seed=1):
    """A fit at the defaults, which must converge."""
    fit = any_fit(model, random_seed)
    assert fit.converged, fit.diagnostics()
    return fit


def short_fit(model, draws=100, chains=1, random_seed=1, **options):
    """Too few draws to converge, which the fit must say."""
    with pytest.warns(irtsae.IrtsaeWarning, match="NOT converged"):
        return irtsae.sample(
            model, chains=chains, draws=draws, tune=100, random_seed=random_seed,
            progressbar=False, **options,
        )  # fmt: skip


def prior_density(state, theta):
    """Students by values of θ."""
    sds = np.broadcast_to(state.sigma, state.means.shape)[:, None]
    logs = state.shapes.log_density((theta - state.means[:, None]) / sds)
    return np.exp(logs) / sds / np.sqrt(2 * np.pi)


def z_limit(n):
    """What the largest of n standard normal errors exceeds once in a thousand times."""
    return stats.norm.isf(0.0005 / n)


def assert_mean(draws, expected):
    """Draws, as chains by draws by anything, average to a number or to what other draws do."""
    error = az.mcse(draws, chain_axis=0, draw_axis=1)
    if np.ndim(expected):
        error = np.hypot(error, az.mcse(expected, chain_axis=0, draw_axis=1))
        expected = expected.mean(axis=(0, 1))
    scores = (draws.mean(axis=(0, 1)) - expected) / error
    assert np.abs(scores).max() < z_limit(np.size(scores))


def assert_same_eblups(first, second):
    """Two tables agree within their Monte Carlo errors, which come from ten batches."""
    for name in ("eblup", "eblup_mse"):
        errors = np.hypot(first[f"{name}_mcse"], second[f"{name}_mcse"])
        scores = (first[name] - second[name]) / errors
        assert scores.abs().max(skipna=False) < stats.t.isf(0.00025 / len(scores), 9)


def assert_same_posterior(first, second, names):
    """Means and SDs of two DataTrees agree within their Monte Carlo errors."""
    scores = []
    for moment, method in ((np.mean, "mean"), (np.std, "sd")):
        errors = [az.mcse(tree, var_names=names, method=method) for tree in (first, second)]
        for name in names:
            one, two = (
                moment(tree["posterior"][name].values, axis=(0, 1)) for tree in (first, second)
            )
            scores.append(np.ravel((one - two) / np.hypot(*(e[name].values for e in errors))))
    scores = np.concatenate(scores)
    assert np.abs(scores).max() < z_limit(len(scores))
