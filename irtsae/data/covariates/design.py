"""From a formula and a table to a checked matrix of covariates, for a fit or for new rows.

`design_matrix` reads each column as numbers or as categories, refuses codes and misspellings,
evaluates the formula, treats the missing cells and checks the rank.

`coded_like` does the same for the rows that a fit is to predict. A fit keeps its formulas as text,
so the new rows are put below the fitted ones, which set the levels, centres and knots again. The
fitted rows must then give the fitted matrix.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtsae.data.covariates.formulas import INTERCEPT, ParsedFormula, parse_formula
from irtsae.data.files import cells
from irtsae.data.files.labels import Labels, as_label, sort_labels
from irtsae.data.files.tables import Table
from irtsae.data.screening import NONE_LISTED, RealValues, refuse_codes, refuse_twins
from irtsae.errors import IrtsaeError, IrtsaeWarning, listing, warn
from irtsae.limits import require_memory


@dataclass(frozen=True)
class Covariates:
    """A design matrix.

    Attributes
    ----------
    values : pandas.DataFrame
        float64 without NaN. Missing indicators, named "x[missing]", come last.
    filled : numpy.ndarray
        Which cells were missing and now hold their column's observed mean.
    indicators : list of str
        The names of the missing indicators. Covariates missing in the same rows share one.
    missing_counts : dict
        The number of missing cells of each covariate that has any.
    """

    values: pd.DataFrame
    filled: np.ndarray
    indicators: list[str]
    missing_counts: dict[str, int]


def design_matrix(
    table: Table,
    formula: str | None,
    *,
    intercept: bool = False,
    missing: str = "error",
    row_labels: Labels | None = None,
    real: RealValues = NONE_LISTED,
    offer: str = "",
) -> Covariates:
    """Evaluate a formula on a table.

    Parameters
    ----------
    formula
        Covariates in formulaic's notation. None, "" and "1" give none.
    intercept
        Whether the first column is "Intercept", unless the formula removes it. If False, categories
        are coded as if there were one.
    missing : {"error", "mean", "indicator"}
        Refuse missing values, or fill them with the mean, or also add a column that marks them.
    row_labels
        What to call the rows in messages; by default their numbers.
    real
        Values that look like codes for missing, and are not.
    offer
        The end of the message that refuses missing values.
    """
    if formula is None or (isinstance(formula, str) and formula.strip() in ("", "1")):
        values = pd.DataFrame({INTERCEPT: 1.0} if intercept else {}, index=range(len(table.frame)))
        return Covariates(values, np.zeros(values.shape, dtype=bool), [], {})
    parsed = parse_formula(formula)
    inputs = [
        _covariate(table, name, i in parsed.categorical) for i, name in enumerate(parsed.columns)
    ]
    for column in inputs:
        if isinstance(column.dtype, pd.CategoricalDtype):
            refuse_twins(column.cat.categories, str(column.name), "categories", real)
        if column.isna().all():
            raise IrtsaeError(
                f"Covariate {column.name!r} is missing in every row of {table.name}. "
                "Remove it from the formula."
            )
        if missing == "error":
            _refuse_gaps(column, table, row_labels, f" Or remove it from the formula.{offer}")
    values, gaps = _evaluate(parsed, inputs, table, row_labels, real, intercept=intercept)
    indicators = _indicators(gaps) if missing == "indicator" else {}
    values = values.assign(**indicators)
    filled = values.isna().to_numpy()
    values = values.fillna(values.mean()).fillna(0.0) if gaps else values
    check_rank(values, what="covariates", source=table.name, complete=intercept)
    return Covariates(values, filled, list(indicators), {n: int(g.sum()) for n, g in gaps.items()})


def coded_like(
    fitted: Table,
    formula: str | None,
    terms: pd.DataFrame,
    new: Table,
    required_for: list[str] | None = None,
    real: RealValues = NONE_LISTED,
) -> tuple[np.ndarray, np.ndarray]:
    """The `terms` that `formula` gave on `fitted`, for the rows of `new`.

    Also returns which cells were missing, and now hold their term's fitted mean. With
    `required_for`, the rows' labels, missing values are refused instead.
    """
    from formulaic.errors import DataMismatchWarning

    parsed = parse_formula(formula)
    n_fitted = len(fitted.frame)
    inputs = [
        _joined(fitted, new, name, i in parsed.categorical) for i, name in enumerate(parsed.columns)
    ]
    for column in inputs if required_for is not None else []:
        _refuse_gaps(column.iloc[n_fitted:], new, required_for)
    # formulaic only warns of a new level of a computed category, such as C(x > 5).
    with warnings.catch_warnings(action="error", category=DataMismatchWarning):
        values, gaps = _evaluate(parsed, inputs, new, required_for, real, n_fitted)
    marks = {f"{x.name}[missing]": x.isna() for x in inputs if f"{x.name}[missing]" in terms}
    values = values.assign(**marks).astype(float)
    old, added = values.iloc[:n_fitted], values.iloc[n_fitted:]
    # Where a covariate is missing, `old` has NaN and the fit a mean.
    stored = terms.to_numpy(float)
    if (
        list(old) != list(terms)
        or old.shape != stored.shape
        or ((np.abs(old.to_numpy() - stored) > 1e-8 * np.abs(stored).max(axis=0)).any())
    ):
        raise IrtsaeError(
            f"The formula {formula!r} does not give the covariates that were fitted, so the saved "
            "fit or its data have been changed. Restore it from a copy, or fit again."
        )
    notes = {name: ", with its missing indicator" for name in gaps if f"{name}[missing]" in marks}
    if counts := [
        f"{name} ({gap[n_fitted:].sum():,}{notes.get(name, '')})"
        for name, gap in gaps.items()
        if gap[n_fitted:].any()
    ]:
        warn(f"Missing covariates in {new.name} are taken at their mean: {', '.join(counts)}.")
    return added.fillna(old.mean()).to_numpy(), added.isna().to_numpy(bool)


def _covariate(table: Table, name: str, categorical: bool) -> pd.Series:
    """A named column as float64, or as categories in an order that does not depend on the rows'."""
    name = table.column(name)
    column = table.values(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    numeric = pd.api.types.is_numeric_dtype(column)
    if numeric or (not categorical and (name in table.doubts or _spells_numbers(column))):
        hint = f" If these are categories, write C({name})."
        return pd.Series(table.parse(name, column, hint), name=name)
    levels = sort_labels(column.dropna().unique())
    blanks = [level for level in levels if level.lower() in cells.MISSING_WORDS - {"none"}]
    if blanks and not categorical:
        warn(
            f"{listing(blanks)} in column {name!r} of {table.name} counts as a category. If it "
            f"means missing, declare it with missing=; if it is a category, write C({name})."
        )
    return column.astype(pd.CategoricalDtype(levels))


def _spells_numbers(column: pd.Series) -> bool:
    """Whether text is a measurement, perhaps with typos, that must not become categories."""
    texts = cells.distinct(column)[1]
    texts = texts[~cells.is_blank(texts)]
    bare = texts.str.replace(r"^[$€£]\s*|\s*[%$€£]$", "", regex=True)
    values = np.fmax(cells.parse(bare, "."), cells.parse(bare, ","))
    if not np.isnan(values).any():  # whole numbers kept as text are codes
        return texts.empty or bool(texts.str.contains("[^0-9-]").any())
    return np.mean(~np.isnan(values)) >= 0.8 or np.mean(values % 1 > 0) >= 0.25


def _joined(fitted: Table, new: Table, name: str, categorical: bool) -> pd.Series:
    """The fitted covariate and then the new one, which must be of the same kind."""
    with warnings.catch_warnings(action="ignore", category=IrtsaeWarning):  # given at the fit
        old = _covariate(fitted, name, categorical)
    name = new.column(str(old.name))
    numeric = old.dtype.kind == "f"
    added = pd.Series(new.parse(name, new.values(name))) if numeric else new.values(name)
    if categorical or not numeric:
        levels = {as_label(level): level for level in old.dropna().unique()}
        labels = added.astype("category").map(as_label, na_action="ignore").astype(object)
        require_levels(labels, sort_labels(levels), name, new.name)
        added = labels.map(levels).astype(old.dtype)
    return pd.concat([old, added], ignore_index=True).rename(old.name)


def require_levels(labels: pd.Series, levels: list[str], name: str, source: str) -> None:
    """Refuse categories that the fit did not have."""
    if unseen := sort_labels(set(labels.dropna()) - set(levels)):
        raise IrtsaeError(
            f"Column {name!r} of {source} has {listing(unseen)}, but the fit knows only the "
            f"categories {listing(levels)}. Recode those cells, or fit again with them."
        )


def _rows(mask: np.ndarray, labels: Labels | None) -> str:
    if labels is None:
        return f"data rows {listing(np.flatnonzero(mask) + 1)}"
    return listing(np.asarray(labels, dtype=object)[mask])


def _refuse_gaps(column: pd.Series, table: Table, labels: Labels | None, offer: str = "") -> None:
    if column.hasnans:
        raise IrtsaeError(
            f"Covariate {column.name!r} of {table.name} is missing for "
            f"{_rows(column.isna().to_numpy(), labels)}. Fill in those values, or remove those "
            f"rows.{offer}"
        )


def _evaluate(
    parsed: ParsedFormula,
    inputs: list[pd.Series],
    table: Table,
    labels: Labels | None,
    real: RealValues,
    n_fitted: int = 0,
    intercept: bool = False,
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The terms, with NaN where one is made of a missing value; and the gaps of each covariate.

    The `inputs` hold the `n_fitted` rows of a fit, if there is one, and then those of `table`. Only
    the latter are checked, and only those of the fit set the coding.
    """
    n_rows = n_fitted + len(table.frame)
    values, sources = parsed.evaluate(
        [
            _screened(parsed, k, column, n_fitted, table.name, real)
            for k, column in enumerate(inputs)
        ],
        n_rows,
        n_fitted or n_rows,
        intercept,
    )
    filled = np.zeros(values.shape, dtype=bool)
    gaps = {}
    for position, column in enumerate(inputs):
        if column.hasnans and any(using := [position in source for source in sources]):
            gaps[str(column.name)] = column.isna().to_numpy()
            filled |= np.outer(column.isna(), using)
    bad = (~np.isfinite(values.to_numpy()) & ~filled)[n_fitted:]
    if bad.any():
        raise IrtsaeError(
            f"{listing(values.columns[bad.any(axis=0)])} is not a finite number in {table.name} "
            f"for {_rows(bad.any(axis=1), labels)}. Correct those values or change the formula."
        )
    return values.mask(filled) if gaps else values, gaps


def _screened(
    parsed: ParsedFormula,
    position: int,
    column: pd.Series,
    n_fitted: int,
    source: str,
    real: RealValues,
) -> pd.Series:
    """A column as formulaic can take it: numbers without codes, or a few categories.

    Its gaps get an observed value as a stand-in, so that transforms run and no category is added.
    """
    numeric = column.dtype.kind == "f"
    stand_in = (
        column.iloc[: n_fitted or None].quantile(0.5, interpolation="higher")
        if numeric
        else column.cat.categories[0]
    )
    if numeric and position not in parsed.categorical:
        fitted, new = np.split(column.to_numpy(), [n_fitted])
        refuse_codes(
            new[:, None],
            [str(column.name)],
            source,
            "covariate",
            real,
            fitted=fitted,
            logged=parsed.is_logged(position),
        )
        return column.fillna(stand_in)
    column, n_levels = column.fillna(stand_in), column.nunique()
    if n_levels == 1:
        raise IrtsaeError(
            f"Covariate {column.name!r} is constant ({stand_in}). Remove it from the formula."
        )
    require_memory(
        32 * n_levels * len(column),
        f"coding the {n_levels:,} categories of {column.name!r}",
        "Group them, or remove it from the formula.",
    )
    # Whole numbers give the name "C(x)[T.2]" from every file format.
    return column.astype(np.int64) if numeric and (column % 1 == 0).all() else column


def _indicators(gaps: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One column per covariate with gaps, less those that the earlier ones already span."""
    indicators: dict[str, np.ndarray] = {}
    for name, gap in gaps.items():
        trial = np.column_stack([np.ones(len(gap)), *indicators.values(), gap])
        if np.linalg.matrix_rank(trial.T @ trial, hermitian=True) == trial.shape[1]:
            indicators[f"{name}[missing]"] = gap.astype(float)
    return indicators


def check_rank(values: pd.DataFrame, *, what: str, source: str, complete: bool = False) -> None:
    """Refuse covariates that are constant or collinear, or outnumber the rows.

    An intercept is assumed, unless `values` is the `complete` design and has none, as after
    "0 +" in a formula. `what` and `source` name the covariates and the rows in the message.

    The columns are centred and scaled to length 1, so that units do not matter. Those with a part
    in a right singular vector whose singular value is next to 0 are then collinear.
    """
    names = values.columns.drop(INTERCEPT, errors="ignore")
    if names.empty:
        return
    x = values.drop(columns=INTERCEPT, errors="ignore").to_numpy(dtype=float)
    centred = INTERCEPT in values or not complete
    if len(names) + centred > len(x):
        raise IrtsaeError(
            f"The {what} take {len(names) + centred} coefficients ({listing(values.columns)}), "
            f"more than the {len(x)} rows of {source}. Use fewer covariates or fewer categories."
        )
    constant = np.ptp(x, axis=0) <= 1e-12 * np.abs(x).max(axis=0)
    if constant.any():
        raise IrtsaeError(
            f"Among the {what}, {listing(names[constant])} {'are' if constant.sum() > 1 else 'is'} "
            f"constant in {source}. Remove from the formula what does not vary."
        )
    x = x - x.mean(axis=0) * centred
    _, singular, directions = np.linalg.svd(np.linalg.qr(x / np.linalg.norm(x, axis=0), mode="r"))
    if len(null := directions[singular < 1e-7 * singular[0]]):
        raise IrtsaeError(
            f"The {what} {listing(names[np.abs(null).max(axis=0) > 1e-4])} are collinear in "
            f"{source}: one follows from the others. Remove one from the formula."
        )
