"""Warm-up can throw an SD far towards zero. The density must lead the chain back."""

import numpy as np
import pytest

import irtsae
from irtsae.inference.sampler.density import Density
from irtsae.inference.sampler.preparation import prepare
from irtsae.inference.sampler.whitening import Whitening


@pytest.mark.parametrize(
    ("sd", "levels"), [("cluster_sd", "cluster_effect"), ("area_sd", "area_level")]
)
def test_rounding_does_not_erase_the_levels_of_a_vanishing_sd(sd, levels):
    simulation = irtsae.simulate(students=200, areas=8, items=6, schools_per_area=3, random_seed=5)
    model = irtsae.JointModel(simulation.assessment(), area_formula="spending")
    density = Density(model.graph)
    pilot, whitening, _ = prepare(density, None, 1, np.random.default_rng(0))
    size = len(density.start)
    function = density.bind(pilot, Whitening.diagonal(np.zeros(size), np.ones(size)))
    point = whitening.centre.copy()
    point[density.pieces[sd]], point[density.pieces[levels]] = -100, 0
    at_zero, gradient = function(point)
    assert gradient[density.pieces[sd]] > 0.4

    # With no spread left, the levels' coordinates are standard normal.
    point[density.pieces[levels]] = 1
    count = len(point[density.pieces[levels]])
    assert function(point)[0] - at_zero == pytest.approx(-count / 2, abs=1e-3)
