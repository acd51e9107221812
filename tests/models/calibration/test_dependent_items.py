"""Finding dependent items, and each way of treating them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irtsae
from irtsae import IrtsaeError, IrtsaeWarning, JointModel
from irtsae.data.responses.dependence import _exceptions, find_sets
from irtsae.data.simulated import simulate_responses


@pytest.fixture(scope="module")
def truth():
    return irtsae.simulate(students=1500, areas=20, items=16, item_model="2pl", random_seed=1)


def assess(students):
    return irtsae.Assessment(students, [c for c in students if c.startswith("M")], "area")


def near_copy(students, item, share, seed=0):
    flipped = np.random.default_rng(seed).random(len(students)) > share
    return np.where(flipped, 1 - students[item], students[item])


def with_copy(truth, share=0.99):
    return assess(truth.students.assign(M17=near_copy(truth.students, "M03", share)))


def with_derived(truth):
    parts = truth.students[["M02", "M07", "M11"]]
    return assess(truth.students.assign(M17=parts.min(axis=1)))


def test_a_near_copy_stops_the_model_with_its_remedies(truth):
    with pytest.raises(IrtsaeError, match=r"'M03', 'M17' agree .* raises a slope") as caught:
        JointModel(with_copy(truth))
    assert all(word in str(caught.value) for word in ("merge", "keep-one", "keep-all"))


@pytest.mark.parametrize(
    ("score", "parts"),
    [
        (lambda s: s["M05"], "repeats 'M05'"),
        (lambda s: s["M02"] + s["M07"], "is computed from 'M02', 'M07'"),
        (lambda s: s[["M02", "M07", "M11"]].min(axis=1), "is computed from 'M02', 'M07', 'M11'"),
        (lambda s: s[["M02", "M07"]].max(axis=1), "is computed from 'M02', 'M07'"),
        (lambda s: (s.loc[:, "M01":"M05"].sum(axis=1) - 2).clip(0, 2), "is computed from 'M01'"),
        (lambda s: 1 * (s.filter(regex="^M").sum(axis=1) >= 9), "is computed from .* and 8 more"),
    ],
    ids=["copy", "sum", "all right", "any right", "graded", "pass mark"],
)
def test_a_derived_score_is_found_whatever_its_name(truth, score, parts):
    with pytest.raises(IrtsaeError, match=f"'M99' {parts}"):
        JointModel(assess(truth.students.assign(M99=score(truth.students))))


@pytest.mark.parametrize("treatment", ["merge", "keep-one"])
def test_a_total_is_left_out_and_its_parts_stay(truth, treatment):
    passed = 1 * (truth.students.filter(regex="^M").sum(axis=1) >= 9)
    model = JointModel(assess(truth.students.assign(M99=passed)), dependent_items=treatment)
    np.testing.assert_array_equal(model.data.responses, truth.assessment().responses)
    assert model.data.scoring["items left out"] == "M99"


def test_merging_sums_the_parts_and_leaves_the_given_data_alone(truth):
    data = with_derived(truth)
    model = JointModel(data, dependent_items="merge")
    position = model.data.item_names.index("M02+M07+M11")
    expected = truth.students[["M02", "M07", "M11"]].sum(axis=1)
    np.testing.assert_array_equal(model.data.responses[:, position], expected)
    assert (model.data.n_items, data.n_items) == (14, 17)
    assert "M02+M07+M11" in repr(model) and "items merged" not in data.scoring
    assert irtsae.two_stage(model, random_seed=1).items()["model"][position] == "gpcm"


def test_keeping_one_keeps_the_derived_score(truth):
    model = JointModel(with_derived(truth), dependent_items="keep-one")
    assert model.data.scoring["items left out"] == "M02, M07, M11"


@pytest.mark.parametrize("treatment", ["merge", "keep-one"])
def test_either_remedy_gives_back_the_scale(truth, treatment):
    def abilities(data, **options):
        result = irtsae.two_stage(JointModel(data, item_model="2pl", **options), random_seed=1)
        return result.plausible_values(40).filter(like="pv").mean(axis=1)

    def error(scores):
        return (scores - truth.students["true_score"]) ** 2

    data, clean = with_copy(truth, 0.99), error(abilities(truth.assessment()))
    mended = error(abilities(data, dependent_items=treatment)) - clean
    with pytest.warns(IrtsaeWarning, match="bends the scale|no finite estimate"):
        bent = error(abilities(data, dependent_items="keep-all")) - clean
    assert bent.mean() > 5 * bent.sem()
    assert mended.mean() <= 3 * mended.sem()  # keeping one gives the very same test


def test_what_cannot_bend_the_scale_only_warns(truth):
    fixed = pd.concat([truth.items, truth.items[2:3].assign(item="M17")])
    for options in ({"item_model": "rasch"}, {"item_table": fixed}):
        with pytest.warns(IrtsaeWarning, match=r"'M03', 'M17' agree .* somewhat too short"):
            assert JointModel(with_copy(truth), **options).data.n_items == 17
    long = irtsae.simulate(students=1500, areas=20, items=80, item_model="2pl", random_seed=2)
    with pytest.warns(IrtsaeWarning, match="'M03', 'M99' agree"):
        JointModel(assess(long.students.assign(M99=near_copy(long.students, "M03", 0.93))))


def test_a_published_item_is_kept_and_never_merged(truth):
    table = truth.items[2:3].assign(item="M17")
    model = JointModel(with_copy(truth), item_table=table, dependent_items="keep-one")
    assert model.data.scoring["items left out"] == "M03"
    assert irtsae.two_stage(model).items().iloc[-1][["a", "b"]].tolist() == [*table.iloc[0][2:4]]
    with pytest.raises(IrtsaeError, match="'M17' have fixed parameters"):
        JointModel(with_copy(truth), item_table=table, dependent_items="merge")


def test_named_items_are_merged_and_partial_answers_are_told(truth):
    students = truth.students.copy()
    students.loc[:4, "M02"] = np.nan
    with pytest.warns(IrtsaeWarning, match=r"5 students .*answered only part of 'M01\+M02'"):
        model = JointModel(assess(students), merge_items="M01+M02, m09+M05", item_model="rasch")
    assert model.data.item_names[:4] == ["M01+M02", "M03", "M04", "M05+M09"]
    assert (model.data.responses[:5, 0] == -1).all()
    assert irtsae.two_stage(model).items()["a"].nunique() == 1
    again = JointModel(model.data, merge_items=["M05+M09+M03"])
    assert again.data.max_scores[1] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"merge_items": "M01"}, "two or more"),
        ({"merge_items": "M01+M02,M02+M03"}, "no item in two"),
        ({"merge_items": 5}, "merge_items is 5"),
        ({"merge_items": "M01+Q7"}, "no column 'Q7'"),
        ({"dependent_items": True}, "'keep-all'"),
    ],
)
def test_bad_choices_are_named(truth, options, message):
    with pytest.raises(IrtsaeError, match=message):
        JointModel(truth.assessment(), **options)


@pytest.mark.parametrize(
    "design",
    [
        {"students": 120, "items": 40},
        {"students": 3000, "items": 4},
        {"students": 3000, "items": 12, "partial_credit": 6},
        {"students": 2000, "items": 60, "booklets": 10, "missing": 0.1},
    ],
    ids=str,
)
def test_independent_items_raise_no_alarm(design):
    for seed in range(25):
        data = irtsae.simulate(**design, areas=10, random_seed=seed).assessment()
        assert find_sets(data.responses) == []


def test_steep_items_and_forms_by_area_raise_no_alarm():
    rng = np.random.default_rng(0)
    for _ in range(10):
        items = pd.DataFrame({"a": rng.lognormal(0.7, 0.4, 20), "b": rng.normal(size=20), "c": 0.0})
        area = np.arange(3000) % 20
        y = 1.0 * simulate_responses(rng.normal(area % 2 - 0.5, 0.8), items, rng)
        y[area % 2 == 0, 13:] = y[area % 2 == 1, :7] = np.nan
        data = assess(pd.DataFrame(y).add_prefix("M").assign(area=area))
        assert JointModel(data).data is data


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 4)), min_size=1, max_size=30))
def test_exceptions_are_those_of_the_best_rising_steps(rows):
    scores, sums = np.array(rows).T
    cuts = [(low, high) for low in range(6) for high in range(low, 6)]
    fewest = min((scores != 1 * (sums >= low) + (sums >= high)).sum() for low, high in cuts)
    assert _exceptions(scores, sums) == fewest


def test_the_pair_in_timss_2011_is_found(shared):
    data = irtsae.Assessment(shared / "timss2011_aut_g4/students.csv.gz", "M0*", "IDSCHOOL")
    with pytest.raises(IrtsaeError, match="'M051031A', 'M051031B' agree"):
        JointModel(data)
    merged = JointModel(data, dependent_items="merge").data
    assert merged.scoring["items merged"] == "M051031A+M051031B"


def test_timss_derived_items_are_found_without_their_names(shared):
    pattern = "ME*,!ME72211B,!ME62344,!ME62048*,!ME82[A-Z]*"
    with pytest.warns(IrtsaeWarning, match="derived"):
        data = irtsae.Assessment(shared / "timss2023_nzl_g8/bsanzlm8.rdata", pattern)
    names = data.item_names
    by_name = {n for n in names if any(other != n and other.startswith(n) for other in names)}
    found = [each for tied in find_sets(data.responses) for each in tied.derived]
    assert {names[item] for item, _ in found} == by_name
    assert all(names[part].startswith(names[item]) for item, parts in found for part in parts)
