"""Formats told by their bytes, and SAS catalogs. ReadStat wrote the made-up `coded` files."""

import gzip
import io
import lzma
import pickle
import tarfile
import zipfile
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest
import rdata

from irtsae import Assessment, IrtsaeError, IrtsaeWarning, read

HERE = Path(__file__).parent
FRAME = pd.DataFrame({"ID": [1.0, 2, 3], "X": [0.5, -1.25, 7]})
DATA, CATALOG = (
    gzip.decompress((HERE / f"coded.sas7b{s}.gz").read_bytes()) for s in ("dat", "cat")
)
WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, index=False),
    "parquet": FRAME.to_parquet,
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "por": lambda path: pyreadstat.write_por(FRAME, path),
    "dta": lambda path: pyreadstat.write_dta(FRAME, path),
    "old.dta": lambda path: FRAME.to_stata(path, version=114, write_index=False),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "5.xpt": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    "rds": lambda path: rdata.write_rds(path, FRAME),
    "ascii.rds": lambda path: rdata.write_rds(path, FRAME, file_format="ascii", compression=None),
    "rda": lambda path: rdata.write_rda(path, {"frame": FRAME}, compression="xz"),
}


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))
    return buffer.getvalue()


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_format_is_known_under_any_name(tmp_path, suffix):
    WRITERS[suffix](tmp_path / f"t.{suffix}")
    plain = (tmp_path / f"t.{suffix}").read_bytes()
    for name, content in {
        f"U.{suffix.upper()}": plain, "bare": plain, "t.csv": plain, "w.sas7bdat": plain,
        "w.xlsx": plain, "packed": gzip.compress(plain), "t.ZIP": zipped({"in/data": plain}),
    }.items():  # fmt: skip
        (tmp_path / name).write_bytes(content)
        pd.testing.assert_frame_equal(read(tmp_path / name), FRAME, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "what"),
    [
        (CATALOG, "a SAS catalog"),
        (b"**COMPRESSED** " * 5, "CPORT"),
        ((HERE.parents[1] / "inference/formats/1.nc").read_bytes(), "NetCDF.*irtsae.load"),
        (b"ARROW1\0\0", "arrow"),
        (pickle.dumps(FRAME), "not text"),
        (tarred(), "x-tar"),
        (b"%PDF-1.4\n1 0 obj", "pdf"),
        (b"<html>\n<table><tr><td>1,2</td></tr>", "HTML"),
        (FRAME.to_json(orient="records", indent=1).encode(), "JSON"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 3\n", "Git LFS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named_and_never_parsed(tmp_path, content, what):
    (tmp_path / "t.xls").write_bytes(content)
    with pytest.raises(IrtsaeError, match=f"t.xls is .*{what}"):
        read(tmp_path / "t.xls")


@pytest.mark.parametrize(
    "header",
    ["PAR1,PAR2", "X", "A", "RDX2,b", "<5,>5", "{a},b", "BMI,b", "ID3,b", "MZ,b", "RIFF,b"],
)
def test_text_that_starts_like_a_signature_is_text(tmp_path, header):
    names = header.split(",")
    (tmp_path / "t").write_text(f"{header}\n" + f"{','.join('2' * len(names))}\n" * 3)
    assert read(tmp_path / "t").to_dict("list") == {name: [2, 2, 2] for name in names}


def test_a_portable_file_keeps_its_labels_and_missing_codes():
    assert list(Assessment(HERE / "coded.por", "Q1").responses[:, 0]) == [1, 0, 0, 1]


@pytest.mark.parametrize(
    "files",
    [
        {"x.sas7bdat": DATA, "x.sas7bcat": CATALOG},
        {"X.SAS7BDAT": DATA, "X.SAS7BCAT": CATALOG},
        {"x.sas7bdat": DATA, "X.FORMAT.SAS7BCAT": CATALOG, "formats.sas7bcat": b"another"},
        {"cy07_msu_stu_cog.sas7bdat": DATA, "CY07MSU_FMT_STU_COG.SAS7BCAT": CATALOG},
        {"x.sas7bdat": DATA, "formats.sas7bcat": CATALOG},
        {"x": DATA, "x.sas7bcat": CATALOG},
        {"x.sas7bdat.gz": gzip.compress(DATA), "x.sas7bcat": CATALOG},
        {"x.sas7bdat.gz": gzip.compress(DATA), "x.sas7bcat.xz": lzma.compress(CATALOG)},
        {"d.zip": zipped({"x.sas7bdat": DATA}), "x.sas7bcat.zip": zipped({"c.sas7bcat": CATALOG})},
        {"d.zip": zipped({"d/X.SAS7BDAT": DATA, "d/labels.SAS7BCAT": CATALOG, "d/X.SAS": ""})},
    ],
    ids=" ".join,
)
def test_a_sas_catalog_is_found(tmp_path, files):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert list(Assessment(tmp_path / next(iter(files)), "Q1").responses[:, 0]) == [1, 0, 0, 1]


def test_formats_without_their_catalog_are_said(tmp_path):
    (tmp_path / "x.sas7bdat").write_bytes(DATA)
    (tmp_path / "other.sas7bcat").write_bytes(CATALOG)
    with pytest.warns(IrtsaeWarning, match="columns 'Q1' of .* no catalog was found"):
        assert "codebook" not in read(tmp_path / "x.sas7bdat").attrs
    assert list(read(tmp_path / "x.sas7bdat", columns="id")["id"]) == [1, 2, 3, 4]
    (tmp_path / "x.sas7bcat").write_bytes(CATALOG[:500])
    with pytest.raises(IrtsaeError, match=r"Cannot read x.sas7bcat, the catalog"):
        read(tmp_path / "x.sas7bdat")
