"""Rows that are no areas, and labels spelled in two ways, at every entry point."""

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae import IrtsaeError
from irtsae.data.files.labels import loose, loose_forms
from irtsae.inference.estimates.grouping import area_key


def areas(last="Town 11", n=12, seed=0):
    rng = np.random.default_rng(seed)
    labels = [*(f"Town {k}" for k in range(n - 1)), last]
    table = pd.DataFrame({"area": labels, "estimate": rng.normal(500, 60, n)})
    return table.assign(variance=rng.uniform(50, 150, n), pupils=rng.integers(30, 300, n))


def students(table):
    rows = table[["area"]].loc[table.index.repeat(4)].reset_index(drop=True)
    scores = np.random.default_rng(0).normal(500, 80, len(rows))
    return rows.assign(y=scores, Q1=rows.index % 2, Q2=rows.index // 2 % 2)


ENTRIES = {
    "fay_herriot": irtsae.fay_herriot,
    "direct": lambda table: irtsae.direct(students(table), "y", "area"),
    "direct's areas": lambda t: irtsae.direct(students(t[:-1]), "y", "area", areas=t[["area"]]),
    "direct's schools": lambda table: irtsae.direct(students(table), "y", cluster="area"),
    "direct's strata": lambda table: irtsae.direct(students(table), "y", strata="area"),
    "Assessment": lambda table: irtsae.Assessment(students(table), "Q*", "area"),
    "Assessment's areas": lambda t: irtsae.Assessment(students(t[:-1]), "Q*", "area", areas=t),
    "Assessment's schools": lambda t: irtsae.Assessment(students(t), "Q*", cluster="area"),
}
each_entry = pytest.mark.parametrize("enter", ENTRIES.values(), ids=ENTRIES)


@each_entry
def test_a_total_is_refused(enter):
    for label in [
        *("Total", "TOTALS", "Total nacional", "All", "All areas", "Overall", "Gesamt", "Итого"),
        *("OECD average", "Sub-total", "Grand Total:", "Total país", "Source: ICFES", "Nota 1: x"),
    ]:
        with pytest.raises(IrtsaeError, match=f"'{label}' among its.*total or a footnote"):
            enter(areas(label))


@each_entry
def test_a_doubtful_label_is_refused(enter):
    for label in ("National", "Total Antioquia", "* Figures are provisional"):
        with pytest.raises(IrtsaeError, match="total or a footnote"):
            enter(areas(label))


@each_entry
def test_real_names_pass(enter):
    for label in (
        "Totoró",
        "Totolapa",
        "Colegio Nacional",
        "All Saints",
        "Allen",
        "Media",
        "Notes",
    ):
        assert enter(areas(label))


@each_entry
def test_twins_are_refused(enter):
    with pytest.raises(IrtsaeError, match=r"differ only in case.*TÓWN  1"):
        enter(areas("TÓWN  1"))


def test_twin_aggregates_are_refused():
    data = irtsae.Assessment(students(areas(n=3)), "Q*", "area")
    by = dict(zip(data.area_labels, ["Bogotá", "BOGOTA", "Cauca"], strict=True))
    with pytest.raises(IrtsaeError, match="different aggregates: 'BOGOTA / Bogotá'"):
        area_key(data, by)


def test_loose_forms_are_those_of_loose():
    labels = ["Bogotá D.C.", "05001", "GROSS  Straße", "İzmir", "Ñ\tñ", "Москва", "ｆｕｌｌ"]
    assert loose_forms(labels).to_pylist() == [loose(label) for label in labels]


def test_the_only_area_and_a_vouched_one_pass():
    assert irtsae.direct(students(areas("all", n=1)), "y", "area").table["n"][0] == 4
    result = irtsae.direct(students(areas("Total")), "y", "area", real_values="total")
    assert "Total" in set(irtsae.fay_herriot(result).table["area"])


def summed(table, label):
    mean = np.average(table["estimate"], weights=table["pupils"])
    row = {"area": label, "estimate": mean, "variance": 9.0, "pupils": table["pupils"].sum()}
    return pd.concat([table, pd.DataFrame([row])], ignore_index=True)


def test_numbers_give_a_total_away():
    with pytest.raises(IrtsaeError, match="'Colombia' is the sum of the other rows in 'pupils'"):
        irtsae.fay_herriot(summed(areas(), "Colombia"))
    with pytest.raises(IrtsaeError, match="'National' is the sum"):
        irtsae.fay_herriot(summed(areas(), "National"))
    table = areas().drop(columns="pupils")
    table.loc[12] = ["EU-27", round(table["estimate"].mean()), table["variance"].sum() / 144]
    with pytest.raises(IrtsaeError, match="'EU-27' is the mean of the other rows"):
        irtsae.fay_herriot(table)


@pytest.mark.parametrize("step", [1, -1])
def test_numbers_give_subtotals_away(step):
    table = pd.concat([summed(areas()[:5], "North"), summed(areas()[5:], "South")])[::step]
    with pytest.raises(IrtsaeError, match=r"'(North|South)' is the sum of the rows beside it"):
        irtsae.fay_herriot(table)


def test_a_total_is_found_beside_codes_and_a_sentence_under_the_table():
    coded = areas("Total").rename(columns={"area": "name"})
    with pytest.raises(IrtsaeError, match="'12' is called 'Total'"):
        irtsae.fay_herriot(coded)
    noted = pd.concat([areas(), pd.DataFrame({"area": ["Data refer to the year 2019"]})])
    with pytest.raises(IrtsaeError, match="'Data refer to the year 2019' among its areas"):
        irtsae.fay_herriot(noted)


def test_a_total_under_the_students_is_refused():
    table = students(areas()).assign(w=12.5)[["y", "w"]]
    table.loc[len(table)] = [table["y"].mean(), table["w"].sum()]
    with pytest.raises(IrtsaeError, match="has 600 in column 'w'"):
        irtsae.direct(table, "y", weight="w")


def test_no_false_alarm_on_simulated_areas():
    for seed in range(100):
        assert irtsae.fay_herriot(areas("Last", n=8 + seed, seed=seed)).sigma2_u > 0
