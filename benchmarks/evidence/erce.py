"""Subsamples of ERCE 2019 (UNESCO LLECE), scored against the full sample's stratum means."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import irtsae
from benchmarks.datasets import erce_file
from benchmarks.evidence import common

LEAST_STUDENTS, DRAWN = 100, 25  # a smaller stratum's own mean is too noisy to be the answer
CASES = {"free items": 40, "fixed items": 40}


class Population(NamedTuple):
    """The full sample. `strata` has the covariates and two versions of the answer."""

    students: pd.DataFrame
    strata: pd.DataFrame
    items: pd.DataFrame


def weighted_means(students: pd.DataFrame, values: pd.Series) -> np.ndarray:
    weights = students["WT"].where(values.notna())
    sums = pd.DataFrame({"x": values * weights, "w": weights}).groupby(students["STRATA"]).sum()
    return (sums["x"] / sums["w"]).to_numpy()


def population(chosen: Any) -> Population:
    students = pd.read_csv(erce_file(chosen.data))
    students = students[students.groupby("STRATA")["WT"].transform("size") >= LEAST_STUDENTS]
    official = students.filter(regex=r"^MAT_\d$")
    centre = np.average(official, axis=0, weights=students["WT"])
    spread = np.sqrt(np.average((official - centre) ** 2, axis=0, weights=students["WT"]))
    strata = students.groupby("STRATA").size().rename("size").reset_index()
    strata["official"] = weighted_means(
        students, (500 + 100 * (official - centre) / spread).mean(axis=1)
    )
    strata["mean_isecf"] = weighted_means(students, students["ISECF"])
    students = students.filter(regex="^(STRATA|WT|ISECF|M6.*)$")
    means, items = chosen.work / "erce_means.csv", chosen.work / "erce_items.csv"
    if not means.exists():
        with warnings.catch_warnings(action="ignore", category=irtsae.IrtsaeWarning):
            data = irtsae.Assessment(students, "M6*", "STRATA", weight="WT")
            full = irtsae.two_stage(irtsae.JointModel(data, student_formula="ISECF"), random_seed=1)
        if not full.converged:
            raise RuntimeError("EM has not converged on the full sample")
        full.items().to_csv(items, index=False)
        full.table.to_csv(means, index=False)
    strata["own"] = strata["STRATA"].map(pd.read_csv(means, index_col="area")["direct"])
    return Population(students, strata, pd.read_csv(items))


def replicate(full: Population, case: str, rng: np.random.Generator) -> list[common.Row]:
    sample = full.students.groupby("STRATA").sample(DRAWN, random_state=rng)
    sample["WT"] *= sample["STRATA"].map(full.strata.set_index("STRATA")["size"]) / DRAWN
    data = irtsae.Assessment(
        sample, "M6*", "STRATA", areas=full.strata, weight="WT", population_size="size",
        codes={2: 2},
    )  # fmt: skip
    model = irtsae.JointModel(
        data, student_formula="ISECF", area_formula="mean_isecf",
        item_table=full.items if case == "fixed items" else None,
    )  # fmt: skip
    fit = common.short_fit(model, rng)
    table = irtsae.compare_with_eblup(fit).table
    estimates = {
        "direct": common.normal_interval(table["direct"], table["direct_variance"]),
        "EBLUP": common.eblup_of(table),
        "posterior": fit.areas(),
    }
    health = common.health(fit)
    return [
        common.score(own, full.strata[answer], answer=answer, method=name, **health)
        for answer in ("own", "official")
        for name, own in estimates.items()
    ]


def main() -> None:
    chosen = common.options(__doc__)
    full = population(chosen)
    own, official = full.strata["own"], full.strata["official"]
    print(
        f"{len(full.students):,} students in {len(own)} strata. The two answers correlate "
        f"{own.corr(official):.4f} and differ by {np.sqrt(((own - official) ** 2).mean()):.1f} RMS."
    )
    rows = common.run("erce", partial(replicate, full), CASES, chosen)
    common.publish(common.summarise(rows, ["case", "answer", "method"]), "erce", chosen)


if __name__ == "__main__":
    main()
