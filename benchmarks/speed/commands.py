"""`irtsae fit` from the file to the report: the first release's, and today's with either model."""

import io
import os
import shlex
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

import irtsae
from benchmarks import datasets

FIRST_RELEASE = "f80f607"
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
MODELS = {"released": "", "plain": "--spread common --shape normal", "default": ""}
_FIXED, _SHORT = f"{_MAIN} --item-table items.csv", "--draws 50 --tune 20"


class Case(NamedTuple):
    """The `models` take `turns`, so that a change in the machine's speed falls on all of them."""

    simulate: Callable[[], irtsae.Simulation] | None
    arguments: str
    models: Sequence[str] = tuple(MODELS)
    turns: int = 1


CASES = {
    "main": Case(lambda: datasets.simulation(5000), _MAIN, turns=3),
    "fixed": Case(lambda: datasets.simulation(5000), _FIXED, turns=3),
    "population": Case(lambda: datasets.simulation(100_000), _MAIN),
    "erce": Case(None, _ERCE, ["plain", "default"]),
    "tenth": Case(lambda: datasets.census(100_000), _CENSUS, ["default"]),
    "census": Case(lambda: datasets.census(1_000_000), _CENSUS, ["default"]),
}


def side_by_side(name: str) -> dict:
    """Each model's medians over the turns, which have the seeds 1, 2, ... Compiling is left out.

    The leads over the first release are medians of the ratios within a turn.
    """
    case = CASES[name]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        sources = {model: _source(model, folder) for model in case.models}
        if case.simulate:
            _write(case.simulate(), folder)
        for source in set(sources.values()):
            _tiny_run(_FIXED if "--item-table" in case.arguments else _MAIN, folder, source)
        runs = {model: [] for model in case.models}
        for seed, model in product(range(1, case.turns + 1), case.models):
            arguments = f"{case.arguments} {MODELS[model]} --random-seed {seed}"
            found = _run(arguments, folder, sources[model])
            runs[model].append(found | _of_fit(folder / "out" / "fit.nc", found["seconds"]))
            print(name, model, runs[model][-1], file=sys.stderr, flush=True)
    tables = {model: pd.DataFrame(own) for model, own in runs.items()}
    figures = {}
    for model, table in tables.items():
        own = table.median().to_dict() | {"converged": table["converged"].all()}
        if model != "released" and (first := tables.get("released")) is not None:
            leads = table["area_ess_per_second"] / first["area_ess_per_second"]
            own |= {"ess_lead": leads.median(), "least_ess_lead": leads.min()}
            own["time_lead"] = (first["seconds"] / table["seconds"]).median()
        figures |= {f"{model}_{figure}": value for figure, value in own.items()}
    return figures


def compiling() -> dict:
    """What a first run adds, measured on a tiny file. The caches must be empty."""
    figures = {}
    with tempfile.TemporaryDirectory() as temporary:
        for model in ("released", "default"):
            source = _source(model, Path(temporary))
            cold, warm = (_tiny_run(_MAIN, Path(temporary), source) for _ in range(2))
            figures[f"{model}_seconds"] = cold - warm
    return figures


def _source(model: str, folder: Path) -> Path:
    return _first_release(folder / "source") if model == "released" else datasets.PROJECT


def _tiny_run(arguments: str, folder: Path, source: Path) -> float:
    _write(irtsae.simulate(students=200, areas=10, items=8, random_seed=1), folder / "tiny")
    return _run(f"{arguments} {_SHORT} --random-seed 1", folder / "tiny", source)["seconds"]


def _first_release(folder: Path) -> Path:
    archive = ["git", "archive", FIRST_RELEASE, "irtsae"]
    packed = subprocess.check_output(archive, cwd=datasets.PROJECT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as files:
        files.extractall(folder, filter="data")
    return folder


def _write(simulation, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for name in ("students", "areas", "items"):
        getattr(simulation, name).to_csv(folder / f"{name}.csv", index=False, float_format="%.9g")


def _run(arguments: str, folder: Path, source: Path) -> dict:
    command = [sys.executable, "-m", "irtsae", "fit", *shlex.split(arguments)]
    command += ["--out", "out", "--overwrite"]
    with (folder / "log").open("w") as log:
        start, env = time.perf_counter(), os.environ | {"PYTHONPATH": str(source)}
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
