"""Refusing input that would give a wrong result silently: codes, slips, totals and misspellings.

`numbers` judges columns of measurements, and `units` the labels and rows of areas, schools and
other groups. Neither changes any data. `declarations` holds the user's two answers to a refusal:
`missing`, which empties a code, and `real_values`, which vouches for it.
"""

from irtsae.data.screening.declarations import (
    NONE_LISTED,
    Declared,
    Listed,
    RealValues,
    empty_codes,
)
from irtsae.data.screening.numbers import checked_numbers, refuse_codes, refuse_dominant_weights
from irtsae.data.screening.units import check_labels, check_rows, refuse_twins, refuse_unit_codes

__all__ = [
    "NONE_LISTED",
    "Declared",
    "Listed",
    "RealValues",
    "check_labels",
    "check_rows",
    "checked_numbers",
    "empty_codes",
    "refuse_codes",
    "refuse_dominant_weights",
    "refuse_twins",
    "refuse_unit_codes",
]
