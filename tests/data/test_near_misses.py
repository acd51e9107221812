"""Keys, labels, columns and names that are almost what they seem, on simulated data."""

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.data.responses.schemes import UNCLEAR, from_labels

NAMES = [f"Q{i:02}" for i in range(1, 21)]


@pytest.fixture
def scores():
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 1.3, (1000, 1)) - rng.normal(0, 0.7, 20)
    return pd.DataFrame(1 * (rng.logistic(size=logits.shape) < logits), columns=NAMES)


@pytest.fixture
def options():
    return pd.DataFrame(np.random.default_rng(0).choice(list("ABCD"), (200, 3)), columns=NAMES[:3])


@pytest.mark.parametrize(
    ("labels", "right"),
    [
        (["Incorrect", "Partial (1 of 2 points)", "Correct (2 of 2 points)"], [0, 1, 2]),
        (["Wrong", "Partial (1/3 marks)", "Partial (2/3 marks)", "Right (3 marks)"], [0, 1, 2, 3]),
        (["No credit", "Partial credit (1.5 points)", "Full credit (3 points)"], [0, 1, 2]),
        (["Incorrect", "Correct (0.5 points)", "Correct (1 point)"], [0, UNCLEAR, 1]),
        (["Incorrect", "Correct in part", "Correct"], [0, UNCLEAR, UNCLEAR]),
        (["Incorrect", "Correct, but incomplete", "Correct"], [0, UNCLEAR, UNCLEAR]),
        (["Incorrect", "Correct, by algebra", "Correct, by drawing"], [0, 1, 1]),
    ],
)
def test_labels_with_fractions_or_reservations(labels, right):
    scheme = from_labels({str(code): label for code, label in enumerate(labels)})
    assert [scheme[str(code)] for code in range(len(labels))] == right


@pytest.mark.parametrize("key", ["ANULADA", "N", "A/B", "AB"])
def test_a_key_that_is_no_option_is_refused(options, key):
    with pytest.raises(IrtsaeError, match=rf"'Q02 \({key}\)'.*'\*' annuls"):
        irtsae.Assessment(options, "Q*", key=["A", key, "C"])
    either = irtsae.Assessment(options, "Q*", key=["A", "A|B", "C"])
    assert (either.responses[:, 1] == options["Q02"].isin(["A", "B"])).all()


def test_a_key_table_names_its_unused_columns(options):
    key = pd.DataFrame({"item": NAMES[:3], "key": list("ABC"), "annulled": [0, 1, 0], "topic": "x"})
    with pytest.raises(IrtsaeError, match="'annulled' of the answer key would change the scores"):
        irtsae.Assessment(options, "Q*", key=key)
    with pytest.warns(IrtsaeWarning, match="columns 'points' of the answer key are not used"):
        irtsae.Assessment(options, "Q*", key=key.assign(annulled=0, points=[1, 2, 1]))
    formats = key.rename(columns={"annulled": "drag_and_drop"})
    assert irtsae.Assessment(options, "Q*", key=formats).n_items == 3


def test_codes_for_one_item_do_not_go_to_all(scores):
    codes = pd.DataFrame({"question": "Q01", "code": [0, 1], "score": [1, 0]})
    with pytest.raises(IrtsaeError, match=r"'question'.*names the items 'Q01'"):
        irtsae.Assessment(scores, "Q*", codes=codes)
    data = irtsae.Assessment(scores, "Q*", codes=codes.rename(columns={"question": "item"}))
    assert (data.responses == scores.assign(Q01=1 - scores["Q01"])).all(axis=None)


@pytest.mark.parametrize(
    ("name", "values"), [("b_mean", -0.5), ("diff", -1), ("dificultad", "0,25")]
)
def test_an_unknown_heading_for_the_difficulties_is_refused(scores, name, values):
    table = pd.DataFrame({"item": NAMES, "a": 1.2, name: values})
    with pytest.raises(IrtsaeError, match=f"'{name}' of the item table may hold parameters"):
        irtsae.JointModel(irtsae.Assessment(scores, "Q*"), item_table=table)


def test_an_item_table_names_its_unused_columns(scores):
    table = pd.DataFrame({"item": NAMES, "a": 1.2, "b": 0.5, "anchor": True})
    with pytest.warns(IrtsaeWarning, match="columns 'anchor' of the item table are not used"):
        irtsae.JointModel(irtsae.Assessment(scores, "Q*"), item_table=table)


@pytest.mark.parametrize(("stem", "count"), [("QRT", 10), ("Q_grade5_", 3)])
def test_a_series_is_judged_by_its_scores_and_not_by_its_name(scores, stem, count):
    named = scores.rename(columns={name: f"{stem}{i}" for i, name in enumerate(NAMES[:count])})
    assert (irtsae.Assessment(named, "Q*").responses == scores).all(axis=None)
    noise = np.random.default_rng(1).integers(0, 2, (1000, count))
    named.iloc[:, :count] = noise
    with pytest.raises(IrtsaeError, match="hardly goes with ability"):
        irtsae.Assessment(named, "Q*")


def test_a_flag_for_every_item_is_named_whole(scores):
    rng = np.random.default_rng(1)
    flagged = scores.assign(**{f"{name}_F": 1 * (rng.random(1000) < 0.9) for name in NAMES})
    with pytest.raises(IrtsaeError, match=r"as in 'Q\*,!Q\*_F'"):
        irtsae.Assessment(flagged, "Q*")
    assert irtsae.Assessment(flagged, "Q*,!*_F").item_names == NAMES


@pytest.fixture
def values():
    rng = np.random.default_rng(0)
    draws = rng.normal(500, 90, (200, 1)) + rng.normal(0, 25, (200, 5))
    return pd.DataFrame(draws, columns=[f"PV{k}" for k in range(1, 6)])


def test_the_mean_of_the_plausible_values_is_not_one_of_them(values):
    with pytest.raises(IrtsaeError, match=r"'PV6'.*hold the mean.*'PV\*,!PV6'"):
        irtsae.direct(values.assign(PV6=values.mean(axis=1).round(1)), "PV*")


@pytest.mark.parametrize(
    "pair", [("Bogotá, D.C.", "BOGOTA DC"), ("St. John's", "St Johns"), ("Zone-1", "Zone 1")]
)
def test_labels_that_differ_in_punctuation_are_named(values, pair):
    with pytest.raises(IrtsaeError, match="count as different areas"):
        irtsae.direct(values.assign(area=pair * 100), "PV*", "area")


def test_marks_between_digits_tell_labels_apart(values):
    areas = ["1-11", "11-1", "111", "11.1"] * 50
    assert len(irtsae.direct(values.assign(area=areas), "PV*", "area").table) == 4


def test_keywords_of_the_wrong_kind_are_explained(values, options):
    with pytest.raises(IrtsaeError, match=r"'we\*' is a pattern.*matches 'weight'"):
        irtsae.direct(values.assign(weight=1.0), "PV*", weight="we*")
    with pytest.raises(IrtsaeError, match="encoding=1252 is not known"):
        irtsae.direct(values, "PV*", encoding=1252)
    with pytest.raises(IrtsaeError, match="key is 123"):
        irtsae.Assessment(options, "Q*", key=123)
