"""`irtsae study` as users run it: in a process that can be killed, and on a real cluster."""

import json
import socket
import subprocess
import sys
import time

import psutil
import pytest

from irtsae.cli import main

SMALL = [
    "study", "--students", "3000", "--areas", "30", "--items", "10", "--missing", "0.1,0.2",
    "--correlation", "high,0.3", "--area-fraction", "0.5", "--student-fraction", "0.1",
    "--random-seed", "1",
]  # fmt: skip
LONG = [*SMALL, "--replicates", "2000"]
LONG_BLOCKS = 16


def status(*args):
    with pytest.raises(SystemExit) as stopped:
        main([str(arg) for arg in args])
    return stopped.value.code


def wait_for(condition, process):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def n_records(folder):
    path = folder / "records.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def kill(process):
    """Kill a process of ours and its workers, with no chance to tidy up."""
    if process.poll() is None:
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        for child in children:
            child.kill()
    process.wait()


@pytest.fixture
def start(tmp_path):
    started = []

    def module(*args):
        started.append(subprocess.Popen([sys.executable, "-m", *map(str, args)], cwd=tmp_path))
        return started[-1]

    yield module
    for process in reversed(started):
        kill(process)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    assert status(*LONG, "--cores", 1, "--out", folder) == 0
    return (folder / "results.csv").read_bytes()


def test_progress_and_the_summary_go_to_standard_error(tmp_path, capsys):
    assert status(*SMALL, "--replicates", 5, "--cores", 1, "--out", tmp_path) == 0
    out, err = capsys.readouterr()
    assert not out and "100%" in err and "4 cells" in err
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 1 + 4 * 4


def test_a_bad_flag_is_named(tmp_path, capsys):
    assert status("study", "--missing", "10%", "--out", tmp_path) == 2
    assert "--missing cannot use '10%'" in capsys.readouterr().err


def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path, capsys):
    import dask

    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert status(*SMALL, "--scheduler", address, "--out", tmp_path) == 2
    assert f"Cannot reach a Dask scheduler at '{address}'" in capsys.readouterr().err


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_results(tmp_path, start, undisturbed):
    out = tmp_path / "out"
    process = start("irtsae", *LONG, "--cores", 2, "--out", out)
    wait_for(lambda: n_records(out) >= 2, process)
    kill(process)
    assert n_records(out) < LONG_BLOCKS
    assert status(*LONG, "--cores", 1, "--out", out) == 0
    assert n_records(out) == LONG_BLOCKS
    assert (out / "results.csv").read_bytes() == undisturbed


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_results(tmp_path, start, undisturbed):
    from distributed import Client

    out, note = tmp_path / "out", tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = start("dask", "scheduler", *local, "--port", 0, "--scheduler-file", note)
    wait_for(lambda: note.exists() and note.read_text().rstrip().endswith("}"), scheduler)
    address = json.loads(note.read_text())["address"]
    options = [*local, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path]
    workers = {name: start("dask", "worker", address, *options, "--name", name) for name in "ab"}
    with Client(address) as client:
        client.wait_for_workers(2, timeout=300)
        process = start("irtsae", *LONG, "--scheduler", address, "--out", out)
        wait_for(lambda: n_records(out) >= 2, process)
        busiest, tasks = max(client.processing().items(), key=lambda pair: len(pair[1]))
        kill(workers[client.scheduler_info()["workers"][busiest]["name"]])
        assert tasks and n_records(out) < LONG_BLOCKS
        assert process.wait(600) == 0
        assert len(client.nthreads()) == 1
    assert (out / "results.csv").read_bytes() == undisturbed
