"""What may be published: `imprecise`, `reliability`, and what obeying the flag would do."""

import math

import numpy as np
import pandas as pd

from irtsae.errors import number

_PUBLISHABLE_SE = 0.3  # in SDs of the scale
# Suppression goes with the score when this many estimates are flagged, a rank test tells them from
# the rest at this level, and the two means lie this many SDs of the scale apart.
_LEAST_FLAGGED, _LEVEL, _LEAST_GAP = 3, 0.01, 0.2


def se_limit(max_se: float | None, scale_sd: float, name: str = "max_se") -> float:
    """The largest `se` that is not flagged: `max_se`, checked, or else the default."""
    if max_se is None:
        return _PUBLISHABLE_SE * scale_sd
    return number(name, max_se, "a positive error in scores", 0)


def score_places(scale_sd: float) -> int:
    """The decimals to show: one on a scale with an SD near 100, and three on one near 1."""
    return max(3 - round(math.log10(scale_sd)), 0)


def variance_between(means: np.ndarray) -> float:
    """The posterior mean of the variance between the units' true means; NaN for one unit.

    `means` is draws by units. The divisor is the units less one, so that units of which the same
    is known have a reliability of 0 however few they are.
    """
    if means.shape[1] < 2:
        return math.nan
    return float(means.var(axis=1, ddof=1).mean())


def flagged(table: pd.DataFrame, between: float | np.ndarray, limit: float) -> pd.DataFrame:
    """A table of `se` and `mse`, with `imprecise` after `se` and `reliability` last.

    `between` is from `variance_between`, for the table or for each row; `limit` from `se_limit`.
    """
    between = np.where(np.greater(between, 0), between, np.nan)
    table = table.assign(reliability=(1 - table["mse"] / between).clip(lower=0))
    table.insert(table.columns.get_loc("se") + 1, "imprecise", table["se"] > limit)
    return table


def suppression_caution(
    table: pd.DataFrame, limit: float, scale_sd: float, units: str = "areas"
) -> str | None:
    """In words, how leaving out the imprecise rows would cut one end off a flagged table.

    Only sampled units count: the others are flagged for want of students, whatever their score.
    """
    sampled = table[(table["n"] > 0) & table["estimate"].notna()]
    hidden, shown = (sampled["estimate"][sampled["imprecise"] == flag] for flag in (True, False))
    gap = hidden.mean() - shown.mean()
    if len(hidden) < _LEAST_FLAGGED or shown.empty or abs(gap) < _LEAST_GAP * scale_sd:
        return None
    from scipy import stats  # slow to import, and most tables do not need it

    if not stats.mannwhitneyu(hidden, shown).pvalue < _LEVEL:
        return None
    end, side, move = ("bottom", "below", "raise") if gap < 0 else ("top", "above", "lower")
    places = score_places(scale_sd)
    shift = abs(shown.mean() - sampled["estimate"].mean())
    enough = math.ceil(sampled["se"].max() * 10**places) / 10**places
    return (
        f"Leaving out the imprecise {units} would cut off the {end} of the table. The "
        f"{len(hidden):,} of {len(sampled):,} sampled {units} with an se above {limit:g} average "
        f"{abs(gap):,.{places}f} {side} the rest, so leaving them out would {move} the mean of the "
        f"published {units} by {shift:,.{places}f}. Publish them all with their intervals, or set "
        f"another limit with max_se (--max-se): {enough:.{places}f} keeps them all."
    )
