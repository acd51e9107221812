"""One string of answers per student, taken apart into items.

Students' strings need not be alike. A *form* is a combination of length, booklet, language and key
string, and is worked out once, as the place and the key of each of its items. Without a table of
booklets, a place is the same item in every form. With one, as ENEM publishes, that table says which
item each place holds.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from irtsae.data.files.labels import sort_labels
from irtsae.data.files.names import find
from irtsae.data.files.tables import Table
from irtsae.data.responses.layouts import Cells, Responses
from irtsae.data.responses.schemes import ANNULLED, canonical, cell_texts, is_blank, key_options
from irtsae.errors import IrtsaeError, listing, warn

type Places = dict[str, tuple[int, str]]  # each item's place in a form's string, and its key

# The columns of a table of booklets: our name for each, and INEP's in ENEM's ITENS_PROVA file.
BOOKLET_COLUMNS = {
    "booklet": "CO_PROVA",
    "position": "CO_POSICAO",
    "item": "CO_ITEM",
    "key": "TX_GABARITO",
    "annulled": "IN_ITEM_ABAN",
    "language": "TP_LINGUA",
}


class Booklets:
    """A table with a row per booklet and position, which says what item each character answers.

    A row with a language is for only those students who chose that language.
    """

    def __init__(self, table: Table) -> None:
        self.name = table.name
        columns = {
            role: headings[0]
            for role, in_enem in BOOKLET_COLUMNS.items()
            if (headings := find(role, table.header) or find(in_enem, table.header))
        }
        if not columns.keys() >= {"booklet", "position", "item"}:
            raise IrtsaeError(
                f"To line up booklets, {table.name} needs the columns booklet, position and item "
                f"(or CO_PROVA, CO_POSICAO and CO_ITEM), but has {listing(table.header)}."
            )
        self.language_column = columns.get("language")
        slots = pd.DataFrame({role: table.labels(columns[role]) for role in ("booklet", "item")})
        slots["position"] = table.numbers(columns["position"])
        for role in ("key", "annulled", "language"):
            slots[role] = cell_texts(table.frame[columns[role]]) if role in columns else ""
        slots[["key", "annulled"]] = slots[["key", "annulled"]].map(canonical)
        if odd := sorted(set(slots["annulled"]) - {"", "0", "1"}):
            raise IrtsaeError(
                f"Column {columns['annulled']!r} of {table.name} has {listing(odd)}. Write 1 for "
                "an annulled item, and 0 or nothing for the others."
            )
        self.slots: dict[str, list[Any]] = {}
        for slot in slots.sort_values("position", kind="stable").itertuples():
            self.slots.setdefault(str(slot.booklet), []).append(slot)

    def places(self, form: Any) -> Places:
        """Where a form's items are in its strings, and their keys, with "*" for an annulled one.

        A string of answers or of keys holds the student's items alone, or else every item with the
        languages one after the other, as ENEM's keys do (5 of English, 5 of Spanish, 40 for all).
        """
        slots, given = self.slots[form.booklet], self._given(form)
        start = min((slot.position for slot in slots if slot.language), default=0)
        every = sorted(slots, key=lambda s: (start if s.language else s.position, s.language))
        by_length = {len(order): {s: k for k, s in enumerate(order)} for order in (every, given)}
        for length, what in ((form.length, "responses"), (len(form.key), "letters in its key")):
            if length and length not in by_length:
                raise IrtsaeError(
                    f"Booklet {form.booklet!r} has {len(given)} items in {self.name}, but "
                    f"{form.where} has {length} {what}. Check that the columns and the table are "
                    "of the same test."
                )
        places = {}
        for slot in given:
            key = form.key[by_length[len(form.key)][slot]] if form.key else slot.key
            annulled = slot.annulled == "1" or ANNULLED & {key, slot.key}
            if slot.key and not annulled and key not in {slot.key, *key_options(slot.key)}:
                raise IrtsaeError(
                    f"The key of item {slot.item!r} is {slot.key} in {self.name}, but {key} in "
                    f"{form.where}. Check that the columns and the table are of the same test."
                )
            places[slot.item] = (by_length[form.length][slot], "*" if annulled else slot.key or key)
        return places

    def _given(self, form: Any) -> list[Any]:
        """The rows of the items that a form's students were given, in order."""
        slots = self.slots[form.booklet]
        languages = sorted({slot.language for slot in slots} - {""})
        if languages and form.language not in languages:
            raise IrtsaeError(
                f"Booklet {form.booklet!r} has different items for the languages "
                f"{listing(languages)}. Give each student's choice in a column "
                f"{self.language_column!r}; {form.where} has {form.language or 'none'}."
            )
        given = [slot for slot in slots if slot.language in ("", form.language)]
        if len(given) > min(len({s.position for s in given}), len({s.item for s in given})):
            raise IrtsaeError(
                f"Booklet {form.booklet!r} of {self.name} repeats a position or an item. Give "
                "each one row, or tell alternative items apart in a column language."
            )
        return given


def item_parameters(table: Table) -> Table | None:
    """What a table of booklets has to say as an item table, if anything.

    ENEM's file serves as both as it is.
    """
    if not find("booklet", table.header):
        return table
    layout = [n for role in BOOKLET_COLUMNS if role != "item" for n in find(role, table.header)]
    frame = table.frame.drop(columns=layout).drop_duplicates().reset_index(drop=True)
    parameters = Table(table.name, frame, table.codebook, doubts=table.doubts)
    return parameters if frame.shape[1] > 1 else None


def from_strings(
    table: Table, column: str, form_columns: dict[str, pd.Series], booklets: Booklets | None
) -> Responses:
    """One character per item, with "x" for an item not given.

    `form_columns` may hold each string's "booklet", "language" and "key". The items are item1,
    item2, ... unless `booklets` names them.
    """
    string, characters, lengths = _characters(table, column)
    form, forms = _forms(form_columns, lengths, table.name)
    if booklets is None:
        _require_one_order(forms, form_columns, lengths, column, table.name)
        places = [
            {f"item{k + 1}": (k, key[k : k + 1]) for k in range(lengths.max())}
            for key in forms["key"]
        ]
    elif unknown := sort_labels(set(forms["booklet"]) - set(booklets.slots)):
        raise IrtsaeError(
            f"The booklets {listing(unknown)} of {table.name} are not in {booklets.name}, which "
            f"has {listing(sort_labels(booklets.slots))}. Give the table of the same test and year."
        )
    else:
        places = [booklets.places(each) for each in forms.itertuples()]
    keys = _one_key_each(places, table.name)

    def cells() -> Iterator[Cells]:
        for item, key in keys.items():
            # The last entry serves the absent students, whose form is -1.
            at, form_keys = zip(*(p.get(item, (-1, key)) for p in [*places, {}]), strict=True)
            place = np.where([each in ANNULLED for each in form_keys], -1, at)[form]
            chosen = np.where(place < 0, ord("x"), characters[string, place])
            not_given = (chosen == ord("x")) | (chosen == ord("X"))
            if set(form_keys) - ANNULLED - {key}:
                chosen = _as_if_keyed(chosen, np.array([*map(ord, form_keys)])[form], ord(key))
            positions, points = pd.factorize(chosen)
            yield np.where(not_given, -1, positions), [chr(point).strip() for point in points]

    correct = {item: key_options(key) for item, key in keys.items() if key_options(key)}
    return Responses(list(keys), cells(), column, correct)


def _characters(table: Table, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position among the distinct strings, their code points, and each row's length."""
    positions, values = pd.factorize(table.frame[name])
    if not all(isinstance(value, str) for value in values):
        raise IrtsaeError(
            f"Column {name!r} of {table.name} is stored as numbers, which loses leading zeros and "
            "the end of a long string. Store the responses as text."
        )
    strings = ["" if is_blank(text) else text for text in map(str.strip, values)] + [""]
    if not any(strings):
        raise IrtsaeError(
            f"Column {name!r} of {table.name} is empty. Name the column of responses."
        )
    points = np.array(strings).view(np.uint32).reshape(len(strings), -1)
    return positions, points, np.array([*map(len, strings)])[positions]


def _forms(
    columns: dict[str, pd.Series], lengths: np.ndarray, source: str
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each student's form (-1 for one who was absent), and a table of the forms.

    Its column `where` names a form's first student, for messages.
    """
    present = np.flatnonzero(lengths)
    frame = pd.DataFrame({"length": lengths[present]}, index=present + 1)
    for role in ("booklet", "language", "key"):
        frame[role] = cell_texts(columns[role])[present] if role in columns else ""
        if role in columns and role != "language" and (frame[role] == "").any():
            raise IrtsaeError(
                f"The students in data rows {listing(frame.index[frame[role] == ''])} of {source} "
                f"have answers but no {role} in {columns[role].name!r}. Fill it in, or empty the "
                "answers."
            )
    form = np.full(len(lengths), -1)
    form[present] = frame.groupby(list(frame.columns), sort=False).ngroup()
    forms = frame.drop_duplicates()
    where = [f"data row {row} of {source}" for row in forms.index]
    return form, forms.assign(key=forms["key"].str.upper(), where=where)


def _require_one_order(
    forms: pd.DataFrame,
    columns: dict[str, pd.Series],
    lengths: np.ndarray,
    column: str,
    source: str,
) -> None:
    """Without a table of booklets, refuse strings or keys that show that there are several."""
    width = int(np.bincount(lengths[lengths > 0]).argmax())
    if len(odd := np.flatnonzero((lengths > 0) & (lengths != width))):
        raise IrtsaeError(
            f"Most strings in column {column!r} of {source} have {width} characters, but those in "
            f"data rows {listing(odd + 1)} have {listing(lengths[odd])}. Give every item one "
            "character, with 'x' for an item not given, or describe the booklets with --booklets."
        )
    for key, where in zip(forms["key"], forms["where"], strict=True):
        if key and len(key) != width:
            raise IrtsaeError(
                f"The key in {where} has {len(key)} letters for {width} responses. Give one for "
                "each. ENEM's language test keys both foreign languages: line it up with "
                "--booklet CO_PROVA_LC --booklets ITENS_PROVA.csv."
            )
    if any(len(set(letters) - ANNULLED) > 1 for letters in zip(*forms["key"], strict=True)):
        raise IrtsaeError(
            f"Column {columns['key'].name!r} of {source} holds {len(forms):,} different keys "
            f"({listing(forms['key'], 2)}), so a position need not be the same item for all. Name "
            "the students' column of booklets with --booklet, and give --booklets a table with the "
            "columns booklet, position and item (for ENEM, ITENS_PROVA). If only the options are "
            "shuffled, list the items in one order for every booklet."
        )


def _one_key_each(places: list[Places], source: str) -> dict[str, str]:
    """The key under which each item is scored: its first, or "*" if every form annuls it."""
    keys, partly_annulled = {}, []
    for item in sort_labels(item for form in places for item in form):
        stated = dict.fromkeys(form[item][1] for form in places if item in form)
        valid = [key for key in stated if key not in ANNULLED]
        if len(valid) > 1 and not all(len(key) == 1 and key.isalnum() for key in valid):
            raise IrtsaeError(
                f"Item {item!r} has the keys {listing(valid)}. Where its key differs between "
                "students, give one option for each."
            )
        keys[item] = valid[0] if valid else "*"
        if 0 < len(valid) < len(stated):
            partly_annulled.append(item)
    if partly_annulled:
        warn(
            f"The key annuls {listing(partly_annulled)} for some students of {source}, for whom "
            "those items count as not given."
        )
    return keys


def _as_if_keyed(chosen: np.ndarray, correct: np.ndarray, key: int) -> np.ndarray:
    """Swap each student's `correct` option with `key`, so that one key scores them all.

    Booklets that shuffle an item's options need this. Options are Unicode code points.
    """
    upper = np.where((chosen >= ord("a")) & (chosen <= ord("z")), chosen - 32, chosen)
    return np.select([upper == correct, upper == key], [key, correct], upper)
