"""What is timed. Each case runs in a process of its own and returns its figures."""

import os
import resource
import tempfile
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from arviz_stats.base import array_stats
from pyarrow import csv

import irtsae
from benchmarks import datasets
from benchmarks.speed import limit, peers


def peak_gb(children: int = 0) -> float:
    """Of this process, and so many of its largest child."""
    own, child = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return (own.ru_maxrss + children * child.ru_maxrss) * 1024 / 1e9


def irtsae_draws(model, *_) -> dict[str, np.ndarray]:
    idata = irtsae.sample(model, random_seed=1, progressbar=False).idata
    found = {name: idata["posterior"][name].values for name in ("area_mean", "a", "b", "c")}
    return found | {"diverging": idata["sample_stats"]["diverging"].values}


def whole_process(data: str, tool: str, draws: int) -> dict:
    """From the start of Python until the draws are there; for irtsae, until they are checked."""
    tools = {"pymc": peers.textbook_pymc, "numpyro": peers.dense_numpyro, "irtsae": irtsae_draws}
    model, cores = datasets.timss() if data == "timss" else datasets.simulated(5000), os.cpu_count()
    found = tools[tool](model, cores, draws)
    seconds = time.time() - psutil.Process().create_time()
    areas = np.moveaxis(found["area_mean"], 2, 0)
    items = np.moveaxis(np.concatenate([found[name] for name in "abc"], axis=2), 2, 0)
    items, least = items[np.ptp(items, axis=(1, 2)) > 0], array_stats.ess(areas).min()
    return {
        "seconds": seconds,
        "peak_gb": peak_gb(cores * (tool == "numpyro")),
        "draws": areas[0].size,
        "area_ess": least,
        "area_ess_per_second": least / seconds,
        "max_r_hat": max(array_stats.rhat(values).max() for values in (areas, items)),
        "divergences": found["diverging"].sum(),
    }


def _write_census(students: int, folder: str) -> None:
    simulation = datasets.census(students, areas=5000)
    table = pa.Table.from_pandas(simulation.students, preserve_index=False)
    csv.write_csv(table, f"{folder}/students.csv")
    simulation.items.to_csv(f"{folder}/items.csv", index=False)


def short_run(students: int) -> dict:
    """A census of 5,000 areas: reading its file, and then the mode and a few draws."""
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # its memory must not count
            pool.submit(_write_census, students, folder).result()
        start = time.perf_counter()
        data = irtsae.Assessment(f"{folder}/students.csv", "M*", "area")
        model = irtsae.JointModel(
            data, student_formula="female + ses", item_table=f"{folder}/items.csv"
        )
    read = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=irtsae.IrtsaeWarning):  # too few draws
        irtsae.sample(model, chains=2, tune=20, draws=20, random_seed=1, progressbar=False)
    seconds = {"read_seconds": read - start, "sample_seconds": time.perf_counter() - read}
    return seconds | {"peak_gb": peak_gb()}


def median_time(function, repeat: int) -> float:
    function()
    return float(np.median(timeit.repeat(function, number=1, repeat=repeat)))


def gradients() -> dict:
    """One gradient of the whole density, and the kernel against the cache's limit."""
    from threadpoolctl import threadpool_limits

    from irtsae.inference.sampler.density import Density
    from irtsae.inference.sampler.preparation import prepare

    figures = {}
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        for students in (10_000, 100_000):
            model, rng = datasets.simulated(students), np.random.default_rng(0)
            density = Density(model.graph)
            pilot, whitening, grid = prepare(density, None, 2, rng)
            z = rng.normal(size=len(density.start))
            for label, chosen in (("", density), ("_two_threads", Density(model.graph, 2, pool))):
                function = chosen.bind(pilot, whitening)
                figures[f"ms_{students}{label}"] = 1e3 * median_time(lambda: function(z), 60)  # noqa: B023
            figures[f"nodes_{students}"] = grid.size
        figures["peak_gb"] = peak_gb()
        return figures | limit.measure(model, density, pilot, whitening, grid, median_time)


def second_fit() -> dict:
    figures = {}
    for name, rows in (("first", slice(0, 400)), ("second", slice(None))):
        start = time.perf_counter()
        irtsae.sample(datasets.pisa2009(rows=rows), random_seed=1, progressbar=False)
        figures[f"{name}_seconds"] = time.perf_counter() - start
    return figures


def em() -> dict:
    """Every item as a 3PL, with full credit as right. mirt computes no standard errors."""
    import mirt

    students, _ = datasets.timss_tables()
    scores = students.filter(regex="^ME")
    scores = (scores == scores.max()).where(scores.notna()).astype(float).dropna(how="all")
    coded = scores.fillna(-1).to_numpy(int)

    def own():
        return irtsae.two_stage(
            irtsae.JointModel(irtsae.Assessment(scores, "ME*")), plausible_values=2
        )

    def peer():
        return mirt.fit_mirt(coded, model="3PL", compute_standard_errors=False)

    return {"irtsae_seconds": median_time(own, 3), "mirt_seconds": median_time(peer, 3)}


def fay_herriot(n_areas: int) -> dict:
    import polars as pl
    from svy_sae.models import AreaLevel

    rng = np.random.default_rng(0)
    x, v = rng.normal(size=n_areas), rng.uniform(0.5, 2, n_areas)
    columns = {"area": np.arange(n_areas), "x": x, "v": v, "y": rng.normal(x, np.sqrt(1 + v))}
    for_pandas, for_polars = pd.DataFrame(columns), pl.DataFrame(columns)

    def own():
        return irtsae.fay_herriot(
            for_pandas, area="area", direct="y", variance="v", formula="x"
        ).table

    def peer():
        return AreaLevel(for_polars).fh(y="y", x=["x"], variance="v", area="area", method="reml")

    np.testing.assert_allclose(own()["eblup"][0], peer().prediction[0].pred, rtol=1e-3)
    return {"irtsae_seconds": median_time(own, 9), "svy_sae_seconds": median_time(peer, 5)}
