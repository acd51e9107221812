"""The SDs that whiten the posterior, against closed forms."""

import math

import numpy as np
import pytest

from irtsae.inference.sampler.curvature import extreme_directions


def widest(first, slope):
    """The largest SD found where z[0] has this log-density and the rest are standard normal."""

    def density(z):
        return first(z[0]) - z[1:] @ z[1:] / 2, np.r_[slope(z[0]), -z[1:]]

    directions, sds = extreme_directions(density, 6, np.random.default_rng(0))
    assert abs(directions[sds.argmax(), 0]) > 0.99
    return sds.max()


@pytest.mark.parametrize("sd", [2, 30])
def test_a_wide_normal_direction_keeps_its_sd(sd):
    assert widest(lambda x: -((x / sd) ** 2) / 2, lambda x: -x / sd**2) == pytest.approx(sd)


@pytest.mark.parametrize("wall", [np.inf, 8])
def test_a_flat_top_is_not_taken_for_a_wide_direction(wall):
    # exp(-(x/4)^4) has no curvature at its mode.
    sd = 4 * math.sqrt(math.gamma(3 / 4) / math.gamma(1 / 4))
    found = widest(lambda x: -((x / 4) ** 4) if abs(x) < wall else np.nan, lambda x: -(x**3) / 64)
    assert sd / 1.5 < found < 1.5 * sd
