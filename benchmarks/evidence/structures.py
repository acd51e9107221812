"""What a layer costs where its structure is absent, and what heavy tails and imputation give.

The data are simulated: 144 towns on a square map, 108 of them with 10 students and 20 fixed items.
"""

import numpy as np

import irtsae
from benchmarks.evidence import common
from benchmarks.lattice import Lattice, lattice

SIZE = {"side": 12, "items": 20}
CASES = {"absent": 40, "absent, years": 30, "heavy tails": 80, "missing covariates": 40}
OUTLYING = 0.05  # the share of towns furthest from the regression


def fitted(data: irtsae.Assessment, found: Lattice, rng: np.random.Generator, **options):
    options = {
        "student_formula": "ses",
        "area_formula": "spending",
        "item_table": found.items,
    } | options
    return common.short_fit(irtsae.JointModel(data, **options), rng)


def scored(fits: dict, truth: np.ndarray, parts: dict) -> list[common.Row]:
    """Each fit against the first."""
    rows, plain = [], {}
    for name, fit in fits.items():
        table = fit.areas()
        for part, own in parts.items():
            row = common.score(table[own], truth[own], model=name, areas=part)
            rows.append(
                row
                | {"plain_error": plain.setdefault(part, row["squared_error"])}
                | common.health(fit)
            )
    return rows


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    years, df = 3 if "years" in case else 1, 3 if "tails" in case else np.inf
    found = lattice(rng, years=years, df=df, **SIZE)
    data, towns = found.assessment(), found.towns
    parts = {"sampled": data.area_sizes > 0, "unsampled": data.area_sizes == 0}
    layers = {
        "context": {"context": True},
        "regions": {"regions": "region"},
        "neighbours": {"neighbours": found.pairs},
        "student-t": {"area_effects": "student-t"},
    }
    every = {key: value for options in layers.values() for key, value in options.items()}
    if case == "absent":
        asked = {"plain": {}} | layers | {"all four": every}
        fits = {name: fitted(data, found, rng, **options) for name, options in asked.items()}
    elif case == "absent, years":
        cells = data.areas.frame.assign(cell=range(data.n_areas))
        apart = irtsae.Assessment(
            found.students.assign(cell=data.area_index), "M*", "cell", areas=cells
        )
        fits = {"plain": fitted(apart, found, rng, area_formula="spending + C(year)")}
        fits |= {"years": fitted(data, found, rng), "all five": fitted(data, found, rng, **every)}
    elif case == "heavy tails":
        distance = np.abs(found.truth - 500 - 20 * towns["spending"].to_numpy())
        parts["outlying, sampled"] = parts["sampled"] & (
            distance >= np.quantile(distance[parts["sampled"]], 1 - OUTLYING)
        )
        fits = {
            "plain": fitted(data, found, rng),
            "student-t": fitted(data, found, rng, **layers["student-t"]),
        }
    else:
        gap = rng.random(len(towns)) < 0.4
        parts = {
            f"{name}, {kind}": own & (gap == (kind == "imputed"))
            for name, own in parts.items()
            for kind in ("imputed", "known")
        }
        data = found.assessment(areas=towns.assign(spending=towns["spending"].mask(gap)))
        fits = {
            "without the covariate": fitted(data, found, rng, area_formula="proxy"),
            "imputed": fitted(
                data, found, rng, area_formula="spending + proxy", impute_area_covariates=True
            ),
        }
    return scored(fits, found.truth, parts)


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("structures", replicate, CASES, chosen)
    common.publish(common.summarise(rows, ["case", "model", "areas"]), "structures", chosen)


if __name__ == "__main__":
    main()
