"""Regions, neighbours and three years on a simulated square map, by either route."""

import time

import numpy as np

import irtsae
from benchmarks.lattice import Lattice, lattice
from benchmarks.speed.cases import peak_gb

SIDES = (34, 75)  # 1,156 and 5,625 areas


def _country(side: int) -> Lattice:
    rng = np.random.default_rng(side)
    return lattice(
        rng, side=side, years=3, students=15, items=30, sampled=0.5, persistence=0.7,
        region_sd=0.2, wave=0.3,
    )  # fmt: skip


def eblup(side: int, spatial: str) -> dict:
    """Half the areas have direct estimates, with the error of 15 students."""
    found, rng = _country(side), np.random.default_rng(0)
    rows = found.towns.loc[found.towns.index.repeat(3)].assign(year=[2010, 2011, 2012] * side**2)
    variance = np.where(rows["town"].isin(found.students["town"]), 100**2 / 15, np.nan)
    rows = rows.assign(estimate=rng.normal(found.truth, np.sqrt(variance)), variance=variance)
    start = time.perf_counter()
    irtsae.fay_herriot(
        rows, area="town", time="year", formula="spending + C(year)", regions="region",
        neighbours=found.pairs, spatial=spatial,
    )  # fmt: skip
    return {"seconds": time.perf_counter() - start, "peak_gb": peak_gb()}


def posterior(side: int) -> dict:
    """At the defaults, to the tables of means and changes."""
    found, start = _country(side), time.perf_counter()
    model = irtsae.JointModel(
        found.assessment(), student_formula="ses", area_formula="spending", item_table=found.items,
        regions="region", neighbours=found.pairs,
    )  # fmt: skip
    fit = irtsae.sample(model, random_seed=1, progressbar=False)
    fit.areas(), fit.changes()
    return {
        "seconds": time.perf_counter() - start,
        "peak_gb": peak_gb(),
        "converged": fit.converged,
        "draws": len(fit.draws),
        "gradients": fit.idata["posterior"].attrs["n_gradients"],
    }
