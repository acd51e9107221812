"""polars and pyarrow tables give what the same pandas frames give."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import irtsae

pl = pytest.importorskip("polars")
SIMULATION = irtsae.simulate(students=200, areas=8, items=6, booklets=3, random_seed=1)
KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.table(frame).replace_schema_metadata(),
    "batch": pa.RecordBatch.from_pandas,
}


@pytest.fixture(params=KINDS)
def convert(request):
    return KINDS[request.param]


def test_types_and_nulls_are_read_as_from_pandas(convert):
    frame = pd.DataFrame(
        {
            "id": [2**60 + 1, 2, 3],
            "small": np.array([1, 2, 3], np.uint8),
            "count": pd.array([1, None, 3], "Int64"),
            "yes": [True, False, True],
            "maybe": pd.array([True, None, False], "boolean"),
            "x": [0.5, np.nan, 2],
            "code": ["05001", None, " b "],
            "kind": pd.Categorical(["z", None, "a"]),
            "nothing": pd.array([None] * 3, "Float64"),
        }
    )
    pd.testing.assert_frame_equal(irtsae.read(convert(frame)), irtsae.read(frame))
    assert list(irtsae.read(convert(frame), columns="co*")) == ["count", "code"]


def test_an_enum_keeps_its_order():
    frame = pl.DataFrame({"size": ["large", "small"]}, {"size": pl.Enum(["small", "large"])})
    assert list(irtsae.read(frame)["size"].cat.categories) == ["small", "large"]


def test_a_model_s_tables(convert):
    students = SIMULATION.students.assign(id=range(200), female=lambda s: s["female"] == 1)
    answers = students.filter(regex="^M").astype("boolean").assign(id=students["id"])
    key = pd.DataFrame({"item": SIMULATION.items["item"], "key": "-"})

    def build(given):
        data = irtsae.Assessment(
            given(students[["id", "area", "female"]]), "M*", "area", responses=given(answers),
            student_id="id", areas=given(SIMULATION.areas), key=given(key),
        )  # fmt: skip
        formulas = {"student_formula": "female", "area_formula": "spending"}
        return irtsae.JointModel(data, item_table=given(SIMULATION.items), **formulas)

    found, expected = build(convert).specification, build(lambda frame: frame).specification
    assert (expected.data.responses == -1).any()
    np.testing.assert_array_equal(found.data.responses, expected.data.responses)
    np.testing.assert_array_equal(found.items.fixed.b, SIMULATION.items["b"])
    for part in ("student_covariates", "area_covariates"):
        np.testing.assert_array_equal(getattr(found.design, part), getattr(expected.design, part))


def test_direct_and_fay_herriot(convert):
    expected = irtsae.direct(SIMULATION.students, "true_score", "area", areas=SIMULATION.areas)
    students, areas = convert(SIMULATION.students), convert(SIMULATION.areas)
    found = irtsae.direct(students, "true_score", "area", areas=areas)
    pd.testing.assert_frame_equal(found.table, expected.table)
    tables = [irtsae.fay_herriot(given).table for given in (convert(found.table), expected)]
    pd.testing.assert_frame_equal(*tables)


def test_a_query_computes_only_what_is_read_and_its_failure_is_named():
    query = pl.LazyFrame({"x": ["a"]}).with_columns(bad=pl.col("x").cast(pl.Int64))
    assert list(irtsae.read(query, columns="x")["x"]) == ["a"]
    with pytest.raises(irtsae.IrtsaeError, match=r"Cannot read the table: .*collect"):
        irtsae.read(query)
    with pytest.raises(irtsae.IrtsaeError, match="no column 'y'"):
        irtsae.read(query, columns="y")
