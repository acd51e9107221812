"""The means of areas outside the fit, from their covariates.

At each draw a new area's mean is normal, as an unsampled area's is: the layers give its mean and
variance, and a finite population adds the sampling variance of its own students. The prediction is
the mixture of those normals over the draws, so nothing is drawn at random for the plain model.
"""

import numpy as np
import pandas as pd

from irtsae.data.area_times import AreaTimes
from irtsae.data.assessment import Assessment
from irtsae.data.covariates.design import coded_like
from irtsae.data.covariates.formulas import formula_columns
from irtsae.data.files.labels import loose
from irtsae.data.files.names import find
from irtsae.data.files.tables import Source, Table, original_column, read_table
from irtsae.data.screening.declarations import Listed, RealValues, empty_fitted_codes
from irtsae.data.screening.numbers import refuse_codes
from irtsae.data.screening.units import check_rows, refuse_twins, refuse_unit_codes
from irtsae.data.time.panel import completed, on_grid, one_row_each
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.population.finite import unsampled_variances
from irtsae.inference.estimates.summaries import summarise, summarise_normals
from irtsae.limits import check_size
from irtsae.models.design.terms import time_indicators
from irtsae.models.layers.layer import Outside
from irtsae.models.specification import Specification

_CHUNK = 1000  # areas at a time


def predicted_table(
    spec: Specification, draws: Draws, source: Source, prob: float, real_values: Listed = None
) -> tuple[pd.DataFrame, pd.Series]:
    """`area`, `n` and the summary of each area's mean, in the order of `source`; and its ids.

    An area that the fit has gets its fitted estimate.
    """
    data = spec.data
    require_area_layer(spec)
    table = read_table(source, role="the table of new areas")
    real = RealValues([*data.real_values, *RealValues(real_values)])
    table, labels, exists = _rows(data, empty_fitted_codes(table, data.students, data.areas), real)
    check_size(areas=len(labels))
    in_fit = area_positions(data, np.array(labels, dtype=object), real)
    exists &= (in_fit < 0) | data.exists[in_fit]
    old, new = np.flatnonzero(in_fit >= 0), np.flatnonzero(in_fit < 0)
    sizes, values = _population_sizes(data, table, real), area_values(spec, table, labels, real)
    _require_unchanged(spec, np.where(exists, in_fit, -1), values, sizes, table.name)
    if len(new) and spec.layers.space:
        warn(
            f"The areas {listing(labels[k] for k in new)} are not on the fit's map, so they borrow "
            "from no neighbour. To let them, list them as areas with no sample and fit again."
        )
    parts = [summarise(spec.layers.areas.means(draws.values)[:, in_fit[old]], prob).set_index(old)]
    rng = draws.generator(None)
    for rows in (new[start : start + _CHUNK] for start in range(0, len(new), _CHUNK)):
        outside = Outside(table.take(rows), [labels[k] for k in rows], values[rows], rows)
        mean, variance = spec.layers.outside(draws.values, outside, rng)
        if sizes is not None:
            variance = variance + unsampled_variances(spec, draws, sizes[rows])
        parts.append(summarise_normals(mean, variance, prob).set_index(rows))
    keys = {"area": data.area, "time": data.time}
    result = pd.DataFrame({key: list(table.labels(name)) for key, name in keys.items() if name})
    result = result.assign(n=np.where(in_fit < 0, 0, data.area_respondents[in_fit]))
    ids = original_column(table, str(data.area))
    return result.join(pd.concat(parts))[exists].reset_index(drop=True), ids[exists]


def _rows(data: Assessment, table: Table, real: RealValues) -> tuple[Table, list[str], np.ndarray]:
    """The table with a row for each area at each of the fit's times, and those rows' labels.

    The last result marks the rows that the user listed. The others only fill out the grid.
    """
    area = str(data.area)
    sites = table if data.time is None else one_row_each(table, area, data.time)
    labels = list(sites.labels(area, unique=True))
    # The fit's areas are real, and show which of the new labels stand apart.
    real = RealValues([*real, *data.site_labels])
    check_rows(sites, labels, real, column=None)
    every = list(dict.fromkeys(data.site_labels + labels))
    refuse_unit_codes(every, area, table.name, "areas", real)
    if data.times is None:
        return table, labels, np.ones(len(labels), bool)
    times = original_column(data.areas, str(data.time)).iloc[: data.n_times]
    grid = AreaTimes(pd.Index(labels), data.area_times.times)
    table, listed = on_grid(table, area, times, grid)
    return completed(table, listed, grid), grid.labels, listed


def require_area_layer(spec: Specification) -> None:
    if not spec.design.has_area_layer:
        raise IrtsaeError(
            f"This fit has the one area {spec.data.site_labels[0]!r}, so it says nothing of "
            "others. Fit several areas, named by area= in Assessment."
        )


def area_positions(data: Assessment, labels: np.ndarray, real: RealValues) -> np.ndarray:
    """Where distinct `labels` are among the fit's areas, and -1 for a new one.

    A new label that only differs from a fitted one in spelling, such as 5001 for 05001, is refused.
    """
    positions = pd.Index(data.area_labels, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    if forms := set(map(loose, labels[positions < 0])):
        alike = [label for label in data.area_labels if loose(label) in forms]
        refuse_twins([*alike, *labels[positions < 0]], str(data.area), "areas", real)
    return positions


def area_values(
    spec: Specification, table: Table, labels: list[str], real: RealValues
) -> np.ndarray:
    """The area terms, coded as in the fit, for the rows of `table`, which run through any times."""
    terms = spec.design.area_terms
    fitted = spec.data.area_table(formula_columns(terms.formula))
    of_formula = terms.values.drop(columns=list(terms.of_times))
    coded = coded_like(fitted, terms.formula, of_formula, table, labels, real)[0]
    indicators = time_indicators(spec.data, np.arange(len(labels)) % spec.data.n_times)
    return np.column_stack([coded, *(indicators[name] for name in terms.of_times)])


def _population_sizes(data: Assessment, table: Table, real: RealValues) -> np.ndarray | None:
    """The new areas' sizes, from a column that is named as one that held the fit's."""
    if data.population_sizes is None:
        return None
    tables = (
        (data.areas.frame[data.exists], data.population_sizes[data.exists]),
        (data.students.frame, data.population_sizes[data.area_index]),
    )
    names = [
        str(name)
        for fitted, sizes in tables
        for name, column in fitted.items()
        if np.array_equal(pd.to_numeric(column, errors="coerce"), sizes)
    ]
    name = next((name for name in names if find(name, table.header)), None)
    if name is None:
        raise IrtsaeError(
            f"The fit estimates the means of finite populations, so {table.name} needs each "
            f"area's number of students. Add the column {listing(names[:1])}."
        )
    sizes = table.numbers(name, positive=True)
    refuse_codes(sizes[:, None], [name], table.name, "size", real, fitted=data.population_sizes)
    return sizes


def _require_unchanged(
    spec: Specification,
    in_fit: np.ndarray,
    values: np.ndarray,
    sizes: np.ndarray | None,
    source: str,
) -> None:
    """An area of the fit has one estimate, which belongs to the covariates that it had there."""
    fitted = spec.design.area_terms.values.to_numpy(float)
    changed = (np.abs(values - fitted[in_fit]) > 1e-3 * spec.design.area_scale).any(axis=1)
    if spec.data.population_sizes is not None:
        changed |= sizes != spec.data.population_sizes[in_fit]
    if len(areas := in_fit[changed & (in_fit >= 0)]):
        raise IrtsaeError(
            f"The fit already has the areas {listing(spec.data.area_labels[d] for d in areas)}, "
            f"with other covariates or sizes than in {source}. Their estimates are in fit.areas(). "
            "For a new area with these values, give it another label."
        )
