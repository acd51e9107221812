"""The students who enter `direct`'s estimates: their areas, weights and plausible values.

A pattern such as "PV*" easily catches another subject, a level or a standard error, and averaging
those in would give a plausible but wrong mean. So the columns are compared: plausible values of
one score are exchangeable.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from irtsae.data.covariates.formulas import formula_columns
from irtsae.data.files.names import Patterns, Scoped, caught_by_glob, families, find, without
from irtsae.data.files.tables import Table, original_column, read_table
from irtsae.data.grouping import index_areas
from irtsae.data.ids import ids_of, with_ids
from irtsae.data.screening.declarations import RealValues, empty_codes
from irtsae.data.screening.numbers import checked_numbers, refuse_codes, refuse_dominant_weights
from irtsae.data.screening.units import check_labels
from irtsae.errors import IrtsaeError, listing, warn

_LEAST_JUDGED, _MOST_JUDGED = 20, 20_000  # students on whom the columns are compared
_SURE = 6  # standard errors, as many pairs of columns are compared


class Sample:
    """The tables that `options`, the arguments of `irtsae.direct`, name.

    Attributes
    ----------
    students : Table
        All of them, since those who are left out still count among the units of their stratum.
    included : ndarray of bool
        The students who have an area, a positive weight and scores.
    labels : list of str
        The areas, in natural order.
    areas : Table
        One row for each area, in that order: the user's table, or else just the labels.
    area, weights, values : ndarray
        For each included student: the position in `labels`, the weight, and the plausible values.
    """

    def __init__(self, options: SimpleNamespace) -> None:
        self.options, self.real = options, RealValues(options.real_values)
        self.students, areas = _read_tables(options)
        values = _read_scores(self.students, options.plausible_values, self.real)
        weights = (
            np.ones(len(values))
            if options.weight is None
            else self.read_weights([options.weight])[0]
        )
        self.included = self._include(values, weights)
        self.weights, self.values = weights[self.included], values[self.included]
        placed = self.columns([] if options.area is None else [options.area])
        self.areas, self.labels, self.area, _ = index_areas(placed, options.area, areas, self.real)
        if options.area is None and areas is not None:  # its one row describes everyone
            self.areas = areas
        if options.weight is not None:
            refuse_dominant_weights(
                self.weights, self.area, self.labels, options.weight, placed.name, self.real
            )

    def columns(self, names: list[str]) -> Table:
        """These columns of the included students."""
        frame = self.students.frame[list(dict.fromkeys(map(self.students.column, names)))]
        return self.students.with_frame(frame[self.included].reset_index(drop=True))

    def read_weights(self, names: list[str]) -> np.ndarray:
        """Columns of weights on one scale, as columns by students."""
        weights = np.array([self.students.numbers(name) for name in names])
        if (negative := weights < 0).any():
            raise IrtsaeError(
                f"Column {names[negative.any(axis=1).argmax()]!r} of {self.students.name} has "
                f"negative weights: {listing(np.unique(weights[negative]))}. Correct them or "
                "remove those rows."
            )
        refuse_codes(weights.T, names, self.students.name, "size", self.real)
        return weights

    def read_codes(self, name: str, what: str) -> tuple[np.ndarray, np.ndarray]:
        """Every student's number among the labels of `what` in a column, and those labels."""
        codes, labels = pd.factorize(self.students.labels(name))
        check_labels(labels, name, self.students.name, what, self.real)
        return codes, labels

    def read_sizes(self, name: str, group: np.ndarray, n_groups: int, unit: str) -> np.ndarray:
        """The one size that each `group` has in a column of either table; NaN if it is empty."""
        if has_column(self.areas, name):
            values = checked_numbers(self.areas, name, "size", self.real, positive=True)[self.area]
        else:
            values = checked_numbers(self.columns([name]), name, "size", self.real, positive=True)
        sizes = np.full(n_groups, np.nan)
        sizes[group] = values
        if (differs := sizes[group] != values).any():
            raise IrtsaeError(
                f"Column {name!r} must have one value in each {unit}, but one has "
                f"{listing(np.unique(values[group == group[differs][0]]))}."
            )
        return sizes

    def with_area_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table with a row for each area, joined by the columns of the user's."""
        if self.options.areas is None:
            return frame
        key = [] if self.options.area is None else self.areas.column(self.options.area)
        extra = self.areas.frame.drop(columns=key)
        if taken := [name for name in extra.columns if name in frame.columns]:
            warn(
                f"The result has its own columns {listing(taken)}, so those of {self.areas.name} "
                "get the prefix 'areas_'."
            )
        return frame.join(extra.rename(columns={name: f"areas_{name}" for name in taken}))

    def with_area_ids(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table with labels in `area`, and the user's ids of those areas last."""
        if self.options.area is None:
            return frame
        ids = (original_column(table, self.options.area) for table in (self.students, self.areas))
        return with_ids(frame, ids_of(frame["area"], *ids))

    def _include(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        included, source = np.ones(len(values), dtype=bool), self.students.name
        reasons = {"no plausible values": np.isnan(values[:, 0]), "a weight of zero": weights == 0}
        if (area := self.options.area) is not None:
            reasons[f"no {area!r}"] = self.students.values(area).isna().to_numpy()
        for reason, rows in reasons.items():
            if not (included & ~rows).any():
                raise IrtsaeError(f"No student of {source} is left: they have {reason}.")
            if count := int((included & rows).sum()):
                warn(f"{count:,} student(s) of {source} have {reason} and enter no estimate.")
            included &= ~rows
        return included


def refuse_first(*faults: tuple[object, str]) -> None:
    """Of pairs of a condition and a message, raise the first message whose condition holds."""
    for applies, message in faults:
        if applies:
            raise IrtsaeError(message)


def has_column(table: Table, name: str) -> bool:
    return bool(find(str(name), list(table.frame.columns)))


def _read_tables(options: SimpleNamespace) -> tuple[Table, Table | None]:
    """The students, with only the columns that are needed, and any areas."""
    notation = {"encoding": options.encoding, "decimal": options.decimal}
    areas = None if options.areas is None else read_table(options.areas, role="areas", **notation)
    patterns = (
        options.plausible_values,
        options.subgroups,
        options.replicate_weights,
        options.jackknife,
    )
    names = options.area, options.weight, options.cluster, options.strata
    sizes = options.fpc, options.population_size
    wanted = [
        *map(Scoped, patterns),
        *(str(name) for name in names if name is not None),
        *(name for name in sizes if name and not (areas and has_column(areas, name))),
        *formula_columns(options.formula),
        *("conditioning*", "area", "time"),  # the marks of irtsae's own plausible values
    ]
    students = read_table(
        options.students, role="students", columns=wanted, sheet=options.sheet, **notation
    )
    students, areas = empty_codes(options.missing, students, areas, decimal=options.decimal)
    key = options.area
    if areas and key is None and len(areas.frame) != 1:
        raise IrtsaeError(f"Give area, the column that joins {areas.name} to the students.")
    if areas and key is not None and has_column(areas, "area") and not has_column(areas, key):
        # The areas' labels are named as in the students' table, or else `area`.
        areas = areas.with_frame(areas.frame.rename(columns={areas.column("area"): str(key)}))
    return students, areas


def _read_scores(students: Table, pattern: Patterns, real: RealValues) -> np.ndarray:
    """The plausible values, (students, values), with NaN for a student who has none."""
    names = students.match(pattern)
    kinds = families(names) if caught_by_glob(pattern, names) else [names]
    try:
        values = _complete_rows(students, names)
    except IrtsaeError as error:
        if len(kinds) == 1:
            raise
        remedy = without(pattern, [name for kind in kinds[1:] for name in kind], names)
        raise IrtsaeError(f"{error} The pattern matches several kinds. {remedy}") from error
    scored = values[~np.isnan(values[:, 0])]
    judged = pd.DataFrame(scored[:: len(scored) // _MOST_JUDGED + 1], columns=names)
    unlike, reason = _unlike_columns(judged) if len(judged) >= _LEAST_JUDGED else ([], "")
    if len(kinds) > 1:
        _check_kinds(judged, kinds, pattern, students.name, differ=bool(unlike))
    refuse_codes(values, names, students.name, "score", real)
    strays = [name for name in unlike if name not in real]
    # Indicators of a rare event differ by chance alone.
    if strays and not np.isin(judged, [0, 1, 100]).all():
        raise IrtsaeError(
            f"Columns {listing(strays)} of {students.name} are not like the plausible values "
            f"{listing(name for name in names if name not in strays)}: they {reason}. "
            f"{without(pattern, strays, names)} If they do belong, name them in real_values."
        )
    return values


def _complete_rows(students: Table, names: list[str]) -> np.ndarray:
    values = np.column_stack([students.numbers(name, allow_missing=True) for name in names])
    missing = np.isnan(values)
    if (partial := missing.any(axis=1) & ~missing.all(axis=1)).any():
        raise IrtsaeError(
            f"Rows {listing(np.flatnonzero(partial) + 1)} of {students.name} have some of the "
            f"plausible values {listing(names)} but not all. Check that the pattern matches "
            "the values of one subject only."
        )
    return values


def _check_kinds(
    scores: pd.DataFrame, kinds: list[list[str]], pattern: Patterns, source: str, *, differ: bool
) -> None:
    """Columns whose names differ in more than their digits are refused if their values differ too.

    Otherwise they get a warning: with two columns or few students, the values cannot tell.
    """
    # The remedy keeps the largest kind that has more distinct values than levels do.
    main = min(kinds, key=lambda kind: scores[kind[0]].nunique() <= 10)
    remedy = without(pattern, [name for name in scores if name not in main], list(scores))
    problem = (
        f"plausible_values={pattern!r} matches columns of several kinds in {source}, such as "
        f"{listing(sorted(kind[0] for kind in kinds))}"
    )
    if differ:
        raise IrtsaeError(f"{problem}, and their values show that they are not one score. {remedy}")
    warn(f"{problem}, and all are averaged. Are they values of one subject? {remedy}")


def _unlike_columns(scores: pd.DataFrame) -> tuple[list[str], str]:
    """The columns that are not draws of the same score as the others, and why not."""
    values = scores.to_numpy()
    spread = (values - values.mean(axis=1, keepdims=True)).var(axis=0)
    if len(spread) >= 3 and spread.min() < 0.01 * np.sort(spread)[1]:
        reason = "hold the mean of the other values, and would shrink the variance between them"
        return [scores.columns[spread.argmin()]], reason
    means, sds = values.mean(axis=0), values.std(axis=0)
    typical = np.argsort(sds)[len(sds) // 2]
    shifted = (np.abs(means - means[typical]) > 2 * sds[typical]) & (sds[typical] > 0)
    off_scale = shifted | (sds < sds[typical] / 3) | (sds > 3 * sds[typical])
    if off_scale.any():
        return list(scores.columns[off_scale]), "are on another scale"
    distant = _farther_apart(values - means)
    return list(scores.columns[distant]), "agree less with them than they do together"


def _farther_apart(centred: np.ndarray) -> np.ndarray:
    """Columns that lie farther from the closest pair of columns than those two do from each other.

    Every pair of exchangeable columns has the same mean squared difference. Another subject or a
    subscale has a larger one, even when its mean and SD are the same.
    """
    variances = centred.var(axis=0)
    distances = variances[:, None] + variances - 2 * centred.T @ centred / len(centred)
    # A column that repeats another says nothing of how far apart two draws are.
    distances[distances <= 1e-9 * variances.max()] = np.inf
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    squares = (centred - centred[:, [first]]) ** 2
    excess = squares - squares[:, [second]]
    floor = max(0.15 * distances[first, second], 0.02 * variances[first])
    chance = _SURE * excess.std(axis=0) / np.sqrt(len(centred))
    return excess.mean(axis=0) > np.maximum(chance, floor)
