"""The checkpoint of `irtsae fit`, which lasts until a whole run's results are written."""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from irtsae.inference.fit import Fit

FOLDER = "checkpoint"


def unfinished(out: Path) -> bool:
    """Whether a run into this folder broke off. Any results there are then its own to replace."""
    from irtsae.inference.running.checkpoint import holds_a_run

    return holds_a_run(out.expanduser() / FOLDER)


def run_to_the_end(
    sample: Callable[..., "Fit"], write: Callable[["Fit"], object], folder: Path, overwrite: bool
) -> "Fit":
    """Sample with a checkpoint in `folder`, and write the results.

    Another run's checkpoint is given up only with `overwrite`.
    """
    from irtsae.inference.running.checkpoint import OtherRunError, clear, holds_a_run

    folder, finished = folder.expanduser(), False
    try:
        try:
            fit = sample(checkpoint=folder)
        except OtherRunError:
            if not overwrite:
                raise
            clear(folder)
            fit = sample(checkpoint=folder)
        write(fit)
        finished = not fit.partial
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        raise
    finally:
        if finished or not holds_a_run(folder):
            with suppress(OSError):  # it was never made, or holds other files too
                clear(folder)
                folder.rmdir()
    if not finished:
        print("The results are partial. The same command finishes the run.", file=sys.stderr)
    return fit
