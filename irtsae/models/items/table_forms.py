"""From the forms in which sources give item parameters to a, b, c and steps.

irtsae's logit of score k against k - 1 is D a (θ - b + d_k), as in Muraki's (1992) generalised
partial credit model. Other sources give

- the thresholds b_k = b - d_k themselves, whose mean is b, since the steps sum to 0; or
- the logit of score k against 0, as k s θ + e_k, as mirt and TAM do. Then a = s / D, and
  b_k = (e_{k-1} - e_k) / s with e_0 = 0.

So intercepts become thresholds, and thresholds become b and steps. Every conversion is exact. What
has no such form (an upper asymptote, a second dimension, graded or nominal items) is refused.
"""

import numpy as np
import pandas as pd

from irtsae.errors import IrtsaeError
from irtsae.models.items.table_layout import Columns

_ROUNDING = 0.011  # what two decimals can lose, twice
_GRADED = (
    "Graded response items are not supported. Calibrate them as partial-credit items (gpcm), "
    "or empty their rows to have them estimated."
)


def standard_form(
    columns: Columns, models: np.ndarray, max_scores: np.ndarray, constant: float
) -> tuple[pd.DataFrame, float]:
    """The columns a, b, c, d1, ..., and the scaling constant that goes with them.

    `models` are the items' models as far as they are known, and `constant` is the user's.
    """
    _settle_d(columns)
    _refuse_unsupported(columns)
    a, constant = _slopes(columns, constant)
    intercepts, steps = _intercepts_and_steps(columns, max_scores)
    thresholds = columns.numbered("b")
    columns.refuse(
        ((~np.isnan(thresholds)).sum(axis=1) > 1) & (models != "gpcm"),
        "gives {} the thresholds b1, b2, ..., which may be those of a graded response model. If "
        f"they are partial-credit items, say gpcm in a column 'model'. {_GRADED}",
    )

    has_intercept = ~np.isnan(intercepts).all(axis=1)
    a[has_intercept & np.isnan(a) & (models == "rasch")] = 1 / constant
    columns.refuse(
        has_intercept & np.isnan(a),
        "gives {} an intercept but no slope, so their difficulty is unknown. Add the slopes, "
        "or for Rasch items pass item_model='rasch'.",
    )
    columns.refuse(has_intercept & (a <= 0), "gives {} a slope that is not positive.")
    implied = -np.diff(intercepts, axis=1, prepend=0) / (constant * a[:, None])
    b, steps = _from_thresholds(columns, _overlay(thresholds, implied), steps, a, constant)
    given = pd.DataFrame({"a": a, "b": b, "c": columns["c"]}, columns.items)
    return given.assign(**{f"d{k}": step for k, step in enumerate(steps.T, 1)}), constant


def stated_scale(columns: Columns) -> tuple[float, float] | None:
    """The mean and SD that turn the table's θ into scores, if it has them."""
    mean, sd = columns.single("scale_mean"), columns.single("scale_sd")
    if mean is None and sd is None:
        return None
    if mean is None or sd is None or sd <= 0:
        raise IrtsaeError(
            f"{columns.source} has the scale_mean {mean} and the scale_sd {sd}. Give a mean and a "
            "positive SD, or remove both columns."
        )
    return mean, sd


def _settle_d(columns: Columns) -> None:
    """Give the column d its role. Beside b it may be catR's upper asymptote or the constant D."""
    if "d" not in columns:
        return
    d = columns.values.pop("d")
    stated, role = d[~np.isnan(d)], "intercept"
    like_constant = (stated == stated[0]).all() and round(stated[0], 2) in (1, 1.7)
    if like_constant and (columns.names["d"] == "D" or ("b" in columns and stated[0] > 1)):
        role = "constant"
    elif "b" in columns and ((stated > 0.5) & (stated <= 1)).all():
        against_b = (d * columns["b"] < 0)[~np.isnan(d)].all()  # as an intercept's sign is
        role = "intercept" if against_b and not like_constant else "upper"
    columns.add(role, columns.names["d"], d)


def _refuse_unsupported(columns: Columns) -> None:
    columns.refuse(
        np.abs(columns["upper"] - 1) > 1e-6,
        f"gives {{}} an upper asymptote other than 1, in column {columns.names.get('upper')!r}. "
        "The 4PL is not supported: calibrate them as 3PL items, or leave their rows out.",
    )
    others = np.hstack([columns.numbered("a")[:, 1:], columns.numbered("other_dimension")])
    columns.refuse(
        np.nan_to_num(others).any(axis=1),
        "gives {} slopes on a second dimension. Give the parameters of a model with one.",
    )
    # In the partial credit model, TAM's loading of score k is k times that of score 1, and 0 for
    # a score that the item lacks. mirt's scoring coefficient ak is k.
    loadings, scoring = columns.numbered("loading"), columns.numbered("ak")
    per_point = np.where(loadings == 0, np.nan, loadings) / np.arange(1, loadings.shape[1] + 1)
    uneven = np.hstack([per_point - loadings[:, :1], scoring - np.arange(1, scoring.shape[1] + 1)])
    columns.refuse(
        (np.abs(uneven) > _ROUNDING).any(axis=1),
        "gives {} a slope for each score, as the nominal model does, which is not supported. "
        "Calibrate them as partial-credit items (gpcm).",
    )


def _slopes(columns: Columns, asked: float) -> tuple[np.ndarray, float]:
    """The slopes and their scaling constant, which together keep the table's curves.

    A table's constant replaces the default of 1. Under any other that the user `asked` for, the
    slopes are rescaled.
    """
    slopes = columns["a"]
    for role in ("a1", "loading1"):
        columns.refuse(
            np.abs(slopes - columns[role]) > _ROUNDING,
            f"gives {{}} two slopes, one of them in column {columns.names.get(role)!r}. Keep one.",
        )
        slopes = np.where(np.isnan(slopes), columns[role], slopes)
    columns.refuse(columns["constant"] <= 0, "gives {} a scaling constant that is not positive.")
    in_logits = columns.is_enem or any(r in columns for r in ("a1", "loading1", "axsi1", "xsi"))
    by_source = 1.7 if columns.is_iea else 1.0 if in_logits else asked
    of_table = columns.single("constant") or by_source
    if abs(of_table - asked) < 0.005:  # 1.702 is 1.7
        return slopes, asked
    return (slopes, of_table) if asked == 1 else (slopes * (of_table / asked), asked)


def _intercepts_and_steps(
    columns: Columns, max_scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The table's e_k and d_k, each as items by scores above 0. "d1" may head either."""
    single = np.where(np.isnan(columns["intercept"]), -columns["xsi"], columns["intercept"])
    no_b, has_d0 = np.isnan(columns["b"]), ~np.isnan(columns["d0"])
    columns.refuse(
        ~np.isnan(single) & (max_scores > 1) & no_b & np.isnan(columns["axsi1"]),
        "gives one intercept to {}, which have scores above 1. Give them b and steps, or "
        "rescore them 0/1.",
    )
    intercepts = _overlay(single[:, None], -columns.numbered("axsi"))
    d = columns.numbered("d")
    has_d = ~np.isnan(d).all(axis=1)
    by_mirt = "ak1" in columns or ("a1" in columns and "d0" in columns)
    if by_mirt or ("b" not in columns and ("a1" in columns or "intercept" in columns)):
        columns.refuse(
            has_d & ~has_d0,
            "gives {} the intercepts d1, d2, ... with no d0, as mirt does for graded items. "
            + _GRADED,
        )
        return _overlay(intercepts, d - columns["d0"][:, None]), d[:, :0]
    # Steps sum to 0 as a rule. Other programs give intercepts or thresholds the same headings.
    offcentre = np.abs(np.nansum(d, axis=1)) > _ROUNDING * d.shape[1]
    columns.refuse(
        has_d & ((offcentre & (no_b | has_d0)) | (no_b & has_d0)),
        "gives {} the values d1, d2, ..., which may be steps, intercepts or thresholds. Steps, at "
        "b - dk, need a column b and no d0. For mirt's intercepts call the slopes a1, and give "
        "d0 = 0. Call thresholds b1, b2, ..., and say gpcm in a column 'model'.",
    )
    return intercepts, d


def _from_thresholds(
    columns: Columns, thresholds: np.ndarray, steps: np.ndarray, a: np.ndarray, constant: float
) -> tuple[np.ndarray, np.ndarray]:
    """b and the steps. An item for which the table states those too keeps them, if they agree."""
    count, b = (~np.isnan(thresholds)).sum(axis=1), columns["b"]
    implied = np.where(count > 0, np.nansum(thresholds, axis=1) / np.maximum(count, 1), np.nan)
    # Beside b, an intercept may have been written with the constant inside it or outside.
    gap = np.minimum(np.abs(b - implied), np.abs(b - constant * implied))
    b = np.where(np.isnan(b), implied, b)
    derived = np.where((count > 1)[:, None], b[:, None] - thresholds, np.nan)
    derived[derived == 0] = 1e-9  # a real step, and not padding
    for stated_step, derived_step in zip(steps.T, derived.T, strict=False):
        gap = np.fmax(gap, np.abs(stated_step - derived_step))
    # Rounding in b = -e / a grows with |b| and with 1 / a.
    columns.refuse(
        gap > _ROUNDING * (1 + (1 + np.abs(b)) / np.fmin(np.abs(a), 1).clip(0.01)),
        "gives {} a difficulty or step that contradicts their intercepts or thresholds, where "
        "b = -intercept / slope. Remove the columns that do not apply.",
    )
    return b, _overlay(derived if (count > 1).any() else derived[:, :0], steps)


def _overlay(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The rows of `above` that hold anything, and the others from `below`."""
    width = max(below.shape[1], above.shape[1])
    below, above = (
        np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=np.nan) for x in (below, above)
    )
    return np.where(np.isnan(above).all(axis=1, keepdims=True), below, above)
