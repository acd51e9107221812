"""What `irtsae fit` writes: the saved fit, a file for each table, the report and the workbook."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from irtsae import Fit, compare_with_eblup
from irtsae.cli.flags import given
from irtsae.data.disclosure import checked_min_cell
from irtsae.data.files.output import write_table
from irtsae.errors import IrtsaeError, warn
from irtsae.inference.estimates.estimator import checked_cuts
from irtsae.inference.estimates.publishing import se_limit
from irtsae.limits import MIN_CELL
from irtsae.report.page import heading, write_page
from irtsae.report.plots.maps import Map
from irtsae.report.privacy import require_enough_students
from irtsae.report.tables import Tables
from irtsae.report.workbook import write_workbook

_ATTRIBUTE = "irtsae_report"


@dataclass
class Choices:
    """The flags for a report. They are saved with the fit, so that `irtsae report` can repeat it.

    `boundaries` is a path from the saved fit's folder, and `names` go by label.
    """

    command: str | None = None
    cuts: list[float] | None = None
    max_se: float | None = None
    plausible_values: int | None = None
    title: str | None = None
    date: str | None = None
    boundaries: str | None = None
    names: dict[str, str] = field(default_factory=dict)
    min_cell: int = MIN_CELL

    @classmethod
    def of(cls, fit: Fit) -> "Choices":
        """Those that were saved with a fit, or the defaults."""
        return cls(**given(cls, json.loads(fit.idata.attrs.get(_ATTRIBUTE, "{}"))))

    def changed(self, flags: Mapping[str, Any]) -> "Choices":
        """These choices with any `flags` in their place, which are refused at once if wrong."""
        chosen = replace(self, **given(Choices, flags))
        if chosen.cuts is not None:
            checked_cuts(chosen.cuts)
        se_limit(chosen.max_se, 1, "--max-se")
        checked_min_cell(chosen.min_cell)
        return chosen

    def tables(self, fit: Fit, differences_by: str | None = None) -> Tables:
        """The fit's tables, with its comparison with the EBLUP if one can be made."""
        comparison = None
        if fit.model.data.area is not None:
            try:
                comparison = compare_with_eblup(
                    fit, plausible_values=self.plausible_values, min_cell=self.min_cell
                )
            except IrtsaeError as error:
                warn(f"There is no comparison with the EBLUP. {error}")
        options = given(Tables, vars(self) | {"differences_by": differences_by})
        return Tables(fit, comparison=comparison, last_time=True, **options)


def path_from(folder: Path, file: Path) -> str:
    """Relative where that is possible, so that the two can be moved together."""
    file = file.expanduser().resolve()
    if file.anchor != folder.resolve().anchor:
        return str(file)
    return Path(os.path.relpath(file, folder.resolve())).as_posix()


def write_results(
    fit: Fit,
    folder: Path,
    chosen: Choices,
    differences_by: str | None = None,
    drawn: Map | None = None,
    cores: int | None = None,
) -> Tables:
    """Fill an empty folder, and return the tables. The fit goes first, lest a later step fail.

    The CSV files are the analyst's, so their suppressed rows are marked and keep their figures.
    """
    fit.idata.attrs[_ATTRIBUTE] = json.dumps(asdict(chosen))
    fit.save(folder / "fit.nc")
    values = fit.plausible_values(chosen.plausible_values or min(5, len(fit.draws)))
    write_table(values, folder / "plausible_values.csv", private=True)
    tables = chosen.tables(fit, differences_by)
    for name in tables.published:
        write_table(tables.full(name), folder / f"{name}.csv")
    for caution in tables.cautions(*tables.published):
        warn(caution)
    try:
        require_enough_students(tables)
    except IrtsaeError as error:
        warn(f"There is no report or workbook, but the analyst's tables are written. {error}")
        return tables
    head = heading(chosen.title, chosen.date)
    verdict = write_page(tables, folder / "report.html", head, chosen.command, drawn, cores)
    lines = [*head, verdict, "report.html has the checks and the methods."]
    sheets = {name: tables.full(name) for name in tables.published}
    write_workbook(sheets, folder / "report_tables.xlsx", lines, chosen.names)
    return tables
