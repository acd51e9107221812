"""From the user's choice of item model and table of published values to an `ItemSet`."""

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import fold
from irtsae.data.files.names import require_columns
from irtsae.data.files.tables import Source, Table, read_table
from irtsae.errors import IrtsaeError, listing, number, require_choice, warn
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.items.scale_checks import check_scales
from irtsae.models.items.subscaling import Subscaling, Weights, read_subscaling
from irtsae.models.items.table_columns import Columns, is_iea, read_columns
from irtsae.models.items.table_forms import standard_form, stated_scale
from irtsae.models.items.table_rows import item_columns, match_rows

BINARY_MODELS = ("3pl", "2pl", "rasch")
_FARTHEST_DIFFICULTY = 20
_ENOUGH_RESPONSES = 100  # to expect every score of an item among them
_MODEL_NAME = r"(?i)\s*([1-4]pl|rasch|g?pcm|grm|graded|grsm)\s*"
_SYNONYMS = {"1pl": "rasch", "pcm": "rasch"}
_IMPOSSIBLY_MANY = 10  # students expected at a score that nobody has: the chance is 1 in 22,000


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
    scaling_constant = number("scaling_constant", scaling_constant, "1 or, say, 1.7", 0)
    _check_subscale_keywords(item_table, subscales, subscale_weights)
    given, source, scaling_constant, scale, subscaling = _given_values(
        data, item_table, item_model, scaling_constant, subscales, subscale_weights
    )
    defaults = _default_models(data, given.index, item_model)
    if item_model is None:
        defaults = _implied_models(given, defaults)
    steps = _without_padding(data, given, source)
    _check_top_scores(data, given, steps, scaling_constant, source)
    models, max_scores = _models(data, given, steps, defaults, source)
    a, b, c = (given[name].to_numpy(copy=True) for name in "abc")
    _check_values(given, steps, models, max_scores, source)

    # Rasch items, and partial-credit items in a Rasch test, have one slope in a subscale.
    rasch = (given["model"] == "rasch").to_numpy() | (
        ~np.isin(models, ("3pl", "2pl")) & (defaults == "rasch")
    )
    scale_of = subscaling.of_item if subscaling else np.zeros(data.n_items, int)
    for own in (rasch & (scale_of == k) for k in np.unique(scale_of)):
        stated = np.unique(a[own & ~np.isnan(a)])
        if len(stated) == 1 or not np.isnan(b[own]).all():
            a[own & np.isnan(a)] = stated[0] if len(stated) == 1 else 1.0
    c[models != "3pl"] = 0.0
    if steps.shape[1]:  # the one step of a right/wrong item is part of its difficulty
        b -= np.where(max_scores == 1, np.nan_to_num(steps[:, 0]), 0)
    d = np.zeros((data.n_items, max_scores.max() if max_scores.max() > 1 else 0))
    for item in np.flatnonzero(max_scores > 1):
        known = steps[item][~np.isnan(steps[item])]
        d[item, : max_scores[item]] = known[: max_scores[item]] if len(known) else np.nan
    fixed = ItemParameters(a, b, c, d)
    items = ItemSet(
        list(data.item_names), models, max_scores, fixed, rasch & np.isnan(a), scaling_constant,
        subscaling, scale,
    )  # fmt: skip
    check_scales(data, items, source)
    return items


def _check_subscale_keywords(item_table: Source | None, column: object, weights: object) -> None:
    require_columns(subscales=column)
    if column is not None and item_table is None:
        raise IrtsaeError(
            f"subscales={column!r} names a column of the item table, and there is none. Give "
            f"item_table, with the columns 'item' and {column!r}."
        )
    if column is None and weights is not None:
        raise IrtsaeError("subscale_weights needs subscales, a column of the item table.")


def _given_values(
    data: Assessment, item_table: Source | None, item_model: str | None, constant: float,
    subscales: str | None, weights: Weights | None,
) -> tuple[pd.DataFrame, str, float, tuple[float, float] | None, Subscaling | None]:  # fmt: skip
    """The table's entries for each item of the test (blank if none), its name, its constant, its
    reporting scale and its subscales."""
    if item_table is None:
        blank = {"model": "", "a": np.nan, "b": np.nan, "c": np.nan}
        return pd.DataFrame(blank, data.item_names), "the test", constant, None, None
    table = read_table(_with_row_names(item_table), role="the item table", item_parameters=True)
    naming = item_columns(table, data.item_names)
    rows, items = match_rows(table, naming[0], data.item_names)
    typing = _model_columns(table, rows)
    if subscales is not None and fold(subscales) == "model":
        raise IrtsaeError(
            f"Column {subscales!r} of {table.name} is read as each item's model, such as 2pl. "
            "Give the column of subscales another name."
        )
    models = _stated_models(table, typing, rows)
    known, subscaling = naming + typing, None
    if subscales is not None:
        known.append(table.column(subscales))
        subscaling = read_subscaling(
            table, known[-1], rows, items, data.item_names, weights, data.real_values
        )
    max_scores = data.max_scores[pd.Index(data.item_names).get_indexer(items)]
    optional = subscales is not None or bool(typing)
    stated = np.where(models == "", item_model or "", models)
    columns = read_columns(table, rows, items, known, max_scores > 1, stated, optional=optional)
    assumed = np.where(models == "", _default_models(data, items, item_model), models)
    given, constant = standard_form(columns, assumed, max_scores, constant, iea=is_iea(table))
    given.insert(0, "model", models)
    if is_iea(table) or _is_complete(columns):
        given["model"] = _published_models(given, columns)
    given = _one_row_each(given, table.name).reindex(data.item_names)
    return given.fillna({"model": ""}), table.name, constant, stated_scale(columns), subscaling


def _default_models(data: Assessment, items: pd.Index, item_model: str | None) -> np.ndarray:
    """The user's model for all `items`, or else the agency's for each, or else the 3PL.

    It is empty where a preset cannot tell the agency's.
    """
    by_agency = data.item_models or {}
    return np.array([item_model or by_agency.get(item, "3pl") for item in items], dtype=object)


def _implied_models(given: pd.DataFrame, defaults: np.ndarray) -> np.ndarray:
    """The models that the `given` values belong to, and `defaults` where they do not tell.

    A difficulty that comes without guessing was calibrated without it, and a table of difficulties
    with no slope at all is a Rasch calibration.
    """
    without_guessing = "2pl" if given["a"].notna().any() else "rasch"
    return np.select([given["c"] > 0, given["b"].notna()], ["3pl", without_guessing], defaults)


def _with_row_names(source: Source) -> Source:
    """A DataFrame that names its items in an unnamed index, with that index as a column."""
    if isinstance(source, pd.DataFrame) and source.index.names == [None]:
        named = pd.api.types.is_string_dtype(source.index) and "rowname" not in source
        return source.rename_axis("rowname") if named else source
    return source


def _model_columns(table: Table, rows: np.ndarray) -> list[str]:
    """The columns that name models, such as mirt's "itemtype", with the column "model" first."""
    texts = table.frame.iloc[rows].astype("str")
    names = [n for n in texts if fold(n) == "model" or texts[n].str.fullmatch(_MODEL_NAME).any()]
    return sorted(names, key=lambda name: fold(name) != "model")


def _stated_models(table: Table, columns: list[str], rows: np.ndarray) -> np.ndarray:
    """Each row's model, from the first of `columns` that gives it one."""
    models = np.full(len(rows), "", dtype=object)
    for column in columns:
        stated = table.frame[column].iloc[rows].astype("string").fillna("").str.strip().str.lower()
        stated = stated.replace(_SYNONYMS)
        used = (models == "") | stated.isin(["graded", "grm", "grsm", "nominal", "4pl"]).to_numpy()
        if unknown := sorted(set(stated[used]) - {"", "gpcm", *BINARY_MODELS}):
            raise IrtsaeError(
                f"{table.name}, column {column!r}: {listing(unknown)} not known. "
                "Use 3pl, 2pl, rasch or gpcm, or leave the cell empty."
            )
        models = np.where(used, stated.to_numpy(dtype=object), models)
    return models


def _is_complete(columns: Columns) -> bool:
    """Whether the table is a whole calibration, in which an empty cell is no such parameter."""
    by_program = any(role in columns for role in ("a1", "loading1", "constant"))
    return by_program or columns.names.get("a", "").upper() == "NU_PARAM_A"


def _published_models(given: pd.DataFrame, columns: Columns) -> np.ndarray:
    """The model that each row of a whole calibration implies: without guessing, the 2PL."""
    has_steps = given.filter(regex=r"^d\d+$").fillna(0).any(axis=1)
    implied = np.select([has_steps, given["c"] > 0], ["gpcm", "3pl"], "2pl")
    calibrated = given["a"].notna() & given["b"].notna()
    empty = given.drop(columns="model").isna().all(axis=1) & (given["model"] == "")
    if empty.any():
        warn(
            f"{columns.source} has no parameters for {listing(given.index[empty].unique())}, so "
            "they are estimated. Leave out the items that the publisher abandoned."
        )
    return np.where(calibrated & (given["model"] == ""), implied, given["model"])


def _one_row_each(given: pd.DataFrame, source: str) -> pd.DataFrame:
    """Drop the rows that repeat an item, as a table with a row for each booklet does."""
    distinct = given[~given.reset_index().duplicated().to_numpy()]
    if (again := distinct.index.duplicated()).any():
        raise IrtsaeError(
            f"{source} repeats {listing(distinct.index[again].unique())} with different "
            "parameters. Keep one row for each item, or name one sheet, as in 'book.xlsx#Sheet'."
        )
    return distinct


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
