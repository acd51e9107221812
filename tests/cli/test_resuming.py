"""`irtsae fit`, stopped and started again."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

import irtsae
from irtsae.inference.running import progress
from tests.cli.test_fit import run

FLAGS = ["--chains", "1", "--draws", "400", "--tune", "60", "--random-seed", "1"]


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulation = irtsae.simulate(students=200, areas=10, items=8, random_seed=3)
    simulation.students.to_csv("students.csv", index=False)
    return ["fit", "students.csv", "--items", "M*", "--area", "area", *FLAGS, "--out"]


@pytest.mark.slow
def test_after_sigterm_the_same_command_finishes_and_another_is_refused(
    command, monkeypatch, capsys
):
    advance, seen = progress.Reporter.advance, []

    def terminate(self, steps, timed):
        seen.append(steps)
        if sum(seen) - steps <= 100 < sum(seen):
            signal.raise_signal(signal.SIGTERM)
        advance(self, steps, timed)

    monkeypatch.setattr(progress.Reporter, "advance", terminate)
    assert run(*command, "out") == 3
    assert "The same command finishes" in capsys.readouterr().err
    assert irtsae.load("out/fit.nc").partial and Path("out/report.html").exists()

    assert run(*command, "out", "--shape", "normal") == 2
    assert "is of a run with other" in capsys.readouterr().err
    assert irtsae.load("out/fit.nc").partial

    assert run(*command, "out") == 3
    assert "Resuming" in capsys.readouterr().err
    assert not irtsae.load("out/fit.nc").partial and not Path("out/checkpoint").exists()
    assert run(*command, "out") == 2  # finished results are not replaced unasked


@pytest.mark.slow
@pytest.mark.parametrize("again", [[], ["--overwrite"], ["--overwrite", "--shape", "normal"]])
def test_after_kill_9_the_results_are_those_of_an_unbroken_run(command, again, capsys):
    arguments = [sys.executable, "-m", "irtsae", *command, "out"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.endswith("left\n"))
        process.kill()
    run(*command, "out", *again)
    assert ("Resuming" in capsys.readouterr().err) == ("normal" not in again)
    run(*command, "unbroken", *again)
    assert Path("out/areas.csv").read_text() == Path("unbroken/areas.csv").read_text()
