"""Paths, addresses and keys stay out of the report, and the input's warnings get into it."""

import warnings

import pytest

import irtsae
from irtsae.report.privacy import public_command, without_folders, without_small_areas
from irtsae.report.tables import Tables


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 of /home/Ann Lee/a b.csv are not in /srv/x/b.sav.", "2 of a b.csv are not in b.sav."),
        (r"Column 'x' of C:\Users\Ann Lee\s.xlsx#Areas", "Column 'x' of s.xlsx#Areas"),
        (r"\\server\share\s.csv has 'A/12'", "s.csv has 'A/12'"),
        ("of ~/secret/s.csv, in data/b.csv", "of s.csv, in data/b.csv"),
        (
            "1 / 2 of right/wrong in 554/12 or Lower /Hutt",
            "1 / 2 of right/wrong in 554/12 or Lower /Hutt",
        ),
    ],
)
def test_a_message_names_files_without_their_folders(text, expected):
    assert without_folders(text) == expected


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "fit '/home/a b/s.csv' --out=/tmp/x/res --areas ../../p/a.csv",
            "fit s.csv --out=res --areas a.csv",
        ),
        (
            r"fit 'D:\x\s.csv' --scheduler tls://h:1 --cuts 1,2",
            "fit s.csv --scheduler ADDRESS --cuts 1,2",
        ),
        ("fit s.csv --key BDAC --out=/a/b=c/d", "fit s.csv --key KEY --out=d"),
        ("fit d/s.csv --key k.csv --items M*", "fit d/s.csv --key k.csv --items M*"),
    ],
)
def test_the_command_is_shown_without_paths_scheduler_or_key(line, expected):
    assert public_command(line) == expected


def test_small_areas_go_unnamed_whatever_the_apostrophes(small_fit):
    areas = small_fit.areas().query("n > 0").sort_values("n")
    small, large = areas["area"].iloc[[0, -1]]
    tables = Tables(small_fit, min_cell=areas["n"].iloc[0] + 1, names={small: "St Mary's"})
    text = without_small_areas(f"""EBLUP's differ in {small!r}, "St Mary's", {large!r}.""", tables)
    assert text == f"EBLUP's differ in (a small area), (a small area), {large!r}."


def test_warnings_about_the_input_reach_the_report_of_a_saved_fit(
    rough_fit, tmp_path, read_page, no_pictures
):
    rough_fit.save(tmp_path / "fit.nc")
    page = read_page(irtsae.write_report(irtsae.load(tmp_path / "fit.nc"), tmp_path / "r.html"))
    assert "Students with missing covariates are kept" in page.text["trust"]


def test_they_are_kept_whatever_the_filters_and_quote_no_student(small_simulation, tmp_path):
    students = small_simulation.students.assign(student=[f"Zoë {k}" for k in range(600)])
    students.to_csv(file := tmp_path / "liste d'eleves.csv", index=False, encoding="cp1252")
    with warnings.catch_warnings(action="ignore"):
        data = irtsae.Assessment(file, "M*", "area", student_id="student", responses=students[1:])
    assert len(data.warnings) == 2 and "They stay in" in data.warnings[1]
    assert "Zo" not in "".join(data.warnings)
    assert irtsae.Assessment.from_datatree(data.to_datatree()).warnings == data.warnings
