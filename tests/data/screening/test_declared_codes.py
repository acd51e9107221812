import numpy as np
import pandas as pd
import pytest

from irtsae import IrtsaeError
from irtsae.data.files.tables import read_table
from irtsae.data.screening.declarations import empty_codes, empty_fitted_codes

FRAME = pd.DataFrame(
    {
        "ESCS": [0.5, 997, 999, -1.25],
        "HISEI": [999, 40, 997, 60],
        "income": ["12.5", "Refused", "-9.0", "30"],
        "track": pd.Categorical(["a", "b", "unknown", "a"]),
        "single": np.array([1.5, 99.99, 2.5, 3.5], np.float32),
        "Q1": [0, 1, 9, 1],
    }
)


def gaps(table):
    frame = table.frame
    return {
        name: np.flatnonzero(frame[name].isna()).tolist() for name in frame if frame[name].hasnans
    }


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        (None, {}),
        ("ESCS=997,999", {"ESCS": [1, 2]}),
        (" escs = 997.0 ", {"ESCS": [1]}),
        ("ESCS,HISEI=999", {"ESCS": [2], "HISEI": [0]}),
        ("ESCS=997,999,HISEI=997", {"ESCS": [1, 2], "HISEI": [2]}),
        ("ESCS=997; HISEI=997;", {"ESCS": [1], "HISEI": [2]}),
        (["ESCS=997", "ESCS=999;track=unknown"], {"ESCS": [1, 2], "track": [2]}),
        ({"ESCS": [997, 999], "H*": 999}, {"ESCS": [1, 2], "HISEI": [0]}),
        ("*,!HISEI=999,9", {"ESCS": [2]}),
        ("income=refused,-9", {"income": [1, 2]}),
        ("single=99.99", {"single": [1]}),
    ],
)
def test_declared_cells_are_emptied(missing, expected):
    table = read_table(FRAME)
    assert gaps(empty_codes(missing, table, items=["Q1"])[0]) == expected
    assert gaps(table) == {} == table.codebook


def test_text_without_its_codes_is_numbers():
    table, _ = empty_codes("income=Refused", read_table(FRAME))
    np.testing.assert_array_equal(table.frame["income"], [12.5, np.nan, -9, 30])


def test_a_column_may_be_in_either_table():
    areas = read_table(pd.DataFrame({"rent": [3, -666666666], "ESCS": [999, 0]}))
    students, areas = empty_codes("rent=-666666666;ESCS=999", read_table(FRAME), areas)
    assert (gaps(students), gaps(areas)) == ({"ESCS": [2]}, {"rent": [1], "ESCS": [0]})


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        ("ESCZ=999", "no column 'ESCZ'.*Did you mean 'ESCS'"),
        ("Q*=9", "names the items 'Q.*codes="),
        ("997,999", "lacks a column or a code"),
        ("ESCS=", "lacks a column or a code"),
        (999, "lacks a column or a code"),
        ("ESCS=997,HISEI,income=9", "column 'HISEI' among its codes"),
        ({"ESCS": None}, "cannot use None"),
    ],
)
def test_what_cannot_be_meant_is_refused(missing, message):
    with pytest.raises(IrtsaeError, match=message):
        empty_codes(missing, read_table(FRAME), items=["Q1"])


def test_new_rows_lose_codes_that_the_fitted_rows_never_held():
    fitted, _ = empty_codes("ESCS=998", read_table(FRAME))
    new = read_table(pd.DataFrame({"escs": [998, 0.1], "HISEI": [998, 50]}))
    assert gaps(empty_fitted_codes(new, fitted)) == {"escs": [0]}
