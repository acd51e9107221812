import os

import numpy as np
import pytest

import irtsae
from benchmarks.correlated import correlated
from benchmarks.datasets import DATA
from benchmarks.lattice import lattice
from tests.chains import other_chains
from tests.helpers import any_fit, converged_fit


def pytest_addoption(parser):
    words = "run other chains on the same data, as another processor would"
    parser.addoption("--chain-seed", type=int, default=0, metavar="N", help=words)


@pytest.fixture(scope="session", autouse=True)
def chain_seed(pytestconfig):
    shift = pytestconfig.getoption("chain_seed")
    with other_chains(shift):
        yield shift


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and R's reference values, which is not part of the project."""
    if not DATA.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the reference data in {DATA}")
        pytest.skip("the reference data are absent")
    return DATA


@pytest.fixture(scope="session")
def small_simulation():
    return irtsae.simulate(students=600, areas=30, sampled_areas=26, items=14, random_seed=1)


@pytest.fixture(scope="session")
def small_fit(small_simulation):
    """A converged 3PL fit with both formulas and unsampled areas. Do not change it in place."""
    model = irtsae.JointModel(
        small_simulation.assessment(), student_formula="female + ses", area_formula="spending"
    )
    return converged_fit(model)


@pytest.fixture(scope="session")
def complex_simulation():
    return irtsae.simulate(
        students=900, areas=14, sampled_areas=12, schools_per_area=5, items=18, item_model="2pl",
        partial_credit=3, booklets=3, random_seed=2,
    )  # fmt: skip


@pytest.fixture(scope="session")
def complex_fit(complex_simulation):
    """A converged fit with weights, schools, booklets and partial credit."""
    model = irtsae.JointModel(
        complex_simulation.assessment(),
        student_formula="female + ses",
        area_formula="spending",
        item_model="2pl",
    )
    return converged_fit(model, random_seed=2)


@pytest.fixture(scope="session")
def layered():
    rng = np.random.default_rng(3)
    found = lattice(rng, years=3, students=6, persistence=0.6, region_sd=0.3, wave=0.2, context=0.5)
    return found._replace(towns=found.towns.assign(size=500))


@pytest.fixture(scope="session")
def layered_fit(layered):
    """A short fit of 64 towns in 3 years, with every layer that areas borrow through."""
    model = irtsae.JointModel(
        layered.assessment(population_size="size"), item_table=layered.items, student_formula="ses",
        area_formula="spending", context=True, regions="region", neighbours=layered.pairs,
        area_effects="student-t",
    )  # fmt: skip
    return any_fit(model, chains=2, draws=200, tune=100)


@pytest.fixture(scope="session")
def subscale_truth():
    rng = np.random.default_rng(4)
    return correlated(rng, 3, areas=20, students=25, correlation=0.7, unseen=0.2, partial_credit=1)


@pytest.fixture(scope="session")
def subscale_fit(subscale_truth):
    """A short fit of three subscales with fixed items and unequal weights."""
    model = subscale_truth.model(fixed=True, subscale_weights={"a": 0.5, "b": 0.3, "c": 0.2})
    return any_fit(model, chains=2, draws=250)
