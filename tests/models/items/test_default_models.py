"""Which model an item gets: the table's, the user's, the agency's or the 3PL."""

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae.models.calibration.dependent_items import independent_items
from irtsae.models.items.item_table import item_set


def assessment(*by_agency):
    """Four right/wrong items and a partial-credit one."""
    rng = np.random.default_rng(0)
    chance = 1 / (1 + np.exp(-rng.normal(size=(300, 1))))
    scores = pd.DataFrame(rng.binomial([1, 1, 1, 1, 2], chance), columns=list("ABCDE"))
    data = irtsae.Assessment(scores, list("ABCDE"))
    data.item_models = dict(zip("ABCDE", by_agency, strict=False)) or None
    return data


MIXED = ("3pl", "2pl", "2pl", "3pl", "2pl")


@pytest.mark.parametrize(
    ("agency", "item_model", "table", "expected"),
    [
        ((), None, None, "3pl 3pl 3pl 3pl"),
        (MIXED, None, None, "3pl 2pl 2pl 3pl"),
        (MIXED, "3pl", None, "3pl 3pl 3pl 3pl"),
        (MIXED, None, {"model": ["2pl", "3pl"]}, "2pl 3pl 2pl 3pl"),
        (MIXED, None, {"a": 1.2, "b": [0, 1], "c": [None, 0.2]}, "2pl 3pl 2pl 3pl"),
        ((), None, {"a": 1.2, "b": [0, 1]}, "2pl 2pl 3pl 3pl"),
        ((), None, {"a": [1.2, None], "b": [0, 1]}, "2pl 2pl 3pl 3pl"),
        ((), None, {"b": [0, 1]}, "rasch rasch 3pl 3pl"),
        ((), None, {"a": [1.2, 1]}, "3pl 3pl 3pl 3pl"),
        ((), "3pl", {"a": 1.2, "b": [0, 1]}, "3pl 3pl 3pl 3pl"),
    ],
)
def test_the_order_of_sources(agency, item_model, table, expected):
    table = table and pd.DataFrame({"item": ["A", "B"], **table})
    items = item_set(assessment(*agency), item_model, table)
    assert list(items.models) == [*expected.split(), "gpcm"]
    assert (items.fixed.c[items.models != "3pl"] == 0).all()
    assert not items.shared_slope.any()


def test_difficulties_alone_are_in_logits():
    table = pd.DataFrame({"item": ["A", "E"], "b": [0.3, 1], "d1": [None, 1], "d2": [None, -1]})
    items = item_set(assessment(), item_table=table)
    np.testing.assert_array_equal(items.fixed.a, [1, np.nan, np.nan, np.nan, 1])


@pytest.mark.parametrize("model", ["rasch", "2pl"])
def test_partial_credit_and_merged_items_share_the_slope_of_a_rasch_test(model):
    data = assessment(*[model] * 5)
    merged, items = independent_items(data, item_set(data), treatment="stop", merges="B+C")
    for each in (items, item_set(merged)):
        assert list(each.models) == [model, "gpcm", model, "gpcm"]
        assert list(each.shared_slope) == [model == "rasch"] * 4


def test_an_unknown_cycle_needs_a_model():
    data = assessment(*[""] * 5)
    with pytest.raises(irtsae.IrtsaeError, match="--item-model rasch"):
        item_set(data)
    assert item_set(data, "rasch").shared_slope.all()


def test_a_copy_counts_twice_in_a_rasch_test_too():
    students = irtsae.simulate(students=400, areas=1, items=8, random_seed=1).students
    data = irtsae.Assessment(students.assign(M09=students["M01"]), "M*")
    with pytest.raises(irtsae.IrtsaeError, match="depend on each other"):
        irtsae.JointModel(data, item_model="rasch")
