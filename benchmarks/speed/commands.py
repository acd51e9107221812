"""`irtsae fit` from the file to the report: the first release's, and today's with either model."""

import io
import os
import shlex
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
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
# What simulates the data, and the arguments.
DATA = {
    "main": (lambda: datasets.simulation(5000), _MAIN),
    "fixed": (lambda: datasets.simulation(5000), f"{_MAIN} --item-table items.csv"),
    "population": (lambda: datasets.simulation(100_000), _MAIN),
    "tenth": (lambda: datasets.census(100_000), _CENSUS),
    "census": (lambda: datasets.census(1_000_000), _CENSUS),
    "erce": (None, _ERCE),
}
# The median of several, where one is too short to even out other loads.
_RUNS = {"main": 3, "fixed": 3}
MODELS = {"released": "", "plain": "--spread common --shape normal", "default": ""}


def whole_command(data: str, model: str) -> dict:
    """`compile_seconds` is what a first run adds, measured on a tiny file."""
    simulate, arguments = DATA[data]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = _first_release(folder / "source") if model == "released" else datasets.PROJECT
        if simulate:
            _write(simulate(), folder)
        tiny = irtsae.simulate(students=200, areas=10, items=8, random_seed=1)
        _write(tiny, folder / "tiny")
        trial = f"{arguments if simulate else _MAIN} {MODELS[model]} --draws 50 --tune 20"
        cold, warm = (_run(trial, folder / "tiny", source)[0] for _ in range(2))
        whole = f"{arguments} {MODELS[model]}"
        runs = sorted(_run(whole, folder, source) for _ in range(_RUNS.get(data, 1)))
        seconds, peak, converged = runs[len(runs) // 2]
        figures = {"seconds": seconds, "compile_seconds": cold - warm, "peak_gb": peak}
        return figures | {"converged": converged} | _of_fit(folder / "out" / "fit.nc", seconds)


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


def _run(arguments: str, folder: Path, source: Path) -> tuple[float, float, bool]:
    """Seconds, peak GB, and whether it converged."""
    command = [sys.executable, "-m", "irtsae", "fit", *shlex.split(arguments)]
    command += ["--out", "out", "--overwrite", "--random-seed", "1"]
    with (folder / "log").open("w") as log:
        start, env = time.perf_counter(), os.environ | {"PYTHONPATH": str(source)}
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in (0, 3):
        sys.exit((folder / "log").read_text()[-2000:])
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, process.returncode == 0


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
