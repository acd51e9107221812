"""`checks.impact` against fitting again with the fault mended.

    python -m benchmarks.impacts [NAME ...]

Shifts are in the first fit's standard errors.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import irtsae
from benchmarks import datasets, record
from benchmarks.lattice import lattice
from irtsae import checks
from irtsae.checks.impacts import items_at_fault


class Case(NamedTuple):
    """`data` and `model` are keywords; the last two serve the mends that need them."""

    students: pd.DataFrame
    items: list[str]
    data: dict
    model: dict
    subjects: pd.DataFrame | None = None
    neighbours: pd.DataFrame | None = None

    def fit(self, dropped: list[str] | tuple = (), **mended: object) -> irtsae.Fit:
        items, options = [name for name in self.items if name not in dropped], self.model | mended
        if (table := options.get("item_table")) is not None:
            options["item_table"] = table[table["item"].isin(items)]
        model = irtsae.JointModel(irtsae.Assessment(self.students, items, **self.data), **options)
        return irtsae.sample(model, random_seed=1, progressbar=False)


def germany(published: bool = False) -> Case:
    model, students = datasets.pisa2012()
    table = model.specification.items.table(model.specification.items.fixed).drop(
        columns=["model", "c"]
    )
    options = {"item_model": "rasch", "item_table": table} if published else {}
    return Case(
        students, model.data.item_names, {"area": "SCHOOLID", "weight": "W_FSTUWT"}, options
    )


def austria() -> Case:
    students, names = pd.read_csv(datasets.pisa2009_file()), datasets.pisa2009().data.item_names
    options = {"student_formula": "female + hisei + migra", "item_model": "rasch"}
    return Case(students, names, {"area": "idschool"}, options)


def turkey() -> Case:
    students, items = datasets.timss_tables()
    options = {"student_formula": "female + BSBGHER", "item_table": items}
    return Case(students, list(items["item"]), {"area": "IDSCHOOL", "weight": "TOTWGT"}, options)


def two_subjects() -> Case:
    students, items = datasets.germany_in_three_subjects()
    items = items.query("subject != 'science'")
    design = {"area": "SCHOOLID", "weight": "W_FSTUWT"}
    return Case(students, list(items["item"]), design, {"item_model": "2pl"}, subjects=items)


def towns(**truth: float) -> Case:
    found = lattice(np.random.default_rng(1), side=14, **truth)
    design = {"area": "town", "areas": found.towns}
    names = list(found.items["item"])
    return Case(found.students, names, design, {"item_table": found.items}, None, found.pairs)


CASES: dict[str, Callable[[], Case]] = {
    "PISA 2012 Germany": germany,
    "PISA 2012 Germany, published items": lambda: germany(True),
    "PISA 2009 Austria, Rasch": austria,
    "TIMSS 2019 Turkey": turkey,
    "PISA 2012 Germany, two subjects": two_subjects,
    "simulated, heavy tails": lambda: towns(df=2.5, area_sd=0.6),
    "simulated, a wave on the map": lambda: towns(wave=0.4, area_sd=0.15),
}


def mend(case: Case, fit: irtsae.Fit, check: checks.Check) -> dict | None:
    """The keywords of `Case.fit`; None where no model of irtsae's has the mend."""
    flagged = check.table[check.table["flagged"]]
    kinds = set(flagged.get("statistic", []))
    if "score distribution" in kinds or check.name.startswith("Prior"):
        return None
    if check.name == "Dimensionality":
        subjects = {"item_table": case.subjects, "subscales": "subject"}
        return None if case.subjects is None else subjects
    tails = check.name == "Area layer" or "area mean" in kinds
    return {
        "dropped": items_at_fault(fit, check),
        "area_effects": "student-t" if tails else "normal",
        "context": check.name == "Context",
        "neighbours": case.neighbours if check.name == "Spatial autocorrelation" else None,
    }


def against(found: pd.DataFrame, again: pd.DataFrame) -> dict[str, float]:
    """An impact's table, against the areas of the mended fit."""
    said, true = (v / found["se"] for v in (found["shift"], again["estimate"] - found["estimate"]))
    ratio = again["se"] / found["se"]
    return {
        "shift": np.sqrt((said**2).mean()),
        "refit_shift": np.sqrt((true**2).mean()),
        "error": np.sqrt(((said - true) ** 2).mean()),
        "correlation": said.corr(true),
        "coverage": 100 * found["coverage"].mean(),
        "refit_coverage": 100 * (ndtr((1.96 - true) / ratio) - ndtr((-1.96 - true) / ratio)).mean(),
    }


def main() -> None:
    rows = []
    for name in sys.argv[1:] or CASES:
        case = CASES[name]()
        fit = case.fit()
        comparison = irtsae.compare_with_eblup(fit)
        found = checks.run_all(fit, comparison)
        if case.subjects is not None:
            found = [checks.dimensionality(fit, case.subjects.set_index("item")["subject"])]
        if case.neighbours is not None:
            found.append(checks.spatial_autocorrelation(fit, case.neighbours, comparison))
        for check in (check for check in found if not check.passed):
            impact = checks.impact(fit, check, comparison, neighbours=case.neighbours)
            print(name, check.name, impact.message, sep=": ", flush=True)
            if (mended := mend(case, fit, check)) is not None:
                again = case.fit(**mended).areas()
                rows.append({"case": name, "check": check.name} | against(impact.table, again))
                print(rows[-1], flush=True)
    record.update(pd.DataFrame(rows), datasets.RESULTS / "impacts.csv")


if __name__ == "__main__":
    main()
