"""Fifteen simulated areas, under the default model and under two priors of σ_u in the plain one."""

import numpy as np
from scipy import stats

import irtsae
from benchmarks.datasets import PLAIN
from benchmarks.evidence import common

AREAS, STUDENTS_PER_AREA, ITEMS = 15, 12, 60
CASES = {"15 areas": 110}
PLAIN_PRIORS = {
    "plain": None,
    "plain, with the default's prior": {"area_sd": irtsae.Prior("Gamma", alpha=2, beta=2)},
}


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    simulation = irtsae.simulate(
        students=STUDENTS_PER_AREA * AREAS, areas=AREAS, items=ITEMS,
        random_seed=int(rng.integers(2**31)),
    )  # fmt: skip
    data, formulas = simulation.assessment(), {"student_formula": "female + ses"}
    formulas["area_formula"] = "spending"
    # The gap between girls and boys is too small to take an area's scores from the normal.
    mean, sd = (simulation.areas[name].to_numpy() for name in ("true_mean", "true_sd"))
    scores = stats.norm(mean[:, None], sd[:, None])
    truth = common.Truth(
        mean, sd, scores.cdf(common.CUTS), scores.ppf(np.divide(common.PERCENTS, 100))
    )
    fit = common.short_fit(irtsae.JointModel(data, **formulas), rng)
    rows = common.score_distributions(fit, truth, method="default", **common.health(fit))
    for name, priors in PLAIN_PRIORS.items():
        fit = common.short_fit(irtsae.JointModel(data, priors=priors, **formulas, **PLAIN), rng)
        rows.append(common.score(fit.areas(), mean, method=name, quantity="mean"))
    return rows


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("few_areas", replicate, CASES, chosen)
    common.publish(common.summarise(rows, ["method", "quantity"]), "few_areas", chosen)
    means = rows[rows["quantity"] == "mean"].pivot(
        index="replicate", columns="method", values="coverage"
    )
    gain = means[list(PLAIN_PRIORS)].diff(axis=1).iloc[:, 1]
    print(f"The prior alone adds {gain.mean():.1f} ± {common.standard_error(gain):.1f} points.")


if __name__ == "__main__":
    main()
