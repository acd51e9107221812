"""Whether items are equally difficult at all times, or in all groups of students."""

import numpy as np
import pandas as pd
from scipy import stats

from irtsae.checks.result import LEVEL, Check, TooFewError, require_fit
from irtsae.data.assessment import Assessment
from irtsae.data.files.labels import as_label, sort_labels
from irtsae.data.files.names import find, require_columns
from irtsae.errors import IrtsaeError, listing, number
from irtsae.inference.estimates import drift as estimates
from irtsae.inference.fit import Fit

_MOST_GROUPS = 300


def item_drift(fit: Fit, by: str | None = None, *, max_drift: float = 0.3) -> Check:
    """Find the items whose difficulty differs between groups of equally able students.

    In each group every item's difficulty is estimated anew, with its slope as fitted. The drift is
    that less the fit's, centred within the group. An item is flagged in a group when its drift is
    both beyond chance and large enough to matter.

    Parameters
    ----------
    by
        A column of the students or of the areas, such as the country or the sex. By default the
        data's ``time``.
    max_drift
        The largest drift to let pass, however significant, in units of θ. With two groups it
        also bounds the difference between them, which the message then gives.

    Returns
    -------
    Check
        Its table has ``group, item, n, drift, se, p_value, flagged`` where 50 students or more had
        the item. A positive drift makes it harder there. ``se`` takes students as independent.
    """
    require_fit(fit, "item_drift")
    require_columns(by=by)
    number("max_drift", max_drift, "a difference in difficulty, such as 0.3", -1e-300)
    spec = fit.model.specification
    if (by := by or spec.data.time) is None:
        raise IrtsaeError("This fit has one time. Name the students' groups, as in by='country'.")
    labels, group = _groups(spec.data, by)
    found = estimates.item_drift(spec, fit.draws, group, len(labels))
    variance, links = found.variance()
    if not links:
        raise TooFewError(
            f"No two items have {estimates.LEAST_RESPONSES} responses in each of two groups by "
            f"{by!r}, so drift cannot be told. Use larger groups."
        )
    rows, items = cells = np.nonzero(~np.isnan(found.shifts))
    table = pd.DataFrame(
        {"group": np.array(labels)[rows], "item": np.array(spec.items.names)[items]}
    )
    table["n"], table["drift"], table["se"] = (
        found.counts[cells],
        found.shifts[cells],
        found.errors[cells],
    )
    table["p_value"] = 2 * stats.norm.sf(table["drift"].abs() / table["se"])
    sizes = _sizes(found.shifts)[cells]
    table["flagged"] = (table["p_value"] < LEVEL / len(table)) & (np.abs(sizes) > max_drift)
    spread = f"Beyond chance, drift by {by!r} has an SD of {np.sqrt(variance):.2f} in θ."
    if by == spec.data.time:
        spread += " The intervals of changes count it as linking error."
    bad = table.assign(drift=sizes)[table["flagged"]]
    bad = bad.sort_values("drift", key=np.abs, ascending=False)
    if bad.empty:
        return Check(
            "Item drift", True, f"No item drifts both beyond chance and by much. {spread}", table
        )
    worst = (
        f"{r.item} ({r.drift:+.2f} in {r.group})" for r in bad.drop_duplicates("item").itertuples()
    )
    message = (
        f"{bad['item'].nunique()} of {table['item'].nunique():,} items drift by over "
        f"{max_drift:g}: {listing(worst)}. {spread} Check their wording and scoring. To free one "
        "from linking the groups, give it a column of its own in each."
    )
    return Check("Item drift", False, message, table)


def _sizes(shifts: np.ndarray) -> np.ndarray:
    """Two groups share a free item's drift between them, so their difference counts too."""
    if len(shifts) > 2:
        return shifts
    between = shifts - shifts[::-1]
    return np.where(np.abs(between) > np.abs(shifts), between, shifts)


def _groups(data: Assessment, by: str) -> tuple[list[str], np.ndarray]:
    """The labels, and each student's position among them; -1 for an empty cell."""
    if find(by, data.students.header):
        column = data.students.values(by)
    else:
        column = data.area_table([by]).values(by).iloc[data.area_index]
    codes, values = pd.factorize(column)
    own = [as_label(value) for value in values.tolist()]
    if not 2 <= len(labels := sort_labels(own)) <= _MOST_GROUPS:
        raise IrtsaeError(
            f"Column {by!r} has {len(labels):,} value(s), and item_drift takes 2 to {_MOST_GROUPS} "
            "groups. Name another column."
        )
    return labels, np.append(pd.Index(labels).get_indexer(own), -1)[codes]
