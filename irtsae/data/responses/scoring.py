"""From response codes to scores, refusing any code whose meaning is unknown.

A code takes its meaning from the first of these that covers it: the user's code map, the answer
key, the file's value labels, or the code itself where it can be a score. Scoring never raises. It
notes the *strays* that nothing covers, so that columns which are no items can be left out before
`require_meanings` refuses what remains.
"""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from irtsae.data.files.codebook import NOT_GIVEN, OMITTED
from irtsae.data.files.tables import Table
from irtsae.data.responses import schemes
from irtsae.data.responses.layouts import Responses
from irtsae.errors import IrtsaeError, listing, warn

KEY, LABELS, CODE_MAP, AS_GIVEN = "the key", "value labels", "the code map", "scores as given"
_ENOUGH = 30  # responses below which an unused score is no sign of a wrong code
_REMEDY = (
    "Say what each code means with --codes (as in '9=omitted,6=not_reached,7=not_given'), give "
    "an answer key with --key, or leave out a column that is no item (as in --items 'M*,!MAT_*')."
)


class Item:
    """One item's scores, and what its codes were taken to mean.

    Attributes
    ----------
    counts : Counter
        The number of students with each code that occurs.
    source : str
        Where the scores come from: KEY, LABELS, CODE_MAP or AS_GIVEN.
    scheme : dict
        The meaning of each code that has one.
    uncovered : list of str
        The codes that neither the code map nor the labels cover. Under a key they are the options.
    strays : list of str
        Those of them that can be neither a score nor an option.
    lacks_key : bool
        Whether the labels name answers, and nothing says what any of them is worth.
    answers : list of str
        The codes that occur and have a score.
    undeclared : bool
        Whether a code of 2 or more was taken to be a score for want of any other meaning.
    zeroless : bool
        Whether such codes come without any 0, as options do.
    scores : numpy.ndarray
        int8, with -1 for none. `score` sets it.
    """

    scores: np.ndarray

    def __init__(
        self,
        counts: Counter[str],
        table: Table,
        column: str,
        declared: schemes.Scheme,
        key: set[str],
    ) -> None:
        labels = table.codebook.labels(column)
        labelled = schemes.from_labels(
            labels or _as_labels(code for code in counts if code not in {"*", *key}),
            table.codebook.title(column) if labels else "",
        )
        credited = [c for c, to in labelled.items() if isinstance(to, int) or to == schemes.UNCLEAR]
        mapped = any(counts[c] and isinstance(to, int) and to > 0 for c, to in declared.items())
        available = {KEY: key, LABELS: credited, CODE_MAP: mapped, AS_GIVEN: True}
        self.source = next(source for source in available if available[source])
        self.counts, self.key = counts, key
        self.lacks_key = self.source == AS_GIVEN and len(labelled) < len(labels)

        self.scheme = {c: declared.get("", NOT_GIVEN) for c in counts if schemes.is_blank(c)}
        self.scheme |= {c: to for c, to in labelled.items() if not (key and c in credited)}
        self.scheme |= declared
        self.uncovered = [code for code in counts if code not in self.scheme]
        usable = self.uncovered if key else self._possible_scores()
        usable = [code for code in usable if not table.codebook.is_missing(column, code)]
        self.strays = [code for code in self.uncovered if code not in usable]
        self.scheme |= {code: int(code in key) if key else int(code) for code in usable}
        self.answers = [code for code in counts if isinstance(self.scheme.get(code), int)]
        self.undeclared = not key and any(code not in ("0", "1") for code in self.uncovered)
        self.zeroless = self.undeclared and "0" not in counts

    def _possible_scores(self) -> list[str]:
        """The uncovered codes in the unbroken run 0, 1, ... K. A 9 beside 0 and 1 is past a gap."""
        top = 1
        while self.counts[str(top)] and self.counts[str(top + 1)] and top < schemes.MAX_SCORE:
            top += 1
        if self.total(self.uncovered) < _ENOUGH:
            top = max(top, 4)
        run = [] if self.source == LABELS else [str(score) for score in range(top + 1)]
        return [code for code in self.uncovered if code in run]

    def total(self, codes: Iterable[str]) -> int:
        """The number of students with any of these codes."""
        return sum(self.counts[code] for code in codes)

    def count(self, meaning: str) -> int:
        """The number of students whose code has this meaning."""
        return self.total(code for code in self.counts if self.scheme.get(code) == meaning)

    def sample(self, most: int) -> np.ndarray:
        """The scores of at most so many students, evenly spaced, and the same for every item."""
        return self.scores[:: -(-len(self.scores) // most)]


class LeftOut(dict[str, list[str]]):
    """The columns that were left out of the items, by reason."""

    def drop[T](self, items: dict[str, T], names: Iterable[str], reason: str) -> None:
        """Remove from `items` those `names` that it has, and note why. Some item must remain."""
        for name in [name for name in names if name in items]:
            del items[name]
            self.setdefault(reason, []).append(name)
        if not items:
            raise IrtsaeError(
                f"The key or the preset leaves out every item, as {listing(self)}. Check the file "
                "and the key, or name the items with --items."
            )


def _as_labels(codes: Iterable[str]) -> dict[str, str]:
    """The labels of cells that hold text in place of codes, as a factor from R does.

    R tells equal labels apart by appending .1, .2 and so on, which are no levels of credit.
    """
    texts = [code for code in codes if not code.isdecimal() and not schemes.is_blank(code)]
    return {text: re.sub(r"(?<=[^\d\s])\.\d+$", "", text) for text in texts}


def score(
    responses: Responses,
    table: Table,
    codes: dict[str, schemes.Scheme],
    key: dict[str, set[str]],
    treatment: dict[str, str],
    *,
    strings: bool,
) -> dict[str, Item]:
    """Score every item of `table`. `codes` and `key` are as `schemes` reads them.

    `treatment` says whether answers OMITTED and NOT_REACHED are "wrong" or "missing", and `strings`
    whether the codes are the characters of strings.
    """
    worth = {kind: 0 for kind, how in treatment.items() if how == "wrong"}
    items = {}
    for name, (positions, texts) in zip(responses.item_names, responses.cells, strict=True):
        spelled = [schemes.canonical(text) for text in texts]
        counts: Counter[str] = Counter()
        for code, size in zip(spelled, np.bincount(positions + 1)[1:].tolist(), strict=False):
            counts[code] += size
        # An optical reader writes "*" for two marks and "." for none. Among scores, as in "10.1",
        # a dot is the usual sign of missing data instead, and stays "not given".
        declared = codes[""] | codes.get(name, {})
        if strings or name in key:
            declared.setdefault("*", OMITTED)
        if strings and name in key:
            declared.setdefault(".", declared.get("", OMITTED))
        item = items[name] = Item(
            +counts, table, responses.column or name, declared, key.get(name, set())
        )
        meanings = [item.scheme.get(code, NOT_GIVEN) for code in spelled]
        lookup = [worth.get(m, -1) if isinstance(m, str) else m for m in meanings]
        item.scores = np.array([*lookup, -1], dtype=np.int8)[positions]
    _note_codes_that_are_no_options([item for item in items.values() if item.key])
    return items


def _note_codes_that_are_no_options(keyed: list[Item]) -> None:
    """Add to the strays of keyed items a code such as 9 among 1-4, which is not simply wrong.

    A test offers the first five digits or letters, as many more as occur without a gap, and its
    keys. An item whose key is no single option is a free response: there any answer is wrong,
    except a usual code for missing.
    """
    correct = {code for item in keyed for code in item.key}
    used = correct | {c for item in keyed for c in item.uncovered if c not in item.strays}
    offered = {}
    for alphabet in ("123456789", "ABCDEFGHIJ"):
        end = next((k for k in range(5, len(alphabet)) if alphabet[k] not in used), None)
        family = frozenset(alphabet) | (correct & {"0"} if alphabet.isdigit() else set())
        offered[family] = {*alphabet[:end], *(correct & family)}
    for item in keyed:
        valid = next((offered[family] for family in offered if item.key <= family), None)
        if valid is None:
            valid = item.key | {c for c in item.uncovered if not re.fullmatch(r"-?9+[6-9]", c)}
        item.strays = [code for code in item.uncovered if code in item.strays or code not in valid]


def drop_annulled(items: dict[str, Item], left_out: LeftOut, source: str) -> None:
    """Leave out the items whose key is "*", or X where that is no option that students chose."""
    keyed = {name: item for name, item in items.items() if item.key}
    marks = {"*"} if any(item.counts["X"] for item in keyed.values()) else schemes.ANNULLED
    annulled = [name for name, item in keyed.items() if item.key <= marks]
    left_out.drop(items, annulled, "annulled")
    if annulled:
        warn(f"The items {listing(annulled)} of {source} are annulled, and are left out.")


def require_meanings(items: dict[str, Item], table: Table) -> None:
    """Refuse unclear labels, stray codes, options that were never scored, and impossible keys."""
    if unclear := [name for name, item in items.items() if item.count(schemes.UNCLEAR)]:
        name = unclear[0]
        codes = sorted(code for code, to in items[name].scheme.items() if to == schemes.UNCLEAR)
        example = ",".join(f"{name}:{code}={k}" for k, code in enumerate(codes, 1))
        raise IrtsaeError(
            f"The labels of the items {listing(unclear)} in {table.name} do not say which codes "
            f"earn the same credit and which earn more: {name!r} has "
            f"{', '.join(table.codebook.describe(name, code) for code in codes)}. Give each its "
            f"score with --codes, as in '{example}' if each is a level of its own."
        )

    strays = [f"{name!r} has {shown(item.strays)}" for name, item in items.items() if item.strays]
    if strays:
        more = f"; and {len(strays) - 10} more items" if len(strays) > 10 else ""
        layout = " For a string of responses or a row per response, use --layout string or long."
        raise IrtsaeError(
            f"Items in {table.name} hold codes that are neither declared nor scores: "
            f"{'; '.join(strays[:10])}{more}. {_REMEDY}{layout if len(items) == 1 else ''}"
        )

    # Few responses may lack a 0 by chance, so it takes enough in one item or in most together.
    zeroless = {name: item.total(item.uncovered) for name, item in items.items() if item.zeroless}
    widespread = 2 * len(zeroless) > len(items) and sum(zeroless.values()) >= _ENOUGH
    if unscored := [name for name, count in zeroless.items() if widespread or count >= _ENOUGH]:
        raise IrtsaeError(
            f"The items {listing(unscored)} in {table.name} have codes from 1 upwards and "
            f"never 0, so they look like options that are not scored yet. {_REMEDY}"
        )

    # A key such as "void" or "A/B" is no option, and so scores everybody wrong.
    chosen = {code for item in items.values() if item.key for code in item.counts}
    impossible = [
        f"{name} ({'|'.join(sorted(item.key))})"
        for name, item in items.items()
        if item.key and item.key.isdisjoint(chosen) and item.total(item.answers) >= _ENOUGH
        if all(re.fullmatch("[A-Z1-9]", code) and not item.scheme[code] for code in item.answers)
    ]
    if impossible:
        raise IrtsaeError(
            f"The keys of the items {listing(impossible)} are no option that anybody in "
            f"{table.name} chose, so every answer would be wrong. Correct the key: '*' annuls an "
            "item, and 'B|C' accepts either option."
        )


def shown(codes: list[str]) -> str:
    """The first few codes, for a message."""
    return ", ".join(code[:30] for code in sorted(codes)[:4]) + (", ..." if len(codes) > 4 else "")


def describe(items: dict[str, Item], treatment: dict[str, str], *, strings: bool) -> dict[str, str]:
    """How the scores were made, in words."""
    sources = Counter(item.source for item in items.values())
    facts = {"scoring": ", ".join(f"{how} ({n} items)" for how, n in sorted(sources.items()))}
    for kind, how in treatment.items():
        if count := sum(item.count(kind) for item in items.values()):
            facts[kind.replace("_", " ")] = f"{count:,}, counted as {how}"
    dots = sum(item.counts["."] for item in items.values() if item.scheme.get(".") == NOT_GIVEN)
    if dots and strings:
        remedy = "codes='.=omitted' makes them omitted answers"
        facts["dots"] = f"{dots:,}, counted as not given ({remedy})"
    return facts
