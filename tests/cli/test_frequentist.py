import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import irtsae
from irtsae import cli
from irtsae.errors import warn


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command beside a simulated students.csv, whose area 001 has one student."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    area = np.r_[1, np.repeat(np.arange(2, 21), 8)]
    scores = rng.normal(0, 2, (21, 1))[area] + rng.normal(size=(len(area), 2))
    students = pd.DataFrame(scores, columns=["pv1", "pv2"])
    students.assign(town=[f"{code:03}" for code in area]).to_csv("students.csv", index=False)

    def command(line):
        with pytest.raises(SystemExit) as stop:
            cli.main(line.split())
        return stop.value.code, *capsys.readouterr()

    return command


DIRECT = "direct students.csv --plausible-values pv* --area town"


def test_direct_feeds_fay_herriot(run):
    assert run(f"{DIRECT} --variance pooled --out direct.csv") == (0, "", "")
    status, out, err = run("fay-herriot direct.csv")
    assert status == 0 and "sigma2_u" in err
    assert out.startswith("area,direct,variance,eblup,mse,g1,g2,g3,lower,upper")
    table = pd.read_csv(io.StringIO(out), dtype={"area": str})
    expected = irtsae.fay_herriot(irtsae.direct("students.csv", "pv*", "town", variance="pooled"))
    assert table["area"][0] == "001"
    assert_allclose(table["mse"], expected.table["mse"], rtol=1e-12)


def test_warnings_are_plain_and_flags_survive_the_file(run, tmp_path):
    status, out, err = run(DIRECT)
    assert status == 0 and out.startswith("area,n,estimate,variance")
    assert err.startswith("Warning: 1 of 20 areas") and err.count("\n") == 1
    (tmp_path / "direct.csv").write_text(out)
    status, out, err = run("fay-herriot direct.csv")
    assert (status, out) == (2, "") and "'001'" in err


def test_a_warning_is_printed_once(run, monkeypatch):
    def app(**_):
        for message in "aba":
            warn(message)
        sys.exit(0)

    monkeypatch.setattr(cli, "app", app)
    assert run("direct") == (0, "", "Warning: a\nWarning: b\n")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fay-herriot absent.csv", "absent.csv"),
        ("fay-herriot students.csv --method best", "Choose one of"),
        ("dierct", "Did you mean"),
        ("direct students.csv", "--plausible-values"),
        (f"{DIRECT} --weight wt", "'wt'"),
        (f"{DIRECT} --out students.csv", "replace the input"),
    ],
)
def test_bad_input_exits_with_2(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "") and message in err and "Traceback" not in err


def test_an_error_of_the_system_exits_with_2(run, monkeypatch):
    def fail(*args, **kwargs):
        raise OSError(28, "No space left on device", "out.csv")

    monkeypatch.setattr("irtsae.cli.frequentist.write_table", fail)
    status, _, err = run(f"{DIRECT} --variance pooled")
    assert (status, err) == (2, "Error: out.csv: No space left on device.\n")


def test_version(run):
    assert run("--version") == (0, f"irtsae {irtsae.__version__}\n", "")


@pytest.mark.parametrize(
    ("line", "heavy"), [("--help", "numpy"), ("fay-herriot direct.csv", "pytensor")]
)
def test_starts_without_heavy_imports(run, line, heavy):
    run(f"{DIRECT} --variance pooled --out direct.csv")
    command = [sys.executable, "-X", "importtime", "-m", "irtsae", *line.split()]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "typer" in imported and f" {heavy}\n" not in imported


def test_a_code_is_refused_until_it_is_vouched_for(run):
    students = pd.read_csv("students.csv", dtype={"town": str})
    students.loc[5, ["pv1", "pv2"]] = -99
    students.to_csv("students.csv", index=False)
    status, _, err = run(f"{DIRECT} --variance pooled")
    assert status == 2 and "-99 in columns 'pv1', 'pv2'" in err
    assert run(f"{DIRECT} --variance pooled --real-values -99")[::2] == (0, "")


@pytest.fixture
def by_sex(run):
    """The command for subgroups, on the same students with a column `female`."""
    students = pd.read_csv("students.csv", dtype={"town": str})
    students.assign(female=students.index % 2).to_csv("students.csv", index=False)
    return f"{DIRECT} --variance pooled --subgroups female"


@pytest.mark.parametrize("name", ["direct{}.csv", "v1.2{}.csv.gz", "a.b{}.parquet", "direct{}"])
def test_subgroups_and_gaps_are_written_beside_the_areas(run, by_sex, name):
    assert run(f"{by_sex} --out new/{name.format('')}") == (0, "", "")
    result = irtsae.direct("students.csv", "pv*", "town", subgroups="female", variance="pooled")
    tables = {"": result.table, "_subgroups": result.subgroups(), "_gaps": result.gaps()}
    for kind, expected in tables.items():
        written = irtsae.read(f"new/{name.format(kind)}")
        assert list(written) == list(expected) and written["area"][0] == "001"
        assert_allclose(written[["estimate", "se"]], expected[["estimate", "se"]])


def test_subgroups_need_out_and_replace_nothing_unasked(run, by_sex, tmp_path):
    status, out, err = run(by_sex)
    assert (status, out) == (2, "") and "Give --out" in err
    (gaps := tmp_path / "direct_gaps.csv").write_text("mine")
    status, _, err = run(f"{by_sex} --out direct.csv")
    assert status == 2 and "direct_gaps.csv already exists" in err
    assert list(tmp_path.glob("direct*")) == [gaps] and gaps.read_text() == "mine"
    assert run(f"{by_sex} --out direct.csv --overwrite") == (0, "", "")
    assert gaps.read_text().startswith("area,variable,subgroup,reference,estimate")


def test_shares_and_small_cells_pass_through_both_commands(run):
    town = np.repeat(np.arange(20), [6] + [12] * 19)
    passed = np.random.default_rng(0).random(len(town)) < town / 20
    pd.DataFrame({"town": town, "passed": 100 * passed}).to_csv("passed.csv", index=False)
    direct = "direct passed.csv --plausible-values passed --area town --min-cell 7 --out d.csv"
    assert run(direct)[0] == 0
    status, _, err = run("fay-herriot d.csv")
    assert status == 2 and "arcsine-percent" in err
    assert run("fay-herriot d.csv --transformation arcsine-percent --out e.csv")[0] == 0
    table = pd.read_csv("e.csv")
    assert table.eval("0 <= lower < eblup < upper <= 100").all()
    assert list(table["suppressed"]) == [True] * 2 + [False] * 18
