"""Value labels and declared missing codes, as SPSS, Stata, SAS and R files carry them.

Readers leave such codes in the cells, since scoring must tell "omitted" from "not administered".
The `Codebook` goes with the table, and says what each code means.
"""

import re
from collections.abc import Mapping
from typing import Self, TypedDict

from irtsae.data.files.labels import as_label

type Missing = list[str | list[float]]  # codes, or [low, high] ranges

OMITTED, NOT_REACHED, NOT_GIVEN = "omitted", "not_reached", "not_given"

# How the agencies label each kind of non-answer.
_ABSENCES = (
    (NOT_REACHED, r"not[ -]reached|unreached"),
    (NOT_GIVEN, r"not admin|(logically )?not applicable|n/a$|valid skip|sysmis"),
    (OMITTED, r"omitted|no response|non-?response|invalid\b|missing$|miss$"),
)


def absence(label: str) -> str | None:
    """The kind of non-answer that a value label stands for, if any."""
    text = re.sub(r"^[\W\d]+", "", label.casefold()).strip()
    return next((kind for kind, words in _ABSENCES if re.match(words, text)), None)


class Entry(TypedDict, total=False):
    """What a file says of one column."""

    labels: dict[str, str]  # code to text
    missing: Missing
    title: str


class Codebook(dict[str, Entry]):
    """An entry for each column that has value labels or missing codes.

    It holds only JSON types, so that it can travel in `DataFrame.attrs` and in a saved fit.
    """

    def __deepcopy__(self, memo: object) -> Self:
        # pandas deep-copies attrs in every operation, and this is never changed once read.
        return self

    def labels(self, column: str) -> dict[str, str]:
        return self.get(column, {}).get("labels", {})

    def title(self, column: str) -> str:
        """The variable label, which says what the column is."""
        return self.get(column, {}).get("title", "")

    def is_missing(self, column: str, code: str) -> bool:
        """Whether the file declares the code missing, or labels it as a non-answer."""
        return bool(absence(self.labels(column).get(code, ""))) or any(
            code == entry if isinstance(entry, str) else _within(code, *entry)
            for entry in self.get(column, {}).get("missing", [])
        )

    def has_missing(self, column: str) -> bool:
        declared = self.get(column, {}).get("missing")
        return bool(declared) or any(map(absence, self.labels(column).values()))

    def describe(self, column: str, code: str) -> str:
        label = self.labels(column).get(code)
        return f"{code} ({label})" if label else code

    def add(
        self, column: str, labels: Mapping[object, object], missing: Missing, title: str = ""
    ) -> None:
        if labels or missing:
            texts = {as_label(code): str(label) for code, label in labels.items()}
            self[column] = {"labels": texts, "missing": missing}
            if title:
                self[column]["title"] = title


def _within(code: str, low: float, high: float) -> bool:
    try:
        return low <= float(code) <= high
    except ValueError:
        return False
