"""The result of a check, and the rules that all checks share.

A check flags a row when it is both beyond chance and large enough to matter. "Beyond chance" is at
`LEVEL` for the check as a whole, by Bonferroni's correction for its rows.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real

import pandas as pd
from threadpoolctl import threadpool_limits

from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, whole
from irtsae.inference.fit import Fit

LEVEL = 0.01  # the chance that a family of comparisons flags anything in a sound model
LEAST_DRAWS = 50  # fewer give no usable spread or tail


class TooFewError(IrtsaeError):
    """A check does not apply to these data, so it neither passes nor fails."""


@dataclass(frozen=True, repr=False, eq=False)
class Check(Summarised):
    """The verdict of one check, with the evidence.

    Attributes
    ----------
    name : str
    passed : bool
    message : str
        What was found and, after a failure, what to try.
    table : pandas.DataFrame
        One row per comparison. The column ``flagged`` marks those that failed.
    """

    name: str
    passed: bool
    message: str
    table: pd.DataFrame

    def _summary(self) -> Summary:
        table = self.table
        if "flagged" in table:
            table = table.sort_values("flagged", ascending=False, kind="stable")
        title = f"{self.name}: {'passed' if self.passed else 'FAILED'}"
        return Summary(title, table=table, notes=(self.message,))


def require_fit(fit: object, caller: str, **options: object) -> None:
    """Raise unless `fit` is a fit with enough draws to check, and the `options` are valid."""
    if not isinstance(fit, Fit):
        raise IrtsaeError(
            f"{caller} takes a fit from irtsae.sample or irtsae.load, not a {type(fit).__name__}."
        )
    if len(fit.draws) < LEAST_DRAWS:
        raise IrtsaeError(
            f"{caller} needs {LEAST_DRAWS} draws or more, and the fit has {len(fit.draws)}. "
            "Sample again with more draws."
        )
    require_options(**options)


def require_options(**options: object) -> None:
    """`replicates` and `draws` are None or enough. Any other is a threshold for a proportion."""
    for name, value in options.items():
        if name in ("replicates", "draws"):
            whole(name, LEAST_DRAWS if value is None else value, LEAST_DRAWS)
        elif not (isinstance(value, Real) and 0 <= float(value) < 1):
            raise IrtsaeError(
                f"{name} is {value!r}. Give a number from 0 to below 1, such as 0.05."
            )


@contextmanager
def one_thread() -> Iterator[None]:
    """Decorates a check that takes many small products, which BLAS threads only slow down."""
    with threadpool_limits(1):
        yield
