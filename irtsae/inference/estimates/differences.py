"""Each area's mean less that of the whole, of its region or of another area, draw by draw."""

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label, match_labels
from irtsae.data.ids import with_area_ids
from irtsae.errors import IrtsaeError
from irtsae.inference.estimates.aggregates import Grouping, check_groups, group_means
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.summaries import area_columns, summarise
from irtsae.models.specification import Specification


def check_reference(data: Assessment, by: Grouping = None, area: str | None = None) -> None:
    """Refuse, or warn of, what the areas are to be set against. This needs no draws."""
    if by is not None and area is not None:
        raise IrtsaeError("Give differences either `by` for regions or `area` for one, not both.")
    if data.n_areas < 2:
        raise IrtsaeError(
            f"There is only the area {data.area_labels[0]!r}, so there are no differences between "
            "areas. Fit several, named by area= (--area)."
        )
    if area is None:
        check_groups(data, by)


def difference_table(
    spec: Specification,
    draws: Draws,
    by: Grouping = None,
    area: str | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """What `Fit.differences` returns. The warnings are `check_reference`'s."""
    data, means = spec.data, spec.layers.areas.means(draws.values)
    if area is None:
        labels, index, references = group_means(means, data, by)
    else:
        labels, references = data.area_labels, means
        index = np.repeat(area_position(data, area), data.n_areas)
    gaps = means - references[:, index]
    first = area_columns(data).assign(reference=[labels[k] for k in index])
    # An area that is its own reference lies on neither side, and 0 would read as "surely below".
    probability = np.where(gaps.any(axis=0), (gaps > 0).mean(axis=0), np.nan)
    table = pd.concat([first, summarise(gaps, prob)], axis=1).assign(probability=probability)
    return with_area_ids(table, data)


def area_position(data: Assessment, area: str) -> int:
    """Where the area that the user named is among the fit's."""
    found = match_labels(
        [as_label(area)], data.area_labels, what="area", source="the call", target="the fit"
    )
    return int(found[0])
