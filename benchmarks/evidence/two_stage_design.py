"""Repeated two-stage samples from simulated finite populations, with informative selection."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import irtsae
from benchmarks.evidence import common
from irtsae.data.simulated import simulate_items

AREAS, ITEMS, OVERSAMPLING = 40, 15, 3


class Plan(NamedTuple):
    """A population's shape and how it is sampled."""

    schools: int  # in each area
    school_size: int  # the median
    schools_drawn: int
    students_drawn: int  # in each school, or all if it has fewer


LARGE, SMALL = Plan(100, 50, 5, 10), Plan(10, 10, 4, 1000)
DESIGN = {"weight": "weight", "cluster": "school"}
FITS: dict[str, dict[str, dict[str, Any]]] = {
    "free items": {"weights and schools": DESIGN, "neither": {}},
    "fixed items": {"weights and schools": DESIGN, "neither": {}},
    "small populations": {
        "weights, schools and sizes": DESIGN | {"population_size": "size"},
        "weights and schools": DESIGN,
    },
}
CASES = dict.fromkeys(FITS, 60)


@cache
def population(plan: Plan) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Every student, school and area. Scores have mean 500 and SD 100 over the students."""
    rng, count = common.generator("population", *plan), AREAS * plan.schools
    spending, area = rng.normal(size=AREAS), np.repeat(np.arange(AREAS), plan.schools)
    level = 0.3 * spending + 0.25 * rng.normal(size=AREAS)
    log_size, intake, luck = rng.normal(size=(3, count))
    sizes = np.ceil(plan.school_size * np.exp(0.5 * log_size)).astype(int)
    effect = 0.35 * (0.5 * log_size + np.sqrt(0.75) * luck)
    school = np.repeat(np.arange(count), sizes)
    ses = 0.5 * intake[school] + rng.normal(size=len(school))
    ability = (level[area] + effect)[school] + 0.3 * ses + 0.75 * rng.normal(size=len(school))
    score = 500 + 100 * (ability - ability.mean()) / ability.std()
    students = pd.DataFrame({"area": area[school], "school": school, "ses": ses, "score": score})
    means = students.groupby("area")["score"].mean().to_numpy()
    strong = students.groupby("school")["score"].mean().to_numpy() > means[area]
    measure = sizes * np.where(strong, OVERSAMPLING, 1)
    schools = pd.DataFrame({"area": area, "size": sizes, "measure": measure})
    areas = pd.DataFrame({"area": range(AREAS), "spending": spending})
    return students, schools, areas.assign(size=np.bincount(area, sizes))


def inclusion_probabilities(measure: np.ndarray, n: int) -> np.ndarray:
    """Proportional to `measure` and summing to n, with the largest schools taken for certain."""
    certain = np.zeros(len(measure), dtype=bool)
    while True:
        p = np.where(certain, 1.0, measure * (n - certain.sum()) / measure[~certain].sum())
        if (p <= 1).all():
            return p
        certain |= p > 1


def draw_sample(plan: Plan, rng: np.random.Generator) -> pd.DataFrame:
    """Systematic PPS from a shuffled list of each area's schools, then students at random."""
    students, schools, _ = population(plan)
    sizes, rows, weights = schools["size"].to_numpy(), [], []
    first = np.cumsum(sizes) - sizes
    for _, own in schools.sample(frac=1, random_state=rng).groupby("area"):
        p = inclusion_probabilities(own["measure"].to_numpy(), plan.schools_drawn)
        for k in np.searchsorted(np.cumsum(p), rng.random() + np.arange(plan.schools_drawn)):
            school = own.index[k]
            n = min(plan.students_drawn, sizes[school])
            rows.extend(first[school] + rng.choice(sizes[school], n, replace=False))
            weights.extend([sizes[school] / n / p[k]] * n)
    return students.iloc[rows].assign(weight=weights).reset_index(drop=True)


@cache
def truth(plan: Plan) -> common.Truth:
    students = population(plan)[0]
    return common.Truth.counted(students["score"].to_numpy(), students["area"].to_numpy())


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    plan = SMALL if case == "small populations" else LARGE
    items = simulate_items(ITEMS, "3pl", 0, common.generator("items"))
    sample = draw_sample(plan, rng)
    sample = sample.join(common.answers(sample.pop("score").to_numpy(), items, rng))
    rows = []
    for name, design in FITS[case].items():
        data = irtsae.Assessment(sample, "M*", "area", areas=population(plan)[2], **design)
        model = irtsae.JointModel(
            data, student_formula="ses", area_formula="spending",
            item_table=None if case == "free items" else items,
        )  # fmt: skip
        fit = common.short_fit(model, rng)
        labels = {"fit": name, "method": "posterior", **common.health(fit)}
        eblup = common.eblup_of(irtsae.compare_with_eblup(fit).table)
        rows += common.score_distributions(fit, truth(plan), **labels)
        means = truth(plan).mean
        rows.append(common.score(eblup, means, quantity="mean", fit=name, method="EBLUP"))
    return rows


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("two_stage_design", replicate, CASES, chosen)
    table = common.summarise(rows, ["case", "fit", "method", "quantity"])
    table = table.drop(columns=table.filter(like="direct"))  # which ignores the weights
    common.publish(table, "design", chosen)
    table["row"] = table["case"] + ": " + table["quantity"]
    table.loc[table["method"] == "EBLUP", "row"] += " (EBLUP)"
    title = "Two-stage samples from simulated populations"
    common.save(common.coverage_figure(table, "row", "fit", title), "design", chosen)


if __name__ == "__main__":
    main()
