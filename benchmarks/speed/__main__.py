"""Time every case, one after another, and write docs/results/speed.csv.

Each case starts in a new process, with empty compile caches unless it times a command. Name cases
to run only those.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial

import pandas as pd

from benchmarks import record
from benchmarks.datasets import RESULTS
from benchmarks.speed import cases, commands, maps

TABLE = RESULTS / "speed.csv"
PEERS = ["main/irtsae", "main/pymc", "main/numpyro", "timss/irtsae", "timss/pymc"]


def all_cases(peer_draws: int) -> dict:
    return {
        **{f"command/{name}": partial(commands.timed, name) for name in commands.CASES},
        "compiling": commands.compiling,
        **{run: partial(cases.whole_process, *run.split("/"), peer_draws) for run in PEERS},
        **{f"short_run/{n}": partial(cases.short_run, n) for n in (1_000_000, 10_000_000)},
        "gradients": cases.gradients,
        "second_fit": cases.second_fit,
        "em": cases.em,
        **{f"fay_herriot/{n}": partial(cases.fay_herriot, n) for n in (350, 50_000)},
        **{
            f"map/{side**2}/{spatial}": partial(maps.eblup, side, spatial)
            for side in maps.SIDES
            for spatial in ("sar", "bym2")
        },
        **{f"map/{side**2}/posterior": partial(maps.posterior, side) for side in maps.SIDES},
    }


def in_new_process(case: str, peer_draws: int) -> dict:
    command = [
        sys.executable,
        "-m",
        "benchmarks.speed",
        case,
        "--here",
        f"--peer-draws={peer_draws}",
    ]
    with tempfile.TemporaryDirectory() as cache:
        empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        env = os.environ if case.startswith("command/") else os.environ | empty
        done = subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(all_cases(0)))
    parser.add_argument("--peer-draws", type=int, default=1000, help="per chain")
    parser.add_argument("--here", action="store_true", help="run one case in this process")
    given = parser.parse_args()
    known = all_cases(given.peer_draws)
    if given.here:
        print(json.dumps({name: float(v) for name, v in known[given.cases[0]]().items()}))
        return
    for case in given.cases or known:
        figures = in_new_process(case, given.peer_draws)
        rows = {"case": case, "figure": list(figures), "value": list(figures.values())}
        record.update(pd.DataFrame(rows), TABLE)
        print(case, figures, flush=True)


if __name__ == "__main__":
    main()
