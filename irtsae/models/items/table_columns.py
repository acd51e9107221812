"""Which column of an item table holds which parameter, under the names that sources give them."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from irtsae.data.files import cells
from irtsae.data.files.labels import fold
from irtsae.data.files.tables import Table
from irtsae.data.files.workbooks import IEA_SLOPE
from irtsae.errors import IrtsaeError, listing, warn

# Each role, and the names that have it once `_plain` has tidied them. "#" is a score's number.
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
_PARAMETER_LIKE = re.compile(
    r"slope|discrim|diffic|locat|guess|asympt|step|thresh|interc|easiness|loading|param|xsi|slip"
    r"|^(alpha|beta|gamma|delta|tau|lambda)|^[abcd]_?\d|(^|_)[abcdgu]$|_d\d+$"
    r"|^(metric|link|fixed|free|anchor|exclude|drop|annul)"  # these say how to take the others
)
_NO_PARAMETER = re.compile(
    r"(^|_)(se|s_e|sd|std|stderr|error|rmsd|rmsea|mean|m|n|p|pvalue|pbis|rpb|percent|(in|out)?fit"
    r"|missing_?(value|code)|est_guess|b_cat\d+_dim\d)(_|$)"
)
# The roles that give an item its slope, its place on the scale, and its steps.
_SLOPES = r"a1?|loading1"
_ORIGINS = r"b\d*|d0?|intercept|xsi|axsi\d+"
_STEPS = r"(b|d|axsi)\d+"
_DIRE_COLUMNS = {"test", "subtest", "itemLocation", "scorePoints"}  # beside "ItemID"
_WITH_ERROR = r"(\d)\s*\(\s*[\d.,]+\s*\)$"  # "1.253 (0.078)"


@dataclass
class Columns:
    """A table's numbers by role, with NaN for an empty cell, and the columns that they are from."""

    source: str
    items: pd.Index
    values: dict[str, np.ndarray] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)

    def __contains__(self, role: str) -> bool:
        return role in self.values and not np.isnan(self.values[role]).all()

    def __getitem__(self, role: str) -> np.ndarray:
        return self.values.get(role, np.full(len(self.items), np.nan)).copy()

    def numbered(self, stem: str) -> np.ndarray:
        """Items by scores: the columns `stem`1, `stem`2, ..."""
        found = [re.fullmatch(rf"{stem}(\d+)", role) for role in self.values]
        last = max((int(match[1]) for match in found if match), default=0)
        columns = [self[f"{stem}{k}"] for k in range(1, last + 1)]
        return np.array(columns).reshape(last, len(self.items)).T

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

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Raise for the items marked `wrong`, which `problem` names at its "{}"."""
        if wrong.any():
            raise IrtsaeError(f"{self.source} {problem.replace('{}', listing(self.items[wrong]))}")


def is_iea(table: Table) -> bool:
    """Whether the headings are those of TIMSS's and PIRLS's workbooks."""
    return any(re.match(IEA_SLOPE, fold(name)) for name in table.frame.columns)


def read_columns(
    table: Table, rows: np.ndarray, items: pd.Index, known: list[str], partial: np.ndarray,
    models: np.ndarray, *, optional: bool,
) -> Columns:  # fmt: skip
    """The parameters in `rows`, which belong to `items`, of which some are `partial` credit.

    `models` are those that the user stated, and empty for other items.
    `known` columns serve another purpose. If that is reason enough for the table, parameters are
    `optional`.
    """
    found, unused = Columns(table.name, items), []
    roles = _roles(table)
    for name in sorted(table.frame.columns.difference(known, sort=False), key=lambda n: len(n) > 1):
        role, column = roles.get(name), table.frame[name].iloc[rows]
        if role is None or (len(name) > 2 and _is_words(column)):
            _refuse_normal_metric(table, name, column)
            unused += [name] if _may_be_parameter(name, column) else []
            continue
        # Tables of right/wrong and of partial-credit items, once stacked, have two columns for b.
        values, earlier = _numbers(table, name, rows), found[role]
        if (np.abs(values - earlier) > 1e-3).any():
            if found.names[role] in ("a", "b") and np.nanmax(np.abs(values)) <= 1:
                unused.append(name)  # the classical difficulty or discrimination
                continue
            raise IrtsaeError(
                f"The columns {found.names[role]!r} and {name!r} of {table.name} name the "
                "same parameter, and differ. Remove one."
            )
        found.values[role] = np.where(np.isnan(earlier), values, earlier)
        found.names.setdefault(role, name)
    if not found.values and not optional:
        raise IrtsaeError(
            f"{table.name} has none of the columns model, a, b, c, d1, d2, ...; it has "
            f"{listing(table.frame.columns)}. Rename the columns that you want used."
        )
    if found.values and not _has(found, _ORIGINS):
        # Nothing fixes the origin, and any column of numbers may have been meant to.
        others = table.frame.drop(columns=[*known, *roles, *unused], errors="ignore")
        unused += [name for name in others if _has_numbers(others[name].iloc[rows])]
    _report(table.frame[unused].iloc[rows], found, partial, models)
    return found


def _has(found: Columns, roles: str) -> bool:
    return any(re.fullmatch(roles, role) for role in found.values)


def _report(unused: pd.DataFrame, found: Columns, partial: np.ndarray, models: np.ndarray) -> None:
    """Refuse `unused` columns of numbers if they may hold a parameter that the table lacks."""
    needed = {
        _ORIGINS: True,
        _SLOPES: (models != "rasch").any(),
        _STEPS: partial.any(),
        "c": np.isin(models[~partial], ("", "3pl")).any(),
    }
    lacking = found.values and any(needed[roles] and not _has(found, roles) for roles in needed)
    if lacking and (doubtful := [name for name in unused if _has_numbers(unused[name])]):
        raise IrtsaeError(
            f"The columns {listing(doubtful)} of {found.source} may hold parameters that it "
            "otherwise lacks, under headings that are not known. Call them a, b, c, d1, d2, ..., "
            "with step k at b - dk; or remove them. If the items have no guessing or no slopes, "
            "say so with --item-model 2pl or rasch."
        )
    if len(unused.columns):
        warn(
            f"The columns {listing(unused.columns)} of {found.source} are not used. To fix "
            "parameters, call them a, b, c, d1, d2, ..."
        )


def _refuse_normal_metric(table: Table, name: str, column: pd.Series) -> None:
    says = column.astype("str").str.match(r"(?i)normal|probit|ogive").any()
    if says and re.search("metric|link", _plain(name)):
        raise IrtsaeError(
            f"Column {name!r} of {table.name} says that its slopes are those of the normal curve. "
            "Replace it by a column 'scaling_constant' that holds 1.7."
        )


def _plain(name: str) -> str:
    """A name in lower case with "_" between words, less a symbol in brackets: "Slope (aj)"."""
    words = re.sub(r"(?<=\w) ?\([abcdt] ?[ij]?,? ?\d?\)", "", fold(name))
    return re.sub(r"[\W_]+", "_", words).strip("_")


def _roles(table: Table) -> dict[str, str]:
    plain = {name: _plain(name) for name in table.frame.columns}
    patterns = dict(_ROLES)
    if is_iea(table) or ("D" in plain and {"slope", "location"} <= set(plain.values())):
        # Elsewhere a "step" may be b + d, b - d or the threshold itself.
        patterns["d#"] = r"(?:d|step_?)(\d+)"
    roles = {
        name: role.replace("#", str(int(match[1]))) if "#" in role else role
        for name, words in plain.items()
        for role, pattern in patterns.items()
        if (match := re.fullmatch(pattern, words))
    }
    if "d" in roles and "D" in roles:
        roles["D"] = "constant"
    like_dire = "ItemID" in plain and not _DIRE_COLUMNS.isdisjoint(plain)
    if "d" in roles and like_dire != ("D" in roles) and {"a1", "b"}.isdisjoint(roles.values()):
        raise IrtsaeError(
            f"Column 'd' of {table.name} may hold difficulties, as in the R packages Dire and "
            "EdSurvey, or intercepts, as in mirt. Call it 'b' or 'intercept'."
        )
    if like_dire and "a1" not in roles.values():
        # The R packages Dire and EdSurvey: d is the difficulty, and without one d1, d2, ... are
        # the thresholds themselves.
        roles |= {name: role for name, role in (("d", "b"), ("D", "constant")) if name in roles}
        roles |= {"d0": "ignored"} if "d0" in roles else {}  # it cancels from every probability
        if "b" not in roles.values():
            roles = {name: re.sub(r"^d(?=\d)", "b", role) for name, role in roles.items()}
    if "B" in roles and "xsi" in roles.values():
        roles["B"] = "loading1"  # TAM's slope
    return roles


def _numbers(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    column = table.frame[name]
    if not pd.api.types.is_numeric_dtype(column):
        # Rows of other items are emptied, not cut, so that messages count rows as the file does.
        column = column.astype("str").where(np.isin(np.arange(len(column)), rows))
        bare = column.str.replace(_WITH_ERROR, r"\1", regex=True)
        if not bare.equals(column):
            bare = cells.settle({name: bare}, None, ".")[0][name]
        table = table.with_frame(bare.to_frame(name))
    return table.numbers(name, allow_missing=True)[rows]


def _is_words(column: pd.Series) -> bool:
    """Whether a column such as "difficulty" holds only words, such as "hard"."""
    texts = cells.distinct(column.astype(object))[1]
    texts = texts[~cells.is_blank(texts)]
    return len(texts) > 0 and not texts.str.match(r"[-−+(]?[.,]?\d").any()


def _has_numbers(column: pd.Series) -> bool:
    """Whether a column holds fractions or negative numbers, even as text."""
    return bool(column.astype("str").str.fullmatch(r"[-−]\d[\d.,]*|\d*[.,]\d*[1-9]\d*").any())


def _may_be_parameter(name: str, column: pd.Series) -> bool:
    if column.isna().all() or _NO_PARAMETER.search(_plain(name)):
        return False
    fractions = column.dtype.kind == "f" and bool((column.dropna() % 1 != 0).any())
    return fractions or bool(_PARAMETER_LIKE.search(_plain(name)))
