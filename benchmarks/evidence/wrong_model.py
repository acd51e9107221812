"""Simulated data that break one assumption of the model at a time."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import irtsae
from benchmarks.evidence import common
from irtsae.data.simulated import simulate_items

AREAS, STUDENTS_PER_AREA, ITEMS, OUTLYING = 60, 20, 20, 3
SLOPE, AREA_SD, STUDENT_SD = 0.35, 0.3, 0.88
FAULTS = ("correct", "skewed abilities", "heavy-tailed areas", "unequal spreads", "2PL on 3PL data")
CASES = dict.fromkeys(FAULTS, 60)


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    spending, effect, log_spread = rng.normal(size=(3, AREAS))
    if case == "heavy-tailed areas":
        effect = rng.standard_t(3, AREAS) / np.sqrt(3)
    sd = STUDENT_SD * np.exp(0.3 * (case == "unequal spreads") * log_spread)
    shape = stats.pearson3(-1.0) if case == "skewed abilities" else stats.norm()
    mean = SLOPE * spending + AREA_SD * effect
    stretch = 100 / np.sqrt(mean.var() + (sd**2).mean())
    mean, sd = 500 + stretch * (mean - mean.mean()), stretch * sd

    area = np.repeat(np.arange(AREAS), STUDENTS_PER_AREA)
    scores = mean[area] + sd[area] * shape.rvs(size=len(area), random_state=rng)
    items = simulate_items(ITEMS, "3pl", 0, rng)
    students = common.answers(scores, items, rng).assign(area=area)
    areas = pd.DataFrame({"area": range(AREAS), "spending": spending})
    build = partial(
        irtsae.JointModel, irtsae.Assessment(students, "M*", "area", areas=areas),
        area_formula="spending", item_model="2pl" if case == "2PL on 3PL data" else "3pl",
    )  # fmt: skip
    fit = common.short_fit(build(), rng)

    below = shape.cdf((np.array(common.CUTS) - mean[:, None]) / sd[:, None])
    percentiles = mean[:, None] + sd[:, None] * shape.ppf(np.array(common.PERCENTS) / 100)
    truth, labels = common.Truth(mean, sd, below, percentiles), common.health(fit)
    rows = common.score_distributions(fit, truth, method="posterior", **labels)
    if case == "correct":
        plain = common.short_fit(build(spread="common", shape="normal"), rng)
        for row, other in zip(rows, common.score_distributions(plain, truth), strict=True):
            row["plain_error"] = other["squared_error"]
    eblup = common.eblup_of(irtsae.compare_with_eblup(fit).table)
    rows.append(common.score(eblup, mean, quantity="mean", method="EBLUP"))
    subsets = {"mean, outlying areas": np.argsort(-np.abs(effect))[:OUTLYING]}
    if case == "unequal spreads":
        subsets["mean, widest fifth"] = np.argsort(-sd)[: AREAS // 5]
    table, labels = fit.areas(), labels | {"method": "posterior"}
    return rows + [
        common.score(table.iloc[own], mean[own], quantity=label, **labels)
        for label, own in subsets.items()
    ]


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("wrong_model", replicate, CASES, chosen)
    table = common.summarise(rows, ["case", "method", "quantity"])
    common.publish(table, "wrong_model", chosen)
    table.loc[table["method"] == "EBLUP", "quantity"] += " (EBLUP)"
    title = "Simulated data that break an assumption"
    common.save(common.coverage_figure(table, "quantity", "case", title), "wrong_model", chosen)


if __name__ == "__main__":
    main()
