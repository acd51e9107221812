"""Formulas: parsed and evaluated by formulaic, with free column names and no code of the user's.

formulaic evaluates terms as Python, and a formula may come from someone else's saved fit. So
`parse_formula` admits only columns, arithmetic and the listed `FUNCTIONS`. It also replaces column
i by the alias `_v{i}_`, which lets a name hold spaces or be a word of Python, and shows which
columns each term is made of. formulaic is imported only when a formula needs it.
"""

import ast
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtsae.errors import IrtsaeError, listing

if TYPE_CHECKING:
    from formulaic.formula import SimpleFormula

INTERCEPT = "Intercept"
_ELEMENTWISE = ("log", "log10", "log2", "log1p", "exp", "sqrt", "abs")
FUNCTIONS = ("C", "I", *_ELEMENTWISE, "center", "scale", "standardize", "poly", "bs", "cr")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "Treatment", "Sum", "Helmert")
_CALLABLE = {*FUNCTIONS, *_CONTRASTS, *(f"np.{name}" for name in _ELEMENTWISE)}
_ARITHMETIC = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.Constant, ast.keyword, ast.Load),
)
# A name as Q("name"), in backticks, or bare unless it is a function's or a keyword's. Quoted text
# is matched too, so that it is passed over.
_TOKEN = re.compile(
    r"""Q\((?P<q>["'])(?P<patsy>.*?)(?P=q)\)|`(?P<quoted>[^`]+)`|"[^"]*"|'[^']*'"""
    r"|(?<![\w.])(?P<bare>[^\W\d][\w.\u0300-\u036f]*+(?: +\w[\w.\u0300-\u036f]*+)*+)"
    r"(?!\s*(?:\(|=(?!=)))"
)
_ALIAS = re.compile(r"_v(\d+)_")


@dataclass(frozen=True)
class ParsedFormula:
    """The formula `text`, as formulaic's `terms` in the aliases of `columns`.

    `categorical` holds the positions of the columns that are wrapped in C().
    """

    text: str | None
    terms: "SimpleFormula"
    columns: list[str]
    categorical: set[int]

    def is_logged(self, position: int) -> bool:
        """Whether the column at this position enters only by its logarithm."""
        factors = [str(factor) for term in self.terms for factor in term.factors]
        return all(re.search(r"\blog(1p|2|10)?\(", f) for f in factors if f"_v{position}_" in f)

    def evaluate(
        self, inputs: list[pd.Series], n_rows: int, n_fitted: int, intercept: bool
    ) -> tuple[pd.DataFrame, list[list[int]]]:
        """The terms' values, and for each the positions of the `inputs` that it is made of.

        The `inputs` are the named `columns`, with `n_rows` and no gaps. Only the first `n_fitted`
        rows set the levels, centres and knots, and any others are coded like them. Without
        `intercept`, categories are still coded as if there were one.
        """
        from formulaic import Formula
        from formulaic.transforms import stateful_transform

        terms = list(self.terms) if intercept else ["1", *(t for t in self.terms if str(t) != "1")]
        names = [str(column.name) for column in inputs]
        data = pd.DataFrame({f"_v{i}_": x for i, x in enumerate(inputs)}, index=range(n_rows))
        context = {
            "np": np,
            "sqrt": np.sqrt,
            "abs": np.abs,
            "log1p": np.log1p,
            "cr": stateful_transform(_cubic_spline),
        }
        try:
            with np.errstate(all="ignore"):  # the caller reports the rows that are not finite
                matrix = Formula(terms).get_model_matrix(
                    data.iloc[:n_fitted], context=context, na_action="ignore"
                )
                if n_rows > n_fitted:
                    matrix = matrix.model_spec.get_model_matrix(data, context=context)
            values = pd.DataFrame(matrix.to_numpy(dtype=float), columns=list(matrix.columns))
        except Exception as error:  # a term can fail in any way that NumPy or pandas can
            reason = _restored(str(error).split("\n")[0], names)
            raise IrtsaeError(f"Cannot evaluate the formula {self.text!r}: {reason}") from error
        values = values if intercept else values.drop(columns=INTERCEPT)
        sources = [list(map(int, _ALIAS.findall(term))) for term in values]
        return values.rename(columns=lambda term: _restored(term, names)), sources


def formula_columns(formula: str | None) -> list[str]:
    """The columns that a formula needs, without evaluating it."""
    return [] if formula is None else parse_formula(formula).columns


def parse_formula(formula: str | None) -> ParsedFormula:
    """Parse the right-hand side of a formula without evaluating any of it."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    if not isinstance(formula, str | None):
        raise IrtsaeError(f"A formula is text, such as 'female + hisei', not {formula!r}.")
    positions: dict[str, int] = {}

    def alias(match: re.Match) -> str:
        name = match["patsy"] or match["quoted"] or match["bare"]
        if name is None or match["bare"] in ("True", "False", "None", *_CONTRASTS[:3]):
            return match[0]
        return f"_v{positions.setdefault(name, len(positions))}_"

    text = _TOKEN.sub(alias, (formula or "").strip().removeprefix("~")).strip() or "1"
    if re.search(r"[~|]", re.sub(r"""\"[^"]*"|'[^']*'""", "", text)):
        raise IrtsaeError(
            f"The formula {formula!r} must list covariates only, as in 'x1 + x2', "
            "with no outcome, '~' or '|'."
        )
    try:
        terms: SimpleFormula = Formula(text)
        code = [f.expr for term in terms for f in term.factors if f.eval_method.value == "python"]
        plain = all(_is_plain(ast.parse(expr.strip(), mode="eval").body) for expr in code)
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = _restored(str(error).split("\n")[0], list(positions)).rstrip(".")
        raise IrtsaeError(
            f"Cannot read the formula {formula!r}: {reason}. Join covariates with '+', and put "
            "names that hold symbols in backticks: `spend (%)`."
        ) from error
    if not plain:
        raise IrtsaeError(
            f"The formula {formula!r} may use only columns, arithmetic and the functions "
            f"{listing(FUNCTIONS, 20)}. Compute anything else as a column of the table."
        )
    categorical = set(map(int, re.findall(r"\bC\(\s*_v(\d+)_\s*[,)]", text)))
    return ParsedFormula(formula, terms, list(positions), categorical)


def _is_plain(node: ast.AST) -> bool:
    """Whether an expression has nothing but columns, arithmetic and the listed functions."""
    if isinstance(node, ast.Call):
        arguments = [*node.args, *node.keywords]
        return ast.unparse(node.func) in _CALLABLE and all(map(_is_plain, arguments))
    if isinstance(node, ast.Name | ast.Attribute):
        return bool(_ALIAS.fullmatch(ast.unparse(node))) or ast.unparse(node) in _CONTRASTS
    return isinstance(node, _ARITHMETIC) and all(map(_is_plain, ast.iter_child_nodes(node)))


def _restored(text: str, names: list[str]) -> str:
    """The text with the columns' names in place of their aliases."""
    return _ALIAS.sub(lambda match: names[int(match[1])], text)


def _cubic_spline(
    x: pd.Series, df: int | None = None, *args: object, _state: object = None, **options: object
) -> object:
    """formulaic's `cr`, which does not declare that an unconstrained basis adds up to 1.

    Once declared, the basis loses its first column beside an intercept, as categories do.
    formulaic keeps the knots in `_state`.
    """
    from formulaic.materializers import FactorValues
    from formulaic.transforms import TRANSFORMS

    if df is not None and df < 3 and not options:
        raise ValueError("cr needs df=3 or more. With fewer it is a straight line.")
    basis = TRANSFORMS["cr"](x, df, *args, _state=_state, **options)
    spans = bool(np.allclose(sum(basis.values()), 1))
    return FactorValues(basis, spans_intercept=spans, drop_field=min(basis))
