"""From the user's choice of item model and table of published values to an `ItemSet`."""

import re

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.checks import check_items
from irtsae.data.labels import match_labels
from irtsae.data.tables import Source, Table, read_table
from irtsae.errors import IrtsaeError, listing, number, require_choice, warn
from irtsae.models.items import ItemParameters, ItemSet

BINARY_MODELS = ("3pl", "2pl", "rasch")
_FARTHEST_DIFFICULTY = 20
_ENOUGH_RESPONSES = 100  # to expect every score of an item among them
_PARAMETER_LIKE = re.compile(
    r"slope|discrim|diffic|locat|guess|asympt|step|thresh|^(alpha|beta|delta|tau)|^[abc]\d|_[abc]$"
)


def item_set(
    data: Assessment,
    item_model: str = "3pl",
    item_table: Source | None = None,
    scaling_constant: float = 1.0,
) -> ItemSet:
    """Settle each item's model and fixed parameters, and check that the rest can be estimated."""
    require_choice("item_model", item_model, BINARY_MODELS)
    scaling_constant = number("scaling_constant", scaling_constant, "1 or, say, 1.7", 0)
    given, source = _given_values(data, item_table)
    steps = _without_padding(data, given, source)
    models, max_scores = _models(data, given, steps, item_model, source)
    a, b, c = (given[name].to_numpy(copy=True) for name in "abc")
    _check_values(given, steps, models, max_scores, source)

    # Rasch items, and partial-credit items in a Rasch test, have one slope between them.
    rasch = (models == "rasch") | ((models == "gpcm") & (item_model == "rasch"))
    stated = np.unique(a[rasch & ~np.isnan(a)])
    if len(stated) == 1 or not np.isnan(b[rasch]).all():
        a[rasch & np.isnan(a)] = stated[0] if len(stated) == 1 else 1.0
    c[models != "3pl"] = 0.0
    if steps.shape[1]:  # the one step of a right/wrong item is part of its difficulty
        b -= np.where(max_scores == 1, np.nan_to_num(steps[:, 0]), 0)
    d = np.zeros((data.n_items, max_scores.max() if max_scores.max() > 1 else 0))
    for item in np.flatnonzero(max_scores > 1):
        known = steps[item][~np.isnan(steps[item])]
        d[item, : max_scores[item]] = known[: max_scores[item]] if len(known) else np.nan
    fixed = ItemParameters(a, b, c, d)
    items = ItemSet(
        list(data.item_names), models, max_scores, fixed, rasch & np.isnan(a), scaling_constant
    )
    check_items(data, items.estimated)
    _check_anchors(data, items, source)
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
    unused = [real for name, real in columns.items() if _PARAMETER_LIKE.search(name)]
    if unused:
        warn(
            f"The columns {listing(unused)} of {table.name} are not used. To fix parameters, "
            "call them a, b, c, d1, d2, ..."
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


def _without_padding(data: Assessment, given: pd.DataFrame, source: str) -> np.ndarray:
    """The steps, less the zeros with which tables fill out items that have fewer scores."""
    steps = given.filter(regex=r"^d\d+$").to_numpy(copy=True)
    stated = np.nan_to_num(steps) != 0
    trailing = ~np.maximum.accumulate(stated[:, ::-1], axis=1)[:, ::-1]
    unseen = np.arange(steps.shape[1]) >= data.max_scores[:, None]
    padding = trailing & unseen & (steps == 0)
    partial = stated.any(axis=1) | (given["model"] == "gpcm").to_numpy()
    many = (data.responses >= 0).sum(axis=0) >= _ENOUGH_RESPONSES
    if (doubtful := padding.any(axis=1) & partial & ~many).any():
        warn(
            f"In {source} the last steps of {listing(given.index[doubtful])} are 0, and nobody has "
            "those scores, so they are taken as padding. Write a real step of 0 as 1e-9."
        )
    if (surplus := (stated & unseen).any(axis=1) & many).any():
        warn(
            f"{source} gives {listing(given.index[surplus])} steps to scores that nobody has. "
            "Check that they are scored as the table assumes."
        )
    return np.where(padding, np.nan, steps)


def _check_anchors(data: Assessment, items: ItemSet, source: str) -> None:
    """Fixed values set the scale only through items that somebody answered."""
    answered = (data.responses >= 0).any(axis=0)
    a, b = items.fixed.a, items.fixed.b
    for name, values in (("b", b), ("a", a)):
        fixed = ~np.isnan(values)
        if fixed.any() and not (fixed & answered).any():
            raise IrtsaeError(
                f"{source} fixes {name} only for {listing(np.array(items.names)[fixed])}, which "
                "nobody answered, so nothing ties down the scale. Fix items that were answered."
            )
    if np.isnan(a).all() and len(np.unique(b[answered & ~np.isnan(b)])) == 1:
        raise IrtsaeError(
            f"{source} fixes one difficulty and no slope, which sets the scale's origin but not "
            "its unit. Fix that item's a too, or a second item's b."
        )


def _models(
    data: Assessment, given: pd.DataFrame, steps: np.ndarray, default: str, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each item's model and highest score."""
    stated = given["model"].to_numpy(dtype=object)
    max_scores = np.maximum(data.max_scores, (~np.isnan(steps)).sum(axis=1))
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
