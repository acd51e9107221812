"""The manual: its examples run, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from tests.chains import prelude

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(<!-- needs: your files -->\s*)?```python\n(.*?)```", re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(text_of(page))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path_factory, chain_seed):
    blocks = EXAMPLE.findall(text_of(page))
    for _, code in blocks:
        compile(code, page.name, "exec")
    script = "\n".join(code for needs_files, code in blocks if not needs_files)
    done = subprocess.run(
        [sys.executable, "-c", prelude(chain_seed) + script],
        cwd=tmp_path_factory.mktemp("page"),
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "NOT converged" not in done.stderr


@pytest.mark.slow
def test_the_tutorial_runs_word_for_word(shared, tmp_path):
    text = text_of(ROOT / "docs" / "tutorial.md")
    for name in ("bsgnzlm8.rdata", "bsanzlm8.rdata"):
        shutil.copy(shared / "timss2023_nzl_g8" / name, tmp_path)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "capture_output": True}
    run, printed = partial(subprocess.run, text=True, **options), ""
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        done = run(["sh" if language == "sh" else sys.executable, "-c", code])
        assert done.returncode == 0, done.stderr
        printed += done.stdout + done.stderr
    for words in ("485.489", "4.065", "3,930 in", "98 (98 sampled)", "200 items", "Converged"):
        assert words in printed
    report = text_of(tmp_path / "results" / "report.html")
    assert "<h1>Mathematics in grade 8<" in report and "estimates can be trusted" in report
    table = pd.read_csv(tmp_path / "published.csv")
    assert len(table) == 98 and table.isna().any().tolist() == [False] * 8 + [True] * 2
    assert table["boys_less_girls"].isna().sum() == 3  # schools with under 5 in some subgroup
    assert (table["upper"] - table["lower"]).median() / 2 == pytest.approx(40, abs=5)


@pytest.mark.slow
def test_the_site_builds_and_needs_no_network(tmp_path):
    if not os.environ.get("CI"):
        pytest.importorskip("myst_nb")
    site = tmp_path / "site"
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "docs", ".", site]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    sources = [*PAGES, *ROOT.glob("notebooks/*.ipynb"), ROOT / "index"]
    for source in sources:
        page = text_of(site / source.relative_to(ROOT).with_suffix(".html"))
        assert not re.search(r"""<(script|img|link)[^>]*(src|href)=["'](https?:)?//""", page)
    reference = text_of(site / "docs" / "reference.html")
    for name in ("sample", "Fit.areas", "JointModel", "checks.impact", "plots.area_map"):
        assert f'id="irtsae.{name}"' in reference
    assert "--area-names" in reference


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
