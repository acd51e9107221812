"""The posterior against the EBLUP under each conditioning, by test length and number of areas."""

import numpy as np

import irtsae
from benchmarks.datasets import PLAIN
from benchmarks.evidence import common

STUDENTS_PER_AREA = 12
SIZES = {f"{d} areas, {i} items": (d, i) for d in (15, 150) for i in (10, 60)}
CASES = dict(zip(SIZES, (16, 70, 7, 7), strict=True))
ROUTES = {
    "EBLUP, areas": {},
    "EBLUP, joint": {"conditioning": "joint"},
    "EBLUP, covariates": {"conditioning": "covariates"},
    "Bayes Fay-Herriot, areas": {"method": "bayes"},
}


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    areas, items = SIZES[case]
    simulation = irtsae.simulate(
        students=STUDENTS_PER_AREA * areas, areas=areas, items=items,
        random_seed=int(rng.integers(2**31)),
    )  # fmt: skip
    model = irtsae.JointModel(
        simulation.assessment(), student_formula="female + ses", area_formula="spending", **PLAIN
    )
    fit, truth = common.short_fit(model, rng), simulation.areas["true_mean"]
    rows = [common.score(fit.areas(), truth, method="posterior", **common.health(fit))]
    # Free items put the sample, not the population, at 500 and 100.
    scores = simulation.students["true_score"]
    restated = 500 + 100 * (truth - scores.mean()) / scores.std(ddof=0)
    rows.append(common.score(fit.areas(), restated, method="posterior, sample's scale"))
    for name, route in ROUTES.items():
        comparison = irtsae.compare_with_eblup(fit, plausible_values=20, **route)
        table, zero = comparison.table, comparison.fay_herriot.sigma2_u == 0
        rows.append(common.score(common.eblup_of(table), truth, method=name, zero=int(zero)))
        if not route:
            g1_alone = common.normal_interval(table["eblup"], table["g1"])
            rows.append(common.score(g1_alone, truth, method=f"{name}, g1 alone", zero=int(zero)))
    return rows


def main() -> None:
    chosen = common.options(__doc__)
    rows, keys = common.run("conditioning", replicate, CASES, chosen), ["case", "method"]
    zeros = rows.groupby(keys)["zero"].sum(min_count=1).rename("zero_variance_fits")
    table = common.summarise(rows, keys).join(zeros, on=keys)
    common.publish(table, "conditioning", chosen)
    title = "Area means from simulated assessments"
    common.save(common.coverage_figure(table, "case", "method", title), "conditioning", chosen)


if __name__ == "__main__":
    main()
