"""Tables of the parameters: the items, the coefficients and the subscales' correlations."""

import numpy as np
import pandas as pd
import xarray as xr

from irtsae.data.sums import group_sums
from irtsae.errors import IrtsaeError
from irtsae.inference.estimates.draws import Draws
from irtsae.inference.estimates.grouping import subscale_key
from irtsae.inference.estimates.population.abilities import Abilities
from irtsae.inference.estimates.population.finite import school_covariance
from irtsae.inference.estimates.summaries import summarise
from irtsae.models.items.item_set import ItemParameters
from irtsae.models.items.variables import item_values
from irtsae.models.specification import Specification

_LEAST_UNITS = 3  # beyond their means; fewer have a correlation of ±1
_STUDENTS_TIMES_DRAWS = 50_000_000


def item_table(spec: Specification, draws: Draws) -> pd.DataFrame:
    """What `Fit.items` returns. A fixed parameter keeps its value exactly, with an error of 0."""
    items, means, errors = spec.items, [], []
    for drawn, fixed in zip(item_values(items, draws.values), items.fixed, strict=True):
        means.append(np.where(np.isnan(fixed), drawn.mean(axis=0), fixed))
        errors.append(drawn.std(axis=0) * np.isnan(fixed))
    table = items.table(ItemParameters(*means))
    table = table.join(items.table(ItemParameters(*errors)).iloc[:, 2:].add_suffix("_se"))
    table = table.assign(**items.units(spec.scale))
    if scales := items.subscales:
        name = "subscale" if scales.column in table else scales.column
        table[name] = np.array(scales.labels)[scales.of_item]
    return table


def coefficient_table(spec: Specification, posterior: xr.Dataset, prob: float) -> pd.DataFrame:
    """What `Fit.coefficients` returns, before it is marked."""
    tables = []
    for name in spec.layers.reported():
        variable = posterior[name]
        terms = variable.coords[variable.dims[-1]].values if variable.ndim > 2 else [""]
        figures = summarise(np.reshape(variable.data, (-1, len(terms))), prob)
        tables.append(pd.DataFrame({"parameter": name, "term": terms}).join(figures))
    return pd.concat(tables, ignore_index=True)


def several_subscales(spec: Specification, wanted: str) -> pd.Index:
    """The subscales' labels. One alone has nothing of what is `wanted`, such as a profile."""
    labels = subscale_key(spec).labels
    if len(labels) == 1:
        raise IrtsaeError(
            f"The item table puts all items in {labels[0]!r}, and one subscale has no {wanted}. "
            "Use fit.areas()."
        )
    return labels


def correlation_table(spec: Specification, draws: Draws, prob: float) -> pd.DataFrame:
    """What `Fit.correlations` returns."""
    labels, positions = several_subscales(spec, "correlations"), draws.thinned
    count = max(_STUDENTS_TIMES_DRAWS // spec.data.n_students, 200)
    positions = positions[:: max(len(positions) // count, 1)]
    covariances = [_covariances(Abilities(spec, draws[k], by_subscale=True)) for k in positions]
    (first, second), tables = np.triu_indices(len(labels), 1), []
    for among in covariances[0]:
        matrices = np.array([at_draw[among] for at_draw in covariances])
        sds = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
        values = matrices[:, first, second] / (sds[:, first] * sds[:, second])
        pairs = pd.DataFrame({"among": among, "subscale": labels[first], "other": labels[second]})
        tables.append(pairs.join(summarise(values, prob)))
    return pd.concat(tables, ignore_index=True)


def _covariances(state: Abilities) -> dict[str, np.ndarray]:
    """Of the subscales at one draw, each up to a factor."""
    data, design, layers = state.spec.data, state.spec.design, state.spec.layers
    ratios = (
        layers.student_sds(state.draw) / layers.students.sd(state.draw) * np.ones(data.n_students)
    )
    residual = np.average(ratios**2, weights=data.weights) * state.covariance
    explained = np.cov(state.student_means.T, aweights=data.weights, ddof=0)
    covariances = {"students": residual + explained, "residuals": residual}
    if design.clustered and design.n_groups - len(design.sampled_areas) >= _LEAST_UNITS:
        covariances["schools"] = school_covariance(state)
    if data.n_sites >= _LEAST_UNITS:
        means, time = state.area_means[data.exists], data.area_times.time[data.exists]
        gaps = means - (group_sums(means, time, data.n_times) / np.bincount(time)[:, None])[time]
        covariances["areas"] = gaps.T @ gaps
    return covariances
