"""The command line.

A command is a function that `flags.py` gives the flags of the library's functions behind it. It is
loaded only when it is asked for, so that `irtsae --help` starts at once and the frequentist
commands run without PyMC. `fit.py` has the commands that sample, `results.py` what they write and
the command that reports again, and `folder.py` which files they may replace.
"""

import atexit
import gc
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from irtsae.errors import IrtsaeError, IrtsaeWarning
from irtsae.signals import sigterm_as_ctrl_c
from irtsae.version import VERSION

BAD_INPUT, NOT_CONVERGED = 2, 3
# Each command's module in this folder, and its line in `irtsae --help`.
COMMANDS = {
    "example": ("fit", "Fit a small simulated assessment, and show the truth."),
    "fit": ("fit", "Estimate each area's mean ability from item responses."),
    "report": ("results", "Make the report again from a saved fit."),
    "fay-herriot": ("frequentist", "Improve direct estimates with the Fay-Herriot model."),
    "direct": ("frequentist", "Estimate area means from plausible values and the design."),
    "study": ("fit", "Run the paper's simulation study, or one of your own."),
}
_OUTPUTS = ("out", "checkpoint")
_SETTINGS: dict[str, Any] = {
    "add_completion": False,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"]},
}


class _Command(TyperCommand):
    """Every file that an argument names is an input, which no output may replace."""

    def invoke(self, ctx: Any) -> Any:
        from irtsae.data.files.output import protecting

        given = [value for name, value in ctx.params.items() if name not in _OUTPUTS]
        with protecting(value for value in given if isinstance(value, str | os.PathLike)):
            return super().invoke(ctx)


class _Commands(TyperGroup):
    """Lists stand-ins for the commands, and loads the one that is to run."""

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, _, rest = super().resolve_command(ctx, args)
        return name, name and load(name), rest


def load(name: str) -> Any:
    """One of the `COMMANDS` with its flags, as Typer runs it."""
    module = import_module(f"irtsae.cli.{COMMANDS[name][0]}")
    single = typer.Typer(**_SETTINGS)
    single.command(name, cls=_Command)(getattr(module, name.replace("-", "_")))
    return typer.main.get_command(single)


def exit_unless_converged(converged: bool) -> None:
    """End with the status that tells a script not to use the results."""
    if not converged:
        raise typer.Exit(NOT_CONVERGED)


app = typer.Typer(cls=_Commands, no_args_is_help=True, **_SETTINGS)
for _name, (_, _line) in COMMANDS.items():
    app.command(_name, help=_line)(lambda: None)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"irtsae {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Small-area estimates of mean ability from item responses.

    Exit status: 0 done, 2 bad input, 3 written but not converged.
    """


def main(args: Sequence[str] | None = None) -> None:
    """Run the command line on `args` (by default the process's) and exit."""
    if args is None:
        # The libraries make many lasting objects, and searching them for cycles takes seconds. At
        # Python's defaults that happens many times while they load, and again at exit.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    # A pipe on Windows would otherwise get the local code page, which lacks most area names.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    command = shlex.join(["irtsae", *(sys.argv[1:] if args is None else args)])
    with warnings.catch_warnings(), sigterm_as_ctrl_c():
        _print_our_warnings_plainly()
        try:
            app(args=args, prog_name="irtsae", obj=command)
        except (IrtsaeError, OSError, MemoryError) as error:
            print(f"Error: {_describe(error)}", file=sys.stderr)
            raise SystemExit(BAD_INPUT) from None


def _print_our_warnings_plainly() -> None:
    """Each once, though several tables may give it."""
    usual, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, IrtsaeWarning):
            usual(message, category, *args, **kwargs)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    warnings.simplefilter("always", IrtsaeWarning)
    warnings.showwarning = show


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "The memory ran out. Use fewer students, columns or draws."
    if isinstance(error, OSError) and error.strerror:
        named = isinstance(error.filename, str | bytes | os.PathLike)
        return f"{os.fsdecode(error.filename) + ': ' if named else ''}{error.strerror}."
    return str(error)
