"""The result of a check, and the rules that all checks share.

Every check goes the same way. `check_of_fit` refuses what cannot be checked. A statistic is set
against its distribution under the model. `flagged` marks the rows that are both beyond chance and
large enough to matter, and `verdict` puts that in words.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, cast

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from irtsae.compare.area_route import applicable
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, number, whole
from irtsae.inference.estimates.summaries import tails
from irtsae.inference.fit import Fit

LEVEL = 0.01  # the chance that a family of comparisons flags anything in a sound model
LEAST_DRAWS = 50  # fewer give no usable spread or tail
_PROPORTIONS = {"tolerance", "threshold", "max_rmsd", "max_excess", "max_gap", "min_share"}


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


def flagged(table: pd.DataFrame, large: pd.Series | np.ndarray) -> pd.Series:
    """The `large` rows whose ``p_value`` is below `LEVEL`, by Bonferroni's correction for all."""
    return large & (table["p_value"] * table["p_value"].count() < LEVEL)


def verdict(name: str, table: pd.DataFrame, *sentences: tuple[object, str]) -> Check:
    """A check that fails if any row is flagged. Each sentence is said if its condition holds."""
    return Check(name, not table["flagged"].any(), " ".join(applicable(*sentences)), table)


def check_of_fit[F: Callable[..., Any]](function: F) -> F:
    """Make a function refuse what is no fit, a fit with too few draws, and bad keywords.

    It then runs on one BLAS thread, since more only slow down its many small products.
    """

    @wraps(function)
    def guarded(fit: object, *arguments: object, **options: object) -> Any:
        if not isinstance(fit, Fit):
            raise IrtsaeError(
                f"{function.__name__} takes a fit from irtsae.sample or irtsae.load, not a "
                f"{type(fit).__name__}."
            )
        if len(fit.draws) < LEAST_DRAWS:
            raise IrtsaeError(
                f"{function.__name__} needs {LEAST_DRAWS} draws or more, and the fit has "
                f"{len(fit.draws)}. Sample again with more draws."
            )
        require_options(**options)
        with threadpool_limits(1):
            return function(fit, *arguments, **options)

    return cast(F, guarded)


def require_options(**options: object) -> None:
    """A keyword has one meaning in all checks, so its name says which values it may take."""
    for name, value in options.items():
        if name in ("replicates", "draws") and value is not None:
            whole(name, value, LEAST_DRAWS)
        elif name in _PROPORTIONS and not (name == "max_gap" and value is None):
            number(name, value, "a number from 0 to below 1, such as 0.05", -1e-300, 1)
        elif name == "prob":
            tails(cast(float, value))
