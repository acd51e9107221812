"""Simulated towns on a square map, over years, with any structure that areas borrow through."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import irtsae
from irtsae.data.simulated import simulate_items, simulate_responses


class Lattice(NamedTuple):
    """`truth` is in scores, in the order of a table of areas."""

    students: pd.DataFrame
    towns: pd.DataFrame
    pairs: pd.DataFrame
    items: pd.DataFrame
    truth: np.ndarray

    def assessment(self, **options) -> irtsae.Assessment:
        time = "year" if self.students["year"].nunique() > 1 else None
        return irtsae.Assessment(
            self.students, "M*", "town", **{"areas": self.towns, "time": time} | options
        )


def rook_pairs(side: int) -> pd.DataFrame:
    town = np.arange(side**2).reshape(side, side)
    ends = (
        np.r_[town[:, :-1].ravel(), town[:-1].ravel()],
        np.r_[town[:, 1:].ravel(), town[1:].ravel()],
    )
    return pd.DataFrame({"a": ends[0], "b": ends[1]})


def lattice(
    rng: np.random.Generator, *, side=8, years=1, students=10, items=15, sampled=0.75, area_sd=0.35,
    persistence=0.0, region_sd=0.0, wave=0.0, context=0.0, df=np.inf, intake_sd=0.6, between=1.0,
    within=1.0,
) -> Lattice:  # fmt: skip
    """Regions are pairs of rows, and `wave` is the height of a smooth pattern across the map.

    A student's `ses` adds 0.3 to their ability, and the town's mean of it `context` to its level.
    `spending` adds 0.2, and `proxy` is a noisy copy of it. `between` and `within` multiply the SDs
    of towns and of students, with a value for each year.
    """
    count, (row, column) = side**2, np.divmod(np.arange(side**2), side)
    towns = pd.DataFrame(
        {"town": range(count), "region": row // 2, "spending": rng.normal(size=count)}
    )
    towns = towns.assign(
        proxy=towns["spending"] + rng.normal(0, 0.7, count), ses=rng.normal(0, intake_sd, count)
    )
    shared = (
        0.2 * towns["spending"] + context * towns["ses"] + rng.normal(0, region_sd, side)[row // 2]
    )
    shared += wave * (np.sin(5 * row / side) + np.cos(5 * column / side))
    own = rng.normal(0, np.sqrt(persistence), (count, 1)) + rng.normal(
        0, np.sqrt(1 - persistence), (count, years)
    )
    if np.isfinite(df):
        own *= np.sqrt((df - 2) / rng.chisquare(df, (count, 1)))
    level = shared.to_numpy()[:, None] + area_sd * own * between + 0.1 * np.arange(years)
    chosen = np.sort(rng.choice(count, round(sampled * count), replace=False))
    town, year = (
        np.repeat(chosen, years * students),
        np.tile(np.arange(years).repeat(students), len(chosen)),
    )
    luck, table = rng.normal(size=len(town)), simulate_items(items, "3pl", 0, rng)
    sd = 0.8 * np.broadcast_to(within, years)[year]
    theta = level[town, year] + 0.3 * luck + rng.normal(0, sd)
    columns = {"town": town, "year": 2010 + year, "ses": towns["ses"].to_numpy()[town] + luck}
    columns |= {
        "female": rng.integers(2, size=len(town)),
        "school": 2 * town + np.arange(len(town)) % 2,
    }
    answers = pd.DataFrame(simulate_responses(theta, table, rng), columns=table["item"].to_list())
    return Lattice(
        pd.DataFrame(columns).join(answers),
        towns,
        rook_pairs(side),
        table,
        500 + 100 * level.ravel(),
    )
