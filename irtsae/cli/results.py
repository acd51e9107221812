"""The output folder of a fit."""

import shlex
import sys
from codecs import BOM_UTF8
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from irtsae.errors import IrtsaeError, listing, warn

if TYPE_CHECKING:
    from irtsae.compare.comparison import Comparison
    from irtsae.inference.fit import Fit
    from irtsae.report.maps import Map
    from irtsae.report.tables import SlowTables

NOT_CONVERGED = 3
RESULT_FILES = (
    "fit.nc", "areas.csv", "items.csv", "coefficients.csv", "plausible_values.csv", "levels.csv",
    "clusters.csv", "differences.csv", "spreads.csv", "subgroups.csv", "gaps.csv",
    "subgroup_levels.csv", "comparison.csv", "report.html",
)  # fmt: skip
# Inputs may well have these names, so they count as results only by their first columns.
_HEADS = {
    "regions.csv": (b"region,n,estimate,", b"region,time,n,"),
    "changes.csv": (b"area,from_time,",),
    **dict.fromkeys(
        ("subscales.csv", "profiles.csv", "subscale_levels.csv", "subscale_comparison.csv"),
        (b"area,subscale,n,", b"area,time,subscale,n,"),
    ),
    "correlations.csv": (b"among,subscale,other,",),
}


def result_files(folder: Path, regions: object, time: object, subscales: object) -> list[str]:
    """Those that a fit with these keywords writes, and those of an earlier fit."""
    names, asked = list(RESULT_FILES), {"regions.csv": regions, "changes.csv": time}
    for name, heads in _HEADS.items():
        file, head = folder.expanduser() / name, b""
        with suppress(OSError), file.open("rb") as stream:
            head = stream.read(40).removeprefix(BOM_UTF8)
        names += [name] * bool(asked.get(name, subscales) or head.startswith(heads))
    return names


def prepare_results(
    folder: Path, names: Iterable[str], inputs: Iterable[Path | None], *, overwrite: bool
) -> Path:
    """Check the folder before sampling starts. Not even --overwrite may replace an input."""
    from irtsae.data.files.output import prepare_folder

    targets = {(folder.expanduser() / name).resolve() for name in names}
    clashes = [path for path in inputs if path and path.expanduser().resolve() in targets]
    if clashes:
        raise IrtsaeError(
            f"The results would replace the input {listing(clashes)}. Choose another --out folder."
        )
    return prepare_folder(folder, names, overwrite=overwrite)


def check_plausible_values(count: int | None, chains: int, draws: int | None) -> None:
    """Refuse before sampling what the fit could not give: each value takes a draw of its own."""
    from irtsae.inference.rounds import DRAWS

    most = chains * (DRAWS if draws is None else draws)
    if count is not None and most > 0 and not 2 <= count <= most:  # `sample` judges its own flags
        raise IrtsaeError(
            f"--plausible-values is {count}. Ask for 2 to {most:,}, the number of draws, or leave "
            "it out for a comparison that does not depend on chance."
        )


def write_results(
    fit: "Fit",
    folder: Path,
    cuts: list[float] | None,
    arguments: list[str],
    plausible_values: int | None = None,
    max_se: float | None = None,
    differences_by: str | None = None,
    drawn: "Map | None" = None,
    cores: int | None = None,
) -> "Comparison | None":
    """Fill a folder that `prepare_results` has checked. The fit is saved first."""
    import pandas as pd

    import irtsae
    from irtsae.data.files.output import write_table
    from irtsae.inference.estimates.differences import difference_table
    from irtsae.inference.estimates.publishing import warn_of_suppression
    from irtsae.report.page import write_page
    from irtsae.report.tables import SlowTables

    fit.save(folder / "fit.nc", overwrite=True)
    print(f"The fit is saved in {folder / 'fit.nc'}.", file=sys.stderr)
    # Nothing from an earlier run may pass for part of this one.
    names = result_files(folder, fit.model.regions, fit.model.data.time, fit.model.subscales)
    for name in names[1:]:
        (folder / name).unlink(missing_ok=True)
    write_table(fit.areas(max_se=max_se), folder / "areas.csv")
    if fit.model.data.cluster is not None:
        write_table(fit.clusters(max_se=max_se), folder / "clusters.csv")
    if fit.model.data.n_sites > 1:
        groupings = [None] if differences_by is None else [None, differences_by]
        tables = [difference_table(fit.model.specification, fit.draws, by) for by in groupings]
        write_table(pd.concat(tables, ignore_index=True), folder / "differences.csv")
    write_table(fit.items(), folder / "items.csv")
    write_table(fit.coefficients(), folder / "coefficients.csv")
    written = plausible_values or min(5, len(fit.draws))
    write_table(fit.plausible_values(written), folder / "plausible_values.csv")
    slow = SlowTables(fit, cuts, max_se)
    write_table(slow.spreads, folder / "spreads.csv")
    if slow.levels is not None:
        write_table(slow.levels, folder / "levels.csv")
    if fit.model.regions is not None:
        write_table(fit.regions(max_se=max_se), folder / "regions.csv")
    if slow.changes is not None:
        if slow.linking_caution:
            warn(slow.linking_caution)
        write_table(slow.changes, folder / "changes.csv")
    if fit.model.subgroups:
        warn_of_suppression(slow.subgroups, slow.limit, fit.model.scale[1], "subgroups")
        write_table(slow.subgroups, folder / "subgroups.csv")
        write_table(slow.gaps, folder / "gaps.csv")
        if slow.subgroup_levels is not None:
            write_table(slow.subgroup_levels, folder / "subgroup_levels.csv")
    if fit.model.subscales:
        _write_subscales(slow, folder)
    comparison = None
    if fit.model.data.area is not None:
        try:
            comparison = irtsae.compare_with_eblup(fit, plausible_values=plausible_values)
        except IrtsaeError as error:
            warn(f"comparison.csv is not written. {error}")
        else:
            write_table(comparison.table, folder / "comparison.csv")
            if fit.model.subscales:
                write_table(comparison.subscales(), folder / "subscale_comparison.csv")
    command = shlex.join(["irtsae", *arguments])
    write_page(slow, folder / "report.html", comparison, command, drawn, cores)
    print(f"Results are in {folder}; start with report.html.", file=sys.stderr)
    return comparison


def _write_subscales(tables: "SlowTables", folder: Path) -> None:
    from irtsae.data.files.output import write_table
    from irtsae.inference.estimates.publishing import warn_of_suppression

    model = tables.fit.model
    warn_of_suppression(tables.subscales, tables.limit, model.scale[1], "subscale means")
    write_table(tables.subscales, folder / "subscales.csv")
    if len(model.subscales) > 1:
        write_table(tables.profiles, folder / "profiles.csv")
        write_table(tables.correlations, folder / "correlations.csv")
    if tables.subscale_levels is not None:
        write_table(tables.subscale_levels, folder / "subscale_levels.csv")


def exit_unless_converged(fit: "Fit") -> None:
    if not fit.converged:
        raise typer.Exit(NOT_CONVERGED)
