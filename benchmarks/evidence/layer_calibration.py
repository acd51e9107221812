"""Simulation-based calibration with every layer on: schools, subgroups, spread and shape, context,
regions, neighbours, years, heavy tails and imputed covariates.

The truth is drawn from the graph's own priors, so this judges the sampler. That the graph has the
stated covariances is held by tests/models/layers/test_structure.py.
"""

import numpy as np
import pymc as pm

import irtsae
from benchmarks.evidence import common, ranks
from benchmarks.lattice import lattice
from irtsae import Prior
from irtsae.inference.prediction.replicates import replicate as responses

CASES = {"all layers": 1800}
NAMES = (
    "area_mean", "sigma_u", "sigma_region", "sigma_spatial", "persistence", "lasting", "nu",
    "context", "beta", "between_ratio", "within_ratio",
)  # fmt: skip
# The defaults would put most areas beyond the reach of a fixed test.
PRIORS = dict.fromkeys(
    ("intercept", "area_slopes", "student_slopes", "context_slopes", "cluster_slopes"),
    Prior("Normal", mu=0, sigma=0.3),
)
PRIORS |= dict.fromkeys(("area_sd", "cluster_sd", "subgroup_sd"), Prior("Gamma", alpha=2, beta=6))
PRIORS |= {
    "spread_slope": Prior("Normal", mu=0, sigma=0.2),
    "residual_sd": Prior("LogNormal", mu=-0.2, sigma=0.2),
}


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    found = lattice(rng, side=6, years=3, students=8, items=12)
    towns = found.towns.assign(spending=found.towns["spending"].mask(np.arange(36) % 4 == 0))

    def build() -> irtsae.JointModel:
        return irtsae.JointModel(
            found.assessment(areas=towns, cluster="school"), student_formula="ses",
            area_formula="spending + proxy", impute_area_covariates=True, item_table=found.items,
            subgroups="female", context=True, regions="region", neighbours=found.pairs,
            area_effects="student-t", priors=PRIORS, dependent_items="keep-all",
        )  # fmt: skip

    model = build()
    names = sorted({*NAMES, *model.specification.state_names()})
    drawn = pm.draw(
        [model.pymc_model[name] for name in names], random_seed=rng, mode="FAST_COMPILE"
    )
    truth = dict(zip(names, drawn, strict=True))
    spec = model.specification
    found.students[spec.data.item_names] = responses(spec, spec.population(truth), rng)
    fit = common.short_fit(build(), rng)
    return ranks.of_truth(fit, {name: truth[name] for name in NAMES})


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("layer_calibration", replicate, CASES, chosen)
    table = rows.groupby("quantity", sort=False).apply(ranks.summary).reset_index()
    common.publish(table, "layer_calibration", chosen)
    title = f"Every layer: {rows['replicate'].nunique()} simulated data sets"
    common.save(ranks.figure_of(rows, title), "ranks_layers", chosen)


if __name__ == "__main__":
    main()
