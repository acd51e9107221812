import numpy as np

import irtsae
from tests.chains import other_chains
from tests.helpers import short_fit


def test_a_chain_seed_runs_other_chains():
    data = irtsae.simulate(students=200, areas=5, items=6, random_seed=1).assessment()
    model = irtsae.JointModel(data, item_model="rasch")
    first = short_fit(model, draws=20).areas()["estimate"]
    with other_chains(1):
        assert not np.allclose(short_fit(model, draws=20).areas()["estimate"], first)
