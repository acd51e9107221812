"""The order and spacing of times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from irtsae import IrtsaeError
from irtsae.data.files.tables import read_table
from irtsae.data.time.times import Times, read_times


@pytest.fixture(params=["frame", "csv"])
def lags(request, tmp_path):
    """Each value's distance from the earliest. A file turns some spellings into numbers."""

    def read(values, stated=None):
        source = pd.DataFrame({"period": values, "other": 1})[::-1]
        if request.param == "csv":
            source.to_csv(tmp_path / "times.csv", index=False)
            source = tmp_path / "times.csv"
        times, index = read_times(read_table(source), "period", stated=stated)
        return times.lags[0][index[::-1]]

    return read


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("2003 2009 2012", [0, 2, 3]),
        ("1 2 5", [0, 1, 4]),
        ("-1 0 1", [0, 1, 2]),
        ("2019 2019.5 2021.25", [0, 1, 4.5]),
        ("2562 2563 2566", [0, 1, 4]),
        ("wave9 wave10 wave12", [0, 1, 3]),
        ("2017-18 2018-19 2021-22", [0, 1, 4]),
        ("2009-10 2010-11 2012-13", [0, 1, 3]),
        ("1998/1999 1999/2000 2002/2003", [0, 1, 4]),
        ("98/99 99/00 02/03", [0, 1, 4]),
        ("201718 201819 202122", [0, 1, 4]),
        ("20172018 20182019 20212022", [0, 1, 4]),
        ("19981999 19992000 20022003", [0, 1, 4]),
        ("1718 1819 2122", [0, 1, 4]),
        ("SY2017 SY2018 SY2021", [0, 1, 4]),
        ("SY17-18 SY18-19 SY21-22", [0, 1, 4]),
        ("FY98 FY99 FY00 FY03", [0, 1, 2, 5]),
        ("Spring_2018 Spring_2019 Spring_2022", [0, 1, 4]),
        ("Fall-2021 Spring-2022", [0, 1]),
        ("20191 20192 20201 20212", [0, 1, 2, 5]),
        ("2014-1 2014-2 2016-1", [0, 1, 4]),
        ("2019.1 2019.2 2020.1", [0, 1, 2]),
        ("2019-I 2019-II 2020-I", [0, 1, 2]),
        ("2018-19T2 2018-19T3 2019-20T1 2019-20T2", [0, 1, 2, 3]),
        ("Q3-2019 Q4-2019 Q2-2020", [0, 1, 3]),
        ("05.2019 11.2019 05.2020 11.2021", [0, 1, 2, 5]),
        ("5.2019 11.2019 5.202", [0, 1, 2]),
        ("2019.9 2019.10 2019.12", [0, 1, 3]),
        ("2019.1 2019.2 2019.10", [0, 1, 9]),
        ("2019.05 2019.10 2020.05", [0, 1, 2.4]),
        ("52019 112019 52020", [0, 1, 2]),
        ("201911 201912 202002", [0, 1, 3]),
        ("2019m11 2019m12 2020m2", [0, 1, 3]),
        ("November-2019 December-2019 February-2020", [0, 1, 3]),
        ("2018-05-14 2019-05-13 2022-05-16", [0, 1, 4]),
        ("20190331 20190630 20191231", [0, 1, 3]),
        ("20/05/2018 20/11/2018 20/11/2019", [0, 1, 3]),
        ("05/20/2018 11/20/2018 11/20/2019", [0, 1, 3]),
        ("2020-02-24 2020-03-02 2020-03-16", [0, 1, 3]),
    ],
)
def test_plain_times_get_their_order_and_spacing(lags, values, expected):
    assert_allclose(lags(values.split()), expected)


@pytest.mark.parametrize("months", [["05.2019", "11.2019", "5.2020"], ["2019.9", "2019.10"]])
def test_a_files_months_keep_their_spelling(tmp_path, months):
    pd.DataFrame({"period": months, "x": "0.50"}).to_csv(tmp_path / "times.csv", index=False)
    table = read_table(tmp_path / "times.csv")
    assert read_times(table, "period")[0].labels == months
    assert (table.frame["x"] == 0.5).all()


def test_dates_of_their_own_type_are_spaced_by_the_calendar(lags):
    assert_allclose(lags(pd.to_datetime(["2018-05-01", "2019-05-01", "2022-05-01"])), [0, 1, 4])


@pytest.mark.parametrize(
    "values",
    [
        "pre post",
        "baseline midline endline",
        "Spring-2019 Fall-2019 Spring-2020",
        "September January May",
        "2019.9 2019.1 2019.11",
        "2019.9 2019.1",
        "2019.02 2019.1",
        "2019.05 2019.1 2020.05",
        "2019.3 2019.8 2020.3",
        "201910 201920 202010",
        "2019-01 2019-02 2020-01",
        "2019-1 2019-3 2020-1",
        "191 192 201",
        "1905 1911 2005",
        "95 99 3",
        "01/05/2019 01/11/2019 01/05/2020",
        "2018 2019 9999",
        "1 2 -9",
        "1 2 99",
    ],
)
def test_other_times_are_refused_until_they_are_stated(lags, values):
    values = values.split()
    with pytest.raises(IrtsaeError, match=r"'period' of .* is in doubt.*--times"):
        lags(values)
    positions = np.array([0, 1, 4])[: len(values)]
    assert_allclose(lags(values, dict(zip(values, 2000 + positions / 2, strict=True))), positions)
    assert_allclose(lags(values, ",".join(map("{}={}".format, values, positions))), positions)


def test_a_stated_order_has_equal_steps_unless_the_labels_tell_them(lags):
    assert_allclose(lags(["2019.9", "2019.10", "2019.11"], "2019.9,2019.10,2019.11"), [0, 1, 2])
    assert_allclose(lags(["pre", "mid", "late"], ["pre", "mid", "post", "late"]), [0, 1, 3])
    assert_allclose(lags([2018, 2019, 2022], [2018, 2019, 2022]), [0, 1, 4])


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ("Spring 2018,Fall 2018", "'Fall 2021'.*add them to times="),
        ("Spring 2018,Fall 2018,Fall 2021", "years go back or leave gaps"),
        ("Fall 2021,Spring 2018,Fall 2018", "years go back or leave gaps"),
        ("Spring 2018,Fall 2018,Fall 2018", "repeats a time"),
        ("Spring 2018=1,Fall 2018=1,Fall 2021=2", "its own position"),
        ("Spring 2018=1,Fall 2018,Fall 2021=2", "give each a number"),
        ("Spring 2018=1,Fall 2018=nan,Fall 2021=2", "give each a number"),
        (3, "List the times"),
    ],
)
def test_a_faulty_statement_is_refused(lags, stated, words):
    with pytest.raises(IrtsaeError, match=words):
        lags(["Spring 2018", "Fall 2018", "Fall 2021"], stated)


def test_one_time_in_two_spellings_is_refused(lags):
    with pytest.raises(IrtsaeError, match="several ways: 'Wave 1', 'wave 1'"):
        lags(["Wave 1", "wave 1", "wave 2"])


def test_times_saved_without_positions_keep_the_spacing_of_their_fit():
    assert_allclose(Times(["2003", "2009", "2012"]).lags[0], [0, 2, 3])
    assert_allclose(Times(["2014-1", "2014-2", "2016-1"]).lags[0], [0, 1, 2])
    assert_allclose(Times(["20191", "20192", "20201"]).lags[0], [0, 1, 10])
