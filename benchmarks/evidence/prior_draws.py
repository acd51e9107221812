"""Data sets drawn from the default priors.

The priors and the model are restated here in NumPy. Of the package, only the bound on a shape's
coefficients is used.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats

from irtsae.models.layers.shape import average_shape

STUDENTS, AREAS, SAMPLED, SCHOOLS_PER_AREA = 300, 12, 10, 3
SHAPE_SDS = (0.2, 0.1, 0.07, 0.07)
RIGHT_OR_WRONG, WITH_PARTIAL_CREDIT = (1,) * 10, (1,) * 6 + (2, 2, 3, 3)  # the items' top scores
TOP_SCORES = {
    "areas": RIGHT_OR_WRONG,
    "weighted schools": WITH_PARTIAL_CREDIT,
    "weighted students": WITH_PARTIAL_CREDIT,
}

Truth = dict[str, Any]


def centred(values: np.ndarray, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Differences from the weighted mean of each value of `index`."""
    return values - (np.bincount(index, weights * values) / np.bincount(index, weights))[index]


def kish(index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights, scaled to sum to the effective size of each value of `index`."""
    return weights * (np.bincount(index, weights) / np.bincount(index, weights**2))[index]


def draw_students(
    level: np.ndarray, weight: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, Truth]:
    """Students drawn within areas, with a covariate whose population means are unknown."""
    area = np.r_[np.arange(SAMPLED), rng.choice(SAMPLED, STUDENTS - SAMPLED, p=_unequal())]
    x, slope, counted = rng.normal(size=STUDENTS), rng.normal(), kish(area, weight)
    within, sizes = centred(x, area, weight) / x.std(), np.bincount(area, counted)
    variance = slope**2 * (counted @ within**2) / (sizes - 1).sum() / sizes
    sample_level = rng.normal(level[:SAMPLED], np.sqrt(variance))
    mean = sample_level[area] + slope * within
    students = pd.DataFrame({"area": area, "x": x, "weight": weight, "mean": mean})
    return students, {"Gamma": slope / x.std()}


def _unequal() -> np.ndarray:
    sizes = np.geomspace(1, 10, SAMPLED)
    return sizes / sizes.sum()


def draw_schools(level: np.ndarray, rng: np.random.Generator) -> tuple[pd.DataFrame, Truth]:
    """Weighted schools within areas. A school's effect depends on its relative weight."""
    area = np.repeat(np.arange(SAMPLED), SCHOOLS_PER_AREA)
    weight = rng.uniform(1, 3, len(area))
    share = weight / np.bincount(area, weight)[area]
    relative = centred(share, area, share) / share.std()
    slope, sd = rng.normal(), rng.gamma(2, 1 / 2)
    effect = centred(rng.normal(slope * relative, sd), area, share)
    effective = 1 / np.bincount(area, share**2)
    spread = (share * effective[area] * relative**2).sum() / (effective - 1).sum()
    bias = -slope * (share**2 @ relative) / ((1 - 1 / effective) / effective).sum() / effective
    expected = level[:SAMPLED] + bias
    sample_level = rng.normal(expected, np.sqrt((sd**2 + slope**2 * spread) / effective))
    schools = pd.DataFrame({"area": area, "weight": weight, "mean": sample_level[area] + effect})
    students = schools.loc[schools.index.repeat(STUDENTS // len(area))]
    return students.reset_index(names="school"), {"sigma_v": sd}


def shape_density(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points x and their probabilities, from the definition in docs/computation.md."""
    z = np.linspace(-6, 6, 1201)
    chances = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    functions = [np.ones(len(z))]
    for _ in coefficients:
        new = functions[-1] * np.sin(np.pi * z.clip(-3, 3) / 6)
        new = new - sum(old * (chances @ (new * old)) for old in functions)
        functions.append(new / np.sqrt(chances @ new**2))
    stretched = integrate.cumulative_trapezoid(np.exp(coefficients @ functions[1:]), z, initial=0)
    stretched -= chances @ stretched

    def terms(x: np.ndarray) -> np.ndarray:
        v = (x / 3.5).clip(-1, 1)
        return np.array(
            [x, x**2, *(((15 * v - 10 * v**3 + 3 * v**5) / 8) ** m for m in (1, 2, 3, 4))]
        )

    targets = terms(stretched / np.sqrt(chances @ stretched**2)) @ chances
    x = np.linspace(-8, 8, 3201)
    base, centred = -(x**2) / 2 - 0.05 * (np.abs(x) - 3.5).clip(min=0) ** 4, terms(x).T - targets

    def density(row: np.ndarray) -> np.ndarray:
        return special.softmax(base + centred @ row)

    found = optimize.minimize(
        lambda row: special.logsumexp(base + centred @ row), np.zeros(len(targets)),
        jac=lambda row: density(row) @ centred, method="trust-exact", tol=1e-9,
        hess=lambda row: np.cov(centred.T, aweights=density(row), ddof=0),
    )  # fmt: skip
    return x, density(found.x)


def draw_shape(coefficients: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    x, chances = shape_density(coefficients)
    return rng.choice(x, size, p=chances)


def draw_items(top: np.ndarray, rng: np.random.Generator) -> Truth:
    """3PL and partial-credit items. A parameter that an item lacks is NaN."""
    items = {
        "a": rng.lognormal(rng.normal(np.log(1.2), 0.5), 0.5, len(top)),
        "b": rng.normal(rng.normal(0, 1.5), rng.lognormal(0, 0.5), len(top)),
        "c": np.where(top == 1, rng.beta(4, 16, len(top)), np.nan),
    }
    if top.max() > 1:
        items["d"], step_sd = np.full((len(top), top.max()), np.nan), rng.lognormal(0, 0.5)
        for i in np.flatnonzero(top > 1):
            steps = rng.normal(0, step_sd, top[i])
            items["d"][i, : top[i]] = steps - steps.mean()
    return items


def draw_scores(
    theta: np.ndarray, items: Truth, top: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Students by items."""
    scores, chance = np.empty((len(theta), len(top)), int), rng.random((len(top), len(theta)))
    for i, (a, b, c) in enumerate(zip(items["a"], items["b"], items["c"], strict=True)):
        if top[i] == 1:
            scores[:, i] = chance[i] < c + (1 - c) * special.expit(a * (theta - b))
        else:
            steps = a * (theta[:, None] - b + items["d"][i, : top[i]])
            each = special.softmax(np.c_[np.zeros(len(theta)), steps.cumsum(axis=1)], axis=1)
            scores[:, i] = (chance[i, :, None] > each.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return scores


def draw(case: str, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, Truth]:
    """Students, areas and the true values, all from the priors."""
    z, slope, area_sd = rng.normal(size=AREAS), rng.normal(), rng.gamma(2, 1 / 2)
    level = rng.normal(slope * (z - z[:SAMPLED].mean()) / z[:SAMPLED].std(), area_sd)
    if case == "weighted schools":
        students, own = draw_schools(level, rng)
    else:
        log_sd = 0.6 * (case == "weighted students")
        students, own = draw_students(level, rng.lognormal(0, log_sd, STUDENTS), rng)
    mean, weights = students.pop("mean").to_numpy(), students["weight"].to_numpy()
    area, origin = students["area"].to_numpy(), np.average(mean, weights=weights)
    counted = kish(students.get("school", students["area"]).to_numpy(), weights)
    spread_sd, shape = rng.gamma(2, 1 / 10), rng.normal(0, SHAPE_SDS)
    trend = rng.normal() * (level - np.average(level[area], weights=counted))
    logs = rng.normal(trend / np.hypot(1, trend / 0.25), spread_sd)[area]
    sd = np.exp(logs - np.average(logs, weights=counted))
    unit = np.sqrt(np.average(sd**2 + (mean - origin) ** 2, weights=weights))
    theta = (mean + sd * draw_shape(average_shape(shape)[0], len(mean), rng) - origin) / unit
    top = np.array(TOP_SCORES[case])
    items = draw_items(top, rng)
    students[[f"M{i}" for i in range(len(top))]] = draw_scores(theta, items, top, rng)
    own |= {"sigma_u": area_sd, "beta": slope / z[:SAMPLED].std()}
    truth = {"area_mean": 500 + 100 * (level - origin) / unit}
    truth |= {name: 100 * value / unit for name, value in own.items()} | items
    truth |= {"spread_sd": spread_sd, "shape": shape}
    return students, pd.DataFrame({"area": range(AREAS), "z": z}), truth
