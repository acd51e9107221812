from types import SimpleNamespace

import nbformat
from nbclient import NotebookClient

from irtsae.inference.running import progress
from irtsae.inference.running.progress import Reporter
from tests.kernel import execute, outputs, standard_error

CELL = """
from irtsae.inference.running.progress import Reporter

for shown in (True, False):
    with Reporter(shown) as reporter:
        reporter.stage("Finding the <mode>")
        reporter.stage("Sampling", 100_000)
        for _ in range(100):
            reporter.advance(1000)
"""


def test_a_notebook_shows_one_live_line_and_then_clears_it(tmp_path):
    frames = []

    class Watcher(NotebookClient):
        def process_message(self, msg, cell, cell_index):
            if msg["msg_type"] in ("display_data", "update_display_data"):
                frames.append(msg["content"]["data"].get("text/plain", ""))
            return super().process_message(msg, cell, cell_index)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    execute(notebook, tmp_path, Watcher)
    assert standard_error(notebook) == ""
    assert any("Finding the <mode>" in frame for frame in frames)
    assert any("Sampling" in frame and "50%" in frame for frame in frames)
    assert len(frames) < 300  # Jupyter throttles a kernel that sends a message for every step
    assert [output.data for output in outputs(notebook)] == [{"text/plain": ""}]


def test_a_log_gets_the_time_left_at_each_tenth_or_minute(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(progress, "time", clock)
    with Reporter(True) as reporter:
        now = 0
        reporter.stage("Sampling", 100)
        reporter.advance(80, timed=False)
        for now in range(10, 201, 10):  # noqa: B007
            reporter.advance(1)
    assert capsys.readouterr().err.split("\n  ") == [
        "Sampling", "81%, 0:03:10 left", "88%, 0:02:00 left", "90%, 0:01:40 left",
        "97%, 0:00:30 left", "100%, 0:00:00 left\n",
    ]  # fmt: skip
