"""Checks of the matrix of scores before sampling: students by items, with -1 for none.

`check_zero_scores` and `check_top_scores` look for codes that passed for scores, and run as the
files are read. `check_items` waits for the model, which knows the items that are to be estimated.
Most checks rest on one fact: a higher score on a real item goes to abler students.
"""

from collections.abc import Iterator

import numpy as np

from irtsae.data.files.codebook import NOT_REACHED
from irtsae.data.responses.scoring import AS_GIVEN, LABELS, Item
from irtsae.errors import IrtsaeError, listing, warn

_CHUNK = 20_000  # students at a time, so that no check copies the whole matrix


def chunks(responses: np.ndarray) -> Iterator[np.ndarray]:
    """Consecutive blocks of rows."""
    return (responses[start : start + _CHUNK] for start in range(0, len(responses), _CHUNK))


def check_items(
    responses: np.ndarray, item_names: list[str], estimated: np.ndarray, one_scale: bool = True
) -> None:
    """Refuse items whose parameters the responses cannot determine, and reversed ones.

    Parameters
    ----------
    estimated
        For each item, whether its parameters are estimated and not fixed.
    one_scale
        Whether all the items must be linked.
    """
    if not estimated.any():
        return
    names, top = np.array(item_names, dtype=object), np.maximum(responses.max(axis=0), 1)
    counts = np.zeros((len(names), top.max() + 1), int)  # students with each score, item by item
    for chunk in chunks(responses):
        counts += np.column_stack([(chunk == score).sum(axis=0) for score in range(top.max() + 1)])
    used = (counts > 0).sum(axis=1)
    for faulty, problem in (
        (used == 0, "Nobody answered the items {}."),
        ((used == 1) & (counts[:, 0] > 0), "Everybody got the items {} wrong; check the key."),
        (used == 1, "Everybody got the items {} right, so their difficulty is unknown."),
    ):
        if len(idle := names[faulty & estimated]):
            exclusions = "".join(f",!{name}" for name in idle[:200])  # to be pasted
            raise IrtsaeError(
                f"{problem.format(listing(idle))} Leave them out (where each item is a column, by "
                f"adding {exclusions!r} to --items), or fix their parameters with --item-table."
            )
    if len(gaps := np.flatnonzero((used <= top) & estimated)):
        unused = [f"{names[i]} (score {np.argmin(counts[i] > 0)})" for i in gaps]
        raise IrtsaeError(
            f"Nobody has one of the scores below the top score of the items {listing(unused)}. "
            f"Renumber the scores with --codes (as in '{names[gaps[0]]}:2=1'), "
            "or fix their parameters with --item-table."
        )
    if one_scale and (apart := unlinked(responses, estimated)).any():
        raise IrtsaeError(
            f"The booklets share no items: no student links {listing(names[apart])} with "
            f"{listing(names[(used > 0) & ~apart])}, so they cannot be put on one scale. Fit them "
            "separately, or fix the parameters of some items in each with --item-table."
        )
    if one_scale:
        check_directions(responses, item_names, estimated)


def unlinked(responses: np.ndarray, estimated: np.ndarray) -> np.ndarray:
    """Which answered items no chain of shared rows ties to the fixed ones, or else to the most."""
    from scipy.sparse.csgraph import connected_components

    together = np.zeros((len(estimated), len(estimated)), dtype=bool)
    for chunk in chunks(responses):
        given = (chunk >= 0).astype(np.float32)
        together |= given.T @ given > 0
    answered = together.diagonal().copy()
    fixed = ~estimated & answered
    together |= np.outer(fixed, fixed)  # fixed items are on one scale already
    group = connected_components(together, directed=False)[1]
    main = group[fixed][0] if fixed.any() else np.bincount(group[answered]).argmax()
    return answered & (group != main)


def _rest_scores(
    responses: np.ndarray, wanted: np.ndarray, trusted: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each `wanted` item's position, its scores and the rest scores, for students who have both.

    A rest score is the mean of (score − item's mean) / item's top score over the student's other
    `trusted` items. Unlike a sum, it compares students who had different booklets.
    """
    answers = sum((chunk >= 0).sum(axis=0) for chunk in chunks(responses))
    totals = sum(np.maximum(chunk, 0).sum(axis=0) for chunk in chunks(responses))
    means = (totals / np.maximum(answers, 1)).astype(np.float32)
    top = np.maximum(responses.max(axis=0), 1).astype(np.float32)
    n = np.concatenate([(chunk >= 0)[:, trusted].sum(axis=1) for chunk in chunks(responses)])
    sums = np.concatenate(
        [np.where(chunk >= 0, chunk - means, 0) @ (trusted / top) for chunk in chunks(responses)]
    )
    for item in np.flatnonzero(wanted):
        itself = int(trusted[item])
        rows = np.flatnonzero((responses[:, item] >= 0) & (n > itself))
        scores = responses[rows, item].astype(float)
        rest = (sums[rows] - itself * (scores - means[item]) / top[item]) / (n[rows] - itself)
        yield int(item), scores, rest


def item_rest_correlations(
    responses: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each `wanted` item's correlation with the rest score, and its n. Both are 0 if undefined."""
    r, n = np.zeros((2, len(wanted)))
    for item, scores, rest in _rest_scores(responses, wanted, np.ones_like(wanted)):
        if len(scores) and scores.std() > 0 and rest.std() > 1e-6:
            r[item], n[item] = np.corrcoef(scores, rest)[0, 1], len(scores)
    return r, n


def check_directions(responses: np.ndarray, names: list[str], estimated: np.ndarray) -> None:
    """Refuse items of one scale on which abler students do worse, and name the doubtful ones.

    Hard items that are mostly guessed correlate near 0, as do all those of an adaptive test. So a
    refusal takes a z = r √n that chance gives to one test in a thousand, whatever its length.
    """
    from scipy.special import ndtri

    r, n = item_rest_correlations(responses, estimated)
    z = r * np.sqrt(n)
    if len(doubtful := np.flatnonzero((n >= 20) & (r < -0.05) & (z < -3))):
        message = (
            "Abler students do worse on the items "
            f"{listing(f'{names[item]} (r = {r[item]:.2f})' for item in doubtful)}, which may be "
            "reverse-keyed. The model assumes positive slopes: correct the key, reverse the scores "
            "with --codes ITEM:0=1,ITEM:1=0, or leave them out."
        )
        if z[doubtful].min() < ndtri(0.001 / len(names)):
            raise IrtsaeError(message)
        warn(message)


def check_top_scores(responses: np.ndarray, items: dict[str, Item]) -> None:
    """Refuse a stray code, such as a 2 in a 0/1 item, that was taken for partial credit."""
    names, undeclared = list(items), np.array([item.undeclared for item in items.values()])
    if not undeclared.any() or len(names) < 3:
        return
    top = responses.max(axis=0)
    mostly_binary = bool(2 * (top > 1).sum() <= len(names))
    # Stray codes in the same students' other items would make those students look able.
    trusted = ~undeclared if mostly_binary else np.ones_like(undeclared)
    strays = [
        item
        for item, scores, rest in _rest_scores(responses, undeclared, trusted)
        if _is_stray(rest[scores == top[item]], rest[scores == top[item] - 1], rest, mostly_binary)
    ]
    if strays:
        shown = (
            f"{names[i]} ({top[i]}, in {np.sum(responses[:, i] == top[i])} rows)" for i in strays
        )
        code = f"{names[strays[0]]}:{top[strays[0]]}"
        raise IrtsaeError(
            f"The top code of the items {listing(shown)} does not go to abler students as a score "
            f"would, so it looks like a stray code. Declare it with --codes: '{code}=omitted' or "
            f"'{code}=not_given', or '{code}={top[strays[0]]}' if it is a score."
        )


def _is_stray(top: np.ndarray, below: np.ndarray, rest: np.ndarray, mostly_binary: bool) -> bool:
    """Judge by the rest scores of those with the `top` code, with the one `below`, and of all.

    A real top score goes to abler students than the score below it, while a stray code falls on
    anyone. Each comparison is a z statistic. Clearly weaker students always give a stray away.
    Where most items are right or wrong, so do students who are merely not abler.
    """
    if len(rest) < 100 or not len(top) or not len(below) or rest.std() < 1e-6:
        return False
    lead = (top.mean() - below.mean()) / (rest.std() * np.sqrt(1 / len(top) + 1 / len(below)))
    top_z, below_z = ((x.mean() - rest.mean()) / rest.std() * np.sqrt(len(x)) for x in (top, below))
    share = len(top) / len(rest)
    ordinary = lead < 0 and top_z < 2.5 and (share < 0.1 or below_z > 2.5)
    doubtful = ordinary or (share < 0.01 and top_z < 3)
    # On an item that few get even partly right, a real top score is too rare for strong evidence.
    hard = len(below) < 0.2 * len(rest) and share < 0.01 and top_z > 1.5
    return bool(lead < -3.5 or (mostly_binary and doubtful and not hard))


def check_zero_scores(responses: np.ndarray, items: dict[str, Item], source: str) -> None:
    """Refuse a heap of students with nothing right, the mark of blanks scored as wrong.

    Labels, or a code for items not reached, show that the file tells absence from failure. Under
    a key or a code map the zeros are as declared, so the heap is only named.
    """
    answered = np.concatenate([(chunk >= 0).sum(axis=1) for chunk in chunks(responses)])
    right = np.concatenate([(chunk > 0).sum(axis=1) for chunk in chunks(responses)])
    if not answered.any():
        raise IrtsaeError(f"The items in {source} hold no responses. Check `items` and `codes`.")
    if any(item.source == LABELS or item.count(NOT_REACHED) for item in items.values()):
        return
    tested = answered >= 8
    zeros, ones, twos = (int((tested & (right == k)).sum()) for k in (0, 1, 2))
    # Ability alone gives a smooth run of counts, which rises towards 0 only on a hard test.
    expected = 1.25 * ones * np.clip(ones / max(twos, 1), 1, 2)
    if zeros >= 0.02 * tested.sum() and zeros > expected + 3 * np.sqrt(zeros + expected):
        rows = f" (data rows {listing(np.flatnonzero(tested & (right == 0)) + 1)})"
        message = (
            f"{zeros:,} students in {source} have every item wrong, against {ones:,} with one "
            f"right{rows}. If absent students or items not given were scored 0, their areas will "
            "come out too low: leave those cells empty."
        )
        if all(item.source == AS_GIVEN for item in items.values()):
            raise IrtsaeError(f"{message} If they took the test, say so with --codes 0=0,1=1.")
        warn(message, private=rows)
