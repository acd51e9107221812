"""Columns that a glob such as "M*" catches among the items, but that are no items.

A total, a response time or a 0/1 covariate would otherwise be calibrated as an item. Some signs
settle it alone: an agency's naming, labels that give no credit, being a sum of other columns. An
odd name, being held by every booklet, a long scale and little relation to ability each fit some
real items, so it takes two of those. Naming a column outright insists on it.

A 0/1 column that is computed from other items is left to `dependence.py`.
"""

import os
import re
from collections import Counter
from collections.abc import Collection

import numpy as np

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
# A 0/1 flag that goes with ability has the numbers of an item, so only its name can give it away.
_TELLTALE = (
    r"time|timing|rt|secs|seconds|duration|flag|flg|visits|actions|clicks|attempts|raw|tot(al)?|"
    r"sum|(sub)?score|mean|avg|pct|percent|count|book(let)?|form|version|(fe)?male|sex|gender|age|"
    r"grade|weight|wgt|miss(ing)?|completed?|absent|present"
)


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
    patterns = split(patterns, table.header)
    caught = caught_by_glob(patterns, list(items))
    if not caught:
        return
    doubted = [name for name in caught if name not in declared]

    # PISA's M034R01 is the same answer as its score M034Q01T.
    scored = {name.upper()[: name.upper().find("Q") + 3] for name in items}
    raw = [name for name in doubted if re.fullmatch(r"P?[MRS]\d{3}R\d\d", name.upper())]
    if copies := [name for name in raw if f"{name[:-3].upper()}Q{name[-2:]}" in scored]:
        warn(
            f"{listing(copies)} in {table.name} hold the raw responses to items that are also "
            f"there as scores, and are left out. {without(patterns, copies, list(items))}"
        )
    selected = list(items)
    left_out.drop(items, copies, agencies.RAW)

    unnumbered = [name for name in caught if not re.search(r"\d", name)]
    reasons = dict.fromkeys(
        unnumbered if 4 * len(unnumbered) <= len(items) else [], "has no number"
    )
    reasons |= {name: why for name, why in _by_file(items, table).items() if name in doubted}
    # Many outsiders shift what is typical and so hide others, so the rest are compared again.
    while doubted and len(rest := {n: i for n, i in items.items() if n not in reasons}) >= 4:
        more = {name: why for name, why in _by_comparison(rest).items() if name in doubted}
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

    of_timss = agencies.TIMSS.kinds(caught, "[MS]")
    parts = agencies.parts_of_derived(items, table.codebook) if of_timss else []
    if parts := [name for name in parts if name in of_timss]:
        warn(
            f"{listing(parts)} in {table.name} are parts of derived items that are also among the "
            "items. TIMSS scales only the derived score, so the parts are left out. To use the "
            "parts instead, exclude the derived items with '!'."
        )
    left_out.drop(items, parts, agencies.PARTS)


def _by_file(items: dict[str, Item], table: Table) -> dict[str, str]:
    """The reasons that an agency's naming gives, or labels without credit where most have it."""
    reasons = {}
    for preset in agencies.PRESETS:
        if "" in agencies.column_kinds(preset, items).values():
            reasons |= {
                name: f"is among the {kind} that --preset {preset} leaves out"
                for name, kind in agencies.column_kinds(preset, table.header).items()
                if kind and name in items
            }
    mostly_labelled = 2 * sum(item.source == LABELS for item in items.values()) > len(items)
    unkeyed = [
        n for n, item in items.items() if mostly_labelled and item.lacks_key and item.uncovered
    ]
    reasons = dict.fromkeys(unkeyed, "has labels that give no credit, and no key") | reasons
    return reasons if len(reasons) < len(items) else {}


def _by_comparison(items: dict[str, Item]) -> dict[str, str]:
    """The reason against each column that differs from the typical one in enough ways."""
    names, columns = list(items), list(items.values())
    rare = max(_RARE * len(names), 1)
    series = np.array([re.sub(r"\d+", "0", name) for name in names])
    in_series = _frequency(series)
    strange, suffixed = _odd_names(names, rare)
    words = _telltale_words(names)
    telltale = words != ""

    top = np.array([item.scores.max() for item in columns])
    long_scale = top > max(2 * np.median(top), 2)
    held = np.array([item.counts.total() - item.count(NOT_GIVEN) for item in columns])
    everywhere = held > max(1.8 * np.median(held[held > 0].tolist() or [0]), 0.9 * held.max())
    everywhere &= everywhere.sum() <= rare
    # Many codes that are no scores, and not just a stray one for missing.
    unscorable = 2 * np.array([item.total(item.strays) for item in columns]) > held
    unscorable |= [item.zeroless for item in columns]
    unscorable &= 2 * unscorable.sum() <= len(names)
    if not (strange | telltale | long_scale | everywhere | unscorable).any():
        return {}

    scores = np.array([item.sample(10_000) for item in columns])
    alone = strange & (in_series == 1)
    unrelated, relation = _relation_to_ability(scores, series, alone)
    many_codes = np.array([len(item.counts) > 2 * MAX_SCORE for item in columns])
    is_sum = long_scale | unscorable
    for k in np.flatnonzero(is_sum):
        is_sum[k] = _is_sum(scores, k, ~long_scale, of_some=strange[k] or telltale[k])
    # Real items may be a series such as RT1, RT2, RT3, but then they behave as items.
    unlike_items = np.where(
        in_series >= 3, (relation < 0.6) | unscorable, _frequency(words) <= rare
    )
    rules = {
        "is a sum of other columns": is_sum,
        "has {codes}": unscorable & (strange | everywhere | many_codes),
        "has another kind of name, and is held by every booklet": alone & everywhere,
        "has another kind of name, and hardly goes with ability": strange & unrelated,
        "is held by every booklet, and hardly goes with ability": everywhere & unrelated,
        "runs up to {top}, and hardly goes with ability": long_scale & unrelated,
    }
    credited = np.array([item.source == LABELS for item in columns])  # labels vouch for these
    rules = {reason: fits & ~credited for reason, fits in rules.items()}
    rules = {"has the word {word!r} in its name": telltale & (suffixed | unlike_items), **rules}
    # Of a flag for every item, chance hides some that the series as a whole gives away.
    betrayed = np.isin(series, series[np.any(list(rules.values()), axis=0)]) & ~credited
    rules["is of a series that hardly goes with ability"] = betrayed & strange & (relation < 0.2)
    return {
        names[k]: reason.format(
            codes=shown(columns[k].strays or columns[k].uncovered), top=top[k], word=str(words[k])
        )
        for reason, fits in reversed(rules.items())  # so that the first reason is the one given
        for k in np.flatnonzero(fits)
    }


def _frequency(values: Collection[object]) -> np.ndarray:
    """How often each value occurs among them all."""
    counts = Counter(values)
    return np.array([counts[value] for value in values])


def _odd_names(names: list[str], rare: float) -> tuple[np.ndarray, np.ndarray]:
    """Which names are strange, and which of all are another's name with a suffix, as M3_F is.

    A name is strange if it has such a suffix, a rare shape, or a number of another length. Its
    shape has "a" for each letter and "0" for each number. The letter of a part, as in M3B, counts
    for nothing, and a name that TIMSS or PISA would give to an item is never strange.
    """
    shapes = [re.sub(r"\d+", "0", re.sub(r"[^\W\d_]", "a", name)) for name in names]
    rare_shape = _frequency([re.sub(r"0a$", "0", shape) for shape in shapes]) <= rare
    digits = np.array([sum(map(str.isdigit, name)) for name in names])
    stems = [re.fullmatch(r"(.*\d)(\D{2,}|[^\dA-Ha-h])", name) for name in names]
    suffixed = np.array([stem is not None and stem[1] in names for stem in stems])
    kinds = [agencies.column_kinds(preset, names) for preset in agencies.PRESETS]
    usual = np.isin(names, [name for each in kinds for name in each if not each[name]])
    return (rare_shape | (abs(digits - np.median(digits)) >= 2) | suffixed) & ~usual, suffixed


def _telltale_words(names: list[str]) -> np.ndarray:
    """A word such as "total" or "time" in each name, or "". Items named by topic have none."""
    start = len(os.path.commonprefix(names))  # noqa: RUF071  (these are no paths)
    telltale, topics = [], Counter[tuple[str, ...]]()
    for name in names:
        text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{name} {name[start:]}").casefold()
        words = re.findall(r"[^\W\d_]+", text)
        telltale.append(next((word for word in words if re.fullmatch(_TELLTALE, word)), ""))
        if not telltale[-1]:
            topics[tuple(word for word in words if len(word) > 2)] += 1
    by_topic = topics.total() < 3 or max(topics.values()) < (1 - _RARE) * topics.total()
    return np.where(by_topic, "", telltale)


def _relation_to_ability(
    scores: np.ndarray, series: np.ndarray, alone: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which columns go with the rest far less than is typical, and the same for each one's series.

    The second is the series' median item-rest correlation as a share of the other columns', or NaN.
    Weak items are real, so the first takes more proof unless the name is `alone` of its kind.
    """
    r, n = item_rest_correlations(scores.T, np.ones(len(series), dtype=bool))
    judged, error = n >= _LEAST_STUDENTS, 1 / np.sqrt(np.maximum(n, 1))
    typical = np.median(r[judged].tolist() or [0])
    unrelated = np.where(
        alone, (r < 0.4 * typical) & (r + 3 * error < typical), r + 2 * error < 0.35 * typical
    )
    relation = np.full(len(series), np.nan)
    for inside in np.unique(series)[:, None] == series:
        others = np.median(r[judged & ~inside].tolist() or [0])
        if others > 0 and (judged & inside).any():
            relation[inside] = np.median(r[judged & inside]) / others
    return unrelated & judged, relation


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
