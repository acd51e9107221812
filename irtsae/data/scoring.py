"""From response codes to a matrix of scores, refusing any code whose meaning is unknown."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from irtsae.data.codebook import NOT_GIVEN, NOT_REACHED, OMITTED, Codebook
from irtsae.data.layouts import Answers, Responses
from irtsae.data.limits import check_size, require_memory
from irtsae.data.schemes import MAX_SCORE, Scheme, canonical, from_labels, is_blank
from irtsae.errors import IrtsaeError, listing

TREATMENTS = ("wrong", "missing")
_ENOUGH = 30  # responses below which an unused score is no sign of a wrong code
_REMEDY = (
    "Say what each code means with --codes (as in '9=omitted,6=not_reached,7=not_given'), give "
    "an answer key with --key, or leave out a column that is no item (as in --items 'M*,!MAT_*')."
)


@dataclass
class Scored:
    """Scores (items by students, -1 for none) and an account of how they were made.

    `undeclared` marks the items whose codes of 2 or more were taken to be scores.
    """

    scores: np.ndarray
    undeclared: np.ndarray
    sources: Counter[str] = field(default_factory=Counter)
    absences: Counter[str] = field(default_factory=Counter)


def score(
    responses: Responses,
    codes: dict[str, Scheme],
    key: dict[str, set[str]],
    treatment: dict[str, str],
) -> Scored:
    """Score every item by its code map, then its key, then its value labels, or else as it is."""
    shape = len(responses.item_names), responses.n_students
    check_size(students=shape[1], items=shape[0])
    require_memory(3 * shape[0] * shape[1], "scoring the responses", "Use fewer students or items.")
    result = Scored(np.empty(shape, dtype=np.int8), np.zeros(shape[0], dtype=bool))
    worth = {NOT_GIVEN: -1} | {kind: 0 if how == "wrong" else -1 for kind, how in treatment.items()}
    codebook = responses.table.codebook
    strays: dict[str, list[str]] = {}
    options: dict[str, list[str]] = {}
    zeroless: dict[str, int] = {}
    for row, answers in enumerate(responses.answers):
        item, spelled = answers.item, [canonical(code) for code in answers.codes]
        seen = _count(answers, spelled)
        scheme, source = _scheme(answers, seen, codebook, codes[item], item in key)
        rest = [code for code in seen if code not in scheme]
        if item in key:
            strays[item] = [code for code in rest if codebook.is_missing(answers.column, code)]
            options[item] = [code for code in rest if code not in strays[item]]
            scheme |= {code: int(code in key[item]) for code in rest}
        else:
            strays[item] = _not_scores(answers, seen, rest, source, codebook)
            scheme |= {code: int(code) for code in rest if code not in strays[item]}
            result.undeclared[row] = any(code not in ("0", "1") for code in rest)
            if rest and "0" not in seen and rest != ["1"]:
                zeroless[item] = sum(seen[code] for code in rest)
        meanings = [scheme.get(code, NOT_GIVEN) for code in spelled]
        lookup = [worth[m] if isinstance(m, str) else m for m in meanings]
        result.scores[row] = np.array([*lookup, -1], dtype=np.int8)[answers.positions]
        result.sources[source] += 1
        for code, count in seen.items():
            if scheme.get(code) in (OMITTED, NOT_REACHED):
                result.absences[str(scheme[code])] += count
    for item, codes_found in _not_options(options, key).items():
        strays[item] += codes_found
    _refuse(strays, responses)
    _refuse_unscored(zeroless, responses)
    return result


def _count(answers: Answers, spelled: list[str]) -> Counter[str]:
    counts = np.bincount(answers.positions + 1, minlength=len(spelled) + 1)[1:]
    seen: Counter[str] = Counter()
    for position in np.flatnonzero(counts):
        seen[spelled[position]] += int(counts[position])
    return seen


def _scheme(
    answers: Answers, seen: Counter[str], codebook: Codebook, declared: Scheme, keyed: bool
) -> tuple[Scheme, str]:
    """The meanings that are declared for an item, and where its scores come from."""
    blanks: Scheme = {code: declared.get("", NOT_GIVEN) for code in seen if is_blank(code)}
    # A factor from R, or a CSV file exported with labels, holds the labels themselves.
    own = {code: code for code in seen if not code.isdecimal() and not is_blank(code)}
    labelled = from_labels(codebook.labels(answers.column) or own)
    if keyed:
        labelled = {code: kind for code, kind in labelled.items() if isinstance(kind, str)}
    scheme = blanks | labelled | declared
    if keyed:
        return scheme, "the key"
    if any(isinstance(meaning, int) for meaning in labelled.values()):
        return scheme, "value labels"
    mapped = any(isinstance(to, int) and to > 0 and c in seen for c, to in declared.items())
    return scheme, "the code map" if mapped else "scores as given"


def _not_scores(
    answers: Answers, seen: Counter[str], rest: list[str], source: str, codebook: Codebook
) -> list[str]:
    """Those of an item's undeclared codes that cannot be taken as the scores 0, 1, ... K."""
    if source == "value labels":
        return rest
    top = 1
    while str(top) in seen and str(top + 1) in seen and top < MAX_SCORE:
        top += 1
    if sum(seen[code] for code in rest) < _ENOUGH:
        top = max(top, 4)
    scores = {str(k) for k in range(top + 1) if not codebook.is_missing(answers.column, str(k))}
    return [code for code in rest if code not in scores]


def _not_options(chosen: dict[str, list[str]], key: dict[str, set[str]]) -> dict[str, list[str]]:
    """Codes of keyed items that are no option, such as a 9 among 1-4, and so not simply wrong."""
    correct = set().union(*key.values())
    pooled = correct.union(*chosen.values())
    families = []
    for alphabet in ("123456789", "ABCDEFGHIJ"):
        end = next((i for i in range(5, len(alphabet)) if alphabet[i] not in pooled), None)
        families.append((set(alphabet), set(alphabet[:end]) | (correct & set(alphabet))))
    if "0" in correct:
        families[0] = (families[0][0] | {"0"}, families[0][1] | {"0"})
    strays = {}
    for item, codes in chosen.items():
        valid = next((offered for family, offered in families if key[item] <= family), None)
        if valid is None:  # a free response: anything else is wrong, except a missing code
            strays[item] = [
                c for c in codes if re.fullmatch(r"-?9+[6-9]", c) and c not in key[item]
            ]
        else:
            strays[item] = [code for code in codes if code not in valid]
    return strays


def _refuse(strays: dict[str, list[str]], responses: Responses) -> None:
    found = {item: sorted(codes) for item, codes in strays.items() if codes}
    if not found:
        return
    described = [
        f"{item!r} has {', '.join(code[:30] for code in codes[:4])}{', ...' * (len(codes) > 4)}"
        for item, codes in list(found.items())[:10]
    ]
    more = f"; and {len(found) - 10} more items" if len(found) > 10 else ""
    layout = ""
    if len(responses.item_names) == 1:
        layout = " For a string of responses or a row per response, use --layout string or long."
    raise IrtsaeError(
        f"Items in {responses.table.name} hold codes that are neither declared nor scores: "
        f"{'; '.join(described)}{more}. {_REMEDY}{layout}"
    )


def _refuse_unscored(zeroless: dict[str, int], responses: Responses) -> None:
    """Items that reach 2 or more but never 0 hold the option chosen, not a score."""
    widespread = 2 * len(zeroless) > len(responses.item_names) and sum(zeroless.values()) >= _ENOUGH
    names = [item for item, count in zeroless.items() if widespread or count >= _ENOUGH]
    if names:
        raise IrtsaeError(
            f"The items {listing(names)} in {responses.table.name} have codes from 1 upwards and "
            f"never 0, so they look like options that are not scored yet. {_REMEDY}"
        )
