"""`irtsae fit` and `irtsae example`."""

import re
import signal
import subprocess
import sys
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import irtsae
from benchmarks import datasets
from benchmarks.lattice import lattice
from irtsae.cli import main
from irtsae.report.tables import TABLES

SHORT = ["--chains", "1", "--draws", "50", "--tune", "60", "--random-seed", "1"]
FIRST_COLUMNS = {
    "areas.csv": "area n estimate mse lower upper",
    "comparison.csv": "area n estimate mse direct direct_variance eblup g1 g2 g3 eblup_mse",
    "spreads.csv": "area n estimate mse lower upper se",
    "items.csv": "item model a b c",
    "plausible_values.csv": "row area conditioning pv1 pv2 pv3 pv4 pv5",
}


def run(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code


@pytest.fixture
def files(small_simulation, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_simulation.students.to_csv("students.csv", index=False)
    small_simulation.areas.assign(N=400).to_csv("areas.csv", index=False)
    return ["fit", "students.csv", "--items", "M*", "--area", "area", "--out", "out"]


@pytest.mark.slow
def test_the_main_job_converges_on_pisa_at_the_defaults(shared, tmp_path, capsys):
    students = datasets.pisa2009_file(shared)
    flags = ["--items", "M*", "--area", "idschool", "--student-formula", "female + hisei + migra"]
    flags += ["--out", tmp_path, "--overwrite", "--random-seed", 1]
    assert run("fit", students, *flags) == 0
    for name, columns in FIRST_COLUMNS.items():
        table = pd.read_csv(tmp_path / name)
        assert list(table.columns[: len(columns.split())]) == columns.split()
        assert table[columns.split()].notna().all(axis=None)
    report = irtsae.load(tmp_path / "fit.nc").diagnostics()
    assert (report.max_r_hat <= 1.01, report.min_ess >= 400, report.divergences) == (True, True, 0)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "--student-formula" in page and "cut off the bottom" in page
    assert capsys.readouterr().err.count("cut off the bottom") == 1


@pytest.mark.slow
def test_the_example_prints_estimates_against_the_truth(capsys):
    assert run("example") == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed and "truth" in printed
    assert int(re.search(r"in (\d+) of 30 areas\.", printed)[1]) >= 25


@pytest.mark.slow
def test_an_unconverged_fit_is_written_with_status_3(files, capsys):
    flags = "--areas areas.csv --student-formula ses --area-formula spending --population-means"
    flags += " --population-size N --scale 250,50 --cuts 225,275 --student-id student"
    assert run(*files, *flags.split(), *SHORT) == 3
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "NOT converged" in printed.err and "Take more draws" in printed.err
    assert pd.read_csv("out/areas.csv")["estimate"].mean() == pytest.approx(250, abs=10)
    fit = irtsae.load("out/fit.nc")
    for name, table in {"levels": fit.levels([225, 275]), "spreads": fit.spreads()}.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"out/{name}.csv"), table)

    assert run(*files, *SHORT) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert run(*files, *SHORT, "--overwrite") == 3
    assert not Path("out/levels.csv").exists() and not Path("out/clusters.csv").exists()


@pytest.mark.slow
def test_schools_get_a_file_of_their_own(files):
    students = pd.read_csv("students.csv")
    students.assign(school=students["area"] + (students.index % 2).astype(str)).to_csv(
        "students.csv", index=False
    )
    assert run(*files, "--cluster", "school", *SHORT) == 3
    expected = irtsae.load("out/fit.nc").clusters()
    pd.testing.assert_frame_equal(pd.read_csv("out/clusters.csv"), expected)


@pytest.mark.slow
def test_the_limit_and_the_regions_reach_the_files_and_the_report(files):
    students = pd.read_csv("students.csv")
    students.assign(
        zone=np.where(students["area"] < "A15", "north", "south"),
        school=students["area"] + (students.index % 2).astype(str),
    ).to_csv("students.csv", index=False)
    flags = ["--max-se", 12.5, "--differences-by", "zone", "--cluster", "school"]
    assert run(*files, *flags, "--cuts", "450,550", *SHORT) == 3
    for name in ("areas", "clusters"):
        table = pd.read_csv(f"out/{name}.csv")
        assert (table["imprecise"] == (table["se"] > 12.5)).all()
        assert (table["imprecise"] != (table["se"] > 30)).any()
    fit = irtsae.load("out/fit.nc")
    expected = pd.concat([fit.differences(), fit.differences("zone")], ignore_index=True)
    pd.testing.assert_frame_equal(pd.read_csv("out/differences.csv"), expected)
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "its se is above 12.5." in report and "--max-se 12.5" in report
    for name, by in {"whole_levels": [], "region_levels": "zone"}.items():
        expected = fit.estimate("shares", by, cuts=[450, 550]).table.loc[:, "level":"suppressed"]
        pd.testing.assert_frame_equal(pd.read_csv(f"out/{name}.csv")[list(expected)], expected)
    assert "and of those in each zone" in report
    assert run("report", "out/fit.nc", "--out", "again") == 3
    assert Path("again/report.html").read_text(encoding="utf-8") == report


@pytest.mark.slow
def test_subgroups_get_their_files_and_each_table_is_made_once(files, monkeypatch):
    students = pd.read_csv("students.csv")
    students.assign(région=np.resize(["été", "hiver"], 600)).to_csv(
        "students.csv", index=False, encoding="mac_roman"
    )
    sizes = students[["area"]].drop_duplicates()
    sizes = sizes.merge(pd.DataFrame({"région": ["été", "hiver"], "N": [100, 300]}), how="cross")
    sizes.to_csv("sizes.csv", index=False, encoding="mac_roman")
    made = []
    for name, recipe in TABLES.items():

        @wraps(recipe.make)
        def counted(*arguments, _name=name, _make=recipe.make, **options):
            made.append(_name)
            return _make(*arguments, **options)

        monkeypatch.setitem(TABLES, name, recipe._replace(make=counted))
    flags = "--subgroups fem*,région --subgroup-sizes sizes.csv --encoding mac_roman --cuts 500"
    assert run(*files, *flags.split(), "--max-se", 5, *SHORT) == 3
    assert len(made) == len(set(made)) and "subgroup_levels" in made
    fit = irtsae.load("out/fit.nc")
    assert (fit.model.spread, fit.model.shape) == ("varying", "flexible")
    expected = {
        "spreads": fit.spreads(), "subgroups": fit.subgroups(max_se=5), "gaps": fit.gaps(),
        "subgroup_levels": fit.levels([500], subgroups=True),
    }  # fmt: skip
    for name, frame in expected.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"out/{name}.csv"), frame)
    assert expected["subgroups"]["imprecise"].all()
    assert set(expected["subgroups"].query("subgroup == 'été'")["share"]) == {0.25}

    flags = "--spread common --shape normal --encoding mac_roman --overwrite"
    assert run(*files, *flags.split(), *SHORT) == 3
    model = irtsae.load("out/fit.nc").model
    assert (model.spread, model.shape, model.subgroups) == ("common", "normal", [])
    assert [name for name in expected if Path(f"out/{name}.csv").exists()] == ["spreads"]


def test_the_results_may_not_replace_the_subgroup_sizes(files, capsys):
    Path("out").mkdir()
    Path("out/subgroups.csv").write_text("area,female,size")
    flags = "--subgroups female --subgroup-sizes out/subgroups.csv --overwrite"
    assert run(*files, *flags.split()) == 2
    assert "replace the input" in capsys.readouterr().err
    assert Path("out/subgroups.csv").read_text() == "area,female,size"


def test_one_area_has_no_differences(files, capsys):
    alone = [flag for flag in files if flag not in ("--area", "area")]
    assert run(*alone, "--differences-by", "area") == 2
    assert "only the area 'all'" in capsys.readouterr().err
    assert run(*alone, *SHORT) == 3
    assert not Path("out/differences.csv").exists()


@pytest.mark.slow
def test_the_number_of_plausible_values_governs_their_file_and_the_comparison(files, capsys):
    for refused in (1, 51):
        assert run(*files, *SHORT, "--plausible-values", refused) == 2
        assert "Ask for 2 to 50" in capsys.readouterr().err
    assert not Path("out").exists()
    assert run(*files, *SHORT, "--plausible-values", 7) == 3
    assert pd.read_csv("out/plausible_values.csv").columns[-1] == "pv7"
    expected = irtsae.compare_with_eblup(irtsae.load("out/fit.nc"), plausible_values=7).table
    np.testing.assert_allclose(pd.read_csv("out/comparison.csv")["eblup"], expected["eblup"])


def test_the_fit_is_saved_before_a_later_step_can_fail(files, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("irtsae.cli.results.write_table", full_disk)
    assert run(*files, *SHORT) == 2
    assert len(irtsae.load("out/fit.nc").areas()) == 26


@pytest.mark.parametrize(
    ("table", "change", "flags", "message"),
    [
        ("areas", lambda t: t[t["area"] != "A02"], "", "A02"),
        ("areas", lambda t: pd.concat([t, t[:1]]), "", "A01"),
        (
            "areas",
            lambda t: t.assign(spending=t["spending"].shift()),
            "--area-formula spending",
            "A01",
        ),
        ("areas", lambda t: t.assign(k=t["spending"]), "--area-formula spending+k", "collinear"),
        ("areas", lambda t: t.assign(k=t["area"]), "--area-formula k", "coefficients"),
        ("students", lambda t: t.assign(w=t.index), "--weight w", "'w'"),
        ("students", lambda t: t.assign(k=1), "--student-formula k", "constant"),
        ("students", lambda t: t.assign(M03=1), "", "M03"),
        ("students", lambda t: t.assign(M03=np.nan), "", "M03"),
        ("students", lambda t: t.assign(M03=t["M03"].mask(t.index < 9, 9)), "", "M03"),
        ("students", lambda t: t.assign(student=1), "--student-id student", "student"),
        ("students", lambda t: t, "--student-formula sex", "sex"),
        ("students", lambda t: t, "--cuts 500,400", "increasing"),
        ("students", lambda t: t, "--max-se 0", "--max-se is 0"),
        ("students", lambda t: t, "--max-se nan", "--max-se is nan"),
        ("students", lambda t: t, "--differences-by county", "county"),
        ("students", lambda t: t, "--differences-by true_score", "varies within"),
        (
            "areas",
            lambda t: t.assign(k=t["area"].replace("A16", "A10")),
            "--differences-by k",
            "no sampled area",
        ),
        ("students", lambda t: t, "--scale 500", "scale"),
        ("students", lambda t: t, "--scale 500,", "--scale"),
        ("students", lambda t: t, "--grid=-4,4", "grid"),
        ("students", lambda t: t, "--min-cell -1", "min_cell"),
        ("students", lambda t: t, "--random-seed -1", "random_seed"),
        ("students", lambda t: t, "--item-model 4pl", "4pl"),
        ("students", lambda t: t, "--spread own", "'varying'"),
        ("students", lambda t: t, "--shape skewed", "'flexible'"),
        ("students", lambda t: t, "--subgroups femal", "Did you mean 'female'"),
        ("students", lambda t: t, "--subgroup-sizes areas.csv", "needs subgroups"),
        ("students", lambda t: t, "--subgroups female --subgroup-sizes areas.csv", "areas.csv"),
        ("students", lambda t: t, "--draws 0", "draws"),
        ("students", lambda t: t, "--out . --overwrite", "replace the input"),
        ("students", lambda t: t, "--out students.csv", "not a folder"),
    ],
)
def test_bad_input_stops_before_sampling(files, capsys, table, change, flags, message):
    change(pd.read_csv(f"{table}.csv")).to_csv(f"{table}.csv", index=False)
    assert run(*files, "--areas", "areas.csv", *flags.split()) == 2
    printed = capsys.readouterr().err
    assert message in printed[printed.index("Error: ") :]
    assert "Sampling" not in printed


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_a_real_ctrl_c_writes_the_partial_fit(files):
    flags = ["--chains", "1", "--draws", "12000", "--tune", "50"]
    # A background job passes on an ignored SIGINT, so the default is put back.
    with subprocess.Popen(
        [sys.executable, "-m", "irtsae", *files, *flags], stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:  # fmt: skip
        next(line for line in process.stderr if re.match(r" +[2-9]\d%", line))
        process.send_signal(signal.SIGINT)
        printed = process.stderr.read()
    assert process.returncode == 3, printed
    fit = irtsae.load("out/fit.nc")
    assert fit.partial
    assert 2000 < fit.idata["posterior"].sizes["draw"] < 12000
    assert pd.read_csv("out/areas.csv").notna().all(axis=None)


@pytest.mark.slow
def test_every_layer_has_a_flag_and_its_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = lattice(np.random.default_rng(0), years=2, students=6, items=8)
    found.towns.loc[::5, "spending"] = np.nan
    for name in ("students", "towns", "pairs", "items"):
        getattr(found, name).to_csv(f"{name}.csv", index=False, sep=";", decimal=",")
    line = (
        "fit students.csv --items M* --area town --areas towns.csv --item-table items.csv --time "
        "year --student-formula ses --area-formula spending+proxy --impute-area-covariates "
        "--context --regions region --neighbours pairs.csv --area-effects student-t --out out"
    )
    assert run(*line.split(), *SHORT) == 3
    tables = {
        name: pd.read_csv(f"out/{name}.csv")
        for name in ("areas", "changes", "regions", "comparison")
    }
    assert {name: len(t) for name, t in tables.items()} == {
        "areas": 128,
        "changes": 64,
        "regions": 8,
        "comparison": 128,
    }
    assert list(tables["changes"].columns[:4]) == ["area", "from_time", "to_time", "estimate"]
    assert "could not run" not in Path("out/report.html").read_text(encoding="utf-8")
