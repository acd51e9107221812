"""Areas, schools and weights; the checks before sampling; limits; saving; the real files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks import datasets
from irtsae import limits
from irtsae.data.assessment import Assessment
from irtsae.data.files.tables import read
from irtsae.data.responses import checks
from irtsae.errors import IrtsaeError, IrtsaeWarning

ALL = np.ones(10, dtype=bool)
AREAS = pd.DataFrame({"Area": [10.0, 2.0, 1.0, 3.0], "x": [4, 2, 1, 3], "N": [900, 800, 700, 50]})


def check_items(data, estimated):
    return checks.check_items(data.responses, data.item_names, estimated)


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    scores = rng.normal(size=(600, 1)) + rng.logistic(size=(600, 10)) > 0
    area = np.repeat([10, 1, 2], [100, 200, 300])
    return (
        pd.DataFrame(scores.astype(float))
        .add_prefix("M")
        .assign(id=range(600), area=area, school=np.arange(600) // 50, w=2.5, rural=area > 1)
    )


def test_areas_schools_and_sizes(frame):
    data = Assessment(frame, "M*", "AREA", areas=AREAS, cluster="school", population_size="N")
    assert data.area_labels == ["1", "2", "3", "10"]
    assert list(data.area_sizes) == [200, 300, 0, 100]
    assert list(data.population_sizes) == [700, 800, 50, 900]
    assert list(data.areas.numbers("x")) == [1, 2, 3, 4]
    assert list(data.cluster_area[data.cluster_index]) == list(data.area_index)
    assert [data.cluster_labels[s] for s in data.cluster_index] == list(frame.school.astype(str))
    np.testing.assert_array_equal(data.area_table(["x", "rural"]).frame["rural"], [0, 1, np.nan, 1])
    with pytest.raises(IrtsaeError, match=r"'school'.*varies within the areas '1', '2', '10'"):
        data.area_table(["school"])
    with pytest.raises(IrtsaeError, match="Did you mean 'rural'"):
        data.area_table(["rurl"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"areas": AREAS[1:]}, "not in the areas table: '10'. Only in the areas table: '3'"),
        ({}, {"areas": pd.concat([AREAS, AREAS[:1]])}, "repeats '10'"),
        ({}, {"areas": AREAS.assign(N=150), "population_size": "N"}, r"'1 \(150 < 200\)', '2"),
        ({"id": 5}, {"student_id": "id"}, "'id'.*repeats '5'"),
        ({"area": np.nan}, {}, "'area'.*missing in data row 1"),
        ({"w": 0}, {"weight": "w"}, "'w'.*zero or negative in data row 1"),
        ({"w": -2}, {"weight": "w"}, "'w'.*zero or negative in data row 1: -2"),
        ({"w": np.nan}, {"weight": "w"}, "'w'.*missing in data row 1"),
        ({}, {"weight": "weight", "columns": []}, "no column 'weight'"),
    ],
)
def test_bad_designs(frame, change, options, message):
    for name, value in change.items():
        frame.loc[0, name] = value
    with pytest.raises(IrtsaeError, match=message):
        Assessment(frame, "M*", "area", **options)


def test_an_area_spelled_twice_in_either_table(frame):
    named = frame.assign(area="Bogotá")
    with pytest.raises(IrtsaeError, match="different areas: 'Bogotá / BOGOTA'"):
        Assessment(named, "M*", "area", areas=pd.DataFrame({"area": ["Bogotá", "BOGOTA"]}))
    with pytest.raises(IrtsaeError, match="perhaps 'Bogotá' is 'BOGOTA'"):
        Assessment(named, "M*", "area", areas=pd.DataFrame({"area": ["Cali", "BOGOTA"]}))


def test_a_school_code_in_two_areas_is_two_schools(frame):
    with pytest.warns(IrtsaeWarning, match="'1' in 'school' occur in more than one area"):
        data = Assessment(frame.assign(school=1), "M*", "area", cluster="school")
    assert data.cluster_labels == ["1/1", "2/1", "10/1"]


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (np.nan, "Nobody answered the items 'M3'"),
        (1, "Everybody got the items 'M3' right"),
        (0, "Everybody got the items 'M3' wrong"),
        ([0, 2] * 300, r"'M3 \(score 1\)'"),
    ],
)
def test_items_that_cannot_be_estimated_may_be_fixed(frame, scores, message):
    data = Assessment(frame.assign(M3=scores), "M*", codes={"M3": {2: 2}})
    with pytest.raises(IrtsaeError, match=message):
        check_items(data, ALL)
    assert check_items(data, np.arange(10) != 3) is None


def test_the_remedy_for_idle_items_can_be_pasted(frame):
    frame = frame.assign(M3=np.nan, M8=np.nan)
    with pytest.raises(IrtsaeError, match="adding ',!M3,!M8' to --items"):
        check_items(Assessment(frame, "M*"), ALL)
    assert check_items(Assessment(frame, "M*,!M3,!M8"), ALL[:8]) is None


def test_a_warning_points_at_the_callers_line(frame):
    frame.iloc[:100, :10] = 0.0
    with pytest.warns(IrtsaeWarning, match="every item wrong") as said:
        data = Assessment(frame, "M*", codes="0=0,1=1")
    assert said[0].filename == __file__
    assert "data rows" in str(said[0].message) and "data rows" not in data.warnings[0]


def test_booklets_need_shared_or_fixed_items(frame):
    frame.iloc[:300, :4] = frame.iloc[300:, 4:10] = np.nan
    data = Assessment(frame, "M*")
    for estimated in (ALL, np.arange(10) != 9):
        with pytest.raises(IrtsaeError, match="no student links 'M0', 'M1', 'M2', 'M3' with 'M4'"):
            check_items(data, estimated)
    assert check_items(data, ~np.isin(np.arange(10), [0, 9])) is None


def test_a_reverse_keyed_item(frame):
    frame = frame.assign(M4=1 - frame.M4)
    with pytest.raises(IrtsaeError, match=r"items 'M4 \(r = -0.\d+\)', which may be reverse"):
        check_items(Assessment(frame, "M*"), ALL)
    assert check_items(Assessment(frame, "M*", codes="M4:0=1,M4:1=0"), ALL) is None


def test_blanks_scored_as_wrong(frame):
    frame.iloc[:90, :10] = 0
    with pytest.raises(IrtsaeError, match=r"every item wrong.*data rows 1, 2, 3.*--codes 0=0,1=1"):
        Assessment(frame, "M*")
    frame.iloc[:90, :10] = 6  # a file with such a code tells absence from failure
    data = Assessment(frame, "M*", codes="6=not_reached", not_reached="wrong")
    assert (data.responses[:90] == 0).all()


def test_no_responses_at_all(frame):
    with pytest.raises(IrtsaeError, match="hold no responses"):
        Assessment(frame.assign(Q1=np.nan), "Q1")


@pytest.mark.parametrize("scores", [[1, 2, 0, np.nan], [2, 2, 1, 1], [0] * 30])
def test_a_single_student_with_fixed_items(scores):
    data = Assessment(pd.DataFrame([scores]).add_prefix("M"), "M*")
    check_items(data, np.zeros(len(scores), dtype=bool))
    assert data.responses.tolist() == [list(np.nan_to_num(scores, nan=-1))]
    assert data.area_labels == ["all"]


def test_limits_hold_a_pisa_cycle_and_a_census_and_refuse_more():
    assert limits.check_size(students=4_000_000, items=180, areas=5600) is None
    assert limits.check_size(students=700_000, items=400, areas=25_000) is None
    with pytest.raises(IrtsaeError, match="10,000,001 students, and the limit is 10,000,000"):
        limits.check_size(students=10_000_001)
    with pytest.raises(IrtsaeError, match="2,001 items, and the limit is 2,000"):
        Assessment(pd.DataFrame(np.ones((2, 2001))), "*")
    with pytest.raises(IrtsaeError, match="100,001 areas"):
        Assessment(pd.DataFrame({"a": range(100_001), "Q": 1}), "Q", "a")


def test_a_job_past_the_free_memory_is_refused_with_the_estimate(monkeypatch):
    with pytest.raises(IrtsaeError, match=r"Sampling needs about 1,000,000.0 GB.*is free. Less."):
        limits.require_memory(1e15, "sampling", "Less.")
    monkeypatch.setattr(limits, "free_memory", lambda: 5_000_000)
    with pytest.raises(IrtsaeError, match="needs about 18 MB of memory, and 5 MB is free"):
        Assessment(pd.DataFrame(np.ones((60_000, 100), dtype=np.int8)), "*")


@pytest.mark.parametrize("full", [False, True])
def test_netcdf_round_trip(frame, tmp_path, full):
    frame["a/b ñ"] = np.where(frame.id % 7, "São", None)
    frame["kind"] = pd.Categorical.from_codes(frame.id % 3 - 1, ["z", "a"])
    frame["empty"] = pd.Series(np.nan, index=frame.index, dtype="str")
    frame.attrs["codebook"] = {"w": {"labels": {"9": "Omitted"}, "missing": ["9", [95, 99]]}}
    design = {"weight": "w", "cluster": "school", "population_size": "N", "student_id": "id"}
    options = {"area": "area", "areas": AREAS, **design} if full else {"columns": []}
    data = Assessment(frame, "M*", **options)
    xr.DataTree.from_dict({"data": data.to_datatree()}).to_netcdf(
        tmp_path / "d.nc", engine="h5netcdf"
    )
    back = Assessment.from_datatree(xr.load_datatree(tmp_path / "d.nc", engine="h5netcdf")["data"])
    for name, value in vars(data).items():
        restored = getattr(back, name)
        if name in ("students", "areas"):
            pd.testing.assert_frame_equal(restored.frame, value.frame, check_column_type=False)
            assert restored.name == value.name
        elif name not in ("real_values", "named_columns", "area_times"):  # they are not arrays
            np.testing.assert_array_equal(restored, value, strict=True)
    assert back.students.codebook.is_missing("w", "96") == full
    assert repr(back) == repr(data)


def test_a_damaged_tree(frame):
    tree = Assessment(frame, "M*").to_datatree()
    del tree["weights"]
    with pytest.raises(IrtsaeError, match=r"damaged.*weights"):
        Assessment.from_datatree(tree)


def test_reprs_state_the_facts_and_escape_labels(frame):
    data = Assessment(frame.rename(columns={"area": "<b>"}), "M*", "<b>", weight="w")
    assert "3 in '<b>': 3 sampled, with 100 to 300 students" in repr(data)
    assert "'w', summing to 1,500" in repr(data)
    assert "&lt;b&gt;" in data._repr_html_()
    assert "<b>" not in data._repr_html_()


@pytest.mark.parametrize(
    ("file", "items", "area", "counts"),
    [
        ("pisa2009_aut_math/students.csv", "M*", "idschool", (565, 11, 51, 0)),
        ("kb36/form_x.csv", "It*", None, (1655, 36, 1, 0)),
        ("timss2019_tur_g8/students.csv.gz", "ME*", "IDSCHOOL", (4077, 206, 181, 11)),
        ("pisa2012_deu_math/students.csv.gz", "PM*", "SCHOOLID", (5001, 84, 230, 8)),
    ],
)
def test_real_files_raise_no_false_alarm(shared, file, items, area, counts):
    data = Assessment(shared / file, items, area)
    check_items(data, np.ones(data.n_items, dtype=bool))
    assert (data.n_students, data.n_items, data.n_areas, (data.max_scores > 1).sum()) == counts
    expected = pd.read_csv(shared / file)[data.item_names].fillna(-1)
    np.testing.assert_array_equal(data.responses, expected)


def test_erce_keeps_students_without_responses(shared):
    path = datasets.erce_file(shared)
    design = {"weight": "WT", "cluster": "school", "student_id": "COUNTRY,IDSTUD"}
    data = Assessment(path, "M6*", "STRATA", columns=[], **design)
    check_items(data, np.ones(111, dtype=bool))
    assert (data.n_students, data.n_areas, len(data.cluster_labels)) == (80_827, 85, 3724)
    assert (data.responses < 0).all(axis=1).sum() == 2729
    assert data.student_ids[0] == "COL/10010502"
    assert len(read(path, columns="M6AA0101")) == 80_827


def test_roles_are_guarded_and_keep_their_columns():
    rows = np.arange(40)
    table = pd.DataFrame({"Q1": rows % 2, "Q2": rows // 2 % 2, "town": rows // 5, "x": rows})
    table = table.assign(w0=20.0 + rows, w1=1.0, N=100 + table["town"])
    data = Assessment(table, "Q*", "town", weight="w0", columns="*,!w*,!town")
    assert set(data.students.frame) == {"town", "x", "w0", "N"}
    for keyword in ("area", "weight", "cluster", "population_size", "student_id"):
        with pytest.raises(IrtsaeError, match=f"{keyword} takes the name of one column"):
            Assessment(table, "Q*", **{keyword: ["town", "x"]})
    table.loc[:4, ["w0", "N"]] = 9999
    for role in ({"weight": "w0"}, {"population_size": "N"}):
        with pytest.raises(IrtsaeError, match="9999 in column"):
            Assessment(table, "Q*", "town", **role)
        assert Assessment(table, "Q*", "town", real_values=9999, **role).n_areas == 8
