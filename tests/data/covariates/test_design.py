import numpy as np
import pandas as pd
import pytest

from irtsae.data.covariates.design import check_rank, design_matrix
from irtsae.data.covariates.formulas import FUNCTIONS, formula_columns
from irtsae.data.files.tables import read_table
from irtsae.errors import IrtsaeError, IrtsaeWarning

X = np.array([1.0, 2, 4, 8, 3, 5, 7, 6, 9, 2, 1, 3])
Z = X**2 % 7
FRAME = pd.DataFrame({"x": X, "z": Z, "g": list("cab") * 4, "k": [10.0, 2, 2, 10] * 3})


def design(formula, options=None, **columns):
    return design_matrix(read_table(FRAME.assign(**columns)), formula, **(options or {}))


@pytest.mark.parametrize("formula", [None, "", "1"])
def test_no_covariates(formula):
    assert design(formula).values.shape == (12, 0)
    assert design(formula, {"intercept": True}).values.to_dict("list") == {"Intercept": [1] * 12}


def test_terms_have_their_values():
    values = design("~ g + C(k) + np.log(x) + I(x**2) + sqrt(z) + x:z").values
    expected = {
        "g[T.b]": FRAME.g == "b",
        "g[T.c]": FRAME.g == "c",
        "C(k)[T.10]": FRAME.k == 10,
        "np.log(x)": np.log(X),
        "I(x ** 2)": X**2,
        "sqrt(z)": np.sqrt(Z),
        "x:z": X * Z,
    }
    pd.testing.assert_frame_equal(values, pd.DataFrame(expected, dtype=float))


def test_intercept_and_reference_levels():
    assert list(design("0 + g").values) == ["g[T.b]", "g[T.c]"]
    assert list(design("0 + g", {"intercept": True}).values) == ["g[a]", "g[b]", "g[c]"]
    assert list(design("x", {"intercept": True}).values) == ["Intercept", "x"]
    chosen = design("C(g, contr.treatment(base='c'))").values
    np.testing.assert_array_equal(chosen, np.c_[FRAME.g == "a", FRAME.g == "b"])
    assert list(design("g", g=pd.Categorical(FRAME.g, list("zcba"))).values) == ["g[T.b]", "g[T.a]"]


@pytest.mark.parametrize(
    ("column", "written"),
    [
        ("Gasto por alumno", "gasto por alumno"),
        ("Gasto por alumno", "`Gasto por alumno`"),
        ("Educación", "EDUCACIO\u0301N"),
        ("spend (%)", "`spend (%)`"),
        ("spend-2019", "Q('spend-2019')"),
        ("log.income", "log.income"),
        ("class", "class"),
        ("scale", "scale"),
        ("C", "C"),
    ],
)
def test_column_names_of_any_kind(column, written):
    values = design(f"{written} + log({written}) + Z", **{column: X}).values
    assert list(values) == [column, f"log({column})", "z"]
    np.testing.assert_allclose(values, np.c_[X, np.log(X), Z])


def test_formula_columns():
    formula = "home resources * C(g, levels=['a b']) + np.log(`a-b` + 1e3) + poly(x, degree=2)"
    assert formula_columns(formula) == ["home resources", "g", "a-b", "x"]


@pytest.mark.parametrize(
    "formula",
    ["print('hello')", "np.load('x.npy')", "I(x.sum())", "I((x).T)", "{x[0]}", "I(f'{x}')"],
)
def test_formulas_run_only_listed_functions(formula):
    with pytest.raises(IrtsaeError, match=r"may use only columns|Cannot read the formula"):
        design(formula)


def test_missing_values_get_the_mean_and_an_indicator():
    gap = np.arange(12) < 2
    found = design(
        "log(x) + z + g",
        {"missing": "indicator"},
        x=np.where(gap, np.nan, X),
        z=np.where(gap, np.nan, Z),
        g=FRAME.g.mask(FRAME.index == 5),
    )
    assert list(found.values)[-2:] == found.indicators == ["x[missing]", "g[missing]"]
    assert found.missing_counts == {"x": 2, "z": 2, "g": 1}
    logs = np.log(X)
    np.testing.assert_allclose(found.values["log(x)"], np.where(gap, logs[2:].mean(), logs))
    assert found.values["g[T.b]"][5] == pytest.approx(3 / 11)
    assert list(found.filled.sum(axis=0)) == [2, 2, 1, 1, 0, 0]


def test_missing_area_covariates_name_the_areas():
    with pytest.raises(IrtsaeError, match=r"'x' .* is missing for 'D'"):
        design("x", {"row_labels": list("ABCDEFGHIJKL")}, x=np.where(X == 8, np.nan, X))


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("x + y", {"y": 3.3}, "'y' is constant"),
        ("x + y", {"y": "a"}, "'y' is constant"),
        ("x + k + z + y", {"y": 1e6 * X - Z + 5e7}, "'x', .*'y' are collinear"),
        ("x + y", {"y": list("abcdefghijkl")}, "13 coefficients.*more than the 12 rows"),
        ("y", {"y": np.nan}, "'y' is missing in every row"),
        ("log(z)", {}, r"'log\(z\)' is not a finite number.*data rows 7"),
        ("y", {"y": ["n.d.", *map(str, X[1:] + 0.5)]}, r"has 'n.d.' in data row 1.*C\(y\)"),
        ("y", {"y": ["(0.1)", "(0.2)", "0.3", "0.4"] * 3}, "must hold numbers"),
        ("y", {"y": ["5%", "7%"] * 6}, "must hold numbers"),
        ("xx", {}, "no column 'xx'"),
        ("y ~ x", {}, "covariates only"),
        ("x + (z", {}, "Cannot read the formula"),
        ("log(g)", {}, "Cannot evaluate the formula"),
    ],
)
def test_unusable_covariates(formula, columns, message):
    with pytest.raises(IrtsaeError, match=message):
        design(formula, **columns)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.where(X == 8, 999, X), "has 999 in column 'y'"),
        (["girl", "boy", "Boy."] * 4, "different categories: 'boy / Boy.'"),
    ],
)
def test_doubtful_covariates_are_refused(column, message):
    with pytest.raises(IrtsaeError, match=message):
        design("y", y=column)


def test_a_category_called_na_serves_as_a_missing_indicator():
    with pytest.warns(IrtsaeWarning, match="'NA' in column 'y'.*counts as a category"):
        assert "y[T.NA]" in design("y", y=["girl", "boy", "NA"] * 4).values


def test_rank_is_judged_on_the_rows_given_and_not_by_units():
    values = design("x + g + z", x=1e9 + X, z=1e-9 * Z).values
    with pytest.raises(IrtsaeError, match=r"'g\[T.b\]' is constant in the sampled areas"):
        check_rank(values[FRAME.g != "b"], what="area covariates", source="the sampled areas")


@pytest.mark.parametrize("start", ["", "0 + "])
@pytest.mark.parametrize(
    ("formula", "coefficients"),
    [
        ("cr(x, df=4)", 4),
        ("cr(x, knots=[3, 6])", 4),
        ("g + cr(x, df=3)", 5),
        ("cr(x, df=3) + cr(z, df=3)", 5),
        ("g + cr(x, df=3, constraints='center')", 6),
        ("bs(x, df=4, include_intercept=True)", 4),
        ("g + bs(x, df=4)", 7),
        ("g + poly(x, 2)", 5),
    ],
)
def test_a_basis_holds_the_constant_and_the_line_once(start, formula, coefficients):
    values = design(start + formula, {"intercept": True}).values.to_numpy()
    assert values.shape[1] == np.linalg.matrix_rank(values) == coefficients
    np.testing.assert_allclose(values @ np.linalg.lstsq(values, 2 + X)[0], 2 + X)
    assert design(formula).values.shape[1] == coefficients - 1


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_listed_function_runs(function):
    values = design(f"{function}(x{', df=3' * (function == 'cr')})").values
    assert values.shape[1] > 0
    assert values.nunique().min() > 1
