"""What a school's intake tells of its mean: TIMSS 2019 in Turkey, with five students a school.

The population is the tested students, with their first plausible value as the true score and their
own home resources. Two thirds of the schools are sampled. Only the answers are simulated.
"""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import irtsae
from benchmarks.datasets import timss_tables
from benchmarks.evidence import common
from irtsae.data.simulated import simulate_items

ITEMS, STUDENTS, SAMPLED = 30, 5, 2 / 3
CASES = {"Turkey": 40}
MODELS = {
    "student formula": {},
    "latent context": {"context": True},
    "known means": {"population_means": True},
    "known context": {"context": True, "population_means": True},
}


@cache
def population(root: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The students, and their schools."""
    names = {"IDSCHOOL": "school", "BSBGHER": "resources", "BSMMAT01": "score"}
    students = timss_tables(root)[0][list(names)].rename(columns=names)
    students = students[students.groupby("school")["score"].transform("size") >= STUDENTS]
    schools = students.groupby("school").agg(
        resources=("resources", "mean"), truth=("score", "mean"), size=("score", "size")
    )
    return students, schools.assign(
        fifth=pd.qcut(schools["resources"], 5, labels=False)
    ).reset_index()


def replicate(root: Path, case: str, rng: np.random.Generator) -> list[common.Row]:
    students, schools = population(root)
    chosen = rng.choice(schools["school"], round(SAMPLED * len(schools)), replace=False)
    drawn = (
        students[students["school"].isin(chosen)]
        .groupby("school")
        .sample(STUDENTS, random_state=rng)
    )
    items, drawn = simulate_items(ITEMS, "3pl", 0, rng), drawn.reset_index(drop=True)
    drawn = drawn.join(common.answers(drawn.pop("score").to_numpy(), items, rng))
    data = irtsae.Assessment(drawn, "M*", "school", areas=schools, population_size="size")
    sampled, rows, plain = schools["school"].isin(chosen), [], {}
    parts = {
        "sampled": sampled,
        "unsampled": ~sampled,
        "poorest fifth, sampled": sampled & (schools["fifth"] == 0),
        "richest fifth, sampled": sampled & (schools["fifth"] == 4),
    }
    for name, options in MODELS.items():
        model = irtsae.JointModel(data, student_formula="resources", item_table=items, **options)
        fit = common.short_fit(model, rng)
        table = fit.areas()
        for part, own in parts.items():
            row = common.score(table[own], schools["truth"][own], model=name, schools=part)
            error = plain.setdefault(part, row["squared_error"])
            rows.append(row | {"plain_error": error} | common.health(fit))
    return rows


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("context", partial(replicate, chosen.data), CASES, chosen)
    common.publish(common.summarise(rows, ["model", "schools"]), "context", chosen)


if __name__ == "__main__":
    main()
