"""From the user's choice of item model and table of published values to an `ItemSet`.

The table is first brought to one row for each item of the test, with the columns model, a, b, c,
d1, d2, ... and NaN for what it leaves open. Each item then gets its model, and the values are
checked against the scores that the students really have.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import fold
from irtsae.data.files.names import require_columns
from irtsae.data.files.tables import Source, Table, read_table
from irtsae.errors import IrtsaeError, listing, number, require_choice, warn
from irtsae.models.items.item_set import ItemParameters, ItemSet, n_steps
from irtsae.models.items.scale_checks import check_scales
from irtsae.models.items.subscaling import Subscaling, Weights, read_subscaling
from irtsae.models.items.table_forms import standard_form, stated_scale
from irtsae.models.items.table_layout import item_columns, match_rows, read_columns

BINARY_MODELS = ("3pl", "2pl", "rasch")
_FARTHEST_DIFFICULTY = 20  # logits
_ENOUGH_RESPONSES = 100  # to expect every score of an item among them
_IMPOSSIBLY_MANY = 10  # students expected at a score that nobody has: the chance is 1 in 22,000


class _Given(NamedTuple):
    """What an item table says. `values` has a row for each item of the test, in its order."""

    values: pd.DataFrame
    source: str
    scaling_constant: float
    scale: tuple[float, float] | None = None
    subscales: Subscaling | None = None


def item_set(
    data: Assessment,
    item_model: str | None = None,
    item_table: Source | None = None,
    scaling_constant: float = 1.0,
    subscales: str | None = None,
    subscale_weights: Weights | None = None,
) -> ItemSet:
    """Settle each item's model and fixed parameters, and check that the rest can be estimated.

    An item's model is the first of: the table's column "model", `item_model`, what the table's
    values imply, the agency's model, and the 3PL.
    """
    if item_model is not None:
        require_choice("item_model", item_model, BINARY_MODELS)
    constant = number("scaling_constant", scaling_constant, "1 or, say, 1.7", 0)
    require_columns(subscales=subscales)
    if subscales is None and subscale_weights is not None:
        raise IrtsaeError("subscale_weights needs subscales, a column of the item table.")
    if item_table is not None:
        given = _read(data, item_table, item_model, constant, subscales, subscale_weights)
    elif subscales is None:
        blank = {"model": "", "a": np.nan, "b": np.nan, "c": np.nan}
        given = _Given(pd.DataFrame(blank, data.item_names), "the test", constant)
    else:
        raise IrtsaeError(
            f"subscales={subscales!r} names a column of the item table, and there is none. Give "
            f"item_table, with the columns 'item' and {subscales!r}."
        )
    items = _item_set(data, given, item_model)
    check_scales(data, items, given.source)
    return items


def _item_set(data: Assessment, given: _Given, item_model: str | None) -> ItemSet:
    """The items, with the `given` values fixed and NaN for each parameter to estimate."""
    values, source = given.values, given.source
    a, b, c = (values[name].to_numpy(copy=True) for name in "abc")
    defaults = _default_models(data, values.index, item_model)
    if item_model is None:
        # A difficulty that comes without guessing was calibrated without it, and a table of
        # difficulties with no slope at all is a Rasch calibration.
        without_guessing = "rasch" if np.isnan(a).all() else "2pl"
        defaults = np.select([c > 0, ~np.isnan(b)], ["3pl", without_guessing], defaults)
    steps = _without_padding(data, values, source)
    _check_top_scores(data, values, steps, given.scaling_constant, source)
    models, max_scores = _models(data, values, steps, defaults, source)
    _check_values(values, steps, models, max_scores, source)

    # Rasch items, and partial-credit items in a Rasch test, have one slope in a subscale. It is
    # the one that the table states, or 1 if the table fixes difficulties, or else estimated.
    in_rasch_test = ~np.isin(models, ("3pl", "2pl")) & (defaults == "rasch")
    rasch = (values["model"] == "rasch").to_numpy() | in_rasch_test
    subscale_of = given.subscales.of_item if given.subscales else np.zeros(data.n_items, int)
    for sharing in (rasch & (subscale_of == k) for k in np.unique(subscale_of)):
        stated = np.unique(a[sharing & ~np.isnan(a)])
        if len(stated) == 1 or not np.isnan(b[sharing]).all():
            a[sharing & np.isnan(a)] = stated[0] if len(stated) == 1 else 1.0
    c[models != "3pl"] = 0.0
    # The one step of a right/wrong item is part of its difficulty.
    b -= np.where(max_scores == 1, np.nansum(steps[:, :1], axis=1), 0)
    d = np.zeros((data.n_items, n_steps(max_scores)))
    for item in np.flatnonzero(max_scores > 1):
        known = steps[item][~np.isnan(steps[item])]
        d[item, : max_scores[item]] = known if len(known) else np.nan
    return ItemSet(
        names=list(data.item_names),
        models=models,
        max_scores=max_scores,
        fixed=ItemParameters(a, b, c, d),
        shared_slope=rasch & np.isnan(a),
        scaling_constant=given.scaling_constant,
        subscales=given.subscales,
        stated_scale=given.scale,
    )


def _read(
    data: Assessment,
    source: Source,
    item_model: str | None,
    constant: float,
    subscales: str | None,
    weights: Weights | None,
) -> _Given:
    """Read an item table in any of the known forms."""
    if (
        isinstance(source, pd.DataFrame)
        and source.index.names == [None]
        and pd.api.types.is_string_dtype(source.index)
        and "rowname" not in source
    ):
        source = source.rename_axis("rowname")  # which makes the items' names a column
    table = read_table(source, role="the item table", item_parameters=True)
    naming = item_columns(table, data.item_names)
    rows, items = match_rows(table, naming[0], data.item_names)
    if subscales is not None and fold(subscales) == "model":
        raise IrtsaeError(
            f"Column {subscales!r} of {table.name} is read as each item's model, such as 2pl. "
            "Give the column of subscales another name."
        )
    models, describing = _stated_models(table, rows)
    subscaling = None
    if subscales is not None:
        describing.append(table.column(subscales))
        subscaling = read_subscaling(
            table, describing[-1], rows, items, data.item_names, weights, data.real_values
        )
    max_scores = data.max_scores[pd.Index(data.item_names).get_indexer(items)]
    stated = np.where(models == "", item_model or "", models)
    columns = read_columns(table, rows, items, naming, describing, max_scores > 1, stated)
    assumed = np.where(models == "", _default_models(data, items, item_model), models)
    values, constant = standard_form(columns, assumed, max_scores, constant)
    by_program = any(role in columns for role in ("a1", "loading1", "constant"))
    if columns.is_iea or columns.is_enem or by_program:
        models = _calibrated_models(values, models, table.name)
    values.insert(0, "model", models)

    # A table with a row for each booklet repeats its items.
    values = values[~values.reset_index().duplicated().to_numpy()]
    if (again := values.index.duplicated()).any():
        raise IrtsaeError(
            f"{table.name} repeats {listing(values.index[again].unique())} with different "
            "parameters. Keep one row for each item, or name one sheet, as in 'book.xlsx#Sheet'."
        )
    values = values.reindex(data.item_names).fillna({"model": ""})
    return _Given(values, table.name, constant, stated_scale(columns), subscaling)


def _default_models(data: Assessment, items: pd.Index, item_model: str | None) -> np.ndarray:
    """The user's model for all `items`, or else the agency's for each, or else the 3PL.

    It is empty where a preset cannot tell the agency's.
    """
    by_agency = data.item_models or {}
    return np.array([item_model or by_agency.get(item, "3pl") for item in items], dtype=object)


def _stated_models(table: Table, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's model, or "", and the columns that name models, such as mirt's "itemtype".

    The column "model" has the first word, but any of them may reveal a model that is not supported.
    """
    texts, a_model = table.frame.iloc[rows].astype("str"), r"(?i)[1-4]pl|rasch|g?pcm|grs?m|graded"
    columns = [name for name in texts if fold(name) == "model"]
    columns += [n for n in texts if n not in columns and texts[n].str.fullmatch(a_model).any()]
    models = np.full(len(rows), "", dtype=object)
    for column in columns:
        stated = texts[column].fillna("").str.lower().replace({"1pl": "rasch", "pcm": "rasch"})
        used = (models == "") | stated.isin(["graded", "grm", "grsm", "nominal", "4pl"]).to_numpy()
        if unknown := sorted(set(stated[used]) - {"", "gpcm", *BINARY_MODELS}):
            raise IrtsaeError(
                f"{table.name}, column {column!r}: {listing(unknown)} not known. "
                "Use 3pl, 2pl, rasch or gpcm, or leave the cell empty."
            )
        models = np.where(used, stated.to_numpy(dtype=object), models)
    return models, columns


def _calibrated_models(values: pd.DataFrame, stated: np.ndarray, source: str) -> np.ndarray:
    """The models in a whole calibration, where an empty cell is a parameter that the item lacks."""
    if (empty := values.isna().all(axis=1) & (stated == "")).any():
        warn(
            f"{source} has no parameters for {listing(values.index[empty].unique())}, so they are "
            "estimated. Leave out the items that the publisher abandoned."
        )
    has_steps = values.filter(regex=r"^d\d+$").fillna(0).any(axis=1)
    implied = np.select([has_steps, values["c"] > 0], ["gpcm", "3pl"], "2pl")
    return np.where(values["a"].notna() & values["b"].notna() & (stated == ""), implied, stated)


def _without_padding(data: Assessment, given: pd.DataFrame, source: str) -> np.ndarray:
    """The steps, less the zeros with which tables fill out items that have fewer scores."""
    steps = given.filter(regex=r"^d\d+$").to_numpy(copy=True)
    stated = np.nan_to_num(steps) != 0
    trailing = ~np.maximum.accumulate(stated[:, ::-1], axis=1)[:, ::-1]
    padding = trailing & (steps == 0) & (np.arange(steps.shape[1]) >= data.max_scores[:, None])
    partial = stated.any(axis=1) | (given["model"] == "gpcm").to_numpy()
    few = (data.responses >= 0).sum(axis=0) < _ENOUGH_RESPONSES
    if (doubtful := padding.any(axis=1) & partial & few).any():
        warn(
            f"In {source} the last steps of {listing(given.index[doubtful])} are 0, and nobody has "
            "those scores, so they are taken as padding. Write a real step of 0 as 1e-9."
        )
    return np.where(padding, np.nan, steps)


def _check_top_scores(
    data: Assessment, given: pd.DataFrame, steps: np.ndarray, constant: float, source: str
) -> None:
    """Refuse steps to scores that nobody has, if the table itself says that many would have them.

    Whatever the distribution of θ, the expected counts of three adjacent scores obey
    n[k+1] n[k-1] >= n[k]² exp(D a (d[k+1] - d[k])), by the Cauchy-Schwarz inequality.
    """
    slopes, expected = constant * given["a"].fillna(1).to_numpy(), {}
    for item in np.flatnonzero((~np.isnan(steps)).sum(axis=1) > data.max_scores):
        top, scores = data.max_scores[item], data.responses[:, item]
        if (scores >= 0).sum() >= _ENOUGH_RESPONSES:
            odds = np.exp(slopes[item] * (steps[item, top] - steps[item, top - 1]))
            at_top, below = (scores == top).sum(), (scores == top - 1).sum()
            expected[data.item_names[item]] = at_top**2 / (below + 1) * odds
    if wrong := [item for item, count in expected.items() if count >= _IMPOSSIBLY_MANY]:
        raise IrtsaeError(
            f"{source} gives {listing(wrong)} steps to scores that nobody has, and that by those "
            "steps many would have. Score them as the table does, or remove their rows to have "
            "them estimated."
        )
    if expected:
        warn(
            f"{source} gives {listing(expected)} steps to scores that nobody has. "
            "Check that they are scored as the table assumes."
        )


def _models(
    data: Assessment, given: pd.DataFrame, steps: np.ndarray, defaults: np.ndarray, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each item's model and highest score."""
    stated = given["model"].to_numpy(dtype=object)
    max_scores = np.maximum(data.max_scores, (~np.isnan(steps)).sum(axis=1))
    clash = np.isin(stated, ("3pl", "2pl")) & (max_scores > 1)
    if clash.any():
        raise IrtsaeError(
            f"{source} gives a right/wrong model to {listing(given.index[clash])}, which have "
            "scores above 1 or steps. Set their model to gpcm, or rescore them 0/1."
        )
    models = np.where(max_scores > 1, "gpcm", np.where(stated != "", stated, defaults))
    if (undecided := (stated == "") & (defaults == "")).any():
        raise IrtsaeError(
            f"The names of the items and ids in {data.students.name} do not show its cycle of "
            f"PISA, which decides the model of the items {listing(given.index[undecided])}. Give "
            "--item-model rasch for the cycles to 2012, or --item-model 2pl since 2015."
        )
    return models.astype(object), max_scores.astype(np.int64)


def _check_values(
    given: pd.DataFrame, steps: np.ndarray, models: np.ndarray, max_scores: np.ndarray, source: str
) -> None:
    """Refuse values outside each parameter's range, and steps that are given only in part."""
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
            shown = [f"{item} ({value:g})" for item, value in given.loc[wrong, column].items()]
            raise IrtsaeError(f"{source}, column {column!r}: {listing(shown)}. {remedy}")
