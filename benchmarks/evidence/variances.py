"""The two-stage EBLUP under each way to estimate the direct variances, on simulated samples."""

import numpy as np

import irtsae
from benchmarks.evidence import common

DESIGNS = {
    "14 students an area": {"students": 5000, "areas": 500, "sampled_areas": 350},
    "3 students an area": {"students": 1200, "areas": 400},
    "8 schools of 3": {"students": 2400, "areas": 100, "schools_per_area": 8},
    "3 schools of 8": {"students": 2400, "areas": 100, "schools_per_area": 3},
}
CASES = dict.fromkeys(DESIGNS, 60)
ROUTES = {name: {"variance": name} for name in ("pooled", "gvf", "design", "students")}
ROUTES["pooled, bayes"] = {"method": "bayes"}


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    seed = int(rng.integers(2**31))
    simulation = irtsae.simulate(**DESIGNS[case], items=20, random_seed=seed)
    model = irtsae.JointModel(
        simulation.assessment(), student_formula="female + ses", area_formula="spending"
    )
    # Scores have mean 500 and SD 100 in the weighted sample, so the truth is put on that scale.
    scores, weights = simulation.students["true_score"], model.data.weights
    centre, spread = np.average(scores, weights=weights), np.sqrt(np.cov(scores, aweights=weights))
    truth = 500 + 100 * (simulation.areas["true_mean"] - centre) / spread
    rows = []
    for name, route in ROUTES.items():
        result = irtsae.two_stage(model, random_seed=seed, **route)
        zero = int(result.fay_herriot.sigma2_u == 0)
        rows.append(common.score(common.eblup_of(result.table), truth, route=name, zero=zero))
    return rows


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("variances", replicate, CASES, chosen)
    keys = ["case", "route"]
    worst = rows.groupby(keys).agg(
        least_coverage=("coverage", "min"), zero_variance_fits=("zero", "sum")
    )
    table = common.summarise(rows, keys).dropna(axis=1, how="all").join(worst, on=keys)
    common.publish(table, "variances", chosen)


if __name__ == "__main__":
    main()
