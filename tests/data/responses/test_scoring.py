"""Layouts, keys, code maps and value labels."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from irtsae.data.assessment import Assessment
from irtsae.data.files.tables import read
from irtsae.errors import IrtsaeError, IrtsaeWarning

NAN = np.nan
SCORES = [[0, 1, -1], [1, -1, 0], [0, 0, 1]]
LONG = pd.DataFrame(
    {
        "id": [7, 8, 7, 9, 8, 9, 9],
        "area": ["a", "b", "a", "a", "b", None, "a"],
        "item": ["Q2", "Q1", "Q1", "Q10", "Q10", "Q1", "Q2"],
        "response": [1, 1, 0, 1, 0, 0, 0],
        "seconds": range(7),
    }
)


def binary(n=600, items=12, seed=0):
    rng = np.random.default_rng(seed)
    scores = 1.3 * rng.normal(size=(n, 1)) + rng.logistic(size=(n, items)) > 0
    return pd.DataFrame(scores.astype(int), columns=[f"M{i + 1}" for i in range(items)])


@pytest.mark.parametrize("columns", [None, []])
def test_long_layout(tmp_path, columns):
    LONG.to_csv(tmp_path / "long.csv", index=False)
    data = Assessment(
        tmp_path / "long.csv", "item", "area", layout="long", student_id="id", columns=columns
    )
    assert data.item_names == ["Q1", "Q2", "Q10"]
    assert data.responses.tolist() == SCORES
    assert list(data.student_ids) == ["7", "8", "9"]
    assert list(data.area_index) == [0, 1, 0]


def test_long_responses_join_a_student_table():
    people = pd.DataFrame({"id": [9.0, 7.0, 8.0]})
    data = Assessment(people, "item", responses=LONG, layout="long", student_id="id")
    assert data.responses.tolist() == [SCORES[2], SCORES[0], SCORES[1]]


def test_long_layout_errors():
    with pytest.raises(IrtsaeError, match="--student-id"):
        Assessment(LONG, "item", layout="long")
    with pytest.raises(IrtsaeError, match="same student and item: '7 on Q2'"):
        Assessment(pd.concat([LONG, LONG[:1]]), "item", layout="long", student_id="id")
    with pytest.raises(IrtsaeError, match=r"'seconds'.*differs between the rows of.*'7'"):
        Assessment(LONG, "item", "seconds", layout="long", student_id="id")


def test_strings_keep_leading_zeros(tmp_path):
    path = tmp_path / "s.csv"
    path.write_text("area,answers\na,01x\nb,1X0\na,001\nb,\n")
    data = Assessment(path, "answers", "area", layout="string")
    assert data.responses.tolist() == [*SCORES, [-1, -1, -1]]
    assert data.item_names == ["item1", "item2", "item3"]
    path.write_text("answers\n001\n110\n")
    assert Assessment(path, "answers", layout="string").responses.tolist() == [[0, 0, 1], [1, 1, 0]]


@pytest.mark.parametrize(
    ("strings", "layout", "message"),
    [
        (["01x", "10", "111"], "string", "have 3 characters, but those in data rows 2 have 2"),
        ([11, 101], "string", "stored as numbers"),
        (["019", "110"], "string", "'item3' has 9"),
        (["01x", "110"], "wide", "--layout string"),
    ],
)
def test_string_errors(strings, layout, message):
    with pytest.raises(IrtsaeError, match=message):
        Assessment(pd.DataFrame({"r": strings}), "r", layout=layout)


OPTIONS = pd.DataFrame({"Q1": ["A", "b", "C"], "Q2": ["D", None, "A"], "Q3": ["", "A", "C "]})
KEY_TABLE = pd.DataFrame({"Item": ["q3", "Q2", "Q1", "Q9"], "Key": list("CDBA")})


@pytest.mark.parametrize(
    "key", ["BDC", "b,d,c|e", list("BDC"), {"Q1": "B", "Q2": ["D", "E"], "Q3": "C"}, KEY_TABLE]
)
def test_answer_keys(key):
    assert Assessment(OPTIONS, "Q*", key=key).responses.tolist() == SCORES


def test_key_and_code_map_from_files(tmp_path):
    (tmp_path / "key.csv").write_text("item,key\nQ1,2\nQ2,4\nQ3,\n")
    (tmp_path / "codes.csv").write_text("item,code,score\n,9,not given\nQ3,21,1\nQ3,00,0\n")
    frame = pd.DataFrame({"Q1": [1, 2, 3], "Q2": [4, 9, 1], "Q3": [9, 0, 21]})
    data = Assessment(frame, "Q*", key=tmp_path / "key.csv", codes=str(tmp_path / "codes.csv"))
    assert data.responses.tolist() == SCORES


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (OPTIONS, {"key": "BD"}, "2 answers for 3 items"),
        (OPTIONS, {"key": {"Q1": "B", "Q2": "D"}}, "'Q3' has A, C"),
        (OPTIONS, {"key": {"Z": "B"}}, "`key` names the items 'Z'"),
        (OPTIONS, {"key": "123"}, "'Q1' has A, B, C"),
        (OPTIONS, {"key": "absent.csv"}, "does not exist"),
        (pd.DataFrame({"Q1": [1, 2, 3, 4, 9]}), {"key": [2]}, "'Q1' has 9"),
        (pd.DataFrame({"Q1": [0, 1]}), {"key": [1]}, "'Q1' has 0"),
        (OPTIONS, {"codes": {9: "skip"}}, "maps 9 to 'skip'"),
        (OPTIONS, {"codes": "9=-1"}, "maps '9' to '-1'"),
        (OPTIONS, {"codes": "9=0,8"}, "Write codes like"),
        (OPTIONS, {"codes": "9=0,09=1"}, "two meanings"),
        (OPTIONS, {"omitted": "zero"}, "Choose one of 'wrong', 'missing'"),
    ],
)
def test_key_and_code_errors(frame, options, message):
    with pytest.raises(IrtsaeError, match=message):
        Assessment(frame, "Q*", **options)


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ({}, [0, -1]),
        ({"omitted": "missing"}, [-1, -1]),
        ({"not_reached": "wrong"}, [0, 0]),
        ({"omitted": "missing", "not_reached": "wrong"}, [-1, 0]),
    ],
)
def test_omitted_and_not_reached_count_apart_from_not_given(choice, expected):
    frame = pd.DataFrame({"Q1": [9, 6, 7, NAN, 1]})
    data = Assessment(frame, "Q1", codes="9=omitted, 6=not-reached, 7=not_given", **choice)
    assert list(data.responses[:, 0]) == [*expected, -1, -1, 1]
    assert data.scoring["omitted"] == f"1, counted as {choice.get('omitted', 'wrong')}"


def test_blanks_can_be_omissions():
    frame = pd.DataFrame({"r": ["1 x", "B.1"]})
    data = Assessment(frame, "r", layout="string", codes={"blank": "omitted", "item1": {"b": 0}})
    assert data.responses.tolist() == [[1, 0, -1], [0, 0, 1]]


@pytest.mark.parametrize("code", [9, 8, 3, 99, -1, 0.5, "?"])
def test_an_undeclared_code_names_its_item(code):
    frame = binary().astype(object)
    frame.loc[:4, "M3"] = code
    with pytest.raises(IrtsaeError, match=r"neither declared nor scores: 'M3' has .*--codes"):
        Assessment(frame, "M*")


@pytest.mark.parametrize("count", [1, 4, 40, 150])
def test_a_stray_two_does_not_pass_as_partial_credit(count):
    frame = binary()
    frame.loc[: count - 1, ["M3", "M7"]] = 2
    with pytest.raises(IrtsaeError, match=rf"'M3 \(2, in {count} rows\)', 'M7.*stray code"):
        Assessment(frame, "M*")
    assert Assessment(frame, "M*", codes="2=not_given").max_scores.max() == 1
    assert Assessment(frame, "M*", codes="2=2").max_scores.max() == 2


@pytest.mark.parametrize("seed", range(5))
def test_items_that_use_every_score_are_partial_credit(seed):
    frame = binary(items=15, seed=seed)
    frame["M1"] += frame.pop("M13")
    frame["M2"] += frame.pop("M14") + frame.pop("M15")
    assert list(Assessment(frame, "M*").max_scores) == [2, 3] + [1] * 10


@pytest.mark.parametrize("able", [True, False])
def test_a_rare_top_score_of_a_hard_item_is_judged_by_who_has_it(able):
    frame = binary()
    order = frame.filter(like="M").sum(axis=1).sort_values(ascending=False, kind="stable").index
    frame["M99"] = 0
    frame.loc[order[: len(frame) // 4 : 3], "M99"] = 1
    start = len(frame) // 10 if able else len(frame) // 2
    frame.loc[order[start : start + 3], "M99"] = 2
    if able:
        assert Assessment(frame, "M*").max_scores[-1] == 2
    else:
        with pytest.raises(IrtsaeError, match=r"'M99 \(2, in 3 rows\)'.*stray code"):
            Assessment(frame, "M*")


@pytest.mark.parametrize("n", [12, 300])
def test_options_left_unscored(n):
    frame = pd.DataFrame(np.random.default_rng(0).integers(1, 5, (n, 5))).add_prefix("M")
    with pytest.raises(IrtsaeError, match=r"'M0'.*--key"):
        Assessment(frame, "M*")


def test_a_glob_that_catches_other_columns():
    frame = binary()
    with pytest.raises(IrtsaeError, match=r"'MAT_1' has 500.5.*'M\*,!MAT_1'"):
        Assessment(frame.assign(MAT_1=500.5), "M*")
    with pytest.raises(IrtsaeError, match=r"catches 'MALE'.*'M\*,!MALE'"):
        Assessment(frame.assign(MALE=frame.index % 2), "M*")
    with pytest.raises(IrtsaeError, match=r"catches 'M99'.*describe the students"):
        Assessment(frame.assign(M99=1), "M*", "M99")
    with pytest.warns(IrtsaeWarning, match="'m13'.*letter case"):
        Assessment(frame.assign(m13=1), "M*")
    assert Assessment(frame.assign(MALE=1, migra=0), "M*,!MALE").n_items == 12


@pytest.fixture
def pisa(tmp_path):
    absences = {6: "Not Reached", 7: "Not Applicable", 8: "Invalid", 9: "No Response"}
    two_digits = {90 + code: label for code, label in absences.items()}
    partial = {code: f"{code} - Partial credit" for code in (11, 12, 13)}
    labels = {
        "CM033Q01S": {0: "No credit", 1: "Full credit", **absences},
        "DM155Q02C": {0: "00 - No credit", **partial, 21: "21 - Full credit", **two_digits},
        "DM406Q01C": {1: "1 - No credit", 2: "2 - No credit", 3: "3 - Full credit", **absences},
    }
    items = pd.DataFrame(
        {
            "CNTSTUID": [4000003.0, 4000001, 4000002, 4000004],
            "CM033Q01S": [1, 0, 9, NAN],
            "DM155Q02C": [21, 13, 96, 0],
            "DM406Q01C": [2, 3, 7, 8],
        }
    )
    ranges = {name: [{"lo": max(own) - 4, "hi": max(own)}] for name, own in labels.items()}
    pyreadstat.write_sav(
        items, tmp_path / "cog.sav", variable_value_labels=labels, missing_ranges=ranges
    )
    people = {"CNTSTUID": 4000001.0 + np.arange(4), "CNTSCHID": [1, 1, 2, 2], "W_FSTUWT": 5.5}
    pyreadstat.write_sav(pd.DataFrame(people), tmp_path / "qqq.sav")
    return tmp_path / "qqq.sav", tmp_path / "cog.sav"


@pytest.mark.parametrize("load", [str, read])
def test_pisa_value_labels_and_files(pisa, load):
    data = Assessment(
        pisa[0], "CM*S,DM*C", "CNTSCHID", responses=load(pisa[1]), student_id="cntstuid"
    )
    assert data.responses.tolist() == [[0, 1, 1], [0, -1, -1], [1, 2, 0], [-1, 0, 0]]
    assert data.scoring == {
        "scoring": "value labels (3 items)",
        "not reached": "1, counted as missing",
        "omitted": "2, counted as wrong",
    }


def test_joined_files_that_do_not_match(pisa):
    people, items = map(read, pisa)
    with pytest.raises(
        IrtsaeError, match=r"student label in the responses table is not.*'4000001'"
    ):
        Assessment(people[1:], "CM*", responses=items, student_id="CNTSTUID")
    with pytest.warns(IrtsaeWarning, match="'4000003'. They stay in, with no responses"):
        data = Assessment(people, "CM*", responses=items[1:], student_id="CNTSTUID")
    assert list(data.responses[:, 0]) == [0, 0, -1, -1]


def test_timss_value_labels(tmp_path):
    absences = {96: "Not reached", 99: "Omitted or invalid"}
    labels = {
        "ME1": {1: "A", 2: "B*", 3: "C", 4: "D", 6: "Not reached", 9: "Omitted or invalid"},
        "ME2": {10: "Correct Response", 70: "Incorrect Response", 79: "Other", **absences},
        "ME3": {20: "Correct Response", 10: "Partially Correct", 79: "Incorrect", **absences},
    }
    frame = pd.DataFrame(
        {"ME1": [2, 1, 9, 6, NAN], "ME2": [10, 11, 70, 99, 96], "ME3": [21, 10, 79, NAN, 20]}
    )
    path = tmp_path / "bsa.sav"
    ranges = {"ME1": [6, 9], "ME2": [96, 99], "ME3": [96, 99]}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges=ranges)
    expected = [[1, 0, 0, -1, -1], [1, 1, 0, 0, -1], [2, 1, 0, -1, 2]]
    assert Assessment(path, "ME*").responses.T.tolist() == expected
    assert list(Assessment(path, "ME*", key={"ME1": 1}).responses[:, 0]) == [0, 1, 0, -1, -1]
    assert Assessment(path, "ME*", codes={"ME3": {21: 1}}).responses[0, 2] == 1
    pyreadstat.write_sav(frame.replace({"ME1": {1: 5}}), path, variable_value_labels=labels)
    with pytest.raises(IrtsaeError, match="'ME1' has 5"):
        Assessment(path, "ME*")


def test_a_missing_code_without_a_label_is_no_score(tmp_path):
    frame = pd.DataFrame({"Q1": [0.0, 1, 2]})
    pyreadstat.write_sav(frame, tmp_path / "s.sav", missing_ranges={"Q1": [2]})
    with pytest.raises(IrtsaeError, match="'Q1' has 2"):
        Assessment(tmp_path / "s.sav", "Q1")
    with pytest.raises(IrtsaeError, match="'Q1' has 2"):
        Assessment(tmp_path / "s.sav", "Q1", key=[0])


def test_labels_in_place_of_codes():
    frame = pd.DataFrame({"Q1": ["Full credit", "No credit", "Partial credit", "Not reached"]})
    assert list(Assessment(frame, "Q1").responses[:, 0]) == [2, 0, 1, -1]
