"""The subgroups of new students, and the terms that a fit added for them."""

import numpy as np
import pandas as pd

from irtsae.data.files.labels import as_label
from irtsae.data.files.tables import Table
from irtsae.data.new_covariates import require_levels
from irtsae.data.sums import group_sums
from irtsae.errors import counted, warn
from irtsae.models.design import Design
from irtsae.models.subgroup_terms import Subgrouping


def memberships(part: Subgrouping, students: Table) -> np.ndarray:
    """Students by subgroups: 1 in their own. One with no value gets the subgroup of such students
    or, where the fit has none, the fitted students' shares."""
    name, named = students.column(part.variable), part.labels[: part.n_named]
    labels = students.values(name).astype(object).map(as_label, na_action="ignore")
    require_levels(labels, named, name, students.name)
    index = pd.Index(named, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    found = np.eye(len(part.labels))[index]
    if (absent := index < 0).any() and part.n_named == len(part.labels):
        warn(
            f"Column {name!r} of {students.name} is empty for {counted(absent.sum(), 'student')}, "
            "who will be taken as the average of its subgroups."
        )
        found[absent] = np.bincount(part.index) / len(part.index)
    return found


def added_terms(design: Design, members: list[np.ndarray]) -> list[np.ndarray]:
    """For each variable, the values of its `Subgrouping.terms`, given its `memberships`."""
    found = []
    for part, own in zip(design.subgroups, members, strict=True):
        fitted = design.student_terms.values[part.terms].to_numpy(float)
        sums = group_sums(fitted, part.index, len(part.labels))
        found.append(own @ (sums / np.bincount(part.index)[:, None]))
    return found
