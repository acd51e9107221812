import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.stats import linregress

import irtsae
from irtsae.compare.study import run as workers
from irtsae.compare.study.plan import Scenario
from irtsae.compare.study.replicate import (
    Sample,
    estimate_values,
    population_of,
    posterior_answer,
    simulate_scenario,
)
from irtsae.errors import IrtsaeError, IrtsaeWarning
from irtsae.inference import sampling

SMALL = {
    "students": 3000, "areas": 30, "items": 10, "missing": 0.1, "correlation": ["high", 0.2],
    "area_fraction": 0.5, "student_fraction": [0.05, 0.1], "replicates": 20, "random_seed": 1,
    "cores": 1, "progressbar": False,
}  # fmt: skip


def run(**changes):
    return irtsae.study(**SMALL | changes)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("study")
    return path, run(out=path)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


@pytest.fixture
def blocks_run(monkeypatch):
    seen, usual = [], workers.run_block
    monkeypatch.setattr(workers, "run_block", lambda *given: seen.append(given[1]) or usual(*given))
    return seen


def test_the_table_has_every_cell_and_estimator_and_is_written(finished):
    path, result = finished
    table = result.table
    assert list(table["estimator"]) == ["direct", "calibration", "composite", "eblup"] * 4
    assert list(table["correlation"]) == [0.9] * 8 + [0.2] * 8
    assert table.notna().all(axis=None) and (table["replicates"] == 20).all()
    assert_frame_equal(pd.read_csv(path / "results.csv"), table)
    assert "4 cells" in repr(result) and result.converged


def test_a_cell_does_not_depend_on_the_other_cells(finished):
    alone = run(correlation=0.2, student_fraction=0.1).table
    assert_frame_equal(alone, finished[1].table.tail(4).reset_index(drop=True), check_exact=True)


def test_two_processes_give_the_same_results_as_one(finished):
    assert_frame_equal(run(cores=2).table, finished[1].table, check_exact=True)


@pytest.mark.parametrize(("conditioning", "shrunk"), [("covariates", True), ("areas", False)])
def test_a_short_tests_values_shrink_area_means_unless_conditioned_on_areas(conditioning, shrunk):
    simulation = simulate_scenario(Scenario(12000, 120, 10, 0.1, conditioning), 1)
    values = estimate_values(simulation, conditioning, 5, 1)
    means = pd.Series(values.mean(axis=0)).groupby(simulation.students["area"]).mean()
    line = linregress(population_of(simulation, 1).truth, means)
    assert line.slope < 1 - 4 * line.stderr if shrunk else abs(line.slope - 1) < 4 * line.stderr


def test_a_finished_study_is_not_run_again_and_keeps_its_seed(finished, folder, blocks_run):
    result = run(out=folder, random_seed=None)
    assert not blocks_run and result.settings["random_seed"] == 1
    assert_frame_equal(result.table, finished[1].table, check_exact=True)


@pytest.mark.parametrize("lost", [1, 200])
def test_a_half_written_record_is_run_again(finished, folder, blocks_run, lost):
    whole = (folder / "records.jsonl").read_bytes()
    (folder / "records.jsonl").write_bytes(whole[:-lost])
    assert_frame_equal(run(out=folder).table, finished[1].table, check_exact=True)
    assert len(blocks_run) == 1 and (folder / "records.jsonl").read_bytes() == whole


def test_a_damaged_record_is_reported_and_run_again(finished, folder):
    (folder / "records.jsonl").write_bytes(b"\0\xff" + (folder / "records.jsonl").read_bytes())
    with pytest.warns(IrtsaeWarning, match="1 unreadable line"):
        assert_frame_equal(run(out=folder).table, finished[1].table, check_exact=True)


def test_more_replicates_extend_a_study(tmp_path, monkeypatch, blocks_run):
    monkeypatch.setattr("irtsae.compare.study.plan.BLOCK_LENGTH", 8)
    run(out=tmp_path)
    blocks_run.clear()
    extended = run(out=tmp_path, replicates=30)
    assert {(block.start, block.stop) for block in blocks_run} == {(16, 24), (24, 30)}
    assert_frame_equal(extended.table, run(replicates=30).table, check_exact=True)


def test_a_folder_from_other_settings_is_refused_unless_overwritten(folder):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(IrtsaeError, match=r"items is \[10\] there and \[12\] here; random_seed"):
        run(out=folder, items=12, random_seed=2)
    assert before == {path.name: path.read_bytes() for path in folder.iterdir()}
    replaced = run(out=folder, random_seed=2, overwrite=True)
    assert json.loads((folder / "settings.json").read_text())["random_seed"] == 2
    assert_frame_equal(replaced.table, run(random_seed=2).table, check_exact=True)


@pytest.mark.parametrize("name", ["settings.json", "results.csv"])
def test_other_files_of_the_same_name_are_kept(tmp_path, name):
    (tmp_path / name).write_text("[1]")
    with pytest.raises(IrtsaeError, match=f"{name}.*--overwrite"):
        run(out=tmp_path)
    assert (tmp_path / name).read_text() == "[1]"


@pytest.mark.slow
def test_the_posterior_converges_and_beats_the_direct_estimator():
    design = {"correlation": "high", "student_fraction": 0.2, "items": 15}
    result = run(**design, posterior_replicates=2)
    row = result.table.set_index("estimator").loc["posterior"]
    assert (row["replicates"], row["unconverged"]) == (2, 0)
    # Over 30 area estimates, a ratio of mean squares has a log with SD √(2 / 30).
    assert 0.35 < row["mse_ratio"] < 2.8 and row["rmse_over_direct"] < 1


@pytest.fixture
def short_chains(monkeypatch):
    """Shortens the study's fits, and gathers their models."""
    usual, models = sampling.sample, []

    def short(model, **options):
        models.append(model)
        return usual(model, draws=10, tune=20, **options)

    monkeypatch.setattr(sampling, "sample", short)
    return models


def test_the_posterior_is_put_on_the_scale_of_the_truth(short_chains):
    """The strongest areas' students average far above 500, which their responses cannot show."""
    simulation = simulate_scenario(Scenario(3000, 30, 15, 0.0, "covariates"), 1)
    population = population_of(simulation, 1)
    areas = np.sort(population.truth.argsort()[-10:])
    students = np.flatnonzero(np.isin(np.repeat(range(30), population.sizes), areas))
    sample, truth = Sample(students, areas, population.sizes[areas]), population.truth[areas]
    with pytest.warns(IrtsaeWarning, match="converged"):
        answer, _ = posterior_answer(simulation.students, population, sample, 0.7, False, 1)
    allowed = 4 * np.sqrt(answer.mse.mean() / 10)
    assert abs((answer.estimate - truth).mean()) < allowed < truth.mean() - 500
    # Under another prior, new replicates would not continue those in an earlier release's folder.
    assert str(short_chains[0].priors["area_sd"]) == "HalfNormal(sigma=1)"


def test_unconverged_fits_are_counted(short_chains):
    with pytest.warns(IrtsaeWarning) as caught:
        result = run(correlation="high", student_fraction=0.1, posterior_replicates=1)
    assert "1 of 1 posterior fits did not converge" in str(caught[0].message)
    assert list(result.table["unconverged"]) == [0, 0, 0, 0, 1] and not result.converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"missing": 10}, "0.1 for 10%"),
        ({"missing": []}, "one or more"),
        ({"area_fraction": 30}, "0.3 for 30%"),
        ({"area_fraction": 0.1}, "needs 6"),
        ({"student_fraction": 0.6}, "exceeds area_fraction"),
        ({"student_fraction": 0.001}, "3 an area"),
        ({"student_fraction": float("nan")}, "student_fraction is nan"),
        ({"correlation": "strong"}, "'high', 'medium', 'low'"),
        ({"correlation": ["high", 0.9]}, "distinct"),
        ({"conditioning": "schools"}, "not known"),
        ({"items": 2.5}, "whole number"),
        ({"students": 10**8}, "limit"),
        ({"plausible_values": 1}, "at least 2"),
        ({"replicates": 0}, "at least 1"),
        ({"posterior_replicates": 21}, "only 20"),
        ({"random_seed": -1}, "at least 0"),
        ({"cores": 0}, "cores is 0"),
        ({"scheduler": "tcp://127.0.0.1:0"}, "not both"),
        ({"scheduler": "", "cores": None}, "Give an address"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(IrtsaeError, match=message):
        run(out=tmp_path / "new", **changes)
    assert not (tmp_path / "new").exists()


def test_a_scheduler_without_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(IrtsaeError, match=r"irtsae\[dask\]"):
        run(scheduler="tcp://127.0.0.1:0", cores=None)
