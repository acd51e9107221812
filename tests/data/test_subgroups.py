"""Dividing the students by columns of their table."""

import numpy as np
import pandas as pd
import pytest

from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.data.files.tables import read_table
from irtsae.data.screening.declarations import RealValues
from irtsae.data.subgroups import MISSING, MOST_SUBGROUPS, partitions


def table(**columns):
    return read_table(pd.DataFrame(columns), role="students")


def divided(values):
    (partition,) = partitions(table(g=values), "g")
    return partition


@pytest.mark.parametrize(
    ("values", "labels", "index"),
    [
        ([10, 2, 1, 2], ["1", "2", "10"], [2, 1, 0, 1]),
        ([1.0, 0.0], ["0", "1"], [1, 0]),
        ([True, False], ["0", "1"], [1, 0]),
        (["g10", " g2", "g2"], ["g2", "g10"], [1, 0, 0]),
        (pd.Categorical(["b", "a"], ["unused", "b", "a"]), ["a", "b"], [1, 0]),
    ],
)
def test_labels_are_text_in_natural_order(values, labels, index):
    partition = divided(values)
    assert (partition.labels, partition.index.tolist()) == (labels, index)
    assert partition.n_named == len(labels)


@pytest.mark.parametrize(
    "values", [[1, np.nan, 0, np.nan], ["b", None, "a", " "], ["b", MISSING, "a", None]]
)
def test_students_with_no_value_come_last(values):
    with pytest.warns(IrtsaeWarning, match="'g' of the students table is empty for 2 students"):
        partition = divided(values)
    assert partition.labels[2:] == [MISSING] and partition.n_named == 2
    assert partition.index.tolist() == [1, 2, 0, 2]


def test_one_student_with_no_value_is_named_in_the_singular():
    with pytest.warns(IrtsaeWarning, match="is empty for 1 student, who"):
        divided(["a", "b", None, "a"])


@pytest.mark.parametrize(
    ("subgroups", "variables"),
    [
        (None, []),
        (" ", []),
        ([], []),
        ("public, female", ["public", "female"]),
        (["FEMALE", "female"], ["female"]),
        (pd.Index(["female", "public"]), ["female", "public"]),
        ("*,!female", ["public"]),
    ],
)
def test_ways_to_name_the_columns(subgroups, variables):
    found = partitions(table(female=[0, 1], public=["y", "n"]), subgroups)
    assert [partition.variable for partition in found] == variables


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2] * 20 + [99], "has '99' among its subgroups.*missing='g=99'"),
        (["boy", "girl", "NA"], "has 'NA' among its subgroups"),
        (["boy", "girl", "Girl"], "different subgroups"),
    ],
)
def test_doubtful_categories_are_refused(values, message):
    with pytest.raises(IrtsaeError, match=message):
        divided(values)


def test_a_code_that_the_user_vouches_for_is_a_category_like_any_other():
    table = read_table(pd.DataFrame({"g": [1, 2, 99] * 9}))
    assert partitions(table, "g", RealValues(99))[0].labels == ["1", "2", "99"]


def test_none_is_a_category_and_the_limit_is_allowed():
    assert divided(["none", "some"]).labels == ["none", "some"]
    assert divided(range(MOST_SUBGROUPS)).n_named == MOST_SUBGROUPS


@pytest.mark.parametrize(
    ("values", "subgroups", "message"),
    [
        ([1, 1, np.nan], "g", "holds only '1'"),
        ([np.nan, np.nan], "g", "holds no values"),
        (range(MOST_SUBGROUPS + 1), "g", "31 different values.*bands"),
        ([0, 1], "sex", "no column 'sex'"),
        ([0, 1], True, "subgroups takes names of columns"),
    ],
)
def test_bad_input(values, subgroups, message):
    with pytest.raises(IrtsaeError, match=message):
        partitions(table(g=values), subgroups)
