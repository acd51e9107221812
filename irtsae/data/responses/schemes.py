"""What response codes mean, by each of the three sources that can say so.

A *scheme* maps an item's codes to meanings: a score, or one of the three kinds of non-answer. It
comes from the user's code map (`read_codes`), from an answer key (`read_key`), or from the file's
value labels (`from_labels`), which are read in the words of PISA, TIMSS, PIRLS and NAEP.
`scoring.py` lays them over each other. Codes are always compared in their `canonical` spelling.
"""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from irtsae.data.files.cells import MISSING_WORDS
from irtsae.data.files.codebook import NOT_GIVEN, NOT_REACHED, OMITTED, absence
from irtsae.data.files.formats import is_frame
from irtsae.data.files.labels import as_label
from irtsae.data.files.names import find
from irtsae.data.files.tables import Source, Table
from irtsae.errors import IrtsaeError, listing, warn

type Scheme = dict[str, int | str]
type Code = str | float | None
type Answer = Code | Sequence[Code] | Set[Code]  # the options that count as correct
type Key = Source | Mapping[str, Answer] | Sequence[Answer]
# The keys are codes or items. A narrower type would refuse a dict[int, str]: keys are invariant.
type Codes = Source | Mapping[Any, Code | Mapping[Any, Code]]

MAX_SCORE = 20
ANNULLED = frozenset({"X", "*"})  # as a key
UNCLEAR = "unclear"  # the meaning of a code that earns credit, if the labels do not say how much

_NONE, _MINIMAL, _PARTIAL, _SATISFACTORY, _FULL, _EXTENDED = range(6)
_CREDITS = {
    _NONE: r"no credit|incorrect|wrong|not correct",
    _PARTIAL: r"partial|partly",
    _FULL: r"full credit|correct|right\b",
}
# The words of rubrics have other uses, so they count only where every label is understood.
_RUBRICS = {
    _NONE: r"unsatisfactory|unacceptable|inappropriate|no comprehension",
    _MINIMAL: r"minimal",
    _SATISFACTORY: r"satisfactory|essential",
    _FULL: r"complete|acceptable|appropriate|fully correct|full comprehension",
    _EXTENDED: r"extended|extensive",
}
# These mean no answer only in an item: "Multiple" is a real category of many covariates.
_SPOILED = (
    r"m/r$|multiple( responses?| marks?| answers?)?$|two or more responses|double mark|"
    r"crossed[ -]out|illegible|uninterpretable|off[ -]task|non-?rate?able|missing \(|blank\b"
)
# "2 points" and "1 of 2 points", but not the 5 of "0.5 points".
_POINTS = r"(?<![\w.,/])([0-9])(?:(?: ?/ ?| of | out of )[0-9]+)? ?(?:points?|pts?|marks?)\b"
_TENS, _DIGIT = r"^([0-9])[0-9]\b", r"(?<![0-9])[0-9](?![0-9])"
_RESERVATIONS = r"\b(in part|partly|partial(ly)?|half|but|except|only|incomplete|without)\b"


def canonical(code: object) -> str:
    """One spelling per code: 1, "01" and "1.0" agree, as do "b" and "B"."""
    text = "" if code is None or code is pd.NA or code != code else as_label(code).upper()
    whole = re.fullmatch(r"(-?[0-9]{1,18})([.,]0*)?", text)
    return str(int(whole[1])) if whole else {"BLANK": "", "TRUE": "1", "FALSE": "0"}.get(text, text)


def is_blank(code: str) -> bool:
    """Whether a code stands for an empty cell, as "NA" and "." do."""
    return code.lower() in MISSING_WORDS


def read_codes(
    codes: Codes | None, items: list[str], read: Callable[..., Table]
) -> dict[str, Scheme]:
    """The schemes of the items that the code map names, and under "" the one for all items."""
    schemes: dict[str, Scheme] = {}
    for item, code, target in [] if codes is None else _code_entries(codes, items, read):
        text = re.sub(r"[ -](?=[a-z])", "_", canonical(target).lower()) or NOT_GIVEN
        meaning = int(text) if text.isdecimal() else text
        if meaning not in (*range(MAX_SCORE + 1), OMITTED, NOT_REACHED, NOT_GIVEN):
            raise IrtsaeError(
                f"`codes` maps {code!r} to {target!r}. Map it to a score from 0 to {MAX_SCORE}, "
                f"or to {OMITTED!r}, {NOT_REACHED!r} or {NOT_GIVEN!r}."
            )
        if schemes.setdefault(item, {}).setdefault(canonical(code), meaning) != meaning:
            raise IrtsaeError(f"`codes` gives the code {code!r} two meanings. Keep one.")
    return {"": schemes.pop("", {})} | _by_item(schemes, items, "codes")


def _code_entries(
    codes: Codes, items: list[str], read: Callable[..., Table]
) -> list[tuple[str, object, object]]:
    """The item ("" for all), code and meaning of each entry of a mapping, a text or a table."""
    if isinstance(codes, Mapping):
        flat = [("", code, to) for code, to in codes.items() if not isinstance(to, Mapping)]
        nested = {str(item): to for item, to in codes.items() if isinstance(to, Mapping)}
        return flat + [(item, code, to) for item in nested for code, to in nested[item].items()]
    if isinstance(codes, str) and "=" in codes and not os.path.exists(codes):
        parts = [re.fullmatch(r"(?:(.*):)?([^=]*)=([^=]+)", part) for part in codes.split(",")]
        if not all(parts):
            raise IrtsaeError(f"Write codes like '9=omitted,6=not_reached', not {codes!r}.")
        return [((part[1] or "").strip(), part[2], part[3]) for part in parts if part]
    table = read(codes, "the code map", items="code")
    pairs = zip(table.frame[table.column("code")], table.labels("score"), strict=True)
    if find("item", table.header):
        names = cell_texts(table.frame[table.column("item")])
        return [(name, *pair) for name, pair in zip(names, pairs, strict=True)]
    # Under another heading, the codes meant for one item would go to all.
    for heading in table.frame:
        named = [text for text in pd.unique(cell_texts(table.frame[heading])) if find(text, items)]
        if named and not find(heading, ["code", "score"]):
            raise IrtsaeError(
                f"Column {heading!r} of {table.name} names the items {listing(named)}. Call it "
                "'item' if the codes are for those items, or remove it if they are for all."
            )
    return [("", *pair) for pair in pairs]


def cell_texts(column: pd.Series) -> np.ndarray:
    """A column as text, with "" for an empty cell."""
    positions, values = pd.factorize(column)
    return np.array([*map(as_label, values.tolist()), ""], dtype=object)[positions]


def read_key(key: Key | None, items: list[str], read: Callable[..., Table]) -> dict[str, set[str]]:
    """The correct options of each item that the key covers."""
    if key is None:
        return {}
    if isinstance(key, str) and is_positional(key):
        key = key.split(",") if re.search("[,|]", key) else list("".join(key.split()))
    if isinstance(key, Mapping | pd.Series):
        answers = {as_label(item): answer for item, answer in key.items()}
    elif isinstance(key, str | os.PathLike | Table) or is_frame(key):
        table = read(key, "the answer key", items="key")
        column = table.frame[table.column("key")]
        answers = dict(zip(table.labels("item", unique=True), column, strict=True))
        _check_unused_columns(table)
    elif not isinstance(key, Collection):
        raise IrtsaeError(f"key is {key!r}. Give text such as 'BDAC' or '2413', or a table.")
    elif len(key) == len(items):
        answers = dict(zip(items, key, strict=True))
    else:
        raise IrtsaeError(
            f"The key has {len(key)} answers for {len(items)} items ({listing(items, 100)}). Leave "
            "out of `items` any column that is no item. Then give one answer per item, with '-' "
            "for an item that is scored already, or a table of item and key."
        )
    keys = {item: key_options(answer) for item, answer in _by_item(answers, items, "key").items()}
    return {item: correct for item, correct in keys.items() if correct}


def _check_unused_columns(table: Table) -> None:
    """Refuse a key table's columns that annul items or add keys, and name others that may score.

    Nothing in the responses would show that such a column was ignored, so its heading must.
    """
    others = [name for name in table.frame.columns if not find(name, ["key"])]
    overriding = r"(?i)an+ul|(?<!a)void|exclu|^drop($|[ _])|dropped|delet|key.?\d|(alt|second).*key"
    for name in others:
        if re.search(overriding, name) and table.frame[name].nunique(dropna=False) > 1:
            raise IrtsaeError(
                f"Column {name!r} of {table.name} would change the scores, but only 'key' is read. "
                "There, write '*' to annul an item or 'B|C' to accept either option. Then remove "
                f"{name!r}."
            )
    if unused := [n for n in others if re.search("(?i)point|weight|score|credit|key|correct", n)]:
        warn(
            f"The columns {listing(unused)} of {table.name} are not used: each item scores 1 for "
            "the option in 'key', and the model decides how much it counts."
        )


def is_positional(key: Key | None) -> bool:
    """Whether a key lists its answers in the order of the items, without naming them."""
    if isinstance(key, str):
        return bool(re.fullmatch(r"[\w,|*\s-]+", key)) and not os.path.exists(key)
    return isinstance(key, list | tuple | np.ndarray)


def key_options(answer: object) -> set[str]:
    """The options that one item's key accepts: none if it is scored already."""
    several = answer if isinstance(answer, list | tuple | set) else canonical(answer).split("|")
    return {code for code in map(canonical, several) if not is_blank(code)}


def _by_item[T](entries: dict[str, T], items: list[str], keyword: str) -> dict[str, T]:
    """Entries under the items' names as the file spells them. They may cover other items too."""
    matched = {item: entry for name, entry in entries.items() for item in find(name, items)}
    if entries and not matched:
        raise IrtsaeError(
            f"`{keyword}` names the items {listing(entries)}, but the items are {listing(items)}. "
            "Spell them alike."
        )
    return matched


def from_labels(labels: Mapping[str, str], title: str = "") -> Scheme:
    """The meanings that value labels state. Codes with other labels are left out.

    `title` is the variable label, which holds the key in older TIMSS files.
    """
    texts = {canonical(code): label.strip().casefold() for code, label in labels.items()}
    scheme: Scheme = {code: kind for code, text in texts.items() if (kind := _non_answer(text))}
    answers = {code: text for code, text in texts.items() if code not in scheme}
    if correct := keyed_options(answers, title):
        return scheme | {code: int(code in correct) for code in answers}
    # TIMSS's two digits: the first is the score, with 7 for incorrect; the second is diagnostic.
    tens = {code[:1] for code in answers}
    if "7" in tens and all(re.fullmatch(r"[1237][0-9]", code) for code in answers):
        return {f"{ten}{unit}": int(ten) % 7 for ten in tens for unit in range(10)} | scheme
    return scheme | _from_credits(answers)


def _words(label: str) -> str:
    """A label without the code that may lead it, as in "11 - Partial credit"."""
    return re.sub(r"^[\W\d]+(other )?|^other ", "", label)


def _non_answer(label: str) -> str | None:
    spoiled = re.match(_SPOILED, _words(label)) and "*" not in label
    return absence(label) or (OMITTED if spoiled else None)


def keyed_options(labels: Mapping[str, str], title: str) -> set[str]:
    """The starred options, or else the letter that ends the variable label, as in "... (D)"."""
    starred = {code for code, label in labels.items() if re.search(r"^\*|\*$", label)}
    letter = re.search(r"\(([A-H])\)\s*$", title)
    if starred or letter is None:
        return starred
    lettered = all(len(label) <= 1 or _non_answer(label.lower()) for label in labels.values())
    return {code for code, label in labels.items() if lettered and label.upper() == letter[1]}


def _from_credits(labels: dict[str, str]) -> Scheme:
    """Scores from labels such as "No credit", "Partial credit" and "Correct (2 points)".

    If the labels state the points, those are the scores. Otherwise the levels of credit that the
    item has are numbered upwards from 1.
    """
    words = {code: _words(label) for code, label in labels.items()}
    credits, rubrics = (
        {code: level for code in words for level in forms if re.match(forms[level], words[code])}
        for forms in (_CREDITS, _RUBRICS)
    )
    if len(credits | rubrics) == len(labels):
        credits = rubrics | credits
    scheme: Scheme = {code: 0 for code, level in credits.items() if level == _NONE}
    earning = [code for code in credits if code not in scheme]
    for code, text in words.items():
        points = code in credits and re.search(_POINTS, text)
        if stated := re.fullmatch(r"score ?[=:]? ?([0-9])", text) or points:
            scheme[code] = int(stated[1])
    if all(code in scheme for code in earning):
        return scheme
    ranks: dict[str, tuple[int, int]] = {}
    for level in {credits[code] for code in earning}:
        alike = {code: labels[code] for code in earning if credits[code] == level}
        steps = _steps(alike, full=level >= _FULL)
        if steps is None or (level < _FULL and _may_be_scores(steps, credits)):
            return dict.fromkeys(earning, UNCLEAR) | scheme
        ranks |= {code: (level, step) for code, step in steps.items()}
    order = sorted(set(ranks.values()))
    return scheme | {code: order.index(rank) + 1 for code, rank in ranks.items()}


def _steps(labels: dict[str, str], *, full: bool) -> dict[str, int] | None:
    """The order among the codes of one level of credit, or None if the labels leave it unclear.

    Two things can tell it. PISA's codes 11-13 are one step and 21-23 the next, and in 2009 and 2012
    those digits lead the labels of lettered codes. Or labels are numbered, as "Partial 2" is.
    """
    words = {code: _words(label) for code, label in labels.items()}
    tens = {
        code: int(ten)
        for code, label in labels.items()
        for ten in re.findall(_TENS, code) or re.findall(_TENS, label)
    }
    numbers = {code: int(n) for code in words for n in re.findall(_DIGIT, words[code])[:1]}
    one_step, worded_alike = dict.fromkeys(labels, 0), len(set(words.values())) == 1
    if full:  # one step, unless "Correct 1" or "Correct in part" may be a lower one
        reserved = not worded_alike and any(re.search(_RESERVATIONS, t) for t in labels.values())
        one_ten = len(tens) == len(labels) and len(set(tens.values())) == 1
        return one_step if one_ten or not (reserved or len(set(numbers.values())) > 1) else None
    if len(tens) == len(labels):
        pairs = {(tens[code], number) for code, number in numbers.items()}
        return tens if len(pairs) == len(dict(pairs)) else None  # at most one number for a ten
    if len(numbers) == len(labels):
        return numbers
    return one_step if worded_alike else None


def _may_be_scores(steps: dict[str, int], credits: dict[str, int]) -> bool:
    """Whether equal labels hide steps, as 0 none, 1 partial, 2 partial and 3 full may.

    PISA gives equal labels to codes of equal credit, so they are one step wherever the codes
    cannot themselves be the scores.
    """
    levels = list(credits.values())
    merged = len(set(steps.values())) < len(steps)
    single_digits = all(re.match(r"[0-9]\b", code) for code in credits)
    return merged and single_digits and levels.count(_NONE) <= 1 and levels.count(_FULL) <= 1
