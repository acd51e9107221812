"""Subscales at the defaults: their cost beside one ability, and their results on real files.

    python -m benchmarks.subscale_fits [NAME ...]

A time is that of building the model and of `irtsae.sample`, once the compiled code is in the cache.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import irtsae
from benchmarks import datasets, record
from benchmarks.correlated import correlated


class Case(NamedTuple):
    """`items` has the column `domain`, and `official` the areas' published means by subscale."""

    data: irtsae.Assessment
    items: pd.DataFrame
    options: dict
    official: dict[str, pd.Series] | None = None


def italy() -> Case:
    items = pd.read_csv(datasets.DATA / "pisa2009_12countries" / "items.csv")
    items = items.query("subject != 'science'").rename(columns={"subject": "domain"})
    return Case(datasets.italy(), items[["item", "domain"]], {"item_model": "2pl"})


def germany() -> Case:
    students, items = datasets.germany_in_three_subjects()
    data = irtsae.Assessment(students, list(items["item"]), "SCHOOLID", weight="W_FSTUWT")
    official = {
        subject: datasets.official_means(students, "SCHOOLID", f"PV.{code}", "W_FSTUWT")
        for subject, code in {"math": "MATH", "reading": "READ", "science": "SCIE"}.items()
    }
    return Case(data, items.rename(columns={"subject": "domain"}), {}, official)


def austria() -> Case:
    folder = datasets.DATA / "timss2011_aut_g4"
    data = irtsae.Assessment(folder / "students.csv.gz", "M0*", "IDSCHOOL", weight="TOTWGT")
    items = pd.read_csv(folder / "items.csv")[["item", "domain"]]
    return Case(data, items, {"dependent_items": "merge"})


def simulated(fixed: bool = False, **design: int) -> Case:
    found = correlated(np.random.default_rng(1), **design)
    return Case(found.assessment(), found.items if fixed else found.items[["item", "domain"]], {})


CASES: dict[str, Callable[[], Case]] = {
    "Italy": italy,
    "Germany": germany,
    "Austria": austria,
    "four subscales": simulated,
    "four subscales, fixed items": partial(simulated, True),
    "two subscales": partial(simulated, subscales=2, items=16),
    "two subscales, fixed items": partial(simulated, True, subscales=2, items=16),
    "20,000 students": partial(simulated, subscales=3, items=12, areas=200, students=100),
}


def timed(case: Case, subscales: bool) -> tuple[irtsae.Fit, dict]:
    table = case.items if subscales or "b" in case.items else None
    start = time.perf_counter()
    model = irtsae.JointModel(
        case.data, item_table=table, subscales="domain" if subscales else None, **case.options
    )
    fit = irtsae.sample(model, random_seed=1, progressbar=False)
    seconds, attrs = time.perf_counter() - start, fit.idata["posterior"].attrs
    row = {"seconds": seconds, "gradients": attrs["n_gradients"], "nodes": int(attrs["grid"][2])}
    return fit, row | {"converged": fit.converged}


def show(case: Case, one: irtsae.Fit, several: irtsae.Fit) -> None:
    print(several.correlations().round(3).to_string(index=False))
    sets = case.items.set_index("item")["domain"]
    for fit, given in ((one, None), (one, sets), (several, None)):
        check = irtsae.checks.dimensionality(fit, given)
        print(check.message, check.table.iloc[:, :7].round(3).to_string(index=False), sep="\n")
    for name, official in (case.official or {}).items():
        own = several.subscales().query("subscale == @name").set_index("SCHOOLID")["estimate"]
        print(f"{name}: the schools' means correlate {own.corr(official):.4f} with the official")


def main() -> None:
    for fixed in (False, True):
        for subscales in (False, True):
            timed(simulated(fixed, subscales=3, areas=10), subscales)
    rows = []
    for name in sys.argv[1:] or CASES:
        case = CASES[name]()
        (one, first), (several, second) = timed(case, False), timed(case, True)
        row = {"case": name, "students": case.data.n_students, "items": case.data.n_items}
        row |= {"subscales": len(several.model.subscales)}
        row |= {f"one_{key}": value for key, value in first.items()} | second
        rows.append(row | {"ratio": second["seconds"] / first["seconds"]})
        print(rows[-1], flush=True)
        if name in ("Italy", "Germany", "Austria"):
            show(case, one, several)
    record.update(pd.DataFrame(rows), datasets.RESULTS / "subscale_fits.csv")


if __name__ == "__main__":
    main()
