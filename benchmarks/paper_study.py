"""Run the paper's 81 cells and set them beside its tables. The figures in docs/study.md.

    python -m benchmarks.paper_study [--work DIR] [--cores N]

The studies resume from the work folder. Tables and figures are written to docs/results.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import irtsae
from benchmarks import record
from benchmarks.datasets import PROJECT, RESULTS
from irtsae.compare.study.plan import CORRELATIONS
from irtsae.data.published import paper_simulation

SEED, POSTERIOR_REPLICATES = 1, 30
CELL = ["missing", "correlation", "area_fraction", "student_fraction"]
NAMES = {
    "direct": "Direct",
    "calibration": "Calibration",
    "composite": "Composite",
    "eblup": "EBLUP",
}
LEVELS = {
    0.9: ("high", "#0072B2", "o"),
    0.7: ("medium", "#E69F00", "s"),
    0.5: ("low", "#009E73", "^"),
}


def beside_paper(table: pd.DataFrame) -> pd.DataFrame:
    """Our rows with the paper's relative standard error, and both as ratios to the direct one."""
    paper = paper_simulation().rename(columns={f"eerp_{name}": name for name in NAMES})
    paper["correlation"] = paper["correlation"].map(CORRELATIONS)
    paper[["missing", "area_fraction", "student_fraction"]] = (
        paper[["missing_pct", "fd_pct", "fn_pct"]] / 100
    )
    paper = paper.melt([*CELL, "sbr_eblup"], list(NAMES), "estimator", "paper_relative_se")
    paper["paper_relative_bias"] = paper.pop("sbr_eblup").where(paper["estimator"] == "eblup")
    both = table.merge(paper, on=[*CELL, "estimator"], validate="one_to_one")
    for prefix in ("", "paper_"):
        cells = both.groupby(CELL)[f"{prefix}relative_se"]  # the direct estimator comes first
        both[f"{prefix}se_over_direct"] = both[f"{prefix}relative_se"] / cells.transform("first")
    return both


def print_orderings(both: pd.DataFrame) -> None:
    for measure in ("paper_relative_se", "relative_se", "rmse"):
        wide = both.pivot(index=CELL, columns="estimator", values=measure)[list(NAMES)]
        orders = wide.apply(lambda row: " < ".join(row.sort_values(kind="stable").index), axis=1)
        print(f"\nCells by ordering of {measure}\n{orders.value_counts().to_string()}")
        print(f"Cells with a tie: {(wide.nunique(axis=1) < len(NAMES)).sum()}")


def print_trends(both: pd.DataFrame) -> None:
    """The change from each factor's lowest level to its highest, with the others held."""
    rows = []
    for factor in CELL:
        others = ["estimator", *(name for name in CELL if name != factor)]
        for measure in ("paper_relative_se", "relative_se", "rmse"):
            wide = both.pivot(index=others, columns=factor, values=measure)
            change = (100 * (wide.iloc[:, -1] / wide.iloc[:, 0] - 1)).groupby("estimator").mean()
            rows.append({"factor": factor, "measure": measure, **change[list(NAMES)]})
    print(f"\nMean change in percent\n{pd.DataFrame(rows).round(1).to_string(index=False)}")


def print_ranges(title: str, table: pd.DataFrame, by: list[str], columns: list[str]) -> None:
    ranges = table.groupby(by, sort=False)[columns].agg(["mean", "min", "max"])
    print(f"\n{title}\n{ranges.round(4).to_string()}")


def plot_coverage(table: pd.DataFrame) -> None:
    figure, axes = plt.subplots(1, 4, figsize=(10, 3.7), sharey=True, layout="constrained")
    size = table.eval("students * student_fraction / (areas * area_fraction)")
    for ax, name in zip(axes, NAMES, strict=True):
        for level, (label, colour, marker) in LEVELS.items():
            cells = table[(table["estimator"] == name) & (table["correlation"] == level)]
            x, y = size[cells.index], 100 * cells["coverage"]
            ax.scatter(x, y, 16, colour, marker=marker, label=label, linewidths=0, alpha=0.8)
        ax.axhline(95, color="0.6", linewidth=0.8)
        ax.set(title=NAMES[name], xlabel="Students sampled per area", xscale="log")
        ax.set_xticks([15, 30, 60, 120], labels=["15", "30", "60", "120"])
        ax.minorticks_off()
    axes[0].set_ylabel("Coverage (%)")
    axes[0].legend(title="Correlation", frameon=False, loc="lower left")
    figure.suptitle("Coverage of 95% intervals in each of 81 simulated cells")
    figure.savefig(RESULTS / "study_coverage.png", dpi=110)


def write(table: pd.DataFrame, name: str) -> None:
    errors = {column: table[column].map("{:.2g}".format) for column in table.filter(like="_mcse")}
    record.write(table.assign(**errors), RESULTS / name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--work", type=Path, default=PROJECT / "results")
    parser.add_argument("--cores", type=int)
    args = parser.parse_args()
    work = args.work / record.commit()
    common = {"random_seed": SEED, "cores": args.cores}
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})

    both = beside_paper(irtsae.study(out=work / "paper", **common).table)
    write(both, "study_cells.csv")
    plot_coverage(both)
    print_orderings(both)
    print_trends(both)
    ratios = ["paper_se_over_direct", "se_over_direct", "rmse_over_direct"]
    print_ranges("Ratios to the direct estimator", both, ["correlation", "estimator"], ratios)
    errors = ["paper_relative_bias", "relative_bias", "rmse", "mse_ratio", "coverage", "length"]
    print_ranges("Errors", both, ["estimator"], errors)
    print_ranges("Monte Carlo errors", both, ["estimator"], [f"{name}_mcse" for name in errors[1:]])
    with_the_posterior(work, **common)


def with_the_posterior(work: Path, **common: int | None) -> None:
    """The cells with the fewest students an area. Every estimator gets the same few samples."""
    table = irtsae.study(
        out=work / "posterior", missing=0.1, area_fraction=0.7, student_fraction=0.05,
        correlation=["high", "low"], replicates=POSTERIOR_REPLICATES,
        posterior_replicates=POSTERIOR_REPLICATES, **common,
    ).table  # fmt: skip
    write(table, "study_posterior.csv")
    shown = ["correlation", "estimator", "rmse", "rmse_over_eblup", "mse_ratio", "coverage"]
    print(f"\nWith the posterior\n{table[shown].round(3).to_string(index=False)}")


if __name__ == "__main__":
    main()
