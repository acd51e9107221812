"""Which items or variables make a run slow or unsound, and what to do about them.

There are two signs. An item whose curve is almost a step shows in its slope. Anything else shows in
the coordinate along which the density was steepest when a trajectory strayed.
"""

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
    """Counts the items and variables that were steepest where trajectories strayed."""

    def __init__(self, density: Density) -> None:
        self._pieces, self._items = density.pieces, density.graph.specification.items
        self._items_of = {part.variable.name: part.items for part in density.graph.items.estimated}
        self._counts: Counter[int | str] = Counter()  # by an item's number or a variable's name

    def add(self, steepest: np.ndarray) -> None:
        """Count these coordinates, apart from −1, which marks a trajectory that did not stray."""
        for position in steepest[steepest >= 0]:
            name, piece = next(pair for pair in self._pieces.items() if position < pair[1].stop)
            items = self._items_of.get(name)
            self._counts[name if items is None else int(items[position - piece.start])] += 1

    def advice(self) -> str:
        """Where the trouble lies and what would simplify it; empty if nothing stands out."""
        suspects, parts = [suspect for suspect, _ in self._counts.most_common(3)], []
        if items := [suspect for suspect in suspects if isinstance(suspect, int)]:
            guessed = np.isnan(self._items.fixed.c[items]).any()
            simpler = "give them the 2pl or a fixed c" if guessed else "fix their parameters"
            parts.append(
                f"The trouble lies with the items {listing(self._items.names[i] for i in items)}: "
                f"{simpler} in an item table, or leave them out."
            )
        if names := [suspect for suspect in suspects if isinstance(suspect, str)]:
            parts.append(f"The posterior is hard along {listing(names)}: try tighter priors there.")
        return " ".join(parts)
