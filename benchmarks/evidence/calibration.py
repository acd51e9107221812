"""Simulation-based calibration of the default model, with weights, schools and partial credit."""

import numpy as np
import pandas as pd

import irtsae
from benchmarks.evidence import common, prior_draws, ranks

CASES = dict.fromkeys(prior_draws.TOP_SCORES, 200)


def build(case: str, students: pd.DataFrame, areas: pd.DataFrame) -> irtsae.JointModel:
    data = irtsae.Assessment(
        students, "M*", "area", areas=areas, weight="weight",
        cluster="school" if "school" in students else None,
        codes={score: score for score in range(2, max(prior_draws.TOP_SCORES[case]) + 1)},
    )  # fmt: skip
    return irtsae.JointModel(
        data, student_formula="x" if "x" in students else None, area_formula="z",
        dependent_items="keep-all",
    )  # fmt: skip


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    """Data in which an item lacks one of its scores are drawn again.

    A rule that looks only at the data leaves the posterior, and so the ranks, unchanged.
    """
    refused = 0
    while True:
        students, areas, truth = prior_draws.draw(case, rng)
        if tuple(students.filter(regex="^M").nunique() - 1) == prior_draws.TOP_SCORES[case]:
            fit = common.short_fit(build(case, students, areas), rng)
            return ranks.of_truth(fit, truth, refused)
        refused += 1


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("calibration", replicate, CASES, chosen)
    table = rows.groupby(["case", "quantity"], sort=False).apply(ranks.summary).reset_index()
    common.publish(table, "calibration", chosen)
    for case, part in rows.groupby("case"):
        title = f"{str(case).capitalize()}: {part['replicate'].nunique()} simulated data sets"
        common.save(ranks.figure_of(part, title), f"ranks_{str(case).split()[-1]}", chosen)


if __name__ == "__main__":
    main()
