"""Deciding whether a column of text holds numbers, and in which notation.

A column becomes numbers only if every filled cell is one under the same decimal mark, and if
nothing is lost: the codes "05001" and "1.10" stay text. Where "1.234" may be near one or a
thousand, nothing is guessed. All of this works on a column's distinct texts, which are few.
"""

import numpy as np
import pandas as pd

from irtsae.data.files.labels import as_label, tidy

# Missing only among numbers: in a column of names, "NA" is Namibia.
MISSING_WORDS = frozenset(
    {"", ".", "..", "-", "–", "—", "―", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "none"}
)
_TRUTH = {"true": 1.0, "false": 0.0}
_CODE = r"0[0-9]+|[0-9]{16,}|[0-9]+[eE][0-9]+"  # would not survive as a float
_PERIOD = r"(?:0?[1-9]|1[0-2])\.(?:19|20)[0-9]{2}|(?:19|20)[0-9]{2}\.(?:0?[1-9]|1[0-2])"
# What a number looks like under each decimal mark. The other mark, or a space, groups thousands.
_NOTATIONS = {
    point: rf"[+-]?(?:(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’{'\u202f'}][0-9]{{3}})+)"
    rf"(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:[eE][+-]?[0-9]+)?|[Ii]nf)"
    for point, group in (".,", ",.")
}


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each cell's position among the column's distinct texts (-1: empty), and those texts."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, values = pd.factorize(column)
    if not isinstance(values.dtype, pd.StringDtype):
        values = [v if isinstance(v, str) else as_label(v) for v in values]
    texts = pd.Series(values, dtype="str").str.strip()
    return codes, texts if texts.str.isascii().all() else texts.map(tidy)


def as_text(codes: np.ndarray, texts: pd.Series) -> pd.Series:
    """The column that `distinct` took apart, with empty cells missing."""
    return pd.Series(texts.mask(texts == "").array.take(codes.astype(np.intp), allow_fill=True))


def is_blank(texts: pd.Series) -> np.ndarray:
    return (texts.isna() | texts.str.lower().isin(MISSING_WORDS)).to_numpy()


def parse(texts: pd.Series, decimal: str = ".") -> np.ndarray:
    """Texts as float64, with NaN for whatever is no number in this notation."""
    texts = texts.str.replace("−", "-")
    valid = texts.str.fullmatch(_NOTATIONS[decimal]).to_numpy(dtype=bool)
    if not valid.any():
        return texts.str.lower().map(_TRUTH).to_numpy(dtype=float)
    group = "," if decimal == "." else "."
    plain = texts[valid].str.replace(f"[{group} '’\u202f+]", "", regex=True)
    values = np.full(len(texts), np.nan)
    values[valid] = plain.str.replace(",", ".").astype("float64[pyarrow]").to_numpy(dtype=float)
    return values


def notations(texts: pd.Series) -> set[str]:
    """The decimal marks under which every filled cell is a number."""
    filled = texts[~is_blank(texts)].str.replace("−", "-")
    if filled.empty:
        return set()
    if filled.str.lower().isin(_TRUTH).all():
        return set(_NOTATIONS)
    return {mark for mark, form in _NOTATIONS.items() if filled.str.fullmatch(form).all()}


def ambiguous(texts: pd.Series) -> pd.Series:
    """The texts, such as "1.234", whose value depends on the decimal mark."""
    return texts[texts.str.fullmatch(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")]


def _as_numbers(codes: np.ndarray, texts: pd.Series, decimal: str) -> pd.Series | None:
    """The column as numbers, or None where that would lose part of a code such as "05001"."""
    if texts.str.fullmatch(_CODE).any():
        return None
    if texts.str.fullmatch(_PERIOD).all() and texts.str.contains("^0|0$").any():
        return None  # May 2020 is 05.2020, and not 5.202
    values = parse(texts, decimal)
    fractions = np.isfinite(values) & (values != np.floor(values))
    if len(np.unique(values[fractions])) < texts[fractions].nunique():
        return None  # "1.1" and "1.10" may be two districts
    column = np.append(values, np.nan)[codes]
    whole = (np.abs(column) < 2**53).all() and not fractions.any()
    return pd.Series(column.astype(np.int64) if whole else column)


def settle(
    columns: dict[str, pd.Series], decimal: str | None, usual: str | None
) -> tuple[dict[str, pd.Series], dict[str, str]]:
    """Turn columns of text into numbers where they are numbers.

    Parameters
    ----------
    decimal
        The decimal mark that the user gave. Without it each column tells its own, and a column
        that cannot follows the others.
    usual
        The mark that the file's format makes likely, if any.

    Returns
    -------
    The columns, and an example cell from each column that stays text for want of `decimal`.
    """
    parts = {name: distinct(column) for name, column in columns.items()}
    fits = {name: notations(texts) for name, (_, texts) in parts.items()}
    evidence = {mark for marks in fits.values() if len(marks) == 1 for mark in marks}
    settled, doubts = {}, {}
    for name, (codes, texts) in parts.items():
        marks = fits[name] & {decimal} if decimal else fits[name]
        # The column's own cells decide if they can, then the other columns', then the format.
        if len(marks) == 2 and len(unclear := ambiguous(texts)):
            if len(evidence) == 1:
                marks = evidence
            elif usual and unclear.str.contains(usual, regex=False).all():
                marks = {usual}
            else:
                marks, doubts[name] = set(), unclear.iloc[0]
        elif decimal and fits[name] and not marks:
            doubts[name] = texts[np.isnan(parse(texts, decimal)) & ~is_blank(texts)].iloc[0]
        numbers = _as_numbers(codes, texts, max(marks)) if marks else None
        if numbers is None and marks == {","}:  # later parsing of this text assumes a point
            texts = texts.str.replace(".", "").str.replace(",", ".")
        if numbers is None and (texts == "").all():
            numbers = pd.Series(np.full(len(codes), np.nan))
        settled[name] = as_text(codes, texts) if numbers is None else numbers
    return settled, doubts
