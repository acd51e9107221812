"""The workbook of `irtsae fit`, and `irtsae report`."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import irtsae
from irtsae.inference.estimates.withholding import withheld
from irtsae.report import workbook
from tests.cli.test_fit import SHORT, run


@pytest.mark.slow
def test_the_workbook_has_every_table_and_the_report_comes_again(
    layered, tmp_path, monkeypatch, capsys
):
    from tests.report.test_times import SHAPES

    monkeypatch.chdir(tmp_path)
    layered.students.assign(name="Villa " + layered.students["town"].astype(str)).to_csv(
        "s.csv", index=False
    )
    SHAPES.set_crs(4326).to_file("map.geojson")
    flags = "--items M* --area town --time year --area-names name --cuts 450,550 --max-se 41"
    flags += " --boundaries map.geojson --title Lectura --date 2026 --out out"
    assert run("fit", "s.csv", *flags.split(), *SHORT) == 3
    sheets = pd.read_excel("out/report_tables.xlsx", None, dtype={"area": str, "time": str})
    contents = sheets.pop("Contents")
    assert contents.columns[0] == "Lectura" and contents.iloc[1, 0].startswith("Do not publish")
    assert set(sheets) == {path.stem for path in Path("out").glob("*.csv")} - {"plausible_values"}
    for name, sheet in sheets.items():
        expected = pd.read_csv(f"out/{name}.csv", dtype={"area": str, "time": str})
        expected = withheld(expected) if "suppressed" in expected else expected
        if "area" in sheet:
            assert (sheet.pop("area_name") == "Villa " + sheet["area"]).all()
        np.testing.assert_array_equal(sheet.columns, expected.columns)
        numbers = expected.select_dtypes("number")
        np.testing.assert_allclose(sheet[numbers.columns].astype(float), numbers, rtol=1e-12)

    first = Path("out/report.html").read_text(encoding="utf-8")
    assert run("report", "out/fit.nc") == 2 and "--overwrite" in capsys.readouterr().err
    monkeypatch.chdir("out")
    assert run("report", "fit.nc", "--out", "again") == 3
    assert Path("again/report.html").read_text(encoding="utf-8") == first
    Path("../map.geojson").unlink()
    assert run("report", "fit.nc", "--title", "Other", "--max-se", 9, "--overwrite") == 3
    other = Path("report.html").read_text(encoding="utf-8")
    assert "<h1>Other<" in other and "is above 9." in other and "Villa 1" in other
    printed = capsys.readouterr().err
    assert "has no maps" in printed and "keep their own cuts" in printed and "--max-se 9" in other


def test_a_fit_saved_in_python_takes_names_from_a_file(small_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small_fit.save("fit.nc")
    labels = small_fit.model.data.area_labels
    pd.DataFrame({"area": labels, "nom": [f"École {k}" for k in labels]}).to_csv(
        "a.csv", index=False
    )
    for flags, message in [
        ("nothing.nc", "no file"),
        ("a.csv", "not a fit"),
        ("fit.nc --areas a.csv", "--area-names"),
        ("fit.nc --area-names nom", "'nom'"),
        ("fit.nc --out r.pdf", "print it as PDF"),
        ("fit.nc --out fit.nc --overwrite", "replace the input"),
        ("fit.nc --cuts 5,4", "increasing"),
        ("fit.nc --max-se 0", "--max-se"),
    ]:
        assert run("report", *flags.split()) == 2 and message in capsys.readouterr().err
    assert run("report", "fit.nc", "--areas", "a.csv", "--area-names", "nom") == 0
    assert "École A07" in Path("report.html").read_text(encoding="utf-8")


def test_the_workbook_keeps_text_as_text_and_says_what_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_CELLS", 20)
    areas = pd.DataFrame(
        {
            "area": ["=1+1", "007", "#N/A", "a\x01b\uffff"], "id": [10**17 + 1, 2, 3, 4],
            "to_score": [np.inf, np.nan, 0.1, -2.0], "imprecise": [True, False, True, False],
        }
    )  # fmt: skip
    tables = {"areas": areas, "levels": pd.DataFrame({"level": range(21)})}
    with pytest.warns(irtsae.IrtsaeWarning, match="The analyst has levels.csv"):
        workbook.write_workbook(tables, tmp_path / "t.xlsx", ["=title"], {})
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert book.sheetnames == ["Contents", "areas"]
    assert list(book["areas"].values)[1:] == [
        ("=1+1", "100000000000000001", "inf", True), ("007", 2, None, False),
        ("#N/A", 3, 0.1, True), ("a_x0001_b_xFFFF_", 4, -2, False),
    ]  # fmt: skip
    assert {cell.data_type for cell in [*book["areas"]["A"], book["Contents"]["A1"]]} == {"s"}
    assert "Too large" in list(book["Contents"].values)[-1][1]
