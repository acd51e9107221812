"""`irtsae.write_report`: one HTML file that needs no network."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from irtsae.data.files.output import atomic_path, check_target
from irtsae.inference.estimates.distributions import checked_cuts
from irtsae.inference.estimates.publishing import se_limit
from irtsae.inference.fit import Fit
from irtsae.report import (
    check_sections,
    reproduction,
    sections,
    spread_section,
    structure_sections,
    subgroup_section,
    subscale_section,
)
from irtsae.report.inputs import charted_time, comparison_table, require_fit
from irtsae.report.maps import Map, report_map
from irtsae.report.tables import SlowTables

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from irtsae.compare.comparison import Comparison


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    comparison: "Comparison | None" = None,
    cuts: Sequence[float] | None = None,
    max_se: float | None = None,
    boundaries: "str | os.PathLike[str] | GeoDataFrame | None" = None,
    command: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a self-contained HTML report of a fit, and return its path.

    The verdict comes first, then the data, the estimates, any changes, the spreads and shape, any
    subgroups and subscales, the comparison, the diagnostics and checks, and how to reproduce the
    run. It holds every area's and subgroup's estimate, and no student's record.

    Parameters
    ----------
    comparison
        The result of `irtsae.compare_with_eblup` for this fit.
    cuts
        Increasing scores that part the proficiency levels, whose shares are then reported.
    max_se
        Estimates with a larger ``se`` are flagged as imprecise, as in `Fit.areas`.
    boundaries
        The areas' polygons, as in `irtsae.plots.area_map`. They add maps, and a check of spatial
        autocorrelation.
    command
        The command line that made the fit. Without it the report gives Python.
    overwrite
        Whether to replace an existing file.
    """
    require_fit(fit)
    if comparison is not None:
        comparison_table(comparison, fit)
    if cuts is not None:
        checked_cuts(cuts)
    se_limit(max_se, fit.model.scale[1])
    target = check_target(path, overwrite=overwrite, kind="report")
    drawn = None if boundaries is None else report_map(boundaries, fit.model.data)
    write_page(SlowTables(fit, cuts, max_se), target, comparison, command, drawn)
    return target


def write_page(
    tables: SlowTables,
    target: Path,
    comparison: "Comparison | None",
    command: str | None,
    drawn: Map | None = None,
    cores: int | None = None,
) -> None:
    """`write_report` after its checks, with tables that the caller may have used already."""
    page = _render(tables, comparison, command, drawn, cores)
    with atomic_path(target) as temporary:
        # A command line can hold bytes that are not text.
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _render(
    tables: SlowTables, comparison: "Comparison | None", command: str | None, drawn: Map | None,
    cores: int | None,
) -> str:  # fmt: skip
    fit, max_se = tables.fit, tables.max_se
    outcomes = check_sections.checks(fit, comparison, drawn, cores)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("irtsae.report", "."), autoescape=True,
        undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    return environment.get_template("report.html.jinja").render(
        partial=fit.partial,
        convergence=fit.diagnostics(),
        data=sections.data(fit),
        charted_time=charted_time(fit.model.data),
        estimates=sections.estimates(fit, comparison, max_se),
        levels=None if tables.levels is None else sections.levels(fit, tables.levels),
        maps=structure_sections.maps(tables, drawn),
        regions=structure_sections.regions(tables),
        changes=structure_sections.changes(tables),
        spreads=spread_section.spreads(tables),
        subgroups=subgroup_section.subgroups(tables),
        subscales=subscale_section.subscales(tables, comparison),
        comparison=None if comparison is None else sections.comparison(comparison),
        diagnostics=sections.diagnostics(fit),
        checks=outcomes,
        items=check_sections.items(fit, outcomes),
        command=command,
        script=reproduction.script(fit, max_se),
        settings=reproduction.settings(fit, max_se),
        priors=fit.model.priors,
        versions=reproduction.versions(fit),
    )
