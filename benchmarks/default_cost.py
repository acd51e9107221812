"""The time of the default model over that of the plain one, on simulated normal data.

    python -m benchmarks.default_cost [NAME ...]

Each fit is `irtsae.sample` at its defaults, timed once the compiled code is in the cache. The two
models take turns, and each one's median time counts.
"""

import sys
import time
from operator import itemgetter

import pandas as pd

import irtsae
from benchmarks import record
from benchmarks.datasets import PLAIN, RESULTS

RUNS = 5
# Students, areas, items, and whether the items are fixed.
CASES = {
    "main": (5000, 100, 150, False),
    "main, fixed items": (5000, 100, 150, True),
    "short test": (2000, 80, 30, False),
    "short test, fixed items": (2000, 80, 30, True),
}


def timed(simulation, fixed: bool, options: dict, **settings) -> dict:
    start = time.perf_counter()
    model = irtsae.JointModel(
        simulation.assessment(), student_formula="female + ses", area_formula="spending",
        item_table=simulation.items if fixed else None, **options,
    )  # fmt: skip
    fit = irtsae.sample(model, random_seed=1, progressbar=False, **settings)
    attrs = fit.idata["posterior"].attrs
    return {
        "seconds": time.perf_counter() - start,
        "gradients": int(attrs["n_gradients"]),
        "nodes": int(attrs["grid"][2]),
        "converged": fit.converged,
    }


def main() -> None:
    for options in (PLAIN, {}):
        timed(irtsae.simulate(students=200, areas=10, items=8, random_seed=1), True, options)
    rows = []
    for name in sys.argv[1:] or CASES:
        students, areas, items, fixed = CASES[name]
        simulation = irtsae.simulate(students=students, areas=areas, items=items, random_seed=1)
        turns = [[timed(simulation, fixed, model) for model in (PLAIN, {})] for _ in range(RUNS)]
        plain, default = (
            sorted(runs, key=itemgetter("seconds"))[RUNS // 2] for runs in zip(*turns, strict=True)
        )
        row = {"case": name, "students": students, "areas": areas, "items": items}
        row |= {f"plain_{key}": value for key, value in plain.items()} | default
        rows.append(row | {"ratio": default["seconds"] / plain["seconds"]})
        print(rows[-1], flush=True)
    record.update(pd.DataFrame(rows), RESULTS / "default_cost.csv")


if __name__ == "__main__":
    main()
