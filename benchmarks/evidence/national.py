"""Colombia's municipalities in 2011 to 2013: regions, neighbours and years against the plain EBLUP.

The population is ICFES's census of schools, each taken as normal with its own mean and SD. Half the
municipalities have 15 students in each year, or all that they have. The answers are simulated.
"""

import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import irtsae
from benchmarks.evidence import common
from irtsae.data.simulated import simulate_items

ITEMS, STUDENTS, FORMULA = 30, 15, "poverty + low_education"
MEAN, SD = 45, 10  # of the published scores, which are restated as 500 and 100
KEYS = ["municipality", "year"]
SIZED = ("population sizes", "population sizes, student-t")
CASES = dict.fromkeys((*SIZED, "with replacement", "no sizes"), 30)


@cache
def population(root: Path) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The municipalities, their neighbours, their schools, and their true means by year."""
    folder = root / "saber11_schools_2011_2013"
    towns, pairs = (
        pd.read_csv(folder / f"{name}.csv") for name in ("municipalities", "neighbours")
    )
    schools = pd.read_csv(folder / "schools.csv.gz").dropna(subset="math")
    schools = schools[schools["municipality"].isin(towns["municipality"])]
    schools = schools.assign(mean=500 + 100 * (schools["math"] - MEAN) / SD)
    schools["sd"] = 100 * schools["math_sd"].fillna(0) / SD
    keys = [schools["municipality"], schools["year"]]
    truth = (schools["mean"] * schools["N"]).groupby(keys).sum() / schools["N"].groupby(keys).sum()
    return towns, pairs, schools, truth.rename("truth").reset_index()


@cache
def census(root: Path) -> pd.DataFrame:
    """Every student, with a normal score that gives their school its exact mean."""
    schools = population(root)[2].reset_index(drop=True)
    students = schools.loc[schools.index.repeat(schools["N"])]
    z = pd.Series(common.generator("national", "census").normal(size=len(students)), students.index)
    z = z.to_numpy() - z.groupby(level=0).transform("mean").to_numpy()
    score = students["mean"].to_numpy() + students["sd"].to_numpy() * z
    return students[KEYS].assign(score=score).reset_index(drop=True)


def sample(
    root: Path, rng: np.random.Generator, replace: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The students and the items."""
    everybody = census(root)
    towns = everybody["municipality"].unique()
    chosen = everybody["municipality"].isin(rng.choice(towns, len(towns) // 2, replace=False))
    if replace:
        drawn = everybody[chosen].groupby(KEYS).sample(STUDENTS, replace=True, random_state=rng)
    else:
        drawn = everybody[chosen].sample(frac=1, random_state=rng).groupby(KEYS).head(STUDENTS)
    items, drawn = simulate_items(ITEMS, "3pl", 0, rng), drawn.sort_index(ignore_index=True)
    return drawn.join(common.answers(drawn.pop("score").to_numpy(), items, rng)), items


def models(
    root: Path, students: pd.DataFrame, items: pd.DataFrame, case: str
) -> tuple[irtsae.JointModel, irtsae.JointModel]:
    """With every structure; and with none, on the last year's students."""
    towns, pairs, *_ = population(root)
    areas = towns.merge(pd.DataFrame({"year": [2011, 2012, 2013]}), "cross")
    areas = areas.join(census(root).groupby(KEYS).size().rename("size"), KEYS)
    areas["size"] = areas["size"].fillna(1)  # these have no school, and are not scored
    size = "size" if case in SIZED else None
    shared = {"item_table": items, "area_formula": FORMULA, "impute_area_covariates": True}
    data = irtsae.Assessment(
        students, "M*", "municipality", areas=areas, time="year", population_size=size
    )
    students, areas = (table[table["year"] == 2013] for table in (students, areas))
    last = irtsae.Assessment(students, "M*", "municipality", areas=areas, population_size=size)
    structure = {"regions": "department", "neighbours": pairs}
    structure["area_effects"] = "student-t" if "student-t" in case else "normal"
    return irtsae.JointModel(data, **structure, **shared), irtsae.JointModel(last, **shared)


def replicate(root: Path, case: str, rng: np.random.Generator) -> list[common.Row]:
    truth = population(root)[3]
    full, plain = models(root, *sample(root, rng, case == "with replacement"), case)
    fit, eblup = common.short_fit(full, rng), irtsae.two_stage(plain).table
    means = fit.areas().merge(truth).merge(eblup[["municipality", "eblup"]], on="municipality")
    by_year = truth.pivot(index="municipality", columns="year", values="truth")
    changes = fit.changes().query("from_time == '2011' and to_time == '2013'")
    changes["truth"] = changes["municipality"].map(by_year[2013] - by_year[2011])
    sampled, rows = means.groupby("municipality")["n"].sum() > 0, []
    last, changes = means[means["year"] == 2013], changes.dropna(subset="truth")
    for name, kind in (("sampled", True), ("unsampled", False)):
        own = last[last["municipality"].map(sampled) == kind]
        rows.append(common.score(own, own["truth"], quantity="mean in 2013", areas=name))
        rows[-1]["plain_error"] = ((own["eblup"] - own["truth"]) ** 2).mean()
        own = changes[changes["municipality"].map(sampled) == kind]
        rows.append(common.score(own, own["truth"], quantity="change since 2011", areas=name))
    return [row | common.health(fit) for row in rows]


def cost(root: Path) -> pd.DataFrame:
    """One fit at the defaults with every layer, and one of the same students with none."""
    towns, pairs, *_ = population(root)
    rng = common.generator("national", "cost")
    students, items = sample(root, rng)
    # The census has no student covariate, so one is simulated for the context to use.
    intake = -2 * towns.set_index("municipality")["poverty"].fillna(0.7)
    intake += rng.normal(0, 0.4, len(intake))
    right = students.filter(regex="^M").mean(axis=1)
    students["ses"] = rng.normal(students["municipality"].map(intake) + right)
    shared = {"item_table": items, "student_formula": "ses", "impute_area_covariates": True}
    cells = towns.merge(pd.DataFrame({"year": [2011, 2012, 2013]}), "cross")
    cells, students = (
        t.assign(cell=10_000 * t["municipality"] + t["year"]) for t in (cells, students)
    )
    both = {
        "plain": lambda: irtsae.JointModel(
            irtsae.Assessment(students, "M*", "cell", areas=cells),
            area_formula=f"{FORMULA} + C(year)", **shared,
        ),
        "all layers": lambda: irtsae.JointModel(
            irtsae.Assessment(students, "M*", "municipality", areas=towns, time="year"),
            area_formula=FORMULA, regions="department", neighbours=pairs, context=True,
            area_effects="student-t", **shared,
        ),
    }  # fmt: skip
    rows = []
    for name, model in both.items():
        start = time.perf_counter()
        fit = irtsae.sample(model(), random_seed=1, progressbar=False)
        seconds, gradients = (
            time.perf_counter() - start,
            fit.idata["posterior"].attrs["n_gradients"],
        )
        rows.append(
            {"model": name, "seconds": seconds, "gradients": gradients, "converged": fit.converged}
        )
    return pd.DataFrame(rows)


def main() -> None:
    chosen = common.options(__doc__)
    if chosen.cases == "cost":
        common.publish(cost(chosen.data), "national_cost", chosen)
        return
    rows = common.run("national", partial(replicate, chosen.data), CASES, chosen)
    common.publish(common.summarise(rows, ["case", "quantity", "areas"]), "national", chosen)


if __name__ == "__main__":
    main()
