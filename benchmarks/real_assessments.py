"""Three real assessments against their official results.

python -m benchmarks.real_assessments [timss] [pisa] [erce]
"""

import sys

import numpy as np
import pandas as pd

import irtsae
from benchmarks import datasets, record
from benchmarks.datasets import RESULTS, official_means

TABLE = RESULTS / "real_assessments.csv"


def agreement(fit, estimates: pd.Series, official: pd.Series, scores: pd.DataFrame) -> dict:
    """The slope is taken after matching the SD of our plausible values to the official ones'."""
    weights, report = fit.model.data.weights, fit.diagnostics()

    def spread(values: pd.DataFrame) -> float:
        return np.sqrt(np.cov(values.T, aweights=weights).diagonal().mean())

    unit = spread(scores) / spread(fit.plausible_values().filter(like="pv"))
    sizes = fit.idata["posterior"].sizes
    return {
        "means": len(official),
        "correlation": np.corrcoef(estimates, official)[0, 1],
        "rank_correlation": np.corrcoef(estimates.rank(), official.rank())[0, 1],
        "slope": np.polyfit(unit * estimates, official, 1)[0],
        "official_points_per_theta": unit * fit.model.scale[1],
        "converged": report.converged,
        "max_r_hat": report.max_r_hat,
        "min_ess": report.min_ess,
        "divergences": report.divergences,
        "draws": sizes["chain"] * sizes["draw"],
        "eblup_noise": eblup_noise(fit, None),
        "eblup_noise_20_values": eblup_noise(fit, 20),
    }


def eblup_noise(fit, plausible_values: int | None) -> float:
    """The EBLUPs' largest Monte Carlo error, in their standard errors."""
    table = irtsae.compare_with_eblup(fit, plausible_values=plausible_values).table
    return (table["eblup_mcse"] / np.sqrt(table["eblup_mse"])).max()


def timss_schools() -> dict:
    model, students = datasets.timss_weighted()
    fit = irtsae.sample(model, random_seed=1)
    official = official_means(students, "IDSCHOOL", "^BSMMAT", "TOTWGT")
    return agreement(fit, fit.areas()["estimate"], official, students.filter(regex="^BSMMAT"))


def pisa_schools() -> dict:
    model, students = datasets.pisa2012(student_formula="female")
    fit = irtsae.sample(model, random_seed=1)
    official = official_means(students, "SCHOOLID", r"^PV\dMATH", "W_FSTUWT")
    return agreement(fit, fit.areas()["estimate"], official, students.filter(regex=r"^PV\dMATH"))


def erce_countries() -> dict:
    fit = irtsae.sample(datasets.erce("STRATA", cluster="school"), random_seed=1)
    countries = fit.aggregate("COUNTRY")
    official = datasets.erce_published_means()[countries["area"]]
    scores = fit.model.data.students.frame.filter(regex=r"^MAT_\d")
    return agreement(fit, countries["estimate"], official, scores)


def main() -> None:
    cases = {"timss": timss_schools, "pisa": pisa_schools, "erce": erce_countries}
    for name in sys.argv[1:] or cases:
        row = pd.DataFrame([{"assessment": name} | cases[name]()])
        record.update(row, TABLE, "assessment")
        print(row.T)


if __name__ == "__main__":
    main()
