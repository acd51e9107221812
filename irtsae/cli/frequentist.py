"""`irtsae direct` and `irtsae fay-herriot`: one call of the library, and its tables written."""

import sys
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import irtsae
from irtsae.cli.flags import given, with_flags
from irtsae.data.files.output import beside, check_target, write_table
from irtsae.errors import IrtsaeError


def _check_targets(
    out: str | PathLike | None = None, overwrite: bool = False, kinds: Sequence[str] = ()
) -> list[Path]:
    """Refuse, before the work, files that cannot be written. Returns those for further `kinds`.

    Parameters
    ----------
    out
        A .csv, .xlsx or .parquet file. By default CSV goes to standard output.
    overwrite
        Replace existing output.
    """
    if out is None:
        return []
    check_target(out, overwrite=overwrite)
    return [check_target(beside(Path(out), kind), overwrite=overwrite) for kind in kinds]


@with_flags(irtsae.direct, _check_targets, argument="students", without="kinds")
def direct(**flags: Any) -> None:
    """Estimate area means from plausible values and the survey design.

    With --subgroups and --out direct.csv, it also writes direct_subgroups.csv and direct_gaps.csv.
    """
    out, overwrite = flags["out"], flags["overwrite"]
    kinds = ["subgroups", "gaps"] if flags["subgroups"] else []
    if kinds and out is None:
        raise IrtsaeError(
            "--subgroups makes three tables, and standard output holds one. Give --out: with "
            "direct.csv, the others are direct_subgroups.csv and direct_gaps.csv."
        )
    paths = _check_targets(out, overwrite, kinds)
    result = irtsae.direct(**given(irtsae.direct, flags))
    further = {paths[0]: result.subgroups(), paths[1]: result.gaps()} if paths else None
    write_table(result.table, out, overwrite=overwrite, further=further)


@with_flags(irtsae.fay_herriot, _check_targets, argument="areas", without="kinds")
def fay_herriot(**flags: Any) -> None:
    """Improve direct estimates with the Fay-Herriot model.

    With --time and --out eblup.csv, it also writes eblup_changes.csv.
    """
    out, overwrite = flags["out"], flags["overwrite"]
    paths = _check_targets(out, overwrite, ["changes"] if flags["time"] else [])
    result = irtsae.fay_herriot(**given(irtsae.fay_herriot, flags))
    further = {path: result.changes() for path in paths}
    write_table(result.table, out, overwrite=overwrite, further=further)
    print(result, file=sys.stderr)
