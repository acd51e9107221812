"""What to do about items that depend on each other: stop, warn, merge them or keep one.

The model can explain two items that agree beyond ability only by making both steep, until θ is
little more than their score. Whether it will do so depends on the rest of the test, so the items
are calibrated twice by EM: all together, and with one item for each dependent set. The sets
themselves are found by `data/responses/dependence.py`, and merged by `data/merging.py`.
"""

from collections.abc import Sequence

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.data.merging import Merges, read_merges, regrouped
from irtsae.data.responses.dependence import STRONG, DependentSet, find_sets, thinned
from irtsae.errors import IrtsaeError, listing, require_choice, warn
from irtsae.models.calibration.em import rough_fit
from irtsae.models.items.item_set import ItemSet
from irtsae.models.items.scale_checks import check_scales

_NOTABLE, _HARMFUL = 1.5, 2.0  # times the slope that an item has alone


def independent_items(
    data: Assessment, items: ItemSet, treatment: str, merges: Merges | None
) -> tuple[Assessment, ItemSet]:
    """The data and items after the user's `merges`, and then the `treatment` of what is left."""
    require_choice("dependent_items", treatment, ("stop", "merge", "keep-one", "keep-all"))
    if merges is not None:
        data, items = _regroup(data, items, read_merges(merges, items.names), [])
    harmful, milder = _findings(data, items)
    # Strong ties can hide weaker ones, so the search is repeated after each change.
    while treatment in ("merge", "keep-one") and (harmful or milder):
        data, items = _regroup(data, items, *_plan([*harmful, *milder], data, items, treatment))
        harmful, milder = _findings(data, items)
    if harmful or milder:
        message = _message(harmful | milder, items.names, harmful=bool(harmful))
        if harmful and treatment == "stop":
            raise IrtsaeError(f"{message} To fit them as they are, insist with keep-all.")
        warn(message)
    return data, items


def _findings(
    data: Assessment, items: ItemSet
) -> tuple[dict[DependentSet, str], dict[DependentSet, str]]:
    """The sets that would bend the scale, and the milder ones that deserve a word, described."""
    responses, names = thinned(data.responses), items.names
    sets = find_sets(responses)
    slopes = _steepest_slopes(sets, responses, items)
    harmful, milder = {}, {}
    for tied in sets:
        if tied.derived:  # its answers count twice, whatever the slopes do
            item, parts = max(tied.derived, key=lambda each: len(each.parts))
            verb = "repeats" if len(parts) == 1 else "is computed from"
            harmful[tied] = f"{names[item]!r} {verb} {listing([names[part] for part in parts], 8)}"
            continue
        together, alone = slopes.get(tied, (1.0, 1.0))
        strong, steepened = tied.pairs[0].correlation >= STRONG, together >= _NOTABLE * alone
        effect = f", which raises a slope from {alone:.1f} to {together:.1f}" if steepened else ""
        text = (
            f"{listing(names[item] for item in tied.items)} agree beyond what ability explains "
            f"(residual correlation {tied.pairs[0].correlation:.2f}){effect}"
        )
        # Near copies that have begun to steepen are close to where they run away.
        if (strong and steepened) or together >= _HARMFUL * alone:
            harmful[tied] = text
        elif strong or steepened:
            milder[tied] = text
    return harmful, milder


def _steepest_slopes(
    sets: list[DependentSet], responses: np.ndarray, items: ItemSet
) -> dict[DependentSet, tuple[float, float]]:
    """The slope of each set's steepest item beside the set's other items, and without them.

    Sets with a derived score are not judged so, nor those whose slopes are fixed or shared.
    """
    judged = [s for s in sets if not s.derived and np.isin(s.items, items.free("a")).any()]
    if not judged:
        return {}
    derived = [each.item for tied in sets for each in tied.derived]
    together = _slopes(responses, items, derived) * np.isnan(items.fixed.a)
    steepest = {tied: max(tied.items, key=lambda item: together[item]) for tied in sets}
    others = [item for tied in sets for item in tied.items if item != steepest[tied]]
    alone = _slopes(responses, items, [*others, *derived])
    return {tied: (together[steepest[tied]], alone[steepest[tied]]) for tied in judged}


def _slopes(responses: np.ndarray, items: ItemSet, without: list[int]) -> np.ndarray:
    """Each item's slope on its subscale, by EM under the default priors; 0 for those left out."""
    used, slopes = np.delete(np.arange(len(items.names)), without), np.zeros(len(items.names))
    for subscale in np.unique(items.subscale_of[used]):
        chosen = used[items.subscale_of[used] == subscale]
        slopes[chosen] = rough_fit(responses, items, chosen)[1].items.a
    return slopes


def _message(findings: dict[DependentSet, str], names: list[str], *, harmful: bool) -> str:
    """The first ten findings in full, an item of each other one, the harm and the remedy."""
    described = list(findings.values())[:10]
    if rest := [names[_representative(tied)] for tied in list(findings)[10:]]:
        described.append(f"and likewise the sets of {listing(rest, 50)}")
    harm = (
        "That bends the scale towards them, and can stall the sampler."
        if harmful
        else "Their answers count more than once, so the intervals are somewhat too short."
    )
    return (
        f"Some items depend on each other: {'; '.join(described)}. {harm} Merge each set into one "
        "partial-credit item with --dependent-items merge (dependent_items='merge' in JointModel), "
        "or keep one item of each with keep-one."
    )


def _representative(tied: DependentSet) -> int:
    """The score that sums up the most others, or else the first item."""
    derived = [each for each in tied.derived if len(each.parts) > 1]
    return max(derived, key=lambda each: len(each.parts)).item if derived else tied.items[0]


def _best_item(tied: DependentSet, data: Assessment, items: ItemSet) -> int:
    """A published item keeps the scale, and a widely given one keeps the most responses."""
    answers = {item: (data.responses[:, item] >= 0).sum() for item in tied.items}
    enough, usual = 0.9 * max(answers.values()), _representative(tied)
    return max(answers, key=lambda i: (not items.estimated[i], answers[i] >= enough, i == usual))


def _plan(
    sets: list[DependentSet], data: Assessment, items: ItemSet, treatment: str
) -> tuple[list[list[int]], list[int]]:
    """The items to merge, and those to leave out."""
    merged, dropped = [], []
    for tied in sets:
        if treatment == "keep-one" and len(tied.items) > 1:
            dropped += sorted(set(tied.items) - {_best_item(tied, data, items)})
        else:
            dropped += [each.item for each in tied.derived]  # they add nothing to their parts
            merged.append([item for item in tied.items if item not in dropped])
    return [parts for parts in merged if len(parts) > 1], dropped


def _regroup(
    data: Assessment,
    items: ItemSet,
    merged: Sequence[Sequence[int]],
    dropped: Sequence[int],
) -> tuple[Assessment, ItemSet]:
    """The data and items after merging and leaving out, unless fixed items or subscales forbid."""
    published = ~np.isnan(items.fixed.a) | ~np.isnan(items.fixed.b)
    if lost := [items.names[item] for parts in merged for item in parts if published[item]]:
        raise IrtsaeError(
            f"The items {listing(lost)} have fixed parameters, which a merged item cannot keep. "
            "Empty their cells in the item table, or use --dependent-items keep-one or keep-all."
        )
    subscales, names = items.subscales, items.names
    for parts in merged:
        if subscales and np.ptp(subscales.of_item[list(parts)]):
            raise IrtsaeError(
                f"The items {listing(names[item] for item in parts)} are in different subscales by "
                f"{subscales.column!r}, so they cannot be merged. Put them in one, or use "
                "--dependent-items keep-one or keep-all."
            )
    data, origin = regrouped(data, merged, dropped)
    new = origin < 0
    origin[new] = sorted(map(min, merged))  # a merged item follows the model of its first part
    items = items.regrouped(origin, new, data.item_names, data.max_scores)
    # What went may have linked the booklets.
    check_scales(data, items, "the item table, after merging and leaving out items,")
    return data, items
