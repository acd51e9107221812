"""Wide tables, long tables and strings of answers, taken apart into the codes of each item.

Every layout ends as a `Responses`, so nothing later knows which it was.

Students' strings need not be alike. A *form* is a combination of length, booklet, language and key
string, and is worked out once, as the place and the key of each of its items. Without a table of
booklets, a place is the same item in every form. With one, as ENEM publishes, that table says which
item each place holds.
"""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.files.labels import as_label, fold, sort_labels
from irtsae.data.files.names import Patterns, families, find, is_glob, split
from irtsae.data.files.tables import Table
from irtsae.data.responses.schemes import ANNULLED, canonical, cell_texts, is_blank, key_options
from irtsae.errors import IrtsaeError, listing, warn

# One item's cells as positions in a list of its distinct codes. Position -1 is an item not given.
type Cells = tuple[np.ndarray, list[str]]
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


class Responses(NamedTuple):
    """The items' names, and their cells, which are produced one item at a time to save memory.

    `column` is the one that all items came from, if any: the file keeps their value labels under
    its name. `key` is the answer key that came with strings.
    """

    item_names: list[str]
    cells: Iterator[Cells]
    column: str | None
    key: dict[str, set[str]]


def _factorize(column: pd.Series) -> Cells:
    """An empty cell gets the code "", which a code map may give a meaning."""
    positions, values = pd.factorize(column.values)
    codes = [as_label(value) for value in values.tolist()]
    return np.where(positions < 0, len(codes), positions), [*codes, ""]


def from_wide(table: Table, items: Patterns) -> Responses:
    """One row per student and one column per item.

    Globs heed letter case, so a warning names a column such as m13 beside M1 to M12.
    """
    names, patterns = table.match(items), split(items, table.header)
    missed = [
        name
        for family in families(table.header)
        if not set(family).isdisjoint(names)
        for name in sorted(set(family) - set(names))
        if any(fnmatchcase(fold(name), fold(glob)) for glob in patterns)
    ]
    if missed and all(is_glob(part) and not part.startswith("!") for part in patterns):
        warn(
            f"{listing(missed)} in {table.name} did not count as items, because the letter case "
            f"differs from {listing(patterns)}. If they are items, add them to the pattern."
        )
    return Responses(names, (_factorize(table.frame[name]) for name in names), None, {})


def from_long(
    table: Table, item_column: str, response_column: str, student: np.ndarray, ids: np.ndarray
) -> Responses:
    """One row per student and item. `student` is each row's position in `ids`."""
    from scipy.sparse import csr_array

    labels = table.labels(item_column)
    names = sort_labels(pd.unique(labels))
    item = pd.Index(names, dtype=object).get_indexer(labels)
    if (again := pd.Index(student * len(names) + item).duplicated()).any():
        pairs = [f"{s} on {i}" for s, i in zip(ids[student[again]], labels[again], strict=True)]
        raise IrtsaeError(
            f"{table.name} has more than one row for the same student and item: {listing(pairs)}. "
            "Keep one response each, and check that the ids are unique across schools."
        )
    column = table.column(response_column)
    positions, codes = _factorize(table.frame[column])
    by_item = csr_array((positions + 1, (item, student)), shape=(len(names), len(ids)))
    return Responses(names, ((row.toarray().ravel() - 1, codes) for row in by_item), column, {})


def one_row_each(table: Table, student: np.ndarray, ids: np.ndarray, needed: list[str]) -> Table:
    """A long table's columns that are constant within every student, as the `needed` must be."""
    constant = {}
    for name in table.frame.columns:
        values, varies = constant_within(table.frame[name], student, len(ids))
        if not varies.any():
            constant[name] = values
        elif name in needed:
            raise IrtsaeError(
                f"Column {name!r} of {table.name} differs between the rows of the students "
                f"{listing(pd.unique(ids[student[varies]]))}. Give each student one value, and "
                "check that the ids are unique across schools."
            )
    return table.with_frame(pd.DataFrame(constant))


def constant_within(
    column: pd.Series, group: np.ndarray, n_groups: int
) -> tuple[pd.Series, np.ndarray]:
    """Each group's first filled value, and which rows hold another one."""
    codes = pd.factorize(column)[0]
    filled = np.flatnonzero(codes >= 0)
    first = np.full(n_groups, len(codes))
    np.minimum.at(first, group[filled], filled)
    varies = (codes >= 0) & (codes != np.append(codes, -1)[first][group])
    return column.reindex(first).reset_index(drop=True), varies


def student_ids(table: Table, columns: Sequence[str], *, unique: bool) -> np.ndarray:
    """The ids in one column, or in several joined by "/"."""
    if len(columns) == 1:
        return table.labels(columns[0], unique=unique)
    ids = table.labels(columns[0])
    for column in columns[1:]:
        ids = ids + "/" + table.labels(column)
    name = ",".join(columns)
    return Table(table.name, pd.DataFrame({name: ids})).labels(name, unique=unique)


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
        ordered = slots.sort_values("position", kind="stable").groupby("booklet")
        self.slots: dict[Any, list[Any]] = {name: [*rows.itertuples()] for name, rows in ordered}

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
            chosen = np.where(place < 0, ord("X"), characters[string, place])
            given = chosen != ord("X")
            if set(form_keys) - ANNULLED - {key}:
                # Booklets shuffle the options. Swapping two lets one key score them all.
                correct = np.array([*map(ord, form_keys)])[form]
                chosen = np.select(
                    [chosen == correct, chosen == ord(key)], [ord(key), correct], chosen
                )
            positions, points = pd.factorize(chosen)
            yield np.where(given, positions, -1), [chr(point).strip() for point in points]

    options = {item: key_options(key) for item, key in keys.items() if key_options(key)}
    return Responses(list(keys), cells(), column, options)


def _characters(table: Table, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position among the distinct strings, their code points, and each row's length."""
    positions, values = pd.factorize(table.frame[name])
    if not all(isinstance(value, str) for value in values):
        raise IrtsaeError(
            f"Column {name!r} of {table.name} is stored as numbers, which loses leading zeros and "
            "the end of a long string. Store the responses as text."
        )
    strings = ["" if is_blank(text) else text.upper() for text in map(str.strip, values)] + [""]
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
