"""Binary formats, their missing codes, and the sameness of the checked data across formats."""

import gzip
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from rdata.conversion.to_r import ConverterFromPythonToR, build_r_list
from rdata.parser import RObject

from irtsae.data.assessment import Assessment
from irtsae.data.covariates.design import design_matrix
from irtsae.data.files import formats
from irtsae.data.files.tables import read, read_table
from irtsae.errors import IrtsaeError, IrtsaeWarning


def for_r(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes("str"), "string[python]") | {"id": float})


def write_packed_spss(frame, path):
    pyreadstat.write_sav(frame, path)
    path.write_bytes(gzip.compress(path.read_bytes()))


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "txt": lambda f, path: f.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "sav.gz": write_packed_spss,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, for_r(frame)),
    "RData": lambda frame, path: rdata.write_rda(path, {"students": for_r(frame)}),
}


def students(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(40, 90))
    ability = rng.normal(size=(n, 1))
    scores = (ability + rng.logistic(size=(n, 6)) > 0).astype(float)
    scores[:, 0] += ability[:, 0] + rng.logistic(size=n) > 0
    scores[rng.random(scores.shape) < 0.2] = np.nan
    area = rng.integers(4, size=n)
    return pd.DataFrame(
        {
            "id": 90001500000 + rng.permutation(n),
            "area": np.array(["05001", "NA", "Bogotá", "7"])[area],
            "school": 10 * area + rng.integers(3, size=n),
            "w": rng.uniform(1, 3000, n).round(4),
            "ses": np.where(np.arange(n) % 9 == 0, np.nan, rng.normal(size=n).round(5)),
            "track": rng.choice(["a", "b", "c"], n),
            **{f"Q{i + 1}": column for i, column in enumerate(scores.T)},
        }
    )


def checked(source):
    """Everything that a model sees, by student id and item name."""
    roles = {"weight": "w", "cluster": "school", "student_id": "id"}
    data = Assessment(source, "Q*", "area", real_values="NA", **roles)
    design = design_matrix(data.students, "ses + track + C(school > 15)", missing="indicator")
    frame = pd.DataFrame(data.responses, columns=data.item_names).sort_index(axis=1)
    frame = frame.assign(area=data.area_index, school=data.cluster_index, w=data.weights)
    frame = frame.join(design.values).set_axis(data.student_ids).sort_index()
    return frame, data.area_labels, data.cluster_labels, list(data.area_sizes)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one[0], other[0], rtol=1e-13, atol=1e-15)
    assert one[1:] == other[1:]


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("seed", range(2))
def test_file_format_leaves_the_checked_data_the_same(tmp_path, suffix, seed):
    path = tmp_path / f"students.{suffix}"
    WRITERS[suffix](students(seed), path)
    assert_same(checked(path), checked(students(seed)))
    assert list(read(path, columns=["W", "area"]).columns) == ["area", "w"]


@pytest.mark.parametrize("axis", ["index", "columns"])
@pytest.mark.parametrize("seed", range(8))
def test_order_leaves_the_checked_data_the_same(axis, seed):
    frame = students(seed)
    assert_same(checked(frame.sample(frac=1, axis=axis, random_state=seed)), checked(frame))


def test_columns_read_in_batches_are_the_same(tmp_path, monkeypatch):
    pyreadstat.write_sav(students(0), tmp_path / "s.sav")
    monkeypatch.setattr(formats, "_BATCH_CELLS", 300)
    assert_same(checked(tmp_path / "s.sav"), checked(students(0)))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "sav", "dta", "rds"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    path = tmp_path / f"students.{suffix}"
    WRITERS[suffix](students(0), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(IrtsaeError, match=f"Cannot read .*students.{suffix}"):
        read(path)


def test_worksheets_titles_and_numbers_typed_as_text(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me"])
    book.active.append(["Notes"])
    sheet = book.create_sheet("Areas")
    for row in [["Spending"], [], [" area ", "x"], ["05001", 1.5], [], [11001, " 2.25"], ["NA"]]:
        sheet.append(row)
    book.save(path)
    for table in (read_table(path, sheet="areas"), read_table(path, sheet=2)):
        assert list(table.labels("area")) == ["05001", "11001", "NA"]
        np.testing.assert_array_equal(table.frame["x"], [1.5, 2.25, np.nan])
    assert read(f"{path}#Areas").shape == (3, 2)
    assert read(path).shape == (3, 2)
    with pytest.raises(IrtsaeError, match=r"no sheet 'x'. Choose one of 'Sheet', 'Areas'"):
        read(path, sheet="x")


def test_a_sheet_is_chosen_only_if_no_other_could_be_meant(tmp_path):
    def book(**sheets):
        with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
            for name, frame in sheets.items():
                frame.to_excel(writer, sheet_name=name, index=False)
        return tmp_path / "book.xlsx"

    scores = pd.DataFrame({"area": [1, 2], "Q1": [0, 1], "Q2": [1, 0]})
    areas = pd.DataFrame({"area": [1, 2], "x": [5, 6], "N": [30, 40]})
    assert read_table(book(areas=areas, scores=scores), items="Q*").header == list(scores)
    both = book(scores=scores, areas=areas.assign(Quintile=1))
    assert read_table(both, items="Q*").header == list(scores)
    with pytest.warns(IrtsaeWarning, match="'areas', 'scores', and the first was read"):
        assert list(read(book(areas=areas, scores=scores))) == list(areas)
    for options in ({}, {"items": "Q*"}, {"columns": ["area", "x"]}):
        with pytest.raises(IrtsaeError, match=r"more than one could be meant.*book.xlsx#"):
            read_table(book(north=scores, south=scores.assign(x=1)), **options)


def test_an_ordered_category_stays_ordered(tmp_path):
    waves = pd.Categorical(["spring", "autumn"], ["spring", "autumn"], ordered=True)
    frame = pd.DataFrame({"wave": waves, "plain": waves.as_unordered()})
    frame.to_parquet(tmp_path / "t.parquet")
    for source in (frame, tmp_path / "t.parquet"):
        assert read(source)["wave"].dtype == waves.dtype
        assert not read(source)["plain"].cat.ordered


def test_sas_special_missing_values_in_a_transport_file(tmp_path):
    path = tmp_path / "s.xpt"
    pyreadstat.write_xport(pd.DataFrame({"Q1": [1, np.nan, 0, 1]}), path)
    missing = b"." + bytes(7)  # SAS's .M has the letter in place of the point
    path.write_bytes(path.read_bytes().replace(missing, b"M" + bytes(7)))
    assert list(Assessment(path, "Q1", codes="M=omitted").responses[:, 0]) == [1, 0, 0, 1]
    with pytest.raises(IrtsaeError, match="M"):
        Assessment(path, "Q1")


def test_text_exported_under_an_excel_suffix(tmp_path):
    (tmp_path / "t.xls").write_text("a\tb\n1\t2\n")
    assert read(tmp_path / "t.xls").to_dict("list") == {"a": [1], "b": [2]}


def test_the_timss_school_file_keeps_its_missing_codes(shared):
    path = shared / "spss" / "bcgchlm5.sav"
    frame, table = read(path), read_table(path)
    intact, meta = pyreadstat.read_sav(path, user_missing=True)
    emptied = pyreadstat.read_sav(path)[0]
    assert frame.shape == intact.shape == (193, 121)
    n_coded = 0
    for name in meta.missing_ranges:
        np.testing.assert_array_equal(frame[name], intact[name])
        if coded := int(emptied[name].isna().sum() - intact[name].isna().sum()):
            with pytest.warns(IrtsaeWarning, match=f"{name}.* {coded} cells? with the declared"):
                values = table.numbers(name, allow_missing=True)
            np.testing.assert_array_equal(values, emptied[name])
            n_coded += coded
    assert n_coded > 100


@pytest.mark.parametrize("via_frame", [False, True])
def test_declared_missing_codes_are_never_numbers(tmp_path, via_frame):
    path = tmp_path / "s.sav"
    pyreadstat.write_sav(
        pd.DataFrame({"w": [1, 2, 999, 4.0], "x": [1, 97, 3, 8.0], "area": [1, 1, 2, 9.0]}),
        path,
        missing_ranges={"w": [999], "x": [{"lo": 95, "hi": 99}], "area": [9]},
        variable_value_labels={"w": {999: "Not weighted"}},
    )
    table = read_table(read(path).iloc[:4] if via_frame else path)
    with pytest.raises(IrtsaeError, match=r"'w'.*data row 3.*999 \(Not weighted\)"):
        table.numbers("w", positive=True)
    with pytest.raises(IrtsaeError, match=r"'area'.*missing in data row 4"):
        table.labels("area")
    with pytest.warns(IrtsaeWarning, match="'x'.*codes 97"):
        design = design_matrix(table, "x", missing="indicator")
    assert design.values.to_dict("list") == {"x": [1, 4, 3, 8], "x[missing]": [0, 1, 0, 0]}


def test_stata_extended_missing_values(tmp_path):
    frame = pd.DataFrame({"x": [1.5, "a", 3.0, 4.0], "Q1": [1, "a", "b", 0]}, dtype=object)
    letters = {"x": ["a"], "Q1": ["a", "b"]}
    pyreadstat.write_dta(frame, tmp_path / "s.dta", missing_user_values=letters)
    data = Assessment(tmp_path / "s.dta", "Q1", codes="a=omitted,b=not_reached")
    assert list(data.responses[:, 0]) == [1, 0, -1, 0]
    with pytest.warns(IrtsaeWarning, match="declared missing codes a"):
        values = data.students.numbers("x", allow_missing=True)
    np.testing.assert_array_equal(values, [1.5, np.nan, 3, 4])


def test_r_factors_missing_integers_and_several_frames(tmp_path):
    frame = pd.DataFrame(
        {
            "size": pd.Categorical(["small", "big", None], ["small", "big"]),
            "n": pd.array([1, None, 3], dtype="Int32"),
            "urban": pd.array([True, None, False], dtype="boolean"),
        }
    )
    rdata.write_rda(tmp_path / "two.rda", {"first": frame[["n"]], "second": frame})
    found = read(tmp_path / "two.rda", sheet="second")
    assert list(found["size"].cat.categories) == ["small", "big"]
    np.testing.assert_array_equal(found[["n", "urban"]], [[1, 1], [np.nan, np.nan], [3, 0]])


def test_the_old_excel_format():
    table = read_table(Path(__file__).with_name("areas.xls"))
    assert list(table.labels("area")) == ["05001", "7"]
    assert list(table.numbers("x")) == [1.5, 2]


def test_labels_that_haven_brought_into_r(tmp_path):
    def attach(vector, **attributes):
        pairs = [(name, as_r(value)) for name, value in attributes.items()]
        vector.attributes = build_r_list([(build_r_sym(name), value) for name, value in pairs])
        vector.info.attributes = True
        return vector

    def as_r(value):
        return value if isinstance(value, RObject) else to_r(np.array(value))

    to_r = rdata.conversion.convert_python_to_r_object
    build_r_sym = ConverterFromPythonToR().convert_to_r_sym
    data = rdata.conversion.convert_python_to_r_data(pd.DataFrame({"Q1": [1.0, 2, 9, 7]}))
    labels = attach(as_r([1.0, 2, 9]), names=["A", "B*", "Omitted"])
    column = attach(
        data.object.value[0], labels=labels, na_values=[7.0], **{"class": ["haven_labelled"]}
    )
    column.info.object = True
    rdata.unparser.unparse_file(tmp_path / "s.rds", data, file_type="rds")
    found = Assessment(tmp_path / "s.rds", "Q1", codes="7=not_given")
    assert list(found.responses[:, 0]) == [0, 1, 0, -1]
    assert read_table(tmp_path / "s.rds").codebook.is_missing("Q1", "7")
