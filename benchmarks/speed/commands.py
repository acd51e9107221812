"""`irtsae fit` from the file to the report."""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

import irtsae
from benchmarks import datasets

_FILES = "students.csv --items M* --area area"
_MAIN = (
    f"{_FILES} --areas areas.csv --student-formula female+ses --area-formula spending"
    " --population-means"
)
_CENSUS = f"{_FILES} --item-table items.csv --student-formula female+ses --cuts 400,500,600"
_ERCE = (
    f"{shlex.quote(str(datasets.erce_file()))} --items M6* --area STRATA --cluster school"
    " --weight WT --student-formula ISECF"
)
_FIXED, _SHORT = f"{_MAIN} --item-table items.csv", "--draws 50 --tune 20"


class Case(NamedTuple):
    simulate: Callable[[], irtsae.Simulation] | None
    arguments: str
    runs: int = 1


CASES = {
    "main": Case(lambda: datasets.simulation(5000), _MAIN, runs=3),
    "fixed": Case(lambda: datasets.simulation(5000), _FIXED, runs=3),
    "population": Case(lambda: datasets.simulation(100_000), _MAIN),
    "erce": Case(None, _ERCE),
    "tenth": Case(lambda: datasets.census(100_000), _CENSUS),
    "census": Case(lambda: datasets.census(1_000_000), _CENSUS),
}


def timed(name: str) -> dict:
    """Medians over the runs, which have the seeds 1, 2, ... Compiling is left out."""
    case, runs = CASES[name], []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        if case.simulate:
            _write(case.simulate(), folder)
        _tiny_run(_FIXED if "--item-table" in case.arguments else _MAIN, folder)
        for seed in range(1, case.runs + 1):
            found = _run(f"{case.arguments} --random-seed {seed}", folder)
            runs.append(found | _of_fit(folder / "out" / "fit.nc", found["seconds"]))
    table = pd.DataFrame(runs)
    ends = {"least_seconds": table["seconds"].min(), "most_seconds": table["seconds"].max()}
    return table.median().to_dict() | ends | {"converged": table["converged"].all()}


def compiling() -> dict:
    """What a first run adds, measured on a tiny file. The caches must be empty."""
    with tempfile.TemporaryDirectory() as temporary:
        cold, warm = (_tiny_run(_MAIN, Path(temporary)) for _ in range(2))
    return {"seconds": cold - warm}


def _tiny_run(arguments: str, folder: Path) -> float:
    _write(irtsae.simulate(students=200, areas=10, items=8, random_seed=1), folder / "tiny")
    return _run(f"{arguments} {_SHORT} --random-seed 1", folder / "tiny")["seconds"]


def _write(simulation, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for name in ("students", "areas", "items"):
        getattr(simulation, name).to_csv(folder / f"{name}.csv", index=False, float_format="%.9g")


def _run(arguments: str, folder: Path) -> dict:
    command = [sys.executable, "-m", "irtsae", "fit", *shlex.split(arguments)]
    command += ["--out", "out", "--overwrite"]
    with (folder / "log").open("w") as log:
        start, env = time.perf_counter(), os.environ | {"PYTHONPATH": str(datasets.PROJECT)}
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in (0, 3):
        sys.exit((folder / "log").read_text()[-2000:])
    seconds, peak = time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
    return {"seconds": seconds, "peak_gb": peak, "converged": process.returncode == 0}


def _of_fit(path: Path, seconds: float) -> dict:
    with xr.open_dataset(path, group="posterior", engine="h5netcdf") as posterior:
        areas, attrs = np.moveaxis(posterior["area_mean"].values, 2, 0), posterior.attrs
    least = array_stats.ess(areas).min()
    return {
        "draws": areas[0].size,
        "gradients": attrs["n_gradients"],
        "area_ess": least,
        "area_ess_per_second": least / seconds,
    }
