"""Every real file of item responses, through `irtsae fit` at its defaults.

    python -m benchmarks.real_files [--seed N] [NAME ...]

A file may stop before sampling. It is then run again with the remedy that the error gives. The
script fails unless every file ends converged, with no restart.
"""

import argparse
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import irtsae
from benchmarks import record
from benchmarks.datasets import DATA, RESULTS, official_means

TABLE = RESULTS / "real_files.csv"
_TIMSS_2023 = "timss2023_nzl_g8/bsgnzlm8.rdata --responses timss2023_nzl_g8/bsanzlm8.rdata"
_PISA_2012 = "pisa2012_deu_read_science/students.csv.gz --area SCHOOLID"
_COUNTRIES = "pisa2009_12countries/students.csv.gz --area country --cluster school"

# The arguments of `irtsae fit`, and the pattern of the official plausible values, if any.
FILES = {
    "pisa2009_aut_math": ("pisa2009_aut_math/students.csv --items M* --area idschool", None),
    "kb36": ("kb36/form_x.csv --items It*", None),
    "timss2011_aut_g4": (
        "timss2011_aut_g4/students.csv.gz --items M0* --area IDSCHOOL --weight TOTWGT",
        r"ASMMAT\d",
    ),
    "timss2019_tur_g8": (
        "timss2019_tur_g8/students.csv.gz --items ME* --area IDSCHOOL --weight TOTWGT",
        r"BSMMAT\d",
    ),
    "timss2023_nzl_math": (
        f"{_TIMSS_2023} --preset timss-mathematics --area IDSCHOOL",
        r"BSMMAT\d",
    ),
    "timss2023_nzl_science": (f"{_TIMSS_2023} --preset timss-science --area IDSCHOOL", r"BSSSCI\d"),
    "pisa2012_deu_math": (
        "pisa2012_deu_math/students.csv.gz --items PM* --area SCHOOLID --weight W_FSTUWT",
        r"PV\dMATH",
    ),
    "pisa2012_deu_reading": (f"{_PISA_2012} --items PR*", r"PV\dREAD"),
    "pisa2012_deu_science": (f"{_PISA_2012} --items PS*", r"PV\dSCIE"),
    "pisa_deu_2003_2009_2012": (
        "pisa_deu_2003_2009_2012/students.csv.gz --items PM* --area year --cluster school",
        None,
    ),
    "pisa2006_raw": ("agency_files/pisa_2006_cognitive_item.rds --items M* --area SCHOOLID", None),
    "pisa2006_scored": (
        "agency_files/pisa_2006_scored_cognitive_item.rds --items M* --area SCHOOLID",
        None,
    ),
    "timss1995_advanced": (
        "agency_files/MSAAUSM1.SAV --preset timss-mathematics --area IDSCHOOL",
        None,
    ),
    "enem2023": (
        "agency_files/enem2023_mt.csv --items TX_RESPOSTAS_MT --layout string --key TX_GABARITO_MT"
        " --booklet CO_PROVA_MT --item-table agency_files/ITENS_PROVA_2023.csv",
        None,
    ),
    "pisa2009_12countries_math": (f"{_COUNTRIES} --items PM*", None),
    "pisa2009_12countries_reading": (f"{_COUNTRIES} --items PR*", None),
    "pisa2009_12countries_science": (f"{_COUNTRIES} --items PS*", None),
    "pisa2009_12countries_all": (f"{_COUNTRIES} --items P[MRS]*", None),
    "erce2019_math6": (
        "erce2019_math6/students.csv.gz --items M6* --area STRATA --cluster school --weight WT"
        " --student-formula ISECF",
        None,
    ),
}


def fit_command(arguments: list[str], out: str, seed: int) -> subprocess.CompletedProcess:
    command = [sys.executable, "-m", "irtsae", "fit", *arguments, "--out", out]
    done = subprocess.run(
        [*command, "--random-seed", str(seed)], cwd=DATA, capture_output=True, text=True
    )
    for line in done.stderr.splitlines():
        if line.startswith(("Warning", "Error", "Preset", "Sampling again")):
            print(f"  {line}", flush=True)
    return done


def offered(error: str, arguments: list[str]) -> str:
    """The flag that the error advises, to be put after the others."""
    if found := re.search(r"adding '(\S+)' to --items", error):
        return f"--items {arguments[arguments.index('--items') + 1]}{found[1]}"
    return found[0] if (found := re.search(r"--dependent-items \w+", error)) else ""


def agreement(fit, file: str, pattern: str) -> float:
    """The correlation of the areas' estimates with their official means."""
    data, students = fit.model.data, irtsae.read(DATA / file)
    students = students.filter(regex=f"^{pattern}").assign(
        area=data.area_index, weight=data.weights
    )
    official = official_means(students, "area", f"^{pattern}", "weight")
    return np.corrcoef(fit.areas()["estimate"], official)[0, 1]


def run(name: str, seed: int) -> dict:
    arguments, remedy = shlex.split(FILES[name][0]), ""
    with tempfile.TemporaryDirectory() as out:
        done = fit_command(arguments, out, seed)
        if done.returncode == 2 and (remedy := offered(done.stderr, arguments)):
            done = fit_command([*arguments, *remedy.split()], out, seed)
        if done.returncode not in (0, 3):
            print(done.stderr[-2000:])
            return {"remedy": remedy, "converged": False}
        fit = irtsae.load(Path(out) / "fit.nc")
    posterior, report, pattern = fit.idata["posterior"], fit.diagnostics(), FILES[name][1]
    return {
        "students": fit.model.data.n_students,
        "items": fit.model.data.n_items,
        "remedy": remedy,
        "converged": report.converged,
        "restarts": int(posterior.attrs["restarts"]),
        "draws": posterior.sizes["draw"],
        "gradients": int(posterior.attrs["n_gradients"]),
        "nodes": int(posterior.attrs["grid"][2]),
        "max_r_hat": round(report.max_r_hat, 4),
        "min_ess": round(report.min_ess),
        "correlation": pattern and round(float(agreement(fit, arguments[0], pattern)), 4),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(FILES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=TABLE, help="its other rows are kept")
    chosen = parser.parse_args()
    failed = []
    for name in chosen.names or FILES:
        print(name, flush=True)
        row = run(name, chosen.seed)
        print(f"  {row}", flush=True)
        if not row["converged"] or row["restarts"]:
            failed.append(name)
        record.update(pd.DataFrame([{"file": name} | row]), chosen.out, "file")
    if failed:
        sys.exit(f"Not converged, or begun again: {', '.join(failed)}")


if __name__ == "__main__":
    main()
