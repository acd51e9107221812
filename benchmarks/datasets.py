"""The models that the benchmarks fit. Real data are read in place from ../shared/data."""

from pathlib import Path

import numpy as np
import pandas as pd

import irtsae

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
RESULTS = Path(__file__).resolve().parents[1] / "docs" / "results"


def simulated(students: int) -> irtsae.JointModel:
    """150 items with 10% missing, in 350 of 500 areas; in all 500 for the whole population."""
    simulation = irtsae.simulate(
        students=students, areas=500, sampled_areas=350 if students <= 5000 else 500, items=150,
        missing=0.1, random_seed=1,
    )  # fmt: skip
    return irtsae.JointModel(
        simulation.assessment(),
        student_formula="female + ses",
        area_formula="spending",
        population_means=True,
    )


def timss_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The students, and an item table: 3PL for multiple choice, else 2PL or partial credit."""
    folder = DATA / "timss2019_tur_g8"
    items = pd.read_csv(folder / "items.csv")
    kinds = [items["max_score"] > 1, items["format"] == "MC"]
    items["model"] = np.select(kinds, ["gpcm", "3pl"], "2pl")
    return pd.read_csv(folder / "students.csv.gz"), items[["item", "model"]]


def timss() -> irtsae.JointModel:
    """Without weights or student covariates, so that the textbook form is the same model."""
    students, items = timss_tables()
    students["resources"] = students.groupby("IDSCHOOL")["BSBGHER"].transform("mean")
    data = irtsae.Assessment(students, "ME*", "IDSCHOOL")
    return irtsae.JointModel(data, area_formula="resources", item_table=items)


def erce(area: str, cluster: str | None = None) -> irtsae.JointModel:
    """2PL and partial credit: the file does not say which items can be guessed."""
    students = DATA / "erce2019_math6" / "students.csv.gz"
    data = irtsae.Assessment(students, "M6*", area, weight="WT", cluster=cluster)
    return irtsae.JointModel(data, student_formula="ISECF", item_model="2pl")


def pisa2009(rows: slice = slice(None)) -> irtsae.JointModel:
    students = pd.read_csv(DATA / "pisa2009_aut_math" / "students.csv")[rows]
    data = irtsae.Assessment(students, "M*", "idschool")
    return irtsae.JointModel(data, student_formula="female + hisei + migra")
