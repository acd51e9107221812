"""The root exception and warning, and the wording they share."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterable
from numbers import Integral, Real

# Decorators put contextlib between the package and its caller. A whole file name does not count
# as a prefix of itself, so the suffix is left off.
_INSIDE = (os.path.dirname(__file__) + os.sep, contextlib.__file__.removesuffix(".py"))


class IrtsaeError(Exception):
    """Input that irtsae cannot use. The message names the cause and the remedy."""


class IrtsaeWarning(UserWarning):
    """A result that needs a look before it is used."""


def warn(message: str) -> None:
    """Issue an `IrtsaeWarning` that points at the caller's line outside the package."""
    warnings.warn(message, IrtsaeWarning, stacklevel=2, skip_file_prefixes=_INSIDE)


def listing(values: Iterable[object], limit: int = 10) -> str:
    """Name at most `limit` offenders and count the rest."""
    names = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    shown = ", ".join(names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def counted(count: int, noun: str) -> str:
    """Such as "1 area" or "1,200 areas"."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless the argument called `name` holds one of `choices`."""
    valid = list(choices)
    if not isinstance(value, str) or value not in valid:
        raise IrtsaeError(f"{name}={value!r} is not known. Choose one of {listing(valid)}.")


def whole(name: str, value: object, least: int = 1) -> int:
    """The argument called `name`, which must be a whole number of at least `least`."""
    if isinstance(value, bool) or not (isinstance(value, Integral) and least <= int(value) < 2**63):
        raise IrtsaeError(f"{name} is {value!r}. Give a whole number, at least {least}.")
    return int(value)


def number(
    name: str, value: object, wanted: str, low: float = -math.inf, high: float = math.inf
) -> float:
    """The argument called `name`, which must lie strictly between `low` and `high`."""
    if not (isinstance(value, Real) and low < float(value) < high):
        raise IrtsaeError(f"{name} is {value!r}. Give {wanted}.")
    return float(value)
