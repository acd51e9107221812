"""The package as a whole: its layers, and installs outside the checkout."""

import ast
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["errors", "display", "data", "models", "inference", "compare", "checks", "report", "cli"]


def test_a_folder_imports_only_from_those_above_it():
    faults = []
    for file in (ROOT / "irtsae").rglob("*.py"):
        layer = file.relative_to(ROOT / "irtsae").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if layer in LAYERS and isinstance(node, ast.ImportFrom) and "irtsae" in node.module:
                used = {*node.module.split(".")[1:2]} or {alias.name for alias in node.names}
                faults += [(file.name, n) for n in used & {*LAYERS[LAYERS.index(layer) + 1 :]}]
    assert faults == []


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_runs_the_example(source, tmp_path):
    """The dependencies are borrowed from this environment; irtsae itself is not."""
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, ROOT)
        (wanted,) = tmp_path.glob("irtsae-*.whl")
    site = tmp_path / "site"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, wanted)
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": paths}}

    probe = "import irtsae; print(irtsae.__file__, len(irtsae.pisa2015()))"
    assert run(sys.executable, "-S", "-c", probe, **outside).split() == [
        str(site / "irtsae" / "__init__.py"),
        "55",
    ]
    printed = run(
        sys.executable, "-S", site / "bin" / "irtsae", "example", "--out", "out", **outside
    )
    assert "hold the truth" in printed
    assert (tmp_path / "out" / "report.html").stat().st_size > 100_000
