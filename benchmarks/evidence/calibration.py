"""Simulation-based calibration of the joint model on its default, integrated path.

The generator restates the default priors and the model in NumPy, and uses nothing of the package.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats

import irtsae
from benchmarks.evidence import common
from irtsae.models.layers.shape import average_shape

CASES = {"areas": 200, "schools": 0}  # schools run only with --replicates
STUDENTS, ITEMS, AREAS, SAMPLED, SCHOOLS_PER_AREA = 300, 10, 12, 10, 3
SHAPE_SDS = (0.2, 0.1, 0.07, 0.07)
KEPT = 99  # draws after thinning, so ranks run from 0 to 99
BINS, DEGREE = 10, 4

Truth = dict[str, Any]


def centred(values: np.ndarray, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Differences from the weighted mean of each value of `index`."""
    return values - (np.bincount(index, weights * values) / np.bincount(index, weights))[index]


def draw_students(level: np.ndarray, rng: np.random.Generator) -> tuple[pd.DataFrame, Truth]:
    """Students drawn within areas, with a covariate whose population means are unknown."""
    area = np.r_[np.arange(SAMPLED), rng.choice(SAMPLED, STUDENTS - SAMPLED, p=_unequal())]
    x, slope = rng.normal(size=STUDENTS), rng.normal()
    within = centred(x, area, np.ones(STUDENTS)) / x.std()
    variance = slope**2 * (within**2).sum() / (STUDENTS - SAMPLED) / np.bincount(area)
    sample_level = rng.normal(level[:SAMPLED], np.sqrt(variance))
    mean = sample_level[area] + slope * within
    students = pd.DataFrame({"area": area, "x": x, "weight": 1.0, "mean": mean})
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


def draw(case: str, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, Truth]:
    """Students, areas and the true values, all from the priors."""
    z, slope, area_sd = rng.normal(size=AREAS), rng.normal(), rng.gamma(2, 1 / 2)
    level = rng.normal(slope * (z - z[:SAMPLED].mean()) / z[:SAMPLED].std(), area_sd)
    students, own = (draw_students if case == "areas" else draw_schools)(level, rng)
    mean, weights = students.pop("mean").to_numpy(), students["weight"]
    origin = np.average(mean, weights=weights)
    spread_sd, shape = rng.gamma(2, 1 / 10), rng.normal(0, SHAPE_SDS)
    trend = rng.normal() * (level - level[students["area"]].mean())
    logs = rng.normal(trend / np.hypot(1, trend / 0.25), spread_sd)[students["area"]]
    sd = np.exp(logs - logs.mean())
    unit = np.sqrt(np.average(sd**2 + (mean - origin) ** 2, weights=weights))
    theta = (mean + sd * draw_shape(average_shape(shape)[0], len(mean), rng) - origin) / unit
    items = {
        "a": rng.lognormal(rng.normal(np.log(1.2), 0.5), 0.5, ITEMS),
        "b": rng.normal(rng.normal(0, 1.5), rng.lognormal(0, 0.5), ITEMS),
    }
    if case == "areas":
        items["c"] = rng.beta(4, 16, ITEMS)
    c = items.get("c", 0.0)
    right = c + (1 - c) * special.expit(items["a"] * (theta[:, None] - items["b"]))
    students[[f"M{i}" for i in range(ITEMS)]] = (rng.random(right.shape) < right).astype(int)
    own |= {"sigma_u": area_sd, "beta": slope / z[:SAMPLED].std()}
    truth = {"area_mean": 500 + 100 * (level - origin) / unit}
    truth |= {name: 100 * value / unit for name, value in own.items()} | items
    truth |= {"spread_sd": spread_sd, "shape": shape}
    return students, pd.DataFrame({"area": range(AREAS), "z": z}), truth


def build(case: str, students: pd.DataFrame, areas: pd.DataFrame) -> Any:
    if case == "areas":
        data = irtsae.Assessment(students, "M*", "area", areas=areas)
        return irtsae.JointModel(data, student_formula="x", area_formula="z")
    data = irtsae.Assessment(students, "M*", "area", areas=areas, weight="weight", cluster="school")
    return irtsae.JointModel(data, area_formula="z", item_model="2pl")


def replicate(case: str, rng: np.random.Generator) -> list[common.Row]:
    """The rank of each true value among the thinned draws."""
    refused = 0
    while True:
        students, areas, truth = draw(case, rng)
        try:
            model = build(case, students, areas)
            break
        except irtsae.IrtsaeError as error:
            # A rule that looks only at the data leaves the posterior, and so the ranks, unchanged.
            if "Everybody got" not in str(error):
                raise
            refused += 1
    fit = common.short_fit(model, rng)
    rows, shared = [], {"refused": refused, **common.health(fit)}
    for name, values in truth.items():
        draws = fit.idata["posterior"][name].values[0].reshape(-1, np.size(values))
        thinned = draws[:: len(draws) // KEPT][:KEPT]
        for k, value in enumerate(np.atleast_1d(values)):
            label = name + ", unsampled" * (name == "area_mean" and k >= SAMPLED)
            row = {"quantity": label, "rank": (thinned[:, k] < value).sum(), "truth": value}
            rows.append(row | {"estimate": draws[:, k].mean()} | shared)
    return rows


def uniformity(rows: pd.DataFrame) -> float:
    """The p-value of Neyman's smooth test, with fits as the independent units.

    Under uniform ranks each fit's mean of a Legendre polynomial has expectation 0, however its
    ranks depend on one another. Degree 1 finds bias and degree 2 a wrong width.
    """
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, KEPT + 1), DEGREE)[:, 1:]
    terms = pd.DataFrame((basis - basis.mean(axis=0))[rows["rank"]])
    by_fit = terms.groupby(rows["replicate"].to_numpy()).mean()
    n, mean = len(by_fit), by_fit.mean().to_numpy()
    if n <= 2 * DEGREE:
        return np.nan
    hotelling = n * mean @ np.linalg.solve(by_fit.cov(), mean)
    return stats.f.sf(hotelling * (n - DEGREE) / (DEGREE * (n - 1)), DEGREE, n - DEGREE)


def summary(rows: pd.DataFrame) -> pd.Series:
    fits = rows.groupby("replicate")
    inside = 100 * rows["rank"].between(5, 94).groupby(rows["replicate"]).mean()
    error = rows["estimate"] - rows["truth"]
    return pd.Series(
        {
            "fits": fits.ngroups,
            "ranks": len(rows),
            "p_value": uniformity(rows),
            "coverage_90": inside.mean(),
            "coverage_90_mcse": common.standard_error(inside),
            # A sampler that returned the prior would have uniform ranks too, and 1 here.
            "rmse_over_prior_sd": np.sqrt((error**2).mean()) / rows["truth"].std(),
            "refused": fits["refused"].first().sum(),
            "divergent_fits": (fits["divergences"].first() > 0).sum(),
        }
    )


def rank_figure(rows: pd.DataFrame, title: str) -> Any:
    groups = rows.groupby("quantity", sort=False)
    columns = -(-groups.ngroups // 2)
    size = 2.3 * columns, 4.8
    figure, axes = plt.subplots(2, columns, figsize=size, layout="constrained", sharey=True)
    for ax in axes.flat[groups.ngroups :]:
        ax.remove()
    for ax, (name, part) in zip(axes.flat, groups, strict=False):
        bins = pd.Categorical(part["rank"] * BINS // (KEPT + 1), range(BINS))
        by_fit = 100 * pd.crosstab(part["replicate"], bins, normalize="index", dropna=False)
        half = 1.96 * np.sqrt(by_fit.var().mean() / len(by_fit))
        ax.bar(np.arange(BINS) * 10 + 5, by_fit.mean(), 9.2, color=common.COLOURS[0])
        ax.axhspan(10 - half, 10 + half, color=common.COLOURS[3], alpha=0.45, linewidth=0)
        ax.set_title(f"{name}\np = {uniformity(part):.2g}", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title)
    figure.supxlabel("Rank of the true value among 99 draws. Band: 95% for one bar", size="medium")
    figure.supylabel("Share of ranks (%)", size="medium")
    return figure


def main() -> None:
    chosen = common.options(__doc__)
    rows = common.run("calibration", replicate, CASES, chosen)
    table = rows.groupby(["case", "quantity"], sort=False).apply(summary).reset_index()
    common.publish(table, "calibration", chosen)
    titles = {"areas": "3PL, students in areas", "schools": "2PL, weighted schools in areas"}
    for case, part in rows.groupby("case"):
        title = f"{titles[str(case)]}: {part['replicate'].nunique()} simulated data sets"
        common.save(rank_figure(part, title), f"ranks_{case}", chosen)


if __name__ == "__main__":
    main()
