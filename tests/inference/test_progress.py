import nbformat
from nbclient import NotebookClient

from irtsae.inference.progress import Reporter
from tests.kernel import execute, outputs, standard_error

CELL = """
from irtsae.inference.progress import Reporter

for shown in (True, False):
    with Reporter(shown) as reporter:
        reporter.stage("Finding the <mode>")
        reporter.stage("Sampling", 100_000)
        for done in range(0, 100_001, 100):
            reporter.advance_to(done)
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


def test_a_log_gets_a_line_for_each_stage_and_quarter(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    with Reporter(True) as reporter:
        reporter.stage("Sampling", 100)
        for done in range(101):
            reporter.advance_to(done)
    assert capsys.readouterr().err.split() == ["Sampling", "25%", "50%", "75%", "100%"]
