"""Refusing labels and rows that stand for no area, school or other unit.

Each of three faults would add a unit that does not exist, and so distort the model for the rest:

- a total or a footnote, left in a published table;
- a code for unknown, such as -99 or NA;
- a second spelling of another label, called a twin here.

In a table with a row for each area, the numbers give a total away whatever it is called. Where
there are only labels, as in a column of the students, nothing but its words can.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from irtsae.data.files import cells
from irtsae.data.files.labels import Labels, as_label, loose_forms
from irtsae.data.files.tables import Table
from irtsae.data.screening.declarations import NONE_LISTED, RealValues, how_to_vouch
from irtsae.data.screening.numbers import CODE, spelled_as_codes
from irtsae.errors import IrtsaeError, listing

# The patterns are for `loose_forms`: lower case, without accents.
_TOTAL = (
    "(?:sub)?tota(?:l|ls|les|le|li|lt|al|is)|(?:ins)?gesamt(?:summe|ergebnis)?|(?:zwischen)?summe"
    "|zusammen|toplam|razem|ogołem|celkem|yhteensa|osszesen|jumlah|итого|всего"
    "|合计|总计|合計|總計|小计|小計|average|promedio|overall"
)
_ALL = f"{_TOTAL}|avg|all|moyenne|durchschnitt|mittelwert|todos|todas"
_NATION = "national|nacional|nazionale|nationwide|mean|sum|ensemble|oecd|ocde"
_FILLER = (
    f"(?:{_ALL}|{_NATION}|grand|gran|sub|sous|general|geral|international|internacional|regional"
    "|departamental|eu|ue|country|countries|pais|paises|pays|areas?|regions?|regiones|schools"
    "|students|districts|states|provinces|municipalities|municipios|departamentos|sample|muestra"
    "|weighted|media|of|the|for|de|del|do|du|la|el|los|las|[0-9]+)"
)
_BREAK = r"[\s\-_:;,.()\[\]/*]"
_NOTE = (
    r"^(?:(?:foot)?notes?|sources?|notas?|fuentes?|fontes?|quellen?|anmerkung(?:en)?|hinweis|nb"
    r"|n\.b\.) ?[0-9]* ?:"
)
_LEAST_SUM = 20  # smaller counts add up to one another by chance
_REMEDIES = {
    "areas": "Give those rows their area, or remove them.",
    "schools": "Give those students their school, or remove them.",
    "regions": "Give those areas their region, or leave `regions` out.",
    "aggregates": "Give those areas their group.",
    "subscales": "Give those items their subscale, or leave them out of the test.",
    "subgroups": "Declare it with missing={declared!r} (--missing).",
}


def check_labels(
    labels: Labels, column: str, source: str, what: str, real: RealValues = NONE_LISTED
) -> None:
    """Refuse all three faults among the distinct `labels` of `what`, such as "areas"."""
    totals = dict.fromkeys(_worded_as_totals(labels), "")
    _refuse_totals(labels, totals, f"Column {column!r} of {source}", what, real)
    refuse_unit_codes(labels, column, source, what, real)
    refuse_twins(labels, column, what, real)


def check_rows(
    table: Table,
    labels: Labels,
    real: RealValues = NONE_LISTED,
    *,
    means: tuple[np.ndarray, np.ndarray] | None = None,
    named: bool = True,
    column: str | None = "area",
) -> None:
    """The same in a table with one row for each area, whose `labels` are from `column`.

    `means` are the areas' estimates and their variances. With `named=False`, the labels are
    numbers, and have no words to look at. With no `column`, only totals and footnotes count.
    """
    labels = pd.Index(labels)
    worded = [*_trailing_notes(table.frame, labels), *_worded_as_totals(labels)] if named else []
    # Where a row shows several signs, the last is given as the reason.
    signs = [
        *_named_as_totals(table.frame, labels, real),
        *((row, "") for row in worded),
        *(_mean_of_the_rest(*means) if means else []),
        *_sums_of_the_rest(table.frame, labels),
    ]
    _refuse_totals(labels, dict(signs), table.name, "areas", real)
    if column is not None:
        refuse_unit_codes(labels, column, table.name, "areas", real)
        refuse_twins(labels if named else [], column, "areas", real)


def _refuse_totals(
    labels: Labels, totals: dict[int, str], where: str, what: str, real: RealValues
) -> None:
    """`totals` says of each such row what gives it away, where its own label does not."""
    if rows := [row for row in sorted(totals) if labels[row] not in real]:
        reasons = [f" {str(labels[row])!r} {totals[row]}." for row in rows if totals[row]]
        raise IrtsaeError(
            f"{where} has {listing(labels[row] for row in rows)} among its {what}, and that looks "
            f"like a total or a footnote.{''.join(reasons[:3])} Remove such rows. "
            + how_to_vouch(labels[rows[0]])
        )


def _worded_as_totals(labels: Labels) -> list[int]:
    """The positions of the labels that read as a total or a note.

    "Total nacional" and "Source: ..." are certain. "Total Cauca", "National" and "* A remark ..."
    are likely, unless most labels are like that. "Colegio Nacional" and "All Saints" are names.
    """
    forms = loose_forms(labels)
    mention = f"(?:^|{_BREAK})(?:{{}})(?:{_BREAK}|$)".format
    # The first look is quick, and as a rule finds nothing. The only area may well be "all".
    suspect = pc.match_substring_regex(forms, f"{mention(f'{_ALL}|{_NATION}')}|{_NOTE}|^[*†‡©]")
    if len(labels) < 2 or not len(rows := np.flatnonzero(suspect)):
        return []
    texts = forms.take(rows).to_pandas().str
    no_name = texts.fullmatch(f"{_BREAK}*{_FILLER}(?:{_BREAK}+{_FILLER})*{_BREAK}*")
    certain = texts.contains(_NOTE) | (no_name & texts.contains(mention(_ALL)))
    remark = texts.match("[*†‡©]") & (texts.count(f"[^{_BREAK[1:]}+") >= 3)
    likely = certain | no_name | remark | texts.contains(mention(_TOTAL))
    return rows[likely if 2 * likely.sum() <= len(labels) else certain].tolist()


def _named_as_totals(
    frame: pd.DataFrame, labels: pd.Index, real: RealValues
) -> Iterator[tuple[int, str]]:
    """Beside a column of codes, "Total" stands in another column that names each row."""
    for _, column in frame.select_dtypes(["string", "category"]).items():
        first = column.iloc[:100]
        if len(first) > 3 and first.nunique() > 0.8 * len(first):
            names = pd.Index(column.astype("str").fillna(""))
            rows = [] if names.equals(labels) else _worded_as_totals(names)
            yield from ((r, f"is called {names[r]!r}") for r in rows if names[r] not in real)


def _trailing_notes(frame: pd.DataFrame, labels: pd.Index) -> list[int]:
    """Sentences that stand alone in the last rows, up to 20, under a table of shorter labels."""
    end = len(frame)
    while end > 2 and len(labels[end - 1].split()) >= 4 and frame.iloc[end - 1].count() == 1:
        if frame.shape[1] == 1 or end < len(frame) - 20:
            return []
        end -= 1
    usual = max(map(len, labels[:end][-100:]))
    return [row for row in range(end, len(frame)) if len(labels[row]) > 1.5 * usual]


def _sums_of_the_rest(frame: pd.DataFrame, labels: pd.Index) -> Iterator[tuple[int, str]]:
    """The rows that hold the sum of the others, or of a block of them, in some column."""
    probes = np.linspace(0, len(labels) - 1, 9).astype(int)
    for name, column in frame.select_dtypes("number").items():
        values = np.nan_to_num(column.to_numpy(dtype=float), posinf=0)
        # Ids add up to one another only by chance. A few rows tell them from counts.
        if values.min() < 0 or all(as_label(column.iloc[row]) == labels[row] for row in probes):
            continue
        top = int(values.argmax())
        whole = (values == values.round()).all()
        # Among a few rows one can be the sum by chance, so it must also stand where totals do.
        enough = np.count_nonzero(values) >= (5 if top in (0, len(values) - 1) else 10)
        adds_up = abs(2 * values[top] - values.sum()) <= 1e-4 * values[top]
        if adds_up and enough and (values[top] >= _LEAST_SUM or not whole):
            yield top, f"is the sum of the other rows in {name!r}"
        elif whole:
            reason = f"is the sum of the rows beside it in {name!r}"
            yield from ((row, reason) for row in _subtotals(values))


def _subtotals(values: np.ndarray) -> list[int]:
    """Rows that close (or open) two or more blocks which fill most of the table.

    Row i closes the block that starts at row s if the sum before i, less row i, is that before s.
    """
    rows = np.arange(len(values))
    for order in (rows, rows[1:], rows[::-1], rows[-2::-1]):  # a grand total may come first
        before = np.r_[0, np.cumsum(values[order])]
        opened = np.where(values[order] >= _LEAST_SUM, before[:-1] - values[order], np.nan)
        starts = [0]
        # A block has two rows or more before its subtotal.
        while (closes := opened[starts[-1] + 2 :] == before[starts[-1]]).any():
            starts.append(starts[-1] + int(closes.argmax()) + 3)
        if len(starts) > 2 and starts[-1] - 1 >= len(values) / 2:
            return [int(order[start - 1]) for start in starts[1:]]
    return []


def _mean_of_the_rest(estimates: np.ndarray, variances: np.ndarray) -> Iterator[tuple[int, str]]:
    """The most precise row, if its estimate and variance are those of a mean of the others.

    A mean with the shares w has the variance Σ w²ψ. Equal shares and those of precision are tried.
    """
    rows = np.flatnonzero(~np.isnan(estimates))
    if len(rows) >= 6:
        row = int(rows[variances[rows].argmin()])
        y, psi = estimates[rows[rows != row]], variances[rows[rows != row]]
        for shares in (np.full(len(y), 1 / len(y)), 1 / psi / np.sum(1 / psi)):
            same_mean = abs(estimates[row] - shares @ y) < 0.02 * y.std()
            if same_mean and 0.8 < variances[row] / (shares**2 @ psi) < 1.25:
                yield row, "is the mean of the other rows, with the variance of that mean"


def refuse_unit_codes(
    labels: Labels, column: str, source: str, what: str, real: RealValues
) -> None:
    """Stop at a code for unknown among the distinct `labels` of `what`, such as "areas".

    Strata and zones are not judged: designs number their special ones 99 or 999.
    """
    if what not in _REMEDIES or column in real or len(labels) < 2:
        return
    texts = pd.Series(labels, dtype="str")
    suspects = [
        *_words_for_unknown(texts, what == "subgroups"),
        *_numeric_codes(texts, what == "subgroups"),
    ]
    if codes := [label for label in suspects if label not in real]:
        remedy = _REMEDIES[what].format(declared=f"{column}={','.join(codes)}")
        raise IrtsaeError(
            f"Column {column!r} of {source} has {listing(codes)} among its {what}, and that looks "
            f"like a code for missing. {remedy} {how_to_vouch(','.join(codes))}"
        )


def _words_for_unknown(texts: pd.Series, categories: bool) -> list[str]:
    # "None" and "Unknown" say what they are as categories. Nan is a province of Thailand.
    unknown = {"unknown", "missing", "not known", "not available", "undefined", "?"}
    words = cells.MISSING_WORDS - {"none"} if categories else cells.MISSING_WORDS | unknown
    codes = texts[texts.str.lower().isin(words) & (texts != "Nan")].tolist()
    if "NA" in codes and texts[~texts.isin(codes)].str.fullmatch("[A-Z]{2}").mean() > 0.5:
        codes.remove("NA")  # Namibia, Naples or North America
    return codes


def _numeric_codes(texts: pd.Series, categories: bool) -> list[str]:
    """Negative numbers among others that are not, and codes that stand apart from the rest."""
    coded = texts.str.fullmatch(f"-[0-9.]+|0*(?:{CODE}|[078])").to_numpy(copy=True)
    if not coded.any():
        return []
    values = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    coded[coded] = (spelled_as_codes(values[coded]) & (values[coded] > 0)) | (values[coded] == 0)
    negative = (values < 0) & (values % 1 == 0)
    rest = np.unique(values[~coded & (values >= 0)])
    if np.isnan(values).mean() >= 0.5 and not len(rest):  # the only numbers among names
        return texts[negative | (coded & (values > 10))].tolist()
    if categories:  # -2, -1, 0, 1 and -1, 1 are scales
        negative &= values < -np.count_nonzero(values < 0)
    negative &= negative.sum() <= min(5, np.count_nonzero(values >= 0))
    # Working outwards, a number that proves real widens the range by which the next is judged.
    for k in sorted(np.flatnonzero(coded), key=values.item):
        coded[k] = _stands_apart(values[k], rest)
        rest = rest if coded[k] else np.union1d(rest, values[k])
    return texts[negative | coded].tolist()


def _stands_apart(code: float, rest: np.ndarray) -> bool:
    """Whether `code` lies outside the sorted numbers `rest`, by more than their steps explain."""
    if len(rest) < 2:
        return len(rest) == 1 and rest[0] <= 1 and code > 10
    gap = max(code - rest[-1], rest[0] - code)
    if code >= 9999 and set(f"{code:.0f}") == {"9"} and code > rest[-1]:
        return bool(gap > 1)
    if rest[0] <= 1 and (np.diff(rest) == 1).all():  # numbered in turn
        return bool(gap > 2)
    wide = gap > 8 * np.median(np.diff(rest))
    return bool(wide and (code > 10 or (len(rest) >= 5 and rest[0] > 100)))


def refuse_twins(labels: Labels, column: str, what: str, real: RealValues) -> None:
    """Stop at distinct labels that are probably one, spelled in two ways.

    Two labels are twins if they have one `loose_forms`, once the marks beside letters are gone.
    """
    marks = " .,'’_-"
    bare = forms = loose_forms(labels)
    for mark in marks:  # a first look, several times as fast as the regular expression
        bare = pc.replace_substring(bare, mark, "")
    if len(bare.unique()) == len(bare) or column in real:
        return
    # Marks stay between digits and at the end, as 1-11 is not 11-1, and the grade A- is not A.
    forms = pc.replace_substring_regex(forms, rf"(\pL)[{marks}]+(.)|[{marks}]+(\pL)", r"\1\2\3")
    spellings = pd.Series(list(labels), forms.to_pandas())
    groups = spellings[spellings.index.duplicated(keep=False)].groupby(level=0, sort=False)
    if twins := [list(group) for _, group in groups if not any(label in real for label in group)]:
        raise IrtsaeError(
            f"Labels in {column!r} that differ only in case, accents, spacing or leading zeros, "
            f"or in punctuation, would count as different {what}: "
            f"{listing(' / '.join(group) for group in twins)}. Spell them alike. If they do "
            f"differ, give real_values={twins[0][0] if len(twins) == 1 else column!r}."
        )
