"""The folder of a fit's results: which files are a run's to replace, and when.

The folder is checked before the data are read, and the new files take the place of the earlier
ones all at once. The run's checkpoint lies there too, until its results are written.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path

from irtsae.data.files.output import RECORD, OutputFolder
from irtsae.errors import IrtsaeError
from irtsae.inference.fit import Fit
from irtsae.inference.running.checkpoint import OtherRunError, clear, held, holds_a_run
from irtsae.report.tables import published_names

CHECKPOINT = "checkpoint"


def result_files(flags: Mapping[str, object]) -> dict[str, bool]:
    """Every file that a fit can write, and whether one with these flags may."""
    has = {name: flags.get(name) for name in ("cuts", "regions", "time", "subgroups", "subscales")}
    has["cluster"] = flags.get("cluster") or flags.get("preset")
    due = published_names(has | {"any_regions": has["regions"] or flags.get("differences_by")})
    always = ("fit.nc", "report.html", "report_tables.xlsx", "plausible_values.csv")
    return dict.fromkeys(always, True) | {
        f"{name}.csv": name in due for name in published_names({})
    }


@contextmanager
def results_folder(
    out: Path, flags: Mapping[str, object], also: Iterable[str] = ()
) -> Iterator[Callable[[], AbstractContextManager[Path]]]:
    """Hold the folder. Refuse at once if the results, or `also`, would cost a file there.

    Yields `OutputFolder.replacing`: a folder to write in, whose files then replace earlier results.
    """
    files = result_files(flags) | dict.fromkeys(also, True)
    with OutputFolder.held(out) as folder:
        earlier = folder.recorded(files)
        # If a run into this folder broke off, any results there are its own to replace.
        unfinished = holds_a_run(folder.path / CHECKPOINT)
        folder.require_replaceable(
            [name for name, due in files.items() if due or name in earlier],
            overwrite=bool(flags.get("overwrite")) or unfinished,
        )
        yield partial(folder.replacing, earlier)


@contextmanager
def report_path(target: Path) -> Iterator[Path]:
    """Where to write a report again. Among a fit's results it is guarded and recorded like them."""
    if not target.with_name(RECORD).exists():
        if target.is_file() and b"irtsae" not in target.read_bytes():
            raise IrtsaeError(
                f"{target} is no report of irtsae's, so not even --overwrite replaces it. Move it, "
                "or choose another --out."
            )
        yield target
        return
    with OutputFolder.held(target.parent) as folder:
        folder.require_replaceable([target.name])
        with folder.replacing() as new:
            yield new / target.name


def run_to_the_end(
    sample: Callable[..., Fit], write: Callable[[Fit], object], folder: Path, overwrite: bool
) -> Fit:
    """Sample with a checkpoint in `folder`, and write the results.

    Another run's checkpoint is given up only with `overwrite`.
    """
    folder = folder.expanduser()
    try:
        with held(folder):
            try:
                fit = sample(checkpoint=folder)
            except OtherRunError:
                if not overwrite:
                    raise
                clear(folder)
                fit = sample(checkpoint=folder)
            finally:
                if not holds_a_run(folder):
                    clear(folder)
            write(fit)
            if not fit.partial:
                clear(folder)
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        raise
    finally:
        with suppress(OSError):  # it holds a run to finish, or other files
            folder.rmdir()
    if fit.partial:
        print("The results are partial. The same command finishes the run.", file=sys.stderr)
    return fit
