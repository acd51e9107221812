"""Which model each item follows, and which of its parameters are fixed."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.checks import check_items
from irtsae.data.labels import match_labels
from irtsae.data.tables import Source, Table, read_table
from irtsae.errors import IrtsaeError, listing, require_choice, warn

BINARY_MODELS = ("3pl", "2pl", "rasch")
_FARTHEST_DIFFICULTY = 20


class ItemParameters(NamedTuple):
    """Slopes, difficulties, guessing, and steps (items by steps; step k sits at b - d_k)."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


@dataclass(frozen=True)
class ItemSet:
    """The items of a test. `fixed` holds NaN wherever a parameter is estimated."""

    names: list[str]
    models: np.ndarray
    max_scores: np.ndarray
    fixed: ItemParameters
    shared_slope: np.ndarray
    scaling_constant: float

    @cached_property
    def binary(self) -> np.ndarray:
        return np.flatnonzero(self.max_scores == 1)

    @cached_property
    def partial(self) -> np.ndarray:
        return np.flatnonzero(self.max_scores > 1)

    @cached_property
    def has_step(self) -> np.ndarray:
        """Items by steps: which entries of `d` exist."""
        exists = np.arange(self.fixed.d.shape[1]) < self.max_scores[:, None]
        return exists & (self.max_scores > 1)[:, None]

    @cached_property
    def cell_of(self) -> np.ndarray:
        """Items by scores: the row of the probability table for each response."""
        scores = np.arange(self.max_scores.max() + 1)
        cells = np.zeros((len(self.names), len(scores)), np.int64)
        n_binary, n_partial = len(self.binary), len(self.partial)
        cells[self.binary, :2] = np.arange(n_binary)[:, None] + n_binary * scores[:2]
        cells[self.partial] = 2 * n_binary + np.arange(n_partial)[:, None] + n_partial * scores
        return cells

    def free(self, parameter: str) -> np.ndarray:
        """The positions of the items with their own estimate of `a`, `b`, `c` or `d`."""
        unknown = np.isnan(getattr(self.fixed, parameter))
        if parameter == "d":
            unknown = unknown.any(axis=1)
        return np.flatnonzero(unknown & ~self.shared_slope if parameter == "a" else unknown)

    @property
    def estimated(self) -> np.ndarray:
        """Whether each item has any parameter to estimate."""
        return np.isnan(np.column_stack(self.fixed)).any(axis=1)

    @property
    def free_location(self) -> bool:
        """True when no item ties down the origin of the ability scale."""
        return bool(np.isnan(self.fixed.b).all())

    @property
    def free_scale(self) -> bool:
        """True when no item ties down the unit of the ability scale."""
        return self.free_location and bool(np.isnan(self.fixed.a).all())

    @cached_property
    def step_basis(self) -> np.ndarray:
        """Maps free step contrasts to the flattened `d`, so that each item's steps sum to 0."""
        columns = []
        for item in self.free("d"):
            for k in range(1, self.max_scores[item]):  # Helmert contrasts
                column = np.zeros(self.fixed.d.shape)
                column[item, :k], column[item, k] = 1, -k
                columns.append(column.ravel() / np.sqrt(k * (k + 1)))
        return np.array(columns).reshape(len(columns), self.fixed.d.size).T

    @property
    def step_items(self) -> np.ndarray:
        """The item of each free step contrast."""
        return np.repeat(self.free("d"), self.max_scores[self.free("d")] - 1)

    def describe(self) -> str:
        counts = pd.Series(self.models).value_counts()
        text = ", ".join(f"{count} {model}" for model, count in counts.items())
        if len(self.partial):
            text += " (gpcm: items scored 0, 1, 2, ... are taken as partial credit)"
        n_fixed = int((~self.estimated).sum())
        return text + (f"; {n_fixed} fixed" if n_fixed else "")

    def table(self, values: ItemParameters) -> pd.DataFrame:
        """`values` in the layout that `item_table` takes."""
        table = pd.DataFrame({"item": self.names, "model": self.models})
        table["a"], table["b"], table["c"] = values.a, values.b, values.c
        for step in range(values.d.shape[1]):
            table[f"d{step + 1}"] = np.where(self.has_step[:, step], values.d[:, step], np.nan)
        return table


def item_set(
    data: Assessment,
    item_model: str = "3pl",
    item_table: Source | None = None,
    scaling_constant: float = 1.0,
) -> ItemSet:
    """Settle each item's model and fixed parameters, and check that the rest can be estimated."""
    require_choice("item_model", item_model, BINARY_MODELS)
    if not 0 < scaling_constant < np.inf:
        raise IrtsaeError(f"scaling_constant is {scaling_constant}. Give 1 or, say, 1.7.")
    given, source = _given_values(data, item_table)
    steps = given.filter(regex=r"^d\d+$").to_numpy()
    models, max_scores = _models(data, given, steps, item_model, source)
    a, b, c = (given[name].to_numpy(copy=True) for name in "abc")
    _check_values(given, steps, models, max_scores, source)

    # Rasch items, and partial-credit items in a Rasch test, have one slope between them.
    rasch = (models == "rasch") | ((models == "gpcm") & (item_model == "rasch"))
    stated = np.unique(a[rasch & ~np.isnan(a)])
    if len(stated) == 1 or not np.isnan(b[rasch]).all():
        a[rasch & np.isnan(a)] = stated[0] if len(stated) == 1 else 1.0
    c[models != "3pl"] = 0.0
    d = np.zeros((data.n_items, max_scores.max() if max_scores.max() > 1 else 0))
    for item in np.flatnonzero(max_scores > 1):
        known = steps[item][~np.isnan(steps[item])]
        d[item, : max_scores[item]] = known[: max_scores[item]] if len(known) else np.nan
    if np.isnan(a).all() and len(np.unique(b[~np.isnan(b)])) == 1:
        raise IrtsaeError(
            f"{source} fixes one difficulty and no slope, which sets the scale's origin but not "
            "its unit. Fix that item's a too, or a second item's b."
        )
    fixed = ItemParameters(a, b, c, d)
    items = ItemSet(
        list(data.item_names), models, max_scores, fixed, rasch & np.isnan(a), scaling_constant
    )
    check_items(data, items.estimated)
    return items


def _given_values(data: Assessment, item_table: Source | None) -> tuple[pd.DataFrame, str]:
    """The item table's entries, one row per item of the test; blank where it is silent."""
    given = pd.DataFrame({"model": "", "a": np.nan, "b": np.nan, "c": np.nan}, data.item_names)
    if item_table is None:
        return given, "the test"
    table = read_table(item_table, role="the item table")
    rows = match_labels(
        table.labels("item", unique=True), data.item_names,
        what="items", source=table.name, target="the responses",
    )  # fmt: skip
    columns = {str(name).lower(): name for name in table.frame.columns}
    steps = sorted(int(name[1:]) for name in columns if re.fullmatch(r"d[1-9]\d*", name))
    numeric = ["a", "b", "c", *(f"d{k}" for k in range(1, max(steps, default=0) + 1))]
    if not columns.keys() & {"model", *numeric}:
        raise IrtsaeError(
            f"{table.name} has none of the columns model, a, b, c, d1, d2, ...; it has "
            f"{listing(table.frame.columns)}. Rename the columns that you want used."
        )
    for name in numeric:
        values = np.full(data.n_items, np.nan)
        if name in columns:
            values[rows] = table.numbers(columns[name], allow_missing=True)
        given[name] = values
    if "model" in columns:
        given.iloc[rows, 0] = _stated_models(table, columns["model"])
    return given, table.name


def _stated_models(table: Table, column: str) -> np.ndarray:
    stated = table.frame[column].astype("string").fillna("").str.strip().str.lower()
    unknown = sorted(set(stated) - {"", "gpcm", *BINARY_MODELS})
    if unknown:
        raise IrtsaeError(
            f"{table.name}, column {column!r}: {listing(unknown)} not known. "
            "Use 3pl, 2pl, rasch or gpcm, or leave the cell empty."
        )
    return stated.to_numpy(dtype=object)


def _models(
    data: Assessment, given: pd.DataFrame, steps: np.ndarray, default: str, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each item's model and highest score."""
    stated = given["model"].to_numpy(dtype=object)
    n_steps = (~np.isnan(steps)).sum(axis=1)
    # Published tables often fill the steps of right/wrong items with zeros.
    padding = (np.nan_to_num(steps) == 0).all(axis=1) & (data.max_scores == 1) & (stated != "gpcm")
    max_scores = np.maximum(data.max_scores, np.where(padding, 0, n_steps))
    clash = np.isin(stated, BINARY_MODELS) & (max_scores > 1)
    if clash.any():
        raise IrtsaeError(
            f"{source} gives a right/wrong model to {listing(given.index[clash])}, which have "
            "scores above 1 or steps. Set their model to gpcm, or rescore them 0/1."
        )
    models = np.where(stated != "", stated, np.where(max_scores > 1, "gpcm", default))
    published = given["a"].notna() & given["b"].notna() & given["c"].isna()
    guessed = (stated == "") & (models == "3pl") & published.to_numpy()
    if guessed.any():
        warn(
            f"{source} fixes a and b but not c for {listing(given.index[guessed])}, so their "
            "guessing is estimated. For published 2PL items pass item_model='2pl'."
        )
    loose = (stated == "") & (default != "rasch") & (given["b"].notna() & given["a"].isna())
    if loose.any():
        warn(
            f"{source} fixes b but not a for {listing(given.index[loose])}, so their slopes are "
            "estimated. For published Rasch difficulties pass item_model='rasch'."
        )
    return models.astype(object), max_scores.astype(np.int64)


def _check_values(
    given: pd.DataFrame, steps: np.ndarray, models: np.ndarray, max_scores: np.ndarray, source: str
) -> None:
    known = ~np.isnan(steps)
    wanted = np.arange(steps.shape[1]) < max_scores[:, None]
    incomplete = (known != wanted).any(axis=1) | (known.sum(axis=1) < max_scores)
    faults = (
        (given["a"] <= 0, "a", "Slopes must be positive."),
        (given["b"].abs() > _FARTHEST_DIFFICULTY, "b", "Give difficulties in logits, not scores."),
        ((given["c"] < 0) | (given["c"] >= 1), "c", "Guessing must be at least 0 and below 1."),
        ((given["c"] > 0) & (models != "3pl"), "c", "Only a 3pl item has guessing."),
        (
            (max_scores > 1) & known.any(axis=1) & incomplete,
            "d1",
            "Give one step (d1, d2, ...) for each score above 0, or none.",
        ),
    )
    for wrong, column, remedy in faults:
        if wrong.any():
            found = [f"{item} ({value:g})" for item, value in given.loc[wrong, column].items()]
            raise IrtsaeError(f"{source}, column {column!r}: {listing(found)}. {remedy}")
