"""Codes for unknown that would become an area, a school, a region or a subgroup."""

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae import IrtsaeError
from irtsae.data.screening.declarations import NONE_LISTED
from irtsae.data.screening.units import refuse_twins, refuse_unit_codes

NAMES = ["Cauca", "Huila", "Meta", "Nariño"]


def judge(labels, what="areas"):
    refuse_unit_codes([str(label) for label in labels], "c", "the table", what, NONE_LISTED)


@pytest.mark.parametrize(
    ("labels", "codes"),
    [
        *[(range(201, 230), [code]) for code in (-99, -1, -12345, 99999, 9998, 999, 8888, 0, "NA")],
        *[(NAMES, [code]) for code in (-9, 99, 99999, "NA", "n/a", "nan", "Unknown", ".")],
        (range(1, 5), [9]),
        (range(1, 5), [8, 9]),
        (range(1, 33), [97, 98, 99]),
        (range(1, 121), [-99]),
        (range(12), [-1]),
        (["05001", "05002", "76001", "99773"], ["99999"]),
        (["01", "02", "03"], ["099"]),
        (["A01", "A02"], ["-99"]),
    ],
)
def test_codes_are_refused(labels, codes):
    with pytest.raises(IrtsaeError, match=f"real_values='{','.join(map(str, codes))}'"):
        judge([*labels, *codes])


@pytest.mark.parametrize(
    "labels",
    [
        range(1, 121),
        range(1, 100),
        range(1, 10),
        range(10_000),
        range(95, 100),
        [5001, 8001, 11001, 97889, 99001, 99773],
        [5, 8, 11, 13, 15, 17, 76, 81, 85, 86, 88, 91, 94, 95, 97, 99],
        ["BW", "NA", "ZA", "ZM"],
        ["Nan", "Phrae", "Lampang"],
        ["2A", "2B", "01", "02", "88", "94", "95"],
        ["9A", "9B", "9"],
        np.random.default_rng(0).integers(-(2**31), 2**31, 30),
    ],
)
def test_real_labels_pass(labels):
    assert judge(labels) is None


@pytest.mark.parametrize(
    "labels", [[-1, 1], [-2, -1, 0, 1], [3, 5, 9], [4, 8, 9], [0, 50, 100], ["Some", "None"]]
)
def test_real_categories_pass(labels):
    assert judge(labels, "subgroups") is None


def test_a_mark_at_the_end_makes_another_label():
    refuse_twins(["A", "A-", "B"], "grade", "subgroups", NONE_LISTED)
    with pytest.raises(IrtsaeError, match="'San José / San-Jose'"):
        refuse_twins(["San José", "San-Jose"], "town", "areas", NONE_LISTED)


@pytest.fixture
def students():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"unit": np.r_[201:209, -99].repeat(8), "y": rng.normal(500, 90, 72)})
    return table.assign(Q1=table.index % 2, Q2=table.index // 2 % 2, half=table.index % 2)


def by_area(students, **options):
    table = students.groupby("unit", as_index=False).agg(estimate=("y", "mean"))
    return irtsae.fay_herriot(table.assign(variance=90), area="unit", **options)


def by_region(students, **options):
    table = students.assign(estimate=students["y"], variance=90)[["unit", "estimate", "variance"]]
    return irtsae.fay_herriot(table, regions="unit", **options)


@pytest.mark.parametrize(
    "enter",
    [
        lambda table, **more: irtsae.Assessment(table, "Q*", "unit", **more),
        lambda t, **more: irtsae.Assessment(t, "Q*", "unit", areas=t[["unit"]][::8], **more),
        lambda table, **more: irtsae.Assessment(table, "Q*", cluster="unit", **more),
        lambda table, **more: irtsae.direct(table, "y", "unit", **more),
        lambda table, **more: irtsae.direct(table, "y", cluster="unit", **more),
        lambda table, **more: irtsae.direct(table, "y", "half", subgroups="unit", **more),
        by_area,
        by_region,
    ],
)
def test_every_entry_refuses_a_code_unless_it_is_vouched_for(students, enter):
    with pytest.raises(IrtsaeError, match=r"has '-99' among its.*code for missing"):
        enter(students)
    assert enter(students, real_values=-99)


def test_students_whose_area_is_declared_missing_are_refused(students):
    with pytest.raises(
        IrtsaeError, match=r"'unit' .* is missing in data rows 65, .*remove the rows"
    ):
        irtsae.Assessment(students, "Q*", "unit", missing="unit=-99")
