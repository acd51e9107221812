"""Regions and the whole of real populations: ERCE's countries and Saber's departments.

The samples are those of `populations`. The whole has one row a fit, so this needs more replicates.
"""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.evidence import common
from benchmarks.evidence.populations import sampled

CASES = {"ERCE, 25": 100, "ERCE, 150": 100, "Saber, 25": 100, "Saber, 150": 100}


def replicate(root: Path, case: str, rng: np.random.Generator) -> list[common.Row]:
    model, everyone = sampled(root, case, rng)
    fit, scores = common.short_fit(model, rng), everyone["score"].to_numpy()
    groupings = {
        "regions": ("region", everyone["region"].to_numpy()),
        "whole": ([], np.zeros(len(scores))),
    }
    rows = []
    for units, (by, groups) in groupings.items():
        tables = common.by_quantity(fit, by)
        for name, truth in common.Truth.counted(scores, groups).by_quantity().items():
            rows.append(common.score(tables[name], truth, units=units, quantity=name))
    return [row | common.health(fit) for row in rows]


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("regions", partial(replicate, chosen.data), CASES, chosen)
    common.publish(common.summarise(rows, ["case", "units", "quantity"]), "regions", chosen)


if __name__ == "__main__":
    main()
