"""Whether the responses and the fixed values tie down the scale, or that of each subscale.

Item curves depend on θ only through a (θ - b), so the origin and the unit of θ are arbitrary. One
fixed difficulty sets the origin, and a fixed slope or a second difficulty sets the unit. With
nothing fixed, the population sets both. `reporting_scale` then turns θ into published scores.
"""

import math
from collections.abc import Sequence

import numpy as np

from irtsae.data.assessment import Assessment
from irtsae.data.responses.checks import check_directions, check_items, unlinked
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.models.items.item_set import ItemSet

_LEAST_FREE_ITEMS = 3  # with fewer, a subscale's slopes cannot be told from its correlations
_DEFAULT_SCALE = (500.0, 100.0)


def reporting_scale(scale: Sequence[float] | None, items: ItemSet) -> tuple[float, float]:
    """The mean and SD that turn θ into scores: the user's, the item table's, or the default."""
    stated = None if items.free_location else items.stated_scale
    if scale is None:
        return stated or _DEFAULT_SCALE
    try:
        mean, sd = (float(value) for value in scale)
    except (TypeError, ValueError):
        mean = sd = math.nan
    if not (math.isfinite(mean) and 0 < sd < math.inf):
        raise IrtsaeError(f"scale is {scale!r}. Give a mean and a positive SD, such as (500, 100).")
    if stated and not np.allclose((mean, sd), stated, rtol=0, atol=1e-3 * sd):
        raise IrtsaeError(
            f"scale is {mean:g},{sd:g}, but the item table's difficulties go with {stated[0]:g},"
            f"{stated[1]:g}, by its columns 'scale_mean' and 'scale_sd'. Leave out scale (--scale) "
            "for scores that compare with those of the table's fit. To report on another scale, "
            "remove those two columns."
        )
    return mean, sd


def check_scales(data: Assessment, items: ItemSet, source: str) -> None:
    """Each subscale needs enough linked items, and all must get their origin and unit alike."""
    answered, subscales = (data.responses >= 0).any(axis=0), items.subscales
    check_items(data.responses, data.item_names, items.estimated, items.n_subscales == 1)
    if subscales is None or subscales.size == 1:
        return _check_anchors(answered, items, source)
    kinds: dict[str, list[str]] = {}
    for k, label in enumerate(subscales.labels):
        part, seen = items.take(subscales.items_of(k)), answered[subscales.items_of(k)]
        if seen.sum() < (least := _LEAST_FREE_ITEMS if part.estimated.any() else 1):
            raise IrtsaeError(
                f"Subscale {label!r} in column {subscales.column!r} of {source} has {seen.sum()} "
                f"item(s) that anybody answered, and needs {least}. Join it to another subscale, "
                "or leave its items out."
            )
        _check_anchors(seen, part, f"In subscale {label!r}, {source}")
        responses = data.responses[:, subscales.items_of(k)]
        _check_links(data, part, responses, label)
        check_directions(responses, part.names, part.estimated)
        kind = "nothing" if part.free_scale else "slopes" if part.free_location else "difficulties"
        kinds.setdefault(kind, []).append(label)
    if len(kinds) > 1:
        what = "; ".join(f"{kind} in {listing(labels)}" for kind, labels in kinds.items())
        raise IrtsaeError(
            f"{source} fixes {what}. A composite needs subscales whose scales are set alike, so "
            "fix items in every subscale or in none, or fit them apart."
        )


def _check_anchors(answered: np.ndarray, items: ItemSet, source: str) -> None:
    """Fixed values set the scale only through items that somebody answered."""
    a, b = items.fixed.a, items.fixed.b
    for name, values in (("b", b), ("a", a)):
        fixed = ~np.isnan(values)
        if fixed.any() and not (fixed & answered).any():
            raise IrtsaeError(
                f"{source} fixes {name} only for {listing(np.array(items.names)[fixed])}, which "
                "nobody answered, so nothing ties down the scale. Fix items that were answered."
            )
    if np.isnan(a).all() and len(np.unique(b[answered & ~np.isnan(b)])) == 1:
        raise IrtsaeError(
            f"{source} fixes one difficulty and no slope, which sets the scale's origin but not "
            "its unit. Fix that item's a too, or a second item's b."
        )


def _check_links(data: Assessment, items: ItemSet, responses: np.ndarray, label: str) -> None:
    """Of one subscale's `items`. The other subscales' cannot link them, as its profile is free."""
    given, names = responses >= 0, np.array(items.names, dtype=object)
    tested = np.bincount(data.time_index[given.any(axis=1)], minlength=data.n_times) > 0
    if data.times and not tested.all():
        raise IrtsaeError(
            f"Nobody answered an item of the subscale {label!r} in "
            f"{listing(np.array(data.times.labels)[~tested])}, so its means and the composite "
            "would be guesses there. Leave out its items, or the students of that time."
        )
    if not (by_students := unlinked(responses, items.estimated)).any():
        return
    in_area = [np.bincount(data.area_index[took], None, data.n_areas) > 0 for took in given.T]
    by_areas = unlinked(np.transpose(in_area) - 1, items.estimated)
    apart = by_areas if by_areas.any() else by_students
    sets = f"{listing(names[apart])} with {listing(names[given.any(axis=0) & ~apart])}"
    if by_areas.any():
        raise IrtsaeError(
            f"The forms of the subscale {label!r} share no items: no student links {sets}, and "
            "no area had both at one time. So they cannot be put on one scale. Fit them "
            "separately, or fix the parameters of some items in each with --item-table."
        )
    warn(
        f"In the subscale {label!r} no student links {sets}. They are put on one scale by taking "
        "the students who had each as alike within an area. That holds for booklets rotated at "
        "random; otherwise fix the parameters of some items in each with --item-table."
    )
