"""The items of a fit, which may have been merged or left out, and new students' scores on them.

Items that depend on one another are merged into one partial-credit item. Its score is the rank of
the parts' sum among the sums that occur, so no score is left unused. `regrouped` does that to an
`Assessment`, and records it in `Assessment.merges`. `new_responses` repeats it for the students
that a fit is to score.
"""

import copy
import os
import re
from collections.abc import Iterable, Sequence

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.data.files.names import find, find_one
from irtsae.data.files.tables import Table
from irtsae.data.responses.agencies import JOINED, paper_twins
from irtsae.data.responses.schemes import MAX_SCORE
from irtsae.errors import IrtsaeError, counted, listing, warn

type Merges = str | Iterable[str | Iterable[str]]

_REMEDY = (
    "Give scores, and leave empty the items not given. For raw codes or a key, pass "
    "irtsae.Assessment(students, items, codes=..., key=...)."
)


def read_merges(merges: Merges, names: list[str]) -> list[list[int]]:
    """The positions of the items in ``"A+B,C+D"``, ``["A+B"]`` or ``[["A", "B"]]``."""
    try:
        texts = merges.split(",") if isinstance(merges, str) else merges
        groups = [_parts(text, names) if isinstance(text, str) else list(text) for text in texts]
    except TypeError:
        groups = [[]]
    sets = [[names.index(find_one(name, names, "the items")) for name in group] for group in groups]
    if any(len(items) < 2 for items in sets) or len(set().union(*sets)) < sum(map(len, sets)):
        raise IrtsaeError(
            f"merge_items is {merges!r}. Give sets of two or more items, with no item in two of "
            "them, as in 'Q1A+Q1B,Q7+Q8'."
        )
    return sets


def _parts(text: str, names: list[str]) -> list[str]:
    """Split at "+", except within the name of an item that was merged before."""
    whole_names = sorted((name for name in names if "+" in name), key=len, reverse=True)
    part = "|".join([*map(re.escape, whole_names), "[^+]*"])
    return re.findall(rf"({part})\+", re.sub(r"\s*\+\s*", "+", f"{text.strip()}+"))


def regrouped(
    data: Assessment, merged: Sequence[Sequence[int]], dropped: Sequence[int]
) -> tuple[Assessment, np.ndarray]:
    """A copy with each set in `merged` as one item, at its first one's place, and less `dropped`.

    Also returns each new item's old position, and -1 for a merged one.
    """
    sets = [sorted(parts) for parts in merged]
    remaining = np.delete(
        range(data.n_items), [*dropped, *(i for parts in sets for i in parts[1:])]
    )
    result = copy.copy(data)
    vars(result).pop("max_scores", None)  # cached
    result.responses = data.responses.take(remaining, axis=1)
    result.item_names = [data.item_names[item] for item in remaining]
    merges = {}
    for parts in sets:
        place = np.searchsorted(remaining, parts[0])
        names = [data.item_names[item] for item in parts]
        name = result.item_names[place] = "+".join(names)
        totals = _sum_of_parts(data.responses[:, parts], name, data.students.name)
        sums = np.unique(totals[totals >= 0])
        if not 2 <= len(sums) <= MAX_SCORE + 1:
            raise IrtsaeError(
                f"{name!r} cannot be one item: the students who had all its parts have {len(sums)} "
                f"different sums, and an item needs 2 to {MAX_SCORE + 1}. Merge other items, or "
                "keep one of these and leave the rest out."
            )
        result.responses[:, place] = np.where(totals >= 0, np.searchsorted(sums, totals), -1)
        merges[name] = {
            "parts": names,
            "tops": data.max_scores[parts].tolist(),
            "sums": sums.tolist(),
        }
    result.merges = (data.merges or {}) | merges or None
    if data.item_models:  # a merged item has that of its first part
        models = (data.item_models[data.item_names[item]] for item in remaining)
        result.item_models = dict(zip(result.item_names, models, strict=True))
    facts = {"items left out": [data.item_names[i] for i in dropped], "items merged": [*merges]}
    result.scoring = data.scoring | {
        fact: ", ".join(filter(None, [data.scoring.get(fact), *items]))
        for fact, items in facts.items()
        if items
    }
    return result, np.where(np.isin(remaining, [parts[0] for parts in sets]), -1, remaining)


def _sum_of_parts(parts: np.ndarray, name: str, source: str) -> np.ndarray:
    """From students by parts: each one's sum, or -1 if a part is lacking."""
    whole = (parts >= 0).all(axis=1)
    if len(rows := np.flatnonzero((parts >= 0).any(axis=1) & ~whole) + 1):
        warn(
            f"{counted(len(rows), 'student')} of {source} answered only part of {name!r}, so it "
            f"counts as not given to them (data rows {listing(rows, 5)})."
        )
    return np.where(whole, parts.sum(axis=1), -1)


def item_columns(fitted: Assessment) -> list[str]:
    """Every column that can hold an item of the fit, or a part of one."""
    parts = [part for merge in (fitted.merges or {}).values() for part in merge["parts"]]
    return list(dict.fromkeys([*fitted.item_names, *parts]))


def new_responses(fitted: Assessment, tops: np.ndarray, new: Assessment | Table) -> np.ndarray:
    """int8 scores, students by the fit's items, with -1 for none. `tops` are the items' highest."""
    table, names = (new, new.header) if isinstance(new, Table) else (new.students, new.item_names)
    _check_columns(fitted, names, table.name, all_items=isinstance(new, Assessment))

    def scores(item: str, top: int) -> np.ndarray:
        """From the item's column or else its parts', whose sum counts as the nearest in the fit."""
        values = np.full(len(table.frame), np.nan)
        if find(item, names):
            values = _column(new, find_one(item, names, table.name))
        elif merge := (fitted.merges or {}).get(item):
            parts = np.column_stack(list(map(scores, merge["parts"], merge["tops"])))
            totals = _sum_of_parts(parts, item, table.name)
            values = np.where(
                totals >= 0, np.abs(totals[:, None] - merge["sums"]).argmin(axis=1), np.nan
            )
        if (bad := ~np.isnan(values) & ~np.isin(values, np.arange(top + 1))).any():
            raise IrtsaeError(
                f"Item {item!r} has the scores 0 to {top} in the fit, but {table.name} has "
                f"{listing(f'{value:g}' for value in np.unique(values[bad]))} in data rows "
                f"{listing(np.flatnonzero(bad) + 1)}. {_REMEDY}"
            )
        return np.nan_to_num(values, nan=-1).astype(np.int8)

    return np.column_stack(list(map(scores, fitted.item_names, tops.tolist())))


def _column(new: Assessment | Table, name: str) -> np.ndarray:
    """One item's scores, with NaN where there is none."""
    if isinstance(new, Table):
        # Declared missing codes stay, to be refused: omitted is not the same as not given.
        return new.parse(name, new.frame[new.column(name)], f" {_REMEDY}")
    scores = new.responses[:, new.item_names.index(name)]
    return np.where(scores < 0, np.nan, scores)


def _check_columns(fitted: Assessment, names: list[str], source: str, all_items: bool) -> None:
    """Refuse new columns that cannot be matched to the fit's items, and name those left over.

    Unless they are `all_items`, a column counts as left over only if it is named as the items are,
    and the fit's table lacked it.
    """
    # A fit saved without `Assessment.merges` can read only the merged items themselves.
    for item in fitted.scoring.get("items merged", "").split(", "):
        if item in fitted.item_names and fitted.merges is None and not find(item, names):
            raise IrtsaeError(
                f"This saved fit does not say which sums the scores of {item!r} stand for. Give "
                f"those scores in a column {item!r}, or fit again."
            )
    wanted = item_columns(fitted)
    twins = paper_twins([*wanted, *names]) if f"left out: {JOINED}" in fitted.scoring else {}
    if paper := [name for name in twins if name not in wanted]:
        raise IrtsaeError(
            f"{listing(paper)} of {source} are on paper, and the fit has them under their names on "
            f"computer. Put their scores in those columns ({twins[paper[0]]!r} for {paper[0]!r}), "
            "and remove them."
        )
    used = {column for item in wanted for column in find(item, names)}
    if not used:
        raise IrtsaeError(
            f"{source} has none of the fit's items {listing(wanted)}, but {listing(names)}. "
            "Name the columns as in the fit."
        )
    used.update(fitted.scoring.get("items left out", "").split(", "))
    others = [name for name in names if name not in used]
    if not all_items:
        forms = {re.sub(r"\d+", r"\\d+", re.escape(item)) for item in wanted}
        if start := os.path.commonprefix(wanted):  # noqa: RUF071  (these are no paths)
            forms.add(rf"{re.escape(start)}.*\d.*")
        alike = filter(re.compile("|".join(forms)).fullmatch, others)
        others = [name for name in alike if name not in fitted.students.header]
    if others:
        warn(
            f"{listing(others)} of {source} are not among the fit's items, so they do not count. "
            "If they are, name them as in the fit."
        )
