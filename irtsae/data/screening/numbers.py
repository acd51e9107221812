"""Refusing numbers that cannot be meant: undeclared codes for missing, and lost decimal points.

One rule finds most of them. Take each value's distance from the middle of the column, whose square
is its influence on a variance or a slope. The farthest values *dominate* if a gap parts them from
the rest: the nearest of them is several times as far out as any other. How many times is allowed is
the *reach* of the others' tail, so a column that thins out slowly, as populations and incomes do,
may have a capital.

Two kinds of code lie too near to dominate, and have rules of their own: one of the wrong sign, and
a heap far out among scores. Weights are also judged within their area.

The `refuse_` functions raise the errors. `find_codes` and `dominant_weights` are the rules behind
them, on plain arrays. The manual's page on input tabulates the limits.
"""

import re
from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd

from irtsae.data.files.labels import Labels, as_label
from irtsae.data.files.tables import Table
from irtsae.data.screening.declarations import NONE_LISTED, RealValues, how_to_vouch
from irtsae.errors import IrtsaeError, listing

# A "size" (weight, variance, count) is measured from zero. A "score" (plausible value, estimate)
# has shorter tails than a "covariate" may have.
type Kind = Literal["size", "score", "covariate"]

# How codes for missing are spelled: 9, 99, 997, 9994, 99.99, 77, 888, 6666.
CODE = r"9+|9+[5-8]|999+[0-4]|99+\.9*[5-9]|9\.99+|7{2,}|8{2,}|6{4,}"

# The least and the greatest reach. What is also spelled like a code needs less evidence.
_REACH = {"size": (40, 40), "score": (5, 8), "covariate": (5, 40)}
_REACH_OF_CODES = {"size": (2, 10), "score": (1.5, 4), "covariate": (1.5, 6)}
_REACH_OF_A_GROUP = 1000  # of values in so many rows that they may be a population of their own
_TAIL = 20  # the most distinct values that make up a tail


def checked_numbers(
    table: Table,
    name: str,
    kind: Kind,
    real: RealValues = NONE_LISTED,
    *,
    allow_missing: bool = False,
    positive: bool = False,
) -> np.ndarray:
    """`Table.numbers`, refusing undeclared codes as well."""
    values = table.numbers(name, allow_missing=allow_missing, positive=positive)
    refuse_codes(values[:, None], [name], table.name, kind, real)
    return values


def refuse_codes(
    values: np.ndarray,
    names: list[str],
    source: str,
    kind: Kind,
    real: RealValues,
    *,
    fitted: np.ndarray | tuple[()] = (),
    logged: bool = False,
) -> None:
    """Stop at codes in `values`, whose columns `names` are all on one scale.

    New values are judged beside the `fitted` ones, which are real. A covariate that is `logged`
    has only the influence of its logarithm.
    """
    judged = np.r_[fitted, values.ravel()]
    suspects = np.setdiff1d(find_codes(judged, kind, logged=logged), fitted)
    codes = [code for code in suspects if not (code in real or _written(code) in real)]
    if not codes or all(name in real for name in names):
        return
    coded = np.isin(values, codes)
    columns = np.array(names)[coded.any(axis=0)]
    rest = judged[~np.isin(judged, codes)]
    shown = ",".join(map(as_label, codes) if len(codes) <= 10 else names)
    remedy = ", or remove the rows" if kind == "size" else ", or empty them"
    if kind != "size" and not len(fitted) and len(codes) <= 10:
        remedy = f", or declare the codes with missing='{','.join(columns)}={shown}' (--missing)"
    raise IrtsaeError(
        f"{source} has {listing(map(_written, codes))} in column{'s' * (len(columns) > 1)} "
        f"{listing(columns)}, in {coded.any(axis=1).sum():,} row(s), where the other values run "
        f"from {np.nanmin(rest):.6g} to {np.nanmax(rest):.6g}. That looks like a code for missing "
        f"or a typing error, and would distort the estimates. Correct those cells{remedy}. "
        + how_to_vouch(shown)
    )


def refuse_dominant_weights(
    weights: np.ndarray, area: np.ndarray, labels: Labels, name: str, source: str, real: RealValues
) -> None:
    """Stop at a weight that would make its area's estimate that of one student, or of a few."""
    rows = [row for row in dominant_weights(weights, area) if weights[row] not in real]
    if rows and name not in real:
        heavy = np.unique(weights[rows])
        others = weights[np.setdiff1d(np.flatnonzero(area == area[rows[0]]), rows)]
        raise IrtsaeError(
            f"{source} has {listing(map(_written, heavy))} in column {name!r}, in {len(rows):,} "
            f"row(s) of the areas {listing(labels[d] for d in np.unique(area[rows]))}. The other "
            f"weights in {labels[area[rows[0]]]!r} run from {others.min():.6g} to "
            f"{others.max():.6g}, so those rows would decide their areas' estimates. Correct them "
            "(a decimal point may be lost), or remove them. "
            + how_to_vouch(",".join(map(as_label, heavy)) if len(heavy) <= 10 else name)
        )


def refuse_coded_means(means: np.ndarray, values: np.ndarray, name: str, source: str) -> None:
    """Stop at areas' population `means` of a covariate that lie outside all students' `values`."""
    low, high = values.min(), values.max()
    if len(outside := np.unique(means[(means < low) | (means > high)])):
        raise IrtsaeError(
            f"{source} has {listing(map(_written, outside))} as a population mean in column "
            f"{name!r}, but the students' values run from {low:.6g} to {high:.6g}. Replace any "
            "code for missing, and give both in the same units (shares, not percentages)."
        )


def _written(value: float) -> float:
    """As the user would write it: a file in single precision holds 99.99 as 99.98999786."""
    return float(f"{value:.7g}") if value % 1 or abs(value) > 2**53 else int(value)


def spelled_as_codes(values: np.ndarray) -> np.ndarray:
    """Which of a few distinct `values` are written as codes are, with either sign."""
    sizes = np.abs(values)
    spelled = np.array([re.fullmatch(CODE, as_label(_written(size))) for size in sizes], dtype=bool)
    # 7 and 8 are common numbers, and are codes only in a series with 9.
    return spelled | (np.isin(sizes, (7, 8)) & (9 in sizes))


def find_codes(values: np.ndarray, kind: Kind, *, logged: bool = False) -> list[float]:
    """The distinct values that dominate, and the codes that lie nearer. `values` may hold NaN."""
    codes = next((outer for outer, excess in gaps(values, kind) if excess > 1), np.zeros(0))
    if logged and len(codes) and np.nanmin(values) >= 0 and codes.min() > 0:
        codes = codes[_remain_far_in_logs(codes, values[(values >= 0) & ~np.isin(values, codes)])]
    if kind != "size":
        rest = np.unique(values[np.isfinite(values) & ~np.isin(values, codes)], return_counts=True)
        codes = np.r_[codes, _of_wrong_sign(*rest, kind), _heaps(*rest) if kind == "score" else []]
    return np.unique(codes).tolist()


def gaps(values: np.ndarray, kind: Kind) -> Iterator[tuple[np.ndarray, float]]:
    """From the middle outwards: the values beyond each wide gap, and its ratio over the reach.

    The middle is the median of the distinct values, or of the rows if the values are few. At least
    half of them must lie within a gap.
    """
    values = values[np.isfinite(values) & (values > 0 if kind == "size" else True)]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2 or (kind != "size" and distinct[0] >= 0 and distinct[-1] <= 1):
        return  # shares have no room for a code
    votes = np.ones_like(counts)
    if len(distinct) <= _TAIL:
        # A code that fills most rows must not become the middle, so it has a single vote.
        largest = np.abs(distinct) >= max(np.abs(distinct).max(), 10)
        largest &= spelled_as_codes(distinct) if kind == "size" else True
        votes = np.where(largest & (2 * counts >= counts.sum()), 1, counts)
    middle = 0 if kind == "size" else distinct[np.searchsorted(votes.cumsum(), votes.sum() / 2)]
    order = np.argsort(np.abs(distinct - middle), kind="stable")
    distinct, counts, nearer = distinct[order], counts[order], votes[order].cumsum()
    distances = np.abs(distinct - middle)
    wide = (distances[1:] > 1.5 * distances[:-1]) & (distances[:-1] > 0)
    for cut in (np.flatnonzero(wide & (nearer[:-1] >= max(nearer[-1] / 2, 3))) + 1).tolist():
        few = nearer[cut - 1] >= max(0.75 * nearer[-1], 4)
        reach = _reach(distinct, counts, cut, middle, few, kind)
        yield distinct[cut:], distances[cut] / distances[cut - 1] / reach


def _reach(
    distinct: np.ndarray, counts: np.ndarray, cut: int, middle: float, few: bool, kind: Kind
) -> float:
    """How wide a gap may be before `cut`, in `distinct` ordered by distance from `middle`.

    `few` says that at most a quarter of the column lies beyond it.
    """
    inner, outer = distinct[:cut], distinct[cut:]
    # Zero may well mean "none", except on a scale like PISA's.
    least = 10 if 0 in outer and not (kind == "score" and inner.min() >= 100) else 0
    # Real values that far out would not each fill five rows.
    heaped = kind != "size" and counts[cut:].sum() >= 5 * len(outer)
    # Zero bounds the distances below the middle of a positive column, which hides its tail.
    origins = [middle, 0] if distinct.min() >= 0 else [middle]
    # A count or a weight may well be 9 or 99.
    may_be_codes = len(outer) <= _TAIL and (kind != "size" or outer.min() >= 99.5)
    if may_be_codes and (spelled_as_codes(outer) | (outer == 0)).all():
        reach = 0 if few and heaped else _tail_reach(inner, middle, origins, chance=0.05)
        return max(np.clip(reach, *_REACH_OF_CODES[kind]), least)
    squares = counts * ((distinct - middle) / (distinct[-1] - middle)) ** 2
    # A covariate acts through its sum of squares, but a score or a size in its own area.
    slight = kind == "covariate" and squares[cut:].sum() <= 0.1 * squares.sum()
    # 2022 after 2005 to 2008 is far out, but of the middle's own magnitude.
    if slight or (middle / 3 < outer.min() and outer.max() < 3 * middle):
        return np.inf
    if not (few or heaped):  # a size of 1e9 may stand for an infinite population
        return np.inf if kind == "size" else _REACH_OF_A_GROUP
    if kind == "size" and len(outer) > 3 and counts[cut:].sum() >= 0.1 * counts.sum():
        return _REACH_OF_A_GROUP  # as cities are beside villages
    if 0 < middle < min(5 * inner.min(), outer[0]):
        origins = [0]  # values of one magnitude, unlike populations, have no capital
    # A dummy or a rating has many rows at each step and no tail, whereas a count thins out.
    rating = counts[:cut].min() >= 20 and (np.diff(np.sort(inner)) == 1).all()
    reach = 0 if rating else _tail_reach(inner, middle, origins, chance=0.003)
    return max(np.clip(reach, *_REACH[kind]), least)


def _tail_reach(inner: np.ndarray, middle: float, origins: list[float], chance: float) -> float:
    """How many times as far from `middle` as all of `inner` one more value is, with this `chance`.

    Let the k largest distances exceed the next by S in all, in logarithms: S / k is Hill's (1975)
    estimate of a Pareto tail. One more value is then r times as far out as the largest with the
    chance (1 + log r / S)^-k, which is solved here for r. The distances from each of the `origins`
    show a tail, and the longest counts.
    """
    limits = []
    for origin in origins:
        logs = np.log(np.unique(np.abs(inner[inner != origin] - origin)))
        if len(logs) < 4:  # too few to show a tail
            return np.inf
        k = np.clip(len(logs) // 4, 3, _TAIL)
        with np.errstate(over="ignore"):
            limit = np.exp(logs[-1] + np.sum(logs[-k:] - logs[-k - 1]) * (chance ** (-1 / k) - 1))
        limits.append(limit - abs(middle - origin))
    return float(max(limits) / np.abs(inner - middle).max())


def _remain_far_in_logs(suspects: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Which `suspects` are long codes, or have a logarithm 4 times as far out as any of `rest`.

    Logarithms have short tails, so these need no estimate of one. A count may well be 88 or 96.
    """
    shift = float(0 in rest)  # a column with zeros enters as log(x + 1)
    logs = np.log(rest + shift)
    far = (
        np.abs(np.log(suspects + shift) - np.median(logs))
        > 4 * np.abs(logs - np.median(logs)).max()
    )
    return far | (spelled_as_codes(suspects) & (suspects > 100))


def _of_wrong_sign(distinct: np.ndarray, counts: np.ndarray, kind: Kind) -> np.ndarray:
    """Codes such as -9 in a column that has no other negative value."""
    negative, rest = distinct[distinct < 0], distinct[distinct >= 0]
    if len(negative) > 5 or counts[distinct >= 0].sum() < 10:
        return negative[:0]
    spelled, whole = spelled_as_codes(negative), negative % 1 == 0
    # Among whole numbers -1 may be a category, and a scale that nears zero may cross it.
    small = whole & (negative > -10)
    if kind == "score":
        coded = spelled | whole if rest[0] >= 100 else spelled & ~small
    else:
        far_above_zero = rest[0] > max(10, np.median(rest) / 5)
        coded = spelled | far_above_zero | (small & (np.mean(rest % 1 > 0) > 0.5))
    return negative if coded.all() else negative[:0]


def _heaps(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Codes such as 0 or 99.99 that recur far out among scores which hardly ever repeat."""
    if len(distinct) < 20:
        return distinct[:0]
    far = np.flatnonzero(
        (np.abs(distinct - distinct.mean()) > 3.5 * distinct.std()) & (counts >= 4)
    )
    # A share or a percentage may well be 0, and a logit 9.
    zero = (distinct[far] == 0) & (distinct[-1] > 100)
    far = far[zero | (spelled_as_codes(distinct[far]) & (np.abs(distinct[far]) > 10))]
    return distinct[[k for k in far if np.median(counts[max(k - 5, 0) : k + 6]) == 1]]


def dominant_weights(weights: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The rows whose weights dominate their area: a minority, 40 times as heavy as the rest.

    Five times is enough if such weights are rare, and five times all others in the sample too.
    """
    rows, ratio = weight_gaps(weights, area)
    beyond = ratio > 5
    rare = beyond & (weights[rows] > 5 * np.delete(weights, rows[beyond]).max())
    rare &= rare.sum() <= max(0.02 * len(weights), 1)
    return np.sort(rows[rare | (ratio > 40)])


def weight_gaps(weights: np.ndarray, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows with a weight, and the widest ratio of successive weights from its area's middle up."""
    rows = np.flatnonzero(weights > 0)
    logs = np.log(weights[rows])
    # By area and then by weight: one key sorts several times as fast as two.
    rows = rows[np.argsort(area[rows] * (np.ptp(logs) + 1) + logs)]
    weights, area = weights[rows], area[rows]
    sizes = np.bincount(area)
    upper_half = np.arange(len(rows)) >= (sizes.cumsum() - sizes / 2)[area]
    ratio = np.where(upper_half, weights / np.roll(weights, 1), 1.0)
    return rows, pd.Series(ratio).groupby(area).cummax().to_numpy()
