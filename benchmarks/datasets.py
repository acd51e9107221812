"""The data and models of the benchmarks, which the tests share.

Real data are read in place from `root`, by default ../shared/data. A test passes its `shared`
fixture as `root`, which skips or fails it when the data are absent.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import irtsae

PROJECT = Path(__file__).resolve().parents[1]
DATA = PROJECT.parent / "shared" / "data"
RESULTS = PROJECT / "docs" / "results"
PLAIN = {"spread": "common", "shape": "normal"}  # one normal distribution within areas
PEERS = PLAIN | {"priors": {"area_sd": irtsae.Prior("HalfNormal", sigma=1)}}  # the peers' model


def simulation(students: int) -> irtsae.Simulation:
    """150 items with 10% missing, in 350 of 500 areas; in all 500 for the whole population."""
    return irtsae.simulate(
        students=students, areas=500, sampled_areas=350 if students <= 5000 else 500, items=150,
        missing=0.1, random_seed=1,
    )  # fmt: skip


def census(students: int, areas: int | None = None) -> irtsae.Simulation:
    """45 items, and by default 200 students an area."""
    areas = areas or students // 200
    return irtsae.simulate(students=students, areas=areas, items=45, random_seed=1)


def simulated(students: int) -> irtsae.JointModel:
    return irtsae.JointModel(
        simulation(students).assessment(),
        student_formula="female + ses",
        area_formula="spending",
        population_means=True,
        **PEERS,
    )


def official_means(students: pd.DataFrame, area: str, values: str, weight: str) -> pd.Series:
    """Each area's weighted mean of the plausible values whose names match the regex `values`."""
    scores = students.filter(regex=values).mean(axis=1) * students[weight]
    return scores.groupby(students[area]).sum() / students.groupby(area)[weight].sum()


def tam_items(folder: str, root: Path = DATA) -> pd.DataFrame:
    """The 2PL parameters that R's TAM finds for the data in `folder`."""
    return pd.read_csv(root / folder / "ref" / "tam_2pl_items.csv")


def timss_tables(root: Path = DATA) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The students, and an item table: 3PL for multiple choice, else 2PL or partial credit."""
    folder = root / "timss2019_tur_g8"
    items = pd.read_csv(folder / "items.csv")
    kinds = [items["max_score"] > 1, items["format"] == "MC"]
    items["model"] = np.select(kinds, ["gpcm", "3pl"], "2pl")
    return pd.read_csv(folder / "students.csv.gz"), items[["item", "model"]]


def timss() -> irtsae.JointModel:
    """Without weights or student covariates, so that the textbook form is the same model."""
    students, items = timss_tables()
    students["resources"] = students.groupby("IDSCHOOL")["BSBGHER"].transform("mean")
    data = irtsae.Assessment(students, "ME*", "IDSCHOOL")
    return irtsae.JointModel(data, area_formula="resources", item_table=items, **PEERS)


def timss_weighted(root: Path = DATA) -> tuple[irtsae.JointModel, pd.DataFrame]:
    """With weights and student covariates; and the students, who have the official values."""
    students, items = timss_tables(root)
    data = irtsae.Assessment(students, "ME*", "IDSCHOOL", weight="TOTWGT")
    return irtsae.JointModel(data, student_formula="female + BSBGHER", item_table=items), students


def erce_file(root: Path = DATA) -> Path:
    return root / "erce2019_math6" / "students.csv.gz"


def erce_published_means(root: Path = DATA) -> pd.Series:
    """UNESCO's means, by country."""
    file = erce_file(root).with_name("published_country_means.csv")
    return pd.read_csv(file, index_col="COUNTRY")["published_mean"]


def erce(area: str, cluster: str | None = None) -> irtsae.JointModel:
    """2PL and partial credit: the file does not say which items can be guessed."""
    data = irtsae.Assessment(erce_file(), "M6*", area, weight="WT", cluster=cluster)
    return irtsae.JointModel(data, student_formula="ISECF", item_model="2pl")


def pisa2009_file(root: Path = DATA) -> Path:
    return root / "pisa2009_aut_math" / "students.csv"


def pisa2009(
    root: Path = DATA, *, rows: slice = slice(None), item_model: str = "3pl"
) -> irtsae.JointModel:
    """Austria's schools, with the regression of TAM's reference values."""
    data = irtsae.Assessment(pd.read_csv(pisa2009_file(root))[rows], "M*", "idschool")
    return irtsae.JointModel(data, student_formula="female + hisei + migra", item_model=item_model)


def italy(root: Path = DATA) -> irtsae.Assessment:
    """The students and items of TAM's two subjects: booklet 3, in mathematics and reading."""
    students = pd.read_csv(root / "pisa2009_12countries" / "students.csv.gz")
    own = students[(students["country"] == "ITA") & (students["booklet"] == 3)]
    return irtsae.Assessment(own, "PM*,PR*")


def germany_in_three_subjects(root: Path = DATA) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The students of 2012, and each item's subject."""
    folders = root / "pisa2012_deu_math", root / "pisa2012_deu_read_science"
    first, second = (pd.read_csv(folder / "students.csv.gz") for folder in folders)
    items = pd.concat(pd.read_csv(folder / "items.csv") for folder in folders)
    subjects = items[["item", "subject"]].fillna({"subject": "math"})
    return first.merge(second.drop(columns="SCHOOLID"), on="StIDStd"), subjects


def pisa2012(
    root: Path = DATA, *, student_formula: str | None = None
) -> tuple[irtsae.JointModel, pd.DataFrame]:
    """Germany's schools under the published items; and the students, with the official values."""
    folder = root / "pisa2012_deu_math"
    students, items = pd.read_csv(folder / "students.csv.gz"), pd.read_csv(folder / "items.csv")
    table = pd.DataFrame({"item": items["item"], "b": items["lsasim_b"]})
    table[["d1", "d2"]] = -items[["lsasim_d1", "lsasim_d2"]]  # there a step sits at b + d
    data = irtsae.Assessment(students, "PM*", "SCHOOLID", weight="W_FSTUWT")
    model = irtsae.JointModel(
        data, student_formula=student_formula, item_model="rasch", item_table=table
    )
    return model, students
