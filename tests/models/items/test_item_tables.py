"""Item tables in the forms of other programs and of publishers."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.special import expit, softmax

import irtsae
from benchmarks import datasets
from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.data.files.tables import read_table
from irtsae.models.items.curves import score_probabilities
from irtsae.models.items.item_table import item_set

NAMES = ["Q01", "Q02", "Q03", "Q04"]
A, B, C = np.array([[1.2, 0.7, 1.9, 1.4], [-0.5, 0.3, 1.1, -1.3], [0.2, 0.1, 0.15, 0.25]])
THETA = np.linspace(-3, 3, 7)
PIRLS = "agency_files/P21_ItemParameters_Paper.xlsx"


def answers(names, max_scores=1):
    rng = np.random.default_rng(0)
    ability = rng.normal(size=(300, 1))
    scores = rng.binomial(np.broadcast_to(max_scores, len(names)), expit(2 * ability))
    return irtsae.Assessment(pd.DataFrame(scores, columns=names), list(names))


def fixed(columns, max_scores=1, **options):
    table = pd.DataFrame({"item": NAMES, **columns})
    return item_set(answers(NAMES, max_scores), item_table=table, **options)


def curves(items):
    assert not items.estimated.any()
    return score_probabilities(items, items.fixed, THETA)


@pytest.mark.parametrize(
    "columns",
    [
        {"a": A, "d": -A * B, "c": C},
        {"a": A, "intercept": -A * B, "guess": C},
        {"a1": A, "d": -A * B, "g": C, "u": 1},
        {"a1": A, "a2": 0, "d": -A * B, "g": C},
        {"a": A, "b": B, "g": C, "u": 1},
        {"a": A, "b": B, "c": C, "d": 1},
        {"a": A, "b": B, "c": C, "intercept": (-A * B).round(2)},
        {"Slope": A, "Location": B, "Guessing": C},
        {"discrimination": A, "difficulty": B, "lower asymptote": C},
        {"Gussng": C, "Dffclt": B, "Dscrmn": A},
        {"B": A, "xsi": A * B, "se.xsi": 0.1, "guess": C},
        {"N": 9, "M": 0.4, "xsi.item": A * B, "AXsi_.Cat1": A * B, "B.Cat1.Dim1": A, "guess": C},
        {"a": [f"{a} (0.05)" for a in A], "b": B, "c": C},
        {"a": A, "b": B, "c": C, "a_se": 0.1, "b_se": 0.1, "d1_se": 0.1, "domain": "x", "n": 3},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_every_spelling_gives_the_same_items(columns):
    np.testing.assert_allclose(fixed(columns).fixed[:3], [A, B, C], rtol=1e-12)


def test_items_may_be_named_by_row_names(tmp_path):
    frame = pd.DataFrame({"a1": A, "d": -A * B, "g": 0, "u": 1}, NAMES)
    frame.to_csv(tmp_path / "mirt.csv")
    for source in (frame, tmp_path / "mirt.csv"):
        items = item_set(answers(NAMES), item_table=source)
        np.testing.assert_allclose(items.fixed[:3], [A, B, 0 * C])


def test_an_intercept_is_the_logit_at_zero_whatever_the_constant():
    items = fixed({"a": A, "d": B, "c": 0}, scaling_constant=1.7)
    np.testing.assert_allclose(curves(items)[:, 1], expit(1.7 * np.outer(A, THETA) + B[:, None]))
    items = fixed({"a1": A, "d": B}, scaling_constant=1.7)
    np.testing.assert_allclose(curves(items)[:, 1], expit(np.outer(A, THETA) + B[:, None]))


def test_a_table_may_state_its_constant():
    items = fixed({"slope": A, "difficulty": B, "D": 1.7})
    np.testing.assert_allclose(curves(items)[:, 1], expit(1.7 * A[:, None] * (THETA - B[:, None])))


def test_tam_rasch_difficulties():
    items = fixed({"xsi": B, "se.xsi": 0.1}, item_model="rasch")
    np.testing.assert_allclose(curves(items)[:, 1], expit(THETA - B[:, None]))


@pytest.mark.parametrize("form", ["mirt", "tam", "thresholds"])
@pytest.mark.parametrize("seed", range(3))
def test_partial_credit_forms_keep_their_curves(form, seed):
    top, scores = np.array([1, 2, 3, 2]), np.arange(4)
    exists = np.where(scores <= top[:, None], 1, np.nan)
    e = np.random.default_rng(seed).normal(size=(4, 4)) * (scores > 0) * exists
    if form == "mirt":
        several = np.where(top > 1, 1, np.nan)
        columns = {"a1": A, "d": np.where(top == 1, e[:, 1], np.nan)}
        columns |= {f"d{k}": e[:, k] * several for k in scores}
        columns |= {f"ak{k}": k * exists[:, k] * several for k in scores}
    elif form == "tam":
        columns = {f"AXsi_.Cat{k}": -e[:, k] for k in scores[1:]}
        columns |= {f"B.Cat{k}.Dim1": k * A * (k <= top) for k in scores[1:]}
        columns["xsi.item"] = -e[range(4), top] / top
    else:
        columns = {f"b{k}": (e[:, k - 1] - e[:, k]) / A for k in scores[1:]}
        columns |= {"a": A, "model": "gpcm"}
    logits = A[:, None, None] * np.outer(scores, THETA) + np.nan_to_num(e, nan=-np.inf)[:, :, None]
    np.testing.assert_allclose(curves(fixed(columns, top)), softmax(logits, axis=1), atol=1e-12)


@pytest.mark.parametrize(
    ("columns", "max_scores", "message"),
    [
        ({"a1": A, "d": B, "u": [1, 1, 0.9, 1]}, 1, "'Q03' an upper asymptote"),
        ({"a": A, "b": B, "c": C, "d": 0.95}, 1, "upper asymptote"),
        ({"a": A, "b": B, "d": A * B}, 1, "contradicts"),
        ({"a": A, "intercept": B, "d": -B}, 1, "name the same parameter"),
        ({"slope": A, "discrimination": A + 1, "b": B}, 1, "name the same parameter"),
        ({"a": A, "a1": A + 1, "d": B}, 1, "two slopes"),
        ({"a1": A, "a2": C, "d": B}, 1, "second dimension"),
        ({"d": B}, 1, "no slope"),
        ({"xsi": B}, 1, "no slope"),
        ({"a1": -A, "d": B}, 1, "not positive"),
        ({"a1": A, "d": B}, 2, "one intercept"),
        ({"xsi": B, "B": A}, 2, "one intercept"),
        ({"a1": A, "d1": B + 1, "d2": B}, 2, "Graded response"),
        ({"a": A, "b1": B, "b2": B + 1}, 2, "Graded response"),
        ({"a": A, "b": B, "itemtype": "graded"}, 2, "'graded' not known"),
        ({"a1": A, "d0": 0, "d1": B, "d2": B, "ak1": 0.4, "ak2": 2}, 2, "nominal"),
        ({"a": A, "b": B, "scaling_constant": [1, 1, 1.7, 1]}, 1, "different units"),
    ],
)
def test_what_cannot_be_converted_is_refused(columns, max_scores, message):
    with pytest.raises(IrtsaeError, match=message):
        fixed(columns, max_scores)


@pytest.mark.parametrize(
    "extra", [{"anchor": 1}, {"easiness": -B}, {"Step 1": C}, {"chute": C}, {"location": "block A"}]
)
def test_an_unused_column_that_may_be_a_parameter_is_named(extra):
    with pytest.warns(IrtsaeWarning, match=f"'{next(iter(extra))}' of the item table are not used"):
        items = fixed({"a": A, "b": B, "c": C, **extra})
    np.testing.assert_array_equal(items.fixed[:3], [A, B, C])


@pytest.mark.parametrize(
    ("columns", "max_scores", "message"),
    [
        ({"alpha": A}, 1, "none of the columns"),
        ({"a": A, "b": B, "chute": C}, 1, "'chute'.*may hold parameters"),
        ({"b": B, "pendiente": [f"{a} (0.1)" for a in A]}, 1, "'pendiente'.*may hold"),
        ({"b": B, "alpha": A}, 1, "'alpha'.*may hold parameters"),
        ({"a": A, "b": B, "Step 1": C, "Step 2": -C}, 2, "'Step 1', 'Step 2'.*may hold"),
        ({"a": A, "b": B, "c": C, "g": C / 2}, 1, "name the same parameter"),
        ({"a": A, "b": -A * B, "difficulty": B}, 1, "name the same parameter"),
        ({"a": A, "b": B, "metric": "normal"}, 1, "normal curve"),
        ({"a": A, "d1": B + 1, "d2": B}, 2, "steps, intercepts or thresholds"),
        ({"a": A, "d0": 0, "d1": C, "d2": -C}, 2, "steps, intercepts or thresholds"),
        ({"a": A, "b": B, "d0": 0, "d1": -A * B, "d2": -2 * A * B}, 2, "steps, intercepts or"),
        ({"a": A, "b": B, "d1": 0.5, "d2": -0.5}, 1, "many would have"),
    ],
)
def test_a_table_that_may_mean_other_items_is_refused(columns, max_scores, message):
    with pytest.raises(IrtsaeError, match=message):
        fixed(columns, max_scores)


@pytest.mark.parametrize(
    ("columns", "item_model", "slopes"),
    [
        ({"a": A, "rit": C}, "2pl", A),
        ({"a": A, "rit": C, "model": "2pl"}, None, A),
        ({"ptbis": C}, "rasch", 1),
        ({"difficulty": 1 - C, "discrimination": C, "a": A, "c": 0}, None, A),
    ],
)
def test_classical_statistics_may_stand_beside_all_of_a_models_parameters(
    columns, item_model, slopes
):
    with pytest.warns(IrtsaeWarning, match="are not used"):
        items = fixed({**columns, "b": B}, item_model=item_model)
    expected = expit(slopes * (THETA[:, None] - B)).T
    np.testing.assert_allclose(curves(items)[:, 1], expected)


def test_a_top_score_may_be_too_hard_for_anybody():
    with pytest.warns(IrtsaeWarning, match="steps to scores that nobody has"):
        assert list(fixed({"a": 2, "b": 2, "d1": 2, "d2": -2}).max_scores) == [2] * 4


def test_any_column_may_name_the_models():
    items = fixed({"itemtype": ["2PL", "3PL", "1PL", "PCM"]}, [1, 1, 1, 2])
    assert list(items.models) == ["2pl", "3pl", "rasch", "gpcm"]
    assert list(items.shared_slope) == [False, False, True, True]


@pytest.mark.parametrize("short", [False, True])
def test_the_tables_of_edsurvey_and_dire_stacked(short):
    about = {"subtest": "algebra", "D": 1.7, "missingValue": 0.25, "missingCode": 8}
    binary = {"ItemID": NAMES[:2], "slope": A[:2], "difficulty": B[:2], "guessing": [0.2, 0]}
    partial = {"ItemID": NAMES[2:], "slope": A[2:], "itemLocation": B[2:], "scorePoints": 3}
    steps = {"d0": 0, "d1": [0.9, -0.4], "d2": [-0.3, 0.4], "d3": np.nan}
    table = pd.concat([pd.DataFrame(binary | about), pd.DataFrame(partial | steps | about)])
    if short:
        table = table.rename(columns={"slope": "a", "difficulty": "d", "guessing": "g"})
    items = item_set(answers(NAMES, [1, 1, 2, 2]), item_table=table)
    assert list(items.models) == ["3pl", "2pl", "gpcm", "gpcm"] and items.scaling_constant == 1.7
    np.testing.assert_array_equal(items.fixed[:3], [A, B, [0.2, 0, 0, 0]])
    np.testing.assert_array_equal(items.fixed.d[2:], [[0.9, -0.3], [-0.4, 0.4]])


@pytest.mark.parametrize("sign", [{"test": "maths"}, {"D": 1.7}])
def test_a_column_d_that_may_be_dires_or_mirts_is_refused_until_it_is_named(sign):
    table = pd.DataFrame({"ItemID": NAMES, "slope": A, "d": B, **sign})
    with pytest.raises(IrtsaeError, match="Call it 'b' or 'intercept'"):
        item_set(answers(NAMES), item_table=table)
    for name, expected in (("b", B), ("intercept", -B / A / sign.get("D", 1))):
        items = item_set(answers(NAMES), item_table=table.rename(columns={"d": name}))
        np.testing.assert_allclose(items.fixed.b, expected)


def test_without_a_location_the_values_of_dire_are_thresholds():
    columns = {"ItemID": NAMES, "test": "x", "slope": A, "d0": 0, "d1": B - 1, "d2": B + 1}
    items = item_set(answers(NAMES, 2), item_table=pd.DataFrame(columns | {"model": "gpcm"}))
    np.testing.assert_allclose(items.fixed.b, B)
    np.testing.assert_allclose(items.fixed.d, [[1, -1]] * 4)


@pytest.mark.parametrize("slip", ["Q3", "q03", "Q-03", "QO3", "Q30", "Q033"])
def test_a_misspelt_name_is_refused(slip):
    with pytest.raises(IrtsaeError, match=f"{slip} for Q03"):
        fixed({"item": ["Q01", "Q02", slip, "Q04"], "a": A, "b": B, "c": C})


def test_surplus_rows_are_left_out_aloud_and_unchecked():
    columns = {"item": ["Q01", "Q02", "Q03", "other"], "a": ["1.2", "0.7", "1.9", "dropped"]}
    with pytest.warns(IrtsaeWarning, match="1 of the 4 items.*'other'.*no row for 'Q04'"):
        items = fixed({**columns, "b": B, "c": C})
    np.testing.assert_array_equal(items.fixed.a, [*A[:3], np.nan])
    with pytest.raises(IrtsaeError, match="None of the items"):
        fixed({"item": ["one", "two", "three", "four"], "a": A})


def test_tam_values_with_both_forms_agree(shared):
    for folder in ("pisa2009_aut_math", "timss2019_tur_g8"):
        table = datasets.tam_items(folder, shared)
        data = answers(table["item"])
        for given in (table, table.drop(columns="b")):
            np.testing.assert_allclose(item_set(data, item_table=given).fixed.b, table["b"])


@pytest.fixture(scope="module")
def pirls_cells(shared):
    """Slope, location, guessing and three steps by item, straight from the cells."""
    rows = openpyxl.load_workbook(shared / PIRLS).active.iter_rows(min_row=5, values_only=True)
    cells = {row[1]: [np.nan if x == "" else x for x in row[4::2]] for row in rows if row[1]}
    return pd.DataFrame(cells, ["a", "b", "c", "d1", "d2", "d3"], dtype=float).T


def test_the_pirls_workbook_reads_with_its_header(shared, pirls_cells):
    table = irtsae.read(shared / PIRLS).set_index("Item")
    assert list(table.index) == list(pirls_cells.index)
    np.testing.assert_array_equal(table.filter(regex=r"\)$"), pirls_cells)
    first = table.loc["R11F01M"]
    assert (round(first["Slope (ai) SE"], 4), round(first["RMSD 2016"], 4)) == (0.0785, 0.0224)


@pytest.mark.parametrize("route", ["path", "frame", "csv"])
def test_the_pirls_workbook_fixes_its_items(shared, pirls_cells, route, tmp_path):
    source = shared / PIRLS if route == "path" else irtsae.read(shared / PIRLS)
    if route == "csv":
        source = tmp_path / "saved.csv"
        pd.read_excel(shared / PIRLS, header=None).to_csv(source, header=False, index=False)
    cells = pirls_cells[:-8]
    top = np.maximum(cells.filter(like="d").notna().sum(axis=1), 1)
    with pytest.warns(IrtsaeWarning, match="8 of the 337 items"):
        items = item_set(answers(cells.index, top), item_table=source, scaling_constant=1.7)
    np.testing.assert_allclose(np.column_stack(items.fixed), cells.fillna(0), rtol=1e-14)
    assert list(items.models) == list(np.select([top > 1, cells.c > 0], ["gpcm", "3pl"], "2pl"))


def test_pirls_names_are_told_from_slips(shared, pirls_cells):
    passage = pirls_cells.filter(like="RP51R", axis=0)
    top = np.maximum(passage.filter(like="d").notna().sum(axis=1), 1)
    data = answers([*passage.index, "RP51R12"], [*top, 1])  # not scaled, unlike RP51T12
    with pytest.warns(IrtsaeWarning) as said:
        items = item_set(data, item_table=shared / PIRLS)
    assert "no row for 'RP51R12'" in str(said[0].message)
    assert items.scaling_constant == 1.7
    with pytest.raises(IrtsaeError, match="R11F02M for R11F02N"):
        item_set(answers(["R11F01M", "R11F02N", "R11F03M"]), item_table=shared / PIRLS)


@pytest.mark.parametrize("symbols", [True, False])
@pytest.mark.parametrize("names_before", [0, 1])
def test_a_workbook_in_the_layout_of_timss(tmp_path, symbols, names_before):
    headings = ["Slope (aj)", "Location (bj)", "Guessing (cj)", "Step 1 (dj1)", "Step 2 (dj2)"]
    top = [cell for h in headings for cell in (h if symbols else h.partition(" (")[0], None)]
    book = openpyxl.Workbook()
    book.active.append(["Notes on this workbook"])
    for subject in ("MAT", "SCI"):
        sheet, old = book.create_sheet(subject), f"{subject[0]}0"
        for row in (
            ["Item Parameters from a TIMSS Calibration (simulated)"],
            ["Item", None, *[None] * names_before, *top],
            ["Trend Items"],
            [None, *[old + "1"] * names_before, f"{subject}1", 1.1, "(0.1)", 0.2, "(0.1)", 0.25],
            ["*", *[old + "2"] * names_before, f"{subject}2", 0.9, "(0.1)", -0.4, "(0.1)"],
            ["New Items"],
            [None, *[None] * names_before, f"{subject}3", 0.6, "", 1, "", "", "", -0.3, "", 0.3],
            ["( ) Standard errors appear in parentheses."],
        ):
            sheet.append(row)
    book.save(tmp_path / "T.xlsx")
    data = answers(["SCI1", "SCI2", "SCI3"], [1, 1, 2])
    with pytest.warns(IrtsaeWarning, match="'MAT', 'SCI'|3 of the 6 items") as said:
        both = item_set(data, item_table=tmp_path / "T.xlsx")
    assert len(said) == 2
    one = item_set(data, item_table=f"{tmp_path}/T.xlsx#SCI", scaling_constant=1.7)
    expected = [[1.1, 0.2, 0.25, 0, 0], [0.9, -0.4, 0, 0, 0], [0.6, 1, 0, -0.3, 0.3]]
    for items in (both, one):
        np.testing.assert_array_equal(np.column_stack(items.fixed), expected)
        assert items.scaling_constant == 1.7


def test_enem_parameters_as_shipped_give_the_official_scores(shared):
    path = shared / "agency_files" / "ITENS_PROVA_2023.csv"
    shipped = pd.read_csv(path, sep=";").sort_values("CO_POSICAO")
    students = pd.read_csv(path.with_name("enem2023_mt.csv"), sep=";")
    marked = []
    for student in students.itertuples():
        form = shipped[shipped.CO_PROVA == student.CO_PROVA_MT]
        right = np.array(list(student.TX_RESPOSTAS_MT)) == form.TX_GABARITO
        marked.append(right.set_axis(form.CO_ITEM.astype(str))[form.IN_ITEM_ABAN.to_numpy() == 0])
    scores = pd.DataFrame(marked).astype(float).reset_index(drop=True)
    with pytest.warns(IrtsaeWarning, match="are not in the responses"):
        items = item_set(irtsae.Assessment(scores, "*"), item_table=path)
    cells = shipped.groupby("CO_ITEM").first().loc[scores.columns.astype(int)]
    np.testing.assert_allclose(np.transpose(items.fixed[:3]), cells.filter(like="NU_PARAM"))
    nodes = np.linspace(-4, 4, 40)
    logs = np.log(score_probabilities(items, items.fixed, nodes))
    posterior = sum((scores == k).to_numpy() @ logs[:, k] for k in (0, 1)) - nodes**2 / 2
    eap = softmax(posterior, axis=1) @ nodes
    line = np.polyfit(eap, students.NU_NOTA_MT, 1)
    assert np.abs(np.polyval(line, eap) - students.NU_NOTA_MT).max() < 0.1  # published to 0.1

    with pytest.warns(
        IrtsaeWarning, match="not in the responses|no parameters for '86360'"
    ) as said:
        items = item_set(answers([*scores.columns[:5], "86360"]), item_table=path)
    assert len(said) == 2 and list(items.estimated) == [False] * 5 + [True]


def test_brackets_are_dropped_only_around_standard_errors(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("Slope (aj),,Location (bj),,Item\n,SE,,SE,\n1.25,(0.07),(0.6),(0.05),Q01\n")
    cells = read_table(path, item_parameters=True).frame
    assert cells.iloc[0].tolist() == [1.25, 0.07, "(0.6)", 0.05, "Q01"]
    with pytest.raises(IrtsaeError, match=r"must hold numbers, but has '\(0.6\)'"):
        item_set(answers(NAMES), item_table=path, scaling_constant=1.7)
