import base64
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import irtsae
from irtsae import checks
from irtsae.inference.fit import Fit
from irtsae.report import blocks, page, reproduction, trust
from irtsae.report.tables import Tables


def test_the_verdict_comes_first_and_the_rest_in_order(small_report, read_page):
    report = read_page(small_report)
    order = [attrs["id"] for tag, attrs in report.tags if tag == "section"]
    assert order == [
        "verdict",
        "findings",
        "estimates",
        "trust",
        "methods",
        "spreads",
        "comparison",
        "diagnostics",
        "reproduce",
    ]
    assert "can be trusted" in report.text["verdict"] and "alarm" not in report.text
    opening = report.text["verdict"] + report.text["findings"]
    assert not any(term in opening for term in ("R-hat", "ESS", "3pl", "posterior"))


def test_the_numbers_are_the_fits(small_report, small_fit, small_comparison, read_page):
    report = read_page(small_report)
    starts = [row[:6] for row in report.rows]
    for area in small_fit.areas().itertuples():
        scores = (f"{v:.1f}" for v in (area.estimate, area.se, area.lower, area.upper))
        assert [area.area, str(area.n), *scores] in starts
    shares = small_fit.levels([400, 550]).query("area == 'A07'")
    cells = [f"{100 * s.estimate:.1f} ({100 * s.se:.1f})" for s in shares.itertuples()]
    assert ["A07", str(shares["n"].iloc[0]), *cells] in report.rows
    with pytest.warns(irtsae.IrtsaeWarning, match="count for nothing"):
        whole = small_fit.estimate("shares", [], cuts=[400, 550]).table
    cells = [
        f"{100 * s.estimate:.1f} ({100 * s.lower:.1f}–{100 * s.upper:.1f})"
        for s in whole.itertuples()
    ]
    assert ["600", *cells] in report.rows
    assert small_comparison.verdict in report.text["comparison"]
    assert report.code == "irtsae fit 'a<b'.csv"
    assert "--random-seed 1" in report.text["reproduce"]


@pytest.mark.slow
def test_the_limit_reliability_and_side_of_each_area(small_fit, read_page, tmp_path, no_pictures):
    report = read_page(irtsae.write_report(small_fit, tmp_path / "r.html", max_se=np.float64(5)))
    assert "its se is above 5." in report.text["estimates"]
    assert "count for nothing" in report.text["estimates"]
    assert "fit.areas(max_se=5.0)" in report.code
    with pytest.warns(irtsae.IrtsaeWarning, match="count for nothing"):
        gaps = small_fit.differences()
    sides = np.where(gaps["lower"] > 0, "above", np.where(gaps["upper"] < 0, "below", "unclear"))
    assert set(sides) == {"above", "below", "unclear"}
    ends = [[row[0], *row[-3:]] for row in report.rows if row]
    for area, side in zip(small_fit.areas().itertuples(), sides, strict=True):
        assert [area.area, "yes", f"{area.reliability:.2f}", side] in ends


def test_every_check_of_run_all_is_reported(small_report, small_fit, small_comparison, read_page):
    text = " ".join(read_page(small_report).text["checks"].split())
    for check in checks.run_all(small_fit, small_comparison):
        before, found, _ = text.partition(f"{check.name}: {check.message}")
        assert found and re.findall(r"(passed|failed) [^?.]*\?", before)[-1] == (
            "passed" if check.passed else "failed"
        )


def test_checks_side_by_side_change_nothing(small_fit, small_comparison):
    limits = threadpool_info()
    tables = Tables(small_fit, comparison=small_comparison)
    alone, together = (trust.checks(tables, None, n) for n in (1, 3))
    assert all(pool in threadpool_info() for pool in limits)
    for one, other in zip(alone, together, strict=True):
        assert one.state != "could not run"
        assert one.message == other.message
        pd.testing.assert_frame_equal(one.check.table, other.check.table, check_exact=True)


def test_nothing_is_linked_and_every_picture_is_well_formed(small_report, rough_report, read_page):
    for path in (small_report, rough_report):
        for tag, attrs in read_page(path).tags:
            assert tag not in ("script", "iframe", "object", "b") or not attrs
            assert attrs.get("href", "#").startswith(("#", "data:"))
            if tag == "img":
                kind, data = attrs["src"].split(",")
                assert kind == "data:image/svg+xml;base64"
                assert ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg")


def test_an_unconverged_fit_is_unmistakable(rough_report, rough_fit, read_page):
    report = read_page(rough_report)
    assert "NOT CONVERGED" in report.text["alarm"] and "NOT CONVERGED" in report.text["estimates"]
    assert all(problem in report.text["verdict"] for problem in rough_fit.diagnostics().problems)
    assert "No comparison" in report.text["comparison"] and "levels" not in report.text


def test_the_data_section_tells_how_the_data_were_treated(rough_report, rough_fit, read_page):
    text = read_page(rough_report).text["data"]
    assert "ses (16)" in text and "M01 (0–2)" in text
    assert all(words in text for words in rough_fit.model.data.scoring.values())


def test_labels_are_text(rough_report, odd_areas, odd_item, read_page):
    report = read_page(rough_report)
    assert {*odd_areas, odd_item} <= {row[0] for row in report.rows if row}
    assert [tag for tag, _ in report.tags].count("script") == 1 and "injected" not in report.text


@pytest.mark.slow
def test_the_script_gives_the_same_draws(rough_report, rough_fit, read_page, tmp_path, monkeypatch):
    report = read_page(rough_report)
    assert "HalfNormal(sigma=0.543)" in report.text["reproduce"]
    assert f"irtsae {irtsae.__version__}" in report.text["reproduce"]
    monkeypatch.chdir(tmp_path)
    rough_fit.save("fit.nc")
    names = {}
    with pytest.warns(irtsae.IrtsaeWarning):
        exec(report.code, names)
    pd.testing.assert_frame_equal(names["fit"].areas(), rough_fit.areas())


def test_the_script_leaves_automatic_settings_automatic(small_fit):
    assert "model, chains=4, tune=200, random_seed=1\n" in reproduction.script(small_fit)


def test_a_partial_fit_with_too_few_draws_to_check(rough_fit, read_page, tmp_path, no_pictures):
    idata = rough_fit.idata.isel(draw=slice(3)).copy()
    idata["posterior"].attrs = idata["posterior"].attrs | {"partial": 1}
    report = read_page(irtsae.write_report(Fit(rough_fit.model, idata), tmp_path / "r.html"))
    assert "PARTIAL FIT" in report.text["alarm"] and "interrupted" in report.text["verdict"]
    assert report.text["checks"].count("could not run") == 7
    assert "needs 50 draws" in report.text["checks"]


def test_a_check_that_breaks_or_fails_by_an_unknown_amount_is_in_the_verdict(
    small_fit, read_page, tmp_path, monkeypatch, no_pictures
):
    def broken(fit, **_):
        raise np.linalg.LinAlgError("singular")

    def result(passed):
        table = pd.DataFrame({"flagged": [not passed]})
        return lambda fit, **_: checks.Check("Odd", passed, f"<{passed}>", table)

    monkeypatch.setattr(checks, "item_fit", broken)
    monkeypatch.setattr(checks, "prior_sensitivity", result(False))
    for name in (
        "prior_predictive",
        "posterior_predictive",
        "local_dependence",
        "area_layer",
        "dimensionality",
    ):
        monkeypatch.setattr(checks, name, result(True))
    with pytest.warns(irtsae.IrtsaeWarning, match="'Item fit', which could not run"):
        verdict = read_page(irtsae.write_report(small_fit, tmp_path / "r.html")).text["verdict"]
    assert "with care: 2 faults may move" in verdict and "<True>" not in verdict
    assert "could not run. LinAlgError: singular" in verdict
    assert "Prior sensitivity: How far this moves the estimates is unknown" in verdict


def test_fixed_items_and_no_areas_on_a_unit_scale(read_page, tmp_path):
    truth = irtsae.simulate(students=200, areas=1, items=4, random_seed=4)
    data = irtsae.Assessment(truth.students, items="M*")
    model = irtsae.JointModel(data, item_table=truth.items, scale=(0, 1))
    with pytest.warns(irtsae.IrtsaeWarning, match="NOT converged"):
        fit = irtsae.sample(model, chains=1, draws=60, random_seed=4, progressbar=False)
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        report = read_page(irtsae.write_report(fit, tmp_path / "r.html", cuts=[0]))
        assert matplotlib.rcParams["text.usetex"] and matplotlib.rcParams["svg.fonttype"] == "path"
    assert f"The mean is {fit.areas()['estimate'][0]:.3f}," in report.text["findings"]
    assert f"The SD of scores is {fit.spreads()['estimate'][0]:.3f}," in report.text["spreads"]
    assert "scale's unit" not in report.text["spreads"] and "spread='varying'" in report.code
    assert "no areas" in report.text["comparison"] and "4 fixed" in report.text["data"]
    assert "could not" not in report.text["checks"] and "model = saved.model" in report.code


def test_an_earlier_report_survives(rough_fit, small_comparison, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    for options, message in [
        ({}, "already exists"),
        ({"overwrite": True, "cuts": [500, 400]}, "increasing"),
        ({"overwrite": True, "max_se": -1}, "max_se is -1"),
        ({"overwrite": True, "comparison": small_comparison}, "another fit"),
    ]:
        with pytest.raises(irtsae.IrtsaeError, match=message):
            irtsae.write_report(rough_fit, path, **options)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(page, "_render", lambda **values: "later")
    monkeypatch.setattr(blocks, "pictures", lambda *args: ["data:,"])
    with monkeypatch.context() as patch, pytest.raises(irtsae.IrtsaeError, match="No space"):
        patch.setattr(os, "fsync", full_disk)
        irtsae.write_report(rough_fit, path, overwrite=True)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
    assert irtsae.write_report(rough_fit, path, overwrite=True).read_text() == "later"


def test_tables_are_rounded_and_know_what_was_cut():
    table = pd.DataFrame({"x": [-0.00001, np.nan, 12.345, 1.0], "p": [0.5, 1e-7, 0.25, 0.0]})
    shown = blocks.rows(table, {"x": 1}, limit=3)
    assert shown.cells == [("0.0", "0.500"), ("–", "0.000"), ("12.3", "0.250")]
    assert shown.total == 4


@pytest.mark.slow
def test_the_report_needs_no_backend(rough_fit, tmp_path):
    rough_fit.save(tmp_path / "fit.nc")
    code = "import irtsae; irtsae.write_report(irtsae.load('fit.nc'), 'report.html')"
    environment = os.environ | {"MPLBACKEND": "module://no_such_backend"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    assert "could not" not in (tmp_path / "report.html").read_text(encoding="utf-8")
