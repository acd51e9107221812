"""Chains on a Dask cluster of this machine's own processes."""

import os
import signal
import sys

import pymc as pm
import pytest

import irtsae
from irtsae.inference.running import progress
from tests.helpers import any_fit

SETTINGS = {"chains": 4, "draws": 400, "tune": 60}


def new_model(fixed=False):
    simulation = irtsae.simulate(students=200, areas=10, items=8, random_seed=3)
    return irtsae.JointModel(
        simulation.assessment(), item_table=simulation.items if fixed else None
    )


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_a_killed_worker_changes_no_draw(client, monkeypatch):
    local, advance, seen = any_fit(new_model(), **SETTINGS), progress.Reporter.advance, []

    def kill_one(self, steps, timed):
        seen.append(steps)
        if sum(seen) - steps <= 400 < sum(seen):
            held = client.has_what()
            assert all(held.values())  # both have chains
            os.kill(pids[next(iter(held))], signal.SIGKILL)
        advance(self, steps, timed)

    pids = client.run(os.getpid)
    monkeypatch.setattr(progress.Reporter, "advance", kill_one)
    fit = any_fit(new_model(), scheduler=client.scheduler.address, **SETTINGS)
    assert fit.idata.identical(local.idata)
    assert set(client.run(os.getpid).values()) != set(pids.values())


@pytest.mark.slow
def test_fixed_items_and_added_terms_travel_and_the_users_client_stays_open(client):
    model = new_model(fixed=True)
    with model.pymc_model:
        pm.Poisson("count", pm.HalfNormal("rate", 5), observed=[2, 3])
    local, remote = (any_fit(model, scheduler=s, chains=1, draws=50) for s in (None, client))
    assert remote.idata.identical(local.idata)
    assert client.status == "running"


def test_a_scheduler_without_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(irtsae.IrtsaeError, match=r"irtsae\[dask\]"):
        irtsae.sample(new_model(), scheduler="tcp://127.0.0.1:0")
