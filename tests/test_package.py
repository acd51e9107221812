"""The package as a whole: its imports, its types, and installs outside the checkout."""

import ast
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import irtsae

ROOT = Path(__file__).parents[1]


def imports_of(package):
    """Each module's imports from the package, with those in functions or for types alone."""
    files = {
        ".".join(file.relative_to(package).with_suffix("").parts).removesuffix(".__init__"): file
        for file in package.rglob("*.py")
    }
    imports = {}
    for module, file in files.items():
        names = []
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names += [(alias.name, "") for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                names += [(node.module, alias.name) for alias in node.names]
        inside = [(s.split(".")[1:], name) for s, name in names if s.split(".")[0] == "irtsae"]
        imports[module] = {
            inner if (inner := ".".join([*path, name])) in files else ".".join(path) or "__init__"
            for path, name in inside
        }
    return imports


def test_no_imports_form_a_circle():
    imports = imports_of(ROOT / "irtsae")
    assert set(TopologicalSorter(imports).static_order()) == set(imports)


def test_hidden_imports_are_seen(tmp_path):
    (tmp_path / "data" / "files").mkdir(parents=True)
    (tmp_path / "data" / "files" / "low.py").write_text(
        "def f():\n    from irtsae.data import high"
    )
    (tmp_path / "data" / "high.py").write_text("if False:\n    import irtsae.data.files.low")
    imports = imports_of(tmp_path)
    with pytest.raises(ValueError, match="cycle"):
        TopologicalSorter(imports).prepare()


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(irtsae, name).__doc__ for name in irtsae.__all__)


def test_names_load_on_first_use():
    heavy = "import sys; print(*sorted({'pandas', 'numba', 'pymc'} & set(sys.modules)), sep=',')"
    steps = ["import irtsae", "irtsae.fay_herriot, irtsae.direct", "irtsae.Fit, irtsae.two_stage"]
    printed = run(sys.executable, "-c", "\n".join(f"{step}; {heavy}" for step in steps), cwd=ROOT)
    assert printed.splitlines() == ["", "pandas", "numba,pandas"]


@pytest.mark.slow
def test_a_type_checker_follows_the_main_path(tmp_path):
    pytest.importorskip("mypy")
    (script := tmp_path / "script.py").write_text(
        "import irtsae\n"
        "fit = irtsae.sample(irtsae.JointModel(irtsae.Assessment('students.csv', 'M*')))\n"
        "reveal_type(irtsae.compare_with_eblup(fit).fay_herriot)\n"
        "reveal_type(irtsae.checks.item_fit(fit).passed)\n"
        "irtsae.smaple\n"
    )
    command = [sys.executable, "-m", "mypy", script]
    lines = subprocess.run(command, capture_output=True, text=True, cwd=ROOT).stdout.splitlines()
    assert "FayHerriotResult" in lines[0] and "bool" in lines[1]
    assert 'no attribute "smaple"' in lines[2]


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


@pytest.mark.slow
def test_the_oldest_dependencies_work(tmp_path):
    """Each at its lower bound, under the tests that lean on it most."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    bounds = [*project["dependencies"], *extras["maps"], *extras["dask"]]
    oldest = [re.sub(r">=([\w.]+).*", r"==\1", bound) for bound in bounds]
    assert all("==" in pin for pin in oldest)
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    python, tools = tmp_path / "venv" / "bin" / "python", ["hypothesis", "polars", "pytest"]
    run(python, "-m", "pip", "install", "-q", "--no-compile", *oldest, *tools)
    run(python, "-m", "pip", "install", "-q", "--no-deps", ROOT)
    tests = [
        "data/files", "data/geography", "inference/test_storage.py", "cli/test_report.py",
        "cli/test_frequentist.py", "report/test_maps.py", "checks/test_arviz.py",
        "inference/running/test_cluster.py",
    ]  # fmt: skip
    # Code compiled by other versions must not mix with the checkout's.
    caches = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    command = [python, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--basetemp", tmp_path / "t"]
    command += ["-W", "default::DeprecationWarning"]  # old libraries call what others now deprecate
    command += [ROOT / "tests" / name for name in tests]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=ROOT, env=os.environ | caches
    )
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr
