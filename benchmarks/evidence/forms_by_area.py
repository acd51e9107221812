"""`two_stage` on simulated tests whose form goes by area."""

import numpy as np
import pandas as pd

import irtsae
from benchmarks.evidence import common
from irtsae.data.simulated import simulate_items, simulate_responses

DESIGNS = {
    "30 areas of 150, 2PL": {"areas": 30, "each": 150, "item_model": "2pl"},
    "30 areas of 150, 3PL": {"areas": 30, "each": 150, "item_model": "3pl"},
    "200 areas of 15, 2PL": {"areas": 200, "each": 15, "item_model": "2pl"},
}
CASES = dict.fromkeys(DESIGNS, 60)


def forms_by_area(
    areas: int, each: int, item_model: str, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray, np.ndarray]:
    """Weak (even) areas sit an easy form and strong ones a hard form, sharing 5 of 20 items.

    Returns the students, the true items, the areas' true levels and the students' abilities.
    """
    rng = np.random.default_rng(seed)
    area, strong = np.repeat(np.arange(areas), each), np.arange(areas) % 2 == 1
    level = np.where(strong, 0.6, -0.6) + rng.normal(0, 0.25, areas)
    theta = rng.normal(level[area], 0.75)
    items = simulate_items(35, item_model, 0, rng)
    items["b"] = rng.normal(np.repeat([-0.6, 0, 0.6], [15, 5, 15]), 0.6)
    y = 1.0 * simulate_responses(theta, items, rng)
    y[~strong[area], 20:] = y[strong[area], :15] = np.nan
    return pd.DataFrame(y, columns=items["item"]).assign(area=area), items, level, theta


def score(table: pd.DataFrame, true: np.ndarray) -> dict[str, float]:
    """The gap between strong and weak areas over the true gap, and the intervals' coverage."""
    sign = np.arange(len(true)) % 2 - 0.5
    covered = (table["eblup_lower"] < true) & (true < table["eblup_upper"])
    return {"gap": sign @ table["direct"] / (sign @ true), "coverage": covered.mean()}


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    design, seed = DESIGNS[case], int(rng.integers(2**31))
    students, _, level, theta = forms_by_area(**design, seed=seed)
    data = irtsae.Assessment(students, "M*", "area")
    model = irtsae.JointModel(data, item_model=design["item_model"])
    result = irtsae.two_stage(model, random_seed=seed)
    true = 500 + 100 * (level - theta.mean()) / theta.std()
    return [score(result.table, true) | {"converged": 1.0 * result.converged}]


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("forms_by_area", replicate, CASES, chosen)
    table = rows.groupby("case", sort=False).agg(
        replicates=("gap", "size"), converged=("converged", "sum"), gap=("gap", "mean"),
        gap_mcse=("gap", "sem"), coverage=("coverage", "mean"), coverage_mcse=("coverage", "sem"),
    )  # fmt: skip
    table[["coverage", "coverage_mcse"]] *= 100
    common.publish(table.reset_index(), "forms_by_area", chosen)


if __name__ == "__main__":
    main()
