"""The commands that sample: `irtsae fit`, `irtsae example` and `irtsae study`."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import typer

import irtsae
from irtsae import Assessment, Fit, JointModel, sample, simulate, write_report
from irtsae.cli import exit_unless_converged
from irtsae.cli.flags import given, with_flags
from irtsae.cli.folder import CHECKPOINT, results_folder, run_to_the_end
from irtsae.cli.results import choices, path_from, tables_of, write_results
from irtsae.data.covariates.formulas import formula_columns
from irtsae.data.files.names import Scoped
from irtsae.data.files.output import write_table
from irtsae.data.files.tables import read_table
from irtsae.data.geography.boundaries import are_boundaries
from irtsae.data.responses.layouts import item_parameters
from irtsae.errors import IrtsaeError, recorded_warnings, warn
from irtsae.inference.estimates.grouping import Grouping, area_key, keys_of, require_several_areas
from irtsae.inference.estimates.population.cells import Cells
from irtsae.inference.sampling import DRAWS
from irtsae.report.names import names_by_label
from irtsae.report.plots.maps import Map


@with_flags(
    Assessment,
    JointModel,
    sample,
    write_report,
    argument="students",
    without="data priors model fit path comparison command",
)
def fit(
    invocation: typer.Context,
    out: Path,
    differences_by: str | None = None,
    plausible_values: int | None = None,
    **flags: Any,
) -> None:
    """Estimate each area's mean ability from item responses, and check it against the EBLUP.

    A flag overrides a preset, as in --weight none. An interrupted run goes on when the same
    command is given again.

    Parameters
    ----------
    out
        The folder for the results.
    differences_by
        A column of regions, to add each area's difference from its own, and their shares at `cuts`.
    plausible_values
        How many to write, and to draw for the EBLUP. By default 5, and for the EBLUP their limit.
    checkpoint
        The folder where the run saves itself, to be resumed. By default one in `out`.
    boundaries
        The areas' polygons, for the report's maps. By default any in `neighbours`.
    overwrite
        Replace earlier results.
    """
    chosen = {"command": invocation.obj} | choices(invocation.params)
    _check_plausible_values(plausible_values, flags["chains"], flags["draws"])
    new_results = invocation.with_resource(results_folder(out, invocation.params))
    with recorded_warnings() as of_other_files:  # the data and the model record theirs
        _read_other_files(flags)
        data = _assessment(flags, differences_by)
        drawn = None
        if flags["boundaries"] is not None:
            drawn = Map.of(flags["boundaries"], data)
            chosen["boundaries"] = path_from(out, Path(flags["boundaries"]))
        chosen["names"] = names_by_label(flags["area_names"], data)
    model = JointModel(data, **given(JointModel, flags))
    model.warnings += tuple(of_other_files)
    _check_groups(model, differences_by)
    print(model, file=sys.stderr)

    def write(result: Fit) -> None:
        with new_results() as folder:
            write_results(result, folder, chosen, drawn, flags["cores"])
        _point_to(out)

    checkpoint = Path(flags["checkpoint"] or out / CHECKPOINT)
    run = partial(sample, model, **given(sample, flags))
    result = run_to_the_end(run, write, checkpoint, flags["overwrite"])
    print(result.diagnostics().verdict, file=sys.stderr)
    exit_unless_converged(result.converged)


def _check_plausible_values(count: int | None, chains: int, draws: int | None) -> None:
    """Refuse before sampling what the fit could not give: each value takes a draw of its own."""
    most = chains * (DRAWS if draws is None else draws)
    if count is not None and most > 0 and not 2 <= count <= most:  # `sample` judges its own flags
        raise IrtsaeError(
            f"--plausible-values is {count}. Ask for 2 to {most:,}, the number of draws, or leave "
            "it out for a comparison that does not depend on chance."
        )


def _check_groups(model: JointModel, differences_by: str | None) -> None:
    """Refuse before sampling groups of areas that have no mean, and warn of areas left out."""
    if differences_by is not None:
        require_several_areas(model.data)
    spec = model.specification
    groups = Grouping(spec, Cells(spec.design), keys_of(spec, area_key(spec.data, differences_by)))
    if groups.caution:
        warn(groups.caution)


def _read_other_files(flags: dict[str, Any]) -> None:
    """Put the model's tables in place of their paths, read with `--encoding` and `--decimal`.

    Two files may serve twice: boundaries as neighbours and for maps, and an item table for the
    booklets.
    """
    tables, neighbours = ["item_table", "subgroup_sizes"], flags["neighbours"]
    if neighbours is not None and are_boundaries(neighbours):
        flags["boundaries"] = flags["boundaries"] or neighbours
    elif neighbours is not None and not neighbours.lower().endswith(".gal"):
        tables.append("neighbours")
    for name in filter(flags.get, tables):
        options = {"encoding": flags["encoding"], "decimal": flags["decimal"]}
        flags[name] = read_table(flags[name], item_parameters=name == "item_table", **options)
    if flags["booklet"] and flags["booklets"] is None and flags["item_table"] is not None:
        table = flags["item_table"]
        flags["booklets"], flags["item_table"] = table, item_parameters(table)


def _assessment(flags: dict[str, Any], differences_by: str | None) -> Assessment:
    """The data, with only those of the students' columns that the flags name."""
    columns = formula_columns(flags["student_formula"]) + formula_columns(flags["area_formula"])
    columns += filter(None, (differences_by, flags["regions"], flags["area_names"]))
    keywords = given(Assessment, flags)
    keywords["columns"] = [*columns, Scoped(flags["subgroups"]), Scoped(flags["columns"])]
    for name in ("weight", "cluster", "student_id", "not_reached"):  # those that a preset fills
        if flags["preset"] and keywords.get(name, "given").lower() in ("none", ""):
            keywords[name] = None
    return Assessment(**keywords)


@with_flags()
def example(
    invocation: typer.Context,
    out: Path | None = None,
    random_seed: int = 1,
    overwrite: bool = False,
) -> None:
    """Fit a small simulated assessment, and print the estimates against the truth.

    Parameters
    ----------
    out
        Also write the data and all results in this folder.
    random_seed
        For the simulation and the sampler.
    overwrite
        Replace earlier results.
    """
    inputs, chosen = ("students.csv", "population.csv"), {"command": invocation.obj}
    new_results = out and invocation.with_resource(results_folder(out, invocation.params, inputs))
    truth = simulate(students=800, areas=30, sampled_areas=26, random_seed=random_seed)
    model = JointModel(truth.assessment(), student_formula="female + ses", area_formula="spending")
    result = sample(model, random_seed=random_seed)
    if out and new_results:
        with new_results() as folder:
            write_table(truth.students, folder / inputs[0], private=True)
            write_table(truth.areas, folder / inputs[1])
            tables = write_results(result, folder, chosen)
        _point_to(out)
    else:
        tables = tables_of(result, chosen)
    table = tables.full("areas")[["area", "n", "estimate", "lower", "upper"]]
    table["truth"] = truth.areas["true_mean"]
    table = table.join(tables.full("comparison")[["direct", "eblup"]])
    sampled = table[table["n"] > 0]
    errors = sampled[["estimate", "eblup", "direct"]].sub(sampled["truth"], axis=0)
    posterior, eblup, direct = np.sqrt((errors**2).mean())
    covered = table["truth"].between(table["lower"], table["upper"]).sum()
    print(
        "A simulated assessment: 800 students in 26 of 30 areas answer 20 items.\n",
        table.to_string(index=False, float_format="{:.1f}".format, na_rep=""),
        f"\nThe 95% intervals hold the truth in {covered} of {len(table)} areas.",
        f"RMSE in the sampled areas: posterior {posterior:.1f}, EBLUP {eblup:.1f}, "
        f"direct {direct:.1f}",
        result.diagnostics().verdict,
        sep="\n",
    )
    exit_unless_converged(result.converged)


@with_flags(irtsae.study)
def study(out: Path, **flags: Any) -> None:
    """Run the paper's simulation study, or one of your own design.

    Every combination of the factors' levels is a cell. The results are in results.csv in --out.
    """
    result = irtsae.study(out=out, **given(irtsae.study, flags))
    print(result, file=sys.stderr)
    exit_unless_converged(result.converged)


def _point_to(results: Path) -> None:
    start = "; start with report.html" if (results / "report.html").exists() else ""
    print(f"Results are in {results}{start}.", file=sys.stderr)
