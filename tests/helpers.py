"""What several test files need: short fits, and tolerances in Monte Carlo standard errors."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import irtsae


def short_fit(model, draws=100, chains=1, random_seed=1, **options):
    """Too few draws to converge, which the fit must say."""
    with pytest.warns(irtsae.IrtsaeWarning, match="NOT converged"):
        return irtsae.sample(
            model, chains=chains, draws=draws, tune=100, random_seed=random_seed,
            progressbar=False, **options,
        )  # fmt: skip


def z_limit(n):
    """What the largest of n standard normal errors exceeds once in a thousand times."""
    return stats.norm.isf(0.0005 / n)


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
