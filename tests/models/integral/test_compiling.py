"""Compile caches: never stale, and never required."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import irtsae
from irtsae.inference.tape import machine
from irtsae.models.integral import (
    compiling,
    distribution,
    fixed_kernel,
    kernel,
    smoothing,
    subscale_kernel,
)

PACKAGE = Path(irtsae.__file__).parent
ENTRY = """
import helper
from irtsae.models.integral.compiling import cached_entry

@cached_entry(__file__, helper.__file__)
def entry():
    return helper.value()

print(entry(), len(entry.stats.cache_hits))
"""


def run(folder, code, **variables):
    own = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTENSOR_FLAGS", "PYTENSORRC", "LOCALAPPDATA")
    env = {name: value for name, value in os.environ.items() if name not in own}
    env |= {"PYTHONPATH": str(PACKAGE.parent), "HOME": str(folder / "home"), **variables}
    return subprocess.check_output([sys.executable, "-Bc", code], cwd=folder, env=env, text=True)


def install(folder, value):
    (folder / "entry.py").write_text(ENTRY)
    (folder / "helper.py").write_text(f"import numba\nvalue = numba.njit(lambda: {value})\n")


def test_the_cache_is_used_until_an_imported_file_changes(tmp_path):
    install(tmp_path, 1)
    assert [run(tmp_path, "import entry").split() for _ in range(2)] == [["1", "0"], ["1", "1"]]
    install(tmp_path, 2)
    assert run(tmp_path, "import entry").split() == ["2", "0"]


FITS = """
import irtsae, warnings
warnings.simplefilter("ignore", irtsae.IrtsaeWarning)  # the chains are short
found = irtsae.simulate(students=600, areas=20, items=12, random_seed=1)
for items in (None, found.items):
    model = irtsae.JointModel(found.assessment(), student_formula="ses", item_table=items)
    fit = irtsae.sample(model, chains=1, draws=20, tune=20, random_seed=1, progressbar=False)
    print(fit.draws.values["area_mean"].sum())
"""


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_from_new_and_from_cached_code(tmp_path):
    new, cached = (run(tmp_path, FITS, NUMBA_CACHE_DIR=str(tmp_path)).split() for _ in range(2))
    assert len(new) == 2 and new == cached


def test_no_folder_need_be_writable(tmp_path):
    install(tmp_path, 1)
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()  # a file in a folder's place stops even root
    assert run(tmp_path, "import entry").split() == ["1", "0"]


def test_every_file_of_compiled_code_is_in_the_key():
    sources = {file: file.read_text(encoding="utf-8") for file in PACKAGE.rglob("*.py")}
    compiled = {f for f, text in sources.items() if re.search(r"^(import|from) numba", text, re.M)}
    compiled.remove(
        PACKAGE / "inference/tape/compiled.py"
    )  # wraps users' terms, and caches nothing
    others = machine.__file__, fixed_kernel.__file__, compiling.__file__, distribution.__file__
    assert compiled == set(map(Path, (*kernel.SOURCES, *others, smoothing.__file__)))
    own = smoothing.__file__, subscale_kernel.__file__
    assert set(subscale_kernel.SOURCES) == {*own, *kernel.SOURCES}
    assert subscale_kernel.integrate.__qualname__.endswith(
        compiling.source_key(*subscale_kernel.SOURCES)
    )
    assert [f for f, text in sources.items() if "cache=True" in text] == [Path(compiling.__file__)]
    for module, entry in ((machine, machine.forward), (fixed_kernel, fixed_kernel.differentiate)):
        assert entry.__qualname__.endswith(compiling.source_key(module.__file__, *kernel.SOURCES))


@pytest.mark.skipif(sys.platform == "win32", reason="the folder is not under HOME there")
def test_pytensor_gets_a_temporary_folder_only_where_it_has_none(tmp_path):
    provide = "import os, irtsae.caches as c; c.provide_compile_folder();"
    flags = provide + "print(os.environ.get('PYTENSOR_FLAGS'))"
    assert run(tmp_path, flags).strip() == "None"
    (tmp_path / "home").touch()
    assert run(tmp_path, flags, PYTENSOR_FLAGS="base_compiledir=x").strip() == "base_compiledir=x"
    (scratch := tmp_path / "a, b").mkdir()
    code = provide + "import pytensor; print(pytensor.config.base_compiledir)"
    used = Path(run(tmp_path, code, TMPDIR=str(scratch)).strip())
    assert used.parent == scratch and not used.exists()
