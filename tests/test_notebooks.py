"""The notebooks run, and are stored fit to read."""

import re
from pathlib import Path

import nbformat
import pytest

from tests.chains import prelude
from tests.kernel import execute, outputs, standard_error

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 8


@each_notebook
def test_is_stored_small_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "Restart the kernel and run every cell."
    assert path.stat().st_size < 500_000
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert all(output.output_type != "error" for output in outputs(notebook))
    assert standard_error(notebook) == ""
    for output in outputs(notebook):
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"\.py\b|site-packages|/tmp/", text)


@pytest.mark.slow
@each_notebook
def test_runs_without_errors_or_warnings(path, tmp_path_factory, chain_seed):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(prelude(chain_seed)))
    execute(notebook, tmp_path_factory.mktemp("notebook"))
    assert standard_error(notebook) == ""
