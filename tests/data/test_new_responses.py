"""New students' scores on a fit's items."""

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae.data.files.tables import read_table
from irtsae.data.merging import new_responses, regrouped


@pytest.fixture(scope="module")
def students():
    frame = irtsae.simulate(students=80, areas=2, items=6, random_seed=1).students
    return frame.assign(M02=frame["M01"])  # their sums are 0 and 2


@pytest.fixture(scope="module")
def merged(students):
    """M01+M02, then M03+M04 and M05 in two steps, and no M06; as saved and read again."""
    data = regrouped(irtsae.Assessment(students, "M*"), [[0, 1], [2, 3]], [5])[0]
    return irtsae.Assessment.from_datatree(regrouped(data, [[1, 2]], [])[0].to_datatree())


def read(fitted, new):
    source = new if isinstance(new, irtsae.Assessment) else read_table(pd.DataFrame(new))
    return new_responses(fitted, fitted.max_scores, source)


def test_parts_are_summed_and_numbered_as_in_the_fit(merged, students):
    assert merged.item_names == ["M01+M02", "M03+M04+M05"]
    for new in (students, irtsae.Assessment(students, "M*"), merged):
        np.testing.assert_array_equal(read(merged, new), merged.responses)
    assert read(merged, {"M01": [1], "m02": [1]}).tolist() == [[1, -1]]


def test_a_part_alone_counts_as_not_given(merged):
    with pytest.warns(irtsae.IrtsaeWarning, match="only part of 'M01.M02'"):
        assert read(merged, {"M01": [1, 0], "M02": [np.nan, 0]})[:, 0].tolist() == [-1, 0]


def test_a_sum_that_nobody_in_the_fit_had_counts_as_the_nearest(students):
    never_both = students.assign(M04=students["M04"] * (1 - students["M03"]))
    fitted = regrouped(irtsae.Assessment(never_both, "M03,M04"), [[0, 1]], [])[0]
    assert read(fitted, {"M03": [1, 1, 0], "M04": [1, 0, 0]})[:, 0].tolist() == [1, 1, 0]


def test_a_code_for_omitted_does_not_pass_for_not_given(merged):
    frame = pd.DataFrame({"M01": [1, 9], "M02": [1, 0]})
    frame.attrs["codebook"] = {"M01": {"labels": {"9": "Omitted"}, "missing": ["9"]}}
    with pytest.raises(irtsae.IrtsaeError, match=r"'9' in data rows 2.*irtsae\.Assessment"):
        new_responses(merged, merged.max_scores, read_table(frame))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"M01": [0, 9], "M02": [0, 0]}, "'M01' has the scores 0 to 1 .* '9' in data rows 2"),
        ({"M01+M02": [2]}, "scores 0 to 1"),
        ({"M01+M02": [-1]}, "scores 0 to 1"),
        ({"M01+M02": [0.5]}, "scores 0 to 1"),
        ({"M01": ["B"]}, "must hold numbers"),
        ({"Q1": [1]}, "none of the fit's items"),
    ],
)
def test_what_is_no_score_is_refused(merged, new, message):
    with pytest.raises(irtsae.IrtsaeError, match=message):
        read(merged, new)


def test_unknown_items_are_named(merged, students):
    with pytest.warns(irtsae.IrtsaeWarning, match="^'M7', 'M08b' of .* do not count"):
        read(merged, students.assign(M7=1, M08b=0, Mood=1))
    more = irtsae.Assessment(students.assign(extra=students["M03"]), "M*,extra")
    with pytest.warns(irtsae.IrtsaeWarning, match="^'extra' of"):
        read(merged, more)


def test_a_fit_saved_without_its_sums_needs_the_merged_scores(merged, students):
    older = irtsae.Assessment.from_datatree(merged.to_datatree())
    older.merges = None
    with pytest.raises(irtsae.IrtsaeError, match="does not say which sums"):
        read(older, students)
    np.testing.assert_array_equal(read(older, merged), merged.responses)
