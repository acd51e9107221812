"""Progress on standard error, or in a notebook."""

import time
from datetime import timedelta
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

_BAR_WIDTH = 40
_LONGEST_SILENCE = 60.0  # seconds, in a log


class Reporter:
    """One line that names the stage and, where its length is known, shows a bar.

    Where there is no terminal, as in a log file, each stage is a plain line. So is each tenth or
    minute of it, with the time left.
    """

    def __init__(self, shown: bool) -> None:
        self._console = Console(stderr=True)
        notebook = self._console.is_jupyter
        live = self._console.is_terminal and not notebook
        self._shown = shown
        self._plain = shown and not (live or notebook)
        self._line = _NotebookLine() if shown and notebook else None
        self._progress = Progress(
            TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(),
            TextColumn("{task.fields[left]}"), console=self._console, transient=True,
            refresh_per_second=2,
            disable=not (shown and live), redirect_stdout=False, redirect_stderr=False,
        )  # fmt: skip
        self._task = self._progress.add_task("", total=None, left="")

    def __enter__(self) -> Self:
        if not self._progress.disable:
            self._progress.start()
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if not self._progress.disable:
            self._progress.stop()
        if self._line:
            self._line.show("")

    def stage(self, name: str, total: int | None = None) -> None:
        self._progress.remove_task(self._task)
        self._task = self._progress.add_task(name, total=total, left="")
        self._began = self._logged = time.monotonic()
        self._timed = self._tenths = 0
        if self._plain:
            self._console.out(name, highlight=False)
        if self._line:
            self._line.show(name)

    def note(self, text: str) -> None:
        """A line that stays when the bar moves on."""
        if self._shown:
            self._console.out(text.strip(), highlight=False)

    def advance(self, steps: int, timed: bool = True) -> None:
        """Steps that are not `timed`, as from a checkpoint, say nothing of the time left."""
        self._progress.advance(self._task, steps)
        if not timed:
            return
        task, now = self._progress.tasks[0], time.monotonic()
        self._timed += steps
        seconds = (now - self._began) * (task.remaining or 0) / self._timed
        percent, left = int(task.percentage), f"{timedelta(seconds=round(seconds))} left"
        self._progress.update(self._task, left=left)
        if self._plain and (percent // 10 > self._tenths or now > self._logged + _LONGEST_SILENCE):
            self._tenths, self._logged = percent // 10, now
            self._console.out(f"  {percent}%, {left}", highlight=False)
        if self._line:
            bar = ("█" * (_BAR_WIDTH * percent // 100)).ljust(_BAR_WIDTH, "░")
            self._line.show(f"{task.description} {bar} {percent}%, {left}")


class _NotebookLine:
    """One output, rewritten in place. Rich's own live display would need ipywidgets."""

    def __init__(self) -> None:
        from IPython.display import display

        self._handle = display({"text/plain": ""}, raw=True, display_id=True)
        self._text = ""

    def show(self, text: str) -> None:
        if text != self._text:
            self._text = text
            self._handle.update({"text/plain": text}, raw=True)
