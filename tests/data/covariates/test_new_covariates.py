"""New rows get the coding of the fitted ones."""

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae.data.covariates.design import coded_like, design_matrix
from irtsae.data.files.tables import read_table


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    kind, grade = rng.choice(["public", "private", "other"], 60), rng.integers(7, 10, 60)
    return pd.DataFrame({"x": rng.uniform(1, 9, 60), "kind": kind, "grade": grade})


def coded(frame, formula, new, labels=None):
    fitted = read_table(frame)
    terms = design_matrix(fitted, formula, missing="indicator").values
    return terms, coded_like(fitted, formula, terms, read_table(new), labels)[0]


@pytest.mark.parametrize(
    "formula",
    [
        "kind * x", "C(grade)", "C(kind, contr.sum)", "center(x)", "scale(log(x))", "poly(x, 3)",
        "bs(x, df=4)", "cr(x, df=4)", "I(center(x) ** 2)", "C(x > 5)", "standardize(x):kind", "1",
    ],
)  # fmt: skip
@pytest.mark.parametrize("rows", [[7], [30, 4, 4, 11]])
def test_a_few_of_the_fitted_rows_get_their_fitted_values(frame, formula, rows):
    terms, found = coded(frame, formula, frame.iloc[rows])
    np.testing.assert_allclose(found, terms.iloc[rows], atol=1e-12)


def test_new_values_are_centred_on_the_fitted_mean(frame):
    _, found = coded(frame, "center(x) + C(grade)", pd.DataFrame({"X": [12.0], "grade": ["9"]}))
    np.testing.assert_allclose(found, [[12 - frame["x"].mean(), 0, 1]])


def test_missing_values_are_coded_as_in_the_fit(frame):
    frame.loc[:4, "x"], frame.loc[3:9, "kind"] = np.nan, None
    with pytest.warns(irtsae.IrtsaeWarning, match=r"x \(5, with its missing indicator\)"):
        terms, found = coded(frame, "center(x) + kind", frame.iloc[:12])
    np.testing.assert_allclose(found, terms.iloc[:12], atol=1e-12)
    with pytest.warns(irtsae.IrtsaeWarning, match=r"at their mean: grade \(1\)"):
        _, found = coded(frame, "grade", pd.DataFrame({"grade": [np.nan]}))
    np.testing.assert_allclose(found, [[frame["grade"].mean()]])


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("kind", {"kind": ["Charter"]}, "'kind' .* has 'Charter'.*'other', 'private', 'public'"),
        ("C(grade)", {"grade": [6]}, "'grade' .* has '6'.*'7', '8', '9'"),
        ("C(I(grade - 7))", {"grade": [6]}, "Cannot evaluate.*categories"),
        ("x", {"x": [np.nan]}, "'x' .* is missing for 'North'"),
        ("x", {"x": ["many"]}, "must hold numbers"),
        ("x", {"y": [1]}, "no column 'x'"),
        ("log(x)", {"x": [0]}, "not a finite number .* 'North'"),
        ("bs(x, df=4)", {"x": [12]}, "Cannot evaluate.*bounds"),
    ],
)
def test_what_the_fit_cannot_code_is_refused(frame, formula, new, message):
    with pytest.raises(irtsae.IrtsaeError, match=message):
        coded(frame, formula, pd.DataFrame(new), ["North"])


def test_one_new_row_with_a_missing_code_is_noticed(frame):
    with pytest.raises(irtsae.IrtsaeError, match="has 999 in column 'x'"):
        coded(frame, "x", pd.DataFrame({"x": [999]}))
