"""A formula on a table of areas, whose gaps may be imputed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.covariates import design_matrix
from irtsae.data.files.labels import Labels
from irtsae.data.files.tables import Table
from irtsae.data.imputation import Imputed, impute_over_time
from irtsae.data.real_values import NONE_LISTED, RealValues
from irtsae.data.times import Cells
from irtsae.errors import IrtsaeError, listing, warn

_LEAST_ROWS = 10


class AreaCovariates(NamedTuple):
    """`values` has no gaps. If they were `imputed`, a `lasting` error holds at all of an area's
    times, because the covariates do."""

    values: pd.DataFrame
    imputed: Imputed | None = None
    lasting: bool = True


def area_covariates(
    table: Table,
    formula: str | None,
    labels: Labels,
    *,
    keyword: str,
    imputing: bool,
    cells: Cells | None = None,
    intercept: bool = False,
    real: RealValues = NONE_LISTED,
) -> AreaCovariates:
    """`keyword` is the one that turns `imputing` on."""
    if not isinstance(imputing, bool | np.bool_):
        raise IrtsaeError(f"{keyword} is {imputing!r}. Give True or False.")
    offer = f" To keep those areas, give {keyword}=True (--{keyword.replace('_', '-')})."
    found = design_matrix(
        table, formula, intercept=intercept, missing="mean" if imputing else "error",
        row_labels=labels, real=real, offer=offer,
    )  # fmt: skip
    if not found.filled.any():
        return AreaCovariates(found.values)
    values = found.values.mask(found.filled)
    if few := list(values.columns[values.count() < _LEAST_ROWS]):
        raise IrtsaeError(
            f"{listing(few)} of {table.name} is known for fewer than {_LEAST_ROWS} areas, too few "
            "to predict the others from. Remove it from the formula."
        )
    counts = ", ".join(f"{name} ({n:,})" for name, n in found.missing_counts.items())
    warn(
        f"Missing covariates of {table.name} are predicted from each area's others: {counts}. The "
        "intervals allow for that, if whether a value is missing does not depend on the value."
    )
    imputed, lasting = impute_over_time(values.to_numpy(float), cells)
    return AreaCovariates(pd.DataFrame(imputed.values, columns=values.columns), imputed, lasting)
