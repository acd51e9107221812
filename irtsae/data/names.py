"""Finding columns by name or by glob pattern."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase

from irtsae.data.labels import fold, tidy
from irtsae.errors import IrtsaeError, listing

type Patterns = str | Iterable[str]


def find(name: str, names: Sequence[str]) -> list[str]:
    """The column with exactly this name, or else those that differ in case or spacing."""
    if name in names:
        return [name]
    wanted = fold(name)
    return [other for other in names if fold(other) == wanted]


def find_one(name: str, names: Sequence[str], source: str) -> str:
    """The one column called `name`, or an error that lists near names."""
    found = find(str(name), names)
    if len(found) > 1:
        raise IrtsaeError(f"{name!r} could be {listing(found)} in {source}. Use the exact name.")
    if not found:
        raise absent(str(name), names, source)
    return found[0]


def absent(name: str, names: Sequence[str], source: str) -> IrtsaeError:
    """The error for a name or pattern that fits no column."""
    folded = {fold(other): other for other in names}
    near = [folded[key] for key in get_close_matches(fold(name), folded, 3)]
    hint = f" Did you mean {listing(near)}?" if near else ""
    kind = "matching " if is_glob(name) else ""
    return IrtsaeError(
        f"There is no column {kind}{name!r} in {source}.{hint} Its columns are {listing(names)}."
    )


def is_glob(pattern: str) -> bool:
    return bool(re.search(r"[*?\[]", pattern))


def split(patterns: Patterns, names: Sequence[str]) -> list[str]:
    """Separate comma-separated patterns, unless the comma is part of a column's name."""
    if not isinstance(patterns, str):
        return [str(pattern) for pattern in patterns]
    if find(patterns, names):
        return [patterns]
    return [tidy(part) for part in patterns.split(",") if part.strip()]


def expand(pattern: str, names: Sequence[str]) -> list[str]:
    """The columns that fit one name or glob."""
    found = find(pattern, names)
    if found or not is_glob(pattern):
        return found
    # Letter case is ignored only as a last resort: "M*" must not catch "migra".
    return [name for name in names if fnmatchcase(name, tidy(pattern))] or [
        name for name in names if fnmatchcase(fold(name), fold(pattern))
    ]


def select(patterns: Patterns, names: Sequence[str], source: str | None = None) -> list[str]:
    """The columns that fit `patterns`, less those that fit a pattern starting with "!".

    With `source` given, a pattern that fits nothing is an error.
    """
    chosen: dict[str, None] = {}
    dropped: set[str] = set()
    for pattern in split(patterns, names):
        if pattern.startswith("!") and pattern not in names:
            dropped.update(expand(pattern[1:], names))
            continue
        found = expand(pattern, names)
        if source is not None and not is_glob(pattern):
            found = [find_one(pattern, names, source)]
        if source is not None and not found:
            raise absent(pattern, names, source)
        chosen.update(dict.fromkeys(found))
    kept = [name for name in chosen if name not in dropped]
    if source is not None and not kept:
        raise IrtsaeError(f"{patterns!r} selects no column of {source}, from {listing(names)}.")
    return kept
