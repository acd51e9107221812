"""Every form of a file gives the same table, or a message that names the cause."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from irtsae.data.files import delimited
from irtsae.data.files.labels import match_labels, sort_labels
from irtsae.data.files.tables import read, read_table
from irtsae.errors import IrtsaeError, IrtsaeWarning

CLEAN = "code,name,spend,n\n05001,Bogotá,1234.5,3\n05002,NA,-0.25,\n11001,São Tomé,7,12\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "end-of-file mark": f"{CLEAN}\x1a".encode(),
    "no final newline": CLEAN.strip().encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "pipes": CLEAN.replace(",", "|").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "grouped thousands": SEMICOLONS.replace("1234,5", "1.234,5").encode(),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "separator line": f"sep=;\n{SEMICOLONS}".encode(),
    "title": f"Spending, by area\n\n{CLEAN}".encode(),
    "padded title": f"Table 1;;;\n;;;\n{SEMICOLONS}".encode(),
    "comment": f"# made by hand, in May, for you, all\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n").encode(),
    "stray spaces": CLEAN.replace(",", " ,\xa0 ").encode(),
    "space before quote": CLEAN.replace(",Bogotá", ', "Bogotá"').encode(),
    "trailing separator": CLEAN.replace("\n", ",\n").encode(),
    "upper-case header": CLEAN.replace("code,name,spend", "CODE,Name,Spend").encode(),
    "decomposed accents": CLEAN.replace("á", "a\u0301").encode(),
    "missing as NA": CLEAN.replace("-0.25,", "−0.25,NA").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def assert_clean(table):
    assert table.frame.shape == (3, 4)
    assert list(table.labels("code")) == ["05001", "05002", "11001"]
    assert list(table.labels("name")) == ["Bogotá", "NA", "São Tomé"]
    assert list(table.frame[table.column("spend")]) == [1234.5, -0.25, 7]
    np.testing.assert_array_equal(table.numbers("n", allow_missing=True), [3, np.nan, 12])


@pytest.mark.parametrize("form", FORMS)
def test_text_forms_give_the_clean_table(file, form):
    assert_clean(read_table(file(FORMS[form])))


def test_zip_holds_one_file(tmp_path):
    path = tmp_path / "table.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", CLEAN)
    assert_clean(read_table(path))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(IrtsaeError, match=r"'table.csv', 'other.csv'. Unpack"):
        read_table(path)


def test_a_code_page_is_a_guess_until_it_is_given(file):
    with pytest.warns(IrtsaeWarning, match="Windows-1252.*Bogotá.*--encoding"):
        assert_clean(read_table(file(CLEAN.encode("cp1252"))))
    assert read(file("a,b\nŁódź,1\n".encode("cp1250")), encoding="cp1250")["a"][0] == "Łódź"
    with pytest.raises(IrtsaeError, match="not utf-8 text"):
        read(file(CLEAN.encode("cp1252")), encoding="utf-8")
    with pytest.raises(IrtsaeError, match=r"mostly UTF-8, but not at .*Perú"):
        read(file(CLEAN.encode() + "1,Perú,2,3\n".encode("cp1252")))


def test_a_code_page_that_shows_only_past_the_first_block_is_asked_for(file, monkeypatch):
    path = file(("a,b\n" + "x,1\n" * 200 + "Perú,2\n").encode("cp1252"))
    monkeypatch.setattr(delimited, "_BLOCK", 500)
    with pytest.raises(IrtsaeError, match=r"not utf-8 text.*--encoding cp1252"):
        read(path)
    assert read(path, encoding="cp1252")["a"].iloc[-1] == "Perú"


def test_a_byte_order_mark_overrules_the_encoding_meant_for_other_files(file):
    for marked in ("utf-8-sig", "utf-16", "utf-32"):
        assert_clean(read_table(file(CLEAN.encode(marked)), encoding="cp1250"))


@pytest.mark.parametrize("heading", ["name", "name of town"])
def test_one_column_of_names_is_never_split_at_its_spaces(file, heading):
    names = ["San José", "La Paz", "Lima", "El Alto"]
    with pytest.raises(IrtsaeError, match=r"'San José'.*one column of names as \.xlsx"):
        read(file("\n".join([heading, *names])))
    quoted = "\n".join(f'"{name}"' for name in [heading, *names])
    assert read(file(quoted)).to_dict("list") == {heading: names}


def test_decimal_commas_do_not_hide_the_semicolons(file):
    frame = read(file("mean;variance\n0,5;1,2\n1,5;8,1\n"))
    assert frame.to_dict("list") == {"mean": [0.5, 1.5], "variance": [1.2, 8.1]}


def test_an_unclear_decimal_mark_is_asked_for(file):
    path = file("area;size\nA;1.234\nB;12.500\nC;800\n")
    with pytest.raises(IrtsaeError, match=r"'size'.*'1.234'.*--decimal"):
        read_table(path).numbers("size")
    with pytest.warns(IrtsaeWarning, match="'size'.*stays text"):
        read(path)
    assert list(read(path, decimal=",")["size"]) == [1234, 12500, 800]
    assert list(read(path, decimal=".")["size"]) == [1.234, 12.5, 800]


def test_other_columns_settle_the_decimal_mark(file):
    assert list(read(file("x;size\n0,5;1.234\n1;800\n"))["size"]) == [1234, 800]
    assert list(read(file("x;size\n0.5;1.234\n1;800\n"))["size"]) == [1.234, 800]
    assert list(read(file("x,size\n5,1.234\n1,800\n"))["size"]) == [1.234, 800]


@pytest.mark.parametrize(
    "codes", [["1.1", "1.10"], ["12E3", "12E4"], ["12345678901234567891", "12345678901234567892"]]
)
def test_codes_that_numbers_would_change_stay_text(file, codes):
    assert list(read_table(file("\n".join(["code", *codes]))).labels("code")) == codes


def test_whole_numbers_match_however_they_are_stored(file):
    stored = [[5001, 7], [5001.0, 7.0], ["5001.0", " 7"], pd.array([5001, 7], dtype="Int32")]
    tables = [read_table(pd.DataFrame({"a": column})) for column in stored]
    for table in [*tables, read_table(file("a\n5001.0\n7.00\n"))]:
        assert list(table.labels("a")) == ["5001", "7"]


def test_ids_rounded_by_their_storage_are_refused():
    with pytest.raises(IrtsaeError, match="too long to be stored exactly"):
        read_table(pd.DataFrame({"id": np.float32([90001500281])})).labels("id")


def test_rows_split_between_blocks_keep_their_quoted_line_breaks(file, monkeypatch):
    frame = pd.DataFrame({"a": range(400), "b": [f'x\n"{i}",y' for i in range(400)]})
    monkeypatch.setattr(delimited, "_BLOCK", 501)
    pd.testing.assert_frame_equal(read(file(frame.to_csv(index=False))), frame)


def test_r_write_table_keeps_columns_under_their_names(file):
    frame = read(file('"a" "b"\n"1" 5 "x y"\n"2" 6  "z"\n'))
    assert frame[["a", "b"]].to_numpy().tolist() == [[5, "x y"], [6, "z"]]


def test_only_requested_columns_are_read_and_no_row_is_lost(file):
    frame = read(file(CLEAN), columns=["N"])
    assert list(frame.columns) == ["n"]
    assert len(frame) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of data"),
        ("a,b,a\n1,2,3\n", "More than one column.*'a'"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "has 2 cells, but this line has 3: '3,4,5'"),
        ("a,b\n1,2\n3,4\n5", "cut short"),
        pytest.param("a,b\n" + "x,2\n" * 200 + "x\0,4\n", "is damaged", id="a NUL byte"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Check that the file is complete"),
    ],
)
def test_unusable_files_name_the_cause(file, content, message):
    with pytest.raises(IrtsaeError, match=message):
        read(file(content))


def test_wrong_paths_and_options(file, tmp_path):
    path = file(CLEAN)
    for call, message in [
        (lambda: read(tmp_path / "tabel.csv"), "does not exist. Did you mean 'table.csv'"),
        (lambda: read(tmp_path), "is a folder"),
        (lambda: read(path, columns=["spent"]), "no column 'spent'.*Did you mean 'spend'"),
        (lambda: read(path, encoding="klingon"), "'klingon' is not known"),
        (lambda: read(path, decimal=";"), "decimal=';'"),
        (lambda: read([1, 2]), "not a list"),
    ]:
        with pytest.raises(IrtsaeError, match=message):
            call()


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("0", "must be positive.*data row 2"),
        ("-1", "zero or negative in data row 2: -1"),
        ("", "missing in data row 2"),
        ("Inf", "infinite in data row 2"),
        ("<5", "must hold numbers, but has '<5' in data row 2"),
    ],
)
def test_bad_variances_name_the_row(file, cell, message):
    with pytest.raises(IrtsaeError, match=f"'v' of .*table.csv.*{message}"):
        read_table(file(f"a,v\nA,0.5\nB,{cell}\n")).numbers("V", positive=True)


def test_patterns_respect_case_first():
    table = read_table(pd.DataFrame(1, index=[0], columns=["migra", "M1", "M2", "Q1", "a,b"]))
    assert table.match("M*") == ["M1", "M2"]
    assert table.match("q*, m2") == ["Q1", "M2"]
    assert table.match("M*,!M1") == ["M2"]
    assert table.match("a,b") == ["a,b"]
    with pytest.raises(IrtsaeError, match=r"no column matching 'Z\*'"):
        table.match("M*,Z*")


def test_a_frame_is_left_as_it_was_and_its_named_index_is_a_column():
    frame = pd.DataFrame({" x ": [" a", ""]}, index=pd.Index([7, 3], name="area"))
    before = frame.copy()
    table = read_table(frame)
    assert list(table.labels("area")) == ["7", "3"]
    assert table.frame["x"].isna().tolist() == [False, True]
    pd.testing.assert_frame_equal(frame, before)


def test_labels_sort_naturally_and_match():
    assert sort_labels(["10", "2", "b", "A10", "A2", "2"]) == ["2", "10", "A2", "A10", "b"]
    where = {"what": "area", "source": "s.csv", "target": "a.csv"}
    assert list(match_labels(["b", "a", "b"], ["a", "b"], **where)) == [1, 0, 1]
    with pytest.raises(IrtsaeError, match="perhaps '5001' is '05001'"):
        match_labels(["5001"], ["05001"], **where)
    with pytest.raises(IrtsaeError, match="'9' and 15 more"):
        match_labels([str(i) for i in range(25)], ["x"], **where)


def test_importing_the_reader_loads_no_format_library():
    heavy = "{'xarray', 'pyreadstat', 'rdata', 'openpyxl', 'formulaic', 'scipy', 'pymc'}"
    code = f"import sys, irtsae.data.assessment; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
