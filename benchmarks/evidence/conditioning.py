"""The posterior against the EBLUP under each conditioning, by test length and number of areas."""

from functools import partial

import numpy as np
from scipy import stats

import irtsae
from benchmarks.evidence import common

STUDENTS_PER_AREA, FEW = 12, 15
SIZES = {f"{d} areas, {i} items": (d, i) for d in (FEW, 150) for i in (10, 60)}
CASES = dict(zip(SIZES, (120, 120, 60, 60), strict=True))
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
    build = partial(
        irtsae.JointModel, simulation.assessment(), student_formula="female + ses",
        area_formula="spending",
    )  # fmt: skip
    fit, truth = common.short_fit(build(), rng), simulation.areas["true_mean"]
    rows = [common.score(fit.areas(), truth, method="posterior", **common.health(fit))]
    shares = common.in_percent(fit.levels(common.CUTS))
    rows.append(common.score(shares, true_shares(simulation), method="posterior, level shares"))
    # Free items put the sample, not the population, at 500 and 100.
    scores = simulation.students["true_score"]
    restated = 500 + 100 * (truth - scores.mean()) / scores.std(ddof=0)
    rows.append(common.score(fit.areas(), restated, method="posterior, sample's scale"))
    for name, route in ROUTES.items():
        comparison = irtsae.compare_with_eblup(fit, **route)
        table, zero = comparison.table, comparison.fay_herriot.sigma2_u == 0
        rows.append(common.score(common.eblup_of(table), truth, method=name, zero=int(zero)))
        if not route:
            g1_alone = common.normal_interval(table["eblup"], table["g1"])
            rows.append(common.score(g1_alone, truth, method=f"{name}, g1 alone", zero=int(zero)))
    if areas == FEW:
        other = common.short_fit(
            build(priors={"area_sd": irtsae.Prior("HalfNormal", sigma=1)}), rng
        )
        rows.append(common.score(other.areas(), truth, method="posterior, half-normal prior"))
    return rows


def true_shares(simulation: irtsae.Simulation) -> np.ndarray:
    """The gap between girls and boys is too small to take an area's scores from the normal."""
    mean, sd = (simulation.areas[[name]].to_numpy() for name in ("true_mean", "true_sd"))
    return 100 * np.diff(stats.norm.cdf(common.CUTS, mean, sd), prepend=0, append=1).ravel()


def main() -> None:
    chosen = common.options(__doc__)
    rows, keys = common.run("conditioning", replicate, CASES, chosen), ["case", "method"]
    zeros = rows.groupby(keys)["zero"].sum(min_count=1).rename("zero_variance_fits")
    table = common.summarise(rows, keys).join(zeros, on=keys)
    common.publish(table, "conditioning", chosen)


if __name__ == "__main__":
    main()
