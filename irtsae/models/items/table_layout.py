"""Which rows of an item table are the test's items, and which column holds which parameter.

Programs and agencies give the same parameter many names, so each column gets a *role*, such as
"a", "intercept" or "d2". `table_forms` turns the roles into irtsae's parameters. A column or row
that is passed over would leave an item to be estimated where the user meant to fix it, so whatever
may have been meant is refused or named in a warning.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from irtsae.data.files import cells
from irtsae.data.files.labels import as_label, fold, loose
from irtsae.data.files.names import absent
from irtsae.data.files.tables import Table
from irtsae.data.files.workbooks import IEA_SLOPE
from irtsae.errors import IrtsaeError, listing, warn

# Each role, and the headings that have it once `_plain` has tidied them. "#" is a score's number.
_ROLES = {
    "a": r"a|slope|discrimination|discrim|dscrmn|nu_param_a",
    "b": r"b|(?:item_?)?location|difficulty|dffclt|nu_param_b",
    "c": r"c|g|guess|guessing|gussng|pseudo_?guessing|(?:lower_)?asymptote|nu_param_c",
    "upper": r"u|upper|upper_asymptote",
    "constant": r"scaling_constant",
    "scale_mean": r"scale_mean",
    "scale_sd": r"scale_sd",
    "d": r"d",  # an intercept, an upper asymptote or the scaling constant, by source
    "intercept": r"intercept",
    "d#": r"d(\d+)",
    "b#": r"b([1-9]\d*)",
    "a#": r"a([1-9]\d*)",
    "ak#": r"ak(\d+)",
    "xsi": r"xsi|xsi_item",
    "axsi#": r"axsi_cat(\d+)",
    "loading#": r"b_cat(\d+)_dim1",
    "other_dimension#": r"b_cat1_dim([2-9])",
}
# A column with no role may be a parameter if it holds real numbers. Numbers cannot tell two kinds
# of column, so their headings do: those that say how to take the others, and statistics.
_INSTRUCTION = r"metric|link|fixed|free|anchor|exclude|drop|annul"
_STATISTIC = (
    r"(^|_)(se|s_e|sd|std|stderr|error|rmsd|rmsea|mean|m|n|p|pvalue|pbis|rpb|percent|(in|out)?fit"
    r"|missing_?(value|code)|est_guess|b_cat\d+_dim\d)(_|$)"
)
_BRACKETED = r"\s*\(\s*[\d.,]+\s*\)"  # a standard error after a value


def item_columns(table: Table, items: Sequence[str]) -> list[str]:
    """The columns that may name the items, the one that names most of `items` first."""
    names, heading = list(table.frame), r"items?([ _.]?(id|name|code|label|\d+))?|co_item"
    columns = sorted((name for name in names if re.fullmatch(heading, fold(name))), key=len)
    # Row names, as R and pandas write them.
    columns += [
        n for n in names[:1] if fold(n) in ("unnamed: 0", "rowname", "rownames", "x", "...1")
    ]
    if not columns:
        raise absent("item", names, table.name)
    return sorted(columns, key=lambda name: -len({*map(as_label, table.frame[name])} & {*items}))


def match_rows(table: Table, column: str, items: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """The rows that name one of `items`, less any mark of a footnote, and those names."""
    known = set(items)
    names = [name if name in known else name.strip("*†‡ ") for name in table.labels(column)]
    labels = pd.Index(names, dtype=object)
    rows, listed = np.flatnonzero(labels.isin(known)), list(labels.unique())
    if surplus := [label for label in listed if label not in known]:
        without_row = [item for item in items if item not in labels]
        if slips := _misspellings(listed, known, without_row):
            raise IrtsaeError(
                f"{table.name} has rows for items that are not in the responses, and none for "
                f"items with nearly the same names: {listing(slips)}. Spell them alike in both. If "
                "they are different items, remove those rows from the table, or those items from "
                "the test."
            )
        if not len(rows):
            raise IrtsaeError(
                f"None of the items in {table.name} is in the responses. It has {listing(surplus)}"
                f", and they have {listing(items)}. Name them alike, or give the right table."
            )
        warn(
            f"{len(surplus):,} of the {len(listed):,} items in {table.name} are not in the "
            f"responses, and are left out: {listing(surplus)}."
            + f" It has no row for {listing(without_row)}, which are estimated."
            * bool(without_row)
        )
    return rows, labels[rows]


def _misspellings(listed: list[str], known: set[str], without_row: list[str]) -> list[str]:
    """Such as "Q3 for Q03": the surplus rows whose names are all but those of items with no row."""
    rows_by_spelling: dict[str, str] = {}
    for i, name in enumerate(listed):
        if name not in known:
            # Agencies number items within blocks, so those of two blocks differ by one letter as
            # a rule. That is no slip in a block of which nothing was analysed.
            around = listed[max(i - 1, 0) : i] + listed[i + 1 : i + 2]
            in_block = any(other.startswith(name[: max(len(name) - 3, 3)]) for other in around)
            spellings = _spellings(name)[: 1 if in_block and known.isdisjoint(around) else None]
            rows_by_spelling |= dict.fromkeys(spellings, name)
    near = {item: [s for s in _spellings(item) if s in rows_by_spelling] for item in without_row}
    return [f"{rows_by_spelling[alike[0]]} for {item}" for item, alike in near.items() if alike]


def _spellings(name: str) -> list[str]:
    """Forms of a name, of which names that are one slip apart have one in common.

    The first, marked by "=", lacks letter case, accents, punctuation and padding zeros. The others
    are the name whole and less each character.
    """
    skeleton = re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"[\W_]", "", loose(name)))
    name = fold(name)
    return [f"={skeleton}", name, *(name[:i] + name[i + 1 :] for i in range(len(name)) if name[1:])]


@dataclass
class Columns:
    """A table's numbers by role, with NaN for an empty cell, and the columns that they are from.

    `is_iea` says whether the headings are those of TIMSS's and PIRLS's workbooks.
    """

    source: str
    items: pd.Index
    is_iea: bool
    values: dict[str, np.ndarray] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)

    def __contains__(self, role: str) -> bool:
        return not np.isnan(self[role]).all()

    def __getitem__(self, role: str) -> np.ndarray:
        return self.values.get(role, np.full(len(self.items), np.nan)).copy()

    @property
    def is_enem(self) -> bool:
        return self.names.get("a", "").upper() == "NU_PARAM_A"

    def numbered(self, stem: str) -> np.ndarray:
        """Items by scores: the columns `stem`1, `stem`2, ..."""
        scores = [int(role[len(stem) :]) for role in self.values if re.match(rf"{stem}\d", role)]
        columns = [self[f"{stem}{k}"] for k in range(1, max(scores, default=0) + 1)]
        return np.reshape(columns, (len(columns), len(self.items))).T

    def single(self, role: str) -> float | None:
        """The value of a column that describes the whole table, if it has any."""
        stated = np.unique(self[role][~np.isnan(self[role])])
        if len(stated) > 1:
            raise IrtsaeError(
                f"Column {self.names[role]!r} of {self.source} holds {listing(stated)}, so its "
                "items are in different units. Keep the rows of one calibration, or bring all to "
                "the same units."
            )
        return float(stated[0]) if len(stated) else None

    def add(self, role: str, name: str, values: np.ndarray) -> None:
        """Give the column `name` a role. Stacked tables have two for one, which must agree."""
        if (np.abs(values - self[role]) > 1e-3).any():
            raise IrtsaeError(
                f"The columns {self.names[role]!r} and {name!r} of {self.source} name the same "
                "parameter, and differ. Remove one."
            )
        self.values[role] = np.where(np.isnan(self[role]), values, self[role])
        self.names.setdefault(role, name)

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Raise for the items marked `wrong`, which `problem` names at its "{}"."""
        if wrong.any():
            raise IrtsaeError(f"{self.source} {problem.replace('{}', listing(self.items[wrong]))}")


def read_columns(
    table: Table,
    rows: np.ndarray,
    items: pd.Index,
    naming: list[str],
    describing: list[str],
    partial: np.ndarray,
    models: np.ndarray,
) -> Columns:
    """The parameters in `rows`, which belong to `items`, of which some are `partial` credit.

    The columns `naming` the items, and those `describing` their models and subscales, are read
    elsewhere. `models` are those that the user stated, and empty for other items.
    """
    is_iea = any(re.match(IEA_SLOPE, fold(name)) for name in table.frame)
    columns, roles = Columns(table.name, items, is_iea), _roles(table, is_iea)
    frame, unused = table.frame.iloc[rows].drop(columns=naming + describing), []
    for name in sorted(frame, key=lambda name: len(name) > 1):  # a, b and c have the first claim
        role = roles.get(name)
        if role is None or (len(name) > 2 and _is_words(frame[name])):
            unused += [name] if role or _may_be_parameter(name, frame[name], table.name) else []
            continue
        values = _numbers(table, name, rows)
        differs = columns.names.get(role) in ("a", "b") and any(abs(values - columns[role]) > 1e-3)
        if differs and np.nanmax(np.abs(values)) <= 1:
            unused.append(name)  # the classical difficulty or discrimination
        else:
            columns.add(role, name, values)
    if not columns.values and not describing:
        raise IrtsaeError(
            f"{table.name} has none of the columns model, a, b, c, d1, d2, ...; it has "
            f"{listing(table.frame.columns)}. Rename the columns that you want used."
        )
    _check_unused(columns, frame, unused, roles, partial, models)
    return columns


def _check_unused(
    columns: Columns,
    frame: pd.DataFrame,
    unused: list[str],
    roles: dict[str, str],
    partial: np.ndarray,
    models: np.ndarray,
) -> None:
    """Refuse `unused` columns that may hold a kind of parameter that is lacking; name the rest."""

    def lacks(kind: str) -> bool:
        return bool(columns.values) and not any(re.fullmatch(kind, role) for role in columns.values)

    if no_origin := lacks(r"b\d*|d0?|intercept|xsi|axsi\d+"):
        # Any column of numbers may have been meant to fix it.
        unused += [
            name for name in frame if name not in [*roles, *unused] and _is_real(frame[name])
        ]
    incomplete = (
        no_origin
        or (lacks(r"a1?|loading1") and (models != "rasch").any())
        or (lacks(r"(b|d|axsi)\d+") and partial.any())
        or (lacks("c") and np.isin(models[~partial], ("", "3pl")).any())
    )
    if incomplete and (doubtful := [name for name in unused if _is_real(frame[name])]):
        raise IrtsaeError(
            f"The columns {listing(doubtful)} of {columns.source} may hold parameters that it "
            "otherwise lacks, under headings that are not known. Call them a, b, c, d1, d2, ..., "
            "with step k at b - dk; or remove them. If the items have no guessing or no slopes, "
            "say so with --item-model 2pl or rasch."
        )
    if unused:
        warn(
            f"The columns {listing(unused)} of {columns.source} are not used. To fix parameters, "
            "call them a, b, c, d1, d2, ..."
        )


def _plain(name: str) -> str:
    """A name in lower case with "_" between words, less a symbol in brackets: "Slope (aj)"."""
    words = re.sub(r"(?<=\w) ?\([abcdt] ?[ij]?,? ?\d?\)", "", fold(name))
    return re.sub(r"[\W_]+", "_", words).strip("_")


def _roles(table: Table, is_iea: bool) -> dict[str, str]:
    """The role of each column that has one. Some headings mean one thing in one source only."""
    plain = {name: _plain(name) for name in table.frame}
    # Outside the IEA's tables, a "step" may be b + d, b - d or the threshold itself.
    has_steps = is_iea or ("D" in plain and {"slope", "location"} <= set(plain.values()))
    patterns = _ROLES | ({"d#": r"(?:d|step_?)(\d+)"} if has_steps else {})
    roles = {
        name: role.replace("#", str(int(match[1]))) if "#" in role else role
        for name, words in plain.items()
        for role, pattern in patterns.items()
        if (match := re.fullmatch(pattern, words))
    }
    is_dire = "ItemID" in plain and bool(
        {"test", "subtest", "itemLocation", "scorePoints"} & {*plain}
    )
    if "d" in roles and is_dire != ("D" in roles) and {"a1", "b"}.isdisjoint(roles.values()):
        raise IrtsaeError(
            f"Column 'd' of {table.name} may hold difficulties, as in the R packages Dire and "
            "EdSurvey, or intercepts, as in mirt. Call it 'b' or 'intercept'."
        )
    special = {"D": "constant"} if "d" in roles else {}
    if "xsi" in roles.values():
        special["B"] = "loading1"  # TAM's slope
    if is_dire and "a1" not in roles.values():
        # In Dire and EdSurvey d is the difficulty, and d0 cancels from every probability. Without
        # a difficulty, d1, d2, ... are the thresholds themselves.
        if "d" not in roles and "b" not in roles.values():
            special |= {name: re.sub(r"^d(?=\d)", "b", role) for name, role in roles.items()}
        special |= {"d": "b", "D": "constant", "d0": "ignored"}
    return {name: special.get(name, role) for name, role in roles.items()}


def _numbers(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    """A column's `rows` as numbers, less any standard errors, as in "1.253 (0.078)"."""
    column = table.frame[name]
    if not pd.api.types.is_numeric_dtype(column):
        # Rows of other items are emptied, not cut, so that messages count rows as the file does.
        column = column.astype("str").where(np.isin(np.arange(len(column)), rows))
        bare = column.str.replace(rf"(\d){_BRACKETED}$", r"\1", regex=True)
        if not bare.equals(column):
            bare = cells.settle({name: bare}, None, ".")[0][name]
        table = table.with_frame(bare.to_frame(name))
    return table.numbers(name, allow_missing=True)[rows]


def _is_words(column: pd.Series) -> bool:
    """Whether a column such as "difficulty" holds only words, such as "hard"."""
    texts = cells.distinct(column.astype(object))[1]
    texts = texts[~cells.is_blank(texts)]
    return len(texts) > 0 and not texts.str.match(r"[-−+(]?[.,]?\d").any()


def _is_real(column: pd.Series) -> bool:
    """Whether a column holds fractions or negative numbers, even as text, and so no counts."""
    real = rf"([-−]\d[\d.,]*|\d*[.,]\d*[1-9]\d*)({_BRACKETED})?"
    return bool(column.astype("str").str.fullmatch(real).any())


def _may_be_parameter(name: str, column: pd.Series, source: str) -> bool:
    """Whether a column with no role may matter. One that declares the normal metric is refused."""
    says_normal = column.astype("str").str.match(r"(?i)normal|probit|ogive").any()
    if says_normal and re.search("metric|link", _plain(name)):
        raise IrtsaeError(
            f"Column {name!r} of {source} says that its slopes are those of the normal curve. "
            "Replace it by a column 'scaling_constant' that holds 1.7."
        )
    if column.isna().all() or re.search(_STATISTIC, _plain(name)):
        return False
    return _is_real(column) or bool(re.match(_INSTRUCTION, _plain(name)))
