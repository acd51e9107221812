"""Which items make a run slow or unsound, and what to do about them."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from irtsae.errors import listing
from irtsae.inference.sampler.density import Density
from irtsae.models.integral.likelihood import STEEPEST, Population
from irtsae.models.items.item_set import ItemSet

# In logits per SD of ability. Sound items in real tests reach 5 or 6.
_STEEP = 7.0


def steep_items(items: ItemSet, state: Population) -> dict[str, float]:
    """The slopes of the items that are almost steps in θ, steepest first.

    An estimated one wanders far above its mode, so it counts sooner than a fixed one. A long tail
    adds to the SD, but not to the range in which the items work.
    """
    slopes = items.scaling_constant * state.items.a
    sd = np.sqrt(state.means.var() + state.variance / min(state.shapes.sharpness(), 2))
    steep = np.where(np.isnan(items.fixed.a), slopes * sd >= _STEEP, slopes >= STEEPEST)
    return {items.names[i]: float(state.items.a[i]) for i in np.argsort(-slopes) if steep[i]}


def steep_advice(items: ItemSet, slopes: Mapping[str, float]) -> str:
    """The cause and its remedies, for the items that `steep_items` found."""
    free = [name for name in slopes if np.isnan(items.fixed.a[items.names.index(name)])]
    remedies = []
    if free:
        merge = "Merge those that depend on each other (--merge-items 'A+B'), leave"
        remedies.append(
            f"{merge if len(free) > 1 else 'Leave'} out any score that is computed from others, "
            "or fix a moderate slope in an item table."
        )
    if len(free) < len(slopes):
        remedies.append("Check the fixed slopes and scaling_constant, or leave those items out.")
    named = listing(f"{name} (a = {a:.3g})" for name, a in slopes.items())
    return f"The items {named} are almost steps in ability. {' '.join(remedies)}"


class Suspects:
    """Counts the coordinates along which the density was steepest where trajectories strayed."""

    def __init__(self, density: Density) -> None:
        self._pieces, self._items = density.pieces, density.graph.specification.items
        self._items_of = {part.variable.name: part.items for part in density.graph.items.estimated}
        self._counts: Counter[tuple[str, bool]] = Counter()

    def add(self, steepest: np.ndarray) -> None:
        self._counts.update(map(self._owner, steepest[steepest >= 0]))

    def advice(self) -> str:
        """Where the trouble lies and what would simplify it; empty if nothing stands out."""
        most = [owner for owner, _ in self._counts.most_common(3)]
        items = [name for name, is_item in most if is_item]
        return _suspect_advice(self._items, items, [name for name, is_item in most if not is_item])

    def _owner(self, position: int) -> tuple[str, bool]:
        name, piece = next(pair for pair in self._pieces.items() if position < pair[1].stop)
        if name not in self._items_of:
            return name, False
        return self._items.names[self._items_of[name][position - piece.start]], True


def _suspect_advice(items: ItemSet, names: list[str], variables: list[str]) -> str:
    parts = []
    if names:
        guessed = [name for name in names if np.isnan(items.fixed.c[items.names.index(name)])]
        simpler = "give them the 2pl or a fixed c" if guessed else "fix their parameters"
        parts.append(
            f"The trouble lies with the items {listing(names)}: {simpler} in an item table, or "
            "leave them out."
        )
    if variables:
        parts.append(f"The posterior is hard along {listing(variables)}: try tighter priors there.")
    return " ".join(parts)
