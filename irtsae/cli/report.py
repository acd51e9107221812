"""`irtsae report`: the report again, from a saved fit and the choices that were saved with it."""

import sys
from pathlib import Path
from typing import Any

import typer

from irtsae import load, write_report
from irtsae.cli import exit_unless_converged
from irtsae.cli.flags import with_flags
from irtsae.cli.folder import report_path
from irtsae.cli.results import Choices
from irtsae.data.files.output import check_target
from irtsae.data.files.tables import read_table
from irtsae.errors import IrtsaeError, warn, whole
from irtsae.report.names import names_by_label
from irtsae.report.page import heading, write_page
from irtsae.report.plots.maps import Map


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
    saved = Choices.of(fit)
    chosen = saved.changed(flags | {"min_cell": min_cell})
    out = (out or folder).expanduser()
    out = out / "report.html" if out.is_dir() or not out.suffix else out
    target = check_target(out, overwrite=flags["overwrite"], kind="report")
    if flags["area_names"] is not None:
        table = None if areas is None else read_table(areas, encoding=encoding)
        chosen.names = names_by_label(flags["area_names"], fit.model.data, table)
    boundaries = flags["boundaries"]
    if boundaries is None and saved.boundaries is not None:
        boundaries = folder / saved.boundaries
        if not boundaries.is_file():
            warn(f"The report has no maps, as {boundaries} is gone. Give it with --boundaries.")
            boundaries = None
    drawn = None if boundaries is None else Map.of(boundaries, fit.model.data)
    limits = ("cuts", "max_se", "min_cell")
    if saved.command and any(getattr(chosen, name) != getattr(saved, name) for name in limits):
        warn("The CSV files and the workbook keep their own cuts and limits, unlike this report.")
        chosen.command = f"{saved.command}\n{invocation.obj}"
    tables, head = chosen.tables(fit), heading(chosen.title, chosen.date)
    with report_path(target) as path:
        write_page(tables, path, head, chosen.command, drawn, cores)
    print(f"The report is in {target}.", file=sys.stderr)
    exit_unless_converged(fit.converged)
