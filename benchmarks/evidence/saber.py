"""Samples from the Saber 11 census (ICFES), scored against the true municipal means."""

from functools import partial

import numpy as np
import pandas as pd

import irtsae
from benchmarks.evidence import common

FRACTION, COVARIATES = 0.1, ["stratum", "mother_edu", "internet"]
CASES = {"10% sample": 300}
SIZES = {"1-9": 10, "10-99": 100, "100 or more": np.inf}  # students in the census


def municipalities(census: pd.DataFrame) -> pd.DataFrame:
    groups = census.groupby("municipality")
    table = groups[COVARIATES].mean().fillna(census[COVARIATES].mean())
    table["true_mean"], table["students"] = groups["math"].mean(), groups.size()
    size = pd.cut(table["students"], [0, *SIZES.values()], right=False, labels=list(SIZES))
    table["size"], variance = size.astype(str), groups["math"].var()
    # The variance of a handful of students says little, so small places share theirs.
    small = table["students"] < SIZES["1-9"]
    table["true_variance"] = variance.mask(small, variance[small].mean())
    return table.reset_index()


def area_model(direct: pd.DataFrame, method: str, size: str | None = "students") -> pd.DataFrame:
    formula = " + ".join(COVARIATES)
    fit = irtsae.fay_herriot(direct, formula=formula, method=method, population_size=size)
    return fit.table.rename(columns={"eblup": "estimate"})


def replicate(
    census: pd.DataFrame, areas: pd.DataFrame, case: str, rng: np.random.Generator
) -> list[common.Row]:
    sample, estimates = census.sample(frac=FRACTION, random_state=rng), {}
    for name in ("pooled", "gvf"):
        table = irtsae.direct(sample, "math", "municipality", areas=areas, variance=name).table
        estimates[f"direct, {name}"] = common.normal_interval(table["estimate"], table["variance"])
        estimates[f"EBLUP, {name}, model mean"] = area_model(table, "reml", size=None)
        estimates[f"EBLUP, {name}"] = area_model(table, "reml")
        estimates[f"Bayes, {name}"] = area_model(table, "bayes")
    # No user has the census's variances. They show how much of the fault lies in the smoothing.
    known = table.assign(variance=table["true_variance"] / table["n"].where(table["n"] > 0))
    estimates["EBLUP, census variances"] = area_model(known, "reml")
    sampled = table["n"] > 0
    subsets = {"sampled, all": sampled}
    subsets |= {f"sampled, {size}": sampled & (table["size"] == size) for size in SIZES}
    subsets["unsampled"] = ~sampled
    return [
        common.score(own[rows], table["true_mean"][rows], areas=subset, method=name)
        for subset, rows in subsets.items()
        for name, own in estimates.items()
        if not (subset == "unsampled" and name.startswith("direct"))
    ]


def main() -> None:
    chosen = common.options(__doc__)
    census = pd.read_csv(chosen.data / "saber11_2014_1" / "students.csv")
    rows = common.run("saber", partial(replicate, census, municipalities(census)), CASES, chosen)
    table = common.summarise(rows, ["areas", "method"]).dropna(axis=1, how="all")
    common.publish(table, "saber", chosen)


if __name__ == "__main__":
    main()
