"""Areas taken together: their aggregates, and benchmarking to a known overall mean."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label, sort_labels, warn_of_twins
from irtsae.data.ids import ids_of, own_column, with_area_ids, with_ids
from irtsae.errors import IrtsaeError, listing, number, warn

type Grouping = str | Mapping[str, str] | pd.Series | None


def area_weights(data: Assessment) -> np.ndarray:
    """Each area's population size or, failing that, the sum of its students' weights."""
    if data.population_sizes is not None:
        return data.population_sizes.astype(float)
    return np.bincount(data.area_index, data.weights, data.n_areas)


def weights_caution(data: Assessment) -> str | None:
    """In words, the areas to which `area_weights` gives nothing."""
    unsampled = np.array(data.area_labels)[data.area_sizes == 0]
    if data.population_sizes is not None or not len(unsampled):
        return None
    return (
        f"The areas {listing(unsampled)} have no sample and no population size, so they count "
        "for nothing in means over areas. Give population_size to include them."
    )


def benchmarked(table: pd.DataFrame, data: Assessment, target: float) -> pd.DataFrame:
    """Shift the areas' estimates so that they average to `target`.

    The shifts are the least in units of each area's posterior variance, so imprecise areas move
    most. The posterior has not moved, so a shifted estimate's MSE grows by the squared shift.
    """
    number("benchmark", target, "the overall mean score to agree with")
    check_groups(data, None)
    weights = area_weights(data)
    weights = weights / weights.sum()
    give = weights * (table["mse"] + 1e-12)
    shift = (target - weights @ table["estimate"]) * give / (weights @ give)
    mse = table["mse"] + shift**2
    return table.assign(
        estimate=table["estimate"] + shift,
        mse=mse,
        lower=table["lower"] + shift.clip(upper=0),
        upper=table["upper"] + shift.clip(lower=0),
        se=np.sqrt(mse),
        shift=shift,
    )


def aggregate(draws: np.ndarray, data: Assessment, by: Grouping) -> tuple[pd.DataFrame, np.ndarray]:
    """Each aggregate's label and sizes, and the draws of its weighted mean."""
    check_groups(data, by)
    labels, index, means = group_means(draws, data, by)
    sizes = np.bincount(index, data.area_sizes).astype(int)
    return pd.DataFrame({"area": labels, "n": sizes}), means


def check_groups(data: Assessment, by: Grouping) -> None:
    """Refuse groups that have no mean, and warn of doubtful ones. This needs no draws."""
    labels, index = _membership(data, by)
    warn_of_twins(labels, by if isinstance(by, str) else "by", "aggregates")
    if caution := weights_caution(data):
        warn(caution)
    _shares(data, labels, index)


def group_means(
    draws: np.ndarray, data: Assessment, by: Grouping
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The groups' labels, each area's position in them, and the draws of their weighted means.

    The warnings are `check_groups`'s.
    """
    labels, index = _membership(data, by)
    shares = _shares(data, labels, index)
    means = [draws[:, index == k] @ shares[index == k] for k in range(len(labels))]
    return labels, index, np.column_stack(means)


def with_group_ids(table: pd.DataFrame, data: Assessment, by: Grouping) -> pd.DataFrame:
    """The aggregates' table, with the column `by` last if that is one."""
    if not isinstance(by, str):
        return table
    column = own_column(data.area_table([by]), by)
    if column.name == data.area:
        return with_area_ids(table, data)
    return with_ids(table, ids_of(table["area"], column))


def _membership(data: Assessment, by: Grouping) -> tuple[list[str], np.ndarray]:
    groups = _groups(data, by)
    labels = sort_labels(groups)
    return labels, pd.Index(labels).get_indexer(groups)


def _shares(data: Assessment, labels: list[str], index: np.ndarray) -> np.ndarray:
    """Each area's share of its group: exactly 1 if it is alone, so that the two means are equal."""
    weights = area_weights(data)
    totals = np.bincount(index, weights)
    if (totals == 0).any():
        raise IrtsaeError(
            f"{listing(np.array(labels)[totals == 0])} have no sampled area, so their areas' "
            "weights are unknown. Give population_size."
        )
    return weights / totals[index]


def _groups(data: Assessment, by: Grouping) -> list[str]:
    if by is None:
        return ["all"] * data.n_areas
    if isinstance(by, str):
        return list(data.area_table([by]).labels(by))
    if not isinstance(by, Mapping | pd.Series):
        raise IrtsaeError("`by` must be a column's name, or a mapping from areas to aggregates.")
    given = {as_label(area): as_label(group) for area, group in by.items() if pd.notna(group)}
    absent = [area for area in data.area_labels if area not in given]
    if absent:
        raise IrtsaeError(f"`by` names no aggregate for the areas {listing(absent)}. Add them.")
    return [given[area] for area in data.area_labels]
