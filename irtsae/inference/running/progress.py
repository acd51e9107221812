"""Progress on standard error, or in a notebook."""

import time
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

_BAR_WIDTH = 40
_MOST_SILENCE = 60.0  # seconds, in a log


class Reporter:
    """One line that names the stage and, where its length is known, shows a bar.

    A terminal gets Rich's live bar. A notebook gets one output that is rewritten in place, since
    Rich would need ipywidgets there. In a log file each stage is a plain line, and so is each tenth
    or minute of it, with the time left.
    """

    def __init__(self, shown: bool) -> None:
        self._shown, self._console = shown, Console(stderr=True)
        notebook = self._console.is_jupyter
        live = self._console.is_terminal and not notebook
        self._logging = shown and not (live or notebook)
        self._progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.fields[left]}"),
            console=self._console,
            transient=True,
            refresh_per_second=2,
            disable=not (shown and live),
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._progress.add_task("", total=None, left="")
        self._output, self._text = None, ""
        if shown and notebook:
            from IPython.display import display

            self._output = display({"text/plain": ""}, raw=True, display_id=True)

    def __enter__(self) -> Self:
        self._progress.start()
        return self

    def __exit__(self, *error: object) -> None:
        if not self._progress.disable:  # it would print an empty line
            self._progress.stop()
        self._show_in_notebook("")

    def stage(self, name: str, total: int | None = None) -> None:
        """Begin a stage of `total` steps."""
        self._progress.remove_task(self._task)
        self._task = self._progress.add_task(name, total=total, left="")
        self._began = self._logged = time.monotonic()
        self._timed = self._tenths = 0
        if self._logging:
            self.note(name)
        self._show_in_notebook(name)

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
        if self._logging and (percent // 10 > self._tenths or now > self._logged + _MOST_SILENCE):
            self._tenths, self._logged = percent // 10, now
            self._console.out(f"  {percent}%, {left}", highlight=False)
        bar = ("█" * (_BAR_WIDTH * percent // 100)).ljust(_BAR_WIDTH, "░")
        self._show_in_notebook(f"{task.description} {bar} {percent}%, {left}")

    def _show_in_notebook(self, text: str) -> None:
        """Only on a change, because Jupyter throttles a kernel that sends many messages."""
        if self._output and text != self._text:
            self._text = text
            self._output.update({"text/plain": text}, raw=True)
