"""What `irtsae fit` and `irtsae report` may replace in a folder, and what they must leave."""

import shutil
from contextlib import chdir
from pathlib import Path

import pytest

import irtsae
from irtsae.cli.folder import result_files
from tests.cli.test_fit import run
from tests.outputs import contents, disk_full_at, held_by_another_run, is_private

FIT = "fit students.csv --items M* --area area --item-model rasch --spread common --shape normal"
FIT += " --chains 1 --draws 40 --tune 40 --random-seed 1 --out out"
OUT = Path("out")


def fit(flags=""):
    return run(*FIT.split(), *flags.split())


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("first")):
        simulation = irtsae.simulate(students=200, areas=8, items=8, random_seed=1)
        simulation.students.to_csv("students.csv", index=False)
        assert fit("--cuts 450,550") == 3
    return folder


@pytest.fixture(autouse=True)
def after_a_run(first_run, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_run, tmp_path / "work"))


def refused(capsys, flags, *words):
    before = contents(OUT)
    assert fit(f"{flags} --overwrite") == 2 and contents(OUT) == before
    said = capsys.readouterr().err
    assert [word for word in words if word not in said] == []


def test_the_files_are_those_foreseen_and_students_rows_are_private():
    foreseen = {name for name, due in result_files({"cuts": "450,550"}).items() if due}
    assert {path.name for path in OUT.iterdir()} == foreseen | {"irtsae.sha256"}
    private = {path.name for path in OUT.iterdir() if is_private(path)}
    assert private == {"fit.nc", "plausible_values.csv"}


@pytest.mark.parametrize(
    "flag", ["--key", "--codes", "--item-table", "--areas", "--responses", "--boundaries"]
)
def test_an_earlier_result_is_not_replaced_while_it_is_an_input(capsys, flag):
    Path("link.csv").symlink_to("out/items.csv")
    for name in ("out/items.csv", "link.csv", "out/report_tables.xlsx#items", "out/levels.csv"):
        refused(capsys, f"{flag} {name}", "would replace the input")


@pytest.mark.parametrize("name", ["areas.csv", "levels.csv", "report_tables.xlsx"])
def test_a_result_that_the_user_has_changed_is_refused(capsys, name):
    (OUT / name).write_text("mine now")
    refused(capsys, "", "have changed", name)


def test_the_users_own_file_is_refused_if_it_is_in_the_way(capsys):
    (OUT / "subgroups.csv").write_text("mine")
    refused(capsys, "--subgroups female", "no record", "subgroups.csv")


def test_results_without_a_record_are_refused(capsys):
    (OUT / "irtsae.sha256").unlink()
    refused(capsys, "", "no record", "fit.nc", "areas.csv", "Move or delete")


def test_a_second_run_into_the_folder_is_refused(capsys):
    with held_by_another_run(OUT):
        refused(capsys, "", "Another run is writing out")
        assert run("report", "out/fit.nc", "--overwrite") == 2
        assert run("example", "--out", "out", "--overwrite") == 2
    assert capsys.readouterr().err.count("Another run is writing out") == 2


@pytest.mark.slow
def test_overwrite_replaces_earlier_results_and_nothing_else():
    assert run("report", "out/fit.nc", "--title", "Again", "--overwrite") == 3
    (OUT / "gaps.csv").write_text("mine")
    (OUT / ".irtsae-new").mkdir()
    (OUT / ".irtsae-new" / "fit.nc").write_text("of a killed run")
    before = contents(OUT)
    assert fit("--scale 250,50 --overwrite") == 3
    after = contents(OUT)
    assert {path.name for path in OUT.iterdir()} == before.keys() - {
        "levels.csv",
        "whole_levels.csv",
    }
    assert after["gaps.csv"] == b"mine" and after["areas.csv"] != before["areas.csv"]


@pytest.mark.parametrize("message", ["have changed", "is no report"])
def test_a_report_that_is_the_users_own_is_refused(capsys, message):
    (OUT / "report.html").write_text("mine now")
    if message == "is no report":
        (OUT / "irtsae.sha256").unlink()
    assert run("report", "out/fit.nc", "--overwrite") == 2
    assert message in capsys.readouterr().err
    assert (OUT / "report.html").read_text() == "mine now"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit.nc", "report.html"])
def test_a_full_disk_costs_no_earlier_result_and_the_same_command_finishes(capsys, name):
    before = contents(OUT)
    with disk_full_at(len(before[name]) * 2 // 3):
        status = fit("--scale 250,50 --overwrite")
    assert status == 2 and "Could not write out/" in capsys.readouterr().err
    assert contents(OUT) == before and not list(OUT.rglob(".*"))
    assert fit("--scale 250,50 --overwrite") == 3 and "Resuming" in capsys.readouterr().err
