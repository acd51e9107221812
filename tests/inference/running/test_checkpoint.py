"""A run that broke off goes on to the draws of an unbroken one, and never onto another's."""

import os
import secrets
import shutil
import signal

import numpy as np
import pymc as pm
import pytest

import irtsae
from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.inference import sampling
from irtsae.inference.running import progress, workers
from irtsae.inference.sampling import digests
from tests.helpers import any_fit
from tests.outputs import contents, held_by_another_run, is_private

SETTINGS = {"chains": 2, "draws": 300, "tune": 60, "grid": (-6, 6, 64)}
SIMULATION = irtsae.simulate(students=200, areas=10, items=8, random_seed=3)


def model_of(students=SIMULATION.students, **options):
    data = irtsae.Assessment(students, "M*", "area")
    return irtsae.JointModel(data, **{"item_table": SIMULATION.items} | options)


@pytest.fixture(scope="module")
def model():
    return model_of()


@pytest.fixture(scope="module")
def finished(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "checkpoint"
    return any_fit(model, checkpoint=folder, **SETTINGS), folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[1], tmp_path / "checkpoint")


@pytest.fixture
def new_draws(monkeypatch):
    """The lengths of the blocks that are computed, and not read."""
    lengths, advance = [], workers.advance

    def counted(*arguments):
        block = advance(*arguments)
        lengths.append(len(block["z"]))
        return block

    monkeypatch.setattr(workers, "advance", counted)
    return lengths


def test_a_checkpoint_changes_no_draw(model, finished):
    assert any_fit(model, **SETTINGS).idata.identical(finished[0].idata)


def test_a_finished_run_is_read_and_not_repeated(finished, folder, new_draws, monkeypatch):
    monkeypatch.delattr(sampling, "prepare")
    assert any_fit(model_of(), checkpoint=folder, **SETTINGS).idata.identical(finished[0].idata)
    assert new_draws == []


@pytest.mark.parametrize("share", [0.1, 0.7])
def test_a_run_killed_at_any_time_goes_on(model, finished, folder, new_draws, share):
    blocks = sorted(folder.glob("*-*.npz"), key=os.path.getmtime)
    for path in blocks[int(share * len(blocks)) :]:
        path.unlink()
    (folder / ".irtsae-new-ff-0-0.npz").write_text("half written")
    assert any_fit(model, checkpoint=folder, cores=1, **SETTINGS).idata.identical(finished[0].idata)
    assert 0 < sum(new_draws) < 2 * 360 and not list(folder.glob(".*"))


def test_a_damaged_block_is_computed_again(model, finished, folder):
    path = max(folder.glob("*-*.npz"), key=os.path.getsize)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.warns(IrtsaeWarning) as said:
        fit = irtsae.sample(model, checkpoint=folder, random_seed=1, progressbar=False, **SETTINGS)
    assert f"{path} is damaged" in str(said[0].message)
    assert fit.idata.identical(finished[0].idata)


def test_sigterm_keeps_the_draws_and_the_seed_that_chance_gave(model, tmp_path, monkeypatch):
    advance, seen = progress.Reporter.advance, []

    def terminate(self, steps, timed):
        seen.append(steps)
        if sum(seen) - steps <= 300 < sum(seen):
            signal.raise_signal(signal.SIGTERM)
        advance(self, steps, timed)

    monkeypatch.setattr(progress.Reporter, "advance", terminate)
    monkeypatch.setattr(secrets, "randbelow", lambda _: len(seen))
    first, second = (any_fit(model, None, checkpoint=tmp_path, **SETTINGS) for _ in range(2))
    assert first.partial and not second.partial
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    unbroken = any_fit(model, first.idata["posterior"].attrs["random_seed"], **SETTINGS)
    assert second.idata.identical(unbroken.idata)
    assert np.isin(first.draws.values["sigma"], second.draws.values["sigma"]).all()


def one_answer_changed():
    students = SIMULATION.students.copy()
    students.loc[7, "M03"] = 1 - students.loc[7, "M03"]
    return model_of(students)


@pytest.mark.parametrize(
    ("build", "settings", "named"),
    [
        (one_answer_changed, {}, "other data"),
        (lambda: model_of(student_formula="ses"), {}, "other covariates"),
        (lambda: model_of(item_table=SIMULATION.items.assign(c=0.1)), {}, "items"),
        (lambda: model_of(shape="normal"), {}, "options"),
        (lambda: model_of(priors={"intercept": irtsae.Prior("Normal", sigma=9)}), {}, "priors"),
        (model_of, {"draws": 301}, "draws=300, not 301"),
        (model_of, {"random_seed": 2}, "random_seed=1, not 2"),
        (model_of, {"grid": (-5, 5, 48)}, r"grid=\[-6"),
    ],
)
def test_another_run_is_refused_and_the_checkpoint_kept(folder, build, settings, named):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(IrtsaeError, match=f"is of a run with .*{named}.* start afresh"):
        any_fit(build(), checkpoint=folder, **SETTINGS | settings)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_added_terms_and_their_data_are_part_of_a_runs_identity():
    def extended(observed=1.0, held=2.0, family=pm.Normal):
        model = model_of()
        with model.pymc_model:
            family("y", pm.Normal("x", pm.Data("held", held)), 1, observed=observed)
        return str(digests(model))

    others = [extended(observed=3.0), extended(held=3.0), extended(family=pm.Laplace)]
    assert extended() == extended()
    assert len({extended(), str(digests(model_of())), *others}) == 5


@pytest.mark.parametrize("name", ["notes.txt", "run.json", "prepared.npz", "2024-10-12.npz"])
def test_a_folder_with_other_files_is_left_alone(model, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(IrtsaeError, match=f"'{name}'.*empty folder"):
        any_fit(model, checkpoint=tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_checkpoint_serves_one_run_at_a_time(model, folder):
    with held_by_another_run(folder), pytest.raises(IrtsaeError, match="Another run is writing"):
        any_fit(model, checkpoint=folder, **SETTINGS)


def test_another_runs_files_under_the_same_names_are_not_taken(finished, folder, tmp_path):
    other = tmp_path / "other"
    alone = any_fit(one_answer_changed(), checkpoint=other, **SETTINGS)
    assert len(contents(other).keys() & contents(folder).keys()) > 2
    shutil.copy(other / "run.json", folder)
    fit = any_fit(one_answer_changed(), checkpoint=folder, **SETTINGS)
    assert fit.idata.identical(alone.idata) and not fit.idata.identical(finished[0].idata)


def test_the_draws_are_their_owners_alone(finished):
    assert {is_private(path) for path in finished[1].glob("*.npz")} == {True}


def test_another_version_is_refused(model, folder, monkeypatch):
    monkeypatch.setattr("irtsae.inference.sampling.VERSION", "9.0.0")
    with pytest.raises(IrtsaeError, match=r"version=.*not 9\.0\.0"):
        any_fit(model, checkpoint=folder, **SETTINGS)
