"""Strings of answers: keys in a column, annulled items, blanks and booklets."""

import numpy as np
import pandas as pd
import pytest

from irtsae.cli import main
from irtsae.data.assessment import Assessment
from irtsae.errors import IrtsaeError, IrtsaeWarning

BOOKLETS = pd.DataFrame(
    {
        "booklet": [1, 1, 1, 2, 2],
        "position": [3, 1, 2, 1, 2],
        "item": ["c", "a", "b", "c", "a"],
        "key": list("CABDA"),
    }
)
STUDENTS = pd.DataFrame({"r": ["ABD", "dA", "C.", None], "form": [1, 2, 2, None], "id": range(4)})
LINED_UP = [[1, 1, 0], [1, -1, 1], [0, -1, 0], [-1, -1, -1]]


def strings(frame, **options):
    return Assessment(frame, "r", layout="string", **options)


@pytest.fixture(scope="module")
def enem(shared):
    folder = shared / "agency_files"
    return folder / "enem2023_mt.csv", folder / "ITENS_PROVA_2023.csv"


@pytest.mark.parametrize(
    "key", ["AXC", "A*C", list("AxC"), {"item1": "A", "item2": "*", "item3": "C"}, "k"]
)
def test_an_annulled_item_is_left_out_aloud(key):
    with pytest.warns(IrtsaeWarning, match="'item2'.* annulled"):
        data = strings(pd.DataFrame({"r": ["ABC", "BCC"], "k": "AXC"}), key=key)
    assert data.item_names == ["item1", "item3"]
    assert data.responses.tolist() == [[1, 1], [0, 1]]


def test_x_is_a_key_where_it_is_an_option():
    frame = pd.DataFrame({"Q1": list("OX"), "Q2": list("AB")})
    assert Assessment(frame, "Q*", key="XA").responses.tolist() == [[0, 1], [1, 0]]
    with pytest.warns(IrtsaeWarning, match="'Q1'.* annulled"):
        assert Assessment(frame.assign(Q1=list("AB")), "Q*", key="XA").item_names == ["Q2"]


def test_blanks_and_double_marks():
    frame = pd.DataFrame({"r": ["A.*x", "ABCD", ""]})
    assert strings(frame, key="ABCD").responses.tolist() == [[1, 0, 0, -1], [1] * 4, [-1] * 4]
    assert list(strings(frame, key="ABCD", omitted="missing").responses[0]) == [1, -1, -1, -1]
    assert list(strings(frame, key="ABCD", codes="blank=not_given").responses[0]) == [1, -1, 0, -1]
    scores = strings(pd.DataFrame({"r": ["1.0"]}))
    assert list(scores.responses[0]) == [1, -1, 0] and "not given" in scores.scoring["dots"]


@pytest.mark.parametrize("seed", range(3))
def test_each_student_is_scored_by_their_own_key(seed):
    rng = np.random.default_rng(seed)
    answers, keys = rng.choice(list("ABCDE.x"), (60, 6)), rng.choice(list("ABCDEX"), (60, 6))
    frame = pd.DataFrame({"r": map("".join, answers), "k": map("".join, keys)})
    with pytest.raises(IrtsaeError, match=r"'k' .* holds 60 different keys.*--booklets"):
        strings(frame, key="k")
    one_order = pd.DataFrame({"booklet": 1, "position": range(6), "item": list("abcdef")})
    with pytest.warns(IrtsaeWarning, match="some students"):
        data = strings(frame.assign(form=1), key="k", booklet="form", booklets=one_order)
    expected = np.where((answers == "x") | (keys == "X"), -1, answers == keys)
    np.testing.assert_array_equal(data.responses, expected)


def test_keys_may_differ_by_an_annulled_item():
    with pytest.warns(IrtsaeWarning, match="annuls 'item2' for some students"):
        data = strings(pd.DataFrame({"r": ["ABC", "ABD"], "k": ["ABC", "A*C"]}), key="k")
    assert data.responses.tolist() == [[1, 1, 1], [1, -1, 0]]


def test_booklets_line_up_from_either_table():
    data = strings(STUDENTS, booklet="form", booklets=BOOKLETS)
    assert (data.item_names, data.responses.tolist()) == (["a", "b", "c"], LINED_UP)
    joined = strings(
        STUDENTS[["id", "form"]], responses=STUDENTS[["id", "r"]][::-1], student_id="id",
        booklet="form", booklets=BOOKLETS, columns=[],
    )  # fmt: skip
    assert joined.responses.tolist() == LINED_UP


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"booklets": None}, "give both"),
        ({"booklets": BOOKLETS[:3]}, "booklets '2' of the students table are not in"),
        ({"booklets": BOOKLETS[1:]}, "has 2 items.*data row 1 .* 3 responses"),
        ({"booklets": BOOKLETS.assign(position=1)}, "repeats a position"),
        ({"booklets": BOOKLETS.drop(columns="position")}, "needs the columns"),
        ({"booklets": BOOKLETS.assign(annulled="no")}, "Write 1 for an annulled"),
        ({"booklet": "gaps"}, "data rows 2 .* answers but no booklet"),
        ({"key": "k"}, "item 'c' is D in the table of booklets, but B in data row 2"),
        ({"key": "ABC"}, "one string cannot serve"),
    ],
)
def test_booklets_that_do_not_fit(options, message):
    frame = STUDENTS.assign(gaps=[1, None, 2, None], k=["ABC", "BA", "BA", None])
    with pytest.raises(IrtsaeError, match=message):
        strings(frame, **({"booklet": "form", "booklets": BOOKLETS} | options))


@pytest.mark.parametrize("key", [None, "TX_GABARITO_MT"])
def test_enem_scores_are_reproduced(enem, key):
    with pytest.warns(IrtsaeWarning, match="'14887', '86360'.* annulled"):
        data = Assessment(
            enem[0], "TX_RESPOSTAS_MT", layout="string", key=key, booklet="CO_PROVA_MT",
            booklets=enem[1],
        )  # fmt: skip
    items = pd.read_csv(enem[1], sep=";").drop_duplicates("CO_ITEM").set_index("CO_ITEM")
    a, b, c = (items.loc[map(int, data.item_names), f"NU_PARAM_{p}"].to_numpy() for p in "ABC")
    theta = np.linspace(-4, 4, 40)  # INEP's grid, with a standard normal prior
    p = c + (1 - c) / (1 + np.exp(-a * (theta[:, None] - b)))
    posterior = np.exp(data.responses @ np.log(p / (1 - p)).T + np.log(1 - p).sum(1) - theta**2 / 2)
    eap = posterior @ theta / posterior.sum(axis=1)
    official = data.students.numbers("NU_NOTA_MT")
    line = np.polyfit(eap, official, 1)
    assert np.abs(np.polyval(line, eap) - official).max() < 0.1  # published to one decimal


@pytest.mark.parametrize("padded", [False, True])
def test_enem_foreign_languages(enem, padded):
    table = pd.read_csv(enem[1], sep=";").query("CO_PROVA == 1201").sort_values("CO_POSICAO")
    parts = [table[table.TP_LINGUA.fillna(2) == part] for part in range(3)]
    english, spanish, rest = ("".join(part.TX_GABARITO) for part in parts)
    gap = "99999" * padded
    frame = pd.DataFrame({"r": [english + gap + rest, gap + spanish + rest], "TP_LINGUA": [0, 1]})
    frame = frame.assign(form=1201, k=english + spanish + rest)
    options = {"key": "k", "booklet": "form", "booklets": enem[1], "columns": []}
    data = strings(frame, **options)
    for language, row in enumerate(data.responses):
        expected = {*parts[language].CO_ITEM, *parts[2].CO_ITEM}
        assert {int(n) for n in np.array(data.item_names)[row == 1]} == expected
        assert (row == -1).sum() == 5
    with pytest.raises(IrtsaeError, match="column 'TP_LINGUA'"):
        strings(frame.drop(columns="TP_LINGUA"), **options)
    with pytest.raises(IrtsaeError, match=r"50 letters for 45 responses.*--booklets"):
        strings(frame.assign(r=english + rest), key="k")


def test_the_item_table_serves_as_the_booklets(tmp_path, monkeypatch):
    models = []

    def stop(model, **_):
        models.append(model)
        raise IrtsaeError("Not sampled.")

    monkeypatch.setattr("irtsae.cli.fit.sample", stop)
    monkeypatch.chdir(tmp_path)
    STUDENTS.to_csv("s.csv", index=False)
    BOOKLETS.assign(model="2pl", a=1.2, b=0.5).to_csv("i.csv", index=False)
    flags = "--items r --layout string --booklet form --item-table i.csv --out out"
    with pytest.raises(SystemExit):
        main(["fit", "s.csv", *flags.split()])
    assert models[0].data.responses.tolist() == LINED_UP
