"""Fits of simulated data, and a study, that the release saved."""

import copy

import pytest

import irtsae
from tests.released import models, reductions, studies
from tests.released.designs import DESIGNS
from tests.released.references import FOLDER, assert_kept, released

# A deliberate correction: the release left the estimates of β and σ²_u out of these errors.
CORRECTED = ("eblup_mcse", "eblup_mse_mcse", "mse_ratio_mcse")


@pytest.fixture(scope="module", params=DESIGNS)
def saved(request):
    return irtsae.load(FOLDER / f"{request.param}.nc"), released("designs")[request.param]


def test_a_fit_opens_whole(saved):
    fit, old = saved
    assert_kept(old["specification"], models.specification(fit.model))
    assert_kept(old["layout"], models.layout(fit))
    assert_kept(old["draws"], models.draws(fit))


@pytest.mark.slow
def test_its_model_has_the_same_density(saved):
    fit, old = saved
    assert_kept(models.with_observed_responses(old["variables"]), models.variables(fit.model))
    assert_kept(old["densities"], models.densities(fit.model, old["points"]))


@pytest.mark.parametrize("kind", ["deterministic", "seeded", "checked"])
def test_it_gives_the_same_tables(saved, kind):
    fit, old = saved
    kept = copy.deepcopy(old[kind])
    for name in CORRECTED if "comparison" in kept else ():
        del kept["comparison"]["cells"][name]
    assert_kept(kept, getattr(reductions, kind)(fit))


def test_a_study_gives_its_results_without_running_again(tmp_path):
    assert_kept(released("tables")["study"], studies.outcome(studies.resumed(tmp_path)))
    before, after = (folder / "records.jsonl" for folder in (studies.SAVED, tmp_path / "study"))
    assert len(after.read_text().splitlines()) == len(before.read_text().splitlines())
