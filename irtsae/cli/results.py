"""What `irtsae fit` writes, and `irtsae report`, which writes its report again.

The flags that shape the results are saved with the fit, as its `choices`: a dictionary in which
``boundaries`` is a path from the saved fit's folder, and ``names`` are the areas' by label.
"""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer

from irtsae import Fit, compare_with_eblup, load, write_report
from irtsae.cli import exit_unless_converged
from irtsae.cli.flags import given, with_flags
from irtsae.cli.folder import report_path
from irtsae.data.disclosure import checked_min_cell
from irtsae.data.files.output import check_target, write_table
from irtsae.data.files.tables import read_table
from irtsae.errors import IrtsaeError, warn, whole
from irtsae.inference.estimates.estimator import checked_cuts
from irtsae.inference.estimates.publishing import se_limit
from irtsae.limits import MIN_CELL
from irtsae.report.names import names_by_label
from irtsae.report.page import heading, write_page
from irtsae.report.plots.maps import Map
from irtsae.report.privacy import require_enough_students
from irtsae.report.tables import Tables
from irtsae.report.workbook import write_workbook

_ATTRIBUTE = "irtsae_report"
_LIMITS = {"cuts": None, "max_se": None, "min_cell": MIN_CELL}
_CHOSEN = (*_LIMITS, "plausible_values", "differences_by", "title", "date")

type Choices = dict[str, Any]


def choices(flags: Mapping[str, Any]) -> Choices:
    """Those of the flags that are given and are to be saved. A wrong one is refused at once."""
    chosen = {name: flags[name] for name in _CHOSEN if flags.get(name) is not None}
    if "cuts" in chosen:
        checked_cuts(chosen["cuts"])
    se_limit(chosen.get("max_se"), 1, "--max-se")
    checked_min_cell(chosen.get("min_cell", MIN_CELL))
    return chosen


def tables_of(fit: Fit, chosen: Choices) -> Tables:
    """The fit's tables, with its comparison with the EBLUP if one can be made."""
    comparison = None
    if fit.model.data.area is not None:
        try:
            comparison = compare_with_eblup(fit, **given(compare_with_eblup, chosen))
        except IrtsaeError as error:
            warn(f"There is no comparison with the EBLUP. {error}")
    return Tables(fit, comparison=comparison, last_time=True, **given(Tables, chosen))


def path_from(folder: Path, file: Path) -> str:
    """Relative where that is possible, so that the two can be moved together."""
    folder, file = folder.expanduser().resolve(), file.expanduser().resolve()
    return (
        file.relative_to(folder, walk_up=True) if file.anchor == folder.anchor else file
    ).as_posix()


def write_results(
    fit: Fit, folder: Path, chosen: Choices, drawn: Map | None = None, cores: int | None = None
) -> Tables:
    """Fill an empty folder, and return the tables. The fit goes first, lest a later step fail.

    The CSV files are the analyst's, so their suppressed rows are marked and keep their figures.
    """
    fit.idata.attrs[_ATTRIBUTE] = json.dumps(chosen)
    fit.save(folder / "fit.nc")
    values = fit.plausible_values(chosen.get("plausible_values") or min(5, len(fit.draws)))
    write_table(values, folder / "plausible_values.csv", private=True)
    tables = tables_of(fit, chosen)
    published = {name: tables.full(name) for name in tables.published}
    for name, table in published.items():
        write_table(table, folder / f"{name}.csv")
    for caution in tables.cautions(*published):
        warn(caution)
    try:
        require_enough_students(tables)
    except IrtsaeError as error:
        warn(f"There is no report or workbook, but the analyst's tables are written. {error}")
        return tables
    head = heading(chosen.get("title"), chosen.get("date"))
    verdict = write_page(tables, folder / "report.html", head, chosen.get("command"), drawn, cores)
    lines = [*head, verdict, "report.html has the checks and the methods."]
    write_workbook(published, folder / "report_tables.xlsx", lines, tables.names)
    return tables


@with_flags(write_report, argument="fit", without="path comparison command")
def report(
    invocation: typer.Context,
    out: Path | None = None,
    areas: Path | None = None,
    encoding: str | None = None,
    cores: int | None = None,
    min_cell: int | None = None,
    **flags: Any,
) -> None:
    """Make the report again from a saved fit. A flag left out is as `irtsae fit` was given it.

    Parameters
    ----------
    fit
        A saved fit, such as fit.nc.
    out
        An .html file or a folder. By default report.html beside the fit.
    areas
        A table with the areas' names, if the fit lacks them.
    encoding
        The text encoding of `areas`, such as cp1252.
    cores
        How many cores the checks may use. By default all.
    """
    if areas is not None and flags["area_names"] is None:
        raise IrtsaeError("--areas gives the areas' names. Name their column with --area-names.")
    cores = None if cores is None else whole("--cores", cores)
    fit, folder = load(flags["fit"]), Path(flags["fit"]).expanduser().parent
    saved = _LIMITS | json.loads(fit.idata.attrs.get(_ATTRIBUTE, "{}"))
    chosen = saved | choices(flags | {"min_cell": min_cell})
    out = (out or folder).expanduser()
    out = out / "report.html" if out.is_dir() or not out.suffix else out
    target = check_target(out, overwrite=flags["overwrite"], kind="report")
    if flags["area_names"] is not None:
        table = None if areas is None else read_table(areas, encoding=encoding)
        chosen["names"] = names_by_label(flags["area_names"], fit.model.data, table)
    boundaries = flags["boundaries"]
    if boundaries is None and saved.get("boundaries"):
        boundaries = folder / saved["boundaries"]
        if not boundaries.is_file():
            warn(f"The report has no maps, as {boundaries} is gone. Give it with --boundaries.")
            boundaries = None
    drawn = None if boundaries is None else Map.of(boundaries, fit.model.data)
    if saved.get("command") and any(chosen[name] != saved[name] for name in _LIMITS):
        warn("The CSV files and the workbook keep their own cuts and limits, unlike this report.")
        chosen["command"] += f"\n{invocation.obj}"
    tables, head = tables_of(fit, chosen), heading(chosen.get("title"), chosen.get("date"))
    with report_path(target) as path:
        write_page(tables, path, head, chosen.get("command"), drawn, cores)
    print(f"The report is in {target}.", file=sys.stderr)
    exit_unless_converged(fit.converged)
