"""Samples from real populations, whose official scores are taken as the true abilities.

Only the answers are simulated, so the truth is exact and the spreads and shapes are real.
"""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import irtsae
from benchmarks.datasets import erce_file
from benchmarks.evidence import common
from irtsae.data.simulated import simulate_items

ITEMS, LEAST_AREA = 30, 100
CASES = {
    "ERCE, 10": 50, "ERCE, 25": 50, "ERCE, 150": 40, "ERCE, 600": 40,
    "Saber, 10": 50, "Saber, 25": 50, "Saber, 150": 50,
    "ERCE, 25, free items": 40, "Saber, 25, free items": 40,
    "ERCE, 150, no sizes": 40, "Saber, 25, no sizes": 50,
    "Saber as published, 25": 40, "Saber as published, 150": 40,
}  # fmt: skip


@cache
def population(name: str, root: Path) -> pd.DataFrame:
    """One row a student, with `area`, `region` and a `score` of mean 500 and SD 100."""
    if name == "ERCE":
        students = pd.read_csv(
            erce_file(root), usecols=["COUNTRY", "STRATA", "school", "RURAL", "MAT_1"]
        )
        students = students.rename(columns={"STRATA": "area", "MAT_1": "score"})
        students["region"] = students["COUNTRY"]
    else:
        students = pd.read_csv(root / "saber11_southwest_2005_2009" / "students.csv.gz")
        students = students[students["year"] == 2009].reset_index(drop=True)
        students = students.rename(columns={"municipality": "area", "math": "score"})
        students["region"] = students["area"] // 1000  # the department
        if name == "Saber":
            students["score"] = _without_ties(students["score"].to_numpy())
    score = students["score"]
    return students.assign(score=500 + 100 * (score - score.mean()) / score.std(ddof=0))


def _without_ties(scores: np.ndarray) -> np.ndarray:
    """Spread each score evenly over the range that it stands for.

    Saber's scores are counts of right answers on three forms, so they fall in 23 heaps of up to 12%
    of the students. Ability does not, and no test of other items could find the heaps.
    """
    values = np.unique(scores)
    heap = np.cumsum(np.diff(values, prepend=values[0]) > 1)[np.searchsorted(values, scores)]
    centres = np.bincount(heap, scores) / np.bincount(heap)
    steps = np.diff(centres) / 2
    edges = np.r_[centres[0] - steps[0], centres[:-1] + steps, centres[-1] + steps[-1]]
    return common.generator("ties").uniform(edges[heap], edges[heap + 1])


def large_areas(students: pd.DataFrame, least: int) -> pd.DataFrame:
    return students[students.groupby("area")["score"].transform("size") >= least]


def with_answers(
    sample: pd.DataFrame, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sample with its answers to a new test in place of its scores, and that test's items."""
    items, sample = simulate_items(ITEMS, "3pl", 0, rng), sample.reset_index(drop=True)
    answers = common.answers(sample["score"].to_numpy(), items, rng)
    return sample.filter(["area", "school", "female", "RURAL"]).join(answers), items


def sampled(
    root: Path, case: str, rng: np.random.Generator
) -> tuple[irtsae.JointModel, pd.DataFrame]:
    """The model of a new sample, and the population with its scores on that model's scale."""
    name, size, *variant = case.split(", ")
    n, free, sized = int(size), "free items" in variant, "no sizes" not in variant
    everyone = large_areas(population(name, root), max(LEAST_AREA, (2 if sized else 5) * n))
    students, items = with_answers(everyone.groupby("area").sample(n, random_state=rng), rng)
    areas = everyone.groupby(["area", "region"]).size().rename("size").reset_index()
    data = irtsae.Assessment(
        students, "M*", "area", areas=areas, population_size="size" if sized else None
    )
    model = irtsae.JointModel(data, item_table=None if free else items)
    scores = everyone["score"].to_numpy()
    if free:  # the scale is then that of the population in which all areas count alike
        weights = 1 / everyone.groupby("area")["score"].transform("size")
        centre = np.average(scores, weights=weights)
        sd = np.sqrt(np.average((scores - centre) ** 2, weights=weights))
        scores = 500 + 100 * (scores - centre) / sd
    return model, everyone.assign(score=scores)


def replicate(root: Path, case: str, rng: np.random.Generator) -> list[common.Row]:
    model, everyone = sampled(root, case, rng)
    truth = common.Truth.counted(everyone["score"].to_numpy(), everyone["area"].to_numpy())
    fit = common.short_fit(model, rng)
    return common.score_distributions(fit, truth, **common.health(fit))


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("populations", partial(replicate, chosen.data), CASES, chosen)
    table = common.summarise(rows, ["case", "quantity"])
    common.publish(table, "populations", chosen)
    title = "Samples from real populations, by students an area"
    common.save(common.coverage_figure(table, "case", "quantity", title), "populations", chosen)


if __name__ == "__main__":
    main()
