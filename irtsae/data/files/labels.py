"""Area, school and student labels: their text form, their order, and matching between tables.

Labels are text, and match only if they are equal after `as_label`. The coarser forms serve other
ends: `fold` compares the names of columns, and `loose` finds the label that a stray one may have
been meant as, for a message.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from irtsae.errors import IrtsaeError, counted, listing

type Labels = Sequence[str] | np.ndarray | pd.Index

_DIGITS = re.compile(r"([0-9]+)")


def tidy(text: str) -> str:
    """Trim spaces, and write accents in one way whatever system typed them."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").strip().strip("\u200b\ufeff")


def fold(name: str) -> str:
    """The form in which names that differ only in letter case or spacing are equal."""
    return " ".join(tidy(name).casefold().split())


def as_label(value: object) -> str:
    """A cell as text, so that 5001, 5001.0 and "5001.0" agree while "05001" keeps its zero."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else str(value)
    text = tidy(str(value))
    whole = re.fullmatch(r"(-?[0-9]+)\.0+", text) if "." in text else None
    return whole[1] if whole else text


def sort_labels(labels: Iterable[str]) -> list[str]:
    """The distinct labels in natural order: "2" before "10", "A2" before "A10"."""
    return sorted(set(labels), key=_natural)


def _natural(label: str) -> tuple[list[object], str]:
    parts = _DIGITS.split(label.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], label


def match_labels(
    labels: Sequence[str] | np.ndarray,
    known: Sequence[str] | np.ndarray,
    *,
    what: str,
    source: str,
    target: str,
) -> np.ndarray:
    """Find each label in `known`.

    Parameters
    ----------
    labels, known
        Text labels; those in `known` are distinct.
    what
        What the labels name, such as "area".
    source, target
        The tables that `labels` and `known` come from, for the message.

    Returns
    -------
    numpy.ndarray
        The position in `known` of every label.
    """
    wanted = pd.Index(labels, dtype=object)
    positions = pd.Index(known, dtype=object).get_indexer(wanted).astype(np.int64)
    if (positions >= 0).all():
        return positions
    strays = sort_labels(wanted[positions < 0])
    unused = sort_labels(set(known) - set(wanted))
    alike = {loose(label): label for label in unused}
    if pairs := [f"{s!r} is {alike[loose(s)]!r}" for s in strays[:10] if loose(s) in alike]:
        hint = f" Leading zeros, letter case and accents count: perhaps {', '.join(pairs)}."
    else:
        close = [near for s in strays[:10] for near in get_close_matches(s, unused[:5000], 1)]
        hint = f" Only in {target}: {listing(dict.fromkeys([*close, *unused]))}." if unused else ""
    raise IrtsaeError(
        f"{counted(len(strays), f'{what} label')} in {source} {'is' if len(strays) == 1 else 'are'}"
        f" not in {target}: {listing(strays)}.{hint} Spell them alike in both, or add them to "
        f"{target}."
    )


def loose(label: str) -> str:
    """A label without letter case, accents, repeated spaces, leading zeros and a full stop."""
    letters = unicodedata.normalize("NFKD", fold(label)).removesuffix(".")
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).lstrip("0")


def loose_forms(labels: Labels) -> pa.Array:
    """`loose` for many tidy labels at once. In Arrow, 50,000 take a few milliseconds."""
    forms = pa.array(pd.Index(labels, dtype="str"))
    if pc.all(pc.string_is_ascii(forms)).as_py():
        forms = pc.ascii_lower(forms)
    else:
        forms = pc.utf8_lower(pc.utf8_normalize(forms, "NFKD"))
        forms = pc.replace_substring(pc.replace_substring_regex(forms, r"\p{Mn}", ""), "ß", "ss")
    if pc.any(pc.match_substring_regex(forms, r"\s\s|[\t\n\r]")).as_py():
        forms = pc.replace_substring_regex(forms, r"\s+", " ")
    return pc.ascii_ltrim(pc.ascii_rtrim(forms, "."), "0")
