"""`irtsae study`."""

import sys
from pathlib import Path
from typing import Any

import irtsae
from irtsae.cli import exit_unless_converged
from irtsae.cli.flags import given, with_flags


@with_flags(irtsae.study)
def study(out: Path, **flags: Any) -> None:
    """Run the paper's simulation study, or one of your own design.

    Every combination of the factors' levels is a cell. The results are in results.csv in --out.
    """
    result = irtsae.study(out=out, **given(irtsae.study, flags))
    print(result, file=sys.stderr)
    exit_unless_converged(result.converged)
