"""Finding columns by name or by glob pattern.

An exact match wins, and letter case and spacing are ignored only when nothing matches otherwise.
Patterns come as a list or separated by commas, and one that starts with "!" leaves columns out.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from numbers import Integral

from irtsae.data.files.labels import fold, tidy
from irtsae.errors import IrtsaeError, listing

type Patterns = str | Iterable[str]


class Scoped(str):
    """One keyword's patterns as one member of a list, when a file is read for several keywords.

    `select` keeps its "!" to itself, so that it cannot drop a column that another keyword needs.
    """

    patterns: Patterns

    def __new__(cls, patterns: Patterns | None) -> "Scoped":
        parts = split([] if patterns is None else patterns, [])
        scoped = super().__new__(cls, ",".join(parts))
        scoped.patterns = patterns if isinstance(patterns, str) else parts
        return scoped


def require_columns(**keywords: object) -> None:
    """Raise unless each keyword holds the name of one column, or None."""
    for keyword, value in keywords.items():
        if value is not None and not _is_name(value):
            several = isinstance(value, list | tuple) and len(value) > 1
            raise IrtsaeError(
                f"{keyword} takes the name of one column, not {_described(value)}."
                + " To use several together, join them into one column first." * several
            )


def require_patterns(**keywords: object) -> None:
    """Raise unless each keyword holds names or patterns of columns, or None."""
    for keyword, value in keywords.items():
        if value is None or isinstance(value, Iterator):  # looking would use it up
            continue
        flat = getattr(value, "ndim", 1) == 1
        if not (isinstance(value, Iterable) and flat and all(map(_is_name, value))):
            raise IrtsaeError(
                f"{keyword} takes names of columns or a pattern, not {_described(value)}."
            )


def _is_name(value: object) -> bool:
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def _described(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a {type(value).__name__}"


def find(name: str, names: Sequence[str]) -> list[str]:
    """The column with exactly this name, or else those that differ in case or spacing."""
    if name in names:
        return [name]
    wanted = fold(name)
    return [other for other in names if fold(other) == wanted]


def find_one(name: str, names: Sequence[str], source: str) -> str:
    """The one column called `name`, or an error that lists near names."""
    matches = find(str(name), names)
    if len(matches) > 1:
        raise IrtsaeError(f"{name!r} could be {listing(matches)} in {source}. Use the exact name.")
    if not matches:
        raise absent(str(name), names, source)
    return matches[0]


def absent(name: str, names: Sequence[str], source: str) -> IrtsaeError:
    """The error for a name or pattern that fits no column."""
    if matched := expand(name, names):
        return IrtsaeError(
            f"{name!r} is a pattern, where the name of a column is needed. In {source} it matches "
            f"{listing(matched)}: write out the one that you mean."
        )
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
        return [pattern if isinstance(pattern, Scoped) else str(pattern) for pattern in patterns]
    if find(patterns, names):
        return [patterns]
    return [tidy(part) for part in patterns.split(",") if part.strip()]


def expand(pattern: str, names: Sequence[str]) -> list[str]:
    """The columns that fit one name or glob."""
    named = find(pattern, names)
    if named or not is_glob(pattern):
        return named
    # Letter case is ignored only as a last resort: "M*" must not catch "migra".
    return [name for name in names if fnmatchcase(name, tidy(pattern))] or [
        name for name in names if fnmatchcase(fold(name), fold(pattern))
    ]


def select(patterns: Patterns, names: Sequence[str], source: str | None = None) -> list[str]:
    """The columns that fit `patterns`, less those that fit a pattern starting with "!".

    With `source` given, a pattern that fits nothing is an error.
    """
    chosen: list[str] = []
    dropped: set[str] = set()
    for pattern in split(patterns, names):
        if isinstance(pattern, Scoped):
            chosen += select(pattern.patterns, names, source)
        elif pattern.startswith("!") and pattern not in names:
            dropped.update(expand(pattern[1:], names))
        elif source is not None and not (is_glob(pattern) and expand(pattern, names)):
            chosen.append(find_one(pattern, names, source))
        else:
            chosen += expand(pattern, names)
    selected = [name for name in dict.fromkeys(chosen) if name not in dropped]
    if source is not None and not selected:
        raise IrtsaeError(f"{patterns!r} selects no column of {source}, from {listing(names)}.")
    return selected


def caught_by_glob(patterns: Patterns, names: Sequence[str]) -> list[str]:
    """Those of the selected `names` that `patterns` does not name outright."""
    named = {name for pattern in split(patterns, names) for name in find(pattern, names)}
    return [name for name in names if name not in named]


def families(names: Sequence[str]) -> list[list[str]]:
    """Names that differ only in their digits, such as PV1MATH and PV2MATH; the most first."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(re.sub(r"\d+", "#", fold(name)), []).append(name)
    return sorted(groups.values(), key=len, reverse=True)


def without(patterns: Patterns, strays: Sequence[str], names: Sequence[str]) -> str:
    """A sentence on how to leave `strays` out of the `names` that `patterns` selects."""
    wanted = [name for name in names if name not in strays]
    globs = [re.sub(r"\d+", "*", family[0]) for family in families(wanted)]
    if len(families(strays)) > 3 and select(globs, names) == wanted:
        return f"Narrow the pattern to the columns that you mean, as in {','.join(globs)!r}."
    parts = split(patterns, names)
    for family in families(strays):
        glob = re.sub(r"\d+", "*", family[0])
        whole = len(family) > 1 and not any(fnmatchcase(name, glob) for name in wanted)
        parts += [f"!{name}" for name in ([glob] if whole else family)]
    return f"Leave out the columns that do not belong, as in {','.join(parts)!r}."
