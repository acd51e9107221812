"""From a table of students to a checked survey `SurveyDesign`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtsae.compare.survey import (
    Replicates,
    SurveyDesign,
    count_units,
    fay_replicates,
    jackknife_replicates,
)
from irtsae.data.labels import fold, match_labels, sort_labels
from irtsae.data.tables import Table
from irtsae.errors import IrtsaeError, listing, require_choice, warn

type Names = str | Sequence[str]

# Sound replicates leave the total weight about the same.
_REPLICATE_TOTAL_RANGE = (0.5, 2.0)


@dataclass(frozen=True)
class DesignColumns:
    """The arguments of `irtsae.direct` that describe the sampling design."""

    weight: str | None
    cluster: str | None
    strata: str | None
    fpc: str | None
    replicate_weights: Names | None
    fay: float | None
    jackknife: Names | None
    jackknife_type: str

    def __post_init__(self) -> None:
        require_choice("jackknife_type", self.jackknife_type, ["full", "half"])
        if self.replicate_weights is not None and self.jackknife is not None:
            raise IrtsaeError("Give replicate_weights or jackknife, not both.")
        if (self.replicate_weights is None) != (self.fay is None):
            raise IrtsaeError(
                "replicate_weights and fay go together. The Fay factor is 0.5 in PISA and ERCE, "
                "and 0 for plain balanced repeated replication."
            )
        if self.fay is not None and not 0 <= self.fay < 1:
            raise IrtsaeError(f"fay must be at least 0 and below 1, not {self.fay}.")
        if self.replicate_weights is not None and self.weight is None:
            raise IrtsaeError("replicate_weights need the full-sample weight too. Give weight.")
        if self.jackknife is not None and len(split_names(self.jackknife)) != 2:
            raise IrtsaeError(
                f"jackknife takes two columns, such as 'JKZONE,JKREP', not {self.jackknife!r}."
            )
        if self.replicated and (self.strata is not None or self.fpc is not None):
            raise IrtsaeError("Replicates carry the design in them. Leave out strata and fpc.")

    @property
    def replicated(self) -> bool:
        return self.replicate_weights is not None or self.jackknife is not None

    def names(self) -> list[str]:
        """The student columns, or patterns, that must be present."""
        single = [name for name in (self.weight, self.cluster, self.strata) if name is not None]
        return single + split_names(self.replicate_weights) + split_names(self.jackknife)

    def student_level(self) -> "DesignColumns":
        """The same weights, with students taken as drawn one by one within areas."""
        if self.fpc is not None and (self.cluster is not None or self.strata is not None):
            raise IrtsaeError(
                "variance='students' ignores clusters and strata, so fpc cannot count their "
                "units. Leave out fpc, or give the students in each area and no cluster or strata."
            )
        return DesignColumns(self.weight, None, None, self.fpc, None, None, None, "full")


@dataclass(frozen=True)
class Sample:
    """The students who enter the estimates: rows `kept` of `students`."""

    students: Table
    areas: Table | None
    labels: list[str]
    kept: np.ndarray
    area: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    def per_student(self, name: str) -> np.ndarray:
        """A positive column of the areas table or else the students', for each kept student."""
        if self.areas is not None and has_column(self.areas, name):
            return self.areas.numbers(name, positive=True)[self.area]
        return subset(self.students, self.kept, [name]).numbers(name, positive=True)


def read_sample(
    students: Table,
    plausible_values: Names,
    area: str | None,
    weight: str | None,
    areas: Table | None,
) -> Sample:
    """Find each student's area, weight and scores. Those who lack one are left out, aloud."""
    values = _scores(students, plausible_values)
    weights = np.ones(len(values)) if weight is None else _weights(students, weight)
    kept = np.ones(len(values), dtype=bool)
    reasons = {"no plausible values": np.isnan(values[:, 0]), "a weight of zero": weights == 0}
    if area is not None:
        reasons[f"no {area!r}"] = students.values(area).isna().to_numpy()
    for reason, rows in reasons.items():
        if (kept & ~rows).sum() == 0:
            raise IrtsaeError(f"No student of {students.name} is left: they have {reason}.")
        if count := int((kept & rows).sum()):
            warn(f"{count:,} student(s) of {students.name} have {reason} and enter no estimate.")
        kept &= ~rows
    labels, index, areas = _areas(students, kept, area, areas)
    return Sample(students, areas, labels, kept, index, weights[kept], values[kept])


def build_design(sample: Sample, columns: DesignColumns) -> SurveyDesign:
    """Students who were left out still count towards the units of their stratum."""
    students, kept = sample.students, sample.kept
    cluster = None if columns.cluster is None else _codes(students, columns.cluster)
    design = SurveyDesign(
        sample.area,
        len(sample.labels),
        sample.weights,
        cluster=None if cluster is None else cluster[kept],
        replicates=_replicates(sample, columns),
    )
    if columns.strata is None:
        stratum = sample.area
        units = np.bincount(design.units.area, minlength=design.n_areas)
    else:
        stratum = _codes(students, columns.strata)
        units, stratum = count_units(stratum, cluster), stratum[kept]
        design = replace(design, stratum=stratum, stratum_units=units)
    if columns.fpc is None:
        return design
    return replace(design, sampled_fraction=_sampled_fraction(sample, columns, stratum, units))


def constant_within(
    values: np.ndarray, group: np.ndarray, size: int, *, name: str, unit: str
) -> np.ndarray:
    """The one value that each group has, and NaN for an empty group."""
    result = np.full(size, np.nan)
    result[group] = values
    if (differs := result[group] != values).any():
        both = np.unique(values[group == group[differs][0]])
        raise IrtsaeError(
            f"Column {name!r} must have one value in each {unit}, but one has {listing(both)}."
        )
    return result


def split_names(names: Names | None) -> list[str]:
    if names is None:
        return []
    return [name.strip() for name in (names.split(",") if isinstance(names, str) else names)]


def has_column(table: Table, name: str) -> bool:
    return fold(name) in map(fold, table.frame.columns)


def subset(table: Table, rows: np.ndarray, names: Sequence[str]) -> Table:
    """Some rows of a table, under its name."""
    if rows.dtype == bool and rows.all():
        return table
    frame = table.frame[list(dict.fromkeys(map(table.column, names)))]
    return table.with_frame(frame.iloc[rows].reset_index(drop=True))


def _scores(students: Table, pattern: Names) -> np.ndarray:
    names = students.match(pattern)
    kinds = {re.sub(r"\d", "", fold(name)): name for name in reversed(names)}
    if len(kinds) > 1 and len(names) > len(split_names(pattern)):
        warn(
            f"plausible_values={pattern!r} matches columns of several kinds, such as "
            f"{listing(sorted(kinds.values()))}, and all are averaged. If they are not values of "
            "one subject, narrow the pattern."
        )
    values = np.column_stack([students.numbers(name, allow_missing=True) for name in names])
    missing = np.isnan(values)
    if (partial := missing.any(axis=1) & ~missing.all(axis=1)).any():
        raise IrtsaeError(
            f"Rows {listing(np.flatnonzero(partial) + 1)} of {students.name} have some of the "
            f"plausible values {listing(names)} but not all. Check that the pattern matches "
            "the values of one subject only."
        )
    return values


def _weights(students: Table, name: str) -> np.ndarray:
    weights = students.numbers(name)
    if (negative := weights < 0).any():
        raise IrtsaeError(
            f"Column {name!r} of {students.name} has negative weights: "
            f"{listing(np.unique(weights[negative]))}. Correct them or remove those rows."
        )
    return weights


def _codes(students: Table, name: str) -> np.ndarray:
    return pd.factorize(students.labels(name))[0]


def _areas(
    students: Table, kept: np.ndarray, area: str | None, areas: Table | None
) -> tuple[list[str], np.ndarray, Table | None]:
    """The labels in natural order, each kept student's position, and `areas` in that order."""
    if area is None:
        if areas is not None and len(areas.frame) != 1:
            raise IrtsaeError(f"Give area, the column that joins {areas.name} to the students.")
        return ["all"], np.zeros(kept.sum(), dtype=np.intp), areas
    codes, found = pd.factorize(subset(students, kept, [area]).labels(area))
    known = found if areas is None else areas.labels(area_key(areas, area), unique=True)
    labels = sort_labels(known)
    target = students.name if areas is None else areas.name
    index = match_labels(found, labels, what="area", source=students.name, target=target)[codes]
    if areas is not None:
        areas = subset(areas, pd.Index(known).get_indexer(pd.Index(labels)), list(areas.frame))
    return labels, index, areas


def area_key(areas: Table, area: str) -> str:
    """The areas table's column of labels: named as in the students' table, or `area`."""
    return areas.column(
        "area" if has_column(areas, "area") and not has_column(areas, area) else area
    )


def _replicates(sample: Sample, columns: DesignColumns) -> Replicates | None:
    students, kept = sample.students, sample.kept
    if columns.jackknife is not None:
        zone, name = split_names(columns.jackknife)
        half = students.numbers(name)
        if len(strays := np.setdiff1d(half, [0, 1])):
            raise IrtsaeError(
                f"Column {name!r} of {students.name} must hold 0 and 1, but has "
                f"{listing(strays)}. Name the zone first, as in 'JKZONE,JKREP'."
            )
        full = columns.jackknife_type == "full"
        zones = _codes(students, zone)[kept]
        return jackknife_replicates(sample.weights, zones, half[kept], full=full)
    if columns.replicate_weights is None or columns.fay is None or columns.weight is None:
        return None
    names = students.match(columns.replicate_weights)
    if students.column(columns.weight) in names or len(names) < 2:
        raise IrtsaeError(
            f"replicate_weights matches {listing(names)}. It must match all the replicates, "
            f"and not the full-sample weight {columns.weight!r}."
        )
    weights = np.array([_weights(students, name)[kept] for name in names])
    _check_replicates(weights, sample.weights, columns.fay, students.name)
    return fay_replicates(weights, columns.fay)


def _check_replicates(replicates: np.ndarray, weights: np.ndarray, fay: float, source: str) -> None:
    low, high = _REPLICATE_TOTAL_RANGE
    total = replicates.sum() / len(replicates) / weights.sum()
    if not low < total < high:
        raise IrtsaeError(
            f"The replicate weights of {source} add up to {total:.3g} times the full-sample "
            "weight. If they are factors, multiply them by that weight first."
        )
    # Under balanced replication a weight moves by the share 1 - fay, in root mean square.
    moved = np.sqrt(sum((each / weights - 1) ** 2 for each in replicates) / len(replicates))
    if abs((typical := float(np.median(moved))) / (1 - fay) - 1) > 0.15:
        warn(
            f"The replicate weights of {source} differ from the full-sample weight by about "
            f"{typical:.0%}, where fay={fay:g} implies {1 - fay:.0%}. Check the Fay factor, and "
            "that these are balanced replicates: otherwise every variance is wrong."
        )


def _sampled_fraction(
    sample: Sample, columns: DesignColumns, stratum: np.ndarray, units: np.ndarray
) -> np.ndarray:
    name = str(columns.fpc)
    unit = "area" if columns.strata is None else "stratum"
    population = constant_within(
        sample.per_student(name), stratum, len(units), name=name, unit=unit
    )
    if (short := population < units).any():
        counted = "students" if columns.cluster is None else "clusters"
        pairs = zip(population[short], units[short], strict=True)
        raise IrtsaeError(
            f"Column {name!r} must count the {counted} in each {unit}'s population, but is below "
            f"the number sampled ({listing(f'{size:g} < {count}' for size, count in pairs)})."
        )
    return np.nan_to_num(units / population)
