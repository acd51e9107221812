"""`irtsae.write_report`: one HTML file that needs no network.

The other modules give the values, the tables and the pictures. The words, the style and the script
are in `templates/`, where `page.html.jinja` is the frame. Every value is escaped, and loses its
folders.
"""

import base64
import datetime
import hashlib
import os
from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from irtsae.data.files.output import atomic_path, check_target
from irtsae.errors import IrtsaeError, counted
from irtsae.inference.fit import Fit
from irtsae.limits import MIN_CELL
from irtsae.report import blocks, findings, methods, plots, privacy, reproduction, sections, trust
from irtsae.report.names import AreaNames, names_by_label
from irtsae.report.plots.estimates import between
from irtsae.report.plots.maps import Map
from irtsae.report.tables import Tables, require_fit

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
    min_cell: int = MIN_CELL,
    boundaries: "str | os.PathLike[str] | GeoDataFrame | None" = None,
    title: str | None = None,
    date: str | datetime.date | None = None,
    area_names: AreaNames = None,
    command: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a self-contained HTML report of a fit, and return its path.

    It opens with a verdict and the findings in plain words. The estimates follow, then the checks
    with what any failure does to the estimates, the methods, and appendices. It holds no student's
    record, and no path or address from your machine. A browser prints it on A4.

    Parameters
    ----------
    comparison
        The result of `irtsae.compare_with_eblup` for this fit.
    cuts
        Increasing scores that part the proficiency levels. Their shares are then reported for the
        whole, any regions, and the areas.
    max_se
        Estimates with a larger ``se`` are flagged as imprecise. By default 0.3 of the scale's SD.
    min_cell
        The fewest students behind a figure that is published. No figure is shown from which the
        results of fewer could be read.
    boundaries
        The areas' polygons, for maps and a check of spatial autocorrelation. See
        `irtsae.plots.area_map`.
    title
        The report's title.
    date
        The report's date, which may be any text. By default today's.
    area_names : str or mapping, optional
        The column of the areas' names, in the areas table or the students. A mapping from their
        labels will do too.
    command
        The command line that made the fit. Without it the report gives Python.
    overwrite
        Whether to replace an existing file.
    """
    require_fit(fit)
    head, target = heading(title, date), check_target(path, overwrite=overwrite, kind="report")
    names = names_by_label(area_names, fit.model.data)
    drawn = None if boundaries is None else Map.of(boundaries, fit.model.data)
    tables = Tables(
        fit, cuts, max_se, min_cell=min_cell, comparison=comparison, names=names, last_time=True
    )
    write_page(tables, target, head, command, drawn)
    return target


def heading(title: str | None, date: str | datetime.date | None) -> tuple[str, str]:
    """The report's title and date, as text."""
    if not isinstance(title, str | None):
        raise IrtsaeError(f"title is {title!r}. Give text.")
    date = date or datetime.date.today()
    if isinstance(date, datetime.date):
        date = f"{date.day} {date:%B %Y}"
    if not isinstance(date, str):
        raise IrtsaeError(f"date is {date!r}. Give a datetime.date, or text such as 'May 2026'.")
    return title or "Estimates of mean ability", date


def write_page(
    tables: Tables,
    target: Path,
    head: tuple[str, str],
    command: str | None,
    drawn: Map | None = None,
    cores: int | None = None,
) -> str:
    """Check the fit and write its report, from tables that may be made already.

    Returns the verdict's one line.
    """
    privacy.require_enough_students(tables)
    for name in tables.published:  # a wrong option stops here, and not after the slow checks
        tables.full(name)
    tables.fit.estimator.posterior.forget()  # the checks need the memory
    outcomes = trust.checks(tables, drawn, cores)
    fit, verdict = tables.fit, trust.verdict(tables, outcomes)
    warned = dict.fromkeys([*fit.model.data.warnings, *fit.model.warnings])
    page = _render(
        title=head[0],
        date=head[1],
        tables=tables,
        score_form=f"z,.{tables.digits}f",
        table_of=partial(sections.block, tables),
        convergence=fit.diagnostics(),
        verdict=verdict,
        input_warnings=[words for words in warned if words not in verdict.cautions],
        estimates=sections.estimates(tables),
        maps=drawn and sections.map_pictures(tables, drawn),
        trend=findings.spread_trend(fit),
        moments=findings.shape_moments(fit),
        comparison=sections.comparison(tables),
        checks=outcomes,
        items=trust.items(tables, outcomes),
        data=methods.data(tables),
        methods=methods.methods(tables),
        command=command and privacy.public_command(command),
        script=reproduction.script(fit, tables.max_se),
        settings=reproduction.settings(fit),
        versions=reproduction.versions(fit),
    )
    with atomic_path(target) as temporary:
        # A command line can hold bytes that are not text.
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")
    return verdict_line(verdict)


def verdict_line(verdict: object) -> str:
    """The one line of a `trust.verdict`."""
    return str(_TEMPLATES.get_template("verdict.html.jinja").module.line(verdict))  # type: ignore[attr-defined]


def _public(value: object) -> object:
    """Whatever text goes into the page. What is marked as HTML has been through here already."""
    return privacy.without_folders(value) if type(value) is str else value


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("irtsae.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    finalize=_public,
)
_TEMPLATES.filters["as_text"] = lambda number, form=",": format(number, form)
_TEMPLATES.globals.update(
    between=between,
    counted=counted,
    flag_cautions=sections.flag_cautions,
    overview=findings.overview,
    overviews=findings.overviews,
    pictures=lambda plot, source, *size: blocks.pictures(partial(plot, source), *size),
    plots=plots,
    plot_region_levels=sections.plot_region_levels,
)


def _render(**values: object) -> str:
    behaviour = files("irtsae.report").joinpath("templates/report.js").read_text(encoding="utf-8")
    # The page's content policy lets the script with this digest run, and no other.
    digest = base64.b64encode(hashlib.sha256(behaviour.encode()).digest()).decode()
    template = _TEMPLATES.get_template("page.html.jinja")
    return template.render(values, behaviour=behaviour, behaviour_hash=digest)
