"""Subgroups in real populations: Saber's municipalities by sex, and ERCE's countries by RURAL."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import irtsae
from benchmarks.evidence import common
from benchmarks.evidence.populations import LEAST_AREA, large_areas, population, with_answers

SCHOOLS, PER_SCHOOL = 15, 8
CASES = {
    "Saber by sex, 20": 40,
    "Saber by sex, 20, counts": 40,
    "Saber by sex, 150": 40,
    "ERCE by RURAL, 50": 60,
    "ERCE by RURAL, schools": 60,
    "ERCE by RURAL, schools, counts": 40,
}


def in_schools(everyone: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Schools in proportion to their size, and as many students in each: no weights are needed.

    Both are drawn with replacement, and a school that is drawn twice counts as two.
    """
    drawn = everyone.groupby("area").sample(SCHOOLS, random_state=rng)["school"]
    schools = everyone.groupby("school")
    return pd.concat(
        schools.get_group(school)
        .sample(PER_SCHOOL, replace=True, random_state=rng)
        .assign(school=k)
        for k, school in enumerate(drawn)
    )


def replicate(root: Path, case: str, rng: np.random.Generator) -> list[common.Row]:
    name, size, *counts = case.split(", ")
    if name == "Saber by sex":
        column, everyone = "female", population("Saber", root)
        everyone = large_areas(everyone, max(LEAST_AREA, 2 * int(size)))
    else:
        column, everyone = "RURAL", population("ERCE", root).dropna(subset="RURAL")
        everyone = everyone.assign(area=everyone["COUNTRY"])
    clustered = size == "schools"
    if clustered:
        sample = in_schools(everyone, rng)
    else:
        sample = everyone.groupby("area").sample(int(size), random_state=rng)
    students, items = with_answers(sample, rng)
    cells = everyone.groupby(["area", column])
    data = irtsae.Assessment(
        students, "M*", "area", areas=everyone.groupby("area").size().reset_index(name="size"),
        population_size="size", cluster="school" if clustered else None,
    )  # fmt: skip
    sizes = cells.size().reset_index(name="size") if counts else None
    model = irtsae.JointModel(data, item_table=items, subgroups=column, subgroup_sizes=sizes)
    fit = common.short_fit(model, rng)

    truth = common.Truth.counted(everyone["score"].to_numpy(), cells.ngroup().to_numpy())
    true, means, health = truth.by_quantity(), fit.subgroups(), common.health(fit)
    levels = common.in_percent(fit.levels(common.CUTS, subgroups=True))
    rows = [
        common.score(means, truth.mean, quantity="mean", **health),
        common.score(fit.gaps(), truth.mean[1::2] - truth.mean[::2], quantity="gap", **health),
        common.score(levels, true["level shares"], quantity="level shares", **health),
    ]
    if (empty := (means["n"] == 0).to_numpy()).any():
        rows.append(common.score(means[empty], truth.mean[empty], quantity="mean, no sample"))
    if case == "Saber by sex, 20":
        rows[0]["pasted_error"] = (
            (pasted(students, everyone, items, rng) - truth.mean) ** 2
        ).mean()
    return rows


def pasted(
    students: pd.DataFrame, everyone: pd.DataFrame, items: pd.DataFrame, rng: np.random.Generator
) -> np.ndarray:
    """With each area and sex as an area of its own, whose size is known."""
    cells = everyone.groupby(["area", "female"]).size().reset_index(name="size")
    students, cells = (t.assign(area=2 * t["area"] + t["female"]) for t in (students, cells))
    data = irtsae.Assessment(students, "M*", "area", areas=cells, population_size="size")
    model = irtsae.JointModel(data, item_table=items)
    return common.short_fit(model, rng).areas()["estimate"].to_numpy()


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("subgroups", partial(replicate, chosen.data), CASES, chosen)
    common.publish(common.summarise(rows, ["case", "quantity"]), "subgroups", chosen)


if __name__ == "__main__":
    main()
