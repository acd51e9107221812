"""Columns that a glob such as "M*" catches among the items, but that are no items.

A total, a response time or a 0/1 covariate would otherwise be calibrated as an item. Some signs
settle it alone: an agency's naming, labels that give no credit, being a sum of other columns, and
being of a series that has nothing to do with ability. An odd name, being held by every booklet, a
long scale and little relation to ability each fit some real items, so it takes two of those. Names
are compared only by their shape, so their language is of no account. Naming a column outright
insists on it.

A 0/1 column that is computed from other items is left to `dependence.py`.
"""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from irtsae.data.files.codebook import NOT_GIVEN
from irtsae.data.files.names import Patterns, caught_by_glob, split, without
from irtsae.data.files.tables import Table
from irtsae.data.responses import agencies
from irtsae.data.responses.checks import item_rest_correlations
from irtsae.data.responses.schemes import MAX_SCORE
from irtsae.data.responses.scoring import LABELS, Item, LeftOut, shown
from irtsae.errors import IrtsaeError, listing, warn

_RARE = 0.2  # of the columns caught
_LEAST_STUDENTS = 30  # to judge a correlation or a sum by


def screen(
    items: dict[str, Item],
    patterns: Patterns,
    declared: Collection[str],
    table: Table,
    left_out: LeftOut,
) -> None:
    """Refuse the outsiders, naming them all, and leave out the agencies' certain duplicates.

    The `declared` columns have a key or scores of their own, which vouches for them.
    """
    patterns, selected = split(patterns, table.header), list(items)
    caught = caught_by_glob(patterns, selected)
    doubted = [name for name in caught if name not in declared]

    # PISA's M034R01 is the same answer as its score M034Q01T.
    scored = {name.upper()[: name.upper().find("Q") + 3] for name in items}
    raw = [name for name in doubted if re.fullmatch(r"P?[MRS]\d{3}R\d\d", name.upper())]
    if copies := [name for name in raw if f"{name[:-3].upper()}Q{name[-2:]}" in scored]:
        warn(
            f"{listing(copies)} in {table.name} hold the raw responses to items that are also "
            f"there as scores, and are left out. {without(patterns, copies, selected)}"
        )
    left_out.drop(items, copies, agencies.RAW)

    unnumbered = [name for name in caught if not re.search(r"\d", name)]
    reasons = {name: "has no number" for name in unnumbered if 4 * len(unnumbered) <= len(items)}
    verdicts = _by_file(items, table)
    reasons |= {name: verdicts[name] for name in doubted if verdicts.get(name)}
    # Many outsiders shift what is typical and so hide others, so the rest are compared again.
    while doubted and len(rest := {n: i for n, i in items.items() if n not in reasons}) >= 4:
        more = {n: why for n, why in _by_comparison(rest, verdicts).items() if n in doubted}
        if not more:
            break
        reasons |= more
    if odd := [name for name in items if name in reasons]:
        examples = {reasons[name]: f"{name!r} {reasons[name]}" for name in reversed(odd)}
        raise IrtsaeError(
            f"The pattern {','.join(patterns)!r} catches {listing(odd)} in {table.name}, unlike "
            f"the other columns: {'; '.join(sorted(examples.values())[:5])}. "
            f"{without(patterns, [*copies, *odd], selected)} Where one is an item, add its "
            "name to `items`."
        )

    of_timss = {
        name: items[name]
        for subject in ("mathematics", "science")
        for name in agencies.column_kinds(f"timss-{subject}", items)
    }
    if parts := [n for n in agencies.parts_of_derived(of_timss, table.codebook) if n in caught]:
        warn(
            f"{listing(parts)} in {table.name} are parts of derived items that are also among the "
            "items. TIMSS scales only the derived score, so the parts are left out. To use the "
            "parts instead, exclude the derived items with '!'."
        )
    left_out.drop(items, parts, agencies.PARTS)


def _by_file(items: dict[str, Item], table: Table) -> dict[str, str]:
    """The reasons that an agency's naming gives, or labels without credit where most have it.

    A column that is named as TIMSS or PISA name their items is there too, with no reason.
    """
    verdicts = {
        name: kind and f"is among the {kind} that --preset {preset} leaves out"
        for preset in agencies.PRESETS
        if "" in agencies.column_kinds(preset, items).values()
        for name, kind in agencies.column_kinds(preset, table.header).items()
        if name in items
    }
    mostly_labelled = 2 * sum(item.source == LABELS for item in items.values()) > len(items)
    return verdicts | {
        name: verdicts.get(name) or "has labels that give no credit, and no key"
        for name, item in items.items()
        if mostly_labelled and item.lacks_key and item.uncovered
    }


def _by_comparison(items: dict[str, Item], familiar: Collection[str]) -> dict[str, str]:
    """The reason against each column that differs from the typical one in enough ways.

    A *series* is the names that differ only in their numbers. The `familiar` names are never odd,
    and labels that give credit vouch for a column.
    """
    names, columns = pd.Series(list(items), dtype=object), list(items.values())
    rare = max(_RARE * len(names), 1)
    series = names.str.replace(r"\d+", "0", regex=True)
    odd = _odd_names(names, rare) & ~names.isin(list(familiar))
    alone = odd & ~series.duplicated(keep=False)

    top = np.array([item.scores.max() for item in columns])
    long_scale = top > max(2 * np.median(top), 2)
    held = np.array([item.counts.total() - item.count(NOT_GIVEN) for item in columns])
    everywhere = held > max(1.8 * np.median(held[held > 0].tolist() or [0]), 0.9 * held.max())
    everywhere &= everywhere.sum() <= rare
    # Many codes that are no scores, and not just a stray one for missing.
    unscorable = np.array(
        [2 * i.total(i.strays) > n or i.zeroless for i, n in zip(columns, held, strict=True)]
    )
    unscorable &= 2 * unscorable.sum() <= len(names)
    many_codes = np.array([len(item.counts) > 2 * MAX_SCORE for item in columns])

    scores = np.array([item.sample(10_000) for item in columns])
    unrelated, unrelated_series = _unrelated_to_ability(scores, series, alone)
    is_sum = [
        suspect and _is_sum(scores, k, ~long_scale, of_some=odd[k])
        for k, suspect in enumerate(long_scale | unscorable)
    ]
    rules = {
        "is a sum of other columns": is_sum,
        "has {codes}": unscorable & (odd | everywhere | many_codes),
        "has another kind of name, and is held by every booklet": alone & everywhere,
        "has another kind of name, and hardly goes with ability": odd & unrelated,
        "is held by every booklet, and hardly goes with ability": everywhere & unrelated,
        "runs up to {top}, and hardly goes with ability": long_scale & unrelated,
        "is of a series that hardly goes with ability": unrelated_series
        & ~names.isin(list(familiar)),
    }
    return {
        names[k]: reason.format(codes=shown(columns[k].strays or columns[k].uncovered), top=top[k])
        for reason, fits in reversed(rules.items())  # so that the first reason is the one given
        for k in np.flatnonzero(fits)
        if columns[k].source != LABELS
    }


def _odd_names(names: pd.Series, rare: float) -> pd.Series:
    """Which names have a rare shape, a number of another length, or another's name and a suffix.

    A shape has "a" for each letter and "0" for each number. The letter of a part, as in M3B, counts
    neither for the shape nor as a suffix, while the end of M3_F does.
    """
    shapes = names.map(lambda name: re.sub(r"\d+", "0", re.sub(r"[^\W\d_]", "a", name)))
    shapes = shapes.str.replace(r"0a$", "0", regex=True)
    digits = names.str.count(r"\d")
    suffixed = names.str.extract(r"^(.*\d)(?:\D{2,}|[^\dA-Ha-h])$")[0].isin(names)
    return (
        (shapes.map(shapes.value_counts()) <= rare)
        | (abs(digits - digits.median()) >= 2)
        | suffixed
    )


def _unrelated_to_ability(
    scores: np.ndarray, series: pd.Series, alone: pd.Series
) -> tuple[np.ndarray, pd.Series]:
    """Which columns go with the rest far less than is typical, and which whole series do.

    The measure is the item-rest correlation r, with a standard error of about 1 / √n. Weak items
    are real, so a column takes more proof unless its name is `alone` of its kind. A series of three
    or more pools its evidence. It may be half of all the columns, as a flag for every item is, and
    so it is compared with the best series and not with the median column.
    """
    r, n = item_rest_correlations(scores.T, np.ones(len(series), dtype=bool))
    judged, error = n >= _LEAST_STUDENTS, 1 / np.sqrt(np.maximum(n, 1))
    typical = np.median(r[judged].tolist() or [0])
    unrelated = np.where(
        alone, (r < 0.4 * typical) & (r + 3 * error < typical), r + 2 * error < 0.35 * typical
    )
    sums = pd.DataFrame({"columns": judged, "n": n, "rn": r * n}).groupby(series).transform("sum")
    pooled, pooled_error = (sums["rn"] / sums["n"]).where(sums["columns"] >= 3), sums["n"] ** -0.5
    best = pooled.max()
    return unrelated & judged, (pooled < 0.25 * best) & (pooled + 4 * pooled_error < best)


def _is_sum(scores: np.ndarray, row: int, ordinary: np.ndarray, *, of_some: bool) -> bool:
    """Whether a regression on the `ordinary` columns, or on their total, explains 98% of one."""
    held = scores[row] >= 0
    outcome = scores[row, held].astype(float)
    others = np.maximum(scores[ordinary & (np.arange(len(scores)) != row)][:, held], 0).T
    if len(outcome) < _LEAST_STUDENTS or outcome.std() == 0 or others.shape[1] < 3:
        return False
    each_apart = of_some and len(outcome) > 3 * others.shape[1]
    design = np.column_stack([others if each_apart else others.sum(axis=1), np.ones(len(outcome))])
    residuals = outcome - design @ np.linalg.lstsq(design, outcome)[0]
    return bool(residuals.var() < 0.02 * outcome.var())
