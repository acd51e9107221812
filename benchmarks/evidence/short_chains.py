"""The studies' short chains against the default sampler, on the same samples from Saber."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.evidence import common, populations

CASES = {"Saber, 25": 60}


def replicate(root: Path, case: str, rng: np.random.Generator) -> list[common.Row]:
    model, truth = populations.sampled(root, case, rng)
    fits = {"short": common.short_fit(model, rng), "full": common.full_fit(model, rng)}
    return [common.score(fit.areas(), truth.mean, chains=name) for name, fit in fits.items()]


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("short_chains", partial(replicate, chosen.data), CASES, chosen)
    paired = rows.pivot(index="replicate", columns="chains", values="coverage")
    gain = paired.sub(paired["short"], axis=0)
    table = common.summarise(rows, ["chains"]).dropna(axis=1, how="all")
    table["gain"], table["gain_mcse"] = (table["chains"].map(v) for v in (gain.mean(), gain.sem()))
    common.publish(table, "short_chains", chosen)


if __name__ == "__main__":
    main()
