"""What the studies share: the replicate loop, short fits, scoring and Monte Carlo errors."""

import argparse
import re
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import irtsae
from benchmarks import record
from benchmarks.datasets import DATA, PROJECT, RESULTS
from irtsae.data.simulated import simulate_responses

SEED = 1
CUTS, PERCENTS = (400, 500, 600), (10, 50, 90)
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#767676", "#000000")
MARKERS = "osD^vPX"

Row = dict[str, Any]
Replicate = Callable[[str, np.random.Generator], list[Row]]


def options(description: str | None) -> argparse.Namespace:
    """The command line of every study."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, help="for each case (default: as in the docs)")
    parser.add_argument(
        "--work", type=Path, default=PROJECT / "results" / "evidence",
        help="where finished replicates are kept, in a folder for each commit of the package",
    )  # fmt: skip
    parser.add_argument("--out", type=Path, default=RESULTS, help="for tables and figures")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--cases", default="", help="a regular expression for the cases to run")
    parser.add_argument("--jobs", type=int, default=1, help="replicates to run at once")
    chosen = parser.parse_args()
    if chosen.replicates is not None and chosen.replicates < 1:
        parser.error("--replicates must be at least 1")
    chosen.work /= record.commit()
    for folder in (chosen.work, chosen.out):
        folder.mkdir(parents=True, exist_ok=True)
    return chosen


def generator(*keys: object) -> np.random.Generator:
    """A stream that depends on its keys alone, so that order and resuming change nothing."""
    return np.random.default_rng([SEED, *(zlib.crc32(str(key).encode()) for key in keys)])


def run(
    study: str, replicate: Replicate, cases: Mapping[str, int], chosen: argparse.Namespace
) -> pd.DataFrame:
    """The rows of every replicate. Each is saved when done, and not computed again."""
    folder = chosen.work / study
    folder.mkdir(exist_ok=True)
    wanted = [case for case in cases if re.search(chosen.cases, case)]
    counts = {case: chosen.replicates or cases[case] for case in wanted}
    paths = {
        (case, k): folder / f"{case.replace(' ', '_').replace(',', '')}_{k}.csv"
        for case, count in counts.items()
        for k in range(count)
    }
    # The cases advance together, so an interrupted study has something on each.
    order = sorted(paths, key=lambda job: job[1] / counts[job[0]])
    jobs = [(*job, paths[job]) for job in order if not paths[job].exists()]
    with ProcessPoolExecutor(chosen.jobs) as pool:
        each = pool.map if chosen.jobs > 1 else map
        for case, k, seconds in each(partial(_run_one, study, replicate), jobs):
            print(f"{study}: {case}, {k + 1} of {counts[case]}, {seconds:.1f} s", file=sys.stderr)
    return pd.concat(map(pd.read_csv, paths.values()), ignore_index=True)


def _run_one(
    study: str, replicate: Replicate, job: tuple[str, int, Path]
) -> tuple[str, int, float]:
    (case, k, path), start = job, time.process_time()
    # Short chains always warn. What matters in the warnings is recorded by `health`.
    quiet = warnings.catch_warnings(action="ignore", category=irtsae.IrtsaeWarning)
    with quiet, threadpool_limits(1):
        rows = pd.DataFrame(replicate(case, generator(study, case, k)))
    seconds, unfinished = time.process_time() - start, path.with_suffix(".part")
    rows.assign(case=case, replicate=k, seconds=seconds).to_csv(unfinished, index=False)
    unfinished.replace(path)
    return case, k, seconds


def short_fit(model: Any, rng: np.random.Generator) -> Any:
    """One chain of 400 draws; everything else is the default."""
    return full_fit(model, rng, chains=1, tune=100, draws=400)


def full_fit(model: Any, rng: np.random.Generator, **chains: int) -> Any:
    seed = int(rng.integers(2**31))
    fit = irtsae.sample(model, cores=1, random_seed=seed, progressbar=False, **chains)
    if fit.partial:  # `sample` turns Ctrl-C into a partial fit, which must not be scored
        raise KeyboardInterrupt
    return fit


def health(fit: Any) -> Row:
    """The divergences left in a fit, and the median ESS of its area means."""
    report = fit.diagnostics()
    areas = report.table[report.table["variable"] == "area_mean"]
    return {"divergences": report.divergences, "ess": areas["ess_bulk"].median()}


def score(table: pd.DataFrame, truth: Any, **labels: Any) -> Row:
    """Average over the rows of a table with `estimate`, `mse`, `lower` and `upper`."""
    truth = np.asarray(truth, dtype=float)
    if len(table) != len(truth) or table[["estimate", "mse"]].isna().any(axis=None):
        raise ValueError(f"{labels} lacks an estimate for some areas")
    error = table["estimate"].to_numpy() - truth
    # A share can equal an end of its interval, up to rounding.
    inside = (table["lower"] - 1e-9 <= truth) & (truth <= table["upper"] + 1e-9)
    return labels | {
        "targets": len(truth),
        "coverage": 100 * inside.mean(),
        "bias": error.mean(),
        "squared_error": (error**2).mean(),
        "mse": table["mse"].mean(),
        "length": (table["upper"] - table["lower"]).mean(),
    }


def eblup_of(table: pd.DataFrame) -> pd.DataFrame:
    """The EBLUP in a comparison's table, under the names that `score` reads."""
    names = {
        "eblup": "estimate",
        "eblup_mse": "mse",
        "eblup_lower": "lower",
        "eblup_upper": "upper",
    }
    return table[list(names)].rename(columns=names)


def normal_interval(estimate: pd.Series, mse: pd.Series) -> pd.DataFrame:
    """An estimate with its 95% normal interval."""
    half = 1.959964 * np.sqrt(mse)
    return pd.DataFrame(
        {"estimate": estimate, "mse": mse, "lower": estimate - half, "upper": estimate + half}
    )


def standard_error(values: pd.Series) -> float:
    return float(values.std() / np.sqrt(len(values)))


def summarise(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Means, with Monte Carlo errors across replicates: the areas of one fit are dependent."""
    groups = rows.groupby(keys, sort=False)
    return pd.DataFrame([dict(zip(keys, key, strict=True)) | _summary(own) for key, own in groups])


def _summary(rows: pd.DataFrame) -> Row:
    true_mse = rows["squared_error"].mean()
    ratio = rows["mse"].mean() / true_mse
    summary = {"replicates": len(rows), "targets": rows["targets"].mean()}
    for name in ("coverage", "bias"):
        summary |= {name: rows[name].mean(), f"{name}_mcse": standard_error(rows[name])}
    summary |= {
        "rmse": np.sqrt(true_mse),
        "rmse_mcse": standard_error(rows["squared_error"]) / (2 * np.sqrt(true_mse)),
        "mse_ratio": ratio,
        "mse_ratio_mcse": standard_error(rows["mse"] - ratio * rows["squared_error"]) / true_mse,
        "length": rows["length"].mean(),
    }
    for other in ("direct", "pasted", "plain", "separate"):
        if f"{other}_error" in rows and rows[f"{other}_error"].notna().all():
            ratio, error = error_ratio(rows["squared_error"], rows[f"{other}_error"])
            summary |= {f"rmse_over_{other}": ratio, f"rmse_over_{other}_mcse": error}
    if "ess" in rows and rows["ess"].notna().any():
        summary |= {"divergent_fits": (rows["divergences"] > 0).sum(), "ess": rows["ess"].median()}
    else:
        summary |= {"divergent_fits": np.nan, "ess": np.nan}
    return summary


def publish(table: pd.DataFrame, name: str, chosen: argparse.Namespace) -> None:
    """Write a table and show it."""
    record.write(table, chosen.out / f"validation_{name}.csv")
    print(table.to_string(index=False, float_format=lambda value: f"{value:.4g}"))


def save(figure: Any, name: str, chosen: argparse.Namespace) -> None:
    figure.savefig(chosen.out / f"validation_{name}.png", dpi=110)
    plt.close(figure)


def coverage_figure(table: pd.DataFrame, rows: str, series: str, title: str) -> Any:
    """Coverage ± 2 Monte Carlo errors, with a row for each value of the column `rows`."""
    names, groups = list(table[rows].unique()), table.groupby(series, sort=False)
    height = 1.7 + len(names) * (0.14 + 0.11 * groups.ngroups)
    figure, ax = plt.subplots(figsize=(7.5, height), layout="constrained")
    for k, (label, part) in enumerate(groups):
        y = part[rows].map(names.index) + 0.7 * ((k + 0.5) / groups.ngroups - 0.5)
        ax.errorbar(
            part["coverage"], y, xerr=2 * part["coverage_mcse"], fmt=MARKERS[k],
            color=COLOURS[k], markersize=4.5, linewidth=1, label=label,
        )  # fmt: skip
    for edge in np.arange(len(names) - 1) + 0.5:
        ax.axhline(edge, color="0.9", linewidth=0.6)
    ax.axvline(95, color="0.3", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), names)
    ax.set(ylim=(len(names) - 0.5, -0.5), title=title)
    ax.set_xlim(right=100)
    ax.set_xlabel("Coverage of 95% intervals (%), ± 2 Monte Carlo errors")
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def answers(scores: np.ndarray, items: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Simulated responses of students with these true scores."""
    responses = simulate_responses((scores - 500) / 100, items, rng)
    return pd.DataFrame(responses, columns=items["item"].to_list())


class Truth(NamedTuple):
    """Each area's mean and SD, its shares below CUTS, and its percentiles at PERCENTS."""

    mean: np.ndarray
    sd: np.ndarray
    below: np.ndarray
    percentiles: np.ndarray

    @classmethod
    def counted(cls, scores: np.ndarray, area: np.ndarray) -> "Truth":
        """Over the students of each area. Given several scores each, averaged over those."""
        parts = [scores.reshape(len(area), -1)[area == d] for d in np.unique(area)]
        return cls(
            np.array([own.mean() for own in parts]),
            np.array([own.std(axis=0).mean() for own in parts]),
            np.array([[(own < cut).mean() for cut in CUTS] for own in parts]),
            np.array([np.percentile(own, PERCENTS, axis=0).mean(axis=1) for own in parts]),
        )

    def by_quantity(self) -> dict[str, np.ndarray]:
        """Shares are in percent."""
        shares = 100 * np.diff(self.below, prepend=0, append=1, axis=1)
        found = {"mean": self.mean, "SD": self.sd}
        found |= {"level shares": shares.ravel(), "lowest level": shares[:, 0]}
        return found | {f"percentile {p}": self.percentiles[:, k] for k, p in enumerate(PERCENTS)}


def in_percent(shares: pd.DataFrame) -> pd.DataFrame:
    ends = {name: 100 * shares[name] for name in ("estimate", "lower", "upper")}
    return shares.assign(**ends, mse=100**2 * shares["mse"])


def by_quantity(fit: Any, by: Any) -> dict[str, pd.DataFrame]:
    """The fit's tables for this grouping, under the names of `Truth.by_quantity`."""
    levels = in_percent(fit.estimate("shares", by, cuts=CUTS).table)
    tables = {"mean": fit.estimate("mean", by).table, "SD": fit.estimate("sd", by).table}
    tables |= {"level shares": levels, "lowest level": levels[levels["level"] == 0]}
    percentiles = fit.estimate("percentiles", by, percents=PERCENTS).table
    return tables | {f"percentile {p:g}": rows for p, rows in percentiles.groupby("percent")}


def score_distributions(fit: Any, truth: Truth, /, **labels: Any) -> list[Row]:
    """Score a fit on every quantity. `direct_error` is the squared error of the direct estimator.

    That is the sample's own statistic, unweighted, of 20 plausible values that are not shrunk.
    """
    tables = by_quantity(fit, "area")
    values = fit.plausible_values(20, conditioning="areas").filter(regex=r"^pv\d").to_numpy()
    direct = Truth.counted(values, fit.model.data.area_index).by_quantity()
    return [
        score(tables[name], true, quantity=name, **labels)
        | {"direct_error": ((direct[name] - true) ** 2).mean()}
        for name, true in truth.by_quantity().items()
    ]


def error_ratio(errors: pd.Series, others: pd.Series) -> tuple[float, float]:
    """The ratio of two RMSEs, from squared errors paired by replicate, and its standard error."""
    squared = errors.mean() / others.mean()
    error = standard_error(errors - squared * others) / others.mean()
    return float(np.sqrt(squared)), error / (2 * np.sqrt(squared))
