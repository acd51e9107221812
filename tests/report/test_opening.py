"""The report's heading, names, verdict, findings, main chart and methods."""

import datetime
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae import checks
from irtsae.drawing import style
from irtsae.report import blocks, trust
from irtsae.report.names import names_by_label
from irtsae.report.page import heading, verdict_line
from irtsae.report.tables import Tables


def test_the_findings_are_the_fits(small_report, small_fit, read_page):
    text, areas = read_page(small_report).text["findings"], small_fit.areas()
    for _, end in areas.sort_values("estimate").iloc[[0, -1]].iterrows():
        assert (
            f"{end['estimate']:.1f} (area {end['area']}{', imprecise' * end['imprecise']})" in text
        )
    with pytest.warns(irtsae.IrtsaeWarning, match="count for nothing"):
        gaps = small_fit.differences()
    assert f"Of the 30 areas, {(gaps['lower'] > 0).sum()} are clearly above" in text
    assert "No student was tested in 4 areas" in text and "mean at 500, so" in text
    low = small_fit.levels([400, 550]).query("level == 0")
    assert (
        f"About {np.average(low['estimate'], weights=low['n']):.0%} of students in the 26" in text
    )


def test_each_bar_lies_on_the_axis_at_its_numbers(small_report, small_fit):
    page, table = small_report.read_text(encoding="utf-8"), small_fit.areas().set_index("area")
    ticks = np.array(re.findall(r'<span style="left:([\d.]+)%">([\d.]+)<', page), float)
    assert 4 < ticks[:, 0].min() < ticks[:, 0].max() < 96  # clear of the headings beside the axis
    score = np.poly1d(np.polyfit(*ticks.T, 1))
    bars = re.findall(
        r'>(A\d\d)</td><td class="bar(.*?)" style="--l:(.*?)%;--e:(.*?)%;--u:(.*?)%', page
    )
    assert [bar[0] for bar in bars] == list(table["estimate"].sort_values(ascending=False).index)
    for area, kind, *places in bars:
        own = table.loc[area]
        ends = own[["lower", "estimate", "upper"]].to_numpy(float)
        np.testing.assert_allclose(score(np.array(places, float)), ends, atol=1)
        assert ("imprecise" in kind, "unsampled" in kind) == (own["imprecise"], own["n"] == 0)
    assert score(float(re.search(r"--overall:([\d.]+)%", page)[1])) == pytest.approx(500, abs=3)


def test_the_plot_has_the_overall_mean_and_marks_imprecise_areas(small_fit, ax):
    table = small_fit.areas().sort_values("estimate", ascending=False)
    irtsae.plots.areas(small_fit, max_se=(limit := table["se"].median()), ax=ax)
    lines = {line.get_label(): line for line in ax.lines}
    overall = np.average(table["estimate"], weights=table["n"])
    assert lines["Overall mean"].get_xdata()[0] == pytest.approx(overall)
    assert sorted(lines["Imprecise"].get_ydata()) == list(np.flatnonzero(table["se"] > limit))


@pytest.mark.parametrize("count", [32, 33, 60])
def test_a_tall_chart_comes_in_parts_that_hold_each_row_once(count, monkeypatch):
    def shown(figure):
        assert figure.get_figheight() <= 7.5
        bottom, top = figure.axes[0].get_ylim()
        return [row for row in range(count) if top < row < bottom]

    monkeypatch.setattr(blocks, "_data_uri", shown)
    parts = blocks.pictures(lambda ax: style.name_rows(ax, range(count)))
    assert [row for part in parts for row in part] == list(range(count))


@pytest.mark.parametrize(
    ("outcomes", "line"),
    [
        ([{}], "trusted: all 1 checks passed"),
        ([{}, {"state": "could not run"}], "trusted: 1 checks passed, and 1 could not run"),
        ([{}, {"state": "failed"}], "1 of 2 checks failed, but it does not move"),
        ([{"state": "failed", "moved": ("A01", "A02")}] * 2, "except in 2 areas"),
        ([{"state": "failed", "serious": True, "impact": "x"}], "care: 1 fault moves"),
        ([{"state": "could not run", "serious": True}], "care: 1 fault may move"),
    ],
)
def test_the_verdict_is_one_line(small_fit, outcomes, line):
    checked = [trust.Outcome("Item fit", **{"state": "passed"} | facts) for facts in outcomes]
    assert line in verdict_line(trust.verdict(Tables(small_fit), checked))


def test_a_failed_check_is_told_with_its_impact(
    small_fit, monkeypatch, read_page, tmp_path, no_pictures
):
    table = pd.DataFrame({"item": ["M03"], "rmsd": [0.1], "flagged": [True]})
    check = checks.Check("Item fit", False, "M03 misfits.", table)
    monkeypatch.setattr(checks, "item_fit", lambda fit, **_: check)
    passed = checks.Check("Other", True, "All is well.", table.assign(flagged=False))
    for name in ("prior_predictive", "posterior_predictive", "prior_sensitivity", "dimensionality"):
        monkeypatch.setattr(checks, name, lambda fit, **_: passed)  # they take half a minute
    text = read_page(irtsae.write_report(small_fit, tmp_path / "r.html")).text
    assert checks.impact(small_fit, check).message in text["checks"]
    assert "This does not move the estimates by much." in text["checks"]
    assert "can be trusted" in text["verdict"] and "mending the slight fault" in text["verdict"]


def test_names_title_and_date_reach_the_page(divided_fit, read_page, tmp_path, no_pictures):
    labels = divided_fit.model.data.area_labels
    names = {label: f"<Villa {k}>" for k, label in enumerate(labels)}
    path = irtsae.write_report(
        divided_fit, tmp_path / "r.html", area_names=names, title="Año <2026>", cuts=[500],
        date=datetime.date(2026, 5, 4), comparison=irtsae.compare_with_eblup(divided_fit),
    )  # fmt: skip
    report = read_page(path)
    assert "Año <2026>" in report.text["heading"] and "4 May 2026" in report.text["heading"]
    assert "<Villa" in report.text["findings"]
    for section in ("subgroups", "spreads"):
        assert "<Villa 2>" in report.text[section] and labels[2] not in report.text[section]
    assert not {row[0] for row in report.rows if row} & set(labels)


def test_names_come_from_a_column_and_stay_distinct():
    students = irtsae.simulate(students=80, areas=4, items=4, random_seed=1).students
    areas = sorted(set(students["area"]))
    students["name"] = students["area"].map(dict(zip(areas, ["Paz", "Paz", "Sol"], strict=False)))
    data = irtsae.Assessment(students.assign(row=range(80)), "M*", "area")
    with pytest.warns(irtsae.IrtsaeWarning, match=f"no name for '{areas[3]}'"):
        names = names_by_label("name", data)
    assert list(names.values()) == [f"Paz ({areas[0]})", f"Paz ({areas[1]})", "Sol", areas[3]]
    for given, message in [
        ("nome", "'name'"), ("row", "varies within"), (["Paz"], "a mapping"),
        ({"x": "Paz"}, "not in area_names"),
        (pd.Series(["a", "b"], [areas[0]] * 2), "several names"),
    ]:  # fmt: skip
        with pytest.raises(irtsae.IrtsaeError, match=message):
            names_by_label(given, data)


def test_the_heading_has_defaults_and_takes_text():
    assert str(datetime.date.today().year) in heading(None, None)[1]
    assert heading("T", "mayo de 2026") == ("T", "mayo de 2026")
    for arguments in ({"title": 3}, {"date": 2026}):
        with pytest.raises(irtsae.IrtsaeError, match="Give"):
            heading(**{"title": None, "date": None} | arguments)


def test_the_methods_are_this_models(small_report, rough_report, read_page):
    small, rough = (
        " ".join(read_page(p).text["methods"].split()) for p in (small_report, rough_report)
    )
    assert "guessing it" in small and "the area's covariates" in small and "steps" not in small
    assert "guessing it" not in rough and "the area's covariates" not in rough and "steps" in rough
    assert "Whether an area was sampled" in small and "Whether an area was sampled" not in rough
    cited = (Path(__file__).parents[2] / "CITATION.cff").read_text(encoding="utf-8")
    assert all(title in small for title in re.findall(r'title: "?([^"\n]*)', cited))
    assert f"version: {irtsae.__version__}" in cited and f"version {irtsae.__version__}" in small
