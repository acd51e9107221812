"""Subscales: their means, profiles, level shares and correlations, and the gain over separate fits.

The real populations' official scores are taken as true abilities, and only answers are simulated.
"""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

import irtsae
from benchmarks import correlated
from benchmarks.datasets import germany_in_three_subjects
from benchmarks.evidence import common
from irtsae.data.simulated import simulate_items, simulate_responses

CASES = {
    "Saber, three subjects": 30, "Germany, three subjects": 30, "four subscales": 60,
    "four subscales, fixed items": 30, "schools and weights": 30, "one ability in truth": 30,
}  # fmt: skip
SAMPLED = {"Saber": (25, 100), "Germany": (10, 20)}  # students, from areas of at least so many


@cache
def population(name: str, root: Path) -> pd.DataFrame:
    """One row a student: `area`, and scores "a", "b" and "c" of mean 500 and SD 100."""
    if name == "Saber":
        students = pd.read_csv(root / "saber11_southwest_2005_2009" / "students.csv.gz")
        students = students.query("year == 2009")[["municipality", "math", "language", "biology"]]
    else:
        students = germany_in_three_subjects(root)[0][["SCHOOLID", "PV1MATH", "PV1READ", "PV1SCIE"]]
    students = students.dropna().set_axis(["area", *"abc"], axis=1)
    students = students[students.groupby("area")["a"].transform("size") >= SAMPLED[name][1]]
    scores = students[list("abc")]
    return students[["area"]].join(500 + 100 * (scores - scores.mean()) / scores.std(ddof=0))


def from_a_population(name: str, root: Path, rng: np.random.Generator) -> tuple:
    """The sample, and its areas' sizes."""
    everyone = population(name, root)
    sample = everyone.groupby("area").sample(SAMPLED[name][0], random_state=rng)
    scores, areas = sample[list("abc")].to_numpy(), everyone.groupby("area")
    answers, items = correlated.with_answers(scores, 12, rng, unseen=0.3)
    answers["area"] = sample["area"].to_numpy()
    found = correlated.Correlated(answers, items, areas.mean().to_numpy(), scores, np.nan)
    return found, {"areas": areas.size().rename("size").reset_index(), "population_size": "size"}


def replicate(root: Path, case: str, rng: np.random.Generator) -> list[common.Row]:
    design, options, fixed = {}, {}, case not in ("four subscales", "one ability in truth")
    if (name := case.split(",")[0]) in SAMPLED:
        found, design = from_a_population(name, root, rng)
    elif case == "schools and weights":
        found, design = correlated.in_schools(rng), {"cluster": "school", "weight": "weight"}
        options = {"student_formula": "female"}
    else:
        found = correlated.correlated(rng, correlation=1.0 if "one" in case else 0.85)
    means, sd = found.means, np.full(found.means.shape[1], found.sd)
    if not fixed:  # each subscale then has the mean 500 and the SD 100 in the sampled areas
        unit = np.sqrt(means.var(axis=0) + sd**2) / 100
        means, sd = 500 + (means - means.mean(axis=0)) / unit, sd / unit
    fit = common.short_fit(found.model(fixed, found.assessment(**design), **options), rng)
    score, composite = partial(common.score, **common.health(fit)), means.mean(axis=1)

    apart = []
    for _, items in found.items.groupby("domain"):
        data = irtsae.Assessment(found.students, list(items["item"]), "area", **design)
        table = items.drop(columns="domain") if fixed else None
        own = common.short_fit(irtsae.JointModel(data, item_table=table, **options), rng)
        apart.append(own.areas()["estimate"])
    errors, profiles = np.transpose(apart) - means, means - composite[:, None]
    rows = [
        score(table, truth.ravel(), quantity=quantity, separate_error=squares.mean())
        for quantity, table, truth, squares in (
            ("means", fit.subscales(), means, errors**2),
            ("profiles", fit.profiles(), profiles, errors.var(axis=1)),
            ("composite", fit.areas(), composite, errors.mean(axis=1) ** 2),
        )
    ]
    if (below := true_shares(name, root, means, sd)) is not None:
        shares = common.in_percent(fit.levels(common.CUTS, subscales=True))
        rows.append(
            score(
                shares, 100 * np.diff(below, prepend=0, append=1).ravel(), quantity="level shares"
            )
        )
    return rows


def true_shares(name: str, root: Path, means: np.ndarray, sd: np.ndarray) -> np.ndarray | None:
    """Below each cut: areas by subscales by cuts. None for Saber, whose scores are heaped."""
    if name == "Germany":
        scores = population(name, root).set_index("area")
        return np.dstack([(scores < cut).groupby("area").mean() for cut in common.CUTS])
    return (
        None
        if np.isnan(sd).any()
        else ndtr((np.array(common.CUTS) - means[..., None]) / sd[:, None])
    )


def best_possible(rng: np.random.Generator, replicates: int = 300) -> tuple[float, float]:
    """For "four subscales": a subscale's reliability within an area, and the ratio of the RMSEs of
    the joint and the separate BLUP when every parameter is known."""
    sd, nodes, found = np.sqrt(100**2 - correlated.AREA_SD**2), np.linspace(-5, 5, 41), []
    for _ in range(replicates):
        level = rng.normal(0, correlated.AREA_SD / 100, 2000)
        items = simulate_items(8, "3pl", 0, rng)
        right = simulate_responses(rng.normal(level, sd / 100), items, rng)
        a, b, c = items[["a", "b", "c"]].to_numpy().T[:, :, None]
        curves = c + (1 - c) * expit(a * (nodes - b))
        logs = right @ np.log(curves) + (1 - right) @ np.log1p(-curves)
        posterior = softmax(logs - (100 * (nodes - level[:, None]) / sd) ** 2 / 2, axis=1)
        found.append(1 - np.mean(posterior @ nodes**2 - (posterior @ nodes) ** 2) * (100 / sd) ** 2)
    noise = sd**2 * (1 / np.array(found) - 1)

    def mse(eigenvalue: float) -> float:
        """Along an eigenvector of the subscales' correlations."""
        between = eigenvalue * correlated.AREA_SD**2
        return np.mean(1 / (1 / between + 20 / (eigenvalue * sd**2 + noise)))

    return np.mean(found), np.sqrt((mse(1 + 3 * 0.85) + 3 * mse(1 - 0.85)) / 4 / mse(1))


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("subscales", partial(replicate, chosen.data), CASES, chosen)
    common.publish(common.summarise(rows, ["case", "quantity"]), "subscales", chosen)
    print("Reliability {:.3f}; best ratio {:.3f}".format(*best_possible(common.generator("best"))))


if __name__ == "__main__":
    main()
