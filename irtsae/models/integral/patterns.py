"""Responses regrouped so that the work shared by students is done once.

Items are cut into small groups. Within a group, the distinct runs of responses form a tree: each
pattern is its parent plus one (item, score) cell. A student is then a short list of patterns, one
for each group in which they answered anything, so the blocks a booklet leaves out cost nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

# Work to build and differentiate a pattern, relative to one student's use of it (measured).
_PATTERN_COST = 10.0
_MOST_PATTERNS = 300  # per group; larger trees fall out of the processor's cache
_STUDENTS_FOR_ORDERING = 4000
_BLOCK = 20_000  # students at a time


class Patterns(NamedTuple):
    """Student j holds patterns `members[starts[j]:starts[j + 1]]`. Pattern 0 is empty."""

    parents: np.ndarray
    cells: np.ndarray
    starts: np.ndarray
    members: np.ndarray


def compress(responses: np.ndarray, cell_of: np.ndarray) -> Patterns:
    """Group `responses` (students by items, -1 where not given).

    `cell_of[item, score]` is the row of the probability table that holds that response.
    """
    n_students, n_scores = len(responses), cell_of.shape[1]
    parents, cells = [np.zeros(1, np.int64)], [np.zeros(1, np.int64)]
    groups: list[np.ndarray] = []
    first = 1  # the number of the open group's first pattern
    held, size, covered = np.zeros(n_students, np.int32), 0, 0

    def close() -> None:
        nonlocal first, held, size, covered
        groups.append(np.where(held > 0, held + first - 1, 0).astype(np.int32))
        first, held, size, covered = first + size, np.zeros(n_students, np.int32), 0, 0

    for item in _booklet_order(responses):
        column = np.ascontiguousarray(responses[:, item])
        seen = np.flatnonzero(column >= 0)
        keys = held[seen] * n_scores + column[seen]
        if size and not _worth_adding(held, seen, keys, size, covered):
            close()
            keys = column[seen].astype(np.int32)
        present = np.bincount(keys, minlength=1) > 0
        parent, score = np.divmod(np.flatnonzero(present), n_scores)
        parents.append(np.where(parent > 0, parent + first - 1, 0))
        cells.append(cell_of[item, score])
        held[seen] = size + np.cumsum(present)[keys]
        size, covered = size + len(parent), covered + len(seen)
    close()

    by_student = np.column_stack(groups)
    used = by_student > 0
    return Patterns(
        np.concatenate(parents).astype(np.int32),
        np.concatenate(cells).astype(np.int32),
        np.concatenate([[0], np.cumsum(used.sum(axis=1))]).astype(np.int64),
        by_student[used],
    )


def compress_subscales(responses: np.ndarray, cell_of: np.ndarray, of_item: np.ndarray) -> Patterns:
    """`compress` within each of K subscales. Student j's part in subscale k has place j K + k."""
    count, first = int(of_item.max()) + 1, 0
    parents, cells, owners, members = [], [], [], []
    for k in range(count):
        subtree = compress(responses[:, of_item == k], cell_of[of_item == k])
        skipped = int(k > 0)  # all share the empty pattern
        parents.append(np.where(subtree.parents > 0, subtree.parents + first, 0)[skipped:])
        cells.append(subtree.cells[skipped:])
        owners.append((count * np.arange(len(responses)) + k).repeat(np.diff(subtree.starts)))
        members.append(subtree.members + first)
        first += len(subtree.parents) - 1
    owner = np.concatenate(owners)
    return Patterns(
        np.concatenate(parents).astype(np.int32),
        np.concatenate(cells).astype(np.int32),
        np.r_[0, np.bincount(owner, minlength=count * len(responses)).cumsum()].astype(np.int64),
        np.concatenate(members).astype(np.int32)[owner.argsort(kind="stable")],
    )


def student_logs(patterns: Patterns, table: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Some students at a time, and their log-likelihoods at each node."""
    parents, cells, starts, members = patterns
    by_pattern = np.log(table + 1e-300)[cells]
    by_pattern[0] = 0
    for pattern in range(1, len(parents)):
        by_pattern[pattern] += by_pattern[parents[pattern]]
    for k in range(0, len(starts) - 1, _BLOCK):
        ends = starts[k : k + _BLOCK + 1]
        entries = np.ones(ends[-1] - ends[0]), members[ends[0] : ends[-1]], ends - ends[0]
        held = sparse.csr_array(entries, (len(ends) - 1, len(parents)))
        yield slice(k, k + _BLOCK), held @ by_pattern


def _worth_adding(
    held: np.ndarray, seen: np.ndarray, keys: np.ndarray, size: int, covered: int
) -> bool:
    """Whether one more item lowers the group's work per response."""
    grown = size + np.count_nonzero(np.bincount(keys, minlength=1))
    users = np.count_nonzero(held)
    more_users = users + np.count_nonzero(held[seen] == 0)
    before = (users + _PATTERN_COST * size) / covered
    after = (more_users + _PATTERN_COST * grown) / (covered + len(seen))
    return bool(grown <= _MOST_PATTERNS and after <= before)


def _booklet_order(responses: np.ndarray) -> list[int]:
    """Order items so that neighbours were given to much the same students."""
    step = -(-len(responses) // _STUDENTS_FOR_ORDERING)
    given = (responses[::step] >= 0).astype(np.float32)
    both = given.T @ given
    overlap = both / np.maximum(np.add.outer(both.diagonal(), both.diagonal()) - both, 1)
    order = [0]
    for _ in range(1, len(overlap)):
        overlap[:, order[-1]] = -1
        order.append(int(overlap[order[-1]].argmax()))
    return order
