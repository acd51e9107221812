"""R-hat and ESS against ArviZ's own, one parameter at a time."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from irtsae.inference.diagnostics import mixing


@pytest.mark.parametrize(("chains", "length"), [(4, 1000), (3, 101), (2, 8), (1, 200)])
def test_they_are_arvizs(chains, length):
    rng = np.random.default_rng(length)
    noise = rng.normal(size=(8, chains, length))
    repeated = np.maximum.accumulate(np.arange(length) * (rng.random(length) < 0.7))
    draws = np.array(
        [
            noise[0],
            lfilter([1], [1, -0.9], noise[1]),
            noise[2] + np.arange(chains)[:, None],
            noise[3] * (1 + np.arange(chains)[:, None]),
            noise[4][:, repeated],
            noise[5].round(),
            np.where(np.arange(length) == 3, np.nan, noise[6]),
            0 * noise[7] + np.arange(chains)[:, None],
        ]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = [
            array_stats.rhat(draws if chains > 1 else draws.reshape(len(draws), 2, -1)),
            array_stats.ess(draws, method="bulk"),
            array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        ]
    found = mixing(draws)
    np.testing.assert_allclose(found[:, :-1], np.array(expected)[:, :-1], rtol=1e-9)
    assert not found[0, -1] <= 1.01  # stuck chains
